"""The ways out of one basin: its edge states, and the cheapest climb to each."""

from dataclasses import dataclass, replace

import numpy as np

from ..action.destinations import AtOrbit, AtPlane
from ..action.horizon import settled
from ..action.iterate import Iterate
from ..action.minimum import ExitProblem, MinimumAction, UncontrollableError
from ..dynamics.absorption import absorbs, slide
from ..dynamics.attractors import Attractor, Saddle
from ..dynamics.basins import Basins
from ..dynamics.edges import Bracket, Edge
from ..dynamics.flow import Flow
from ..dynamics.landscape import Landscape
from ..dynamics.orbits import Orbit
from ..dynamics.spectrum import adjoint_mode
from ..dynamics.tracking import EdgeTracker
from .options import EXITS
from .seeds import Known, Seed, seeds
from .state import SearchState


@dataclass(frozen=True, eq=False)
class Exit:
    """A climb, whose iterate the search's state holds under `name`.

    `edge` is None for an event. `images` counts the edge's mirror images that were met, itself too.
    """

    name: str
    problem: ExitProblem
    edge: Edge | None
    images: int = 1

    @classmethod
    def over(
        cls, name: str, home: Attractor, edge: Edge, tolerance: float, absorbing: bool = False
    ) -> "Exit":
        destination = (AtPlane if absorbing else AtOrbit)(edge.rate, edge.orbit)
        return cls(
            name, ExitProblem(home, home.orbit, destination, edge.time_scales, tolerance), edge
        )

    @property
    def beyond(self) -> Attractor | None:
        return self.edge.beyond if self.edge else None

    @property
    def absorbing(self) -> bool:
        return isinstance(self.problem.destination, AtPlane)


class ExitSearch:
    """Finds the exits of the attractors of a landscape."""

    def __init__(self, land: Landscape, state: SearchState, tolerance: float) -> None:
        self.land, self.state, self.tolerance = land, state, tolerance
        self.basins, self.flow, self.journal = land.basins, land.basins.flow, state.journal
        self.uncontrollable: str | None = None  # why the noise failed to reach an edge
        self.begun: list[Exit] = []  # of which a time limit leaves the best

    def tracker(self, home: Attractor, known: list[Edge] | None = None) -> EdgeTracker:
        """One with its own list of attractors, so that no task leaves a trace on the next."""
        return EdgeTracker(Basins(self.flow, self.basins.known), home, known or [])

    def core(self, exit: Exit) -> MinimumAction:
        return self.state.core(exit.name, exit.problem)

    def action(self, exit: Exit) -> float:
        return self.state[exit.name].action if exit.name in self.state else np.inf

    def edges(self, home: Attractor, goal: np.ndarray, rounds: int) -> list[Edge]:
        """Those on the straight way to the state `goal`, and on other ways."""
        found = self._tracked(home, goal, [Known(Bracket(home.state, goal))], [], rounds)
        if not (home.recurs and all(edge.recurs for edge in found)):
            return found
        others = seeds(self.tracker(home), goal, self.land.fluctuations)
        return found + self._tracked(home, goal, others, found, min(rounds, EXITS.later_rounds))

    def _tracked(
        self, home: Attractor, goal: np.ndarray, ways: list[Seed], known: list[Edge], rounds: int
    ) -> list[Edge]:
        """The new edges that `ways` lead to."""

        def track(seed: Seed) -> list[Edge]:
            self.state.offer()
            tracker = self.tracker(home, known)
            return tracker.edges(seed.bracket(tracker, goal), rounds)

        if ways:
            self.journal.say(f"  following the basin's edge from {len(ways)} start(s)")
        new: list[Edge] = []
        for edge in (edge for part in self.state.pool.map(track, ways) for edge in part):
            if not self.tracker(home, known + new).meets(edge.orbit.states[-1]):
                new.append(replace(edge, beyond=edge.beyond and self.basins.enrol(edge.beyond)))
        return new

    def exits(
        self, home: Attractor, goal: np.ndarray, edges: list[Edge], passed: list[Attractor]
    ) -> list[Exit]:
        """Climb those of the `edges` that lead to a new attractor, and those that show up then."""
        exits: list[Exit] = []
        known, number = list(edges), len(passed)
        for _ in range(EXITS.generations):
            useful = [edge for edge in edges if edge.recurs and edge.beyond not in (None, *passed)]
            fresh = self._distinct(home, useful, exits, f"{number}.")
            exits += (fresh := self.climbed(fresh, exits))
            leaks = self.state.pool.map(self._leak, fresh)
            ways: list[Seed] = [Known(leak) for leak in leaks if leak]
            known += (edges := self._tracked(home, goal, ways, known, EXITS.later_rounds))
            if not edges:
                break
        return exits

    def to_saddle(self, home: Attractor, saddle: Saddle, number: int) -> list[Exit]:
        """The climb to a saddle that is the end itself, if it borders on the basin."""
        if not (edge := self.tracker(home).bordering(saddle)):
            return []
        if saddle.second_rate < 0 and absorbs(self.flow, saddle.state, edge.rate, home.state):
            exits = self.climbed(
                [Exit.over(f"{number}.plane", home, edge, self.tolerance, True)], []
            )
            if exits and self.slide(exits[0]):
                return exits
        return self.climbed([Exit.over(f"{number}.end", home, edge, self.tolerance)], [])

    def slide(self, exit: Exit) -> Orbit | None:
        """The way on to the saddle from a climb to its plane, if there is one."""
        assert exit.edge
        top, home = self.state[exit.name].path[-1], exit.problem.home
        return slide(self.flow, exit.edge.orbit.states[0], top, home.state)

    def _distinct(
        self, home: Attractor, edges: list[Edge], earlier: list[Exit], prefix: str
    ) -> list[Exit]:
        """One exit for each family of mirror images."""
        exits: list[Exit] = []
        traits: list[np.ndarray] = []
        for edge in edges:
            mine = _traits(self.flow, home, edge)
            for i, (twin, theirs) in enumerate(zip(exits, traits)):
                if twin.beyond is edge.beyond and np.allclose(mine, theirs, EXITS.same_traits, 0):
                    exits[i] = replace(twin, images=twin.images + 1)
                    break
            else:
                name = f"{prefix}{len(earlier) + len(exits) + 1} at {edge.rate:.2g}"
                exits.append(Exit.over(name, home, edge, self.tolerance))
                traits.append(mine)
        return exits

    def climbed(self, exits: list[Exit], rivals: list[Exit]) -> list[Exit]:
        """Those that the noise can reach, each taken as far as it may be the cheapest."""
        problems = {exit.name: exit.problem for exit in exits}
        self.begun += exits

        def begin(name: str) -> str | None:
            try:
                self.state.begin(name, problems[name], MinimumAction.begin)
            except UncontrollableError as error:
                return str(error)
            return None

        failures = self.state.map(begin, list(problems))
        self.uncontrollable = next(filter(None, failures), self.uncontrollable)
        exits = [exit for exit, failure in zip(exits, failures) if not failure]
        self.finish([exit for exit in exits if self._hopeful(exit, exits + rivals)])
        for exit in exits:
            assert exit.edge
            what = f"{exit.edge.kind} with the unstable rate {exit.edge.rate:.3g}"
            self.journal.say(f"  {what}: action {self.action(exit):.5g}")
        return exits

    def finish(self, exits: list[Exit]) -> None:
        """Make minima of climbs that have begun, with horizons that are long enough."""
        by_name = {exit.name: exit for exit in exits}

        def work(name: str) -> None:
            settled(self.core(by_name[name]), self.state[name])

        self.state.map(work, list(by_name))

    def _hopeful(self, exit: Exit, rivals: list[Exit]) -> bool:
        iterate = self.state[exit.name]
        if EXITS.slow_part * exit.problem.time_scales.duration > iterate.grid.T:
            return True
        cheapest = min(self.action(rival) for rival in rivals if rival.beyond is exit.beyond)
        factor = EXITS.hopeless_if_short if iterate.horizon_too_short else EXITS.hopeless
        return iterate.action < factor * cheapest

    def _leak(self, exit: Exit) -> Bracket | None:
        """Where a climb leaves the basin before it gets to its edge, if it does."""
        assert exit.edge
        tracker = self.tracker(exit.problem.home)
        states = milestones(self.flow, self.state[exit.name], EXITS.milestones)[:-1]
        gaps = np.array([exit.edge.orbit.distance(self.flow.metric, u) for u in states])
        inside = states[0]
        for u in states[1:][gaps[1:] > EXITS.clear * gaps[0]]:
            if not tracker.returns(u):
                return Bracket(inside, u)
            inside = u
        return None


def milestones(flow: Flow, iterate: Iterate, count: int) -> np.ndarray:
    """States at equal distances along a path, from its start to its end."""
    way = np.append(0, np.cumsum(flow.metric.norm(np.diff(iterate.path, axis=0))))
    return iterate.path[np.searchsorted(way, np.linspace(0, way[-1], count + 1))]


def _traits(flow: Flow, home: Attractor, edge: Edge) -> np.ndarray:
    """Numbers that a saddle shares with its mirror images, if the noise is mirrored too."""
    discrete, metric, u = flow.discrete, flow.metric, edge.orbit.states[0]
    if not edge.at_rest or discrete.is_sde:
        return np.array(np.nan)  # an SDE is cheap, and has too few traits to go by
    sweeps = flow.held_at(u, 1 / edge.rate)
    sweeps.forward(0 * sweeps.z)
    if home.moments is not None:
        # Copies then lie at any distance from home, and a turn mixes fields of different scales.
        unstable, means = adjoint_mode(flow.drift, u, edge.rate), metric.moments(u)[0]
        size = metric.sum(unstable @ (u - means[discrete.field_of])[: discrete.owned])
        response = sweeps.adjoint(unstable.copy())
        return np.array([edge.rate, size**2 / metric.sum(np.vdot(response, response))])
    spread = np.linalg.norm(metric.moments(u)[1] / metric.scales) + EXITS.flat
    traits = [edge.rate, metric.norm(u - home.state), spread]
    for way in (edge.sides.outside - edge.sides.inside, u - home.state):
        response = sweeps.adjoint(metric.weights * way[: discrete.owned] / metric.norm(way))
        traits.append(metric.sum(np.vdot(response, response)))
    return np.array(traits)
