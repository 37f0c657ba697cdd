"""Noise-free runs that choose their own time steps."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.discretisation import Discretisation
from ..series.frames import Frames
from ..stepping.consistency import Projector
from ..stepping.stepper import Stepper
from ..stepping.sweeps import Sweeps
from .linear import Drift, Scales
from .metric import Metric
from .orbits import Orbit

_STEPS = 16  # in a stretch
_ACCURACY = 0.05  # about (rate · dt)²
_STILL = 1e-7  # a step that moves less than this needs no accuracy


@dataclass(frozen=True)
class Gear:
    """A scheme, and a time step of 2^`level` times the fastest one."""

    level: int
    implicit: bool = False


@dataclass(frozen=True)
class Stretch:
    """Some equal steps. `linear_dt` is the longest that the linearly implicit scheme could take."""

    orbit: Orbit
    gear: Gear
    linear_dt: float


class Flow:
    """Runs with the linearly implicit scheme about the state `about`.

    Where that scheme holds back a slow run, the fully implicit one takes over.
    """

    def __init__(self, discrete: Discretisation, about: np.ndarray, metric: Metric) -> None:
        self.discrete, self.about, self.metric, self.drift = (
            discrete,
            about,
            metric,
            Drift(discrete),
        )
        self.scales = Scales(discrete, discrete.jacobian(about))
        self.first = Gear(0)
        self.template = Stepper(discrete, "implicit", self.dt(self.first), about)
        self.project = Projector(self.template, about)
        # A stepper holds a factorisation, so a large mesh keeps few.
        kept = 40 if discrete.unknowns < 5000 else 5
        self._stepper = functools.lru_cache(kept)(self._new_stepper)
        self._sweeps = functools.lru_cache(2 * kept)(self._new_sweeps)

    def dt(self, gear: Gear) -> float:
        return 0.1 * 2.0**gear.level / self.scales.rate

    def frames(self, orbit: Orbit) -> Frames:
        return Frames(self.discrete.space, orbit.times, orbit.states, self.discrete.model.names)

    def held_at(self, u: np.ndarray, dt: float) -> Sweeps:
        """Two steps that stay at `u`, whose derivatives give the response to the noise there."""
        sweeps = Sweeps(Stepper(self.discrete, "linear", dt, u, self.template), u, 2)
        sweeps.path[:] = u
        sweeps.adopt()
        return sweeps

    def _new_stepper(self, level: int) -> Stepper:
        return Stepper(self.discrete, "linear", self.dt(Gear(level)), self.about, self.template)

    def _new_sweeps(self, level: int | None, steps: int) -> Sweeps:
        sweeps = Sweeps(self.template if level is None else self._stepper(level), self.about, steps)
        if sweeps.newton:
            sweeps.newton.c.tolerance = 1e-9
        return sweeps

    def advance(self, u: np.ndarray, gear: Gear, steps: int = _STEPS) -> Orbit | None:
        """None if the run blows up."""
        sweeps = self._sweeps(None if gear.implicit else gear.level, steps)
        sweeps.start = u
        sweeps.schedule(self.dt(gear) * np.arange(steps + 1))
        if not sweeps.forward(np.zeros_like(sweeps.z)):
            return None
        return Orbit(sweeps.times, sweeps.path.copy())

    def _errors(self, orbit: Orbit | None, gear: Gear) -> tuple[float, float]:
        """How rough the steps are, and how far the scheme is off, both relative to the motion."""
        if orbit is None:
            return np.inf, np.inf
        norm, moves = self.metric.norm, np.diff(orbit.states, axis=0)
        motion = norm(moves).mean() + _STILL
        rough = float(norm(np.diff(moves, 2, axis=0)).mean() / motion)
        if gear.implicit or rough > _ACCURACY:
            return rough, rough
        # A stale matrix slows a run down, and leaves it smooth.
        double = self.advance(orbit.states[-3], Gear(gear.level + 1), 1)
        off = np.inf if double is None else norm(double.states[-1] - orbit.states[-1]) / motion
        return rough, max(rough, 1.5 * float(off))

    def run(self, u: np.ndarray) -> Iterator[Stretch]:
        """Stretches without end, unless the run blows up."""
        gear, u = self.first, self.project(u)
        ceiling, refused, pause, time = gear.level, math.inf, 0, 0.0
        # A run also stalls where the model ends, as at the root of a negative number.
        while gear.level > -60 and self.dt(gear) > 1e-13 * time:
            orbit = self.advance(u, gear)
            rough, error = self._errors(orbit, gear)
            if orbit is None or not error <= _ACCURACY:
                refused, pause = gear.level, 6
                gear = replace(gear, level=gear.level - 1 - 2 * (not error < 100 * _ACCURACY))
                if gear.implicit and gear.level < ceiling + 2:
                    gear = Gear(min(gear.level, ceiling))
                continue
            ceiling = ceiling if gear.implicit else gear.level
            yield Stretch(orbit, gear, self.dt(Gear(ceiling)))
            u, pause, time = orbit.states[-1], pause - 1, time + orbit.duration
            spare, smooth = (math.log(_ACCURACY / (e + 1e-300), 4) - 0.2 for e in (error, rough))
            level = gear.level + int(min(spare, 3))
            if pause > 0:
                level = int(min(level, refused - 1))
            # So slow a run shows no error, however much a stale matrix holds it back.
            crawls = self.metric.norm(u - orbit.states[-2]) < 10 * _STILL and gear.level > 8
            if not gear.implicit and (crawls or (level <= gear.level and smooth >= 3)):
                gear = Gear(gear.level + 3, implicit=True)
                refused = math.inf
            else:
                gear = replace(gear, level=min(max(level, gear.level), 200))
