"""The best checked route that a search had when its time was up."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from ..action.status import ErrorBudget, Stage, Status
from ..dynamics.attractors import Attractor, Saddle
from ..runtime.errors import SolverError
from ..runtime.limits import enforced
from .exits import Exit, ExitSearch
from .findings import FoundRoute, findings
from .routes import Route
from .state import SearchState
from .unsteady import as_crossed

_TRIES = 3  # routes that are checked, cheapest first, as the time for that is over the limit


class _Climb(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def beyond(self) -> Attractor | None: ...


@dataclass
class SearchSoFar:
    """A search on one mesh. It has a `route` once it knows the cheapest."""

    search: ExitSearch
    route: Route[Exit] | None = None

    def best(self, own_mesh: bool) -> FoundRoute | None:
        """Collective on the ranks of the search."""
        search, land = self.search, self.search.land
        search.state.gather()
        exits = [exit for exit in search.begun if exit.name in search.state]
        routes = [self.route] if self.route else []
        routes += (
            self._route(chain, exits)
            for chain in chains(search.state, exits, lambda e: e.problem.home, land.home, land.goal)
        )
        left = [Stage.REFINEMENT] if self.route else [Stage.SEARCH, Stage.REFINEMENT]
        return first_checked(routes, self._found, left if own_mesh else [*left, Stage.MESH])

    def _route(self, chain: list[Exit], exits: list[Exit]) -> Route[Exit]:
        route: Route[Exit] = Route()
        for leg in chain:
            others = [e for e in exits if e is not leg and e.problem.home is leg.problem.home]
            route = route.then(leg, others, self.search.action(leg))
        return route

    def _found(self, route: Route[Exit]) -> FoundRoute:
        legs = tuple(as_crossed(self.search, exit) for exit in route.legs)
        return findings(self.search, replace(route, legs=legs), finished=False)


def chains[C: _Climb](
    state: SearchState,
    climbs: Sequence[C],
    home_of: Callable[[C], Attractor],
    start: Attractor,
    goal: Attractor | Saddle | None,
) -> list[list[C]]:
    """Those from `start` to `goal`, cheapest first. A climb with nothing beyond it is the last."""

    def onward(here: Attractor, chain: list[C]) -> Iterator[list[C]]:
        for climb in (climb for climb in climbs if home_of(climb) is here):
            if not climb.beyond or climb.beyond is goal:
                yield [*chain, climb]
            elif all(home_of(earlier) is not climb.beyond for earlier in chain):
                yield from onward(climb.beyond, [*chain, climb])

    return sorted(onward(start, []), key=lambda chain: sum(state[c.name].action for c in chain))


def first_checked[R](
    routes: Sequence[R], found_of: Callable[[R], FoundRoute], left: Iterable[Stage]
) -> FoundRoute | None:
    """The first that passes the checks. It has no error bar, as none would cover its error."""
    for route in routes[:_TRIES]:
        try:
            with enforced(False):
                found = found_of(route)
        except SolverError:
            continue
        if found.outcome.reached and all(check.passed for check in found.outcome.checks):
            outcome = replace(
                found.outcome, status=Status.TIME_LIMIT, unfinished=tuple(left), error=ErrorBudget()
            )
            legs = tuple(replace(leg, action_error=None) for leg in found.legs)
            return replace(found, outcome=outcome, legs=legs)
    return None
