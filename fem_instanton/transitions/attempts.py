"""The cheapest noise that was found on one time grid."""

from dataclasses import dataclass

import numpy as np

from .grids import TimeGrid


@dataclass(frozen=True, eq=False)
class Attempt:
    """All that a climb needs to go on.

    Attributes:
        z: The whitened noise.
        action: Its action, and to first order what the miss would add to that.
        phase: The time on the orbit of the attractor at which the path starts.
        weight: The penalty.
        failure: Why the optimiser did not converge, if so.
        hurried: Whether its T is too short to get close to the aim.
        checked: For negative curvature.
        time_error, step_error: The action's, from the duration and from the steps, once known.
    """

    grid: TimeGrid
    path: np.ndarray
    z: np.ndarray
    action: float = 0.0
    phase: float = 0.0
    weight: float = 0.0
    failure: str | None = None
    hurried: bool = False
    checked: bool = False
    time_error: float | None = None
    step_error: float | None = None
