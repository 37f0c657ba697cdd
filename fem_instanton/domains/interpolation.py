"""Carry fields to other points: another mesh, another degree, or other ranks."""

from collections.abc import Callable, Sequence

import basix
import numpy as np
from dolfinx import geometry
from dolfinx import mesh as dmesh

from ..runtime.errors import InputError
from ..runtime.parallel import Comm
from .fields import Field, coordinate_element, push_forward, tabulate

_BLOCK = 1 << 22  # values in flight at a time, so that a long path is never held twice
_INWARD = 1e-6  # picks the cell for a node on a facet, where a DG field has two values
NEAR = 1e-8  # a point so close to a cell, in its reference coordinates, lies in it


def _solve_each(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Gauss–Jordan on many positive definite systems at once, without the pivots that vanish.

    `np.linalg.solve` calls LAPACK for each, which at this size is nearly all overhead.
    """
    rows = np.concatenate([matrices, columns], axis=2).transpose(1, 2, 0).copy()
    for k, row in enumerate(rows):
        pivot = row / np.where(row[k] > 0, row[k], np.inf)
        rows -= rows[:, k, None] * pivot
        rows[k] = pivot
    return rows[:, -1].T


def _pull_back(mesh: dmesh.Mesh, cells: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The reference coordinates of one point in each of `cells`, by Newton's method."""
    element, corners = coordinate_element(mesh), mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    points = np.tile(basix.geometry(mesh.basix_cell()).mean(0), (len(x), 1))
    for _ in range(1 if mesh.ufl_domain().is_piecewise_linear_simplex_domain() else 6):
        mapped = np.einsum("kpn,pnd->pkd", tabulate(element, points, 1), corners)
        tangents, gap = mapped[:, 1:], (x - mapped[:, 0])[..., None]
        step = _solve_each(tangents @ tangents.mT, tangents @ gap)
        before, points = points, (points + step).clip(-1, 2)
        if np.abs(points - before).max(initial=0) < NEAR:  # which leaves an error of its square
            break
    return points


def _clamp(mesh: dmesh.Mesh, points: np.ndarray) -> np.ndarray:
    points = points.clip(0, 1)
    simplex = mesh.ufl_cell().is_simplex
    return points / np.maximum(points.sum(1, keepdims=True), 1) if simplex else points


def _locate(mesh: dmesh.Mesh, x: np.ndarray, anywhere: bool) -> tuple[np.ndarray, np.ndarray]:
    """The owned cell that holds each point, and how far outside it the point lies.

    A point that is in no cell's bounding box gets the nearest cell if `anywhere`, else none.
    """
    dim = mesh.topology.dim
    owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    cells, distance = np.zeros(len(x), np.int32), np.full(len(x), np.inf)
    if not (len(x) and len(owned)):
        return cells, distance
    tree = geometry.bb_tree(
        mesh, dim, entities=owned, padding=1e-10 * np.abs(mesh.geometry.x).max()
    )
    if anywhere:
        middles = geometry.create_midpoint_tree(mesh, dim, owned)
        cells = geometry.compute_closest_entity(tree, middles, mesh, x)
        nearest = push_forward(mesh, cells, _clamp(mesh, _pull_back(mesh, cells, x)))
        return cells, np.linalg.norm(x - nearest, axis=1)
    for start in range(0, len(x), 20_000):
        found = geometry.compute_collisions_points(tree, x[start : start + 20_000])
        points = start + np.repeat(np.arange(found.num_nodes), np.diff(found.offsets))
        reference = _pull_back(mesh, found.array, x[points])
        outside = np.abs(reference - _clamp(mesh, reference)).sum(1)
        order = np.lexsort((outside, points))
        best = order[np.unique(points[order], return_index=True)[1]]
        cells[points[best]], distance[points[best]] = found.array[best], outside[best]
    return cells, distance


def cells_at(mesh: dmesh.Mesh, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All owned cells that hold one of the points `x`, with its reference coordinates in each."""
    dim, x = mesh.topology.dim, np.pad(x, ((0, 0), (0, 3 - x.shape[1])))
    owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    if not len(owned):
        return owned, np.empty((0, dim))
    padding = 10 * NEAR * np.ptp(mesh.geometry.x, axis=0).max()
    tree = geometry.bb_tree(mesh, dim, entities=owned, padding=padding)
    found = geometry.compute_collisions_points(tree, x)
    cells, x = found.array, np.repeat(x, np.diff(found.offsets), axis=0)
    if not len(cells):
        return cells, np.empty((0, dim))
    reference = _pull_back(mesh, cells, x)
    reach = reference.sum(1) if mesh.ufl_cell().is_simplex else reference.max(1)
    inside = (reference.min(1) >= -NEAR) & (reach <= 1 + NEAR)
    inside &= np.linalg.norm(push_forward(mesh, cells, reference) - x, axis=1) <= padding
    return cells[inside], reference[inside]


class Probe:
    """Evaluates fields of one mesh at each rank's own points. Collective on `comm`.

    `mesh` is None on the ranks of `comm` that hold no part of it. A point outside the mesh
    takes the value at the nearest cell. `seek`, if given, chooses the cells in place of `x`.
    """

    def __init__(
        self, comm: Comm, mesh: dmesh.Mesh | None, x: np.ndarray, seek: np.ndarray | None = None
    ) -> None:
        seek = x if seek is None else seek
        nodes = np.empty((0, 3)) if mesh is None else mesh.geometry.x
        margin = 1e-8 * np.abs(nodes).max(initial=0)
        low, high = nodes.min(0, initial=np.inf) - margin, nodes.max(0, initial=-np.inf) + margin
        boxes = comm.allgather((low, high))
        owner, cells = np.full(len(x), -1), np.zeros(len(x), np.int32)
        distance = np.full(len(x), np.inf)
        extent = np.max([high for _, high in boxes], axis=0) - np.min(
            [low for low, _ in boxes], axis=0
        )
        extent = extent.max()
        for anywhere in (False, True):
            boxed = owner >= 0  # their distance is in the reference cell, and the others' in space
            asked = [
                np.flatnonzero(owner < 0 if anywhere else ((seek >= a) & (seek <= b)).all(1))
                for a, b in boxes
            ]
            questions = comm.alltoall([seek[points] for points in asked])
            answers = [None if mesh is None else _locate(mesh, q, anywhere) for q in questions]
            for rank, (points, answer) in enumerate(zip(asked, comm.alltoall(answers))):
                if answer is not None:
                    better = answer[1] < distance[points]
                    points = points[better]
                    owner[points], cells[points] = rank, answer[0][better]
                    distance[points] = answer[1][better]
        self.comm = comm
        self.inside = distance < np.where(boxed, 1e-6, 1e-6 * extent)
        self._served_by = [np.flatnonzero(owner == rank) for rank in range(comm.size)]
        self._duties = [
            (c, _clamp(mesh, _pull_back(mesh, c, y)) if len(c) else y)
            for c, y in comm.alltoall([(cells[p], x[p]) for p in self._served_by])
        ]

    def evaluate(
        self, field: Field | None, rows: np.ndarray, out: np.ndarray, columns: np.ndarray
    ) -> None:
        """Write the values of each of `rows`, a Function's array, into `out[:, columns]`."""
        stencils = [
            (field.dofs[cells], field.basis(points)) if field and len(cells) else None
            for cells, points in self._duties
        ]
        load = self.comm.allreduce(sum(s[0].size for s in stencils if s))
        length = max(1, _BLOCK // max(load, 1))
        for start in range(0, len(out), length):
            block = slice(start, start + length)
            values = [s and np.einsum("tpn,pn->tp", rows[block, s[0]], s[1]) for s in stencils]
            for points, received in zip(self._served_by, self.comm.alltoall(values)):
                if received is not None:
                    out[block, columns[points]] = received


class Interpolation:
    """Nodal interpolation from `sources` to `targets`, field by field. Collective on `comm`.

    Either list is empty on the ranks that hold no part of its mesh. `move` maps the targets'
    nodes to the points where the sources are read.
    """

    def __init__(
        self,
        comm: Comm,
        sources: Sequence[Field],
        targets: Sequence[Field],
        move: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        counts = comm.allgather((len(sources), len(targets)))
        given, needed = map(max, zip(*counts))
        if given != needed:
            raise InputError(f"A state with {given} field(s) cannot stand for one with {needed}.")
        self._steps: list[tuple[Field | None, Field | None, Probe | None]] = []
        for i in range(needed):
            source, target = (side[i] if side else None for side in (sources, targets))
            same = source and target and source.mesh is target.mesh and move is None
            probe = None
            if not all(comm.allgather(bool(same))):
                x, seek = (
                    target.coordinates(d) if target else np.empty((0, 3)) for d in (0, _INWARD)
                )
                if move:
                    x, seek = x + move(seek) - seek, move(seek)
                probe = Probe(comm, source and source.mesh, x, seek)
            self._steps.append((source, target, probe))

    def apply(self, rows: np.ndarray, out: np.ndarray) -> None:
        """Interpolate each of `rows` into that row of `out`, whose length all ranks share."""
        for source, target, probe in self._steps:
            if probe:
                columns = target.representatives[0] if target else np.empty(0, int)
                probe.evaluate(source, rows, out, columns)
            elif source and target:
                dofs, cells, nodes = target.representatives
                if source.element == target.element:
                    out[:, dofs] = rows[:, source.dofs[cells, nodes]]
                    continue
                basis = source.basis(target.nodes)[nodes]
                for row, result in zip(rows, out):
                    result[dofs] = (row[source.dofs[cells]] * basis).sum(1)


def in_time(known: np.ndarray, rows: np.ndarray, times: Sequence[float] | np.ndarray) -> np.ndarray:
    """Interpolate linearly between `rows`, and hold the first and the last beyond them."""
    position = np.interp(np.asarray(times, float), known, np.arange(len(known)))
    out = np.empty((len(position), rows.shape[1]))
    for row, at in zip(out, position):
        before = int(at)
        row[:] = rows[before] + (at - before) * (
            rows[min(before + 1, len(rows) - 1)] - rows[before]
        )
    return out
