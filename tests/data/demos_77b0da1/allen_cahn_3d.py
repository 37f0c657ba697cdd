"""Noise on one face flips a bistable field in an elbow of pipe.

The noise on the end face pushes a front between the two states of the Allen–Cahn equation into the
pipe. Past the saddle, the rest of the field flips by itself.

The mesh is gmsh's, from meshes/elbow.geo. Its physical groups become names, and the noise acts on
`domain.ds("inlet")`. The weak form is that of allen_cahn.py, with linear elements:

    ∫ u_t v dx = ∫ (αu − u³) v − ∇u·∇v dx − σ₀ ∫ η v ds(inlet)
"""

from mpi4py import MPI

import fem_instanton as fi
from fem_instanton.library.allen_cahn import flip
from fem_instanton.library.common import MESHES, checked


def allen_cahn_3d(
    *,
    alpha: float = 1.5,
    sigma0: float = 0.5,
    mesh: str = "",
    inlet: str = "inlet",
    T: float = 15.0,
    penalty: float = 200.0,
    tolerance: float = 2e-3,
    cells: int = 1,
    steps: int = 300,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> fi.Problem:
    """From −√alpha to +√alpha in an elbow of pipe, with noise that is white on one end face.

    u_t = Δu + alpha u − u³,   ∂u/∂n = −sigma0 η on the inlet, and 0 on the walls

    `mesh` names another mesh file. It is refined until it has at least `cells` cells.
    """
    parameters = checked(locals(), "alpha")
    domain = fi.read_mesh(mesh or MESHES / "elbow.msh", min_cells=cells, comm=comm)
    return flip(domain, inlet, 1, parameters)


if __name__ == "__main__":
    with fi.Script(allen_cahn_3d) as script:
        result = script.solve(script.problem())
        script.draw(result.plot, "allen_cahn_3d.png")
        script.draw(result.plot_history, "history.png")
        script.draw(lambda file: result.path.animate(file, frames=30), "path.gif")
        script.draw(lambda file: result.path.export(file, frames=30), "path.pvd")
