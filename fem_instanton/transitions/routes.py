"""The cheapest chain of climbs from the start to the end, by Dijkstra's search over attractors."""

from dataclasses import dataclass

from ..dynamics import tracking
from ..dynamics.attractors import Attractor, Saddle
from ..dynamics.edges import Bracket
from ..runtime.errors import SolverError
from .exits import Exit, ExitSearch
from .options import EXITS
from .unsteady import over_unsteady_edge


@dataclass(frozen=True)
class Route:
    """`others` has, for each leg, the other exits of its attractor."""

    legs: tuple[Exit, ...] = ()
    others: tuple[list[Exit], ...] = ()
    action: float = 0.0

    def then(self, leg: Exit, others: list[Exit], action: float) -> "Route":
        return Route((*self.legs, leg), (*self.others, others), self.action + action)


def cheapest(search: ExitSearch, goal: Attractor | Saddle) -> Route:
    routes: dict[Attractor | Saddle, Route] = {search.land.home: Route()}
    passed: list[Attractor] = []
    while routes and len(passed) < EXITS.attractors:
        # A further leg can only add action, so in a tie the goal need not wait for its copies.
        here = min(routes, key=lambda to: routes[to].action * (1 - search.tolerance * (to is goal)))
        route = routes.pop(here)
        if here is goal or isinstance(here, Saddle):
            return route
        passed.append(here)
        search.journal.say(f"Ways out of attractor {len(passed)}, a {here.kind}:")
        ways = _ways(search, here, goal, passed)
        for exit, there in ways:
            others = [other for other, _ in ways if other is not exit]
            longer = route.then(exit, others, search.action(exit))
            if there not in routes or longer.action < routes[there].action:
                routes[there] = longer
    if search.uncontrollable:
        raise SolverError(f"The noise cannot reach the edge of the basin: {search.uncontrollable}.")
    raise SolverError(
        f"No way to the end was found. The edges of {len(passed)} attractor(s) were searched, and "
        "none leads there. If a conserved quantity differs between the two states, there is none. "
        "If long chaotic transients lie between them, end in an Event just beyond the edge."
    )


def _ways(
    search: ExitSearch, here: Attractor, goal: Attractor | Saddle, passed: list[Attractor]
) -> list[tuple[Exit, Attractor | Saddle]]:
    """Each exit, with where it leads."""
    if isinstance(goal, Saddle):
        if direct := search.to_saddle(here, goal, len(passed)):
            return [(direct[0], goal)]
        if search.uncontrollable:
            return []
        outside, recurs = (
            goal.state + EXITS.beside * goal.direction(search.flow.metric),
            here.recurs,
        )
    else:
        outside, recurs = goal.facing(search.flow, here.state), here.recurs and goal.recurs
    edges = search.edges(here, outside, tracking.OPTIONS.rounds if recurs else EXITS.wave_rounds)
    exits = search.exits(here, outside, edges, passed)
    ways: list[tuple[Exit, Attractor | Saddle]] = [(e, e.beyond) for e in exits if e.beyond]
    unsteady = next((edge for edge in edges if not edge.recurs), None)
    if isinstance(goal, Attractor) and not ways and (unsteady or not edges):
        unsteady = unsteady or search.tracker(here).rough_edge(Bracket(here.state, outside))
        over = over_unsteady_edge(search, here, goal, unsteady, len(passed))
        return [(over, goal)] if over else []
    return ways
