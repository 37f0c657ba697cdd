"""False endings, guesses, verdicts and options."""

import numpy as np
import pytest
import ufl
from support import WORLD, bistable, flip, heat, ornstein_uhlenbeck, program, solve
from zoo import multiplicative_periodic_vector

import fem_instanton as fi
from fem_instanton import library

ALLEN_CAHN = 15.900  # spectral, as are the other references here; see docs/verification.md


def maier_stein(beta):
    model = fi.sde(
        ["x", "y"],
        drift=lambda x, y, beta: [x - x**3 - beta * x * y**2, -(1 + x**2) * y],
        sigma=1,
        parameters={"beta": beta},
    )
    return fi.Problem(model, start=[-1, 0], end=fi.Target([1, 0], penalty=100), T=20, steps=800)


@pytest.mark.parallel
@pytest.mark.parametrize(("beta", "action"), [(2, 0.5), (10, 0.34005)])
def test_maier_stein_leaves_the_axis_where_that_is_cheaper(beta, action):
    assert solve(maier_stein(beta)).action == pytest.approx(action, rel=2e-3)


def test_bulk_allen_cahn_leaves_the_uniform_path():
    result = solve(flip(bistable(fi.interval(0, np.pi, cells=16), 2), steps=1000))
    assert result.action == pytest.approx(3.269, rel=2e-3)


def test_degenerate_langevin():
    """The path that brakes on its first swing into the well is a local minimum, at 0.260."""
    model = fi.sde(["x", "p"], drift=lambda x, p: [p, x - x**3 - p], sigma=[0, 2**0.5])
    problem = fi.Problem(model, start=[-1, 0], end=fi.Target([1, 0], penalty=100), T=25, steps=1000)
    assert solve(problem).action == pytest.approx(0.25127, rel=4e-3)


def test_a_path_that_stays_in_its_well_is_pushed_across():
    result = solve(library.double_well())
    assert result.history["penalty"].max() > 5 == result.history["penalty"][-1]
    assert result.action == pytest.approx(3.0356, rel=2e-3)


def test_a_hard_constraint_across_a_saddle():
    model = bistable(fi.interval(0, np.pi, cells=16), 2, "left")
    result = solve(flip(model, steps=800, tolerance=1e-3))
    assert result.converged and result.end_miss <= 1e-3
    assert result.cost == result.action == pytest.approx(ALLEN_CAHN, rel=5e-3)


@pytest.mark.parametrize("scheme", ["linear", "implicit"])
def test_all_coordinates_reach_one_minimiser(scheme):
    problem = multiplicative_periodic_vector(WORLD)
    end = fi.Target(lambda x: [2 + 0 * x[0], 0 * x[0]], penalty=50, fields=["u0"])
    problem = problem.replace(end=end, steps=40, tolerance=1e-4, scheme=scheme)
    first, *others = (solve(problem, coordinates=c) for c in ("feedback", "plain", "theta"))
    for result in others:
        assert result.cost == pytest.approx(first.cost, rel=1e-5)
        assert result.path.array == pytest.approx(first.path.array, abs=1e-3)


def test_theta_is_the_momentum_of_the_noise():
    """η = σ(φ)* θ, to the order of the scheme."""
    result = solve(library.double_well(steps=2000))
    path, theta = result.path.sample(), result.theta.sample()
    x1, x2 = 0.5 * (path[1:] + path[:-1]).T
    expected = (x1 - x2 + 0.2) * theta[:, 0]
    assert result.noise["eta"].sample()[:, 0] == pytest.approx(expected, abs=2e-3)
    assert result.residual < 1e-3
    assert result.hamiltonian_drift < 1e-2


@pytest.fixture(scope="module")
def rough():
    return solve(library.allen_cahn(cells=12, steps=400))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "factor"),
    [({}, 1), ({"T": 24.0}, 1), ({"sigma0": 0.4}, (0.5 / 0.4) ** 2)],
    ids=["finer", "longer", "weaker noise"],
)
def test_a_result_is_a_guess_for_another_problem(rough, changes, factor):
    result = solve(library.allen_cahn(cells=20, steps=1000, **changes), guess=rough)
    assert result.action == pytest.approx(factor * ALLEN_CAHN, rel=5e-3)
    assert result.gradient_evaluations < rough.gradient_evaluations


def test_laminar_flow_cannot_be_stirred():
    problem = library.barkley(cells=100, steps=200).replace(start=[0, 1])
    with pytest.warns(fi.ResultWarning, match="noise cannot reach the target"):
        result = solve(problem)
    assert not result.reached and result.gradient_evaluations < 30
    assert "NO VALID INSTANTON" in str(result)


def test_a_field_that_the_noise_never_touches():
    model = fi.sde(["x", "y"], drift=lambda x, y: [-x, -y], sigma=[1, 0])
    with pytest.warns(fi.ResultWarning, match="not reached"):
        result = solve(fi.Problem(model, start=0, end=fi.Target(1, penalty=10), T=1, steps=50))
    assert not result.reached and result.gradient_evaluations < 200


def test_a_large_field_does_not_hide_one_that_stays_behind():
    model = fi.sde(["x", "y"], drift=lambda x, y: [x - x**3, -y], sigma=[0, 30])
    problem = fi.Problem(model, start=[-1, 0], end=fi.Target([1, 30], penalty=10), T=1, steps=50)
    with pytest.warns(fi.ResultWarning, match="x got less than half way"):
        assert not solve(problem).reached


@pytest.mark.parametrize("steps", [30, 60])
def test_too_few_steps_are_reported(steps):
    with pytest.warns(fi.ResultWarning, match="discretisation error"):
        assert "Use more steps" in solve(library.allen_cahn(steps=steps)).verdict


def test_the_iteration_limit_is_reported():
    with pytest.warns(fi.ResultWarning, match="limit of 5 iterations"):
        result = solve(library.double_well(), max_iterations=5)
    assert not result.converged and "NOT CONVERGED" in str(result)


def test_a_target_on_the_noise_free_path_costs_nothing():
    result = solve(
        fi.Problem(ornstein_uhlenbeck(), start=0, end=fi.Target(0, penalty=1), T=1, steps=20)
    )
    assert result.converged and result.reached and result.action == 0


def test_a_steep_rate_function_tightens_the_end_tolerance():
    model = fi.sde(["x"], drift=lambda x: 0, sigma=lambda x: x)
    end = fi.Event(-model.state[0], threshold=-1e-6)
    result = solve(fi.Problem(model, start=1, end=end, T=1, steps=1000))
    assert result.action == pytest.approx(np.log(1e-6) ** 2 / 2, rel=1e-3)


def test_the_implicit_scheme_takes_a_stiff_reaction():
    """y follows x³ at once, which leaves the double well x' = x − x³ + η."""
    model = fi.sde(["x", "y"], drift=lambda x, y: [x - y, 1e4 * (x**3 - y)], sigma=[1, 0])
    end = fi.Event(model.state[0], threshold=-0.3)
    problem = fi.Problem(model, start=-1, end=end, T=5, steps=50, scheme="implicit", tolerance=1e-3)
    assert solve(problem).action == pytest.approx((1 - 0.3**2) ** 2 / 2, rel=0.01)


@pytest.mark.parametrize("power", [2, 3, 4])
def test_an_observable_with_no_slope_at_the_start(power):
    model = ornstein_uhlenbeck()
    end = fi.Event(model.state[0] ** power, threshold=2**power)
    result = solve(fi.Problem(model, start=0, end=end, T=1, steps=100))
    assert result.action == pytest.approx(4 / (1 - np.exp(-2)), rel=1e-3)


def test_a_filter_leaves_the_rest_free():
    """Only the mean over the left half is asked for, through a region or a weight."""
    domain = fi.interval(0, 2, cells=8)
    domain.name_region("half", lambda x: x[0] < 1)
    model, x = heat(domain), ufl.SpatialCoordinate(domain.mesh)[0]
    by_region, by_weight, whole = (
        solve(fi.Problem(model, start=0, end=fi.Target(1, penalty=500, **f), T=1, steps=20))
        for f in ({"region": "half"}, {"weight": ufl.conditional(x < 1, 1, 0)}, {})
    )
    assert by_region.cost == pytest.approx(by_weight.cost, rel=1e-8)
    assert by_region.cost < 0.95 * whole.cost
    assert by_region.path.sample([0.3, 2])[-1, :, 0] == pytest.approx([1, 0.6], abs=0.2)


def test_gradient_evaluations_count_every_sweep(monkeypatch):
    from fem_instanton.stepping.stepper import Stepper

    calls, run = [], Stepper.run
    monkeypatch.setattr(Stepper, "run", lambda *a: calls.append(1) or run(*a))
    result = solve(library.double_well())
    assert result.gradient_evaluations == -(-len(calls) // 2)


def test_petsc_options_on_the_command_line_reach_tao_and_ksp():
    output = program(
        """
        import sys
        from support import *
        sys.argv += "-tao_view -ksp_type cg -ksp_converged_reason".split()
        model = heat(fi.interval(0, 1, cells=4))
        solve(fi.Problem(model, start=0, end=fi.Target(1, penalty=99), T=1, steps=2))
        """
    )
    assert "type: lmvm" in output and "type: armijo" in output
    assert "Linear solve converged due to CONVERGED_RTOL" in output
