"""The edge state between two states, for users."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ..checks.outcome import failure, passed
from ..checks.paths import across, check_sides
from ..checks.replay import Replay
from ..domains.states import State
from ..placement.cleanup import petsc_cleanup
from ..results.series import Series
from ..runtime.errors import InputError, SolverError
from ..runtime.parallel import in_step, one_thread
from ..statement.model import Model
from .attractors import Attractor
from .claims import attracting, edge_checks
from .controller import EFFORTS
from .edges import Bracket, Edge
from .landscape import survey
from .placed import Placed, at_home, placed
from .tracking import EdgeTracker


@dataclass(frozen=True, eq=False, repr=False)
class EdgeState:
    """What runs settle on if they stay on the boundary between two basins.

    Attributes:
        kind: "saddle", "cycle", or "restless" for one that travels or never repeats.
        state: The saddle, or one state of the others.
        orbit: One period of a cycle; else that state alone.
        unstable_rate: The rate at which runs leave it: a saddle's positive eigenvalue.
        checks: The names of the independent checks that it has passed.
    """

    kind: str
    state: fem.Function
    orbit: Series
    unstable_rate: float
    checks: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<Edge state: {self.kind}, with the unstable rate {self.unstable_rate:.4g}>"


@petsc_cleanup()
def edge_state(model: Model, start: State, end: State) -> EdgeState:
    """An edge state with one unstable direction, on the way from `start` to `end`. Collective.

    It lies on the boundary of the start's basin. There may be others; `transition` compares them.
    """
    here, comm, edge = placed(model, start, end), model.domain.comm, None
    checks: tuple[str, ...] = ()
    with one_thread(), in_step(comm):
        if here:
            edge, checks = _checked_edge(here)
    kind, rate, checks = comm.bcast(edge and (edge.kind, edge.rate, checks))
    times, rows = (edge.orbit.times, list(edge.orbit.states)) if edge else (np.empty(0), [])
    orbit = at_home(model, here, times, rows)
    return EdgeState(kind, orbit.at(0), orbit, rate, checks)


def _checked_edge(here: Placed) -> tuple[Edge, tuple[str, ...]]:
    for steps in EFFORTS:
        land = survey(here.discrete, here.states[0], here.states[1], steps)
        if not isinstance(land.goal, Attractor):
            raise InputError("The end is a saddle already. Give a state in another basin.")
        home, tracker = land.home, EdgeTracker(land.basins, land.home)
        if not (edges := tracker.edges(Bracket(home.state, land.goal.state))):
            raise SolverError("The boundary between the two basins could not be followed.")
        edge, scales = edges[0], edges[0].time_scales
        way = np.array([home.state, edge.orbit.states[0]])
        replay = Replay(tracker.flow.template, np.array([0, scales.dt]), way)
        checks = edge_checks(replay, edge, home.state)
        pairs = across(
            replay,
            (edge.sides.inside + edge.sides.outside) / 2,
            edge.sides.outside - edge.sides.inside,
        )
        beyond = attracting(edge.beyond) if edge.beyond else None
        checks.append(check_sides(replay, pairs, attracting(home), beyond, scales.duration))
        if all(check.passed for check in checks):
            return edge, passed(checks)
    raise SolverError(failure(checks))
