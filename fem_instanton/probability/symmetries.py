"""The mirror images of a climb, and which states are copies of one another."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..algebra.discretisation import Discretisation
from ..checks.outcome import Check
from ..checks.residuals import times
from ..checks.symmetry import RandomStates, SymmetryCheck
from ..domains.fields import fields
from ..dynamics.flow import Flow
from ..dynamics.linear import Drift, Scales
from ..dynamics.shifts import Move, moved
from ..dynamics.steady import NoSteadyState, newton
from ..dynamics.symmetries import OPTIONS as CONTINUOUS
from ..dynamics.symmetries import Torus, find_generators, translation
from ..runtime.parallel import bounds
from .options import IMAGES, NETWORK, SADDLES


@dataclass(frozen=True)
class Images:
    """The climbs of the same action out of one state, each as some states along it.

    `onward` has those that lead to the same end, the climb itself first, and `aside` the ends of
    the others, each with its saddle.
    """

    onward: list[np.ndarray]
    aside: list[tuple[np.ndarray, np.ndarray]]


def at_rest(
    discrete: Discretisation, states: list[np.ndarray], reach: float = NETWORK.reach
) -> list[np.ndarray]:
    """The steady states near `states`, exact enough to show a period. One that moves is kept."""
    drift, scales = Drift(discrete), Scales(discrete, discrete.jacobian(states[0]))
    sizes, states = scales.filled(discrete.sizes(np.ptp(states, axis=0))), list(states)
    for n, u in enumerate(states):
        with contextlib.suppress(NoSteadyState):
            states[n] = newton(drift, u, SADDLES.tolerance, sizes, reach)
    return states


class Symmetries:
    """Those of a model that pass the check between the states `home` and `saddle`. Collective."""

    def __init__(
        self,
        flow: Flow,
        home: np.ndarray,
        saddle: np.ndarray,
        check: Callable[[Move], Check] | None = None,
    ) -> None:
        self._discrete, self._metric, scales = flow.discrete, flow.metric, flow.metric.scales
        self.random = RandomStates(flow.discrete, np.array([home, saddle]), scales)
        self._check = check or SymmetryCheck(flow.template, self.random)
        self.generators = find_generators(self.random, self._check, scales)
        self.torus = Torus(flow.discrete, self.generators, scales)
        self._near = IMAGES.alike * float(flow.metric.norm(saddle - home))

    def same(self, rows: np.ndarray, others: np.ndarray) -> bool:
        """Whether one shift and turn takes a state, or rows of them, to the `others`."""
        rows, others = np.atleast_2d(rows, others)
        return bool(self._metric.norm(self.torus.aligned(rows, others) - others).max() < self._near)

    def equivalent(self, u: np.ndarray, other: np.ndarray, periods: bool) -> bool:
        """Whether they are the `same`, but for free constants, and `periods` such as 2π."""
        if self.same(u, other):
            return True
        offset = self._means(other - u)
        shares = (1.0,) if periods else (1.0, CONTINUOUS.irrational)
        moves = [translation(self._discrete, share * offset) for share in shares]
        return self.same(moves[0](u), other) and all(self._check(move).passed for move in moves)

    def images(self, path: np.ndarray, end: np.ndarray, met: int = 1) -> Images:
        """Those of a few states along a climb, from the start to the saddle, that leads to `end`.

        Reflections of the domain, and signs and swaps of the fields, are tried. So are rotations,
        if the search has `met` several edge states that look alike.
        """
        periods = not self.equivalent(path[0], end, periods=True)  # else the user counts turns
        found, seen = Images([path], []), [path]
        for candidate in _candidates(self._discrete, met):
            start = candidate(path[:1])[0]
            back = translation(self._discrete, self._means(path[0] - start))
            for move in (candidate, functools.partial(_composed, back, candidate)):
                if not self.same(move(path[:1]), path[0]):
                    continue
                rows = move(np.vstack([path, end]))
                image, beyond = rows[:-1], rows[-1]
                if not any(self.same(image, other) for other in seen) and self._check(move).passed:
                    seen.append(image)
                    if self.equivalent(beyond, end, periods):
                        found.onward.append(image)
                    else:
                        found.aside.append((beyond, image[-1]))
                break
        return found

    def _means(self, u: np.ndarray) -> np.ndarray:
        discrete = self._discrete
        fields, weights = discrete.field_of[: discrete.owned], discrete.volumes
        sums = [
            np.bincount(fields, w, discrete.count) for w in (weights * u[: len(fields)], weights)
        ]
        return np.divide(*discrete.comm.allreduce(np.array(sums)))


def _composed(second: Move, first: Move, rows: np.ndarray) -> np.ndarray:
    return second(first(rows))


def _candidates(discrete: Discretisation, met: int) -> Iterator[Move]:
    count, field_of = discrete.count, discrete.field_of
    flips = [(1,) * count, (-1,) * count]
    if count <= IMAGES.flipped_fields:
        flips = list(itertools.product((1, -1), repeat=count))
    for rearrange in _swaps(discrete) if discrete.is_sde else _motions(discrete, met):
        for flip in flips:
            yield functools.partial(_flipped, rearrange, np.array(flip)[field_of])


def _flipped(rearrange: Move, signs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return rearrange(rows) * signs


def _swaps(discrete: Discretisation) -> Iterator[Move]:
    order = np.arange(discrete.count)
    rings = [np.roll(way, k) for way in (order, order[::-1]) for k in order]
    for swap in itertools.permutations(order) if len(order) <= IMAGES.permuted_fields else rings:
        yield functools.partial(np.take, indices=np.array(swap)[: discrete.size], axis=1)


def _motions(discrete: Discretisation, met: int) -> Iterator[Move]:
    """Those of the bounding box, and rotations by 1/`met` of a turn about the centroid."""
    low, high = bounds(discrete.comm, discrete.mesh.geometry.x)
    periodic = np.array(discrete.domain.layout.periodic)
    every, lengths = list(range(len(periodic))), (high - low)[: len(periodic)]
    for axes in map(list, itertools.permutations(every)):
        if np.allclose(lengths[axes], lengths, atol=0) and (periodic[axes] == periodic).all():
            for flips in itertools.product((1, -1), repeat=len(every)):
                matrix = np.eye(3)
                matrix[every] = np.array(flips)[:, None] * np.eye(3)[axes]
                yield moved(discrete.space, functools.partial(_turned, matrix, (low + high) / 2))
    if len(every) == 2 and not periodic.any() and met not in (1, 2, 4):
        for angle in 2 * np.pi * np.arange(1, met) / met:
            matrix = np.eye(3)
            matrix[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
            yield moved(discrete.space, functools.partial(_turned, matrix, _centroid(discrete)))


def _centroid(discrete: Discretisation) -> np.ndarray:
    field, values = fields(discrete.space)[0], np.zeros((4, discrete.size))
    values[:3, field.representatives[0]], values[3, field.dofs] = field.coordinates().T, 1
    integrals = discrete.comm.allreduce(
        values[:, : discrete.owned] @ times(discrete.gram, values[3])
    )
    return integrals[:3] / integrals[3]


def _turned(matrix: np.ndarray, middle: np.ndarray, x: np.ndarray) -> np.ndarray:
    return middle + (x - middle) @ matrix.T
