"""The value of an expression at a point, as a form.

It is an integral over the cells that hold the point, by a quadrature rule of that one point. A rule
is compiled into its form, and one form serves all levels of a solve. So the form has a term for
each place that the point has in a cell of any level, and a level fills only its own terms' regions.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ..runtime.errors import Error, InputError
from ..runtime.parallel import bounds
from .grid import Grid
from .interpolation import NEAR, cells_at
from .layout import Layout


@dataclass(frozen=True, order=True)
class _Place:
    """Where the point lies in the reference cell, and how many cells share it."""

    reference: tuple[float, ...]
    sharers: int

    def distance(self, other: "_Place") -> float:
        gap = np.abs(np.subtract(self.reference, other.reference)).max()
        return gap + abs(self.sharers - other.sharers)


def value_at(layout: Layout, expression: ufl.core.expr.Expr, point: ArrayLike) -> ufl.Form:
    if not isinstance(expression, ufl.core.expr.Expr) or expression.ufl_shape:
        raise InputError(
            "The value at a point is that of a scalar UFL expression with no measure, "
            "as in domain.at(u.dx(0), 0.5)."
        )
    x = _coordinates(layout, point)
    places = sorted({p for part in layout.comm.allgather(_located(layout, x)[1]) for p in part})
    if not places:
        raise InputError(f"The point {x.tolist()} lies outside the mesh.")
    for grid in _coarser(layout.grid):
        places += sorted(set(_places_in(grid, x)) - set(places))
    names = [f"#at {x.tolist()} {i}" for i in range(len(places))]

    def name_cells(level: Layout) -> None:
        cells, found = _located(level, x)
        gaps = np.reshape([[a.distance(b) for b in places] for a in found], (-1, len(places)))
        if level.comm.allreduce(bool((gaps.min(1) > 10 * NEAR).any()), MPI.LOR):
            raise Error(f"The value at {x.tolist()} was not prepared for this mesh.")
        for i, name in enumerate(names):
            level.add("region", name, cells[gaps.argmin(1) == i])

    if ("region", names[0]) not in layout.groups:
        name_cells(layout)
        layout.recipes |= {("region", name): name_cells for name in names}
    density = expression / abs(ufl.JacobianDeterminant(layout.mesh))
    return sum(density * _measure(layout, *term) for term in zip(names, places))


def _coordinates(layout: Layout, point: ArrayLike) -> np.ndarray:
    dim = layout.mesh.geometry.dim
    try:
        x = np.array(point, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        x = np.empty(0)
    if x.shape != (dim,) or not np.isfinite(x).all():
        raise InputError(f"A point of this mesh has {dim} finite coordinate(s), unlike {point!r}.")
    return x


def _measure(layout: Layout, name: str, place: _Place) -> ufl.Measure:
    # Lists, as a form's signature would hold an array only to the digits that NumPy prints.
    rule = {"quadrature_points": [list(place.reference)], "quadrature_weights": [1 / place.sharers]}
    return ufl.Measure(
        "cell",
        layout.mesh,
        layout.find("region", name).id,
        metadata=rule | {"quadrature_rule": "custom", "quadrature_degree": 0},
        subdomain_data=layout.subdomains["cell"],
    )


def _places(references: list[np.ndarray], sharers: int) -> list[_Place]:
    """Rounded, so that equal places are one term, and a form is the same on any ranks."""
    return [_Place(tuple((r.clip(0, 1).round(12) + 0.0).tolist()), sharers) for r in references]


def _located(layout: Layout, x: np.ndarray) -> tuple[np.ndarray, list[_Place]]:
    """This rank's own cells that hold x or its image across a seam, and its place in each."""
    low, high = bounds(layout.comm, layout.mesh.geometry.x[:, : len(x)])
    lengths = high - low
    shifts = [(-size, 0, size) if wraps else (0,) for size, wraps in zip(lengths, layout.periodic)]
    cells, references = cells_at(layout.mesh, x + np.array(list(itertools.product(*shifts))))
    return cells, _places(list(references), layout.comm.allreduce(len(cells)))


def _coarser(grid: Grid | None) -> Iterator[Grid]:
    while grid and grid.halved() != grid:
        yield (grid := grid.halved())


def _places_in(grid: Grid, x: np.ndarray) -> list[_Place]:
    """What `_located` would find on the mesh of `grid`, with the cells of `grid_cells`."""
    position = (x - grid.lower) / np.subtract(grid.upper, grid.lower) * grid.counts
    offsets = [
        [at - k for k in range(round(at) - 1, round(at) + 1) if wraps or 0 <= k < count]
        for at, count, wraps in zip(position, grid.counts, grid.periodic)
    ]
    references = [np.array(offset) for offset in itertools.product(*offsets)]
    if grid.shape in ("triangle", "tetrahedron"):
        orders = (order for r in references for order in itertools.permutations(r))
        references = [-np.diff(order, append=0) for order in orders]
        inside = [r for r in references if r.min() >= -NEAR and r.sum() <= 1 + NEAR]
    else:
        inside = [r for r in references if r.min() >= -NEAR and r.max() <= 1 + NEAR]
    return _places(inside, len(inside))
