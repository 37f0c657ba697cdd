"""Two spikes merge under noise on their inhibitor.

In the Gierer–Meinhardt model an activator A makes more of itself and of its inhibitor H, which
spreads faster. So A gathers in spikes that keep each other at a distance. The noise is proportional
to H and acts on H alone, and so moves the spikes only through the inhibitor between them.

The form knows no dimension, so gierer_meinhardt_2d.py repeats it on a rectangle.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fem_instanton as fi
from fem_instanton.library.common import checked


def gierer_meinhardt(
    *,
    d: float = 0.06,
    D: float = 0.04,
    tau: float = 0.5,
    sigma0: float = 0.5,
    T: float = 200.0,
    penalty: float = 20.0,
    tolerance: float = 1e-4,
    cells: int = 48,
    steps: int = 2000,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> fi.Problem:
    """Two spikes merge into one, under multiplicative noise on the inhibitor.

    A_t = d² A_xx − A + A²/H
    H_t = (D H_xx − H + A²)/tau + sigma0 H η,   on [0, 1] with no flux

    With the default parameters the start is stable only among mirror-symmetric states.
    """
    parameters = checked(locals(), "d D tau")
    domain = fi.interval(0, 1, cells=cells, comm=comm)
    eta = fi.white_noise(domain)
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

    start, target = (peaks(model, float(d), at) for at in ([0.25, 0.75], [0.5]))
    end = fi.Target(target, penalty=penalty)
    return fi.Problem(
        model, start=start, end=end, T=T, steps=steps, tolerance=tolerance, parameters=parameters
    )


def peaks(model: fi.Model, width: float, at: list[float]) -> fem.Function:
    """The steady state with a peak near each of `at`."""

    def bumps(x: np.ndarray) -> np.ndarray:
        return 1.5 * sum(np.cosh((x[0] - c) / (2 * width)) ** -2 for c in at)

    # Newton finishes the job, because a long run would drift away from an unstable state.
    rough = fi.simulate(model, [bumps, 1.0], T=30, steps=600, every=600).at(30)
    state = fi.steady_state(model, rough)
    line = np.linspace(0, 1, 201)
    A = fi.simulate(model, state, T=0.05, steps=1).sample(line)[0, :, 0]
    high = 0.5 * (A.max() + A.min()) < A
    if np.ptp(A) < 0.05 * A.max() or high[0] or np.sum(np.diff(high)) != 2 * len(at):
        raise fi.InputError(f"These parameters have no steady state with {len(at)} peak(s).")
    return state


if __name__ == "__main__":
    with fi.Script(gierer_meinhardt) as script:
        problem = script.problem()
        growth = fi.eigenvalues(problem.model, problem.start)[0].real
        if growth > 0:
            script.say(
                f"The start is unstable: its leading eigenvalue is {growth:+.3f}. The path found "
                "is a local minimiser, and not the way out of a metastable state."
            )
        result = script.solve(problem)
        script.report(start_eigenvalue=growth)
        script.draw(result.plot, "gierer_meinhardt.png")
        script.draw(result.plot_history, "history.png")
