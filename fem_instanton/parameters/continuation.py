"""The barrier between two states, as a function of a parameter."""

import contextlib
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from dolfinx import fem

from ..action.checkpoints import Checkpoints
from ..action.supervisor import supervised
from ..domains.states import State
from ..dynamics.placed import require_model
from ..placement.cleanup import older_objects_spared, petsc_cleanup
from ..results.curve import Curve, Mechanism
from ..results.interpolant import Axis
from ..runtime.errors import InputError, number, positive, text
from ..runtime.files import File
from ..runtime.parallel import prepare, warn
from ..statement.ends import Event, Target
from ..statement.model import Model
from .branches import Branch, Site, branches
from .parameter import require_used, resolved, set_to
from .points import Point, PointSolver
from .tracing import OPTIONS, Tracer, Visit

_SHORT_OF_FOLD = 0.01  # of the way there, for the last point: the rest is a power law
_SHORT_OF_MOVING_FOLD = 0.05  # as runs locate that less well
_DECADE = 10  # the ratio of the two values from which the steps are geometric


@petsc_cleanup(collect=True)
def continuation(
    model: Model,
    parameter: fem.Constant | str,
    *,
    between: Sequence[float],
    start: State,
    end: State | Event,
    tolerance: float = 5e-3,
    period: float | None = None,
    epsilon: float | None = None,
    name: str | None = None,
    checkpoint: File | None = None,
    resume: bool = False,
    all_ranks: bool = False,
    petsc_options: Mapping[str, object] | None = None,
    progress: bool = True,
) -> Curve:
    """The barrier of `transition` along a parameter, with its rivals and its fold. Collective.

    The parameter is left as it was. A curve with gaps or doubts comes with a `ResultWarning`.

    Args:
        model: The stochastic equation.
        parameter: A scalar Constant, or the name of one of an SDE's parameters.
        between: Two values. The curve goes from the first towards the second.
        start, end: As in `transition`, for the first value.
        tolerance: The relative error to allow in each point's action, and between the points.
        period: That of a forcing, as in `transition`. The parameter must not change it.
        epsilon: A noise strength, at which to give the mean times of `rate`.
        name: That of the parameter, for tables and pictures.
        checkpoint: A file that is written after each point, from which to `resume`.
    """
    comm = require_model(model).domain.comm
    prepare(comm)
    constant = resolved(model, parameter)
    if not isinstance(constant, fem.Constant) or constant.ufl_shape:
        raise InputError(
            "A curve needs a scalar Constant. For a Function f, write c * f, and vary c."
        )
    if isinstance(end, Target):
        raise InputError("The end of a transition is a state or an Event. A Target is for solve.")
    if epsilon is not None and isinstance(end, Event):
        raise InputError("A mean time is that of crossing a saddle, so epsilon needs an end state.")
    if resume and checkpoint is None:
        raise InputError("resume needs the checkpoint file to resume from.")
    first, last = _range(between)
    tolerance = positive("tolerance", tolerance)
    period = None if period is None else positive("period", period)
    epsilon = None if epsilon is None else positive("epsilon", epsilon)
    name = text("The name", str(name or (parameter if isinstance(parameter, str) else "parameter")))
    site, facts = Site(model, constant, start, end, tolerance, period), {"from": first, "to": last}
    with (
        set_to(constant, first),
        supervised(comm, progress, petsc_options) as supervisor,
        contextlib.ExitStack() as stack,
    ):
        request, journal = site.request(), supervisor.journal
        require_used(
            model, constant, request.forms, [start, *([] if isinstance(end, Event) else [end])]
        )
        with set_to(constant, first + (last - first) / np.pi):  # so that it differs from others
            identity = site.request().identity() | facts | {"task": "a curve", "epsilon": epsilon}
        saved = None if checkpoint is None else Checkpoints(comm, checkpoint, 0.0, identity)
        visits = _restored(saved, resume) if saved else {}
        site.place(first, all_ranks, stack)
        journal.stage = f"following the states along {name}"
        starts, ends = branches(site, first, last)
        journal.stage = f"following the barrier along {name}"
        if starts.fold is not None:
            journal.say(f"The start loses its stability at {name} = {starts.fold:.6g}.")
        axis, values = _lattice(starts, first, last)

        def visited(place: int) -> None:
            best = visits[place].best
            found = (
                f"action {best.action:.5g}, slope {best.slope:.4g}"
                if best
                else f"no answer. {visits[place].failure}"
            )
            journal.say(f"{journal.seconds:6.0f} s  {name} = {values[place]:.6g}: {found}")
            if saved:
                content = {"visits": {str(k): visit.content() for k, visit in visits.items()}}
                saved.offer(model.domain, lambda: content, force=True)

        solver = PointSolver(site, starts, ends, all_ranks, journal, name)
        tracer = Tracer(solver, axis, values, tolerance, epsilon, visits, visited)
        with older_objects_spared():
            tracer.run()
        at_fold = None if starts.fold is None else starts.state(starts.values[-1])
    doubts = _doubts(tracer, name)
    curve = _curve(tracer, name, starts.fold, at_fold, doubts)
    if doubts:
        warn(comm, curve.verdict)
    return curve


def _range(between: Sequence[float]) -> tuple[float, float]:
    if np.shape(between) != (2,):
        raise InputError(f"between must be two numbers, as in (0, 1), not {between!r}.")
    first, last = (number("Each value of between", value) for value in between)
    if first == last:
        raise InputError("The two values of between must differ. For one, use transition.")
    return first, last


def _restored(checkpoints: Checkpoints, resume: bool) -> dict[int, Visit]:
    # Every point is saved at once, so signals need not wait, as they would within `in_use`.
    with checkpoints.in_use(resume):
        content = checkpoints.read(checkpoints.comm) if resume else None
    return {int(k): Visit.of(visit) for k, visit in (content["visits"] if content else {}).items()}


def _lattice(starts: Branch, first: float, last: float) -> tuple[Axis, np.ndarray]:
    axis = Axis()
    if (fold := starts.fold) is not None:
        if len(starts.values) == 1:
            raise InputError(
                f"The start loses its stability at once, at {fold:.6g}. Begin further from there."
            )
        short = _SHORT_OF_FOLD if starts.at_rest else _SHORT_OF_MOVING_FOLD
        known = abs(fold - starts.values[-1]) / abs(fold - first)
        axis, last = Axis(fold), fold + max(short, 2 * known) * (first - fold)
    elif first * last > 0 and max(first / last, last / first) > _DECADE:
        axis = Axis(0.0)
    return axis, axis.spaced(first, last, OPTIONS.lattice + 1)


def _doubts(tracer: Tracer, name: str) -> list[str]:
    """One sentence for each kind, with the first reason."""
    visits, doubts = sorted(tracer.visits.items()), []
    kinds: dict[str, Callable[[Visit], str]] = {
        "no valid answer": lambda visit: "" if visit.points else visit.failure,
        "a doubtful action": lambda visit: visit.best.doubt if visit.best else "",
        "no mean time, or a doubtful one": lambda visit: visit.time_doubt,
    }
    for kind, reason in kinds.items():
        if cases := [(place, reason(visit)) for place, visit in visits if reason(visit)]:
            where = f"{name} = {tracer.values[cases[0][0]]:.6g}"
            doubts.append(
                f"{len(cases)} of {len(visits)} values have {kind}. At {where}: {cases[0][1]}"
            )
    if (error := tracer.interpolation_error()) > tracer.tolerance:
        doubts.append(f"Between its points, the curve may be off by {error:.2%}.")
    return doubts


def _curve(
    tracer: Tracer, name: str, fold: float | None, at_fold: fem.Function | None, doubts: list[str]
) -> Curve:
    places, model = sorted(tracer.visits), tracer.solver.site.model
    visits, values = [tracer.visits[place] for place in places], tracer.values[places]
    absent = Point(
        np.nan, np.nan, np.nan, np.nan, np.full((3, 2, len(model.names)), np.nan), "", ""
    )

    def mechanism(number: int) -> Mechanism:
        points = [visit.points.get(number, absent) for visit in visits]
        rows = [(point.action, point.error, point.slope, point.states[1]) for point in points]
        return Mechanism(*map(np.array, zip(*rows)))

    states = np.array([(visit.best or absent).states for visit in visits])
    return Curve(
        domain=model.domain,
        name=name,
        values=values,
        mechanisms=tuple(map(mechanism, sorted({n for visit in visits for n in visit.points}))),
        gaps={float(p): visit.failure for p, visit in zip(values, visits) if not visit.points},
        fold=fold,
        interpolation_error=tracer.interpolation_error(),
        verdict=" ".join(doubts) or "Every point has converged, and has passed its checks.",
        epsilon=tracer.epsilon,
        log_mean_times=np.array([visit.log_mean_time for visit in visits]),
        fields=model.names,
        starts=states[:, 0],
        ends=states[:, 2],
        gradient_evaluations=np.array([visit.gradient_evaluations for visit in visits]),
        seconds=np.array([visit.seconds for visit in visits]),
        _pole=tracer.axis.pole,
        _at_fold=None if at_fold is None else tracer.solver.metric.moments(at_fold.x.array),
    )
