"""A fixed approximate inverse of the step's matrix, for large meshes.

The linearly implicit scheme needs no exact solve. An inverse with the relative error ε changes
a step by ε², keeps steady states, and has an exact transpose, as no Krylov method has.
"""

import math

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..runtime.options import Options, petsc_defaults
from .discretisation import Discretisation

LARGE = 10_000  # unknowns
_ERROR = 2e-2  # at the worst dof
_FILLS = {2: range(5), 3: range(4)}  # with more, complete factors or Krylov methods are quicker
_MOST = 1_000_000  # unknowns of a rank to factorise completely, in 2D


def approximate_inverse(
    discrete: Discretisation, matrix: PETSc.Mat, symmetric: bool, stiffness: float
) -> PETSc.PC | None:
    """Incomplete factors with the least fill that will do, on overlapping parts in parallel."""
    dim, comm = discrete.mesh.topology.dim, discrete.comm
    if discrete.unknowns < LARGE or dim == 1:
        return None
    block = matrix.getDiagonalBlock()
    for fill in _FILLS[dim]:
        factors = {"pc_type": "icc" if symmetric else "ilu", "pc_factor_levels": fill}
        pc = _factorised(block, factors)
        if comm.allreduce(_error(discrete, block, pc), MPI.MAX) < _ERROR:
            options = factors if comm.size == 1 else _schwarz(discrete, matrix, stiffness, factors)
            if options:
                return _compensated(discrete, matrix, options)
    if dim == 3 or comm.size == 1 or discrete.unknowns > _MOST * comm.size:
        return None
    factors = {"pc_type": "cholesky" if symmetric else "lu", "pc_factor_mat_ordering_type": "nd"}
    options = _schwarz(discrete, matrix, stiffness, factors)
    return _factorised(matrix, options) if options else None


def _compensated(discrete: Discretisation, matrix: PETSc.Mat, options: Options) -> PETSc.PC:
    """With what the factors drop put back on the diagonal, so that smooth states stay exact."""
    plain, fields = _factorised(matrix, options), discrete.field_of[: discrete.owned]
    (x, found), diagonal, mended = matrix.createVecs(), matrix.getDiagonal(), matrix.copy()
    for field in range(discrete.count):
        x.array[:] = fields == field
        plain.apply(matrix @ x, found)
        diagonal.array[:] -= x.array * (matrix @ (x - found)).array
    mended.setDiagonal(diagonal)
    pcs = plain, _factorised(mended, options)
    errors = [_error(discrete, matrix, pc) for pc in pcs]
    return pcs[errors[1] < 1.5 * errors[0]]


def _schwarz(
    discrete: Discretisation, matrix: PETSc.Mat, stiffness: float, factors: Options
) -> Options | None:
    """The inverse decays by a factor e over some √(stiffness / 6) cells, which sets the overlap."""
    across = (discrete.unknowns / discrete.comm.size) ** (1 / discrete.mesh.topology.dim)
    overlap, last = 1.5 * stiffness**0.5, np.inf
    while overlap < across / 2:
        schwarz = {"pc_type": "asm", "pc_asm_overlap": math.ceil(overlap)}
        options = schwarz | {f"sub_{name}": value for name, value in factors.items()}
        error = _error(discrete, matrix, pc := _factorised(matrix, options))
        pc.destroy()
        if error < 2.5 * _ERROR:  # which only the few dofs at a seam reach
            return options
        if error > 0.8 * last:
            break
        overlap, last = 1.5 * overlap, error
    return None


def _factorised(matrix: PETSc.Mat, options: Options) -> PETSc.PC:
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix("inverse_")
    pc.setOperators(matrix)
    options = {**options, "pc_factor_zeropivot": 0, "sub_pc_factor_zeropivot": 0}
    with petsc_defaults({f"inverse_{name}": value for name, value in options.items()}):
        pc.setFromOptions()
        pc.setUp()
        pc.setUpOnBlocks()
    return pc


def _error(discrete: Discretisation, matrix: PETSc.Mat, pc: PETSc.PC) -> float:
    """On a smooth and on a rough state. Between fields, their units cancel in the eigenvalues."""
    (x, rhs), found, comm = matrix.createVecs(), matrix.createVecRight(), pc.comm.tompi4py()
    fields, errors = discrete.field_of[: discrete.owned], np.zeros((discrete.count,) * 2)
    for state in (1.0, np.random.default_rng(comm.rank).uniform(-1, 1, len(fields))):
        for field, row in enumerate(errors):
            x.array[:] = state * (fields == field)
            matrix.mult(x, rhs)
            pc.apply(rhs, found)
            np.maximum.at(row, fields, np.nan_to_num(np.abs(found.array - x.array), nan=1e100))
    comm.Allreduce(MPI.IN_PLACE, errors, MPI.MAX)
    return float(np.abs(np.linalg.eigvals(errors.clip(0, 1e100))).max())
