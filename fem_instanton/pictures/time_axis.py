"""A time axis on which the waits at attractors and saddles take little room."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNSEEN = 0.02  # the share of all change that the waits may hold: about a colour map's resolution
_LONG = 0.08  # of the time axis; a shorter wait is not worth a break in it
_WORTH = 0.25  # of the time axis; unless the waits take more, it stays linear
_STIR = 0.01  # of all change; less than this between two waits makes them one
_ROOM = 0.06  # that a wait is left with, relative to all the rest


@dataclass(frozen=True)
class TimeAxis:
    """It is linear in time, but for the `waits`, each of which is shrunk to a narrow band."""

    first: float
    last: float
    waits: tuple[tuple[float, float], ...] = ()

    @classmethod
    def following(cls, times: np.ndarray, progress: np.ndarray) -> TimeAxis:
        """The waits are the long runs of the steps in which `progress` grows most slowly."""
        gains = np.diff(progress)
        order = np.argsort(gains / np.maximum(np.diff(times), 1e-300))
        idle = np.zeros(len(gains), int)
        idle[order] = np.cumsum(gains[order]) < _UNSEEN * gains.sum()
        runs: list[tuple[float, float]] = []
        span = times[-1] - times[0]
        for a, b in times[np.flatnonzero(np.diff(idle, prepend=0, append=0))].reshape(-1, 2):
            # The small step across a saddle does not end the wait there.
            if runs and np.ptp(np.interp([runs[-1][1], a], times, progress)) < _STIR * gains.sum():
                a = runs.pop()[0]
            runs.append((a, b))
        waits = [(a, b) for a, b in runs if b - a > _LONG * span]
        worthwhile = sum(b - a for a, b in waits) > _WORTH * span
        return cls(times[0], times[-1], tuple(waits) if worthwhile else ())

    def trimmed(self) -> TimeAxis:
        """Without the waits at its two ends."""
        first = max([self.first, *(b for a, b in self.waits if a == self.first)])
        last = min([self.last, *(a for a, b in self.waits if b == self.last)])
        return TimeAxis(first, last, tuple((a, b) for a, b in self.waits if first < a < b < last))

    @property
    def _knots(self) -> tuple[np.ndarray, np.ndarray]:
        """Times and their places, from 0 to 1 along the axis, and on beyond both its ends."""
        span = self.last - self.first
        times = np.array([self.first - span, *np.ravel(self.waits), self.last + span])
        lengths = np.diff(times)
        lengths[1::2] = np.minimum(lengths[1::2], _ROOM * (span - lengths[1::2].sum()))
        places = np.append(0, np.cumsum(lengths)) - span
        return times, places / (places[-1] - span)

    def place(self, time: np.ndarray) -> np.ndarray:
        return np.interp(time, *self._knots)

    def time(self, place: np.ndarray) -> np.ndarray:
        return np.interp(place, *self._knots[::-1])

    def apply(self, ax: Axes, direction: str) -> None:
        """Make it the "x" or the "y" axis, and hatch the waits."""
        from matplotlib import ticker

        ticks: ticker.Locator = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
        if self.waits:
            scale = ax.set_xscale if direction == "x" else ax.set_yscale
            scale("function", functions=(self.place, self.time))
            ticks = ticker.FixedLocator(self._ticks())
        getattr(ax, f"{direction}axis").set_major_locator(ticks)
        name = "t (hatched: compressed)" if self.waits else "t"
        ax.set(**{f"{direction}lim": (self.first, self.last), f"{direction}label": name})
        band = ax.axvspan if direction == "x" else ax.axhspan
        for wait in self.waits:
            band(*wait, facecolor="none", edgecolor=("0.55", 0.6), hatch="///", linewidth=0.6)

    def _ticks(self) -> list[float]:
        """Round times outside the waits, as dense as leaves room for their numbers."""
        from matplotlib import ticker

        busy = self.last - self.first - sum(b - a for a, b in self.waits)
        step = np.diff(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, busy))[0]
        ticks: list[float] = []
        for a, b in np.reshape([self.first, *np.ravel(self.waits), self.last], (-1, 2)):
            for time in step * np.arange(np.ceil(a / step), np.floor(b / step) + 1):
                if not ticks or self.place(time) - self.place(np.array(ticks[-1])) > 0.12:
                    ticks.append(time)
        return ticks
