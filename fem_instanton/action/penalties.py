"""End conditions as terms ½ λ ‖r(φ(T)) + shift‖² of the cost.

The shift is zero for a fixed penalty. For a hard constraint it is the augmented Lagrangian's
multiplier, divided by λ.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from ..algebra.discretisation import Discretisation
from ..algebra.terms import is_linear_in
from ..runtime.errors import InputError
from ..runtime.parallel import dot
from ..statement.integrals import derivative, gradient
from ..stepping.sweeps import Steering, Sweeps

_CANCELS = 1e-8  # a sum so far under its terms is zero
_UNMOVED = 3  # sweeps, which lay a path on its grid and take no step of a descent


class TargetPenalty:
    """r = F(φ(T) − target). States come with ghosts; covectors hold owned values."""

    def __init__(self, discrete: Discretisation, filter: PETSc.Mat, target: np.ndarray) -> None:
        self.discrete, self.filter, self.target, self.weight = discrete, filter, target, 1.0
        self.shift: np.ndarray | float = np.zeros(discrete.owned)
        if not self.filter.norm() > 0:
            raise InputError("The filter is empty: its weight or its region is zero everywhere.")
        self.scale = self._norm(self.target)
        self._fields = discrete.field_of[: discrete.owned]
        self.leading: np.ndarray | None = None
        self._updated = 0  # the count of sweeps at its last power iteration

    def _filtered(self, u: np.ndarray) -> np.ndarray:
        x, y = self.filter.createVecs()
        x.array[:] = u[: self.discrete.owned]
        self.filter.mult(x, y)
        return y.array.copy()

    def _norm(self, u: np.ndarray) -> float:
        return max(dot(self.discrete.comm, u[: self.discrete.owned], self._filtered(u)), 0) ** 0.5

    def residual(self, u: np.ndarray) -> np.ndarray:
        return (u - self.target)[: self.discrete.owned]

    def miss(self, u: np.ndarray) -> float:
        return self._norm(self.residual(u))

    def distance(self, u: np.ndarray, other: np.ndarray) -> float:
        return self._norm(u - other)

    def misses(self, u: np.ndarray) -> np.ndarray:
        """Each field's own miss."""
        r, count = self.residual(u), len(self.discrete.model.names)
        squares = np.bincount(self._fields, r * self._filtered(r), count)
        return np.sqrt(np.abs(self.discrete.comm.allreduce(squares)))

    def value(self, u: np.ndarray) -> float:
        return 0.5 * self.weight * self._norm(self.residual(u) + self.shift) ** 2

    def gradient(self, u: np.ndarray) -> np.ndarray:
        return self.weight * self._filtered(self.residual(u) + self.shift)

    def curvature(self, u: np.ndarray, du: np.ndarray) -> np.ndarray:
        return self.weight * self._filtered(du)

    def visible(self, du: np.ndarray) -> np.ndarray:
        """The part of a change of the end state that changes r."""
        return du

    def most_sensitive(self, sweeps: Sweeps, steering: Steering | None = None) -> np.ndarray:
        """The covector of ⟨ℓ, r⟩, for the unit ℓ along which the noise moves r most.

        One power iteration from the last ℓ keeps up with the path, once that has moved.
        """
        iterations = int(not 0 <= sweeps.count - self._updated <= _UNMOVED)
        if self.leading is None:
            iterations, random = 2, np.random.default_rng(self.discrete.comm.rank)
            self.leading = random.standard_normal(self.discrete.owned)
        for _ in range(iterations):
            p = self._filtered(self.visible(self.leading))
            moved = self.visible(sweeps.tangent(sweeps.adjoint(p, None, steering), steering)[0])
            if 0 < (length := self._norm(moved)) < np.inf:
                self.leading = moved / length
            self._updated = sweeps.count
        return self._filtered(self.leading) / self._norm(self.leading)


class EventPenalty:
    """r = observable(φ(T)) − threshold."""

    def __init__(
        self, discrete: Discretisation, form: ufl.Form, threshold: float, T: float
    ) -> None:
        self.discrete, self.weight = discrete, 1.0
        self.shift: np.ndarray | float = 0.0
        self.threshold, self.scale, self._T = threshold, abs(threshold), T
        self._slope = expand_derivatives(gradient(form, discrete.equations.u))
        self._functional = discrete.form(form)
        self._last = np.full(1, np.nan), 0.0  # a state, and its observable
        self._homogeneous = is_linear_in(form, discrete.equations.u)
        self._constant_slope: np.ndarray | None = None

    def require_no_gauge(self, u: np.ndarray) -> None:
        """Refuse an observable that sees a constant which the equations leave open."""
        discrete = self.discrete
        for field in discrete.floating:
            slope = self.slope(u)[discrete.field_of[: discrete.owned] == field]
            total, size = discrete.comm.allreduce(np.array([slope.sum(), np.abs(slope).sum()]))
            if abs(total) > _CANCELS * size:
                raise InputError(
                    f"The field {discrete.model.names[field]!r} is fixed only up to a constant, "
                    "which the observable depends on. Use a difference of two of its values."
                )

    @cached_property
    def _first(self) -> fem.Form:
        if self._slope.empty():
            raise InputError("The observable has no derivative: it must be smooth in the state.")
        return self.discrete.form(self._slope)

    @property
    def is_linear(self) -> bool:
        return self._second is None

    @cached_property
    def _second(self) -> fem.Form | None:
        equations = self.discrete.equations
        form = expand_derivatives(derivative(self._slope, {equations.u: equations.du}))
        return None if form.empty() else self.discrete.form(form)

    def _load(self, u: np.ndarray) -> None:
        self.discrete.function(self.discrete.equations.u).x.array[:], self.discrete.time.value = (
            u,
            self._T,
        )

    def residual(self, u: np.ndarray) -> float:
        comm = self.discrete.comm
        if self._homogeneous:
            return dot(comm, self.slope(u), u[: self.discrete.owned]) - self.threshold
        if not comm.allreduce(np.array_equal(u, self._last[0]), MPI.LAND):
            self._load(u)
            self._last = u.copy(), self.discrete.scalar(self._functional)
        return self._last[1] - self.threshold

    def miss(self, u: np.ndarray) -> float:
        return abs(self.residual(u))

    def distance(self, u: np.ndarray, other: np.ndarray) -> float:
        return abs(self.residual(u) - self.residual(other))

    def multiplier(self, u: np.ndarray) -> float:
        return -self.weight * float(self.residual(u) + self.shift)

    def value(self, u: np.ndarray) -> float:
        return 0.5 * self.multiplier(u) ** 2 / self.weight

    def slope(self, u: np.ndarray) -> np.ndarray:
        """The observable's derivative."""
        if self._constant_slope is not None:
            return self._constant_slope.copy()
        self._load(u)
        slope = self.discrete.vector(self._first)[: self.discrete.owned]
        if self._homogeneous:
            self._constant_slope = slope.copy()
        return slope

    def bend(self, u: np.ndarray, du: np.ndarray) -> np.ndarray:
        """The change of `slope` along `du`."""
        if self._second is None:
            return np.zeros(self.discrete.owned)
        self._load(u)
        self.discrete.function(self.discrete.equations.du).x.array[:] = du
        return self.discrete.vector(self._second)[: self.discrete.owned]

    def gradient(self, u: np.ndarray) -> np.ndarray:
        return -self.multiplier(u) * self.slope(u)

    def curvature(self, u: np.ndarray, du: np.ndarray) -> np.ndarray:
        slope = self.slope(u)
        along = dot(self.discrete.comm, slope, du[: self.discrete.owned])
        return self.weight * along * slope - self.multiplier(u) * self.bend(u, du)

    def most_sensitive(self, sweeps: Sweeps, steering: Steering | None = None) -> np.ndarray:
        return self.slope(sweeps.path[-1])


type Penalty = TargetPenalty | EventPenalty
