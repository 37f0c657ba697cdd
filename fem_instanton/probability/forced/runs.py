"""Noisy runs under a periodic forcing. Each state carries its time, as one more value."""

import math

import numpy as np

from ...action.penalties import EventPenalty
from ...domains.interpolation import in_time
from ...dynamics.forced.basins import ForcedLandscape
from ...dynamics.metric import TINY
from ...dynamics.orbits import Orbit
from ...series.frames import Frames
from ...stepping.ensemble import Ensemble
from ...transitions.forced.search import nearest_edge, tracked
from ..scores import progress, test_of
from ..splitting import PARTICLES, Run, Runs, Sample, Score

_STIR = 0.01  # of the way: so little a path may move while it waits, and that is no progress


class ForcedRuns(Runs):
    """Runs from the orbit `home`."""

    def __init__(
        self, ensemble: Ensemble, start: np.ndarray, stride: int, score: Score, home: Orbit
    ) -> None:
        super().__init__(ensemble, np.append(start, 0.0), stride, score)
        self._home = home

    def _timed(self, u: np.ndarray) -> tuple[np.ndarray, float]:
        return u[:-1], u[-1] % self._home.duration

    def _swept(self, ensemble: Ensemble, starts: np.ndarray, xi: np.ndarray) -> np.ndarray:
        phases = starts[:, -1] % self._home.duration
        states = ensemble.advance(starts[:, :-1], xi, self.stride, phases)
        times = phases[:, None] + self.stride * ensemble.dt * np.arange(1, states.shape[1] + 1)
        return np.dstack([states, times])

    def levels(self, sample: Sample, duration: float) -> tuple[float, float]:
        return super().levels(sample, max(duration, self._home.duration))

    def _departures(self, sample: Sample, low: float, high: float) -> Run:
        """They are drawn from whole periods, so that each phase has its due."""
        found: list[np.ndarray] = []
        period, u, armed = self._home.duration, self.start, True
        time, first, last = 0.0, 0.0, math.inf
        while True:
            rows, scores, over = yield u
            for n in np.flatnonzero((scores <= low) | (scores > high)).tolist():
                if (now := time + (n + 1) * self.interval) > last:
                    chosen = 1 + sample.random.permutation(len(found) - 1)[:PARTICLES]
                    sample.departures = [found[i] for i in chosen]
                    sample.time = (last - first) / (len(found) - 1)
                    return
                if armed and scores[n] > high:
                    found.append(rows[n].copy())
                    first = now if len(found) == 1 else first  # which began no whole loop
                    if len(found) == PARTICLES + 1:
                        last = first + period * math.ceil((now - first) / period)
                armed = scores[n] <= low
            time += len(scores) * self.interval
            u = np.append(self._home.at(np.array([time]))[0], time) if over else rows[-1]
            armed = armed or over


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
