"""A problem with no `steps`: they double until the action settles."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from ..action.refinement import mesh_order, refine_steps, richardson, spacing_ratio
from ..action.status import ErrorBudget, Status
from ..placement.meshes import coarser_mesh
from ..runtime.errors import SolverError
from ..statement.ends import Event
from ..statement.problem import Problem
from .findings import Solution
from .levels import Plan, plan


@dataclass(frozen=True)
class DoublingOptions:
    first: int = 32  # steps, which cost next to nothing
    most: int = 1 << 18  # beyond which the path alone takes gigabytes
    tolerance: float = 2.5e-3  # half of the 0.5 % that is promised; the mesh has the rest
    same_miss: float = 0.05  # a failure that more steps change less than this is not theirs,
    enough: int = 256  # once there are so many


OPTIONS = DoublingOptions()

type Solver = Callable[[Problem, list[Plan], Solution | None], Solution]  # from a guess


def with_enough_steps(problem: Problem, solver: Solver, steps: int, share: bool) -> Solution:
    found = refine_steps(_doublings(problem, solver, steps, share), OPTIONS.tolerance, confirm=True)
    if not found.outcome.valid or found.action == 0:
        return found
    error, outcome = found.error, found.outcome
    if error.steps is None or abs(error.steps) > OPTIONS.tolerance * found.action:
        outcome = replace(outcome, status=Status.STEPS_UNSETTLED)
    model, form = problem.model, problem.conditions.form
    if mesh := coarser_mesh(model, [form]):
        stepped = problem.replace(steps=found.steps)
        order = mesh_order(model, form if isinstance(problem.end, Event) else None)
        ratio = spacing_ratio(model, model.domain.layout.cell_count, mesh.cell_count) ** order
        try:
            coarse = solver(stepped, [Plan(mesh, mesh.cell_count, found.steps, 1)], found)
            error = replace(error, mesh=richardson(found.action, coarse.action, ratio))
        except SolverError:
            outcome = replace(outcome, coarser_failed=True)
    return replace(found, outcome=replace(outcome, error=error))


def _doublings(problem: Problem, solver: Solver, steps: int, share: bool) -> Iterator[Solution]:
    """Until more steps can change nothing."""
    last = None
    while True:
        stepped, final = problem.replace(steps=steps), 2 * steps > OPTIONS.most
        try:
            found = solver(
                stepped, plan(stepped, 1, share), last if last and last.outcome.valid else None
            )
        except SolverError:
            if final:
                raise
            last, steps = None, 2 * steps
            continue
        if found.action == 0 or not found.outcome.valid:  # so that no error counts as small
            found = replace(found, outcome=replace(found.outcome, error=ErrorBudget()))
        yield found
        if final or _is_hopeless(found, last, steps):
            return
        last, steps = found, 2 * steps


def _is_hopeless(found: Solution, last: Solution | None, steps: int) -> bool:
    if found.outcome.valid:
        return last is not None and found.action == last.action == 0
    if found.outcome.status is Status.MAX_ITERATIONS:
        return True
    if last is None or steps < OPTIONS.enough:
        return False
    miss, before = found.diagnostics.end_miss, last.diagnostics.end_miss
    return abs(miss - before) <= OPTIONS.same_miss * before
