"""The cheapest way from one state to another, with nothing to tune."""

import contextlib
from collections.abc import Mapping

from ..domains.states import State
from ..dynamics.placed import require_model
from ..placement.cleanup import petsc_cleanup
from ..results.storage import versions
from ..results.transition import Transition
from ..runtime.errors import InputError, positive
from ..runtime.files import File
from ..runtime.options import petsc_defaults
from ..runtime.parallel import one_thread, prepare, warn
from ..solving.checkpoints import Checkpoints
from ..solving.findings import digest
from ..solving.journal import Journal
from ..solving.run import Monitor
from ..statement.ends import Event, Target
from ..statement.model import Model
from .ladder import Ladder
from .report import brought_home
from .request import Request


@petsc_cleanup(collect=True)
def transition(
    model: Model,
    *,
    start: State,
    end: State | Event,
    tolerance: float = 5e-3,
    checkpoint: File | None = None,
    checkpoint_interval: float = 60.0,
    resume: bool = False,
    all_ranks: bool = False,
    petsc_options: Mapping[str, object] | None = None,
    monitor: Monitor | None = None,
    progress: bool = True,
) -> Transition:
    """The most likely way from the attractor of `start` to that of `end`, in any time. Collective.

    Its action is the barrier between the two, or quasipotential. The other arguments are as in
    `solve`, and a result that is not to be trusted comes with a `ResultWarning` as there.

    Args:
        model: The stochastic equation, which must not depend on time.
        start: A rough state. It is run to a steady state, a cycle or a travelling wave.
        end: Another such state; or a saddle; or an `Event`.
        tolerance: The relative error of the action to allow, from T and the time step.
    """
    require_model(model)
    if isinstance(end, Target):
        raise InputError("The end of a transition is a state or an Event. A Target is for solve.")
    if resume and checkpoint is None:
        raise InputError("resume needs the checkpoint file to resume from.")
    comm = model.domain.comm
    prepare(comm)
    request = Request(model, start, end, positive("tolerance", tolerance))
    journal = Journal(bool(progress) and comm.rank == 0)
    with contextlib.ExitStack() as stack:
        stack.enter_context(petsc_defaults(petsc_options))
        stack.enter_context(one_thread())
        checkpoints = None
        if checkpoint is not None:
            interval = positive("checkpoint_interval", checkpoint_interval)
            checkpoints = Checkpoints(comm, checkpoint, interval, request.identity())
            stack.enter_context(checkpoints.in_use(resume))
        found = Ladder(request, journal, checkpoints, resume, all_ranks, monitor).climb(stack)
    result = brought_home(
        model,
        found,
        seconds=comm.bcast(journal.seconds),
        ranks=comm.size,
        parameters=request.parameters(),
        versions=versions(),
        signature=digest(model),
    )
    if comm.bcast(found and found["doubtful"]) or not (result.converged and result.reached):
        warn(comm, result.verdict)
    return result
