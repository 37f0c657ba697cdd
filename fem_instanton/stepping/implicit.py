"""The SNES and the matrix with which `newton.c` solves the stages of the fully implicit scheme."""

import ctypes

import numpy as np
from petsc4py import PETSc

from ..algebra.direct import reserve_workspace
from ..algebra.lowrank import sparse_part
from ..algebra.solvers import configure_step, newton_solver
from ..domains.fields import global_indices
from ..runtime.errors import InputError
from ..runtime.options import petsc_defaults
from ..runtime.upstream import FULL_NEWTON_STEP, petsc_function
from .kernels import Kernel
from .native import LowRank, Operator, handle, loop, pointer
from .stepper import Stepper


class ImplicitStages:
    """The `Newton` of `loop.h`, for the kernel of a `jacobian` that reads one sweep's tapes.

    `factors` are the left and the right one of each of its terms of rank one, in turn.
    """

    def __init__(
        self, stepper: Stepper, jacobian: Kernel, factors: list[Kernel], about: np.ndarray
    ) -> None:
        discrete, ffi = stepper.discrete, loop().ffi
        self._alive: list[object] = [jacobian, factors]
        self.matrix, entries, masses = self._matrix(stepper, jacobian)
        self.snes = PETSc.SNES().create(discrete.comm)
        self.ksp = self._configure(stepper, about)
        unknown, residual = self.matrix.createVecs()
        solvers = {
            "solve": Operator("KSPSolve", self.ksp, self.matrix),
            "solve_transpose": Operator("KSPSolveTranspose", self.ksp, self.matrix),
            "rough": Operator("KSPSolve", self.snes.ksp, self.matrix),
        }
        arrays = {name: np.zeros(discrete.size) for name in ("base", "increment", "previous")}
        arrays |= {"entries": entries, "mass": masses, "field_of": discrete.field_of}
        arrays["changes"] = np.zeros(discrete.count)
        self._alive += [unknown, residual, solvers, arrays]
        self.c = ffi.new(
            "Newton *",
            {
                "snes": handle(self.snes),
                "matrix": handle(self.matrix),
                "unknown": handle(unknown),
                "jacobian": jacobian.c,
                "cell_entries": sum(dofs.size * dofs.shape[1] for dofs in jacobian.rows),
                "mass_entries": len(masses),
                "fields": discrete.count,
                "tolerance": 1e-14,  # so that the gradient stays exact
                # A factorisation costs little in 1D, and many iterations' worth in 2D.
                "contraction": 0.01 if discrete.mesh.topology.dim == 1 else 0.1,
                **{name: pointer(array) for name, array in arrays.items()},
                **{name: operator.c[0] for name, operator in solvers.items()},
            },
        )
        self._call("SNESSetFunction", [self.snes, residual], "newton_residual")
        self._call("SNESSetJacobian", [self.snes, self.matrix, self.matrix], "newton_jacobian")
        self._call("SNESSetConvergenceTest", [self.snes], "newton_test", 0)
        if factors:
            terms = LowRank(len(factors) // 2, discrete.size, [factor.c for factor in factors])
            self._alive.append(terms)
            self.c.low_rank = terms.c
            self._call("SNESLineSearchSetPreCheck", [self.snes.getLineSearch()], "newton_step")

    def _call(self, name: str, objects: list[PETSc.Object], callback: str, *last: int) -> None:
        """Hand SNES a callback in C, for which petsc4py has no way."""
        ffi = loop().ffi
        pointers = ffi.addressof(loop().lib, callback), self.c
        addresses = [o.handle for o in objects]
        addresses += [*(int(ffi.cast("uintptr_t", p)) for p in pointers), *last]
        if code := petsc_function(name)(*map(ctypes.c_void_p, addresses)):
            raise PETSc.Error(code)

    def _matrix(
        self, stepper: Stepper, jacobian: Kernel
    ) -> tuple[PETSc.Mat, np.ndarray, np.ndarray]:
        """A matrix that sums a list of entries: the cells', the mass's and the Dirichlet ones."""
        discrete = stepper.discrete
        numbers, (first, _) = global_indices(discrete.space), stepper.mass.getOwnershipRange()
        starts, columns, masses = stepper.mass.getValuesCSR()
        rows = [np.repeat(numbers[dofs], dofs.shape[1], axis=1).ravel() for dofs in jacobian.rows]
        rows.append(first + np.repeat(np.arange(discrete.owned), np.diff(starts)))
        across = [np.tile(numbers[dofs], dofs.shape[1]).ravel() for dofs in jacobian.rows]
        i, j = np.concatenate(rows), np.concatenate([*across, columns])
        fixed = numbers[discrete.fixed[discrete.fixed < discrete.owned]]
        everywhere = np.concatenate(discrete.comm.allgather(fixed))  # a row reaches past the ghosts
        i[np.isin(i, everywhere) | np.isin(j, everywhere)] = -1  # which PETSc skips
        matrix = PETSc.Mat().create(discrete.comm)
        matrix.setSizes(stepper.mass.sizes)
        matrix.setType("aij")
        matrix.setPreallocationCOO(*(np.append(k, fixed).astype(PETSc.IntType) for k in (i, j)))
        return matrix, np.ones(len(i) + len(fixed)), masses

    def _configure(self, stepper: Stepper, about: np.ndarray) -> PETSc.KSP:
        """Choose the linear solvers on the matrix of a typical stage; return the derivatives'."""
        discrete, snes = stepper.discrete, self.snes
        typical = sparse_part(stepper.step_matrix(about))
        discrete.constrain(typical)
        snes.setTolerances(max_it=40)
        snes.setDivergenceTolerance(-1)
        snes.getLineSearch().setType(FULL_NEWTON_STEP)  # backtracking crawls on a stiff residual
        configure_step(snes.ksp, discrete, typical, stepper.dt, False, reused=False)
        with petsc_defaults():
            snes.setFromOptions()
        if snes.type.startswith("ksp"):
            raise InputError(
                f"-snes_type {snes.type} stops before a stage is solved. Remove that option, or "
                'use scheme="linear".'
            )
        exact = snes.ksp
        if exact.pc.type != "fieldsplit":  # whose blocks a reset would forget
            exact.reset()
        exact.setOperators(self.matrix)
        reserve_workspace(exact)
        if rough := newton_solver(discrete, exact):
            snes.setKSP(rough)
        return exact
