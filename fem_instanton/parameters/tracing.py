"""Which values a curve visits, and which mechanisms it follows there.

The values lie on a lattice. The curve first marches over it in long steps. It then bisects each
interval whose cubic is not good enough, or in which a mechanism or a gap ends.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..results.interpolant import Axis, Cubic
from ..results.storage import Content
from ..results.transition import Transition
from ..runtime.errors import InputError, SolverError
from ..transitions.options import EXITS
from .points import Point, PointSolver, Task


@dataclass(frozen=True)
class TracingOptions:
    lattice: int = 512  # intervals, which no bisection goes below
    longest: int = 128  # of those in a step of the march, which keeps a guess close
    longest_searched: int = 256  # where there is no guess; each cubic still has a neighbour
    shortest: int = 16  # however quickly the action changes
    located: int = 8  # the interval in which a gap or a mechanism is known to end
    change: float = 1.8  # of the action's logarithm in a step, beyond which a guess is poor
    retries: int = 2  # halvings of a step that fails, before the mechanism is taken to end
    afresh: int = 8  # values, after which a search looks for new mechanisms
    share: float = 0.5  # of the tolerance for the cubics; the points have used up to all of it
    same_slope: float = 0.05  # as two mechanisms may have one action, where they cross
    most: int = 100  # values, after which the actions are evidently too rough for the tolerance


OPTIONS = TracingOptions()


@dataclass
class Visit:
    """What is known at one value: the `points` by their mechanisms, or why there are none."""

    points: dict[int, Point] = field(default_factory=dict)
    failure: str = ""
    searched: bool = False
    contested: bool = False  # the search met other ways out, which a rate has to count
    log_mean_time: float = np.nan
    time_doubt: str = ""
    gradient_evaluations: int = 0
    seconds: float = 0.0

    @property
    def cheapest(self) -> int | None:
        return min(self.points, key=lambda number: self.points[number].action, default=None)

    @property
    def best(self) -> Point | None:
        return None if self.cheapest is None else self.points[self.cheapest]

    def content(self) -> Content:
        return vars(self) | {"points": {str(n): p.content() for n, p in self.points.items()}}

    @classmethod
    def of(cls, content: Content) -> "Visit":
        points = {int(number): Point(**point) for number, point in content["points"].items()}
        return replace(cls(**content), points=points)


@dataclass
class Tracer:
    """Collective. `visits` are by the place in `values`, and `visited` is told of each."""

    solver: PointSolver
    axis: Axis
    values: np.ndarray
    tolerance: float
    epsilon: float | None
    visits: dict[int, Visit]
    visited: Callable[[int], None]
    _upcoming: list[Task] = field(default_factory=list)  # for ranks that would else be idle

    def run(self) -> None:
        while (wanted := next(self._wanted(), None)) and len(self.visits) < OPTIONS.most:
            self._visit(*wanted)
            self.visited(wanted[0])

    def interpolation_error(self) -> float:
        """The largest, apart from those of intervals in which something ends."""
        errors = (self._error(*pair) for pair in itertools.pairwise(sorted(self.visits)))
        return max((error for error in errors if error is not None), default=0.0)

    def _wanted(self) -> Iterator[tuple[int, bool]]:
        """The places yet to visit, most urgent first, each with whether to search there."""
        places, end = sorted(self.visits), len(self.values) - 1
        if not places:
            yield from ((0, True), (end, True))
            return
        timed = self.epsilon is not None and any(v.contested for v in self.visits.values())
        due = timed or len(places) % OPTIONS.afresh == 0
        if places[-1] < end:
            place = min(places[-1] + self._step(places[-1]), end)
            yield place, due or place == end
        for a, b in itertools.pairwise(places):
            error = self._error(a, b)
            if error is None:
                if b - a > OPTIONS.located and (self.visits[a].points or self.visits[b].points):
                    yield (a + b) // 2, due
            elif b - a > 1 and error > OPTIONS.share * self.tolerance:
                yield (a + b) // 2, due
        yield from ((place, True) for place in places if timed and not self.visits[place].searched)

    def _step(self, place: int) -> int:
        best = self.visits[place].best
        step = OPTIONS.longest_searched if best and not best.guesses else OPTIONS.longest
        while step > OPTIONS.shortest:
            value = self.values[min(place + step, len(self.values) - 1)]
            fits = not best or abs(self._log_growth(best, value)) < OPTIONS.change
            if fits and place % step == 0:
                break
            step //= 2
        return step

    def _log_growth(self, point: Point, value: float) -> float:
        tangent = Cubic(self.axis, point.knot, point.knot)
        return float(tangent.log_action(value) - np.log(point.action))

    def _error(self, a: int, b: int) -> float | None:
        """That of the cheapest mechanisms between two places. None if one of them ends there."""
        one, other, errors = self.visits[a], self.visits[b], []
        for number in {one.cheapest, other.cheapest}:
            if number is None or number not in one.points or number not in other.points:
                return None
            knots = [v.points[number].knot for v in self.visits.values() if number in v.points]
            cubic = Cubic(self.axis, one.points[number].knot, other.points[number].knot)
            errors.append(cubic.error(np.array(knots)))
        return max(errors)

    def _neighbours(self, place: int) -> list[int]:
        before, after = [p for p in self.visits if p < place], [p for p in self.visits if p > place]
        return [pick(side) for pick, side in ((max, before), (min, after)) if side]

    def _rivals(self, place: int) -> Iterator[tuple[int, Point]]:
        """The mechanisms of a place's neighbours that are worth following to it."""
        for visit in (self.visits[p] for p in self._neighbours(place)):
            for number, point in visit.points.items():
                assert visit.best
                if point.action < EXITS.followed * visit.best.action:
                    yield number, point

    def _tasks(self) -> Iterator[Task]:
        """Those that the places yet to visit will most likely ask for."""
        for turn, (place, afresh) in enumerate(self._wanted()):
            value, rivals = float(self.values[place]), dict(reversed(list(self._rivals(place))))
            tasks = [self._task(point, value) for point in rivals.values() if point.guesses]
            yield from tasks
            still_due = turn == 0 or place == len(self.values) - 1 or self.epsilon is not None
            if (afresh and still_due) or not tasks:  # one search is enough for a while
                yield Task(value)

    def _task(self, point: Point, value: float) -> Task:
        change = np.clip(self._log_growth(point, value), -OPTIONS.change, OPTIONS.change)
        growth = round(float(np.exp(change)), 3)  # whose last digits would depend on the ranks
        return Task(value, point.guesses[0], growth)

    def _visit(self, place: int, afresh: bool) -> None:
        began, spent = time.perf_counter(), self.solver.gradient_evaluations
        self._upcoming = list(self._tasks()) if self.solver.workers > 1 else []
        beside = [self.visits[p] for p in self._neighbours(place)]
        visit, results = self.visits.setdefault(place, Visit()), {}
        for number, point in self._rivals(place):
            if number not in visit.points and (found := self._continued(point, place)):
                results[self._enrolled(visit, found[0], number)] = found[1]
        result = results.get(visit.cheapest) if visit.cheapest is not None else None
        lost = any(v.points and v.cheapest not in visit.points for v in beside)
        if afresh or lost or not visit.points:
            result = self._search(place, beside) or result
        if lost and visit.failure:  # a rival must not pass for the cheapest
            visit.points, result = {}, None
        if self.epsilon is not None and result:
            timed = self.solver.log_mean_time(self.values[place], result, self.epsilon)
            visit.log_mean_time, visit.time_doubt = timed
        visit.gradient_evaluations += self.solver.gradient_evaluations - spent
        visit.seconds += self.solver.site.comm.bcast(time.perf_counter() - began)

    def _search(self, place: int, beside: list[Visit]) -> Transition | None:
        """Look for all mechanisms, and follow the new ones back. Gives the cheapest, if found."""
        visit, value = self.visits[place], float(self.values[place])
        visit.searched, visit.failure = True, ""
        try:
            point, result = self.solver.solved(Task(value), self._upcoming)
        except (SolverError, InputError) as error:
            visit.failure = str(error)
            return None
        visit.contested = bool(result.others)
        numbers = [self._enrolled(visit, point)]
        rivals = [Task(value, guess) for guess in point.guesses[1:]]
        for task in rivals:
            try:
                numbers.append(self._enrolled(visit, self.solver.solved(task, rivals)[0]))
            except (SolverError, InputError):
                continue  # a rival that was only begun may lead nowhere
        for number in numbers:
            self._spread(place, number)
        self._join(visit, beside)
        assert visit.best
        return result if self._same(point, visit.best) else None

    def _join(self, visit: Visit, beside: list[Visit]) -> None:
        """Mechanisms that could not be continued are one, if their kinds and their actions fit."""
        for neighbour in beside:
            ours, theirs = visit.cheapest, neighbour.cheapest
            if ours is not None and theirs is not None and ours != theirs:
                one, other = visit.points[ours], neighbour.points[theirs]
                smooth = Cubic(self.axis, one.knot, other.knot).is_smooth(self.tolerance)
                if smooth and one.kinds == other.kinds:
                    self._merged(ours, theirs)

    def _spread(self, place: int, number: int) -> None:
        """Follow a mechanism over the values on both sides, for as long as it may compete."""
        places = sorted(self.visits)
        index = places.index(place)
        for side in (places[index::-1], places[index:]):
            for here, there in itertools.pairwise(side):
                point, best = self.visits[here].points.get(number), self.visits[here].best
                visit = self.visits[there]
                if not (point and best) or point.action > EXITS.followed * best.action:
                    break
                if visit.failure and not visit.points and point is not best:
                    break  # nor may it fill a gap
                if number in visit.points or not (found := self._continued(point, there)):
                    break
                if (twin := self._enrolled(visit, found[0], number)) != number:
                    number = self._merged(number, twin)
                    break
                if self.epsilon is not None and visit.cheapest == number:
                    timed = self.solver.log_mean_time(found[0].value, found[1], self.epsilon)
                    visit.log_mean_time, visit.time_doubt = timed

    def _merged(self, number: int, twin: int) -> int:
        """A mechanism that turns into a known one is that, unless they differ somewhere."""
        if any({number, twin} <= visit.points.keys() for visit in self.visits.values()):
            return number
        for visit in self.visits.values():
            if number in visit.points:
                visit.points[twin] = visit.points.pop(number)
        return twin

    def _continued(self, point: Point, place: int) -> tuple[Point, Transition] | None:
        """The mechanism of a `point` at another place, by shorter steps if need be."""
        targets, retries = [float(self.values[place])], OPTIONS.retries
        while point.guesses:
            try:
                point, result = self.solver.solved(self._task(point, targets[-1]), self._upcoming)
            except (SolverError, InputError):
                if (retries := retries - 1) < 0:
                    break
                targets.append(float(self.axis.spaced(point.value, targets[-1], 3)[1]))
                continue
            if len(targets) == 1:
                return point, result
            targets.pop()
        return None

    def _enrolled(self, visit: Visit, point: Point, number: int | None = None) -> int:
        """The number of a point's mechanism: that of its twin, or the given one, or a new one."""
        point = replace(point, guesses=point.guesses[:1])
        for twin, other in visit.points.items():
            if self._same(point, other):
                if point.guesses and not other.guesses:
                    visit.points[twin] = point
                return twin
        if number is None:
            number = 1 + max((n for v in self.visits.values() for n in v.points), default=-1)
        visit.points[number] = point
        return number

    def _same(self, one: Point, other: Point) -> bool:
        """Whether two points at one value have the same action, and go on alike."""
        allowed = max(2 * self.tolerance * one.action, one.error + other.error)
        span = np.ptp(self.axis(self.values[[0, -1]])) * self.axis.stretch(one.value)
        steep = abs(one.slope) + one.action / abs(float(span))
        alike = abs(one.slope - other.slope) < OPTIONS.same_slope * steep
        return one.kinds == other.kinds and abs(one.action - other.action) < allowed and alike
