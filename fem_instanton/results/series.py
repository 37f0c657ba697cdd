"""Fields over time, as users get them: to sample, draw and export."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..domains.fields import fields, local_size
from ..domains.interpolation import Interpolation, Probe
from ..pictures import datasets, figures, viewer
from ..pictures.selection import Choice, select, selection
from ..runtime.errors import InputError, number, one_of
from ..runtime.files import File
from ..runtime.parallel import Comm, await_all
from ..series.frames import Frames, carry, check_time, is_uniform, rows_at, uniform_values

if TYPE_CHECKING:
    import pyvista
    from matplotlib.axes import Axes


class Series(Frames):
    """One or more scalar fields at a sequence of times. Its methods are collective.

    `series["q"]` is the series of one field.

    Attributes:
        space: The function space.
        times: The times, in increasing order.
        array: One row for each time: this rank's values, as in a Function's `x.array`.
        names: The names of the fields.
    """

    def __repr__(self) -> str:
        span = f"{len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}"
        return f"<Series of {', '.join(self.names)} at {span}>"

    def __getitem__(self, name: str) -> Series:
        field = fields(self.space)[self.names.index(one_of("field", name, self.names))]
        if len(self.names) == 1:
            return self
        space = fem.functionspace(self.space.mesh, field.element)
        array = np.zeros((len(self.times), local_size(space)))
        Interpolation(self.comm, [field], fields(space)).apply(self.array, array)
        return Series(space, self.times, array, [name], self.signed, self.boundary)

    def at(self, time: float) -> fem.Function:
        """A new Function with the state at `time`, linear between the stored times."""
        check_time(self, time := number("time", time))
        function = fem.Function(self.space)
        function.x.array[:] = rows_at(self, [time])[0]
        return function

    def sample(self, points: ArrayLike | None = None) -> np.ndarray:
        """The values at `points`, on every rank, with the shape (times, points, fields).

        `points` has one row for each point; in 1D, a list of numbers will do. An SDE's variables
        and a scalar noise need none, and give the shape (times, fields).
        """
        mesh, comm = self.space.mesh, self.comm
        await_all(comm)
        if points is None:
            if not is_uniform(self):
                raise InputError("These fields vary in space, so sample needs points.")
            return uniform_values(self)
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
        self,
        file: File | None = None,
        *,
        times: Sequence[float] | None = None,
        ax: Axes | None = None,
        fields: Choice | None = None,
    ) -> None:
        """Draw the fields into `file`, into the matplotlib axes `ax`, or else on the screen.

        1D gives a space-time map, 2D snapshots at `times`, and 3D their isosurfaces.
        Only rank 0 draws, so `ax` may be None on the others. It takes one panel.
        `fields` chooses or derives what to draw, as in `Result.plot`; the default is all.
        """
        figures.plot_series(select(self, selection(self.names, fields)), file, times, ax)

    def animate(self, file: File, *, frames: int = 50, fields: Choice | None = None) -> None:
        """Write an animated GIF, with fixed colour ranges. `fields` is as in `plot`."""
        figures.animate(select(self, selection(self.names, fields)), file, frames)

    def viewer(self, *, frames: int = 100) -> pyvista.Plotter | None:
        """An interactive scene with a slider for time, on rank 0. Open it with its `show()`."""
        return viewer.viewer(self, frames)

    def dataset(self, time: float | None = None) -> pyvista.UnstructuredGrid | None:
        """A pyvista grid of the whole mesh on rank 0, and None on the others.

        It holds the fields at `time`, by default the last.
        """
        return datasets.Canvas(self).grid_at(self.times[-1] if time is None else time)

    def export(self, file: File, *, frames: int | None = None) -> None:
        """Write a `.pvd` time series for ParaView: every time, or `frames` evenly spaced ones."""
        datasets.export(self, file, frames)


def as_series(frames: Frames) -> Series:
    return Series(
        frames.space, frames.times, frames.array, frames.names, frames.signed, frames.boundary
    )


def bring_home(comm: Comm, frames: Frames | None, space: fem.FunctionSpace) -> Series:
    """Frames that some of the ranks hold, as a series in a `space` of all of them. Collective."""
    carried = carry(comm, frames, space)
    assert carried
    return as_series(carried)
