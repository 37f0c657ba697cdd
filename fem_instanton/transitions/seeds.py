"""Ways out of a basin, each of which may lead to another edge state."""

from dataclasses import dataclass

import numpy as np

from ..dynamics.controller import StepSize
from ..dynamics.edges import Bracket
from ..dynamics.flow import Flow
from ..dynamics.landscape import positions
from ..dynamics.tracking import EdgeTracker
from ..runtime.parallel import bounds
from .options import SEEDS


@dataclass(frozen=True)
class Detour:
    """Through a state that lies off the straight way."""

    middle: np.ndarray

    def bracket(self, tracker: EdgeTracker, goal: np.ndarray) -> Bracket:
        return tracker.detour(self.middle, goal)


@dataclass(frozen=True)
class Droplet:
    """By a patch of the goal that grows from one place, at `distances` from all dofs."""

    distances: np.ndarray  # relative to the largest

    def bracket(self, tracker: EdgeTracker, goal: np.ndarray, calm: bool = False) -> Bracket:
        inside = home = tracker.home.state
        for radius in SEEDS.radii:
            patch = (1 - np.tanh(SEEDS.rim * (self.distances / radius - 1))) / 2
            state = tracker.admissible(home + (goal - home) * patch)
            state = _calmed(tracker.flow, state) if calm else state
            run = tracker.classified(state, Bracket(inside, state))
            if not (run.settled or run.escaped or calm):
                return self.bracket(tracker, goal, calm=True)
            if run.attractor is not tracker.home:
                return Bracket(inside, state)
            inside = state
        return Bracket(inside, goal)


@dataclass(frozen=True)
class Known:
    found: Bracket

    def bracket(self, tracker: EdgeTracker, goal: np.ndarray) -> Bracket:
        return self.found


type Seed = Detour | Droplet | Known


def seeds(tracker: EdgeTracker, goal: np.ndarray, fluctuations: np.ndarray) -> list[Seed]:
    """Droplets in a field, and detours for an SDE."""
    discrete = tracker.flow.discrete
    if not discrete.is_sde:
        return list(map(Droplet, _spots(tracker, fluctuations)))
    if discrete.count == 1:
        return []
    random, metric, home = np.random.default_rng(0), tracker.metric, tracker.home.state
    way, found = goal - home, []
    for size in SEEDS.detours:
        aside = (random.standard_normal(discrete.count) * metric.scales)[discrete.field_of]
        aside -= way * metric.dot(aside, way) / metric.dot(way, way)
        aside *= size * metric.norm(way) / metric.norm(aside)
        found += [home + way / 2 + aside, home + way / 2 - aside]
    return list(map(Detour, found))


def _calmed(flow: Flow, u: np.ndarray) -> np.ndarray:
    """Without the quick waves of a sharp rim, which a few long L-stable steps damp.

    In a beam they would ring for longer than any run that resolves them.
    """
    run = flow.advance(
        flow.project(u),
        StepSize(flow.first.level + SEEDS.calming_levels, True),
        SEEDS.calming_steps,
    )
    return run.states[-1] if run else u


def _spots(tracker: EdgeTracker, fluctuations: np.ndarray) -> list[np.ndarray]:
    """The distances from places where the noise stirs the state most, which lie well apart.

    Under even noise those are the sharpest corners, where a droplet is cheapest.
    """
    discrete, comm = tracker.flow.discrete, tracker.metric.comm
    x, stirred = (
        positions(discrete),
        fluctuations * (discrete.evolving / tracker.metric.scales)[discrete.field_of],
    )
    low, high = bounds(comm, x)
    periodic = np.pad(discrete.domain.layout.periodic, (0, 3 - discrete.mesh.geometry.dim))

    def distances(place: np.ndarray) -> np.ndarray:
        gaps = np.abs(x - place)
        gaps = np.where(periodic, np.minimum(gaps, high - low - gaps), gaps)
        return np.linalg.norm(gaps, axis=1) / np.linalg.norm(high - low)

    found = []
    for _ in range(SEEDS.spots):
        best = (stirred.max(), x[stirred.argmax()]) if len(x) else (0.0, low)
        size, place = max(comm.allgather(best), key=lambda pair: pair[0])
        if size == 0:
            break
        found.append(distances(place))
        stirred = np.where(found[-1] < SEEDS.apart, 0, stirred)
    middle = distances((low + high) / 2)
    return found if periodic[: discrete.mesh.geometry.dim].all() else [*found, middle]
