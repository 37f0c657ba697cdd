"""Where runs end: at rest, on a cycle, in a travelling wave, or nowhere."""

import itertools
from dataclasses import dataclass, field

import numpy as np

from ..runtime.errors import SolverError
from .flow import Flow, Stretch
from .orbits import Orbit
from .spectrum import Modes, modes
from .steady import newton

_CAUGHT = 1e-3  # of the fields' scales
_SAME_PATTERN = 0.04
_TURNS = 15  # that a cycle must last, as a run may also linger at an unstable one
_RECORD = 1 << 23  # values of a run that are kept


@dataclass(frozen=True, eq=False)
class Attractor:
    """A steady state, one period of a cycle, or one state of a travelling wave.

    Attributes:
        moments: If it may sit anywhere along a periodic direction, what tells it from others.
        slowest: A steady state's slowest eigenvalue, apart from those of symmetries.
        neutral: Whether it has such a mode, of a symmetry or a conservation law.
    """

    kind: str  # "steady state", "cycle" or "travelling wave"
    orbit: Orbit
    moments: np.ndarray | None = None
    slowest: complex = 0
    neutral: bool = False

    @property
    def state(self) -> np.ndarray:
        return self.orbit.states[0]


@dataclass(frozen=True, eq=False)
class Saddle:
    state: np.ndarray
    modes: Modes


@dataclass
class Fate:
    """A run, and the attractor or the saddle at its end. With neither, it got away or goes on."""

    stretches: list[Stretch] = field(default_factory=list)
    attractor: Attractor | None = None
    saddle: Saddle | None = None
    escaped: bool = False

    @property
    def run(self) -> Orbit:
        return Orbit.joined([stretch.orbit for stretch in self.stretches])


class Basins:
    """Tells runs apart by their attractors, and keeps those that it has met."""

    def __init__(self, flow: Flow, known: list[Attractor] | None = None) -> None:
        self.flow, self.known = flow, list(known or [])
        self._wraps = any(flow.discrete.domain.layout.periodic)

    def fate(self, u: np.ndarray, patience: int = 300, share: float = 0.0) -> Fate:
        """Run for up to `patience` stretches, or until a `share` of the way to rest is left."""
        fate, metric, moments = Fate(), self.flow.metric, []
        longest = max(8, _RECORD // (17 * self.flow.discrete.unknowns))
        # Most later runs end at a known attractor, and may linger at an edge before they do.
        next_rest, next_look = (14, 60) if len(self.known) > 1 else (0, 12)
        time, radii = 0.0, [_radius(metric.peak(u - a.state), share) for a in self.known]
        for count, stretch in enumerate(itertools.islice(self.flow.run(u), patience)):
            fate.stretches.append(stretch)
            if len(fate.stretches) > longest:
                fate.stretches[-1] = _thinned(stretch)
            first, last = stretch.orbit.states[[0, -1]]
            if metric.peak(last - u) > 1e6:
                break
            holding = (a for a, r in zip(self.known, radii) if self._holds(a, first, last, r))
            fate.attractor = next(holding, None)
            time += stretch.orbit.duration
            if self._wraps:
                moments.append((time, metric.moments(last), last))
            resting = not fate.attractor and count >= next_rest and metric.peak(last - first) < 1e-2
            if resting and not (count < 25 and self._near_known(last)):
                next_rest = count + 2 + count // 2
                self._try_rest(fate, last)
            if not (fate.attractor or fate.saddle) and count >= next_look:
                next_look = count + count // 3
                fate.attractor = self._wave(moments) or self._cycle(fate)
            if fate.attractor and fate.attractor not in self.known:
                fate.attractor = self.enrol(fate.attractor)
            if fate.attractor or fate.saddle:
                return fate
        fate.escaped = len(fate.stretches) < patience
        return fate

    def enrol(self, attractor: Attractor) -> Attractor:
        """The known attractor that is this one; else this one, which is then known."""
        for other in self.known:
            if other.kind == attractor.kind and self._holds(
                other, attractor.state, attractor.state
            ):
                return other
        self.known.append(attractor)
        return attractor

    def _holds(
        self, attractor: Attractor, first: np.ndarray, last: np.ndarray, radius: float = _CAUGHT
    ) -> bool:
        metric = self.flow.metric
        if attractor.moments is not None:
            gaps = (metric.unlike(metric.moments(u), attractor.moments) for u in (first, last))
            return max(gaps) < _SAME_PATTERN
        if attractor.orbit.steady:
            return metric.peak(last - attractor.state) < radius
        return attractor.orbit.distance(metric, last) < 0.01 * attractor.orbit.size(metric)

    def _near_known(self, u: np.ndarray) -> bool:
        return any(self.flow.metric.peak(u - known.state) < 0.1 for known in self.known)

    def rest_near(self, u: np.ndarray, reach: float) -> Attractor | Saddle | None:
        """The steady state within `reach` of `u`, if Newton's method finds one."""
        flow = self.flow
        try:
            rest = newton(flow.drift, u, 1e-9, flow.metric.scales, reach)
            if flow.metric.peak(rest - u) > reach:
                return None
            found = modes(flow.drift, rest, 6)
        except SolverError:
            return None
        neutral = self.neutral(rest, found.values)
        values = found.values[~neutral]
        if not len(values) or values[0].real >= 0:
            return Saddle(rest, Modes(values, found.vectors[~neutral])) if len(values) else None
        moments = flow.metric.moments(rest) if neutral.any() and self._is_pattern(rest) else None
        return Attractor(
            "steady state", Orbit.resting(rest), moments, values[0], bool(neutral.any())
        )

    def lasting(self, home: Attractor, u: np.ndarray) -> np.ndarray:
        """The part of the way from `home` to `u` that never decays, as in a conserved quantity."""
        if not home.neutral:
            return 0 * u
        drift, rate = self.flow.drift, 1e-6 * abs(home.slowest)
        ksp = drift.resolvent(home.state, rate)
        part = drift.vector((u - home.state)[drift.free])
        ksp.solve(drift.mass @ part, part)  # one implicit step, far longer than any decay
        return drift.spread(-rate * part.array)

    def _is_pattern(self, u: np.ndarray) -> bool:
        metric = self.flow.metric
        return self._wraps and bool((metric.moments(u)[1] > _CAUGHT * metric.scales).any())

    def neutral(self, u: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Which eigenvalues are those of a symmetry or a conservation law."""
        sizes = np.abs(values)
        neutral = sizes < 1e-12 * self.flow.scales.rate
        if self._is_pattern(u):  # the mesh pins it a little
            ranked = np.sort(sizes)
            for k in range(min(sum(self.flow.discrete.domain.layout.periodic), len(sizes) - 1)):
                if ranked[k] < 1e-2 * ranked[k + 1]:
                    neutral |= sizes <= ranked[k]
        return neutral

    def _try_rest(self, fate: Fate, u: np.ndarray) -> None:
        rest = self.rest_near(u, 2e-2)
        if isinstance(rest, Attractor):
            fate.attractor = rest
        elif rest and self.flow.metric.peak(rest.state - u) < 1e-7:  # else the run will leave it
            fate.saddle = rest

    def _wave(self, record: list[tuple[float, np.ndarray, np.ndarray]]) -> Attractor | None:
        """A pattern that has moved, and kept its moments, over the second half of a run."""
        if not record:
            return None
        metric, (end, moments, last) = self.flow.metric, record[-1]
        late = [(m, u) for time, m, u in record if time >= end / 2]
        if len(late) < 4 or max(metric.unlike(m, moments) for m, _ in late) > 1e-2:
            return None
        moved = max(metric.norm(u - last) for _, u in late)
        if moved < 0.5 * np.linalg.norm(moments[1] / metric.scales):
            return None
        return Attractor("travelling wave", Orbit.resting(last), moments)

    def _cycle(self, fate: Fate) -> Attractor | None:
        metric = self.flow.metric
        if not (turn := fate.run.last_turn(metric, 3e-3)) or turn.size(metric) <= _CAUGHT:
            return None
        left = _TURNS * turn.duration
        for stretch in self.flow.run(turn.states[-1]):
            if turn.distance(metric, stretch.orbit.states[-1]) > 0.05 * turn.size(metric):
                break
            if (left := left - stretch.orbit.duration) < 0:
                return Attractor("cycle", turn)
        return None

    def is_chaotic(self, fate: Fate) -> bool:
        """Whether a run that has not settled parts from a close twin."""
        flow, last = self.flow, fate.stretches[-1].orbit.states
        twin = last[-1] + 1e-7 * (last[-1] - last[0]) * np.random.default_rng(0).random(
            last.shape[1]
        )
        twin = flow.discrete.with_ghosts(twin)
        for stretch in itertools.islice(flow.run(last[-1]), 300):
            orbit = flow.advance(twin, stretch.gear)
            if orbit is None:
                return False
            twin, moved = orbit.states[-1], stretch.orbit.size(flow.metric)
            if flow.metric.norm(twin - stretch.orbit.states[-1]) > 0.1 * moved:
                return True
        return False


def _radius(way: float, share: float) -> float:
    """How near counts as caught. A run that starts near may start beyond an edge that is nearer."""
    return max(share * way, min(_CAUGHT, 0.05 * way), 1e-8)


def _thinned(stretch: Stretch) -> Stretch:
    orbit = stretch.orbit
    return Stretch(
        Orbit(orbit.times[::8], orbit.states[::8].copy()), stretch.gear, stretch.linear_dt
    )
