"""A double well with degenerate multiplicative noise."""

from mpi4py import MPI

import fem_instanton as fi

from .common import checked


def drift(x1: float, x2: float) -> list[float]:
    return [2 * x2 - (x1 + x2) ** 3, 2 * x1 - (x1 + x2) ** 3]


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
        drift=drift,
        sigma=lambda x1, x2, offset: [x1 - x2 + offset, 0],
        parameters={"offset": offset},
        comm=comm,
    )
    end = fi.Target(0.5, penalty=penalty)
    return fi.Problem(
        model, start=-0.5, end=end, T=T, steps=steps, tolerance=tolerance, parameters=parameters
    )
