"""Which ranks work on a mesh."""

from mpi4py import MPI

import ufl

from ..algebra.discretisation import is_movable
from ..domains.boxes import meshed
from ..domains.cells import Cells, distribute, gather
from ..domains.domain import Domain
from ..runtime.errors import InputError
from ..runtime.parallel import Comm, cores, in_step, split, together
from ..statement.model import Model
from .cleanup import used
from .meshes import MeshDescription

SHARE = 2_000  # cell unknowns a rank, below which messages cost more than sharing saves


def ranks_for(model: Model, cells: int, forms: list[ufl.Form], share: bool) -> int:
    """How many ranks should share a mesh. In 1D a cell is little work, and so counts for less."""
    comm = model.domain.comm
    if share or comm.size == 1 or not is_movable(model, forms):
        return comm.size
    work = (
        cells * model.state.ufl_element().dim // (10 if model.domain.mesh.topology.dim == 1 else 1)
    )
    return max(1, min(work // SHARE, comm.size, cores(comm)))


def place(home: Domain, ranks: int, description: MeshDescription | None = None) -> Domain | None:
    """The mesh of `home`, or another with its names, on the first `ranks` of its ranks."""
    comm = home.comm
    if description is None and ranks == comm.size:
        used(home)
        return home
    description = description or gather(home)
    few = split(comm, 0 if comm.rank < ranks else MPI.UNDEFINED)
    domain = None
    with in_step(comm):
        if few != MPI.COMM_NULL:
            used(domain := _made(home, description, few))
            few.Free()  # the mesh has its own copy
    return domain


def own_copy(
    home: Domain, wanted: bool = True, description: MeshDescription | None = None
) -> Domain | None:
    """The whole mesh, or another with its names, on each rank that wants it. Collective.

    Its numbering does not depend on the ranks.
    """
    description = description or home.comm.bcast(gather(home))
    with together(home.comm):
        domain = _made(home, description, MPI.COMM_SELF) if wanted else None
    return domain


def _made(home: Domain, description: MeshDescription, comm: Comm) -> Domain:
    if isinstance(description, Cells):
        return distribute(comm, description)
    domain = meshed(description, comm)
    home.layout.share_names(domain.layout)
    return domain


def copy_for_runs(model: Model, forms: list[ufl.Form]) -> Domain:
    """A mesh on which each rank can run the model alone. Collective."""
    if is_movable(model, forms):
        return own_copy(model.domain) or model.domain
    if model.domain.comm.size > 1:
        raise InputError(
            "To be sampled in parallel, a model's coefficients must be Lagrange or DG, and its "
            "measures must have no integration entities of their own."
        )
    return model.domain
