"""The Hamiltonian along a path, which an autonomous model's instanton conserves."""

import numpy as np

from ..stepping.native import Tape
from ..stepping.sweeps import Sweeps


def hamiltonian_drift(sweeps: Sweeps, theta: np.ndarray) -> float:
    """The range of H over time, relative to the peak of ½‖η‖²."""
    power = sweeps.step_actions() / sweeps.dts
    return float(np.ptp(hamiltonian(sweeps, theta)) / power.max()) if power.any() else 0.0


def hamiltonian(sweeps: Sweeps, theta: np.ndarray) -> np.ndarray:
    """H = ⟨θ, b(φ) + σ η⟩ − ½‖η‖² in each step."""
    equations, stepper = sweeps.discrete.equations, sweeps.stepper
    middle = np.zeros(sweeps.discrete.size)
    tapes = {eta: Tape(values, step=1) for eta, values in zip(equations.etas, sweeps.etas)}
    rate = stepper.kernel(equations.rate, tapes | {equations.u: Tape(middle)})
    local = np.zeros(sweeps.steps)
    for n in range(sweeps.steps):
        middle[:] = 0.5 * (sweeps.path[n] + sweeps.path[n + 1])
        local[n] = theta[n] @ rate.assemble(sweeps.discrete.size, 0.0, n)
    return sweeps.comm.allreduce(local) - sweeps.step_actions() / sweeps.dts
