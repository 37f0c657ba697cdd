"""Runs, steady states, eigenvalues and shifts."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import bistable, heat, integral, scalar_field, stiffness

import fem_instanton as fi
from fem_instanton import library

pytestmark = pytest.mark.parallel


def test_a_noise_free_run_decays_as_its_mode():
    model = heat(fi.interval(0, np.pi, cells=16), 2)
    start = ufl.cos(ufl.SpatialCoordinate(model.domain.mesh)[0])
    run = fi.simulate(model, start, T=1, steps=100, every=30)
    assert run.times == pytest.approx([0, 0.3, 0.6, 0.9, 1])
    expected = np.outer(np.exp(-2 * run.times), np.cos([0, 1]))
    assert run.sample([0, 1])[..., 0] == pytest.approx(expected, abs=2e-4)


def test_newton_finds_a_front_between_dirichlet_values():
    domain = fi.interval(-4, 4, cells=40)
    (u, v), front = scalar_field(domain, 2), lambda x: np.tanh(x[0] / 2**0.5)
    model = fi.Model(
        u,
        drift=((u - u**3) * v - stiffness(u, v)) * domain.dx,
        forcing=fi.white_noise(domain) * v * domain.dx,
        bcs=[domain.dirichlet(u.function_space, ("left", "right"), front)],
    )
    exact = fem.Function(u.function_space)
    exact.interpolate(front)
    found = fi.steady_state(model, lambda x: np.tanh(x[0]))
    assert integral(domain, (found - exact) ** 2 * domain.dx) < 1e-8


@pytest.mark.parametrize("cells", [20, 200], ids=["dense", "Krylov"])
def test_eigenvalues_of_a_uniform_state(cells):
    model = bistable(fi.interval(0, np.pi, cells=cells), 2)
    assert fi.eigenvalues(model, 0) == pytest.approx(1.5 - np.arange(4) ** 2, abs=1e-3)


def test_an_sde_has_a_steady_state_and_complex_eigenvalues():
    model = fi.sde(["x", "p"], drift=lambda x, p: [p, x - x**3 - p], sigma=[0, 2**0.5])
    well = fi.steady_state(model, [1.3, 0.2])
    root = (-1 + 7**0.5 * 1j) / 2
    assert fi.eigenvalues(model, well) == pytest.approx([root, root.conjugate()])


def test_a_shift_wraps_around():
    domain = fi.interval(0, 2 * np.pi, cells=32, periodic=True)
    model = heat(domain, 2)
    moved = fi.shift(model, lambda x: np.sin(x[0]), 8.0)
    exact = fem.Function(model.state.function_space)
    exact.interpolate(lambda x: np.sin(x[0] - 8))
    assert moved.x.array == pytest.approx(exact.x.array, abs=1e-4)
    with pytest.raises(fi.InputError, match="periodic"):
        fi.shift(heat(fi.interval(0, 1, cells=4)), 0, 0.5)


def test_the_two_spikes_are_unstable_and_the_one_is_stable():
    problem = library.gierer_meinhardt()
    two, one = (fi.eigenvalues(problem.model, s).real for s in (problem.start, problem.end.state))
    assert [*two[:2], one[0]] == pytest.approx([0.033, -0.0043, -0.019], rel=0.03)


def test_newton_copes_with_a_symmetry():
    """A pair of kinks may sit anywhere on a ring; their energy is ½∫u_x² + ¼∫(u² − 1)²."""
    domain = fi.interval(0, 9, cells=54, periodic=True)
    u, v = scalar_field(domain, 2)
    drift = ((u - u**3) * v - stiffness(u, v)) * domain.dx
    model = fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v * domain.dx)
    found = fi.steady_state(model, lambda x: 0.8 * np.sin(2 * np.pi * x[0] / 9 + 0.1))
    energy = (stiffness(found, found) / 2 + (found**2 - 1) ** 2 / 4) * domain.dx
    assert integral(domain, energy) == pytest.approx(3.69015 / 2, rel=1e-4)
    assert fi.eigenvalues(model, found)[1] == pytest.approx(0, abs=1e-6)


def test_newton_keeps_a_conserved_quantity():
    domain = fi.interval(0, 1, cells=16)
    u, v = scalar_field(domain)
    drift = -(1 + u**2) * stiffness(u, v) * domain.dx
    model = fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v * domain.dx)
    assert fi.steady_state(model, lambda x: x[0]).x.array == pytest.approx(0.5, rel=1e-5)


def test_two_fields_keep_their_total_in_a_noisy_run():
    domain = fi.interval(0, 1, cells=8)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    exchange = v[0] - v[1]
    model = fi.Model(
        u,
        drift=((u[1] * (0.1 + u[0] ** 2) - u[0]) * exchange - stiffness(u, v)) * domain.dx,
        forcing=fi.white_noise(domain) * exchange * domain.dx,
    )
    end = fi.simulate(model, [0.5, 1.5], T=2, steps=40, epsilon=1e-3).at(2)
    assert integral(domain, (end[0] + end[1]) * domain.dx) == pytest.approx(2, rel=1e-11)


def test_a_state_that_creeps_is_not_steady():
    model = fi.sde(["x", "y"], drift=lambda x, y: [1e-4 + x**2, -1e4 * y], sigma=1)
    with pytest.raises(fi.SolverError, match="no steady state"):
        fi.steady_state(model, [0.5, 0.5])
