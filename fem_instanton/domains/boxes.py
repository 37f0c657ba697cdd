"""Intervals, rectangles and boxes with named sides, periodic in any direction."""

import itertools
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ..runtime.errors import InputError, counting, one_of
from ..runtime.parallel import Comm
from .cells import Cells, distribute, require_room_for
from .domain import Domain
from .grid import Grid
from .layout import Predicate

_SIDES = {
    1: [("left", "right")],
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}
_SHAPES = {1: ["interval"], 2: ["triangle", "quadrilateral"], 3: ["tetrahedron", "hexahedron"]}


def meshed(grid: Grid, comm: Comm) -> Domain:
    """The domain of `grid`, with its sides named. Collective."""
    require_room_for(comm, grid.cell_count)
    domain = distribute(comm, grid_cells(grid) if comm.rank == 0 else None)
    domain.layout.grid = grid
    for axis, names in enumerate(_SIDES[len(grid.counts)]):
        width = (grid.upper[axis] - grid.lower[axis]) / grid.counts[axis]
        for name, at in zip(names, (grid.lower[axis], grid.upper[axis])):
            if not grid.periodic[axis]:
                domain.name_boundary(name, _near(axis, at, 1e-3 * width))
    return domain


def _near(axis: int, at: float, margin: float) -> Predicate:
    return lambda x: np.abs(x[axis] - at) < margin


def grid_cells(grid: Grid) -> Cells:
    dim, counts = len(grid.counts), np.array(grid.counts)
    if grid.shape in ("quadrilateral", "hexahedron"):
        pattern = np.array([[c[::-1] for c in itertools.product((0, 1), repeat=dim)]])
    else:  # Kuhn's simplices, which match across the faces of neighbouring boxes
        steps = [np.eye(dim, dtype=int)[list(p)] for p in itertools.permutations(range(dim))]
        pattern = np.array([np.vstack([np.zeros(dim, int), s.cumsum(0)]) for s in steps])
    origins = np.indices(grid.counts).reshape(dim, -1).T
    corners = (origins[:, None, None] + pattern).reshape(-1, pattern.shape[1], dim)
    index = tuple(np.moveaxis(corners, -1, 0))
    lattice = np.indices(tuple(counts + 1)).reshape(dim, -1).T / counts
    points = grid.lower + lattice * np.subtract(grid.upper, grid.lower)
    cells = Cells(grid.shape, 1, points, np.ravel_multi_index(index, counts + 1))
    if any(grid.periodic):
        cells.vertices = np.ravel_multi_index(index, counts + 1 - grid.periodic, mode="wrap")
        cells.periodic = grid.periodic
    return cells


def _grid(
    dim: int,
    lower: Sequence[float],
    upper: Sequence[float],
    cells: int | Sequence[int],
    periodic: bool | str | Sequence[bool],
    shape: str,
) -> Grid:
    counts = np.ravel(cells).tolist() * (1 if np.ndim(cells) else dim)
    if not np.shape(lower) == np.shape(upper) == np.shape(counts) == (dim,):
        raise InputError(f"The corners and the cell counts need {dim} entries each.")
    if not (np.isfinite([lower, upper]).all() and np.less(lower, upper).all()):
        raise InputError(f"The upper corner {upper} must lie above the lower corner {lower}.")
    axes = "xyz"[:dim]
    if np.ndim(periodic) and np.shape(periodic) != (dim,):
        raise InputError(f'periodic names directions, as in "x", or has {dim} flags: {periodic}.')
    flags = np.broadcast_to(periodic, dim)
    chosen = periodic if isinstance(periodic, str) else list(itertools.compress(axes, flags))
    wrapped = {one_of("direction", axis, list(axes)) for axis in chosen}
    for axis, count in zip(axes, counts):
        if counting("cells", count) < 3 and axis in wrapped:
            raise InputError(f"The periodic direction {axis} needs at least 3 cells, not {count}.")
    return Grid(
        tuple(map(float, lower)),
        tuple(map(float, upper)),
        tuple(map(int, counts)),
        tuple(axis in wrapped for axis in axes),
        one_of("cell shape", shape, _SHAPES[dim]),
    )


def interval(
    lower: float, upper: float, *, cells: int, periodic: bool = False, comm: Comm = MPI.COMM_WORLD
) -> Domain:
    """The interval [lower, upper], with the ends "left" and "right" or a ring if `periodic`."""
    return meshed(_grid(1, [lower], [upper], cells, periodic, "interval"), comm)


def rectangle(
    lower: Sequence[float],
    upper: Sequence[float],
    *,
    cells: int | Sequence[int],
    periodic: bool | str | Sequence[bool] = False,
    shape: str = "triangle",
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """A rectangle with the sides "left", "right" (x) and "bottom", "top" (y).

    `periodic` names directions, as in "x" or "xy"; these have no sides. `shape` is
    "triangle" or "quadrilateral".
    """
    return meshed(_grid(2, lower, upper, cells, periodic, shape), comm)


def box(
    lower: Sequence[float],
    upper: Sequence[float],
    *,
    cells: int | Sequence[int],
    periodic: bool | str | Sequence[bool] = False,
    shape: str = "tetrahedron",
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """A box with the faces "left", "right" (x), "front", "back" (y) and "bottom", "top" (z).

    `periodic` names directions, as in "xz"; these have no faces. `shape` is "tetrahedron"
    or "hexahedron".
    """
    return meshed(_grid(3, lower, upper, cells, periodic, shape), comm)
