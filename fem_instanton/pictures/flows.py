"""A velocity as one field: its speed, with streamlines."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..series.frames import Frames, is_uniform
from . import rendering, solids
from .rendering import Colours

if TYPE_CHECKING:
    import pyvista
    from matplotlib.axes import Axes


def velocities(series: Frames) -> list[slice]:
    """The fields that make up a vector in space: in a mixed element, or named as in ux, uy."""
    element, dim = series.space.ufl_element(), series.space.mesh.geometry.dim
    if dim == 1 or series.boundary:
        return []
    firsts, first = set(), 0
    for part in element.sub_elements if element.is_mixed else []:
        if part.reference_value_shape == (dim,):
            firsts.add(first)
        first += part.reference_value_size
    for i, name in enumerate(series.names):
        if series.names[i : i + dim] == tuple(name[:-1] + axis for axis in "xyz"[:dim]):
            firsts.add(i)
    return [slice(i, i + dim) for i in sorted(firsts)]


def as_force(noise: Frames, state: Frames) -> Frames:
    """Named as a vector, if the only fields that its components can be meant for are a velocity."""
    dim = state.space.mesh.geometry.dim
    in_bulk = not (noise.boundary or is_uniform(noise))
    if not (velocities(state) and in_bulk and len(noise.names) == dim >= len(state.names) - dim):
        return noise
    names = ["η" + axis for axis in "xyz"[:dim]]
    return Frames(noise.space, noise.times, noise.array, names, noise.signed, noise.boundary)


def centred(colour: Colours) -> Colours:
    """On zero, for a field beside a flow that takes both signs, as a pressure does."""
    low, high = colour["clim"]
    if min(-low, high) < 0.2 * (top := max(-low, high)):
        return colour
    return {"cmap": "RdBu_r", "clim": (-top, top)}


def speed_label(names: list[str]) -> str:
    stem, *others = {name[:-1].rstrip("_ ") for name in names}
    *words, symbol = stem.split(" ")
    return " ".join([*words, f"|{symbol}|"]) if stem and not others else "speed"


def streamlines(ax: Axes, grid: pyvista.DataSet, colour: Colours) -> None:
    """Of the grid's "velocity", over its speed "f". Their width shows the speed too."""
    import pyvista

    x0, x1, y0, y1, _, _ = grid.bounds
    inside = np.linspace(1e-6, 1 - 1e-6, 120)
    x, y = x0 + (x1 - x0) * inside, y0 + (y1 - y0) * inside
    sampled = pyvista.RectilinearGrid(x, y, [grid.bounds[4]]).sample(grid)
    # Arrows in still corners would only hide the flow.
    outside = (sampled["vtkValidPointMask"] == 0) | (sampled["f"] < 0.03 * sampled["f"].max())
    u, v, speed = (
        np.ma.array(values, mask=outside).reshape(len(y), len(x))
        for values in (*sampled["velocity"].T[:2], sampled["f"] / colour["clim"][1])
    )
    ax.imshow(rendering.flat(grid, colour), extent=(x0, x1, y0, y1))
    if speed.max() > 1e-3:
        widths = 0.2 + 0.9 * speed.filled(0)
        # Seeds lie on a lattice whose cells are square, also in a long channel.
        sides = np.array([x1 - x0, y1 - y0])
        density = np.maximum(0.55 * sides / sides.max(), 0.25)
        ax.streamplot(x, y, u, v, density, widths, "white", arrowsize=0.9)
    ax.set(xlabel="x", ylabel="y", xlim=(x0, x1), ylim=(y0, y1))


def stream_tubes(ax: Axes, grid: pyvista.DataSet, colour: Colours) -> None:
    import pyvista

    seeds = pyvista.PolyData(grid.points[np.random.default_rng(0).integers(grid.n_points, size=60)])
    lines = grid.streamlines_from_source(seeds, "velocity", max_length=2 * grid.length)
    tubes = lines.tube(radius=0.004 * grid.length) if lines.n_cells else lines
    solids.show(ax, grid, [tubes], colour)
