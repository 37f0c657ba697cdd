"""Noise-free runs that choose their own time steps."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..algebra.discretisation import Discretisation
from ..domains.interpolation import in_time
from ..series.frames import Frames
from ..stepping.consistency import Projector
from ..stepping.stepper import Stepper
from ..stepping.sweeps import Sweeps
from .controller import StepController, StepOptions, StepSize
from .linear import Drift, Scales
from .metric import Metric
from .orbits import Orbit

_FEW_UNKNOWNS = 5000  # below which factorisations take too little memory to be rationed
_KEPT_SMALL, _KEPT_LARGE = 40, 5  # factorisations: for every level of a run, or its neighbours
_NEWTON_TOLERANCE = 1e-9  # no derivative is taken, so the stages need not be exact,
_NEWTON_SHARE = 2e-3  # and may be off by this share of their motion, about as the scheme is
_CONTRACTION = 0.3  # Newton's method needs few digits, so an old matrix serves it for long
_DOUBLING = 1.5  # the error of a step, over its gap to one of twice the length, with a margin
_LONGEST_RUN = 10_000  # segments


@dataclass(frozen=True)
class Segment:
    """Some equal steps. `linear_dt` is the longest that the linearly implicit scheme could take."""

    orbit: Orbit
    size: StepSize
    linear_dt: float


class Flow:
    """The flow of the drift. Its linearly implicit scheme has the Jacobian at the state `about`."""

    def __init__(
        self, discrete: Discretisation, about: np.ndarray, metric: Metric, options: StepOptions
    ) -> None:
        self.discrete, self.about, self.metric, self.options = discrete, about, metric, options
        self.drift, self.scales = Drift(discrete), Scales(discrete, discrete.jacobian(about))
        self.first = StepSize(0)
        self.template = Stepper(discrete, "implicit", self.dt(self.first), about)
        self.project = Projector(self.template, about)
        kept = _KEPT_SMALL if discrete.unknowns < _FEW_UNKNOWNS else _KEPT_LARGE
        self._stepper = functools.lru_cache(kept)(self._new_stepper)
        self._sweeps = functools.lru_cache(2 * kept)(self._new_sweeps)

    def dt(self, size: StepSize) -> float:
        return self.options.unit * 2.0**size.level / self.scales.rate

    def frames(self, orbit: Orbit) -> Frames:
        return Frames(self.discrete.space, orbit.times, orbit.states, self.discrete.model.names)

    def held_at(self, u: np.ndarray, duration: float) -> Sweeps:
        """Two steps that stay at `u`, whose derivatives give the response to the noise there."""
        sweeps = Sweeps(Stepper(self.discrete, "linear", duration / 2, u, self.template), u, 2)
        sweeps.path[:] = u
        sweeps.adopt()
        return sweeps

    def _new_stepper(self, level: int) -> Stepper:
        return Stepper(self.discrete, "linear", self.dt(StepSize(level)), self.about, self.template)

    def _new_sweeps(self, level: int | None, steps: int) -> Sweeps:
        sweeps = Sweeps(self.template if level is None else self._stepper(level), self.about, steps)
        if sweeps.newton:
            newton = sweeps.newton.c
            newton.tolerance, newton.share = _NEWTON_TOLERANCE, _NEWTON_SHARE
            newton.contraction = _CONTRACTION
        return sweeps

    def advance(self, u: np.ndarray, size: StepSize, steps: int | None = None) -> Orbit | None:
        """One segment, or else so many `steps`. None if the run blows up."""
        sweeps = self._sweeps(None if size.implicit else size.level, steps or self.options.steps)
        sweeps.start = u
        sweeps.schedule(self.dt(size) * np.arange(sweeps.steps + 1))
        if not sweeps.forward(np.zeros_like(sweeps.z)):
            return None
        return Orbit(sweeps.times, sweeps.path.copy())

    def _errors(self, orbit: Orbit, size: StepSize, still: float) -> tuple[float, float]:
        """How far the scheme is off, and how rough the steps are, both relative to the motion."""
        norm, moves = self.metric.norm, np.diff(orbit.states, axis=0)
        motion = norm(moves).mean() + max(still, self.options.still)
        roughness = float(norm(np.diff(moves, 2, axis=0)).mean() / motion)
        if size.implicit or roughness > self.options.accuracy:
            return roughness, roughness
        # A stale matrix slows a run down, and leaves it smooth.
        *_, before, _, last = orbit.states
        double = self.advance(before, StepSize(size.level + 1), 1)
        gap = np.inf if double is None else float(norm(double.states[-1] - last) / motion)
        return max(roughness, _DOUBLING * gap), roughness

    def run(self, u: np.ndarray, still: float = 0.0) -> Iterator[Segment]:
        """Segments without end, unless the run blows up.

        What moves by less than `still` in a step is not resolved, and the scheme damps it.
        """
        options, controller = self.options, StepController(self.first, self.options)
        u, time = self.project(u), 0.0
        # A run also stalls where the model ends, as at the root of a negative number.
        while (size := controller.size).level > options.levels[0]:
            if self.dt(size) <= options.stalled * time:
                return
            orbit = self.advance(u, size)
            error, roughness = self._errors(orbit, size, still) if orbit else (np.inf, np.inf)
            if orbit is None or not error <= options.accuracy:
                controller.reject(error)
                continue
            u, time = orbit.states[-1], time + orbit.duration
            controller.accept(error, roughness, float(self.metric.norm(u - orbit.states[-2])))
            yield Segment(orbit, size, self.dt(StepSize(controller.linear_level)))

    def run_for(self, u: np.ndarray, duration: float) -> Orbit:
        """At least so long, unless it blows up."""
        parts = [Orbit.resting(u)]
        for segment in itertools.islice(self.run(u), _LONGEST_RUN):
            parts.append(segment.orbit)
            if (duration := duration - segment.orbit.duration) < 0:
                break
        return Orbit.joined(parts)

    def states_at(self, u: np.ndarray, times: np.ndarray) -> np.ndarray:
        run = self.run_for(u, times.max())
        return in_time(run.times, run.states, times)
