"""How a minimisation ended, and how large its error is. `verdict.py` puts both into words."""

import enum
from collections.abc import Iterable
from dataclasses import astuple, dataclass

from ..checks.outcome import Check

# Roache's factor of safety, from an estimate of known order to an error bar. Richardson's estimate
# is the leading term alone, and falls short of the error about as often as not.
SAFETY = 1.25


class Status(enum.Enum):
    CONVERGED = enum.auto()
    NO_NOISE_NEEDED = enum.auto()
    UNCONTROLLABLE = enum.auto()
    MAX_ITERATIONS = enum.auto()
    NOT_CROSSED = enum.auto()
    LINE_SEARCH_FAILED = enum.auto()
    STAGNATED = enum.auto()
    CONSTRAINT_GIVEN_UP = enum.auto()
    TOO_MANY_RESTARTS = enum.auto()
    HORIZON_UNSETTLED = enum.auto()
    STEPS_UNSETTLED = enum.auto()
    EDGE_NOT_REACHED = enum.auto()
    TIME_LIMIT = enum.auto()

    @property
    def failed(self) -> bool:
        return self not in (Status.CONVERGED, Status.NO_NOISE_NEEDED)


class Stage(enum.Enum):
    """What a transition may not have finished in its time."""

    SEARCH = enum.auto()
    REFINEMENT = enum.auto()
    MESH = enum.auto()


@dataclass(frozen=True)
class ErrorBudget:
    """Estimates of an action less its limit, by cause. None stands for one that is not known.

    Where the steps and the mesh were refined together, `steps` has the error of both.
    """

    horizon: float | None = None
    steps: float | None = None
    mesh: float | None = None
    optimiser: float | None = None  # what is left of the gradient and of the end miss

    @property
    def total(self) -> float | None:
        known = [abs(part) for part in astuple(self) if part is not None]
        return sum(known) if known else None

    @property
    def bar(self) -> float | None:
        """The error bar, which is meant to hold the limit."""
        return None if self.total is None else SAFETY * self.total

    @classmethod
    def sum(cls, budgets: Iterable["ErrorBudget"]) -> "ErrorBudget":
        """That of several actions together, with no credit for errors that cancel."""
        causes = zip(*map(astuple, budgets))
        return cls(
            *(
                None if all(p is None for p in parts) else sum(abs(p or 0) for p in parts)
                for parts in causes
            )
        )


@dataclass(frozen=True)
class Shortfall:
    """How a path fails its terminal condition.

    Attributes:
        laggards: The fields that got less than half way.
        crossed: Whether the transition is made all the same.
        higher_penalty: One above that asked for, at which it was made.
    """

    miss: float
    allowed: float
    laggards: tuple[str, ...] = ()
    crossed: bool = False
    higher_penalty: float | None = None


@dataclass(frozen=True)
class Outcome:
    """All that a verdict rests on.

    Attributes:
        tolerance: That of the `gradient`'s norm; or under a free horizon, of the action's error.
        leg: The one that `status` is about, from 0, if the path is a chain of climbs.
        coarser_failed: Whether a coarser solve, which was to give the error, has none to give.
        settled_to: The relative error that a free horizon and its steps have left.
        unfinished: What was left to do at a time limit.
    """

    status: Status
    tolerance: float = 0.0
    gradient: float | None = None
    shortfall: Shortfall | None = None
    error: ErrorBudget = ErrorBudget()
    max_iterations: int = 0
    leg: int | None = None
    coarser_failed: bool = False
    checks: tuple[Check, ...] = ()
    settled_to: float = 0.0
    unfinished: tuple[Stage, ...] = ()

    @property
    def converged(self) -> bool:
        return not self.status.failed and all(check.passed for check in self.checks)

    @property
    def reached(self) -> bool:
        return self.shortfall is None and self.status is not Status.UNCONTROLLABLE

    @property
    def valid(self) -> bool:
        return self.converged and self.reached
