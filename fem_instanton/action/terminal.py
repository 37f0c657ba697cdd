"""When a terminal condition counts as met, with one object for each kind of end."""

from dataclasses import dataclass

import numpy as np

from ..dynamics.metric import TINY
from ..runtime.errors import InputError
from .penalties import EventPenalty, Penalty, TargetPenalty


@dataclass(frozen=True)
class TerminalOptions:
    crossed: float = 0.1  # the share of the noise-free miss under which the transition is made
    rounding: float = 1e-10  # of the target's size: a smaller miss is none
    better: float = 0.99  # times the action or the miss: less gain is the optimiser's noise
    cheaper: float = 1 - 1e-6  # times the cost, which is known far more closely
    half_way: float = 0.5  # that every field must go, as a large one could hide a small one,
    short_way: float = 0.02  # unless its way is under this share of the longest
    event_miss: float = 1e-5  # of the noise-free miss, so that prefactors are not affected
    event_action: float = 1e-4  # the share of the action that an event's miss may be worth


OPTIONS = TerminalOptions()


@dataclass(frozen=True)
class Standing:
    """How good a path is."""

    action: float
    miss: float
    crossed: bool  # the transition is made
    met: bool  # the end condition is


class TerminalCondition:
    """A hard target, met to `tolerance`. `free` is the end of the noise-free run."""

    wanted: float | None = None  # a fixed penalty
    accuracy = 5e-4  # the default gradient norm, relative to the noise's

    def __init__(self, penalty: Penalty, free: np.ndarray, tolerance: float | None) -> None:
        self.penalty, self.tolerance, self.free_miss = penalty, tolerance, penalty.miss(free)
        if not np.isfinite(self.free_miss):
            raise InputError("The end condition is NaN or infinite on the noise-free run.")
        self.needless = self.free_miss <= max(OPTIONS.rounding * penalty.scale, tolerance or 0)

    def allowed(self, end: np.ndarray, action: float) -> float:
        """The end miss that counts as met."""
        return self.tolerance or OPTIONS.crossed * self.free_miss

    def laggards(self, end: np.ndarray) -> list[str]:
        return []

    def standing(self, end: np.ndarray, action: float) -> Standing:
        miss = self.penalty.miss(end)
        crossed = miss <= max(OPTIONS.crossed * self.free_miss, self.tolerance or 0)
        crossed = crossed and not self.laggards(end)
        return Standing(action, miss, crossed, crossed and miss <= self.allowed(end, action))

    def prefers(self, new: Standing, old: Standing) -> bool:
        """Whether to hold `new` in place of `old`."""
        if new.met and old.met:
            return new.action < old.action
        return new.met or (not old.met and new.miss < old.miss)

    def regrets(self, final: Standing, held: Standing, end: np.ndarray) -> bool:
        """Whether `held` is clearly better than the `final` path, whose last state is `end`."""
        if not final.met:
            return held.met or held.miss < OPTIONS.better * final.miss
        # A path that stops short within the tolerance saves action, and is no better for that.
        force = (2 * self.penalty.weight * self.penalty.value(end)) ** 0.5
        return held.action + 2 * force * held.miss < OPTIONS.better * final.action


class SoftTarget(TerminalCondition):
    """A target under the fixed penalty `wanted`."""

    penalty: TargetPenalty
    wanted: float

    def __init__(self, penalty: TargetPenalty, free: np.ndarray, wanted: float) -> None:
        super().__init__(penalty, free, None)
        self.wanted, self._free_misses = wanted, penalty.misses(free)

    def laggards(self, end: np.ndarray) -> list[str]:
        """The fields that had a way to go and have not gone half of it, behind a larger one."""
        free = self._free_misses
        left = (self.penalty.misses(end) > OPTIONS.half_way * free) & (
            free > OPTIONS.short_way * free.max()
        )
        return [name for name, lags in zip(self.penalty.discrete.model.names, left) if lags]

    def cost(self, standing: Standing) -> float:
        return standing.action + 0.5 * self.wanted * standing.miss**2

    def prefers(self, new: Standing, old: Standing) -> bool:
        return (not new.met, self.cost(new)) < (not old.met, self.cost(old))

    def regrets(self, final: Standing, held: Standing, end: np.ndarray) -> bool:
        return held.met >= final.met and self.cost(held) < OPTIONS.cheaper * self.cost(final)


class EventCondition(TerminalCondition):
    """An observable at its threshold."""

    penalty: EventPenalty
    accuracy = 1e-5

    def __init__(self, penalty: EventPenalty, free: np.ndarray, tolerance: float | None) -> None:
        super().__init__(penalty, free, tolerance)
        penalty.require_no_gauge(free)
        self.needless = self.needless or penalty.residual(free) >= 0

    def allowed(self, end: np.ndarray, action: float) -> float:
        if self.tolerance:
            return self.tolerance
        # Where the rate function is steep, a miss that looks small can be worth much action.
        slope = abs(self.penalty.multiplier(end)) + TINY
        return min(OPTIONS.event_miss * self.free_miss, OPTIONS.event_action * action / slope)
