"""One mechanism at one value of the parameter: searched for, or continued from another value."""

import contextlib
import functools
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..action.journal import Journal, Row
from ..action.refinement import mesh_sequence
from ..action.supervisor import Supervisor
from ..action.trajectory import interpolated, own_spaces
from ..action.verdict import doubt
from ..algebra.discretisation import discretise
from ..dynamics.metric import Metric
from ..placement.cleanup import petsc_cleanup
from ..probability.rate import rate
from ..results.storage import Content
from ..results.transition import Transition
from ..runtime.errors import InputError, ResultWarning, SolverError
from ..runtime.parallel import cores, together
from ..statement.ends import Event
from ..statement.moving import MovingFrame
from ..transitions.comoving import frozen, thawed
from ..transitions.findings import FoundRoute
from ..transitions.forced.transition import forced_route
from ..transitions.guesses import RouteGuess
from ..transitions.request import Request
from ..transitions.sequence import MeshSequence
from ..transitions.transition import as_transition
from .branches import Branch, Site
from .parameter import quietly, set_to
from .sensitivity import Slope


@contextlib.contextmanager
def _as_solver_error() -> Iterator[None]:
    """A library's failure at one value must not lose the others."""
    try:
        yield
    except (PETSc.Error, np.linalg.LinAlgError, ArithmeticError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise SolverError(f"{type(error).__name__}: {error}") from error


@dataclass(frozen=True, eq=False)
class Guess:
    """A `route`, which is None on the ranks that do not hold its mesh.

    If it was found in a moving `frame`, `start` is where its pattern rests in that.
    """

    route: RouteGuess | None
    frame: MovingFrame | None
    start: fem.Function | None


@dataclass(frozen=True)
class Point:
    """A transition that has passed its checks.

    Attributes:
        states: The moments of the start, the edge state and the end.
        kinds: Those of its legs' edge states.
        doubt: Why its discretisation is not to be trusted, if so.
        guesses: Its route, if that can be continued; after a search, its rivals' too.
    """

    value: float
    action: float
    error: float
    slope: float
    states: np.ndarray
    kinds: str
    doubt: str
    guesses: list[Guess] = field(default_factory=list)

    @property
    def knot(self) -> np.ndarray:
        return np.array([self.value, self.action, self.slope])

    def content(self) -> Content:
        return vars(self) | {"guesses": None}


@dataclass(frozen=True)
class Task:
    """A search at `value`; or the route `near`, whose action is to change by about `growth`."""

    value: float
    near: Guess | None = None
    growth: float = 1.0


@dataclass
class _Job:
    """A task in the `frame` that suits it. `found` is on the rank that has done it."""

    frame: MovingFrame | None
    sequence: MeshSequence
    found: FoundRoute | Exception | None = None


def _moved_on(old: MovingFrame, new: MovingFrame | None) -> MovingFrame:
    """With the speeds of the `new` frame, and a pattern held where the `old` one held it."""
    new = new or replace(old, velocity=np.zeros(3), reserves=np.zeros(3), spin=0.0)
    if not np.array_equal(old.reserves > 0, new.reserves > 0):
        raise SolverError("The pattern no longer moves as it did.")
    return replace(new, wave_numbers=old.wave_numbers, templates=old.templates)


class PointSolver:
    """Collective. `gradient_evaluations` counts those of all its answers.

    Where the mesh is copied, spare ranks do the tasks that are likely to be asked for next. An
    answer depends on its task alone, and so a curve does not depend on the ranks.
    """

    def __init__(
        self,
        site: Site,
        starts: Branch,
        ends: Branch | None,
        share: bool,
        journal: Journal,
        name: str,
    ) -> None:
        self.site, self._starts, self._ends, self._share = site, starts, ends, share
        self._journal, self._name, self.gradient_evaluations = journal, name, 0
        model, request = site.model, site.request()
        discrete = discretise(site.equations, model.domain, states=request.states)
        assert discrete
        self.metric = Metric(discrete, np.ones(discrete.count))
        one_mesh = not (site.period or mesh_sequence(model, request.forms))
        self.workers = min(site.comm.size, cores(site.comm))
        self.workers = self.workers if one_mesh and request.is_copied(share) else 1
        self._frozen = functools.lru_cache(2 * self.workers)(self._freeze)
        self._done: dict[Task, _Job] = {}

    @petsc_cleanup(collect=True)
    def solved(self, task: Task, upcoming: Iterable[Task] = ()) -> tuple[Point, Transition]:
        """The transition is that in the point's frame. An invalid answer is an error."""
        site = self.site
        with set_to(site.parameter, task.value), quietly(), _as_solver_error():
            job = self._run(task, upcoming)
            request = job.sequence.request
            with together(site.comm):
                if isinstance(job.found, Exception):
                    raise job.found
            found = interpolated(site.comm, job.found, own_spaces(request.model))
            assert found
            result = as_transition(request, found)
            self.gradient_evaluations += result.gradient_evaluations
            if not found.outcome.valid:
                raise SolverError(result.verdict)
            states = self._moments(result)
            if task.near and task.near.start and not self._is_start(states[0], task.value):
                raise SolverError("The start of the route next door has run to another attractor.")
            event = site.end if isinstance(site.end, Event) else None
            slopes = Slope(request.equations, result, site.start, event, job.frame)
            slope = float(slopes.by(site.parameter))
        routes, start = job.sequence.mechanisms, result.path.at(0) if job.frame else None
        count = max(site.comm.allgather(len(routes)))
        point = Point(
            task.value,
            result.action,
            result.action_error or 0.0,
            slope,
            states,
            " ".join(leg.kind for leg in result.legs),
            doubt(found.outcome, result.action, result.hamiltonian_drift) or "",
            [Guess(routes[n] if routes else None, job.frame, start) for n in range(count)],
        )
        return point, replace(result, origin=replace(result.origin, frame=job.frame))

    def log_mean_time(self, value: float, result: Transition, epsilon: float) -> tuple[float, str]:
        """With what `rate` warns of; or NaN, with its reason."""
        site, frame = self.site, result.origin.frame
        with set_to(site.parameter, value), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ResultWarning)
            try:
                with _as_solver_error():
                    if frame:
                        inner = replace(result, origin=replace(result.origin, frame=None))
                        result = thawed(site.model, frame, inner)
                    law = rate(
                        site.model, result, epsilon=epsilon, all_ranks=self._share, progress=False
                    )
                    log = law.log_mean_time(epsilon)
            except (SolverError, InputError) as error:
                return np.nan, str(error)
        return log, site.comm.bcast(
            " ".join(str(w.message) for w in caught if w.category is ResultWarning)
        )

    def _run(self, task: Task, upcoming: Iterable[Task]) -> _Job:
        if task in self._done:
            return self._done.pop(task)
        with contextlib.ExitStack() as stack:
            job = self._job(task)
            request, supervisor = job.sequence.request, job.sequence.supervisor
            if request.period:
                job.found = forced_route(request, supervisor, False, self._share, stack)
            elif others := self._beside(task, upcoming):
                self._run_at_once({task: job} | others, stack)
                self._done |= others
            else:
                job.found = job.sequence.run(stack)
        return job

    def _beside(self, task: Task, upcoming: Iterable[Task]) -> dict[Task, _Job]:
        """Jobs for the spare ranks. A search takes longer than the rest, so like goes with like."""
        jobs: dict[Task, _Job] = {}
        for other in upcoming if self.workers > 1 else ():
            new = other != task and other not in self._done and other not in jobs
            if new and bool(other.near) == bool(task.near) and len(jobs) + 1 < self.workers:
                postponed = contextlib.suppress(SolverError, InputError)  # to the task's own turn
                with postponed, set_to(self.site.parameter, other.value), _as_solver_error():
                    jobs[other] = self._job(other)
        return jobs

    def _run_at_once(self, jobs: dict[Task, _Job], stack: contextlib.ExitStack) -> None:
        """The ranks that work are dealt out to the jobs."""
        site, mine = self.site, None
        for number, (task, job) in enumerate(jobs.items()):
            works = site.comm.rank in range(number, self.workers, len(jobs))
            with set_to(site.parameter, task.value):
                run = job.sequence.handed_out(works, stack)
            mine = (task, job, run) if works else mine
        with together(site.comm):
            if mine:
                task, job, run = mine
                try:
                    with set_to(site.parameter, task.value), _as_solver_error():
                        job.found = run()
                except (SolverError, InputError) as error:
                    job.found = error

    def _job(self, task: Task) -> _Job:
        """For use with the parameter at the task's value."""
        (frame, request), near = self._frozen(task.value), task.near

        def watch(row: Row) -> None:
            if row["action"]:  # a climb begins with no noise
                where = f"{self._name} = {task.value:.6g}"
                self._journal.now_and_then(f"{where}: action {row['action']:.5g}")

        if near and near.frame and near.start:
            frame = _moved_on(near.frame, frame)
            model, end = frame.applied(self.site.model), request.ends[1]
            request = Request(model, near.start, end, request.tolerance, None, request.end_travels)
        route = replace(near.route, growth=task.growth) if near and near.route else None
        supervisor = Supervisor(Journal(False), monitor=watch)
        return _Job(frame, MeshSequence(request, supervisor, False, self._share, route))

    def _freeze(self, value: float) -> tuple[MovingFrame | None, Request]:
        start, end = (branch and branch.state(value) for branch in (self._starts, self._ends))
        return frozen(self.site.request(start, end))

    def _is_start(self, moments: np.ndarray, value: float) -> bool:
        start = self._frozen(value)[1].states[0]
        return self._starts.is_like(moments, self.metric.moments(start.x.array))

    def _moments(self, result: Transition) -> np.ndarray:
        edge, path = max(result.legs, key=lambda leg: leg.action).edge, result.path.array
        moments = np.array(
            [
                self.metric.moments(u)
                for u in (path[0], path[0] if edge is None else edge.x.array, path[-1])
            ]
        )
        if edge is None:
            moments[1] = np.nan
        return moments
