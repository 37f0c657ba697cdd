"""Observables at a point."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import ROOT, integral, scalar_field, solve

import fem_instanton as fi
from fem_instanton.algebra.discretisation import discretise
from fem_instanton.algebra.equations import Equations
from fem_instanton.placement.ranks import place

pytestmark = pytest.mark.parallel


def quadratic(x):
    return 1 + x[0] * (x[0] + x[1]) - x[2]


@pytest.mark.parametrize(
    ("build", "point"),
    [
        (lambda: fi.interval(0, 1, cells=18), [0.5]),  # a vertex, and on the next level none
        (lambda: fi.rectangle((0, 0), (1, 1), cells=(9, 8), shape="quadrilateral"), [0.3, 1]),
        (lambda: fi.box((0, 0, 0), (1, 1, 1), cells=(10, 2, 2)), [0.5, 0.5, 0.5]),
        (lambda: fi.read_mesh(ROOT / "tests/data/plate_quads.msh"), [0.31, 0.47]),
    ],
)
def test_a_value_is_exact_on_every_level_and_copy(build, point):
    domain = build()
    (u, v), (f, _) = scalar_field(domain), scalar_field(domain, 2)
    f.interpolate(quadratic)
    form, x = domain.at(ufl.exp(f) * f.dx(0), point), np.pad(point, (0, 3 - len(point)))
    exact = np.exp(quadratic(x)) * (2 * x[0] + x[1])
    assert integral(domain, form) == pytest.approx(exact, rel=1e-9)
    model = fi.Model(u, drift=-u * v * domain.dx, forcing=fi.white_noise(domain) * v * domain.dx)
    grid = domain.layout.grid
    for level in [None, grid.halved(), grid.halved().halved()] if grid else [None]:
        if discrete := discretise(Equations(model), place(domain, 1, level), [form]):
            assert fem.assemble_scalar(discrete.form(form)) == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("point", [np.pi, 0, 1.0])  # a vertex, the seam, and within a cell
def test_a_gradient_of_the_heat_equation(point):
    """Noise in the first two modes gives u_x the variance (1 − e^(−2T))/2 at any point."""
    domain = fi.interval(0, 2 * np.pi, cells=24, periodic=True)
    (u, v), x = scalar_field(domain, 3), ufl.SpatialCoordinate(domain.mesh)[0]
    eta = fi.scalar_noise(domain, components=2)
    model = fi.Model(
        u,
        drift=-u.dx(0) * v.dx(0) * domain.dx,
        forcing=(eta[0] * ufl.sin(x) + eta[1] * ufl.cos(x)) * v * domain.dx,
    )
    end = fi.Event(domain.at(-u.dx(0), point), threshold=2)
    result = solve(fi.Problem(model, start=0, end=end, T=1, steps=60))
    assert result.action == pytest.approx(4 / (1 - np.exp(-2)), rel=1e-3)
    assert result.action_error < 2e-3 * result.action
    if point == 1:
        assert fi.transition(model, start=0, end=end, progress=False).action == pytest.approx(
            4, rel=5e-3
        )


def test_a_jump_counts_with_its_mean_across_a_seam_too():
    domain = fi.interval(0, 4, cells=4, periodic=True)
    u, _ = scalar_field(domain)
    u.interpolate(lambda x: np.interp(x[0], range(5), [0, 1, 5, 3, 0]))
    slopes = [integral(domain, domain.at(u.dx(0), x)) for x in (0, 1, 4)]
    assert slopes == pytest.approx([-1, 2.5, -1])


def test_mistakes():
    domain = fi.rectangle((0, 0), (1, 1), cells=2)
    u, _ = scalar_field(domain)
    for arguments, message in [
        ((u, (0.5, 1.001)), "lies outside the mesh"),
        ((u, 0.5), "has 2 finite coordinate"),
        ((u, (0.5, np.nan)), "has 2 finite coordinate"),
        ((ufl.grad(u), (0.5, 0.5)), "scalar UFL expression"),
        ((u * domain.dx, (0.5, 0.5)), "with no measure"),
    ]:
        with pytest.raises(fi.InputError, match=message):
            domain.at(*arguments)
