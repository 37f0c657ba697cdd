"""The cost as a function of the optimiser's unknown v, in three coordinates with one minimiser."""

import numpy as np

from ..dynamics.metric import TINY
from ..runtime.parallel import dot
from ..stepping.forcing import Forcing
from ..stepping.native import Tape, loop, pointer
from ..stepping.sweeps import Steering, Sweeps
from .nudging import Nudging
from .penalties import Penalty

_NUDGED_CYCLE = 75  # nudging holds a path for longer, and makes its slow changes take LMVM longer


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

    cycle = 30  # by then the path has left the one that the regulator was made for
    nudging: Nudging | None = None

    def nudge(self, nudging: Nudging | None) -> None:
        if nudging:
            self.nudging, self.cycle = nudging, _NUDGED_CYCLE

    def centre(self) -> np.ndarray:
        sweeps, self.steering = self.sweeps, None
        nudged = Steering(nudging=self.nudging.about(sweeps) if self.nudging else None)
        with sweeps.roughly():  # any regulator gives the same minimum
            p = self.penalty.weight**0.5 * self.penalty.most_sensitive(sweeps, nudged)
            gain, y, logs = sweeps.sensitivities(p, nudged)
        squares = self.comm.allreduce(np.einsum("ni,ni->n", gain, gain))
        if np.isfinite(squares).all():
            later = np.logaddexp.accumulate((np.log(squares + TINY) + 2 * logs)[::-1])[::-1]
            gain *= np.exp(2 * logs - np.logaddexp(0, later))[:, None]
            self.steering = Steering(gain, y, nudging=nudged.nudging)
        return self.recentre() if self.steering else sweeps.z.copy()

    def recentre(self) -> np.ndarray:
        """The same with no sweep, for a path so near the last one that its regulator will do."""
        if not self.steering or self.steering.covector is None:
            return self.centre()
        reference = self.sweeps.path[:-1, : self.sweeps.discrete.owned]
        levels = np.einsum("ni,ni->n", self.steering.covector, reference)
        self.steering.level = self.comm.allreduce(levels)
        if nudging := self.steering.nudging:
            nudging.reference[:] = self.sweeps.path
        return self.sweeps.z.copy()


class Theta(Plain):
    """v is θ, scaled by √(mass · dt), and the noise of step n is σ(φₙ)* θₙ."""

    def __init__(self, sweeps: Sweeps, penalty: Penalty) -> None:
        super().__init__(sweeps, penalty)
        discrete, stepper, equations = sweeps.discrete, sweeps.stepper, sweeps.discrete.equations
        self._scale = np.sqrt(discrete.volumes * sweeps.dt)
        forcing = Forcing(stepper, Tape(sweeps.states, step=2))
        self._v, self._gradient = np.zeros((2, sweeps.steps, discrete.owned))
        arrays = {"unknown": self._v, "gradient": self._gradient, "scale": self._scale}
        fields = {name: pointer(array) for name, array in arrays.items()} | {"forcing": forcing.c}
        bend = None
        if not discrete.model.forms.additive:
            bend = stepper.kernel(equations.forcing_adjoint, forcing.tapes)
            fields["bend"] = bend.c
        self._alive, self._action = (fields, forcing, bend), 0.0
        self.steering = Steering(theta=loop().ffi.new("Theta *", fields))

    def centre(self) -> np.ndarray:
        if self.action() != self._action:  # the path came from elsewhere: take θ = μ
            feedback = Feedback(self.sweeps, self.penalty)
            feedback.centre()
            feedback.gradient(keep=True)
            v = self.sweeps.momentum()[:, : self.sweeps.discrete.owned] * self._scale
            if self.cost(v) == np.inf:
                self.cost(0 * v)
        return self._v.copy()

    def cost(self, v: np.ndarray) -> float:
        self._v[:] = v
        cost = super().cost(self.sweeps.z)
        self._action = self.action()
        return cost

    def gradient(self, keep: bool = False) -> np.ndarray:
        super().gradient()
        return self._gradient.copy()


COORDINATES: dict[str, type[Plain]] = {"feedback": Feedback, "plain": Plain, "theta": Theta}
