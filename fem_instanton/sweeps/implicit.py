"""The stage solves of the fully implicit scheme. Each returns True if it failed."""

from typing import TYPE_CHECKING, Any

import dolfinx.fem.petsc
import numpy as np
from petsc4py import PETSc

from ..runtime.options import petsc_defaults
from .native import loop
from .solvers import configure

if TYPE_CHECKING:
    from .sweeps import Sweeps


class ImplicitStages:
    """Solves M (Y − Y₀) / (d dt) = F(Y) with SNES, and its linearisation about the tape."""

    def __init__(self, sweeps: "Sweeps") -> None:
        self.sweeps, self.stepper = sweeps, sweeps.stepper
        d = self.d = sweeps.stepper.d
        self.diagonal, self.dt = self.stepper.scheme.d, self.stepper.dt
        self.jacobian = d.form(d.equations.jacobian)
        self.matrix = dolfinx.fem.petsc.create_matrix(self.jacobian)
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.x, self.rhs = self.matrix.createVecs()
        self.change = self.x.duplicate()
        self.at = (0, 0)
        self._linearise(sweeps.start)
        self.snes = PETSc.SNES().create(d.comm)
        self.snes.setFunction(self._residual, self.rhs.duplicate())
        self.snes.setJacobian(lambda _, y, *__: self._linearise(self._load(y.array_r)), self.matrix)
        # Newton's last step squares this error, so the gradient stays exact.
        self.snes.setTolerances(rtol=1e-13, stol=1e-9, max_it=50)
        self.snes.getLineSearch().setType("basic")  # backtracking crawls on a stiff residual
        configure(
            self.snes.ksp,
            d,
            self.matrix,
            d.mass.getDiagonal().array / self.dt,
            symmetric=False,
            reused=False,
        )
        with petsc_defaults():
            self.snes.setFromOptions()

    def _load(self, owned: np.ndarray) -> np.ndarray:
        stage = self.sweeps.stage(*self.at)
        stage[: self.d.owned] = owned
        return self.stepper.halo(stage)

    def _residual(self, _: Any, y: PETSc.Vec, out: PETSc.Vec) -> None:
        d = self.d
        self._load(y.array_r)
        rate = self.sweeps.rate.assemble(d.size, self.stepper.time(*self.at), *self.at)
        self.change.array[:] = (y.array_r - self.before[: d.owned]) / self.dt
        self.stepper.mass.mult(self.change, out)
        out.array[:] -= self.diagonal * self.stepper.halo(rate, reverse=True)[: d.owned]
        out.array[d.fixed[d.fixed < d.owned]] = 0

    def _linearise(self, state: np.ndarray) -> None:
        d, equations, step = self.d, self.d.equations, self.at[0]
        d.function(equations.u).x.array[:] = state
        d.function(equations.frozen).x.array[:] = self.sweeps.path[step]
        for control, eta, tape in zip(self.stepper.controls, equations.etas, self.sweeps.etas):
            control.load(tape[step], d.function(eta))
        d.time.value = self.stepper.time(*self.at)
        self.matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self.matrix, self.jacobian)
        self.matrix.assemble()
        self.matrix.scale(-self.diagonal)
        self.matrix.axpy(1 / self.dt, self.stepper.mass, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        d.constrain(self.matrix)

    def _view(self, address: Any) -> np.ndarray:
        return np.frombuffer(loop().ffi.buffer(address, 8 * self.d.owned))

    def newton(self, step: int, stage: int, _: Any, out: Any) -> bool:
        self.at, owned = (step, stage), self.d.owned
        self.before = self.sweeps.stage(step, stage).copy()
        self.x.array[:] = self.before[:owned]
        self.snes.solve(None, self.x)
        self.sweeps.stage(step, stage)[:] = self.before  # the loop adds the increment itself
        self._view(out)[:] = (self.x.array_r - self.before[:owned]) / self.diagonal
        return self.snes.reason < 0

    def linear(self, step: int, stage: int, rhs: Any, out: Any, transpose: bool = False) -> bool:
        self.at, ksp = (step, stage), self.snes.ksp
        self._linearise(self.sweeps.stage(step, stage))
        self.rhs.array[:] = self._view(rhs)
        (ksp.solveTranspose if transpose else ksp.solve)(self.rhs, self.x)
        self._view(out)[:] = self.x.array_r
        return ksp.reason < 0

    def transposed(self, step: int, stage: int, rhs: Any, out: Any) -> bool:
        return self.linear(step, stage, rhs, out, transpose=True)
