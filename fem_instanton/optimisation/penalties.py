"""End conditions as terms ½ λ ‖r(φ(T)) + shift‖² of the cost.

The shift is zero for a fixed penalty. For a hard constraint it is the augmented Lagrangian's
multiplier, divided by λ.
"""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..domains.fields import field_numbers
from ..runtime.errors import InputError
from ..runtime.parallel import dot
from ..statement.ends import Event
from ..statement.problem import Problem
from ..sweeps.discretisation import Discretisation
from ..sweeps.sweeps import Sweeps


class TargetPenalty:
    """r = F(φ(T) − target). States come with ghosts; covectors hold owned values."""

    def __init__(self, d: Discretisation, problem: Problem) -> None:
        self.d, self.weight, self.shift = d, 1.0, np.zeros(d.owned)
        d.time.value = problem.T
        self.filter = d.matrix(problem._end_form)
        if not self.filter.norm() > 0:
            raise InputError("The filter is empty: its weight or its region is zero everywhere.")
        self.target = d.state(problem._target)
        self.scale = self._norm(self.target)
        self._fields = field_numbers(d.space)[: d.owned]
        self._leading: np.ndarray | None = None

    def _filtered(self, u: np.ndarray) -> np.ndarray:
        x, y = self.filter.createVecs()
        x.array[:] = u[: self.d.owned]
        self.filter.mult(x, y)
        return y.array.copy()

    def _norm(self, u: np.ndarray) -> float:
        return max(dot(self.d.comm, u[: self.d.owned], self._filtered(u)), 0) ** 0.5

    def residual(self, u: np.ndarray) -> np.ndarray:
        return (u - self.target)[: self.d.owned]

    def miss(self, u: np.ndarray) -> float:
        return self._norm(self.residual(u))

    def misses(self, u: np.ndarray) -> np.ndarray:
        """Each field's own miss."""
        r, count = self.residual(u), len(self.d.model.names)
        squares = np.bincount(self._fields, r * self._filtered(r), count)
        return np.sqrt(np.abs(self.d.comm.allreduce(squares)))

    def value(self, u: np.ndarray) -> float:
        return 0.5 * self.weight * self._norm(self.residual(u) + self.shift) ** 2

    def gradient(self, u: np.ndarray) -> np.ndarray:
        return self.weight * self._filtered(self.residual(u) + self.shift)

    def curvature(self, u: np.ndarray, du: np.ndarray) -> np.ndarray:
        return self.weight * self._filtered(du)

    def most_sensitive(self, sweeps: Sweeps) -> np.ndarray:
        """The covector of ⟨ℓ, r⟩, for the unit ℓ along which the noise moves r most.

        One power iteration from the last ℓ keeps up with the path.
        """
        iterations = 1
        if self._leading is None:
            iterations, random = 2, np.random.default_rng(self.d.comm.rank)
            self._leading = random.standard_normal(self.d.owned)
        for _ in range(iterations):
            moved = sweeps.tangent(sweeps.adjoint(self._filtered(self._leading)))[0]
            if 0 < (length := self._norm(moved)) < np.inf:
                self._leading = moved / length
        return self._filtered(self._leading) / self._norm(self._leading)


class EventPenalty:
    """r = observable(φ(T)) − threshold."""

    def __init__(self, d: Discretisation, problem: Problem, threshold: float) -> None:
        self.d, self.weight, self.shift = d, 1.0, 0.0
        self.threshold, self.scale, self._T = threshold, abs(threshold), problem.T
        self._slope = expand_derivatives(ufl.derivative(problem._end_form, d.equations.u))
        self._functional = d.form(problem._end_form)

    @cached_property
    def _first(self) -> fem.Form:
        if self._slope.empty():
            raise InputError("The observable has no derivative: it must be smooth in the state.")
        return self.d.form(self._slope)

    @cached_property
    def _second(self) -> fem.Form | None:
        form = expand_derivatives(
            ufl.derivative(self._slope, self.d.equations.u, self.d.equations.du)
        )
        return None if form.empty() else self.d.form(form)

    def _load(self, u: np.ndarray) -> None:
        self.d.function(self.d.equations.u).x.array[:], self.d.time.value = u, self._T

    def residual(self, u: np.ndarray) -> float:
        self._load(u)
        return self.d.comm.allreduce(fem.assemble_scalar(self._functional)) - self.threshold

    def miss(self, u: np.ndarray) -> float:
        return abs(self.residual(u))

    def multiplier(self, u: np.ndarray) -> float:
        return -self.weight * (self.residual(u) + self.shift)

    def value(self, u: np.ndarray) -> float:
        return 0.5 * self.multiplier(u) ** 2 / self.weight

    def slope(self, u: np.ndarray) -> np.ndarray:
        """The observable's derivative."""
        self._load(u)
        return self.d.vector(self._first)[: self.d.owned]

    def bend(self, u: np.ndarray, du: np.ndarray) -> np.ndarray:
        """The change of `slope` along `du`."""
        if self._second is None:
            return np.zeros(self.d.owned)
        self._load(u)
        self.d.function(self.d.equations.du).x.array[:] = du
        return self.d.vector(self._second)[: self.d.owned]

    def gradient(self, u: np.ndarray) -> np.ndarray:
        return -self.multiplier(u) * self.slope(u)

    def curvature(self, u: np.ndarray, du: np.ndarray) -> np.ndarray:
        slope = self.slope(u)
        along = dot(self.d.comm, slope, du[: self.d.owned])
        return self.weight * along * slope - self.multiplier(u) * self.bend(u, du)

    def most_sensitive(self, sweeps: Sweeps) -> np.ndarray:
        return self.slope(sweeps.path[-1])


type Penalty = TargetPenalty | EventPenalty


def penalty_of(d: Discretisation, problem: Problem) -> Any:
    if isinstance(problem.end, Event):
        return EventPenalty(d, problem, problem.end.threshold)
    return TargetPenalty(d, problem)
