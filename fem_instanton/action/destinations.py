"""Where a path of free horizon ends: an edge state, its stable plane, or an observable's level."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import ufl
from petsc4py import PETSc

from ..dynamics.flow import Flow
from ..dynamics.metric import Metric
from ..dynamics.orbits import Orbit
from ..dynamics.spectrum import adjoint_mode
from ..runtime.parallel import dot
from ..statement.model import Model
from ..stepping.sweeps import Steering, Sweeps
from .penalties import EventPenalty, TargetPenalty
from .refinement import mesh_order
from .terminal import EventCondition, TerminalCondition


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
        return self._metric.modulo(super().residual(u))

    def curvature(self, u: np.ndarray, du: np.ndarray) -> np.ndarray:
        return super().curvature(u, self.visible(du))

    def visible(self, du: np.ndarray) -> np.ndarray:
        return (
            self._metric.modulo(du) - self._metric.dot(du, self._tangent) * self._tangent[: len(du)]
        )

    def most_sensitive(self, sweeps: Sweeps, steering: Steering | None = None) -> np.ndarray:
        self.residual(sweeps.path[-1])
        return super().most_sensitive(sweeps, steering)


class PlanePenalty(OrbitPenalty):
    """The distance to the plane through a steady `orbit`, as the covector `normal` measures it."""

    def __init__(self, metric: Metric, orbit: Orbit, normal: np.ndarray) -> None:
        self._normal = normal
        super().__init__(metric, orbit)

    def _filtered(self, u: np.ndarray) -> np.ndarray:
        return self._normal * dot(self.discrete.comm, self._normal, u[: self.discrete.owned])


@dataclass(frozen=True)
class Destination(ABC):
    """`rate` is that at which runs leave it, or 0 if they do not."""

    invariant: ClassVar[bool] = False  # so that a path can wait there
    step_cuts: ClassVar[tuple[int, ...]] = (1,)  # of the first grid's step, to try in turn
    advice: ClassVar[str] = ""  # for a path that blows up

    rate: float

    @property
    def at_rest(self) -> bool:
        return True

    @abstractmethod
    def terminal_condition(self, flow: Flow, start: np.ndarray) -> TerminalCondition: ...

    def onward(self, flow: Flow, u: np.ndarray, times: np.ndarray) -> np.ndarray:
        """How a path that has arrived at `u` would go on."""
        return flow.states_at(u, times)

    def mesh_order(self, model: Model) -> int:
        return mesh_order(model, at_rest=True)


@dataclass(frozen=True)
class AtOrbit(Destination):
    invariant = True

    orbit: Orbit

    @property
    def at_rest(self) -> bool:
        return self.orbit.steady

    def terminal_condition(self, flow: Flow, start: np.ndarray) -> TerminalCondition:
        return TerminalCondition(OrbitPenalty(flow.metric, self.orbit), start, None)

    def onward(self, flow: Flow, u: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.orbit.at(self.orbit.nearest(flow.metric, u)[0] + times)


@dataclass(frozen=True)
class AtPlane(Destination):
    """The stable plane of a saddle at which the noise vanishes."""

    orbit: Orbit

    def terminal_condition(self, flow: Flow, start: np.ndarray) -> TerminalCondition:
        saddle = self.orbit.states[0]
        normal, way = adjoint_mode(flow.drift, saddle, self.rate), start - saddle
        normal *= flow.metric.norm(way) / dot(flow.discrete.comm, normal, way[: len(normal)])
        return TerminalCondition(PlanePenalty(flow.metric, self.orbit, normal), start, None)


@dataclass(frozen=True)
class AtLevel(Destination):
    # It may lie on the way to a blow-up, where the steps that suit home all fail.
    step_cuts, advice = (1, 8, 64), " If runs blow up near the event, lower its threshold."

    observable: ufl.Form
    threshold: float
    gap: float | None = None  # how near the attractor comes to the threshold, if it moves

    def terminal_condition(self, flow: Flow, start: np.ndarray) -> EventCondition:
        penalty = EventPenalty(flow.discrete, self.observable, self.threshold, 0.0)
        condition = EventCondition(penalty, start, None)
        condition.free_miss = self.gap or condition.free_miss
        return condition

    def mesh_order(self, model: Model) -> int:
        return mesh_order(model, self.observable)
