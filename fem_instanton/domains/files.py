"""Mesh files: gmsh and XDMF, read on rank 0 and then spread."""

import codecs
import contextlib
import io
import re
import tempfile
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import io as dio
from dolfinx import mesh as dmesh

from ..runtime.errors import InputError, counting
from ..runtime.files import File
from ..runtime.parallel import Comm, prepare, together
from .cells import Block, Cells, distribute, gather
from .domain import Domain
from .layout import Key
from .xdmf import read_xdmf

# meshio's name of a cell: Basix's shape, and the degree of its geometry.
_SHAPES = {
    "line": ("interval", 1),
    "line3": ("interval", 2),
    "triangle": ("triangle", 1),
    "triangle6": ("triangle", 2),
    "quad": ("quadrilateral", 1),
    "quad9": ("quadrilateral", 2),
    "tetra": ("tetrahedron", 1),
    "tetra10": ("tetrahedron", 2),
    "hexahedron": ("hexahedron", 1),
    "hexahedron27": ("hexahedron", 2),
}


def read_mesh(file: File, *, min_cells: int = 1, comm: Comm = MPI.COMM_WORLD) -> Domain:
    """Read a gmsh (2.2 or 4.1) or XDMF file. Collective.

    Physical groups and mesh tags become regions and boundaries, known by name and by number. Where
    an XDMF file has several sets of tags, they are known as "set:number".
    A mesh of straight triangles or tetrahedra is refined until it has `min_cells` cells.
    """
    prepare(comm)
    min_cells = counting("min_cells", min_cells)
    cells = None
    with together(comm):
        if comm.rank == 0:
            cells = _read(Path(file))
            while len(cells.nodes) < min_cells:
                cells = _refined(cells)
    return distribute(comm, cells)


def _read(file: Path) -> Cells:
    readers = {".msh": _gmsh, ".xdmf": read_xdmf, ".xmf": read_xdmf}
    if not file.is_file():
        raise InputError(f"There is no mesh file {file}.")
    if file.suffix.lower() not in readers:
        raise InputError(f"{file} is no mesh file: only gmsh (.msh) and XDMF (.xdmf) are read.")
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            return _cells(*readers[file.suffix.lower()](file))  # meshio chatters
    except Exception as error:  # a parser fails in any way on a damaged file
        cause = error if isinstance(error, InputError) else f"it is damaged ({error!r})"
        raise InputError(f"The mesh file {file} cannot be read: {cause}.") from None


def _gmsh(file: Path) -> tuple[np.ndarray, list[Block]]:
    import meshio

    data = file.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    if not (header := re.search(rb"\$MeshFormat\s+(\S+)\s+(\d)", data)):
        raise InputError("it is not in gmsh's format")
    if header[2] == b"0":
        data = re.sub(rb"[ \t]*(\r\n?|\n)\s*", b"\n", data + b"\n")
    if b"$EndElements" not in data:
        raise InputError("it is truncated, or holds no elements")
    # meshio keeps one group for each name and for each entity, so we hand it neither list.
    data, listed = _cut(data, b"PhysicalNames")
    found = re.findall(rb'^(\d+)\s+(\d+)\s+"(.*)"', listed, re.MULTILINE)
    names = {(int(dim), int(tag)): _text(name) for dim, tag, name in found}
    data, entities = _cut(data, b"Entities")
    with tempfile.TemporaryDirectory() as folder:
        (plain := Path(folder, "mesh.msh")).write_bytes(data)
        mesh = meshio.gmsh.read(plain)
    physical = _physical_tags(entities, header[2] != b"0") if entities else None
    blocks = []
    for i, block in enumerate(mesh.cells):
        if physical is None:
            tags = mesh.cell_data.get("gmsh:physical", [np.zeros(0)] * len(mesh.cells))[i]
            members = {int(tag): tags == tag for tag in np.unique(tags) if tag}
        else:
            entity = block.dim, mesh.cell_data["gmsh:geometrical"][i][0]
            members = {abs(tag): np.ones(len(block), bool) for tag in physical.get(entity, [])}
        groups = {names[block.dim, t]: m for t, m in members.items() if (block.dim, t) in names}
        groups = {str(tag): m for tag, m in members.items()} | groups
        blocks.append(Block(block.type, block.dim, block.data, groups))
    return mesh.points, blocks


def _cut(data: bytes, section: bytes) -> tuple[bytes, bytes]:
    """The file without a section, and that section's body."""
    match = re.search(rb"\$%b\r?\n(.*?)\$End%b\r?\n" % (section, section), data, re.DOTALL)
    return (data[: match.start()] + data[match.end() :], match[1]) if match else (data, b"")


def _text(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252")


def _physical_tags(entities: bytes, binary: bool) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each (dimension, entity), from a version 4.1 file's list."""
    stream, words = io.BytesIO(entities), iter(entities.split())

    def take(kind: str, count: int = 1) -> list[int]:
        if binary:
            return np.frombuffer(stream.read(int(kind[1]) * count), kind).tolist()
        return [int(float(next(words))) for _ in range(count)]

    tags = {}
    for dim, count in enumerate(take("u8", 4)):
        for _ in range(count):
            (entity,), _box = take("i4"), take("f8", 6 if dim else 3)
            tags[dim, entity] = take("i4", *take("u8"))
            if dim:
                take("i4", *take("u8"))  # its bounding entities
    return tags


def _cells(points: np.ndarray, blocks: list[Block]) -> Cells:
    dim = max((block.dim for block in blocks), default=0)
    kinds = sorted({block.type for block in blocks if block.dim == dim})
    if len(kinds) != 1 or kinds[0] not in _SHAPES:
        raise InputError(
            f"it has cells of the type {' and '.join(kinds) or 'none'}; "
            f"use one of {', '.join(_SHAPES)}"
        )
    shape, degree = _SHAPES[kinds[0]]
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
    return Cells(shape, degree, points, nodes, groups={k: v[0] for k, v in groups.items()})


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
