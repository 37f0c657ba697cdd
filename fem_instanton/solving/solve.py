"""Find an instanton: from level to level, with checkpoints, to a result with a verdict."""

import contextlib
from collections.abc import Mapping

from petsc4py import PETSc

from ..action.coordinates import COORDINATES
from ..action.search import Settings
from ..placement.cleanup import petsc_cleanup
from ..placement.meshes import is_large
from ..results.result import Result
from ..runtime.errors import InputError, counting, one_of, positive
from ..runtime.files import File
from ..runtime.options import petsc_defaults
from ..runtime.parallel import one_thread, prepare, warn
from ..statement.problem import Problem
from .checkpoints import Checkpoints
from .findings import settings
from .guesses import Guess
from .journal import Journal
from .levels import Plan, levels_below, plan
from .run import Monitor, Run
from .steps import FIRST, with_enough_steps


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
    if resume and checkpoint is None:
        raise InputError("resume needs the checkpoint file to resume from.")
    comm = problem.model.domain.comm
    prepare(comm)
    if guess is not None:
        Guess.of_result(guess, problem)  # refuses one that does not fit, before any work
    polishes = levels is None and is_large(problem.model)
    levels = counting("levels", (1 if guess else 2) if levels is None else levels)
    budget = None if memory is None else positive("memory", memory)
    with contextlib.ExitStack() as stack:
        stack.enter_context(petsc_defaults(petsc_options))
        stack.enter_context(one_thread())
        limit = PETSc.Options().getInt("tao_max_it", counting("max_iterations", max_iterations))
        coordinates = one_of("coordinates", coordinates, COORDINATES)
        options = Settings(coordinates, max_iterations=limit, tolerance=problem.tolerance)
        journal, checkpoints = Journal(bool(progress) and comm.rank == 0), None
        plans = plan(problem, levels, all_ranks) if problem.steps else []
        below = (
            levels_below(problem, plans[0], all_ranks) if polishes and plans and not guess else []
        )
        if checkpoint is not None:
            identity = settings(problem) | {"mesh cells": problem.model.domain.layout.cell_count}
            identity |= {"levels": len(plans), "fields": " ".join(problem.model.names)}
            interval = positive("checkpoint_interval", checkpoint_interval)
            checkpoints = Checkpoints(comm, checkpoint, interval, identity)
            stack.enter_context(checkpoints.in_use(resume))
        saved = checkpoints.read(comm) if checkpoints and resume else None
        if resume and not saved:
            journal.say(f"There is no checkpoint {checkpoint}; starting afresh.")

        def climb(problem: Problem, plans: list[Plan], guess: Result | None) -> tuple[Result, bool]:
            nonlocal saved
            run = Run(problem, below + plans, options, journal, monitor)
            run.extra, run.polishes = len(below), polishes
            run.checkpoints = None if plans[-1].mesh else checkpoints
            start, saved = run.restore(saved) if saved else run.begin(guess), None
            return run.climb(start, budget), run.doubtful

        if plans:
            result, doubtful = climb(problem, plans, guess)
        else:
            first = len(saved["path"].times) - 1 if saved else FIRST
            result, doubtful = with_enough_steps(
                problem, lambda p, level, g: climb(p, [level], g)[0], guess, first, all_ranks
            )
    if doubtful or not (result.converged and result.reached):
        warn(comm, result.verdict)
    return result
