"""The least action, over all times, with which an observable reaches a threshold."""

import itertools
from dataclasses import replace

import numpy as np
import ufl

from ..dynamics.basins import Attractor
from ..dynamics.edges import Pace
from ..runtime.errors import InputError, SolverError
from ..runtime.parallel import dot, norm
from .aims import AtLevel, free_run
from .attempts import Attempt
from .climb import Climb, Course, UnreachableError
from .exits import Exit, Explorer, milestones
from .routes import Route, cheapest

_DIRECTIONS = 6  # the most fields whose means are pushed, in search of other branches


def to_event(explorer: Explorer, observable: ufl.Form, threshold: float) -> Route:
    """A way that leaves the basin is also tried as a transition, and a climb from there."""
    home, aim = explorer.land.home, AtLevel(observable, threshold)
    if not (direct := _begun(explorer, home, aim, "event")):
        raise InputError(f"The event happens without noise, on the {home.kind} of the start.")
    attempt, flow = explorer.ledger.kept(direct[0].name), explorer.flow
    explorer.land.measure_by(attempt.path)
    fates = (explorer.basins.fate(u).attractor for u in milestones(flow, attempt, 8)[::-1])
    beyond = next((attractor for attractor in fates if attractor), home)
    if beyond is not home:
        route = cheapest(explorer, beyond)
        if last := _begun(explorer, beyond, aim, "last event"):
            route = _joined(explorer, route, last)
        if route.action < attempt.action * (1 + explorer.tolerance):
            return route
    return _joined(explorer, Route(), direct)


def _joined(explorer: Explorer, route: Route, branches: list[Exit]) -> Route:
    """The route, and then the cheapest of some branches."""
    explorer.finish(branches)
    best, *others = sorted(branches, key=explorer.action)
    others = [exit for exit in others if explorer.action(exit) > 1.01 * explorer.action(best)]
    return Route((*route.legs, best), (*route.others, others), route.action + explorer.action(best))


def _begun(explorer: Explorer, home: Attractor, aim: AtLevel, name: str) -> list[Exit]:
    """First attempts at each branch of the event, cheapest first. None are needed if it happens."""
    flow, ledger, past = explorer.flow, explorer.ledger, home.orbit
    time = -1 / home.slowest.real if home.slowest else explorer.land.time
    if home.kind == "travelling wave":
        past = free_run(flow, home.state, 40 * time)
    penalty = aim.goal(flow, home.state).penalty
    excess = np.array([penalty.residual(u) for u in past.states])
    if excess.max() >= 0:
        return []
    T = 4 * time
    if home.kind == "cycle":  # end at the phase that comes closest by itself
        T = past.duration * np.ceil(T / past.duration) + past.times[excess.argmax()]
    dt = 0.25 / abs(home.slowest) if home.slowest else time / 16
    # Until a path shows what step the linearly implicit scheme can take, the implicit one serves.
    pace = Pace(T, dt, 0.0, int(T / dt))
    course = Course(home, past, replace(aim, gap=-excess.max()), pace, explorer.tolerance)

    def begin(name: str) -> None:
        climb = ledger.climb(name, course)
        try:
            climb.keep(ledger.attempt(name) or climb.begin(T))
        except UnreachableError as error:
            raise SolverError(f"The noise cannot reach the event: {error}.") from None

    ledger.map(begin, [name])
    first = ledger.kept(name)
    run = list(itertools.islice(flow.run(first.path[-1]), 12))
    if run:
        course = replace(course, pace=replace(pace, linear_dt=explorer.tracker(home).steps(run)[1]))
    pushes = {
        f"{name} {i + 2}": z for i, z in enumerate(_pushes(ledger.climb(name, course), first))
    }

    def branch(name: str) -> None:
        climb = ledger.climb(name, course)
        climb.keep(ledger.attempt(name) or climb.pushed(first, pushes[name]))

    ledger.map(branch, list(pushes))
    return sorted((Exit(name, course, None) for name in (name, *pushes)), key=explorer.action)


def _pushes(climb: Climb, first: Attempt) -> list[np.ndarray]:
    """Noises unlike the first attempt's, and not much stronger, that get far all the same."""
    search = climb.search(first.grid, first.path[0], 1.0)
    sweeps, discrete, comm = search.sweeps, climb.flow.discrete, climb.flow.discrete.comm
    sweeps.forward(0 * first.z)
    fields = np.flatnonzero(discrete.evolving)[:_DIRECTIONS]
    means = [
        sweeps.adjoint(discrete.volumes * (discrete.field_of[: discrete.owned] == f))
        for f in fields
    ]
    size, found = norm(comm, first.z), [first.z]
    for direction in (-first.z, *means, *(-mean for mean in means)):
        z = direction * size / (norm(comm, direction) or 1)
        if any(dot(comm, z, other) > 0.5 * size * norm(comm, other) for other in found):
            continue
        for strength in (0.5, 1, 2):
            sound = sweeps.forward(strength * z)
            if sound and search.penalty.residual(search.end) > -0.3 * search.goal.free_miss:
                found.append(strength * z)
                break
    return found[1:]
