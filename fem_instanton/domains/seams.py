"""Periodic meshes from files: sides that a translation takes to each other are joined."""

import itertools
from dataclasses import replace

import basix
import numpy as np

from ..runtime.errors import InputError
from .cells import Cells

ROUNDING = 1e-6  # of the mesh's size; CAD kernels place points to about 1e-7
_CURE = "To read it with no seam, pass periodic=False"
# Each corner of a child is the middle of two corners of its parent (Bey, 1995).
_CHILDREN = {
    "interval": ["00 01", "01 11"],
    "triangle": ["00 01 02", "01 11 12", "02 12 22", "01 02 12"],
    "tetrahedron": [
        *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
}


def joined(cells: Cells, links: list[np.ndarray], min_cells: int) -> Cells:
    """`cells`, with one vertex for the nodes that `links` pair, and refined as far as needed."""
    margin = ROUNDING * np.ptp(cells.points, axis=0).max()
    shifts = [cells.points[pairs[:, 0]] - cells.points[pairs[:, 1]] for pairs in links]
    if any(np.ptp(shift, axis=0).max() > margin for shift in shifts):
        raise InputError(
            "its $Periodic section joins sides by a rotation, a reflection or a scaling, and only "
            f"translations are supported. {_CURE}"
        )
    _require_matching_facets(cells, links)
    cells = _wrapped(cells, np.vstack(links))
    for _ in range(2):  # which makes four cells of one
        if not _has_room(cells, margin) and cells.degree == 1 and cells.shape in _CHILDREN:
            cells = _halved(cells, margin)
    if not _has_room(cells, margin):
        raise InputError(f"a period needs at least 3 cells everywhere, so mesh it finer. {_CURE}")
    walls, axes = _walls(cells), np.eye(cells.points.shape[1])
    flags = [_slides(cells, axis, [s[0] for s in shifts], walls, margin) for axis in axes]
    while cells.cell_count < min_cells:
        if cells.degree > 1 or cells.shape not in _CHILDREN:
            raise InputError("only meshes of straight triangles or tetrahedra can be refined")
        cells = _halved(cells, margin)
    return replace(cells, periodic=tuple(flags))


def _require_matching_facets(cells: Cells, links: list[np.ndarray]) -> None:
    facets = cells.nodes[:, _topology(cells)[-2]]
    facets = facets.reshape(-1, facets.shape[-1])
    facets = facets[np.isin(facets, np.vstack(links)).all(1)]
    known = set(map(frozenset, facets.tolist()))
    for pairs in links:
        partners = dict(pairs.tolist())
        for facet in facets[np.isin(facets, pairs[:, 0]).all(1)].tolist():
            if frozenset(map(partners.get, facet)) not in known:
                raise InputError(
                    f"its periodic sides have the same nodes, but different facets. {_CURE}"
                )


def _wrapped(cells: Cells, pairs: np.ndarray) -> Cells:
    from scipy import sparse

    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(cells.points),) * 2)
    copies = sparse.csgraph.connected_components(graph, directed=False)[1]
    return replace(cells, vertices=np.unique(copies[_corners(cells)], return_inverse=True)[1])


def _halved(cells: Cells, margin: float) -> Cells:
    """Regular refinement. Unlike DOLFINx's bisection, it cuts both sides of a seam alike."""
    from scipy import spatial

    assert cells.vertices is not None
    ends = np.array(
        [[list(map(int, p)) for p in child.split()] for child in _CHILDREN[cells.shape]]
    )
    parents = cells.nodes[:, ends].reshape(-1, 2)
    first, nodes, _ = _alike(parents)
    x, vertices = cells.points[parents[first]], cells.vertices[:, ends].reshape(-1, 2)[first]
    # Two edges are one if they lead from the same vertex in the same way.
    spans = (x[:, 1] - x[:, 0]) / (4 * margin)
    ways = np.vstack([np.c_[2 * vertices, spans], np.c_[2 * vertices[:, ::-1], -spans]])
    pairs = spatial.KDTree(ways).query_pairs(1, output_type="ndarray") % len(first)
    groups, facets = {}, _topology(cells)[-2]
    # Whether a facet of the parent holds a facet of a child, as (facet, child, its facet).
    within = np.array([[[set(c[f].flat) <= set(g) for f in facets] for c in ends] for g in facets])
    for key, members in cells.groups.items():
        inherits = within if key[0] == "boundary" else np.ones((1, len(ends), 1))
        member, child, facet = np.nonzero(inherits[members[:, 1]])
        groups[key] = np.column_stack([members[member, 0] * len(ends) + child, facet])
    nodes = nodes.reshape(-1, cells.nodes.shape[1])
    return _wrapped(replace(cells, points=x.mean(1), nodes=nodes, groups=groups), pairs)


def _topology(cells: Cells) -> list[list[list[int]]]:
    return basix.topology(basix.CellType[cells.shape])


def _corners(cells: Cells) -> np.ndarray:
    return cells.nodes[:, : len(_topology(cells)[0])]


def _alike(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows as sets: where each set is first, the set of each row, and each set's rows."""
    return np.unique(np.sort(rows), True, True, True, axis=0)[1:]


def _has_room(cells: Cells, margin: float) -> bool:
    """DOLFINx knows an edge by its two vertices, so these must not meet both ways round."""
    assert cells.vertices is not None
    ends = list(itertools.combinations(range(cells.vertices.shape[1]), 2))
    vertices, nodes = (array[:, ends].reshape(-1, 2) for array in (cells.vertices, cells.nodes))
    spans = np.diff(cells.points[nodes], axis=1)[:, 0] * np.sign(np.diff(vertices))
    first, same, _ = _alike(vertices)
    one_way = np.abs(spans - spans[first][same]).max() < 4 * margin
    return bool(one_way and np.diff(vertices).all())


def _walls(cells: Cells) -> np.ndarray:
    """The corner nodes of the facets that stay on the boundary. The others must join in pairs."""
    assert cells.vertices is not None
    local = np.array(_topology(cells)[-2])
    vertices, nodes = (
        a[:, local].reshape(-1, local.shape[1]) for a in (cells.vertices, cells.nodes)
    )
    after, before = (counts[same] for _, same, counts in map(_alike, (vertices, nodes)))
    if after.max() > 2:
        raise InputError(f"its $Periodic section joins facets inside the domain. {_CURE}")
    vertex_of = np.unique(np.column_stack([nodes.ravel(), vertices.ravel()]), axis=0)[:, 1]
    shared = np.flatnonzero(np.bincount(vertex_of) > 1)
    if not np.isin(shared, vertices[after > before]).all():
        raise InputError(
            "its $Periodic section joins only the rims of two sides. Make the sides themselves "
            f"periodic, and save it in the format 4.1. {_CURE}"
        )
    return nodes[after == 1]


def _slides(
    cells: Cells, axis: np.ndarray, shifts: list[np.ndarray], walls: np.ndarray, margin: float
) -> bool:
    """Whether every shift along `axis`, round the bounding box, takes the domain to itself."""
    period = np.ptp(cells.points @ axis) * axis
    if not any(np.abs(np.abs(shift) - period).max() < margin for shift in shifts):
        return False
    if walls.shape[1] == 1:  # the end of a line
        return not len(walls)
    x = cells.points[walls]
    spans = (x - x[:, :1])[:, 1 : len(_topology(cells)) - 1]
    across = spans - (spans @ axis)[..., None] * axis  # of lower rank, if a wall holds the axis
    return not len(walls) or bool(np.linalg.svd(across, compute_uv=False)[:, -1:].max() < margin)
