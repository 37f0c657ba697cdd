"""A transition under a periodic forcing, from the request to its findings."""

import contextlib

from mpi4py import MPI

from ...action.supervisor import Supervisor
from ...algebra.discretisation import Discretisation
from ...checks.outcome import failure
from ...dynamics.forced.basins import forced_survey
from ...dynamics.forced.period import boundary_steps, forcing_steps
from ...placement.pool import TaskPool
from ...runtime.parallel import in_step
from ..findings import FoundRoute
from ..request import Request
from ..saved import Checkpoint
from ..state import SearchState
from .findings import findings
from .meshes import mesh_error
from .search import ForcedSearch

_FINER = 4  # times the steps, for a search whose answer has failed a check


def forced_route(
    request: Request, supervisor: Supervisor, resume: bool, share: bool, stack: contextlib.ExitStack
) -> FoundRoute | None:
    """Collective on the model's ranks. Only those that hold the mesh hold what was found."""
    assert request.period
    comm, steps = request.model.domain.comm, boundary_steps(request.model, request.period)
    fine, coarse, _ = request.place(share, stack, None)
    with in_step(comm):
        found = _found(request, supervisor, resume, fine, coarse, steps) if fine else None
    return None if fine and fine.comm.size == 1 and comm.rank else found  # one copy is enough


def _found(
    request: Request,
    supervisor: Supervisor,
    resume: bool,
    fine: Discretisation,
    coarse: Discretisation | None,
    steps: int,
) -> FoundRoute:
    assert request.period
    states, level, journal = request.values(fine), request.level, supervisor.journal
    if level:
        steps = max(steps, forcing_steps(fine, request.period, *states, level.observable))
    content = supervisor.checkpoints.read(fine.comm) if supervisor.checkpoints and resume else None
    fewest = 0
    for _ in range(2):
        land = forced_survey(fine, request.period, *states, steps, fewest)
        state = SearchState(land.basins.flow, TaskPool(MPI.COMM_SELF), supervisor)
        state.saves = request.model.domain.comm.rank < fine.comm.size
        if content:
            state.climbs = Checkpoint(content).climbs(state.flow)
            journal.resume(Checkpoint(content).seconds, state.sweeps)
        search = ForcedSearch(land, state, request.tolerance)
        legs = search.to_event(level) if level else search.to_goal(land.goal or land.home)
        for exit in (leg.exit for leg in legs):
            core, iterate, error = exit.core, state[exit.name], None
            if coarse:
                error = mesh_error(
                    core, iterate, coarse, state.recorder(f"{exit.name} coarser", False)
                )
            core.observer.finished_round(core.refined(iterate).with_error(mesh=error))
        state.offer(force=True)
        found = findings(search, legs)
        if all(check.passed for check in found.outcome.checks):
            break
        journal.say(f"  {failure(found.outcome.checks)}")
        fewest, content = _FINER * land.basins.strobe.steps, None
    return found
