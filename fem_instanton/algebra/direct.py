"""The sparse direct solver: equilibrated, pivoting, and with as much workspace as it needs."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..runtime.errors import InputError, SolverError
from ..runtime.options import any_given, petsc_defaults
from ..runtime.parallel import Comm
from .lowrank import Matrix, Updated

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FAMILIES = "ksp_", "pc_", "mat_", "sub_", "mg_", "redundant_", "fieldsplit_"  # of linear solvers

_SMALL = 20_000  # unknowns, under which MUMPS spends most of its time on bookkeeping
_WORKSPACE = 14  # MUMPS's ICNTL for the room beyond its forecast, in per cent
_ROOM = 200  # delayed pivots enlarge the factors, and room that is never touched costs nothing
_MORE_ROOM = 4  # the factor at each further attempt
_MOST_ROOM = 100_000  # by then the factors are full, and the failure is the machine's memory
_TOO_SMALL = -8, -9, -11, -12, -14, -15, -17, -20  # values of INFOG(1) that more room mends
_SWEEPS = 60  # of equilibration; each gains a factor of 2 or more between unlike fields
_BALANCED = 0.2  # sums this near to 1 are as good as equal, for the choice of pivots
_RESIDUAL = 1e-3  # that a solver shaped by the user's options may leave


class DirectSolver:
    """Factorises `matrix` in any units, or raises a `SolverError`. Collective.

    Options that start with `prefix` may replace the method.
    """

    def __init__(self, matrix: Matrix, prefix: str = "direct_") -> None:
        self._owned = matrix.sizes[0][0]
        if isinstance(matrix, Updated):
            matrix = bordered(matrix)
        self._rows, self._columns = equilibrate(matrix)
        self._x, self._rhs = matrix.createVecs()
        self._x.array[:], self._rhs.array[:] = self._columns, self._rows
        self._scaled = matrix.copy()
        self._scaled.diagonalScale(self._rhs, self._x)
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(self._scaled)
        factorise_directly(self._ksp)
        with _own_errors(), petsc_defaults():
            self._ksp.setFromOptions()
            if not set_up(self._ksp):
                raise SolverError(
                    f"The direct solver could not factorise a matrix of {matrix.size[0]} unknowns, "
                    "which is singular to rounding."
                )
            require_accuracy(self._ksp)

    def __call__(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The owned values of the solution, for those of a real right-hand side."""
        return self._solve(self._padded(rhs), transpose)[: self._owned]

    def _padded(self, rhs: np.ndarray) -> np.ndarray:
        border = len(self._rows) - self._owned
        return np.append(rhs, np.zeros(border)) if border else rhs

    def _solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        before, after = (self._columns, self._rows) if transpose else (self._rows, self._columns)
        self._rhs.array[:] = before * rhs
        (self._ksp.solveTranspose if transpose else self._ksp.solve)(self._rhs, self._x)
        return after * self._x.array_r

    def refined(self, rhs: np.ndarray) -> np.ndarray:
        """The solution after a step of iterative refinement, which mends each row's rounding."""
        first = self._solve(rhs := self._padded(rhs))
        self._scaled.mult(self._x, self._rhs)
        return (first + self._solve(rhs - self._rhs.array_r / self._rows))[: self._owned]

    def solve(self, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self(rhs.array_r)

    def close(self) -> None:
        """Free the factors now; in parallel, petsc4py would put that off."""
        for petsc_object in (self._ksp, self._scaled, self._x, self._rhs):
            petsc_object.destroy()


@contextlib.contextmanager
def _own_errors() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        cause = str(error).splitlines()[-1].partition("] ")[2]
        raise SolverError(f"The direct solver failed: {cause or error.ierr}.") from error


def local_rows(matrix: PETSc.Mat) -> "csr_array":
    """This rank's rows of a matrix, with all their columns."""
    from scipy.sparse import csr_array

    shape = matrix.local_size[0], matrix.size[1]
    return csr_array(matrix.getValuesCSR()[::-1], shape=shape)


def from_local_rows(rows: "csr_array", comm: Comm) -> PETSc.Mat:
    """The square matrix of which each rank has some `rows`."""
    csr = rows.tocsr()
    csr.sort_indices()
    starts, columns = (part.astype(PETSc.IntType) for part in (csr.indptr, csr.indices))
    return PETSc.Mat().createAIJ((csr.shape, csr.shape), csr=(starts, columns, csr.data), comm=comm)


def bordered(matrix: Updated, corner: float = -1.0) -> PETSc.Mat:
    """[[sparse, leftᵀ], [right, corner · I]], whose last rank has one more unknown for each term.

    Unlike Woodbury's formula, this needs no regular sparse part.
    """
    from scipy.sparse import csr_array, hstack, vstack

    comm = matrix.comm.tompi4py()
    rows = hstack([local_rows(matrix.sparse), csr_array(matrix.left.T)])
    if right := comm.gather(matrix.right, root=comm.size - 1):
        rows = vstack([rows, csr_array(np.hstack([*right, corner * np.eye(len(matrix.right))]))])
    return from_local_rows(rows, comm)


def magnitudes(matrix: Matrix) -> Matrix:
    """The matrix of the entries' absolute values, term by term."""
    if isinstance(matrix, Updated):
        return Updated(magnitudes(matrix.sparse), np.abs(matrix.left), np.abs(matrix.right))
    starts, columns, values = matrix.getValuesCSR()
    csr = starts, columns, np.abs(values)
    return PETSc.Mat().createAIJ(matrix.sizes, csr=csr, comm=matrix.comm)


def equilibrate(matrix: PETSc.Mat) -> tuple[np.ndarray, np.ndarray]:
    """Powers of 2 for the rows and the columns, with which the magnitudes in each sum to about 1.

    This is Sinkhorn and Knopp's iteration. Its limit is unique, so the units of the fields drop
    out. That of the maximum norm is not, and may leave a slow flow's viscous block at rounding.
    """
    comm = matrix.comm.tompi4py()
    sizes: PETSc.Mat = magnitudes(matrix)
    if not np.isfinite(sizes.norm(PETSc.NormType.INFINITY) + sizes.getRowSum().sum()):
        raise SolverError("A matrix that was to be factorised has entries that are not finite.")
    columns, rows = sizes.createVecs()
    sums = columns.duplicate()
    columns.set(1.0)
    for _ in range(_SWEEPS):
        sizes.mult(columns, rows)
        rows.reciprocal()  # which leaves a zero as it is
        sizes.multTranspose(rows, sums)
        totals = sums.array_r * columns.array_r
        sums.reciprocal()
        sums.copy(columns)
        if comm.allreduce(np.abs(totals[totals > 0] - 1).max(initial=0), MPI.MAX) < _BALANCED:
            break
    sizes.destroy()
    return np.ldexp(1.0, np.frexp(rows.array_r)[1]), np.ldexp(1.0, np.frexp(columns.array_r)[1])


def has_mumps() -> bool:
    return PETSc.Sys.hasExternalPackage("mumps")


def factorise_directly(ksp: PETSc.KSP) -> None:
    """Choose one that pivots, as a saddle's Jacobian is indefinite. `ksp` must have its matrix."""
    ksp.setType("preonly")
    ksp.pc.setType("lu")
    small = ksp.comm.size == 1 and ksp.getOperators()[1].size[0] < _SMALL
    if small and PETSc.Sys.hasExternalPackage("umfpack"):
        ksp.pc.setFactorSolverType("umfpack")
    elif has_mumps():
        ksp.pc.setFactorSolverType("mumps")


def reserve_workspace(ksp: PETSc.KSP, room: int | None = None) -> PETSc.Mat | None:
    """Give MUMPS room, if `ksp` uses it, and return its factors. `KSP.reset` forgets the room."""
    if ksp.pc.type not in ("lu", "cholesky") or ksp.pc.getFactorSolverType() != "mumps":
        return None
    ksp.pc.setFactorSetUpSolverType()
    factors = ksp.pc.getFactorMatrix()
    factors.setMumpsIcntl(_WORKSPACE, room or _ROOM)
    return factors


def set_up(ksp: PETSc.KSP) -> bool:
    """Set `ksp` up, with more workspace until that is enough. False if the matrix is singular."""
    room, operators = _ROOM, ksp.getOperators()
    while True:
        factors = reserve_workspace(ksp, room)
        ksp.setUp()
        ksp.setUpOnBlocks()
        cramped = factors and factors.getMumpsInfog(1) in _TOO_SMALL
        if not cramped or (room := _MORE_ROOM * room) > _MOST_ROOM:
            break
        ksp.reset()  # the factors remember their failure
        ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        ksp.setOperators(*operators)
    if cramped or ksp.pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
        raise SolverError(
            f"The direct solver ran out of memory on {operators[1].size[0]} unknowns. "
            "Use more ranks or a coarser mesh."
        )
    if ksp.pc.type == "lu" and ksp.pc.getFactorSolverType() == "umfpack":
        x, rhs = ksp.getOperators()[1].createVecs()
        rhs.set(1.0)
        ksp.pc.apply(rhs, x)  # PETSc passes over UMFPACK's warning of a zero pivot
        return bool(np.isfinite(x.array_r).all())
    return not ksp.pc.getFailedReason()


def require_accuracy(ksp: PETSc.KSP) -> None:
    """Try a solver that the user's options have shaped against its true residual."""
    if not any_given(ksp.prefix, *FAMILIES):
        return
    matrix = ksp.getOperators()[0]
    (x, rhs), residual = matrix.createVecs(), matrix.createVecLeft()
    random = np.random.default_rng(matrix.comm.rank)
    for spread in (0.01, 1):  # smooth errors hide in a rough solution's residual
        x.array[:] = 1 + spread * random.standard_normal(x.local_size)
        matrix.mult(x, rhs)
        ksp.solve(rhs, x)
        matrix.mult(x, residual)
        residual.axpy(-1, rhs)
        if ksp.reason < 0 or not residual.norm() <= _RESIDUAL * rhs.norm():
            raise InputError(
                f"PETSc's options give a solver ({ksp.type} with {ksp.pc.type}) that leaves "
                f"{residual.norm() / rhs.norm():.0%} of the residual. Use preonly only with "
                "-pc_type lu or cholesky, or a Krylov method that suits the matrix and converges."
            )
