"""A path that is held at its time of crossing, so that the action can be had for every phase."""

from dataclasses import dataclass

import numpy as np

from ..runtime.parallel import Comm
from ..stepping.sweeps import Sweeps
from .coordinates import Feedback
from .iterate import Iterate
from .penalties import Penalty

_WEIGHT = 30  # times the action's own curvature; what the pin yields then errs by 1/900


@dataclass(frozen=True)
class Pin:
    """The constraint ½ Σ leverₙ |zₙ|² = 0, which balances the action about one moment.

    It does not feel an oscillation of the noise. The `lever` levels off, or else a little noise
    long before the path would do. Its gradient by z has the length 1 on the path that it is `of`.
    """

    lever: np.ndarray

    @classmethod
    def of(cls, comm: Comm, iterate: Iterate) -> "Pin":
        times, spent = iterate.grid.middles, _squares(comm, iterate.z)
        centre = np.average(times, weights=spent)
        lever = np.tanh((times - centre) / np.average((times - centre) ** 2, weights=spent) ** 0.5)
        lever -= np.average(lever, weights=spent)
        return cls(lever / (lever**2 @ spent) ** 0.5)

    def value(self, comm: Comm, z: np.ndarray) -> float:
        return float(self.lever @ _squares(comm, z)) / 2

    def slope(self, z: np.ndarray) -> np.ndarray:
        return self.lever[: len(z), None] * z

    def speed(self, comm: Comm, iterate: Iterate) -> float:
        """That at which the value changes as the whole path is delayed."""
        return float(np.gradient(self.lever, iterate.grid.middles) @ _squares(comm, iterate.z)) / 2


def _squares(comm: Comm, z: np.ndarray) -> np.ndarray:
    return comm.allreduce(np.einsum("ni,ni->n", z, z))


class Pinned(Feedback):
    """With a penalty on a `Pin`. It has no `curvature` of its own."""

    def __init__(self, sweeps: Sweeps, penalty: Penalty, pin: Pin) -> None:
        super().__init__(sweeps, penalty)
        self._pin = pin

    def yielded(self) -> float:
        """The action that the path saves by giving way, to first order."""
        return _WEIGHT * self._pin.value(self.comm, self.sweeps.z) ** 2

    def current_cost(self) -> float:
        return super().current_cost() + self.yielded() / 2

    def gradient(self, keep: bool = False) -> np.ndarray:
        z = self.sweeps.z
        source = z + _WEIGHT * self._pin.value(self.comm, z) * self._pin.slope(z)
        return self.sweeps.adjoint(self.penalty.gradient(self.end), source, self.steering, keep)
