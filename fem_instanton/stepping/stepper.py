"""What all sweeps of one scheme on one mesh share: matrices, solver, noise maps and kernels."""

from collections.abc import Mapping

import numpy as np
import ufl
from petsc4py import PETSc

from ..algebra.blocks import Blocks
from ..algebra.discretisation import Discretisation
from ..algebra.lowrank import Matrix, Updated
from ..algebra.solvers import configure_step, decouple, inexact_step, is_symmetric
from ..domains.fields import cell_dofs, global_indices
from ..runtime.options import any_given, petsc_defaults
from . import schemes
from .controls import Control
from .factors import KeptFactors
from .kernels import Assembler, Kernel
from .native import LowRank, Operator, Tape, handle, loop, pointer, symbol

_CALLS = (  # in the order of `Petsc` in loop.h
    *("VecPlaceArray", "VecResetArray", "VecGhostUpdateBegin", "VecGhostUpdateEnd", "VecSum"),
    *("VecGetArrayRead", "VecRestoreArrayRead", "VecGetArrayWrite", "VecRestoreArrayWrite"),
    *("MatSetValuesCOO", "SNESSolve", "SNESGetConvergedReason", "PCShellGetContext"),
    *("PCSetReusePreconditioner", "PCSetUp"),
)


class Stepper:
    """The `Stepper` of `loop.h`. A linearly implicit scheme linearises the drift at `about`.

    What does not depend on the step is shared with the stepper that this one is `like`.
    On a large mesh, one that is not `exact` may use an approximate inverse.
    """

    def __init__(
        self,
        discrete: Discretisation,
        scheme: str,
        dt: float,
        about: np.ndarray,
        like: "Stepper | None" = None,
        exact: bool = True,
    ) -> None:
        scheme = discrete.model.forms.scheme(scheme)
        self.discrete, self.dt, self.implicit = discrete, dt, scheme == "implicit"
        self._name = scheme
        equations, ffi = discrete.equations, loop().ffi
        self.scheme = (
            schemes.fully_implicit()
            if self.implicit
            else schemes.linearly_implicit(equations.constant_diffusion)
        )
        self.controls: list[Control] = (
            like.controls if like else [Control(discrete, s) for s in discrete.model.forms.sources]
        )
        ends = np.cumsum([control.count for control in self.controls])
        self.blocks = [slice(end - control.count, end) for control, end in zip(self.controls, ends)]
        self.control_size = int(ends[-1])
        self.mass: PETSc.Mat = like.mass if like else _pruned(discrete)
        self.assembler: Assembler = like.assembler if like else Assembler(discrete)
        self.dofs: np.ndarray = like.dofs if like else cell_dofs(discrete.space)
        self.kept: KeptFactors = like.kept if like else KeptFactors(discrete)

        self._operators = {
            "mass": Operator("MatMult", self.mass, self.mass),
            "mass_transpose": Operator("MatMultTranspose", self.mass, self.mass),
        }
        self._low_rank: LowRank | None = None
        if not self.implicit:
            self._operators |= self._factorise(about, exact)
        self._maps = [control.for_the_loop(dt) for control in self.controls]
        self._noises = ffi.new(
            "Noise[]",
            [
                {"offset": int(block.start), "count": control.count, "size": control.size}
                | {k: v.c[0] if isinstance(v, Operator) else pointer(v) for k, v in fields.items()}
                for control, block, fields in zip(self.controls, self.blocks, self._maps)
            ],
        )
        self._ghosted = self._summand = None
        if discrete.comm.size > 1:
            ghosts = global_indices(discrete.space)[discrete.owned :].astype(PETSc.IntType)
            self._ghosted = PETSc.Vec().createGhost(
                ghosts, (discrete.owned, None), comm=discrete.comm
            )
            self._summand = PETSc.Vec().createMPI((1, None), comm=discrete.comm)
        self._work = np.zeros(4 * discrete.size + self.control_size)
        self.c = ffi.new(
            "Stepper *",
            {
                "petsc": [symbol(name) for name in _CALLS],
                "ghosted": handle(self._ghosted),
                "summand": handle(self._summand),
                "owned": discrete.owned,
                "size": discrete.size,
                "controls": self.control_size,
                "fixed": pointer(discrete.fixed),
                "fixed_count": len(discrete.fixed),
                "low_rank": self._low_rank.c if self._low_rank else ffi.NULL,
                "noises": self._noises,
                "noise_count": len(self.controls),
                "work": pointer(self._work),
                **{name: getattr(self.scheme, name) for name in ("a", "b", "c", "d", "nodes")},
                **{name: operator.c[0] for name, operator in self._operators.items()},
            },
        )

    def step_matrix(self, about: np.ndarray) -> Matrix:
        """M/dt − γA."""
        matrix = self.discrete.jacobian(about)
        matrix.scale(-self.scheme.gamma)
        matrix.axpy(1 / self.dt, self.discrete.mass)
        return matrix

    def _factorise(self, about: np.ndarray, exact: bool) -> dict[str, Operator]:
        discrete, gamma, matrix = self.discrete, self.scheme.gamma, self.step_matrix(about)
        # The scheme has order 2 with any A, so coupling that is not stiff may stay explicit.
        negligible = 0.5 * gamma / self.dt
        if isinstance(matrix, Updated):
            self._low_rank = LowRank(len(matrix.left), discrete.size)
            self._low_rank.factors[..., : discrete.owned] = matrix.left, matrix.right
            # These terms may cancel sparse ones, as where a mean is taken out to conserve a total.
            matrix, negligible, exact = matrix.sparse, 0.0, True
        matrix = decouple(discrete, matrix, self.dt, negligible, about)
        whole = matrix.copy() if discrete.model.forms.moving_boundary else matrix
        discrete.constrain(matrix)
        symmetric = is_symmetric(discrete, matrix)
        lift = Operator("MatMult", whole, whole)
        self.inverse = None if exact else inexact_step(discrete, matrix, self.dt, symmetric)
        if self.inverse:
            there, back = (
                Operator(n, self.inverse, matrix) for n in ("PCApply", "PCApplyTranspose")
            )
            return {"lift": lift, "solve": there, "solve_transpose": back}
        self.ksp = ksp = PETSc.KSP().create(discrete.comm)
        configure_step(ksp, discrete, matrix, self.dt, symmetric)
        with petsc_defaults():
            watched = any_given(None, "ksp_")
        # A KSP that only applies its factors costs more than the solve itself on a tiny mesh.
        direct = ksp.type == "preonly" and not watched
        name, target = ("PCApply", ksp.pc) if direct else ("KSPSolve", ksp)
        return {
            "lift": lift,
            "solve": Operator(name, target, matrix),
            "solve_transpose": Operator(name + "Transpose" * (not symmetric), target, matrix),
        }

    def kernel(
        self, form: ufl.Form, tapes: Mapping[ufl.Coefficient, Tape], noise: int | None = None
    ) -> Kernel:
        """A form tested on the state's space, or on that of the noise with the number `noise`."""
        equations = self.discrete.equations
        dofs = {
            symbol: control.dofs
            for symbols in (equations.etas, equations.detas)
            for symbol, control in zip(symbols, self.controls)
        }
        inputs = {symbol: (tape, dofs.get(symbol, self.dofs)) for symbol, tape in tapes.items()}
        rows = self.dofs if noise is None else self.controls[noise].dofs
        return self.assembler.kernel(form, inputs, rows)

    def boundary_increments(self, times: np.ndarray) -> np.ndarray | None:
        """Those of the Dirichlet dofs in each stage of the steps between `times`, if they move."""
        if not self.discrete.model.forms.moving_boundary:
            return None
        times = schemes.stage_times(self._name, times)
        increments = schemes.boundary_increments(self.scheme, self.discrete.boundary(times))
        return np.append(increments, 0.0)  # not empty, even on a rank with no such dofs

    def halo(self, values: np.ndarray, reverse: bool = False) -> np.ndarray:
        loop().lib.halo(self.c, pointer(values), reverse)
        return values

    def colour(self, z: np.ndarray, etas: list[np.ndarray], transpose: bool = False) -> None:
        """Write the values of each noise that one step's `z` stands for, or else the reverse."""
        for j, eta in enumerate(etas):
            loop().lib.colour(self.c, j, pointer(z), pointer(eta), transpose)

    def run(self, fields: Mapping[str, object], terminal: np.ndarray | None = None) -> int:
        """One sweep: backward from `terminal`, if given. Returns 1 + a failed step, or 0."""
        plain = {k: v for k, v in fields.items() if v is not None}
        sweep = loop().ffi.new(
            "Sweep *", {k: pointer(v) if isinstance(v, np.ndarray) else v for k, v in plain.items()}
        )
        if terminal is None:
            return loop().lib.forward(self.c, sweep)
        return loop().lib.backward(self.c, sweep, pointer(terminal))


def _pruned(discrete: Discretisation) -> PETSc.Mat:
    blocks = Blocks(discrete, discrete.mass)
    return blocks.only(blocks.strength > 0)
