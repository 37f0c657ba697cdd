"""A convection roll reverses its sense, under a noisy heat flux through the floor.

A layer of fluid is heated from below at a fixed flux, and cooled from above. Past a critical
Rayleigh number it turns over in one roll, either way round. In the Boussinesq approximation, with θ
the temperature's departure from conduction:

    u_t + u·∇u = −∇p + Pr Δu + Pr Ra θ e_y,   ∇·u = 0,   u = 0 on all walls
    θ_t + u·∇θ = Δθ + u_y,   θ = 0 at the top,   ∂θ/∂n = η at the bottom
"""

import fem_instanton as fi  # before dolfinx, as it loads MPI

# isort: split
import basix.ufl
import ufl
from dolfinx import fem
from ufl import div, dot, grad, inner


def convection(rayleigh=3000.0, prandtl=1.0, width=1.25, cells=8, tolerance=5e-3):
    """A convection roll in a box reverses, under noise in the heat flux through the floor."""
    counts = round(cells * width), cells
    domain = fi.rectangle((0, 0), (width, 1), cells=counts, shape="quadrilateral")

    # Taylor-Hood elements for the velocity and the pressure, and the temperature.
    velocity = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    pressure, temperature = (basix.ufl.element("Lagrange", "quadrilateral", k) for k in (1, 2))
    space = fem.functionspace(
        domain.mesh, basix.ufl.mixed_element([velocity, pressure, temperature])
    )
    state = fem.Function(space)
    (u, p, theta), (v, q, w) = ufl.split(state), ufl.TestFunctions(space)
    Ra, Pr = (fem.Constant(domain.mesh, value) for value in (rayleigh, prandtl))

    dx = domain.dx(degree=5)
    momentum = (
        p * div(v) - dot(grad(u) * u, v) - Pr * inner(grad(u), grad(v)) + Pr * Ra * theta * v[1]
    )
    heat = (u[1] - dot(u, grad(theta))) * w - inner(grad(theta), grad(w))
    return fi.Model(
        state,
        mass=(inner(u, v) + theta * w) * dx,  # the pressure has no time derivative
        drift=(momentum + q * div(u) + heat) * dx,
        forcing=fi.white_noise(domain) * w * domain.ds("bottom"),
        bcs=[
            domain.dirichlet(space.sub(0), domain.boundaries, 0),
            domain.dirichlet(space.sub(2), "top", 0),
        ],
        names=["ux", "uy", "p", "theta"],
    )


def tilted(sense, width):
    """Fluid at rest that is warmer on one side, and so starts to turn."""
    return [0, 0, 0, lambda x: 0.2 * sense * (x[0] / width - 0.5) * (1 - x[1])]


if __name__ == "__main__":
    with fi.Script(convection) as script:
        result = script.transition(
            convection(**script.parameters),
            start=tilted(1, script.args.width),
            end=tilted(-1, script.args.width),
            tolerance=script.args.tolerance,
        )
        script.draw(result.plot, "convection.png")
        script.draw(result.plot_legs, "legs.png")
