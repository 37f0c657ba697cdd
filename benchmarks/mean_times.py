"""Mean times against references: ./run mpirun -n 2 python benchmarks/mean_times.py [PART...]"""

import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import integrate

import fem_instanton as fi

WORLD = MPI.COMM_WORLD
# From (−1, 0) to x = 0.8, by finite differences on the backward equation.
MAIER_STEIN = {
    3: {0.1: 285.2, 0.05: 3.346e4, 0.03: 2.412e7},
    10: {0.1: 51.36, 0.05: 1068, 0.03: 9.94e4},
}


def say(line: str) -> None:
    if WORLD.rank == 0:
        print(line, flush=True)


def law_of(model: fi.Model, start: object, end: object) -> tuple[fi.Transition, object]:
    result = fi.transition(model, start=start, end=end, progress=False)
    say(f"  {(law := fi.rate(model, result, progress=False))}")
    return result, law


def maier_stein(beta: float) -> fi.Model:
    return fi.sde(
        ["x", "y"],
        drift=lambda x, y, beta: [x - x**3 - beta * x * y**2, -(1 + x**2) * y],
        sigma=1,
        parameters={"beta": beta},
    )


def bistable(domain: fi.Domain, diffusivity: float, tilt: float, sigma: float) -> fi.Model:
    space = fem.functionspace(domain.mesh, ("Lagrange", 2))
    u, v = fem.Function(space), ufl.TestFunction(space)
    drift = (u - u**3 + tilt) * v - diffusivity * u.dx(0) * v.dx(0)
    forcing = sigma * fi.white_noise(domain) * v
    return fi.Model(u, drift=drift * domain.dx, forcing=forcing * domain.dx)


def limits() -> None:
    """Mean times over their exact weak-noise values, without and with `epsilon`."""
    flip = 2**0.75 * np.pi * (np.sin(2) / np.sinh(2 * 2**0.5)) ** 0.5  # Berglund and Gentz
    ring = fi.interval(0, 1, cells=32, periodic=True)
    cases = {  # the droplet's rate is from Fourier collocation, and agrees with Heller and Limmer's
        "flip": (bistable(fi.interval(0, 2, cells=4), 1, 0, 1), -1, 1, 0.05, flip * np.exp(20)),
        "droplet": (bistable(ring, 0.01, 0.1, 2**0.5), -1, 1, 0.005, 1 / 5.504e-9),
        "Maier–Stein": (maier_stein(2), [-1, 0], [1, 0], 0.01, 2.06942 * np.exp(50)),
    }
    for name, (model, start, end, epsilon, exact) in cases.items():
        result = fi.transition(model, start=start, end=end, progress=False)
        for given in (None, epsilon):
            began = time.process_time()
            law = fi.rate(model, result, epsilon=given, tolerance=0.05, progress=False)
            low, high = np.divide(law.interval(epsilon), exact)
            ratio, seconds = law.mean_time(epsilon) / exact, time.process_time() - began
            say(f"  {name}, epsilon={given}: {ratio:.4f} ({low:.4f}–{high:.4f}), {seconds:.1f} s")


def table() -> None:
    """The Maier–Stein system."""
    for beta, times in MAIER_STEIN.items():
        model = maier_stein(beta)
        result, law = law_of(model, [-1, 0], [1, 0])
        for epsilon, exact in times.items():
            began, until = time.perf_counter(), fi.Event(model.state[0], threshold=0.8)
            found = fi.passage_time(model, result, epsilon=epsilon, until=until, progress=False)
            met = "meets" if found.interval[0] <= exact <= found.interval[1] else "MISSES"
            formula, seconds = law.mean_time(epsilon) / exact, time.perf_counter() - began
            say(f"  {found}: {met} {exact:g} in {seconds:.0f} s; formula × {formula:.2f}")


def coverage() -> None:
    """How many of 100 intervals hold the exact time of x' = x − x³ + √ε η from −1 to ½."""
    model = fi.sde(["x"], drift=lambda x: x - x**3, sigma=1)
    result = fi.transition(model, start=-1, end=1, progress=False)
    for method, epsilon, samples in [("direct", 0.2, 100), ("splitting", 0.1, 8)]:
        exact = integrate.dblquad(
            lambda z, y, e: 2 / e * np.exp(((y**2 - 1) ** 2 - (z**2 - 1) ** 2) / (2 * e)),
            *(-1, 0.5, -3, lambda y: y),
            args=[epsilon],
        )[0]
        options = {"until": fi.Event(model.state[0], threshold=0.5), "progress": False}
        options |= {"epsilon": epsilon, "samples": samples, "method": method}
        found = [fi.passage_time(model, result, seed=seed, **options) for seed in range(100)]
        covered = sum(f.interval[0] <= exact <= f.interval[1] for f in found)
        bias = np.mean([f.mean_time for f in found]) / exact - 1
        say(f"  {method}: {covered} of 100 hold {exact:.4g}; their mean is {bias:+.1%} off")


def fields() -> None:
    """Samples over the formula as ε falls, for multiplicative noise and for a droplet on a ring."""
    cases = {
        "multiplicative": (fi.interval(0, 1, cells=4), lambda u: u - u**3, lambda u: 1 + u / 4, -1),
        "ring": (
            fi.interval(0, 24, cells=24, periodic=True),
            lambda u: u * (1 - u) * (u - 0.3),
            lambda u: 1,
            0,
        ),
    }
    for name, (domain, reaction, sigma, start) in cases.items():
        space = fem.functionspace(domain.mesh, ("Lagrange", 1))
        u, v = fem.Function(space), ufl.TestFunction(space)
        model = fi.Model(
            u,
            drift=(reaction(u) * v - u.dx(0) * v.dx(0)) * domain.dx,
            forcing=sigma(u) * fi.white_noise(domain) * v * domain.dx,
        )
        result, law = law_of(model, start, 1)
        for barrier in (3, 6, 14):
            epsilon, dt = result.action / barrier, np.diff(result.times)[0] / (3 if start else 1)
            found = fi.passage_time(model, result, epsilon=epsilon, dt=dt, progress=False)
            ratio = found.mean_time / law.mean_time(epsilon)
            say(f"  {name}, action/eps = {barrier}: {ratio:.2f} +/- {found.relative_error:.0%}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["limits", "table", "coverage", "fields"]:
        say(globals()[part].__doc__)
        globals()[part]()
