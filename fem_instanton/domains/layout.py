"""What the solvers know of a domain: its named groups, its seams, and the box that made it."""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from ..runtime.errors import InputError, one_of, text
from ..runtime.parallel import together
from .fields import coordinate_element
from .grid import Grid

type Predicate = Callable[[np.ndarray], np.ndarray]
type Key = tuple[str, str]  # (kind, name); a region and a boundary may share a name

KINDS = {
    "cell": "region",
    "exterior_facet": "boundary",
    "interior_facet": "boundary",
    "vertex": "point",
}
_NAMED = 10**9  # the first id of the groups that have no number


class Entities(list[tuple[int, np.ndarray]]):
    """Subdomain data as DOLFINx takes it. Unlike mesh tags, its groups may overlap."""


@dataclass(frozen=True)
class Group:
    """Cells, facets or vertices under one name, ghosts included."""

    id: int  # the subdomain id in forms
    entities: np.ndarray
    # Integration entities that the user listed, with their sides, by integral type.
    given: Mapping[str, np.ndarray]


class Layout:
    """The groups of one mesh. Methods that add a group are collective.

    Attributes:
        periodic: A flag for each direction.
        grid: The box that made the mesh, which can make a coarser one.
        groups: By kind and name. Names that start with # are our own.
        recipes: Remake those groups that follow from a rule, on another mesh of the same shape.
        subdomains: For each integral type, the subdomain data of all groups.
    """

    def __init__(self, mesh: dmesh.Mesh) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self.periodic = (False,) * mesh.geometry.dim
        self.grid: Grid | None = None
        self.groups: dict[Key, Group] = {}
        self.recipes: dict[Key, Callable[[Layout], object]] = {}
        self.subdomains = {integral_type: Entities() for integral_type in KINDS}

    @property
    def cell_count(self) -> int:
        return self.mesh.topology.index_map(self.mesh.topology.dim).size_global

    @cached_property
    def affine(self) -> bool:
        """Whether all cells are straight simplices or parallelograms."""
        if self.grid or self.mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            return True
        nodes = coordinate_element(self.mesh).basix_element.points
        x = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0]]
        x, linear = x - x[:, :1], np.column_stack([np.ones(len(nodes)), nodes])
        bends = np.abs(x - linear @ np.linalg.pinv(linear) @ x).max((1, 2))
        return self.comm.allreduce(bool((bends <= 1e-10 * np.abs(x).max((1, 2))).all()), MPI.LAND)

    def require_ghosts(self, consequence: str) -> None:
        topology = self.mesh.topology
        sides = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
        if self.comm.allreduce(bool((sides[topology.interprocess_facets()] < 2).any()), MPI.LOR):
            raise InputError(
                f"This mesh has no ghost cells, so {consequence}. "
                "Create it with ghost_mode=GhostMode.shared_facet, or read it with read_mesh."
            )

    def dimension(self, kind: str) -> int:
        dim = self.mesh.topology.dim
        return {"region": dim, "boundary": dim - 1, "point": 0}[kind]

    def names(self, kind: str) -> list[str]:
        """The user's names."""
        return [name for k, name in self.groups if k == kind and not name.startswith("#")]

    def find(self, kind: str, name: str | int) -> Group:
        name = unicodedata.normalize("NFC", str(name))
        if (kind, name) not in self.groups:
            one_of(kind, name, self.names(kind))
        return self.groups[kind, name]

    def key(self, integral_type: str, id: int) -> Key:
        kind = KINDS[integral_type]
        keys = (key for key, group in self.groups.items() if (key[0], group.id) == (kind, id))
        return next(keys, None) or (kind, one_of(kind, str(id), self.names(kind)))

    def add(
        self, kind: str, name: str, entities: np.ndarray, given: Mapping[str, np.ndarray] = {}
    ) -> int:
        """Name some entities, and return their subdomain id."""
        key = (kind, unicodedata.normalize("NFC", text(f"A {kind}'s name", name)))
        if key in self.groups:
            raise InputError(f"There is already a {kind} named {name!r}.")
        # A tag's number is its id, so that it means the same in any measure with our data.
        is_tag = re.fullmatch(r"0|[1-9][0-9]{0,8}", name)
        id = int(name) if is_tag else _NAMED + len(self.groups)
        group = self.groups[key] = Group(id, np.unique(entities).astype(np.int32), given)
        for integral_type in (t for t in KINDS if KINDS[t] == kind):
            self.subdomains[integral_type].append((group.id, self.integrated(integral_type, key)))
        return group.id

    def add_by_rule(self, kind: str, name: str, inside: Predicate) -> None:
        """Name the cells, or the boundary facets, whose midpoints satisfy `inside(x)`."""
        topology, dim = self.mesh.topology, self.dimension(kind)
        if kind == "region":
            cells = topology.index_map(dim)
            candidates = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
        else:
            candidates = dmesh.exterior_facet_indices(topology)
        x = dmesh.compute_midpoints(self.mesh, dim, candidates).T
        with together(self.comm):
            chosen = candidates[np.broadcast_to(inside(x), len(candidates)).astype(bool)]
        self.add(kind, name, chosen)
        self.recipes[kind, name] = lambda other: other.add_by_rule(kind, name, inside)

    def unite(self, integral_type: str, ids: Collection[int]) -> int:
        """The subdomain id of the union of some groups."""
        keys = [self.key(integral_type, id) for id in sorted(ids)]
        kind, name = KINDS[integral_type], "#" + "+".join(name for _, name in keys)
        if any(self.groups[key].given for key in keys):
            raise InputError(
                "Make a white noise for each measure with its own integration entities."
            )

        def unite(layout: Layout) -> None:
            layout.add(kind, name, np.concatenate([layout.find(*key).entities for key in keys]))

        if (kind, name) not in self.groups:
            unite(self)
            self.recipes[kind, name] = unite
        return self.groups[kind, name].id

    def share_names(self, other: "Layout") -> None:
        """Give another mesh of the same shape those of our groups that follow from a rule."""
        for key, recipe in self.recipes.items():
            if key not in other.groups:
                recipe(other)

    def integrated(self, integral_type: str, key: Key | None) -> np.ndarray:
        """The owned entities of a group, or of the whole mesh, as assemblers take them."""
        if key is None:
            count = self.mesh.topology.index_map(self.dimension(KINDS[integral_type])).size_local
            return self.integration_entities(integral_type, np.arange(count, dtype=np.int32))
        if integral_type in (group := self.groups[key]).given:
            return group.given[integral_type]
        return self.integration_entities(integral_type, group.entities)

    def integration_entities(self, integral_type: str, chosen: np.ndarray) -> np.ndarray:
        topology = self.mesh.topology
        if integral_type == "exterior_facet":
            chosen = chosen[np.isin(chosen, dmesh.exterior_facet_indices(topology))]
        elif integral_type == "interior_facet":
            sides = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
            chosen = chosen[sides[chosen] == 2]
        found = fem.compute_integration_domains(fem.IntegralType[integral_type], topology, chosen)
        return np.array(found, dtype=np.int32)
