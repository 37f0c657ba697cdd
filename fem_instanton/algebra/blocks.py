"""A matrix as blocks between fields, whose sizes give the scales of a model in any units."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .discretisation import Discretisation
from .lowrank import Matrix, Updated, sparse_part


class Blocks:
    """`strength[i, j]` is the largest entry from field j to field i, over the Gram matrix's.

    A term of rank one has small entries, but many. It counts with its norm in L².
    """

    def __init__(self, discrete: Discretisation, matrix: Matrix) -> None:
        self._comm, self._sizes = discrete.comm, matrix.sizes
        self._starts, self._columns, self._values = sparse_part(matrix).getValuesCSR()
        rows, count = np.repeat(np.arange(discrete.owned), np.diff(self._starts)), discrete.count
        numbers, root = discrete.field_of[: discrete.owned], np.sqrt(discrete.volumes)
        self._block = numbers[rows] * count + self._at_columns(numbers.astype(float)).astype(int)
        relative, strength = np.abs(self._values) / root[rows], np.zeros(count**2)
        np.maximum.at(strength, self._block, relative / self._at_columns(root))
        self._comm.Allreduce(MPI.IN_PLACE, strength, MPI.MAX)
        self.strength = strength.reshape(count, count)
        if isinstance(matrix, Updated):
            weights = (numbers[:, None] == np.arange(count)) / discrete.volumes[:, None]
            squares = np.array([matrix.left, matrix.right]) ** 2 @ weights
            left, right = np.sqrt(self._comm.allreduce(squares))
            self.strength += left.T @ right

    def _at_columns(self, owned: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return owned[self._columns]
        csr = self._starts, self._columns, np.ones(len(self._values))
        ones = PETSc.Mat().createAIJ(self._sizes, csr=csr, comm=self._comm)
        ones.diagonalScale(R=PETSc.Vec().createWithArray(owned, self._sizes[1], comm=self._comm))
        return ones.getValuesCSR()[2]

    def only(self, wanted: np.ndarray) -> PETSc.Mat:
        """The sparse part with the `wanted` blocks and those on the diagonal.

        DOLFINx stores blocks even where they vanish, which multiplies the cost of every solve.
        """
        keep = (wanted | np.eye(len(wanted), dtype=bool)).ravel()[self._block]
        starts = np.concatenate([[0], np.cumsum(keep)])[self._starts].astype(PETSc.IntType)
        csr = starts, self._columns[keep], self._values[keep]
        return PETSc.Mat().createAIJ(self._sizes, csr=csr, comm=self._comm)


def rates(discrete: Discretisation, strength: np.ndarray) -> np.ndarray:
    """A Jacobian's blocks as rates between the evolving fields, with the others eliminated."""
    if discrete.model.forms.mass is None:
        return strength
    evolving, own = discrete.evolving, strength.diagonal()
    named = ~evolving & (own > 0)
    between = strength[np.ix_(named, named)] * (1 - np.eye(named.sum())) / own[named, None]
    response = direct = strength[named] / own[named, None]
    for _ in between[1:]:  # one algebraic field may be defined by another
        response = np.maximum(direct, between @ response)
    through = strength[:, named] @ response
    masses = np.where(evolving, Blocks(discrete, discrete.mass).strength.diagonal(), 1)
    return (strength + through) * np.outer(evolving / masses, evolving)


def fastest_rate(strength: np.ndarray) -> float:
    """About the largest eigenvalue of a Jacobian with these blocks. Units of fields drop out."""
    return float(np.abs(np.linalg.eigvals(strength)).max()) if np.isfinite(strength).all() else 0.0


def driven(strength: np.ndarray, sizes: np.ndarray, time: float) -> np.ndarray:
    """`sizes`, raised to what the other fields do to each within a short `time`."""
    coupling = time * strength * ~np.eye(len(sizes), dtype=bool)
    for _ in sizes[1:]:
        sizes = np.maximum(sizes, (coupling * sizes).max(1))
    return sizes
