"""A problem with no `steps`: they double until the action settles."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ..placement.meshes import coarser_mesh
from ..results.result import Result
from ..runtime.errors import SolverError
from ..statement.problem import Problem
from .findings import DOUBTFUL
from .levels import Plan, plan

FIRST, _MOST = 32, 1 << 18
_ACCURACY = 2.5e-3

type Solver = Callable[[Problem, Plan, Result | None], Result]


def with_enough_steps(
    problem: Problem, solver: Solver, guess: Result | None, steps: int, share: bool
) -> tuple[Result, bool]:
    """The result, and whether it is in doubt. `solver` solves on one level, from a guess."""
    last, errors = None, [np.inf]
    while True:
        stepped = problem.replace(steps=steps)
        (level,) = plan(stepped, 1, share)
        steps *= 2
        try:
            result = solver(stepped, level, last if last and _valid(last) else guess)
        except SolverError:
            if steps > _MOST:
                raise
            last = None
            continue
        if not _valid(result):
            # More steps are no cure for a fault that they leave as it is.
            alike = last and abs(result.end_miss - last.end_miss) <= 0.05 * last.end_miss
            if steps > _MOST or (alike and steps > 256) or "limit of" in result.verdict:
                return result, False
        elif result.action == 0 and last and last.action == 0:
            return result, False
        errors.append(np.inf if result.action_error is None else result.action_error)
        allowed, last = _ACCURACY * result.action, result
        # Two coarse levels can agree by chance, but hardly three.
        settled = errors[-1] <= allowed and errors[-2] <= 16 * allowed
        if _valid(result) and (settled or steps > _MOST):
            return _with_mesh_error(stepped, solver, result, level, settled)


def _valid(result: Result) -> bool:
    return result.converged and result.reached


def _with_mesh_error(
    problem: Problem, solver: Solver, result: Result, level: Plan, settled: bool
) -> tuple[Result, bool]:
    error, verdict = result.action_error or 0.0, result.verdict.partition(" The ")[0]
    work = result
    if mesh := coarser_mesh(problem.model, [problem.conditions.form]):
        try:
            work = solver(problem, dataclasses.replace(level, mesh=mesh, ranks=1), result)
            error += abs(work.action - result.action) / 3
        except SolverError:
            verdict += " The mesh's error is not included."
    doubtful = not settled or error > DOUBTFUL * result.action
    if doubtful:
        cure = "more cells" if settled else 'scheme="implicit"'
        verdict += (
            f" The action's discretisation error is about {error / result.action:.1%}. Use {cure}."
        )
    spent = {name: getattr(work, name) for name in ("gradient_evaluations", "seconds")}
    return dataclasses.replace(result, action_error=error, verdict=verdict, **spent), doubtful
