"""A whole mesh as plain arrays on one rank: the way into, and out of, a distributed domain."""

from dataclasses import dataclass, field, replace

import basix.ufl
import numpy as np
import ufl
from dolfinx import common, fem
from dolfinx import mesh as dmesh

from ..runtime import upstream
from ..runtime.memory import require_memory
from ..runtime.parallel import Comm, prepare
from .domain import Domain
from .fields import Element, coordinate_element
from .layout import Key

# meshio's name of a cell: Basix's shape, and the degree of its geometry.
SHAPES = {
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


@dataclass(frozen=True)
class Block:
    """Cells of one type as a file lists them, with a mask for each of their groups."""

    type: str  # meshio's name
    dim: int
    nodes: np.ndarray
    groups: dict[str, np.ndarray]


@dataclass
class Cells:
    """A mesh with its groups. Node order within a cell is Basix's."""

    shape: str  # "interval", "triangle", ...
    degree: int  # of the geometry
    points: np.ndarray  # (nodes, dimension)
    nodes: np.ndarray  # (cells, nodes a cell): rows of `points`
    # On a periodic mesh, cells across the seam share `vertices`, though not `nodes`.
    vertices: np.ndarray | None = None
    periodic: tuple[bool, ...] = ()
    # Each row is (cell, local number of the facet or vertex; 0 for the cell itself).
    groups: dict[Key, np.ndarray] = field(default_factory=dict)
    variant: str = "unset"  # of the geometry's Lagrange element, which places its nodes

    @property
    def element(self) -> Element:
        variant, shape = basix.LagrangeVariant[self.variant], self.points.shape[1:]
        return basix.ufl.element("Lagrange", self.shape, self.degree, variant, shape=shape)

    @property
    def cell_count(self) -> int:
        return len(self.nodes)

    def outline(self) -> "Cells":
        """The same mesh with no cells, as the other ranks start with it."""
        vertices = None if self.vertices is None else self.vertices[:0]
        return replace(self, points=self.points[:0], nodes=self.nodes[:0], vertices=vertices)


def require_room_for(comm: Comm, count: int) -> None:
    """Rank 0 holds a whole mesh for a while, at 200 bytes a cell or more."""
    prepare(comm)
    require_memory(comm, 200 * count, f"A mesh of {count} cells", "Use fewer cells.")


def distribute(comm: Comm, cells: Cells | None) -> Domain:
    """Spread rank 0's `cells` over `comm`. Their order becomes `original_cell_index`."""
    prepare(comm)
    outline = comm.bcast(cells.outline() if cells else None)
    mine = cells if cells and comm.rank == 0 else outline
    if mine.vertices is None:
        mesh = _create(comm, mine.element, mine.nodes, mine.points)
    else:
        mesh = _create_periodic(comm, mine, mine.vertices)
    domain = Domain(mesh)
    domain.layout.periodic = mine.periodic or domain.layout.periodic
    original, dim = np.asarray(mesh.topology.original_cell_index), mesh.topology.dim
    order = np.argsort(original)
    for (kind, name), pairs in mine.groups.items():
        pairs = pairs[np.isin(pairs[:, 0], original)]
        entities = order[np.searchsorted(original, pairs[:, 0], sorter=order)]
        if kind != "region":
            links = mesh.topology.connectivity(dim, domain.layout.dimension(kind))
            entities = links.array[links.offsets[entities] + pairs[:, 1]]
        domain.layout.add(kind, name, entities)
    return domain


def _create(comm: Comm, element: Element, nodes: np.ndarray, x: np.ndarray) -> dmesh.Mesh:
    partitioner = upstream.cell_partitioner(divide=comm.allreduce(len(nodes)) >= comm.size)
    nodes, x = np.ascontiguousarray(nodes, np.int64), np.ascontiguousarray(x, np.float64)
    return dmesh.create_mesh(comm, nodes, element, x, partitioner)


def _create_periodic(comm: Comm, cells: Cells, vertices: np.ndarray) -> dmesh.Mesh:
    """Wrap the topology, and give each cell its own copy of its unwrapped nodes.

    No constraints are needed then, and coordinates, gradients and `ds` all come out right.
    """
    gdim, count = cells.points.shape[1], cells.nodes.shape[1]
    dummies = np.zeros((vertices.max(initial=-1) + 1, gdim))
    topology = _create(comm, replace(cells, degree=1).element, vertices, dummies).topology
    owned, original = topology.index_map(topology.dim), np.asarray(topology.original_cell_index)
    wanted = comm.gather(original)
    x = comm.scatter(wanted and [cells.points[cells.nodes[w]].reshape(-1, gdim) for w in wanted])

    def spread(numbers: np.ndarray) -> np.ndarray:
        return (numbers[:, None] * count + np.arange(count)).ravel()

    owners = np.repeat(owned.owners, count).astype(np.int32)
    index_map = common.IndexMap(comm, owned.size_local * count, spread(owned.ghosts), owners, 1)
    element = cells.element
    geometry = dmesh.create_geometry(
        index_map,
        np.arange(len(x), dtype=np.int32).reshape(-1, count),
        fem.coordinate_element(element.basix_element),
        x,
        spread(original),
    )
    return upstream.join(comm, topology, geometry, ufl.Mesh(element))


def cell_numbers(mesh: dmesh.Mesh) -> np.ndarray:
    """Each local cell's number in the mesh's input, or for a submesh, which has none, in all."""
    try:
        return np.array(mesh.topology.original_cell_index)
    except RuntimeError:
        cells = mesh.topology.index_map(mesh.topology.dim)
        return np.concatenate([np.arange(*cells.local_range), cells.ghosts])


def gather_cellwise(mesh: dmesh.Mesh, rows: np.ndarray) -> np.ndarray:
    """Collect one row a cell on rank 0, in an order that does not depend on the ranks."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    parts = mesh.comm.gather((cell_numbers(mesh)[:owned], rows[:owned]))
    if parts is None:
        return rows[:0]
    original, gathered = map(np.concatenate, zip(*parts))
    return gathered[np.argsort(original, kind="stable")]


def _renumber(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number from 0 in order of first appearance; also return where each first appears."""
    _, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse].reshape(numbers.shape), np.sort(first)


def gather(domain: Domain) -> Cells:
    """The whole of `domain` on rank 0; on the other ranks the arrays are empty. Collective."""
    mesh, topology, geometry = domain.mesh, domain.mesh.topology, domain.mesh.geometry
    local = geometry.dofmaps[0]

    def links(dim: int) -> np.ndarray:
        width = upstream.entities_per_cell(topology, dim)
        return topology.connectivity(topology.dim, dim).array.reshape(-1, width)

    nodes, first = _renumber(
        gather_cellwise(
            mesh, geometry.index_map().local_to_global(local.ravel()).reshape(local.shape)
        )
    )
    points = gather_cellwise(mesh, geometry.x[local, : geometry.dim]).reshape(-1, geometry.dim)
    numbers = topology.index_map(0).local_to_global(links(0).ravel()).reshape(links(0).shape)
    vertices = _renumber(gather_cellwise(mesh, numbers))[0]
    seamless = np.array_equal(vertices, _renumber(nodes[:, : vertices.shape[1]])[0])
    cells = Cells(
        topology.cell_name(),
        coordinate_element(mesh).degree,
        points[first],
        nodes,
        None if domain.comm.bcast(seamless) else vertices,
        domain.layout.periodic,
        variant=coordinate_element(mesh).lagrange_variant.name,
    )
    for (kind, name), group in domain.layout.groups.items():
        held = (
            np.arange(len(local))[:, None]
            if kind == "region"
            else links(domain.layout.dimension(kind))
        )
        cells.groups[kind, name] = np.argwhere(gather_cellwise(mesh, np.isin(held, group.entities)))
    return cells
