"""Continuous symmetries: shifts along periodic directions, a turning phase, and free constants.

The shifts and the phase form a torus, whose elements are given in turns. It multiplies each Fourier
coefficient of a state by exp(2πi χ · turns), with whole numbers χ. So the lattice that a state's
χ span tells which generators move it, and how many elements leave it as it is.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..algebra.direct import magnitudes
from ..algebra.discretisation import Discretisation
from ..checks.outcome import Check
from ..checks.residuals import times
from ..checks.symmetry import RandomStates
from ..domains.fields import fields, with_ghosts
from ..runtime.parallel import bounds
from .harmonics import Harmonics
from .shifts import Move, shifted

type Pairs = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class SymmetryOptions:
    irrational: float = 0.381966  # of a turn, so that no discrete symmetry passes for a continuous
    paired_fields: int = 8  # up to so many, every pair of fields is tried for a phase
    null: float = 1e-11  # of the magnitudes in a product: zero to rounding
    difference: float = 0.02  # of a cell: the step of a central difference along a shift
    wave_vectors: int = 400  # in all, and
    wave_number: int = 32  # along one direction: more than a resolved pattern repeats
    faint: float = 1e-2  # of the largest Fourier coefficient: what the mesh may add to the others
    absent: float = 1e-5  # of the fields' scales: what Newton's method may leave in one
    trials: int = 4096  # elements of the torus, from the best of which two states are aligned


OPTIONS = SymmetryOptions()


@dataclass(frozen=True)
class Generators:
    """Those that passed the check. They hold on every mesh.

    Attributes:
        axes: The directions along which states may be shifted.
        pairs: Fields that turn together, as real and imaginary parts.
        offsets: Rows of constants, one for each field, of which any multiple may be added.
    """

    axes: tuple[int, ...]
    pairs: Pairs
    offsets: np.ndarray

    @property
    def count(self) -> int:
        """The dimension of the torus. The phase comes last."""
        return len(self.axes) + bool(self.pairs)


def find_generators(
    random: RandomStates, check: Callable[[Move], Check], sizes: np.ndarray
) -> Generators:
    """`sizes` are those of the fields. Collective."""
    discrete, axes = random.discrete, []
    low, high = bounds(discrete.comm, discrete.mesh.geometry.x)
    layout = discrete.domain.layout
    for axis in np.flatnonzero(layout.periodic).tolist():
        share = 1 / layout.grid.counts[axis] if layout.grid else OPTIONS.irrational
        if check(shifted(discrete.space, share * (high - low) * np.eye(3)[axis])).passed:
            axes.append(axis)
    turning = (
        p for p in _pairings(discrete) if check(_turn(discrete, p, OPTIONS.irrational)).passed
    )
    columns = np.diag(sizes)[~np.isin(np.arange(discrete.count), discrete.floating)]
    jacobians = [discrete.jacobian(u) for u in random.states[:2]]
    offsets = [
        row
        for row in null_constants(discrete, jacobians, columns)
        if check(translation(discrete, OPTIONS.irrational * row)).passed
    ]
    return Generators(tuple(axes), next(turning, ()), np.reshape(offsets, (-1, discrete.count)))


def null_constants(discrete: Discretisation, matrices: Sequence, basis: np.ndarray) -> np.ndarray:
    """The combinations of `basis`, rows of a constant for each field, that all `matrices` kill."""
    blocks, constants = [], basis[:, discrete.field_of]
    for matrix in matrices:
        terms = times(magnitudes(matrix), np.abs(constants).sum(axis=0))
        products = np.array([times(matrix, row) for row in constants])
        blocks.append(np.divide(products, terms, out=0 * products, where=terms > 0).T)
    whole = np.vstack(discrete.comm.allgather(np.vstack(blocks)))
    _, values, vectors = np.linalg.svd(whole, full_matrices=False)
    return vectors[values < OPTIONS.null * len(whole) ** 0.5] @ basis


def translation(discrete: Discretisation, constants: np.ndarray) -> Move:
    """Adds a constant to each field."""
    return lambda rows: rows + constants[discrete.field_of]


def _pairings(discrete: Discretisation) -> Iterator[Pairs]:
    count, parts = discrete.count, fields(discrete.space)
    half, ways = count // 2, list[Pairs]()
    if count % 2 == 0 and count > 2:  # such as an amplitude and its momentum
        ways.append(tuple((2 * i, 2 * i + 1) for i in range(half)))
        ways.append(tuple((i, half + i) for i in range(half)))
    if count <= OPTIONS.paired_fields:
        ways += [(pair,) for pair in itertools.combinations(range(count), 2)]
    return (way for way in ways if all(parts[a].element == parts[b].element for a, b in way))


def _turn(discrete: Discretisation, pairs: Pairs, turns: float) -> Move:
    parts = fields(discrete.space)

    def move(rows: np.ndarray) -> np.ndarray:
        out = rows.copy()
        for a, b in ((parts[a].dofs, parts[b].dofs) for a, b in pairs):
            turned = np.exp(2j * np.pi * turns) * (rows[:, a] + 1j * rows[:, b])
            out[:, a], out[:, b] = turned.real, turned.imag
        return with_ghosts(discrete.space, out)

    return move


class Torus:
    """The action of the shifts and the phase on rows of states, with the fields' `scales`."""

    def __init__(
        self, discrete: Discretisation, generators: Generators, scales: np.ndarray
    ) -> None:
        self.discrete, self.generators, self._scales = discrete, generators, scales.copy()
        for pair in map(list, generators.pairs):
            self._scales[pair] = scales[pair].max()
        low, high = bounds(discrete.comm, discrete.mesh.geometry.x)
        most = min(
            OPTIONS.wave_vectors ** (1 / (len(generators.axes) or 1)) / 2, OPTIONS.wave_number
        )
        self._lengths, self._harmonics = high - low, Harmonics(discrete, generators.axes, most)

    def moved(self, rows: np.ndarray, turns: np.ndarray) -> np.ndarray:
        axes, offset = list(self.generators.axes), np.zeros(3)
        offset[axes] = turns[: len(axes)] * self._lengths[axes]
        if offset.any():
            rows = shifted(self.discrete.space, offset)(rows)
        pairs = self.generators.pairs
        return _turn(self.discrete, pairs, turns[-1])(rows) if pairs else rows

    def small_step(self, direction: np.ndarray) -> float:
        """The multiple of `direction` for a central difference."""
        cells = max([*self._harmonics.cells, OPTIONS.wave_number])
        return float(OPTIONS.difference / cells / abs(direction).max())

    def tangent(self, u: np.ndarray, generator: int) -> np.ndarray:
        """The change of a state in a turn."""
        direction = np.eye(self.generators.count)[generator]
        step = self.small_step(direction)
        there, back = (self.moved(u[None], s * direction)[0] for s in (step, -step))
        return (there - back) / (2 * step)

    def orbit(self, rows: np.ndarray, first: Sequence[int] = ()) -> tuple[list[int], int]:
        """Generators that span the orbit, from the `first` on, and how often they cover it."""
        lattice, moving = self._lattice(rows), list(first)
        for g in range(self.generators.count):
            if len(lattice) and np.linalg.matrix_rank(lattice[:, [*moving, g]]) > len(moving):
                moving.append(g)
        return moving, _index(lattice[:, moving])

    def fixing(self, u: np.ndarray, moving: list[int], generator: int) -> np.ndarray:
        """A turn of `generator`, with as much of those `moving` the state as undoes it there."""
        lattice, direction = self._lattice(u[None]), np.eye(self.generators.count)[generator]
        if moving:
            direction[moving] = -np.linalg.lstsq(lattice[:, moving], lattice[:, generator])[0]
        return direction

    def aligned(self, rows: np.ndarray, like: np.ndarray) -> np.ndarray:
        """The copy of `rows` that is nearest to the rows `like`."""
        from scipy.optimize import minimize

        if not self.generators.count:
            return rows
        (mine, numbers), (theirs, _) = self._coefficients(rows), self._coefficients(like)
        overlaps = (mine * theirs.conj()).sum(axis=0) * numbers.any(axis=1)
        if not (largest := np.abs(overlaps).max()) > OPTIONS.absent**2:
            return rows
        kept = np.abs(overlaps) > OPTIONS.faint**2 * largest
        overlaps, numbers = overlaps[kept] / largest, numbers[kept]

        def mismatch(turns: np.ndarray) -> np.ndarray:
            return -(np.exp(2j * np.pi * turns @ numbers.T) @ overlaps).real

        trials = np.random.default_rng(0).random((OPTIONS.trials, self.generators.count))
        return self.moved(rows, minimize(mismatch, trials[mismatch(trials).argmin()]).x)

    def _lattice(self, rows: np.ndarray) -> np.ndarray:
        """The χ of the coefficients that some row has."""
        if not self.generators.count:
            return np.zeros((0, 0), int)
        values, numbers = self._coefficients(rows)
        sizes, waves = (
            np.abs(values).max(axis=0),
            numbers[:, : len(self.generators.axes)].any(axis=1),
        )
        least = max(OPTIONS.faint * sizes[waves].max(initial=0), OPTIONS.absent)
        return np.unique(numbers[(sizes > least) & numbers.any(axis=1)], axis=0)

    def _coefficients(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of each row, and the χ of each."""
        waves, pairs = self._harmonics.numbers, self.generators.pairs
        parts = np.stack(list(map(self._harmonics, rows)), axis=1)
        parts = parts.reshape(*parts.shape[:2], -1) / self._scales[:, None, None]
        values = dict(enumerate(parts))
        turning = [values.pop(a) + 1j * values.pop(b) for a, b in pairs]
        numbers = [
            np.column_stack([-waves, np.full((len(waves), 1 if pairs else 0), charge)])
            for charge in [0] * len(values) + [1] * len(turning)
            for _ in range(parts[0].shape[1] // len(waves))
        ]
        return np.hstack([*values.values(), *turning]), np.vstack(numbers)


def _index(lattice: np.ndarray) -> int:
    """That of the lattice which the rows span, among all whole vectors, by Euclid's algorithm."""
    index = 1
    for column in range(lattice.shape[1]):
        while len(rows := np.flatnonzero(lattice[:, column])):
            least = rows[np.abs(lattice[rows, column]).argmin()]
            pivot = lattice[least]
            lattice = lattice - np.outer(lattice[:, column] // pivot[column], pivot)
            if not lattice[:, column].any():
                index *= abs(int(pivot[column]))
                break
            lattice[least] = pivot
    return index
