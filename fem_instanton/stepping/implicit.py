"""The SNES and the matrix with which `newton.c` solves the stages of the fully implicit scheme."""

import ctypes
import itertools

import numpy as np
from petsc4py import PETSc

from ..algebra.direct import reserve_workspace
from ..algebra.lowrank import sparse_part
from ..algebra.solvers import configure_step, newton_solver
from ..runtime.errors import InputError
from ..runtime.options import any_given, petsc_defaults
from ..runtime.upstream import FULL_NEWTON_STEP, petsc_function
from .factors import Factors, stage_matrix
from .kernels import Kernel
from .native import CData, handle, loop, pointer
from .stepper import Stepper

_SERIALS = itertools.count(1)
_ITERATIONS = 40  # of a stage, in which even an old matrix converges if it is going to


class ImplicitStages:
    """The `Newton` of `loop.h`, for the kernel of a `jacobian` that reads one sweep's tapes.

    `factors` are the left and the right one of each of its terms of rank one, in turn.
    """

    def __init__(
        self, stepper: Stepper, jacobian: Kernel, factors: list[Kernel], about: np.ndarray
    ) -> None:
        discrete, ffi = stepper.discrete, loop().ffi
        self._alive: list[object] = [jacobian, factors]
        self._stepper, masses = stepper, stepper.mass.getValuesCSR()[2]
        self.matrix, entries = stage_matrix(discrete, stepper.mass, jacobian.rows)
        self.snes = PETSc.SNES().create(discrete.comm)
        exact = self._configure(stepper, about)
        with petsc_defaults():
            customised = any_given(None, "snes_")
        unknown, residual = self.matrix.createVecs()
        arrays = {name: np.zeros(discrete.size) for name in ("base", "trial", "solution", "news")}
        arrays |= {"entries": np.ones(entries), "mass": masses, "field_of": discrete.field_of}
        arrays["changes"] = np.zeros(discrete.count)
        terms = ffi.new("Form *[]", [factor.c for factor in factors])
        self._alive += [unknown, residual, arrays, terms]
        self.c = ffi.new(
            "Newton *",
            {
                "snes": handle(self.snes),
                "unknown": handle(unknown),
                "exact": self._factors(exact),
                "shared": self._factors(newton_solver(discrete, exact) or exact),
                "kept": stepper.kept.c,
                "serial": next(_SERIALS),
                "jacobian": jacobian.c,
                "terms": terms,
                "cell_entries": sum(dofs.size * dofs.shape[1] for dofs in jacobian.rows),
                "mass_entries": len(masses),
                "fields": discrete.count,
                "iterations": 0 if customised else _ITERATIONS,
                "tolerance": 1e-14,  # so that the gradient stays exact
                # A factorisation costs little in 1D, and many iterations' worth in 2D.
                "contraction": 0.01 if discrete.mesh.topology.dim == 1 else 0.1,
                **{name: pointer(array) for name, array in arrays.items()},
            },
        )
        self.snes.setKSP(shell := PETSc.KSP().create(discrete.comm))
        shell.setType("preonly")
        shell.pc.setType("shell")
        lib = loop().lib
        for name, arguments in {
            "SNESSetFunction": [self.snes, residual, "newton_residual", self.c],
            "SNESSetJacobian": [self.snes, self.matrix, self.matrix, "newton_jacobian", self.c],
            "SNESSetConvergenceTest": [self.snes, "newton_test", self.c, ffi.NULL],
            "PCShellSetContext": [shell.pc, self.c],
            "PCShellSetApply": [shell.pc, "newton_step"],
        }.items():
            _call(name, [ffi.addressof(lib, a) if isinstance(a, str) else a for a in arguments])

    def keep_factors(self, steps: int) -> None:
        """Let each of so many steps have its own, as far as the memory allows. Collective."""
        self.c.kept_count = self._stepper.kept.provide(steps, self.matrix)

    def _factors(self, ksp: PETSc.KSP) -> dict[str, CData]:
        factors = Factors(self._stepper.discrete, "KSPSolve", ksp, self.matrix)
        self._alive.append(factors)
        return factors.fields

    def _configure(self, stepper: Stepper, about: np.ndarray) -> PETSc.KSP:
        """Choose the linear solvers on the matrix of a typical stage; return the exact one."""
        discrete, snes = stepper.discrete, self.snes
        typical = sparse_part(stepper.step_matrix(about))
        discrete.constrain(typical)
        snes.setTolerances(max_it=_ITERATIONS)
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
        return exact


def _call(name: str, arguments: list[PETSc.Object | CData]) -> None:
    """Hand PETSc a callback in C, for which petsc4py has no way."""
    cast = loop().ffi.cast
    addresses = [
        a.handle if isinstance(a, PETSc.Object) else int(cast("uintptr_t", a)) for a in arguments
    ]
    if code := petsc_function(name)(*map(ctypes.c_void_p, addresses)):
        raise PETSc.Error(code)
