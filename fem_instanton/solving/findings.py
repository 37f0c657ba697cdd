"""What a solve reports of its finest level, and what it knows its problem by."""

from dataclasses import dataclass, replace

import numpy as np

from ..action.findings import Diagnostics, Findings, digest, measured
from ..action.penalties import EventPenalty, TargetPenalty
from ..action.search import Search
from ..action.status import ErrorBudget, Outcome
from ..action.trajectory import Trajectory
from ..checks.paths import check_scheme
from ..series.frames import Frames
from ..statement.ends import Event
from ..statement.problem import Problem
from ..stepping.sweeps import Sweeps
from .levels import Level


@dataclass(frozen=True)
class Solution(Findings):
    """`filter` is F² at the nodes, and `free_miss` the noise-free run's end miss."""

    filter: Frames | None
    free_miss: float

    @property
    def steps(self) -> int:
        return len(self.action_spent) - 1


def settings(problem: Problem) -> dict[str, float | str]:
    """The problem's parameters, with its other plain facts."""
    end = problem.end
    facts = {"T": problem.T, "steps": problem.steps, "scheme": problem.scheme}
    facts |= {"threshold": end.threshold} if isinstance(end, Event) else {"penalty": end.penalty}
    facts |= {"end_tolerance": end.tolerance}
    given = {**problem.parameters, **facts}
    return {name: value for name, value in given.items() if isinstance(value, float | int | str)}


def signature(problem: Problem) -> str:
    """A digest of the equations and the end condition that ignores the mesh and the steps."""
    facts = [float(v) for k, v in settings(problem).items() if k in ("T", "penalty", "threshold")]
    return digest(problem.model, problem.conditions.form, facts=facts)


def _left(search: Search, diagnostics: Diagnostics) -> float:
    """A bound on what the action would change by, if the search went on to the exact minimum.

    With the gradient g and the penalty's term P, a linear model's Hessian H is at least the
    identity, and has z·H⁻¹z ≤ 2P. Under a constraint, the multiplier is the price of the miss.
    """
    root, slope = (2 * search.penalty.value(search.end)) ** 0.5, diagnostics.residual
    if search.terminal.wanted:
        return root * slope + slope**2 / 2
    return root * search.penalty.weight**0.5 * diagnostics.end_miss + slope**2 / 2


def solution(level: Level, search: Search, outcome: Outcome) -> Solution:
    sweeps, penalty, terminal = level.sweeps, level.penalty, search.terminal
    if terminal.needless:
        penalty.shift = -penalty.residual(search.end)  # no force is needed, so θ = 0
    search.held = None  # a path's worth of memory, at its peak
    if not search.options.refines:  # else the polish has left a regulator that will do
        search.feedback.steering = None
    diagnostics, theta, checks = measured(search)
    if terminal.needless and isinstance(penalty, EventPenalty):
        diagnostics = replace(diagnostics, end_miss=0.0)
    target = weights = None
    if isinstance(penalty, TargetPenalty):
        target = level.series([level.problem.T], penalty.target[None])
        weights = level.state(penalty.filter.getDiagonal().array / level.discrete.volumes)
    path = level.projector.report(level.times, sweeps.path.copy(), sweeps.z)
    trajectory = Trajectory.of(level.stepper, level.times, path, sweeps.z)
    if outcome.valid:
        step, z = Sweeps(level.stepper, level.start, 1), trajectory.whitened(level.stepper)
        checks.append(check_scheme(step, level.times, sweeps.path, z))
        sweeps.count += step.count
        outcome = replace(outcome, checks=tuple(checks))
    outcome = replace(outcome, error=ErrorBudget(optimiser=_left(search, diagnostics)))
    return Solution(
        trajectory,
        level.series(level.middles, theta, signed=True),
        target,
        np.append(0, np.cumsum(sweeps.step_actions())),
        0.5 * (terminal.wanted or 0) * diagnostics.end_miss**2,
        diagnostics,
        outcome,
        weights,
        terminal.free_miss,
    )
