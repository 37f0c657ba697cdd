"""From a small gradient to an answer: the penalty's schedule, and escapes from false endings."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..runtime.errors import InputError
from ..runtime.parallel import norm
from ..statement.ends import Event
from ..statement.problem import Problem
from ..sweeps.sweeps import Sweeps
from .coordinates import COORDINATES, Feedback
from .curvature import leave_plateau, leave_saddle
from .descent import descend
from .penalties import EventPenalty, Penalty, TargetPenalty
from .timing import arrive_early

CROSSED = 0.1  # the share of the noise-free miss under which the transition counts as made
_ROUGH = 1e-2  # the relative tolerance at a penalty that is only passed through
_RAISES, _HARD_RAISES, _ESCAPES = 4, 12, 5
_PATIENCE = 300  # iterations at one penalty without the transition


@dataclass
class Course:
    """How far a search has come. With the path and its noise, this is all that a restart needs."""

    weight: float = 0.0  # the penalty in force; 0 until it is chosen
    raises: int = 0
    crossed_at: float = 0.0  # the penalty at which the transition was first made
    lowering: bool = False
    last_miss: float = np.inf
    escapes: int = 0
    checked: bool = False  # for a late arrival and for negative curvature
    iterations: int = 0


@dataclass
class Outcome:
    converged: bool
    reached: bool
    reason: str


class Search:
    """Minimises the cost on one level. It makes the noise-free run; `run` goes on from any path.

    `watch(search, cost, gradient norm)` is called at every iterate.
    """

    def __init__(
        self,
        problem: Problem,
        sweeps: Sweeps,
        penalty: Penalty,
        course: Course,
        *,
        coordinates: str,
        history: int,
        max_iterations: int,
        watch: Callable[["Search", float, float], None],
    ) -> None:
        self.problem, self.sweeps, self.penalty, self.course = problem, sweeps, penalty, course
        self.history, self.max_iterations, self.watch = history, max_iterations, watch
        self.feedback = Feedback(sweeps, penalty)
        self.coordinates = COORDINATES[coordinates](sweeps, penalty)
        if coordinates == "feedback":
            self.feedback = self.coordinates  # type: ignore[assignment]
        if not sweeps.forward(np.zeros_like(sweeps.z)):
            raise sweeps.blow_up()
        self.free_miss, self.slope = self.miss, 0.0
        if not np.isfinite(self.free_miss):
            raise InputError("The end condition is NaN or infinite on the noise-free run.")
        end = problem.end
        # An event that happens without noise, or a target that is met without it.
        self.needless = self.free_miss <= max(1e-10 * penalty.scale, end.tolerance or 0) or (
            isinstance(penalty, EventPenalty) and penalty.residual(sweeps.path[-1]) >= 0
        )
        self.wanted = None if isinstance(end, Event) else end.penalty
        self._free_misses = None
        if isinstance(penalty, TargetPenalty) and self.wanted:
            self._free_misses = penalty.misses(sweeps.path[-1])

    @property
    def miss(self) -> float:
        return self.penalty.miss(self.sweeps.path[-1])

    @property
    def allowed(self) -> float:
        """The end miss that counts as reaching the target."""
        if given := self.problem.end.tolerance:
            return given
        if not isinstance(self.penalty, EventPenalty):
            return CROSSED * self.free_miss
        # Where the rate function is steep, a miss that looks small can be worth much action.
        slope = abs(self.penalty.multiplier(self.sweeps.path[-1])) + 1e-300
        return min(1e-5 * self.free_miss, 1e-4 * self.feedback.action() / slope)

    @property
    def crossed(self) -> bool:
        near = max(CROSSED * self.free_miss, self.problem.end.tolerance or 0)
        return self.miss <= near and not self._laggards()

    def _laggards(self) -> list[str]:
        """The fields that had a way to go and have not gone half of it, behind a larger one."""
        if (free := self._free_misses) is None or not isinstance(self.penalty, TargetPenalty):
            return []
        left = (self.penalty.misses(self.sweeps.path[-1]) > 0.5 * free) & (free > 0.02 * free.max())
        return [name for name, lags in zip(self.problem.model.names, left) if lags]

    @property
    def exhausted(self) -> bool:
        return self.course.iterations >= self.max_iterations

    def tolerance(self, rough: bool = False) -> float:
        size = norm(self.sweeps.comm, self.sweeps.z)
        relative = 1e-5 if isinstance(self.problem.end, Event) else 5e-4
        return max(self.problem.tolerance or max(relative * size, 1e-12), rough * _ROUGH * size)

    def choose_weight(self, action: float = 0.0) -> None:
        """Put a penalty in force, on the noise-free run. `action` is that of a guess.

        A hard constraint starts at the one that would leave 1 % of the miss in a linear model.
        """
        if not (weight := self.course.weight or self.wanted):
            response = self.sweeps.adjoint(self.penalty.most_sensitive(self.sweeps))
            gain, miss = norm(self.sweeps.comm, response), self.free_miss or 1.0
            weight = 100 / gain**2 if gain > 1e-6 * miss else 1 / miss**2
            weight = max(weight, 200 * action / miss**2)
        self.course.weight = self.penalty.weight = weight

    def _scale_weight(self, factor: float) -> None:
        self.course.weight = self.penalty.weight = self.penalty.weight * factor
        self.penalty.shift = self.penalty.shift / factor

    def run(self) -> Outcome:
        self.choose_weight()
        if self.needless:
            self.sweeps.forward(np.zeros_like(self.sweeps.z))
            self.watch(self, 0.0, 0.0)
            return Outcome(True, True, "The end condition is met without any noise.")
        while True:
            failure = self._minimise()
            if self.exhausted and failure:
                break
            if self.feedback.action() < 1e-20:
                if self._is_deaf():
                    reason = (
                        "The noise cannot reach the target: it vanishes along the noise-free "
                        "run, or does not act on what the end condition looks at."
                    )
                    return Outcome(False, False, reason)
                if self._escape():
                    continue
                if self.course.escapes < _ESCAPES and leave_plateau(self.feedback):
                    self.course.escapes, self.course.lowering = self.course.escapes + 1, False
                    self._minimise(feedback=True)
                    continue
            if self._tighten() if self.wanted is None else self._cross(self.wanted):
                continue
            if failure or self.course.checked or not (self._hasten() or self._escape()):
                break
        self.course.checked = self.crossed and (self.course.checked or not failure)
        return self._outcome(failure)

    def _minimise(self, feedback: bool = False) -> str | None:
        """Run cycles of LMVM at the penalty in force. Returns the reason, if they failed."""
        course, coordinates = self.course, self.feedback if feedback else self.coordinates
        began, stalls, count, settled = course.iterations, 0, 0, False

        def done(cost: float, slope: float) -> bool:
            nonlocal count, settled
            count, self.slope = count + 1, slope
            course.iterations += count > 0
            self.watch(self, cost, slope)
            seeking = not (course.lowering or self.crossed)
            rough = seeking or (self.wanted is not None and course.weight > self.wanted * 1.001)
            settled = slope <= self.tolerance(rough)
            settled |= seeking and course.iterations - began > _PATIENCE * (1 + 9 * plain)
            return settled or self.exhausted or count >= coordinates.cycle

        plain = coordinates is not self.feedback
        while True:
            count, settled, before = -1, False, coordinates.current_cost()
            reason = descend(coordinates, self.history, done)
            # Old coordinates can hide a gradient, so only a fresh cycle's word counts.
            if settled and (count < coordinates.cycle / 2 or self.exhausted):
                return None
            if reason > 0 and reason != PETSc.TAO.Reason.CONVERGED_USER:
                return None  # by a tolerance among PETSc's options
            if self.exhausted:
                return f"it stopped at the limit of {self.max_iterations} iterations"
            stalls = stalls + 1 if coordinates.current_cost() >= before * (1 - 1e-13) else 0
            if stalls == 2:
                return "the line search found no lower cost"

    def _cross(self, wanted: float) -> bool:
        """Raise the penalty until the transition is made, then lower it. False when done."""
        course, crossed = self.course, self.crossed
        if not (crossed or course.lowering) and course.raises < _RAISES:
            course.raises += 1
            self._scale_weight(10)
            return True
        was_rough = not (crossed or course.lowering)
        course.crossed_at = course.crossed_at or crossed * course.weight
        course.lowering = True
        if course.weight < wanted * 1.001:
            return was_rough
        self._scale_weight(0.1 if crossed else wanted / course.weight)
        return True

    def _tighten(self) -> bool:
        """One round of the augmented Lagrangian. False when the constraint is met or given up."""
        course, miss = self.course, self.miss
        if miss <= self.allowed or course.raises >= _HARD_RAISES * (1 + self.crossed):
            return False
        if self.crossed:
            course.crossed_at = course.crossed_at or course.weight
            self.penalty.shift = self.penalty.shift + self.penalty.residual(self.sweeps.path[-1])
        if not self.crossed or miss > 0.25 * course.last_miss:
            course.raises += 1
            self._scale_weight(10)
        course.last_miss = miss
        return True

    def _is_deaf(self) -> bool:
        """Whether even a finite noise leaves the end miss as it is."""
        noise = np.random.default_rng(self.sweeps.comm.rank).standard_normal(self.sweeps.z.shape)
        deaf = self.sweeps.forward(noise) and abs(self.miss / self.free_miss - 1) < 1e-12
        self.sweeps.forward(0 * noise)
        return deaf

    def _hasten(self) -> bool:
        """Give an earlier arrival one cycle to prove cheaper; else go back."""
        if not (self.crossed and self.problem.model._autonomous):
            return False
        z, goal = self.sweeps.z.copy(), 0.999 * self.feedback.current_cost()
        if not arrive_early(self.feedback):
            return False
        limit = self.course.iterations + self.feedback.cycle

        def done(cost: float, slope: float) -> bool:
            self.course.iterations += 1
            self.watch(self, cost, slope)
            return cost < goal or self.course.iterations > limit

        descend(self.feedback, self.history, done)
        if self.feedback.current_cost() >= goal:
            self.sweeps.forward(z)
            self.watch(self, self.feedback.current_cost(), self.slope)
            return False
        self._minimise(feedback=True)
        return True

    def _escape(self) -> bool:
        course = self.course
        if course.escapes >= _ESCAPES or not leave_saddle(self.feedback, self.history + 4):
            return False
        course.escapes += 1
        if not self.crossed:
            course.lowering = False
        if self.coordinates is not self.feedback:
            self._minimise(feedback=True)  # θ cannot stand for a path off a minimum
        return True

    def _outcome(self, failure: str | None) -> Outcome:
        course, miss = self.course, self.miss
        gradient = f"gradient norm {self.slope:.2g}, tolerance {self.tolerance():.2g}"
        if course.escapes >= _ESCAPES and not failure:
            failure = "negative curvature was found again and again"
        reason = f"Not converged: {failure} ({gradient})." if failure else f"Converged: {gradient}."
        shortfall = f"the end miss is {miss:.3g}, above {self.allowed:.3g}" * (miss > self.allowed)
        if not shortfall and (laggards := self._laggards()):
            shortfall = f"{', '.join(laggards)} got less than half way"
        if shortfall:
            reason += f" The target is not reached: {shortfall}."
            if self.wanted and course.crossed_at > self.wanted:
                reason += (
                    f" It is reached at the penalty {course.crossed_at:.3g}; use that or more."
                )
            elif self.crossed and not self.exhausted:
                reason += (
                    " It came close, so loosen the end's tolerance, or rescale the observable."
                )
            elif not self.exhausted:
                reason += (
                    " A far higher penalty did not help, so the noise may be unable to reach it "
                    "in this time."
                )
        return Outcome(not failure, not shortfall, reason)
