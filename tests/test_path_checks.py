"""Each check of a path fails where its fault is planted, and a search then gives no answer."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from support import ornstein_uhlenbeck, solve, warned
from test_core import rings, well

import fem_instanton as fi
from fem_instanton.action.coordinates import Feedback
from fem_instanton.action.trajectory import Trajectory
from fem_instanton.checks.paths import check_cycle, check_event
from fem_instanton.checks.replay import Replay
from fem_instanton.dynamics.edges import SaddleEdge
from fem_instanton.dynamics.placed import placed
from fem_instanton.dynamics.spectrum import Modes
from fem_instanton.dynamics.tracking import EdgeTracker
from fem_instanton.stepping.stepper import Stepper

OF_A_PATH = {"the cost is stationary", "the path obeys the equation"}
OF_A_SADDLE = {"the drift vanishes", "each eigenpair solves its equation", "runs part at the edge"}


def cross(model=None, start=-1, end=1):
    return fi.transition(model or well(), start=start, end=end, progress=False)


def reach():
    model = ornstein_uhlenbeck()
    return solve(fi.Problem(model, start=0, end=fi.Target(1, penalty=100), T=1, steps=50))


def refused(search, check):
    with warned(f"no valid answer.*check that {check}"):
        result = search()
    assert not result.converged and check not in result.checks and "NO VALID" in str(result)


def plant(monkeypatch, owner, name, fault):
    """`fault` gets the method's value, and then its arguments."""
    sound = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: fault(sound(*a, **k), *a))


def moved_edges(by):
    return lambda edge, *_: (
        edge and replace(edge, orbit=replace(edge.orbit, states=edge.orbit.states + by))
    )


@pytest.mark.parallel
def test_results_list_their_checks(folder):
    assert set(reach().checks) == OF_A_PATH
    assert set(fi.edge_state(well(), -1, 1).checks) > OF_A_SADDLE
    cross().save(folder / "result.h5")
    assert set(fi.load(folder / "result.h5").checks) > OF_A_PATH | OF_A_SADDLE


@pytest.mark.parallel
def test_a_path_that_jumps(monkeypatch):
    plant(monkeypatch, SaddleEdge, "departure", lambda u, *_: u + 0.4)
    refused(cross, "the path obeys the equation")


@pytest.mark.parametrize("search", [cross, reach])
def test_a_stored_noise_that_is_not_the_paths(monkeypatch, search):
    sound = Trajectory.of
    monkeypatch.setattr(Trajectory, "of", lambda *parts: sound(*parts[:-1], 0.5 * parts[-1]))
    refused(search, "the path obeys the equation")


def test_a_climb_that_falls_back(monkeypatch):
    plant(monkeypatch, EdgeTracker, "at_saddle", moved_edges(-0.3))
    refused(cross, "runs part at the edge")


def test_a_saddle_that_is_none(monkeypatch):
    plant(monkeypatch, EdgeTracker, "at_saddle", moved_edges(-0.01))
    refused(cross, "the drift vanishes")
    with pytest.raises(fi.SolverError, match="check that the drift vanishes"):
        fi.edge_state(well(), -1, 1)


def test_a_false_unstable_rate(monkeypatch):
    def doubled(edge, *_):
        return replace(edge, modes=Modes(2 * edge.modes.values, edge.modes.vectors))

    plant(monkeypatch, EdgeTracker, "at_saddle", doubled)
    refused(cross, "each eigenpair solves its equation")


def test_a_gradient_that_vanishes_too_early(monkeypatch):
    plant(monkeypatch, Feedback, "gradient", lambda slope, own: slope * (own.action() < 1))
    refused(reach, "the cost is stationary")


def test_a_failed_check_is_tried_again_with_more_care(monkeypatch):
    def at_first(u, edge, basins, _):
        return u + 0.4 * (basins.flow.options == type(basins.flow.options)())

    plant(monkeypatch, SaddleEdge, "departure", at_first)
    result = cross()
    assert result.converged and result.action == pytest.approx(0.5, rel=5e-3)


@pytest.mark.parametrize(
    ("radius", "period", "passed"), [(1, 1, True), (1, 2, False), (1e-4, 1, False)]
)
def test_a_cycle_must_move_as_it_is_said_to(radius, period, passed):
    here, angles = placed(rings(), [0, 0]), np.linspace(0, 2 * np.pi, 65)
    stepper = Stepper(here.discrete, "implicit", 0.1, here.state)
    replay = Replay(stepper, np.array([0, 0.1]), np.array([[0.0, 0], [1, 0]]))
    states = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    assert check_cycle(replay, period * angles / 3, states, 2).passed is passed


@pytest.mark.parametrize(("end", "passed"), [(0.99, True), (0.8, False)])
def test_an_event_must_happen(end, passed):
    model = well()
    form, path = model.state[0] * model.domain.dx, np.array([[0], [end]])
    assert check_event(placed(model, 0).discrete, form, 1, path).passed is passed


def test_a_solvers_failure_is_no_fact_about_the_model(monkeypatch):
    def fail(*_):
        raise fi.SolverError("The eigensolver failed.")

    monkeypatch.setattr("fem_instanton.dynamics.basins.modes", fail)
    with pytest.raises(fi.SolverError, match="eigensolver failed"):
        cross()


def test_a_ring_of_phases_loses_its_twist_whatever_their_mean():
    def ring(*p):
        return [ufl.sin(p[(k + 1) % 6] - p[k]) + ufl.sin(p[k - 1] - p[k]) for k in range(6)]

    model = fi.sde([f"p{k}" for k in range(6)], drift=ring, sigma=1)
    result = cross(model, list(np.pi * np.arange(6) / 3), 0)
    assert result.action == pytest.approx(2 * (6 * 0.5 - 4 * np.cos(np.pi / 4)), rel=5e-3)


@pytest.mark.parallel
def test_noise_on_one_of_two_bodies_moves_their_centre_for_nothing():
    """Their distance d obeys d' = 2 (d − d³) + η."""

    def drift(a, b):
        return [a - b - (a - b) ** 3, (a - b) ** 3 - a + b]

    result = cross(fi.sde(["a", "b"], drift=drift, sigma=[1, 0]), [-1, 0], [5, 4])
    assert result.action == pytest.approx(1, rel=5e-3)
    assert np.abs(np.diff(result.path.sample(), axis=0)).max() < 0.2


def test_a_wandering_quantity_that_matters_leaves_no_barrier():
    with pytest.raises(fi.InputError, match="wanders at no cost"):
        cross(fi.sde(["a", "b"], drift=lambda a, b: [a - a**3 + b, 0], sigma=1), [-1, 0], [1, 0])


@pytest.mark.slow
def test_an_event_at_an_unstable_cycle_beyond_which_runs_blow_up():
    def drift(x, y):
        gain = (x * x + y * y - 1) * (x * x + y * y - 4) / 6
        return [gain * x - 2 * y, gain * y + 2 * x]

    model = fi.sde(["x", "y"], drift=drift, sigma=1)
    event = fi.Event(ufl.dot(model.state, model.state), threshold=4)
    assert cross(model, [1, 0], event).action == pytest.approx(0.75, rel=5e-3)
