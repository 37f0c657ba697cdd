"""Views of a body in space, each of which fills its image."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from . import rendering
from .rendering import Colours, Layer

if TYPE_CHECKING:
    import pyvista
    from matplotlib.axes import Axes

_EYE = np.array([-0.7, -1.0, 0.9])  # sees the left, the front and the top of a box
_PIXELS = 600  # along an image's longer side
_LIT = {"ambient": 0.62, "diffuse": 0.42, "specular": 0.1}
_SMOOTH = {"smooth_shading": True, "split_sharp_edges": True, "feature_angle": 40}


def _frame(body: pyvista.DataSet) -> tuple[np.ndarray, np.ndarray]:
    """The middle of the body as the camera sees it, and its width and height there."""
    right = np.cross((0, 0, 1), _EYE)
    axes = np.array([right, np.cross(_EYE, right), _EYE])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    seen = body.points @ axes.T
    return (seen.min(0) + seen.max(0)) / 2 @ axes, 1.02 * np.ptp(seen, axis=0)[:2]


def aspect(body: pyvista.DataSet) -> float:
    width, height = _frame(body)[1]
    return float(height / width)


def skin(body: pyvista.DataSet) -> pyvista.PolyData:
    return body.extract_surface(algorithm="dataset_surface")


def _oriented(body: pyvista.DataSet) -> pyvista.PolyData:
    """Cells turn either way, and faces that disagree would seem to meet at a sharp edge."""
    surface = skin(body).clean()  # a DG field's cells share no points
    if surface.faces.size:
        surface = surface.compute_normals(consistent_normals=True)
        surface.point_data.remove("Normals")
        surface.cell_data.remove("Normals")
    return surface


def show(ax: Axes, body: pyvista.DataSet, parts: list[pyvista.DataSet], colour: Colours) -> None:
    """Draw `parts` inside the translucent `body`."""
    shell = _oriented(body)
    edges = shell.extract_feature_edges(40, non_manifold_edges=False, manifold_edges=False)
    # Surfaces that coincide would show through each other in patches. A shift along the line of
    # sight parts them, and the parallel projection hides it.
    nudge = 0.003 * body.length * _EYE
    layers: list[Layer] = [
        (shell.translate(-nudge), {"color": "silver", "opacity": 0.25} | _LIT | _SMOOTH),
        (edges.translate(nudge), {"color": "dimgrey", "line_width": 1.5, "lighting": False}),
        *((skin(part), colour | _LIT | _SMOOTH) for part in parts if part.n_cells),
    ]
    middle, extent = _frame(body)

    def view(plotter: pyvista.Plotter) -> None:
        plotter.camera_position = [middle + 2 * body.length * _EYE, middle, (0, 0, 1)]
        plotter.camera.parallel_scale = extent[1] / 2
        plotter.reset_camera_clipping_range()

    width, height = np.maximum(8, _PIXELS * extent / extent.max()).round().astype(int).tolist()
    ax.imshow(rendering.render(layers, (width, height), view))
    ax.set_axis_off()


def bounds(first: np.ndarray, last: np.ndarray, colour: Colours, signed: bool) -> list[float]:
    """The values below and above which a field is drawn solid: where it is unlike its start."""
    low, high = colour["clim"]
    if signed:
        return [low / 3, high / 3]
    before, after = np.median(first), np.median(last)
    flips = abs(after - before) > max((high - low) / 4, np.ptp(last))  # as a whole
    level = (before + after) / 2 if flips else (low + high) / 2
    level = round(level, 1 - math.floor(math.log10(high - low))) + 0.0  # short, and no −0
    return [-np.inf, level] if before < level else [level, np.inf]


def caption(name: str, limits: list[float]) -> str:
    """Says which part of the body is drawn solid."""
    below, above = limits
    if np.isfinite(limits).all():
        return f"{name}\nbeyond ±{above:.2g}"
    side = f"below {below:g}" if np.isfinite(below) else f"above {above:g}"
    return f"{name}, where\n{side.replace('-', '−')}"


def beyond(grid: pyvista.DataSet, name: str, limits: list[float]) -> list[pyvista.DataSet]:
    """The parts of the body that the isosurfaces at `limits` cut off."""
    return [
        grid.clip_scalar(scalars=name, value=level, invert=below)
        for level, below in zip(limits, (True, False))
        if np.isfinite(level)
    ]
