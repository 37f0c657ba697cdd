"""The cheapest chain of climbs from the start to the end, by Dijkstra's search over attractors."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..dynamics.basins import Attractor, Saddle
from ..dynamics.edges import Bracket
from ..runtime.errors import SolverError
from .exits import Exit, Explorer
from .push import push

_ATTRACTORS = 40  # the most to pass through


@dataclass(frozen=True)
class Route:
    """`others` has, for each leg, the other exits of its attractor."""

    legs: tuple[Exit, ...] = ()
    others: tuple[list[Exit], ...] = ()
    action: float = 0.0


def cheapest(explorer: Explorer, goal: Attractor | Saddle) -> Route:
    routes: dict[Attractor | Saddle, Route] = {explorer.land.home: Route()}
    passed: list[Attractor] = []
    while routes and len(passed) < _ATTRACTORS:
        here = min(routes, key=lambda place: routes[place].action)
        route = routes.pop(here)
        if here is goal or isinstance(here, Saddle):
            return route
        passed.append(here)
        explorer.ledger.journal.say(f"Ways out of attractor {len(passed)}, a {here.kind}:")
        ways = _ways(explorer, here, goal, passed)
        for exit, there in ways:
            action = route.action + explorer.action(exit)
            if there not in routes or action < routes[there].action:
                others = [other for other, _ in ways if other is not exit]
                routes[there] = Route((*route.legs, exit), (*route.others, others), action)
    if explorer.unreachable:
        raise SolverError(f"The noise cannot reach the edge of the basin: {explorer.unreachable}.")
    raise SolverError(
        f"No way to the end was found. The edges of {len(passed)} attractor(s) were searched, and "
        "none leads there. If a conserved quantity differs between the two states, there is none. "
        "If long chaotic transients lie between them, end in an Event just beyond the edge."
    )


def _ways(
    explorer: Explorer, here: Attractor, goal: Attractor | Saddle, passed: list[Attractor]
) -> list[tuple[Exit, Attractor | Saddle]]:
    """Each exit, with where it leads."""
    outside = goal.state
    if isinstance(goal, Saddle):
        if direct := explorer.to_saddle(here, goal, len(passed)):
            return [(direct[0], goal)]
        if explorer.unreachable:
            return []
        outside = _beside(explorer, goal)
    elif goal.kind == "travelling wave":  # where it is most like the state that it is to come from
        stretches = itertools.islice(explorer.flow.run(goal.state), 100)
        states = (u for stretch in stretches for u in stretch.orbit.states[::2])
        outside = min(states, key=lambda u: float(explorer.flow.metric.norm(u - here.state)))
    kinds = {here.kind, getattr(goal, "kind", None)}
    edges = explorer.edges(here, outside, 3 if "travelling wave" in kinds else 30)
    exits = explorer.exits(here, outside, edges, passed)
    ways: list[tuple[Exit, Attractor | Saddle]] = [
        (exit, exit.edge.beyond) for exit in exits if exit.edge and exit.edge.beyond
    ]
    restless = next((edge for edge in edges if edge.kind == "restless"), None)
    if isinstance(goal, Attractor) and not ways and (restless or not edges):
        restless = restless or explorer.tracker(here).rough_edge(Bracket(here.state, outside))
        over = push(explorer, here, goal, restless, len(passed))
        return [(over, goal)] if over else []
    return ways


def _beside(explorer: Explorer, saddle: Saddle) -> np.ndarray:
    direction = saddle.modes.vectors[0].real
    return saddle.state + 1e-2 * direction / explorer.flow.metric.peak(direction)
