"""Fields that the equations fix only up to a constant, like the pressure in a closed box."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc


def is_null(matrix: PETSc.Mat, field: np.ndarray) -> bool:
    """Whether `matrix` takes a constant on the owned dofs `field` to zero, up to rounding."""
    vector, product = matrix.createVecs()
    vector.array[:] = field
    matrix.mult(vector, product)
    constant = product.norm()
    vector.array[:] *= np.random.default_rng(matrix.comm.rank).standard_normal(len(field))
    matrix.mult(vector, product)
    return constant <= 1e-9 * product.norm()


def first_of(comm: MPI.Intracomm, field: np.ndarray) -> np.ndarray:
    """1 at one owned dof of `field`, on one rank, and 0 elsewhere."""
    rank = comm.allreduce(comm.rank if field.any() else comm.size, MPI.MIN)
    return (np.cumsum(field) == 1) & field & (comm.rank == rank)
