"""A feedback that holds a path where it crosses states that are unstable in several ways.

The regulator of `Feedback` knows only what moves the end state. What grows on the way, and has
decayed by the end, makes the cost just as stiff.
"""

from dataclasses import dataclass

import numpy as np

from ..dynamics.flow import Flow
from ..stepping.sweeps import Dampers, Sweeps

_SHAPES = 12  # the most: a smooth noise has few, and each costs two products in a step
_SNAPSHOTS = 64  # of the noise, which show those
_FAINT = 1e-8  # of the leading shape's power: rounding


@dataclass(frozen=True)
class Damping:
    """Pushes a state back to the path at this `rate`, along the leading shapes of its noise."""

    flow: Flow
    rate: float

    def about(self, sweeps: Sweeps) -> Dampers | None:
        """None if the sweeps have no noise. Collective."""
        metric, z = self.flow.metric, sweeps.z[:: 1 + sweeps.steps // _SNAPSHOTS]
        powers, mixtures = np.linalg.eigh(metric.sum(z @ z.T))
        kept = np.flatnonzero(powers > _FAINT * powers[-1])[-_SHAPES:]
        if not len(kept):
            return None
        shapes = (mixtures[:, kept] / powers[kept] ** 0.5).T @ z
        dt = sweeps.dts.min()
        held = self.flow.held_at(sweeps.path[sweeps.step_actions().argmax()], dt)
        responses = np.array([held.tangent(np.array([shape, shape]))[0] for shape in shapes])
        responses = responses[:, : sweeps.discrete.owned] / (2 * dt) ** 0.5
        weighed = responses * metric.weights
        probes = np.linalg.pinv(metric.sum(weighed @ responses.T), _FAINT) @ weighed
        return Dampers(shapes, probes, -np.expm1(-self.rate * sweeps.dts) / sweeps.dts**0.5)
