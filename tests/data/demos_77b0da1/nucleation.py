"""A droplet nucleates in a notch, on a gmsh mesh with over 50,000 unknowns.

The state u = 0 of Nagumo's equation is only metastable: a large enough droplet of u = 1 grows until
it fills the chamber. The noise is white in space and time, and the walls let nothing through:

    ∫ u_t v dx = ∫ u(1 − u)(u − a) v − ∇u·∇v + η v dx

A wall mirrors a droplet, so one in a wedge costs only the share of a full turn that the wedge opens
by. `transition` finds the corners of the chamber too, and the notch is cheaper. It searches on a
coarse mesh that it makes for itself, and follows the cheapest path up to this one.
"""

import fem_instanton as fi  # before dolfinx, as it loads MPI

# isort: split
import ufl
from dolfinx import fem

from fem_instanton.library.common import MESHES


def nucleation(a=0.2, mesh="", cells=100_000, tolerance=5e-3):
    """A droplet nucleates in a notch. `mesh` names another file; it is refined to `cells` cells."""
    domain = fi.read_mesh(mesh or MESHES / "notch.msh", min_cells=cells)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    reaction = u * (1 - u) * (u - fem.Constant(domain.mesh, a))
    return fi.Model(
        u,
        drift=(reaction * v - ufl.inner(ufl.grad(u), ufl.grad(v))) * domain.dx,
        forcing=fi.white_noise(domain) * v * domain.dx,
    )


if __name__ == "__main__":
    with fi.Script(nucleation) as script:
        model = nucleation(**script.parameters)
        result = script.transition(model, start=0, end=1, tolerance=script.args.tolerance)
        script.draw(result.plot, "nucleation.png")
        script.draw(result.plot_legs, "legs.png")
