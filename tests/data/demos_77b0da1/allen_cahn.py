"""Noise at one end of an interval flips a bistable field.

The Allen–Cahn field u has two stable uniform states, ±√α. Only the flux through the left end is
noisy, so the noise must push a front in from there, until the field rests at the saddle between
the two. Testing with v and integrating by parts turns that flux into a boundary term:

    ∫ u_t v dx = ∫ (αu − u³) v − ∇u·∇v dx − σ₀ ∫ η v ds,   the last over the noisy boundary

The form knows no dimension, so allen_cahn_2d.py and allen_cahn_3d.py use it on their own meshes.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem

import fem_instanton as fi
from fem_instanton.library.common import Parameters, checked


def flip(domain: fi.Domain, inlet: str, degree: int, p: Parameters) -> fi.Problem:
    """From one well to the other, under noise on the boundary named `inlet`."""
    space = fem.functionspace(domain.mesh, ("Lagrange", degree))
    u, v, eta = fem.Function(space), ufl.TestFunction(space), fi.white_noise(domain)
    # Unlike literals, constants take other values with no new compilation.
    alpha, sigma0 = (fem.Constant(domain.mesh, float(p[name])) for name in ("alpha", "sigma0"))
    dx = domain.dx(degree=2 * degree)
    model = fi.Model(
        u,
        drift=((alpha * u - u**3) * v - ufl.inner(ufl.grad(u), ufl.grad(v))) * dx,
        forcing=-sigma0 * eta * v * domain.ds(inlet),  # the measure says where the noise acts
    )
    well = p["alpha"] ** 0.5
    return fi.Problem(
        model,
        start=-well,
        end=fi.Target(well, penalty=p["penalty"]),
        T=p["T"],
        steps=p["steps"],
        tolerance=p["tolerance"],
        parameters=p,
    )


def allen_cahn(
    *,
    alpha: float = 1.5,
    length: float = ufl.pi,
    sigma0: float = 0.5,
    T: float = 20.0,
    penalty: float = 200.0,
    tolerance: float = 1e-3,
    cells: int = 32,
    steps: int = 1600,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> fi.Problem:
    """From −√alpha to +√alpha on [0, length], with noise in the flux at the left end.

    u_t = u_xx + alpha u − u³,   u_x(0) = sigma0 η(t),   u_x(length) = 0
    """
    parameters = checked(locals(), "alpha length")
    return flip(fi.interval(0, length, cells=cells, comm=comm), "left", 2, parameters)


if __name__ == "__main__":
    with fi.Script(allen_cahn) as script:
        result = script.solve(script.problem())
        script.draw(result.plot, "allen_cahn.png")
        script.draw(result.plot_history, "history.png")
