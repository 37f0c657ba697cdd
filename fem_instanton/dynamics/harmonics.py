"""Fourier coefficients of states along periodic directions, on any mesh."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..algebra.discretisation import Discretisation
from ..domains.fields import fields
from ..runtime.parallel import bounds

_WALL_MODES = 4  # cosines across each other direction, as a pattern's mean may vanish


class Harmonics:
    """Those along `axes` that the mesh resolves, up to the wave number `most`.

    Attributes:
        cells: About how many lie along each of the axes.
        numbers: Rows of whole wave numbers, one for each harmonic.
    """

    def __init__(self, discrete: Discretisation, axes: Sequence[int], most: float) -> None:
        self._discrete, layout, axes = discrete, discrete.domain.layout, list(axes)
        across = layout.cell_count ** (1 / discrete.mesh.topology.dim)
        self.cells = [layout.grid.counts[a] if layout.grid else across for a in axes]
        limits = (int(min(most, (cells - 1) / 2)) for cells in self.cells)
        ranges = [np.arange(-n, n + 1) for n in limits]
        self.numbers = np.array(list(itertools.product(*ranges)), int)
        low, high = bounds(discrete.comm, discrete.mesh.geometry.x)
        walls = [a for a in np.flatnonzero(high - low) if a not in axes and not discrete.is_sde]
        self._fields = []
        for number, field in enumerate(fields(discrete.space)):
            dofs = field.representatives[0]
            x = np.zeros((len(dofs), 3)) if discrete.is_sde else field.coordinates() - low
            x, dofs = x[dofs < discrete.owned], dofs[dofs < discrete.owned]
            x /= np.where(high > low, high - low, 1)
            weights = discrete.volumes[dofs] / discrete.comm.allreduce(discrete.volumes[dofs].sum())
            cosines = (np.cos(np.pi * n * x[:, a]) for a in walls for n in range(1, _WALL_MODES))
            shapes = np.array([np.ones(len(x)), *cosines]) * weights * discrete.evolving[number]
            waves = [np.exp(-2j * np.pi * np.outer(k, x[:, a])) for k, a in zip(ranges, axes)]
            self._fields.append((dofs, shapes, waves or [np.ones((1, len(x)))]))

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """For each field, each shape across the walls, and each harmonic. Collective."""
        parts = []
        for dofs, shapes, (*waves, last) in self._fields:
            values = shapes * u[dofs]
            for wave in waves:  # axis by axis, so that no matrix holds all harmonics
                values = values[..., None, :] * wave
            parts.append((values @ last.T).reshape(len(shapes), -1))
        return self._discrete.comm.allreduce(np.array(parts))
