"""Barkley's model of pipe flow: turbulence q in a mean flow u."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fem_instanton as fi

from .common import checked, constants, profile, relax

LENGTH, PEAK, WINDOW = 150.0, 22.0, (50.0, 70.0)
_DT = 0.05


def barkley(
    *,
    D: float = 0.5,
    r: float = 0.6,
    delta: float = 0.1,
    xi1: float = 0.8,
    xi2: float = 0.8,
    eps1: float = 0.1,
    eps2: float = 0.2,
    sigma0: float = 0.5,
    T: float = 100.0,
    penalty: float = 200.0,
    tolerance: float = 1e-2,
    cells: int = 300,
    steps: int = 800,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> fi.Problem:
    """A turbulent puff splits in two, under noise that acts only where there is turbulence.

    q_t = D q_xx + xi2 q_x + q (u + r − 1 − (r + delta)(q − 1)²) + sigma0 q η
    u_t = (xi2 − xi1) u_x + eps1 (1 − u) − eps2 u q,   periodic on [0, 150]

    The end condition asks only for the second puff, in the window [50, 70].
    """
    parameters = checked(locals(), "D")
    domain = fi.interval(0, LENGTH, cells=cells, periodic=True, comm=comm)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    state, (v, w), eta = fem.Function(space), ufl.TestFunction(space), fi.white_noise(domain)
    q, u = state
    D, r, delta, xi1, xi2, eps1, eps2, sigma0 = constants(
        domain, D, r, delta, xi1, xi2, eps1, eps2, sigma0
    )
    turbulence = xi2 * q.dx(0) + q * (u + r - 1 - (r + delta) * (q - 1) ** 2)
    flow = (xi2 - xi1) * u.dx(0) + eps1 * (1 - u) - eps2 * u * q
    dx = domain.dx(degree=5)
    model = fi.Model(
        state,
        drift=(turbulence * v - D * q.dx(0) * v.dx(0) + flow * w) * dx,
        forcing=sigma0 * q * eta * v * dx,
        names=["q", "u"],
    )
    start = one_puff(model)
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    window = ufl.conditional(ufl.And(x > WINDOW[0], x < WINDOW[1]), 1.0, 0.0)
    end = fi.Target(two_puffs(model, start), penalty=penalty, weight=window)
    return fi.Problem(
        model, start=start, end=end, T=T, steps=steps, tolerance=tolerance, parameters=parameters
    )


def one_puff(model: fi.Model) -> fem.Function:
    """A blob of turbulence settles into a puff, whose peak is then moved to `PEAK`."""
    run = relax(model, [lambda x: np.exp(-(((x[0] - 75) / 3) ** 2)), 1.0], 300, _DT)
    x, q = profile(run, LENGTH)
    if not 0 < np.mean(q > 0.1) < 0.5:
        raise fi.InputError("These parameters have no puff: the turbulence dies or fills the pipe.")
    return fi.shift(model, run.at(300), PEAK - x[q.argmax()])


def two_puffs(model: fi.Model, start: fem.Function) -> fem.Function:
    """The first puff as it will have drifted, with a copy behind it that has had time to settle."""
    pair = relax(model, start, 70, _DT).at(70)
    pair.x.array[:] += fi.shift(model, pair, LENGTH / 7).x.array
    pair.x.array[1::2] -= 1  # the laminar flow is counted once
    return relax(model, pair, 30, _DT).at(30)
