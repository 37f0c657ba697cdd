"""Periodically forced models with exact answers.

A model that is seen from a moving frame, x = y + a(t), or by a clock that runs unevenly, keeps its
barrier and its mean time. A linear model's barrier to a level is a matter of its variance.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from gradient_fields import MODES, Case, Energy, Random, growth

import fem_instanton as fi

SELF = MPI.COMM_SELF


def _well(tilt: float) -> tuple[np.ndarray, float, np.ndarray]:
    """For U = x⁴/4 − x²/2 − tilt · x: its stationary points, 2ΔU, and U'' at the first two."""
    potential = np.polynomial.Polynomial([0, -tilt, -1 / 2, 0, 1 / 4])
    points = np.sort(potential.deriv().roots())
    return points, 2 * np.diff(potential(points[:2]))[0], potential.deriv(2)(points[:2])


def shaken_particle(random: Random) -> Case:
    """With inertia, and noise on the momentum alone. The time is Kramers's."""
    tilt, a, w, g = random.uniform([-0.2, 0.2, 0.5, 0.5], [0.2, 1.5, 3, 2])

    def drift(x, p, t, tilt, a, w, g):
        y = x - a * ufl.sin(w * t)
        return [p + a * w * ufl.cos(w * t), y - y**3 + tilt - g * p]

    parameters = {"tilt": tilt, "a": a, "w": w, "g": g}
    model = fi.sde(
        ["x", "p"], drift=drift, sigma=lambda g: [0, ufl.sqrt(g)], parameters=parameters, comm=SELF
    )
    points, barrier, (well, top) = _well(tilt)
    factor = 2 * np.pi * (-top / well) ** 0.5 / growth(np.array([[0, 1], [-top, -g]]))
    ends = [points[0], 0], [points[2], 0]
    return Case(model, *ends, barrier, factor, "forced: a shaken particle", 2 * np.pi / w)


def uneven_clock(random: Random) -> Case:
    """The drift and the noise's variance are both multiplied by 1 + a cos ωt."""
    tilt, a, w = random.uniform([-0.2, 0.1, 0.3], [0.2, 0.6, 3])
    model = fi.sde(
        ["x"],
        drift=lambda x, t, tilt, a, w: (1 + a * ufl.cos(w * t)) * (x - x**3 + tilt),
        sigma=lambda t, a, w: ufl.sqrt(1 + a * ufl.cos(w * t)),
        parameters={"tilt": tilt, "a": a, "w": w},
        comm=SELF,
    )
    points, barrier, curvatures = _well(tilt)
    factor = 2 * np.pi / abs(curvatures.prod()) ** 0.5
    return Case(model, *points[::2], barrier, factor, "forced: an uneven clock", 2 * np.pi / w)


def linear_level(random: Random) -> Case:
    """x' = −x + a cos ωt, with the noise 1 + b cos(ωt + φ). Its variance is periodic too."""
    a, b, w, phase = random.uniform([0.2, 0, 0.2, 0], [1, 0.6, 3, 2 * np.pi])
    model = fi.sde(
        ["x"],
        drift=lambda x, t, a, w: -x + a * ufl.cos(w * t),
        sigma=lambda t, b, w, phase: ufl.sqrt(1 + b * ufl.cos(w * t + phase)),
        parameters={"a": a, "b": b, "w": w, "phase": phase},
        comm=SELF,
    )
    turn = np.exp(2j * np.pi * np.linspace(0, 1, 10_000))
    mean = (a * turn / (1 + 1j * w)).real
    variance = 1 / 2 + (b * turn * np.exp(1j * phase) / (2 + 1j * w)).real
    barrier = ((2 - mean) ** 2 / (2 * variance)).min()
    end = fi.Event(model.state[0], threshold=2)
    return Case(model, 0, end, barrier, remark="forced: a linear level", period=2 * np.pi / w)


def shaken_droplet(random: Random) -> Case:
    """The plain model of `gradient_fields.py`, for u − b sin ωt. A droplet grows at either wall."""
    a, length, b, w = random.uniform([0.25, 11, 0.1, 0.2], [0.35, 13, 0.3, 0.5])
    energy = Energy(length, np.polynomial.Polynomial([0, 0, a / 2, -(1 + a) / 3, 1 / 4]), np.square)
    saddle = energy.lowest([h / np.cosh(energy.x / 4) ** 2 for h in (0.4, 0.5, 0.6)], 1)
    domain = fi.interval(0, length, cells=16, comm=SELF)
    u = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2)))
    v, (t, A, B, W) = (
        ufl.TestFunction(u.function_space),
        (fem.Constant(domain.mesh, value) for value in (0.0, a, b, w)),
    )
    y = u - B * ufl.sin(W * t)
    drift = ((y * (1 - y) * (y - A) + B * W * ufl.cos(W * t)) * v - u.dx(0) * v.dx(0)) * domain.dx
    model = fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v * domain.dx, time=t)
    factor = np.pi * energy.determinants(np.zeros(MODES), saddle) / growth(-energy.hessian(saddle))
    return Case(model, 0, 1, 2 * energy(saddle), factor, "forced: a shaken droplet", 2 * np.pi / w)


def cases() -> list[Callable[[Random], Case]]:
    return [shaken_particle, uneven_clock, linear_level] * 2 + [shaken_droplet]
