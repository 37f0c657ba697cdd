"""Where a path needs more time, or less.

The cost is nearly flat under a change of the path's pace, so the optimiser is slow to make one.
The Hamiltonian H says which to make: a moment that lasts dτ longer saves the action H dτ.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..domains.interpolation import in_time
from .grids import TimeGrid
from .iterate import Iterate

_SLOWER = 4  # the most that one round slows a step down
_SHARES = -0.3, 0.99  # of H in the power: speeding up is a guess, and 1 would take for ever
_SILENT = 1e-6  # of the peak power: a step with less has no pace to go by


@dataclass(frozen=True)
class Retiming:
    """New times for an iterate's `old` ones, with time to spare before them and after."""

    old: np.ndarray
    new: np.ndarray
    T: float

    @classmethod
    def waiting(cls, grid: TimeGrid, before: float = 0.0, after: float = 0.0) -> "Retiming":
        return cls(grid.times, grid.times + before, before + grid.T + after)

    def back(self, times: np.ndarray) -> np.ndarray:
        """The old times of new ones, which lie outside the old path where it is made to wait."""
        spare = times - times.clip(self.new[0], self.new[-1])
        return np.interp(times, self.new, self.old) + spare

    def slowed(self, hamiltonian: np.ndarray, power: np.ndarray) -> "Retiming":
        """At the pace that makes H zero for a ball on a slope. `power` is ½‖η‖² in each step."""
        share = (hamiltonian * power / (power**2 + (_SILENT * power.max()) ** 2)).clip(*_SHARES)
        factors = np.minimum((1 + share) / (1 - share), _SLOWER)
        new = self.new[0] + np.append(0, np.cumsum(factors * np.diff(self.old)))
        return Retiming(self.old, new, new[-1] + self.T - self.new[-1])

    def noise(self, iterate: Iterate, grid: TimeGrid) -> np.ndarray:
        """The iterate's on `grid`. A path that takes its time needs less of it."""
        old, middles = iterate.grid, self.back(grid.middles)
        gentler = (1 + np.diff(self.old) / np.diff(self.new)) / 2
        eta = in_time(old.middles, iterate.z * (gentler / old.dts**0.5)[:, None], middles)
        eta[(middles < 0) | (middles > old.T)] = 0
        eta[grid.noisy :] = 0
        return eta * grid.dts[:, None] ** 0.5


def idle_times(grid: TimeGrid, spent: np.ndarray, share: float) -> tuple[float, float]:
    """The times at the start and at the end in which under a `share` of the action is `spent`."""
    total = np.append(0, np.cumsum(spent)) / spent.sum()
    first, last = np.searchsorted(total, [share, 1 - share])
    return float(grid.times[first - 1]), float(grid.T - grid.times[min(last, grid.steps)])


def trimmed(iterate: Iterate, time: float) -> Iterate:
    """Without the steps before `time`."""
    grid = iterate.grid
    first = int(np.searchsorted(grid.times, time, "right")) - 1
    if first < 1:
        return iterate
    later = replace(grid, times=grid.times[first:] - grid.times[first])
    phase = iterate.phase + grid.times[first]
    return replace(iterate, grid=later, path=iterate.path[first:], z=iterate.z[first:], phase=phase)
