"""Distances between states, with each field in a unit of its own."""

from collections.abc import Iterable
from functools import cached_property

from mpi4py import MPI

import numpy as np

from ..algebra.discretisation import Discretisation
from .harmonics import Harmonics

TINY = 1e-300  # keeps a quotient finite where both of its terms vanish
_HARMONICS = (
    200,
    32,
    8,
)  # each way along one, two or three periodic directions: some thousands in all


class Metric:
    """A weighted L² norm of differences of states, or rows of them, in the fields' `scales`.

    Algebraic fields do not count, and nor do `translations`: rows that can be added to a state with
    no change of its dynamics, like a common phase.
    """

    def __init__(
        self, discrete: Discretisation, scales: np.ndarray, translations: Iterable[np.ndarray] = ()
    ) -> None:
        self.discrete, self.scales, self.comm = discrete, scales, discrete.comm
        self._owned, fields = discrete.owned, discrete.field_of[: discrete.owned]
        totals = self.comm.allreduce(np.bincount(fields, discrete.volumes, discrete.count))
        self._fields, self._shares = fields, (discrete.evolving / totals)[fields] * discrete.volumes
        self._units = (discrete.evolving / scales)[fields]
        self.weights = self._shares * self._units**2
        self.translations: list[np.ndarray] = []
        for direction in translations:
            self.translations.append(self.modulo(direction) / self.norm(direction))

    def modulo(self, rows: np.ndarray) -> np.ndarray:
        """Without their parts along the translations."""
        for direction in self.translations:
            along = self.sum(rows[..., : self._owned] @ (self.weights * direction[: self._owned]))
            rows = rows - np.multiply.outer(along, direction[: rows.shape[-1]])
        return rows

    def sum(self, local: np.ndarray) -> np.ndarray:
        return self.comm.allreduce(local) if self.comm.size > 1 else local

    def dot(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a, b = self.modulo(a), self.modulo(b)
        return self.sum((a[..., : self._owned] * b[..., : self._owned]) @ self.weights)

    def norm(self, difference: np.ndarray) -> np.ndarray:
        """The root mean square."""
        return np.sqrt(self.dot(difference, difference))

    def peak(self, difference: np.ndarray) -> float:
        """The largest value anywhere, which a small droplet in a large domain does not escape."""
        peak = float(
            np.abs(self.modulo(difference)[..., : self._owned] * self._units).max(initial=0)
        )
        return self.comm.allreduce(peak, MPI.MAX) if self.comm.size > 1 else peak

    def moments(self, u: np.ndarray) -> np.ndarray:
        """Each field's mean and spread, in its own units. A shift in space leaves them alone."""
        values, count = u[: self._owned], self.discrete.count
        means = self.sum(np.bincount(self._fields, self._shares * values, count))
        squares = self._shares * (values - means[self._fields]) ** 2
        return np.array([means, np.sqrt(self.sum(np.bincount(self._fields, squares, count)))])

    def unlike(self, moments: np.ndarray, others: np.ndarray) -> float:
        """The difference of two patterns' moments, relative to the patterns."""
        gap, size = (np.linalg.norm(m / self.scales) for m in (moments - others, others[1]))
        return float(gap / size) if size else np.inf

    def spectrum(self, u: np.ndarray) -> np.ndarray:
        """For each wave along the periodic directions, a column of its amplitudes in the fields."""
        values = self._harmonics(u) / self.scales[:, None, None]
        # The other half are their conjugates, and the one in the middle is no wave.
        return values.reshape(-1, values.shape[-1])[:, values.shape[-1] // 2 + 1 :]

    @cached_property
    def _harmonics(self) -> Harmonics:
        axes = np.flatnonzero(self.discrete.domain.layout.periodic).tolist()
        return Harmonics(self.discrete, axes, _HARMONICS[len(axes) - 1])
