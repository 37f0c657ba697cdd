"""The forward sweep, and its exact tangent, adjoint and second-order adjoint."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod

from mpi4py import MPI

import numpy as np
import ufl

from ..runtime.errors import SolverError
from ..runtime.limits import check_limits
from .forcing import NudgingTerm
from .implicit import ImplicitStages
from .kernels import Kernel
from .native import CData, Tape, loop
from .stepper import Stepper

_ROUGH = 1e-2  # of a stage: what one iteration with old factors leaves


@dataclass
class Steering:
    """How the noise zₙ of step n follows from the unknown vₙ and the state φₙ.

    By default zₙ = vₙ. With a gain, zₙ = vₙ − gainₙ (covectorₙ · φₙ − levelₙ). With `theta`,
    the struct of that name in loop.h, zₙ = σ(φₙ)* θₙ. `nudging` adds its own feedback.
    """

    gain: np.ndarray | None = None
    covector: np.ndarray | None = None
    level: np.ndarray | None = None
    theta: CData | None = None
    nudging: NudgingTerm | None = None


class Sweeps:
    """Sweeps of `steps` steps from `start`. Derivatives are taken about the last forward sweep.

    States are local arrays, with ghosts; covectors and controls hold owned values alone.

    Attributes:
        z: The whitened noise of the last forward sweep, one row a step.
        times, dts: The steps' ends and lengths.
        path: Its states, at the steps' ends.
        count: The number of sweeps made.
    """

    def __init__(self, stepper: Stepper, start: np.ndarray, steps: int) -> None:
        self.stepper, self.start, self.steps, self.count = stepper, start, steps, 0
        self.discrete, self.dt, self.comm = stepper.discrete, stepper.dt, stepper.discrete.comm
        self.z = np.zeros((steps, stepper.control_size))
        self.states = np.zeros((2 * steps + 1, self.discrete.size))  # each step's state and a stage
        self.path = self.states[::2]
        self.etas = [np.zeros((steps, control.size)) for control in stepper.controls]
        self.times, self.dts = self.dt * np.arange(steps + 1), np.full(steps, self.dt)
        self.amplitudes: np.ndarray | None = None
        self.on_sweep: Callable[[], None] = lambda: None
        equations = self.discrete.equations
        symbols = [
            equations.u,
            equations.du,
            equations.frozen,
            equations.multiplier,
            equations.dmultiplier,
            *equations.etas,
            *equations.detas,
        ]
        self._tapes = {symbol: Tape() for symbol in symbols}
        self._tapes[equations.frozen].use(self.states, step=2)
        self._rows = self._record(self.states, equations.u, self.etas, equations.etas, True)
        self.newton = None
        self._increments: np.ndarray | None = None  # guesses for the stages, forward
        self._multipliers: np.ndarray | None = None  # and backward
        if stepper.implicit:
            jacobian = stepper.kernel(equations.jacobian, self._tapes)
            factors = [stepper.kernel(f, self._tapes) for term in equations.terms for f in term]
            self.newton = ImplicitStages(stepper, jacobian, factors, start)

    def loosen(self, share: float, spare: float = np.inf) -> None:
        """Solve implicit stages only to a `share` of their change since the last gradient.

        They start from its solutions, and use old factors for as long as those serve. They stay
        exact unless those fit into so many `spare` bytes. Collective.
        """
        shape = 2, self.steps, 2, self.discrete.owned
        if not self.newton or (spare := spare - self.comm.allreduce(8 * prod(shape), MPI.MAX)) < 0:
            return
        self.newton.c.share, self.stepper.kept.spare = share, spare
        if self._increments is None:
            self.newton.keep_factors(0)
            self._increments, self._multipliers = np.zeros(shape)
            self._guess_from_path()

    def keep_factors(self) -> None:
        """Give each loosened step factors of its own, which many sweeps repay. Collective."""
        if self.newton and self._increments is not None:
            self.newton.keep_factors(self.steps)

    @contextlib.contextmanager
    def roughly(self) -> Iterator[None]:
        """Let loosened stages take about one iteration."""
        share = self.newton.c.share if self.newton else 0
        if self.newton and share:
            self.newton.c.share = _ROUGH
        try:
            yield
        finally:
            if self.newton:
                self.newton.c.share = share

    def _guess_from_path(self) -> None:
        """Not after every sweep: a long step has several roots, and a wild trial finds others."""
        if self._increments is not None:
            scheme, states = self.stepper.scheme, self.states[:, : self.discrete.owned]
            first = self._increments[:, 0] = (states[1::2] - states[:-1:2]) / scheme.d
            self._increments[:, 1] = (states[2::2] - states[:-1:2] - scheme.a * first) / scheme.d

    def schedule(self, times: np.ndarray, noisy: int | None = None) -> None:
        """Step between `times`, with noise in the first `noisy` steps alone.

        Only the implicit scheme can take steps of any length.
        """
        self.times = np.array(times, float)
        if self.stepper.implicit:
            self.dts = np.diff(times)
        self.amplitudes = np.sqrt(self.dt / self.dts)
        self.amplitudes[self.steps if noisy is None else noisy :] = 0

    def _record(
        self,
        states: np.ndarray,
        u: ufl.Coefficient,
        noises: list[np.ndarray],
        etas: list[ufl.Coefficient],
        keep: bool,
    ) -> Tape:
        """Point the symbols `u` and `etas` at arrays; return the tape that the loop writes."""
        self._tapes[u].use(states[int(self.stepper.implicit) :], 2 * keep, 1)
        for eta, array in zip(etas, noises):
            self._tapes[eta].use(array, int(keep))
        return Tape(states, 2 * keep, 1)

    @cached_property
    def rate(self) -> Kernel:
        return self.stepper.kernel(self.discrete.equations.rate, self._tapes)

    @cached_property
    def _tangent(self) -> Kernel:
        return self.stepper.kernel(self.discrete.equations.tangent, self._tapes)

    @cached_property
    def adjoint_kernels(self) -> list[Kernel]:
        return self._backward_kernels(
            self.discrete.equations.adjoint, self.discrete.equations.noise_adjoints
        )

    @cached_property
    def _second_adjoint(self) -> list[Kernel]:
        equations = self.discrete.equations
        return self._backward_kernels(equations.second_adjoint, equations.second_noise_adjoints)

    def _backward_kernels(self, form: ufl.Form, noise_forms: list[ufl.Form]) -> list[Kernel]:
        noises = [self.stepper.kernel(f, self._tapes, j) for j, f in enumerate(noise_forms)]
        return [self.stepper.kernel(form, self._tapes), *noises]

    def _run(self, steering: Steering | None, p: np.ndarray | None = None, **fields: object) -> int:
        self.count += 1
        self.on_sweep()
        steering = steering or Steering()
        fields = {
            "gain": steering.gain,
            "covector": steering.covector,
            "level": steering.level,
            "theta": steering.theta,
            "nudging": steering.nudging and steering.nudging.c,
        } | fields
        fields |= {"steps": self.steps, "times": self.times, "dts": self.dts}
        fields |= {"amplitudes": self.amplitudes, "newton": self.newton and self.newton.c}
        return self.stepper.run(fields, p)

    def forward(self, v: np.ndarray, steering: Steering | None = None) -> bool:
        """Run the model under the noise that `v` stands for. False if it blew up."""
        check_limits(self.comm)
        self.states[0] = self.start
        noise = loop().ffi.new(
            "Tape *[]", [self._tapes[eta].c for eta in self.discrete.equations.etas]
        )
        fields = {"form": self.rate.c, "tape": self._rows.c, "noise": noise, "v": v, "z": self.z}
        boundary = self.stepper.boundary_increments(self.times)
        fields["guesses"] = self._increments
        failed = self._run(steering, None, nonlinear=1, boundary=boundary, **fields)
        if failed:
            self.states[2 * failed :] = np.nan
        return self.comm.allreduce(bool(is_sane(self.states[-1])), MPI.LAND)

    def blow_up(self, run: str = "The noise-free run", cure: str = "") -> SolverError:
        """The error that describes the last forward sweep's failure."""
        sane = is_sane(self.path)
        step = self.comm.allreduce(len(sane) if sane.all() else int(sane.argmin()), MPI.MIN)
        more = " for Newton's method" if self.stepper.implicit else ', or scheme="implicit"'
        cure = cure or f"more steps{more}"
        return SolverError(
            f"{run} blew up at t = {self.times[min(step, self.steps)]:.4g}, with time steps of "
            f"{self.dt:.3g}. If the equation itself has a solution there, use {cure}. "
            "If the state can leave the domain of a sqrt or log, bound the argument with max_value."
        )

    def tangent(
        self,
        dv: np.ndarray,
        steering: Steering | None = None,
        keep: bool = False,
        start: np.ndarray | float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The change of the end state and of z along `dv`, and along a change of the `start`.

        `keep` prepares `second_adjoint`.
        """
        equations, dz = self.discrete.equations, np.empty_like(self.z)
        states = np.zeros((len(self.states) if keep else 3, self.discrete.size))
        states[0] = start
        detas = [np.zeros_like(eta if keep else eta[:1]) for eta in self.etas]
        rows = self._record(states, equations.du, detas, equations.detas, keep)
        noise = loop().ffi.new("Tape *[]", [self._tapes[deta].c for deta in equations.detas])
        fields = {"form": self._tangent.c, "tape": rows.c, "noise": noise, "level": None}
        self._check(self._run(steering, None, v=dv, z=dz, **fields))
        return states[-1 if keep else 0], dz

    def forget_noise_tangent(self) -> None:
        """Let `second_adjoint` see the kept change of the path, but not that of the noise."""
        for deta in self.discrete.equations.detas:
            self._tapes[deta].array[:] = 0

    def adjoint(
        self,
        p: np.ndarray,
        source: np.ndarray | None = None,
        steering: Steering | None = None,
        keep: bool = False,
    ) -> np.ndarray:
        """The gradient of p · φ(T) + source · z with respect to v. Overwrites `p`.

        `keep` prepares `momentum` and `second_adjoint`.
        """
        tape = self._tapes[self.discrete.equations.multiplier]
        tape.use(np.zeros((2 * self.steps if keep else 2, self.discrete.size)), 2 * keep, 1)
        guesses = None
        if source is not None:  # a cost's gradient, which is taken where a step has been accepted
            self._guess_from_path()
            guesses = self._multipliers
        return self._backward(self.adjoint_kernels, tape, p, steering, z=source, guesses=guesses)

    def sensitivities(
        self, p: np.ndarray, steering: Steering | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The derivatives of p · φ(T) by each step's noise and state, over exp of a third array.

        Along a long stay at a saddle they would overflow. Overwrites `p`.
        """
        tape = self._tapes[self.discrete.equations.multiplier]
        tape.use(np.zeros((2, self.discrete.size)), 0, 1)
        costate, shrunk = np.empty((self.steps, self.discrete.owned)), np.ones(self.steps + 1)
        slope = self._backward(
            self.adjoint_kernels, tape, p, steering, costate=costate, shrunk=shrunk
        )
        return slope, costate, np.cumsum(np.log(shrunk[:0:-1]))[::-1]

    def second_adjoint(
        self, dp: np.ndarray, dsource: np.ndarray | None, steering: Steering | None = None
    ) -> np.ndarray:
        """The change of the kept adjoint's gradient along the kept tangent."""
        tape = self._tapes[self.discrete.equations.dmultiplier]
        tape.use(np.zeros((2, self.discrete.size)), 0, 1)
        return self._backward(self._second_adjoint, tape, dp, steering, z=dsource, inhomogeneous=1)

    def _backward(
        self,
        kernels: list[Kernel],
        tape: Tape,
        p: np.ndarray,
        steering: Steering | None,
        **fields: object,
    ) -> np.ndarray:
        gradient = np.empty_like(self.z)
        forms = loop().ffi.new("Form *[]", [kernel.c for kernel in kernels[1:]])
        fields |= {"form": kernels[0].c, "tape": tape.c, "noise_forms": forms, "v": gradient}
        self._check(self._run(steering, p, **fields))
        return gradient

    def _check(self, failed: int) -> None:
        if failed:
            raise SolverError(
                f"A linear solve of the derivative failed at t = {self.times[failed]:.4g}. "
                "Use more steps, or another solver (-ksp_type, -pc_type)."
            )

    def step_actions(self) -> np.ndarray:
        """The action that each step of the last forward sweep spent."""
        return self.comm.allreduce(0.5 * np.einsum("ni,ni->n", self.z, self.z))

    def momentum(self) -> np.ndarray:
        """μ at the middle of each step, from the kept adjoint."""
        multipliers = self._tapes[self.discrete.equations.multiplier].array
        momentum = multipliers[::2] + multipliers[1::2]
        momentum /= -self.dts[:, None]
        return momentum

    def forget_adjoint(self) -> None:
        self._tapes[self.discrete.equations.multiplier].use(np.zeros(0))

    def adopt(self) -> None:
        """Take `path` and `z`, as the caller has filled them, for a sweep's, without making one.

        That is good enough to linearise about, where a sweep would fall off a saddle.
        """
        middle = self.stepper.scheme.nodes[not self.stepper.implicit]
        for n in range(self.steps):
            self.states[2 * n + 1] = (1 - middle) * self.path[n] + middle * self.path[n + 1]
            self.stepper.colour(self.z[n], [eta[n] for eta in self.etas])
        self._guess_from_path()
        if self.amplitudes is not None:
            for eta in self.etas:
                eta *= self.amplitudes[:, None]


def is_sane(states: np.ndarray) -> np.ndarray:
    return np.abs(states).max(-1, initial=0) < 1e100  # False for NaN, too
