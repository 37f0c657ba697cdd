"""The FitzHugh–Nagumo model of an excitable fibre."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fem_instanton as fi

from .common import checked, constants, profile, relax

FRONT = 70.0  # where the target's U falls through zero


def fitzhugh_nagumo(
    *,
    nu1: float = 1.0,
    nu2: float = 0.1,
    delta: float = 0.08,
    gamma1: float = 0.8,
    gamma2: float = 0.7,
    sigma0: float = 0.5,
    length: float = 100.0,
    T: float = 60.0,
    penalty: float = 0.5,
    tolerance: float = 5e-4,
    cells: int = 128,
    steps: int = 600,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> fi.Problem:
    """A right-moving pulse arises from rest, under additive noise on U.

    U_t = nu1 U_xx + U − U³/3 − V + sigma0 η
    V_t = nu2 V_xx + delta (U − gamma1 V + gamma2),   periodic on [0, length]
    """
    parameters = checked(locals(), "nu1 delta length")
    domain = fi.interval(0, length, cells=cells, periodic=True, comm=comm)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    state, (v, w), eta = fem.Function(space), ufl.TestFunction(space), fi.white_noise(domain)
    U, V = state
    roots = np.roots([-gamma1 / 3, 0, gamma1 - 1, -gamma2])
    lowest = float(roots[abs(roots.imag) < 1e-9].real.min())
    rest = [lowest, lowest - lowest**3 / 3]
    nu1, nu2, delta, gamma1, gamma2, sigma0 = constants(
        domain, nu1, nu2, delta, gamma1, gamma2, sigma0
    )
    reaction = (U - U**3 / 3 - V) * v + delta * (U - gamma1 * V + gamma2) * w
    diffusion = nu1 * U.dx(0) * v.dx(0) + nu2 * V.dx(0) * w.dx(0)
    dx = domain.dx(degree=5)
    model = fi.Model(
        state, drift=(reaction - diffusion) * dx, forcing=sigma0 * eta * v * dx, names=["U", "V"]
    )
    end = fi.Target(pulse(model, rest, length), penalty=penalty)
    return fi.Problem(
        model, start=rest, end=end, T=T, steps=steps, tolerance=tolerance, parameters=parameters
    )


def pulse(model: fi.Model, rest: list[float], length: float) -> fem.Function:
    """A settled pulse that moves to the right, with its front at `FRONT`."""

    def seed(x: np.ndarray) -> list[np.ndarray]:
        """A bump of U, with one of V on its left that keeps it from spreading there."""
        s = x[0] - length / 2
        return [
            rest[0] + 3 * np.exp(-((s / 5) ** 2)),
            rest[1] + 1.5 * np.exp(-((s + 10) ** 2) / 49),
        ]

    run = relax(model, seed, 400, 0.05)
    x, U = profile(run, length)
    fronts = x[(U > 0) & (np.roll(U, -1) <= 0)]
    if len(fronts) != 1:
        raise fi.InputError(f"These parameters give {len(fronts)} travelling pulses, not one.")
    return fi.shift(model, run.at(400), FRONT - fronts[0])
