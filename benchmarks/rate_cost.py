"""What `rate` costs in 2D: ./run python benchmarks/rate_cost.py [CELLS...]

A droplet of Nagumo's equation grows in a corner of a square, under coloured noise. The default
cells give 2,500 and 50,176 unknowns. It uses only the public API, and so runs on any release.
"""

import sys
import time

import fem_instanton as fi  # before dolfinx, as it loads MPI

# isort: split
import ufl
from dolfinx import fem


def droplet(cells: int) -> fi.Model:
    domain = fi.rectangle((0, 0), (12, 12), cells=cells, shape="quadrilateral")
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    drift = u * (1 - u) * (u - 0.2) * v - ufl.dot(ufl.grad(u), ufl.grad(v))
    forcing = fi.coloured_noise(domain, length=1) * v
    return fi.Model(u, drift=drift * domain.dx, forcing=forcing * domain.dx)


def measure(cells: int) -> str:
    model, began = droplet(cells), time.process_time()
    result = fi.transition(model, start=0, end=1, progress=False)
    between = time.process_time()
    law = fi.rate(model, result, progress=False)
    times = between - began, time.process_time() - between
    return f"| {(cells + 1) ** 2} | {times[0]:.1f} | {times[1]:.1f} | {law} |"


if __name__ == "__main__":
    print("| unknowns | CPU seconds: transition | rate | law |\n| --- | --- | --- | --- |")
    for cells in map(int, sys.argv[1:] or (49, 223)):
        print(measure(cells), flush=True)
