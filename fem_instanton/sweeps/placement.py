"""Which ranks work on a mesh, and what they leave behind."""

import contextlib
import gc
from collections.abc import Iterator
from contextvars import ContextVar

from mpi4py import MPI

import ufl
from petsc4py import PETSc

from ..domains.boxes import meshed
from ..domains.cells import Cells, distribute, gather
from ..domains.domain import Domain
from ..domains.grid import Grid
from ..domains.lifetime import release
from ..runtime.errors import InputError
from ..runtime.parallel import Comm, cores, in_step, on_root, split, together
from ..statement.model import Model
from .discretisation import groups_used, is_movable

SHARE = 2_000  # cell unknowns a rank, below which messages cost more than sharing saves
LARGE = 4_000  # unknowns in 2D or 3D, from which the search moves to far coarser meshes
SMALL = 1_500  # and down to which
_used: ContextVar[list[Domain]] = ContextVar("used")

type Sketch = Grid | Cells  # a mesh as plain data


def ranks_for(model: Model, cells: int, forms: list[ufl.Form], share: bool) -> int:
    """How many ranks should share a mesh. In 1D a cell is little work, and so counts for less."""
    comm = model.domain.comm
    if share or comm.size == 1 or not is_movable(model, forms):
        return comm.size
    work = (
        cells * model.state.ufl_element().dim // (10 if model.domain.mesh.topology.dim == 1 else 1)
    )
    return max(1, min(work // SHARE, comm.size, cores(comm)))


def place(home: Domain, ranks: int, sketch: Sketch | None = None) -> Domain | None:
    """The mesh of `home`, or another with its names, on the first `ranks` of its ranks."""
    comm = home.comm
    if sketch is None and ranks == comm.size:
        _used.get([]).append(home)
        return home
    sketch = sketch or gather(home)
    few = split(comm, 0 if comm.rank < ranks else MPI.UNDEFINED)
    domain = None
    with in_step(comm):
        if few != MPI.COMM_NULL:
            _used.get([]).append(domain := _made(home, sketch, few))
            few.Free()  # the mesh has its own copy
    return domain


def own_copy(home: Domain, wanted: bool = True, sketch: Sketch | None = None) -> Domain | None:
    """The whole mesh, or another with its names, on each rank that wants it. Collective.

    Its numbering does not depend on the ranks.
    """
    sketch = sketch or home.comm.bcast(gather(home))
    with together(home.comm):
        domain = _made(home, sketch, MPI.COMM_SELF) if wanted else None
    return domain


def _made(home: Domain, sketch: Sketch, comm: Comm) -> Domain:
    if isinstance(sketch, Cells):
        return distribute(comm, sketch)
    domain = meshed(sketch, comm)
    home.layout.share_names(domain.layout)
    return domain


def unknowns(model: Model, sketch: Sketch | None = None) -> float:
    """Those of the model's own mesh, or about those of another."""
    dofmap, cells = model.state.function_space.dofmap, model.domain.layout.cell_count
    share = sketch.cell_count / cells if sketch else 1
    return share * dofmap.index_map.size_global * dofmap.index_map_bs


def is_large(model: Model) -> bool:
    return model.domain.mesh.topology.dim > 1 and unknowns(model) >= LARGE


def coarser_mesh(
    model: Model, forms: list[ufl.Form], finer: Sketch | None = None, any_mesh: bool = True
) -> Sketch | None:
    """Twice the spacing of `finer`, or of the model's own mesh, if the model can be stated there.

    Without `any_mesh`, only our own boxes are coarsened. Collective.
    """
    home, groups = model.domain, groups_used(model, forms)
    if not is_movable(model, forms):
        return None
    grid = finer or home.layout.grid
    if isinstance(grid, Grid) and groups <= home.layout.recipes.keys():
        return grid.halved() if grid.halved() != grid else None
    if not any_mesh or home.mesh.topology.dim == 1:
        return None
    from ..domains.coarsening import coarsened  # SciPy would be a third of every start-up

    cells = finer if isinstance(finer, Cells) else gather(home)
    return on_root(home.comm, lambda: coarsened(cells, groups))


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


@contextlib.contextmanager
def tidily(collect: bool = False) -> Iterator[None]:
    """Decorates a function that builds levels, and frees their PETSc objects when it returns.

    In parallel, petsc4py puts that off, and MPI runs out of communicators after some 400 solves.
    `collect` is for work that leaves many objects in circles, on any number of ranks.
    """
    domains: list[Domain] = []
    token = _used.set(domains)
    try:
        yield
    finally:
        _used.reset(token)
    shared = [domain.comm for domain in domains if domain.comm.size > 1]
    if shared or collect:
        gc.collect()
    for comm in shared:
        PETSc.garbage_cleanup(comm)
    release()
