"""Measurements at real sizes: `sizes.py NAME ARGUMENT...` prints JSON."""

import ast
import json
import resource
import sys
import time
from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import numpy as np
import threadpoolctl
import ufl
from dolfinx import fem

import fem_instanton as fi
from fem_instanton.action.coordinates import COORDINATES
from fem_instanton.solving.levels import single_level

WORLD = MPI.COMM_WORLD


def best(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats + 1):
        WORLD.barrier()
        began = time.perf_counter()
        work()
        times.append(WORLD.allreduce(time.perf_counter() - began, MPI.MAX))
    return min(times[1:])


def droplet(dim: int, cells: int, steps: int, length: float = 0, **options: str) -> fi.Problem:
    """u_t = Δu + u(1 − u)(u − 0.2) + η, until a Gaussian average of width 3 reaches 0.8."""
    make, shape = (fi.rectangle, "quadrilateral") if dim == 2 else (fi.box, "tetrahedron")
    domain = make((0,) * dim, (24,) * dim, cells=cells, shape=shape)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain.mesh)
    drift = (u * (1 - u) * (u - 0.2) * v - ufl.inner(ufl.grad(u), ufl.grad(v))) * domain.dx
    eta = fi.coloured_noise(domain, length=length) if length else fi.white_noise(domain)
    model = fi.Model(u, drift=drift, forcing=eta * v * domain.dx)
    weight = ufl.exp(-sum((x[i] - 11) ** 2 for i in range(dim)) / 9) / (9 * np.pi) ** (dim / 2)
    end = fi.Event(weight * u * domain.dx, threshold=0.8)
    return fi.Problem(model, start=0, end=end, T=steps / 4, steps=steps, **options)


def cavity(cells: int, steps: int) -> fi.Problem:
    """Navier–Stokes in Taylor–Hood elements, stirred in a closed square."""
    domain = fi.rectangle((0, 0), (1, 1), cells=cells)
    velocity = basix.ufl.element("P", "triangle", 2, shape=(2,))
    element = basix.ufl.mixed_element([velocity, basix.ufl.element("P", "triangle", 1)])
    space, dx = fem.functionspace(domain.mesh, element), domain.dx
    state, x = fem.Function(space), ufl.SpatialCoordinate(domain.mesh)
    (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(space)
    stokes = p * ufl.div(v) + q * ufl.div(u) - 0.01 * ufl.inner(ufl.grad(u), ufl.grad(v))
    model = fi.Model(
        state,
        mass=ufl.inner(u, v) * dx,
        drift=(stokes - ufl.inner(ufl.grad(u) * u, v)) * dx,
        forcing=ufl.inner(fi.white_noise(domain, components=2), v) * dx,
        bcs=[domain.dirichlet(space.sub(0), domain.boundaries, 0)],
    )
    end = fi.Event(x[1] * u[0] * dx, threshold=0.1)
    return fi.Problem(model, start=0, end=end, T=steps / 20, steps=steps)


def gradient(name: str, *values: float, coordinates: str = "plain", **options: object) -> dict:
    with threadpoolctl.threadpool_limits(1):
        level = single_level(globals()[name](*values, **options), share=True)
        cost = COORDINATES[coordinates](level.sweeps, level.penalty)
        v = cost.centre()
        v += 1e-3 * np.random.default_rng(WORLD.rank).standard_normal(v.shape)
        seconds = best(lambda: (cost.cost(v), cost.gradient()), 12 if v.size < 1e6 else 3)
    dofs = level.problem.model.state.function_space.dofmap
    return {"seconds": seconds, "unknowns": dofs.index_map.size_global * dofs.index_map_bs}


def solve(*values: int, scheme: str = "linear", **options: float) -> dict:
    """A whole solve, with the peak of the resident memory summed over the ranks."""
    problem, began = droplet(*values, scheme=scheme), time.perf_counter()
    result = fi.solve(problem, **{"progress": False} | options)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": time.perf_counter() - began,
        "gigabytes": WORLD.allreduce(peak) / 1e9,
        "gradients": result.gradient_evaluations,
        "action": result.action,
        "error": result.action_error,
        "valid": result.converged and result.reached,
    }


if __name__ == "__main__":
    words = [word.rpartition("=") for word in sys.argv[2:]]
    values = [ast.literal_eval(value) for key, _, value in words if not key]
    options = {key: ast.literal_eval(value) for key, _, value in words if key}
    figures = globals()[sys.argv[1]](*values, **options)
    if WORLD.rank == 0:
        print(json.dumps(figures))
