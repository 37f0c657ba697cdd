"""Noise on one inlet flips a bistable field in a dumbbell.

A front between the two states of the Allen–Cahn equation costs energy by its length, so the neck
holds it. The noise must first flip the near lobe, and then drive the front through the neck.

The mesh is gmsh's, from meshes/dumbbell.geo. Its physical groups become names, and the noise acts
on `domain.ds("inlet")`. The weak form is that of allen_cahn.py, with linear elements:

    ∫ u_t v dx = ∫ (αu − u³) v − ∇u·∇v dx − σ₀ ∫ η v ds(inlet)
"""

from mpi4py import MPI

import fem_instanton as fi
from fem_instanton.library.allen_cahn import flip
from fem_instanton.library.common import MESHES, checked


def allen_cahn_2d(
    *,
    alpha: float = 1.5,
    sigma0: float = 0.5,
    mesh: str = "",
    inlet: str = "inlet",
    T: float = 20.0,
    penalty: float = 200.0,
    tolerance: float = 2e-3,
    cells: int = 1,
    steps: int = 400,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> fi.Problem:
    """From −√alpha to +√alpha in a dumbbell, with noise that is white along its inlet.

    u_t = Δu + alpha u − u³,   ∂u/∂n = −sigma0 η on the inlet, and 0 on the walls

    `mesh` names another mesh file. It is refined until it has at least `cells` cells.
    """
    parameters = checked(locals(), "alpha")
    domain = fi.read_mesh(mesh or MESHES / "dumbbell.msh", min_cells=cells, comm=comm)
    return flip(domain, inlet, 1, parameters)


if __name__ == "__main__":
    with fi.Script(allen_cahn_2d) as script:
        result = script.solve(script.problem())
        script.draw(result.plot, "allen_cahn_2d.png")
        script.draw(result.plot_history, "history.png")
        script.draw(lambda file: result.path.animate(file, frames=30), "path.gif")
        script.draw(lambda file: result.path.export(file, frames=30), "path.pvd")
