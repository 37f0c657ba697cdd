"""Mesh files: gmsh and XDMF, read on rank 0 and then spread."""

import contextlib
import io
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import io as dio
from dolfinx import mesh as dmesh

from ..runtime.errors import InputError, counting
from ..runtime.files import File
from ..runtime.parallel import Comm, prepare, together, warn
from .cells import SHAPES, Block, Cells, distribute, gather, require_room_for
from .domain import Domain
from .gmsh import read_gmsh
from .layout import Key
from .seams import joined
from .xdmf import read_xdmf


def read_mesh(
    file: File, *, min_cells: int = 1, periodic: bool = True, comm: Comm = MPI.COMM_WORLD
) -> Domain:
    """Read a gmsh (2.2, 4.0 or 4.1) or XDMF file. Collective.

    Physical groups and mesh tags become regions and boundaries, known by name and by number. Where
    an XDMF file has several sets of tags, they are known as "set:number".
    A mesh of straight triangles or tetrahedra is refined until it has `min_cells` cells.
    Sides that gmsh has made periodic by a translation are joined, unless `periodic` is False.
    """
    prepare(comm)
    min_cells = counting("min_cells", min_cells)
    if not isinstance(periodic, bool | np.bool_):
        raise InputError(f"periodic is True or False, not {periodic!r}: the file names the sides.")
    require_room_for(comm, min_cells)
    cells = None
    with together(comm):
        if comm.rank == 0:
            cells = _read(Path(file), min_cells, periodic)
    return distribute(comm, cells)


def _read(file: Path, min_cells: int, periodic: bool) -> Cells:
    if not file.is_file():
        raise InputError(f"There is no mesh file {file}.")
    if file.suffix.lower() not in (".msh", ".xdmf", ".xmf"):
        raise InputError(f"{file} is no mesh file: only gmsh (.msh) and XDMF (.xdmf) are read.")
    try:
        given, links = _cells(*(read_gmsh if file.suffix.lower() == ".msh" else _xdmf)(file))
        cells = joined(given, links, min_cells) if links and periodic else given
    except Exception as error:  # a parser fails in any way on a damaged file
        plain = isinstance(error, InputError | PermissionError)
        cause = error if plain else f"it is damaged ({error!r})"
        raise InputError(f"The mesh file {file} cannot be read: {cause}.") from None
    if cells.cell_count > given.cell_count >= min_cells:
        warn(
            MPI.COMM_SELF,
            f"A periodic direction needs at least 3 cells everywhere, so the {given.cell_count} "
            f"cells of {file} were refined to {cells.cell_count}.",
        )
    while cells.cell_count < min_cells:
        cells = _refined(cells)
    return cells


def _xdmf(file: Path) -> tuple[np.ndarray, list[Block], list[np.ndarray]]:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return *read_xdmf(file), []  # meshio chatters


def _cells(
    points: np.ndarray, blocks: list[Block], links: list[np.ndarray]
) -> tuple[Cells, list[np.ndarray]]:
    """With `links`, the pairs of periodic nodes, in its own numbering."""
    dim = max((block.dim for block in blocks), default=0)
    kinds = sorted({block.type for block in blocks if block.dim == dim})
    if len(kinds) != 1 or kinds[0] not in SHAPES:
        raise InputError(
            f"it has cells of the type {' and '.join(kinds) or 'none'}; "
            f"use one of {', '.join(SHAPES)}"
        )
    shape, degree = SHAPES[kinds[0]]
    nodes = np.vstack([block.nodes for block in blocks if block.dim == dim])
    nodes = nodes[:, dio.utils.cell_perm_vtk(dmesh.CellType[shape], nodes.shape[1])]
    if nodes.min() < 0 or not np.isfinite(points[nodes]).all():
        raise InputError("a cell refers to a node that is missing or not finite")
    corners = basix.topology(basix.CellType[shape])
    # A cell in several groups is listed once for each.
    nodes = nodes[np.sort(np.unique(np.sort(nodes, axis=1), axis=0, return_index=True)[1])]
    groups: dict[Key, list[np.ndarray]] = {}
    for kind, d in (("region", dim), ("boundary", dim - 1)):
        width, named = len(corners[d][0]), [b for b in blocks if b.dim == d]
        known = nodes[:, corners[d]].reshape(-1, width)
        for block in named:
            for name, chosen in block.groups.items():
                groups.setdefault((kind, name), []).append(block.nodes[chosen, :width])
        for key in [key for key in groups if key[0] == kind]:
            found = np.flatnonzero(np.isin(_keys(known), _keys(np.vstack(groups[key]))))
            groups[key] = [np.column_stack(np.divmod(found, len(corners[d])))]
    used, nodes = np.unique(nodes, return_inverse=True)
    points = points[used]
    if np.linalg.matrix_rank(points - points[0]) < dim:
        raise InputError(f"its cells of the shape {shape} are all flat")
    while points.shape[1] > dim and np.ptp(points[:, -1]) <= 1e-12 * np.ptp(points, axis=0).max():
        points = points[:, :-1]
    cells = Cells(shape, degree, points, nodes, groups={k: v[0] for k, v in groups.items()})
    links = [np.searchsorted(used, pairs[np.isin(pairs, used).all(1)]) for pairs in links]
    return cells, [pairs for pairs in links if len(pairs)]


def _keys(corners: np.ndarray) -> np.ndarray:
    """One comparable value for each row, whatever the order within it."""
    rows = np.ascontiguousarray(np.sort(corners, axis=1), np.int64)
    return rows.view(f"V{8 * rows.shape[1]}").ravel()


def _refined(cells: Cells) -> Cells:
    if cells.degree > 1 or cells.shape not in ("triangle", "tetrahedron"):
        raise InputError("Only meshes of straight triangles or tetrahedra can be refined.")
    coarse = distribute(MPI.COMM_SELF, cells)
    coarse.mesh.topology.create_entities(1)
    option = dmesh.RefinementOption.parent_cell_and_facet
    mesh, parent_cells, parent_facets = dmesh.refine(coarse.mesh, option=option)
    fine = Domain(mesh)
    for (kind, name), group in coarse.layout.groups.items():
        tags = dmesh.meshtags(coarse.mesh, coarse.layout.dimension(kind), group.entities, 1)
        parents = (parent_cells,) if kind == "region" else (parent_cells, parent_facets)
        fine.layout.add(kind, name, dmesh.transfer_meshtag(tags, mesh, *parents).find(1))
    return gather(fine)
