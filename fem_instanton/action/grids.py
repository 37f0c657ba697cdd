"""Time grids that fit a path.

A step of length dt costs the action about dt³ m / 12 of itself, where m is the square of how
sharply the noise changes and the path bends. The best steps are proportional to m^(−1/3).
"""

import math
from dataclasses import dataclass

import numpy as np

from ..dynamics.metric import TINY, Metric

_SPREAD = 0.15  # how quickly steps may grow, so that the path has room to shift in time
_FEWEST = 24  # steps, which show the sharpness of a path
_ROUNDING = 1e-6  # of a step: so much more of T adds none
# Long intervals get points of their own, crowded at their ends, for steps to grow across.
_SHARES = np.geomspace(1e-6, 0.5, 40)


@dataclass(frozen=True)
class TimeGrid:
    """Equal steps for the linearly implicit scheme, or any for the implicit one."""

    times: np.ndarray
    implicit: bool
    tail: float = 0.0  # the time at the end that has no noise

    @property
    def T(self) -> float:
        return float(self.times[-1])

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def dts(self) -> np.ndarray:
        return np.diff(self.times)

    @property
    def middles(self) -> np.ndarray:
        return (self.times[1:] + self.times[:-1]) / 2

    @property
    def noisy(self) -> int:
        return int(np.searchsorted(self.middles, self.T - self.tail))

    def halved(self) -> "TimeGrid":
        times = np.insert(self.times, np.arange(1, len(self.times)), self.middles)
        return TimeGrid(times, self.implicit, self.tail)


def uniform(T: float, dt: float, implicit: bool = False, tail: float = 0.0) -> TimeGrid:
    return TimeGrid(
        np.linspace(0, T, max(_FEWEST, math.ceil(T / dt - _ROUNDING)) + 1), implicit, tail
    )


def sharpness(metric: Metric, grid: TimeGrid, path: np.ndarray, z: np.ndarray) -> np.ndarray:
    """m in each step."""
    dts, gaps = grid.dts[:, None], np.diff(grid.middles)[:, None]
    velocity, eta = np.diff(path, axis=0) / dts, z / dts**0.5
    bend, change = (np.diff(rows, axis=0) / gaps for rows in (velocity, eta))
    change[grid.noisy - 1 :] = 0
    in_path = metric.dot(bend, bend) / (metric.dot(velocity, velocity) @ grid.dts + TINY)
    squares = [metric.sum(np.einsum("ni,ni->n", rows, rows)) for rows in (change, z)]
    between = np.pad(in_path + squares[0] / (squares[1].sum() + TINY), 1, mode="edge")
    return (between[1:] + between[:-1]) / 2


def graded(times: np.ndarray, m: np.ndarray, error: float, longest: float) -> np.ndarray:
    """The fewest steps up to `times[-1]` with Σ dt³ m = `error`. `m` holds between `times`."""
    root = np.cbrt(m) + TINY
    wanted = np.minimum((error / (root @ np.diff(times))) ** 0.5 / root, longest)
    shares = np.concatenate([[0], _SHARES, 1 - _SHARES[-2::-1]])
    points = np.append((times[:-1, None] + np.diff(times)[:, None] * shares).ravel(), times[-1])
    wanted = np.append(np.repeat(wanted, len(shares)), wanted[-1])
    slope = _SPREAD * points
    wanted = np.minimum(
        np.minimum.accumulate(wanted - slope) + slope,
        np.minimum.accumulate((wanted + slope)[::-1])[::-1] - slope,
    )
    count = np.append(0, np.cumsum(np.diff(points) * 2 / (wanted[1:] + wanted[:-1])))
    return np.interp(
        np.linspace(0, count[-1], max(_FEWEST, math.ceil(count[-1])) + 1), count, points
    )
