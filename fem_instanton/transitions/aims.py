"""What a climb aims at: an edge state, its stable plane, or a level of an observable."""

import itertools
from dataclasses import dataclass

import numpy as np
import ufl
from petsc4py import PETSc

from ..action.goals import EventGoal, Goal
from ..action.penalties import EventPenalty, TargetPenalty
from ..dynamics.flow import Flow
from ..dynamics.metric import Metric
from ..dynamics.orbits import Orbit
from ..dynamics.spectrum import adjoint_mode
from ..runtime.parallel import dot
from ..stepping.sweeps import Sweeps


class OrbitPenalty(TargetPenalty):
    """The distance to the nearest point of an orbit, so that any phase will do."""

    def __init__(self, metric: Metric, orbit: Orbit) -> None:
        weights = metric.discrete.gram.createVecLeft()
        weights.array[:] = metric.weights
        self._metric, self._orbit, self._tangent = metric, orbit, 0 * orbit.states[0]
        self._last = np.empty(0)
        super().__init__(metric.discrete, PETSc.Mat().createDiagonal(weights), orbit.states[0])

    def residual(self, u: np.ndarray) -> np.ndarray:
        if not self._orbit.steady and self._metric.sum(np.array(not np.array_equal(u, self._last))):
            _, self.target, tangent = self._orbit.nearest(self._metric, u)
            self._last, self._tangent = u.copy(), tangent / self._metric.norm(tangent)
        return super().residual(u)

    def curvature(self, u: np.ndarray, du: np.ndarray) -> np.ndarray:
        return super().curvature(u, self.visible(du))

    def visible(self, du: np.ndarray) -> np.ndarray:
        return du - self._metric.dot(du, self._tangent) * self._tangent[: len(du)]

    def most_sensitive(self, sweeps: Sweeps) -> np.ndarray:
        self.residual(sweeps.path[-1])
        return super().most_sensitive(sweeps)


class PlanePenalty(OrbitPenalty):
    """The distance to the plane through a steady `orbit`, as the covector `normal` measures it."""

    def __init__(self, metric: Metric, orbit: Orbit, normal: np.ndarray) -> None:
        self._normal = normal
        super().__init__(metric, orbit)

    def _filtered(self, u: np.ndarray) -> np.ndarray:
        return self._normal * dot(self.discrete.comm, self._normal, u[: self.discrete.owned])


@dataclass(frozen=True)
class AtOrbit:
    """`rate` is that at which runs leave it, or 0 if they do not."""

    orbit: Orbit
    rate: float

    def goal(self, flow: Flow, start: np.ndarray) -> Goal:
        return Goal(OrbitPenalty(flow.metric, self.orbit), start, None)

    def onward(self, flow: Flow, u: np.ndarray, times: np.ndarray) -> np.ndarray:
        """How a path that has arrived at `u` would go on."""
        return self.orbit.at(self.orbit.nearest(flow.metric, u)[0] + times)


@dataclass(frozen=True)
class AtPlane:
    """The stable plane of a saddle at which the noise vanishes."""

    orbit: Orbit
    rate: float

    def goal(self, flow: Flow, start: np.ndarray) -> Goal:
        saddle = self.orbit.states[0]
        normal, way = adjoint_mode(flow.drift, saddle, self.rate), start - saddle
        normal *= flow.metric.norm(way) / dot(flow.discrete.comm, normal, way[: len(normal)])
        return Goal(PlanePenalty(flow.metric, self.orbit, normal), start, None)

    def onward(self, flow: Flow, u: np.ndarray, times: np.ndarray) -> np.ndarray:
        return free_states(flow, u, times)


@dataclass(frozen=True)
class AtLevel:
    observable: ufl.Form
    threshold: float
    rate: float = 0.0
    gap: float | None = None  # how near the attractor comes to the threshold, if it moves

    def goal(self, flow: Flow, start: np.ndarray) -> Goal:
        penalty = EventPenalty(flow.discrete, self.observable, self.threshold, 0.0)
        goal = EventGoal(penalty, start, None)
        goal.free_miss = self.gap or goal.free_miss
        return goal

    def onward(self, flow: Flow, u: np.ndarray, times: np.ndarray) -> np.ndarray:
        return free_states(flow, u, times)


type Aim = AtOrbit | AtPlane | AtLevel


def free_states(flow: Flow, u: np.ndarray, times: np.ndarray) -> np.ndarray:
    return free_run(flow, u, 1.01 * times.max()).at(times)


def free_run(flow: Flow, u: np.ndarray, duration: float) -> Orbit:
    """At least so long, unless it blows up."""
    parts = [Orbit.resting(u)]
    for stretch in itertools.islice(flow.run(u), 10_000):
        parts.append(stretch.orbit)
        if (duration := duration - stretch.orbit.duration) < 0:
            break
    return Orbit.joined(parts)
