"""What a pattern's motion costs `transition`: ./run python benchmarks/moving.py

Each model is solved at rest and in a wind, which changes no barrier, in a process of its own.
"""

import json
import resource
import sys
import time
from pathlib import Path

import fem_instanton as fi  # before dolfinx, as it loads MPI

# isort: split
import numpy as np
import ufl
from dolfinx import fem
from harness import timed


def _ring(length: float, speed: float, cells: int) -> tuple:
    """Two fields, their test functions, and the drift of a wind."""
    domain = fi.interval(0, length, cells=cells, periodic=True)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    return domain, u, v, fem.Constant(domain.mesh, speed) * ufl.dot(u.dx(0), v)


def phase_slip(speed: float, cells: int = 48) -> tuple:
    """A complex Ginzburg–Landau field loses one of its two turns."""
    domain, u, v, wind = _ring(8 * np.pi, speed, cells)
    drift = (1 - ufl.dot(u, u)) * ufl.dot(u, v) - ufl.dot(u.dx(0), v.dx(0)) + wind
    forcing = ufl.dot(fi.white_noise(domain, components=2), v)
    ends = ([lambda x, f=f, n=n: f(n * x[0] / 4) for f in (np.cos, np.sin)] for n in (2, 1))
    return fi.Model(u, drift=drift * domain.dx, forcing=forcing * domain.dx), *ends


def gray_scott(speed: float, cells: int = 48) -> tuple:
    """A spot dies."""
    domain, u, (v, w), wind = _ring(0.3, speed, cells)
    a, b = u
    drift = (0.04 * (1 - a) - a * b * b) * v + (a * b * b - 0.104 * b) * w + wind
    drift -= 2e-5 * a.dx(0) * v.dx(0) + 1e-5 * b.dx(0) * w.dx(0)
    model = fi.Model(u, drift=drift * domain.dx, forcing=fi.white_noise(domain) * w * domain.dx)

    def bump(x: np.ndarray) -> np.ndarray:
        return np.exp(-(((x[0] - 0.15) / 0.025) ** 2))

    return model, [lambda x: 1 - 0.6 * bump(x), lambda x: 0.35 * bump(x)], [1, 0]


CASES = {"phase_slip": (phase_slip, 2.0), "gray_scott": (gray_scott, 0.002)}


def measure(name: str, speed: float) -> list[float]:
    """The action, the CPU seconds and the peak memory in MB."""
    (model, start, end), began = CASES[name][0](speed), time.process_time()
    result = fi.transition(model, start=start, end=end, progress=False)
    assert result.converged and result.reached, result.verdict
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return [result.action, time.process_time() - began, peak]


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1], float(sys.argv[2]))))
        sys.exit()
    print("| problem | action | CPU seconds | MB |\n| --- | --- | --- | --- |")
    for name, (_, wind) in CASES.items():
        pairs = zip(*(json.loads(timed(Path(__file__), name, speed)[1]) for speed in (0, wind)))
        cells = (f"{rest:.4g} → {moving:.4g} ({moving / rest:.2f}×)" for rest, moving in pairs)
        print("|", " | ".join([name, *cells]), "|", flush=True)
