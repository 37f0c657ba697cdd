"""Edge states: what runs settle on if they stay on the boundary of a basin.

The boundary is followed by bisecting between a state that returns home and one that does not,
running the pair, and bisecting again whenever it parts (Skufca, Yorke and Eckhardt, 2006).
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .basins import Attractor, Basins, Fate, Saddle
from .flow import Stretch
from .orbits import Orbit

_CLOSE, _PARTED = 1e-3, 4e-2  # of the fields' scales
_NUDGE = 1e-2


@dataclass(frozen=True)
class Bracket:
    """A state that returns home, and one that does not."""

    inside: np.ndarray
    outside: np.ndarray


@dataclass(frozen=True)
class Pace:
    """How a run returns from an edge. A climb takes about as long, with about the same step."""

    duration: float
    dt: float
    linear_dt: float
    steps: int


@dataclass(frozen=True, eq=False)
class Edge:
    """A saddle, an unstable cycle, or the last state of an edge that does not come to rest.

    Attributes:
        rate: That at which runs leave it.
        sides: States next to it.
        beyond: Where the outer one settles, if it does.
    """

    kind: str  # "saddle", "cycle" or "restless"
    orbit: Orbit
    rate: float
    sides: Bracket
    beyond: Attractor | None
    pace: Pace


class Tracker:
    """Finds edges of the basin of `home`, other than the `known` ones."""

    def __init__(self, basins: Basins, home: Attractor, known: Sequence[Edge] = ()) -> None:
        self.basins, self.home, self.known = basins, home, known
        self.flow, self.metric = basins.flow, basins.flow.metric

    def returns(self, u: np.ndarray) -> bool:
        return self.basins.fate(u, share=0.02).attractor is self.home

    def meets(self, u: np.ndarray) -> bool:
        """Whether `u` is at a known edge."""
        nearest = (edge.orbit.nearest(self.metric, u)[1] for edge in self.known)
        return any(self.metric.peak(u - state) < _PARTED for state in nearest)

    def admissible(self, u: np.ndarray) -> np.ndarray:
        """`u`, with the conserved quantities of home."""
        return u - self.basins.lasting(self.home, u)

    def detour(self, middle: np.ndarray, outside: np.ndarray) -> Bracket:
        """The half of the way from home through `middle` to `outside` that leaves the basin."""
        middle = self.admissible(middle)
        return (
            Bracket(middle, outside) if self.returns(middle) else Bracket(self.home.state, middle)
        )

    def _reach(self, u: np.ndarray) -> float:
        """Near a bifurcation the edge is close to home, and all that is small must be smaller."""
        return float(np.clip(4 * self.metric.peak(u - self.home.state), 1e-4, 1))

    def rough_edge(self, bracket: Bracket) -> Edge:
        """The scales of a boundary that cannot be followed, as over a degenerate saddle."""
        sides = self.narrowed(bracket, 0.1)
        edge = self._edge("restless", Orbit.resting(sides.outside), 0.0, sides)
        return replace(edge, rate=3 / edge.pace.duration)

    def narrowed(self, bracket: Bracket, width: float = _CLOSE) -> Bracket:
        inside, outside = bracket.inside, bracket.outside
        while self.metric.peak(inside - outside) > width * self._reach(outside):
            middle = 0.49 * inside + 0.51 * outside  # off the point that a symmetry would pick
            inside, outside = (middle, outside) if self.returns(middle) else (inside, middle)
        return Bracket(inside, outside)

    def edges(self, bracket: Bracket, rounds: int = 30) -> list[Edge]:
        """Those with one unstable direction that `bracket` leads to, or else a restless one."""
        found: list[Edge] = []
        waiting, tries = [bracket], 0
        while waiting and tries < 5 and len(found) < 3:
            tries += 1
            end = self._track(waiting.pop(0), rounds)
            if isinstance(end, Saddle) and (edge := self.at_saddle(end)):
                found.append(edge)
                self.known = [*self.known, edge]
            if isinstance(end, Saddle) and _second(end) > 1e-3:
                # It has several unstable directions, so the boundary leads on from it, downhill.
                aside = 0.15 * self._direction(end, self._along_the_boundary(end, bracket))
                onward = [self.detour(end.state + s * aside, bracket.outside) for s in (1, -1)]
                waiting = onward + waiting
            elif isinstance(end, Edge):
                found.append(end)
        return found

    def _track(self, bracket: Bracket, rounds: int) -> Edge | Saddle | None:
        parts, rates, tried = [], [], None
        for _ in range(rounds):
            close = self.narrowed(bracket)
            if not (followed := self._follow(close)):
                return None
            middle, bracket = followed
            if any(map(self.meets, middle.states[::4])):
                return None
            parts.append(middle)
            gaps = (self.metric.norm(b.outside - b.inside) for b in (bracket, close))
            rates.append(np.log(np.divide(*gaps)) / middle.duration)
            speeds = self.metric.norm(np.diff(middle.states, axis=0)) / np.diff(middle.times)
            slowest = middle.states[speeds.argmin()]
            if tried is None or self.metric.peak(slowest - tried) > _CLOSE * self._reach(tried):
                tried, rest = slowest, self.basins.rest_near(slowest, 0.15)
                if rest and self.meets(rest.state):
                    return None
                if isinstance(rest, Saddle):
                    return rest
            turn = Orbit.joined(parts).last_turn(self.metric, 1e-2)
            if turn and turn.size(self.metric) > _PARTED:
                turn = self._closer(turn, bracket)
                return self._edge("cycle", turn, np.mean(rates[len(rates) // 2 :]), bracket)
        last = Orbit.resting(parts[-1].states[-1])
        return self._edge("restless", last, np.mean(rates[len(rates) // 2 :]), bracket)

    def _closer(self, turn: Orbit, bracket: Bracket) -> Orbit:
        """One more period of a cycle, with a pair that is kept ten times as close."""
        parts: list[Orbit] = []
        while sum(part.duration for part in parts) < 1.2 * turn.duration:
            if not (followed := self._follow(self.narrowed(bracket, _CLOSE / 10), _PARTED / 10)):
                return turn
            parts, bracket = [*parts, followed[0]], followed[1]
        run = Orbit.joined(parts).smoothed()
        late = (run.times > 0.8 * turn.duration) & (run.times < 1.2 * turn.duration)
        period = Orbit(run.times[late], run.states[late]).nearest(self.metric, run.states[0])[0]
        kept = run.times < period * (1 - 1e-6)
        return Orbit(
            np.append(run.times[kept], period), np.vstack([run.states[kept], run.states[0]])
        )

    def _follow(self, close: Bracket, parted: float = _PARTED) -> tuple[Orbit, Bracket] | None:
        """Run a pair until it parts. Gives the run between them, and the pair at its end."""
        parts, outside = [], self.flow.project(close.outside)
        parted *= self._reach(outside)
        for stretch in itertools.islice(self.flow.run(close.inside), 100):
            one, other = stretch.orbit, self.flow.advance(outside, stretch.gear)
            if other is None:
                return None
            gaps = [self.metric.peak(gap) for gap in (one.states - other.states)[1:]]
            last = next((n for n, gap in enumerate(gaps, 1) if gap > parted), len(gaps))
            middle = (one.states + other.states)[: last + 1] / 2
            parts.append(Orbit(one.times[: last + 1], middle))
            outside = other.states[last]
            if gaps[last - 1] > parted:
                return Orbit.joined(parts), Bracket(one.states[last], outside)
            if gaps[-1] < 1e-6 * parted:
                break
        # Other steps have put both on one side, so the boundary is a little further out.
        wider = close.outside - close.inside
        for factor in (4, 16):
            bracket = Bracket(close.inside - factor * wider, close.outside + factor * wider)
            valid = self.returns(bracket.inside) and not self.returns(bracket.outside)
            if valid and self.metric.peak(factor * wider) < parted:
                return self._follow(bracket, parted / self._reach(close.outside))
        return None

    def _direction(self, saddle: Saddle, number: int) -> np.ndarray:
        vector = saddle.modes.vectors[number]
        second_of_a_pair = saddle.modes.values[number].imag < 0
        real = vector.imag if second_of_a_pair else vector.real
        return real / self.metric.peak(real)

    def _along_the_boundary(self, saddle: Saddle, bracket: Bracket) -> int:
        """Of the two most unstable directions, the one less like the way out."""
        way = bracket.outside - self.home.state
        directions = np.array([self._direction(saddle, number) for number in (0, 1)])
        return int((abs(self.metric.dot(directions, way)) / self.metric.norm(directions)).argmin())

    def at_saddle(self, saddle: Saddle) -> Edge | None:
        """The edge, if the saddle has one unstable direction, and that leads home on one side."""
        values = saddle.modes.values.real
        if _second(saddle) > 0.03:  # one that is slower is a droplet's drift, and hardly counts
            return None
        reach = min(1, self.metric.peak(saddle.state - self.home.state))
        nudge = _NUDGE * reach * self._direction(saddle, 0)
        for side in (nudge, -nudge):
            if self.returns(saddle.state - side) and not self.returns(saddle.state + side):
                sides = Bracket(saddle.state - side, saddle.state + side)
                return self._edge("saddle", Orbit.resting(saddle.state), values[0], sides)
        return None

    def bordering(self, saddle: Saddle) -> Edge | None:
        """Any saddle as an edge that leads nowhere, if a state next to it returns home."""
        way = self.home.state - saddle.state
        reach = min(1, self.metric.peak(way))
        directions = [self._direction(saddle, 0), -self._direction(saddle, 0), way / reach]
        for inside in (saddle.state + _NUDGE * reach * direction for direction in directions):
            if (back := self.basins.fate(inside)).attractor is self.home:
                orbit, sides = Orbit.resting(saddle.state), Bracket(inside, saddle.state)
                return Edge(
                    "saddle", orbit, saddle.modes.values[0].real, sides, None, self.pace(back)
                )
        return None

    def _edge(self, kind: str, orbit: Orbit, rate: float, sides: Bracket) -> Edge:
        back, beyond = (self.basins.fate(u) for u in (sides.inside, sides.outside))
        return Edge(kind, orbit, float(rate), sides, beyond.attractor, self.pace(back))

    def pace(self, back: Fate) -> Pace:
        metric, run = self.metric, back.run
        if self.home.moments is None:
            gaps = np.array([self.home.orbit.distance(metric, u) for u in run.states[::4]])
        else:
            gaps = np.array(
                [metric.unlike(metric.moments(u), self.home.moments) for u in run.states[::4]]
            )
        last = min(4 * (int(np.flatnonzero(gaps >= 0.05 * gaps.max())[-1]) + 1), len(run.times) - 1)
        return Pace(float(run.times[last]), *self.steps(back.stretches), last)

    def steps(self, stretches: list[Stretch]) -> tuple[float, float]:
        """A rough time step for where a run moves most, and one for the linear scheme."""
        ways = [float(self.metric.norm(np.diff(s.orbit.states, axis=0)).sum()) for s in stretches]
        dts, weights = (
            [(self.flow.dt(s.gear), s.linear_dt) for s in stretches],
            np.add(ways, 1e-300),
        )
        dt, linear_dt = np.quantile(dts, 0.25, 0, method="inverted_cdf", weights=weights)
        return 2 * float(dt), 2 * float(linear_dt)  # twice the step was tried, and was stable


def _second(saddle: Saddle) -> float:
    """The second growth rate, relative to the first."""
    rates = saddle.modes.values.real
    return rates[1] / rates[0] if len(rates) > 1 else -1.0
