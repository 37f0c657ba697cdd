"""The ways out of one basin: its edge states, and the cheapest climb to each."""

from dataclasses import dataclass, replace

import numpy as np

from ..dynamics.absorption import absorbs, slide
from ..dynamics.basins import Attractor, Basins, Saddle
from ..dynamics.edges import Bracket, Edge, Tracker
from ..dynamics.flow import Flow
from ..dynamics.landscape import Landscape
from ..dynamics.orbits import Orbit
from .aims import AtOrbit, AtPlane
from .attempts import Attempt
from .climb import Course, UnreachableError
from .ledger import Ledger
from .seeds import Known, Seed, seeds

# Times the cheapest action: a first attempt that is this dear, or a hurried one, is left as it is.
_HOPELESS = 1.7, 10


@dataclass(frozen=True, eq=False)
class Exit:
    """A climb, whose attempt the ledger holds under `name`.

    `edge` is None for an event. `images` counts the edge's mirror images that were met, itself too.
    """

    name: str
    course: Course
    edge: Edge | None
    images: int = 1


class Explorer:
    """Finds the exits of the attractors of a landscape."""

    def __init__(self, land: Landscape, ledger: Ledger, tolerance: float) -> None:
        self.land, self.ledger, self.tolerance = land, ledger, tolerance
        self.basins, self.flow = land.basins, land.basins.flow
        self.unreachable: str | None = None  # why the noise failed to reach an edge

    def tracker(self, home: Attractor, known: list[Edge] | None = None) -> Tracker:
        """One with its own list of attractors, so that no task leaves a trace on the next."""
        return Tracker(Basins(self.flow, self.basins.known), home, known or [])

    def edges(self, home: Attractor, goal: np.ndarray, rounds: int) -> list[Edge]:
        """Those on the straight way to the state `goal`, and on other ways."""
        found = self._tracked(home, goal, [Known(Bracket(home.state, goal))], [], rounds)
        if any(edge.kind == "restless" for edge in found) or home.kind == "travelling wave":
            return found
        others = seeds(self.tracker(home), goal, self.land.fluctuations)
        return found + self._tracked(home, goal, others, found, min(rounds, 12))

    def _tracked(
        self, home: Attractor, goal: np.ndarray, ways: list[Seed], known: list[Edge], rounds: int
    ) -> list[Edge]:
        """The new edges that `ways` lead to."""

        def track(seed: Seed) -> list[Edge]:
            self.ledger.offer()
            tracker = self.tracker(home, known)
            return tracker.edges(seed.bracket(tracker, goal), rounds)

        if ways:
            self.ledger.journal.say(f"  following the basin's edge from {len(ways)} start(s)")
        new: list[Edge] = []
        for edge in (edge for part in self.ledger.pool.map(track, ways) for edge in part):
            if not self.tracker(home, known + new).meets(edge.orbit.states[-1]):
                new.append(replace(edge, beyond=edge.beyond and self.basins.enrol(edge.beyond)))
        return new

    def exits(
        self, home: Attractor, goal: np.ndarray, edges: list[Edge], passed: list[Attractor]
    ) -> list[Exit]:
        """Climb those of the `edges` that lead to a new attractor, and those that show up then."""
        exits: list[Exit] = []
        known, number = list(edges), len(passed)
        for _ in range(3):
            useful = [e for e in edges if e.kind != "restless" and e.beyond not in (None, *passed)]
            fresh = self._distinct(home, useful, exits, f"{number}.")
            exits += (fresh := self.climbed(fresh, exits))
            leaks = self.ledger.pool.map(self._leak, fresh)
            ways: list[Seed] = [Known(leak) for leak in leaks if leak]
            known += (edges := self._tracked(home, goal, ways, known, 12))
            if not edges:
                break
        return exits

    def to_saddle(self, home: Attractor, saddle: Saddle, number: int) -> list[Exit]:
        """The climb to a saddle that is the end itself, if it borders on the basin."""
        if not (edge := self.tracker(home).bordering(saddle)):
            return []
        simple = (saddle.modes.values[1:].real < 0).all()
        if simple and absorbs(self.flow, saddle.state, edge.rate, home.state):
            exits = self.climbed([self._exit(f"{number}.plane", home, edge, AtPlane)], [])
            if exits and self.slide(exits[0]):
                return exits
        return self.climbed([self._exit(f"{number}.end", home, edge)], [])

    def slide(self, exit: Exit) -> Orbit | None:
        """The way on to the saddle from a climb to its plane, if there is one."""
        attempt, home = self.ledger.kept(exit.name), exit.course.home
        assert exit.edge
        return slide(self.flow, exit.edge.orbit.states[0], attempt.path[-1], home.state)

    def _exit(
        self, name: str, home: Attractor, edge: Edge, kind: type[AtOrbit | AtPlane] = AtOrbit
    ) -> Exit:
        aim = kind(edge.orbit, edge.rate)
        return Exit(name, Course(home, home.orbit, aim, edge.pace, self.tolerance), edge)

    def _distinct(
        self, home: Attractor, edges: list[Edge], earlier: list[Exit], prefix: str
    ) -> list[Exit]:
        """One exit for each family of mirror images."""
        exits: list[Exit] = []
        traits: list[tuple[np.ndarray, Attractor | None]] = []
        for edge in edges:
            mine = _traits(self.flow, home, edge)
            twins = [
                i
                for i, (theirs, beyond) in enumerate(traits)
                if beyond is edge.beyond and np.allclose(mine, theirs, 3e-3, 0)
            ]
            if twins:
                exits[twins[0]] = replace(exits[twins[0]], images=exits[twins[0]].images + 1)
            else:
                name = f"{prefix}{len(earlier) + len(exits) + 1} at {edge.rate:.2g}"
                exits.append(self._exit(name, home, edge))
                traits.append((mine, edge.beyond))
        return exits

    def action(self, exit: Exit) -> float:
        attempt = self.ledger.attempt(exit.name)
        return attempt.action if attempt else np.inf

    def climbed(self, exits: list[Exit], rivals: list[Exit]) -> list[Exit]:
        """Those that the noise can reach, each taken as far as it may be the cheapest."""
        ledger, by_name = self.ledger, {exit.name: exit for exit in exits}

        def begin(name: str) -> str | None:
            climb = ledger.climb(name, by_name[name].course)
            try:
                climb.keep(ledger.attempt(name) or climb.begin())
            except UnreachableError as error:
                return str(error)
            return None

        failures = ledger.map(begin, list(by_name))
        self.unreachable = next(filter(None, failures), self.unreachable)
        exits = [exit for exit, failure in zip(exits, failures) if not failure]
        self.finish([exit for exit in exits if self._hopeful(exit, exits + rivals)])
        for exit in exits:
            assert exit.edge
            what = f"{exit.edge.kind} with the unstable rate {exit.edge.rate:.3g}"
            ledger.journal.say(f"  {what}: action {self.action(exit):.5g}")
        return exits

    def finish(self, exits: list[Exit]) -> None:
        """Check and lengthen climbs that have begun."""
        ledger, by_name = self.ledger, {exit.name: exit for exit in exits}

        def work(name: str) -> None:
            climb, attempt = ledger.climb(name, by_name[name].course), ledger.kept(name)
            climb.lengthened(climb.checked(attempt))

        ledger.map(work, list(by_name))

    def _hopeful(self, exit: Exit, rivals: list[Exit]) -> bool:
        attempt = self.ledger.kept(exit.name)
        assert exit.edge
        if 0.45 * exit.course.pace.duration > attempt.grid.T:  # the slow part is yet to come
            return True
        alike = [r for r in rivals if r.edge and r.edge.beyond is exit.edge.beyond]
        return attempt.action < _HOPELESS[bool(attempt.hurried)] * min(map(self.action, alike))

    def _leak(self, exit: Exit) -> Bracket | None:
        """Where a climb leaves the basin before it gets to its edge, if it does."""
        attempt, tracker = self.ledger.kept(exit.name), self.tracker(exit.course.home)
        assert exit.edge
        metric, states = self.flow.metric, milestones(self.flow, attempt, 6)[:-1]
        gaps = np.array([exit.edge.orbit.distance(metric, u) for u in states])
        inside = states[0]
        for u in states[1:][gaps[1:] > 0.1 * gaps[0]]:
            if not tracker.returns(u):
                return Bracket(inside, u)
            inside = u
        return None


def milestones(flow: Flow, attempt: Attempt, count: int) -> np.ndarray:
    """States at equal distances along a path, from its start to its end."""
    way = np.append(0, np.cumsum(flow.metric.norm(np.diff(attempt.path, axis=0))))
    return attempt.path[np.searchsorted(way, np.linspace(0, way[-1], count + 1))]


def _traits(flow: Flow, home: Attractor, edge: Edge) -> np.ndarray:
    """Numbers that a saddle shares with its mirror images, if the noise is mirrored too."""
    discrete, metric, u = flow.discrete, flow.metric, edge.orbit.states[0]
    if edge.kind != "saddle" or discrete.is_sde:
        return np.full(5, np.nan)  # an SDE is cheap, and has too few traits to go by
    sweeps = flow.held_at(u, 0.5 / edge.rate)
    sweeps.forward(0 * sweeps.z)
    spread = np.linalg.norm(metric.moments(u)[1] / metric.scales) + 1e-3
    traits = [edge.rate, metric.norm(u - home.state), spread]
    for way in (edge.sides.outside - edge.sides.inside, u - home.state):
        response = sweeps.adjoint(metric.weights * way[: discrete.owned] / metric.norm(way))
        traits.append(metric.sum(np.vdot(response, response)))
    return np.array(traits)
