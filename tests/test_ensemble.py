"""Noisy runs that are taken several at a time, and runs that blow up beyond their end."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
import zoo
from scipy import integrate, stats

import fem_instanton as fi
from fem_instanton.probability.sampling import _own_copy
from fem_instanton.probability.scores import _nearest_of
from fem_instanton.runtime.lanes import RUNS
from fem_instanton.stepping import ensemble
from fem_instanton.stepping.ensemble import Ensemble, normals


@pytest.mark.parametrize("make", zoo.PROBLEMS)
def test_runs_in_lanes_are_those_taken_alone(make, monkeypatch):
    """On either side of the largest size, and with the last lanes full or not."""
    level, random = _own_copy(make(MPI.COMM_SELF)), np.random.default_rng(0)
    xi = normals([random] * (RUNS + 3), 4, level.stepper.control_size)
    mean = 0.1 * random.standard_normal(xi.shape[1:])
    starts = level.start * (1 + 0.01 * np.arange(len(xi)))[:, None]
    found = []
    lanes = 1 if level.stepper.discrete.model.forms.moving_boundary else RUNS
    for largest, width in [(len(level.start), lanes), (len(level.start) - 1, 1)]:
        monkeypatch.setattr(ensemble, "_LARGEST", largest)
        runs = Ensemble(level.stepper, level.start, 0.1, mean)
        assert runs.width == width
        found.append(runs.advance(starts, xi, 2))
        assert np.array_equal(runs.advance(starts[-1:], xi[-1:], 2), found[-1][-1:])
    assert found[0] == pytest.approx(found[1], rel=1e-9, abs=1e-11)


def test_the_normal_numbers_are_normal_and_independent():
    xi = normals([np.random.default_rng(seed) for seed in range(4)], 501, 199).reshape(4, -1)
    assert stats.kstest(xi.ravel(), "norm").pvalue > 0.01
    assert np.mean(np.abs(xi) > 3) == pytest.approx(2 * stats.norm.sf(3), rel=0.1)
    pairs = np.vstack([xi[:, : xi.shape[1] // 2], xi[:, xi.shape[1] // 2 + 1 :]])
    assert np.abs(np.corrcoef(np.vstack([pairs, pairs**2])) - np.eye(16)).max() < 0.025


def test_the_nearest_point_is_found_in_few_dimensions():
    random = np.random.default_rng(0)
    points = random.standard_normal((101, 3)) @ random.standard_normal((3, 20))
    rows, weights = random.standard_normal((50, 20)), random.random(20)
    nearest = ((rows[:, None] - points) ** 2 @ weights).argmin(1)
    assert np.array_equal(_nearest_of(points, weights, 1e-9)(rows), nearest)


@pytest.mark.parametrize(
    ("method", "threshold", "samples"),
    [("direct", 3, 300), ("direct", 8, 300), ("splitting", 8, 6)],
)
def test_a_runaway_arrives_before_it_blows_up(method, threshold, samples):
    """From 3 the run has five steps left, and from 8 a thirtieth of one."""
    model = fi.sde(["x"], drift=lambda x: ufl.exp(x) - 1 - 2 * x, sigma=1)
    result = fi.transition(model, start=0, end=1.2564312086, progress=False)
    options = {"method": method, "samples": samples, "confidence": 0.999, "progress": False}
    until = fi.Event(model.state[0], threshold=threshold)
    found = fi.passage_time(model, result, epsilon=0.25, until=until, dt=0.01, **options)

    def potential(x):
        return x + x**2 - np.exp(x)

    exact = integrate.dblquad(
        lambda y, x: 8 * np.exp(8 * (potential(x) - potential(y))), 0, 4, -3, lambda x: x
    )[0]
    assert found.blow_ups == 0 and found.relative_error < 0.1
    assert found.interval[0] < exact < found.interval[1]
