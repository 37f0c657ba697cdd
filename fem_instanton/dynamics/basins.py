"""Where runs end: at rest, on a cycle, in a travelling wave, or nowhere."""

import contextlib
import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from .attractors import Attractor, Equilibrium, PeriodicOrbit, Saddle, TravellingWave
from .flow import Flow, Segment
from .orbits import Orbit
from .spectrum import Modes, modes
from .steady import NoSteadyState, newton


@dataclass(frozen=True)
class ClassificationOptions:
    """Distances are relative to the fields' scales, and waits are numbers of segments."""

    patience: int = 300  # which takes a run through some 30 turns, or decades of slowing down
    escape: float = 1e6  # a run that gets so far will not come back
    caught: float = 1e-3  # so near an equilibrium, the linear dynamics hold
    caught_share: float = 0.05  # of the way: a run that starts near may be beyond a nearer edge
    rounding: float = 1e-8  # no run can be asked to get nearer
    record: int = 1 << 23  # values of a run to keep whole, which bounds the memory
    thinning: int = 8  # beyond that, one of so many states is kept
    # Newton's method and the tests for recurrence are dear, so they wait, and ever longer.
    first_test: int = 12
    test_growth: int = 3  # the wait grows by one such part
    late_newton: int = 14  # where attractors are known, as most runs end at one of them
    late_test: int = 60  # likewise
    near_known: float = 0.1  # a run so near a known attractor will most likely end there,
    trusted_wait: int = 25  # unless it takes longer than this
    resting: float = 1e-2  # a segment that moves less is worth a try of Newton's method
    newton_reach: float = 2e-2  # within which its result is the end of that run
    newton_tolerance: float = 1e-9  # well under `on_saddle`
    on_saddle: float = 1e-7  # a run that is further off will leave the saddle
    modes: int = 6  # enough for a few neutral and unstable ones, and a stable one
    pinned_gap: float = 1e-2  # a mode this much slower than the next is a shift that the mesh pins
    no_decay: float = 1e-6  # of the slowest rate: what is slower counts as conserved
    wave_samples: int = 4  # the fewest that show a pattern to keep its shape
    wave_shape: float = 1e-2  # the change of its moments that the mesh explains
    wave_travel: float = 0.5  # of its amplitude: a pattern that changes so much has moved
    cycle_closure: float = 3e-3  # of its size: about the error of the steps
    cycle_turns: int = 15  # that a cycle must last, as a run may also linger at an unstable one
    cycle_width: float = 0.05  # of its size, within which those turns stay
    twin_gap: float = 1e-7  # small enough that only exponential growth makes it
    twin_parted: float = 0.1  # this share of the motion


OPTIONS = ClassificationOptions()


@dataclass
class Classification:
    """A run, and the attractor or the saddle at its end. With neither, it got away or goes on."""

    segments: list[Segment] = field(default_factory=list)
    attractor: Attractor | None = None
    saddle: Saddle | None = None
    escaped: bool = False

    @property
    def settled(self) -> bool:
        return bool(self.attractor or self.saddle)

    @property
    def run(self) -> Orbit:
        return Orbit.joined([segment.orbit for segment in self.segments])


class Basins:
    """Tells runs apart by their attractors, and keeps those that it has met."""

    def __init__(self, flow: Flow, known: list[Attractor] | None = None) -> None:
        self.flow, self.known = flow, list(known or [])
        self._met: list[Equilibrium | Saddle] = []
        self._wraps = any(flow.discrete.domain.layout.periodic)

    def classify(
        self,
        u: np.ndarray,
        patience: int = OPTIONS.patience,
        share: float = 0.0,
        still: float = 0.0,
    ) -> Classification:
        """Run for up to `patience` segments, or until a `share` of the way to rest is left."""
        found, flow, metric, moments = Classification(), self.flow, self.flow.metric, []
        values = (flow.options.steps + 1) * flow.discrete.unknowns
        kept_whole = max(OPTIONS.thinning, OPTIONS.record // values)
        next_newton, next_test = 0, OPTIONS.first_test
        if len(self.known) > 1:
            next_newton, next_test = OPTIONS.late_newton, OPTIONS.late_test
        time, radii = 0.0, [_radius(metric.peak(u - a.state), share) for a in self.known]
        for count, segment in enumerate(itertools.islice(flow.run(u, still), patience)):
            found.segments.append(segment if count < kept_whole else _thinned(segment))
            first, last = segment.orbit.states[[0, -1]]
            if metric.peak(last - u) > OPTIONS.escape:
                break
            holding = (a for a, r in zip(self.known, radii) if a.holds(metric, first, last, r))
            found.attractor = next(holding, None)
            time += segment.orbit.duration
            if self._wraps:
                moments.append((time, metric.moments(last), last))
            if not found.attractor and count >= next_newton and self._rests(first, last, count):
                next_newton = count + 2 + count // 2
                self._try_rest(found, last)
            if not found.settled and count >= next_test:
                next_test = count + count // OPTIONS.test_growth
                found.attractor = self._wave(moments) or self._cycle(found.run)
            if found.attractor and found.attractor not in self.known:
                found.attractor = self.enrol(found.attractor)
            if found.settled:
                return found
        found.escaped = len(found.segments) < patience
        return found

    def enrol(self, attractor: Attractor) -> Attractor:
        """The known attractor that is this one; else this one, which is then known."""
        metric, u = self.flow.metric, attractor.state
        for other in self.known:
            if type(other) is type(attractor) and other.holds(metric, u, u, OPTIONS.caught):
                return other
        self.known.append(attractor)
        return attractor

    def rest_near(self, u: np.ndarray, reach: float) -> Equilibrium | Saddle | None:
        """The steady state within `reach` of `u`, if Newton's method finds one."""
        flow = self.flow
        try:
            rest = newton(flow.drift, u, OPTIONS.newton_tolerance, flow.metric.scales, reach)
        except NoSteadyState:
            return None
        if flow.metric.peak(rest - u) > reach:
            return None
        for met in (*self.known, *self._met):  # whose modes cost far more than Newton's method
            if (
                isinstance(met, Equilibrium | Saddle)
                and flow.metric.peak(rest - met.state) < OPTIONS.on_saddle
            ):
                return met
        if found := self._analysed(rest):
            self._met.append(found)
        return found

    def _analysed(self, rest: np.ndarray) -> Equilibrium | Saddle | None:
        flow = self.flow
        found = modes(flow.drift, rest, OPTIONS.modes)
        neutral = self._neutral(rest, found.values)
        values = found.values[~neutral]
        if not len(values) or values[0].real >= 0:
            return Saddle(rest, Modes(values, found.vectors[~neutral])) if len(values) else None
        moments = flow.metric.moments(rest) if neutral.any() and self._is_pattern(rest) else None
        return Equilibrium(Orbit.resting(rest), moments, values[0], bool(neutral.any()))

    def conserved(self, home: Attractor, u: np.ndarray) -> np.ndarray:
        """The part of the way from `home` to `u` that never decays."""
        if not home.neutral:
            return 0 * u
        drift, rate = self.flow.drift, OPTIONS.no_decay * abs(home.slowest)
        part = drift.mass @ drift.vector((u - home.state)[drift.free])
        with contextlib.closing(drift.resolvent(home.state, rate)) as solver:
            return drift.spread(-rate * solver(part.array))  # a step far longer than any decay

    def is_chaotic(self, unsettled: Classification) -> bool:
        """Whether a run that has not settled parts from a close twin."""
        flow, (first, *_, last) = self.flow, unsettled.segments[-1].orbit.states
        offset = OPTIONS.twin_gap * (last - first) * np.random.default_rng(0).random(len(last))
        twin = flow.discrete.with_ghosts(last + offset)
        for segment in itertools.islice(flow.run(last), OPTIONS.patience):
            if (orbit := flow.advance(twin, segment.size)) is None:
                return False
            twin, moved = orbit.states[-1], segment.orbit.size(flow.metric)
            if flow.metric.norm(twin - segment.orbit.states[-1]) > OPTIONS.twin_parted * moved:
                return True
        return False

    def _rests(self, first: np.ndarray, last: np.ndarray, count: int) -> bool:
        """Whether a run slows down, other than at a known attractor."""
        peak = self.flow.metric.peak
        if peak(last - first) >= OPTIONS.resting:
            return False
        near = (peak(last - known.state) < OPTIONS.near_known for known in self.known)
        return count >= OPTIONS.trusted_wait or not any(near)

    def _is_pattern(self, u: np.ndarray) -> bool:
        metric = self.flow.metric
        return self._wraps and bool((metric.moments(u)[1] > OPTIONS.caught * metric.scales).any())

    def _neutral(self, u: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Which eigenvalues are those of a symmetry or a conservation law."""
        sizes = np.abs(values)
        neutral = sizes < self.flow.scales.neutral
        if self._is_pattern(u):
            ranked = np.sort(sizes)
            for k in range(min(sum(self.flow.discrete.domain.layout.periodic), len(sizes) - 1)):
                if ranked[k] < OPTIONS.pinned_gap * ranked[k + 1]:
                    neutral |= sizes <= ranked[k]
        return neutral

    def _try_rest(self, found: Classification, u: np.ndarray) -> None:
        rest = self.rest_near(u, OPTIONS.newton_reach)
        if isinstance(rest, Attractor):
            found.attractor = rest
        elif rest and self.flow.metric.peak(rest.state - u) < OPTIONS.on_saddle:
            found.saddle = rest

    def _wave(self, record: list[tuple[float, np.ndarray, np.ndarray]]) -> TravellingWave | None:
        """A pattern that has moved, and kept its moments, over the second half of a run."""
        if not record:
            return None
        metric, (end, moments, last) = self.flow.metric, record[-1]
        late = [(m, u) for time, m, u in record if time >= end / 2]
        if len(late) < OPTIONS.wave_samples:
            return None
        if max(metric.unlike(m, moments) for m, _ in late) > OPTIONS.wave_shape:
            return None
        moved = max(metric.norm(u - last) for _, u in late)
        if moved < OPTIONS.wave_travel * np.linalg.norm(moments[1] / metric.scales):
            return None
        return TravellingWave(Orbit.resting(last), moments)

    def _cycle(self, run: Orbit) -> PeriodicOrbit | None:
        metric = self.flow.metric
        turn = run.last_turn(metric, OPTIONS.cycle_closure)
        if not turn or (size := turn.size(metric)) <= OPTIONS.caught:
            return None
        left = OPTIONS.cycle_turns * turn.duration
        for segment in self.flow.run(turn.states[-1]):
            if turn.distance(metric, segment.orbit.states[-1]) > OPTIONS.cycle_width * size:
                break
            if (left := left - segment.orbit.duration) < 0:
                return PeriodicOrbit(turn)
        return None


def _radius(way: float, share: float) -> float:
    """How near an equilibrium a run has arrived, if it began at the distance `way`."""
    return max(share * way, min(OPTIONS.caught, OPTIONS.caught_share * way), OPTIONS.rounding)


def _thinned(segment: Segment) -> Segment:
    few = segment.orbit[:: OPTIONS.thinning]
    return replace(segment, orbit=Orbit(few.times, few.states.copy()))
