"""The stages of a search, one by one, and answers that do not hang on rounding or units."""

import numpy as np
import pytest
from support import ornstein_uhlenbeck, solve

import fem_instanton as fi
from fem_instanton import library
from fem_instanton.action.search import Progress, Search, SearchOptions
from fem_instanton.action.stages import Check, Cross, Lower, Schedule, Tighten
from fem_instanton.solving.levels import single_level
from fem_instanton.solving.saved import Coarser, SolverState, pack, unpack

DOUBLE_WELL = 3.0356  # spectral; see docs/verification.md
VARIANCE = (1 - np.exp(-2)) / 2  # of x' = −x + η at T = 1


def bench(problem, weight, coordinates="feedback"):
    level = single_level(problem, share=True)
    search = Search(
        level.sweeps,
        level.terminal_condition(),
        Progress(),
        SearchOptions(coordinates),
        lambda *_: None,
    )
    search.gauge()
    search.weigh(weight)
    return search


def linear(**end):
    return fi.Problem(ornstein_uhlenbeck(), start=0, end=fi.Target(1, **end), T=1, steps=200)


def test_cross_raises_the_penalty_until_a_tenth_of_the_miss_is_left():
    """The miss is 1 / (1 + λ Var), which is 0.19 at λ = 10."""
    search, stage = bench(linear(penalty=1), 1), Cross()
    assert stage.run(search) == Lower()
    assert (stage.raises, search.progress.crossed_at) == (2, 100)
    assert search.standing.miss == pytest.approx(1 / (1 + 100 * VARIANCE), rel=0.05)


def test_lower_ends_at_the_penalty_asked_for():
    search = bench(linear(penalty=30), 3e4)
    search.minimise()
    assert Lower().run(search) == Check()
    assert search.standing.miss == pytest.approx(1 / (1 + 30 * VARIANCE), rel=1e-3)


def test_tighten_meets_the_constraint_with_a_finite_penalty():
    search = bench(linear(tolerance=1e-6), 100)
    assert Tighten().run(search) == Check()
    assert search.standing.miss <= 1e-6 and search.penalty.weight <= 1e4
    assert search.standing.action == pytest.approx(0.5 / VARIANCE, rel=1e-4)


def test_check_passes_a_minimum_and_leaves_a_saddle():
    search = bench(linear(penalty=100), 100)
    search.minimise()
    assert Check().run(search) is None
    model = fi.sde(
        ["x", "y"], drift=lambda x, y: [x - x**3 - 10 * x * y**2, -y - x * x * y], sigma=1
    )
    end = fi.Target([1, 0], penalty=100)
    search = bench(fi.Problem(model, start=[-1, 0], end=end, T=10, steps=200), 100, "plain")
    search.minimise(rough=True)
    on_the_axis = search.feedback.current_cost()
    assert on_the_axis == pytest.approx(0.5, rel=0.02)
    assert Check().run(search) == Lower()
    assert search.feedback.current_cost() < on_the_axis


def test_check_goes_back_to_a_better_path():
    search = bench(linear(penalty=100), 100)
    search.minimise()
    search.sweeps.forward(0 * search.sweeps.z)
    assert Check().run(search) == Lower()
    assert search.feedback.current_cost() == pytest.approx(0.5 / (VARIANCE + 1 / 100), rel=1e-3)


@pytest.mark.parametrize(
    ("stage", "end"), [(Cross(2), {}), (Lower(), {"penalty": 5}), (Tighten(3, 0.1), {})]
)
def test_a_checkpoint_keeps_the_stage(stage, end):
    progress = Progress(50.0, None if isinstance(stage, Cross) else 50.0, 1, 77)
    ascent = SolverState(1, Schedule(stage, progress, True), Coarser(8, 100, 1.5, 2.0))
    assert unpack(pack(ascent) | {"problem": end}) == ascent


@pytest.mark.parametrize("tolerance", [0.06, 1e-3])
def test_a_hard_target_does_not_hang_on_its_ninth_digit(tolerance):
    problem = library.double_well()
    for k in range(5):
        result = solve(problem.replace(end=fi.Target(0.5 + k * 1e-9, tolerance=tolerance)))
        assert result.action == pytest.approx(DOUBLE_WELL, rel=0.01)


def test_nor_does_a_target_under_a_high_penalty():
    problem = library.double_well().replace(tolerance=None)
    for k in range(3):
        result = solve(problem.replace(end=fi.Target(0.5 + k * 1e-9, penalty=1e5)))
        assert result.action == pytest.approx(DOUBLE_WELL, rel=0.01)


@pytest.mark.filterwarnings("ignore::fem_instanton.ResultWarning")
@pytest.mark.parametrize("end", [{"penalty": 5}, {"tolerance": 1e-3}], ids=["penalty", "hard"])
def test_a_search_returns_no_worse_path_than_it_held(end):
    """No path reaches (0.8, 0.8), as x₂ cannot rise above 0.55."""
    problem = library.double_well(steps=250).replace(end=fi.Target(0.8, **end))
    result = solve(problem, levels=1)
    action, miss = result.history["action"], result.history["end_miss"]
    assert not result.reached
    if "penalty" in end:
        assert result.cost <= (action + 2.5 * miss**2).min() * (1 + 1e-5)
    else:
        assert result.end_miss <= 1.011 * miss.min() and not result.converged
