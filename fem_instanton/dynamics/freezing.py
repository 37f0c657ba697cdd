"""The frame in which a pattern, and the edge state of its basin, are at rest."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import ufl

from ..algebra.direct import DirectSolver
from ..algebra.discretisation import Discretisation
from ..algebra.lowrank import sparse_part
from ..algebra.solvers import skew_blocks
from ..checks.residuals import times
from ..checks.symmetry import RandomStates, SymmetryCheck
from ..runtime.parallel import bounds
from ..statement.moving import MovingFrame, turned, weighed
from .attractors import Attractor, TravellingWave
from .flow import Flow
from .landscape import Landscape, positions
from .metric import TINY
from .symmetries import Generators, find_generators


@dataclass(frozen=True)
class FreezingOptions:
    flat: float = 1e-3  # of the fields' scales: a state that varies less is uniform
    misfit: float = (
        0.05  # of the drift: a pattern whose motion explains less also changes its shape
    )
    slow: float = 1e-6  # of the drift: a smaller part of the motion is the fit's error
    parallel: float = 1e-4  # the squared angle under which two generators move a state alike
    iterations: int = 6  # of Newton's method, from a run that has settled to about 1 %
    reach: float = 0.3  # of the fields' scales: it has strayed if it moves a state further
    shift: float = 0.05  # of the relaxation rate, which keeps its matrix regular along a symmetry
    harmonics: int = 16  # of which the strongest marks the pattern's place
    hold: float = 4  # the rate at which the frame catches up, over the pattern's own rates


OPTIONS = FreezingOptions()
_ROUNDING = 1e-10  # of a block of the Jacobian: a smaller skew part is no advection


def comoving_frame(land: Landscape, goal: Attractor) -> MovingFrame | None:
    """None if no frame is known to bring a pattern and its edge to rest, or if none is needed."""
    flow, home = land.basins.flow, land.home
    generators = _generators(land, goal)
    # Between two patterns, the edge seldom settles in any frame. A wave is held all the same, as
    # on each new grid it would else travel at another speed, and run away from its noise.
    dies = goal.at_rest and not is_pattern(flow, goal.state)
    travel = isinstance(home, TravellingWave) and isinstance(goal, TravellingWave)
    held = (dies or travel) and not generators.pairs
    if not (generators.count and (held or generators.pairs)):
        return None
    speeds = np.zeros(generators.count)
    if not (home.at_rest and goal.at_rest):
        waves = _Waves(flow, generators)
        # A plane wave's speed cannot be told from its spin, so the goal has a say, if home allows.
        choices = [[home.state]] if held else [[home.state, goal.state], [home.state]]
        fits = (waves.speeds(waves.solved(states, land.time)) for states in choices)
        fit = next((speeds for speeds, misfit in fits if misfit < OPTIONS.misfit), None)
        if fit is None:
            return None
        speeds = fit
    axes, count = list(generators.axes), flow.discrete.count
    (velocity, wave_numbers, reserves), templates = np.zeros((3, 3)), np.zeros((3, 2, count))
    velocity[axes] = speeds[: len(axes)]
    for axis in axes if held else ():
        wave_numbers[axis], reserves[axis], templates[axis] = _hold(land, axis, velocity[axis])
    spin = float(speeds[-1]) if generators.pairs else 0.0
    frame = MovingFrame(
        velocity, wave_numbers, reserves, templates, spin, np.reshape(generators.pairs, (-1, 2))
    )
    return frame if frame.moves or reserves.any() else None


def droplet_frame(
    land: Landscape, goal: Attractor, edge_state: Callable[[], np.ndarray | None]
) -> MovingFrame | None:
    """From a uniform start, the frame in which the edge state rests, if that is a wave."""
    generators = replace(_generators(land, goal), pairs=())
    if not generators.count or (u := edge_state()) is None:
        return None
    waves, velocity = _Waves(land.basins.flow, generators), np.zeros(3)
    velocity[list(generators.axes)], misfit = waves.speeds(waves.solved([u], land.time))
    templates, pairs = np.zeros((3, 2, land.basins.flow.discrete.count)), np.empty((0, 2), int)
    frame = MovingFrame(velocity, np.zeros(3), np.zeros(3), templates, 0.0, pairs)
    return frame if frame.moves and misfit < OPTIONS.misfit else None


def is_advected(discrete: Discretisation, u: np.ndarray) -> bool:
    """Whether a field is carried along near the uniform state `u`, by a term that is skew."""
    skew, whole = skew_blocks(discrete, sparse_part(discrete.jacobian(u)))
    return bool((skew > _ROUNDING * whole).diagonal().any())


def _generators(land: Landscape, goal: Attractor) -> Generators:
    flow, states = land.basins.flow, np.array([land.home.state, goal.state])
    random = RandomStates(flow.discrete, states, flow.metric.scales)
    return find_generators(random, SymmetryCheck(flow.template, random), flow.metric.scales)


def is_pattern(flow: Flow, u: np.ndarray) -> bool:
    return bool((flow.metric.moments(u)[1] > OPTIONS.flat * flow.metric.scales).any())


class _Waves:
    """States u with F(u) = Σ sᵢ Gᵢ u, for the drift F, symmetries' generators G and speeds s."""

    def __init__(self, flow: Flow, generators: Generators) -> None:
        self._flow, model = flow, flow.discrete.model
        changes = [-model.state.dx(axis) for axis in generators.axes]
        changes += [turned(model, np.array(generators.pairs))] if generators.pairs else []
        forms = (ufl.derivative(weighed(model, change), model.state) for change in changes)
        self._generators = list(map(flow.discrete.matrix, forms))

    def _terms(self, u: np.ndarray) -> np.ndarray:
        """Each Gᵢ u, and F(u), on the free dofs."""
        drift = self._flow.drift
        return np.array([*(times(matrix, u)[drift.free] for matrix in self._generators), drift(u)])

    def speeds(self, states: list[np.ndarray]) -> tuple[np.ndarray, float]:
        """Those that suit all `states` best, and the share of the drift that they leave."""
        flow, terms = self._flow, np.hstack(list(map(self._terms, states)))
        weights = np.tile(
            (flow.metric.weights / flow.discrete.volumes**2)[flow.drift.free], len(states)
        )
        gram = flow.discrete.comm.allreduce((terms * weights) @ terms.T)
        sizes = np.sqrt(gram.diagonal()) + TINY
        gram /= np.outer(sizes, sizes)
        shares = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=OPTIONS.parallel)[0]
        misfit = abs(gram[-1, -1] - shares @ gram[:-1, -1]) ** 0.5
        return shares * (np.abs(shares) > OPTIONS.slow) * sizes[-1] / sizes[:-1], misfit

    def solved(self, states: list[np.ndarray], time: float) -> list[np.ndarray]:
        """By Newton's method, with the speeds fitted at each step; as given, if that strays."""
        solved, peak = states, self._flow.metric.peak
        for _ in range(OPTIONS.iterations):
            speeds = self.speeds(solved)[0]
            solved = [self._improved(u, speeds, OPTIONS.shift / time) for u in solved]
            if not all(peak(u - given) < OPTIONS.reach for u, given in zip(solved, states)):
                return states
        return solved

    def _improved(self, u: np.ndarray, speeds: np.ndarray, shift: float) -> np.ndarray:
        drift, matrix = self._flow.drift, self._flow.discrete.jacobian(u)
        for speed, generator in zip(speeds, self._generators):
            matrix.axpy(-speed, generator)
        matrix.axpy(-shift, drift.discrete.mass)
        with contextlib.closing(DirectSolver(drift.restricted(matrix))) as solver:
            return u - drift.spread(solver(np.append(-speeds, 1) @ self._terms(u)))


def _hold(land: Landscape, axis: int, speed: float) -> tuple[float, float, np.ndarray]:
    """The wave number, reserve and template that hold home's strongest harmonic where it is."""
    flow = land.basins.flow
    discrete, scales = flow.discrete, flow.metric.scales
    low, high = bounds(discrete.comm, discrete.mesh.geometry.x[:, axis])
    numbers = 2 * np.pi * np.arange(1, OPTIONS.harmonics + 1) / (high - low)
    waves = np.exp(1j * np.outer(numbers, positions(discrete)[: discrete.owned, axis]))
    u, field_of = land.home.state, discrete.field_of[: discrete.owned]
    weighed_u = flow.metric.weights * (u[: discrete.owned] - flow.metric.moments(u)[0][field_of])
    by_field = weighed_u[:, None] * (field_of[:, None] == np.arange(discrete.count))
    # For each harmonic and field, half of its complex amplitude, over the square of the scale.
    amplitudes = discrete.comm.allreduce(waves @ by_field)
    powers = (np.abs(amplitudes * scales) ** 2).sum(axis=1)
    k, amplitude, power = (values[powers.argmax()] for values in (numbers, amplitudes, powers))
    if power < OPTIONS.flat**2:
        return 0.0, 0.0, np.zeros((2, discrete.count))
    rate = OPTIONS.hold * max(abs(speed) * k, 1 / land.time)
    return k, rate / k, np.array([amplitude.real, amplitude.imag]) / (power * discrete.volume)
