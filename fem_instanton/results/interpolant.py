"""The action between the points of a curve, by Hermite interpolation of its logarithm."""

from dataclasses import dataclass
from typing import Any

import numpy as np

_APART = 1 / 4  # of an interval: a nearer point would show its own error, and not the cubic's
_VANISHING = 0.5  # the least power of the distance to a fold with which a barrier ends there
_NORMAL_FORM = 0.03  # a power so near 3/2, 2 or 3 is that of a fold, a pitchfork or an exchange
_KINK = 0.1  # of the slope's change: a chord that is further from the mean slope spans a kink,
_SLOPES = 0.05  # unless the slopes' own errors, of at most this share, explain that


@dataclass(frozen=True)
class Axis:
    """The coordinate in which to interpolate: the parameter, or the log of its way to a `pole`.

    A barrier is a power of the distance to a fold, and so a straight line in these coordinates.
    """

    pole: float | None = None

    def __call__(self, value: Any) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.asarray(value) if self.pole is None else np.log(np.abs(value - self.pole))

    def stretch(self, value: Any) -> np.ndarray:
        """The parameter's derivative by the coordinate."""
        return np.ones_like(value) if self.pole is None else np.asarray(value - self.pole)

    def spaced(self, first: float, last: float, count: int) -> np.ndarray:
        if self.pole is None:
            return np.linspace(first, last, count)
        values = self.pole + np.geomspace(first - self.pole, last - self.pole, count)
        values[[0, -1]] = first, last
        return values


@dataclass(frozen=True)
class Cubic:
    """Through two points, each a (value, action, slope). With one point twice, its tangent."""

    axis: Axis
    first: np.ndarray
    last: np.ndarray

    def log_action(self, value: Any) -> np.ndarray:
        (x0, y0, d0), (x1, y1, d1) = (self._logarithmic(p) for p in (self.first, self.last))
        x, h = self.axis(value) - x0, x1 - x0
        if not h:
            return y0 + d0 * x
        chord = (y1 - y0) / h
        return y0 + x * (d0 + x / h * (chord - d0 + (x / h - 1) * (d0 + d1 - 2 * chord)))

    def action(self, value: Any) -> np.ndarray:
        return np.exp(self.log_action(value))

    def error(self, others: np.ndarray) -> float:
        """The relative one at its middle, from how it misses the next of `others` on each side.

        A miss is C (x − x₀)² (x − x₁)². It is infinite if no other point shows C.
        """
        x0, x1 = self.axis(self.first[0]), self.axis(self.last[0])
        shares, errors = (self.axis(others[:, 0]) - x0) / (x1 - x0), []
        for outside in (-shares, shares - 1):
            if (far := np.where(outside >= _APART, outside, np.inf)).min(initial=np.inf) < np.inf:
                (value, action, _), share = others[far.argmin()], shares[far.argmin()]
                miss = abs(np.log(action) - self.log_action(value))
                errors.append(float(miss / (4 * share * (share - 1)) ** 2))
        return max(errors, default=np.inf)

    def is_smooth(self, tolerance: float) -> bool:
        """Whether its two points may lie on one smooth curve, if their errors are `tolerance`."""
        (x0, y0, d0), (x1, y1, d1) = (self._logarithmic(p) for p in (self.first, self.last))
        rise, first, last = y1 - y0, d0 * (x1 - x0), d1 * (x1 - x0)
        allowed = _KINK * abs(last - first) + _SLOPES * abs(rise) + 2 * tolerance
        return bool(abs(rise - (first + last) / 2) < allowed)

    def _logarithmic(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value, action, slope = point
        return self.axis(value), np.log(action), slope / action * self.axis.stretch(value)


def towards_fold(fold: float, point: np.ndarray, value: float) -> float:
    """The action between the last `point` and the fold: a power law, or a line if it stays."""
    last, action, slope = point
    power = slope / action * (last - fold)
    if power < _VANISHING:
        return float(action + slope * (value - last))
    if abs(round(2 * power) / (2 * power) - 1) < _NORMAL_FORM:
        power = round(2 * power) / 2
    return float(action * ((value - fold) / (last - fold)) ** power)
