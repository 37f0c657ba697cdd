"""The parts of the search, one by one, on small cases with exact answers."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from support import bistable, heat, integral, scalar_field, stiffness

import fem_instanton as fi
from fem_instanton.action.destinations import AtOrbit
from fem_instanton.action.horizon import lengthened, settled
from fem_instanton.action.minimum import ExitProblem, MinimumAction
from fem_instanton.action.refinement import mesh_order, refine_steps, richardson, spacing_ratio
from fem_instanton.action.status import ErrorBudget, Outcome, Status
from fem_instanton.action.verdict import verdict
from fem_instanton.dynamics.attractors import Equilibrium, PeriodicOrbit, TravellingWave
from fem_instanton.dynamics.controller import StepController, StepOptions, StepSize
from fem_instanton.dynamics.edges import Bracket, PeriodicEdge, SaddleEdge
from fem_instanton.dynamics.landscape import survey
from fem_instanton.dynamics.placed import placed
from fem_instanton.dynamics.tracking import EdgeTracker
from fem_instanton.runtime.parallel import dot

ACCURACY = StepOptions().accuracy


def landscape(model, start, end=None):
    here = placed(model, *([start] if end is None else [start, end]))
    return survey(here.discrete, here.state, None if end is None else here.states[1])


def well():
    return fi.sde(["x"], drift=lambda x: x - x**3, sigma=1)


def rings():
    """Rest, an unstable cycle of radius 1, and a stable one of radius √2."""

    def drift(x, y):
        growth = (x * x + y * y - 1) * (2 - x * x - y * y)
        return [growth * x - 3 * y, growth * y + 3 * x]

    return fi.sde(["x", "y"], drift=drift, sigma=1)


def edges(land):
    return EdgeTracker(land.basins, land.home).edges(Bracket(land.home.state, land.goal.state))


@pytest.mark.parametrize(("first", "best"), [(-20, 5), (30, 5), (0, -7)])
def test_the_controller_finds_the_longest_accurate_step(first, best):
    controller, levels = StepController(StepSize(first), StepOptions()), []
    while len(levels) < 20:
        error = 0.6 * ACCURACY * 4.0 ** (controller.size.level - best)
        if error > ACCURACY:
            controller.reject(error)
        else:
            levels.append(controller.size.level)
            controller.accept(error, error, 1.0)
    assert max(levels) == levels[-1] == best and not controller.size.implicit


def test_the_controller_changes_scheme_where_only_the_linear_one_is_off():
    controller = StepController(StepSize(4), StepOptions())
    controller.accept(0.9 * ACCURACY, 1e-4 * ACCURACY, 1.0)
    assert controller.size == StepSize(7, implicit=True)
    for _ in range(2):
        controller.reject(2 * ACCURACY)
    assert controller.size == StepSize(4)


def test_a_run_follows_the_exact_solution():
    run = landscape(well(), -1, 1).basins.flow.run_for(np.array([0.01]), 10)
    exact = (1 + (1e4 - 1) * np.exp(-2 * run.times)) ** -0.5
    assert run.states[:, 0] == pytest.approx(exact, abs=0.02) and len(run.times) < 200


def test_runs_are_told_apart():
    land = landscape(rings(), [0.1, 0], [2, 0])
    assert (type(land.home), type(land.goal)) == (Equilibrium, PeriodicOrbit)
    assert land.home.slowest == pytest.approx(-2 + 3j)
    assert land.goal.orbit.duration == pytest.approx(2 * np.pi / 3, rel=0.01)
    for radius, attractor in [(0.95, land.home), (1.05, land.goal)]:
        assert land.basins.classify(np.array([0, radius])).attractor is attractor
    gap = land.goal.distance(land.basins.flow.metric, np.array([-1.0, 1.0]))
    assert gap < 0.01 * land.goal.orbit.size(land.basins.flow.metric)


def test_a_run_may_rest_at_a_saddle_or_get_away():
    basins = landscape(fi.sde(["x"], drift=lambda x: x**3 - x, sigma=1), 0.5).basins
    assert basins.classify(np.array([1.0])).saddle.rate == pytest.approx(2)
    assert basins.classify(np.array([1.1])).escaped


def test_a_pattern_that_moves_is_a_wave():
    """The mode cos x grows until it saturates, and is carried along at the speed 1."""
    domain = fi.interval(0, 2 * np.pi, cells=12, periodic=True)
    u, v = scalar_field(domain, 2)
    drift = ((3 * u - u**3 - u.dx(0)) * v - 0.1 * u.dx(0) * v.dx(0)) * domain.dx
    model = fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v * domain.dx)
    assert type(landscape(model, lambda x: np.cos(x[0])).home) is TravellingWave


def test_tracking_finds_a_saddle_off_the_straight_way():
    model = fi.sde(["x", "y"], drift=lambda x, y: [x - x**3, 1 - x * x - y], sigma=1)
    land = landscape(model, [-1, 0], [1, 0])
    (edge,) = edges(land)
    assert type(edge) is SaddleEdge and edge.beyond is land.goal
    assert (*edge.orbit.states[0], edge.rate) == pytest.approx((0, 1, 1), abs=1e-8)


def test_tracking_goes_downhill_from_a_saddle_of_higher_index():
    """On a ring-shaped valley, the straight way passes the hill between two passes."""

    def drift(x, y):
        pull = 4 * (1 - x * x - y * y)
        return [pull * x, pull * y - y]

    found = edges(landscape(fi.sde(["x", "y"], drift=drift, sigma=1), [-1, 0], [1, 0]))
    passes = sorted(edge.orbit.states[0, 1] for edge in found)
    assert passes == pytest.approx([-(0.75**0.5), 0.75**0.5])


def test_tracking_finds_an_unstable_cycle():
    (edge,) = edges(landscape(rings(), [0.1, 0], [2, 0]))
    assert type(edge) is PeriodicEdge
    assert np.hypot(*edge.orbit.states.T) == pytest.approx(1, abs=0.02)


def core(tolerance, model=None, start=-1, end=1):
    land = landscape(model or well(), start, end)
    (edge,) = edges(land)
    destination = AtOrbit(edge.rate, edge.orbit)
    problem = ExitProblem(land.home, land.home.orbit, destination, edge.time_scales, tolerance)
    return MinimumAction(land.basins.flow, problem)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_the_horizon_grows_until_the_action_is_the_barrier(tolerance):
    solver = core(tolerance)
    short = solver.begin(T=1.5)
    long = solver.refined(lengthened(solver, short))
    assert short.action > 0.6 and long.grid.T > 4
    assert abs(long.action - 0.5) < 1.5 * long.error.total < 1.5 * tolerance * 0.5


def test_halving_the_steps_gives_their_error_with_its_sign():
    solver = core(1e-3)
    iterate = lengthened(solver, solver.begin())
    once = solver.refined(iterate)
    limit = solver.on_grid(once, once.grid.halved().halved())
    assert once.error.steps * 15 / 16 == pytest.approx(once.action - limit.action, rel=0.3)


@dataclass
class Estimate:
    action: float
    error: ErrorBudget


@pytest.mark.parametrize(("confirm", "taken"), [(False, 1), (True, 3)])
def test_two_grids_that_agree_by_chance_do_not_confirm(confirm, taken):
    halvings = [Estimate(1, ErrorBudget(steps=error)) for error in (None, 1e-4, 0.1, -0.005, 0)]
    assert refine_steps(halvings, 0.01, confirm) is halvings[taken]


@pytest.mark.parametrize("degree", [1, 2])
def test_the_mesh_error_has_its_order(degree):
    """That of the energy of a kink, which is half of the barrier."""

    def energy(cells):
        model = bistable(domain := fi.interval(0, 8, cells=cells), degree)
        u = fi.steady_state(model, lambda x: np.tanh(x[0] - 4))
        form = (u.dx(0) ** 2 / 2 + (u * u - 1.5) ** 2 / 4) * domain.dx
        return integral(domain, form), model

    (coarse, _), (fine, model), (limit, _) = map(energy, (16, 32, 512))
    ratio = spacing_ratio(model, 32, 16) ** mesh_order(model, at_rest=True)
    assert richardson(fine, coarse, ratio) == pytest.approx(fine - limit, rel=0.1)


def test_a_thin_box_halves_only_its_long_side():
    model = heat(fi.rectangle((0, 0), (8, 1), cells=(16, 1)))
    grid = model.domain.layout.grid
    assert spacing_ratio(model, grid.cell_count, grid.halved().cell_count) == 2


def test_errors_of_several_legs_do_not_cancel():
    total = ErrorBudget.sum([ErrorBudget(1, -2), ErrorBudget(1, 2)])
    assert (total, total.total, ErrorBudget().total) == (ErrorBudget(2, 4), 6, None)


def test_each_status_has_words_of_its_own():
    words = {status: verdict(Outcome(status, 0.01, 1e-3)) for status in Status}
    assert len(set(words.values())) == len(Status)
    assert [s for s in Status if words[s].startswith("Converged")] == [Status.CONVERGED]


@pytest.mark.parallel
def test_nudging_leaves_the_gradient_and_the_curvature_exact():
    if not (here := placed(bistable(fi.interval(0, 1, cells=6)), -1, 1)):
        return
    land = survey(here.discrete, *here.states)
    edge = edges(land)[0]
    problem = ExitProblem(
        land.home, land.home.orbit, AtOrbit(edge.rate, edge.orbit), edge.time_scales, 1e-2
    )
    core = MinimumAction(land.basins.flow, problem)
    iterate, random = core.begin(), np.random.default_rng(here.discrete.comm.rank)
    z = iterate.z + 0.01 * iterate.z.std() * random.standard_normal(iterate.z.shape)
    feedback = core.resumed(replace(iterate, z=z, nudged=True)).feedback
    v, cost = feedback.centre(), feedback.current_cost()
    assert feedback.steering.nudging
    assert feedback.cost(v) == pytest.approx(cost, rel=1e-10)
    dv = z.std() * random.standard_normal(v.shape)
    slope = dot(feedback.comm, feedback.gradient(keep=True), dv)
    bend = dot(feedback.comm, feedback.curvature(dv), dv)
    there, back = (feedback.cost(v + h * dv) for h in (1e-3, -1e-3))
    assert (there - back) / 2e-3 == pytest.approx(slope, rel=1e-4)
    assert (there - 2 * cost + back) / 1e-6 == pytest.approx(bend, rel=1e-4)


def maier_stein(beta):
    return fi.sde(
        ["x", "y"], drift=lambda x, y: [x - x**3 - beta * x * y**2, -y - x * x * y], sigma=1
    )


@pytest.mark.parametrize(("beta", "least"), [(1, 0.5), (10, 0.34004)])
def test_a_path_on_an_axis_leaves_it_if_that_is_cheaper(beta, least):
    """On the axis, the path is stationary whatever β is."""
    solver = core(5e-3, maier_stein(1), [-1, 0], [1, 0])
    axial = lengthened(solver, solver.begin())
    axial = replace(axial, path=axial.path * [1, 0], z=axial.z * [1, 0])
    solver = core(5e-3, maier_stein(beta), [-1, 0], [1, 0])
    assert solver.refined(settled(solver, axial)).action == pytest.approx(least, 5e-3)


def test_an_event_keeps_its_action_on_a_finer_mesh():
    """The mean of the field is an Ornstein–Uhlenbeck process."""
    domain = fi.rectangle((0, 0), (1, 1), cells=48, shape="quadrilateral")
    (u, v), dx = scalar_field(domain, 1), domain.dx
    drift = -(u * v + stiffness(u, v)) * dx
    model = fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v * dx)
    result = fi.transition(model, start=0, end=fi.Event(u * dx, threshold=1), progress=False)
    assert result.action == pytest.approx(1, 5e-3)
