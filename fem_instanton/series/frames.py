"""Fields over time, as plain data."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from ..domains.fields import fields, local_size, scalar_elements, with_ghosts
from ..domains.interpolation import Interpolation, in_time
from ..runtime.errors import InputError
from ..runtime.parallel import Comm

type Times = Sequence[float] | np.ndarray


class Frames:
    """One row of `array` for each of `times`: this rank's values, as in a Function's `x.array`."""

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
        self.signed = signed  # pictures centre its colours on zero
        self.boundary = boundary  # it is zero, and means nothing, off the boundary
        self.comm: Comm = space.mesh.comm


def is_uniform(frames: Frames) -> bool:
    """Whether each field is one number: a scalar noise, or an SDE's variable."""
    dofmap = frames.space.dofmap
    count = dofmap.index_map.size_global * dofmap.index_map_bs
    return count == len(list(scalar_elements(frames.space.ufl_element())))


def uniform_values(frames: Frames) -> np.ndarray:
    """Such numbers on every rank, as (times, fields). Collective."""
    mine = [frames.array[:, f.dofs[0, 0]] for f in fields(frames.space) if len(f.dofs)]
    return np.array(next(filter(len, frames.comm.allgather(mine)))).T


def check_time(frames: Frames, time: float) -> None:
    times = frames.times
    slack = 0.51 * np.diff(times).max(initial=0)  # noise sits mid-step
    if len(times) > 1 and not times[0] - slack <= time <= times[-1] + slack:
        raise InputError(f"t = {time} lies outside {times[0]:g} to {times[-1]:g}.")


def rows_at(frames: Frames, times: Times) -> np.ndarray:
    return in_time(frames.times, frames.array, times)


def rows_between(frames: Frames, first: int, end: int) -> Frames:
    times, rows = frames.times[first:end], frames.array[first:end]
    return Frames(frames.space, times, rows, frames.names, frames.signed, frames.boundary)


def carry(comm: Comm, frames: Frames | None, space: fem.FunctionSpace | None) -> Frames | None:
    """Interpolate `frames` into `space`. Each is None on the ranks of `comm` that lack its mesh."""
    if all(comm.allgather(frames is not None and frames.space is space)):
        return frames
    outline = frames and (frames.times, frames.names, frames.signed, frames.boundary)
    times, *traits = next(filter(None, comm.allgather(outline)))
    array = np.zeros((len(times), 0 if space is None else local_size(space)))
    sources, targets = (
        fields(frames.space) if frames else [],
        [] if space is None else fields(space),
    )
    Interpolation(comm, sources, targets).apply(frames.array if frames else array[:, :0], array)
    return None if space is None else Frames(space, times, with_ghosts(space, array), *traits)
