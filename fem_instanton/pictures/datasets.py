"""Fields as pyvista datasets on rank 0, and as time series for ParaView."""

from __future__ import annotations

import contextlib
import pathlib
import re
import shutil
import tempfile
from collections.abc import Sequence
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from ..domains.boxes import grid_cells
from ..domains.cells import gather_cellwise
from ..domains.fields import coordinate_element, fields, tabulate
from ..domains.grid import Grid
from ..runtime.errors import InputError, counting
from ..runtime.files import File, atomically
from ..runtime.parallel import await_all, together
from ..series.frames import Frames, Times, check_time, rows_at

if TYPE_CHECKING:
    import pyvista

# VTK's name for each shape, and its order of Basix's corners.
_VTK = {
    "interval": ("LINE", [0, 1]),
    "triangle": ("TRIANGLE", [0, 1, 2]),
    "quadrilateral": ("QUAD", [0, 1, 3, 2]),
    "tetrahedron": ("TETRA", [0, 1, 2, 3]),
    "hexahedron": ("HEXAHEDRON", [0, 1, 3, 2, 4, 5, 7, 6]),
}
_MOST_FRAMES = 10**6  # half a day of film
_NO_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _subdivide(shape: str, dim: int, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and the linear cells that split a reference cell `parts` times along each edge."""
    cube = grid_cells(Grid((0,) * dim, (1,) * dim, (parts,) * dim, (False,) * dim, shape))
    points, cells = cube.points, cube.nodes
    if shape in ("triangle", "tetrahedron"):  # shear the cube's simplex x ≥ y ≥ z into place
        points = -np.diff(points, append=0)
        cells = cells[(points[cells].mean(1) > 0).all(1)]
    used, cells = np.unique(cells, return_inverse=True)
    return points[used], cells


class Canvas:
    """A series' whole mesh on rank 0, split into linear cells. Its methods are collective.

    Points come from each cell's own geometry, so no cell stretches across a periodic seam, and
    are then merged, so no border between ranks shows.
    """

    def __init__(self, series: Frames) -> None:
        self.series, self.mesh, self.comm = series, series.space.mesh, series.comm
        await_all(self.comm)
        self.dim, self._fields = self.mesh.topology.dim, fields(series.space)
        geometry, shape = coordinate_element(self.mesh), self.mesh.topology.cell_name()
        if shape not in _VTK:
            raise InputError(f"Cells of the shape {shape} cannot be drawn.")
        parts = max(geometry.degree, *(field.element.degree for field in self._fields))
        # Between its nodes, a boundary's noise would seem to reach round the corners.
        smooth = self.dim < 3 and parts > 1 and not series.boundary
        reference, cells = _subdivide(shape, self.dim, parts * (1 + smooth))
        self._bases = [field.basis(reference) for field in self._fields]
        corners = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0]]
        x = gather_cellwise(self.mesh, tabulate(geometry, reference)[0] @ corners).reshape(-1, 3)
        self._kept = merged = np.arange(len(x))
        self.grid: pyvista.UnstructuredGrid = None  # on the other ranks
        with together(self.comm):
            if self.comm.rank == 0:
                import pyvista

                if not any(f.element.discontinuous and not f.element.is_real for f in self._fields):
                    # The odd offset keeps a regular mesh's points off the rounding thresholds.
                    keys = np.floor((x - x.min(0)) / np.ptp(x) * 1e7 + 0.3183)
                    _, self._kept, merged = np.unique(keys, True, True, axis=0)
                name, order = _VTK[shape]
                links = merged.reshape(-1, len(reference))[:, cells[:, order]].reshape(
                    -1, len(order)
                )
                self.grid = pyvista.UnstructuredGrid({pyvista.CellType[name]: links}, x[self._kept])

    def values(self, times: Times) -> np.ndarray:
        """The fields at the grid's points on rank 0, as (fields, times, points)."""
        rows, out = rows_at(self.series, times), []
        for field, basis in zip(self._fields, self._bases):
            cellwise = gather_cellwise(self.mesh, np.moveaxis(rows[:, field.dofs] @ basis.T, 0, -1))
            out.append(cellwise.reshape(-1, len(rows))[self._kept].T)
        return np.array(out)

    def grid_at(self, time: float) -> pyvista.UnstructuredGrid | None:
        check_time(self.series, time)
        values = self.values([time])[:, 0]
        if self.grid is None:
            return None
        grid = self.grid.copy()
        for name, field in zip(self.series.names, values):
            grid.point_data[name] = field
        return grid


def spaced(series: Frames, frames: int) -> np.ndarray:
    """Up to `frames` of the series' times, evenly spread from the first to the last."""
    if (frames := counting("frames", frames)) > _MOST_FRAMES:
        raise InputError(f"frames must be at most {_MOST_FRAMES}, not {frames}.")
    indices = np.linspace(0, len(series.times) - 1, frames)
    return series.times[np.unique(indices.round().astype(int))]


def export(series: Frames, file: File, frames: int | None) -> None:
    """An earlier export stays whole until every frame of this one is written."""
    file, comm = pathlib.Path(file), series.comm
    if file.suffix.lower() != ".pvd":
        raise InputError(f"A time series is exported to a .pvd file, not to {file.name}.")
    if _NO_XML.search(file.name):
        raise InputError(f"A .pvd file cannot refer to the name {file.name!a}. Choose another.")
    times = series.times if frames is None else spaced(series, frames)
    folder, canvas = file.with_name(file.stem + "_frames"), Canvas(series)
    index = ElementTree.Element("VTKFile", type="Collection")
    collection = ElementTree.SubElement(index, "Collection")
    with atomically(comm, file) as temporary, contextlib.ExitStack() as stack:
        with together(comm):
            if comm.rank == 0:
                scratch = tempfile.TemporaryDirectory(prefix=".frames.partial.", dir=file.parent)
                staged = pathlib.Path(stack.enter_context(scratch))
        for i, time in enumerate(times.tolist()):
            values, name = canvas.values([time])[:, 0], f"{i:05d}.vtu"
            ElementTree.SubElement(
                collection, "DataSet", timestep=repr(time), file=f"{folder.name}/{name}"
            )
            with together(comm):
                if comm.rank == 0:
                    _write_xml(staged / name, _vtu(canvas.grid, series.names, values))
        with together(comm):
            if comm.rank == 0:
                _write_xml(temporary, index)
                folder.mkdir(exist_ok=True)
                for frame in list(staged.iterdir()):
                    shutil.move(frame, folder / frame.name)


def _vtu(
    grid: pyvista.UnstructuredGrid, names: Sequence[str], values: np.ndarray
) -> ElementTree.Element:
    """Made in memory, as VTK aborts on a full disk; named by us, as it escapes no markup."""
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    grid, writer = grid.copy(deep=False), vtkXMLUnstructuredGridWriter()
    for i, field in enumerate(values):
        grid.point_data[str(i)] = field
    writer.SetInputData(grid)
    writer.SetDataModeToBinary()
    writer.WriteToOutputStringOn()
    writer.Write()
    root = ElementTree.fromstring(writer.GetOutputString())
    # A control character, as in "\alpha" with no r before it, is written as Python would.
    labels = [_NO_XML.sub(lambda match: ascii(match[0])[1:-1], name) for name in names]
    for data in root.iter("PointData"):
        data.attrib = {"Scalars": labels[0]}
        for array, label in zip(data, labels):
            array.set("Name", label)
    return root


def _write_xml(file: pathlib.Path, root: ElementTree.Element) -> None:
    file.write_bytes(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))
