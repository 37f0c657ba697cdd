"""The bench on which the stages of a search work: one level's cost, and its minimisation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..runtime.parallel import norm
from ..stepping.sweeps import Sweeps
from .coordinates import COORDINATES, Feedback, Plain
from .descent import descend
from .goals import Goal, Standing
from .penalties import EventPenalty
from .probing import noise_unit
from .relaxation import land, relax

_ROUGH = 1e-2  # the relative tolerance at a penalty that is only passed through
_POLISHED = 5e-4, 5e-3  # and its range on a level that refines another
RELAXATIONS = 10  # gradient steps, after which such a level calls in LMVM
FLAT = "the cost has long been flat"


@dataclass(frozen=True)
class Settings:
    coordinates: str = "feedback"
    history: int = 20  # LMVM's; with 0, gradient steps take its place
    max_iterations: int = 10_000
    tolerance: float | None = None  # of the gradient's norm
    flat_span: int = 600  # so many iterations that gain no more than
    flat_gain: float = 2e-4  # this share of the cost end a minimisation
    refines: float | None = None  # the action of a coarser level, which this one only polishes


@dataclass
class Progress:
    """What all stages share."""

    weight: float | None = None  # the penalty in force
    crossed_at: float | None = None  # the penalty at which the transition was first made
    escapes: int = 0
    iterations: int = 0


@dataclass(frozen=True)
class Held:
    """The best path so far, with the penalty that it had."""

    standing: Standing
    z: np.ndarray
    weight: float
    shift: np.ndarray | float


type Watch = Callable[[Standing, float, float], None]


class Search:
    """Minimises the cost of `goal`, from the path that the sweeps hold.

    `watch(standing, cost, gradient norm)` is called at every iterate.

    Attributes:
        failure: Why the last minimisation did not converge, if so.
        slope: The last gradient's norm.
    """

    def __init__(
        self, sweeps: Sweeps, goal: Goal, progress: Progress, settings: Settings, watch: Watch
    ) -> None:
        self.sweeps, self.goal, self.penalty = sweeps, goal, goal.penalty
        self.progress, self.settings, self.watch = progress, settings, watch
        self.coordinates = COORDINATES[settings.coordinates](sweeps, self.penalty)
        self.feedback = (
            self.coordinates
            if isinstance(self.coordinates, Feedback)
            else Feedback(sweeps, self.penalty)
        )
        self.failure: str | None = None
        self.held: Held | None = None
        self.slope, self.unit = 0.0, 0.0
        self._loosest = _POLISHED[1]

    @property
    def end(self) -> np.ndarray:
        return self.sweeps.path[-1]

    @property
    def standing(self) -> Standing:
        return self.goal.standing(self.end, self.feedback.action())

    @property
    def exhausted(self) -> bool:
        return self.progress.iterations >= self.settings.max_iterations

    def tolerance(self, rough: bool = False) -> float:
        size = norm(self.sweeps.comm, self.sweeps.z)
        accuracy = self.goal.accuracy
        if self.settings.refines:
            # What is left to gain, about half the gradient's square, is 1 % of this level's change.
            change = abs(0.5 * size**2 / self.settings.refines - 1)
            accuracy = max(accuracy, np.clip(0.1 * change**0.5, _POLISHED[0], self._loosest))
        tolerance = self.settings.tolerance or max(accuracy * size, 1e-12 * self.unit)
        return max(tolerance, _ROUGH * size) if rough else tolerance

    def gauge(self) -> bool:
        """Take the `unit` of noise from the path. False if no noise moves the noise-free run."""
        self.unit = norm(self.sweeps.comm, self.sweeps.z) / 10
        if self.unit == 0:
            self.unit = noise_unit(self.sweeps, self.penalty, self.goal.free_miss)
        return self.unit > 0

    def weigh(self, weight: float) -> None:
        """Put a penalty in force, and keep the multiplier that the shift stands for."""
        if self.progress.weight:
            self.penalty.shift = self.penalty.shift * (self.progress.weight / weight)
        self.progress.weight = self.penalty.weight = weight

    def note(self, cost: float, slope: float) -> None:
        """Report an iterate, and hold on to it if it is the best."""
        standing, self.slope = self.standing, slope
        if self.held is None or self.goal.prefers(standing, self.held.standing):
            z = self.held.z if self.held else np.empty_like(self.sweeps.z)
            z[:] = self.sweeps.z
            self.held = Held(standing, z, self.penalty.weight, self.penalty.shift)
        self.watch(standing, cost, slope)

    def recall(self) -> bool:
        """Go back to the held path, if that is clearly better."""
        held = self.held
        if not (held and self.goal.regrets(self.standing, held.standing, self.end)):
            return False
        self.sweeps.forward(held.z)
        self.weigh(self.goal.wanted or held.weight)
        self.penalty.shift = held.shift
        return True

    def descend(self, coordinates: Plain, done: Callable[[int, float], bool]) -> int:
        """One run of LMVM, until `done(iterations, cost)`. Returns TAO's reason."""
        count = -1

        def monitor(cost: float, slope: float) -> bool:
            nonlocal count
            count += 1
            if count:
                self.progress.iterations += 1
            self.note(cost, slope)
            return done(count, cost) or self.exhausted or count >= coordinates.cycle

        if not self.settings.history:
            relax(self.feedback, True, monitor)
            return PETSc.TAO.Reason.CONVERGED_USER
        return descend(coordinates, self.settings.history, self.unit, monitor)

    def polish(self) -> bool:
        """Whether a few gradient steps settle the path."""
        count = -1

        def monitor(cost: float, slope: float) -> bool:
            nonlocal count
            count += 1
            self.progress.iterations += count > 0
            self.note(cost, slope)
            # A constraint is met by steps that a loose tolerance would not ask for.
            settled = slope <= self.tolerance() and (count > 0 or self.standing.met)
            return settled or count >= RELAXATIONS or self.exhausted

        relax(self.feedback, False, monitor)
        near = self.slope <= self.tolerance() and self.standing.crossed and not self.standing.met
        if near and isinstance(self.penalty, EventPenalty):
            land(self.feedback, self.penalty, lambda: self.standing.met)
            count = -1
            relax(self.feedback, False, monitor)
        if self.slope > self.tolerance():  # the guess was not close, and may lie on a plateau
            self._loosest = _POLISHED[0]
        return self.slope <= self.tolerance()

    def minimise(
        self, *, rough: bool = False, patience: float = np.inf, feedback: bool = False
    ) -> None:
        """Run cycles of LMVM at the penalty in force, and set `failure`.

        It gives up after `patience` iterations without the transition.
        """
        coordinates = self.feedback if feedback else self.coordinates
        if self.settings.refines and coordinates is self.feedback and self.polish():
            self.failure = None
            return
        deadline, stalls, length = self.progress.iterations + patience, 0, 0

        def settled() -> bool:
            return self.slope <= self.tolerance(rough)

        def overdue() -> bool:
            return self.progress.iterations > deadline and not self.standing.crossed

        def done(count: int, _: float) -> bool:
            nonlocal length
            length = count
            return settled() or overdue()

        self.failure, mark, marked_at = None, coordinates.current_cost(), self.progress.iterations
        while self.failure is None:
            before = coordinates.current_cost()
            reason = self.descend(coordinates, done)
            # Old coordinates can hide a gradient, so only a fresh cycle's word counts.
            if settled() and (length < coordinates.cycle / 2 or self.exhausted):
                return
            if reason > 0 and reason != PETSc.TAO.Reason.CONVERGED_USER:
                return  # by a tolerance among PETSc's options
            cost = coordinates.current_cost()
            stalls = stalls + 1 if cost >= before * (1 - 1e-13) else 0
            if cost < mark * (1 - self.settings.flat_gain):
                mark, marked_at = cost, self.progress.iterations
            if self.exhausted:
                self.failure = (
                    f"it stopped at the limit of {self.settings.max_iterations} iterations"
                )
            elif overdue():
                self.failure = "it found no way to the target"
            elif stalls == 2:
                self.failure = "the line search found no lower cost"
            elif (
                coordinates is self.feedback
                and self.progress.iterations >= marked_at + self.settings.flat_span
            ):
                self.failure = FLAT
