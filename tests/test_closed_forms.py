"""Linear models against their Gaussian answers, and the orders of convergence."""

import functools

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import heat, ornstein_uhlenbeck, scalar_field, solve, stiffness

import fem_instanton as fi

T = 0.5


def variance(rate):
    """That of x' = −rate x + η at the time T."""
    return (1 - np.exp(-2 * rate * T)) / (2 * rate)


def push_mode(model, steps, k=1, **options):
    """Move ∫ u cos(kx) dx from 0 to 1 on [0, π]; that mode decays at the rate 1 + k²."""
    x = ufl.SpatialCoordinate(model.domain.mesh)[0]
    k = fem.Constant(model.domain.mesh, float(k))
    end = fi.Event(model.state * ufl.cos(k * x), threshold=1, tolerance=1e-9)
    return fi.Problem(model, start=0, end=end, T=T, steps=steps, tolerance=1e-6, **options)


def rod(cells, degree=2, **options):
    return heat(fi.interval(0, np.pi, cells=cells), degree, **options)


def orders(errors):
    return np.log2(np.abs(np.divide(errors[:-1], errors[1:])))


def test_ornstein_uhlenbeck_path_noise_and_momentum():
    end = fi.Target(2.0, tolerance=1e-8)
    problem = fi.Problem(ornstein_uhlenbeck(), start=0.5, end=end, T=T, steps=200, tolerance=1e-6)
    result = solve(problem)
    force = (2 - 0.5 * np.exp(-T)) / variance(1)
    assert result.action == pytest.approx(0.5 * force**2 * variance(1), rel=1e-5)
    assert result.end_miss <= 1e-8
    t, middles = result.times, result.theta.times
    path = 0.5 * np.exp(-t) + force * np.exp(-T) * np.sinh(t)
    assert result.path.sample()[:, 0] == pytest.approx(path, rel=1e-4)
    for series in (result.theta, result.noise["eta"]):
        assert series.sample()[:, 0] == pytest.approx(force * np.exp(middles - T), rel=1e-4)
    assert result.action_spent[-1] == pytest.approx(result.action)
    assert result.hamiltonian_drift < 1e-4


def test_a_penalty_shares_the_distance_with_the_noise():
    problem = fi.Problem(ornstein_uhlenbeck(), start=0, end=fi.Target(1, penalty=50), T=T, steps=99)
    result = solve(problem.replace(tolerance=1e-8))
    assert result.end_miss == pytest.approx(1 / (1 + 50 * variance(1)), rel=1e-4)
    assert result.cost == pytest.approx(0.5 / (variance(1) + 1 / 50), rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "strength"),
    [
        ({}, np.pi / 2),
        ({"boundary": "left"}, 1),
        ({"noise": functools.partial(fi.coloured_noise, length=0.7)}, np.pi / 2 / 1.49**2),
    ],
    ids=["bulk", "boundary", "coloured"],
)
def test_linear_action(options, strength):
    result = solve(push_mode(rod(16, **options), 60), all_ranks=True)
    assert result.action == pytest.approx(1 / (2 * strength * variance(2)), rel=2e-4)
    assert result.multiplier == pytest.approx(2 * result.action, rel=1e-6)


def test_coloured_noise_on_a_torus():
    domain = fi.rectangle((0, 0), (2 * np.pi,) * 2, cells=12, periodic=True, shape="quadrilateral")
    model = heat(domain, 2, noise=functools.partial(fi.coloured_noise, length=0.5))
    strength = 2 * np.pi**2 / (1 + 0.5**2) ** 2
    assert solve(push_mode(model, 40)).action == pytest.approx(0.5 / strength / variance(2), 1e-3)


def test_noise_that_is_uniform_on_a_side():
    model = heat(fi.rectangle((0, 0), (np.pi, 3), cells=(12, 3)), 2, "left", fi.scalar_noise)
    assert solve(push_mode(model, 40)).action == pytest.approx(0.5 / 3**2 / variance(2), rel=1e-3)


def test_dirichlet_ends_with_a_rate_and_a_noise_that_vary_in_time():
    domain = fi.interval(0, np.pi, cells=16)
    (u, v), t = scalar_field(domain, 2), fem.Constant(domain.mesh, 0.0)
    model = fi.Model(
        u,
        drift=-(stiffness(u, v) + 2 * t * u * v) * domain.dx,
        forcing=ufl.exp(-(t**2)) * fi.white_noise(domain) * v * domain.dx,
        bcs=[domain.dirichlet(u.function_space, side, 0) for side in domain.boundaries],
        time=t,
    )
    end = fi.Event(u * ufl.sin(ufl.SpatialCoordinate(domain.mesh)[0]), threshold=1)
    result = solve(fi.Problem(model, start=0, end=end, T=T, steps=50))
    assert result.action == pytest.approx(np.exp(2 * T**2) / (np.pi * variance(1)), rel=3e-4)
    assert result.hamiltonian_drift is None
    assert result.path.sample([0, np.pi]) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("scheme", ["linear", "implicit"])
def test_order_two_in_time(scheme):
    model, exact = rod(48), 1 / (np.pi * variance(2))
    errors = [solve(push_mode(model, n, scheme=scheme)).action - exact for n in (8, 16, 32)]
    assert orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("scheme", ["linear", "implicit"])
def test_order_two_in_time_for_a_nonlinear_drift(scheme):
    model, exact = fi.sde(["x"], drift=lambda x, t: -2 * t * x**2, sigma=1), 1 / (1 + 2**2)
    runs = [fi.simulate(model, 1.0, T=2, steps=n, scheme=scheme) for n in (80, 160, 320)]
    assert orders([run.sample()[-1, 0] - exact for run in runs]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_action_has_twice_the_degree_for_its_order_in_space(degree):
    actions = [solve(push_mode(rod(n, degree), 20, k=2), levels=1).action for n in (8, 16, 32, 64)]
    assert orders(np.diff(actions)) == pytest.approx(2 * degree, abs=0.2)


def test_the_error_estimate_is_near_the_error():
    result = solve(push_mode(rod(16, 1), 16))
    assert result.action_error == pytest.approx(abs(result.action - 1 / np.pi / variance(2)), 0.3)


def test_a_guess_from_a_coarser_solve_gives_an_error_estimate():
    model = rod(32)
    result = solve(push_mode(model, 24), guess=solve(push_mode(model, 8)))
    assert result.action_error == pytest.approx(abs(result.action - 1 / np.pi / variance(2)), 0.3)


@pytest.mark.parametrize("coordinates", ["plain", "feedback"])
def test_iterations_do_not_grow_with_the_mesh(coordinates):
    end, counts = fi.Target(lambda x: np.exp(np.cos(x[0])), penalty=1e3), []
    for cells in (16, 32, 64, 128):
        problem = fi.Problem(rod(cells, 1), start=0, end=end, T=T, steps=100, tolerance=1e-4)
        counts.append(len(solve(problem, levels=1, coordinates=coordinates).history["cost"]))
    assert max(np.divide(counts[1:], counts[:-1])) <= 1.25
