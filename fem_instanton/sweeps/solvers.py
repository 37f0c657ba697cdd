"""The step's matrix, and the choice of a linear solver for it."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..domains.fields import field_numbers
from ..runtime.options import petsc_defaults
from .discretisation import Discretisation

# The ratio of W's diagonal to that of M/dt: below the first, Jacobi needs some 20 iterations,
# and above the second, multigrid is quicker.
_MILD, _STIFF = 20, 200
# The most unknowns to factorise, by the mesh's dimension. docs/performance.md has the reasons.
_LIMITS = {
    "mild": {1: np.inf, 2: 80_000, 3: 4_000},
    "stiff": {1: np.inf, 2: 1_000_000, 3: 300_000},
    "once": {1: np.inf, 2: 2_000, 3: 500},
}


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
        ones = PETSc.Mat().createAIJ(
            matrix.sizes, csr=(starts, columns, 0 * values + 1), comm=d.comm
        )
        ones.diagonalScale(R=PETSc.Vec().createWithArray(owned, size=matrix.sizes[1], comm=d.comm))
        return ones.getValuesCSR()[2]

    numbers, scale = field_numbers(d.space)[: d.owned], np.sqrt(d.mass.getDiagonal().array)
    blocks = numbers[rows] * count + np.nan_to_num(at_columns(numbers.astype(float))).astype(int)
    strength = np.zeros(count**2)
    np.maximum.at(strength, blocks, np.abs(values) / (scale[rows] * at_columns(scale)))
    d.comm.Allreduce(MPI.IN_PLACE, strength, MPI.MAX)
    keep = ((strength > negligible) | np.eye(count, dtype=bool).ravel())[blocks]
    starts = np.concatenate([[0], np.cumsum(keep)])[starts].astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(
        matrix.sizes, csr=(starts, columns[keep], values[keep]), comm=d.comm
    )


def is_symmetric(matrix: PETSc.Mat) -> bool:
    difference = matrix.copy().transpose()
    difference.axpy(-1, matrix)
    return difference.norm() <= 1e-13 * matrix.norm()


def configure(
    ksp: PETSc.KSP,
    d: Discretisation,
    matrix: PETSc.Mat,
    mass: np.ndarray,
    symmetric: bool,
    reused: bool = True,
) -> None:
    """Choose a solver for `matrix`, whose mass term has the diagonal `mass`. Options override it.

    Krylov methods run to rounding error, or the gradient would not be that of the cost.
    """
    size, ranks, dim = matrix.size[0], d.comm.size, d.mesh.topology.dim
    diagonal = matrix.getDiagonal().array
    ratios = np.where(diagonal == 1, 1, diagonal / mass)  # 1 marks a Dirichlet row
    stiffness = d.comm.allreduce(np.abs(ratios).sum()) / size
    limit = _LIMITS[("mild" if stiffness < _MILD else "stiff") if reused else "once"][dim]
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=1e-12, max_it=5000)
    with petsc_defaults():
        asked = PETSc.Options(ksp.prefix or None)
        pc, method = asked.getString("pc_type", ""), asked.getString("ksp_type", "preonly")
        direct = pc in ("lu", "cholesky", "redundant") if pc else size <= limit
        if direct and (pc or method == "preonly"):
            ksp.setType("preonly")
            # PETSc's own solves are thrice as quick as MUMPS', but every rank repeats them.
            large = size > {1: np.inf, 2: 80_000 if ranks > 4 else np.inf, 3: 8_000}[dim]
            if (large or (ranks > 1 and pc in ("lu", "cholesky"))) and has_mumps():
                ksp.pc.setType(pc or ("cholesky" if symmetric else "lu"))
                ksp.pc.setFactorSolverType("mumps")
            else:
                ksp.pc.setType("lu" if ranks == 1 else "redundant")
        else:
            ksp.setType("cg" if symmetric else "gmres")
            ksp.pc.setType("gamg" if stiffness > _STIFF else "jacobi")
        ksp.setFromOptions()


def has_mumps() -> bool:
    return PETSc.Sys.hasExternalPackage("mumps")
