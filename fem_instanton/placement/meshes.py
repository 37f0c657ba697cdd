"""The sizes of a model's meshes, and coarser ones."""

import ufl

from ..algebra.discretisation import groups_used, is_movable
from ..domains.cells import Cells, gather
from ..domains.grid import Grid
from ..runtime.parallel import on_root
from ..statement.model import Model

LARGE = 4_000  # unknowns in 2D or 3D, from which the search moves to far coarser meshes
SMALL = 1_500  # and down to which

type MeshDescription = Grid | Cells  # a mesh as plain data


def unknowns(model: Model, description: MeshDescription | None = None) -> float:
    """Those of the model's own mesh, or about those of another."""
    dofmap, cells = model.state.function_space.dofmap, model.domain.layout.cell_count
    share = description.cell_count / cells if description else 1
    return share * dofmap.index_map.size_global * dofmap.index_map_bs


def is_large(model: Model) -> bool:
    return model.domain.mesh.topology.dim > 1 and unknowns(model) >= LARGE


def coarser_mesh(
    model: Model, forms: list[ufl.Form], finer: MeshDescription | None = None, any_mesh: bool = True
) -> MeshDescription | None:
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
