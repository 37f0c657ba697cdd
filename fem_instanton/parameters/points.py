"""One mechanism at one value of the parameter: searched for, or continued from another value."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from petsc4py import PETSc

from ..action.journal import Journal, Row
from ..action.supervisor import Supervisor
from ..action.trajectory import interpolated, own_spaces
from ..action.verdict import doubt
from ..algebra.discretisation import discretise
from ..algebra.equations import Equations
from ..dynamics.metric import Metric
from ..placement.cleanup import petsc_cleanup
from ..probability.rate import rate
from ..results.storage import Content
from ..results.transition import Transition
from ..runtime.errors import InputError, ResultWarning, SolverError
from ..statement.ends import Event
from ..transitions.forced.transition import forced_route
from ..transitions.guesses import RouteGuess
from ..transitions.sequence import MeshSequence
from ..transitions.transition import as_transition
from .branches import Branch, Site
from .parameter import quietly, set_to
from .sensitivity import Slope

type Guesses = list[RouteGuess | None]  # each is None on the ranks that do not hold its mesh


@contextlib.contextmanager
def _as_solver_error() -> Iterator[None]:
    """A library's failure at one value must not lose the others."""
    try:
        yield
    except (PETSc.Error, np.linalg.LinAlgError, ArithmeticError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise SolverError(f"{type(error).__name__}: {error}") from error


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
    guesses: Guesses = field(default_factory=list)

    @property
    def knot(self) -> np.ndarray:
        return np.array([self.value, self.action, self.slope])

    def content(self) -> Content:
        return vars(self) | {"guesses": None}


class PointSolver:
    """Collective. `gradient_evaluations` counts those of all its answers."""

    def __init__(
        self,
        site: Site,
        starts: Branch,
        ends: Branch | None,
        share: bool,
        journal: Journal,
        name: str,
    ) -> None:
        self.site, self._branches, self._share = site, (starts, ends), share
        self._journal, self._name, self.gradient_evaluations = journal, name, 0
        model = site.model
        discrete = discretise(Equations(model), model.domain, states=site.request().states)
        assert discrete
        self.metric = Metric(discrete, np.ones(discrete.count))
        self._states: dict[float, list] = {}

    @petsc_cleanup(collect=True)
    def solved(
        self, value: float, near: RouteGuess | None = None, growth: float = 1.0
    ) -> tuple[Point, Transition]:
        """By a search, unless rank 0 has a route from `near`. An invalid answer is an error."""
        site, model = self.site, self.site.model
        if value not in self._states:
            self._states = {value: [branch and branch.state(value) for branch in self._branches]}

        def watch(row: Row) -> None:
            self._journal.now_and_then(f"{self._name} = {value:.6g}: action {row['action']:.5g}")

        with set_to(site.parameter, value), quietly(), _as_solver_error():
            request, supervisor = (
                site.request(*self._states[value]),
                Supervisor(Journal(False), monitor=watch),
            )
            near = near and replace(near, growth=growth)
            sequence = MeshSequence(request, supervisor, False, self._share, near)
            with contextlib.ExitStack() as stack:
                if request.period:
                    held = forced_route(request, supervisor, False, self._share, stack)
                else:
                    held = sequence.run(stack)
            found = interpolated(site.comm, held, own_spaces(model))
            assert found
            result = as_transition(request, found)
            self.gradient_evaluations += result.gradient_evaluations
            if not found.outcome.valid:
                raise SolverError(result.verdict)
            event = site.end if isinstance(site.end, Event) else None
            slope = float(Slope(model, result, site.start, event).by(site.parameter))
        count = site.comm.bcast(len(sequence.mechanisms))
        point = Point(
            value,
            result.action,
            result.action_error or 0.0,
            slope,
            self._moments(result),
            " ".join(leg.kind for leg in result.legs),
            doubt(found.outcome, result.action, result.hamiltonian_drift) or "",
            [*sequence.mechanisms, *[None] * count][:count],
        )
        return point, result

    def log_mean_time(self, value: float, result: Transition, epsilon: float) -> tuple[float, str]:
        """With what `rate` warns of; or NaN, with its reason."""
        site = self.site
        with set_to(site.parameter, value), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ResultWarning)
            try:
                with _as_solver_error():
                    law = rate(
                        site.model, result, epsilon=epsilon, all_ranks=self._share, progress=False
                    )
                    log = law.log_mean_time(epsilon)
            except (SolverError, InputError) as error:
                return np.nan, str(error)
        return log, site.comm.bcast(
            " ".join(str(w.message) for w in caught if w.category is ResultWarning)
        )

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
