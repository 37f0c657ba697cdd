"""How likely is a noisy heat flux to overheat the far end of a rod?

The rod loses heat all along, and more steeply towards its far end. The noise is the flux through
the near end, which the weak form turns into a boundary term:

    ∫ u_t v dx = −∫ κ u_x v_x + (u + βx²u³) v dx + σ₀ η v(0)

extreme_event.py shows how the instanton leads to the probability.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem

import fem_instanton as fi
from fem_instanton.library.common import checked
from fem_instanton.library.extreme_event import estimate


def hot_boundary(
    *,
    kappa: float = 1.0,
    beta: float = 4.0,
    sigma0: float = 1.0,
    threshold: float = 0.8,
    T: float = 1.0,
    cells: int = 32,
    steps: int = 200,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> fi.Problem:
    """A noisy heat flux enters a rod, whose far end radiates and yet reaches u(1, T) ≥ threshold.

    u_t = kappa u_xx − u − beta x² u³,   −kappa u_x(0) = sigma0 η(t),   u_x(1) = 0,   from u = 0
    """
    parameters = checked(locals(), "kappa")
    domain = fi.interval(0, 1, cells=cells, comm=comm)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    # Unlike literals, constants take other values with no new compilation.
    kappa, beta, sigma0 = (fem.Constant(domain.mesh, float(c)) for c in (kappa, beta, sigma0))
    model = fi.Model(
        u,
        drift=-(kappa * u.dx(0) * v.dx(0) + (u + beta * x**2 * u**3) * v) * domain.dx,
        forcing=sigma0 * fi.white_noise(domain) * v * domain.ds("left"),
    )
    end = fi.Event(u * domain.ds("right"), threshold=threshold)
    return fi.Problem(model, start=0, end=end, T=T, steps=steps, parameters=parameters)


if __name__ == "__main__":
    with fi.Script(hot_boundary, flags={"epsilon": 0.25, "samples": 4000, "seed": 0}) as script:
        problem = script.problem()
        result = script.solve(problem)
        estimate(script, problem, result)
        script.draw(result.plot, "hot_boundary.png")
