"""Attractors as the states of a Markov chain, and the detours that add to those of a route."""

import math
from collections import deque
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ..action.iterate import Iterate
from ..action.journal import Journal
from ..action.supervisor import Supervisor
from ..algebra.discretisation import Discretisation
from ..dynamics.attractors import Attractor, Saddle
from ..dynamics.landscape import survey
from ..placement.pool import TaskPool
from ..runtime.errors import SolverError
from ..transitions.exits import ExitSearch
from ..transitions.options import EXITS
from ..transitions.state import SearchState
from .escape import Escape, Pass

RIVAL = 1.5  # times a leg's action: a dearer way adds nothing where the formula holds
_SIDES = 4, 16  # the most attractors beside the route, of a field and of an SDE


@dataclass(frozen=True)
class Link:
    """Attractors are numbered along the route, from 0, and then beside it."""

    origin: int
    target: int
    escape: Escape


def log_passage_time(links: list[Link], end: int, epsilon: float) -> float:
    """From 0 to `end`. States are taken out one by one, which subtracts nothing (Wales, 2009)."""
    count = 1 + max(max(link.origin, link.target) for link in links)
    rates, waits = np.full((count, count), -np.inf), np.zeros(count)
    for link in links:
        place = link.origin, link.target
        rates[place] = np.logaddexp(rates[place], link.escape.log_rate(epsilon))
    for state in set(range(1, count)) - {end}:
        rates[state, state] = -np.inf
        shares = rates[:, state] - np.logaddexp.reduce(rates[state])
        waits = np.logaddexp(waits, shares + waits[state])
        rates = np.logaddexp(rates, shares[:, None] + rates[state])
        rates[:, state] = -np.inf
    return float(waits[0] - rates[0, end])


class Detours:
    """The ways that leave a route through the states `places`, whose legs have the `actions`.

    A way's excess is the action that it takes beyond that of going on along the route.
    """

    def __init__(
        self,
        discrete: Discretisation,
        places: list[np.ndarray],
        actions: list[float],
        tolerance: float,
        journal: Journal,
    ) -> None:
        land = survey(discrete, places[0], places[-1])
        self._basins, self._flow, self._end = land.basins, land.basins.flow, len(actions)
        state = SearchState(self._flow, TaskPool(MPI.COMM_SELF), Supervisor(Journal(False)))
        self._search = ExitSearch(land, state, tolerance)
        self._attractors = [self._attractor(place) for place in places]
        self._free = [*actions, 0.0]  # for each attractor, the action of a way with no excess
        self._window, self._tolerance = (RIVAL - 1) * max(actions), tolerance
        self._journal = journal
        self._seen: list[tuple[int, np.ndarray]] = []  # saddles, with where they were climbed from
        self._pending: deque[tuple[int, np.ndarray]] = deque()
        self._links: list[Link] = []

    def through(self, ways: list[tuple[int, np.ndarray]]) -> list[Link]:
        """All that follow from some ways out, each an attractor's number and a saddle."""
        self._pending.extend(ways)
        while self._pending:
            self._follow(*self._pending.popleft())
        return self._links

    def _follow(self, origin: int, saddle: np.ndarray) -> None:
        gaps = (self._flow.metric.peak(saddle - u) for at, u in self._seen if at == origin)
        if origin == self._end or min(gaps, default=1) < 0.02:
            return
        self._seen.append((origin, saddle))
        beyond = self._beyond(self._attractors[origin], saddle)
        way, iterate = self._climbed(origin, saddle, beyond)
        if (excess := iterate.action - self._free[origin]) > self._window:
            return
        if new := beyond not in self._attractors:
            if len(self._attractors) > self._end + _SIDES[self._flow.discrete.is_sde]:
                raise SolverError("They lead to too many attractors.")
            self._attractors.append(beyond)
        target = self._attractors.index(beyond)
        self._link(origin, target, way, iterate)
        if not new:
            self._pending.append((target, saddle))
            return
        way, back = self._climbed(target, saddle, self._attractors[origin])
        self._link(target, origin, way, back)
        self._free.append(back.action - excess)
        for edge in self._search.edges(
            beyond, self._attractors[self._end].state, EXITS.later_rounds
        ):
            if edge.beyond:
                self._pending.append((target, edge.orbit.states[0]))

    def _climbed(self, origin: int, saddle: np.ndarray, beyond: Attractor) -> tuple[Pass, Iterate]:
        start = self._attractors[origin].state
        way = Pass(self._flow.discrete, start, saddle, beyond.state, self._journal)
        return way, way.found()

    def _link(self, origin: int, target: int, way: Pass, iterate: Iterate) -> None:
        escape, mirrored = way.escape(way.polished(iterate, self._tolerance), self._tolerance)
        escape = replace(escape, log_factor=escape.log_factor + math.log(len(mirrored)))
        self._seen += [(origin, path[-1]) for path in mirrored]
        self._links.append(Link(origin, target, escape))

    def _beyond(self, home: Attractor, edge: np.ndarray) -> Attractor:
        saddle = self._basins.rest_near(edge, 0.05)
        border = isinstance(saddle, Saddle) and self._search.tracker(home).bordering(saddle)
        if not border:
            raise SolverError("One leads over an edge that is no saddle.")
        return self._attractor(2 * border.sides.outside - border.sides.inside)

    def _attractor(self, u: np.ndarray) -> Attractor:
        if not (attractor := self._basins.classify(u).attractor):
            raise SolverError("One leads to no attractor.")
        return attractor
