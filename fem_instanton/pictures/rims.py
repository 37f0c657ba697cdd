"""The outline of a plane mesh, and the part of it on which a noise acts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..series.frames import Frames
from . import solids
from .datasets import Canvas, spaced

if TYPE_CHECKING:
    import pyvista


def is_active(values: np.ndarray) -> np.ndarray:
    return np.abs(values) > 1e-10 * np.abs(values).max()


def rim_of(grid: pyvista.DataSet) -> pyvista.PolyData:
    return solids.skin(grid).extract_feature_edges(
        feature_edges=False, manifold_edges=False, non_manifold_edges=False
    )


def _active_rim(grid: pyvista.DataSet, active: np.ndarray) -> pyvista.PolyData:
    grid.point_data["index"] = np.arange(grid.n_points)
    rim = rim_of(grid)
    edges = rim.lines.reshape(-1, 3)
    noisy = active[rim["index"][edges[:, 1:]]].all(1)
    rim.lines = edges[noisy if noisy.any() else slice(None)].ravel()
    return rim


def segments(lines: pyvista.PolyData) -> np.ndarray:
    return lines.points[lines.lines.reshape(-1, 3)[:, 1:], :2]


def noisy_rim(series: Frames) -> np.ndarray:
    """On rank 0, the segments of a plane's boundary on which a noise acts. Collective."""
    canvas = Canvas(series)
    values = canvas.values(spaced(series, 50))
    if canvas.grid is None:
        return np.empty((0, 2, 2))
    return segments(_active_rim(canvas.grid, is_active(np.abs(values).max((0, 1)))))


def arc(grid: pyvista.DataSet, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points of the boundary's `active` part, in order, with the length up to each."""
    rim = _active_rim(grid, active)
    chains = [rim["index"][cell.point_ids] for cell in rim.strip(join=True).cell]
    chains = [  # each from its left end, or else from its lower one
        min(c, c[::-1], key=lambda c: tuple(np.round(grid.points[c[0]] / grid.length, 9)))
        for c in chains
    ]
    steps = [
        np.linalg.norm(np.diff(grid.points[c], axis=0, prepend=grid.points[c[:1]]), axis=1)
        for c in chains
    ]
    return np.concatenate(chains), np.cumsum(np.concatenate(steps))
