"""Edge tracking under a periodic forcing, until shooting can take over."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..attractors import Attractor
from ..basins import Basins
from ..edges import Bracket
from ..orbits import Orbit
from ..tracking import OPTIONS as TRACKING
from ..tracking import EdgeTracker
from .basins import ForcedBasins, repeats_after
from .floquet import Floquet, floquet, periodic_orbit
from .options import OPTIONS


@dataclass(frozen=True, eq=False)
class ForcedEdge:
    """A periodic orbit that runs leave at the `rate`: for `beyond`, if along `outward` at t = 0."""

    orbit: Orbit
    rate: float
    outward: np.ndarray
    beyond: Attractor


class ForcedTracker(EdgeTracker):
    """Its brackets are those at the phase 0.

    Attributes:
        found: The edges so far.
        unsettled: For each boundary that led to no orbit, the periods after which it repeats, or 0.
    """

    def __init__(self, basins: ForcedBasins, home: Attractor) -> None:
        super().__init__(Basins(basins.flow), home)
        self.forced, self.strobe = basins, basins.strobe
        self.found: list[ForcedEdge] = []
        self.unsettled: list[int] = []
        self._met: list[Orbit] = []

    def returns(self, u: np.ndarray, among: Bracket | None = None) -> bool:
        return self._returns(u, 0)

    def _returns(self, u: np.ndarray, step: int) -> bool:
        return self.forced.classify(u, step).attractor is self.home

    def admissible(self, u: np.ndarray) -> np.ndarray:
        return u

    def search(self, bracket: Bracket) -> None:
        """Add the edges that `bracket` leads to."""
        waiting = [bracket]
        for _ in range(TRACKING.tries):
            if not waiting or not (orbit := self._orbit(waiting.pop(0))):
                continue
            modes = floquet(self.strobe, orbit)
            rates = np.append(modes.exponents, [-np.inf] * 2)
            if rates[0] <= 0:
                continue
            self._met.append(orbit)
            if rates[1] < TRACKING.slow_drift * rates[0]:
                self._add(orbit, modes)
            if rates[1] > TRACKING.unstable * rates[0]:
                waiting += self._sideways(orbit, modes, bracket.outside)

    def _add(self, orbit: Orbit, modes: Floquet) -> None:
        u, direction = orbit.states[0], modes.directions[0]
        nudge = direction * self.nudge(orbit, 0) / self.metric.peak(direction)
        for side in (nudge, -nudge):
            beyond = self.forced.classify(u + side).attractor
            if beyond and beyond is not self.home and self.returns(u - side):
                self.found.append(ForcedEdge(orbit, float(modes.exponents[0]), side, beyond))
                return

    def nudge(self, orbit: Orbit, step: int) -> float:
        way = orbit.states[step] - self.home.orbit.states[step]
        return TRACKING.nudge * min(1, self.metric.peak(way))

    def _sideways(self, orbit: Orbit, modes: Floquet, outside: np.ndarray) -> list[Bracket]:
        """On both sides along the boundary: the unstable direction less like the way out."""
        directions = modes.directions[:2]
        along = directions[abs(self.metric.dot(directions, outside - self.home.state)).argmin()]
        aside = TRACKING.aside * along / self.metric.peak(along)
        return [self.detour(orbit.states[0] + side, outside) for side in (aside, -aside)]

    def _orbit(self, bracket: Bracket) -> Orbit | None:
        """The new periodic orbit that a run along the boundary comes near, if any."""
        strobe, metric, steps = self.strobe, self.metric, self.strobe.steps
        pair, step, folds, tried = np.array([bracket.inside, bracket.outside]), 0, 0.0, None
        turn = np.zeros((steps + 1, pair.shape[1]))  # the latest state at each phase
        returns: list[np.ndarray] = []
        for round in itertools.count():
            if round >= OPTIONS.rounds and step >= OPTIONS.turns * steps:
                break
            pair = self._bisected(pair, step)
            if not (followed := self._parted(pair, step)):
                return None
            middles, parted = followed
            phases = (step + np.arange(1, len(middles) + 1)) % steps
            turn[phases], step = middles, step + len(middles)
            returns = [*returns, *middles[phases == 0]][-OPTIONS.returns :]
            folds += np.log(np.divide(*(metric.norm(p[1] - p[0]) for p in (parted, pair))))
            pair, turn[-1] = parted, turn[0]
            if self._meets(middles[-1], phases[-1]):
                return None
            fresh = tried is None or metric.peak(turn - tried) > TRACKING.close
            if step >= steps and fresh:
                tried, rate = turn.copy(), folds / (step * strobe.dt)
                if orbit := periodic_orbit(strobe, Orbit(strobe.times, tried), rate):
                    if self._meets(orbit.states[0], 0):
                        return None
                    gaps = (metric.peak(orbit.states[0] - a.state) for a in self.forced.known)
                    if min(gaps) > OPTIONS.caught:
                        return orbit
        self.unsettled.append(repeats_after(metric, returns[len(returns) // 3 :], TRACKING.parted))
        return None

    def _meets(self, u: np.ndarray, step: int) -> bool:
        gaps = (self.metric.peak(u - orbit.states[step]) for orbit in self._met)
        return min(gaps, default=np.inf) < TRACKING.parted * self._shrink(u, step)

    def _shrink(self, u: np.ndarray, step: int) -> float:
        """Where the edge is close to home, all that is small must be smaller."""
        way = self.metric.peak(u - self.home.orbit.states[step % self.strobe.steps])
        return float(np.clip(TRACKING.near * way, TRACKING.least_reach, 1))

    def _bisected(self, pair: np.ndarray, step: int) -> np.ndarray:
        pair = pair.copy()
        while self.metric.peak(pair[1] - pair[0]) > TRACKING.close * self._shrink(pair[1], step):
            middle = pair[0] + TRACKING.split * (pair[1] - pair[0])
            pair[int(not self._returns(middle, step))] = middle
        return pair

    def _parted(self, pair: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Run a pair until it parts. Gives the states between the two, and the pair at its end."""
        middles, width = [], TRACKING.parted * self._shrink(pair[1], step)
        for first in range(step, step + OPTIONS.patience * OPTIONS.segment, OPTIONS.segment):
            one, other = (self.strobe.run(u, first) for u in pair)
            if one is None or other is None:
                break
            wide = self.metric.peak(one[-1] - other[-1]) > width
            gaps = (self.metric.peak(gap) for gap in (one - other)[1:] if wide)
            last = next((n for n, gap in enumerate(gaps, 1) if gap > width), OPTIONS.segment)
            middles.append((one + other)[1 : last + 1] / 2)
            pair = np.array([one[last], other[last]])
            if wide:
                return np.vstack(middles), pair
            if self.metric.peak(pair[1] - pair[0]) < TRACKING.merged * width:
                break
        return None
