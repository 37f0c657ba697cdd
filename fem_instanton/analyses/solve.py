"""Find an instanton: from level to level, with checkpoints, to a result with a verdict."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..optimisation.coordinates import COORDINATES
from ..optimisation.strategy import Course, Outcome, Search
from ..results.result import Result
from ..results.series import Path
from ..runtime.errors import InputError, SolverError, counting, one_of, positive
from ..runtime.options import petsc_defaults
from ..runtime.parallel import in_step, one_thread, prepare, together, warn
from ..statement.problem import Problem
from ..sweeps.equations import Equations
from .checkpoints import Checkpoints
from .findings import doubt, findings, refinement_error, refines, settings
from .guesses import Guess, bring, follow
from .journal import COLUMNS, Journal
from .levels import Level, Plan, build, place, plan, tidily
from .memory import HISTORY, history_that_fits


@tidily()
def solve(
    problem: Problem,
    *,
    guess: Result | None = None,
    levels: int | None = None,
    coordinates: str = "feedback",
    max_iterations: int = 10_000,
    checkpoint: Path | None = None,
    checkpoint_interval: float = 60.0,
    resume: bool = False,
    all_ranks: bool = False,
    memory: float | None = None,
    petsc_options: Mapping[str, object] | None = None,
    monitor: Callable[[dict[str, float]], object] | None = None,
    progress: bool = True,
) -> Result:
    """Find the instanton of `problem`. Collective.

    A result that has not converged, has not reached its target or is poorly resolved comes with a
    `ResultWarning`.

    Args:
        problem: The transition.
        guess: A result to start from, for any mesh, steps, T or parameters. Else zero noise.
        levels: The number of levels; each coarser one halves the steps and, of an interval,
            rectangle or box, the cells. The default is 2, or 1 with a guess.
        coordinates: The optimiser's unknown: "feedback", "plain" (the whitened noise) or "theta".
        max_iterations: The limit on LMVM's iterations, over all levels.
        checkpoint: A file that receives the search every `checkpoint_interval` seconds, and on
            SIGTERM or Ctrl-C, which then raise a `KeyboardInterrupt`.
        resume: Go on from `checkpoint`, if that exists.
        all_ranks: Make all ranks share every level, however small.
        memory: The bytes to use on a node. The default is what is available.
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
    start = None if guess is None else Guess.of_result(guess, problem)
    levels = counting("levels", (1 if guess else 2) if levels is None else levels)
    with contextlib.ExitStack() as stack:
        stack.enter_context(petsc_defaults(petsc_options))
        stack.enter_context(one_thread())
        limit = PETSc.Options().getInt("tao_max_it", counting("max_iterations", max_iterations))
        journal = Journal(progress and comm.rank == 0)
        run = _Run(problem, plan(problem, levels, all_ranks), journal, monitor)
        run.options = {"coordinates": one_of("coordinates", coordinates, COORDINATES)}
        run.options["max_iterations"] = limit
        if guess and len(run.plans) == 1 and refines(problem, guess):
            sizes = guess.domain._cell_count, len(guess.times) - 1
            run.coarser = [*sizes, guess.action, guess._free_miss]
        if checkpoint is not None:
            identity = settings(problem) | {"mesh cells": run.plans[-1].cells}
            identity |= {"levels": len(run.plans), "fields": " ".join(problem.model.names)}
            interval = positive("checkpoint_interval", checkpoint_interval)
            run.checkpoints = Checkpoints(comm, checkpoint, interval, identity)
            stack.enter_context(run.checkpoints.on_signals())
            if resume:
                start = run.restore() or start
            else:
                run.checkpoints.set_aside()
        result = run.climb(start, None if memory is None else positive("memory", memory))
    if run.doubtful or not (result.converged and result.reached):
        warn(comm, result.verdict)
    return result


class _Run:
    """The state of one solve. Rank 0 works on every level, and tells the others how it went."""

    def __init__(self, problem: Problem, plans: list[Plan], journal: Journal, monitor: Any) -> None:
        self.problem, self.plans, self.journal, self.monitor = problem, plans, journal, monitor
        self.comm, self.equations = problem.model.domain.comm, Equations(problem.model)
        self.options: dict[str, Any] = {}
        self.checkpoints: Checkpoints | None = None
        self.index, self.course = 0, Course()
        self.coarser: list[float] = []  # cells, steps, action and noise-free miss of the last level
        self.saved_cost: float | None = None
        self.doubtful = False

    def restore(self) -> Guess | None:
        assert self.checkpoints
        if not (found := self.checkpoints.read()):
            self.journal.say(f"There is no checkpoint {self.checkpoints.file}; starting afresh.")
            return None
        guess, state = found
        self.index, self.saved_cost = state["level"], state["cost"]
        self.course, self.coarser = Course(**state["course"]), state["coarser"].tolist()
        self.journal.rows = np.transpose([state["history"][name] for name in COLUMNS]).tolist()
        self.journal.sweeps = state["sweeps"]
        self.journal.began -= state["seconds"]
        self.journal.say(f"Resuming after {self.journal.evaluations()} gradient evaluations.")
        return guess

    def _build(self, outline: Plan) -> Level | None:
        domain = place(self.problem.model.domain, outline.ranks, outline.grid)
        return build(self.problem, self.equations, domain, outline.steps)

    def climb(self, given: Guess | None, memory: float | None) -> Result:
        comm, journal = self.comm, self.journal
        finest = self._build(self.plans[-1])  # first, so that its mistakes show before long work
        theta = self.options["coordinates"] == "theta"
        history = self.options["history"] = history_that_fits(comm, finest, theta, memory)
        if history < HISTORY:
            journal.say(f"The LMVM history is cut to {history} to fit the memory.")
        guess, guessed = given, given is not None
        for index in range(self.index, len(self.plans)):
            self.index, outline, last = index, self.plans[index], index == len(self.plans) - 1
            journal.say(f"Level {index + 1} of {len(self.plans)}: {outline.describe(comm.size)}")
            try:
                level = finest if last else self._build(outline)
                start = bring(comm, guess, level) if guessed else None
                with in_step(comm):
                    search, outcome = self._search(level, start) if level else (None, None)
                spent = self.course.iterations >= self.options["max_iterations"]
                useful = outcome and (outcome.reached or self.course.crossed_at or spent)
            except (SolverError, InputError) as error:
                if last or self.saved_cost is not None:
                    raise
                journal.say(f"  This level is left out. {error}")
                useful = None
            if last:
                break
            self.saved_cost = None
            useful, self.course, self.coarser, journal.sweeps, journal.rows = comm.bcast(
                (useful, self.course, self.coarser, journal.sweeps, journal.rows)
            )
            if useful:
                guess, guessed = Guess.of_level(level) if level else None, True
                self.course.last_miss = np.inf
            else:
                guess, guessed = given, given is not None
                self.course, self.coarser = Course(iterations=self.course.iterations), []
        return self._result(level, search, outcome)

    def _search(self, level: Level, guess: Guess | None) -> tuple[Search, Outcome]:
        journal = self.journal

        def state(cost: float) -> dict[str, Any]:
            return {
                **{"level": self.index, "cost": cost, "course": dataclasses.asdict(self.course)},
                **{"coarser": np.array(self.coarser), "history": journal.history()},
                **{"sweeps": journal.sweeps + level.sweeps.count, "seconds": journal.seconds},
            }

        def watch(search: Search, cost: float, slope: float) -> None:
            values = self.index, journal.evaluations(level.sweeps.count), journal.seconds
            figures = self.course.weight, cost, search.feedback.action(), search.miss, slope
            journal.record(row := dict(zip(COLUMNS, (*values, *figures))))
            if self.checkpoints:
                self.checkpoints.offer(level, lambda: state(cost))
            if self.monitor:
                with together(level.comm):
                    self.monitor(row)

        try:
            search = Search(
                self.problem, level.sweeps, level.penalty, self.course, watch=watch, **self.options
            )
            if guess and not search.needless:
                search.choose_weight(guess.action)
                self._check(follow(level, guess, search.feedback))
            outcome = search.run()
            if self.checkpoints and self.index == len(self.plans) - 1:
                cost = search.feedback.current_cost()
                self.checkpoints.offer(level, lambda: state(cost), force=True)
        finally:
            journal.sweeps += level.sweeps.count
            level.sweeps.count = 0
        if self.index < len(self.plans) - 1:
            action = search.feedback.action()
            sizes = self.plans[self.index].cells, level.steps
            self.coarser = [*sizes, action, search.free_miss] if outcome.converged else []
            journal.say(f"  action {action:.6g} after {journal.evaluations()} gradient evaluations")
        return search, outcome

    def _check(self, cost: float) -> None:
        """A checkpoint's noise must cost what it did, whatever else might have changed."""
        saved = self.saved_cost
        if self.checkpoints and saved is not None and not np.isclose(cost, saved, rtol=1e-5):
            raise self.checkpoints.foreign(
                f"its noise costs {cost:.6g} here, and {saved:.6g} there"
            )

    def _result(self, level: Level | None, search: Search | None, outcome: Any) -> Result:
        found = findings(self.problem, level, search)
        journal, finest = self.journal, self.plans[-1]
        error, caveat = refinement_error(self.problem, self.coarser, finest, found), ""
        if level and outcome.converged and outcome.reached:
            caveat = doubt(found, error, len(self.plans) > 1)
        self.doubtful = self.comm.bcast(bool(caveat))
        record = level and {
            "converged": outcome.converged,
            "reached": outcome.reached,
            "verdict": outcome.reason + (caveat and f" {caveat} Use more steps or cells."),
            "action_error": error,
            "history": journal.history(),
            "gradient_evaluations": journal.evaluations(level.sweeps.count),
            "seconds": journal.seconds,
        }
        return Result(**found, **self.comm.bcast(record))
