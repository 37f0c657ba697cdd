"""Mean times between transitions, against Kramers' formula, its kin and quadrature."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import integrate
from support import WORLD, scalar_field, solve, stiffness

import fem_instanton as fi

KRAMERS = 2**0.5 * np.pi  # of x' = x − x³ + √ε η


def cross(model, start, end):
    return fi.transition(model, start=start, end=end, progress=False)


def factor(model, start, end, **options):
    """That before the exponential, and the law."""
    law = fi.rate(model, cross(model, start, end), **options)
    return law.mean_time(1) / math.exp(law.action), law


def well(sigma=1, **options):
    return fi.sde(["x"], drift=lambda x: x - x**3, sigma=sigma, **options)


def maier_stein(beta):
    def drift(x, y, beta):
        return [x - x**3 - beta * x * y**2, -(1 + x**2) * y]

    return fi.sde(["x", "y"], drift=drift, sigma=1, parameters={"beta": beta})


def medium(domain, reaction, degree=2):
    u, v = scalar_field(domain, degree)
    drift = (reaction(u) * v - stiffness(u, v)) * domain.dx
    return fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v * domain.dx)


def test_kramers_with_degenerate_noise():
    model = fi.sde(["x", "p"], drift=lambda x, p: [p, x - x**3 - p], sigma=[0, 2**0.5])
    assert factor(model, [-1, 0], [1, 0])[0] == pytest.approx(KRAMERS * 1.618034, rel=0.01)


def test_a_saddle_that_is_left_far_quicker_than_it_is_reached():
    """A gradient flow with unlike mobilities. The path stays at the saddle for 100 e-foldings."""
    model = fi.sde(
        ["x", "y"],
        drift=lambda x, y: [20 * (x - x**3) + 10 * (y - x), (x - y) / 2],
        sigma=[20**0.5, 1],
    )
    growth = np.linalg.eigvals([[10, 10], [0.5, -0.5]]).real.max()
    assert factor(model, [-1, -1], [1, 1])[0] == pytest.approx(KRAMERS / growth, rel=0.02)


def test_no_gradient():
    assert factor(maier_stein(2), [-1, 0], [1, 0])[0] == pytest.approx(2.06942, rel=0.01)


@pytest.mark.parametrize(("calculus", "sigma"), [("ito", 0.75), ("stratonovich", 1)])
def test_both_calculi(calculus, sigma):
    """The stationary density has the factor 1/σ² or 1/σ, and the curvatures 1/σ each."""
    model = well(lambda x: 1 + x / 4, calculus=calculus)
    assert factor(model, -1, 1, tolerance=0.01)[0] == pytest.approx(KRAMERS / sigma, rel=0.01)


@pytest.mark.parametrize(("calculus", "median"), [("ito", -0.5), ("stratonovich", 0)])
def test_geometric_growth_in_both_calculi(calculus, median):
    """log x is normal, about `median` · ε."""
    model = fi.sde(["x"], drift=lambda x: 0 * x, sigma=lambda x: x, calculus=calculus)
    problem = fi.Problem(
        model, start=1, end=fi.Event(model.state[0], threshold=np.e**2), T=1, steps=200
    )
    result = solve(problem)
    assert fi.prefactor(problem, result).value == pytest.approx(np.exp(2 * median) / 2, rel=2e-3)
    # So far out in the tail, 200 of Itô's steps lose 6 % of the probability.
    fine = fi.Problem(model, start=1, end=problem.end, T=1, steps=2000)
    draws = {"epsilon": 0.25, "samples": 8000, "confidence": 0.999}
    low, high = fi.sample(fine, instanton=solve(fine), **draws).interval
    assert low < math.erfc((2 - median / 4) / 0.5**0.5) / 2 < high
    run = fi.simulate(model, 1, T=2000, steps=200_000, every=200_000, epsilon=0.1)
    assert np.log(run.sample()[-1, 0]) == pytest.approx(200 * median, abs=45)


@pytest.mark.parallel
def test_a_field():
    """Berglund and Gentz's formula."""
    model = medium(fi.interval(0, 1, cells=8), lambda u: u - u**3)
    exact = 2**0.75 * np.pi * (np.sin(1) / np.sinh(2**0.5)) ** 0.5
    found, law = factor(model, -1, 1, all_ranks=True)
    assert found == pytest.approx(exact, rel=0.02) and law.settled


def curvatures(model, start, edge):
    """The curvatures at both states from dense matrices, and the norm of the edge's slope."""
    u = model.state
    mass = fem.assemble_matrix(fem.form(ufl.derivative(model.mass, u))).to_dense()
    spectra = []
    for u.x.array[:] in (start, edge.x.array):
        jacobian = fem.assemble_matrix(fem.form(ufl.derivative(model.drift, u))).to_dense()
        spectra.append(np.sort(np.linalg.eigvals(np.linalg.solve(mass, -jacobian)).real))
    return spectra, fem.assemble_scalar(fem.form(stiffness(edge, edge) * ufl.dx)) ** 0.5


def test_a_droplet_anywhere_on_a_ring():
    """With every term lumped, the discrete equation has a potential too."""
    domain = fi.interval(0, 20, cells=40, periodic=True)
    (u, v), dx = scalar_field(domain), domain.dx(scheme="GLL", degree=1)
    drift = (u * (1 - u) * (u - 0.3) * v - stiffness(u, v)) * dx
    model = fi.Model(u, mass=u * v * dx, drift=drift, forcing=fi.white_noise(domain) * v * dx)
    result = cross(model, 0, 1)
    (home, edge), slope = curvatures(model, 0, result.legs[0].edge)
    ratio = np.exp((np.log(home).sum() - np.log(abs(np.delete(edge, 1))).sum()) / 2)
    law = fi.rate(model, result)
    for epsilon in (0.01, 0.04):
        exact = -edge[0] / (2 * np.pi) * ratio * 20 * slope / (np.pi * epsilon) ** 0.5
        found = law.mean_time(epsilon) / math.exp(result.action / epsilon)
        assert found == pytest.approx(1 / exact, rel=0.03)


def test_mirror_images_add_their_rates():
    """Two passes with the curvatures −2 and 12, out of a well with 16 and 2."""

    def drift(x, y):
        return [-8 * (x * x + y * y - 1) * x, -8 * (x * x + y * y - 1) * y - 2 * y]

    found, law = factor(fi.sde(["x", "y"], drift=drift, sigma=1), [-1, 0], [1, 0])
    assert law.mechanisms == (2,)
    assert found == pytest.approx(np.pi / 2 * (2 * 12 / (16 * 2)) ** 0.5, rel=0.02)
    assert factor(maier_stein(10), [-1, 0], [1, 0])[1].mechanisms == (2,)


def test_a_chain_may_fall_back():
    """Over two equal barriers it takes three times as long as over one."""
    model = fi.sde(["x"], drift=lambda x: -ufl.sin(x), sigma=1)
    law = fi.rate(model, cross(model, 0, 4 * np.pi))
    assert law.mean_time(1) == pytest.approx(3 * 2 * np.pi * math.exp(4), rel=0.02)


def test_detours_count():
    """Two free double wells are a walk on a square: the far corner takes two flips' time."""
    model = fi.sde(["x", "y"], drift=lambda x, y: [x - x**3, y - y**3], sigma=1)
    law = fi.rate(model, cross(model, [-1, -1], [1, 1]))
    assert law.mean_time(0.5) == pytest.approx(2 * KRAMERS * math.e, rel=0.02)


def test_a_kink_on_the_path_is_reported():
    model = fi.sde(["x"], drift=lambda x: 0.2 - abs(1 - x) * x, sigma=1)
    with pytest.warns(fi.ResultWarning, match="crosses a kink"):
        factor(model, 1.2, 0.3)
    problem = fi.Problem(
        model, start=1.2, end=fi.Event(-model.state[0], threshold=-0.9), T=2, steps=100
    )
    with pytest.warns(fi.ResultWarning, match="crosses a kink"):
        fi.prefactor(problem, solve(problem))
    aside = fi.sde(["x"], drift=lambda x: x - x**3 + ufl.max_value(x - 5, 0), sigma=1)
    assert factor(aside, -1, 1)[0] == pytest.approx(KRAMERS, rel=0.01)


def test_many_known_eigenvalues_leave_no_bias():
    assert factor(well(), -1, 1, tolerance=1e-3)[0] == pytest.approx(KRAMERS, rel=4e-3)


def test_a_switch_between_two_forms_of_one_substance():
    """With a + i = 1 it has one variable. Some runs stall, at the root of a negative number."""

    def on(a, i):
        return i * (0.02 + 5 * a**2)

    def sigma(a, i):
        return [[ufl.sqrt(on(a, i) + a)], [-ufl.sqrt(on(a, i) + a)]]

    model = fi.sde(["a", "i"], drift=lambda a, i: [on(a, i) - a, a - on(a, i)], sigma=sigma)
    a = np.polynomial.Polynomial([0, 1])
    drift, power = on(a, 1 - a) - a, on(a, 1 - a) + a
    _, top, home = drift.roots()
    action = 2 * integrate.quad(lambda a: drift(a) / power(a), top, home)[0]
    slopes = -drift.deriv()(home) * drift.deriv()(top)
    found, law = factor(model, [0.7, 0.3], [0.03, 0.97])
    assert law.action == pytest.approx(action, rel=5e-3)
    assert found == pytest.approx(2 * np.pi * (power(top) / power(home) / slopes) ** 0.5, rel=0.02)


def test_where_the_formula_does_not_hold_it_says_why():
    dying = fi.sde(
        ["x"], drift=lambda x: x - 2 * x**2, sigma=lambda x: ufl.sqrt(ufl.max_value(x, 1e-12))
    )
    with pytest.raises(fi.SolverError, match="noise vanishes at the edge"):
        factor(dying, 0.5, 0)
    with pytest.raises(fi.SolverError, match=r"zero mode.*bifurcation.*`passage_time`"):
        factor(maier_stein(4), [-1, 0], [1, 0])

    def drift(x, y):
        growth = (x * x + y * y - 1) * (2 - x * x - y * y)
        return [growth * x - 3 * y, growth * y + 3 * x]

    with pytest.raises(fi.SolverError, match="an edge that rest"):
        factor(fi.sde(["x", "y"], drift=drift, sigma=1), [0, 0], [2, 0])


def exact_time(epsilon):
    """From −1 to ½ in the double well."""

    def integrand(z, y):
        return 2 / epsilon * np.exp(((y**2 - 1) ** 2 - (z**2 - 1) ** 2) / (2 * epsilon))

    return integrate.dblquad(integrand, -1, 0.5, -3, lambda y: y)[0]


@pytest.mark.parallel
@pytest.mark.parametrize(("epsilon", "method"), [(0.25, "direct"), (0.05, "splitting")])
def test_sampled_times_on_any_ranks(epsilon, method, folder):
    found = []
    for comm in {WORLD.size: WORLD, 1: MPI.COMM_SELF}.values():
        model = well(comm=comm)
        options = {"until": fi.Event(model.state[0], threshold=0.5), "confidence": 0.999}
        options |= {"samples": 8 if method == "splitting" else None, "progress": False}
        result = cross(model, -1, 1)
        found.append(fi.passage_time(model, result, epsilon=epsilon, **options))
    assert found[0].method == method and found[0].relative_error < 0.2
    assert found[0].interval[0] < exact_time(epsilon) < found[0].interval[1]
    assert found[0].mean_time == pytest.approx(found[-1].mean_time, rel=1e-9)
    fi.rate(model, result).plot(folder / f"{WORLD.rank}.png", samples=found)
