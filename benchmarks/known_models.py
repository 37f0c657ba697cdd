"""Models with known answers. Most functions return the model, its start and its end."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import integrate, optimize, special

import fem_instanton as fi

type Crossing = tuple[fi.Model, object, object]


def fields(domain: fi.Domain, count: int = 1) -> tuple:
    """A state of quadratic Lagrange fields, its parts and their test functions."""
    element = ("Lagrange", 2, (count,)) if count > 1 else ("Lagrange", 2)
    space = fem.functionspace(domain.mesh, element)
    state, test = fem.Function(space), ufl.TestFunction(space)
    return (state, list(state), list(test)) if count > 1 else (state, state, test)


def stiffness(u: ufl.core.expr.Expr, v: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    return ufl.inner(ufl.grad(u), ufl.grad(v))


def langevin() -> Crossing:
    """A damped particle in a double well, with noise on its momentum alone."""
    model = fi.sde(["x", "p"], drift=lambda x, p: [p, x - x**3 - p], sigma=[0, 2**0.5])
    return model, [-1, 0], [1, 0]


def rocked_well() -> Crossing:
    """An overdamped particle in a double well, under a force of period 2π."""
    return fi.sde(["x"], drift=lambda x, t: x - x**3 + ufl.cos(t) / 4, sigma=1), -1, 1


def bulk_allen_cahn(alpha: float, length: float) -> Crossing:
    """A bistable field with no flux at its ends."""
    domain = fi.interval(0, length, cells=16)
    (state, u, v), dx = fields(domain), domain.dx
    drift = ((alpha * u - u**3) * v - stiffness(u, v)) * dx
    model = fi.Model(state, drift=drift, forcing=fi.white_noise(domain) * v * dx)
    return model, -(alpha**0.5), alpha**0.5


def kink_barrier(alpha: float, length: float) -> float:
    """Twice the energy over a well of that model's saddle, which is a Jacobi sine."""
    m = optimize.brentq(
        lambda m: 2 * special.ellipk(m) * np.sqrt((1 + m) / alpha) - length, 0, 0.999
    )
    k = np.sqrt(alpha / (1 + m))

    def density(x: float) -> float:
        sn, cn, dn, _ = special.ellipj(k * x, m)
        return m * k**4 * (cn * dn) ** 2 + (2 * m * k**2 * sn**2 - alpha) ** 2 / 4

    return 2 * integrate.quad(density, -length / 2, length / 2)[0]


def ginzburg_landau(h: float, activity: float = 0.0) -> fi.Model:
    """A tilted bistable field on a ring, with a global feedback of the strength `activity`."""
    domain = fi.interval(0, 1, cells=32, periodic=True)
    (state, u, v), dx = fields(domain), domain.dx
    push = fem.Constant(domain.mesh, float(h))
    if activity:
        push += activity * fi.integral(u * u * dx)
    drift = ((u - u**3 + push) * v - stiffness(u, v) / 100) * dx
    return fi.Model(state, drift=drift, forcing=2**0.5 * fi.white_noise(domain) * v * dx)


def schloegl() -> fi.Model:
    """A reaction on a ring that is bistable between 0.5 and 1.6, with demographic noise."""
    domain = fi.interval(0, 40, cells=30, periodic=True)
    (state, u, v), dx = fields(domain), domain.dx
    birth, death = 0.8 + 3.1 * u**2, 2.9 * u + u**3
    return fi.Model(
        state,
        drift=((birth - death) * v - 4 * stiffness(u, v)) * dx,
        forcing=ufl.sqrt(birth + death) * fi.white_noise(domain) * v * dx,
    )


def phase_slip() -> Crossing:
    """A complex field a + ib on a ring goes from two turns to one."""
    domain = fi.interval(0, 8 * np.pi, cells=48, periodic=True)
    (state, (a, b), (v, w)), eta = fields(domain, 2), fi.white_noise(domain, components=2)
    drift = (1 - a * a - b * b) * (a * v + b * w) - stiffness(a, v) - stiffness(b, w)
    model = fi.Model(state, drift=drift * domain.dx, forcing=(eta[0] * v + eta[1] * w) * domain.dx)

    def wound(turns: int) -> list:
        return [lambda x, f=f: 0.9 * f(turns * x[0] / 4) for f in (np.cos, np.sin)]

    return model, wound(2), wound(1)


def sine_gordon() -> Crossing:
    """A damped, tilted ring advances by one pair of kinks."""
    domain = fi.interval(0, 20, cells=32, periodic=True)
    (state, (phi, p), (v, w)), dx = fields(domain, 2), domain.dx(degree=6)
    drift = (p * v + (0.4 - p - ufl.sin(phi)) * w - stiffness(phi, w)) * dx
    model = fi.Model(state, drift=drift, forcing=2**0.5 * fi.white_noise(domain) * w * dx)
    return model, [0.4, 0], [0.4 + 2 * np.pi, 0]


def film() -> Crossing:
    """A thin film of height h and pressure p, with thermal noise, gathers into a drop."""
    domain = fi.interval(0, 14, cells=24)
    (state, (h, p), (v, w)), dx = fields(domain, 2), domain.dx(degree=6)
    model = fi.Model(
        state,
        mass=h * v * dx,
        drift=(-(h**3) * stiffness(p, v) + (h**-3 - h**-6 - p) * w + stiffness(h, w)) * dx,
        forcing=h**1.5 * fi.white_noise(domain) * v.dx(0) * dx,
    )
    return model, [3, 0], [lambda x: 3 + 1.9 * np.cos(np.pi * x[0] / 14), 0]


def cahn_hilliard() -> Crossing:
    """A quarter of a droplet grows in the corner of a square, under conserved noise."""
    side, mean = 12, -0.62
    domain = fi.rectangle((0, 0), (side, side), cells=10, shape="quadrilateral")
    (state, (c, mu), (v, w)), dx = fields(domain, 2), domain.dx
    model = fi.Model(
        state,
        mass=c * v * dx,
        drift=(-stiffness(mu, v) + (c**3 - c - mu) * w + stiffness(c, w)) * dx,
        forcing=ufl.dot(fi.white_noise(domain, components=2), ufl.grad(v)) * dx,
    )
    droplet = fields(domain)[0]
    droplet.interpolate(lambda x: -np.tanh(np.hypot(x[0], x[1]) - 5.5))
    total = domain.comm.allreduce(fem.assemble_scalar(fem.form(droplet * dx)))
    droplet.x.array[:] += mean - total / side**2  # both ends must hold the same mass
    return model, [mean, 0], [droplet, 0]


def navier_stokes(viscosity: float, threshold: float) -> fi.Problem:
    """A fluid at rest on a torus is stirred until its overlap with (sin y, sin 2x) is large."""
    corner = 2 * np.pi, 2 * np.pi
    domain = fi.rectangle((0, 0), corner, cells=(16, 8), periodic="xy", shape="quadrilateral")
    velocity = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    element = basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", "quadrilateral", 1)])
    space, dx = fem.functionspace(domain.mesh, element), domain.dx(degree=5)
    state = fem.Function(space)
    (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(space)
    stokes = p * ufl.div(v) + q * ufl.div(u) - viscosity * stiffness(u, v)
    model = fi.Model(
        state,
        mass=ufl.dot(u, v) * dx,
        drift=(stokes - ufl.dot(ufl.grad(u) * u, v)) * dx,
        forcing=ufl.dot(fi.white_noise(domain, components=2), v) * dx,
    )
    x, y = ufl.SpatialCoordinate(domain.mesh)
    end = fi.Event((u[0] * ufl.sin(y) + u[1] * ufl.sin(2 * x)) * dx, threshold=threshold)
    return fi.Problem(model, start=0, end=end, T=4 / viscosity, steps=100)
