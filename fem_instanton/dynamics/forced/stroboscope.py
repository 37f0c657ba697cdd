"""Runs whose steps divide the forcing's period, so that a periodic orbit repeats exactly."""

import functools

import numpy as np

from ...runtime.errors import SolverError
from ...stepping.stepper import Stepper
from ...stepping.sweeps import Sweeps
from ..flow import Flow
from .options import OPTIONS

_PHASES = 4  # at which a step size is tried


class Stroboscope:
    """One scheme with so many `steps` in a `period`. A moment is known by its step's number."""

    def __init__(self, flow: Flow, period: float, steps: int, implicit: bool) -> None:
        self.flow, self.period, self.steps = flow, period, steps
        self.dt, self.times = period / steps, np.linspace(0, period, steps + 1)
        scheme = "implicit" if implicit else "linear"
        self.stepper = Stepper(flow.discrete, scheme, self.dt, flow.about, flow.template)
        self.implicit = self.stepper.implicit  # as some models have no other scheme
        self._kept = functools.lru_cache(OPTIONS.segment)(self.sweeps)

    def with_steps(self, steps: int) -> "Stroboscope":
        same = steps == self.steps
        return self if same else Stroboscope(self.flow, self.period, steps, self.implicit)

    def sweeps(self, count: int) -> Sweeps:
        sweeps = Sweeps(self.stepper, self.flow.about, count)
        if sweeps.newton:
            sweeps.newton.c.tolerance = OPTIONS.stage_tolerance
        return sweeps

    def begin(self, sweeps: Sweeps, u: np.ndarray, step: int) -> Sweeps:
        """Let `sweeps` start from `u` at that `step`, with the boundary values of that time."""
        times, discrete = (
            self.dt * (step % self.steps + np.arange(sweeps.steps + 1)),
            sweeps.discrete,
        )
        sweeps.start = u.copy()
        sweeps.start[discrete.fixed] = discrete.boundary(times[:1])[0]
        sweeps.schedule(times)
        return sweeps

    def swept(self, u: np.ndarray, step: int, count: int = OPTIONS.segment) -> Sweeps | None:
        """Sweeps that hold a noise-free run until the next call. None if it blows up."""
        sweeps = self.begin(self._kept(count), u, step)
        return sweeps if sweeps.forward(np.zeros_like(sweeps.z)) else None

    def run(self, u: np.ndarray, step: int, count: int = OPTIONS.segment) -> np.ndarray | None:
        """The states of such a run, `u` among them."""
        sweeps = self.swept(u, step, count)
        return sweeps.path.copy() if sweeps else None

    def resolves(self, states: list[np.ndarray]) -> bool:
        """Whether short runs from these `states` agree with those at half the step."""
        fine, norm = self.with_steps(2 * self.steps), self.flow.metric.norm
        for step in range(0, self.steps, self.steps // _PHASES):
            for u in states:
                one = self.run(u, step, OPTIONS.window)
                other = fine.run(u, 2 * step, 2 * OPTIONS.window)
                if one is None or other is None:
                    return False
                gap = norm(one - other[::2])[OPTIONS.transient :].max()
                if not gap <= OPTIONS.accuracy * (norm(other - other[0]).max() + OPTIONS.still):
                    return False
        return True


def resolving(flow: Flow, period: float, states: list[np.ndarray], steps: int) -> Stroboscope:
    """The cheapest one, with at least so many `steps`, that resolves the runs from `states`."""
    implicit: Stroboscope | None = None
    while steps <= OPTIONS.most_steps:
        if implicit and steps >= OPTIONS.implicit_cost * implicit.steps:
            break
        if (linear := Stroboscope(flow, period, steps, False)).resolves(states):
            return linear
        if not implicit and (trial := Stroboscope(flow, period, steps, True)).resolves(states):
            implicit = trial
        steps *= 2
    if not implicit:
        raise SolverError(
            f"{OPTIONS.most_steps} steps in a period do not resolve the runs. If the forcing is "
            "that slow, freeze it at some phases, and find the transition of each frozen model."
        )
    return implicit
