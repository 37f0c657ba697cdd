"""Dirichlet values and targets that follow Constants, Functions and the time."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import scalar_field, solve, stiffness

import fem_instanton as fi

pytestmark = pytest.mark.parallel


def diffusion(domain, u, v, bcs, **options):
    forcing = ufl.inner(fi.white_noise(domain), v) * domain.dx
    return fi.Model(u, drift=-stiffness(u, v) * domain.dx, forcing=forcing, bcs=bcs, **options)


def test_values_follow_what_they_are_made_of():
    domain = fi.interval(0, 1, cells=8)
    (u, v), wall = scalar_field(domain), fem.Constant(domain.mesh, 1.0)
    function = scalar_field(domain)[0]
    space = u.function_space
    dofs = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    bcs = [domain.dirichlet(space, "left", value) for value in (wall, wall**2 / 2, function)]
    models = [diffusion(domain, u, v, [bc]) for bc in (*bcs, fem.dirichletbc(wall, dofs, space))]
    wall.value = function.x.array[:] = 2.0
    for model in models:
        assert fi.steady_state(model, 0).x.array == pytest.approx(2)


def test_a_vector_constant_fixes_a_vector_field():
    domain = fi.interval(0, 1, cells=8)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    bc = domain.dirichlet(space, "left", fem.Constant(domain.mesh, (1.0, 3.0)))
    forcing = fi.white_noise(domain) * v[0] * domain.dx
    model = fi.Model(u, drift=-stiffness(u, v) * domain.dx, forcing=forcing, bcs=bc)
    assert np.allclose(fi.steady_state(model, 0).x.array.reshape(-1, 2), [1, 3])


def wave(x, t, exp=np.exp, cos=np.cos):
    """A solution of u_t = u_xx."""
    return exp(-x) * cos(2 * t - x)


def moving(kind):
    domain = fi.interval(0, 1, cells=16)
    (u, v), t = scalar_field(domain, 4), fem.Constant(domain.mesh, 7.0)
    exact = wave(ufl.SpatialCoordinate(domain.mesh)[0], t, ufl.exp, ufl.cos)
    value = exact if kind == "expression" else lambda x: wave(x[0], t.value)
    bc = domain.dirichlet(u.function_space, ("left", "right"), value)
    return diffusion(domain, u, v, [bc], time=t), exact, t


@pytest.mark.parametrize("scheme", ["linear", "implicit"])
@pytest.mark.parametrize("kind", ["expression", "callable"])
def test_values_in_time_have_order_two(kind, scheme):
    (model, exact, t), x = moving(kind), np.linspace(0, 1, 21)
    runs = [fi.simulate(model, exact, T=1, steps=n, scheme=scheme) for n in (20, 40, 80)]
    errors = [np.abs(run.sample(x)[-1, :, 0] - wave(x, 1)).max() for run in runs]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.25)
    assert t.value == 7


def test_the_time_itself_is_a_value():
    domain = fi.interval(0, 1, cells=8)
    (u, v), t = scalar_field(domain), fem.Constant(domain.mesh, 0.0)
    dofs = fem.locate_dofs_geometrical(u.function_space, lambda x: x[0] < 1e-9)
    model = diffusion(domain, u, v, [fem.dirichletbc(t, dofs, u.function_space)], time=t)
    assert fi.simulate(model, 0, T=10, steps=50).sample([1])[-1, 0, 0] == pytest.approx(9.5)


def test_a_target_is_read_at_the_end_and_a_start_at_the_start():
    """Only the first sine mode needs noise; its rate is π²."""
    model, exact, _ = moving("expression")
    bump = 2**0.5 * ufl.sin(np.pi * ufl.SpatialCoordinate(model.domain.mesh)[0])
    end = fi.Target(exact + bump, tolerance=1e-3)
    result = solve(fi.Problem(model, start=exact, end=end, T=1, steps=200))
    assert result.action == pytest.approx(np.pi**2, rel=3e-3)
    assert result.hamiltonian_drift is None


def test_values_that_would_fix_nothing_are_refused():
    domain = fi.interval(0, 1, cells=8)
    parts = [basix.ufl.element(family, "interval", 1) for family in ("P", "DG")]
    mixed = fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))
    space = fem.functionspace(domain.mesh, parts[1])
    for fixed in (space, mixed, mixed.sub(1)):
        with pytest.raises(fi.InputError, match=r"DG field.*Nitsche"):
            domain.dirichlet(fixed, "left", 1.0)
    u, v, nothing = fem.Function(space), ufl.TestFunction(space), np.empty(0, np.int32)
    with pytest.raises(fi.InputError, match="DG field"):
        diffusion(domain, u, v, [fem.dirichletbc(1.0, nothing, space)])
    u, v = scalar_field(domain)
    with pytest.raises(fi.InputError, match="fixes no unknown"):
        diffusion(domain, u, v, [fem.dirichletbc(1.0, nothing, u.function_space)])
