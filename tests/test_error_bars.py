"""Error bars hold the exact answer, whatever the cause of the error, and are not far too wide."""

import math

import numpy as np
import pytest
from support import heat, ornstein_uhlenbeck, solve

import fem_instanton as fi
from fem_instanton import library

VARIANCE = (1 - math.exp(-2)) / 2  # of x' = −x + η at the time 1


@pytest.mark.parametrize("steps", [8, 32, None])
def test_the_bar_of_an_action_holds_the_error_of_the_steps(steps):
    model = ornstein_uhlenbeck()
    end = fi.Event(model.state[0], threshold=1, tolerance=1e-9)
    result = solve(fi.Problem(model, start=0, end=end, T=1, steps=steps))
    assert 1.1 < result.action_error / abs(result.action - 0.5 / VARIANCE) < 1.5


@pytest.mark.parametrize("kind", ["target", "event"])
def test_the_bar_holds_what_a_loose_constraint_saves(kind):
    model = ornstein_uhlenbeck()
    end = fi.Target(1, tolerance=0.05)
    if kind == "event":
        end = fi.Event(model.state[0], threshold=1, tolerance=0.05)
    result = solve(fi.Problem(model, start=0, end=end, T=1, steps=400))
    assert result.end_miss > 1e-3
    assert 1 < result.action_error / abs(result.action - 0.5 / VARIANCE) < 2


def test_the_bar_holds_what_a_loose_optimiser_leaves():
    """Each mode of a rod is pulled to its share of the target, against a penalty."""
    model, penalty, rates = heat(fi.interval(0, np.pi, cells=32), 2), 200, np.array([2, 5, 10])
    end = fi.Target(lambda x: sum(np.cos(k * x[0]) for k in (1, 2, 3)), penalty=penalty)
    variances = -np.expm1(-2 * rates) / (2 * rates)
    exact = np.pi / 4 * (variances / (variances + 1 / penalty) ** 2).sum()
    result = solve(fi.Problem(model, start=0, end=end, T=1, steps=400, tolerance=0.3))
    assert 1e-3 * exact < abs(result.action - exact) < result.action_error < 0.02 * exact


@pytest.mark.parallel
@pytest.mark.parametrize("steps", [12, 50])
def test_the_bar_of_a_prefactor_holds_the_error_of_the_steps(steps):
    """Those of the two-variable example, and of geometric Brownian motion from 1 to 2."""
    model = fi.sde(["x"], drift=lambda x: 0, sigma=lambda x: x)
    growth = fi.Problem(model, start=1, end=fi.Event(model.state[0], threshold=2), T=1, steps=steps)
    example = library.extreme_event().replace(steps=2 * steps)
    for problem, exact in [(example, 0.323006), (growth, 2**-0.5 / math.log(2))]:
        sharp = fi.prefactor(problem, solve(problem), tolerance=1e-5)
        assert sharp.settled and 1 < sharp.error / abs(math.log(sharp.value / exact)) < 5
