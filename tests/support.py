"""Small models, and ways to start other processes."""

import contextlib
import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

from mpi4py import MPI

import psutil
import pytest
import ufl
from dolfinx import fem

import fem_instanton as fi

ROOT = Path(__file__).parents[1]
WORLD = MPI.COMM_WORLD
# Open MPI refuses root, and more ranks than cores. It would also bind two tests to the same cores.
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_btl": "self,sm",
    "OMPI_MCA_mpi_yield_when_idle": "1",  # as another test may be running
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def scalar_field(domain, degree=1):
    space = fem.functionspace(domain.mesh, ("Lagrange", degree))
    return fem.Function(space), ufl.TestFunction(space)


def stiffness(u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v))


def heat(domain, degree=1, boundary=None, noise=fi.white_noise):
    """u_t = Δu − u, with noise in the bulk or on a boundary."""
    u, v = scalar_field(domain, degree)
    measure = domain.ds(boundary) if boundary else domain.dx
    return fi.Model(
        u, drift=-(stiffness(u, v) + u * v) * domain.dx, forcing=noise(domain) * v * measure
    )


def bistable(domain, degree=1, boundary=None):
    """Allen–Cahn, with unit noise in the bulk, or half of that on a boundary."""
    u, v = scalar_field(domain, degree)
    eta = fi.white_noise(domain)
    return fi.Model(
        u,
        drift=((1.5 * u - u**3) * v - stiffness(u, v)) * domain.dx,
        forcing=-0.5 * eta * v * domain.ds(boundary) if boundary else eta * v * domain.dx,
    )


def flip(model, T=20, steps=400, **end):
    target = fi.Target(1.5**0.5, **end or {"penalty": 200})
    return fi.Problem(model, start=-(1.5**0.5), end=target, T=T, steps=steps)


def ornstein_uhlenbeck():
    return fi.sde(["x"], drift=lambda x: -x, sigma=1)


def solve(problem, **options):
    return fi.solve(problem, progress=False, **options)


def warned(message):
    """Only rank 0 warns."""
    if WORLD.rank:
        return contextlib.nullcontext()
    return pytest.warns(fi.ResultWarning, match=message)


def integral(domain, form):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(form)))


@contextlib.contextmanager
def started(*arguments, ranks=1, env=None, cwd=None):
    """This Python with `arguments`, under mpirun if `ranks` > 1. No process outlives the block."""
    mpirun = Path(sys.executable).with_name("mpirun")
    launcher = [mpirun if mpirun.exists() else "mpirun", "-n", ranks] if ranks > 1 else []
    paths = os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
    with subprocess.Popen(
        list(map(str, [*launcher, sys.executable, *arguments])),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        cwd=cwd,
        env=os.environ | OPEN_MPI | {"PYTHONPATH": paths, "MPLBACKEND": "agg"} | (env or {}),
    ) as process:
        try:
            yield process
        finally:
            kill(process)


def kill(process):
    if process.poll() is None:
        for member in [*psutil.Process(process.pid).children(recursive=True), process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()


def launch(*arguments, code=0, timeout=240, **options):
    """Run to the end, require the exit `code`, and return the output."""
    with started(*arguments, **options) as process:
        output = process.communicate(timeout=timeout)[0]
    assert process.returncode == code, output
    return output


def program(source, **options):
    return launch("-c", "import fem_instanton as fi\n" + textwrap.dedent(source), **options)


def demo(name, out, *flags, **options):
    """The summary and the output of a demo."""
    output = launch(ROOT / "demos" / f"{name}.py", "--out", out, *flags, **options)
    return json.loads((out / "summary.json").read_text()), output
