"""The way over an edge that does not come to rest, and so is no target.

The path is asked to get well beyond the edge, by a measure that no shift in space changes, after
a noise-free tail. A longer tail leaves less room to fake that, and so the tail grows until the
path really settles at the goal, and would not with a little less noise. Where that measure cannot
tell the goal from another outcome, the path aims at the goal itself.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from dolfinx import fem

from ..dynamics.basins import Attractor
from ..dynamics.edges import Bracket, Edge
from ..dynamics.flow import Flow
from ..dynamics.orbits import Orbit
from ..statement.forms import pin_quadrature
from ..statement.views import components
from .aims import Aim, AtLevel, AtOrbit, free_run
from .attempts import Attempt
from .climb import Climb, Course, UnreachableError
from .exits import Exit, Explorer
from .timing import Retiming

_TAILS = 8


def push(
    explorer: Explorer, home: Attractor, goal: Attractor, edge: Edge, number: int
) -> Exit | None:
    """None if the noise finds no way. `edge` is any restless one, and gives the scales."""
    flow, ledger = explorer.flow, explorer.ledger
    past = home.orbit
    if home.kind == "travelling wave":
        past = free_run(flow, home.state, 8 * edge.pace.duration)
    edge = replace(edge, beyond=goal)
    for name, aim in _AIMS.items():
        course = Course(home, past, aim(flow, home, edge), edge.pace, explorer.tolerance)
        exit = Exit(f"{number}.{name}", course, edge)
        (arrives,) = ledger.map(functools.partial(_pushed, explorer, exit), [exit.name])
        if arrives:
            ledger.journal.say(f"  restless edge: action {explorer.action(exit):.5g}")
            return exit
    return None


def _beyond_the_edge(flow: Flow, home: Attractor, edge: Edge) -> AtLevel:
    """A level of the progress from home to goal, in the fields' means and mean squares."""
    assert edge.beyond
    metric, model = flow.metric, flow.discrete.model
    centres = metric.moments(home.state)[0]

    def features(u: np.ndarray) -> np.ndarray:
        means, spreads = (metric.moments(u) - [centres, 0 * centres]) / metric.scales
        return np.array([means, (means**2 + spreads**2) * (not flow.discrete.is_sde)])

    first, way = features(home.state), features(edge.beyond.state) - features(home.state)
    slopes = way / np.vdot(way, way)
    at_edge = np.clip(np.vdot(slopes, features(edge.orbit.states[0]) - first), 0, 0.9)
    a, b, c, s = (fem.Constant(model.domain.mesh, v) for v in (*slopes, centres, metric.scales))
    fields = [(u - c[i]) / s[i] for i, u in enumerate(components(model.state))]
    progress = sum(a[i] * u + b[i] * u**2 for i, u in enumerate(fields))
    (form,) = pin_quadrature(model.domain.layout, progress * model.domain.dx)
    volume = flow.discrete.volume
    return AtLevel(form, volume * (np.vdot(slopes, first) + 0.4 + 0.6 * at_edge), edge.rate)


def _at_the_goal(flow: Flow, home: Attractor, edge: Edge) -> AtOrbit:
    goal = edge.beyond
    assert goal
    if goal.kind != "travelling wave":
        return AtOrbit(goal.orbit, 0.0)
    for length in (8, 32):
        run = free_run(flow, goal.state, length * edge.pace.duration)
        if turn := run.last_turn(flow.metric, 2e-2):
            return AtOrbit(Orbit(turn.times[::2], turn.states[::2]), 0.0)
    return AtOrbit(Orbit(run.times[::4], run.states[::4]), 0.0)


_AIMS: dict[str, Callable[[Flow, Attractor, Edge], Aim]] = {
    "beyond the edge": _beyond_the_edge,
    "to the goal": _at_the_goal,
}


def _pushed(explorer: Explorer, exit: Exit, name: str) -> bool:
    """Whether a climb was found that settles at the goal."""
    climb = explorer.ledger.climb(name, exit.course)
    try:
        attempt = explorer.ledger.attempt(name) or climb.begin(2.5 * exit.course.pace.duration)
    except UnreachableError as error:
        explorer.unreachable = str(error)
        return False
    climb.keep(attempt)
    if isinstance(exit.course.aim, AtLevel):
        attempt = _tailed(explorer, exit, climb, attempt)
    return arrives(explorer, exit, attempt.path[-1])


def _tailed(explorer: Explorer, exit: Exit, climb: Climb, attempt: Attempt) -> Attempt:
    more = min(1.5 / exit.course.aim.rate, exit.course.pace.duration / 3)
    while attempt.grid.tail < (_TAILS - 0.5) * more:
        if attempt.grid.tail and arrives(explorer, exit, attempt.path[-1]):
            weaker = _run(climb, attempt, (1 - exit.course.tolerance) ** 0.5)
            if not arrives(explorer, exit, weaker[-1]):
                break
        way = Retiming.waiting(attempt.grid, after=more)
        last, grid = attempt, climb.fitting(attempt, way, attempt.grid.tail + more)
        climb.keep(attempt := climb.retimed(attempt, [way], grid))
        if abs(attempt.action / last.action - 1) < exit.course.tolerance / 2:
            break  # at the edge of some basin, if not the goal's
    return attempt


def _run(climb: Climb, attempt: Attempt, strength: float) -> np.ndarray:
    sweeps = climb.search(attempt.grid, attempt.path[0], 0.0).sweeps
    sweeps.forward(strength * attempt.z)
    return sweeps.path


def arrives(explorer: Explorer, exit: Exit, u: np.ndarray) -> bool:
    assert exit.edge
    return explorer.tracker(exit.course.home).basins.fate(u).attractor is exit.edge.beyond


def crossing(explorer: Explorer, exit: Exit) -> Exit:
    """The exit with the edge that its path really passes, which has no `beyond` if it fails."""
    attempt = explorer.ledger.attempt(exit.name)
    if not (attempt and exit.edge and exit.edge.kind == "restless"):
        return exit
    if not arrives(explorer, exit, attempt.path[-1]):
        return replace(exit, edge=replace(exit.edge, beyond=None))
    climb, tracker = (
        explorer.ledger.climb(exit.name, exit.course),
        explorer.tracker(exit.course.home),
    )
    spent = np.cumsum(explorer.flow.metric.sum(np.einsum("ni,ni->n", attempt.z, attempt.z)))
    last = int(np.searchsorted(spent, 0.999 * spent[-1])) + 1
    weaker = _run(climb, attempt, 0.9)[last]
    found = tracker.edges(Bracket(weaker, attempt.path[last]), 2) if tracker.returns(weaker) else []
    edge = replace(exit.edge, orbit=found[0].orbit, rate=found[0].rate) if found else exit.edge
    return replace(exit, edge=edge)
