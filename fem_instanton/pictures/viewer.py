"""An interactive pyvista scene, with a slider for time."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..runtime.errors import InputError
from ..runtime.parallel import together
from ..series.frames import Frames, is_uniform
from . import rendering, solids
from .datasets import Canvas, spaced
from .panels import colour_maps, label
from .rendering import Colours

if TYPE_CHECKING:
    import pyvista


def viewer(series: Frames, frames: int) -> pyvista.Plotter | None:
    """All frames are gathered first, as the other ranks cannot answer the slider."""
    if is_uniform(series):
        raise InputError("These fields do not vary in space, so there is no scene. Use plot.")
    times, canvas, colours = spaced(series, frames), Canvas(series), colour_maps(series)
    values = canvas.values(times)
    with together(series.comm):
        return None if canvas.grid is None else _scene(canvas, times, values, colours)


def _scene(
    canvas: Canvas, times: np.ndarray, values: np.ndarray, colours: list[Colours]
) -> pyvista.Plotter:
    rendering.require_opengl()
    import pyvista

    columns = math.ceil(len(values) ** 0.5)
    plotter = pyvista.Plotter(shape=(math.ceil(len(values) / columns), columns), border=False)
    shown = [canvas.grid.copy() for _ in values]

    def move_to(time: float) -> None:
        frame = int(np.abs(times - time).argmin())
        for dataset, name, rows, colour in zip(shown, canvas.series.names, values, colours):
            dataset.copy_from(_shape(canvas, name, rows, frame, colour))

    move_to(times[0])
    for i, (dataset, name, colour) in enumerate(zip(shown, canvas.series.names, colours)):
        plotter.subplot(*divmod(i, columns))
        bar = {"title": label(name), "position_x": 0.2, "n_labels": 2, "fmt": "%.3g"}
        look = {"ambient": 0.3} if canvas.dim == 3 else {"lighting": False, "line_width": 4}
        plotter.add_mesh(dataset, scalars=name, scalar_bar_args=bar, **look, **colour)
        if canvas.dim == 3:
            plotter.add_mesh(_shell(canvas.grid), color="lightgrey", opacity=0.2)
        if canvas.dim == 1:
            left, right = canvas.grid.bounds[:2]
            frame = left, right, -0.02 * (right - left), 0.52 * (right - left), 0, 0
            plotter.add_mesh(pyvista.Box(frame).outline(), color="grey")
        plotter.view_isometric() if canvas.dim == 3 else plotter.view_xy()
    plotter.link_views()
    plotter.subplot(0, 0)
    if len(times) > 1:
        place = {"pointa": (0.2, 0.92), "pointb": (0.8, 0.92), "style": "modern", "fmt": "%.3g"}
        plotter.add_slider_widget(
            move_to, times[[0, -1]], value=times[0], title="t", interaction_event="always", **place
        )
    return plotter


def _shell(body: pyvista.DataSet) -> pyvista.PolyData:
    """The surface, lifted a little so that it does not flicker through what it holds."""
    skin = solids.skin(body).clean().compute_normals(cell_normals=False, auto_orient_normals=True)
    return skin.warp_by_vector("Normals", factor=0.002 * body.length)


def _shape(
    canvas: Canvas, name: str, rows: np.ndarray, frame: int, colour: Colours
) -> pyvista.UnstructuredGrid:
    """A graph over a line, a plane as it is, or what an isosurface cuts off a body."""
    grid = canvas.grid.copy()
    grid.point_data[name] = rows[frame]
    if canvas.dim == 1:
        low, high = colour["clim"]
        grid.points[:, 1] = (rows[frame] - low) / (high - low) * grid.length / 2
    if canvas.dim < 3:
        return grid
    limits = solids.bounds(rows[0], rows[-1], colour, canvas.series.signed)
    # A point with no cell keeps the field's name in the scene while nothing is cut off.
    stub = grid.extract_points([0], include_cells=False)
    return stub.merge([part for part in solids.beyond(grid, name, limits) if part.n_cells] or stub)
