"""What a series looks like: curves, space-time maps, snapshots and isosurfaces.

A `Panel` is gathered collectively, and then drawn by rank 0 alone.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from ..domains.fields import fields
from ..runtime.errors import InputError
from ..series.frames import Frames, Times, check_time, is_uniform, uniform_values
from . import flows, rendering, rims, solids
from .datasets import Canvas
from .rendering import Colours, Extent
from .time_axis import TimeAxis

if TYPE_CHECKING:
    import pyvista
    from matplotlib.axes import Axes

type View = Callable[[Axes, pyvista.DataSet, Colours], None]

_SYMBOLS = {"eta": "η", "theta": "θ"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_MOST_SNAPSHOTS = 24  # in a strip; more would be too small to read
_ROWS = 600  # times in a space-time map, about one for each pixel
_UNSEEN = 0.02  # of the greatest change: about what colours can show
_MOST = 0.6  # of a domain: a part that is larger is not worth a close view


@dataclass
class Panel:
    """`draw(axes)` fills one matplotlib axes a column, and returns what to colour-code."""

    label: str
    draw: Callable[[Sequence[Axes]], Colours | None]
    columns: int = 1
    aspect: float | None = None  # of a snapshot: height over width
    titles: Sequence[str] = ()  # of the snapshots
    bare: bool = False  # its snapshots are views in space, with no axes
    minor: bool = False  # they may be small
    saturated: bool = False  # some values lie beyond the range of colours


def label(name: str) -> str:
    """A name for matplotlib. TeX that it knows is typeset, and anything else stays as it is."""
    stem = name.rstrip("0123456789") or name
    text = _SYMBOLS.get(stem, stem) + name[len(stem) :].translate(_SUBSCRIPTS)
    if "$" in text and not _is_known_tex(text):
        text = text.replace("$", r"\$")
    # A legend drops what begins with an underscore, unless a space of no width precedes it.
    return "\u200b" + text if text.startswith("_") else text


def _is_known_tex(text: str) -> bool:
    from matplotlib import cbook, mathtext

    try:
        return all(
            "$" not in line
            or (cbook.is_math_text(line) and mathtext.MathTextParser("path").parse(line))
            for line in text.split("\n")
        )
    except (ValueError, RecursionError):
        return False


def colour_maps(series: Frames, widen: bool = True) -> list[Colours]:
    """For each field, a colour map and a range for all times. `widen` gives a constant one too."""
    out = []
    for field in fields(series.space):
        dofs = field.representatives[0]
        high, low = (
            series.comm.allreduce(pick(series.array, axis=0)[dofs].tolist(), MPI.SUM)
            for pick in (np.max, np.min)
        )
        low, high = min(low), max(high)
        if series.signed:
            low, high = np.array([-1, 1]) * (min(max(-low, high), _ceiling(series, dofs)) or 1)
        elif widen and high - low <= 1e-12 * abs(high):
            low, high = low - 0.5, high + 0.5
        out.append({"cmap": "RdBu_r" if series.signed else "viridis", "clim": (low, high)})
    return out


def _ceiling(series: Frames, dofs: np.ndarray) -> float:
    """Twice the usual peak of a field, lest a brief spike, as of θ at the end, pale all else."""
    if len(series.times) < 2:
        return np.inf
    peaks = np.array([np.abs(row[dofs]).max(initial=0) for row in series.array])
    peaks = np.max(series.comm.allgather(peaks), axis=0)
    order = np.argsort(peaks)
    weights = np.cumsum((peaks * np.gradient(series.times))[order])
    return 2 * peaks[order][weights.searchsorted(weights[-1] / 2)]


def _is_saturated(values: np.ndarray, colour: Colours) -> bool:
    """By more than a polynomial overshoots between its nodes."""
    low, high = colour["clim"]
    return low == -high and np.abs(values).max() > 1.05 * high


def change(series: Frames) -> np.ndarray:
    """How far the fields move in each step, each measured by its range. Collective."""
    scale = np.ones(series.array.shape[1])
    for field, colour in zip(fields(series.space), colour_maps(series)):
        scale[field.dofs] = np.ptp(colour["clim"])
    squares = [np.sum(((a - b) / scale) ** 2) for a, b in itertools.pairwise(series.array)]
    return np.sqrt(series.comm.allreduce(np.array(squares)))


def telling_times(series: Frames, count: int = 6) -> np.ndarray:
    """Times that split the story evenly: by a noise's power, or by time and a state's change."""
    rows, times, total = series.array, series.times, series.comm.allreduce
    if len(times) <= count:
        return times
    if series.signed:
        weights, shares = total(np.einsum("ni,ni->n", rows, rows)), np.linspace(0.1, 0.9, count)
    else:
        changes = change(series)
        weights, shares = np.append(0, changes + changes.mean()), np.linspace(0, 1, count)
    progress = np.cumsum(weights + 1e-300)
    return times[np.searchsorted(progress, shares * progress[-1])]


def panels(
    series: Frames,
    times: Times | None = None,
    prefix: str = "",
    titles: list[str] | None = None,
    apart: bool = True,
    axis: TimeAxis | None = None,
    zoom: bool = False,
) -> list[Panel]:
    """Those of all fields. `times` and `titles` are the snapshots', in 2D and 3D.

    `apart` gives variables of unlike sizes a panel each. `axis` is that of curves and maps.
    `zoom` leaves out the part of a line or a plane in which nothing happens.
    """
    axis = axis or TimeAxis(series.times[0], series.times[-1])
    names = [prefix + label(name) for name in series.names]
    if is_uniform(series):
        rows = uniform_values(series).T
        groups = alike(rows) if apart else [list(range(len(rows)))]
        return [_curves(series.times, rows[g], [names[i] for i in g], axis, prefix) for g in groups]
    canvas, colours = Canvas(series), colour_maps(series)
    if canvas.dim - series.boundary <= 1 and len(series.times) > 1:
        return _histories(canvas, axis, names, colours, zoom)
    times = telling_times(series) if times is None else times
    return snapshots(canvas, times, names, colours, titles, np.zeros(1) if zoom else None)


def snapshots(
    canvas: Canvas,
    times: Times,
    names: list[str],
    colours: list[Colours],
    titles: list[str] | None = None,
    background: np.ndarray | None = None,
) -> list[Panel]:
    """With a `background`, a plane is cropped to the part in which the fields differ from that."""
    if not 0 < len(times) <= _MOST_SNAPSHOTS:
        raise InputError(
            f"A picture takes 1 to {_MOST_SNAPSHOTS} times, not {len(times)}. Use animate."
        )
    still = len(canvas.series.times) == 1  # a field that has no time, like a sensitivity
    titles = titles or ["" if still else f"t = {time:.3g}" for time in times]
    for time in times:
        check_time(canvas.series, time)
    values = canvas.values(times)
    series = canvas.series
    ends = canvas.values(series.times[[0, -1]]) if canvas.dim == 3 else values
    if canvas.grid is None:
        return []
    width, height, depth = np.ptp(canvas.grid.points, axis=0)
    bare = canvas.dim == 3 or (canvas.dim == 2 and bool(depth))
    parts = flows.velocities(series) if not depth or canvas.dim == 3 else []
    extent = None
    if background is not None and canvas.dim == 2 and not (bare or parts):
        extent = _extent(canvas.grid, np.abs(values - background).max((0, 1)))
    if extent:
        width, height = np.diff(extent)[::2]
    aspect = solids.aspect(canvas.grid) if bare else height / width if canvas.dim == 2 else 0.6
    shape = len(times), float(np.clip(aspect, 0.15, 2)), titles

    def view_of(field: int) -> tuple[View, str]:
        """How to draw a field, and the words at its colour bar."""
        if canvas.dim < 3:
            plane = functools.partial(_plane, extent)
            return _profile if canvas.dim == 1 else _surface if bare else plane, names[field]
        if series.boundary:
            return _face, names[field]
        limits = solids.bounds(ends[field, 0], ends[field, -1], colours[field], series.signed)
        return functools.partial(_solid, limits), solids.caption(names[field], limits)

    def panel(
        view: View, name: str, rows: np.ndarray, colour: Colours, vectors: np.ndarray | None = None
    ) -> Panel:
        def draw(axes: Sequence[Axes]) -> Colours | None:
            for i, (ax, title) in enumerate(zip(axes, titles)):
                canvas.grid.point_data["f"] = rows[i]
                if vectors is not None:
                    canvas.grid.point_data["velocity"] = vectors[i]
                view(ax, canvas.grid, colour | {"scalars": "f"})
                ax.set_title(title)
                ax.locator_params(nbins=3, steps=[1, 2, 5, 10])
            if view is _profile:
                axes[0].set_ylabel(name)
            return None if view is _profile else colour

        return Panel(name, draw, *shape, bare, series.boundary, _is_saturated(rows, colour))

    scalars = list(map(flows.centred, colours)) if parts else colours
    chosen = [[panel(*view_of(i), values[i], scalars[i])] for i in range(len(names))]
    for part in parts:
        vectors = np.pad(np.moveaxis(values[part], 0, -1), ((0, 0), (0, 0), (0, 3 - canvas.dim)))
        speeds = np.linalg.norm(vectors, axis=-1)
        top = max(speeds.max(), *(np.abs(colour["clim"]).max() for colour in colours[part]))
        view = flows.streamlines if canvas.dim == 2 else flows.stream_tubes
        colour = {"cmap": "magma" if series.signed else "viridis", "clim": (0, top)}
        flow = panel(view, flows.speed_label(names[part]), speeds, colour, vectors)
        chosen[part] = [[flow], *([] for _ in range(canvas.dim - 1))]
    return [panel for field in chosen for panel in field]


def _extent(grid: pyvista.DataSet, sizes: np.ndarray) -> Extent | None:
    """A square around the points whose `sizes` are above a tenth of the largest, within the mesh.

    None if that would be most of the mesh.
    """
    points, whole = grid.points[sizes >= 0.1 * sizes.max(), :2], grid.points[:, :2]
    side = np.minimum(
        max(1.4 * np.ptp(points, axis=0).max(), grid.length / 50), np.ptp(whole, axis=0)
    )
    if side.prod() > _MOST * np.ptp(whole, axis=0).prod():
        return None
    x, y = np.clip((points.min(0) + points.max(0) - side) / 2, whole.min(0), whole.max(0) - side)
    return x, x + side[0], y, y + side[1]


def alike(rows: np.ndarray, most: int = 5) -> list[list[int]]:
    """Up to `most` groups of curves, in which each curve spans a fifth of the common axis."""
    groups: list[list[int]] = []

    def share(group: list[int]) -> float:
        spans = np.ptp(rows[group], axis=1)
        moving = spans > 1e-9 * np.abs(rows).max()
        return spans[moving].min() / np.ptp(rows[group]) if moving.any() else 1

    for i in range(len(rows)):
        best = max(groups, key=lambda group: share([*group, i]), default=None)
        if best and (share([*best, i]) >= 0.2 or len(groups) == most):
            best.append(i)
        else:
            groups.append([i])
    return groups


def _curves(
    times: np.ndarray,
    rows: Sequence[np.ndarray] | np.ndarray,
    names: list[str],
    axis: TimeAxis,
    prefix: str = "",
) -> Panel:
    def draw(axes: Sequence[Axes]) -> None:
        for row, name in zip(rows, names):
            axes[0].plot(times, row, label=name.removeprefix(prefix))
        common = prefix.removesuffix(" of ").strip()
        axes[0].set(xlabel="t", ylabel=names[0] if len(names) == 1 else common)
        axes[0].margins(x=0)
        if axis.last > axis.first:
            axis.apply(axes[0], "x")
        if len(names) > 1:
            axes[0].legend(ncols=1 + (len(names) - 1) // 3, handlelength=1.2, labelspacing=0.2)

    return Panel(", ".join(names), draw)


def _histories(
    canvas: Canvas, axis: TimeAxis, names: list[str], colours: list[Colours], zoom: bool
) -> list[Panel]:
    """Fields on a line or at points, over time."""
    places = np.linspace(0, 1, _ROWS)
    values = canvas.values(times := axis.time(places))
    if canvas.grid is None:
        return []
    x, across = canvas.grid.points[:, 0], "x"
    order, active = along(canvas.grid), rims.is_active(np.abs(values).max((0, 1)))
    if canvas.series.boundary and canvas.dim == 1:
        ends = [i for i in order[[0, -1]] if active[i]] or order[:1]
        labels = [f"{name} at x = {x[i]:.3g}" for name in names for i in ends]
        return [_curves(times, [field[:, i] for field in values for i in ends], labels, axis)]
    x = x[order]
    if canvas.series.boundary:
        order, x = rims.arc(canvas.grid, active)
        across = "length along the noisy boundary"
    elif zoom:
        busy = busy_part(x, values[..., order], colours)
        order, x = order[busy], x[busy]

    def panel(name: str, rows: np.ndarray, colour: Colours) -> Panel:
        def draw(axes: Sequence[Axes]) -> Colours | None:
            import pyvista

            plane = pyvista.RectilinearGrid((x - x[0]) / np.ptp(x), places, [0.0])
            plane.point_data["f"] = rows[:, order].ravel()
            ax, image = axes[0], rendering.flat(plane, colour)
            place: Colours = {"extent": (0, 1, 0, 1), "transform": ax.transAxes, "in_layout": False}
            ax.imshow(image, aspect="auto", **place)
            ax.set(xlabel=across, xlim=(x[0], x[-1]), title=name)
            ax.locator_params("x", nbins=5, steps=[1, 2, 5, 10])
            axis.apply(ax, "y")
            return colour

        return Panel(name, draw, saturated=_is_saturated(rows, colour))

    return [panel(*field) for field in zip(names, values, colours)]


def busy_part(x: np.ndarray, values: np.ndarray, colours: list[Colours]) -> np.ndarray:
    """The points around those whose colour ever changes; or all, if that would be most of them."""
    changes = np.max([np.ptp(v, axis=0) / np.ptp(c["clim"]) for v, c in zip(values, colours)], 0)
    busy = x[changes > _UNSEEN * changes.max()] if changes.max() > 0 else x
    near = np.abs(x - (busy[0] + busy[-1]) / 2) <= max(0.7 * np.ptp(busy), np.ptp(x) / 50)
    return near if near.sum() > 2 and np.ptp(x[near]) < _MOST * np.ptp(x) else np.full(len(x), True)


def along(line: pyvista.DataSet) -> np.ndarray:
    """A 1D grid's points from left to right; of a DG field's two at one place, the left first."""
    x, links = line.points[:, 0], line.cell_connectivity.reshape(-1, 2)
    middle = np.zeros(len(x))
    middle[links] = x[links].mean(1, keepdims=True)
    return np.argsort(x + 1e-6 * (middle - x))


def _profile(ax: Axes, grid: pyvista.DataSet, colour: Colours) -> None:
    order, (low, high) = along(grid), colour["clim"]
    ax.plot(grid.points[order, 0], grid["f"][order])
    ax.set(xlabel="x", ylim=(low - 0.05 * (high - low), high + 0.05 * (high - low)))
    ax.margins(x=0)


def _plane(extent: Extent | None, ax: Axes, grid: pyvista.DataSet, colour: Colours) -> None:
    """Level lines show a front's place and shape better than colours do."""
    from matplotlib.collections import LineCollection

    ax.imshow(rendering.flat(grid, colour, extent), extent=extent or grid.bounds[:4])
    low, high = colour["clim"]
    levels = grid.contour(np.linspace(low, high, 8)[1:-1], "f")
    for lines, alpha in ((levels, 0.35), (rims.rim_of(grid.clean()), 1)):
        style: Colours = {"color": "k", "alpha": alpha, "linewidth": 0.6, "clip_on": bool(extent)}
        segments = LineCollection(list(rims.segments(lines)), snap=False, **style)
        ax.add_collection(segments, autolim=False)
    ax.set(xlabel="x", ylabel="y")
    ax.spines[:].set_visible(False)


def _surface(ax: Axes, grid: pyvista.DataSet, colour: Colours) -> None:
    solids.show(ax, grid, [grid], colour)


def _solid(limits: list[float], ax: Axes, grid: pyvista.DataSet, colour: Colours) -> None:
    solids.show(ax, grid, solids.beyond(grid, "f", limits), colour)


def _face(ax: Axes, grid: pyvista.DataSet, colour: Colours) -> None:
    skin = solids.skin(grid)
    solids.show(
        ax, grid, [skin.extract_points(rims.is_active(skin["f"]), adjacent_cells=False)], colour
    )
