"""From a small gradient to an answer, in stages that each name their successor.

    cross → lower   → check     under a fixed penalty
    cross → tighten → check     under a hard constraint

A check that finds a better path hands it back to an earlier stage.
"""

from dataclasses import dataclass, field

import numpy as np

from .curvature import leave_plateau, leave_saddle
from .search import Progress, Search
from .timing import arrive_early

ESCAPES = 5
_RAISES = 12  # of a hard constraint's penalty, in each stage
_ABOVE = 1e4  # the most that a penalty is raised above the one asked for
_PATIENCE = 300  # iterations at one penalty without the transition


@dataclass
class Cross:
    """Raise the penalty until the transition is made.

    Each rise starts from the last minimum, so the path grows gently out of the noise-free run,
    and does not leap into a far basin.
    """

    raises: int = 0

    def run(self, search: Search) -> "Stage":
        progress, wanted = search.progress, search.goal.wanted
        patience = _PATIENCE * (1 if search.coordinates is search.feedback else 10)
        last_miss, futile = search.goal.free_miss, 0
        while True:
            search.minimise(rough=True, patience=patience)
            if search.standing.action < 1e-20 * search.unit**2 and _leave_zero(search):
                continue
            standing = search.standing
            if standing.crossed:
                progress.crossed_at = progress.crossed_at or progress.weight
                return _settling(search)
            futile = futile + 1 if standing.miss > 0.98 * last_miss else 0
            if wanted and (search.exhausted or search.penalty.weight > 0.999 * _ABOVE * wanted):
                return Lower()
            if not wanted and (search.exhausted or self.raises >= _RAISES or futile == 3):
                search.failure = search.failure or "the constraint was given up"
                return Check()
            self.raises, last_miss = self.raises + 1, standing.miss
            search.weigh(10 * search.penalty.weight)


@dataclass
class Lower:
    """Bring the penalty to the one asked for, mostly down, by steps that keep the transition."""

    def run(self, search: Search) -> "Stage":
        wanted = search.goal.wanted
        assert wanted
        if not search.standing.crossed:
            search.recall()
        while (
            search.standing.crossed and abs(gap := np.log10(wanted / search.penalty.weight)) > 1.01
        ):
            search.weigh(search.penalty.weight * 10 ** np.sign(gap))
            search.minimise(rough=True)
        search.weigh(wanted)
        search.minimise()
        return Check()


@dataclass
class Tighten:
    """Rounds of the augmented Lagrangian, until the constraint is met or given up."""

    raises: int = 0
    last_miss: float = np.inf

    def run(self, search: Search) -> "Stage":
        penalty = search.penalty
        while True:
            search.minimise()
            standing = search.standing
            if standing.met or search.exhausted or self.raises >= _RAISES:
                return Check()
            if standing.crossed:
                penalty.shift = penalty.shift + penalty.residual(search.end)
            if not standing.crossed or standing.miss > 0.25 * self.last_miss:
                self.raises += 1
                search.weigh(10 * penalty.weight)
            self.last_miss = standing.miss


@dataclass
class Check:
    """Look for a better path: one that was held, one that arrives earlier, or one downhill."""

    def run(self, search: Search) -> "Stage | None":
        progress = search.progress
        if not search.exhausted and progress.escapes < ESCAPES:
            unmet = not search.standing.met
            if search.recall():
                if unmet and search.goal.wanted is None:
                    return None  # tightening again would only lose it again
                progress.escapes += 1
                return _settling(search)
            if not search.failure and _hasten(search):
                return _settling(search)
            if (not search.failure or unmet) and _leave_saddle(search):
                return _settling(search) if search.standing.crossed else Cross()
        elif search.recall() or not search.exhausted:
            search.failure = search.failure or "a better path was found again and again"
        return None


type Stage = Cross | Lower | Tighten | Check


@dataclass
class Course:
    """How far a search has come. With the path and its noise, this is all that a restart needs."""

    stage: Stage = field(default_factory=Cross)
    progress: Progress = field(default_factory=Progress)
    checked: bool = False  # on a coarser level, so that finer ones need not


def pursue(search: Search, course: Course) -> None:
    """Run the stages from that of `course`, and leave it ready for a finer level."""
    stage: Stage | None = course.stage
    while stage:
        if isinstance(stage, Check) and course.checked and not search.recall():
            break
        if isinstance(stage, Check):
            course.checked = False
        else:
            course.stage = stage  # a check that is cut short resumes by settling again
        stage = stage.run(search)
    crossed = search.standing.crossed
    course.checked = crossed and (course.checked or not search.failure)
    if crossed or search.progress.crossed_at:
        course.stage = _settling(search)


def first_weight(search: Search, action: float) -> float:
    """The penalty to begin with. `action` is that of a guess, which it must hold in place."""
    wanted, scale = search.goal.wanted, search.goal.free_miss**-2
    if action:
        return wanted or 200 * action * scale
    gentle = 25 * search.unit**2 * scale
    return wanted if wanted and wanted < 100 * gentle else gentle


def _settling(search: Search) -> Stage:
    return Tighten() if search.goal.wanted is None else Lower()


def _leave_zero(search: Search) -> bool:
    """Leave zero noise, where the cost is stationary."""
    if _leave_saddle(search):
        return True
    if search.progress.escapes >= ESCAPES or not leave_plateau(search.feedback, search.unit):
        return False
    _escaped(search)
    return True


def _leave_saddle(search: Search) -> bool:
    vectors = search.settings.history + 4
    if search.progress.escapes >= ESCAPES or not leave_saddle(search.feedback, vectors):
        return False
    _escaped(search)
    return True


def _escaped(search: Search) -> None:
    search.progress.escapes += 1
    if search.coordinates is not search.feedback:
        search.minimise(feedback=True)  # θ cannot stand for a path off a minimum


def _hasten(search: Search) -> bool:
    """Give an earlier arrival one cycle to prove cheaper; else go back."""
    feedback, sweeps = search.feedback, search.sweeps
    if not (search.standing.crossed and sweeps.discrete.model.forms.autonomous):
        return False
    z, goal, slope = sweeps.z.copy(), 0.999 * feedback.current_cost(), search.slope
    if not arrive_early(feedback):
        return False
    search.descend(feedback, lambda _, cost: cost < goal)
    if feedback.current_cost() >= goal:
        sweeps.forward(z)
        search.note(feedback.current_cost(), slope)
        return False
    if search.coordinates is not feedback:
        search.minimise(feedback=True)
    return True
