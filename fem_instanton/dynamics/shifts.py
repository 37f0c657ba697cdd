"""States moved along periodic directions."""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem

from ..domains.fields import fields, with_ghosts
from ..domains.interpolation import Interpolation
from ..domains.states import State, as_function
from ..runtime.errors import InputError
from ..runtime.parallel import bounds
from ..statement.model import Model

type Move = Callable[[np.ndarray], np.ndarray]  # of points in space, or of rows of states


def shift(model: Model, state: State, by: float | Sequence[float]) -> fem.Function:
    """The state moved by the vector `by` along periodic directions: u(x − by). Collective."""
    domain, space = model.domain, model.state.function_space
    offset = np.array(by, dtype=float, ndmin=1)
    if offset.shape != (len(domain.layout.periodic),) or not np.isfinite(offset).all():
        raise InputError(f"A shift needs {len(domain.layout.periodic)} finite number(s), not {by}.")
    if not np.array(domain.layout.periodic)[offset != 0].all():
        raise InputError("A state can be shifted only along periodic directions of its domain.")
    function = as_function(space, state, "The state")
    function.x.array[:] = shifted(space, offset)(function.x.array[None])[0]
    return function


def shifted(space: fem.FunctionSpace, offset: np.ndarray) -> Move:
    """Moves rows of values by `offset`, round the mesh's bounding box."""
    axes = np.flatnonzero(offset)
    low, high = bounds(space.mesh.comm, space.mesh.geometry.x[:, axes])

    def origin(points: np.ndarray) -> np.ndarray:
        points = points.copy()
        points[:, axes] = low + (points[:, axes] - offset[axes] - low) % (high - low)
        return points

    return moved(space, origin)


def moved(space: fem.FunctionSpace, origin: Move) -> Move:
    """Takes rows of values to those that they have at the `origin` of each point."""
    interpolation = Interpolation(space.mesh.comm, fields(space), fields(space), origin)

    def move(rows: np.ndarray) -> np.ndarray:
        interpolation.apply(rows, out := np.zeros_like(rows))
        return with_ghosts(space, out)

    return move
