"""The CPU time of sampling on fields: ./run python benchmarks/sampling.py [CHECKOUT [CASE...]]

With the folder of another checkout, such as one of the release 77b0da1, each case runs there too.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem

import fem_instanton as fi

type Work = Callable[[], tuple[float, float]]  # an estimate, and its relative error


def bistable(domain: fi.Domain, degree: int, sigma: Callable = lambda u: 1) -> fi.Model:
    """A field whose state 0 is metastable, under white noise."""
    space = fem.functionspace(domain.mesh, ("Lagrange", degree))
    u, v = fem.Function(space), ufl.TestFunction(space)
    drift = u * (1 - u) * (u - 0.3) * v - ufl.inner(ufl.grad(u), ufl.grad(v))
    forcing = sigma(u) * fi.white_noise(domain) * v
    return fi.Model(u, drift=drift * domain.dx, forcing=forcing * domain.dx)


def probability(model: fi.Model, threshold: float, samples: int) -> Work:
    problem = fi.Problem(
        model, start=0, end=fi.Event(model.state, threshold=threshold), T=5, steps=100
    )
    result = fi.solve(problem, progress=False)

    def work() -> tuple[float, float]:
        found = fi.sample(problem, epsilon=result.action / 10, samples=samples, instanton=result)
        return found.probability, found.relative_error

    return work


def mean_time(model: fi.Model, rarity: float, samples: int) -> Work:
    """`rarity` is action/ε. The step is given, as each release would choose its own."""
    result = fi.transition(model, start=0, end=1, progress=False)

    def work() -> tuple[float, float]:
        options = {"epsilon": result.action / rarity, "samples": samples, "dt": 0.5}
        found = fi.passage_time(model, result, progress=False, **options)
        return found.mean_time, found.relative_error

    return work


def ring(cells: int, degree: int) -> fi.Model:
    return bistable(fi.interval(0, 24, cells=cells, periodic=True), degree)


CASES: dict[str, Callable[[], Work]] = {
    "sample, 1D": lambda: probability(bistable(fi.interval(0, 8, cells=64), 1), 2, 4000),
    "sample, 1D, multiplicative": lambda: probability(
        bistable(fi.interval(0, 8, cells=64), 2, lambda u: 1 + u / 4), 2, 1000
    ),
    "sample, 2D": lambda: probability(bistable(fi.rectangle((0, 0), (8, 8), cells=24), 1), 16, 300),
    "direct runs, ring": lambda: mean_time(ring(32, 2), 4, 400),
    "splitting, ring": lambda: mean_time(ring(32, 2), 10, 8),
    "direct runs, interval": lambda: mean_time(bistable(fi.interval(0, 8, cells=64), 1), 4, 1000),
    "splitting, interval": lambda: mean_time(bistable(fi.interval(0, 8, cells=64), 1), 10, 16),
}


def measure(name: str) -> list[float]:
    """The least CPU seconds of three calls, of which the first compiles, and their result."""
    work, seconds = CASES[name](), []
    for _ in range(3):
        began, found = time.process_time(), work()
        seconds.append(time.process_time() - began)
    return [min(seconds), *found]


def measured_in(checkout: Path, name: str) -> list[float]:
    command = [sys.executable, __file__, "--case", name]
    env = os.environ | {"PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": "1"}
    return json.loads(subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout)


def compare(checkouts: list[Path], names: list[str]) -> None:
    ratios = []
    for name in names:
        rows = [measured_in(checkout, name) for checkout in checkouts]
        cells = [
            f"{seconds:6.2f} s for {value:.4g} ± {error:.1%}" for seconds, value, error in rows
        ]
        ratios.append(rows[-1][0] / rows[0][0])
        print(
            f"{name:<28}", *cells, *[f"{ratios[-1]:.1f}×"] * (len(rows) - 1), sep=" | ", flush=True
        )
    if len(checkouts) > 1:
        print(f"The geometric mean of the ratios is {np.exp(np.log(ratios).mean()):.1f}.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        with warnings.catch_warnings(action="ignore", category=fi.ResultWarning):
            print(json.dumps(measure(sys.argv[2])))
    else:
        other = [Path(folder).resolve() for folder in sys.argv[1:2]]
        if other and not (other[0] / "fem_instanton").is_dir():
            sys.exit(f"{other[0]} is no checkout of fem_instanton.")
        compare([Path(__file__).parents[1], *other], sys.argv[2:] or list(CASES))
