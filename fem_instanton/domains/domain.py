"""A mesh with named regions and boundaries."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from numpy.typing import ArrayLike

from ..runtime.errors import InputError, one_of
from ..runtime.parallel import Comm, prepare
from ..runtime.signals import end_briefly_on_sigterm
from .dirichlet import Dirichlet
from .layout import Layout, Predicate
from .lifetime import guard
from .measures import NamedMeasure, listed
from .points import value_at
from .states import State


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
        guard(mesh)
        prepare(mesh.comm)
        end_briefly_on_sigterm()
        if mesh.geometry.x.dtype != np.float64:
            raise InputError(f"The mesh has {mesh.geometry.x.dtype} coordinates. Use float64.")
        self.mesh, self.layout = mesh, Layout(mesh)
        self._connect()
        for kind, tags, names in (
            ("region", cell_tags, regions or {}),
            ("boundary", facet_tags, boundaries or {}),
        ):
            if tags is not None and tags.dim != self.layout.dimension(kind):
                raise InputError(f"The tags of a {kind} cannot have dimension {tags.dim}.")
            used = self.comm.allgather([] if tags is None else np.unique(tags.values).tolist())
            numbers = {str(n): n for n in sorted(set().union(*used))}
            for name, number in {**names, **numbers}.items():
                one_of(f"{kind} tag", str(number), numbers)
                self.layout.add(kind, str(name), tags.find(number))  # type: ignore[union-attr]

    def _connect(self) -> None:
        topology, dim = self.mesh.topology, self.mesh.topology.dim
        for low in {0, dim - 1}:
            topology.create_connectivity(low, dim)
            topology.create_connectivity(dim, low)
        if dim == 1:
            self.layout.require_ghosts("`ds` would count the borders between ranks as boundary")

    @property
    def comm(self) -> Comm:
        """The mesh's communicator."""
        return self.mesh.comm

    @property
    def dx(self) -> ufl.Measure:
        """The measure on cells: `dx` for all, `dx("name")` for a region."""
        return NamedMeasure(self.layout, "cell")

    @property
    def ds(self) -> ufl.Measure:
        """The measure on the boundary: `ds` for all of it, `ds("name")` for a part."""
        return NamedMeasure(self.layout, "exterior_facet")

    @property
    def dS(self) -> ufl.Measure:
        """The measure on facets between cells: `dS` for all, `dS("name")` for an interface."""
        return NamedMeasure(self.layout, "interior_facet")

    def at(self, expression: ufl.core.expr.Expr, point: ArrayLike) -> ufl.Form:
        """A scalar expression's value at `point`, as a form for an `Event`. Collective.

        Where cells meet, and a gradient may jump, it is the mean of their values.
        """
        return value_at(self.layout, expression, point)

    @property
    def regions(self) -> list[str]:
        """The names of the regions."""
        return self.layout.names("region")

    @property
    def boundaries(self) -> list[str]:
        """The names of the boundaries."""
        return self.layout.names("boundary")

    def name_region(self, name: str, inside: Predicate) -> None:
        """Name the cells whose midpoints satisfy `inside(x)`."""
        self.layout.add_by_rule("region", name, inside)

    def name_boundary(self, name: str, inside: Predicate) -> None:
        """Name the boundary facets whose midpoints satisfy `inside(x)`."""
        self.layout.add_by_rule("boundary", name, inside)

    def dirichlet(
        self, space: fem.FunctionSpace, boundary: str | Sequence[str], value: State
    ) -> fem.DirichletBC:
        """Fix `space`, or a subspace `V.sub(i)`, on named boundaries.

        `value` is given like a state. It follows its Constants and Functions, and the model's time.
        """
        facets = [self.layout.find("boundary", name).entities for name in listed(boundary)]
        return Dirichlet(space, np.unique(np.concatenate(facets)), value)
