"""The choice of the time step, and of the scheme, in a noise-free run."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class StepSize:
    """A scheme, and a time step of 2^`level` times the one that resolves the fastest rate."""

    level: int
    implicit: bool = False


@dataclass(frozen=True)
class StepOptions:
    accuracy: float = 0.05  # about (rate · dt)²: a run need only end in the right basin
    steps: int = 16  # in a segment: enough to repay a call of the loop, and few to throw away
    unit: float = 0.1  # the step of level 0 times the fastest rate, which any scheme can take
    still: float = 1e-7  # of the fields' scales: a step that moves less needs no accuracy
    crawl: float = 1e-6  # so slow a run shows no error, however a stale matrix holds it back
    crawl_level: int = 8  # below which a slow run is rather one whose step has yet to grow
    gross_error: float = 100  # times the accuracy: halving the step would not do
    leap: int = 3  # the most levels of one change, as the estimate holds only nearby
    safety: float = 0.2  # levels to keep in hand, so that few segments are thrown away
    pause: int = 6  # segments before a step that has failed is tried again
    implicit_gain: int = 2  # levels that the implicit scheme must gain to repay its cost
    levels: tuple[int, int] = (-60, 200)  # beyond these, a run has stalled or is at rest
    stalled: float = 1e-13  # of the time so far: such a step is lost in rounding


# For a search whose answer has failed a check, after the usual one.
EFFORTS = StepOptions(), StepOptions(accuracy=StepOptions.accuracy / 8)


class StepController:
    """Steps that change by factors of two, so that their factorisations can be kept.

    Where the linearly implicit scheme holds back a slow run, the fully implicit one takes over.

    Attributes:
        size: That of the next segment.
        linear_level: The last level at which the linearly implicit scheme was accurate.
    """

    def __init__(self, first: StepSize, options: StepOptions) -> None:
        self.size, self.options, self.linear_level = first, options, first.level
        self._failed_level, self._pause = 0, 0

    def reject(self, error: float) -> None:
        options, size = self.options, self.size
        self._failed_level, self._pause = size.level, options.pause
        mild = error < options.gross_error * options.accuracy
        self.size = replace(size, level=size.level - (1 if mild else options.leap))
        if size.implicit and self.size.level < self.linear_level + options.implicit_gain:
            self.size = StepSize(min(self.size.level, self.linear_level))

    def accept(self, error: float, roughness: float, motion: float) -> None:
        """`roughness` is the part of `error` that any scheme has. `motion` is the last step's."""
        options, size = self.options, self.size
        self.linear_level = self.linear_level if size.implicit else size.level
        self._pause -= 1
        level = size.level + int(min(self._spare_levels(error), options.leap))
        if self._pause > 0:
            level = min(level, self._failed_level - 1)
        crawls = motion < options.crawl and size.level > options.crawl_level
        held_back = level <= size.level and self._spare_levels(roughness) >= options.leap
        if not size.implicit and (crawls or held_back):
            self.size, self._pause = StepSize(size.level + options.leap, implicit=True), 0
        else:
            self.size = replace(size, level=min(max(level, size.level), options.levels[1]))

    def _spare_levels(self, error: float) -> float:
        """The error has order 2."""
        return (
            math.log2(self.options.accuracy / error) / 2 - self.options.safety
            if error
            else math.inf
        )
