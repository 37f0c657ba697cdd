"""A route as one path, up and down, with what a `Transition` reports of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..action.findings import Diagnostics, Findings, measured
from ..action.iterate import Iterate
from ..action.journal import Journal
from ..action.minimum import OPTIONS
from ..action.search import Search
from ..action.status import ErrorBudget, Outcome, Shortfall, Status
from ..action.trajectory import Trajectory
from ..action.verdict import DOUBTFUL
from ..checks.outcome import Check
from ..dynamics.flow import Flow
from ..dynamics.metric import Metric
from ..dynamics.orbits import Orbit
from ..results.series import as_series
from ..results.transition import Leg
from ..runtime.parallel import norm
from ..series.frames import Frames
from .claims import leg_checks
from .exits import Exit, ExitSearch
from .options import EXITS
from .routes import Route


@dataclass(frozen=True)
class FoundLeg:
    """A `Leg` on any mesh. `climb` is its own trajectory, or its steps in the whole path."""

    action: float
    action_error: float | None
    kind: str
    unstable_rate: float | None
    start_kind: str
    number: int
    same_end: bool
    images: int
    gradient_evaluations: int
    edge: Frames | None
    climb: Trajectory | range

    def leg(self, whole: Trajectory) -> Leg:
        climb = whole.part(self.climb) if isinstance(self.climb, range) else self.climb
        return Leg(
            **{name: value for name, value in vars(self).items() if name not in ("edge", "climb")},
            edge=self.edge and as_series(self.edge).at(0),
            path=as_series(climb.path),
            noise={name: as_series(noise) for name, noise in climb.noises.items()},
        )


@dataclass(frozen=True)
class FoundRoute(Findings):
    legs: tuple[FoundLeg, ...]
    others: tuple[FoundLeg, ...]
    work: Journal


@dataclass(frozen=True, eq=False)
class MeasuredClimb:
    """`z` is scaled to the action, of which the share `correction` is an estimate for the miss."""

    iterate: Iterate
    z: np.ndarray
    theta: np.ndarray
    diagnostics: Diagnostics
    correction: float
    crossed: bool
    checks: list[Check]


class WholePath:
    """A route's `parts`, joined. The `climbs` are those at the `places`, and descents follow."""

    def __init__(
        self, flow: Flow, parts: list[Orbit], places: slice, climbs: list[MeasuredClimb]
    ) -> None:
        self._flow, self._orbit, self._climbs = flow, Orbit.joined(parts), climbs
        ends = np.cumsum([0, *(len(part.times) - 1 for part in parts)])
        self._lasts = ends[2:][places]
        self.steps = list(map(range, ends[:-2][places], ends[1:][places]))  # of each climb
        self._z = np.zeros((ends[-1], climbs[0].z.shape[1]))
        self._theta = np.zeros((ends[-1], climbs[0].theta.shape[1]))
        for climb, steps in zip(climbs, self.steps):
            self._z[steps], self._theta[steps] = climb.z, climb.theta
        path = flow.project.report(self._orbit.times, self._orbit.states, self._z)
        self._trajectory = Trajectory.of(flow.template, self._orbit.times, path, self._z)

    def checked[E](
        self, outcome: Outcome, exits: Sequence[E], of: Callable[[E, Trajectory, int], list[Check]]
    ) -> Outcome:
        """With the checks of the climbs, and those `of` each leg's path and the row of its top."""
        checks = [check for climb in self._climbs for check in climb.checks]
        for exit, steps, last in zip(exits, self.steps, self._lasts):
            checks += of(exit, self._trajectory.part(range(steps.start, last)), len(steps))
        return replace(outcome, checks=tuple(checks))

    def found(
        self,
        outcome: Outcome,
        legs: tuple[FoundLeg, ...],
        others: tuple[FoundLeg, ...],
        work: Journal,
    ) -> FoundRoute:
        flow, times, z = self._flow, self._orbit.times, self._z
        middles, to_event = (times[1:] + times[:-1]) / 2, legs[-1].edge is None
        figures = [climb.diagnostics for climb in self._climbs]
        drift = max(figure.hamiltonian_drift or 0 for figure in figures)
        return FoundRoute(
            self._trajectory,
            Frames(
                flow.discrete.space, middles, self._theta, flow.discrete.model.names, signed=True
            ),
            None if to_event else flow.frames(self._orbit[-1:]),
            np.append(0, np.cumsum(flow.metric.sum(0.5 * np.einsum("ni,ni->n", z, z)))),
            0.0,
            Diagnostics(
                figures[-1].end_miss,
                figures[-1].multiplier if to_event else None,
                max(figure.residual for figure in figures),
                drift if flow.discrete.model.forms.autonomous else None,
            ),
            outcome,
            legs,
            others,
            work,
        )


def findings(
    search: ExitSearch, route: Route[Exit], checked: bool = True, finished: bool = True
) -> FoundRoute:
    """An answer that is only the guess for another need not be `checked`.

    One that is not `finished` is checked although it has not converged.
    """
    flow, climbs = search.flow, [_measured(search, exit) for exit in route.legs]
    parts: list[Orbit] = []
    for number, (exit, climb) in enumerate(zip(route.legs, climbs)):
        onward = climbs[number + 1].iterate.path[0] if climb is not climbs[-1] else None
        for part in (
            Orbit(climb.iterate.grid.times, climb.iterate.path),
            _descent(search, exit, onward),
        ):
            parts.append(_continuing(flow.metric, part, parts[-1].states[-1]) if parts else part)
    whole = WholePath(flow, parts, slice(0, None, 2), climbs)
    outcome = _outcome(search, route, climbs)
    if checked and (outcome.valid if finished else outcome.reached):
        outcome = whole.checked(outcome, route.legs, partial(leg_checks, flow))
    legs = (_leg(search, exit, n, exit, whole.steps[n]) for n, exit in enumerate(route.legs))
    return whole.found(outcome, tuple(legs), _others(search, route), search.state.work())


def _measured(search: ExitSearch, exit: Exit) -> MeasuredClimb:
    iterate = search.state[exit.name]
    climb = measured_climb(search.core(exit).resumed(iterate), iterate)
    search.state.climbs[exit.name].iterate = climb.iterate
    return climb


def measured_climb(resumed: Search, iterate: Iterate) -> MeasuredClimb:
    (diagnostics, theta, checks), standing = measured(resumed), resumed.standing
    z, share = (
        iterate.z * (iterate.action / standing.action) ** 0.5,
        standing.action / iterate.action,
    )
    if diagnostics.multiplier is not None and not iterate.grid.tail:
        # At a minimum the noise is the multiplier times the observable's gradient. The penalty's
        # own estimate is its weight times a tiny miss, which may even have the wrong sign.
        sweeps = resumed.sweeps
        normal = sweeps.adjoint(resumed.penalty.most_sensitive(sweeps))
        multiplier = norm(sweeps.comm, z) / (norm(sweeps.comm, normal) or np.inf)
        diagnostics = replace(diagnostics, multiplier=multiplier)
    # The correction's own error has second order, and the Hessian is about the identity.
    left = (1 - share) ** 2 * iterate.action + diagnostics.residual**2 / 2
    iterate = iterate.with_error(optimiser=left)
    return MeasuredClimb(iterate, z, theta, diagnostics, 1 - share, standing.crossed, checks)


def _descent(search: ExitSearch, exit: Exit, onward: np.ndarray | None) -> Orbit:
    """The noise-free way down from the top of a climb, to the state `onward` if there is one."""
    climb = search.state[exit.name].path
    if exit.absorbing:
        return search.slide(exit) or Orbit.resting(climb[-1])
    if not (exit.edge and exit.beyond):
        return Orbit.resting(climb[-1])
    basins = search.tracker(exit.problem.home).basins
    run = basins.classify(exit.edge.departure(basins, climb)).run
    return exit.beyond.arrival(search.flow.metric, run, onward)


def _continuing(metric: Metric, part: Orbit, u: np.ndarray) -> Orbit:
    """`part`, translated as the noise has translated the path up to the state `u`."""
    gap = u - part.states[0]
    return Orbit(part.times, part.states + (gap - metric.modulo(gap)))


def _leg(
    search: ExitSearch, exit: Exit, number: int, chosen: Exit, climb: Trajectory | range
) -> FoundLeg:
    iterate, edge, flow = search.state[exit.name], exit.edge, search.flow
    state = flow.discrete.centred(edge.orbit.states[-1:].copy()) if edge else None
    return FoundLeg(
        action=iterate.action,
        action_error=None if iterate.error.steps is None else iterate.error.bar,
        kind=edge.kind if edge else "event",
        unstable_rate=edge.rate if edge else None,
        start_kind=exit.problem.home.kind,
        number=number,
        same_end=not (chosen.edge and edge) or chosen.beyond is exit.beyond,
        images=exit.images,
        gradient_evaluations=(search.state.climbs[exit.name].sweeps + 1) // 2,
        edge=None if state is None else flow.frames(Orbit.resting(state[0])),
        climb=climb,
    )


def _others(search: ExitSearch, route: Route[Exit]) -> tuple[FoundLeg, ...]:
    """Without those whose horizon is too short, as their action may be far too high."""
    return tuple(
        _leg(search, exit, number, chosen, search.state[exit.name].trajectory(search.flow.template))
        for number, (chosen, others) in enumerate(zip(route.legs, route.others))
        for exit in sorted(others, key=search.action)
        if not search.state[exit.name].horizon_too_short
    )


def _outcome(search: ExitSearch, route: Route[Exit], climbs: list[MeasuredClimb]) -> Outcome:
    lost = any(e.edge and not e.edge.recurs and not e.beyond for e in route.legs)
    return outcome_of(climbs, search.tolerance, search.flow.discrete.is_sde, lost)


def outcome_of(
    climbs: list[MeasuredClimb], tolerance: float, is_sde: bool, lost: bool = False
) -> Outcome:
    """A route is `lost` if it crosses an edge to no attractor."""
    errors = [climb.iterate.error for climb in climbs]
    unknown = any(error.mesh is None for error in errors) and not is_sde
    error, action = ErrorBudget.sum(errors), sum(climb.iterate.action for climb in climbs)
    outcome = Outcome(Status.CONVERGED, tolerance, error=error, coarser_failed=unknown)
    outcome = replace(outcome, settled_to=((error.horizon or 0) + (error.steps or 0)) / action)
    if lost or not all(climb.crossed for climb in climbs):
        outcome = replace(outcome, shortfall=Shortfall(climbs[-1].diagnostics.end_miss, np.inf))
    for number, climb in enumerate(climbs):
        if (status := _status(climb, tolerance)).failed:
            return replace(outcome, status=status, leg=number, max_iterations=OPTIONS.iterations)
    return outcome


def _status(climb: MeasuredClimb, tolerance: float) -> Status:
    iterate, allowed = climb.iterate, tolerance * climb.iterate.action
    if iterate.error.horizon is None or iterate.error.horizon > allowed + DOUBTFUL * iterate.action:
        return Status.HORIZON_UNSETTLED
    if abs(iterate.error.steps or 0) > allowed:
        return Status.STEPS_UNSETTLED
    if climb.correction > EXITS.correction:
        return Status.EDGE_NOT_REACHED
    settled = climb.diagnostics.residual**2 <= EXITS.residual * allowed
    return Status.CONVERGED if settled else iterate.status
