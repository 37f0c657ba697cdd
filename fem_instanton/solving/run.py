"""One solve, from level to level. Rank 0 works on each, and tells the others how it went."""

import dataclasses
import gc
from dataclasses import dataclass, field

import numpy as np

from ..action.journal import COLUMNS
from ..action.refinement import richardson, spacing_ratio
from ..action.search import Progress, Search, SearchOptions
from ..action.stages import Schedule, first_weight, pursue
from ..action.status import ErrorBudget, Outcome, Status
from ..action.supervisor import Supervisor
from ..action.terminal import Standing
from ..action.trajectory import interpolated, own_spaces
from ..algebra.equations import Equations
from ..placement.meshes import is_large
from ..runtime.errors import InputError, SolverError
from ..runtime.parallel import in_step
from ..statement.problem import Problem
from .findings import Solution, solution
from .guesses import Guess, bring, follow
from .levels import Level, Plan, placed
from .memory import HISTORY, Room, room_for
from .saved import Checkpoint, Coarser, SolverState, content_of

_LONG = 2_000_000  # values in a path that is worth writing only once
_ALIKE = 0.1  # two levels whose actions or noise-free misses differ by more are not one problem
_REFINED = 1.2  # the least ratio of two levels' spacings that shows their error
# How far a checkpoint's noise may be from its cost: by rounding; under an approximate inverse,
# which depends on the ranks; and in version 1, whose discretisation of some models differs.
_SLACK, _LARGE_SLACK, _VERSION_1_SLACK = 1e-5, 1e-2, 0.2


@dataclass(frozen=True)
class Searched:
    level: Level
    search: Search
    outcome: Outcome


@dataclass
class Multilevel:
    """The minimisation at a fixed horizon, on each of the `plans` in turn.

    Attributes:
        memory: The bytes that the user allows on a node.
        extra: How many of the `plans` were added to those asked for, as the problem is large.
        polishes: Whether a level stops at its own discretisation error.
    """

    problem: Problem
    plans: list[Plan]
    options: SearchOptions
    supervisor: Supervisor
    memory: float | None
    extra: int
    polishes: bool
    state: SolverState = field(default_factory=SolverState)

    def __post_init__(self) -> None:
        self.comm, self.equations = self.problem.model.domain.comm, Equations(self.problem.model)
        self.journal = self.supervisor.journal
        self.checkpoints = None if self.plans[-1].mesh else self.supervisor.checkpoints
        self._saved: Checkpoint | None = None  # until its level has begun
        self._guess: Guess | None = None  # for the next level, which frees it

    @property
    def _on_finest(self) -> bool:
        return self.state.level == len(self.plans) - 1

    def resume(self, saved: Checkpoint) -> Solution:
        self.state, self._saved = saved.state, saved
        return self.solve(saved.guess)

    def solve(self, given: Guess | None, coarser: Coarser | None = None) -> Solution:
        """On the model's own mesh. `coarser` describes a guess that answers the same problem."""
        # First, so that its mistakes show before long work.
        finest = placed(self.problem, self.plans[-1], self.equations)
        self._guess, self.state.coarser = given, coarser or self.state.coarser
        if (room := self._room(finest)).history < HISTORY:
            cut = f"{room.history}{'' if room.history else ', so gradient steps take its place'}"
            self.journal.say(f"To fit the memory, the LMVM history is cut to {cut}.")
        while not self._on_finest:
            if not self._coarse_level():
                self._guess = given
                self._start_afresh()
            self.state.level += 1
        self._announce()
        return self._solution(self._level(finest, room))

    def _room(self, level: Level | None) -> Room:
        theta = self.options.coordinates == "theta"
        return room_for(self.comm, level, theta, self.memory)

    def _announce(self) -> None:
        size = self.plans[self.state.level].describe(self.comm.size)
        self.journal.stage = f"Level {self.state.level + 1} of {len(self.plans)}"
        self.journal.say(f"{self.journal.stage}: {size}")

    def _start_afresh(self) -> None:
        progress = Progress(iterations=self.state.schedule.progress.iterations)
        self.state.schedule, self.state.coarser = Schedule(progress=progress), None

    def _coarse_level(self) -> bool:
        """Search on a level below the finest. True if a finer one can use its path."""
        self._announce()
        journal, outline, searched = self.journal, self.plans[self.state.level], None
        try:
            level = placed(self.problem, outline, self.equations)
            searched = self._level(level, self._room(level))
        except (SolverError, InputError) as error:
            if self._saved:
                raise
            journal.say(f"  This level is left out. {error}")
        if searched:
            search, outcome = searched.search, searched.outcome
            action = search.feedback.action()
            coarser = Coarser(outline.cells, outline.steps, action, search.terminal.free_miss)
            last = self.state.coarser
            if self.polishes and last and not np.isclose(action, last.action, _ALIKE, 0):
                self.state.schedule.checked = False  # on a mesh that was too coarse to tell
            self.state.coarser = coarser if outcome.converged else None
            journal.say(f"  action {action:.6g} after {journal.evaluations()} gradient evaluations")
            if not (outcome.reached or search.progress.crossed_at or search.exhausted):
                searched = None
        self._saved = None
        self._guess = Guess.of_level(searched.level) if searched else None
        self.state, journal.sweeps, journal.rows = self.comm.bcast(
            (self.state, journal.sweeps, journal.rows)
        )
        return self.comm.bcast(searched is not None)

    def _level(self, level: Level | None, room: Room) -> Searched | None:
        if self.comm.bcast(self._guess is not None):
            self._guess = bring(self.comm, self._guess, level)
        if self.polishes:
            gc.collect()  # the coarser level's arrays are held in circles
        self.options = dataclasses.replace(self.options, history=room.history, spare=room.spare)
        with in_step(self.comm):
            try:
                searched = self._search(level) if level else None
            finally:
                if level:
                    self.journal.sweeps += level.sweeps.count
                    level.sweeps.count = 0
        return searched

    def _search(self, level: Level) -> Searched:
        options, coarser, schedule = self.options, self.state.coarser, self.state.schedule
        long = self._on_finest and level.steps * level.discrete.unknowns > _LONG
        first = schedule.progress.iterations

        def watch(search: Search, standing: Standing, cost: float, slope: float) -> None:
            journal, sweeps = self.journal, level.sweeps.count
            row = journal.report(self.state.level, sweeps, search, standing, cost, slope)
            journal.best = standing.action if standing.crossed else None
            journal.rows.append([row[column] for column in COLUMNS])
            # A few steps of polish are redone sooner than a long path is written.
            brief = options.refines and search.progress.iterations - first <= options.relaxations
            self._offer(level, cost, timed=not (long and brief))
            self.supervisor.notify(level.comm, row)

        if self.polishes and coarser and self._guess:
            options = dataclasses.replace(options, refines=coarser.action)
        search = Search(level.sweeps, level.terminal_condition(), schedule.progress, options, watch)
        if not search.terminal.needless and self._begin(level, search):
            pursue(search, self.state.schedule)
            outcome = Outcome(
                search.status,
                search.tolerance(),
                search.slope,
                search.shortfall,
                max_iterations=options.max_iterations,
            )
        else:
            search.weigh(search.terminal.wanted or 1.0)
            needless = search.terminal.needless
            search.note(0.0 if needless else search.feedback.current_cost(), 0.0)
            outcome = Outcome(Status.NO_NOISE_NEEDED if needless else Status.UNCONTROLLABLE)
        # A valid answer is about to be stored as a result.
        if (self.polishes or self._on_finest) and not (long and outcome.valid):
            self._offer(level, search.feedback.current_cost(), force=True)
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
                search.progress, search.penalty.shift = self.state.schedule.progress, 0.0
        if not search.gauge():
            return False
        search.weigh(search.progress.weight or first_weight(search, 0.0))
        return True

    def _offer(self, level: Level, cost: float, force: bool = False, timed: bool = True) -> None:
        if self.checkpoints:
            sweeps = level.sweeps.count
            self.checkpoints.offer(
                level.discrete.domain,
                lambda: content_of(
                    self.state, self.extra, Guess.of_level(level), cost, self.journal, sweeps
                ),
                force,
                timed,
            )

    def _require_saved(self, cost: float) -> None:
        """A checkpoint's noise must cost what it did, whatever else might have changed."""
        if not (self.checkpoints and (saved := self._saved)):
            return
        slack = _LARGE_SLACK if is_large(self.problem.model) else _SLACK
        if not np.isclose(cost, saved.cost, slack if saved.version > 1 else _VERSION_1_SLACK, 0):
            raise self.checkpoints.foreign(
                f"its noise costs {cost:.6g} here, and {saved.cost:.6g} there"
            )

    def _solution(self, searched: Searched | None) -> Solution:
        model, held, spaces = self.problem.model, None, None
        with in_step(self.comm):
            if searched:
                level = searched.level
                held = solution(level, searched.search, searched.outcome)
                self.journal.sweeps += level.sweeps.count
                # In the spaces that it has already, a long path is not copied.
                spaces = level.spaces() if level.discrete.domain is model.domain else None
        found = interpolated(self.comm, held, spaces or own_spaces(model))
        assert found
        error, levels = self._error(found, self.comm.bcast(self.state.coarser)), len(self.plans)
        failed = levels > 1 and error.total is None
        outcome = dataclasses.replace(found.outcome, error=error, coarser_failed=failed)
        return dataclasses.replace(found, outcome=outcome)

    def _error(self, found: Solution, coarser: Coarser | None) -> ErrorBudget:
        """Richardson's estimate for order 2, in the steps or the cells: whichever grew less."""
        if not (coarser and np.isclose(coarser.free_miss, found.free_miss, _ALIKE, 0)):
            return ErrorBudget()
        finest = self.plans[-1]
        in_space = spacing_ratio(self.problem.model, finest.cells, coarser.cells)
        in_time = finest.steps / coarser.steps
        ratio = min((ratio for ratio in (in_space, in_time) if ratio != 1), default=0)
        if ratio < _REFINED:
            return ErrorBudget()
        error = richardson(found.action, coarser.action, ratio**2)
        return dataclasses.replace(found.error, **{"mesh" if in_time == 1 else "steps": error})
