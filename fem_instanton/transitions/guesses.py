"""A route as the guess for another mesh.

The search for edges takes thousands of runs, but a known climb needs only a few sweeps more.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..action.destinations import AtLevel
from ..action.iterate import Iterate, IterateGuess
from ..action.minimum import ExitProblem
from ..action.refinement import richardson, spacing_ratio
from ..dynamics.attractors import Attractor, Saddle
from ..dynamics.edges import Edge, TimeScales
from ..runtime.errors import SolverError
from ..series.frames import Frames
from .exits import Exit, ExitSearch
from .options import EXITS
from .routes import Route
from .saved import ClimbState


@dataclass(frozen=True)
class ExitGuess:
    """`passes` tells an edge that leads to an attractor from one that is the end itself."""

    name: str
    climb: IterateGuess
    edge: Frames | None
    passes: bool
    absorbing: bool
    images: int
    time_scales: TimeScales


@dataclass(frozen=True)
class RouteGuess:
    """For each leg, its climb and then its rivals. `work` is that done so far, with no iterates."""

    legs: list[list[ExitGuess]]
    work: dict[str, ClimbState]
    cells: int


def as_guess(search: ExitSearch, route: Route) -> RouteGuess | None:
    """None unless the route runs between states that are at rest."""
    if not all(map(_is_at_rest, route.legs)):
        return None
    legs = []
    for best, others in zip(route.legs, route.others):
        limit = EXITS.rival * search.action(best)
        rivals = [e for e in others if search.action(e) < limit and e.beyond is best.beyond]
        legs.append([_guess(search, exit) for exit in [best, *filter(_is_at_rest, rivals)]])
    work = {name: replace(climb, iterate=None) for name, climb in search.state.climbs.items()}
    return RouteGuess(legs, work, search.flow.discrete.domain.layout.cell_count)


def _is_at_rest(exit: Exit) -> bool:
    return exit.problem.home.at_rest and (not exit.edge or exit.edge.at_rest)


def _guess(search: ExitSearch, exit: Exit) -> ExitGuess:
    return ExitGuess(
        exit.name,
        IterateGuess.of(search.state[exit.name], search.flow.template),
        search.flow.frames(exit.edge.orbit) if exit.edge else None,
        exit.beyond is not None,
        exit.absorbing,
        exit.images,
        exit.problem.time_scales,
    )


def followed(search: ExitSearch, guess: RouteGuess, level: AtLevel | None) -> Route | None:
    """The route on this finer mesh, with its errors. None if this mesh has no such route."""
    land, state, discrete = search.land, search.state, search.flow.discrete
    state.climbs |= guess.work
    spacing = spacing_ratio(discrete.model, discrete.domain.layout.cell_count, guess.cells)
    route, home = Route(), land.home
    for guesses in guess.legs:
        exits = [_followed(search, home, exit, level) for exit in guesses]
        if not exits[0]:
            return None
        for exit, coarse in zip(exits, guesses):
            if exit:
                ratio = spacing ** exit.problem.destination.mesh_order(discrete.model)
                error = richardson(search.action(exit), coarse.climb.outline.action, ratio)
                state.climbs[exit.name].iterate = state[exit.name].with_error(mesh=error)
        best, *others = sorted(filter(None, exits), key=search.action)
        route, home = route.then(best, others, search.action(best)), best.beyond or home
    return None if isinstance(land.goal, Attractor) and home is not land.goal else route


def _followed(
    search: ExitSearch, home: Attractor, guess: ExitGuess, level: AtLevel | None
) -> Exit | None:
    if not home.at_rest:
        return None
    iterate: Iterate = guess.climb.on(search.flow.template)
    iterate.path[0] = home.state
    if guess.edge:
        if not (edge := _edge(search, home, guess.edge.array[0], guess.passes)):
            return None
        exit = Exit.over(guess.name, home, edge, search.tolerance, guess.absorbing)
    else:
        assert level
        search.land.measure_by(iterate.path)
        problem = ExitProblem(home, home.orbit, level, guess.time_scales, search.tolerance)
        exit = Exit(guess.name, problem, None)
    core = search.state.core(exit.name, replace(exit.problem, coarser=iterate.action))
    try:
        core.observer.finished_round(core.on_grid(iterate, iterate.grid))
    except SolverError:
        return None
    search.journal.say(f"  action {search.action(exit):.5g}")
    return replace(exit, images=guess.images)


def _edge(search: ExitSearch, home: Attractor, near: np.ndarray, passes: bool) -> Edge | None:
    discrete, tracker = search.flow.discrete, search.tracker(home)
    near[discrete.fixed] = discrete.fixed_values[0]
    if not isinstance(saddle := search.basins.rest_near(near, EXITS.saddle_reach), Saddle):
        return None
    if not passes:
        return tracker.bordering(saddle)
    edge = tracker.at_saddle(saddle)
    return replace(edge, beyond=search.basins.enrol(edge.beyond)) if edge and edge.beyond else None
