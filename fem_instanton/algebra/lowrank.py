"""A sparse matrix plus terms of rank one, as the Jacobian of a drift with integrals is."""

import numpy as np
from petsc4py import PETSc


class Updated:
    """`sparse` + Σₖ `left`[k] `right`[k]ᵀ, where the rows of both hold owned values.

    It has the methods of a PETSc matrix that a Jacobian needs, under their names there. PETSc's own
    MATLRC can only multiply.
    """

    def __init__(self, sparse: PETSc.Mat, left: np.ndarray, right: np.ndarray) -> None:
        self.sparse, self.left, self.right = sparse, left, right
        self.comm, self.size, self.sizes = sparse.comm, sparse.size, sparse.sizes
        self.createVecs, self.getOwnershipRange = sparse.createVecs, sparse.getOwnershipRange
        self.createVecLeft, self.createVecRight = sparse.createVecLeft, sparse.createVecRight
        self.destroy = sparse.destroy
        self._sum = sparse.comm.tompi4py().allreduce

    def copy(self) -> "Updated":
        return Updated(self.sparse.copy(), self.left.copy(), self.right.copy())

    def transpose(self) -> "Updated":
        """In place."""
        self.sparse.transpose()
        self.left, self.right = self.right, self.left
        return self

    def scale(self, factor: float) -> None:
        self.sparse.scale(factor)
        self.left *= factor

    def axpy(self, factor: float, other: "Matrix") -> None:
        """`other` is sparse, or has the same terms. In a difference, equal ones cancel exactly."""
        self.sparse.axpy(factor, sparse_part(other))
        if isinstance(other, Updated):
            self.left = np.vstack([self.left + factor * other.left, factor * other.left])
            self.right = np.vstack([self.right, other.right - self.right])

    def diagonalScale(self, L: PETSc.Vec, R: PETSc.Vec) -> None:
        self.sparse.diagonalScale(L, R)
        self.left *= L.array_r
        self.right *= R.array_r

    def mult(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self.sparse.mult(x, out)
        out.array[:] += self._sum(self.right @ x.array_r) @ self.left

    def multTranspose(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self.sparse.multTranspose(x, out)
        out.array[:] += self._sum(self.left @ x.array_r) @ self.right

    def __matmul__(self, x: PETSc.Vec) -> PETSc.Vec:
        self.mult(x, out := self.createVecLeft())
        return out

    def getDiagonal(self) -> PETSc.Vec:
        diagonal = self.sparse.getDiagonal()
        diagonal.array[:] += (self.left * self.right).sum(axis=0)
        return diagonal

    def norm(self) -> float:
        """A bound on Frobenius's."""
        left, right = (self._sum((rows**2).sum(axis=1)) ** 0.5 for rows in (self.left, self.right))
        return self.sparse.norm() + float(left @ right)

    def zeroRowsColumns(self, rows: np.ndarray, diagonal: float) -> None:
        """`rows` must be this rank's own."""
        self.sparse.zeroRowsColumns(rows, diagonal)
        own = rows - self.getOwnershipRange()[0]
        self.left[:, own] = self.right[:, own] = 0

    def createSubMatrix(self, rows: PETSc.IS, columns: PETSc.IS) -> "Updated":
        """`rows` and `columns` must be this rank's own."""
        first = self.getOwnershipRange()[0]
        left, right = self.left[:, rows.indices - first], self.right[:, columns.indices - first]
        return Updated(self.sparse.createSubMatrix(rows, columns), left, right)


type Matrix = PETSc.Mat | Updated


def sparse_part(matrix: Matrix) -> PETSc.Mat:
    return matrix.sparse if isinstance(matrix, Updated) else matrix
