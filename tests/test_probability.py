"""Rate functions, prefactors and sampling."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import scipy
import ufl
from support import WORLD, bistable, heat, ornstein_uhlenbeck, solve

import fem_instanton as fi
from fem_instanton import library


@pytest.mark.parallel
def test_the_two_variable_example():
    problem = library.extreme_event()
    result = solve(problem)
    sharp = fi.prefactor(problem, result)
    found = [result.action, result.multiplier, sharp.value, sharp.probability(0.5)]
    assert found == pytest.approx([4.61038, 2.66878, 0.323006, 9.017e-6], rel=2e-3)
    assert sharp.settled

    sampled = fi.sample(problem, epsilon=0.5, samples=3000, instanton=result)
    direct = (1 - sampled.probability) / (sampled.probability * 0.05**2)
    assert sampled.relative_error < 0.05 and direct > 100 * 3000
    assert sampled.probability == pytest.approx(9.017e-6, rel=0.2)


def mean_of_a_rod(threshold, comm=WORLD):
    """The mean obeys m' = −m + η, whatever the rod does."""
    model = heat(fi.interval(0, 1, cells=6, comm=comm), boundary="left")
    end = fi.Event(model.state, threshold=threshold)
    return fi.Problem(model, start=0, end=end, T=1, steps=100)


SPREAD = ((1 - math.exp(-2)) / 2) ** 0.5


@pytest.mark.parallel
def test_a_linear_spde_has_a_gaussian_tail():
    problem, epsilon = mean_of_a_rod(1), 0.1
    result, k = solve(problem), 1 / (SPREAD * epsilon**0.5)
    sharp = fi.prefactor(problem, result, all_ranks=True)
    assert sharp.probability(epsilon) == pytest.approx(scipy.stats.norm.pdf(k) / k, rel=1e-3)
    low, high = fi.sample(problem, epsilon=epsilon, samples=2000, instanton=result).interval
    assert low < scipy.stats.norm.sf(k) < high < 1.3 * low


def test_logarithms_do_not_underflow():
    problem = mean_of_a_rod(1)
    result, exact = solve(problem), scipy.stats.norm.logsf(1 / (SPREAD * 1e-3**0.5))
    sampled = fi.sample(problem, epsilon=1e-3, samples=4000, instanton=result)
    found = [fi.prefactor(problem, result).log_probability(1e-3), sampled.log_probability]
    assert found == pytest.approx([exact] * 2, abs=0.4)


def test_direct_sampling_and_its_warning():
    low, high = fi.sample(mean_of_a_rod(1), epsilon=1, samples=3000).interval
    assert low < scipy.stats.norm.sf(1 / SPREAD) < high < 1.4 * low
    with pytest.warns(fi.ResultWarning, match="too few to trust"):
        none = fi.sample(mean_of_a_rod(9), epsilon=1, samples=100)
    assert none.probability == 0 and 0.03 < none.interval[1] < 0.04


@pytest.mark.parallel
def test_a_seed_gives_one_estimate_on_any_ranks():
    ours, theirs, other = (
        fi.sample(mean_of_a_rod(0, comm), epsilon=1, samples=101, seed=seed)
        for comm, seed in [(WORLD, 3), (MPI.COMM_SELF, 3), (WORLD, 4)]
    )
    assert ours.observables == pytest.approx(theirs.observables, abs=1e-12)
    assert not np.isin(other.observables, ours.observables).any()


def test_the_prefactor_of_a_quadratic_observable():
    """x² + y² with Var y = Var x / 4, about one of its two instantons: det = 1 − ¼."""
    model = fi.sde(["x", "y"], drift=[0, 0], sigma=[1, 0.5])
    end = fi.Event(ufl.dot(model.state, model.state), threshold=4)
    problem = fi.Problem(model, start=0, end=end, T=1, steps=20)
    assert fi.prefactor(problem, solve(problem)).value == pytest.approx((4 * 0.75) ** -0.5, 1e-3)


def test_the_tail_of_a_slow_spectrum_is_accounted_for():
    """With a cubic term where the noise enters, the eigenvalues fall only as k^(−3/2)."""
    model = bistable(fi.interval(0, 1, cells=16), boundary="left")
    problem = fi.Problem(model, start=0, end=fi.Event(model.state, threshold=1.3), T=1, steps=128)
    result = solve(problem)
    whole, cut = (fi.prefactor(problem, result, tolerance=t) for t in (1e-9, 5e-3))
    assert len(whole.eigenvalues) == 128 > len(cut.eigenvalues)
    assert cut.value == pytest.approx(whole.value, rel=2 * (cut.error - cut.grid_error))
    assert abs(cut.tail) > 0.01
    with pytest.warns(fi.ResultWarning, match="NOT SETTLED"):
        fi.prefactor(problem, result, max_eigenvalues=2)


def test_a_zero_mode_is_reported():
    model = fi.sde(["x", "y"], drift=[0, 0], sigma=1)
    end = fi.Event(ufl.dot(model.state, model.state), threshold=4)
    problem = fi.Problem(model, start=0, end=end, T=1, steps=20)
    with pytest.raises(fi.SolverError, match="zero mode"):
        fi.prefactor(problem, solve(problem))


def test_a_negative_direction_is_reported():
    """The instanton of x ≥ 1 is stationary for x + 2y² ≥ 1 too, but no minimum."""
    model = fi.sde(["x", "y"], drift=[0, 0], sigma=1)
    x, y = model.state
    straight = fi.Problem(model, start=0, end=fi.Event(x, threshold=1), T=1, steps=20)
    with pytest.raises(fi.SolverError, match="negative direction"):
        fi.prefactor(straight.replace(end=fi.Event(x + 2 * y**2, threshold=1)), solve(straight))


@pytest.mark.parametrize("scheme", ["linear", "implicit"])
def test_geometric_brownian_motion_has_its_ito_mean(scheme):
    model = fi.sde(["x"], drift=lambda x: 0.3 * x, sigma=lambda x: x)
    end = fi.Event(model.state[0], threshold=1)
    problem = fi.Problem(model, start=1, end=end, T=1, steps=10, scheme=scheme)
    ends = fi.sample(problem, epsilon=0.5, samples=1500).observables
    assert ends.mean() == pytest.approx(math.exp(0.3), abs=3 * scipy.stats.sem(ends))
    assert ends.mean() < 0.9 * math.exp(0.3 + 0.25)  # Stratonovich's


def test_multiplicative_noise_is_sampled_and_has_a_prefactor():
    model = fi.sde(["x"], drift=lambda x: 0, sigma=lambda x: x)
    problem = fi.Problem(model, start=1, end=fi.Event(model.state[0], threshold=2), T=1, steps=1000)
    result = solve(problem)
    assert result.action == pytest.approx(math.log(2) ** 2 / 2, rel=1e-4)
    assert fi.prefactor(problem, result).value == pytest.approx(2**-0.5 / math.log(2), rel=2e-3)
    low, high = fi.sample(problem, epsilon=0.04, samples=2000, instanton=result).interval
    assert low < scipy.stats.norm.sf((math.log(2) + 0.02) / 0.2) < high


def test_a_noisy_run_has_the_stationary_variance():
    runs = [
        fi.simulate(ornstein_uhlenbeck(), 0, T=5000, steps=50_000, epsilon=0.2, seed=1).sample()
        for _ in range(2)
    ]
    assert np.array_equal(*runs) and runs[0].var() == pytest.approx(0.1, rel=0.06)


def test_a_rate_function_that_is_not_convex():
    model, thresholds = ornstein_uhlenbeck(), np.array([0.5, 1, 2, 4, 8])
    end = fi.Event(model.state[0] + model.state[0] ** 5, threshold=1)
    rate = fi.scan(fi.Problem(model, start=0, end=end, T=1, steps=200), thresholds)
    x = np.array([scipy.optimize.brentq(lambda x, z=z: x + x**5 - z, 0, 2) for z in thresholds])
    assert rate.actions == pytest.approx(x**2 / (2 * SPREAD**2), rel=1e-3)
    slopes = [result.multiplier for result in rate.results]
    assert slopes == pytest.approx(x / SPREAD**2 / (1 + 5 * x**4), rel=2e-3)
    assert slopes[-1] < slopes[-2]


def test_a_nonlinear_prefactor_settles_under_refinement():
    problems = [library.hot_boundary(cells=n, steps=8 * n) for n in (8, 16, 32, 64)]
    values = [fi.prefactor(problem, solve(problem)).value for problem in problems]
    changes = np.abs(np.diff(values))
    assert (changes[1:] < 0.5 * changes[:-1]).all() and changes[-1] < 2e-3 * values[-1]


def test_the_prefactor_approaches_the_sampled_probability_as_the_noise_falls():
    problem = library.hot_boundary(cells=12, steps=100)
    result = solve(problem)
    sharp, gaps = fi.prefactor(problem, result), []
    for epsilon in (2, 0.5, 0.05):
        sampled = fi.sample(problem, epsilon=epsilon, samples=10_000, instanton=result)
        gaps.append(abs(sharp.probability(epsilon) / sampled.probability - 1))
    assert gaps[0] > gaps[1] > gaps[2] and gaps[2] < 2 * sampled.relative_error < 0.1
