"""Whole figures, composed of panels. All ranks call these; rank 0 draws while the others sleep."""

from __future__ import annotations

import itertools
import math
import pathlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..runtime.errors import InputError
from ..runtime.files import File, atomically
from ..runtime.parallel import Comm, together
from ..series.frames import Frames, is_uniform
from . import sheet
from .datasets import Canvas, spaced
from .panels import Panel, colour_maps, label, panels, snapshots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

WIDTH, _RIGHT, _ROW = 11.0, 1.3, 3.7  # inches


def _draw(panel: Panel, axes: Sequence[Axes], cax: Axes | None = None) -> None:
    from matplotlib import cm, colors, ticker

    if colour := panel.draw(axes):
        scale = cm.ScalarMappable(colors.Normalize(*colour["clim"]), colour["cmap"])
        short = cax is not None and cax.bbox.height < cax.figure.dpi  # under an inch
        bins, steps = (3, [1, 2, 3, 4, 5, 10]) if short else (4, [1, 2, 5, 10])
        ticks = ticker.MaxNLocator(bins, steps=steps)
        bar = axes[0].figure.colorbar(
            scale,
            ticks=ticks,
            cax=cax,
            ax=list(axes),
            extend="both" if panel.saturated else "neither",
        )
        bar.ax.yaxis.set_offset_position("left")  # a power of ten keeps clear of the titles
        if panel.aspect:  # the others have a title
            turn = 90 * (len(panel.label) > 3)  # a turned q reads as b
            bar.set_label(
                panel.label,
                rotation=turn,
                ha="center" if turn else "left",
                va="top" if turn else "center",
            )


@dataclass(frozen=True)
class _Strip:
    """One panel's snapshots, on up to three lines. Lengths are in inches.

    Fixed margins line the strips up; the layout engine misjudges axes of a fixed aspect.
    """

    panel: Panel
    width: float
    lines: int
    titled: bool
    labelled: bool

    @property
    def box(self) -> tuple[float, float, float, float]:
        """The left margin, the gap between snapshots, and the width and height of one."""
        left, columns = 0.15 if self.panel.bare else 0.9, math.ceil(self.panel.columns / self.lines)
        width = (self.width - left - _RIGHT - 0.2 * (columns - 1)) / columns
        return left, 0.2, width, width * (self.panel.aspect or 1)

    @property
    def above(self) -> float:
        lines = 1 + max(title.count("\n") for title in self.panel.titles)
        return 0.14 + 0.24 * self.titled * lines

    @property
    def below(self) -> float:
        return 0.6 if self.labelled and not self.panel.bare else 0.1

    @property
    def height(self) -> float:
        return self.lines * (self.above + self.box[3]) + self.below

    def draw(self, part: SubFigure) -> None:
        def axes_at(*inches: float) -> Axes:
            return part.add_axes(tuple(np.divide(inches, [self.width, self.height] * 2)))

        left, gap, width, height = self.box
        columns = math.ceil(self.panel.columns / self.lines)
        places = [divmod(i, columns) for i in range(self.panel.columns)]
        axes = [
            axes_at(
                left + j * (width + gap),
                self.height - (i + 1) * (self.above + height),
                width,
                height,
            )
            for i, j in places
        ]
        bar = axes_at(
            self.width - _RIGHT + 0.12, self.below, 0.13, self.height - self.below - self.above
        )
        _draw(self.panel, axes, cax=bar)
        bar.set_visible(bar.has_data())
        for ax, (line, column) in zip(axes, places):
            if height < 0.7 and not self.panel.bare:
                ax.locator_params("y", nbins=1)
            if column:
                ax.set(ylabel="", yticklabels=[])
            crowded = columns > 3 and column > 0  # the numbers of neighbours would collide
            if line < self.lines - 1 or not self.labelled or crowded:
                ax.set(xlabel="", xticklabels=[])
            if not self.titled:
                ax.set_title("")


def _strips(chosen: list[Panel], width: float) -> list[_Strip]:
    """Flat or solid snapshots take more lines if there is room. Aligned ones share labels."""
    roomy = sum(not panel.minor for panel in chosen) <= 2

    def lines_of(panel: Panel) -> int:
        if panel.minor or panel.columns <= 4:
            return 1
        if (aspect := panel.aspect or 1) < 0.25 and not panel.bare:
            return 3
        return 2 if roomy and (panel.bare or aspect < 0.55) else 1

    lines = list(map(lines_of, chosen))
    alone = max(lines, default=1) > 1
    apart = [True, *(alone or a.titles != b.titles for a, b in itertools.pairwise(chosen)), True]
    return [_Strip(panel, width, lines[i], *apart[i : i + 2]) for i, panel in enumerate(chosen)]


def arrange(figure: Figure, chosen: list[Panel], title: str = "") -> None:
    """A strip for each run of snapshots, and two to a row of the others."""
    singles = [panel for panel in chosen if panel.aspect is None]
    rows = [singles[i : i + 2] for i in range(0, len(singles), 2)]
    wide = len(singles) > 1 or any(panel.columns > 1 for panel in chosen)
    width = WIDTH if wide else WIDTH / 2
    strips = _strips([panel for panel in chosen if panel.aspect], width)
    heights = [strip.height for strip in strips]
    if rows:
        heights.append(len(rows) * _ROW * (0.7 if strips and len(singles) == 1 else 1))
    heading = [0.4] * bool(title)
    figure.set_size_inches(width, sum(heading + heights))
    parts = figure.subfigures(
        len(heading + heights), squeeze=False, height_ratios=heading + heights
    )[:, 0]
    if title:
        parts[0].text(0.5, 0.5, title, ha="center", va="center", fontsize="large")
    for strip, part in zip(strips, parts[len(heading) :]):
        strip.draw(part)
    if rows:
        grid = parts[-1].add_gridspec(len(rows), len(rows[0]))  # one grid lines the axes up
        for i, row in enumerate(rows):
            for j, panel in enumerate(row):
                _draw(panel, [parts[-1].add_subplot(grid[i, j] if len(row) > 1 else grid[i, :])])


def plot_series(
    series: Frames, file: File | None, times: Sequence[float] | None, ax: Axes | None
) -> None:
    if not series.comm.bcast(ax is not None):
        chosen = panels(series, times)
        with sheet.figure(file, comm=series.comm) as figure:
            if figure:
                arrange(figure, chosen)
        return
    chosen = panels(series, series.times[-1:] if times is None else times, apart=False)
    with together(series.comm):
        if series.comm.rank == 0:
            assert ax
            if len({panel.label for panel in chosen}) > 1 or chosen[0].columns > 1:
                raise InputError('One axes takes one field, as in series["u"], and one snapshot.')
            bar = ax.inset_axes((1.05, 0, 0.05, 1)) if chosen[0].aspect else None
            _draw(chosen[0], [ax], bar)
            if bar:
                bar.set_visible(bar.has_data())


def plot_history(
    comm: Comm,
    times: np.ndarray,
    action: np.ndarray,
    history: Mapping[str, np.ndarray],
    file: File | None,
) -> None:
    """`action` is that spent up to each of `times`."""
    with sheet.figure(file, comm=comm) as figure:
        if not figure:
            return
        figure.set_size_inches(WIDTH, _ROW)
        spent, convergence = figure.subplots(1, 2)
        spent.plot(times, action)
        spent.set(xlabel="t", ylabel="action spent")
        spent.margins(x=0)
        work = history["gradient_evaluations"]
        for name in ("cost", "action", "end_miss", "gradient_norm"):
            values = np.where(history[name] > 0, history[name], np.nan)
            convergence.plot(work, values, label=name.replace("_", " "))
        for i, at in enumerate(work[np.flatnonzero(np.diff(history["level"])) + 1]):
            convergence.axvline(at, color="grey", linestyle=":", label=None if i else "finer level")
        convergence.set(xlabel="gradient evaluations", yscale="log")
        convergence.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def animate(series: Frames, file: File, frames: int) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    if pathlib.Path(file).suffix.lower() != ".gif":
        raise InputError(f"An animation is written to a .gif file, not to {file}.")
    if is_uniform(series):
        raise InputError("These fields do not vary in space, so there is nothing to animate.")
    times = spaced(series, frames)
    comm, canvas, colours, images = series.comm, Canvas(series), colour_maps(series), []
    with atomically(comm, file) as temporary:
        for time in times:
            chosen = snapshots(canvas, [time], list(map(label, series.names)), colours)
            with together(comm), sheet.style():
                if chosen:
                    arrange(figure := sheet.blank(), chosen)
                    (raster := FigureCanvasAgg(figure)).draw()
                    images.append(Image.fromarray(np.asarray(raster.buffer_rgba())[..., :3]))
        with together(comm):
            if images:
                images[0].save(
                    temporary, save_all=True, append_images=images[1:], duration=100, loop=0
                )
