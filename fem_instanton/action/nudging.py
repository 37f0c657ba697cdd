"""A feedback that holds a path where it crosses states that are unstable in several ways.

The regulator of `Feedback` knows only what moves the end state. What grows on the way, and has
decayed by the end, makes the cost just as stiff. The cure is the nudging of data assimilation.
"""

from dataclasses import dataclass

import numpy as np

from ..dynamics.flow import Flow
from ..stepping.forcing import NudgingTerm
from ..stepping.sweeps import Steering, Sweeps

_ITERATIONS = 6  # of the power method: the gain may be twice too high before a step overshoots


@dataclass(frozen=True)
class Nudging:
    """Pushes a state back to the path, at this `rate` where the noise has the most hold."""

    flow: Flow
    rate: float

    def about(self, sweeps: Sweeps) -> NudgingTerm | None:
        """None if the noise has no hold. Collective."""
        weights, dts = self.flow.metric.weights / sweeps.discrete.volumes, sweeps.dts
        states = sweeps.path[[0, int(sweeps.step_actions().argmax()), -1]]
        if not (hold := max(self._hold(u, dts.min(), weights) for u in states)) > 0:
            return None
        strengths = -np.expm1(-self.rate * dts) / hold * (sweeps.dt / dts) ** 0.5
        return NudgingTerm(sweeps.stepper, sweeps.path, strengths, weights)

    def _hold(self, u: np.ndarray, dt: float, weights: np.ndarray) -> float:
        """The quickest rate at which a nudging of unit gain moves a state near `u`."""
        held, norm = self.flow.held_at(u, dt), self.flow.metric.norm
        steering = Steering(
            nudging=NudgingTerm(held.stepper, held.path, np.full(2, held.dt), weights)
        )
        push = np.random.default_rng(held.comm.rank).standard_normal(held.z.shape)
        change, hold = held.tangent(push)[0], 0.0
        for _ in range(_ITERATIONS):
            if not (size := norm(change)) > 0:
                return 0.0
            push[:] = held.tangent(0 * push, steering, start=change / size)[1][0]
            change = held.tangent(push)[0]
            hold = float(norm(change)) / dt
        return hold
