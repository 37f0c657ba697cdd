"""Two spots merge under noise on their inhibitor.

In 2D the spikes of the Gierer–Meinhardt model are spots. Noise that is white in the bulk is too
rough there for a nonlinear equation, so this one is coloured. That is the only change to the weak
form of gierer_meinhardt.py, for the activator A and the inhibitor H with test functions v and w:

    ∫ A_t v dx = ∫ (A²/H − A) v − d² ∇A·∇v dx
    ∫ H_t w dx = ∫ ((A² − H) w − D ∇H·∇w)/τ + σ₀ H η w dx
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fem_instanton as fi
from fem_instanton.library.common import checked


def gierer_meinhardt_2d(
    *,
    d: float = 0.06,
    D: float = 0.04,
    tau: float = 0.5,
    sigma0: float = 0.5,
    width: float = 0.5,
    correlation: float = 0.05,
    T: float = 100.0,
    penalty: float = 50.0,
    tolerance: float = 5e-4,
    cells: int = 24,
    steps: int = 500,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> fi.Problem:
    """Two spots merge into one, under coloured multiplicative noise on the inhibitor.

    A_t = d² ΔA − A + A²/H
    H_t = (D ΔH − H + A²)/tau + sigma0 H η,   on [0, 1] × [0, width] with no flux

    η has the correlation length `correlation`. `cells` counts along x.
    """
    parameters = checked(locals(), "d D tau width correlation")
    counts = cells, max(2, round(cells * width))
    domain = fi.rectangle((0, 0), (1, width), cells=counts, shape="quadrilateral", comm=comm)
    eta = fi.coloured_noise(domain, length=correlation)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    state, (v, w) = fem.Function(space), ufl.TestFunction(space)
    A, H = state
    # Unlike literals, constants take other values with no new compilation.
    d, D, tau, sigma0 = (fem.Constant(domain.mesh, float(c)) for c in (d, D, tau, sigma0))

    # The weak form. Walls with no flux need no term.
    activator = (A**2 / H - A) * v - d**2 * ufl.inner(ufl.grad(A), ufl.grad(v))
    inhibitor = (A**2 - H) * w - D * ufl.inner(ufl.grad(H), ufl.grad(w))
    dx = domain.dx(degree=5)
    model = fi.Model(
        state,
        drift=(activator + inhibitor / tau) * dx,
        forcing=sigma0 * H * eta * w * dx,
        names=["A", "H"],
    )

    start, target = (peaks(model, float(d), at, width / 2) for at in ([0.25, 0.75], [0.5]))
    end = fi.Target(target, penalty=penalty)
    return fi.Problem(
        model, start=start, end=end, T=T, steps=steps, tolerance=tolerance, parameters=parameters
    )


def peaks(model: fi.Model, width: float, at: list[float], y: float) -> fem.Function:
    """The steady state with a peak near each x of `at`, at the height `y`."""

    def bumps(x: np.ndarray) -> np.ndarray:
        return 1.5 * sum(np.cosh(np.hypot(x[0] - c, x[1] - y) / (2 * width)) ** -2 for c in at)

    # Newton finishes the job, because a long run would drift away from an unstable state.
    rough = fi.simulate(model, [bumps, 1.0], T=30, steps=600, every=600).at(30)
    state = fi.steady_state(model, rough)
    line = [(x, y) for x in np.linspace(0, 1, 201)]
    A = fi.simulate(model, state, T=0.05, steps=1).sample(line)[0, :, 0]
    high = 0.5 * (A.max() + A.min()) < A
    if np.ptp(A) < 0.05 * A.max() or high[0] or np.sum(np.diff(high)) != 2 * len(at):
        raise fi.InputError(f"These parameters have no steady state with {len(at)} peak(s).")
    return state


if __name__ == "__main__":
    with fi.Script(gierer_meinhardt_2d) as script:
        problem = script.problem()
        if (growth := fi.eigenvalues(problem.model, problem.start)[0].real) > 0:
            script.say(f"The start is unstable: its leading eigenvalue is {growth:+.3f}.")
        result = script.solve(problem)
        script.draw(result.plot, "gierer_meinhardt_2d.png")
        script.draw(result.plot_history, "history.png")
        script.draw(lambda file: result.path.animate(file, frames=30), "path.gif")
        script.draw(lambda file: result.path.export(file, frames=30), "path.pvd")
