"""Linear systems that are known only by their products."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..runtime.parallel import Comm, relay


@dataclass(frozen=True)
class _Shell:
    product: Callable[[np.ndarray], np.ndarray]
    shape: tuple[int, ...]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self.product(x.array_r.reshape(self.shape).copy()).ravel()


def gmres(
    comm: Comm,
    product: Callable[[np.ndarray], np.ndarray],
    right: np.ndarray,
    tolerance: float,
    iterations: int,
) -> np.ndarray:
    """The best solution of product(x) = `right` in so many `iterations`. Arrays are local."""
    sizes = (right.size, None)
    matrix = PETSc.Mat().createPython((sizes, sizes), _Shell(product, right.shape), comm=comm)
    matrix.setUp()
    ksp, (x, b) = PETSc.KSP().create(comm), matrix.createVecs()
    ksp.setOperators(matrix)
    ksp.setType("gmres")
    ksp.pc.setType("none")
    ksp.setGMRESRestart(iterations)
    ksp.setTolerances(rtol=tolerance, max_it=iterations)
    b.array[:] = right.ravel()
    with relay():
        ksp.solve(b, x)
    ksp.destroy()
    return x.array.reshape(right.shape).copy()
