"""The minimisation of one cost on one time grid, which every stage and refinement calls."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from ..runtime.limits import history_within_limits
from ..runtime.parallel import norm
from ..stepping.sweeps import Sweeps
from .coordinates import COORDINATES, Feedback, Plain
from .descent import descend
from .nudging import Nudging
from .penalties import EventPenalty
from .probing import noise_unit
from .relaxation import land, relax
from .status import Shortfall, Status
from .terminal import Standing, TerminalCondition


@dataclass(frozen=True)
class SearchOptions:
    """Tolerances of the gradient are relative to the norm of the noise, unless said otherwise."""

    coordinates: str = "feedback"
    history: int = 20  # LMVM's; with 0, gradient steps take its place
    max_iterations: int = 10_000
    tolerance: float | None = None  # of the gradient's norm itself
    nudging: Nudging | None = None  # for a search that is slow, which is one that takes
    slow: int = 60  # so many iterations at one penalty, where most take half
    flat_span: int = 600  # so many iterations that gain no more than
    flat_gain: float = 2e-4  # this share of the cost end a minimisation
    refines: float | None = None  # the action of a coarser level, which this one only polishes
    spare: float = 0  # bytes, with which implicit stages may keep their solutions and factors,
    stage_error: float = 0.1  # and then be off by this share of the tolerance, against their news
    close: bool = False  # whether the guess is, so that gradient steps are tried before LMVM
    lands: bool = True  # on an event's threshold; a climb only approaches that, under a penalty
    rough: float = 1e-2  # the tolerance at a penalty that is only passed through
    polished: tuple[float, float] = (5e-4, 5e-3)  # and its range on a level that refines another
    polish_share: float = (
        0.1  # what is left to gain there is half its square, of the level's change
    )
    relaxations: int = 10  # gradient steps, after which such a level calls in LMVM
    least: float = 1e-12  # of the unit: the tolerance at zero noise
    stalled: float = 1e-13  # of the cost: a cycle that gains less has met rounding error
    units: float = 10  # in the noise of a path that is under way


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


type Watch = Callable[["Search", Standing, float, float], None]


class Search:
    """Minimises the cost of `terminal`, from the path that the sweeps hold.

    `watch(search, standing, cost, gradient norm)` is called at every iterate.

    Attributes:
        status: How the last minimisation ended.
        slope: The last gradient's norm.
    """

    def __init__(
        self,
        sweeps: Sweeps,
        terminal: TerminalCondition,
        progress: Progress,
        options: SearchOptions,
        watch: Watch,
    ) -> None:
        self.sweeps, self.terminal, self.penalty = sweeps, terminal, terminal.penalty
        sizes = sweeps.steps, sweeps.discrete.size, sweeps.stepper.control_size
        history = history_within_limits(sweeps.comm, *sizes, options.history, bool(options.refines))
        self.progress, self.options, self.watch = progress, replace(options, history=history), watch
        self.coordinates = COORDINATES[options.coordinates](sweeps, self.penalty)
        self.feedback = (
            self.coordinates
            if isinstance(self.coordinates, Feedback)
            else Feedback(sweeps, self.penalty)
        )
        self.status = Status.CONVERGED
        self.held: Held | None = None
        self.slope, self.unit = 0.0, 0.0

    @property
    def end(self) -> np.ndarray:
        return self.sweeps.path[-1]

    @property
    def standing(self) -> Standing:
        return self.terminal.standing(self.end, self.feedback.action())

    @property
    def exhausted(self) -> bool:
        return self.progress.iterations >= self.options.max_iterations

    @property
    def shortfall(self) -> Shortfall | None:
        standing, wanted, crossed_at = self.standing, self.terminal.wanted, self.progress.crossed_at
        allowed = self.terminal.allowed(self.end, standing.action)
        laggards = tuple(self.terminal.laggards(self.end))
        if standing.miss <= allowed and not laggards:
            return None
        higher = crossed_at if wanted and crossed_at and crossed_at > wanted else None
        return Shortfall(standing.miss, allowed, laggards, standing.crossed, higher)

    def tolerance(self, rough: bool = False) -> float:
        size = norm(self.sweeps.comm, self.sweeps.z)
        accuracy = self.terminal.accuracy
        if self.options.refines:
            change = abs(0.5 * size**2 / self.options.refines - 1)
            wanted = self.options.polish_share * change**0.5
            accuracy = max(accuracy, np.clip(wanted, *self.options.polished))
        tolerance = self.options.tolerance or max(accuracy * size, self.options.least * self.unit)
        return max(tolerance, self.options.rough * size) if rough else tolerance

    def gauge(self) -> bool:
        """Take the `unit` of noise from the path. False if no noise moves the noise-free run."""
        self.unit = norm(self.sweeps.comm, self.sweeps.z) / self.options.units
        if self.unit == 0:
            self.unit = noise_unit(self.sweeps, self.penalty, self.terminal.free_miss)
        return self.unit > 0

    def weigh(self, weight: float) -> None:
        """Put a penalty in force, and keep the multiplier that the shift stands for."""
        if self.progress.weight:
            self.penalty.shift = self.penalty.shift * (self.progress.weight / weight)
        self.progress.weight = self.penalty.weight = weight

    def note(self, cost: float, slope: float) -> None:
        """Report an iterate, and hold on to it if it is the best."""
        standing, self.slope = self.standing, slope
        if self.held is None or self.terminal.prefers(standing, self.held.standing):
            z = self.held.z if self.held else np.empty_like(self.sweeps.z)
            z[:] = self.sweeps.z
            self.held = Held(standing, z, self.penalty.weight, self.penalty.shift)
        self.watch(self, standing, cost, slope)

    def recall(self) -> bool:
        """Go back to the held path, if that is clearly better."""
        held = self.held
        if not (held and self.terminal.regrets(self.standing, held.standing, self.end)):
            return False
        self.sweeps.forward(held.z)
        self.weigh(self.terminal.wanted or held.weight)
        self.penalty.shift = held.shift
        return True

    def descend(
        self, coordinates: Plain, done: Callable[[int, float], bool], most: float = np.inf
    ) -> int:
        """One run of LMVM, for the `most` iterations or until `done(iterations, cost)`.

        Returns TAO's reason.
        """
        count, most = -1, min(most, coordinates.cycle)

        def monitor(cost: float, slope: float) -> bool:
            nonlocal count
            count += 1
            if count:
                self.progress.iterations += 1
            self.note(cost, slope)
            return done(count, cost) or self.exhausted or count >= most

        if not self.options.history:
            relax(self.feedback, True, monitor)
            return PETSc.TAO.Reason.CONVERGED_USER
        self.sweeps.keep_factors()
        return descend(coordinates, int(min(self.options.history, most - 1)), self.unit, monitor)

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
            return settled or count >= self.options.relaxations or self.exhausted

        relax(self.feedback, False, monitor)
        near = self.slope <= self.tolerance() and self.standing.crossed and not self.standing.met
        if near and self.options.lands and isinstance(self.penalty, EventPenalty):
            land(self.feedback, self.penalty, lambda: self.standing.met)
            count = -1
            relax(self.feedback, False, monitor)
        return self.slope <= self.tolerance()

    def minimise(
        self, *, rough: bool = False, patience: float = np.inf, feedback: bool = False
    ) -> None:
        """Run cycles of LMVM at the penalty in force, and set `status`.

        It gives up after `patience` iterations without the transition.
        """
        coordinates = self.feedback if feedback else self.coordinates
        if self.options.spare > 0:
            size, tolerance = norm(self.sweeps.comm, self.sweeps.z), self.tolerance()
            accuracy = min(tolerance / size if size else np.inf, self.terminal.accuracy)
            self.sweeps.loosen(self.options.stage_error * accuracy, self.options.spare)
        close = self.options.close or self.options.refines
        if close and coordinates is self.feedback and self.polish():
            self.status = Status.CONVERGED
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

        self.status = Status.CONVERGED
        costs = {self.progress.iterations: coordinates.current_cost()}
        while not self.status.failed:
            before = coordinates.current_cost()
            reason = self.descend(coordinates, done)
            # Old coordinates can hide a gradient, so only a fresh cycle's word counts.
            if settled() and (length < coordinates.cycle / 2 or self.exhausted):
                return
            if reason > 0 and reason != PETSc.TAO.Reason.CONVERGED_USER:
                return  # by a tolerance among PETSc's options
            if self.progress.iterations - min(costs) >= self.options.slow:
                self.feedback.nudge(self.options.nudging)
            cost = coordinates.current_cost()
            stalls = stalls + 1 if cost >= before * (1 - self.options.stalled) else 0
            costs[self.progress.iterations] = cost
            if self.exhausted:
                self.status = Status.MAX_ITERATIONS
            elif overdue():
                self.status = Status.NOT_CROSSED
            elif stalls == 2:
                self.status = Status.LINE_SEARCH_FAILED
            elif coordinates is self.feedback and self._flat(costs):
                self.status = Status.STAGNATED

    def _flat(self, costs: dict[int, float]) -> bool:
        """Whether the last span of iterations gained next to nothing. `costs` are by iteration."""
        now = self.progress.iterations
        then = max((n for n in costs if n <= now - self.options.flat_span), default=None)
        return then is not None and costs[now] >= costs[then] * (1 - self.options.flat_gain)
