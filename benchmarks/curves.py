"""Print the table of docs/parameters.md: a continued point of a curve against a cold transition.

Both are in CPU seconds of one process, with the forms compiled, and at the same values.
"""

import sys
import time
from collections.abc import Callable
from unittest.mock import patch

import numpy as np
from dolfinx import fem
from gradient_fields import spot
from known_models import fields, ginzburg_landau, stiffness

import fem_instanton as fi
from fem_instanton.parameters.points import PointSolver, Task

type Case = tuple[fi.Model, object, object, fem.Constant, tuple[float, float]]


def tilted_ring() -> Case:
    model = ginzburg_landau(0.1)
    return model, -1, 1, model.drift.constants()[0], (0.05, 0.25)


def droplet() -> Case:
    domain = fi.rectangle((0, 0), (16, 12), cells=12, shape="quadrilateral")
    (state, u, v), a = fields(domain), fem.Constant(domain.mesh, 0.25)
    drift = (u * (1 - u) * (u - a) * v - stiffness(u, v)) * domain.dx
    model = fi.Model(state, drift=drift, forcing=fi.white_noise(domain) * v * domain.dx)
    return model, 0, 1, a, (0.25, 0.3)


def string() -> Case:
    """The φ⁴ string with inertia, under a tilt."""
    domain = fi.interval(0, 5, cells=96)
    (state, (u, p), (v, w)), h = fields(domain, 2), fem.Constant(domain.mesh, 0.05)
    drift = (p * v + (h + u - u**3 - p) * w - stiffness(u, w)) * domain.dx
    model = fi.Model(state, drift=drift, forcing=fi.white_noise(domain) * w * domain.dx)
    return model, [-1, 0], [1, 0], h, (0.05, 0.15)


def spot_in_a_wind() -> Case:
    case = spot(np.random.default_rng(0), 1.5)
    a = case.model.drift.constants()[0]
    return case.model, case.start, case.end, a, (float(a.value), float(a.value) - 0.02)


CASES: list[Callable[[], Case]] = [tilted_ring, spot_in_a_wind, string, droplet]


def ratios(case: Case) -> tuple[int, float, float]:
    """The number of continued points, their mean seconds, and those of a cold transition."""
    (model, start, end, parameter, between), solved = case, PointSolver.solved
    warm: list[tuple[float, float]] = []

    def timed(solver: PointSolver, task: Task, *upcoming: list[Task]) -> object:
        began, answer = time.process_time(), solved(solver, task, *upcoming)
        warm.extend([(task.value, time.process_time() - began)] * bool(task.near))
        return answer

    with patch.object(PointSolver, "solved", timed):
        fi.continuation(model, parameter, between=between, start=start, end=end, progress=False)
    values, seconds = np.transpose(warm)
    began = time.process_time()
    for parameter.value in (chosen := np.unique(values)[[0, -1]]):
        fi.transition(model, start=start, end=end, progress=False)
    return len(warm), seconds.mean(), (time.process_time() - began) / len(chosen)


if __name__ == "__main__":
    print("| Model | Continued points | Seconds for each | Cold `transition` | Ratio |")
    print("| --- " * 5 + "|")
    for build in (case for case in CASES if case.__name__ in sys.argv or len(sys.argv) == 1):
        count, warm, cold = ratios(build())
        name = build.__name__.replace("_", " ")
        print(f"| {name} | {count} | {warm:.2f} | {cold:.2f} | {warm / cold:.2f} |", flush=True)
