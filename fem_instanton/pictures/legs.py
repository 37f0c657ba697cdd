"""The picture of a transition's legs: the action over time, and each edge state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..runtime.files import File
from ..series.frames import Frames, is_uniform, uniform_values
from . import sheet
from .datasets import Canvas
from .figures import arrange
from .panels import Panel, along, colour_maps, label, snapshots
from .rendering import Colours
from .selection import Selection, select

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST = 5  # edge states side by side


@dataclass(frozen=True)
class Climb:
    """`edge` is None for an event."""

    name: str
    action: float
    path: Frames
    edge: Frames | None
    taken: bool

    @property
    def top(self) -> Frames:
        path = self.path
        return self.edge or Frames(path.space, path.times[-1:], path.array[-1:], path.names)

    @property
    def title(self) -> str:
        return f"{self.name}: action {self.action:.4g}"


def plot_legs(
    path: Frames, spent: np.ndarray, climbs: list[Climb], chosen: Selection, file: File | None
) -> None:
    path = select(path, chosen)
    climbs = [
        replace(climb, path=select(climb.path, chosen), edge=select(climb.top, chosen))
        for climb in climbs
    ]
    if is_uniform(path):
        edges = [_portrait(path, climbs)]
    elif path.space.mesh.topology.dim == 1:
        edges = _profiles(path, climbs)
    else:
        edges = _snapshots(path, climbs[:_MOST])
    with sheet.figure(file, comm=path.comm) as figure:
        if figure:
            arrange(figure, [_staircase(path.times, spent, climbs), *edges])


def _staircase(times: np.ndarray, spent: np.ndarray, climbs: list[Climb]) -> Panel:
    def draw(axes: Sequence[Axes]) -> None:
        axes[0].plot(times, spent, "k")
        for i, climb in enumerate(climb for climb in climbs if climb.taken):
            first, top = climb.path.times[[0, -1]]
            axes[0].axvspan(first, top, color=_colour(i), alpha=0.2, linewidth=0, label=climb.title)
        axes[0].set(xlabel="t", ylabel="action spent", title="climbs, and the free ways down")
        axes[0].margins(x=0)
        axes[0].legend(loc="lower right")

    return Panel("action", draw)


def _colour(number: int) -> str:
    """The first climb is red, as in the picture of the whole path."""
    return f"C{(3, 0, 1, 2)[number] if number < 4 else number}"


def _style(number: int, climb: Climb) -> Colours:
    return {
        "color": _colour(number),
        "linestyle": "-" if climb.taken else "--",
        "label": climb.title,
    }


def _portrait(path: Frames, climbs: list[Climb]) -> Panel:
    """The first two variables against each other, or a single one against time."""

    def plane(frames: Frames) -> np.ndarray:
        values = uniform_values(frames)
        return values.T[:2] if len(path.names) > 1 else np.array([frames.times, values[:, 0]])

    whole, lines = plane(path), [plane(climb.path) for climb in climbs]
    names = list(map(label, path.names[:2])) if len(path.names) > 1 else ["t", label(path.names[0])]

    def draw(axes: Sequence[Axes]) -> None:
        ax = axes[0]
        ax.plot(*whole, color="grey", linewidth=1, label="free way down")
        for number, (climb, line) in enumerate(zip(climbs, lines)):
            ax.plot(*line, linewidth=2, **_style(number, climb))
            ax.plot(*line[:, -1], "kX", label=None if number else "top of a climb")
        ax.plot(*whole[:, 0], "ko", label="start")
        ax.plot(*whole[:, -1], "ks", label="end")
        ax.set(xlabel=names[0], ylabel=names[1])
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)

    return Panel("portrait", draw)


def _profiles(path: Frames, climbs: list[Climb]) -> list[Panel]:
    canvas = Canvas(path)
    ends = canvas.values(path.times[[0, -1]])
    tops = [Canvas(climb.top).values(climb.top.times)[:, 0] for climb in climbs]

    def panel(field: int) -> Panel:
        def draw(axes: Sequence[Axes]) -> None:
            ax, order = axes[0], along(canvas.grid)
            x = canvas.grid.points[order, 0]
            for row, line, name in zip(ends[field], (":", "-."), ("start", "end")):
                ax.plot(x, row[order], color="grey", linestyle=line, label=name)
            for number, (climb, top) in enumerate(zip(climbs, tops)):
                ax.plot(x, top[field, order], **_style(number, climb))
            ax.set(xlabel="x", ylabel=label(path.names[field]), title="edge states")
            ax.margins(x=0)
            if field == 0:
                ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False)

        return Panel(path.names[field], draw)

    return [panel(field) for field in range(len(path.names))]


def _snapshots(path: Frames, climbs: list[Climb]) -> list[Panel]:
    rows = np.vstack([path.array[:1], *(climb.top.array for climb in climbs), path.array[-1:]])
    frames = Frames(path.space, np.arange(len(rows)), rows, path.names)
    titles = ["start", *(f"{climb.name}: {climb.action:.3g}" for climb in climbs), "end"]
    return snapshots(
        Canvas(frames), frames.times, list(map(label, path.names)), colour_maps(frames), titles
    )
