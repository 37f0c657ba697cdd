"""gmsh's files, of the versions 2 and 4. Its reference manual has the format.

meshio drops overlapping groups and partitions, and gmsh's own library is large, needs X11 and
runs any file as a script. So we read the few sections that we need ourselves.
"""

import codecs
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import io
from dolfinx import mesh as dmesh

from ..runtime.errors import InputError
from .cells import SHAPES, Block
from .seams import ROUNDING

# By gmsh's number of an element: meshio's name, its dimension and its nodes.
_ELEMENTS = {
    1: ("line", 1, 2),
    2: ("triangle", 2, 3),
    3: ("quad", 2, 4),
    4: ("tetra", 3, 4),
    5: ("hexahedron", 3, 8),
    6: ("wedge", 3, 6),
    7: ("pyramid", 3, 5),
    8: ("line3", 1, 3),
    9: ("triangle6", 2, 6),
    10: ("quad9", 2, 9),
    11: ("tetra10", 3, 10),
    12: ("hexahedron27", 3, 27),
    13: ("wedge18", 3, 18),
    14: ("pyramid14", 3, 14),
    15: ("vertex", 0, 1),
    16: ("quad8", 2, 8),
    17: ("hexahedron20", 3, 20),
    18: ("wedge15", 3, 15),
    19: ("pyramid13", 3, 13),
}
_SECTION = re.compile(rb"^\$(\w+)[ \t]*\r?\n(.*?)\$End\1\b", re.DOTALL | re.MULTILINE)

type Entity = tuple[int, int]  # its dimension and its tag
type Elements = tuple[int, np.ndarray, list[int]]  # a type, rows of node tags, physical groups


class _Numbers:
    """Those of a section, in order. `types` has the binary layout of an int, size and double."""

    def __init__(self, body: bytes, types: dict[str, str] | None) -> None:
        self.body, self.types, self.at = body, types, 0
        self.words = np.array([] if types else body.replace(b"Affine", b"nan").split(), float)

    def rows(self, count: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """`count` rows, as one array for each (kind, width) of `columns`."""
        if count < 0:
            raise ValueError("a count is negative")
        if self.types:
            layout = np.dtype([("", self.types[kind], (width,)) for kind, width in columns])
            table: np.ndarray = np.frombuffer(self.body, layout, count, self.at)
            parts = [table[name] for name in layout.names or ()]
        else:
            ends = np.cumsum([width for _, width in columns]).tolist()
            table = self.words[self.at : self.at + count * ends[-1]].reshape(count, ends[-1])
            parts = np.split(table, ends[:-1], axis=1)
        self.at += table.nbytes if self.types else table.size
        return [p.astype(float if k == "double" else np.int64) for p, (k, _) in zip(parts, columns)]

    def take(self, kind: str, count: int = 1) -> list[Any]:
        return self.rows(count, (kind, 1))[0].ravel().tolist()

    def counted(self, kind: str) -> list[Any]:
        return self.take(kind, *self.take("size"))


@dataclass(frozen=True)
class _File:
    version: float
    types: dict[str, str] | None
    sections: dict[bytes, bytes]

    def numbers(self, section: bytes) -> _Numbers:
        return _Numbers(self.sections[section], self.types)

    def list_of(self, section: bytes) -> tuple[int, _Numbers]:
        """Version 2 starts a section with its length, as text even in a binary file."""
        count, _, body = self.sections[section].partition(b"\n")
        return int(count), _Numbers(body, self.types)


def read_gmsh(path: Path) -> tuple[np.ndarray, list[Block], list[np.ndarray]]:
    """The points, the cells, and for each periodic link its pairs of points."""
    file = _open(path.read_bytes())
    tags, points = _nodes(file) if file.version >= 4 else _nodes_2(file)
    order = np.argsort(tags)

    def rows_of(wanted: np.ndarray) -> np.ndarray:
        """−1 for a node that is missing."""
        rows = order[np.searchsorted(tags, wanted, sorter=order).clip(max=len(tags) - 1)]
        return np.where(tags[rows] == wanted, rows, -1)

    found = re.findall(rb'^(\d+)\s+(\d+)\s+"(.*)"', file.sections.get(b"PhysicalNames", b""), re.M)
    names = {(int(dim), int(tag)): _text(name) for dim, tag, name in found}
    blocks = []
    for type, nodes, physical in _elements(file) if file.version >= 4 else _elements_2(file):
        kind, dim, _ = _element(type)
        numbers = [abs(number) for number in physical if number]  # the sign is an orientation
        labels = [*map(str, numbers), *(names[dim, n] for n in numbers if (dim, n) in names)]
        groups = dict.fromkeys(labels, np.ones(len(nodes), bool))
        if len(nodes):
            blocks.append(Block(kind, dim, rows_of(nodes)[:, _vtk_order(type)], groups))
    links = [rows_of(pairs) for pairs in _links(file, tags, points)]
    return points, blocks, [pairs[(pairs >= 0).all(1)] for pairs in links]


def _open(data: bytes) -> _File:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    if not (header := re.search(rb"\$MeshFormat\s+([\d.]+)\s+(\d)\s+(\d+)\s*", data)):
        raise InputError("it is not in gmsh's format, of version 2 or 4")
    version, binary, types = float(header[1]), header[2] != b"0", None
    if int(version) != 2 and version != 4.1 and (version != 4 or binary):
        raise InputError(
            f"it is {'binary, ' * binary}of gmsh's version {version}. Save it as 4.1, with "
            "gmsh FILE -save -format msh41"
        )
    if binary:
        order = "<" if data[header.end()] == 1 else ">"  # the integer 1 follows the header
        types = {"int": f"{order}i4", "size": f"{order}u{int(header[3])}", "double": f"{order}f8"}
    else:
        data = re.sub(rb"[ \t]*(\r\n?|\n)\s*", b"\n", data + b"\n")
    found = _SECTION.findall(data)
    sections = dict(found)
    if b"Elements" not in sections or (b"\n$Periodic" in data and b"Periodic" not in sections):
        raise InputError("it is truncated, or holds no elements")
    if sum(name == b"Elements" for name, _ in found) > 1:
        raise InputError("it holds several meshes; write each to a file of its own")
    return _File(version, types, sections)


def _text(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252")


def _element(type: int) -> tuple[str, int, int]:
    if type not in _ELEMENTS:
        raise InputError(f"it has elements of gmsh's type {type}; use the first or second order")
    return _ELEMENTS[type]


def _vtk_order(type: int) -> np.ndarray:
    kind, _, count = _element(type)
    if kind not in SHAPES:
        return np.arange(count)
    shape = dmesh.CellType[SHAPES[kind][0]]
    to_basix = np.array(io.utils.cell_perm_gmsh(shape, count))
    return to_basix[np.argsort(io.utils.cell_perm_vtk(shape, count))]


def _block_headers(file: _File, numbers: _Numbers) -> Iterator[tuple[int, int, int, int]]:
    """Each block's dimension, entity, type (or whether it is parametric) and length."""
    for _ in range(numbers.take("size", 4 if file.version > 4 else 2)[0]):
        first, second, type = numbers.take("int", 3)
        dim, entity = (first, second) if file.version > 4 else (second, first)
        yield dim, entity, type, numbers.take("size")[0]


def _nodes(file: _File) -> tuple[np.ndarray, np.ndarray]:
    numbers, tags, points = file.numbers(b"Nodes"), [], []
    for dim, _, parametric, count in _block_headers(file, numbers):
        columns = ("size", 1), ("double", 3 + dim * parametric)
        if file.version > 4:
            tag, x = (numbers.rows(count, column)[0] for column in columns)
        else:
            tag, x = numbers.rows(count, *columns)
        tags.append(tag[:, 0])
        points.append(x[:, :3])
    return np.concatenate(tags), np.vstack(points)


def _nodes_2(file: _File) -> tuple[np.ndarray, np.ndarray]:
    if b"Nodes" in file.sections:
        count, numbers = file.list_of(b"Nodes")
        tags, points = numbers.rows(count, ("int", 1), ("double", 3))
        return tags[:, 0], points
    (count, numbers), rows = file.list_of(b"ParametricNodes"), []
    for _ in range(count):
        rows.append(row := numbers.rows(1, ("int", 1), ("double", 3), ("int", 2)))
        numbers.take("double", int(row[2][0, 0]) % 3)  # curves and surfaces have parameters
    return np.array([row[0].item() for row in rows]), np.vstack([row[1] for row in rows])


def _elements(file: _File) -> Iterator[Elements]:
    numbers, entities = file.numbers(b"Elements"), _entities(file)
    present = set()
    for dim, entity, type, count in _block_headers(file, numbers):
        _, nodes = numbers.rows(count, ("size", 1), ("size", _element(type)[2]))
        present.add(entities.owners.get((dim, entity)))
        yield type, nodes, entities.groups.get((dim, entity), [])
    if len(present - {None}) == 1 < (parts := len(set(entities.owners.values()))):
        raise InputError(
            f"it holds one of {parts} partitions. Save them in one file, with "
            "Mesh.PartitionSplitMeshFiles = 0"
        )


def _elements_2(file: _File) -> Iterator[Elements]:
    count, numbers = file.list_of(b"Elements")
    words = numbers.take("int", len(numbers.body) // 4 if file.types else len(numbers.words))
    rows, at = defaultdict(list), 0
    while count > 0:
        # Text has a header in each row, and a binary file one for each run of like rows.
        if file.types:
            (type, run, tags), at, skipped = words[at : at + 3], at + 3, 1
        else:
            (type, tags), run, skipped = words[at + 1 : at + 3], 1, 3
        width = skipped + tags + _element(type)[2]
        if run < 1 or tags < 0 or at + run * width > len(words):
            raise ValueError("its elements end too soon")
        for start in range(at + skipped, at + run * width, width):
            nodes = words[start + tags : start - skipped + width]
            rows[type, words[start] if tags else 0].append(nodes)
        at, count = at + run * width, count - run
    return ((type, np.array(nodes), [group]) for (type, group), nodes in rows.items())


@dataclass(frozen=True)
class _Entities:
    groups: dict[Entity, list[int]] = field(default_factory=dict)  # the physical ones
    boxes: dict[Entity, np.ndarray] = field(default_factory=dict)  # lower and upper corner
    owners: dict[Entity, int] = field(default_factory=dict)  # of those in just one partition


def _entities(file: _File) -> _Entities:
    found = _Entities()
    for section in filter(file.sections.__contains__, (b"Entities", b"PartitionedEntities")):
        numbers, partitioned = file.numbers(section), section != b"Entities"
        if partitioned:
            numbers.take("int", 2 * numbers.take("size", 2)[1])  # the ghost entities
        for dim, count in enumerate(numbers.take("size", 4)):
            for _ in range(count):
                (entity,), parent_dim = numbers.take("int"), dim
                if partitioned:
                    parent_dim, _ = numbers.take("int", 2)
                    if len(parts := numbers.counted("int")) == 1 and dim:
                        found.owners[dim, entity] = parts[0]
                box = numbers.take("double", 6 if dim or file.version == 4 else 3)
                found.boxes[dim, entity] = np.reshape(box, (-1, 3))
                physical = numbers.counted("int")
                # A border between partitions may repeat the groups of the entity that it cuts.
                found.groups[dim, entity] = physical if parent_dim == dim else []
                if dim:
                    numbers.counted("int")  # its bounding entities
    return found


def _links(file: _File, tags: np.ndarray, points: np.ndarray) -> Iterator[np.ndarray]:
    """The tags of the nodes that each periodic link joins, in pairs."""
    if b"Periodic" not in file.sections:
        return
    numbers = _Numbers(file.sections[b"Periodic"], file.types if file.version >= 4 else None)
    boxes = _entities(file).boxes
    for _ in range(numbers.take("size")[0]):
        (dim, entity, _), affine = numbers.take("int", 3), []
        if file.version > 4:
            affine = numbers.counted("double")
        elif not numbers.words[numbers.at] >= 0:  # the word Affine, or a negative mark
            affine = numbers.take("double", 17)[1:]
        pairs = numbers.rows(numbers.take("size")[0], ("size", 2))[0]
        if not len(pairs) and affine and (dim, entity) in boxes:  # as for a transfinite surface
            pairs = tags[_images(points, np.reshape(affine, (4, 4)), boxes[dim, entity])]
        yield pairs


def _images(points: np.ndarray, affine: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Each point within `box` that the map takes another point to, and that other point."""
    from scipy import spatial

    margin = ROUNDING * np.ptp(points, axis=0).max()
    mapped = points @ affine[:3, :3].T + affine[:3, 3]
    (inside,) = ((box[0] - margin < mapped) & (mapped < box[-1] + margin)).all(1).nonzero()
    gaps, images = spatial.KDTree(points).query(mapped[inside])
    return np.column_stack([images, inside])[gaps < margin]
