"""The cost as a function of the optimiser's unknown v, in three coordinates with one minimiser."""

import numpy as np

from ..runtime.parallel import dot
from ..sweeps.native import Tape
from ..sweeps.sweeps import Steering, Sweeps
from .penalties import Penalty


class Plain:
    """v is the whitened noise z. Derivatives refer to the last call of `cost`."""

    cycle = np.inf  # the iterations after which the coordinates want a new centre

    def __init__(self, sweeps: Sweeps, penalty: Penalty) -> None:
        self.sweeps, self.penalty, self.comm = sweeps, penalty, sweeps.comm
        self.steering: Steering | None = None

    def centre(self) -> np.ndarray:
        """Fit the coordinates to the sweeps' path, and return the v that gives that path."""
        return self.sweeps.z.copy()

    @property
    def end(self) -> np.ndarray:
        return self.sweeps.path[-1]

    def action(self) -> float:
        return 0.5 * dot(self.comm, self.sweeps.z, self.sweeps.z)

    def current_cost(self) -> float:
        return self.action() + self.penalty.value(self.end)

    def cost(self, v: np.ndarray) -> float:
        """Sweep forward. A blow-up costs infinity, so that the line search steps back."""
        if not self.sweeps.forward(v, self.steering):
            return np.inf
        return cost if (cost := self.current_cost()) < np.inf else np.inf

    def gradient(self, keep: bool = False) -> np.ndarray:
        """`keep` prepares `curvature`."""
        p = self.penalty.gradient(self.end)
        return self.sweeps.adjoint(p, self.sweeps.z, self.steering, keep=keep)

    def curvature(self, dv: np.ndarray) -> np.ndarray:
        """The exact Hessian, applied to `dv`."""
        du, dz = self.sweeps.tangent(dv, self.steering, keep=True)
        return self.sweeps.second_adjoint(self.penalty.curvature(self.end, du), dz, self.steering)


class Feedback(Plain):
    """zₙ = vₙ − kₙ ⟨yₙ, φₙ − φ̄ₙ⟩ about a path φ̄.

    Across a saddle, early changes of the noise grow exponentially. This is the optimal
    regulator for the one direction of the end state that they move most, and it undoes that.
    """

    cycle = 30

    def centre(self) -> np.ndarray:
        sweeps, self.steering = self.sweeps, None
        y = np.empty((sweeps.steps, sweeps.d.owned))
        p = self.penalty.weight**0.5 * self.penalty.most_sensitive(sweeps)
        gain = sweeps.adjoint(p, costate=y)
        reference = sweeps.path[:-1, : sweeps.d.owned]
        sums = np.array([np.einsum("ni,ni->n", gain, gain), np.einsum("ni,ni->n", y, reference)])
        squares, level = self.comm.allreduce(sums)
        gain /= 1 + np.cumsum(squares[::-1])[::-1, None]
        if np.isfinite(squares).all():
            self.steering = Steering(gain, y, level.copy())
        return sweeps.z.copy()


class Theta(Plain):
    """v is θ, scaled by √(mass · dt), and the noise of step n is σ(φₙ)* θₙ."""

    def __init__(self, sweeps: Sweeps, penalty: Penalty) -> None:
        super().__init__(sweeps, penalty)
        d, stepper, e = sweeps.d, sweeps.stepper, sweeps.d.equations
        self._scale = np.sqrt(d.mass.getDiagonal().array * sweeps.dt)
        self._theta = np.zeros(d.size)
        self._etas = [np.zeros(control.size) for control in stepper.controls]
        tapes = {e.u: Tape(sweeps.states, step=2), e.multiplier: Tape(self._theta)}
        tapes |= {eta: Tape(values) for eta, values in zip(e.etas, self._etas)}
        self._sigma = stepper.kernel(e.forcing, tapes)
        self._sigma_star = [stepper.kernel(f, tapes, j) for j, f in enumerate(e.noise_adjoints)]
        self._bend = None if d.model._additive else stepper.kernel(e.forcing_adjoint, tapes)
        self.steering = Steering(callback=self._forward)
        self._v, self._action = np.zeros((sweeps.steps, d.owned)), 0.0

    def centre(self) -> np.ndarray:
        if self.action() != self._action:  # the path came from elsewhere: take θ = μ
            feedback = Feedback(self.sweeps, self.penalty)
            feedback.centre()
            feedback.gradient(keep=True)
            v = self.sweeps.momentum()[:, : self.sweeps.d.owned] * self._scale
            if self.cost(v) == np.inf:
                self.cost(0 * v)
        return self._v.copy()

    def _load(self, n: int) -> float:
        """Give the kernels θₙ, and return the middle of step n."""
        self._theta[: self.sweeps.d.owned] = self._v[n] / self._scale
        self.sweeps.stepper.halo(self._theta)
        return (n + 0.5) * self.sweeps.dt

    def _forward(self, n: int) -> bool:
        t, sweeps = self._load(n), self.sweeps
        shares = [k.assemble(len(eta), t, n) for k, eta in zip(self._sigma_star, self._etas)]
        sweeps.stepper.colour(sweeps.z[n], shares, transpose=True)
        sweeps.z[n] *= sweeps.dt
        return False

    def cost(self, v: np.ndarray) -> float:
        self._v = v.copy()
        cost = super().cost(self.sweeps.z)
        self._action = self.action()
        return cost

    def gradient(self, keep: bool = False) -> np.ndarray:
        sweeps, stepper, d = self.sweeps, self.sweeps.stepper, self.sweeps.d
        p, gradient = self.penalty.gradient(self.end), np.empty_like(self._v)

        def backward(n: int) -> bool:
            t = self._load(n)
            stepper.colour(sweeps.dt * sweeps.gradient[n], self._etas)
            forced = stepper.halo(self._sigma.assemble(d.size, t, n), reverse=True)
            gradient[n] = forced[: d.owned] / self._scale
            if self._bend:
                p[:] += stepper.halo(self._bend.assemble(d.size, t, n), reverse=True)[: d.owned]
            return False

        sweeps.adjoint(p, sweeps.z, Steering(callback=backward))
        return gradient


COORDINATES: dict[str, type[Plain]] = {"feedback": Feedback, "plain": Plain, "theta": Theta}
