"""States moved along periodic directions."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from ..domains.fields import fields
from ..domains.interpolation import Interpolation
from ..domains.states import State, as_function
from ..runtime.errors import InputError
from ..statement.model import Model


def shift(model: Model, state: State, by: float | Sequence[float]) -> fem.Function:
    """The state moved by the vector `by` along periodic directions: u(x − by). Collective."""
    domain, space = model.domain, model.state.function_space
    offset = np.array(by, dtype=float, ndmin=1)
    if offset.shape != (len(domain.layout.periodic),) or not np.isfinite(offset).all():
        raise InputError(f"A shift needs {len(domain.layout.periodic)} finite number(s), not {by}.")
    axes = np.flatnonzero(offset)
    if not np.array(domain.layout.periodic)[axes].all():
        raise InputError("A state can be shifted only along periodic directions of its domain.")
    x = domain.mesh.geometry.x[:, axes]
    low = np.min(domain.comm.allgather(x.min(0, initial=np.inf)), axis=0)
    high = np.max(domain.comm.allgather(x.max(0, initial=-np.inf)), axis=0)

    def origin(points: np.ndarray) -> np.ndarray:
        points = points.copy()
        points[:, axes] = low + (points[:, axes] - offset[axes] - low) % (high - low)
        return points

    given, moved = as_function(space, state, "The state"), fem.Function(space)
    interpolation = Interpolation(domain.comm, fields(space), fields(space), origin)
    interpolation.apply(given.x.array[None], moved.x.array[None])
    moved.x.scatter_forward()
    return moved
