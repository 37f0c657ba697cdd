"""The sizes of residuals and of the terms that they are made of, equation by equation."""

import numpy as np

from ..algebra.direct import magnitudes
from ..algebra.discretisation import Discretisation
from ..algebra.lowrank import Matrix


def times(matrix: Matrix, values: np.ndarray) -> np.ndarray:
    """The owned entries of a product with real or complex local `values`."""
    if np.iscomplexobj(values):
        return times(matrix, values.real) + 1j * times(matrix, values.imag)
    vector, product = matrix.createVecs()
    vector.array[:] = values[: vector.local_size]
    matrix.mult(vector, product)
    return product.array.copy()


def norms(discrete: Discretisation, entries: np.ndarray) -> np.ndarray:
    """About the L² norm of a weak residual in each field's equation, off the Dirichlet rows."""
    squares = np.abs(entries[: discrete.owned]) ** 2 / discrete.volumes
    squares[discrete.fixed[discrete.fixed < discrete.owned]] = 0
    sums = np.bincount(discrete.field_of[: discrete.owned], squares, discrete.count)
    return np.sqrt(discrete.comm.allreduce(sums))


def block_norms(discrete: Discretisation, matrix: Matrix) -> np.ndarray:
    """[i, j] is the most that values of size 1 in the field j can do in the equation i."""
    entries, fields = magnitudes(matrix), range(discrete.count)
    return np.transpose([norms(discrete, times(entries, discrete.field_of == f)) for f in fields])


def excess(residuals: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Their ratios: 0 where there is no residual, and infinite where that is no number."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(residuals == 0, 0, np.nan_to_num(residuals / allowed, nan=np.inf))
