"""The start and the end as the parameter changes, and the fold at which the start is lost.

This is natural continuation, with a secant predictor and Newton's method. Near a fold its steps
halve, and so close in on it. A state that moves is followed by runs.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ..algebra.discretisation import Discretisation
from ..algebra.equations import Equations
from ..domains.states import State
from ..dynamics.attractors import OPTIONS as ATTRACTORS
from ..dynamics.attractors import Attractor, Saddle
from ..dynamics.basins import OPTIONS as CLASSIFICATION
from ..dynamics.basins import Basins
from ..dynamics.controller import StepOptions
from ..dynamics.flow import Flow
from ..dynamics.forced import basins as forced
from ..dynamics.forced.period import boundary_steps, discretise_forced, forcing_steps
from ..dynamics.freezing import OPTIONS as FREEZING
from ..dynamics.landscape import Landscape, survey
from ..dynamics.linear import Drift
from ..dynamics.metric import Metric
from ..dynamics.steady import newton
from ..results.series import bring_home
from ..runtime.errors import InputError, SolverError
from ..runtime.parallel import in_step
from ..series.frames import Frames
from ..statement.ends import Event
from ..statement.model import Model
from ..transitions.request import Request
from .parameter import set_to


@dataclass(frozen=True)
class BranchOptions:
    """Steps are shares of the parameter's range, and distances are in the fields' scales."""

    first_step: float = 1 / 64  # which has no secant to go by
    longest_step: float = 1 / 8
    longest_run_step: float = 1 / 4  # for a state that moves, as each takes a long run
    located: float = 1e-6  # the step that a fold is known to, where Newton's method still works
    located_by_runs: float = 2e-3  # nearer to its fold, a run lingers as if on the attractor
    reach: float = 0.2  # of Newton's method from the prediction
    bend: float = 0.5  # of the predicted move: a larger correction is a jump to another branch,
    wobble: float = 1e-2  # unless it is as small as this
    reshaped: float = 0.15  # of a moving pattern: a second puff changes it by 0.4
    marginal: float = 0.05  # of its largest value: a decay rate that has all but vanished
    beyond: float = 1e-2  # the step after which a run soon leaves a state that is lost


OPTIONS = BranchOptions()


@dataclass(frozen=True)
class _Station:
    """`offset` is the state less the user's start, whose conserved quantities it so keeps.

    `shape` tells a state that moves from others, whatever its phase. A forcing sets the phase.
    """

    kind: type
    at_rest: bool
    offset: np.ndarray
    decay: float
    shape: np.ndarray | None
    slides: bool = False


class Site:
    """The model on the ranks that work, at any value of the parameter. Collective."""

    def __init__(
        self,
        model: Model,
        parameter: fem.Constant,
        start: State,
        end: State | Event,
        tolerance: float,
        period: float | None,
    ) -> None:
        self.model, self.parameter, self.tolerance = model, parameter, tolerance
        self.start, self.end, self.comm = start, end, model.domain.comm
        self.equations, self.period = Equations(model), None if model.forms.autonomous else period

    def place(self, value: float, share: bool, stack: contextlib.ExitStack) -> None:
        with set_to(self.parameter, value):
            discrete = self.request().place(share, stack, None)[0]
        self._domain = discrete.domain if discrete else None

    def request(self, start: State | None = None, end: State | None = None) -> Request:
        start, end = self.start if start is None else start, self.end if end is None else end
        return Request(
            self.model, start, end, self.tolerance, self.period, equations=self.equations
        )

    def at[T](
        self, value: float, work: Callable[[Discretisation, np.ndarray, np.ndarray | None], T]
    ) -> T | None:
        """`work(discrete, start, end)`, with the user's states. None on the ranks that rest."""
        with set_to(self.parameter, value):
            request = self.request()
            given = request.forms, request.states, self.period
            discrete = discretise_forced(self.equations, self._domain, *given)
            self._steps = boundary_steps(self.model, self.period) if self.period else 0
            with in_step(self.comm):
                if discrete and self.period:  # which also refuses a parameter that changes it
                    needed = forcing_steps(discrete, self.period, *request.values(discrete), None)
                    self._steps = max(self._steps, needed)
                return work(discrete, *request.values(discrete)) if discrete else None

    def survey(
        self, discrete: Discretisation, start: np.ndarray, end: np.ndarray | None
    ) -> Landscape | forced.ForcedLandscape:
        """For use within `at`."""
        if self.period:
            return forced.forced_survey(discrete, self.period, start, end, self._steps)
        return survey(discrete, start, end)


class Branch:
    """One state from the value `first` on. Collective.

    Attributes:
        values: Those at which it is known.
        at_rest: Whether it is so at all of them.
        fold: Where it loses its stability, if it does.
    """

    def __init__(
        self, site: Site, first: float, station: _Station | None, scales: np.ndarray
    ) -> None:
        self.site, self.values, self._stations, self._scales = site, [first], [station], scales
        self.at_rest: bool = site.comm.bcast(station is not None and station.at_rest)
        self.fold: float | None = None

    @property
    def _least_step(self) -> float:
        return OPTIONS.located if self.at_rest else OPTIONS.located_by_runs

    def extend(self, last: float) -> None:
        """Up to `last`, or to the fold."""
        span, options = last - self.values[0], OPTIONS
        step, growing = options.first_step if self.at_rest else options.longest_run_step, True

        def ahead(share: float) -> float:
            here, least = self.values[-1], self._least_step
            return last if abs(last - here) <= (share + least) * abs(span) else here + share * span

        while self.values[-1] != last:
            longest = options.longest_step if self.at_rest else options.longest_run_step
            if self._added(ahead(step), self._corrected if self.at_rest else self._run):
                step, growing = min(2 * step, longest) if growing else step, True
            elif step > self._least_step:
                step, growing = step / 2, False
            elif self._is_marginal() or not self._added(ahead(options.beyond), self._run):
                self.fold = (self.values[-1] + ahead(step)) / 2
                return
            else:  # it was only Newton's method that failed
                step = options.first_step

    def state(self, value: float) -> fem.Function | None:
        """On the model's own mesh, or None beyond the fold."""
        if not min(self.values) <= value <= max(self.values):
            return None

        def work(discrete: Discretisation, start: np.ndarray, _: object) -> Frames | None:
            near = np.argsort(np.abs(np.subtract(self.values, value)), kind="stable")
            u = start + self._station(near[0]).offset
            if self.at_rest and value != self.values[near[0]]:
                u = start + self._predicted(value, near[:2])
                u[discrete.fixed] = discrete.fixed_values[0]
                with contextlib.suppress(SolverError):  # the search then says what is wrong
                    tolerance = CLASSIFICATION.newton_tolerance
                    u = newton(Drift(discrete), u, tolerance, self._scales, OPTIONS.reach)
            is_copy = discrete.comm.size == 1 and self.site.comm.rank
            return None if is_copy else Frames(discrete.space, np.zeros(1), u[None], ())

        space = self.site.model.state.function_space
        return bring_home(self.site.comm, self.site.at(value, work), space).at(0)

    def is_like(self, moments: np.ndarray, others: np.ndarray) -> bool:
        """Whether two states, by their moments, are one pattern in different places."""
        scales = self.site.comm.bcast(self._scales)
        change, size = (np.linalg.norm(m / scales) for m in (moments - others, others[1]))
        return bool(change < ATTRACTORS.same_pattern * (size if size > FREEZING.flat else 1))

    def _station(self, number: int) -> _Station:
        station = self._stations[number]
        assert station
        return station

    def _added(
        self, value: float, find: Callable[[Discretisation, np.ndarray, float], _Station | None]
    ) -> bool:
        station = self.site.at(value, lambda discrete, start, _: find(discrete, start, value))
        if found := self.site.comm.bcast(station is not None):
            self.values.append(value)
            self._stations.append(station)
            self.at_rest &= self.site.comm.bcast(station is not None and station.at_rest)
        return found

    def _predicted(self, value: float, through: list[int] | np.ndarray) -> np.ndarray:
        (a, b), (one, other) = (self.values[i] for i in through), map(self._station, through)
        share = (value - a) / (b - a) if a != b else 0
        return one.offset + share * (other.offset - one.offset)

    def _rest(self, discrete: Discretisation, u: np.ndarray) -> Attractor | Saddle | None:
        u[discrete.fixed] = discrete.fixed_values[0]
        flow = Flow(discrete, u, Metric(discrete, self._scales), StepOptions())
        return Basins(flow).rest_near(u, OPTIONS.reach)

    def _corrected(
        self, discrete: Discretisation, start: np.ndarray, value: float
    ) -> _Station | None:
        last, metric = self._station(-1), Metric(discrete, self._scales)
        predicted = self._predicted(value, [-1, -min(2, len(self.values))])
        try:
            rest = self._rest(discrete, start + predicted)
        except SolverError:  # as the Jacobian is singular at a fold. A run has the last word.
            return None
        if not rest or (station := _station_of(rest, start, metric)).kind is not last.kind:
            return None
        allowed = OPTIONS.bend * metric.peak(predicted - last.offset) + OPTIONS.wobble
        return station if metric.peak(station.offset - predicted) <= allowed else None

    def _run(self, discrete: Discretisation, start: np.ndarray, _: float) -> _Station | None:
        last, metric = self._station(-1), Metric(discrete, self._scales)
        u = start + last.offset
        u[discrete.fixed] = discrete.fixed_values[0]
        try:
            station = _station_of(self.site.survey(discrete, u, None).home, start, metric)
        except InputError:  # it leads to no attractor
            return None
        # A pattern that may sit anywhere rests only by chance, where its speed changes sign.
        if station.kind is not last.kind and not (station.slides and last.slides):
            return None
        if station.shape is None or last.shape is None:
            return station if metric.peak(station.offset - last.offset) < OPTIONS.reach else None
        change, size = (np.linalg.norm(s) for s in (station.shape - last.shape, last.shape[1:]))
        return station if change < OPTIONS.reshaped * size else None

    def _is_marginal(self) -> bool:
        """Whether an equilibrium's slowest mode has ceased to decay. Runs leave no doubt."""
        rates = [station.decay for station in self._stations if station]
        marginal = bool(rates) and rates[-1] < OPTIONS.marginal * max(rates)
        return self.site.comm.bcast(marginal or not self.at_rest)


def _station_of(state: Attractor | Saddle, start: np.ndarray, metric: Metric) -> _Station:
    if isinstance(state, Saddle):
        return _Station(Saddle, True, state.state - start, state.rate, None)
    shape, slides = None, state.moments is not None
    if (slides or not state.at_rest) and metric.discrete.model.forms.autonomous:
        orbit = state.orbit
        weights = np.gradient(orbit.times) if len(orbit.times) > 1 else None
        moments = np.array([metric.moments(u) for u in orbit.states]) / metric.scales
        means, spreads = np.average(moments, 0, weights)
        swings = np.average((moments[:, 0] - means) ** 2, 0, weights) ** 0.5
        shape = np.array([means, spreads, swings])
    decay = -state.slowest.real
    return _Station(type(state), state.at_rest, state.state - start, decay, shape, slides)


def branches(site: Site, first: float, last: float) -> tuple[Branch, Branch | None]:
    """Those of the start and of the end, unless that is an event."""

    def begin(
        discrete: Discretisation, start: np.ndarray, end: np.ndarray | None
    ) -> tuple[np.ndarray, _Station, _Station | None]:
        land = site.survey(discrete, start, end)
        scales = land.basins.flow.metric.scales
        if not land.goal:  # no way has given the fields their units yet
            scales = np.maximum(scales, discrete.sizes(land.home.state))
        metric = Metric(discrete, scales)
        goal = _station_of(land.goal, start, metric) if land.goal else None
        return scales, _station_of(land.home, start, metric), goal

    scales, home, goal = site.at(first, begin) or (np.empty(0), None, None)
    starts = Branch(site, first, home, scales)
    starts.extend(last)
    if isinstance(site.end, Event):
        return starts, None
    ends = Branch(site, first, goal, scales)
    ends.extend(starts.values[-1])
    return starts, ends
