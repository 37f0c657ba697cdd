"""A route as the guess for another mesh, or for a nearby value of a parameter.

The search for edges takes thousands of runs, but a known climb needs only a few sweeps more.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..action.destinations import AtLevel
from ..action.grids import uniform
from ..action.horizon import OPTIONS as HORIZON
from ..action.iterate import Iterate, IterateGuess
from ..action.minimum import ExitProblem, MinimumAction
from ..action.refinement import richardson, spacing_ratio
from ..dynamics.attractors import Attractor, Saddle
from ..dynamics.edges import Bracket, Edge, TimeScales, UnsteadyEdge
from ..dynamics.orbits import Orbit
from ..runtime.errors import SolverError
from ..series.frames import Frames
from .exits import Exit, ExitSearch
from .options import EXITS
from .routes import Route
from .saved import ClimbState
from .unsteady import lengthen_tail, over_known_edge


@dataclass(frozen=True)
class ExitGuess:
    """`passes` tells an edge that leads to an attractor from one that is the end itself.

    `time` is about that in which runs return home and leave the edge. `unsteady_rate` is that of
    an edge that never settles, which is not found anew.
    """

    name: str
    climb: IterateGuess
    edge: Frames | None
    passes: bool
    absorbing: bool
    images: int
    time_scales: TimeScales
    time: float
    unsteady_rate: float | None


@dataclass(frozen=True)
class RouteGuess:
    """For each leg, its climb and then its rivals. `work` is that done so far, with no iterates.

    `growth` is the factor by which a change of the parameter is expected to change the action.
    """

    legs: list[list[ExitGuess]]
    work: dict[str, ClimbState]
    cells: int
    growth: float = 1.0


def as_guess(search: ExitSearch, route: Route[Exit]) -> RouteGuess | None:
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


def mechanisms(search: ExitSearch, route: Route[Exit]) -> list[RouteGuess]:
    """The route alone, and then with each rival in the place of its leg. Empty on a cycle."""
    if not all(_is_at_rest(exit) or _has_tail(search, exit) for exit in route.legs):
        return []
    chains = [route.legs]
    for number, (best, others) in enumerate(zip(route.legs, route.others)):
        limit = EXITS.followed * search.action(best)
        for exit in sorted(filter(_is_at_rest, others), key=search.action):
            if exit.beyond is best.beyond and search.action(exit) < limit:
                chains.append((*route.legs[:number], exit, *route.legs[number + 1 :]))
    cells = search.flow.discrete.domain.layout.cell_count
    return [RouteGuess([[_guess(search, exit)] for exit in chain], {}, cells) for chain in chains]


def _is_at_rest(exit: Exit) -> bool:
    return exit.problem.home.at_rest and (not exit.edge or exit.edge.at_rest)


def _has_tail(search: ExitSearch, exit: Exit) -> bool:
    """Whether it leaves a state at rest for a level beyond an unsteady edge."""
    return exit.problem.home.at_rest and bool(search.state[exit.name].grid.tail)


def _guess(search: ExitSearch, exit: Exit) -> ExitGuess:
    return ExitGuess(
        exit.name,
        IterateGuess.of(search.state[exit.name], search.flow.template),
        search.flow.frames(exit.edge.orbit) if exit.edge else None,
        exit.beyond is not None,
        exit.absorbing,
        exit.images,
        exit.problem.time_scales,
        _time(exit.problem),
        exit.problem.destination.rate if _has_tail(search, exit) else None,
    )


def _time(problem: ExitProblem) -> float:
    rate = problem.destination.rate
    return -1 / problem.home.slowest.real + (1 / rate if rate else 0)


def followed(search: ExitSearch, guess: RouteGuess, level: AtLevel | None) -> Route[Exit] | None:
    """The route on this finer mesh, with its errors. None if this mesh has no such route."""
    land, state, discrete = search.land, search.state, search.flow.discrete
    state.climbs |= guess.work
    spacing = spacing_ratio(discrete.model, discrete.domain.layout.cell_count, guess.cells)
    route, home = Route[Exit](), land.home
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
    iterate = guess.climb.on(search.flow.template)
    if not (exit := _exit(search, home, guess, level, iterate)):
        return None
    iterate.path[0] = home.state
    core = search.state.core(exit.name, replace(exit.problem, coarser=iterate.action))
    try:
        core.observer.finished_round(core.on_grid(iterate, iterate.grid))
    except SolverError:
        return None
    search.journal.say(f"  action {search.action(exit):.5g}")
    return exit


def continued(search: ExitSearch, guess: RouteGuess, level: AtLevel | None) -> Route[Exit]:
    """The route at this value of the parameter, with its horizons and steps yet to be refined."""
    route, home, goal = Route[Exit](), search.land.home, search.land.goal
    for old, *_ in guess.legs:
        iterate = old.climb.on(search.flow.template)
        if not (exit := _exit(search, home, old, level, iterate)):
            raise SolverError("The edge state is not to be found here.")
        core = search.core(exit)
        core.observer.finished_round(_continued(core, exit, old, iterate, guess.growth))
        if old.unsteady_rate:
            lengthen_tail(search, exit)
        route, home = route.then(exit, [], search.action(exit)), exit.beyond or home
    if isinstance(goal, Attractor) and home is not goal:
        raise SolverError("The route no longer leads to the end.")
    return route


def _continued(
    core: MinimumAction, exit: Exit, old: ExitGuess, iterate: Iterate, growth: float
) -> Iterate:
    """A climb is stretched between its new ends, and to their pace, and then minimised again."""
    path, grid, stretch = iterate.path, iterate.grid, _time(exit.problem) / old.time
    shift = core.home.state - path[0]
    if exit.edge and old.edge and exit.edge.at_rest:
        way, metric = old.edge.array[0] - path[0], core.flow.metric
        way[core.flow.discrete.fixed] = 0
        progress = metric.dot(path - path[0], way) / metric.dot(way, way)
        shift = shift + np.outer(progress, exit.edge.orbit.states[0] - core.home.state - way)
    times = stretch * grid.times
    moved = Iterate(
        replace(grid, times=times),
        path + shift,
        iterate.z * growth**0.5,
        iterate.action * growth,
    )
    if iterate.error.steps is not None:  # it was halved for that estimate, and will be again
        times = times[::2]
    stable = max(exit.problem.time_scales.linear_dt, times[1] / stretch)
    if not grid.implicit and times[1] > stable:
        times = uniform(times[-1], stable).times
    iterate = core.regridded(core.on_grid(moved, replace(grid, times=times)))
    if grid.tail:  # before which H says nothing of the horizon
        return iterate
    # The horizon was long enough next door. If H agrees, no longer one need be tried.
    saving = abs(core.hamiltonian(iterate)[0] @ iterate.grid.dts) / 2
    enough = saving < HORIZON.share * exit.problem.tolerance * iterate.action
    tried = old.climb.outline.error.horizon is not None and not iterate.horizon_too_short
    return iterate.with_error(horizon=0.0) if enough and tried else iterate


def _exit(
    search: ExitSearch, home: Attractor, guess: ExitGuess, level: AtLevel | None, iterate: Iterate
) -> Exit | None:
    """That which a guess stands for here, if there is one."""
    if not home.at_rest:
        return None
    if guess.edge and guess.unsteady_rate:
        if not isinstance(goal := search.land.goal, Attractor):
            return None
        orbit, sides = Orbit.resting(guess.edge.array[0]), Bracket(home.state, goal.state)
        unsteady = UnsteadyEdge(orbit, guess.unsteady_rate, sides, goal, guess.time_scales)
        return over_known_edge(search, guess.name, home, goal, unsteady)
    if guess.edge:
        # A parameter may set a conserved quantity, which the edge state shares with home.
        near = guess.edge.array[0] - search.basins.conserved(home, iterate.path[0])
        if not (edge := _edge(search, home, near, guess.passes)):
            return None
        exit = Exit.over(guess.name, home, edge, search.tolerance, guess.absorbing)
        # Shifted copies of a droplet, which the search counts too, merge where it becomes uniform.
        merged = _is_uniform(search, edge.orbit.states[0]) and not _is_uniform(search, near)
        return replace(exit, images=1 if merged else guess.images)
    assert level
    search.land.measure_by(iterate.path)
    if level.terminal_condition(search.flow, home.state).needless:
        return None
    problem = ExitProblem(home, home.orbit, level, guess.time_scales, search.tolerance)
    return Exit(guess.name, problem, None, guess.images)


def _is_uniform(search: ExitSearch, u: np.ndarray) -> bool:
    metric = search.flow.metric
    return bool(np.linalg.norm(metric.moments(u)[1] / metric.scales) < EXITS.flat)


def _edge(search: ExitSearch, home: Attractor, near: np.ndarray, passes: bool) -> Edge | None:
    discrete, tracker = search.flow.discrete, search.tracker(home)
    near[discrete.fixed] = discrete.fixed_values[0]
    if not isinstance(saddle := search.basins.rest_near(near, EXITS.saddle_reach), Saddle):
        return None
    if not passes:
        return tracker.bordering(saddle)
    edge = tracker.at_saddle(saddle)
    return replace(edge, beyond=search.basins.enrol(edge.beyond)) if edge and edge.beyond else None
