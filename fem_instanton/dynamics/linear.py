"""The drift at a state, and the scales that its Jacobian gives."""

from functools import cached_property

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..algebra.blocks import Blocks, driven, fastest_rate, rates
from ..algebra.discretisation import Discretisation
from ..algebra.solvers import factorise_directly

_RESOLVED = 6  # a cell is then about as wide as a front


class Drift:
    """Evaluates the drift at t = 0. States have ghosts; vectors hold the free dofs alone."""

    def __init__(self, discrete: Discretisation) -> None:
        self.discrete = discrete
        self.free = np.setdiff1d(np.arange(discrete.owned), discrete.fixed)  # of Dirichlet values
        first = discrete.mass.getOwnershipRange()[0]
        self._rows = PETSc.IS().createGeneral(
            (first + self.free).astype(PETSc.IntType), discrete.comm
        )
        self.mass = self.restricted(discrete.mass)

    @cached_property
    def _form(self) -> fem.Form:
        return self.discrete.form(self.discrete.model.forms.drift)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        self.discrete.function(self.discrete.equations.u).x.array[:] = u
        self.discrete.time.value = 0.0
        return self.discrete.vector(self._form)[self.free]

    def restricted(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Without the Dirichlet rows and columns."""
        return matrix.createSubMatrix(self._rows, self._rows)

    def resolvent(self, u: np.ndarray, shift: float) -> PETSc.KSP:
        """A direct solver for J − `shift` · M, with the Jacobian at `u`."""
        matrix = self.restricted(self.discrete.jacobian(u))
        matrix.axpy(-shift, self.mass)
        ksp = PETSc.KSP().create(self.discrete.comm)
        ksp.setOperators(matrix)
        factorise_directly(ksp)
        return ksp

    def spread(self, free: np.ndarray, base: np.ndarray | float = 0.0) -> np.ndarray:
        """The state that has these `free` values, and those of `base` on the boundary."""
        u = base + np.zeros(self.discrete.size)
        u[self.free] = free
        return self.discrete.with_ghosts(u)

    def vector(self, free: np.ndarray) -> PETSc.Vec:
        vector = self.mass.createVecRight()
        vector.array[:] = free
        return vector

    def by_field(self, values: np.ndarray) -> np.ndarray:
        """One value for each field, as one for each free dof."""
        return values[self.discrete.field_of[self.free]]


class Scales:
    """What a Jacobian says of a model's units."""

    def __init__(self, discrete: Discretisation, jacobian: PETSc.Mat) -> None:
        self.strength, self._evolving = Blocks(discrete, jacobian).strength, discrete.evolving
        self._rates = rates(discrete, self.strength)
        self.rate = fastest_rate(self._rates) or 1.0

    def filled(self, sizes: np.ndarray) -> np.ndarray:
        """A positive size for each field, also for one that is zero up to rounding."""
        sizes = driven(self._rates, sizes, 1 / self.rate)
        sizes = np.where(self._evolving, np.where(sizes > 0, sizes, 1.0), 0.0)
        # An algebraic field is as large as it must be to balance an equation that holds it.
        terms = (self.strength @ sizes)[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            balanced = np.where(
                (self.strength > 0) & (terms > 0), terms / self.strength, np.inf
            ).min(0)
        return np.where(self._evolving, sizes, np.where(balanced < np.inf, balanced, 1.0))


def is_resolved(discrete: Discretisation, u: np.ndarray) -> bool:
    """Whether transport between cells outpaces the reactions at `u`, so no front is pinned."""
    jacobian, fields = discrete.jacobian(u), discrete.field_of[: discrete.owned]
    sums, product = np.zeros((discrete.count + 2, discrete.count)), jacobian.createVecLeft()
    for field, row in enumerate(sums[:-2]):
        product.array[:] = (fields == field) * discrete.evolving[field]
        row[:] = np.bincount(fields, (jacobian @ product).array, discrete.count)
    for row, diagonal in zip(sums[-2:], (jacobian, discrete.mass)):
        row[:] = np.bincount(fields, np.abs(diagonal.getDiagonal().array), discrete.count)
    *reactions, transport, mass = discrete.comm.allreduce(sums)[:, discrete.evolving]
    # The diagonal of a mass matrix holds about half of its sum.
    rates = np.array(reactions)[discrete.evolving] / (2 * mass)
    return bool((transport / mass).max() > _RESOLVED * fastest_rate(np.abs(rates)))
