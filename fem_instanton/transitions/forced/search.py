"""The cheapest chain of climbs between the periodic orbits of a forced model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...action.destinations import AtLevel
from ...action.forced import ForcedAction, ForcedProblem
from ...action.iterate import Iterate
from ...action.minimum import UncontrollableError
from ...action.penalties import EventPenalty
from ...dynamics.attractors import Attractor
from ...dynamics.edges import Bracket
from ...dynamics.forced.basins import ForcedLandscape
from ...dynamics.forced.tracking import ForcedEdge, ForcedTracker
from ...dynamics.metric import Metric
from ...runtime.errors import InputError, SolverError
from ..options import EXITS
from ..routes import Route, shortest
from ..seeds import seeds
from ..state import SearchState


@dataclass(frozen=True, eq=False)
class ForcedExit:
    """A climb, whose iterate the search's state holds under `name`."""

    name: str
    core: ForcedAction

    @property
    def beyond(self) -> Attractor | None:
        return self.core.edge.beyond if self.core.edge else None


@dataclass
class ForcedSearch:
    land: ForcedLandscape
    state: SearchState
    tolerance: float

    def __post_init__(self) -> None:
        self.strobe, self.journal = self.land.basins.strobe, self.state.journal
        self._obstacle = ""  # to a way out of the last attractor
        self.begun: dict[str, ForcedExit] = {}  # of which a time limit leaves the best

    def action(self, exit: ForcedExit) -> float:
        return self.state[exit.name].action

    def to_event(self, level: AtLevel) -> Route[ForcedExit]:
        home, discrete = self.land.home, self.strobe.flow.discrete
        for time, u in zip(self.strobe.times[:-1], home.orbit.states):
            if EventPenalty(discrete, level.observable, level.threshold, time).residual(u) >= 0:
                raise InputError(
                    f"The event happens without noise, at t = {time:.4g} in each period. "
                    "Raise its threshold."
                )
        if not (exits := self._climbs("event", home, level)):
            raise SolverError(self._obstacle)
        best, *others = sorted(exits, key=self.action)
        return Route((best,), (others,))

    def to_goal(self, goal: Attractor) -> Route[ForcedExit]:
        def ways(passed: list[Attractor]) -> list[tuple[ForcedExit, Attractor]]:
            here, count = passed[-1], len(passed)
            self.journal.say(f"Ways out of attractor {count}, a periodic orbit:")
            edges = [edge for edge in self._edges(here, goal) if edge.beyond not in passed]
            return [
                (exit, edge.beyond)
                for number, edge in enumerate(edges, 1)
                for exit in self._climbs(f"{count}.{number} at {edge.rate:.2g}", here, edge)
            ]

        route, passed = shortest(self.land.home, goal, ways, self.action, self.tolerance)
        if route:
            return route
        raise SolverError(
            self._obstacle
            or f"No way to the end was found. The edges of {passed} attractor(s) were "
            "searched. If a conserved quantity differs between the two states, there is none."
        )

    def _edges(self, home: Attractor, goal: Attractor) -> list[ForcedEdge]:
        tracker = tracked(self.land, home, goal, self.state.offer)
        if order := max(tracker.unsettled, default=0):
            self._obstacle = (
                f"The edge state is a subharmonic orbit, which repeats only after {order} periods "
                f"of the forcing. Give period={order * self.strobe.period:.10g}."
            )
        elif tracker.unsettled:
            self._obstacle = (
                "No edge state with the forcing's period was found. The basin's boundary may be "
                "chaotic or fractal, or carry a pattern that travels. End in an Event instead."
            )
        return tracker.found

    def _climbs(self, name: str, home: Attractor, end: ForcedEdge | AtLevel) -> list[ForcedExit]:
        """That to one `end`; or two, where a symmetry breaks on the way; or none."""
        problem = ForcedProblem(home, end, self.tolerance, self.land.forcing_steps)
        core = ForcedAction(self.strobe, problem, self.state.recorder(name))
        try:
            first = self.state[name] if name in self.state else core.begin()
        except UncontrollableError as error:
            self._obstacle = f"The noise cannot reach the end of the climb: {error}."
            return []
        self.begun[name] = ForcedExit(name, core)
        core.observer.finished_round(first)
        first = first if first.error.horizon is not None else core.settled(first)
        exits = []
        for side, iterate in zip((name, f"{name}'"), core.off_saddle(first)):
            side_core = ForcedAction(self.strobe, problem, self.state.recorder(side))
            exits.append(exit := ForcedExit(side, side_core))
            self.begun[side] = exit
            exit.core.observer.finished_round(self._as_minimum(exit, iterate, first))
        what = f"orbit with the unstable rate {core.edge.rate:.3g}" if core.edge else "event"
        self.journal.say(f"  {what}: action {min(map(self.action, exits)):.5g}")
        return exits

    def _as_minimum(self, exit: ForcedExit, iterate: Iterate, first: Iterate) -> Iterate:
        return replace(iterate if iterate is first else exit.core.settled(iterate), checked=True)


def tracked(
    land: ForcedLandscape,
    home: Attractor,
    goal: Attractor,
    between: Callable[[], None] = lambda: None,
) -> ForcedTracker:
    """The edges of `home` on the straight way and on others, with a call `between` two ways."""
    tracker = ForcedTracker(land.basins, home)
    tracker.search(Bracket(home.state, goal.state))
    # Other ways would change what the drift conserves.
    for seed in [] if home.neutral else seeds(tracker, goal.state, land.fluctuations):
        between()
        tracker.search(seed.bracket(tracker, goal.state))
    return tracker


def nearest_edge(
    metric: Metric, edges: list[ForcedEdge], time: float, u: np.ndarray
) -> ForcedEdge | None:
    """That which has about the state `u` at this `time`, if any."""
    gaps = [metric.peak(edge.orbit.at(np.array([time])) - u) for edge in edges]
    return edges[int(np.argmin(gaps))] if min(gaps, default=np.inf) < EXITS.clear else None
