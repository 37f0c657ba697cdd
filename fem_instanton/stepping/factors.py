"""The matrix of an implicit stage, and factorisations of it that are kept from sweep to sweep.

Successive sweeps of a minimisation take nearly the same path. Old factors of a step then solve its
stages in two or three iterations, where a factorisation in 2D costs twenty.
"""

import numpy as np
from petsc4py import PETSc

from ..algebra.direct import FAMILIES
from ..algebra.discretisation import Discretisation
from ..algebra.solvers import REPEATED, factorise_quickly
from ..domains.fields import global_indices
from ..runtime.limits import spare_memory
from ..runtime.options import any_given, petsc_defaults
from .native import LowRank, Operator, handle, loop

_MOST_BYTES = 1e9  # of factors on a rank; steps beyond them share one factorisation
_SHARE_OF_MEMORY = 0.25  # of what is spare, as the path and LMVM's history come first
_MOST_STEPS = 400  # in parallel each takes some of MPI's few thousand communicators
_BYTES = 12  # of an entry of the factors, with its index


def stage_matrix(
    discrete: Discretisation, mass: PETSc.Mat, cells: list[np.ndarray]
) -> tuple[PETSc.Mat, int]:
    """A matrix that sums a list of so many entries: the cells', the mass's, the Dirichlet ones."""
    numbers, (first, _) = global_indices(discrete.space), mass.getOwnershipRange()
    starts, columns, _ = mass.getValuesCSR()
    rows = [np.repeat(numbers[dofs], dofs.shape[1], axis=1).ravel() for dofs in cells]
    rows.append(first + np.repeat(np.arange(discrete.owned), np.diff(starts)))
    across = [np.tile(numbers[dofs], dofs.shape[1]).ravel() for dofs in cells]
    i, j = np.concatenate(rows), np.concatenate([*across, columns])
    fixed = numbers[discrete.fixed[discrete.fixed < discrete.owned]]
    everywhere = np.concatenate(discrete.comm.allgather(fixed))  # a row reaches past the ghosts
    i[np.isin(i, everywhere) | np.isin(j, everywhere)] = -1  # which PETSc skips
    matrix = PETSc.Mat().create(discrete.comm)
    matrix.setSizes(mass.sizes)
    matrix.setType("aij")
    matrix.setPreallocationCOO(*(np.append(k, fixed).astype(PETSc.IntType) for k in (i, j)))
    matrix.assemble()
    matrix.shift(1.0)  # so that a solver can be set up before the first stage
    return matrix, len(i) + len(fixed)


class Factors:
    """The `fields` of that struct in `loop.h`, for the PETSc `call` of a `solver`."""

    def __init__(
        self, discrete: Discretisation, call: str, solver: PETSc.Object, matrix: PETSc.Mat
    ) -> None:
        there, back = (Operator(name, solver, matrix) for name in (call, f"{call}Transpose"))
        rank = len(discrete.equations.terms)
        terms = LowRank(rank, discrete.size) if rank else None
        self._alive = there, back, terms
        self.fields = {"solve": there.c[0], "solve_transpose": back.c[0], "matrix": handle(matrix)}
        self.fields["low_rank"] = terms.c if terms else loop().ffi.NULL


class KeptFactors:
    """The array of `Factors` in `loop.h` that all sweeps on one mesh take turns to use."""

    def __init__(self, discrete: Discretisation) -> None:
        self.discrete, self.c = discrete, loop().ffi.new("Factors[]", _MOST_STEPS)
        self._factors: list[Factors] = []
        self._matrix: PETSc.Mat | None = None
        self._most, self.spare = 0, np.inf  # bytes, beside the limits in force

    def provide(self, steps: int, like: PETSc.Mat) -> int:
        """For as many of `steps` as fit. Returns how many there are now. Collective."""
        discrete = self.discrete
        with petsc_defaults():
            if discrete.unknowns > REPEATED[discrete.mesh.topology.dim] or any_given(
                None, *FAMILIES
            ):
                return 0
        if self._matrix is None:
            self._matrix = like.copy()
            room = min(_MOST_BYTES, _SHARE_OF_MEMORY * min(self.spare, spare_memory(discrete.comm)))
            self._most = min(_MOST_STEPS, int(room / _factor_bytes(self._matrix)))
        for number in range(len(self._factors), min(steps, self._most)):
            self._add(number, self._matrix)
        return len(self._factors)

    def _add(self, number: int, matrix: PETSc.Mat) -> None:
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOperators(matrix)
        factorise_quickly(ksp, bool(self.discrete.model.forms.constraints.multipliers))
        pc = ksp.pc
        self._factors.append(Factors(self.discrete, "PCApply", pc, matrix))
        self.c[number] = self._factors[-1].fields | {"kept": handle(pc)}


def _factor_bytes(matrix: PETSc.Mat) -> float:
    """On each rank, which in parallel also holds a copy of the whole matrix."""
    whole = matrix.getRedundantMatrix(matrix.comm.size) if matrix.comm.size > 1 else matrix
    pc = PETSc.PC().create(whole.comm)
    pc.setType("lu")
    pc.setOperators(whole)
    pc.setUp()
    entries = pc.getFactorMatrix().getInfo()["nz_used"]
    return _BYTES * (entries + (whole is not matrix) * whole.getInfo()["nz_used"])
