"""Algebraic fields that fit the evolving ones.

A time step is L-stable, so a very short one projects a state onto its constraints, and leaves
the algebraic fields at the values that belong to it.
"""

import numpy as np

from ..algebra.saddle import weigh_multipliers
from ..runtime.errors import SolverError
from .stepper import Stepper
from .sweeps import Sweeps

_SHORT = 1e-6  # of a time step


class Projector:
    """For models with algebraic fields. It leaves the states of others as they are."""

    def __init__(self, like: Stepper, about: np.ndarray) -> None:
        self.discrete, self._sweeps = like.discrete, None
        if self.discrete.model.forms.constraints.algebraic:
            # The first step meets the constraints, by a huge impulse; the last is free of that.
            stepper = Stepper(self.discrete, "linear", _SHORT * like.dt, about, like)
            self._sweeps = Sweeps(stepper, about, 3)
            if not stepper.implicit and stepper.ksp.pc.type == "fieldsplit":
                # In GMRES's norm, that impulse would hide the error of the velocity.
                weigh_multipliers(stepper.ksp, self.discrete, _SHORT)

    def __call__(self, u: np.ndarray, time: float = 0.0, z: np.ndarray | float = 0.0) -> np.ndarray:
        """`z` is the whitened noise at that time, for a step of length 1."""
        if (sweeps := self._sweeps) is None:
            return u
        sweeps.start, sweeps.times = u, time + sweeps.dt * np.arange(sweeps.steps + 1)
        if not sweeps.forward(z * sweeps.dt**0.5 + np.zeros_like(sweeps.z)):
            raise SolverError(
                "No state near the one given meets the model's constraints. Check that they "
                "determine the algebraic fields, and that the boundary values allow them."
            )
        return sweeps.path[-1].copy()

    def report(
        self, times: np.ndarray, rows: np.ndarray, z: np.ndarray | None = None
    ) -> np.ndarray:
        """Mend the algebraic fields of a path in place; `z` is its whitened noise.

        A step leaves them at order 1. Those that enter nonlinearly come from Newton's method, and
        stay as they are.
        """
        discrete = self.discrete
        if self._sweeps and discrete.model.forms.constraints.linear:
            algebraic = ~discrete.evolving[discrete.field_of]
            roots = np.diff(times) ** 0.5
            for n, (time, row) in enumerate(zip(times, rows)):
                beside = slice(max(n - 1, 0), n + 1)
                noise = 0.0 if z is None else (z[beside] / roots[beside, None]).mean(0)
                row[algebraic] = self(row, time, noise)[algebraic]
        return discrete.centred(rows)
