"""What a result reports of a finished search, brought back to the model's own mesh and ranks."""

import hashlib
from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from ..action.hamiltonian import hamiltonian_drift
from ..action.penalties import EventPenalty, TargetPenalty
from ..action.search import Search
from ..results.result import Origin, Result
from ..results.series import as_series, bring_home
from ..results.storage import Content
from ..runtime.parallel import in_step, norm
from ..series.frames import Frames
from ..statement.ends import Event
from ..statement.model import Model
from ..statement.problem import Problem
from .levels import Level, Plan
from .saved import Coarser

DOUBTFUL = 0.02  # the discretisation error, relative to the action, that earns a warning


def settings(problem: Problem) -> Content:
    """The problem's parameters, with its other plain facts."""
    end = problem.end
    facts = {"T": problem.T, "steps": problem.steps, "scheme": problem.scheme}
    facts |= {"threshold": end.threshold} if isinstance(end, Event) else {"penalty": end.penalty}
    facts |= {"end_tolerance": end.tolerance}
    return {k: v for k, v in {**problem.parameters, **facts}.items() if v is not None}


def digest(model: Model, *more: ufl.Form, facts: Sequence[float] = ()) -> str:
    """Stands for the equations, some `more` forms and some numbers, whatever the mesh."""
    forms = model.forms.drift, model.forms.forcing, *more
    forms += () if model.forms.mass is None else (model.forms.mass,)
    values = [c.value.tolist() for f in forms for c in f.constants() if c is not model.forms.time]
    text = repr(([form.signature() for form in forms], values, list(map(float, facts))))
    return hashlib.sha256(text.encode()).hexdigest()


def signature(problem: Problem) -> str:
    """A digest of the equations and the end condition that ignores the mesh and the steps."""
    facts = [v for k, v in settings(problem).items() if k in ("T", "penalty", "threshold")]
    return digest(problem.model, problem.conditions.form, facts=facts)


def refines(problem: Problem, guess: Result) -> bool:
    return guess.converged and guess.origin.signature == signature(problem)


def refinement_error(
    problem: Problem, coarser: Coarser | None, finest: Plan, found: Content
) -> float | None:
    """Richardson's estimate for order 2."""
    if not coarser:
        return None
    dim = problem.model.domain.mesh.topology.dim
    in_space, in_time = (finest.cells / coarser.cells) ** (1 / dim), finest.steps / coarser.steps
    ratios = [ratio for ratio in (in_space, in_time) if ratio != 1]
    alike = np.isclose(coarser.free_miss, found["origin"].free_miss, rtol=0.1, atol=0)
    if min(ratios, default=0) < 1.2 or not alike:
        return None
    return abs(found["action"] - coarser.action) / (min(ratios) ** 2 - 1)


def doubt(found: Content, error: float | None, compared: bool) -> str:
    """Why the discretisation is not to be trusted, if so. `compared`: there was a coarser level."""
    if error is None and compared:
        return "The coarser level gave no answer, so the discretisation error is unknown."
    if error and error > DOUBTFUL * found["action"]:
        return f"The action's discretisation error is about {error / found['action']:.0%}."
    if error is None and (found["hamiltonian_drift"] or 0) > 1:
        return "The Hamiltonian is far from constant, which points to a large discretisation error."
    return ""


def findings(problem: Problem, level: Level | None, search: Search | None) -> Content:
    """The arguments of a `Result` that follow from the path. Collective on the problem's ranks."""
    model, comm = problem.model, problem.model.domain.comm
    series: dict[str, Frames] = {}
    numbers, noise = None, {}
    with in_step(comm):
        if level and search:
            numbers, series = _measure(level, search)
            noise = level.noise()
    found = comm.bcast(numbers)
    names = ["path", "theta"] + ([] if isinstance(problem.end, Event) else ["target", "filter"])
    home = {name: bring_home(comm, series.get(name), model.state.function_space) for name in names}
    if comm.bcast(level and level.discrete.domain is not model.domain):
        spaces = {
            s.name: fem.functionspace(model.domain.mesh, s.eta.ufl_element())
            for s in model.forms.sources
        }
        noise = {name: bring_home(comm, noise.get(name), space) for name, space in spaces.items()}
    origin = Origin(home.pop("filter", None), found.pop("free_miss"), signature(problem))
    return found | {
        "target": None,
        **home,
        "domain": model.domain,
        "noise": {name: as_series(frames) for name, frames in noise.items()},
        "ranks": comm.size,
        "parameters": settings(problem),
        "origin": origin,
    }


def _measure(level: Level, search: Search) -> tuple[Content, dict[str, Frames]]:
    sweeps, penalty, feedback = level.sweeps, level.penalty, search.feedback
    end, action = sweeps.path[-1], feedback.action()
    if search.goal.needless:
        penalty.shift = -penalty.residual(end)  # no force is needed, so θ = 0
    search.held = None  # a path's worth of memory, at its peak
    if not (search.settings.refines and feedback.steering):
        feedback.centre()
    residual = norm(level.comm, feedback.gradient(keep=True))
    feedback.steering = None
    theta, miss = sweeps.momentum(), search.standing.miss
    sweeps.forget_adjoint()
    numbers = {
        "action": action,
        "action_spent": np.concatenate([[0], np.cumsum(sweeps.step_actions())]),
        "cost": action + 0.5 * (search.goal.wanted or 0) * miss**2,
        "end_miss": 0.0 if search.goal.needless and isinstance(penalty, EventPenalty) else miss,
        "multiplier": penalty.multiplier(end) if isinstance(penalty, EventPenalty) else None,
        "residual": residual,
        "hamiltonian_drift": hamiltonian_drift(sweeps, theta)
        if level.discrete.model.forms.autonomous
        else None,
        "free_miss": search.goal.free_miss,
    }
    series = {
        "path": level.series(
            level.times, level.projector.report(level.times, sweeps.path.copy(), sweeps.z)
        ),
        "theta": level.series(level.middles, theta, signed=True),
    }
    if isinstance(penalty, TargetPenalty):
        series["target"] = level.series([level.problem.T], penalty.target[None])
        diagonals = penalty.filter.getDiagonal().array, level.discrete.volumes
        series["filter"] = level.state(np.divide(*diagonals))
    return numbers, series
