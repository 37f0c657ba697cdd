"""Edge states: what runs settle on if they stay on the boundary of a basin."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .attractors import Attractor
from .basins import Basins
from .orbits import Orbit
from .spectrum import Modes

_NUDGES = 0.01, 0.03, 0.08  # of a climb's way; the least that clears the cycle's own error is taken


@dataclass(frozen=True)
class Bracket:
    """A state that returns home, and one that does not."""

    inside: np.ndarray
    outside: np.ndarray


@dataclass(frozen=True)
class TimeScales:
    """How a run returns from an edge. A climb takes about as long, with about the same step."""

    duration: float
    dt: float
    linear_dt: float  # the longest step of the linearly implicit scheme; 0 if it is not known
    steps: int


@dataclass(frozen=True, eq=False)
class Edge:
    """An edge state with one unstable direction.

    Attributes:
        rate: That at which runs leave it.
        sides: States next to it.
        beyond: Where the outer one settles, if it does.
        modes: A saddle's leading ones.
    """

    kind: ClassVar[str]  # as results name it
    at_rest: ClassVar[bool] = False
    recurs: ClassVar[bool] = True  # so that a climb can aim at `orbit`

    orbit: Orbit
    rate: float
    sides: Bracket
    beyond: Attractor | None
    time_scales: TimeScales
    modes: Modes | None = None

    def departure(self, basins: Basins, climb: np.ndarray) -> np.ndarray:
        """A state next to the top of a `climb` that goes on, and not back."""
        return self.sides.outside


class SaddleEdge(Edge):
    kind, at_rest = "saddle", True


class PeriodicEdge(Edge):
    kind = "cycle"

    def departure(self, basins: Basins, climb: np.ndarray) -> np.ndarray:
        # The miss points across the cycle, though that may be off by more than the miss itself.
        metric, top = basins.flow.metric, climb[-1]
        miss = self.orbit.nearest(metric, top)[1] - top
        across = miss * self.orbit.distance(metric, climb[0]) / metric.norm(miss)
        trials = (top + sign * nudge * across for nudge in _NUDGES for sign in (1, -1))
        passing = (u for u in trials if basins.classify(u).attractor is self.beyond)
        return next(passing, self.sides.outside)


class UnsteadyEdge(Edge):
    """One that travels, or never repeats. `orbit` is its last state, and a climb ends beyond it."""

    kind, recurs = "restless", False

    def departure(self, basins: Basins, climb: np.ndarray) -> np.ndarray:
        return climb[-1]
