"""The penalty's schedule: from zero noise to an answer, in stages that each name their successor.

    cross → lower   → check     under a fixed penalty
    cross → tighten → check     under a hard constraint
    cross → pull_close          under a free horizon, whose end is only approached

A check that finds a better path hands it back to an earlier stage.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from .arrival import arrive_early, other_moments
from .curvature import leave_plateau, leave_saddle
from .search import Progress, Search
from .status import Status


@dataclass(frozen=True)
class PenaltyOptions:
    factor: float = 10  # of one change, which the last minimum can follow
    raises: int = 12  # of a hard constraint's penalty in each stage, after which rounding rules
    above: float = 1e4  # the most that a penalty is raised above the one asked for
    slack: float = 1e-3  # for rounding, in comparing penalties
    patience: int = 300  # iterations at one penalty without the transition
    plain_patience: int = 3000  # in coordinates with no feedback, which are that much slower
    futile: float = 0.98  # of the last miss: a rise that leaves more has not helped,
    futile_raises: int = 3  # and after so many in a row the constraint is given up
    contraction: float = 0.25  # of the miss in a round (Nocedal and Wright), or the penalty rises
    gentle: float = 25  # in unit² / miss²: in a linear model it removes a tenth of the miss
    direct: float = 100  # times that: a penalty up to this is safe to begin with
    pull: float = 200  # in action / miss²: it holds a path within 1 % of its end
    zero: float = 1e-20  # in unit²: such an action is that of no noise
    escapes: int = 5  # to better paths, after which the search is going round in circles
    more_vectors: int = 4  # for Lanczos beyond LMVM's history, whose memory is free by then
    earlier_gain: float = 1e-3  # of the cost, that an earlier arrival must prove
    trial_iterations: int = 12  # for each other time of crossing, to show which is the best
    correction: float = 0.02  # the most of the action to leave to the first-order correction
    too_short: float = 0.04  # a larger share marks a horizon that is too short,
    hopeless: float = 0.2  # and from this one, a higher penalty is not even tried
    pulls: int = 5  # rises to bring the correction down
    kept_weight: float = 100  # times the pull: the most to keep of an earlier round's penalty


OPTIONS = PenaltyOptions()


@dataclass
class Cross:
    """Raise the penalty until the transition is made.

    Each rise starts from the last minimum, so the path grows gently out of the noise-free run,
    and does not leap into a far basin.
    """

    raises: int = 0

    def run(self, search: Search) -> "Stage":
        progress, wanted = search.progress, search.terminal.wanted
        steered = search.coordinates is search.feedback
        patience = OPTIONS.patience if steered else OPTIONS.plain_patience
        highest = (1 - OPTIONS.slack) * OPTIONS.above
        last_miss, futile = search.terminal.free_miss, 0
        while True:
            search.minimise(rough=True, patience=patience)
            if search.standing.action < OPTIONS.zero * search.unit**2 and _leave_zero(search):
                continue
            standing = search.standing
            if standing.crossed:
                progress.crossed_at = progress.crossed_at or progress.weight
                return _settling(search)
            futile = futile + 1 if standing.miss > OPTIONS.futile * last_miss else 0
            if wanted and (search.exhausted or search.penalty.weight > highest * wanted):
                return Lower()
            hopeless = self.raises >= OPTIONS.raises or futile == OPTIONS.futile_raises
            if not wanted and (search.exhausted or hopeless):
                _fail(search, Status.CONSTRAINT_GIVEN_UP)
                return Check()
            self.raises, last_miss = self.raises + 1, standing.miss
            search.weigh(OPTIONS.factor * search.penalty.weight)


@dataclass
class Lower:
    """Bring the penalty to the one asked for, mostly down, by steps that keep the transition."""

    def run(self, search: Search) -> "Stage":
        wanted = search.terminal.wanted
        assert wanted
        if not search.standing.crossed:
            search.recall()
        while search.standing.crossed:
            changes = math.log(wanted / search.penalty.weight, OPTIONS.factor)
            if abs(changes) <= 1 + OPTIONS.slack:
                break
            search.weigh(search.penalty.weight * OPTIONS.factor ** np.sign(changes))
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
            if standing.met or search.exhausted or self.raises >= OPTIONS.raises:
                return Check()
            if standing.crossed:
                penalty.shift = penalty.shift + penalty.residual(search.end)
            if not standing.crossed or standing.miss > OPTIONS.contraction * self.last_miss:
                self.raises += 1
                search.weigh(OPTIONS.factor * penalty.weight)
            self.last_miss = standing.miss


@dataclass
class Check:
    """Look for a better path: one that was held, one at another time, or one downhill."""

    def run(self, search: Search) -> "Stage | None":
        progress = search.progress
        if not search.exhausted and progress.escapes < OPTIONS.escapes:
            unmet = not search.standing.met
            if search.recall():
                if unmet and search.terminal.wanted is None:
                    return None  # tightening again would only lose it again
                progress.escapes += 1
                return _settling(search)
            if not search.status.failed and _retime(search):
                return _settling(search)
            if (not search.status.failed or unmet) and _leave_saddle(search):
                return _settling(search) if search.standing.crossed else Cross()
        elif search.recall() or not search.exhausted:
            _fail(search, Status.TOO_MANY_RESTARTS)
        return None


type Stage = Cross | Lower | Tighten | Check


@dataclass
class Schedule:
    """How far a search has come. With the path and its noise, this is all that a restart needs."""

    stage: Stage = field(default_factory=Cross)
    progress: Progress = field(default_factory=Progress)
    checked: bool = False  # on a coarser level, so that finer ones need not


def pursue(search: Search, schedule: Schedule) -> None:
    """Run the stages from that of `schedule`, and leave it ready for a finer level."""
    stage: Stage | None = schedule.stage
    while stage:
        if isinstance(stage, Check) and schedule.checked and not search.recall():
            break
        if isinstance(stage, Check):
            schedule.checked = False
        else:
            schedule.stage = stage  # a check that is cut short resumes by settling again
        stage = stage.run(search)
    crossed = search.standing.crossed
    schedule.checked = crossed and (schedule.checked or not search.status.failed)
    if crossed or search.progress.crossed_at:
        schedule.stage = _settling(search)


def first_weight(search: Search, action: float) -> float:
    """The penalty to begin with. `action` is that of a guess, which it must hold in place."""
    wanted, scale = search.terminal.wanted, search.terminal.free_miss**-2
    if action:
        return wanted or OPTIONS.pull * action * scale
    gentle = OPTIONS.gentle * search.unit**2 * scale
    return wanted if wanted and wanted < OPTIONS.direct * gentle else gentle


def pull_close(
    search: Search, expected: float, last_weight: float, most: float, iterations: int
) -> tuple[float, bool]:
    """Minimise under the penalty that suits the `expected` action, and a higher one if need be.

    Returns the action, with what the miss would add to it to first order, and whether the horizon
    is too short. It gives up on an action above `most`.
    """
    search.gauge()
    weight, last = OPTIONS.pull * expected / search.terminal.free_miss**2, np.inf
    weight = float(np.clip(last_weight / 2, weight, OPTIONS.kept_weight * weight))
    for _ in range(OPTIONS.pulls):
        search.weigh(weight)
        limit = search.progress.iterations + iterations
        search.options = replace(search.options, max_iterations=limit)
        search.minimise()
        correction = 2 * search.penalty.value(search.end)
        action = search.standing.action + correction
        # What a higher penalty hardly lessens lies in modes that need time to decay, not force.
        needs_time = correction > last / 2 or correction > OPTIONS.hopeless * action
        allowed = OPTIONS.correction * action
        if action > most or (search.standing.crossed and (correction < allowed or needs_time)):
            break
        weight, last = weight * max(2 * correction / allowed, 2), correction
    return action, correction > OPTIONS.too_short * action


def _fail(search: Search, status: Status) -> None:
    search.status = search.status if search.status.failed else status


def _settling(search: Search) -> Stage:
    return Tighten() if search.terminal.wanted is None else Lower()


def _leave_zero(search: Search) -> bool:
    """Leave zero noise, where the cost is stationary."""
    if _leave_saddle(search):
        return True
    if search.progress.escapes >= OPTIONS.escapes or not leave_plateau(
        search.feedback, search.unit
    ):
        return False
    _escaped(search)
    return True


def _leave_saddle(search: Search) -> bool:
    vectors = search.options.history + OPTIONS.more_vectors
    if search.progress.escapes >= OPTIONS.escapes or not leave_saddle(search.feedback, vectors):
        return False
    _escaped(search)
    return True


def _escaped(search: Search) -> None:
    search.progress.escapes += 1
    if search.coordinates is not search.feedback:
        search.minimise(feedback=True)  # θ cannot stand for a path off a minimum


def _retime(search: Search) -> bool:
    """Give a path at another time one cycle to prove cheaper; else go back."""
    feedback, sweeps = search.feedback, search.sweeps
    if not search.standing.crossed:
        return False
    z, slope = sweeps.z.copy(), search.slope
    cheaper = (1 - OPTIONS.earlier_gain) * feedback.current_cost()
    autonomous = sweeps.discrete.model.forms.autonomous
    if not (arrive_early(feedback) if autonomous else _best_moment(search)):
        return False
    search.descend(feedback, lambda _, cost: cost < cheaper)
    if feedback.current_cost() >= cheaper:
        sweeps.forward(z)
        search.note(feedback.current_cost(), slope)
        return False
    if search.coordinates is not feedback:
        search.minimise(feedback=True)
    return True


def _best_moment(search: Search) -> bool:
    """Move the sweeps to the most promising other time of crossing, or else leave them be."""
    feedback, sweeps = search.feedback, search.sweeps
    least, best, slope = np.inf, sweeps.z.copy(), search.slope
    for _ in other_moments(feedback):
        search.descend(feedback, lambda *_: False, OPTIONS.trial_iterations)
        if feedback.current_cost() < least:
            least, best = feedback.current_cost(), sweeps.z.copy()
    sweeps.forward(best)
    search.slope = slope
    return least < np.inf
