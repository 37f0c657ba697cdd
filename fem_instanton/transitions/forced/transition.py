"""A transition under a periodic forcing, from the request to its findings."""

import contextlib

from mpi4py import MPI

from ...action.status import Stage
from ...action.supervisor import Supervisor
from ...algebra.discretisation import Discretisation
from ...checks.outcome import failure
from ...dynamics.forced.basins import forced_survey
from ...dynamics.forced.period import boundary_steps, forcing_steps
from ...placement.pool import TaskPool
from ...runtime.limits import OutOfTime, enforced, share_memory
from ...runtime.parallel import in_step, together
from ..findings import FoundRoute
from ..request import Request
from ..routes import Route
from ..saved import Checkpoint
from ..state import SearchState
from ..unfinished import chains, first_checked
from .findings import findings
from .meshes import mesh_error
from .search import ForcedExit, ForcedSearch

_FINER = 4  # times the steps, for a search whose answer has failed a check


def forced_route(
    request: Request, supervisor: Supervisor, resume: bool, share: bool, stack: contextlib.ExitStack
) -> FoundRoute | None:
    """Collective on the model's ranks. Only those that hold the mesh hold what was found."""
    assert request.period
    comm, steps = request.model.domain.comm, boundary_steps(request.model, request.period)
    (fine, coarse, pool), found = request.place(share, stack, None), None
    with in_step(comm), together(pool.comm):
        if fine:
            share_memory(fine.comm, pool.comm)
            with contextlib.suppress(OutOfTime):  # of copies, only the first one's counts
                found = _found(request, supervisor, resume, fine, coarse, steps)
    if comm.bcast(found is None):
        raise OutOfTime
    return None if fine and fine.comm.size == 1 and comm.rank else found  # one copy is enough


def _found(
    request: Request,
    supervisor: Supervisor,
    resume: bool,
    fine: Discretisation,
    coarse: Discretisation | None,
    steps: int,
) -> FoundRoute | None:
    assert request.period
    states, level, journal = request.values(fine), request.level, supervisor.journal
    if level:
        steps = max(steps, forcing_steps(fine, request.period, *states, level.observable))
    content = supervisor.checkpoints.read(fine.comm) if supervisor.checkpoints and resume else None
    fewest = 0
    for _ in range(2):
        journal.stage = "finding the periodic orbits"
        land = forced_survey(fine, request.period, *states, steps, fewest)
        state = SearchState(land.basins.flow, TaskPool(MPI.COMM_SELF), supervisor)
        state.saves = request.model.domain.comm.rank < fine.comm.size
        if content:
            state.climbs = Checkpoint(content).climbs(state.flow)
            journal.resume(Checkpoint(content).seconds, state.sweeps)
        search = ForcedSearch(land, state, request.tolerance)
        route: Route[ForcedExit] = Route()
        try:
            journal.stage = "searching for the cheapest path"
            route = search.to_event(level) if level else search.to_goal(land.goal or land.home)
            journal.stage = "refining the cheapest path"
            _refine(state, route, coarse)
        except OutOfTime:
            journal.stage = "out of time, checking the path"
            return _best_so_far(search, route)
        state.offer(force=True)
        journal.stage = "checking the path"
        with enforced(False):
            found = findings(search, route)
        if all(check.passed for check in found.outcome.checks):
            break
        journal.say(f"  {failure(found.outcome.checks)}")
        fewest, content = _FINER * land.basins.strobe.steps, None
    return found


def _refine(state: SearchState, route: Route[ForcedExit], coarse: Discretisation | None) -> None:
    for exit in route.legs:
        core, iterate, error = exit.core, state[exit.name], None
        if coarse:
            error = mesh_error(core, iterate, coarse, state.recorder(f"{exit.name} coarser", False))
        core.observer.finished_round(core.refined(iterate).with_error(mesh=error))


def _best_so_far(search: ForcedSearch, best: Route[ForcedExit]) -> FoundRoute | None:
    """The `best` route has legs if the search for it had ended."""
    state, land = search.state, search.land
    state.gather()
    exits = [exit for exit in search.begun.values() if exit.name in state]
    routes = [best] if best.legs else []
    for chain in chains(state, exits, lambda exit: exit.core.home, land.home, land.goal):
        routes.append(Route(tuple(chain)))
    left = [Stage.REFINEMENT] if best.legs else [Stage.SEARCH, Stage.REFINEMENT]
    return first_checked(routes, lambda route: findings(search, route, finished=False), left)
