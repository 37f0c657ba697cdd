"""Measures that take names, and the restatement of any other measure by a domain's groups."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dmesh

from ..runtime.errors import InputError, one_of
from ..runtime.parallel import together
from .layout import KINDS, Layout

type Subdomains = dmesh.MeshTags | Sequence[tuple[int, np.ndarray]]
type Names = str | int | Sequence[str | int]


def listed(names: Names) -> list[str | int]:
    return list(names) if isinstance(names, list | tuple | np.ndarray) else [str(names)]


class NamedMeasure(ufl.Measure):
    """A UFL measure that also takes names: `ds("inlet")`, `dx(degree=4)(("core", "rim"))`."""

    def __init__(self, layout: Layout, integral_type: str, **options: object) -> None:
        data = layout.subdomains[integral_type]
        super().__init__(integral_type, domain=layout.mesh, subdomain_data=data, **options)
        self._layout = layout

    def __call__(
        self, subdomain_id: Names | None = None, *args: object, **options: object
    ) -> ufl.Measure:
        whole = hasattr(subdomain_id, "ufl_domain") or str(subdomain_id) == "everywhere"
        if subdomain_id is not None and not whole and options.get("subdomain_data") is None:
            kind = KINDS[self.integral_type()]
            subdomain_id = tuple(self._layout.find(kind, name).id for name in listed(subdomain_id))
        return super().__call__(subdomain_id, *args, **options)

    def reconstruct(self, *args: object, **changes: object) -> ufl.Measure:
        """Every call of a measure comes here, so that its result takes names too."""
        plain = super().reconstruct(*args, **changes)
        ours = plain.subdomain_data() is self.subdomain_data()
        if not (ours and plain.ufl_domain() == self.ufl_domain()):
            return plain
        options = {"subdomain_id": plain.subdomain_id(), "metadata": plain.metadata()}
        return NamedMeasure(self._layout, self.integral_type(), **options)


def adopt(layout: Layout, form: ufl.Form) -> ufl.Form:
    """Restate the integrals of `form` over the groups of `layout`, whatever tags they used."""
    integrals = []
    for integral in form.integrals():
        integral_type, data = integral.integral_type(), integral.subdomain_data()
        ours = layout.subdomains[one_of("supported integral type", integral_type, KINDS)]
        id = integral.subdomain_id()
        if integral_type == "interior_facet":
            layout.require_ghosts("`dS` would lack the far side of the facets between ranks")
        if id != "everywhere":
            if data is not ours:
                id = _adopt_group(layout, integral_type, data, id)
            _require_right_facets(layout, integral_type, id)
        integrals.append(integral.reconstruct(subdomain_id=id, subdomain_data=ours))
    return ufl.Form(integrals)


def _require_right_facets(layout: Layout, integral_type: str, id: int) -> None:
    key = layout.key(integral_type, id)
    sizes = len(layout.groups[key].entities), len(layout.integrated(integral_type, key))
    named, integrated = layout.comm.allreduce(np.array(sizes))
    if named and not integrated:
        place, used, cure = ("inside the domain", "ds", "dS")
        if integral_type == "interior_facet":
            place, used, cure = ("on the boundary, with one side", "dS", "ds")
        raise InputError(f"A form uses {used} on facets that all lie {place}. Use {cure} there.")


def _adopt_group(layout: Layout, integral_type: str, data: Subdomains | None, id: int) -> int:
    kind, given = KINDS[integral_type], None
    if data is None:
        raise InputError(
            f"A form integrates over {kind} {id} with a measure that has no tags. "
            "Use the domain's dx and ds, or give the measure its subdomain_data."
        )
    if isinstance(data, Sequence):
        parts = [np.ravel(entities) for number, entities in data if number == id]
        given = np.concatenate([[], *parts]).astype(np.int32)
        with together(layout.comm):
            entities = _entities(layout, integral_type, given)
    elif data.dim != layout.dimension(kind):
        raise InputError(f"A form integrates over {kind} {id} with tags of dimension {data.dim}.")
    else:
        entities = data.find(id)
    if not layout.comm.allreduce(len(entities)):
        raise InputError(f"A form integrates over {kind} {id}, which its measure's tags lack.")
    entities = np.unique(entities).astype(np.int32)
    usual = layout.integration_entities(integral_type, entities)
    # Which side is "+" by default depends on the partition, so sides that were listed are kept.
    plain = given is None or (integral_type != "interior_facet" and np.array_equal(given, usual))
    if layout.comm.allreduce(plain, MPI.LAND):
        given = None
    wanted = usual if given is None else given
    for key, group in layout.groups.items():
        if key[0] == kind and (given is None) == (not group.given):
            same = np.array_equal(group.entities, entities)
            same = same and np.array_equal(layout.integrated(integral_type, key), wanted)
            if layout.comm.allreduce(same, MPI.LAND):
                return group.id
    custom = {} if given is None else {integral_type: given}
    return layout.add(kind, f"#{len(layout.groups)}", entities, custom)


def _entities(layout: Layout, integral_type: str, given: np.ndarray) -> np.ndarray:
    """The cells, facets or vertices behind a list of integration entities."""
    topology = layout.mesh.topology
    width = {"cell": 1, "interior_facet": 4}.get(integral_type, 2)
    if len(given) % width:
        raise InputError(
            f"Each {integral_type} of a measure's subdomain_data needs {width} numbers: "
            "a cell and a local number, for each side."
        )
    links = topology.connectivity(topology.dim, layout.dimension(KINDS[integral_type]))
    cells = given[:: min(width, 2)]
    local = given[1::2] if width > 1 else 0 * cells
    count = topology.connectivity(topology.dim, 0).num_nodes
    inside = ((cells >= 0) & (cells < count) & (local >= 0)).all()
    if not inside or (width > 1 and (local >= np.diff(links.offsets)[cells]).any()):
        raise InputError("A measure's subdomain_data names a cell or a side that the mesh lacks.")
    return cells if width == 1 else links.array[links.offsets[cells] + local]
