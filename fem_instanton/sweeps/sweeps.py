"""The forward sweep, and its exact tangent, adjoint and second-order adjoint."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from ..runtime.errors import SolverError
from .implicit import ImplicitStages
from .kernels import Kernel
from .native import Tape, loop
from .stepper import Stepper


@dataclass
class Steering:
    """How the noise zₙ of step n follows from the unknown vₙ and the state φₙ.

    By default zₙ = vₙ. With a gain, zₙ = vₙ − gainₙ (covectorₙ · φₙ − levelₙ). A `callback`
    does the same job, or its transpose, in any other way.
    """

    gain: np.ndarray | None = None
    covector: np.ndarray | None = None
    level: np.ndarray | None = None
    callback: Callable[[int], bool] | None = None


class Sweeps:
    """Sweeps of `steps` steps from `start`. Derivatives are taken about the last forward sweep.

    States are local arrays, with ghosts; covectors and controls hold owned values alone.

    Attributes:
        z: The whitened noise of the last forward sweep, one row a step.
        path: Its states, at the steps' ends.
        count: The number of sweeps made.
    """

    def __init__(self, stepper: Stepper, start: np.ndarray, steps: int) -> None:
        self.stepper, self.start, self.steps, self.count = stepper, start, steps, 0
        self.d, self.dt, self.comm = stepper.d, stepper.dt, stepper.d.comm
        self.z = np.zeros((steps, stepper.control_size))
        self.states = np.zeros((2 * steps + 1, self.d.size))  # each step's state and one stage
        self.path = self.states[::2]
        self.etas = [np.zeros((steps, control.size)) for control in stepper.controls]
        e = self.d.equations
        symbols = [e.u, e.du, e.frozen, e.multiplier, e.dmultiplier, *e.etas, *e.detas]
        self._tapes = {symbol: Tape() for symbol in symbols}
        self._tapes[e.frozen].use(self.states, step=2)
        self._implicit = ImplicitStages(self) if stepper.implicit else None
        self._rows = self._record(self.states, e.u, self.etas, e.etas, True)

    def _record(self, states: np.ndarray, u: Any, noises: list, etas: list, keep: bool) -> Tape:
        """Point the symbols `u` and `etas` at arrays; return the tape that the loop writes."""
        self._tapes[u].use(states[int(self.stepper.implicit) :], 2 * keep, 1)
        for eta, array in zip(etas, noises):
            self._tapes[eta].use(array, int(keep))
        return Tape(states, 2 * keep, 1)

    def stage(self, step: int, stage: int) -> np.ndarray:
        return self.states[2 * step + stage + self.stepper.implicit]

    @cached_property
    def rate(self) -> Kernel:
        return self.stepper.kernel(self.d.equations.rate, self._tapes)

    @cached_property
    def _tangent(self) -> Kernel:
        return self.stepper.kernel(self.d.equations.tangent, self._tapes)

    @cached_property
    def _adjoint(self) -> list[Kernel]:
        return self._backward_kernels(self.d.equations.adjoint, self.d.equations.noise_adjoints)

    @cached_property
    def _second_adjoint(self) -> list[Kernel]:
        e = self.d.equations
        return self._backward_kernels(e.second_adjoint, e.second_noise_adjoints)

    def _backward_kernels(self, form: Any, noise_forms: list) -> list[Kernel]:
        noises = [self.stepper.kernel(f, self._tapes, j) for j, f in enumerate(noise_forms)]
        return [self.stepper.kernel(form, self._tapes), *noises]

    def _run(
        self, solver: str, steering: Steering | None, p: np.ndarray | None = None, **fields: Any
    ) -> int:
        self.count += 1
        steering = steering or Steering()
        fields = {
            "gain": steering.gain,
            "covector": steering.covector,
            "level": steering.level,
        } | fields
        solve = getattr(self._implicit, solver) if self._implicit else None
        callbacks = {"steer": steering.callback, "solve": solve}
        return self.stepper.run({"steps": self.steps} | fields, callbacks, p)

    def forward(self, v: np.ndarray, steering: Steering | None = None) -> bool:
        """Run the model under the noise that `v` stands for. False if it blew up."""
        self.states[0] = self.start
        noise = loop().ffi.new("Tape *[]", [self._tapes[eta].c for eta in self.d.equations.etas])
        failed = self._run(
            "newton", steering, form=self.rate.c, tape=self._rows.c, noise=noise, v=v, z=self.z
        )
        if failed:
            self.states[2 * failed :] = np.nan
        return self.comm.allreduce(bool(_is_sane(self.states[-1])), MPI.LAND)

    def blow_up(self, run: str = "The noise-free run") -> SolverError:
        """The error that describes the last forward sweep's failure."""
        sane = _is_sane(self.path)
        step = self.comm.allreduce(len(sane) if sane.all() else int(sane.argmin()), MPI.MIN)
        cure = " for Newton's method" if self.stepper.implicit else ', or scheme="implicit"'
        return SolverError(
            f"{run} blew up at t = {self.stepper.c.t0 + step * self.dt:.4g}, with time steps of "
            f"{self.dt:.3g}. If the equation itself has a solution there, use more steps{cure}. "
            "If the state can leave the domain of a sqrt or log, bound the argument with max_value."
        )

    def tangent(
        self, dv: np.ndarray, steering: Steering | None = None, keep: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The change of the end state and of z along `dv`. `keep` prepares `second_adjoint`."""
        e, dz = self.d.equations, np.empty_like(self.z)
        states = np.zeros((len(self.states) if keep else 3, self.d.size))
        detas = [np.zeros_like(eta if keep else eta[:1]) for eta in self.etas]
        rows = self._record(states, e.du, detas, e.detas, keep)
        noise = loop().ffi.new("Tape *[]", [self._tapes[deta].c for deta in e.detas])
        fields = {"form": self._tangent.c, "tape": rows.c, "noise": noise, "level": None}
        self._check(self._run("linear", steering, v=dv, z=dz, **fields))
        return states[-1 if keep else 0], dz

    def adjoint(
        self,
        p: np.ndarray,
        source: np.ndarray | None = None,
        steering: Steering | None = None,
        costate: np.ndarray | None = None,
        keep: bool = False,
    ) -> np.ndarray:
        """The gradient of p · φ(T) + source · z with respect to v. Overwrites `p`.

        `costate` receives the derivative with respect to each step's state. `keep` prepares
        `momentum` and `second_adjoint`.
        """
        tape = self._tapes[self.d.equations.multiplier]
        tape.use(np.zeros((2 * self.steps if keep else 2, self.d.size)), 2 * keep, 1)
        return self._backward(self._adjoint, tape, p, steering, z=source, costate=costate)

    def second_adjoint(
        self, dp: np.ndarray, dsource: np.ndarray | None, steering: Steering | None = None
    ) -> np.ndarray:
        """The change of the kept adjoint's gradient along the kept tangent."""
        tape = self._tapes[self.d.equations.dmultiplier]
        tape.use(np.zeros((2, self.d.size)), 0, 1)
        return self._backward(self._second_adjoint, tape, dp, steering, z=dsource, inhomogeneous=1)

    def _backward(
        self, kernels: list[Kernel], tape: Tape, p: np.ndarray, steering: Any, **fields: Any
    ) -> np.ndarray:
        self.gradient = np.empty_like(self.z)  # a steering callback reads it as it fills
        forms = loop().ffi.new("Form *[]", [kernel.c for kernel in kernels[1:]])
        fields |= {"form": kernels[0].c, "tape": tape.c, "noise_forms": forms, "v": self.gradient}
        self._check(self._run("transposed", steering, p, **fields))
        return self.gradient

    def _check(self, failed: int) -> None:
        if failed:
            raise SolverError(
                f"A linear solve of the derivative failed at t = {failed * self.dt:.4g}. "
                "Use more steps, or another solver (-ksp_type, -pc_type)."
            )

    def step_actions(self) -> np.ndarray:
        """The action that each step of the last forward sweep spent."""
        return self.comm.allreduce(0.5 * np.einsum("ni,ni->n", self.z, self.z))

    def momentum(self) -> np.ndarray:
        """μ at the middle of each step, from the kept adjoint."""
        multipliers = self._tapes[self.d.equations.multiplier].array
        return (multipliers[::2] + multipliers[1::2]) / -self.dt

    def adopt(self) -> None:
        """Take `path` and `z`, as the caller has filled them, for a sweep's, without making one.

        That is good enough to linearise about, where a sweep would fall off a saddle.
        """
        middle = self.stepper.scheme.nodes[not self.stepper.implicit]
        self.states[1::2] = (1 - middle) * self.path[:-1] + middle * self.path[1:]
        for n in range(self.steps):
            self.stepper.colour(self.z[n], [eta[n] for eta in self.etas])


def _is_sane(states: np.ndarray) -> np.ndarray:
    return np.abs(states).max(-1, initial=0) < 1e100  # False for NaN, too
