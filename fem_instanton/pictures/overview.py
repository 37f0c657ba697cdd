"""The one figure of a result, for an SDE, for a field on a line, and for one in a plane or body."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..runtime.files import File
from ..series.frames import Frames, is_uniform, uniform_values
from . import sheet
from .datasets import Canvas
from .figures import WIDTH, arrange
from .flows import velocities
from .panels import Panel, alike, along, colour_maps, label, panels, snapshots
from .portrait import draw_flow, resting, window
from .rendering import Colours
from .rims import noisy_rim
from .selection import select
from .story import Ascent, Story, moments, pushes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ABOVE: Colours = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
_UNIFORM = 0.02  # of a field's range: a saddle with less contrast shows only the solver's residue

_LETTERS = "abcdefghijklmnopqrstuvwxyz"


def plot_overview(result: Story, file: File | None) -> None:
    path = result.path
    if is_uniform(path):
        return _plot_variables(result, file)
    if path.space.mesh.topology.dim == 1:
        chosen, title = _on_a_line(result), result.title
    else:
        chosen, title = _mechanism(result)
    with sheet.figure(file, comm=path.comm) as figure:
        if figure:
            arrange(figure, chosen, title)


def _plot_variables(result: Story, file: File | None) -> None:
    """The plane of the first two variables, beside all curves over time."""
    values = uniform_values(result.path)
    apart = values.shape[1] != 2 or not resting(result.path, result.theta).any()
    curves = panels(result.path, apart=apart)
    for series in result.noises:  # whose components have one unit
        curves += panels(series, prefix="noise ", apart=False)
    if len(curves) < 4 and result.theta:
        curves += panels(result.theta, prefix="θ of ", apart=apart)
    plane = window(result.path, result.theta, 2) if len(result.path.names) > 1 else None
    with sheet.figure(file, comm=result.path.comm) as figure:
        if not figure:
            return
        figure.set_size_inches(WIDTH if plane else 0.6 * WIDTH, max(5.6, 1.4 * len(curves)))
        figure.suptitle(result.title)
        halves = figure.subfigures(1, 2 if plane else 1, squeeze=False)[0]
        for panel, ax in zip(curves, axes := halves[-1].subplots(len(curves), sharex=True)):
            panel.draw([ax])
            ax.label_outer()
            _shade(ax, result.ascents)
        halves[-1].align_ylabels(axes)
        if result.ascents:
            axes[0].set_title("shaded: the climb", loc="left", fontsize="small")
        if plane:
            _portrait(ax := halves[0].subplots(), result, values[:, :2])
            ax.set(xlim=plane[0], ylim=plane[1])


def _portrait(ax: Axes, result: Story, points: np.ndarray) -> None:
    times, (x, y, *_) = result.path.times, map(label, result.path.names)
    if result.flow:
        tops = [times.searchsorted(a.top) for a in result.ascents if a.kind.repeats]
        draw_flow(ax, result.flow, list(points[tops]))
    if result.ascents:
        ax.plot(*points.T, "C0", linewidth=2, label="descent")
    for first, top in [(a.first, a.top) for a in result.ascents] or [(times[0], times[-1])]:
        climb = points[(times >= first) & (times <= top)]
        ax.plot(*climb.T, "C3", linewidth=2.5, label="climb" if result.ascents else "instanton")
    _name_first(ax, points, "start")
    _name_first(ax, points[::-1], "end")
    ax.set(xlabel=x, ylabel=y)
    ax.locator_params(nbins=6)
    handles, names = ax.get_legend_handles_labels()
    once = dict(zip(names, handles))
    ax.legend(once.values(), once.keys(), ncols=3, **_ABOVE)


def _name_first(ax: Axes, points: np.ndarray, name: str) -> None:
    """Name a curve's first point, on the side from which the curve turns away."""
    moved = (points - points[0]) / (np.ptp(points, axis=0) + 1e-300)
    rises = moved[np.argmax(np.abs(moved).max(1) > 0.1), 1] > 0.01
    box = {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.8}
    offset = 0, -19 if rises else 9
    ax.plot(*points[0], "k.", zorder=4)
    ax.annotate(name, tuple(points[0]), offset, textcoords="offset points", ha="center", bbox=box)


def _shade(ax: Axes, ascents: Sequence[Ascent]) -> None:
    for i, ascent in enumerate(ascents):
        name = None if i else "climb"
        ax.axvspan(ascent.first, ascent.top, color="C3", alpha=0.08, linewidth=0, label=name)


def _on_a_line(result: Story) -> list[Panel]:
    axis, noisy = result.time_axes()
    maps = [
        _with_tops(panel, result.ascents) for panel in panels(result.path, axis=axis, zoom=True)
    ]
    noises = [
        p
        for series in result.noises
        for p in panels(series, prefix="noise ", axis=noisy, zoom=True)
    ]
    chosen = [*maps, *_profiles(result), *noises]
    return chosen + [_timeline(result, np.array([]))] * (len(chosen) % 2)


def _with_tops(panel: Panel, ascents: Sequence[Ascent]) -> Panel:
    """A space-time map, with a line at the end of each climb."""

    def draw(axes: Sequence[Axes]) -> Colours | None:
        colour, ax = panel.draw(axes), axes[0]
        box = {"boxstyle": "round,pad=0.15", "facecolor": "w", "linewidth": 0}
        for ascent in (ascent for ascent in ascents if ascent.kind.invariant):
            ax.axhline(ascent.top, color="w", linestyle="--", gapcolor="k", linewidth=1)
            place: Colours = {"transform": ax.get_yaxis_transform(), "va": "center"}
            x, side = _calmer_side(ax, ascent.top)
            ax.text(x, ascent.top, ascent.kind.label, fontsize="small", bbox=box, ha=side, **place)
        return colour

    return dataclasses.replace(panel, draw=draw)


def _calmer_side(ax: Axes, time: float) -> tuple[float, str]:
    """Where a label hides less of a map."""
    image = np.asarray(ax.images[0].get_array(), float)
    height = (ax.transScale + ax.transLimits).transform((0, time))[1]
    row = image[round((1 - np.clip(height, 0, 1)) * (len(image) - 1))]
    left, _, right = (third.std(axis=0).sum() for third in np.array_split(row, 3))
    return (0.03, "left") if left < right / 2 else (0.97, "right")


def _profiles(result: Story) -> list[Panel]:
    """A single field at a few times; or several at the start, the top of a climb and the end."""
    canvas, names, told = Canvas(result.path), list(map(label, result.path.names)), moments(result)
    if len(names) > 1:
        tops = [(a.top, a.kind.label) for a in result.ascents if a.kind.settles][:1]
        told = [(told[0][0], "start"), *tops, (told[-1][0], "end")]
    values = canvas.values([time for time, _ in told])
    target, seen = (
        Canvas(s).values([0])[:, 0] if s else None for s in (result.target, result.window)
    )
    if canvas.grid is None:
        return []

    def style(field: int, number: int) -> Colours:
        from matplotlib import colormaps

        time, name = told[number]
        if len(names) > 1:
            look = {"start": {"alpha": 0.35}, "end": {}}.get(name, {"linestyle": ":"})
            return {"color": f"C{field}", "label": f"{names[field]}, {name}", **look}
        top = name not in ("", "start", "climb", "descent", "attractor", "end")
        colour = "k" if top else colormaps["plasma"](0.85 * number / (len(told) - 1))
        return {"color": colour, "linewidth": 2, "label": name if top else f"t = {time:.3g}"}

    def draw(group: list[int], axes: Sequence[Axes]) -> None:
        ax, order = axes[0], along(canvas.grid)
        x = canvas.grid.points[order, 0]
        for field, number in itertools.product(group, range(len(told))):
            ax.plot(x, values[field, number, order], **style(field, number))
        if target is not None and seen is not None:
            ax.plot(x, target[group][:, order].T, "k--", linewidth=0.8)[0].set_label("target")
            if not (heeded := seen.max(0)[order] > 1e-3 * seen.max()).all():
                band: Colours = {"color": "g", "alpha": 0.15, "linewidth": 0, "label": "window"}
                ax.fill_between(x, 0, 1, heeded, transform=ax.get_xaxis_transform(), **band)
        ax.set(xlabel="x", ylabel=", ".join(names[field] for field in group))
        ax.margins(x=0)
        ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
        columns = (2 if len(group) == 2 else 3) + (target is not None and not result.ascents)
        ax.legend(ncols=columns, columnspacing=0.8, handlelength=1, handletextpad=0.4, **_ABOVE)

    groups = alike(values.reshape(len(names), -1), most=3)
    return [Panel("profiles", functools.partial(draw, group)) for group in groups]


def _mechanism(result: Story) -> tuple[list[Panel], str]:
    """Snapshots, which a curve of the action puts in order, and a close view of the saddle."""
    times, names = zip(*moments(result))
    titles = [
        f"{name}\n({letter}) t = {time:.3g}".lstrip()
        for letter, time, name in zip(_LETTERS, times, names)
    ]
    states, noises = panels(result.path, times, titles=titles), []
    rims, noisy = [], result.time_axes()[1]
    for series in result.noises:
        within = np.clip(pushes(result), *series.times[[0, -1]])  # noise sits mid-step
        noises += panels(series, within, "noise ", axis=noisy, zoom=True, apart=False)
        if series.boundary and series.space.mesh.topology.dim == 2:
            rims += list(noisy_rim(series))
    noises = [dataclasses.replace(panel, minor=panel.minor or panel.bare) for panel in noises]
    title = result.title
    if rims and not any(panel.bare for panel in states):
        states = [_marked(panel, rims) for panel in states]
        title += ", with noise on the red boundary"
    return [*states, *_saddle(result), _timeline(result, np.array(times)), *noises], title


def _saddle(result: Story) -> list[Panel]:
    """The highest climb's edge state, in colours of its own, and where it is unlike the attractor.

    A critical nucleus is often small and faint beside the state that grows from it.
    """
    path, climbs = result.path, [ascent for ascent in result.ascents if ascent.kind.settles]
    flowing = [name for part in velocities(path) for name in path.names[part]]
    if not climbs or len(flowing) == len(path.names):
        return []
    climb = max(climbs, key=lambda a: np.ptp(np.interp([a.first, a.top], path.times, result.spent)))
    times, ranges = np.array([climb.first, climb.top]), colour_maps(path)
    rows = path.array[path.times.searchsorted(times)]
    pair, top = (Frames(path.space, times[i:], rows[i:], path.names) for i in (0, 1))
    contrasts = {
        name: np.ptp(own["clim"]) / np.ptp(whole["clim"])
        for name, own, whole in zip(path.names, colour_maps(top, widen=False), ranges)
        if name not in flowing
    }
    name = max(contrasts, key=contrasts.__getitem__)
    if contrasts[name] < _UNIFORM:
        return []
    canvas = Canvas(pair := select(pair, {name: None}))
    title, start = f"{label(name)} at the {climb.kind.label}", canvas.values(times[:1])
    close = snapshots(canvas, times[1:], [label(name)], colour_maps(pair), [title], start)
    return [dataclasses.replace(panel, aspect=None) for panel in close]


def _timeline(result: Story, times: np.ndarray) -> Panel:
    """The action spent, with a letter at each of `times`."""
    axis = result.time_axes()[0]

    def draw(axes: Sequence[Axes]) -> None:
        ax, spent = axes[0], np.interp(times, result.path.times, result.spent)
        _shade(ax, result.ascents)
        ax.plot(result.path.times, result.spent, "k")
        for letter, point in zip(_LETTERS, zip(times, spent)):
            ax.plot(*point, "ko", markersize=15, mfc="white", clip_on=False, zorder=3)
            ax.text(*point, letter, ha="center", va="center_baseline", fontsize="small")
        ax.set(ylabel="action spent")
        ax.margins(y=0.12)
        ax.locator_params("y", nbins=6, steps=[1, 2, 5, 10])
        axis.apply(ax, "x")
        if len(times):  # room for the letters
            ax.set_xlim(*axis.time(np.array([-0.04, 1.04])))
        if result.ascents:
            ax.legend(loc="lower right")

    return Panel("action", draw)


def _marked(panel: Panel, rim: list[np.ndarray]) -> Panel:
    """With the noisy part of the boundary in red."""

    def draw(axes: Sequence[Axes]) -> Colours | None:
        from matplotlib.collections import LineCollection

        colour = panel.draw(axes)
        for ax in axes:
            style: Colours = {"color": "red", "linewidth": 2.5, "capstyle": "round", "zorder": 3}
            ax.add_collection(LineCollection(rim, clip_on=False, **style), autolim=False)
        return colour

    return dataclasses.replace(panel, draw=draw)
