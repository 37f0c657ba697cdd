"""Noisy runs under a periodic forcing. Each state carries its time, as one more value."""

import math

import numpy as np

from ...action.penalties import EventPenalty
from ...domains.interpolation import in_time
from ...dynamics.forced.basins import ForcedLandscape
from ...dynamics.metric import TINY
from ...dynamics.orbits import Orbit
from ...series.frames import Frames
from ...stepping.sweeps import Sweeps
from ...transitions.forced.search import nearest_edge, tracked
from ..scores import progress, test_of
from ..splitting import PARTICLES, Runs, Score

_STIR = 0.01  # of the way: so little a path may move while it waits, and that is no progress


class ForcedRuns(Runs):
    """Runs from the orbit `home`."""

    def __init__(
        self, short: Sweeps, long: Sweeps, stride: int, epsilon: float, score: Score, home: Orbit
    ) -> None:
        super().__init__(short, long, stride, epsilon, score)
        self._home, self.start = home, np.append(long.start, 0.0)

    def _swept(self, sweeps: Sweeps, u: np.ndarray, noise: np.ndarray) -> tuple[bool, np.ndarray]:
        sweeps.times = u[-1] % self._home.duration + sweeps.dt * np.arange(sweeps.steps + 1)
        sane, rows = super()._swept(sweeps, u[:-1], noise)
        return sane, np.column_stack([rows, sweeps.times[self.stride :: self.stride]])

    def levels(self, random: np.random.Generator, duration: float) -> tuple[float, float]:
        return super().levels(random, max(duration, self._home.duration))

    def departures(
        self, random: np.random.Generator, low: float, high: float
    ) -> tuple[list[np.ndarray], float]:
        """They are drawn from whole periods, so that each phase has its due."""
        found: list[np.ndarray] = []
        period, u, armed = self._home.duration, self.start, True
        time, first, last = 0.0, 0.0, math.inf
        while True:
            for rows, scores in self._chunks(self.long, u, random):
                count = int(np.argmax(np.append(scores, np.inf) == np.inf)) + 1
                for n in np.flatnonzero(((scores <= low) | (scores > high))[:count]).tolist():
                    if (now := time + (n + 1) * self.interval) > last:
                        chosen = 1 + random.permutation(len(found) - 1)[:PARTICLES]
                        return [found[i] for i in chosen], (last - first) / (len(found) - 1)
                    if armed and scores[n] > high:
                        found.append(rows[n].copy())
                        first = now if len(found) == 1 else first  # which began no whole loop
                        if len(found) == PARTICLES + 1:
                            last = first + period * math.ceil((now - first) / period)
                    armed = scores[n] <= low
                time += min(count, len(scores)) * self.interval
                if count <= len(scores):
                    break
            u, armed = np.append(self._home.at(np.array([time]))[0], time), True


def forced_progress(
    land: ForcedLandscape, path: Frames, top: float | None, event: EventPenalty | None
) -> Score:
    """The progress along `path`, in a frame in which the orbits are at rest.

    Those are the start, the end, and the edge that the path has at the time `top`, if any.
    """
    flow, home, metric = land.basins.flow, land.home.orbit, land.basins.flow.metric
    orbits = [home, land.goal.orbit] if land.goal else [home]
    if land.goal and top is not None:
        edges = tracked(land, land.home, land.goal).found
        edge = nearest_edge(metric, edges, top, in_time(path.times, path.array, [top])[0])
        orbits[1:1] = [edge.orbit] if edge else []
    states = np.array([orbit.states for orbit in orbits])
    weights = np.sqrt(metric.weights)

    def at_rest(rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Each row is moved as the orbits near it are, by Shepard's interpolation."""
        parts, steps = np.modf(times / home.times[1])
        steps = steps.astype(int) % (len(home.times) - 1)
        now = states[:, steps] + parts[:, None] * (states[:, steps + 1] - states[:, steps])
        shares = 1 / (np.linalg.norm((rows - now) * weights, axis=2) + TINY)
        return rows + np.einsum("kn,kni->ni", shares / shares.sum(0), states[:, :1] - now)

    rows = at_rest(path.array, path.times)
    kept, least = [rows[0]], _STIR * metric.norm(rows - rows[0]).max()
    for row in rows:
        kept += [row] if metric.norm(row - kept[-1]) > least else []
    along = progress(flow, np.array(kept), None)
    happened = test_of(event, home.states[0]) if event else None

    def score(rows: np.ndarray) -> np.ndarray:
        scores = along(at_rest(rows[:, :-1], rows[:, -1]))
        if happened:
            return np.where(happened(rows[:, :-1]), np.inf, np.minimum(scores, 1))
        return scores

    return score
