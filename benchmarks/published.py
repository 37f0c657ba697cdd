"""The CPU time of `transition` on published fields.

    ./run python benchmarks/published.py [CHECKOUT [CASE...]]

With the folder of another checkout, such as one of the release 77b0da1, each case runs there too,
for at most `PATIENCE` times as long. Run it twice, as the first run also compiles the forms.
"""

import json
import os
import resource
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import fem_instanton as fi  # before dolfinx, as it loads MPI

# isort: split
import numpy as np
import ufl
from dolfinx import fem
from known_models import fields, ginzburg_landau, stiffness
from moving import gray_scott, phase_slip

PATIENCE = float(os.environ.get("PATIENCE", 20))

type Case = tuple[fi.Model, object, object]


def damped_wave() -> Case:
    """A φ⁴ string with inertia flips."""
    domain = fi.interval(0, 5, cells=96)
    state, (u, p), (v, w) = fields(domain, 2)
    drift = (p * v + (u - u**3 - p) * w - stiffness(u, w)) * domain.dx
    forcing = fi.white_noise(domain) * w * domain.dx
    return fi.Model(state, drift=drift, forcing=forcing), [-1, 0], [1, 0]


def cahn_hilliard() -> Case:
    """A droplet grows in a corner, under conserved noise."""
    domain = fi.rectangle((0, 0), (12, 12), cells=10, shape="quadrilateral")
    (state, (c, mu), (v, w)), dx, mean = fields(domain, 2), domain.dx, -0.62
    drift = (-stiffness(mu, v) + (c**3 - c - mu) * w + stiffness(c, w)) * dx
    forcing = ufl.dot(fi.white_noise(domain, components=2), ufl.grad(v)) * dx
    drop, *_ = fields(domain)
    drop.interpolate(lambda x: -np.tanh(np.hypot(x[0], x[1]) - 5.5))
    drop.x.array[:] += mean - fem.assemble_scalar(fem.form(drop * dx)) / 12**2
    return fi.Model(state, mass=c * v * dx, drift=drift, forcing=forcing), [mean, 0], [drop, 0]


def sheared() -> Case:
    """A bistable field on a torus flips, in a shear flow."""
    domain = fi.rectangle((0, 0), (1, 1), cells=10, periodic="xy", shape="quadrilateral")
    (_, u, v), dx = fields(domain), domain.dx(degree=6)
    flow = 0.1 * ufl.sin(2 * np.pi * ufl.SpatialCoordinate(domain.mesh)[1])
    drift = ((u - u**3 + flow * u.dx(0)) * v - stiffness(u, v) / 100) * dx
    return fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v * dx), -1, 1


def sine_gordon() -> Case:
    """A damped, tilted ring advances by one pair of kinks."""
    domain = fi.interval(0, 20, cells=32, periodic=True)
    (state, (phi, p), (v, w)), dx = fields(domain, 2), domain.dx(degree=6)
    drift = (p * v + (0.4 - p - ufl.sin(phi)) * w - stiffness(phi, w)) * dx
    forcing = 2**0.5 * fi.white_noise(domain) * w * dx
    return fi.Model(state, drift=drift, forcing=forcing), [0.4, 0], [0.4 + 2 * np.pi, 0]


def film() -> Case:
    """A thin film of mobility h³ gathers into a drop."""
    domain = fi.interval(0, 14, cells=48)
    (state, (h, p), (v, w)), dx = fields(domain, 2), domain.dx(degree=6)
    drift = (-(h**3) * stiffness(p, v) + (h**-3 - h**-6 - p) * w + stiffness(h, w)) * dx
    forcing = h**1.5 * fi.white_noise(domain) * v.dx(0) * dx
    drop = [lambda x: 3 + 1.9 * np.cos(np.pi * x[0] / 14), 0]
    return fi.Model(state, mass=h * v * dx, drift=drift, forcing=forcing), [3, 0], drop


def schloegl() -> Case:
    """A reaction on a ring switches, under its demographic noise."""
    domain = fi.interval(0, 40, cells=30, periodic=True)
    (_, u, v), dx = fields(domain), domain.dx
    birth, death = 0.8 + 3.1 * u**2, 2.9 * u + u**3
    forcing = ufl.sqrt(birth + death) * fi.white_noise(domain) * v * dx
    drift = ((birth - death) * v - 5 * stiffness(u, v)) * dx
    return fi.Model(u, drift=drift, forcing=forcing), 0.5, 1.6


def beam() -> Case:
    """A hinged beam, loaded beyond buckling, snaps through."""
    domain = fi.interval(0, np.pi, cells=16)
    (state, (u, p, moment), (v, w, q)), dx = fields(domain, 3), domain.dx
    shear = moment.dx(0) + 2 * u.dx(0) - u.dx(0) ** 3
    drift = (p * v + shear * w.dx(0) - p * w - moment * q - stiffness(u, q)) * dx
    hinges = [domain.dirichlet(state.function_space, domain.boundaries, 0)]
    forcing, mass = fi.white_noise(domain) * w * dx, (u * v + p * w) * dx
    model = fi.Model(state, mass=mass, drift=drift, forcing=forcing, bcs=hinges)
    return model, [lambda x: np.sin(x[0]), 0, 0], [lambda x: -np.sin(x[0]), 0, 0]


def klausmeier(cells: int = 48) -> Case:
    """A band of plants that climbs a slope collapses to desert."""
    domain = fi.interval(0, 40, cells=cells, periodic=True)
    (state, (water, plants), (v, w)), dx = fields(domain, 2), domain.dx
    uptake = water * plants**2
    drift = (1 - water - uptake + 182.5 * water.dx(0)) * v - stiffness(water, v)
    drift += (uptake - 0.45 * plants) * w - stiffness(plants, w)
    band = [0.2, lambda x: 6 * np.exp(-(((x[0] - 20) / 5) ** 2))]
    return fi.Model(state, drift=drift * dx, forcing=fi.white_noise(domain) * w * dx), band, [1, 0]


CASES: dict[str, Callable[[], Case]] = {
    "damped_wave": damped_wave,
    "cahn_hilliard": cahn_hilliard,
    "sheared": sheared,
    "gray_scott": lambda: gray_scott(0.0),
    "moving_phase_slip": lambda: phase_slip(2.0),
    "sine_gordon": sine_gordon,
    "film": film,
    "schloegl": schloegl,
    "ginzburg_landau": lambda: (ginzburg_landau(0.1), -1, 1),
    "beam": beam,
    "klausmeier": klausmeier,
}


def measure(name: str) -> list[float]:
    """The CPU seconds, the action, and the peak memory in MB."""
    (model, start, end), began = CASES[name](), time.process_time()
    result = fi.transition(model, start=start, end=end, progress=False)
    action = result.action if result.converged and result.reached else np.nan
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    return [time.process_time() - began, action, peak]


def run_in(checkout: Path, name: str, seconds: float = 3600) -> subprocess.CompletedProcess:
    """It is killed after so many CPU `seconds`."""
    command = [sys.executable, __file__, "--case", name, str(seconds)]
    env = os.environ | {"PYTHONPATH": str(checkout)}
    return subprocess.run(command, env=env, stdout=subprocess.PIPE)


def row(name: str, other: Path | None) -> list[str]:
    (done := run_in(Path(__file__).parents[1], name)).check_returncode()
    seconds, action, peak = json.loads(done.stdout)
    cells = [name, f"{seconds:.1f}", f"{peak:.0f}", f"{action:.5g}"]
    if not other:
        return cells
    done = run_in(other, name, PATIENCE * seconds)
    if -done.returncode in (signal.SIGXCPU, signal.SIGKILL):
        return [*cells, "none yet", f"over {PATIENCE:g}"]
    if done.returncode:
        return [*cells, "it fails", "–"]
    theirs, action, _ = json.loads(done.stdout)
    return [*cells, f"{action:.5g}", f"{theirs / seconds:.1f}"]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        limit = round(float(sys.argv[3]) + time.process_time()) + 1
        resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))
        print(json.dumps(measure(sys.argv[2])))
        sys.exit()
    other = Path(sys.argv[1]).resolve() if sys.argv[1:] else None
    if other and not (other / "fem_instanton").is_dir():
        sys.exit(f"{other} is no checkout of fem_instanton.")
    titles = [
        "model",
        "CPU seconds",
        "MB",
        "action",
        *["theirs", "their time / ours"] * bool(other),
    ]
    print("|", " | ".join(titles), "|\n" + "| --- " * len(titles) + "|")
    for case in sys.argv[2:] or CASES:
        print("|", " | ".join(row(case, other)), "|", flush=True)
