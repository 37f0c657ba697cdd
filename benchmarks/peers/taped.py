"""One gradient of Barkley's cost with dolfinx-adjoint, on the mesh and steps of the demo.

The scheme is linearly implicit Euler: one solve a step where ours has two, which favours the peer.
"""

import time

import fem_instanton as fi

import dolfinx_adjoint as taped  # isort: skip
import pyadjoint  # isort: skip
import ufl  # isort: skip
from dolfinx import fem  # isort: skip


def gradient_seconds(problem: fi.Problem) -> float:
    """A replay of the tape and its adjoint, without the recording."""
    model, dt = problem.model, problem.T / problem.steps
    space, dx = model.state.function_space, model.domain.dx(degree=5)
    noise_space = fem.functionspace(space.mesh, ("Lagrange", 2))
    old, new, eta = taped.Function(space), taped.Function(space), taped.Function(noise_space)
    noises = [taped.Function(noise_space) for _ in range(problem.steps)]
    old.x.array[:] = problem.start.x.array
    trial, test, (q, u) = ufl.TrialFunction(space), ufl.TestFunction(space), old
    implicit = (0.5 * test[0].dx(0) - 0.8 * test[0]) * trial[0].dx(0)
    explicit = q * (u - 0.4 - 0.7 * (q - 1) ** 2 + 0.5 * eta) * test[0]
    explicit += (0.1 * (1 - u) - 0.2 * u * q) * test[1]
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    step = taped.LinearProblem(
        (ufl.inner(trial, test) + dt * implicit) * dx,
        (ufl.inner(old, test) + dt * explicit) * dx,
        u=new,
        petsc_options=options,
        adjoint_petsc_options=options,
        jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]},
    )
    for noise in noises:
        taped.assign(noise, eta)
        step.solve()
        taped.assign(new, old)
    miss = problem.end.weight * (old - problem.end.state)
    cost = taped.assemble_scalar(0.5 * problem.end.penalty * ufl.inner(miss, miss) * dx)
    reduced = pyadjoint.ReducedFunctional(cost, list(map(pyadjoint.Control, noises)))
    times = []
    for _ in range(2):
        began = time.perf_counter()
        reduced(noises)
        gradient = reduced.derivative()
        times.append(time.perf_counter() - began)
    assert abs(gradient[0].x.array).max() > 0
    return min(times)
