"""All the climbs that bear on a transition's mean time: its legs, ways back, rivals and detours."""

import itertools
from collections import deque
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np

from ..action.journal import Journal
from ..action.supervisor import Supervisor
from ..action.trajectory import Trajectory
from ..algebra.discretisation import Discretisation
from ..dynamics.attractors import Attractor, Saddle
from ..dynamics.landscape import survey
from ..placement.pool import TaskPool
from ..results.transition import Leg
from ..runtime.errors import InputError, SolverError
from ..series.frames import Frames
from ..transitions.exits import ExitSearch
from ..transitions.options import EXITS
from ..transitions.state import SearchState
from .crossing import Crossing, Mechanism
from .determinants import NoMinimumError
from .escape import Accuracy
from .kinks import KINK, crosses_a_kink
from .options import NETWORK
from .symmetries import Images, Symmetries, at_rest

SAMPLE = " `passage_time` samples the mean time, and needs no such formula."


@dataclass(frozen=True)
class LegGuess:
    """A leg on any mesh."""

    number: int
    action: float
    images: int
    same_end: bool
    trajectory: Trajectory
    edge: Frames

    @classmethod
    def of(cls, leg: Leg) -> "LegGuess":
        assert leg.edge
        edge = Frames(leg.path.space, np.zeros(1), leg.edge.x.array[None], leg.path.names)
        climb = Trajectory(leg.path, dict(leg.noise))
        return cls(leg.number, leg.action, leg.images, leg.same_end, climb, edge)


@dataclass(frozen=True)
class Channel:
    """A mechanism and its mirror images, `count` in all, between two numbered attractors.

    Attributes:
        action: The transition's, if this is one of its legs.
        met: How many the search may have met, which is more than `count` if some are unverified.
    """

    origin: int
    target: int
    mechanism: Mechanism
    count: int
    action: float | None = None
    met: int = 1


@dataclass
class Findings:
    """`notes` say which time is given, and `warnings` are those that a user must not miss.

    It is `incomplete` if a likely way could not be counted.
    """

    channels: list[Channel] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    incomplete: bool = False

    def tell(self, note: str, loudly: bool = True) -> None:
        if note not in self.notes:
            self.notes.append(note)
            self.warnings += [note] * loudly


class Routes:
    """Collects the channels of a transition, whose first `legs` climbs lead to `end`.

    Its steady states on this mesh lie within `reach` of those that are given.
    """

    def __init__(
        self,
        discrete: Discretisation,
        climbs: list[LegGuess],
        legs: int,
        end: np.ndarray,
        accuracy: Accuracy,
        journal: Journal,
        reach: float = NETWORK.reach,
    ) -> None:
        self._reach = reach
        self.discrete, self.accuracy, self.journal = discrete, accuracy, journal
        self._climbs, self.route, self.found = climbs, climbs[:legs], Findings()
        self.places = at_rest(
            discrete, [*(leg.trajectory.path.array[0] for leg in self.route), end], reach
        )
        self._saddles: list[tuple[int, np.ndarray]] = []  # with where they were climbed from
        self._aside: list[tuple[int, Images]] = []
        self.symmetries: Symmetries  # those found on the first leg

    def collect(self) -> Findings:
        route, found = self.route, self.found
        for n, leg in enumerate(route):
            self._leg(leg)
            for rival in self._climbs[len(route) :]:
                if rival.number == n and rival.same_end:
                    self._rival(rival)
            if n + 1 < len(route):
                back = self.crossing(self.places[n + 1], leg.edge.array[0])
                self.add(n + 1, n, *back.mechanism(self.places[n]))
        if aside := [climb for climb in self._climbs if not climb.same_end]:
            self._detours(aside)
        for number, images in self._aside:
            self._other_exits(number, images)
        paths = (leg.trajectory.path for leg in route)
        if any(crosses_a_kink(self.discrete, path.array, path.times) for path in paths):
            found.warnings.append(KINK)
        return found

    def crossing(self, start: np.ndarray, edge: np.ndarray) -> Crossing:
        start, edge = at_rest(self.discrete, [start, edge], self._reach)  # either may be a copy
        return Crossing(self.discrete, start, edge, self.accuracy, self.journal)

    def add(
        self,
        origin: int,
        target: int,
        mechanism: Mechanism,
        images: Images,
        action: float | None = None,
        met: int = 1,
    ) -> None:
        count = len(images.onward)
        self._saddles += [(origin, path[-1]) for path in images.onward]
        if mechanism.families[1].moving:  # what the search met are shifted copies
            met = count
        self.found.channels.append(Channel(origin, target, mechanism, count, action, met))
        if met > count:
            self.found.incomplete = True
            self.found.tell(
                f"The search met {met} edge states that look alike, but only {count} are images of "
                "one another under a symmetry that passed the check. Only those are counted, and "
                "the error allows for the others."
            )

    def is_counted(self, origin: int, saddle: np.ndarray) -> bool:
        known = (u for at, u in self._saddles if at == origin)
        return any(self.symmetries.equivalent(saddle, u, periods=False) for u in known)

    def _climb(self, climb: LegGuess, crossing: Crossing) -> tuple[Mechanism, Images]:
        end = self.places[climb.number + 1]
        return crossing.mechanism(end, (climb.trajectory, climb.action), climb.images)

    def _leg(self, leg: LegGuess) -> None:
        n = leg.number
        try:
            crossing = self.crossing(self.places[n], leg.edge.array[0])
            mechanism, images = self._climb(leg, crossing)
        except SolverError as error:
            raise SolverError(f"Leg {n + 1} has no weak-noise rate. {error}{SAMPLE}") from None
        if n == 0:
            self.symmetries = crossing.symmetries
        self.add(n, n + 1, mechanism, images, leg.action, leg.images)
        self._aside.append((n, images))

    def _rival(self, rival: LegGuess) -> None:
        n, edge = rival.number, rival.edge.array[0]
        if self.is_counted(n, edge):
            return
        try:
            self.add(
                n, n + 1, *self._climb(rival, self.crossing(self.places[n], edge)), met=rival.images
            )
        except NoMinimumError:
            pass
        except SolverError as error:
            note = f"Another way, of the action {rival.action:.4g}, could not be counted. {error}"
            self.found.tell(note, self._is_likely(rival))
            self.found.incomplete |= self._is_likely(rival)

    def _is_likely(self, way: LegGuess) -> bool:
        return way.action < NETWORK.likely * self.route[way.number].action

    def _detours(self, aside: list[LegGuess]) -> None:
        channels, saddles = len(self.found.channels), len(self._saddles)
        try:
            _Detours(self).through([(climb.number, climb.edge.array[0]) for climb in aside])
        except (SolverError, InputError) as error:
            del self.found.channels[channels:], self._saddles[saddles:]
            self.found.tell(
                "This is the mean time of the route alone. Other ways, in `result.others`, lead to "
                f"another attractor, and could not be counted. {error}",
                likely := any(map(self._is_likely, aside)),
            )
            self.found.incomplete |= likely
        if any(channel.target > len(self.route) for channel in self.found.channels):
            self.found.tell(
                "Other exits lead to another attractor. This is the time until the end itself is "
                "reached, with the stays there.",
                loudly=False,
            )

    def _other_exits(self, number: int, images: Images) -> None:
        ends = [end for end, saddle in images.aside if not self.is_counted(number, saddle)]
        if not ends:
            return
        equivalent, total = self.symmetries.equivalent, len(images.onward) + len(ends)
        turns = all(any(equivalent(end, u, periods=True) for u in self.places) for end in ends)
        self.found.tell(
            f"Leg {number + 1} has {len(ends)} equally cheap exit(s) to another attractor, a "
            "mirror image of its end. This is the time to the given end, as if those exits were "
            f"closed. To leave by any exit takes {len(images.onward)}/{total} of the leg's time.",
            loudly=not turns,  # the user has chosen the direction in which to count turns
        )


class _Detours:
    """The ways that leave a route.

    A way's excess is the action that it takes beyond that of going on along the route. Copies of
    an attractor that differ by a period such as 2π are one state, unless the route counts turns.
    """

    def __init__(self, routes: Routes) -> None:
        places, actions = routes.places, [leg.action for leg in routes.route]
        land = survey(routes.discrete, places[0], places[-1])
        self._routes, self._basins, self._end = routes, land.basins, len(actions)
        state = SearchState(land.basins.flow, TaskPool(MPI.COMM_SELF), Supervisor(Journal(False)))
        self._search = ExitSearch(land, state, routes.accuracy.tolerance)
        self._attractors = [self._attractor(place) for place in places]
        self._free = [*actions, 0.0]  # for each attractor, the action of a way with no excess
        self._window = (NETWORK.rival - 1) * max(actions)
        self._sides = NETWORK.sde_sides if routes.discrete.is_sde else NETWORK.field_sides
        self._pending: deque[tuple[int, np.ndarray]] = deque()
        self._counts_turns = any(self._copies(*pair) for pair in itertools.combinations(places, 2))

    def through(self, ways: list[tuple[int, np.ndarray]]) -> None:
        """Add all that follow from some ways out, each an attractor's number and a saddle."""
        self._pending.extend(ways)
        while self._pending:
            self._follow(*self._pending.popleft())

    def _copies(self, u: np.ndarray, other: np.ndarray) -> bool:
        return self._routes.symmetries.equivalent(u, other, periods=True)

    def _follow(self, origin: int, saddle: np.ndarray) -> None:
        routes, known = self._routes, self._attractors
        if origin == self._end or routes.is_counted(origin, saddle):
            return
        home = known[origin]
        beyond = self._beyond(home, saddle)
        target = known.index(beyond) if beyond in known else len(known)
        copies = [n for n, other in enumerate(known) if self._copies(beyond.state, other.state)]
        if beyond not in known and copies:
            if self._counts_turns or copies[0] == origin:
                routes.found.tell(
                    "Exits to another attractor, a period away from the route, count as closed.",
                    loudly=False,
                )
                return
            target = copies[0]
        there = routes.crossing(home.state, saddle)
        if (excess := there.barrier() - self._free[origin]) > self._window:
            return
        if target == len(known) > self._end + self._sides:
            raise SolverError("They lead to too many attractors.")
        routes.add(origin, target, *there.mechanism(beyond.state))
        if target < len(known):
            self._pending.append(
                (target, saddle + (beyond not in known) * (known[target].state - beyond.state))
            )
            return
        known.append(beyond)
        back = routes.crossing(beyond.state, saddle)
        routes.add(target, origin, *back.mechanism(home.state))
        self._free.append(back.barrier() - excess)
        for edge in self._search.edges(beyond, known[self._end].state, EXITS.later_rounds):
            if edge.beyond:
                self._pending.append((target, edge.orbit.states[0]))

    def _beyond(self, home: Attractor, edge: np.ndarray) -> Attractor:
        saddle = self._basins.rest_near(edge, NETWORK.reach)
        border = isinstance(saddle, Saddle) and self._search.tracker(home).bordering(saddle)
        if not border:
            raise SolverError("One leads over an edge that is no saddle.")
        return self._attractor(2 * border.sides.outside - border.sides.inside)

    def _attractor(self, u: np.ndarray) -> Attractor:
        if not (attractor := self._basins.classify(u).attractor):
            raise SolverError("One leads to no attractor.")
        return attractor
