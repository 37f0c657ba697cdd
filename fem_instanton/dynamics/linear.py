"""The drift at a state, and the scales that its Jacobian gives."""

import contextlib
from functools import cached_property

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..algebra.blocks import Blocks, driven, fastest_rate, rates
from ..algebra.direct import DirectSolver
from ..algebra.discretisation import Discretisation
from ..algebra.lowrank import Matrix, sparse_part
from ..runtime.errors import SolverError

_RESOLVED = 6  # a cell is then about as wide as a front
_NEUTRAL = 1e-12  # of the terms that cancel in a zero mode: their rounding, with room to spare
_SMOOTHEST = 1e-5  # of the fastest rate, the least that those terms are taken to be


class Drift:
    """Evaluates the drift at t = 0. States have ghosts; vectors hold the free dofs alone."""

    def __init__(self, discrete: Discretisation) -> None:
        self.discrete = discrete
        self.free = np.setdiff1d(np.arange(discrete.owned), discrete.fixed)  # of Dirichlet values
        first = discrete.mass.getOwnershipRange()[0]
        self._rows = PETSc.IS().createGeneral(
            (first + self.free).astype(PETSc.IntType), discrete.comm
        )
        self.mass: PETSc.Mat = self.restricted(discrete.mass)

    @cached_property
    def _form(self) -> fem.Form:
        return self.discrete.form(self.discrete.model.forms.drift)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        self.discrete.function(self.discrete.equations.u).x.array[:] = u
        self.discrete.time.value = 0.0
        return self.discrete.vector(self._form)[self.free]

    def restricted(self, matrix: Matrix) -> Matrix:
        """Without the Dirichlet rows and columns."""
        return matrix.createSubMatrix(self._rows, self._rows)

    def resolvent(self, u: np.ndarray, shift: float) -> DirectSolver:
        """A direct solver for J − `shift` · M, with the Jacobian at `u`."""
        matrix = self.restricted(self.discrete.jacobian(u))
        matrix.axpy(-shift, self.mass)
        return DirectSolver(matrix)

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
    """What a Jacobian says of a model's units. `rate` is about its largest eigenvalue."""

    def __init__(self, discrete: Discretisation, jacobian: Matrix) -> None:
        self._discrete, self._jacobian = discrete, jacobian
        self.strength = Blocks(discrete, jacobian).strength
        self._rates = rates(discrete, self.strength)
        self.rate = fastest_rate(self._rates) or 1.0
        self.rounding = _NEUTRAL * self.rate  # the rate that a factorisation's errors stay under

    def filled(self, sizes: np.ndarray) -> np.ndarray:
        """A positive size for each field, also for one that is zero up to rounding. Collective.

        An algebraic field is as large as its response to the others.
        """
        sizes = driven(self._rates, sizes, 1 / self.rate)
        sizes = np.where(sizes > 0, sizes, 1.0)
        responses = self._responses.max(0) @ sizes
        return np.where(self._discrete.evolving | ~(responses > 0), sizes, responses)

    @cached_property
    def neutral(self) -> float:
        """The rate under which an eigenvalue is zero to rounding. Collective.

        A fourth derivative that is stated as two second ones has only their rounding.
        """
        discrete = self._discrete
        if discrete.evolving.all() or discrete.model.forms.constraints.multipliers:
            return self.rounding
        masses = np.where(discrete.evolving, Blocks(discrete, discrete.mass).strength.diagonal(), 1)
        smooth = self.strength @ (np.diag(discrete.evolving) + self._responses[0])
        rate = fastest_rate((discrete.evolving / masses)[:, None] * smooth)
        return _NEUTRAL * float(np.clip(rate, _SMOOTHEST * self.rate, self.rate))

    @cached_property
    def _responses(self) -> np.ndarray:
        """[k, i, j] is the algebraic field i, a short step after the field j was of size 1.

        For k = 0 that field was uniform, and for k = 1 rough. A screened field answers to the
        first, and a chemical potential or a pressure to the second.
        """
        discrete = self._discrete
        responses = np.zeros((2, discrete.count, discrete.count))
        if discrete.evolving.all():
            return responses
        matrix, state = self._jacobian.copy(), discrete.mass.createVecRight()
        matrix.axpy(-np.pi * self.rate, discrete.mass)  # well beyond any eigenvalue
        discrete.constrain(matrix)
        free = ~np.isin(np.arange(discrete.owned), discrete.fixed)
        rough = np.random.default_rng(discrete.comm.rank).uniform(-1, 1, discrete.owned)
        # Whoever steps or solves with a singular matrix says so, and in better words.
        with contextlib.suppress(SolverError), contextlib.closing(DirectSolver(matrix)) as solver:
            for response, shape in zip(responses, (1.0, rough)):
                for field in np.flatnonzero(discrete.evolving):
                    state.array[:] = shape * (discrete.field_of[: discrete.owned] == field)
                    after = solver(np.pi * self.rate * free * (discrete.mass @ state).array)
                    response[:, field] = discrete.sizes(after) * ~discrete.evolving
        return responses


def is_resolved(discrete: Discretisation, u: np.ndarray) -> bool:
    """Whether transport between cells outpaces the reactions at `u`, so no front is pinned."""
    jacobian, fields = sparse_part(discrete.jacobian(u)), discrete.field_of[: discrete.owned]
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
