"""What all sweeps of one scheme on one mesh share: matrices, solver, noise maps and kernels."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from ..domains.fields import cell_dofs, global_indices
from ..runtime.options import petsc_defaults
from . import schemes
from .controls import Control
from .discretisation import Discretisation
from .kernels import Assembler, Kernel
from .native import Operator, Tape, handle, loop, pointer, symbol
from .solvers import configure, decouple, is_symmetric


class Stepper:
    """The `Stepper` of `loop.h`. A linearly implicit scheme linearises the drift at `about`."""

    def __init__(self, d: Discretisation, scheme: str, dt: float, about: np.ndarray) -> None:
        self.d, self.dt, self.implicit = d, dt, scheme == "implicit"
        equations, ffi = d.equations, loop().ffi
        self.scheme = (
            schemes.fully_implicit()
            if self.implicit
            else schemes.linearly_implicit(equations.constant_diffusion)
        )
        self.controls = [Control(d, source) for source in d.model._sources]
        ends = np.cumsum([control.count for control in self.controls])
        self.blocks = [slice(end - control.count, end) for control, end in zip(self.controls, ends)]
        self.control_size = int(ends[-1])
        self.mass = decouple(d, d.mass, 0.0)
        self._assembler, self._dofs = Assembler(d), cell_dofs(d.space)

        self._operators = {"mass": Operator("MatMult", self.mass, self.mass)}
        if not self.implicit:
            self._operators |= self._factorise(about)
        self._maps = [control.operators(dt) for control in self.controls]
        self._buffers = [np.zeros(control.size) for control in self.controls]
        self._noises = ffi.new(
            "Noise[]",
            [
                (there.c[0], back.c[0], int(block.start), len(work), pointer(work), pointer(scale))
                for (there, back, scale), block, work in zip(self._maps, self.blocks, self._buffers)
            ],
        )
        self._ghosted = self._summand = None
        if d.comm.size > 1:
            ghosts = global_indices(d.space)[d.owned :].astype(PETSc.IntType)
            self._ghosted = PETSc.Vec().createGhost(ghosts, (d.owned, None), comm=d.comm)
            self._summand = PETSc.Vec().createMPI((1, None), comm=d.comm)
        self._work = np.zeros(4 * d.size)
        calls = "PlaceArray", "ResetArray", "GhostUpdateBegin", "GhostUpdateEnd", "Sum"
        self.c = ffi.new(
            "Stepper *",
            {
                "petsc": [symbol("Vec" + name) for name in calls],
                "ghosted": handle(self._ghosted),
                "summand": handle(self._summand),
                "owned": d.owned,
                "size": d.size,
                "controls": self.control_size,
                "fixed": pointer(d.fixed),
                "fixed_count": len(d.fixed),
                "dt": dt,
                "noises": self._noises,
                "noise_count": len(self.controls),
                "work": pointer(self._work),
                **{name: getattr(self.scheme, name) for name in ("a", "b", "c", "d", "nodes")},
                **{name: operator.c[0] for name, operator in self._operators.items()},
            },
        )

    def _factorise(self, about: np.ndarray) -> dict[str, Operator]:
        d, gamma = self.d, self.scheme.gamma
        d.function(d.equations.u).x.array[:], d.time.value = about, 0.0
        matrix = d.matrix(d.equations.drift_jacobian)
        matrix.scale(-gamma)
        matrix.axpy(1 / self.dt, d.mass)
        # The scheme has order 2 with any A, so coupling that is not stiff may stay explicit.
        matrix = decouple(d, matrix, 0.5 * gamma / self.dt)
        d.constrain(matrix)
        symmetric = is_symmetric(matrix)
        self.ksp = ksp = PETSc.KSP().create(d.comm)
        configure(ksp, d, matrix, d.mass.getDiagonal().array / self.dt, symmetric)
        with petsc_defaults():
            ksp.setUp()
            watched = any(name.startswith("ksp_") for name in PETSc.Options().getAll())
        # A KSP that only applies its factors costs more than the solve itself on a tiny mesh.
        direct = ksp.type == "preonly" and not watched
        name, target = ("PCApply", ksp.pc) if direct else ("KSPSolve", ksp)
        return {
            "solve": Operator(name, target, matrix),
            "solve_transpose": Operator(name + "Transpose" * (not symmetric), target, matrix),
        }

    def kernel(
        self, form: ufl.Form, tapes: Mapping[ufl.Coefficient, Tape], noise: int | None = None
    ) -> Kernel:
        """A form tested on the state's space, or on that of the noise with the number `noise`."""
        equations = self.d.equations
        dofs = {
            symbol: control.dofs
            for symbols in (equations.etas, equations.detas)
            for symbol, control in zip(symbols, self.controls)
        }
        inputs = {symbol: (tape, dofs.get(symbol, self._dofs)) for symbol, tape in tapes.items()}
        rows = self._dofs if noise is None else self.controls[noise].dofs
        return self._assembler.kernel(form, inputs, rows)

    def time(self, step: int, stage: int) -> float:
        return self.c.t0 + (step + self.scheme.nodes[stage]) * self.dt

    def halo(self, values: np.ndarray, reverse: bool = False) -> np.ndarray:
        loop().lib.halo(self.c, pointer(values), reverse)
        return values

    def colour(self, z: np.ndarray, etas: list[np.ndarray], transpose: bool = False) -> None:
        """Write the values of each noise that one step's `z` stands for, or else the reverse."""
        for j, eta in enumerate(etas):
            loop().lib.colour(self.c, j, pointer(z), pointer(eta), transpose)

    def run(
        self,
        fields: dict[str, Any],
        callbacks: Mapping[str, Callable[..., bool] | None],
        terminal: np.ndarray | None = None,
    ) -> int:
        """One sweep: backward from `terminal`, if given. Returns 1 + a failed step, or 0."""
        ffi, lib = loop().ffi, loop().lib
        sweep = ffi.new(
            "Sweep *",
            {
                k: pointer(v) if v is None or isinstance(v, np.ndarray) else v
                for k, v in fields.items()
            },
        )
        errors, alive = [], []
        for name, function in callbacks.items():
            if function:
                kind = ffi.typeof(getattr(sweep, name))
                alive.append(ffi.callback(kind, function, 1, lambda _, e, __: errors.append(e)))
                setattr(sweep, name, alive[-1])
        if terminal is None:
            failed = lib.forward(self.c, sweep)
        else:
            failed = lib.backward(self.c, sweep, pointer(terminal))
        if errors:
            raise errors[0]
        return failed
