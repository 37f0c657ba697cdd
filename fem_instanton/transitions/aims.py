"""What a climb aims at: an edge state, its stable plane, or a level of an observable."""

import itertools
from dataclasses import dataclass

import numpy as np
import ufl
from petsc4py import PETSc

from ..dynamics.flow import Flow
from ..dynamics.orbits import Orbit
from ..dynamics.ruler import Ruler
from ..dynamics.spectrum import adjoint_mode
from ..optimisation.goals import EventGoal, Goal
from ..optimisation.penalties import EventPenalty, TargetPenalty
from ..runtime.parallel import dot
from ..sweeps.sweeps import Sweeps


class OrbitPenalty(TargetPenalty):
    """The distance to the nearest point of an orbit, so that any phase will do."""

    def __init__(self, ruler: Ruler, orbit: Orbit) -> None:
        weights = ruler.discrete.gram.createVecLeft()
        weights.array[:] = ruler.weights
        self._ruler, self._orbit, self._tangent = ruler, orbit, 0 * orbit.states[0]
        self._last = np.empty(0)
        super().__init__(ruler.discrete, PETSc.Mat().createDiagonal(weights), orbit.states[0])

    def residual(self, u: np.ndarray) -> np.ndarray:
        if not self._orbit.steady and self._ruler.sum(np.array(not np.array_equal(u, self._last))):
            _, self.target, tangent = self._orbit.nearest(self._ruler, u)
            self._last, self._tangent = u.copy(), tangent / self._ruler.norm(tangent)
        return super().residual(u)

    def curvature(self, u: np.ndarray, du: np.ndarray) -> np.ndarray:
        return super().curvature(u, self.visible(du))

    def visible(self, du: np.ndarray) -> np.ndarray:
        return du - self._ruler.dot(du, self._tangent) * self._tangent[: len(du)]

    def most_sensitive(self, sweeps: Sweeps) -> np.ndarray:
        self.residual(sweeps.path[-1])
        return super().most_sensitive(sweeps)


class PlanePenalty(OrbitPenalty):
    """The distance to the plane through a steady `orbit`, as the covector `normal` measures it."""

    def __init__(self, ruler: Ruler, orbit: Orbit, normal: np.ndarray) -> None:
        self._normal = normal
        super().__init__(ruler, orbit)

    def _filtered(self, u: np.ndarray) -> np.ndarray:
        return self._normal * dot(self.discrete.comm, self._normal, u[: self.discrete.owned])


@dataclass(frozen=True)
class AtOrbit:
    """`rate` is that at which runs leave it, or 0 if they do not."""

    orbit: Orbit
    rate: float

    def goal(self, flow: Flow, start: np.ndarray) -> Goal:
        return Goal(OrbitPenalty(flow.ruler, self.orbit), start, None)

    def onward(self, flow: Flow, u: np.ndarray, times: np.ndarray) -> np.ndarray:
        """How a path that has arrived at `u` would go on."""
        return self.orbit.at(self.orbit.nearest(flow.ruler, u)[0] + times)


@dataclass(frozen=True)
class AtPlane:
    """The stable plane of a saddle at which the noise vanishes."""

    orbit: Orbit
    rate: float

    def goal(self, flow: Flow, start: np.ndarray) -> Goal:
        saddle = self.orbit.states[0]
        normal, way = adjoint_mode(flow.drift, saddle, self.rate), start - saddle
        normal *= flow.ruler.norm(way) / dot(flow.discrete.comm, normal, way[: len(normal)])
        return Goal(PlanePenalty(flow.ruler, self.orbit, normal), start, None)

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
