"""One multiplicative noise carries a two-variable system from one well to the other.

The noise acts on x₁ alone, and vanishes on a line that passes close to both wells. So the path
cannot climb straight to the saddle: it swings out to where the noise is strong. An SDE needs no
mesh and no weak form, and the arguments of its drift and its noise are matched by name.
"""

from mpi4py import MPI

import fem_instanton as fi
from fem_instanton.library.common import checked


def double_well(
    *,
    offset: float = 0.2,
    T: float = 10.0,
    penalty: float = 5.0,
    tolerance: float = 1e-4,
    steps: int = 500,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> fi.Problem:
    """From the well at (−½, −½) to the one at (½, ½), with one noise that acts on x₁ alone.

    x₁' = 2x₂ − (x₁ + x₂)³ + (x₁ − x₂ + offset) η
    x₂' = 2x₁ − (x₁ + x₂)³
    """
    parameters = checked(locals())
    model = fi.sde(
        ["x1", "x2"],
        drift=lambda x1, x2: [2 * x2 - (x1 + x2) ** 3, 2 * x1 - (x1 + x2) ** 3],
        sigma=lambda x1, x2, offset: [x1 - x2 + offset, 0],
        parameters={"offset": offset},
        comm=comm,
    )
    end = fi.Target(0.5, penalty=penalty)
    return fi.Problem(
        model, start=-0.5, end=end, T=T, steps=steps, tolerance=tolerance, parameters=parameters
    )


if __name__ == "__main__":
    with fi.Script(double_well) as script:
        problem = script.problem()
        result = script.solve(problem)
        script.draw(lambda file: result.plot(file, model=problem.model), "double_well.png")
        script.draw(result.plot_history, "history.png")
