"""The least action, over all times, with which an observable reaches a threshold."""

import itertools
from dataclasses import replace

import numpy as np

from ..action.destinations import AtLevel
from ..action.iterate import Iterate
from ..action.minimum import ExitProblem, MinimumAction, UncontrollableError
from ..action.search import Search
from ..dynamics.attractors import Attractor
from ..dynamics.edges import TimeScales
from ..runtime.errors import InputError, SolverError
from ..runtime.parallel import dot, norm
from .exits import Exit, ExitSearch, milestones
from .options import EVENTS
from .routes import Route, cheapest


def to_event(search: ExitSearch, level: AtLevel) -> Route[Exit]:
    """A way that leaves the basin is also tried as a transition, and a climb from there."""
    home = search.land.home
    if not (direct := _begun(search, home, level, "event")):
        raise InputError(f"The event happens without noise, on the {home.kind} of the start.")
    iterate = search.state[direct[0].name]
    search.land.measure_by(iterate.path)
    states = milestones(search.flow, iterate, EVENTS.milestones)[::-1]
    beyond = next(filter(None, (search.basins.classify(u).attractor for u in states)), home)
    if beyond is not home:
        route = cheapest(search, beyond)
        if last := _begun(search, beyond, level, "last event"):
            route = _joined(search, route, last)
        if route.action < iterate.action * (1 + search.tolerance):
            return route
    return _joined(search, Route(), direct)


def _joined(search: ExitSearch, route: Route[Exit], branches: list[Exit]) -> Route[Exit]:
    """The route, and then the cheapest of some branches."""
    search.finish(branches)
    best, *others = sorted(branches, key=search.action)
    others = [exit for exit in others if search.action(exit) > EVENTS.same * search.action(best)]
    return route.then(best, others, search.action(best))


def _begun(search: ExitSearch, home: Attractor, level: AtLevel, name: str) -> list[Exit]:
    """First iterates of each branch of the event, cheapest first. None are needed if it happens."""
    flow, state = search.flow, search.state
    time = -1 / home.slowest.real if home.at_rest else search.land.time
    past = home.history(flow, EVENTS.history * time)
    penalty = level.terminal_condition(flow, home.state).penalty
    excess = np.array([penalty.residual(u) for u in past.states])
    if excess.max() >= 0:
        return []
    T = home.duration_to(past.times[excess.argmax()], EVENTS.folds * time)
    dt = 1 / (EVENTS.steps * abs(home.slowest)) if home.at_rest else time / EVENTS.moving_steps
    # Until a path shows what step the linearly implicit scheme can take, the implicit one serves.
    scales = TimeScales(T, dt, 0.0, int(T / dt))
    problem = ExitProblem(home, past, replace(level, gap=-excess.max()), scales, search.tolerance)
    try:
        state.map(lambda name: state.begin(name, problem, lambda core: core.begin(T)), [name])
    except UncontrollableError as error:
        raise SolverError(f"The noise cannot reach the event: {error}.") from None
    first = state[name]
    search.begun.append(Exit(name, problem, None))
    if run := list(itertools.islice(flow.run(first.path[-1]), EVENTS.segments)):
        scales = replace(scales, linear_dt=search.tracker(home).steps(run)[1])
        problem = replace(problem, time_scales=scales)
    noises = _pushes(state.core(name, problem), first)
    pushes = {f"{name} {number}": z for number, z in enumerate(noises, 2)}

    def branch(name: str) -> None:
        state.begin(name, problem, lambda core: core.pushed(first, pushes[name]))

    search.begun += [Exit(name, problem, None) for name in pushes]
    state.map(branch, list(pushes))
    return sorted((Exit(name, problem, None) for name in (name, *pushes)), key=search.action)


def _pushes(core: MinimumAction, first: Iterate) -> list[np.ndarray]:
    """Noises unlike the first iterate's, and not much stronger, that get far all the same."""
    search, discrete = core.search(first.grid, first.path[0], 1.0), core.flow.discrete
    sweeps, comm, owned = search.sweeps, discrete.comm, discrete.field_of[: discrete.owned]
    sweeps.forward(0 * first.z)
    fields = np.flatnonzero(discrete.evolving)[: EVENTS.fields]
    means = [sweeps.adjoint(discrete.volumes * (owned == field)) for field in fields]
    size, found = norm(comm, first.z), [first.z]
    for direction in (-first.z, *means, *(-mean for mean in means)):
        z = direction * size / (norm(comm, direction) or 1)
        if any(dot(comm, z, other) > EVENTS.alike * size * norm(comm, other) for other in found):
            continue
        if strength := _strength(search, z):
            found.append(strength * z)
    return found[1:]


def _strength(search: Search, z: np.ndarray) -> float | None:
    """A multiple of `z` that ends near the threshold. Far beyond it, a run may be no solution."""
    low, high, strength = 0.0, np.inf, EVENTS.weakest
    near, far = -EVENTS.near * search.terminal.free_miss, search.terminal.free_miss
    for _ in range(EVENTS.trials):
        excess = (
            float(search.penalty.residual(search.end))
            if search.sweeps.forward(strength * z)
            else np.inf
        )
        if near < excess < far:
            return strength
        low, high = (strength, high) if excess <= near else (low, strength)
        if (strength := min(2 * strength, (low + high) / 2)) > EVENTS.strongest:
            break
    return None
