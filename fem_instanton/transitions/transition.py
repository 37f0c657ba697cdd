"""The cheapest way from one state to another, with nothing to tune."""

import contextlib
from collections.abc import Mapping

from ..action.findings import digest
from ..action.minimum import OPTIONS
from ..action.supervisor import Monitor, supervised
from ..action.trajectory import interpolated, own_spaces
from ..domains.states import State
from ..dynamics.placed import require_model
from ..placement.cleanup import petsc_cleanup
from ..results.result import Origin
from ..results.transition import Transition
from ..runtime.errors import InputError, positive
from ..runtime.files import File
from ..runtime.limits import history_within_limits, limited
from ..runtime.parallel import prepare
from ..statement.ends import Event, Target
from ..statement.model import Model
from .comoving import frozen, thawed
from .findings import FoundRoute
from .forced.transition import forced_route
from .request import Request
from .sequence import MeshSequence


@petsc_cleanup(collect=True)
def transition(
    model: Model,
    *,
    start: State,
    end: State | Event,
    tolerance: float = 5e-3,
    period: float | None = None,
    checkpoint: File | None = None,
    checkpoint_interval: float = 60.0,
    resume: bool = False,
    all_ranks: bool = False,
    time_limit: float | None = None,
    memory: float | None = None,
    petsc_options: Mapping[str, object] | None = None,
    monitor: Monitor | None = None,
    progress: bool = True,
) -> Transition:
    """The most likely way from the attractor of `start` to that of `end`, in any time. Collective.

    Its action is the barrier between the two, or quasipotential. The other arguments are as in
    `solve`, and a result that is not to be trusted comes with a `ResultWarning` as there.

    Args:
        model: The stochastic equation. If it depends on time, it needs a `period`.
        start: A rough state. It is run to a steady state, a cycle or a travelling wave.
        end: Another such state; or a saddle; or an `Event`.
        tolerance: The relative error of the action to allow, from T and the time step.
        period: That of a forcing. The states are then those at t = 0, each is run to a periodic
            orbit, and the path crosses in the best phase.
        time_limit: The seconds after which the search stops. The best path so far is then checked,
            and returned as not converged. If there is none, a `SolverError` is raised.
        memory: The bytes that the search may take on a node. The default is what is available. If
            it needs more, an `InputError` is raised.
    """
    require_model(model)
    if isinstance(end, Target):
        raise InputError("The end of a transition is a state or an Event. A Target is for solve.")
    comm = model.domain.comm
    prepare(comm)
    period = None if period is None else positive("period", period)
    time_limit = None if time_limit is None else positive("time_limit", time_limit)
    memory = None if memory is None else positive("memory", memory)
    request = Request(model, start, end, positive("tolerance", tolerance), period)
    with supervised(comm, progress, petsc_options, monitor) as supervisor:
        journal, identity = supervisor.journal, request.identity()
        journal.time_limit = time_limit
        with (
            supervisor.checkpointing(comm, checkpoint, checkpoint_interval, resume, identity),
            contextlib.ExitStack() as stack,
            limited(time_limit, memory),
        ):
            # Refuse at once a mesh on which not even the shortest path fits.
            size = model.state.x.array.size
            history_within_limits(comm, OPTIONS.fewest_graded, size, 0, 0, True)
            with journal.doing("looking for a frame that moves with the start"):
                frame, request = frozen(request)
            if request.period:
                held = forced_route(request, supervisor, resume, all_ranks, stack)
            else:
                held = MeshSequence(request, supervisor, resume, all_ranks).run(stack)
        journal.stage = "putting the result together"
        found = interpolated(comm, held, own_spaces(model))
        assert found
        result = as_transition(request, found)
        return thawed(model, frame, result) if frame else result


def as_transition(request: Request, found: FoundRoute) -> Transition:
    """From what was found, on the model's own mesh. Collective."""
    model = request.model
    return found.result(
        Transition,
        model,
        found.work,
        parameters=request.parameters(),
        origin=Origin(
            signature=digest(model), algebraic=model.forms.constraints.algebraic, ends=request.ends
        ),
        legs=tuple(leg.leg(found.trajectory) for leg in found.legs),
        others=tuple(leg.leg(found.trajectory) for leg in found.others),
    )
