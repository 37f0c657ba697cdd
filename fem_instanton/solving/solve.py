"""Find an instanton: from level to level, with checkpoints, to a result with a verdict."""

from collections.abc import Mapping

from petsc4py import PETSc

from ..action.coordinates import COORDINATES
from ..action.search import SearchOptions
from ..action.supervisor import Monitor, supervised
from ..placement.cleanup import petsc_cleanup
from ..placement.meshes import is_large
from ..results.result import Origin, Result
from ..results.series import as_series
from ..runtime.errors import InputError, counting, one_of, positive
from ..runtime.files import File
from ..runtime.parallel import prepare
from ..statement.problem import Problem
from . import steps
from .findings import Solution, settings, signature
from .guesses import Guess
from .levels import Plan, levels_below, plan
from .run import Multilevel
from .saved import Coarser, restored


@petsc_cleanup()
def solve(
    problem: Problem,
    *,
    guess: Result | None = None,
    levels: int | None = None,
    coordinates: str = "feedback",
    max_iterations: int = 10_000,
    checkpoint: File | None = None,
    checkpoint_interval: float = 60.0,
    resume: bool = False,
    all_ranks: bool = False,
    memory: float | None = None,
    petsc_options: Mapping[str, object] | None = None,
    monitor: Monitor | None = None,
    progress: bool = True,
) -> Result:
    """Find the instanton of `problem`. Collective.

    A result that has not converged, has not reached its target or is poorly resolved comes with a
    `ResultWarning`.

    Args:
        problem: The transition.
        guess: A result to start from, for any mesh, steps, T or parameters. Else zero noise.
        levels: The number of levels; each coarser one halves the steps and, if it can, the
            cells. The default is 2, or 1 with a guess, and more for a large problem, whose finer
            levels are then only polished. A problem with no steps chooses its own.
        coordinates: The optimiser's unknown: "feedback", "plain" (the whitened noise) or "theta".
        max_iterations: The limit on LMVM's iterations, over all levels.
        checkpoint: A file that receives the search every `checkpoint_interval` seconds, and on
            SIGTERM, SIGUSR1 or Ctrl-C, which then raise a `KeyboardInterrupt`.
        resume: Go on from `checkpoint`, if that exists.
        all_ranks: Make all ranks share every level, however small.
        memory: The bytes that arrays as long as the path may take on a node. The default is what
            is available.
        petsc_options: Options for TAO, KSP and SNES. Those on the command line take precedence.
        monitor: Called at every iteration with its row of the history, on the working ranks.
        progress: Print progress from rank 0.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"solve needs a Problem, not a {type(problem).__name__}.")
    model, comm = problem.model, problem.model.domain.comm
    prepare(comm)
    given = None if guess is None else Guess.of_result(guess, problem)
    polishes = levels is None and is_large(model)
    levels = counting("levels", (1 if guess else 2) if levels is None else levels)
    memory = None if memory is None else positive("memory", memory)
    coordinates = one_of("coordinates", coordinates, COORDINATES)
    plans = plan(problem, levels, all_ranks) if problem.steps else []
    below = levels_below(problem, plans[0], all_ranks) if polishes and plans and not guess else []
    identity = settings(problem) | {"mesh cells": model.domain.layout.cell_count}
    identity |= {"levels": len(plans), "fields": " ".join(model.names)}
    with (
        supervised(comm, progress, petsc_options, monitor) as supervisor,
        supervisor.checkpointing(comm, checkpoint, checkpoint_interval, resume, identity),
    ):
        limit = PETSc.Options().getInt("tao_max_it", counting("max_iterations", max_iterations))
        options = SearchOptions(coordinates, max_iterations=limit, tolerance=problem.tolerance)
        content = supervisor.checkpoints.read(comm) if supervisor.checkpoints and resume else None
        saved = restored(content, len(below), supervisor.journal) if content else None
        if resume and not saved:
            supervisor.journal.say(f"There is no checkpoint {checkpoint}; starting afresh.")

        def solver(problem: Problem, plans: list[Plan], last: Solution | None) -> Solution:
            nonlocal saved
            run = Multilevel(
                problem, below + plans, options, supervisor, memory, len(below), polishes
            )
            resumed, saved = saved, None
            if resumed:
                return run.resume(resumed)
            if last:
                coarser = Coarser(
                    model.domain.layout.cell_count, last.steps, last.action, last.free_miss
                )
                return run.solve(Guess(last.trajectory, action=last.action), coarser)
            return run.solve(given, _as_coarser(problem, guess) if len(plans) == 1 else None)

        if plans:
            found = solver(problem, plans, None)
        else:
            first = len(saved.guess.trajectory.path.times) - 1 if saved else steps.OPTIONS.first
            found = steps.with_enough_steps(problem, solver, first, all_ranks)
    weights = found.filter and as_series(found.filter)
    algebraic, ends = model.forms.constraints.algebraic, (problem.start, problem.end)
    origin = Origin(weights, found.free_miss, signature(problem), algebraic, ends)
    parameters = settings(problem) | {"steps": found.steps}
    return found.result(Result, model, supervisor.journal, parameters=parameters, origin=origin)


def _as_coarser(problem: Problem, guess: Result | None) -> Coarser | None:
    """A guess that answers the same problem gives an estimate of the error."""
    if not (guess and guess.converged and guess.origin.signature == signature(problem)):
        return None
    cells, steps = guess.domain.layout.cell_count, len(guess.times) - 1
    if (cells, steps) == (problem.model.domain.layout.cell_count, problem.steps):
        return None  # it differs by its tolerances alone
    return Coarser(cells, steps, guess.action, guess.origin.free_miss)
