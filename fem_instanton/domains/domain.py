"""A mesh with named regions and boundaries."""

import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from ..runtime.errors import InputError, one_of
from ..runtime.parallel import Comm, prepare, together
from .fields import as_function

type Predicate = Callable[[np.ndarray], np.ndarray]
type Key = tuple[str, str]  # (kind, name); a region and a boundary may share a name

KINDS = {
    "cell": "region",
    "exterior_facet": "boundary",
    "interior_facet": "boundary",
    "vertex": "point",
}


class Entities(list[tuple[int, np.ndarray]]):
    """Subdomain data as DOLFINx takes it. Unlike mesh tags, its groups may overlap."""


class NamedMeasure(ufl.Measure):
    """A UFL measure that also takes names: `ds("inlet")`, `dx(("core", "rim"), degree=4)`."""

    def __init__(self, domain: "Domain", integral_type: str) -> None:
        data = domain._entities[integral_type]
        super().__init__(integral_type, domain=domain.mesh, subdomain_data=data)
        self._groups, self._kind = domain._groups, KINDS[integral_type]

    def __call__(self, subdomain_id: Any = None, *args: Any, **options: Any) -> ufl.Measure:
        if subdomain_id is not None:
            names = subdomain_id if isinstance(subdomain_id, tuple | list) else [subdomain_id]
            subdomain_id = tuple(_find(self._groups, self._kind, name).id for name in names)
        return super().__call__(subdomain_id, *args, **options)


@dataclass(frozen=True)
class Group:
    """Cells, facets or vertices under one name, ghosts included."""

    id: int  # the subdomain id in forms
    entities: np.ndarray


def _find(groups: Mapping[Key, Group], kind: str, name: str | int) -> Group:
    name = unicodedata.normalize("NFC", str(name))
    return groups.get((kind, name)) or groups[kind, one_of(kind, name, _names(groups, kind))]


def _names(groups: Mapping[Key, Group], kind: str) -> list[str]:
    """The user's names; those that start with # are our own."""
    return [name for k, name in groups if k == kind and not name.startswith("#")]


class Domain:
    """A DOLFINx mesh whose regions and boundaries have names. Collective.

    Args:
        mesh: Any DOLFINx mesh. In parallel it needs `GhostMode.shared_facet`.
        cell_tags, facet_tags: Tagged entities. Each is known by its number, as in `ds(3)`.
        regions, boundaries: Names for the numbers of `cell_tags` and `facet_tags`.

    Attributes:
        mesh: The DOLFINx mesh.
    """

    def __init__(
        self,
        mesh: dmesh.Mesh,
        *,
        cell_tags: dmesh.MeshTags | None = None,
        facet_tags: dmesh.MeshTags | None = None,
        regions: Mapping[str, int] | None = None,
        boundaries: Mapping[str, int] | None = None,
    ) -> None:
        if not isinstance(mesh, dmesh.Mesh):
            raise InputError(f"A domain is made from a DOLFINx mesh, not a {type(mesh).__name__}.")
        prepare(mesh.comm)
        self.mesh = mesh
        self._periodic = (False,) * mesh.geometry.dim
        self._grid: Any = None  # the box that made the mesh, which can make a coarser one
        self._recipes: dict[Key, Callable[[Domain], object]] = {}  # remake groups on that one
        self._groups: dict[Key, Group] = {}
        self._entities = {integral_type: Entities() for integral_type in KINDS}
        self._connect()
        for kind, tags, names in (
            ("region", cell_tags, regions or {}),
            ("boundary", facet_tags, boundaries or {}),
        ):
            if tags is not None and tags.dim != self._dimension(kind):
                raise InputError(f"The tags of a {kind} cannot have dimension {tags.dim}.")
            used = self.comm.allgather([] if tags is None else np.unique(tags.values).tolist())
            numbers = {str(n): n for n in sorted(set().union(*used))}
            for name, number in {**names, **numbers}.items():
                one_of(f"{kind} tag", str(number), numbers)
                self._add(kind, name, tags.find(number))  # type: ignore[union-attr]

    def _connect(self) -> None:
        topology, dim = self.mesh.topology, self.mesh.topology.dim
        for low in {0, dim - 1}:
            topology.create_connectivity(low, dim)
            topology.create_connectivity(dim, low)
        cut = len(topology.interprocess_facets()) > 0 and not topology.index_map(dim).num_ghosts
        if dim == 1 and self.comm.allreduce(cut, MPI.LOR):
            raise InputError(
                "This 1D mesh has no ghost cells, so `ds` would count the borders between ranks "
                "as boundary. Create it with ghost_mode=GhostMode.shared_facet."
            )

    @property
    def comm(self) -> Comm:
        """The mesh's communicator."""
        return self.mesh.comm

    @property
    def dx(self) -> ufl.Measure:
        """The measure on cells: `dx` for all, `dx("name")` for a region."""
        return NamedMeasure(self, "cell")

    @property
    def ds(self) -> ufl.Measure:
        """The measure on the boundary: `ds` for all of it, `ds("name")` for a part."""
        return NamedMeasure(self, "exterior_facet")

    @property
    def regions(self) -> list[str]:
        """The names of the regions."""
        return _names(self._groups, "region")

    @property
    def boundaries(self) -> list[str]:
        """The names of the boundaries."""
        return _names(self._groups, "boundary")

    def name_region(self, name: str, inside: Predicate) -> None:
        """Name the cells whose midpoints satisfy `inside(x)`."""
        self._name("region", name, inside)

    def name_boundary(self, name: str, inside: Predicate) -> None:
        """Name the boundary facets whose midpoints satisfy `inside(x)`."""
        self._name("boundary", name, inside)

    def dirichlet(
        self, space: fem.FunctionSpace, boundary: str | Sequence[str], value: Any
    ) -> fem.DirichletBC:
        """Fix `space`, or a subspace `V.sub(i)`, to a number or callable on named boundaries."""
        names = [boundary] if isinstance(boundary, str | int) else boundary
        facets = np.concatenate([_find(self._groups, "boundary", name).entities for name in names])
        dim = self._dimension("boundary")
        if not space.component():
            dofs = fem.locate_dofs_topological(space, dim, facets)
            return fem.dirichletbc(as_function(space, value, "The boundary value"), dofs)
        collapsed = space.collapse()[0]
        dofs = fem.locate_dofs_topological((space, collapsed), dim, facets)
        return fem.dirichletbc(as_function(collapsed, value, "The boundary value"), dofs, space)

    def _dimension(self, kind: str) -> int:
        dim = self.mesh.topology.dim
        return {"region": dim, "boundary": dim - 1, "point": 0}[kind]

    @property
    def _cell_count(self) -> int:
        return self.mesh.topology.index_map(self.mesh.topology.dim).size_global

    def _add(self, kind: str, name: str, entities: np.ndarray) -> int:
        """Name some entities, and return their subdomain id."""
        key = (kind, unicodedata.normalize("NFC", name))
        if key in self._groups:
            raise InputError(f"There is already a {kind} named {name!r}.")
        group = self._groups[key] = Group(len(self._groups), np.unique(entities).astype(np.int32))
        for integral_type in (t for t in KINDS if KINDS[t] == kind):
            self._entities[integral_type].append((group.id, self._integrated(integral_type, key)))
        return group.id

    def _integrated(self, integral_type: str, key: Key | None) -> np.ndarray:
        """The owned entities of a group, or of the whole mesh, as assemblers take them."""
        topology = self.mesh.topology
        if key:
            chosen = self._groups[key].entities
        else:
            count = topology.index_map(self._dimension(KINDS[integral_type])).size_local
            chosen = np.arange(count, dtype=np.int32)
        if integral_type.endswith("facet"):
            outer = np.isin(chosen, dmesh.exterior_facet_indices(topology))
            chosen = chosen[outer == (integral_type == "exterior_facet")]
        found = fem.compute_integration_domains(fem.IntegralType[integral_type], topology, chosen)
        return np.array(found, dtype=np.int32)

    def _key(self, id: int) -> Key:
        return list(self._groups)[id]

    def _share_names(self, other: "Domain") -> None:
        """Give another mesh of the same shape those of our groups that follow from a rule."""
        for key, recipe in self._recipes.items():
            if key not in other._groups:
                recipe(other)

    def _name(self, kind: str, name: str, inside: Predicate) -> None:
        topology, dim = self.mesh.topology, self._dimension(kind)
        if kind == "region":
            cells = topology.index_map(dim)
            candidates = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
        else:
            candidates = dmesh.exterior_facet_indices(topology)
        x = dmesh.compute_midpoints(self.mesh, dim, candidates).T
        with together(self.comm):
            chosen = candidates[np.broadcast_to(inside(x), len(candidates)).astype(bool)]
        self._add(kind, name, chosen)
        self._recipes[kind, name] = lambda other: other._name(kind, name, inside)

    def _unite(self, ids: Collection[int]) -> int:
        """The subdomain id of the union of some groups."""
        keys = [key for key, group in self._groups.items() if group.id in ids]
        kind, name = keys[0][0], "#" + "+".join(name for _, name in keys)

        def unite(domain: Domain) -> None:
            domain._add(
                kind, name, np.concatenate([_find(domain._groups, *k).entities for k in keys])
            )

        if (kind, name) not in self._groups:
            unite(self)
            self._recipes[kind, name] = unite
        return self._groups[kind, name].id

    def _adopt(self, form: ufl.Form) -> ufl.Form:
        """Restate the integrals of `form` over this domain's groups, whatever tags they used."""
        integrals = []
        for integral in form.integrals():
            integral_type, data = integral.integral_type(), integral.subdomain_data()
            ours = self._entities[one_of("supported integral type", integral_type, KINDS)]
            id = integral.subdomain_id()
            if id != "everywhere" and data is not ours:
                id = self._adopt_group(integral_type, data, id)
            integrals.append(integral.reconstruct(subdomain_id=id, subdomain_data=ours))
        return ufl.Form(integrals)

    def _adopt_group(self, integral_type: str, data: Any, id: int) -> int:
        kind = KINDS[integral_type]
        if data is None:
            raise InputError(
                f"A form integrates over {kind} {id} with a measure that has no tags. "
                "Use the domain's dx and ds, or give the measure its subdomain_data."
            )
        if isinstance(data, list):
            entities = dict(data).get(id, np.empty(0, np.int32))
            if kind != "region":
                cells, local = np.reshape(entities, (-1, 2)).T
                links = self.mesh.topology.connectivity(
                    self.mesh.topology.dim, self._dimension(kind)
                )
                entities = links.array[links.offsets[cells] + local]
        else:
            entities = data.find(id)
        if not self.comm.allreduce(len(entities)):
            raise InputError(f"A form integrates over {kind} {id}, which its measure's tags lack.")
        for (k, _), group in self._groups.items():
            same = k == kind and np.array_equal(group.entities, np.unique(entities))
            if self.comm.allreduce(same, MPI.LAND):
                return group.id
        return self._add(kind, f"#{len(self._groups)}", entities)
