"""The cheapest noise that was found on one mesh and one time grid."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..stepping.stepper import Stepper
from .grids import TimeGrid
from .status import ErrorBudget, Status
from .trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Iterate:
    """All that a minimisation under a free horizon needs to go on.

    Attributes:
        z: The whitened noise.
        action: Its action, with the first-order correction for the end miss.
        phase: The time on the orbit of the attractor at which the path starts.
        weight: The penalty.
        horizon_too_short: Whether the path lacks the time to get close to its destination.
        checked: For negative curvature.
        nudged: Whether its search has needed a `Nudging`.
        leading: The change of its end that the noise makes most easily, if that is known.
    """

    grid: TimeGrid
    path: np.ndarray
    z: np.ndarray
    action: float = 0.0
    phase: float = 0.0
    weight: float = 0.0
    status: Status = Status.CONVERGED
    horizon_too_short: bool = False
    checked: bool = False
    error: ErrorBudget = field(default_factory=ErrorBudget)
    nudged: bool = False
    leading: np.ndarray | None = None

    def with_error(self, **parts: float | None) -> "Iterate":
        return replace(self, error=replace(self.error, **parts))

    def trajectory(self, stepper: Stepper) -> Trajectory:
        return Trajectory.of(stepper, self.grid.times, self.path, self.z)


@dataclass(frozen=True)
class IterateGuess:
    """An iterate as a guess for any mesh. Its `outline` lacks the path and the noise."""

    outline: Iterate
    trajectory: Trajectory

    @classmethod
    def of(cls, iterate: Iterate, stepper: Stepper) -> "IterateGuess":
        outline = replace(iterate, path=np.empty(0), z=np.empty(0), leading=None)
        return cls(outline, iterate.trajectory(stepper))

    def on(self, stepper: Stepper) -> Iterate:
        path, z = self.trajectory.arrays(stepper)
        return replace(self.outline, path=path, z=z)
