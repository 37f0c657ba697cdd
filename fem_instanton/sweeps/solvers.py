"""The step's matrix, and the choice of a linear solver for it."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..domains.fields import field_numbers
from ..runtime.options import petsc_defaults
from .discretisation import Discretisation

# The most unknowns for which a reused LU beats a Krylov method, by the mesh's dimension.
DIRECT_LIMIT = {1: np.inf, 2: 40_000, 3: 4_000}
_STIFF = 200  # the ratio of W's diagonal to that of M/dt from which multigrid pays


def decouple(d: Discretisation, matrix: PETSc.Mat, negligible: float) -> PETSc.Mat:
    """Drop the blocks between two fields that are below `negligible` times the mass matrix.

    DOLFINx stores them even where they vanish, which multiplies the cost of every solve.
    """
    count = len(d.model.names)
    if count == 1:
        return matrix
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(d.owned), np.diff(starts))

    def at_columns(owned: np.ndarray) -> np.ndarray:
        ones = PETSc.Mat().createAIJ(matrix.sizes, csr=(starts, columns, 0 * values + 1), comm=d.comm)
        ones.diagonalScale(R=PETSc.Vec().createWithArray(owned, size=matrix.sizes[1], comm=d.comm))
        return ones.getValuesCSR()[2]

    numbers, scale = field_numbers(d.space)[: d.owned], np.sqrt(d.mass.getDiagonal().array)
    blocks = numbers[rows] * count + np.nan_to_num(at_columns(numbers.astype(float))).astype(int)
    strength = np.zeros(count**2)
    np.maximum.at(strength, blocks, np.abs(values) / (scale[rows] * at_columns(scale)))
    d.comm.Allreduce(MPI.IN_PLACE, strength, MPI.MAX)
    keep = ((strength > negligible) | np.eye(count, dtype=bool).ravel())[blocks]
    starts = np.concatenate([[0], np.cumsum(keep)])[starts].astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(matrix.sizes, csr=(starts, columns[keep], values[keep]), comm=d.comm)


def is_symmetric(matrix: PETSc.Mat) -> bool:
    difference = matrix.copy().transpose()
    difference.axpy(-1, matrix)
    return difference.norm() <= 1e-13 * matrix.norm()


def configure(
    ksp: PETSc.KSP, d: Discretisation, matrix: PETSc.Mat, mass: np.ndarray, symmetric: bool
) -> None:
    """Choose a solver for `matrix`, whose mass term has the diagonal `mass`. Options override it.

    Krylov methods run to rounding error, or the gradient would not be that of the cost.
    """
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=1e-12, max_it=2000)
    chosen = PETSc.Options(ksp.prefix or None)
    with petsc_defaults():
        iterative = chosen.getString("ksp_type", "preonly") != "preonly"
        iterative |= chosen.getString("pc_type", "lu") not in ("lu", "cholesky", "redundant")
        if matrix.size[0] <= DIRECT_LIMIT[d.mesh.topology.dim] and not iterative:
            ksp.setType("preonly")
            ksp.pc.setType("lu" if d.comm.size == 1 else "redundant")
        else:
            diagonal = matrix.getDiagonal().array
            ratios = np.where(diagonal == 1, 1, diagonal / mass)  # 1 marks a Dirichlet row
            mean = d.comm.allreduce(np.abs(ratios).sum()) / matrix.size[0]
            ksp.setType("cg" if symmetric else "gmres")
            ksp.pc.setType("gamg" if mean > _STIFF else "jacobi")
        ksp.setFromOptions()
