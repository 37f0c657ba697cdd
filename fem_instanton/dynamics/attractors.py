"""Invariant sets: equilibria, periodic orbits and travelling waves.

The search asks an attractor only what `Attractor` lists. A new kind is a subclass, and
`Basins.classify` is where runs are recognised as one.
"""

import itertools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .flow import Flow
from .metric import Metric
from .orbits import Orbit
from .spectrum import Modes


@dataclass(frozen=True)
class AttractorOptions:
    same_pattern: float = 0.04  # the gap in moments that the mesh makes as a pattern moves over it
    same_waves: float = 1 / 3  # overlap: other wave numbers have 0, and pulses set anew over 1/2
    on_cycle: float = 0.01  # of its size: a few times the error with which a cycle is resolved
    arrived: float = 1e-3  # of the fields' scales: the rest of a descent would not show
    wave_lengths: tuple[int, ...] = (8, 32)  # time scales in which a wave may go round its domain
    wave_closure: float = 2e-2  # of its size: a wave on a mesh returns only roughly
    wave_segments: int = 100  # that take a wave past most places


OPTIONS = AttractorOptions()


@dataclass(frozen=True, eq=False)
class Attractor:
    """What runs settle on.

    Attributes:
        orbit: A steady state, one period of a cycle, or one state of a wave.
        moments: If it may sit anywhere along a periodic direction, what tells it from others.
        slowest: An equilibrium's slowest eigenvalue, apart from neutral ones; else 0.
        neutral: Whether it has a neutral mode, of a symmetry or a conservation law.
    """

    kind: ClassVar[str]  # as results name it
    at_rest: ClassVar[bool] = False
    recurs: ClassVar[bool] = True  # so that `orbit` holds all of its past and future

    orbit: Orbit
    moments: np.ndarray | None = None
    slowest: complex = 0
    neutral: bool = False

    @property
    def state(self) -> np.ndarray:
        return self.orbit.states[0]

    def distance(self, metric: Metric, u: np.ndarray) -> float:
        """To the nearest phase, or the nearest copy of a pattern."""
        if self.moments is None:
            return self.orbit.distance(metric, u)
        return metric.unlike(metric.moments(u), self.moments)

    def holds(self, metric: Metric, first: np.ndarray, last: np.ndarray, radius: float) -> bool:
        """Whether a run from `first` to `last` has arrived."""
        near = max(self.distance(metric, u) for u in (first, last)) < OPTIONS.same_pattern
        return near and self._has_the_waves_of(metric, last)

    def _has_the_waves_of(self, metric: Metric, u: np.ndarray) -> bool:
        """Moments are blind to a pattern's wave number, its direction and its handedness.

        Like them, this test lets each pulse of a train sit anywhere.
        """
        assert self.moments is not None
        mine, theirs = metric.spectrum(self.state), metric.spectrum(u)
        size, spread = np.linalg.norm(mine), np.linalg.norm(self.moments[1] / metric.scales)
        if size < OPTIONS.same_pattern * spread:
            return True
        overlap = np.abs((mine * theirs.conj()).sum(axis=0)).sum()
        # By how much each field leads each other one, which a mirror reverses.
        lead, other = ((waves @ waves.conj().T).imag / size**2 for waves in (mine, theirs))
        mirrored = np.vdot(lead, other) < -(OPTIONS.same_pattern**2)
        return bool(overlap > OPTIONS.same_waves * size**2 and not mirrored)

    def history(self, flow: Flow, duration: float) -> Orbit:
        """An orbit from which a path can leave at any time of the last `duration`."""
        return self.orbit

    def closed_orbit(self, flow: Flow, time_scale: float) -> Orbit:
        """All of its states, for a path to aim at."""
        return self.orbit

    def facing(self, flow: Flow, u: np.ndarray) -> np.ndarray:
        """The state of it to which a straight way from `u` should lead."""
        return self.state

    def duration_to(self, phase: float, at_least: float) -> float:
        """That of a path which leaves `state`, and is to end near the `phase` of the orbit."""
        return at_least

    def arrival(self, metric: Metric, run: Orbit, onward: np.ndarray | None) -> Orbit:
        """A `run` that settles here as part of a path, which ends or goes on from `onward`."""
        return run


class Equilibrium(Attractor):
    kind, at_rest = "steady state", True

    def holds(self, metric: Metric, first: np.ndarray, last: np.ndarray, radius: float) -> bool:
        if self.moments is None:
            return metric.peak(last - self.state) < radius
        return super().holds(metric, first, last, radius)

    def arrival(self, metric: Metric, run: Orbit, onward: np.ndarray | None) -> Orbit:
        if onward is not None or self.moments is not None:
            return run
        far = [metric.peak(u - self.state) > OPTIONS.arrived for u in run.states]
        return run[: int(np.flatnonzero([True, *far])[-1]) + 1]


class PeriodicOrbit(Attractor):
    kind = "cycle"

    def holds(self, metric: Metric, first: np.ndarray, last: np.ndarray, radius: float) -> bool:
        return self.distance(metric, last) < OPTIONS.on_cycle * self.orbit.size(metric)

    def duration_to(self, phase: float, at_least: float) -> float:
        return self.orbit.duration * np.ceil(at_least / self.orbit.duration) + phase

    def arrival(self, metric: Metric, run: Orbit, onward: np.ndarray | None) -> Orbit:
        if onward is None:
            return run
        cycle, period = self.orbit, self.orbit.duration
        first, last = (cycle.nearest(metric, u)[0] for u in (run.states[-1], onward))
        times = np.linspace(0, (last - first) % period + period, 2 * len(cycle.times))
        return Orbit.joined([run, Orbit(times, cycle.at(first + times))])


class TravellingWave(Attractor):
    kind, recurs = "travelling wave", False

    def history(self, flow: Flow, duration: float) -> Orbit:
        return flow.run_for(self.state, duration)

    def closed_orbit(self, flow: Flow, time_scale: float) -> Orbit:
        for length in OPTIONS.wave_lengths:
            run = flow.run_for(self.state, length * time_scale)
            if turn := run.last_turn(flow.metric, OPTIONS.wave_closure):
                return turn[::2]
        return run[::2][::2]

    def facing(self, flow: Flow, u: np.ndarray) -> np.ndarray:
        segments = itertools.islice(flow.run(self.state), OPTIONS.wave_segments)
        states = (state for segment in segments for state in segment.orbit.states[::2])
        return min(states, key=lambda state: float(flow.metric.norm(state - u)))


@dataclass(frozen=True, eq=False)
class Saddle:
    """An unstable equilibrium, with its leading modes apart from neutral ones."""

    state: np.ndarray
    modes: Modes

    @property
    def rate(self) -> float:
        return float(self.modes.values[0].real)

    @property
    def second_rate(self) -> float:
        """The second growth rate, relative to the first."""
        rates = self.modes.values.real
        return rates[1] / rates[0] if len(rates) > 1 else -1.0

    def direction(self, metric: Metric, number: int = 0) -> np.ndarray:
        """A real vector of one mode, whose peak is the fields' scale."""
        vector, second_of_a_pair = self.modes.vectors[number], self.modes.values[number].imag < 0
        real = vector.imag if second_of_a_pair else vector.real
        return real / metric.peak(real)
