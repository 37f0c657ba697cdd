"""States over time as a curve: the nearest point on it, and its return to itself."""

from dataclasses import dataclass

import numpy as np

from ..domains.interpolation import in_time
from .metric import TINY, Metric

_FEWEST = 16  # states that can show a turn
_AWAY, _NEAR = 0.5, 0.2  # of a run's size: a return has been so far off, and has come so near
_SAMPLES = 8  # earlier states that must lie on the last turn
_TURNS = 1.5  # that must be seen, for one to show that it repeats
_SLIVER = 1e-6  # of a period: so short a step would have no direction


@dataclass(frozen=True)
class Orbit:
    """One state for a steady one; a closed curve for a cycle; any other curve for a run."""

    times: np.ndarray
    states: np.ndarray

    @classmethod
    def resting(cls, u: np.ndarray) -> "Orbit":
        return cls(np.zeros(1), u[None].copy())

    @classmethod
    def joined(cls, parts: list["Orbit"]) -> "Orbit":
        """Runs that each go on from the last."""
        times = np.cumsum(np.concatenate([[0], *(np.diff(part.times) for part in parts)]))
        return cls(times, np.vstack([parts[0].states[:1], *(part.states[1:] for part in parts)]))

    def __getitem__(self, part: slice | np.ndarray) -> "Orbit":
        return Orbit(self.times[part], self.states[part])

    def closed(self, period: float) -> "Orbit":
        """Up to the time `period`, at which it is back at its first state."""
        turn = self[self.times < period * (1 - _SLIVER)]
        return Orbit(np.append(turn.times, period), np.vstack([turn.states, self.states[0]]))

    @property
    def steady(self) -> bool:
        return len(self.times) == 1

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0])

    def at(self, times: np.ndarray) -> np.ndarray:
        """The states at any times, going round again and again."""
        return in_time(self.times, self.states, times % (self.duration or 1))

    def nearest(self, metric: Metric, u: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The time, the state and the tangent at the point that is nearest to `u`."""
        if self.steady:
            return 0.0, self.states[0], 0 * u
        chords = np.diff(self.states, axis=0)
        offsets = u - self.states[:-1]
        shares = (metric.dot(offsets, chords) / (metric.dot(chords, chords) + TINY)).clip(0, 1)
        i = int(metric.norm(offsets - shares[:, None] * chords).argmin())
        time = self.times[i] + shares[i] * (self.times[i + 1] - self.times[i])
        return float(time), self.states[i] + shares[i] * chords[i], chords[i]

    def distance(self, metric: Metric, u: np.ndarray) -> float:
        return float(metric.norm(u - self.nearest(metric, u)[1]))

    def size(self, metric: Metric) -> float:
        return float(metric.norm(self.states - self.states[-1]).max())

    def smoothed(self) -> "Orbit":
        """With the cubic's midpoint added to each step, so that chords cut no corners."""
        dts = np.diff(self.times)[:, None]
        slopes = np.gradient(self.states, self.times, axis=0, edge_order=2)
        middles = (self.states[1:] + self.states[:-1]) / 2 - dts * np.diff(slopes, axis=0) / 8
        places = np.arange(1, len(self.times))
        times = np.insert(self.times, places, self.times[:-1] + dts[:, 0] / 2)
        return Orbit(times, np.insert(self.states, places, middles, axis=0))

    def last_turn(self, metric: Metric, tolerance: float) -> "Orbit | None":
        """The final period, if the run's second half has kept to it within `tolerance`."""
        first = int(np.searchsorted(self.times, self.duration / 2))
        if len(self.times) - first < _FEWEST:
            return None
        half = self[first:].smoothed()
        end, size = half.states[-1], half.size(metric)
        gaps = metric.norm(half.states - end)[::-1]
        away = np.maximum.accumulate(gaps) > _AWAY * size
        dips = np.flatnonzero(away[1:-1] & (gaps[1:-1] <= np.minimum(gaps[:-2], gaps[2:]))) + 1
        for back in len(gaps) - 1 - dips[gaps[dips] < _NEAR * size]:
            time, state, _ = half[back - 1 : back + 2].nearest(metric, end)
            if metric.norm(state - end) < tolerance * size:
                later = half.times > time + _SLIVER * half.duration
                times = np.append(0, half.times[later] - time)
                turn = Orbit(times, np.vstack([end, half.states[later]]))
                earlier = half.states[: back : max(1, back // _SAMPLES)]
                kept = max(turn.distance(metric, u) for u in earlier) < tolerance * size
                return turn if kept and half.duration > _TURNS * turn.duration else None
        return None
