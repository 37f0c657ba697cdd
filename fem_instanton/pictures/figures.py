"""Whole figures, composed of panels. All ranks call these; rank 0 draws while the others sleep."""

import pathlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..results.series import Path, Series
from ..runtime.errors import InputError
from ..runtime.files import atomically
from ..runtime.parallel import together
from . import sheet
from .datasets import Canvas, spaced
from .panels import Panel, along, colour_maps, label, panels, snapshots

if TYPE_CHECKING:
    from ..results.result import Result

_WIDTH, _LEFT, _GAP, _RIGHT = 11.0, 0.75, 0.3, 1.15  # inches


def _draw(panel: Panel, axes: Sequence[Any]) -> None:
    from matplotlib import cm, colors

    if colour := panel.draw(axes):
        scale = cm.ScalarMappable(colors.Normalize(*colour["clim"]), colour["cmap"])
        place = {"cax": axes[-1].inset_axes((1.05, 0, 0.05, 1))} if panel.aspect else {"ax": axes}
        bar = axes[0].figure.colorbar(scale, **place)
        if len(panel.label) > 2:
            bar.set_label(panel.label)
        else:  # a turned q reads as b
            bar.ax.set_title(panel.label)


def _snapshot_axes(part: Any, columns: int, width: float, height: float) -> list[Any]:
    """Fixed margins line the rows up; the layout engine misjudges axes of a fixed aspect."""
    pitch = (width - _LEFT - _RIGHT + _GAP) / columns
    inches = [(_LEFT + i * pitch, 0.5, pitch - _GAP, height - 0.85) for i in range(columns)]
    return [part.add_axes(np.divide(box, [width, height] * 2)) for box in inches]


def _arrange(figure: Any, chosen: list[Panel]) -> None:
    """A row for each run of snapshots, and two to a row of the others."""
    singles = [panel for panel in chosen if panel.aspect is None]
    rows = [[panel] for panel in chosen if panel.aspect] + [
        singles[i : i + 2] for i in range(0, len(singles), 2)
    ]
    width = max(min(_WIDTH, 5.5 * sum(panel.columns for panel in row)) for row in rows)
    heights = [
        0.85 + r[0].aspect * (width - _LEFT - _RIGHT) / r[0].columns if r[0].aspect else 3.6
        for r in rows
    ]
    figure.set_size_inches(width, sum(heights))
    parts = figure.subfigures(len(rows), squeeze=False, height_ratios=heights)[:, 0]
    for part, row, height in zip(parts, rows, heights):
        if row[0].aspect:
            _draw(row[0], _snapshot_axes(part, row[0].columns, width, height))
        else:
            for panel, ax in zip(row, part.subplots(1, len(row), squeeze=False)[0]):
                _draw(panel, [ax])


def plot_series(series: Series, file: Path | None, times: Sequence[float] | None, ax: Any) -> None:
    if not series._comm.bcast(ax is not None):
        chosen = panels(series, times)
        with sheet.figure(file, comm=series._comm) as figure:
            if figure:
                _arrange(figure, chosen)
        return
    chosen = panels(series, series.times[-1:] if times is None else times)
    with together(series._comm):
        if series._comm.rank == 0:
            if len({panel.label for panel in chosen}) > 1 or chosen[0].columns > 1:
                raise InputError('One axes takes one field, as in series["u"], and one snapshot.')
            _draw(chosen[0], [ax])


def plot_result(result: "Result", file: Path | None) -> None:
    path = result.path
    noises = [
        panel for series in result.noise.values() for panel in panels(series, prefix="noise ")
    ]
    chosen = [*noises, *panels(path)]
    if path._uniform or path.space.mesh.topology.dim == 1:
        chosen = [*([] if path._uniform else [_end_states(result)]), *chosen]
        if path._comm.bcast(len(chosen) % 2):  # only rank 0 holds all panels
            chosen += panels(result.theta, prefix="θ of ")[:1]
    with sheet.figure(file, comm=path._comm) as figure:
        if figure:
            _arrange(figure, chosen)
            valid = result.converged and result.reached
            figure.suptitle(
                f"{'Instanton' if valid else 'NOT AN INSTANTON'}: action {result.action:#.4g}"
            )


def _end_states(result: "Result") -> Panel:
    canvas = Canvas(result.path)
    start, end = np.moveaxis(canvas.values(result.times[[0, -1]]), 1, 0)
    target, seen = (
        Canvas(s).values([0])[:, 0] if s else None for s in (result.target, result._filter)
    )

    def draw(axes: Sequence[Any]) -> None:
        ax, order = axes[0], along(canvas.grid)
        x = canvas.grid.points[order, 0]
        for i, name in enumerate(map(label, result.path.names)):
            ax.plot(x, start[i, order], f"C{i}", alpha=0.35, label=f"{name} at the start")
            ax.plot(x, end[i, order], f"C{i}", label=f"{name} at the end")
        if target is not None and seen is not None:
            ax.plot(x, target[:, order].T, "k--", linewidth=0.8)[0].set_label("target")
            if not (window := seen.max(0)[order] > 1e-3 * seen.max()).all():
                style = {"color": "green", "alpha": 0.15, "linewidth": 0, "label": "window"}
                ax.fill_between(x, 0, 1, window, transform=ax.get_xaxis_transform(), **style)
        ax.set_xlabel("x")
        ax.margins(x=0)
        ax.legend(
            loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small"
        )

    return Panel("end states", draw)


def plot_history(result: "Result", file: Path | None) -> None:
    with sheet.figure(file, comm=result.domain.comm) as figure:
        if not figure:
            return
        figure.set_size_inches(_WIDTH, 3.6)
        spent, convergence = figure.subplots(1, 2)
        spent.plot(result.times, result.action_spent)
        spent.set(xlabel="t", ylabel="action spent")
        spent.margins(x=0)
        history, work = result.history, result.history["gradient_evaluations"]
        for name in ("cost", "action", "end_miss", "gradient_norm"):
            values = np.where(history[name] > 0, history[name], np.nan)
            convergence.plot(work, values, label=name.replace("_", " "))
        for at in work[np.flatnonzero(np.diff(history["level"])) + 1]:
            convergence.axvline(at, color="grey", linestyle=":", label="finer level")
        convergence.set(xlabel="gradient evaluations", yscale="log")
        convergence.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def animate(series: Series, file: Path, frames: int) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    if pathlib.Path(file).suffix.lower() != ".gif":
        raise InputError(f"An animation is written to a .gif file, not to {file}.")
    if series._uniform:
        raise InputError("These fields do not vary in space, so there is nothing to animate.")
    comm, canvas, colours, images = series._comm, Canvas(series), colour_maps(series), []
    with atomically(comm, file) as temporary:
        for time in spaced(series, frames):
            chosen = snapshots(canvas, [time], list(map(label, series.names)), colours)
            with together(comm):
                if chosen:
                    _arrange(figure := sheet.blank(), chosen)
                    (raster := FigureCanvasAgg(figure)).draw()
                    images.append(Image.fromarray(np.asarray(raster.buffer_rgba())[..., :3]))
        with together(comm):
            if images:
                images[0].save(
                    temporary, save_all=True, append_images=images[1:], duration=100, loop=0
                )
