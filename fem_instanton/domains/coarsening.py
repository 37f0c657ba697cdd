"""A mesh with about twice the spacing of a given one, on some of its own vertices."""

import itertools
from collections.abc import Set
from dataclasses import replace

import basix
import numpy as np
from scipy import sparse, spatial

from .boxes import grid_cells
from .cells import Cells
from .grid import Grid
from .layout import Key

_BEND = 0.15  # a boundary's normals span a further direction when they part by about 45°


def coarsened(fine: Cells, keys: Set[Key]) -> Cells | None:
    """With the groups `keys`. None unless it has the shape of `fine`, and far fewer cells."""
    flat = fine.points.shape[1] == len(_topology(fine)) - 1
    if fine.degree > 1 or fine.vertices is not None or not flat:
        return None
    fine = replace(fine, groups={key: fine.groups[key] for key in keys})
    coarse = _thinned_lattice(fine) or _triangulated(fine)
    if not (coarse and 0 < coarse.cell_count <= 0.6 * fine.cell_count):
        return None
    coarse.variant = fine.variant
    for key, group in [*fine.groups.items(), (("boundary", ""), _outline(fine))]:
        moved = _moved(fine, coarse, key[0], group)
        sizes = _size(fine, key[0], group), _size(coarse, key[0], moved)
        if not np.isclose(*sizes, rtol=0.05, atol=0):
            return None
        if key in keys:
            coarse.groups[key] = moved
    return coarse


def _topology(cells: Cells) -> list[list[list[int]]]:
    return basix.topology(basix.CellType[cells.shape])


def _nodes(cells: Cells, kind: str, pairs: np.ndarray) -> np.ndarray:
    """Those of some cells, facets or vertices, each given as (cell, local number)."""
    local = np.array(_topology(cells)[{"region": -1, "boundary": -2, "point": 0}[kind]])
    return cells.nodes[pairs[:, :1], local[pairs[:, 1]]]


def _all(cells: Cells, width: int) -> np.ndarray:
    return np.indices((len(cells.nodes), width)).reshape(2, -1).T


def _outline(cells: Cells, within: np.ndarray | None = None) -> np.ndarray:
    """The facets that only one cell has, of all cells or of those `within`."""
    pairs = _all(cells, len(_topology(cells)[-2]))
    pairs = pairs if within is None else pairs[np.isin(pairs[:, 0], within)]
    facets = np.sort(_nodes(cells, "boundary", pairs))
    order = np.lexsort(facets.T)
    same = (np.diff(facets[order], axis=0) == 0).all(1)
    return pairs[order[~(np.append(same, False) | np.append(False, same))]]


def _size(cells: Cells, kind: str, pairs: np.ndarray) -> float:
    """The measure of a group, up to a factor that depends on the cell's shape alone."""
    x, dim = cells.points[_nodes(cells, kind, pairs)], cells.points.shape[1]
    dim = {"region": dim, "boundary": dim - 1, "point": 0}[kind]
    spans = (x - x[:, :1])[:, [1, 2, 4 if x.shape[1] == 8 else 3][:dim]]
    return float(np.sqrt(np.abs(np.linalg.det(spans @ spans.mT))).sum())


def _moved(fine: Cells, coarse: Cells, kind: str, group: np.ndarray) -> np.ndarray:
    """The coarse entities whose nearest fine one is in `group`."""

    def middles(cells: Cells, pairs: np.ndarray) -> np.ndarray:
        return cells.points[_nodes(cells, kind, pairs)].mean(1)

    if kind == "point":
        pairs = _all(coarse, coarse.nodes.shape[1])
        x = middles(coarse, pairs)
        return pairs[spatial.KDTree(middles(fine, group)).query(x)[0] == 0]
    theirs, ours = (_all(c, 1) if kind == "region" else _outline(c) for c in (fine, coarse))
    nearest = theirs[spatial.KDTree(middles(fine, theirs)).query(middles(coarse, ours))[1]]
    return ours[np.isin(nearest @ [8, 1], group @ [8, 1])]


def _thinned_lattice(fine: Cells) -> Cells | None:
    """Every other plane of a mesh whose vertices form a lattice, however graded."""
    axes = []
    for x in np.sort(fine.points.T):
        axes.append(x[np.append(True, np.diff(x) > 1e-10 * np.ptp(x))])
    if np.prod([float(len(x)) for x in axes]) != len(fine.points):
        return None
    counts = tuple(len(x) - 1 for x in axes)
    grid = Grid((0,) * len(axes), counts, counts, (False,) * len(axes), fine.shape).halved()
    coarse = grid_cells(grid)
    planes = np.rint(coarse.points).astype(int).T
    return replace(coarse, points=np.column_stack([x[i] for x, i in zip(axes, planes)]))


def _triangulated(fine: Cells) -> Cells | None:
    """Delaunay's simplices on vertices of which no two were neighbours."""
    if fine.shape not in ("triangle", "tetrahedron"):
        return None
    points = fine.points[_chosen(fine)]
    try:
        nodes = spatial.Delaunay((points - points.mean(0)) / np.ptp(points)).simplices
    except spatial.QhullError:  # too few, or all in a plane
        return None
    spans = points[nodes[:, 1:]] - points[nodes[:, :1]]
    solid = np.abs(np.linalg.det(spans)) > 1e-7 * np.linalg.norm(spans, axis=2).prod(1)
    nodes = nodes[solid][_inside(fine, points[nodes[solid]].mean(1))]
    used, numbers = np.unique(nodes, return_inverse=True)
    return Cells(fine.shape, 1, points[used], numbers.reshape(nodes.shape))


def _chosen(fine: Cells) -> np.ndarray:
    """Corners first, then vertices on ridges, on boundaries and interfaces, and all others."""
    count, dim = fine.points.shape
    outline = _outline(fine)
    seams = [_outline(fine, g[:, 0]) for (kind, _), g in fine.groups.items() if kind == "region"]
    facets = _nodes(fine, "boundary", np.vstack([outline, *seams]))
    spans = fine.points[facets[:, 1:]] - fine.points[facets[:, :1]]
    normals, spread = np.linalg.svd(spans)[2][:, -1], np.zeros((count, dim, dim))
    np.add.at(spread, facets, (normals[:, :, None] * normals[:, None])[:, None])
    values = np.linalg.eigvalsh(spread)
    rank = (values > _BEND * values[:, -1:]).sum(1)
    for (kind, _), group in fine.groups.items():
        own = _nodes(fine, kind, group)
        if kind == "point":
            rank[own] = dim
        elif kind == "boundary":  # its rim counts as a ridge
            rest = outline[~np.isin(outline @ [8, 1], group @ [8, 1])]
            rim = np.intersect1d(own, _nodes(fine, kind, rest))
            rank[rim] = np.maximum(rank[rim], 2)
    # On a boundary, only neighbours along it count, so both sides of a neck keep their vertices.
    links = _links(fine.nodes, count).multiply(rank == 0).tocsr() + _links(facets, count)
    free, kept = np.ones(count, bool), []
    for vertex in np.argsort(-rank, kind="stable"):
        if free[vertex] or rank[vertex] == dim:
            kept.append(vertex)
            free[links.indices[links.indptr[vertex] : links.indptr[vertex + 1]]] = False
    return np.sort(kept)


def _links(nodes: np.ndarray, count: int) -> sparse.csr_array:
    ends = nodes[:, list(itertools.permutations(range(nodes.shape[1]), 2))].reshape(-1, 2)
    return sparse.csr_array((np.ones(len(ends), bool), ends.T), shape=(count, count))


def _inside(fine: Cells, x: np.ndarray) -> np.ndarray:
    corners, inside = fine.points[fine.nodes], np.zeros(len(x), bool)
    ranks = np.arange(min(8 * x.shape[1], fine.cell_count)) + 1
    for near in spatial.KDTree(corners.mean(1)).query(x, ranks)[1].T:
        spans = corners[near, 1:] - corners[near, :1]
        shares = np.linalg.solve(spans.mT, (x - corners[near, 0])[..., None])[..., 0]
        inside |= (shares.min(1) > -1e-9) & (shares.sum(1) < 1 + 1e-9)
    return inside
