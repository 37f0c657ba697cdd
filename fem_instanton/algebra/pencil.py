"""The pencil J v = λ M v, shifted and inverted on the unknowns that have a time derivative.

T = (J − σM)⁻¹ M has the eigenvalues θ = 1 / (λ − σ). It never reads an algebraic unknown, so
those can be left out of its results too. Their units then play no part, and the infinite
eigenvalues vanish (index 1), or become zeros of T without Jordan blocks (index 2). An
integral in the drift is one more algebraic unknown.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .blocks import driven, fastest_rate
from .direct import DirectSolver, bordered, equilibrate, from_local_rows, local_rows
from .lowrank import Matrix, Updated


class Pencil:
    """`fields` has the field of each owned unknown. Vectors hold the `evolving` ones alone."""

    def __init__(self, jacobian: Matrix, mass: PETSc.Mat, fields: np.ndarray) -> None:
        self.owned = len(fields)  # the unknowns before those of the integrals
        if isinstance(jacobian, Updated):
            nothing = np.zeros_like(jacobian.left)
            jacobian, mass = bordered(jacobian), bordered(Updated(mass, nothing, nothing), 0.0)
        self.comm, self.mass = jacobian.comm.tompi4py(), mass
        self.rows = local_rows(jacobian), local_rows(mass)
        self.evolving = np.flatnonzero(abs(self.rows[1]).sum(axis=1))
        self.fields = fields[self.evolving]
        self.count = self.comm.allreduce(int(fields.max(initial=0)), MPI.MAX) + 1
        self.size = self.comm.allreduce(len(self.evolving))
        self._x, self._product = mass.createVecs()
        self._x.set(0.0)

    def sum[T](self, local: T) -> T:
        return self.comm.allreduce(local) if self.comm.size > 1 else local

    def times_mass(self, vector: np.ndarray) -> np.ndarray:
        """M v, with all unknowns."""
        if np.iscomplexobj(vector):
            return self.times_mass(vector.real) + 1j * self.times_mass(vector.imag)
        self._x.array[self.evolving] = vector
        self.mass.mult(self._x, self._product)
        return self._product.array_r.copy()

    def shifted(self, shift: complex) -> PETSc.Mat:
        """J − σM. If σ is complex, real and imaginary parts take turns, as in NumPy's memory."""
        from scipy.sparse import kron

        jacobian, mass = self.rows
        rows = jacobian - shift.real * mass
        if shift.imag:
            turn = shift.imag * np.array([[0, 1], [-1, 0]])
            rows = kron(rows, np.eye(2), "csr") + kron(mass, turn, "csr")
        return from_local_rows(rows, self.comm)

    def dense_inverse(self, shift: float) -> tuple[np.ndarray, np.ndarray, slice]:
        """T's columns for all ranks' evolving unknowns, their numbers, and this rank's rows."""
        matrix, (first, last) = self.shifted(shift), self.mass.getOwnershipRange()
        mine = *equilibrate(matrix), first + self.evolving
        rows, columns, evolving = (np.concatenate(self.comm.allgather(part)) for part in mine)
        shifted, mass = (
            rows[:, None] * np.vstack(self.comm.allgather(part.toarray()))
            for part in (local_rows(matrix), self.rows[1])
        )
        inverse = columns[:, None] * np.linalg.solve(shifted * columns, mass[:, evolving])
        return inverse, evolving, slice(first, last)


class ShiftInvert:
    """T for one shift, on vectors whose values are measured in `units`. Collective."""

    def __init__(self, pencil: Pencil, shift: complex, units: np.ndarray | None = None) -> None:
        self.pencil, self.shift = pencil, shift if shift.imag else shift.real
        matrix = pencil.shifted(shift)
        self._solver = DirectSolver(matrix, "spectrum_st_")
        matrix.destroy()
        self.units = self._balance() if units is None else units

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        return self.whole(vector)[self.pencil.evolving] / self.units

    def whole(self, vector: np.ndarray) -> np.ndarray:
        """The result with its algebraic unknowns, in the model's own units."""
        return self._solve(self.pencil.times_mass(self.units * vector))

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        if self.shift.imag:
            return self._solver(rhs.astype(complex).view(float)).view(complex)
        return self._solver(rhs)

    def _balance(self) -> np.ndarray:
        """Units in which no block of T between two fields dwarfs its eigenvalues."""
        pencil, squares = self.pencil, np.zeros((self.pencil.count,) * 2)
        present = np.flatnonzero(pencil.sum(np.bincount(pencil.fields, minlength=pencil.count)))
        probe = np.random.default_rng(pencil.comm.rank).standard_normal(len(pencil.fields))
        for field in present:
            image = self._solve(pencil.times_mass(probe * (pencil.fields == field)))
            image = np.abs(image[pencil.evolving])
            squares[:, field] = np.bincount(pencil.fields, image**2, pencil.count)
        strength = np.sqrt(pencil.sum(squares))
        units = driven(strength, np.ones(pencil.count), 1 / (fastest_rate(strength) or 1.0))
        return units[pencil.fields]

    def close(self) -> None:
        self._solver.close()
