"""One solve, from level to level. Rank 0 works on each, and tells the others how it went."""

import dataclasses
import gc
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..action.goals import Standing
from ..action.outcomes import DEAF, NEEDLESS, Outcome, outcome_of
from ..action.search import RELAXATIONS, Progress, Search, Settings
from ..action.stages import Course, first_weight, pursue
from ..algebra.equations import Equations
from ..placement.meshes import is_large
from ..placement.ranks import place
from ..results.result import Result
from ..results.storage import Content
from ..runtime.errors import InputError, SolverError
from ..runtime.parallel import in_step, together
from ..statement.problem import Problem
from .checkpoints import Checkpoints
from .findings import doubt, findings, refinement_error, refines
from .guesses import Guess, bring, follow
from .journal import COLUMNS, Journal, Row
from .levels import Level, Plan, build
from .memory import HISTORY, history_that_fits
from .saved import Ascent, Coarser, pack, unpack

_LONG = 2_000_000  # values in a path that is worth writing only once

type Monitor = Callable[[Row], object]


@dataclass(frozen=True)
class Searched:
    level: Level
    search: Search
    outcome: Outcome


class Run:
    """The state of one solve. `doubtful` tells of a valid result that is poorly resolved.

    Attributes:
        extra: How many of the `plans` were added to those asked for, as the problem is large.
        polishes: Whether a level stops at its own discretisation error.
    """

    def __init__(
        self,
        problem: Problem,
        plans: list[Plan],
        settings: Settings,
        journal: Journal,
        monitor: Monitor | None,
    ) -> None:
        self.problem, self.plans, self.settings = problem, plans, settings
        self.journal, self.monitor = journal, monitor
        self.comm, self.equations = problem.model.domain.comm, Equations(problem.model)
        self.checkpoints: Checkpoints | None = None
        self.ascent, self.doubtful = Ascent(), False
        self._saved_cost: float | None = None
        self._slack = 0.0
        self._budget: float | None = None
        self._guess: Guess | None = None  # for the next level, which frees it
        self.extra, self.polishes = 0, False

    @property
    def _on_finest(self) -> bool:
        return self.ascent.level == len(self.plans) - 1

    def begin(self, guess: Result | None) -> Guess | None:
        """Start from a result, which gives an estimate of the error if it is a coarser answer."""
        if guess and len(self.plans) == 1 and refines(self.problem, guess):
            cells, steps = guess.domain.layout.cell_count, len(guess.times) - 1
            self.ascent.coarser = Coarser(cells, steps, guess.action, guess.origin.free_miss)
        return Guess.of_result(guess, self.problem) if guess else None

    def restore(self, content: Content) -> Guess:
        self.ascent, self._saved_cost = unpack(content, self.extra), content["cost"]
        # Version 1 was written with a slightly different discretisation of some models.
        self._slack = 1e-5 if content["version"] > 1 else 0.2
        self.journal.resume(content)
        return Guess(content["path"], list(content["noise"].values()), content["shift"])

    def climb(self, given: Guess | None, memory: float | None) -> Result:
        finest = self._build(self.plans[-1])  # first, so that its mistakes show before long work
        self._budget, self._guess = memory, given
        if (history := self._history(finest)) < HISTORY:
            instead = "" if history else ", so gradient steps take its place"
            self.journal.say(f"To fit the memory, the LMVM history is cut to {history}{instead}.")
        while not self._on_finest:
            if not self._coarse_level():
                self._guess = given
                self._start_afresh()
            self.ascent.level += 1
        self._announce()
        return self._result(self._level(finest, history))

    def _history(self, level: Level | None) -> int:
        theta = self.settings.coordinates == "theta"
        return history_that_fits(self.comm, level, theta, self._budget)

    def _announce(self) -> None:
        size = self.plans[self.ascent.level].describe(self.comm.size)
        self.journal.say(f"Level {self.ascent.level + 1} of {len(self.plans)}: {size}")

    def _build(self, outline: Plan) -> Level | None:
        domain = place(self.problem.model.domain, outline.ranks, outline.mesh)
        return build(self.problem, self.equations, domain, outline.steps)

    def _start_afresh(self) -> None:
        progress = Progress(iterations=self.ascent.course.progress.iterations)
        self.ascent.course, self.ascent.coarser = Course(progress=progress), None

    def _coarse_level(self) -> bool:
        """Search on a level below the finest. True if a finer one can use its path."""
        self._announce()
        journal, outline, searched = self.journal, self.plans[self.ascent.level], None
        try:
            level = self._build(outline)
            searched = self._level(level, self._history(level))
        except (SolverError, InputError) as error:
            if self._saved_cost is not None:
                raise
            journal.say(f"  This level is left out. {error}")
        if searched:
            search, outcome = searched.search, searched.outcome
            action = search.feedback.action()
            coarser = Coarser(outline.cells, outline.steps, action, search.goal.free_miss)
            last = self.ascent.coarser
            if self.polishes and last and not np.isclose(action, last.action, 0.1, 0):
                self.ascent.course.checked = False  # on a mesh that was too coarse to tell
            self.ascent.coarser = coarser if outcome.converged else None
            journal.say(f"  action {action:.6g} after {journal.evaluations()} gradient evaluations")
            if not (outcome.reached or search.progress.crossed_at or search.exhausted):
                searched = None
        self._saved_cost = None
        self._guess = Guess.of_level(searched.level) if searched else None
        self.ascent, journal.sweeps, journal.rows = self.comm.bcast(
            (self.ascent, journal.sweeps, journal.rows)
        )
        return self.comm.bcast(searched is not None)

    def _level(self, level: Level | None, history: int) -> Searched | None:
        if self.comm.bcast(self._guess is not None):
            self._guess = bring(self.comm, self._guess, level)
        if self.polishes:
            gc.collect()  # the coarser level's arrays are held in circles
        self.settings = dataclasses.replace(self.settings, history=history)
        with in_step(self.comm):
            try:
                searched = self._search(level) if level else None
            finally:
                if level:
                    self.journal.sweeps += level.sweeps.count
                    level.sweeps.count = 0
        return searched

    def _search(self, level: Level) -> Searched:
        def watch(standing: Standing, cost: float, slope: float) -> None:
            # A few steps of polish are redone sooner than a long path is written.
            brief = long and settings.refines and search.progress.iterations - first <= RELAXATIONS
            self._record(level, standing, cost, slope, timed=not brief)

        settings, coarser = self.settings, self.ascent.coarser
        long = self._on_finest and level.steps * level.discrete.unknowns > _LONG
        first = self.ascent.course.progress.iterations
        if self.polishes and coarser and self._guess:
            settings = dataclasses.replace(settings, refines=coarser.action)
        search = Search(level.sweeps, level.goal(), self.ascent.course.progress, settings, watch)
        if search.goal.needless:
            search.weigh(search.goal.wanted or 1.0)
            search.note(0.0, 0.0)
            outcome = NEEDLESS
        elif self._begin(level, search):
            pursue(search, self.ascent.course)
            outcome = outcome_of(search)
        else:
            search.weigh(search.goal.wanted or 1.0)
            search.note(search.feedback.current_cost(), 0.0)
            outcome = DEAF
        answered = outcome.converged and outcome.reached  # and so about to be stored as a result
        if self.checkpoints and (self.polishes or self._on_finest) and not (long and answered):
            cost = search.feedback.current_cost()
            self.checkpoints.offer(
                level.discrete.domain, lambda: self._content(level, cost), force=True
            )
        return Searched(level, search, outcome)

    def _begin(self, level: Level, search: Search) -> bool:
        """Put the first path and penalty in place. False if no noise moves the end."""
        guess, self._guess = self._guess, None
        if guess and (search.progress.weight or guess.action):
            search.weigh(search.progress.weight or first_weight(search, guess.action))
            cost = follow(level, guess, search.feedback)
            self._require_saved(cost)
            if cost == np.inf:  # the penalty was for a path that is lost
                self._start_afresh()
                search.progress, search.penalty.shift = self.ascent.course.progress, 0.0
        if not search.gauge():
            return False
        search.weigh(search.progress.weight or first_weight(search, 0.0))
        return True

    def _record(
        self, level: Level, standing: Standing, cost: float, slope: float, timed: bool
    ) -> None:
        journal = self.journal
        work = self.ascent.level, journal.evaluations(level.sweeps.count), journal.seconds
        figures = level.penalty.weight, cost, standing.action, standing.miss, slope
        journal.record(row := dict(zip(COLUMNS, (*work, *figures))))
        if self.checkpoints:
            self.checkpoints.offer(
                level.discrete.domain, lambda: self._content(level, cost), timed=timed
            )
        if self.monitor:
            with together(level.comm):
                self.monitor(row)

    def _content(self, level: Level, cost: float) -> Content:
        guess = Guess.of_level(level)
        noises = {str(i): series for i, series in enumerate(guess.noises)}
        iterate = {"path": guess.path, "noise": noises, "shift": guess.shift, "cost": cost}
        return iterate | pack(self.ascent, self.extra) | self.journal.content(level.sweeps.count)

    def _require_saved(self, cost: float) -> None:
        """A checkpoint's noise must cost what it did, whatever else might have changed."""
        saved, slack = self._saved_cost, self._slack
        if is_large(self.problem.model):  # whose approximate inverse depends on the ranks
            slack = max(slack, 1e-2)
        if self.checkpoints and saved is not None and not np.isclose(cost, saved, slack, 0):
            raise self.checkpoints.foreign(
                f"its noise costs {cost:.6g} here, and {saved:.6g} there"
            )

    def _result(self, searched: Searched | None) -> Result:
        level, search = (searched.level, searched.search) if searched else (None, None)
        found, journal = findings(self.problem, level, search), self.journal
        outcome: Outcome = self.comm.bcast(searched and searched.outcome)
        coarser = self.comm.bcast(self.ascent.coarser)
        error = refinement_error(self.problem, coarser, self.plans[-1], found)
        verdict = outcome.reason
        valid = outcome.converged and outcome.reached
        if valid and (caveat := doubt(found, error, len(self.plans) > 1)):
            verdict, self.doubtful = f"{verdict} {caveat} Use more steps or cells.", True
        work = level and {
            "history": journal.history(),
            "gradient_evaluations": journal.evaluations(level.sweeps.count),
            "seconds": journal.seconds,
        }
        return Result(
            converged=outcome.converged,
            reached=outcome.reached,
            verdict=verdict,
            action_error=error,
            **found,
            **self.comm.bcast(work),
        )
