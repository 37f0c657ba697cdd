"""What is measured on a finished path, and its way into a `Result`."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ..checks.outcome import Check, passed
from ..checks.paths import SCALINGS, check_stationary
from ..results.result import Result
from ..results.series import as_series
from ..runtime.parallel import norm, warn
from ..series.frames import Frames
from ..statement.integrals import with_inner
from ..statement.model import Model
from .hamiltonian import hamiltonian_drift
from .journal import Journal
from .penalties import EventPenalty
from .search import Search
from .status import ErrorBudget, Outcome
from .trajectory import Trajectory
from .verdict import doubt, omission, verdict


@dataclass(frozen=True)
class Diagnostics:
    """As `Result` describes them."""

    end_miss: float
    multiplier: float | None
    residual: float
    hamiltonian_drift: float | None


def measured(search: Search) -> tuple[Diagnostics, np.ndarray, list[Check]]:
    """Those of the path that a search holds, its momentum, and the check that it is stationary."""
    sweeps, penalty, feedback = search.sweeps, search.penalty, search.feedback
    z, action = feedback.recentre(), feedback.action()
    costs = {factor: feedback.cost(factor * z) for factor in (*SCALINGS, 1)} if action else {}
    residual = norm(sweeps.comm, feedback.gradient(keep=True))
    checks = [check_stationary(costs, action, residual)] if action else []
    feedback.steering = None  # like the adjoint, a path's worth of memory
    theta = sweeps.momentum()
    sweeps.forget_adjoint()
    multiplier = penalty.multiplier(search.end) if isinstance(penalty, EventPenalty) else None
    drift = hamiltonian_drift(sweeps, theta) if sweeps.discrete.model.forms.autonomous else None
    return Diagnostics(search.standing.miss, multiplier, residual, drift), theta, checks


@dataclass(frozen=True)
class Findings:
    """An answer on any mesh. `interpolated` brings it to the model's own."""

    trajectory: Trajectory
    theta: Frames
    target: Frames | None
    action_spent: np.ndarray
    penalty_paid: float
    diagnostics: Diagnostics
    outcome: Outcome

    @property
    def action(self) -> float:
        return float(self.action_spent[-1])

    @property
    def error(self) -> ErrorBudget:
        return self.outcome.error

    def result[R: Result](self, kind: type[R], model: Model, journal: Journal, **more: Any) -> R:
        """Warns of one that is not to be trusted. Collective; rank 0's `journal` counts."""
        outcome, comm = self.outcome, model.domain.comm
        caveat = doubt(outcome, self.action, self.diagnostics.hamiltonian_drift)
        caveats = [caveat, omission(outcome)] if outcome.valid else []
        result = kind(
            domain=model.domain,
            path=as_series(self.trajectory.path),
            theta=as_series(self.theta),
            noise={name: as_series(noise) for name, noise in self.trajectory.noises.items()},
            target=as_series(self.target) if self.target else None,
            action=self.action,
            action_error=self.error.bar,
            action_spent=self.action_spent,
            cost=self.action + self.penalty_paid,
            converged=outcome.converged,
            reached=outcome.reached,
            verdict=" ".join(filter(None, [verdict(outcome), *caveats])),
            checks=passed(outcome.checks),
            history=comm.bcast(journal.history()),
            gradient_evaluations=comm.bcast(journal.evaluations()),
            seconds=comm.bcast(journal.seconds),
            ranks=comm.size,
            **vars(self.diagnostics) | more,
        )
        if caveat or not outcome.valid:
            warn(comm, result.verdict)
        return result


def digest(model: Model, *more: ufl.Form, facts: Sequence[float] = ()) -> str:
    """Stands for the equations, some `more` forms and some numbers, whatever the mesh."""
    forms = model.forms.drift, model.forms.forcing, *more
    forms += () if model.forms.mass is None else (model.forms.mass,)
    parts = with_inner(*forms)
    values = [c.value.tolist() for f in parts for c in f.constants() if c is not model.forms.time]
    text = repr(([form.signature() for form in parts], values, list(map(float, facts))))
    return hashlib.sha256(text.encode()).hexdigest()
