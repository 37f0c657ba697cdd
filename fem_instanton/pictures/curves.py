"""Barriers against a parameter, under their bifurcation diagram."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..runtime.errors import one_of
from ..runtime.files import File
from ..runtime.parallel import Comm
from .panels import label
from .sheet import figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DECADES = 30  # the ratio of two positive values beyond which their axis is logarithmic
_MEETS = 2  # times its last step: an edge state that is so near the fold runs into it
_ROUNDING = 1e-9  # by which the cheapest mechanism may differ from the curve itself
_PLAIN = 0.5  # of the best: a mean that tells the states apart so well is preferred to a spread
_ABOVE: dict = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 4, "frameon": False}


@dataclass(frozen=True, kw_only=True)
class Barrier:
    """One curve. `line`, `rivals` and `times` are at the `dense` values, the rest at `values`.

    States have the shape (2, fields), for each field's mean and standard deviation.
    """

    label: str
    values: np.ndarray
    actions: np.ndarray
    errors: np.ndarray
    dense: np.ndarray
    line: np.ndarray
    rivals: np.ndarray
    times: np.ndarray | None
    epsilon: float | None
    rare: float  # the least action/ε at which the times hold
    switches: list[tuple[float, float]]
    fields: tuple[str, ...]
    starts: np.ndarray
    ends: np.ndarray
    edges: list[np.ndarray]
    fold: float | None
    at_fold: np.ndarray | None


def plot_curves(
    comm: Comm,
    name: str,
    curves: list[Barrier],
    crossings: list[tuple[float, float]],
    field: str | None,
    file: File | None,
) -> None:
    fields = curves[0].fields
    alike = [curve for curve in curves if curve.fields == fields]
    moment, column = _ordinate(
        alike, None if field is None else fields.index(one_of("field", field, fields))
    )
    key = "k" if len(curves) > 1 else "C0"  # the colour in which the legend explains a line's style
    timed = any(curve.times is not None for curve in curves)
    with figure(file, comm=comm) as sheet:
        if not sheet:
            return
        sheet.set_size_inches(6.5, 6.8 + 2.4 * timed)
        diagram, barriers, *times = sheet.subplots(
            2 + timed, sharex=True, height_ratios=[3, 4, 3][: 2 + timed]
        )
        for number, curve in enumerate(curves):
            colour = f"C{number}"
            if curve.fields == fields:
                _diagram(diagram, curve, (..., moment, column), colour, key)
            _barrier(barriers, curve, colour, key)
            if curve.times is not None:
                _times(times[0], curve, colour)
        for value, action in crossings:
            _mark(barriers, value, action, "o", f"crossing at {value:.4g}")
        varies = any(np.nan_to_num(edges[:, 1]).any() for curve in alike for edges in curve.edges)
        prefix = "standard deviation of " if moment else "mean of " * varies
        diagram.set(ylabel=prefix + label(fields[column]))
        barriers.set(ylabel="barrier", ylim=(0, None))
        for ax in times:
            ax.set(ylabel="mean time")
        sheet.axes[-1].set(xlabel=label(name))
        values = np.concatenate([curve.dense for curve in curves])
        if values.max() > _DECADES * values.min() > 0:
            barriers.set(xscale="log", yscale="log")
            barriers.autoscale()
        for ax in sheet.axes:
            handles, names = ax.get_legend_handles_labels()
            if unique := dict(zip(names, handles)):
                place = _ABOVE if ax is diagram else {}  # whose branches leave no room
                ax.legend(unique.values(), unique, fontsize="x-small", **place)


def _ordinate(curves: list[Barrier], field: int | None) -> tuple[int, int]:
    """The moment and the field that tell the states apart best."""
    gaps = np.concatenate([s - c.starts for c in curves for s in (c.ends, *c.edges)])
    rivals = [a - b for c in curves for a, b in itertools.combinations(c.edges, 2)]
    states = np.concatenate([s for c in curves for s in (c.starts, c.ends, *c.edges)])
    sizes = np.nan_to_num(np.abs(states)).max((0, 1))
    apart = sum(np.nan_to_num(np.abs(g)).max(0) for g in (gaps, *rivals))
    scores = apart / np.where(sizes, sizes, 1) * [[1], [_PLAIN]]
    if field is not None:
        return int(scores[:, field].argmax()), field
    moment, column = np.unravel_index(scores.argmax(), scores.shape)
    return int(moment), int(column)


def _diagram(ax: Axes, curve: Barrier, index: tuple, colour: str, key: str) -> None:
    ax.plot(*_smooth(curve, curve.values, curve.ends[index]), "0.6", zorder=1, label="end")
    ax.plot([], [], key, label="start")
    branches = [(curve.starts, "-"), *((edges, ":") for edges in curve.edges)]
    for states, style in branches:
        x, y = curve.values, states[index]
        if curve.fold is not None and curve.at_fold is not None and len(x) > 1:
            way, step = (np.linalg.norm(states[-1] - u) for u in (curve.at_fold, states[-2]))
            if way <= _MEETS * step:
                x, y = np.append(x, curve.fold), np.append(y, curve.at_fold[index])
        ax.plot(*_smooth(curve, x, y), colour, linestyle=style, linewidth=2)
    if any(np.isfinite(edges).any() for edges in curve.edges):
        ax.plot([], [], key, linestyle=":", linewidth=2, label="edge state")
    if curve.fold is not None and curve.at_fold is not None:
        _mark(ax, curve.fold, curve.at_fold[index], "s", f"start unstable at {curve.fold:.4g}")


def _smooth(curve: Barrier, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A branch between its points. Towards a fold it goes as the root of the distance."""
    from scipy.interpolate import PchipInterpolator

    def coordinate(values: np.ndarray) -> np.ndarray:
        return values if curve.fold is None else np.abs(values - curve.fold) ** 0.5

    if (known := np.isfinite(y)).sum() < 2:
        return x, y
    order, at = coordinate(x).argsort(), coordinate(curve.dense)
    knots, y, known = coordinate(x)[order], y[order], known[order]
    line = PchipInterpolator(knots[known], y[known], extrapolate=False)(at)
    return curve.dense, np.where(np.interp(at, knots, ~known), np.nan, line)


def _barrier(ax: Axes, curve: Barrier, colour: str, key: str) -> None:
    ax.plot(curve.dense, curve.line, colour, linewidth=2, label=label(curve.label))
    for rival in curve.rivals:
        if (dearer := rival > (1 + _ROUNDING) * curve.line).any():
            beside = np.convolve(dearer, np.ones(3), "same") > 0
            ax.plot(curve.dense, np.where(beside, rival, np.nan), colour, linestyle="--")
            ax.plot([], [], key, linestyle="--", label="rival mechanism")
    ax.errorbar(curve.values, curve.actions, curve.errors, fmt="o", color=colour, markersize=4)
    for value, action in curve.switches:
        _mark(ax, value, action, "D", f"switch at {value:.4g}")
    if len(gaps := curve.values[np.isnan(curve.actions)]):
        at_the_foot = ax.get_xaxis_transform()
        ax.plot(gaps, 0 * gaps + 0.03, "x", color=colour, transform=at_the_foot, label="no answer")


def _times(ax: Axes, curve: Barrier, colour: str) -> None:
    assert curve.times is not None and curve.epsilon
    frequent = curve.line < curve.rare * curve.epsilon
    valid = np.where(frequent, np.nan, curve.times)
    ax.semilogy(curve.dense, valid, colour, label=f"ε = {curve.epsilon:g}")
    if frequent.any():
        name = f"not valid: barrier < {curve.rare:g} ε"
        ax.semilogy(curve.dense, curve.times, "0.6", linestyle=":", zorder=1, label=name)


def _mark(ax: Axes, x: float, y: float, marker: str, text: str) -> None:
    ax.plot(x, y, marker, color="k", markerfacecolor="w", zorder=5, label=text)
