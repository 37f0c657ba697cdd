"""XDMF files. meshio reads one grid a file, and DOLFINx writes one more for each set of tags."""

import codecs
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..runtime.errors import InputError
from .cells import Block

# XDMF ignores case, and has two names for some cells; meshio knows one spelling.
_TOPOLOGIES = {"polyvertex": "Polyvertex", "polyline": "Polyline", "edge_3": "Edge_3"}


@dataclass(frozen=True)
class _Tags:
    name: str
    block: Block
    values: np.ndarray


def read_xdmf(file: Path) -> tuple[np.ndarray, list[Block]]:
    root = ElementTree.fromstring(file.read_bytes().removeprefix(codecs.BOM_UTF8).lstrip())
    _normalise(root)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    if not meshes:
        raise InputError("it holds no mesh")
    if len(meshes) > 1:
        names = ", ".join(repr(grid.get("Name")) for grid in meshes)
        raise InputError(f"it holds several meshes, {names}; write each to a file of its own")
    blocks: list[Block] = []
    sets: list[_Tags] = []
    for grid in grids:
        single = ElementTree.Element("Xdmf")
        copy = ElementTree.SubElement(ElementTree.SubElement(single, "Domain"), "Grid")
        tags = [part for part in grid.findall("Attribute") if part.get("Center") == "Cell"]
        copy.extend([*meshes[0].findall("Geometry"), *grid.findall("Topology"), *tags])
        mesh = _reader(file).read_xdmf3(single)
        taken = {(tags.name, tags.block.dim) for tags in sets}
        for i, cells in enumerate(mesh.cells):
            blocks.append(block := Block(cells.type, cells.dim, cells.data, {}))
            for name, data in mesh.cell_data.items():
                values = np.ravel(data[i])
                whole = len(values) == len(cells) and not (values % 1).any()
                if whole and "geometrical" not in name:
                    unique = f"{name}{len(sets) + 1}" if (name, block.dim) in taken else name
                    sets.append(_Tags(unique, block, values))
    _name_groups(sets)
    return mesh.points, blocks


def _reader(file: Path) -> Any:
    import h5py
    from meshio.xdmf.main import XdmfReader

    class Reader(XdmfReader):
        def _read_data_item(self, item: ElementTree.Element, root: object = None) -> np.ndarray:
            """Of "file:dataset". Either may hold a colon too, which meshio does not expect."""
            if item.get("Format") != "HDF" or "Reference" in item.attrib:
                return super()._read_data_item(item, root)
            text = (item.text or "").strip()
            for i in (i for i, letter in enumerate(text) if letter == ":"):
                if (heavy := file.resolve().parent / text[:i]).is_file():
                    with h5py.File(heavy, "r", locking=False) as data:
                        return data[text[i + 1 :]][()]
            raise InputError(f"its data should be in {text}, and there is no such file beside it")

    return Reader(file)


def _normalise(root: ElementTree.Element) -> None:
    for series in list(root.iter("Grid")):
        if series.get("CollectionType") == "Temporal":  # which repeats its mesh, if it has one
            for later in series.findall("Grid")[1:]:
                series.remove(later)
    for topology in root.iter("Topology"):
        key = "Type" if "Type" in topology.attrib else "TopologyType"
        topology.set(key, _TOPOLOGIES.get(topology.get(key, "").lower(), topology.get(key, "")))
    for item in root.iter("DataItem"):
        if item.attrib.setdefault("Format", "XML") == "XML":
            item.set("Precision", "8")  # the default is single, whatever digits the text has


def _name_groups(sets: list[_Tags]) -> None:
    """A tag is known as "set:number", and by its bare number unless two sets share that."""
    found = {(t.block.dim, t.name, int(n)) for t in sets for n in np.unique(t.values)}
    users = Counter((dim, number) for dim, _, number in found)
    for tags in sets:
        dim = tags.block.dim
        several = len({name for d, name, _ in found if d == dim}) > 1
        for number in map(int, np.unique(tags.values)):
            if users[dim, number] == 1:
                tags.block.groups[str(number)] = tags.values == number
            if several:
                tags.block.groups[f"{tags.name}:{number}"] = tags.values == number
