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
from ..action.horizon import without_idle_start
from ..action.iterate import Iterate
from ..action.minimum import ExitProblem, MinimumAction, UncontrollableError
from ..action.retiming import Retiming
from ..dynamics.attractors import Attractor
from ..dynamics.edges import Bracket, Edge
from ..dynamics.flow import Flow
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
    T = UNSTEADY.horizon * exit.problem.time_scales.duration
    try:
        search.state.begin(name, exit.problem, lambda core: core.begin(T))
    except UncontrollableError as error:
        search.uncontrollable = str(error)
        return False
    if not exit.problem.destination.invariant:
        _add_tail(search, exit)
    return _arrives(search, exit, search.state[name].path[-1])


def _add_tail(search: ExitSearch, exit: Exit) -> None:
    core, iterate, problem = search.core(exit), search.state[exit.name], exit.problem
    leaving = UNSTEADY.tail_folds / problem.destination.rate
    more = min(leaving, UNSTEADY.tail_share * problem.time_scales.duration)
    while round(iterate.grid.tail / more) < UNSTEADY.tails:
        if iterate.grid.tail and _arrives(search, exit, iterate.path[-1]):
            weaker = _run(core, iterate, (1 - problem.tolerance) ** 0.5)
            if not _arrives(search, exit, weaker[-1]):
                break
        tail, after = iterate.grid.tail + more, more
        if not iterate.grid.tail:  # the push was as late as could be, and now needs time to fade
            iterate = without_idle_start(core, iterate)
            tail, after = UNSTEADY.first_tail * more, (UNSTEADY.first_tail + UNSTEADY.fade) * more
        way = Retiming.waiting(iterate.grid, after=after)
        last, grid = iterate, core.fitting(iterate, way, tail)
        core.observer.finished_round(iterate := core.retimed(iterate, [way], grid))
        if abs(iterate.action / last.action - 1) < problem.tolerance / 2:
            break  # at the edge of some basin, if not the goal's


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
    spent = np.cumsum(search.flow.metric.sum(np.einsum("ni,ni->n", iterate.z, iterate.z)))
    last = int(np.searchsorted(spent, UNSTEADY.spent * spent[-1])) + 1
    pair = Bracket(_run(search.core(exit), iterate, UNSTEADY.weaker)[last], iterate.path[last])
    found = tracker.edges(pair, UNSTEADY.rounds) if tracker.returns(pair.inside) else []
    edge = replace(exit.edge, orbit=found[0].orbit, rate=found[0].rate) if found else exit.edge
    return replace(exit, edge=edge)
