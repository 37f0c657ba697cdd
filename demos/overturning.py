"""An ocean's overturning collapses, under noise in the fresh water at its surface alone.

The model is that of Soons, Grafke and Dijkstra (J. Fluid Mech., doi:10.1017/jfm.2025.248): a
Boussinesq fluid in a section from pole to pole, with the vorticity ω, the stream function ψ, the
temperature T and the salinity S. With the velocity (ψ_z, −ψ_x) and its material derivative D,

    Dω = Δω + Ra (T − S)_x,   Δψ = −ω,   ψ = ω = 0 on all walls
    DT = ΔT + 10 h (½ + ½ cos 2πs − T)
    DS = ΔS + h (3.5 cos 2πs − β sin πs) + h η(x, t)

Here s goes from −½ at one pole to ½ at the other, h confines the forcing to the surface, and η has
seven wave numbers. Water sinks at one pole, to which the flow brings the salt that makes it heavy.
Either pole will do, and so the model has two stable states. It has no potential.
"""

import fem_instanton as fi  # before dolfinx, as it loads MPI

# isort: split
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_rectangle
from ufl import cos, grad, inner, pi, sin

WIDTH, MODES = 5.0, 7


def overturning(rayleigh=4e4, beta=0.1, cells=8, tolerance=5e-3):
    """An ocean's overturning collapses. `beta` freshens the north; `cells` is in depth."""
    corners = [[0, 0], [WIDTH, 1]]
    mesh = create_rectangle(MPI.COMM_WORLD, corners, (3 * cells, cells), CellType.quadrilateral)
    mesh.geometry.x[:, 1] = 1 - (1 - mesh.geometry.x[:, 1]) ** 1.6  # finer towards the surface
    domain = fi.Domain(mesh)
    domain.name_boundary("wall", lambda x: np.full(x.shape[1], True))

    space = fem.functionspace(domain.mesh, ("Lagrange", 2, (4,)))
    state = fem.Function(space)
    (omega, psi, T, S), (a, b, c, d) = state, ufl.TestFunction(space)
    (x, z), dx = ufl.SpatialCoordinate(domain.mesh), domain.dx(degree=5)
    Ra, beta = (fem.Constant(domain.mesh, value) for value in (rayleigh, beta))
    s, h = x / WIDTH - 0.5, ufl.exp((z - 1) / 0.05)

    def transport(f, source, v):
        return (source - psi.dx(1) * f.dx(0) + psi.dx(0) * f.dx(1)) * v - inner(grad(f), grad(v))

    drift = transport(omega, Ra * (T - S).dx(0), a) + omega * b - inner(grad(psi), grad(b))
    drift += transport(T, 10 * h * (0.5 + 0.5 * cos(2 * pi * s) - T), c)
    drift += transport(S, h * (3.5 * cos(2 * pi * s) - beta * sin(pi * s)), d)
    waves = [f(2 * pi * k * x / WIDTH) for k in range(1, MODES + 1) for f in (cos, sin)]
    eta = inner(fi.scalar_noise(domain, components=len(waves)), ufl.as_vector(waves)) / MODES**0.5
    return fi.Model(
        state,
        mass=(omega * a + T * c + S * d) * dx,  # the stream function has no time derivative
        drift=drift * dx,
        forcing=h * eta * d * dx,
        bcs=[domain.dirichlet(space.sub(field), "wall", 0) for field in (0, 1)],
        names=["ω", "ψ", "T", "S"],
    )


def spun_up(model):
    """The flow that uniform water settles into. It sinks at the pole that is freshened less."""
    return fi.simulate(model, [0, 0, 0.5, 0], T=20, steps=500, every=500).at(20)


if __name__ == "__main__":
    with fi.Script(overturning) as script:
        model = overturning(**script.parameters)
        mirrored = overturning(**script.parameters | {"beta": -script.args.beta})
        result = script.transition(
            model, start=spun_up(mirrored), end=spun_up(model), tolerance=script.args.tolerance
        )
        states = result.path.at(0), result.legs[0].edge, result.path.at(result.times[-1])
        for name, state in zip(["start", "edge state", "end"], states):
            psi = np.concatenate(MPI.COMM_WORLD.allgather(state.x.array[1::4]))
            script.say(f"The {name} has ψ from {psi.min():.2f} to {psi.max():.2f}.")
        script.draw(lambda file: result.plot(file, fields=["ψ", "S"]), "overturning.png")
