"""Two spots merge under noise on their inhibitor.

In 2D the spikes of the Gierer–Meinhardt model are spots. Noise that is white in the bulk is too
rough there for a nonlinear equation, so this one is coloured. That is the only change to the weak
form of gierer_meinhardt.py, for the activator A and the inhibitor H with test functions v and w:

    ∫ A_t v dx = ∫ (A²/H − A) v − d² ∇A·∇v dx
    ∫ H_t w dx = ∫ ((A² − H) w − D ∇H·∇w)/τ + σ₀ H η w dx
"""

from mpi4py import MPI

import fem_instanton as fi
from fem_instanton.library.common import checked
from fem_instanton.library.gierer_meinhardt import merge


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
    counts = cells, max(2, round(parameters["cells"] * parameters["width"]))
    domain = fi.rectangle((0, 0), (1, width), cells=counts, shape="quadrilateral", comm=comm)
    return merge(domain, fi.coloured_noise(domain, length=correlation), parameters, width / 2)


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
