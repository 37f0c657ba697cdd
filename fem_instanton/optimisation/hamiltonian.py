"""The Hamiltonian along a path, which an autonomous model's instanton conserves."""

import numpy as np

from ..sweeps.native import Tape
from ..sweeps.sweeps import Sweeps


def hamiltonian_drift(sweeps: Sweeps, theta: np.ndarray) -> float:
    """The range of H = ⟨θ, b(φ)⟩ + ½‖σ*θ‖² over time, relative to the peak of ½‖η‖²."""
    e, stepper = sweeps.d.equations, sweeps.stepper
    middle = np.zeros(sweeps.d.size)
    tapes = {eta: Tape(0.5 * values, step=1) for eta, values in zip(e.etas, sweeps.etas)}
    rate = stepper.kernel(e.rate, tapes | {e.u: Tape(middle)})  # b + ½ σ η, and η = σ*θ
    local = np.zeros(sweeps.steps)
    for n in range(sweeps.steps):
        middle[:] = 0.5 * (sweeps.path[n] + sweeps.path[n + 1])
        local[n] = theta[n] @ rate.assemble(sweeps.d.size, 0.0, n)
    hamiltonian, power = sweeps.comm.allreduce(local), sweeps.step_actions() / sweeps.dt
    return float(np.ptp(hamiltonian) / power.max()) if power.any() else 0.0
