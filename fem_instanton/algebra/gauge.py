"""Fields that the equations fix only up to a constant, like the pressure in a closed box."""

from mpi4py import MPI

import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from .direct import magnitudes

_ROUNDING = 1e-9  # of the entries that cancel; small cells far from the origin lose many digits


def without_gradients(form: ufl.Form) -> ufl.Form:
    """The terms of a bilinear form that can see a constant trial function.

    Beside a strong diffusion, the others would pass for its rounding.
    """
    form = expand_derivatives(form)
    gradients = ufl.algorithms.extract_type(form, ufl.classes.Grad)
    trial = form.arguments()[-1:]
    ours = [g for g in gradients if tuple(ufl.algorithms.extract_arguments(g)) == trial]
    return ufl.replace(form, {gradient: ufl.zero(*gradient.ufl_shape) for gradient in ours})


def sees_constant(matrix: PETSc.Mat, fields: np.ndarray, field: int, rows: np.ndarray) -> bool:
    """Whether a constant in `field` changes some equation in its owned `rows`, beyond rounding."""
    comm, constant = matrix.comm.tompi4py(), matrix.createVecRight()
    constant.array[:] = fields == field
    count = comm.allreduce(int(fields.max(initial=0)), MPI.MAX) + 1
    change, terms = (
        comm.allreduce(np.bincount(fields, rows * np.abs((m @ constant).array), count))
        for m in (matrix, magnitudes(matrix))
    )
    return bool((change > _ROUNDING * terms).any())


def sums_to_zero(comm: MPI.Intracomm, entries: np.ndarray) -> bool:
    """Whether a covector with these owned `entries` in some field cannot see its constant."""
    total, size = comm.allreduce(np.array([entries.sum(), np.abs(entries).sum()]))
    return not abs(total) > _ROUNDING * size


def first_of(comm: MPI.Intracomm, field: np.ndarray) -> np.ndarray:
    """1 at one owned dof of `field`, on one rank, and 0 elsewhere."""
    rank = comm.allreduce(comm.rank if field.any() else comm.size, MPI.MIN)
    return (np.cumsum(field) == 1) & field & (comm.rank == rank)
