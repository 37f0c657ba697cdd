"""What a result reports of a finished search, brought back to the model's own mesh and ranks."""

import hashlib
from typing import Any

import numpy as np
from dolfinx import fem

from ..optimisation.hamiltonian import hamiltonian_drift
from ..optimisation.penalties import EventPenalty, TargetPenalty
from ..optimisation.strategy import Search
from ..results.result import Result
from ..results.series import Series, carry
from ..runtime.parallel import in_step, norm
from ..statement.ends import Event
from ..statement.problem import Problem
from .levels import Level, Plan


def settings(problem: Problem) -> dict[str, Any]:
    """The problem's parameters, with its other plain facts."""
    end = problem.end
    facts = {"T": problem.T, "steps": problem.steps, "scheme": problem.scheme}
    facts |= {"threshold": end.threshold} if isinstance(end, Event) else {"penalty": end.penalty}
    facts |= {"end_tolerance": end.tolerance}
    return {k: v for k, v in {**problem.parameters, **facts}.items() if v is not None}


def signature(problem: Problem) -> str:
    """A digest of the equations and the end condition that ignores the mesh and the steps."""
    model = problem.model
    forms = model._drift, model._forcing, problem._end_form
    values = [c.value.tolist() for f in forms for c in f.constants() if c is not model._time]
    facts = [v for k, v in settings(problem).items() if k in ("T", "penalty", "threshold")]
    text = repr(([form.signature() for form in forms], values, list(map(float, facts))))
    return hashlib.sha256(text.encode()).hexdigest()


def refines(problem: Problem, guess: Result) -> bool:
    return guess.converged and guess._signature == signature(problem)


def refinement_error(
    problem: Problem, coarser: list[float], finest: Plan, found: dict[str, Any]
) -> float | None:
    """Richardson's estimate for order 2, from another level's cells, steps, action and miss."""
    if not coarser:
        return None
    cells, steps, action, free_miss = coarser
    dim = problem.model.domain.mesh.topology.dim
    ratios = [r for r in ((finest.cells / cells) ** (1 / dim), finest.steps / steps) if r != 1]
    if min(ratios, default=0) < 1.2 or not np.isclose(free_miss, found["_free_miss"], rtol=0.1):
        return None
    return abs(found["action"] - action) / (min(ratios) ** 2 - 1)


def doubt(found: dict[str, Any], error: float | None, compared: bool) -> str:
    """Why the discretisation is not to be trusted, if so. `compared`: there was a coarser level."""
    if error is None and compared:
        return "The coarser level gave no answer, so the discretisation error is unknown."
    if error and error > 0.02 * found["action"]:
        return f"The action's discretisation error is about {error / found['action']:.0%}."
    if error is None and (found["hamiltonian_drift"] or 0) > 1:
        return "The Hamiltonian is far from constant, which points to a large discretisation error."
    return ""


def findings(problem: Problem, level: Level | None, search: Search | None) -> dict[str, Any]:
    """The arguments of a `Result` that follow from the path. Collective on the problem's ranks."""
    model, comm = problem.model, problem.model.domain.comm
    series: dict[str, Series] = {}
    numbers, noise = None, {}
    with in_step(comm):
        if level and search:
            numbers, series = _measure(level, search)
            noise = level.noise()
    found = comm.bcast(numbers)
    for name in ("path", "theta", "target", "_filter"):
        wanted = name in ("path", "theta") or not isinstance(problem.end, Event)
        found[name] = carry(comm, series.get(name), model.state.function_space) if wanted else None
    if comm.bcast(level and level.d.domain is not model.domain):
        spaces = {
            s.name: fem.functionspace(model.domain.mesh, s.eta.ufl_element())
            for s in model._sources
        }
        noise = {name: carry(comm, noise.get(name), space) for name, space in spaces.items()}  # type: ignore[misc]
    return found | {
        "domain": model.domain,
        "noise": noise,
        "ranks": comm.size,
        "parameters": settings(problem),
        "_signature": signature(problem),
    }


def _measure(level: Level, search: Search) -> tuple[dict[str, Any], dict[str, Any]]:
    sweeps, penalty, feedback = level.sweeps, level.penalty, search.feedback
    end, action = sweeps.path[-1], feedback.action()
    if search.needless:
        penalty.shift = -penalty.residual(end)  # no force is needed, so θ = 0
    feedback.centre()
    residual = norm(level.comm, feedback.gradient(keep=True))
    theta, miss = sweeps.momentum(), search.miss
    numbers = {
        "action": action,
        "action_spent": np.concatenate([[0], np.cumsum(sweeps.step_actions())]),
        "cost": action + 0.5 * (search.wanted or 0) * miss**2,
        "end_miss": 0.0 if search.needless and isinstance(penalty, EventPenalty) else miss,
        "multiplier": penalty.multiplier(end) if isinstance(penalty, EventPenalty) else None,
        "residual": residual,
        "hamiltonian_drift": hamiltonian_drift(sweeps, theta)
        if level.d.model._autonomous
        else None,
        "_free_miss": search.free_miss,
    }
    series = {
        "path": level.series(level.times, sweeps.path.copy()),
        "theta": level.series(level.middles, theta, signed=True),
    }
    if isinstance(penalty, TargetPenalty):
        series["target"] = level.series([level.problem.T], penalty.target[None])
        diagonals = penalty.filter.getDiagonal().array, level.d.mass.getDiagonal().array
        series["_filter"] = level.state(np.divide(*diagonals))
    return numbers, series
