"""The cheapest chain of climbs from the start to the end, by Dijkstra's search over attractors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from ..dynamics import tracking
from ..dynamics.attractors import Attractor, Saddle
from ..dynamics.edges import Bracket
from ..runtime.errors import SolverError
from .exits import Exit, ExitSearch
from .options import EXITS
from .unsteady import over_unsteady_edge

type Place = Attractor | Saddle


@dataclass(frozen=True)
class Route[E]:
    """A chain of exits. `others` has, for each leg, the other exits of its attractor."""

    legs: tuple[E, ...] = ()
    others: tuple[list[E], ...] = ()
    action: float = 0.0

    def then(self, leg: E, others: list[E], action: float) -> "Route[E]":
        return Route((*self.legs, leg), (*self.others, others), self.action + action)


def shortest[E](
    home: Attractor,
    goal: Place,
    ways: Callable[[list[Attractor]], Sequence[tuple[E, Place]]],
    action: Callable[[E], float],
    tolerance: float,
) -> tuple[Route[E] | None, int]:
    """Dijkstra's route, if there is one, and the number of attractors that it has passed.

    `ways` gives the exits from the last of those that were passed so far, and where each leads.
    """
    routes: dict[Place, Route[E]] = {home: Route()}
    passed: list[Attractor] = []
    while routes and len(passed) < EXITS.attractors:
        # A further leg can only add action, so in a tie the goal need not wait for its copies.
        here = min(routes, key=lambda to: routes[to].action * (1 - tolerance * (to is goal)))
        route = routes.pop(here)
        if here is goal or isinstance(here, Saddle):
            return route, len(passed)
        passed.append(here)
        for exit, there in (found := ways(passed)):
            longer = route.then(exit, [e for e, _ in found if e is not exit], action(exit))
            if there not in routes or longer.action < routes[there].action:
                routes[there] = longer
    return None, len(passed)


def cheapest(search: ExitSearch, goal: Place) -> Route[Exit]:
    ways = partial(_ways, search, goal)
    route, passed = shortest(search.land.home, goal, ways, search.action, search.tolerance)
    if route:
        return route
    if search.uncontrollable:
        raise SolverError(f"The noise cannot reach the edge of the basin: {search.uncontrollable}.")
    raise SolverError(
        f"No way to the end was found. The edges of {passed} attractor(s) were searched, and "
        "none leads there. If a conserved quantity differs between the two states, there is none. "
        "If long chaotic transients lie between them, end in an Event just beyond the edge."
    )


def _ways(search: ExitSearch, goal: Place, passed: list[Attractor]) -> list[tuple[Exit, Place]]:
    here = passed[-1]
    search.journal.say(f"Ways out of attractor {len(passed)}, a {here.kind}:")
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
    ways: list[tuple[Exit, Place]] = [(e, e.beyond) for e in exits if e.beyond]
    unsteady = next((edge for edge in edges if not edge.recurs), None)
    if isinstance(goal, Attractor) and not ways and (unsteady or not edges):
        unsteady = unsteady or search.tracker(here).rough_edge(Bracket(here.state, outside))
        over = over_unsteady_edge(search, here, goal, unsteady, len(passed))
        return [(over, goal)] if over else []
    return ways
