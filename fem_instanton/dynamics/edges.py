"""Edge states: what runs settle on if they stay on the boundary of a basin."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .attractors import Attractor
from .basins import Basins
from .orbits import Orbit
from .spectrum import Modes

_APPROACH = 0.1  # of a climb's way: here it is still clearly on its own side of a cycle
_MIRRORS = 0.1, 0.3, 1  # shares of that gap, of which the least that is beyond the cycle is taken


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
        """A state next to the last of a `climb` that goes on, and not back."""
        return self.sides.outside


class SaddleEdge(Edge):
    kind, at_rest = "saddle", True


class PeriodicEdge(Edge):
    kind = "cycle"

    def departure(self, basins: Basins, climb: np.ndarray) -> np.ndarray:
        metric, cycle = basins.flow.metric, self.orbit
        gaps = np.array([cycle.distance(metric, u) for u in climb])
        short = climb[np.flatnonzero(gaps > _APPROACH * gaps[0])[-1]]
        _, point, _ = cycle.nearest(metric, short)
        # The path came from one side, so its mirror image in the cycle lies on the other.
        trials = (point + share * (point - short) for share in _MIRRORS)
        passing = (u for u in trials if basins.classify(u).attractor is self.beyond)
        start = next(passing, self.sides.outside)
        lead = cycle.nearest(metric, climb[-1])[0] - cycle.nearest(metric, start)[0]
        return basins.flow.states_at(start, np.array([lead % cycle.duration]))[0]


class UnsteadyEdge(Edge):
    """One that travels, or never repeats. `orbit` is its last state, and a climb ends beyond it."""

    kind, recurs = "restless", False

    def departure(self, basins: Basins, climb: np.ndarray) -> np.ndarray:
        return climb[-1]
