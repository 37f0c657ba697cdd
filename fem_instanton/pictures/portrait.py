"""The plane of two variables: the flow without noise, its fixed points and its separatrices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..series.frames import Frames, uniform_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEP = 0.25  # along a curve, in spacings of the grid


@dataclass(frozen=True)
class Flow:
    """`rates[i, j]` is the drift at (x[i], y[j]), on an even grid. Methods work in its indices."""

    x: np.ndarray
    y: np.ndarray
    rates: np.ndarray

    @property
    def spacing(self) -> np.ndarray:
        return np.array([self.x[1] - self.x[0], self.y[1] - self.y[0]])

    def point(self, index: np.ndarray) -> np.ndarray:
        return (self.x[0], self.y[0]) + index * self.spacing

    def index(self, point: np.ndarray) -> np.ndarray:
        return (point - (self.x[0], self.y[0])) / self.spacing

    def velocity(self, at: np.ndarray) -> np.ndarray:
        """Bilinear within the grid, and NaN outside."""
        if not ((at >= 0) & (at < np.subtract(self.rates.shape[:2], 1))).all():
            return np.full(2, np.nan)
        (i, j), (s, t) = at.astype(int), at % 1
        return (
            [1 - t, t]
            @ np.tensordot([1 - s, s], self.rates[i : i + 2, j : j + 2], 1)
            / self.spacing
        )

    def jacobian(self, at: np.ndarray) -> np.ndarray:
        return np.transpose([self.velocity(at + d) - self.velocity(at - d) for d in np.eye(2) / 2])

    def fixed_points(self) -> list[np.ndarray]:
        """By Newton's method, from each cell in which both rates change their sign."""
        corners = np.lib.stride_tricks.sliding_window_view(self.rates, (2, 2), axis=(0, 1))
        changing = ((corners.min((3, 4)) <= 0) & (corners.max((3, 4)) >= 0)).all(2)
        found: list[np.ndarray] = []
        for at in np.argwhere(changing) + 0.5:
            for _ in range(20):
                if not abs(np.linalg.det(np.nan_to_num(jacobian := self.jacobian(at)))) > 0:
                    break
                at = at - (step := np.linalg.solve(jacobian, self.velocity(at)))
                if np.abs(step).max() < 1e-3:
                    if all(np.abs(at - other).max() > 1 for other in found):
                        found.append(at)
                    break
        return [at for at in found if np.isfinite(self.jacobian(at)).all()]

    def past(self, at: np.ndarray) -> np.ndarray:
        """The curve that leads to `at`, back to the border or to a source."""

        def heading(at: np.ndarray) -> np.ndarray:
            velocity = self.velocity(at)
            return -velocity / (np.linalg.norm(velocity) or np.nan)

        curve = [at]
        while len(curve) < 12 * len(self.x) / _STEP:
            at = at + _STEP * heading(at + _STEP / 2 * heading(at))
            if not np.linalg.norm(at - curve[max(len(curve) - 8, 0)]) > _STEP / 2:
                break
            curve.append(at)
        return self.point(np.array(curve))

    def separatrices(self, saddle: np.ndarray) -> list[np.ndarray]:
        """The two curves that run into a saddle."""
        values, vectors = np.linalg.eig(self.jacobian(saddle))
        inward = _STEP * vectors[:, values.real.argmin()].real
        return [self.past(saddle + inward), self.past(saddle - inward)]


def resting(path: Frames, theta: Frames | None) -> np.ndarray:
    """Which of the first two variables hardly move, and take none of the action. Collective.

    An axis of its own would blow the optimiser's residue in such a variable up into a detour.
    """
    span = np.ptp(uniform_values(path)[:, :2], axis=0)
    # This has the units of an action.
    work = span * (np.abs(uniform_values(theta)[:, :2]).max(0) if theta else 0)
    return (span <= 1e-3 * span.max()) & (work <= 1e-5 * work.max())


def window(path: Frames, theta: Frames | None, count: int = 61) -> tuple[np.ndarray, np.ndarray]:
    """A grid around a path. A variable that rests gets the range of the other. Collective."""
    points = uniform_values(path)[:, :2]
    low, span = points.min(0), np.ptp(points, axis=0)
    reach = np.where(resting(path, theta), 0.6 * span.max() or 1, 0.85 * span)
    x, y = (low + span / 2 + np.outer(np.linspace(-1, 1, count), reach)).T
    return x, y


def draw_flow(ax: Axes, flow: Flow, cycles: list[np.ndarray]) -> None:
    """`cycles` has a point of each unstable cycle, which backward runs then follow."""
    u, v = np.ma.masked_invalid(flow.rates.T)
    ax.streamplot(flow.x, flow.y, u, v, color="silver", linewidth=0.8, zorder=1)
    curves = [flow.past(flow.index(point)) for point in cycles]
    for at in flow.fixed_points():
        jacobian = flow.jacobian(at)
        if np.linalg.det(jacobian) < 0:
            curves += flow.separatrices(at)
            ax.plot(*flow.point(at), "kX", markersize=9, label="saddle", zorder=4)
        else:
            name, fill = ("attractor", "k") if np.trace(jacobian) < 0 else ("source", "w")
            ax.plot(*flow.point(at), "ko", markersize=7, mfc=fill, label=name, zorder=4)
    for curve in curves:
        ax.plot(*curve.T, "k--", linewidth=1.3, label="separatrix")
