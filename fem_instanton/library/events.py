"""Problems that end in an event, for probabilities."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fem_instanton as fi

from .common import checked, constants


def extreme_event(
    *,
    threshold: float = 3.0,
    T: float = 1.0,
    steps: int = 200,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> fi.Problem:
    """The event x + 2y ≥ threshold at the time T, from the origin.

    x' = −x − xy + η₁
    y' = −4y + x² + ½ η₂

    The example is that of Schorlepp, Tong, Grafke and Stadler (2023).
    """
    parameters = checked(locals())
    model = fi.sde(
        ["x", "y"], drift=lambda x, y: [-x - x * y, -4 * y + x**2], sigma=[1, 0.5], comm=comm
    )
    x, y = model.state
    end = fi.Event(x + 2 * y, threshold=threshold)
    return fi.Problem(model, start=0, end=end, T=T, steps=steps, parameters=parameters)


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
    kappa, beta, sigma0 = constants(domain, kappa, beta, sigma0)
    model = fi.Model(
        u,
        drift=-(kappa * u.dx(0) * v.dx(0) + (u + beta * x**2 * u**3) * v) * domain.dx,
        forcing=sigma0 * fi.white_noise(domain) * v * domain.ds("left"),
    )
    end = fi.Event(u * domain.ds("right"), threshold=threshold)
    return fi.Problem(model, start=0, end=end, T=T, steps=steps, parameters=parameters)


def estimate(script: fi.Script, problem: fi.Problem, result: fi.Result) -> None:
    """The action gives the exponent, and the prefactor the rest. Sampling checks the two."""
    draws = {name: getattr(script.args, name) for name in ("epsilon", "samples", "seed")}
    sharp = fi.prefactor(problem, result)
    sampled = fi.sample(problem, instanton=result, **draws)
    probability = sharp.probability(script.args.epsilon)
    script.say(f"{sharp}\nProbability {probability:.4g} from the prefactor\n{sampled}")
    script.report(
        prefactor=sharp.value,
        probability=probability,
        sampled_probability=sampled.probability,
        sampled_interval=sampled.interval,
    )

    thresholds = script.args.threshold * np.linspace(0.25, 1.25, 9)
    script.draw(lambda file: fi.scan(problem, thresholds).plot_tail(file, **draws), "tail.png")
