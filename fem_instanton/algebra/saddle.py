"""Solvers for a step's matrix that has algebraic fields."""

import numpy as np
from petsc4py import PETSc

from ..runtime.options import Options
from .discretisation import Discretisation

# The most unknowns to factorise, by the mesh's dimension.
DIRECT = {1: np.inf, 2: 400_000, 3: 60_000}


def split_fields(ksp: PETSc.KSP, discrete: Discretisation, dt: float) -> Options:
    """Make `ksp` GMRES on a block-triangular preconditioner. Returns the options that it needs."""
    matrix, pressure = ksp.getOperators()[0], _multipliers(discrete)
    first = matrix.getOwnershipRange()[0]
    parts = [
        PETSc.IS().createGeneral(
            (first + np.flatnonzero(mask)).astype(PETSc.IntType), discrete.comm
        )
        for mask in (~pressure, pressure)
    ]
    ksp.setType("gmres")
    ksp.setGMRESRestart(100)
    ksp.pc.setType("fieldsplit")
    ksp.pc.setFieldSplitIS(("u", parts[0]), ("p", parts[1]))
    ksp.pc.setFieldSplitType(PETSc.PC.CompositeType.SCHUR)
    ksp.pc.setFieldSplitSchurFactType(PETSc.PC.FieldSplitSchurFactType.LOWER)
    inverse = _SchurInverse(matrix, discrete.mass, parts, dt)
    sizes = parts[1].getSizes()
    shell = PETSc.Mat().createPython((sizes, sizes), inverse, comm=discrete.comm)
    shell.setUp()
    ksp.pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, shell)
    prefix = f"{ksp.prefix or ''}fieldsplit_"
    return {
        f"{prefix}u_ksp_type": "preonly",
        f"{prefix}u_pc_type": "gamg",
        f"{prefix}p_ksp_type": "preonly",
        f"{prefix}p_pc_type": "mat",
    }


def weigh_multipliers(ksp: PETSc.KSP, discrete: Discretisation, weight: float) -> None:
    """Scale the multipliers in the norm of GMRES, for solves that are not transposed.

    With the weights W and the preconditioner B, GMRES then solves WB · AW⁻¹ y = WB b for y = Wx.
    """
    scaled = ksp.getOperators()[0].copy()
    weights = scaled.createVecRight()
    weights.array[:] = np.where(_multipliers(discrete), weight, 1.0)
    scaled.diagonalScale(R=1 / weights)
    weighted = PETSc.PC().createPython(_Weighted(ksp.pc, weights), discrete.comm)
    weighted.setOperators(scaled)
    ksp.setPC(weighted)


class _Weighted:
    """The preconditioner WB. It hands GMRES a guess as y, and the caller the solution as x."""

    def __init__(self, plain: PETSc.PC, weights: PETSc.Vec) -> None:
        self._plain, self._weights = plain, weights

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        self._plain.apply(residual, out)
        out.pointwiseMult(out, self._weights)

    def preSolve(self, _: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.pointwiseMult(x, self._weights)

    def postSolve(self, _: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.pointwiseDivide(x, self._weights)


def _multipliers(discrete: Discretisation) -> np.ndarray:
    """Which of the owned dofs are free values of a multiplier."""
    fields = discrete.model.forms.constraints.multipliers
    mask = np.isin(discrete.field_of[: discrete.owned], fields)
    mask[discrete.fixed[discrete.fixed < discrete.owned]] = False
    return mask


class _SchurInverse:
    """Cahouet and Chabard's: the sum of the inverses for the inertia alone and the viscosity alone.

    With diagonals for those two, the first is a Laplacian and the second a mass matrix. Iterations
    then grow neither with the mesh nor with the step.
    """

    def __init__(
        self, matrix: PETSc.Mat, mass: PETSc.Mat, parts: list[PETSc.IS], dt: float
    ) -> None:
        u, p = parts
        inertia = mass.createSubMatrix(u, u).getDiagonal() / dt
        viscosity = matrix.createSubMatrix(u, u).getDiagonal() - inertia
        gradient, divergence = matrix.createSubMatrix(u, p), matrix.createSubMatrix(p, u)

        def product(diagonal: PETSc.Vec) -> PETSc.Mat:
            diagonal.array[:] = 1 / np.maximum(diagonal.array, 1e-6 * inertia.array + 1e-300)
            scaled = gradient.copy()
            scaled.diagonalScale(L=diagonal)
            return divergence.matMult(scaled)

        self._mass, laplacian = product(viscosity).getDiagonal(), product(inertia.copy())
        self._sign = np.sign(self._mass.sum())
        laplacian.scale(self._sign)
        self._multigrid = PETSc.PC().create(matrix.comm)
        self._multigrid.setOperators(laplacian)
        self._multigrid.setType("gamg")
        self._multigrid.setUp()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._multigrid.apply(x, out)
        out.array[:] = -self._sign * out.array - x.array_r / self._mass.array

    multTranspose = mult
