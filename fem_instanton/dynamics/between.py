"""The edge state between two states, for users."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ..domains.states import State
from ..placement.cleanup import petsc_cleanup
from ..results.series import Series
from ..runtime.errors import InputError, SolverError
from ..runtime.parallel import in_step, one_thread
from ..statement.model import Model
from .attractors import Attractor
from .edges import Bracket
from .landscape import survey
from .placed import at_home, placed
from .tracking import EdgeTracker


@dataclass(frozen=True, eq=False, repr=False)
class EdgeState:
    """What runs settle on if they stay on the boundary between two basins.

    Attributes:
        kind: "saddle", "cycle", or "restless" for one that travels or never repeats.
        state: The saddle, or one state of the others.
        orbit: One period of a cycle; else that state alone.
        unstable_rate: The rate at which runs leave it: a saddle's positive eigenvalue.
    """

    kind: str
    state: fem.Function
    orbit: Series
    unstable_rate: float

    def __repr__(self) -> str:
        return f"<Edge state: {self.kind}, with the unstable rate {self.unstable_rate:.4g}>"


@petsc_cleanup()
def edge_state(model: Model, start: State, end: State) -> EdgeState:
    """An edge state with one unstable direction, on the way from `start` to `end`. Collective.

    It lies on the boundary of the start's basin. There may be others; `transition` compares them.
    """
    here, comm, edge = placed(model, start, end), model.domain.comm, None
    with one_thread(), in_step(comm):
        if here:
            land = survey(here.discrete, here.states[0], here.states[1])
            if not isinstance(land.goal, Attractor):
                raise InputError("The end is a saddle already. Give a state in another basin.")
            tracker = EdgeTracker(land.basins, land.home)
            edge = next(iter(tracker.edges(Bracket(land.home.state, land.goal.state))), None)
            if not edge:
                raise SolverError("The boundary between the two basins could not be followed.")
    kind, rate = comm.bcast(edge and (edge.kind, edge.rate))
    times, rows = (edge.orbit.times, list(edge.orbit.states)) if edge else (np.empty(0), [])
    orbit = at_home(model, here, times, rows)
    return EdgeState(kind, orbit.at(0), orbit, rate)
