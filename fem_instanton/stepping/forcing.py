"""The forcing σ and its adjoint σ*, from which `coordinates.c` makes the noise of a step."""

import numpy as np

from .native import Tape, loop, pointer
from .stepper import Stepper


class Forcing:
    """The struct of that name in `loop.h`, at the `states` of a tape."""

    def __init__(self, stepper: Stepper, states: Tape) -> None:
        equations, ffi = stepper.discrete.equations, loop().ffi
        momentum = np.zeros(stepper.discrete.size)
        etas = [np.zeros(control.size) for control in stepper.controls]
        self.tapes = {equations.u: states, equations.multiplier: Tape(momentum)}
        self.tapes |= {eta: Tape(values) for eta, values in zip(equations.etas, etas)}
        sigma = stepper.kernel(equations.forcing, self.tapes)
        stars = [stepper.kernel(f, self.tapes, j) for j, f in enumerate(equations.noise_adjoints)]
        fields = {
            "momentum": pointer(momentum),
            "etas": ffi.new("double *[]", list(map(pointer, etas))),
            "sigma": sigma.c,
            "sigma_star": ffi.new("Form *[]", [star.c for star in stars]),
        }
        self._alive, self.c = (fields, sigma, stars), ffi.new("Forcing *", fields)


class NudgingTerm:
    """Takes strengthₙ σ* (φₙ − referenceₙ) from the noise of step n, with `weights` on the dofs.

    Under a plain mass form that pushes the state back, in every direction that the noise acts in.
    """

    def __init__(
        self, stepper: Stepper, path: np.ndarray, strengths: np.ndarray, weights: np.ndarray
    ) -> None:
        self.reference = path.copy()
        forcing = Forcing(stepper, Tape(self.reference, step=1))
        arrays = {"reference": self.reference, "strengths": strengths, "weights": weights}
        arrays["volumes"] = stepper.discrete.volumes
        fields = {name: pointer(array) for name, array in arrays.items()} | {"forcing": forcing.c}
        self._alive, self.c = (forcing, fields), loop().ffi.new("NudgingTerm *", fields)
