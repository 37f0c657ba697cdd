"""Small nonlinear problems that between them have every kind of noise, space and condition."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from support import scalar_field, stiffness

import fem_instanton as fi


def _problem(model, start=0.3, end=None):
    return fi.Problem(model, start=start, end=end or fi.Target(1.0, penalty=3), T=0.5, steps=6)


def multiplicative_periodic_vector(comm):
    domain = fi.interval(0, 2, cells=9, periodic=True, comm=comm)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    reaction = (u[0].dx(0) + u[0] * u[1]) * v[0] - u[0] ** 2 * v[1]
    model = fi.Model(
        u,
        drift=(reaction - 0.1 * u[0].dx(0) * v[0].dx(0)) * domain.dx,
        forcing=u[0] * fi.white_noise(domain) * v[0] * domain.dx,
    )
    end = fi.Target(1.0, penalty=3, weight=lambda x: x[0])
    return _problem(model, [lambda x: 1 + 0.5 * np.sin(np.pi * x[0]), 0.2], end)


def boundary_robin_two_cells(comm):
    """On three ranks, one owns no cell, and two none of the noisy boundary."""
    domain = fi.interval(0, 1, cells=2, comm=comm)
    u, v = scalar_field(domain, 3)
    drift = -(stiffness(u, v) + u**3 * v) * domain.dx - 2 * u**2 * v * domain.ds("right")
    forcing = (1 + u**2) * fi.white_noise(domain) * v * domain.ds("left")
    return _problem(fi.Model(u, drift=drift, forcing=forcing))


def region_dirichlet_varying(comm):
    domain = fi.rectangle((0, 0), (1, 1), cells=4, comm=comm)
    domain.name_region("corner", lambda x: (x[0] > 0.5) & (x[1] > 0.5))
    domain.name_region("low", lambda x: x[1] < 0.5)
    (u, v), t = scalar_field(domain, 2), fem.Constant(domain.mesh, 0.0)
    k, x = scalar_field(domain)[0], ufl.SpatialCoordinate(domain.mesh)
    k.interpolate(lambda x: 0.2 + x[0] * x[1])
    model = fi.Model(
        u,
        drift=((x[0] * ufl.sin(3 * t) - u**2) * v - k * stiffness(u, v)) * domain.dx,
        forcing=(1 + t) * fi.white_noise(domain) * v * domain.dx("corner"),
        bcs=[domain.dirichlet(u.function_space, "left", x[1] * ufl.cos(4 * t))],
        time=t,
    )
    return _problem(model, end=fi.Target(1.0, penalty=3, region="low"))


def several_noises_mixed(comm):
    domain = fi.rectangle((0, 0), (1, 1), cells=3, periodic="x", shape="quadrilateral", comm=comm)
    parts = [basix.ufl.element("Lagrange", "quadrilateral", degree) for degree in (2, 1)]
    space = fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))
    state, (v, w) = fem.Function(space), ufl.TestFunctions(space)
    (a, b), y = ufl.split(state), ufl.SpatialCoordinate(domain.mesh)[1]
    modes = fi.scalar_noise(domain, components=2, name="modes")
    forcing = ((modes[0] * y + modes[1] * a) * v + fi.white_noise(domain) * w) * domain.dx
    forcing += fi.white_noise(domain, name="flux") * b * v * domain.ds("top")
    model = fi.Model(
        state,
        drift=(a * b * v + (a - b**2) * w - stiffness(a, v) - 0.1 * stiffness(b, w)) * domain.dx,
        forcing=forcing,
        bcs=[domain.dirichlet(space.sub(1), "bottom", 0.5)],
        names=["a", "b"],
    )
    return _problem(model, end=fi.Target(1.0, penalty=3, fields=["a"]))


def coloured_nonlinear_diffusion(comm):
    domain = fi.interval(0, 1, cells=7, comm=comm)
    u, v = scalar_field(domain)
    forcing = ufl.cos(u) * fi.coloured_noise(domain, length=0.2) * v * domain.dx
    model = fi.Model(u, drift=-(1 + u**2) * stiffness(u, v) * domain.dx, forcing=forcing)
    return _problem(model, lambda x: x[0], fi.Event(u**3 * domain.ds("right"), threshold=2))


def face_of_a_box(comm):
    domain = fi.box((0, 0, 0), (2, 1, 1), cells=(4, 2, 2), comm=comm)
    u, v = scalar_field(domain)
    drift = ((u - u**3) * v - stiffness(u, v)) * domain.dx
    forcing = fi.white_noise(domain) * v * domain.ds("left")
    return _problem(fi.Model(u, drift=drift, forcing=forcing))


def upwind_dg(comm):
    domain = fi.interval(0, 1, cells=6, periodic=True, comm=comm)
    space = fem.functionspace(domain.mesh, ("DG", 1))
    u, v, n = fem.Function(space), ufl.TestFunction(space), ufl.FacetNormal(domain.mesh)[0]
    outflow = 0.5 * (n + abs(n)) * u
    drift = (u * v.dx(0) - u**2 * v) * domain.dx - ufl.jump(outflow) * ufl.jump(v) * ufl.dS
    model = fi.Model(u, drift=drift, forcing=fi.scalar_noise(domain) * u * v * domain.dx)
    return _problem(model, lambda x: 1 + x[0])


def skew_mass(comm):
    domain = fi.interval(0, 1, cells=5, comm=comm)
    u, v = scalar_field(domain)
    drift = (ufl.sin(u) * v - stiffness(u, v)) * domain.dx
    mass, forcing = (u + 0.05 * u.dx(0)) * v * domain.dx, fi.white_noise(domain) * v * domain.dx
    return _problem(fi.Model(u, mass=mass, drift=drift, forcing=forcing))


def ordinary(comm):
    model = fi.sde(
        ["x", "y"],
        drift=lambda x, y, t: [y + t, -ufl.sin(x) - y],
        sigma=lambda x, y: [[x], [1 + y**2]],
        comm=comm,
    )
    return _problem(model)


PROBLEMS = [
    multiplicative_periodic_vector,
    boundary_robin_two_cells,
    region_dirichlet_varying,
    several_noises_mixed,
    coloured_nonlinear_diffusion,
    face_of_a_box,
    upwind_dg,
    skew_mass,
    ordinary,
]
