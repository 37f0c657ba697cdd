"""Fields over time."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
from dolfinx import fem

from ..domains.fields import fields, local_size, scalar_elements, with_ghosts
from ..domains.interpolation import Interpolation, Probe
from ..runtime.errors import InputError, one_of
from ..runtime.parallel import Comm, await_all

type Path = str | PathLike[str]


class Series:
    """One or more scalar fields at a sequence of times. Its methods are collective.

    `series["q"]` is the series of one field.

    Attributes:
        space: The function space.
        times: The times, in increasing order.
        array: One row for each time: this rank's values, as in a Function's `x.array`.
        names: The names of the fields.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        times: np.ndarray,
        array: np.ndarray,
        names: Sequence[str],
        signed: bool = False,
        boundary: bool = False,
    ) -> None:
        self.space, self.times, self.array, self.names = space, times, array, tuple(names)
        self._signed = signed  # pictures centre its colours on zero
        self._boundary = boundary  # it is zero, and means nothing, off the boundary
        self._comm: Comm = space.mesh.comm

    def __repr__(self) -> str:
        span = f"{len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}"
        return f"<Series of {', '.join(self.names)} at {span}>"

    def __getitem__(self, name: str) -> "Series":
        field = fields(self.space)[self.names.index(one_of("field", name, self.names))]
        if len(self.names) == 1:
            return self
        space = fem.functionspace(self.space.mesh, field.element)
        array = np.zeros((len(self.times), local_size(space)))
        Interpolation(self._comm, [field], fields(space)).apply(self.array, array)
        return Series(space, self.times, array, [name], self._signed, self._boundary)

    def at(self, time: float) -> fem.Function:
        """A new Function with the state at `time`, linear between the stored times."""
        self._check_time(time)
        function = fem.Function(self.space)
        function.x.array[:] = self._rows([time])[0]
        return function

    def sample(self, points: Any = None) -> np.ndarray:
        """The values at `points`, on every rank, with the shape (times, points, fields).

        `points` has one row for each point; in 1D, a list of numbers will do. An SDE's variables
        and a scalar noise need none, and give the shape (times, fields).
        """
        mesh, comm = self.space.mesh, self._comm
        await_all(comm)
        if points is None:
            if not self._uniform:
                raise InputError("These fields vary in space, so sample needs points.")
            mine = [self.array[:, f.dofs[0, 0]] for f in fields(self.space) if len(f.dofs)]
            return np.array(next(filter(len, comm.allgather(mine)))).T
        given = np.array(points, dtype=float, ndmin=1)
        given = given.reshape(-1, 1 if mesh.geometry.dim == 1 else given.shape[-1])
        if not mesh.geometry.dim <= given.shape[1] <= 3:
            raise InputError(f"Each point needs {mesh.geometry.dim} coordinates.")
        x = np.pad(given, ((0, 0), (0, 3 - given.shape[1])))
        probe = Probe(comm, mesh, x)
        if not probe.inside.all():
            raise InputError(f"The point {given[~probe.inside][0]} lies outside the mesh.")
        out = np.zeros((len(self.names), len(self.times), len(x)))
        for field, values in zip(fields(self.space), out):
            probe.evaluate(field, self.array, values, np.arange(len(x)))
        return np.moveaxis(out, 0, -1)

    def plot(
        self, file: Path | None = None, *, times: Sequence[float] | None = None, ax: Any = None
    ) -> None:
        """Draw the fields into `file`, into the matplotlib axes `ax`, or else on the screen.

        1D gives a space-time map, 2D a row of snapshots at `times`, 3D slices and isosurfaces.
        Only rank 0 draws, so `ax` may be None on the others. It takes one panel.
        """
        from ..pictures.figures import plot_series

        plot_series(self, file, times, ax)

    def animate(self, file: Path, *, frames: int = 50) -> None:
        """Write an animated GIF, with fixed colour ranges."""
        from ..pictures.figures import animate

        animate(self, file, frames)

    def dataset(self, time: float | None = None) -> Any:
        """A pyvista grid of the whole mesh on rank 0, and None on the others.

        It holds the fields at `time`, by default the last.
        """
        from ..pictures.datasets import Canvas

        return Canvas(self).grid_at(self.times[-1] if time is None else time)

    def export(self, file: Path, *, frames: int | None = None) -> None:
        """Write a `.pvd` time series for ParaView: every time, or `frames` evenly spaced ones."""
        from ..pictures.datasets import export

        export(self, file, frames)

    @property
    def _uniform(self) -> bool:
        """Whether each field is one number: a scalar noise, or an SDE's variable."""
        count = self.space.dofmap.index_map.size_global * self.space.dofmap.index_map_bs
        return count == len(list(scalar_elements(self.space.ufl_element())))

    def _check_time(self, time: float) -> None:
        slack = np.ptp(self.times) / max(len(self.times) - 1, 1) * 0.51  # noise sits mid-step
        if len(self.times) > 1 and not self.times[0] - slack <= time <= self.times[-1] + slack:
            raise InputError(f"t = {time} lies outside {self.times[0]:g} to {self.times[-1]:g}.")

    def _rows(self, times: Any) -> np.ndarray:
        return in_time(self.times, self.array, times)


def in_time(known: np.ndarray, rows: np.ndarray, times: Any) -> np.ndarray:
    """Interpolate linearly between `rows`, and hold the first and the last beyond them."""
    position = np.interp(times, known, np.arange(len(known)))
    out = np.empty((len(position), rows.shape[1]))
    for row, at in zip(out, position):
        before = int(at)
        row[:] = rows[before] + (at - before) * (
            rows[min(before + 1, len(rows) - 1)] - rows[before]
        )
    return out


def carry(comm: Comm, series: Series | None, space: fem.FunctionSpace | None) -> Series | None:
    """Interpolate `series` into `space`. Each is None on the ranks of `comm` that lack its mesh."""
    if all(comm.allgather(series is not None and series.space is space)):
        return series
    outline = series and (series.times, series.names, series._signed, series._boundary)
    times, *traits = next(filter(None, comm.allgather(outline)))
    array = np.zeros((len(times), 0 if space is None else local_size(space)))
    sources, targets = (
        fields(series.space) if series else [],
        [] if space is None else fields(space),
    )
    Interpolation(comm, sources, targets).apply(series.array if series else array[:, :0], array)
    return None if space is None else Series(space, times, with_ghosts(space, array), *traits)
