"""Meshes that are finer than a model's own."""

from dataclasses import replace

import basix
import numpy as np

from ..algebra.discretisation import groups_used, is_movable
from ..domains.boxes import grid_cells
from ..domains.cells import Cells, gather
from ..domains.grid import Grid
from ..runtime.parallel import on_root
from ..statement.model import Model
from .meshes import MeshDescription


def finer_mesh(model: Model, coarser: MeshDescription | None = None) -> MeshDescription | None:
    """Half the spacing of `coarser`, or of the model's own mesh, if the model can be stated there.

    It covers the same domain, so a polygon stays one. Collective.
    """
    home, groups = model.domain, groups_used(model, [])
    if not is_movable(model, []):
        return None
    grid = coarser or home.layout.grid
    if isinstance(grid, Grid) and groups <= home.layout.recipes.keys():
        return replace(grid, counts=tuple(2 * n for n in grid.counts))
    cells = coarser if isinstance(coarser, Cells) else gather(home)
    return on_root(home.comm, lambda: _divided(cells) if cells.degree == 1 else None)


def _divided(cells: Cells) -> Cells:
    """Each cell cut into 2, 4 or 8 like ones. A new node is known by the old ones that span it."""
    weights, topology = _children(cells.shape), basix.topology(basix.CellType[cells.shape])

    def numbered(old: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spans = np.sort(np.where(weights > 0, old[:, None, None], -1)).reshape(-1, old.shape[1])
        _, first, numbers = np.unique(spans, axis=0, return_index=True, return_inverse=True)
        return numbers.reshape(-1, old.shape[1]), first

    nodes, first = numbered(cells.nodes)
    points = np.einsum("kvw,cwd->ckvd", weights, cells.points[cells.nodes])
    fine = replace(
        cells, points=points.reshape(-1, points.shape[-1])[first], nodes=nodes, groups={}
    )
    if cells.vertices is not None:
        fine.vertices = numbered(cells.vertices)[0]
    for (kind, name), pairs in cells.groups.items():
        entities = topology[{"region": -1, "boundary": -2, "point": 0}[kind]]
        # [old entity, child, new entity]: whether the new one lies in the old one
        within = np.array(
            [np.isclose(weights[:, entities][..., old].sum(-1), 1).all(-1) for old in entities]
        )
        row, child, entity = np.nonzero(within[pairs[:, 1]])
        fine.groups[kind, name] = np.column_stack([len(weights) * pairs[row, 0] + child, entity])
    return fine


def _children(shape: str) -> np.ndarray:
    """[child, its vertex, the parent's vertex]: the weights that place one among the others."""
    kind = basix.CellType[shape]
    dim = basix.geometry(kind).shape[1]
    box = grid_cells(Grid((0,) * dim, (1,) * dim, (2,) * dim, (False,) * dim, shape))
    corners = box.points[box.nodes]
    if shape in ("triangle", "tetrahedron"):  # Kuhn's simplex 1 ≥ x ≥ y ≥ z ≥ 0, made the reference
        corners = -np.diff(corners, append=0)
        corners = corners[(corners >= 0).all(axis=(1, 2))]
    element = basix.create_element(basix.ElementFamily.P, kind, 1)
    weights = element.tabulate(0, corners.reshape(-1, dim))[0, ..., 0]
    return weights.round(12).reshape(len(corners), corners.shape[1], -1)
