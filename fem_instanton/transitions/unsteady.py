"""The way over an edge that does not come to rest, and so is no target.

The path is asked to get well beyond the edge, by a measure that no shift in space changes, after
a noise-free tail. A longer tail leaves less room to fake that, and so the tail grows until the
path really settles at the goal, and would not with a little less noise. Where that measure cannot
tell the goal from another outcome, the path aims at the goal itself.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from dolfinx import fem

from ..action.destinations import AtLevel, AtOrbit, Destination
from ..action.iterate import Iterate
from ..action.minimum import ExitProblem, MinimumAction, UncontrollableError
from ..action.retiming import Retiming
from ..dynamics.attractors import Attractor
from ..dynamics.edges import Bracket, Edge
from ..dynamics.flow import Flow
from ..dynamics.orbits import Orbit
from ..statement.forms import pin_quadrature
from ..statement.views import components
from .exits import Exit, ExitSearch
from .options import UNSTEADY


def over_unsteady_edge(
    search: ExitSearch, home: Attractor, goal: Attractor, edge: Edge, number: int
) -> Exit | None:
    """None if the noise finds no way. `edge` is any unsteady one, and gives the scales."""
    flow, scales = search.flow, edge.time_scales

    def destinations() -> Iterator[tuple[str, Destination]]:
        yield "beyond the edge", _beyond_the_edge(flow, home, goal, edge)
        yield "to the goal", AtOrbit(0.0, goal.closed_orbit(flow, scales.duration))

    past = home.history(flow, UNSTEADY.history * scales.duration)
    for name, destination in destinations():
        problem = ExitProblem(home, past, destination, scales, search.tolerance)
        exit = Exit(f"{number}.{name}", problem, replace(edge, beyond=goal))
        search.begun.append(exit)
        (arrives,) = search.state.map(functools.partial(_climbed, search, exit), [exit.name])
        if arrives:
            search.journal.say(f"  restless edge: action {search.action(exit):.5g}")
            return exit
    return None


def over_known_edge(
    search: ExitSearch, name: str, home: Attractor, goal: Attractor, edge: Edge
) -> Exit:
    """The exit over an edge that is known from a nearby value of a parameter."""
    destination = _beyond_the_edge(search.flow, home, goal, edge)
    problem = ExitProblem(home, home.orbit, destination, edge.time_scales, search.tolerance)
    return Exit(name, problem, edge)


def _beyond_the_edge(flow: Flow, home: Attractor, goal: Attractor, edge: Edge) -> AtLevel:
    """A level of the progress from home to goal, in the fields' means and mean squares."""
    metric, model = flow.metric, flow.discrete.model
    centres = metric.moments(home.state)[0]

    def features(u: np.ndarray) -> np.ndarray:
        means, spreads = (metric.moments(u) - [centres, 0 * centres]) / metric.scales
        return np.array([means, (means**2 + spreads**2) * (not flow.discrete.is_sde)])

    first, way = features(home.state), features(goal.state) - features(home.state)
    slopes = way / np.vdot(way, way)
    at_edge = np.vdot(slopes, features(edge.orbit.states[0]) - first).clip(0, UNSTEADY.latest_edge)
    a, b, c, s = (fem.Constant(model.domain.mesh, v) for v in (*slopes, centres, metric.scales))
    fields = [(u - c[i]) / s[i] for i, u in enumerate(components(model.state))]
    progress = sum(a[i] * u + b[i] * u**2 for i, u in enumerate(fields))
    (form,) = pin_quadrature(model.domain.layout, progress * model.domain.dx)
    level = np.vdot(slopes, first) + at_edge + UNSTEADY.beyond * (1 - at_edge)
    return AtLevel(edge.rate, form, flow.discrete.volume * level)


def _climbed(search: ExitSearch, exit: Exit, name: str) -> bool:
    """Whether a climb was found that settles at the goal."""
    problem = exit.problem
    T = UNSTEADY.horizon * problem.time_scales.duration
    # The first penalty is gentle. Under a later one, a fake would have to leap to the real way.
    tail = 0.0 if problem.destination.invariant else UNSTEADY.first_tail * _addition(problem)
    try:
        search.state.begin(name, problem, lambda core: core.begin(T, tail))
    except UncontrollableError as error:
        search.uncontrollable = str(error)
        return False
    if tail:
        lengthen_tail(search, exit)
    return _arrives(search, exit, search.state[name].path[-1])


def _addition(problem: ExitProblem) -> float:
    """The time that a round adds to the tail."""
    leaving = UNSTEADY.tail_folds / problem.destination.rate
    return min(leaving, UNSTEADY.tail_share * problem.time_scales.duration)


def lengthen_tail(search: ExitSearch, exit: Exit) -> None:
    """Until the climb settles at the goal, and would not with a little less noise."""
    core, iterate, problem = search.core(exit), search.state[exit.name], exit.problem
    more = _addition(problem)
    while round(iterate.grid.tail / more) < UNSTEADY.tails:
        spare = UNSTEADY.overshoot * problem.tolerance
        if _arrives(search, exit, iterate.path[-1]) and not _can_spare(search, exit, spare):
            break
        way = Retiming.waiting(iterate.grid, after=more)
        last, grid = iterate, core.fitting(iterate, way, iterate.grid.tail + more)
        core.observer.finished_round(iterate := core.retimed(iterate, [way], grid))
        if abs(iterate.action / last.action - 1) < problem.tolerance / 2:
            break  # at the edge of some basin, if not the goal's


def _can_spare(search: ExitSearch, exit: Exit, share: float) -> bool:
    """Whether the climb still settles at the goal with a `share` less of its action."""
    weaker = _run(search.core(exit), search.state[exit.name], (1 - share) ** 0.5)
    return _arrives(search, exit, weaker[-1])


def _book_overshoot(search: ExitSearch, exit: Exit) -> None:
    """To reach its level in time, a climb passes the edge by a margin, which a longer one saves."""
    iterate, share = search.state[exit.name], UNSTEADY.least_overshoot * search.tolerance
    while share < 1 / 2 and _can_spare(search, exit, share):
        share *= 2
    if (horizon := iterate.error.horizon) is not None:
        iterate = iterate.with_error(horizon=horizon + share * iterate.action)
        search.state.climbs[exit.name].iterate = iterate


def _run(core: MinimumAction, iterate: Iterate, strength: float) -> np.ndarray:
    sweeps = core.search(iterate.grid, iterate.path[0], 0.0).sweeps
    sweeps.forward(strength * iterate.z)
    return sweeps.path


def _arrives(search: ExitSearch, exit: Exit, u: np.ndarray) -> bool:
    return search.tracker(exit.problem.home).basins.classify(u).attractor is exit.beyond


def as_crossed(search: ExitSearch, exit: Exit) -> Exit:
    """The exit with the edge that its path really passes, which has no `beyond` if it fails."""
    if not exit.edge or exit.edge.recurs:
        return exit
    iterate, tracker = search.state[exit.name], search.tracker(exit.problem.home)
    if not _arrives(search, exit, iterate.path[-1]):
        return replace(exit, edge=replace(exit.edge, beyond=None))
    if iterate.grid.tail:
        _book_overshoot(search, exit)
    spent = np.cumsum(search.flow.metric.sum(np.einsum("ni,ni->n", iterate.z, iterate.z)))
    last = int(np.searchsorted(spent, UNSTEADY.spent * spent[-1])) + 1
    pair = Bracket(_run(search.core(exit), iterate, UNSTEADY.weaker)[last], iterate.path[last])
    found = tracker.edges(pair, UNSTEADY.rounds) if tracker.returns(pair.inside) else []
    # A path may be so near the edge that other steps put it inside. Its own state will then do.
    edge = found[0] if found else replace(exit.edge, orbit=Orbit.resting(pair.outside))
    return replace(exit, edge=replace(exit.edge, orbit=edge.orbit, rate=edge.rate))
