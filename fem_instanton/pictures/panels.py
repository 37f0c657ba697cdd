"""What a series looks like: curves, space-time maps, snapshots, slices and isosurfaces.

A `Panel` is gathered collectively, and then drawn by rank 0 alone.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..domains.fields import fields
from ..results.series import Series
from . import rendering
from .datasets import Canvas, spaced

_SYMBOLS = {"eta": "η", "theta": "θ"}


@dataclass
class Panel:
    """`draw(axes)` fills one matplotlib axes a column, and returns what to colour-code."""

    label: str
    draw: Callable[[Sequence[Any]], Any]
    columns: int = 1
    aspect: float | None = None  # of a snapshot: height over width


def label(name: str) -> str:
    stem = name.rstrip("0123456789")
    return _SYMBOLS.get(stem, stem) + name[len(stem) :]


def colour_maps(series: Series) -> list[dict[str, Any]]:
    """For each field, a colour map and a range that holds at all times."""
    out = []
    for field in fields(series.space):
        dofs = field.representatives[0]
        high, low = (
            series._comm.allreduce(pick(series.array, axis=0)[dofs].tolist(), MPI.SUM)
            for pick in (np.max, np.min)
        )
        low, high = min(low), max(high)
        if series._signed:
            low, high = np.array([-1, 1]) * (max(-low, high) or 1)
        elif high - low <= 1e-12 * abs(high):
            low, high = low - 0.5, high + 0.5
        out.append({"cmap": "RdBu_r" if series._signed else "viridis", "clim": (low, high)})
    return out


def telling_times(series: Series, count: int = 5) -> np.ndarray:
    """Times that split the story evenly: by a noise's power, or by time and a state's change."""
    rows, times, total = series.array, series.times, series._comm.allreduce
    if len(times) <= count:
        return times
    if series._signed:
        weights, shares = total(np.einsum("ni,ni->n", rows, rows)), np.linspace(0.1, 0.9, count)
    else:
        changes = np.sqrt(total(np.array([(a - b) @ (a - b) for a, b in itertools.pairwise(rows)])))
        weights, shares = np.append(0, changes + changes.mean()), np.linspace(0, 1, count)
    progress = np.cumsum(weights + 1e-300)
    return times[np.searchsorted(progress, shares * progress[-1])]


def panels(series: Series, times: Any = None, prefix: str = "") -> list[Panel]:
    """Those of all fields. `times` are the snapshots', in 2D and 3D."""
    names = [prefix + label(name) for name in series.names]
    if series._uniform:
        return [_curves(series.times, series.sample().T, names)]
    canvas, colours = Canvas(series), colour_maps(series)
    if canvas.dim - series._boundary <= 1 and len(series.times) > 1:
        times = spaced(series, 600)
        return _histories(canvas, times, canvas.values(times), names, colours)
    times = telling_times(series) if times is None else times
    return snapshots(canvas, times, names, colours)


def snapshots(canvas: Canvas, times: Any, names: list[str], colours: list[dict]) -> list[Panel]:
    for time in times:
        canvas.series._check_time(time)
    values = canvas.values(times)
    if canvas.grid is None:
        return []
    views = {1: [_profile], 2: [_plane], 3: [_slices, _isosurfaces]}[canvas.dim]
    if canvas.series._boundary and canvas.dim == 3:
        views = [_face]
    width, height, depth = np.ptp(canvas.grid.points, axis=0)
    aspect = float(np.clip(height / width, 0.15, 2)) if canvas.dim == 2 and not depth else 0.6

    def panel(view: Any, name: str, rows: np.ndarray, colour: dict) -> Panel:
        def draw(axes: Sequence[Any]) -> Any:
            for ax, time, row in zip(axes, times, rows):
                canvas.grid.point_data["f"] = row
                view(ax, canvas.grid, colour | {"scalars": "f"})
                ax.set_title(f"t = {time:.3g}")
                if ax is not axes[0]:
                    ax.set(ylabel="", yticklabels=[])
            if view is _profile:
                axes[0].set_ylabel(name)
            return None if view is _profile else colour

        return Panel(name, draw, len(times), aspect)

    return [panel(view, *field) for field in zip(names, values, colours) for view in views]


def _curves(times: np.ndarray, rows: Any, names: list[str]) -> Panel:
    def draw(axes: Sequence[Any]) -> None:
        for row, name in zip(rows, names):
            axes[0].plot(times, row, label=name)
        axes[0].set(xlabel="t", ylabel=names[0] if len(names) == 1 else "")
        axes[0].margins(x=0)
        if len(names) > 1:
            axes[0].legend()

    return Panel(", ".join(names), draw)


def _histories(
    canvas: Canvas, times: Any, values: np.ndarray, names: list[str], colours: list[dict]
) -> list[Panel]:
    """Fields on a line or at points, over all of time."""
    if canvas.grid is None:
        return []
    x, axis = canvas.grid.points[:, 0], "x"
    order, active = along(canvas.grid), _is_active(np.abs(values).max((0, 1)))
    if canvas.series._boundary and canvas.dim == 1:
        ends = [i for i in order[[0, -1]] if active[i]] or order[:1]
        labels = [f"{name} at x = {x[i]:.3g}" for name in names for i in ends]
        return [_curves(times, [field[:, i] for field in values for i in ends], labels)]
    x = x[order]
    if canvas.series._boundary:
        order, x = _arc(canvas.grid, active)
        axis = "length along the noisy boundary"

    def panel(name: str, rows: np.ndarray, colour: dict) -> Panel:
        def draw(axes: Sequence[Any]) -> Any:
            import pyvista

            plane = pyvista.RectilinearGrid(
                (x - x[0]) / np.ptp(x), (times - times[0]) / np.ptp(times), [0.0]
            )
            plane.point_data["f"] = rows[:, order].ravel()
            extent = x[0], x[-1], times[0], times[-1]
            axes[0].imshow(rendering.flat(plane, colour), extent=extent, aspect="auto")
            axes[0].set(xlabel=axis, ylabel="t", title=name)
            return colour

        return Panel(name, draw)

    return [panel(*field) for field in zip(names, values, colours)]


def _is_active(values: np.ndarray) -> np.ndarray:
    return np.abs(values) > 1e-10 * np.abs(values).max()


def along(line: Any) -> np.ndarray:
    """A 1D grid's points from left to right; of a DG field's two at one place, the left first."""
    x, links = line.points[:, 0], line.cell_connectivity.reshape(-1, 2)
    middle = np.zeros(len(x))
    middle[links] = x[links].mean(1, keepdims=True)
    return np.argsort(x + 1e-6 * (middle - x))


def _arc(grid: Any, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points of the boundary's `active` part, in order, with the length up to each."""
    grid.point_data["index"] = np.arange(grid.n_points)
    rim = grid.extract_surface(algorithm="dataset_surface").extract_feature_edges(
        feature_edges=False, manifold_edges=False, non_manifold_edges=False
    )
    edges = rim.lines.reshape(-1, 3)
    noisy = active[rim["index"][edges[:, 1:]]].all(1)
    rim.lines = edges[noisy if noisy.any() else slice(None)].ravel()
    chains = [rim["index"][cell.point_ids] for cell in rim.strip(join=True).cell]
    steps = [
        np.linalg.norm(np.diff(grid.points[c], axis=0, prepend=grid.points[c[:1]]), axis=1)
        for c in chains
    ]
    return np.concatenate(chains), np.cumsum(np.concatenate(steps))


def _profile(ax: Any, grid: Any, colour: dict) -> None:
    order, (low, high) = along(grid), colour["clim"]
    ax.plot(grid.points[order, 0], grid["f"][order])
    ax.set(xlabel="x", ylim=(low - 0.05 * (high - low), high + 0.05 * (high - low)))
    ax.margins(x=0)


def _plane(ax: Any, grid: Any, colour: dict) -> None:
    if np.ptp(grid.points[:, 2]):  # a curved surface
        return _show(ax, rendering.solid(grid, grid, colour))
    ax.imshow(rendering.flat(grid, colour), extent=grid.bounds[:4])
    ax.set(xlabel="x", ylabel="y")


def _show(ax: Any, image: np.ndarray) -> None:
    ax.imshow(image)
    ax.set_axis_off()


def _slices(ax: Any, grid: Any, colour: dict) -> None:
    _show(ax, rendering.solid(grid, grid.slice_orthogonal().combine(), colour))


def _isosurfaces(ax: Any, grid: Any, colour: dict) -> None:
    levels = np.linspace(colour["clim"][0], colour["clim"][1], 7)[1:-1]
    _show(ax, rendering.solid(grid, grid.contour(levels, "f"), colour))


def _face(ax: Any, grid: Any, colour: dict) -> None:
    skin = grid.extract_surface(algorithm="dataset_surface")
    _show(
        ax,
        rendering.solid(
            grid, skin.extract_points(_is_active(skin["f"]), adjacent_cells=False), colour
        ),
    )
