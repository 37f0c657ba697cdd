"""Edge tracking, after Skufca, Yorke and Eckhardt (2006).

The boundary of a basin is followed by bisecting between a state that returns home and one that
does not, running the pair, and bisecting again whenever it parts.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .attractors import Attractor, Saddle
from .basins import Basins, Classification
from .edges import Bracket, Edge, PeriodicEdge, SaddleEdge, TimeScales, UnsteadyEdge
from .flow import Segment
from .metric import TINY
from .orbits import Orbit


@dataclass(frozen=True)
class TrackingOptions:
    """Distances are relative to the fields' scales."""

    close: float = 1e-3  # a pair after bisection; less would hang on the error of the steps
    parted: float = 4e-2  # a pair whose middle is no longer on the boundary
    rounds: int = 30  # of bisecting and running, after which an edge is taken not to settle
    segments: int = 100  # after which a pair that has not parted is checked for lying on one side
    merged: float = 1e-6  # of `parted`: such a pair lies on one side
    widenings: tuple[int, ...] = (4, 16)  # of a pair that other steps have put on one side
    split: float = 0.51  # off the middle, which a symmetry would put on the boundary
    still: float = 0.02  # of a pair's width: runs between the two need not resolve so small a step
    transient: int = 12  # segments, in which a rough state has become smooth
    returned: float = 0.02  # of its way: a run with so little left is home
    near: float = (
        4  # an edge within 1/this of an attractor makes all distances shrink with its own,
    )
    least_reach: float = 1e-4  # down to this, where a run's accuracy ends
    stride: int = 4  # of the states that are looked at, as neighbours are alike
    newton_reach: float = 0.15  # from the slowest state, within which a saddle is the edge's
    nudge: float = 1e-2  # off a saddle: clear of Newton's error, and still linear
    unstable: float = 1e-3  # of the first rate: a second one above this leads on along the boundary
    slow_drift: float = 0.03  # but up to this it is a droplet's drift, and the saddle counts too
    aside: float = 0.15  # the step along such a second direction, which must clear `parted`
    branch_steps: tuple[float, ...] = (0.1, 0.3)  # along a slow one, for Newton's method to try
    tries: int = 5  # brackets to follow from one, as each saddle of higher index gives two
    edges: int = 3  # that one bracket may lead to
    cycle_closure: float = 1e-2  # of its size: the wobble of the pair's middle
    cycle_refinement: float = 10  # how much closer the pair is kept for a cycle's last period
    period_slack: float = 0.2  # by which that period may differ from the rough one
    rough_width: float = 0.1  # of a pair that only has to give the time scales
    rough_folds: float = 3  # e-folds of its way home, for want of a growth rate
    arrived: float = 0.05  # of its way: the rest of a return takes long, and costs a climb nothing
    step_quantile: float = (
        0.25  # of the steps, weighed by their motion: a short one, but no outlier
    )


OPTIONS = TrackingOptions()


class EdgeTracker:
    """Finds edge states on the boundary of the basin of `home`, other than the `known` ones."""

    def __init__(self, basins: Basins, home: Attractor, known: Sequence[Edge] = ()) -> None:
        self.basins, self.home, self.known = basins, home, known
        self.flow, self.metric = basins.flow, basins.flow.metric

    def returns(self, u: np.ndarray, among: Bracket | None = None) -> bool:
        """A state `among` the two of a bracket needs a run only as exact as that is wide."""
        return self.classified(u, among).attractor is self.home

    def meets(self, u: np.ndarray) -> bool:
        """Whether `u` is at a known edge."""
        nearest = (edge.orbit.nearest(self.metric, u)[1] for edge in self.known)
        return any(self.metric.peak(u - state) < OPTIONS.parted for state in nearest)

    def admissible(self, u: np.ndarray) -> np.ndarray:
        """`u`, with the conserved quantities of home."""
        return u - self.basins.conserved(self.home, u)

    def detour(self, middle: np.ndarray, outside: np.ndarray) -> Bracket:
        """The half of the way from home through `middle` to `outside` that leaves the basin."""
        if self.returns(middle := self.admissible(middle)):
            return Bracket(middle, outside)
        return Bracket(self.home.state, middle)

    def narrowed(self, bracket: Bracket, width: float = OPTIONS.close) -> Bracket:
        while self._is_wider(bracket, width):
            side = "inside" if self.returns(middle := _middle(bracket), bracket) else "outside"
            bracket = replace(bracket, **{side: middle})
        return bracket

    def edges(self, bracket: Bracket, rounds: int = OPTIONS.rounds) -> list[Edge]:
        """Those that `bracket` leads to."""
        found: list[Edge] = []
        waiting = [bracket]
        for _ in range(OPTIONS.tries):
            if not waiting or len(found) >= OPTIONS.edges:
                break
            end = self._track(waiting.pop(0), rounds)
            if isinstance(end, Edge):
                found.append(end)
            elif end:
                if edge := self.at_saddle(end := self._bifurcated(end)):
                    found.append(edge)
                    self.known = [*self.known, edge]
                if end.second_rate > OPTIONS.unstable:
                    waiting = self._downhill(end, bracket.outside) + waiting
        return found

    def at_saddle(self, saddle: Saddle) -> Edge | None:
        """The edge, if the saddle has one unstable direction, and that leads home on one side."""
        if saddle.second_rate > OPTIONS.slow_drift:
            return None
        reach = min(1, self.metric.peak(saddle.state - self.home.state))
        nudge = OPTIONS.nudge * reach * saddle.direction(self.metric)
        for side in (nudge, -nudge):
            if self._straddles(sides := Bracket(saddle.state - side, saddle.state + side)):
                edge = self._edge(SaddleEdge, Orbit.resting(saddle.state), saddle.rate, sides)
                return replace(edge, modes=saddle.modes)
        return None

    def bordering(self, saddle: Saddle) -> Edge | None:
        """Any saddle as an edge that leads nowhere, if a state next to it returns home."""
        way, outward = self.home.state - saddle.state, saddle.direction(self.metric)
        reach = min(1, self.metric.peak(way))
        for direction in (outward, -outward, way / reach):
            inside = saddle.state + OPTIONS.nudge * reach * direction
            if (back := self.basins.classify(inside)).attractor is self.home:
                orbit, sides = Orbit.resting(saddle.state), Bracket(inside, saddle.state)
                return SaddleEdge(
                    orbit, saddle.rate, sides, None, self._time_scales(back), saddle.modes
                )
        return None

    def rough_edge(self, bracket: Bracket) -> Edge:
        """The scales of a boundary that cannot be followed, as over a degenerate saddle."""
        sides = self.narrowed(bracket, OPTIONS.rough_width)
        edge = self._edge(UnsteadyEdge, Orbit.resting(sides.outside), 0.0, sides)
        return replace(edge, rate=OPTIONS.rough_folds / edge.time_scales.duration)

    def steps(self, segments: list[Segment]) -> tuple[float, float]:
        """A rough time step for where a run moves most, and one for the linear scheme."""
        ways = [float(self.metric.norm(np.diff(s.orbit.states, axis=0)).sum()) for s in segments]
        dts, weights = [(self.flow.dt(s.size), s.linear_dt) for s in segments], np.add(ways, TINY)
        dt, linear = np.quantile(
            dts, OPTIONS.step_quantile, 0, method="inverted_cdf", weights=weights
        )
        return 2 * float(dt), 2 * float(linear)  # twice the step was tried, and was stable

    def classified(self, u: np.ndarray, among: Bracket | None) -> Classification:
        return self.basins.classify(u, share=OPTIONS.returned, still=self._still(among))

    def _still(self, pair: Bracket | None) -> float:
        return OPTIONS.still * float(self.metric.norm(pair.outside - pair.inside)) if pair else 0.0

    def _is_wider(self, pair: Bracket, width: float) -> bool:
        return self.metric.peak(pair.inside - pair.outside) > width * self._reach(pair.outside)

    def _approached(self, pair: Bracket) -> Bracket:
        """Narrowed until it can be followed, by the nearest states of its two sides' runs.

        Those have shed the quick transient of a rough state, which later runs are then spared.
        """
        sides = [pair.inside[None], pair.outside[None]]
        while self._is_wider(pair, OPTIONS.parted):
            run = self.classified(middle := _middle(pair), pair)
            early = Orbit.joined(
                [segment.orbit for segment in run.segments[: OPTIONS.transient]]
                or [Orbit.resting(middle)]
            )
            states = early.states[:: OPTIONS.stride]
            # Further on, two runs may meet at a part of the boundary that leads to another edge.
            near = self.metric.norm(states - middle) <= self.metric.norm(pair.outside - middle)
            near[0] = True
            sides[run.attractor is not self.home] = states[np.minimum.accumulate(near)]
            gaps = np.array([self.metric.norm(sides[1] - state) for state in sides[0]])
            nearest = np.unravel_index(gaps.argmin(), gaps.shape)
            sides = [side[first:] for side, first in zip(sides, nearest)]
            pair = Bracket(sides[0][0], sides[1][0])
        return pair

    def _reach(self, u: np.ndarray) -> float:
        """Where the edge is close to an attractor, all that is small must be smaller."""
        others = (a for a in self.basins.known if a.at_rest)
        way = OPTIONS.near * min(self.metric.peak(u - a.state) for a in (self.home, *others))
        return float(np.clip(way, OPTIONS.least_reach, 1))

    def _track(self, bracket: Bracket, rounds: int) -> Edge | Saddle | None:
        """None if the boundary is lost, or leads to a known edge."""
        parts, rates, tried, metric = [], [], None, self.metric
        bracket = self._approached(bracket) if self.home.recurs else bracket
        for _ in range(rounds):
            close = self.narrowed(bracket)
            if not (followed := self._follow(close)):
                return None
            middle, bracket = followed
            if any(map(self.meets, middle.states[:: OPTIONS.stride])):
                return None
            parts.append(middle)
            gaps = (metric.norm(b.outside - b.inside) for b in (bracket, close))
            rates.append(np.log(np.divide(*gaps)) / middle.duration)
            rate = float(np.mean(rates[len(rates) // 2 :]))
            speeds = metric.norm(np.diff(middle.states, axis=0)) / np.diff(middle.times)
            slowest = middle.states[speeds.argmin()]
            if tried is None or metric.peak(slowest - tried) > OPTIONS.close * self._reach(tried):
                tried, rest = slowest, self.basins.rest_near(slowest, OPTIONS.newton_reach)
                if rest and self.meets(rest.state):
                    return None
                if isinstance(rest, Saddle):
                    return rest
            turn = Orbit.joined(parts).last_turn(metric, OPTIONS.cycle_closure)
            if turn and turn.size(metric) > OPTIONS.parted:
                # A pair that has slipped to one side goes to and fro too, as it is bisected.
                if not self._straddles(bracket):
                    return None
                return self._edge(PeriodicEdge, self._closer(turn, bracket), rate, bracket)
        return self._edge(UnsteadyEdge, Orbit.resting(parts[-1].states[-1]), rate, bracket)

    def _closer(self, turn: Orbit, bracket: Bracket) -> Orbit:
        """One more period of a cycle, with a pair that is kept closer."""
        parts: list[Orbit] = []
        shortest, longest = (1 + np.array([-1, 1]) * OPTIONS.period_slack) * turn.duration
        while sum(part.duration for part in parts) < longest:
            close = self.narrowed(bracket, OPTIONS.close / OPTIONS.cycle_refinement)
            if not (followed := self._follow(close, OPTIONS.parted / OPTIONS.cycle_refinement)):
                return turn
            parts, bracket = [*parts, followed[0]], followed[1]
        run = Orbit.joined(parts).smoothed()
        late = run[(run.times > shortest) & (run.times < longest)]
        return run.closed(late.nearest(self.metric, run.states[0])[0])

    def _follow(
        self, close: Bracket, width: float = OPTIONS.parted
    ) -> tuple[Orbit, Bracket] | None:
        """Run a pair until it parts. Gives the run between them, and the pair at its end."""
        parts, outside = [], self.flow.project(close.outside)
        parted, run = width * self._reach(outside), self.flow.run(close.inside, self._still(close))
        for segment in itertools.islice(run, OPTIONS.segments):
            one, other = segment.orbit, self.flow.advance(outside, segment.size)
            if other is None:
                return None
            gaps = [self.metric.peak(gap) for gap in (one.states - other.states)[1:]]
            last = next((n for n, gap in enumerate(gaps, 1) if gap > parted), len(gaps))
            parts.append(Orbit(one.times, (one.states + other.states) / 2)[: last + 1])
            outside = other.states[last]
            if gaps[last - 1] > parted:
                return Orbit.joined(parts), Bracket(one.states[last], outside)
            if gaps[-1] < OPTIONS.merged * parted:
                break
        else:  # quick waves can keep the steps so short that the pair has had no time
            if parts and self._straddles(bracket := Bracket(one.states[-1], outside)):
                return Orbit.joined(parts), bracket
        for wider in (factor * (close.outside - close.inside) for factor in OPTIONS.widenings):
            bracket = Bracket(close.inside - wider, close.outside + wider)
            if self.metric.peak(wider) < parted and self._straddles(bracket):
                return self._follow(bracket, width)
        return None

    def _straddles(self, pair: Bracket) -> bool:
        return self.returns(pair.inside, pair) and not self.returns(pair.outside, pair)

    def _bifurcated(self, saddle: Saddle) -> Saddle:
        """Just past a pitchfork, the saddle that split off, which runs are too slow to reach."""
        if OPTIONS.unstable < saddle.second_rate <= OPTIONS.slow_drift:
            for step in OPTIONS.branch_steps:
                near = saddle.state + step * saddle.direction(self.metric, 1)
                other = self.basins.rest_near(near, step)
                if isinstance(other, Saddle) and other.second_rate < OPTIONS.unstable:
                    return other
        return saddle

    def _downhill(self, saddle: Saddle, outside: np.ndarray) -> list[Bracket]:
        """On both sides along the boundary: the unstable direction less like the way out."""
        way, metric = outside - self.home.state, self.metric
        directions = np.array([saddle.direction(metric, number) for number in (0, 1)])
        along = directions[(abs(metric.dot(directions, way)) / metric.norm(directions)).argmin()]
        return [self.detour(saddle.state + s * OPTIONS.aside * along, outside) for s in (1, -1)]

    def _edge(self, kind: type[Edge], orbit: Orbit, rate: float, sides: Bracket) -> Edge:
        back, beyond = (self.basins.classify(u) for u in (sides.inside, sides.outside))
        return kind(orbit, rate, sides, beyond.attractor, self._time_scales(back))

    def _time_scales(self, back: Classification) -> TimeScales:
        run, stride = back.run, OPTIONS.stride
        gaps = np.array([self.home.distance(self.metric, u) for u in run.states[::stride]])
        far = int(np.flatnonzero(gaps >= OPTIONS.arrived * gaps.max())[-1])
        last = min(stride * (far + 1), len(run.times) - 1)
        return TimeScales(float(run.times[last]), *self.steps(back.segments), last)


def _middle(pair: Bracket) -> np.ndarray:
    return (1 - OPTIONS.split) * pair.inside + OPTIONS.split * pair.outside
