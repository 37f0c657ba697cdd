"""Measurements that each want a process of their own: `probes.py NAME ARGUMENT...` prints JSON."""

import ast
import json
import resource
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import mpi4py.MPI  # noqa: F401, as DOLFINx needs it loaded

import cffi
import numpy as np
import psutil
import threadpoolctl
import ufl
from dolfinx import fem
from published import CASES
from sizes import WORLD, best, droplet

import fem_instanton as fi
from fem_instanton import library
from fem_instanton.action.coordinates import Plain
from fem_instanton.dynamics.controller import StepOptions
from fem_instanton.solving.levels import single_level
from fem_instanton.stepping.native import loop
from fem_instanton.stepping.stepper import Stepper


def bistable(dim: int, cells: int, steps: int, stiffness: float = 1.0) -> fi.Problem:
    """Allen–Cahn in P1 under bulk noise. `stiffness` is diffusivity · dt / h²."""
    corners = ((0,) * dim, (cells,) * dim) if dim > 1 else (0, cells)
    domain = [fi.interval, fi.rectangle, fi.box][dim - 1](*corners, cells=cells)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v, dt = fem.Function(space), ufl.TestFunction(space), 0.01
    diffusion = fem.Constant(domain.mesh, stiffness / dt) * ufl.inner(ufl.grad(u), ufl.grad(v))
    forcing = fi.white_noise(domain) * v * domain.dx
    model = fi.Model(u, drift=((u - u**3) * v - diffusion) * domain.dx, forcing=forcing)
    end = fi.Target(lambda x: np.cos(7 * x[0] / cells), penalty=1)
    return fi.Problem(model, start=-1, end=end, T=steps * dt, steps=steps)


def objective(problem: fi.Problem) -> tuple[Plain, np.ndarray]:
    level = single_level(problem, share=True)
    z = 1e-3 * np.random.default_rng(WORLD.rank).standard_normal(level.sweeps.z.shape)
    return Plain(level.sweeps, level.penalty), z


def gradient_seconds(problem: fi.Problem) -> tuple[float, Plain]:
    with threadpoolctl.threadpool_limits(1):  # MUMPS must solve with the threads that factorised
        cost, z = objective(problem)
        return best(lambda: (cost.cost(z), cost.gradient()), 4), cost


def gradient(dim: int, cells: int, steps: int, stiffness: float) -> dict:
    """The time of a gradient, and the memory that the problem and its sweeps add."""
    gradient_seconds(bistable(dim, 4, 2))  # loads the libraries and the kernels
    before = psutil.Process().memory_info().rss
    seconds, cost = gradient_seconds(bistable(dim, cells, steps, stiffness))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": seconds,
        "megabytes": (1024 * peak - before) / 1e6,
        "unknowns": WORLD.allreduce(cost.sweeps.discrete.owned),
        "solver": solver(cost.sweeps.stepper),
    }


def solver(stepper: Stepper) -> str:
    if pc := stepper.inverse:
        return f"asm, {pc.getASMSubKSP()[0].pc.type}" if pc.type == "asm" else pc.type
    ksp = stepper.ksp
    return ksp.pc.type if ksp.type == "preonly" else f"{ksp.type}, {ksp.pc.type}"


def bandwidth() -> dict:
    """Bytes a second that one core streams through, as in x += y."""
    x, y = np.ones((2, 1 << 26))
    return {"bytes": 3 * x.nbytes / best(lambda: np.add(x, y, out=x), 5)}


def traffic(dim: int, cells: int, steps: int) -> dict:
    """The bytes that a gradient reads at least once for each use: factors, matrices and cells."""
    sweeps = single_level(droplet(dim, cells, steps), share=True).sweeps
    stepper, total = sweeps.stepper, 0
    for kernel in (sweeps.rate, *sweeps.adjoint_kernels):
        for product in (kernel.c.products[i] for i in range(kernel.c.product_count)):
            total += 2 * 12 * product.starts[product.slices]
        for integral in (kernel.c.integrals[i] for i in range(kernel.c.count)):
            total += 2 * integral.entities * (8 * integral.x_width + 4 * integral.width)
    total += 4 * 2 * 12 * stepper.inverse.getFactorMatrix().getInfo()["nz_used"]
    return {"bytes": steps * (total + 2 * 12 * stepper.mass.getInfo()["nz_used"])}


def spectral(cells: int, steps: int) -> dict:
    from peers import plane

    return {"seconds": best(plane.gradient(cells, steps), 10)}


def barkley() -> dict:
    from peers import taped

    problem = library.barkley()
    return {"ours": gradient_seconds(problem)[0], "peer": taped.gradient_seconds(problem)}


BARE = """
void bare(void *assemble, void **forms, int count, void **solve, void **mass, double *r,
          int steps) {
  typedef int (*Call)(void *, void *, void *);
  for (int n = 0; n < steps; n++)
    for (int stage = 0; stage < 2; stage++) {
      for (int j = 0; j < count; j++)
        ((void (*)(void *, long, int, double, double *))assemble)(forms[j], n, stage, 0, r);
      if (stage) ((Call)mass[0])(mass[1], mass[2], mass[3]);
      ((Call)solve[0])(solve[1], solve[2], solve[3]);
    }
}
"""


def overhead(name: str, cells: int) -> dict:
    """Each sweep against a C loop of its assemblies, mass products and solves alone."""
    builder, ffi = cffi.FFI(), loop().ffi
    builder.cdef(BARE.partition("{")[0] + ";")
    builder.set_source("bare", BARE, extra_compile_args=["-O2"])
    with TemporaryDirectory() as folder:
        sys.path.append(str(Path(builder.compile(folder)).parent))
        import bare

    cost, z = objective(getattr(library, name)(cells=cells))
    sweeps, found = cost.sweeps, {}
    p, r = np.ones(sweeps.discrete.owned), np.zeros(2 * sweeps.discrete.size)
    for label, sweep, kernels, solve in [
        ("forward", lambda: sweeps.forward(z), [sweeps.rate], "solve"),
        ("adjoint", lambda: sweeps.adjoint(p.copy()), sweeps.adjoint_kernels, "solve_transpose"),
    ]:
        arguments = (
            ffi.cast("void *", ffi.addressof(loop().lib, "assemble")),
            ffi.new("void *[]", [kernel.c for kernel in kernels]),
            len(kernels),
            *(ffi.cast("void **", ffi.addressof(sweeps.stepper.c, op)) for op in (solve, "mass")),
            ffi.from_buffer("double[]", r),
            sweeps.steps,
        )
        pairs = [(best(sweep, 1), best(lambda a=arguments: bare.lib.bare(*a), 1)) for _ in range(9)]
        found[label] = np.divide(*np.min(pairs, axis=0))
    return found | {"unknowns": sweeps.discrete.owned}


def leak() -> dict:
    """Resident memory after 100 and 1,100 gradients of one search, with all of its machinery."""
    marks, found = [100, 1100], []

    def monitor(row: dict[str, float]) -> None:
        if row["gradient_evaluations"] >= marks[len(found)]:
            found.append(psutil.Process().memory_info().rss / 1e6)
        if len(found) == len(marks):
            raise TimeoutError

    try:
        problem = library.fitzhugh_nagumo(cells=64, steps=300, tolerance=1e-9)
        fi.solve(problem, levels=1, monitor=monitor, progress=False)
    except TimeoutError:
        return dict(zip(("early", "late"), found))
    raise RuntimeError("The search ended too soon to measure.")


def climbs(name: str) -> dict:
    """The CPU seconds of a step in one transition: a linear one, and a climb's implicit one."""
    sums, run = np.zeros((2, 2)), Stepper.run

    def counted(stepper: Stepper, fields: dict, terminal: np.ndarray | None = None) -> int:
        began, failed = time.process_time(), run(stepper, fields, terminal)
        if not stepper.implicit or fields["steps"] > StepOptions.steps:  # no noise-free run's
            sums[int(stepper.implicit)] += time.process_time() - began, fields["steps"]
        return failed

    Stepper.run = counted
    model, start, end = CASES[name]()
    fi.transition(model, start=start, end=end, progress=False)
    return dict(zip(("linear", "implicit"), sums[:, 0] / sums[:, 1]))


def transition(name: str) -> dict:
    (model, start, end), began = CASES[name](), time.perf_counter()
    fi.transition(model, start=start, end=end, progress=False)
    return {"seconds": time.perf_counter() - began}


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](*map(ast.literal_eval, sys.argv[2:]))
    if WORLD.rank == 0:
        print(json.dumps(figures))
