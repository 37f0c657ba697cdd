"""Barriers between attractors, against closed forms and quadrature."""

import importlib
import json
import shutil
import signal

import numpy as np
import pytest
import support
import ufl
from scipy.special import ellipj
from support import ROOT, heat, integral, program, scalar_field, solve, stiffness, warned

import fem_instanton as fi
from fem_instanton.dynamics.landscape import survey
from fem_instanton.dynamics.linear import Drift
from fem_instanton.dynamics.placed import placed
from fem_instanton.dynamics.steady import newton
from fem_instanton.dynamics.tracking import EdgeTracker
from fem_instanton.transitions.seeds import seeds

WALL = 0.0589294  # twice the energy of half a droplet of u (1 − u)(u − 0.3), by quadrature


def cross(model, start, end, **options):
    result = fi.transition(model, start=start, end=end, progress=False, **options)
    assert result.converged and result.reached
    assert result.gradient_evaluations <= 800 * len(result.legs)
    return result


def well():
    return fi.sde(["x"], drift=lambda x: x - x**3, sigma=1)


def washboard():
    return fi.sde(["x"], drift=lambda x: 0.3 - ufl.sin(x), sigma=1)


def medium(domain, reaction=lambda u: u * (1 - u) * (u - 0.3), strength=lambda x: 1):
    u, v = scalar_field(domain, 2)
    sigma = strength(ufl.SpatialCoordinate(domain.mesh))
    forcing = sigma * fi.white_noise(domain) * v * domain.dx
    return fi.Model(u, drift=(reaction(u) * v - stiffness(u, v)) * domain.dx, forcing=forcing)


@pytest.mark.parametrize("seed", [2, 4, 6, 7, 8, 15])
def test_a_part_of_the_battery(seed, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    judged = importlib.import_module("battery").judge(seed, times=False)
    assert judged.outcome == "right", judged.line


def test_maier_stein_leaves_the_axis():
    model = fi.sde(
        ["x", "y"], drift=lambda x, y: [x - x**3 - 10 * x * y**2, -y - x * x * y], sigma=1
    )
    assert cross(model, [-1, 0], [1, 0]).action == pytest.approx(0.34004, rel=5e-3)


def test_weak_friction_takes_many_swings():
    model = fi.sde(["x", "p"], drift=lambda x, p: [p, x - x**3 - 0.2 * p], sigma=[0, 0.4**0.5])
    assert cross(model, [-1, 0], [1, 0]).action == pytest.approx(0.25, rel=5e-3)


def test_just_past_a_pitchfork_the_saddle_is_the_one_that_split_off():
    """On this ring the uniform saddle cos u = h has a second unstable mode for h < 0.619."""
    ring = fi.interval(0, 8, cells=16, periodic=True)
    result = cross(medium(ring, lambda u: (0.61 - ufl.cos(u)) * ufl.sin(u)), 0, np.pi)
    assert result.action == pytest.approx(8 * (1 - 0.61) ** 2, rel=5e-3)
    assert np.ptp(result.legs[0].edge.x.array) > 0.1


def test_a_saddle_that_the_mesh_pins_is_found_from_between_its_places():
    """Two kinks on a ring may sit anywhere, but ten cells pin them. They are 0.873 sn(bx, m)."""
    model = medium(fi.interval(0, 10, cells=10, periodic=True), lambda u: u - u**3)
    m = 0.873**2 / (2 - 0.873**2)
    for shift in (0.1, 0.2, 0.3):
        here = placed(model, lambda x, a=shift: 0.873 * ellipj((x[0] - a) / (1 + m) ** 0.5, m)[0])
        found = newton(Drift(here.discrete), here.state, 1e-9, np.ones(1), reach=0.15)
        assert found.max() == pytest.approx(0.873, abs=0.01)


def test_a_slow_saddle():
    """A kink in the middle of [0, 8] leaves it at a rate of 1e-3. Its energy is 2√2/3."""
    result = cross(medium(fi.interval(0, 8, cells=24), lambda u: u - u**3), -1, 1)
    assert result.action == pytest.approx(4 * 2**0.5 / 3, rel=5e-3)
    assert result.legs[0].unstable_rate == pytest.approx(96 * np.exp(-8 * 2**0.5), rel=0.05)


@pytest.mark.parallel
def test_the_path_goes_up_and_down_and_is_stored_whole(folder):
    start = np.arcsin(0.3)
    result = cross(washboard(), start + 0.2, start + 4 * np.pi)
    barrier = 4 * np.cos(start) - 0.6 * (np.pi - 2 * start)
    result.save(folder / "result.h5")
    for found in (result, fi.load(folder / "result.h5")):
        assert isinstance(found, fi.Transition) and "leg 2" in str(found)
        assert abs(found.action - 2 * barrier) < found.action_error + 1e-3 < 0.01 * barrier
        assert found.path.sample()[[0, -1], 0] == pytest.approx(
            [start, start + 4 * np.pi], abs=0.03
        )
        eta, dts = found.noise["eta"].sample()[:, 0], np.diff(found.times)
        assert dts.min() > 0 and eta**2 @ dts / 2 == pytest.approx(found.action)
        for i, leg in enumerate(found.legs):
            top = np.pi - start + 2 * np.pi * i
            assert integral(found.domain, leg.edge[0] * found.domain.dx) == pytest.approx(top)
            assert leg.path.sample()[-1, 0] == pytest.approx(top, abs=0.01)
            assert (leg.action, leg.unstable_rate) == pytest.approx((barrier, np.cos(start)), 5e-3)
        assert json.loads(json.dumps(found.summary()))["legs"][1]["kind"] == "saddle"
    result.plot_legs(folder / "legs.png")


def test_format_version_2_opens():
    """The double well x' = x − x³ + η, from −1 to 1."""
    result = fi.load(ROOT / "tests" / "data" / "version2_transition.h5")
    assert (result.action, result.legs[0].unstable_rate) == pytest.approx((0.5, 1), rel=5e-3)
    assert result.path.sample()[[0, -1], 0] == pytest.approx([-1, 1], abs=0.01)


def test_format_version_2_checkpoints_resume(tmp_path):
    """Of that transition, and of `solve` on the same well up to T = 8."""
    files = [
        shutil.copy(file, tmp_path) for file in sorted(ROOT.glob("tests/data/version2*point.h5"))
    ]
    problem, rows = fi.Problem(well(), start=-1, end=fi.Target(1, penalty=50), T=8, steps=100), []
    result = solve(problem, checkpoint=files[0], resume=True, monitor=rows.append)
    assert result.action == pytest.approx(0.5, rel=0.05) and rows[0]["level"] == 1
    result = cross(well(), -1, 1, checkpoint=files[1], resume=True, monitor=rows.append)
    assert result.action == pytest.approx(0.5, rel=5e-3) and len(rows) < 10


def test_the_cheapest_mechanism_wins_and_the_others_are_listed(tmp_path):
    """The noise is weaker at the left wall, where a droplet then costs 1/0.8² as much."""
    model = medium(fi.interval(0, 24, cells=48), strength=lambda x: 0.9 + 0.1 * ufl.tanh(x[0] - 12))
    result = cross(model, 0, 1)
    assert result.action == pytest.approx(WALL, rel=5e-3)
    assert result.legs[0].path.sample([0, 24])[-1, :, 0] == pytest.approx([0, 0.478], abs=0.01)
    assert result.others[0].action == pytest.approx(WALL / 0.64, rel=0.02)
    result.save(tmp_path / "result.h5")
    assert [o.action for o in fi.load(tmp_path / "result.h5").others] == [
        other.action for other in result.others
    ]
    result.plot_legs(tmp_path / "legs.png")
    result.plot(tmp_path / "path.png")


def test_the_error_covers_the_mesh():
    domain = fi.interval(0, 12, cells=8)
    u, v = scalar_field(domain)
    drift = (u * (1 - u) * (u - 0.3) * v - stiffness(u, v)) * domain.dx
    model = fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v * domain.dx)
    with warned("mesh's discretisation error"):
        result = cross(model, 0, 1)
    assert 0.5 < result.action_error / abs(result.action - WALL) < 2


@pytest.mark.mpirun
@pytest.mark.slow
def test_any_number_of_ranks_gives_one_action():
    source = """
        from test_transitions import *
        from support import WORLD
        model = medium(fi.interval(0, 8, cells=16))
        for shared in (False, WORLD.size == 2):
            action = cross(model, 0, 1, all_ranks=shared).action
            WORLD.rank or print("action", action)
        """
    outputs = [program(source, ranks=ranks).split()[1::2] for ranks in (1, 2)]
    alone, _, copies, shared = map(float, outputs[0] + outputs[1])
    assert copies == pytest.approx(alone, rel=1e-12) and shared == pytest.approx(alone, rel=2e-3)


def test_the_end_may_be_a_saddle():
    """Extinction: the action is 2 ∫ x (1 − x) / x dx. And a saddle beyond another barrier."""
    sigma = lambda x: ufl.sqrt(ufl.max_value(x, 1e-12))  # noqa: E731
    model = fi.sde(["x"], drift=lambda x: x * (1 - x), sigma=sigma)
    assert cross(model, 1, 0).action == pytest.approx(1, rel=1e-2)
    start = np.arcsin(0.3)
    result = cross(washboard(), start, 3 * np.pi - start)
    assert result.action == pytest.approx(8 * np.cos(start) - 1.2 * (np.pi - 2 * start), rel=5e-3)


@pytest.mark.parametrize("root", [ufl.sqrt, lambda x: ufl.sqrt(ufl.max_value(x, 1e-12))])
def test_an_epidemic_dies_out_long_before_its_hosts_recover(root):
    """The action is from Hamilton's equations as a boundary value problem, by SciPy's solve_bvp."""
    model = fi.sde(
        ["s", "i"],
        drift=lambda s, i: [0.2 * (1 - s) - 4 * s * i, 4 * s * i - i],
        sigma=lambda s, i: [[-root(4 * s * i), 0], [root(4 * s * i), -root(i)]],
    )
    result = cross(model, [0.5, 0.2], [1, 0])
    assert result.action == pytest.approx(0.048449, rel=5e-3)
    assert result.path.array[-1] == pytest.approx([1, 0], abs=2e-3)


@pytest.mark.parallel
def test_a_field_dies_out_evenly_on_a_short_interval():
    domain = fi.interval(0, 2, cells=8)
    u, v = scalar_field(domain)
    model = fi.Model(
        u,
        drift=(u * (1 - u) * v - u.dx(0) * v.dx(0)) * domain.dx,
        forcing=ufl.sqrt(ufl.max_value(u, 1e-12)) * fi.white_noise(domain) * v * domain.dx,
    )
    assert cross(model, 1, 0, all_ranks=True).action == pytest.approx(2, rel=5e-3)


@pytest.mark.parametrize(("threshold", "action"), [(-0.5, 0.28125), (0.5, 0.5), (1.5, 1.28125)])
def test_an_event_before_and_beyond_the_edge(threshold, action):
    model = well()
    result = cross(model, -1, fi.Event(model.state[0], threshold=threshold))
    assert result.action == pytest.approx(action, rel=5e-3)


def test_an_event_on_the_way_to_a_blow_up():
    model = fi.sde(["x"], drift=lambda x: x**3 - x, sigma=1)
    result = cross(model, 0, fi.Event(model.state[0], threshold=5))
    assert result.action == pytest.approx(0.5, rel=5e-3)


@pytest.mark.parametrize("threshold", [1.1, 1.3])
def test_an_event_off_a_limit_cycle(threshold):
    def drift(x, y):
        return [(1 - x * x - y * y) * x - 2 * y, (1 - x * x - y * y) * y + 2 * x]

    model = fi.sde(["x", "y"], drift=drift, sigma=1)
    result = cross(model, [1, 0], fi.Event(model.state[0], threshold=threshold))
    assert result.action == pytest.approx((threshold**2 - 1) ** 2 / 2, rel=0.01)


def test_the_further_side_of_an_event_can_be_the_cheaper():
    """From 0 to ±1 the action is 1 ± 0.4."""
    model = fi.sde(["x"], drift=lambda x: -x - 0.6 * x**2, sigma=1)
    result = cross(model, 0, fi.Event((model.state[0] + 0.05) ** 2, threshold=1.05**2 - 0.2))
    side = np.array([-1, 1]) * (1.05**2 - 0.2) ** 0.5 - 0.05
    found = [result.action, result.others[0].action]
    assert found == pytest.approx(side**2 + 0.4 * side**3, rel=0.01)


def test_a_barrier_next_to_a_fold():
    tilt = 2 / 27**0.5 - 1e-5
    model = fi.sde(["x"], drift=lambda x: x - x**3 + tilt, sigma=1)
    assert cross(model, -1, 1).action == pytest.approx(8 / 3 * 1e-5**1.5 / 3**0.25, rel=0.01)


def test_a_degenerate_saddle():
    model = fi.sde(["x"], drift=lambda x: x**3 - x**5, sigma=1)
    assert cross(model, -1, 1).action == pytest.approx(1 / 6, rel=0.01)


def lorenz():
    return fi.sde(
        ["x", "y", "z"],
        drift=lambda x, y, z: [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z],
        sigma=1,
    )


def deaf():
    return fi.sde(["x", "y"], drift=lambda x, y: [x - x**3, -y], sigma=[0, 1])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("build", "start", "end", "message"),
    [
        (well, -1, -0.2, "one basin"),
        (well, 0, 1, "start is no attractor"),
        (lorenz, [1, 1, 1], [8, 8, 27], "chaotic attractor"),
        (deaf, [-1, 0], [1, 0], "noise cannot reach"),
        (lambda: fi.sde(["x"], drift=lambda x: x**2 - 1, sigma=1), 2, -1, "blows up"),
        (lambda: fi.sde(["x"], drift=lambda x, t: t - x, sigma=1), 0, 1, "depends on time"),
    ],
)
def test_no_transition_gives_no_number(build, start, end, message):
    with pytest.raises(fi.Error, match=message):
        cross(build(), start, end)


@pytest.mark.parallel
def test_a_stopped_transition_resumes(folder):
    def stop(row):
        if row["gradient_evaluations"] > 150:
            signal.raise_signal(signal.SIGTERM)

    start, file = np.arcsin(0.3), folder / "search.h5"
    ends = washboard(), start, start + 4 * np.pi
    with pytest.raises(KeyboardInterrupt, match="ready to resume"):
        cross(*ends, checkpoint=file, monitor=stop)
    rows, unbroken = [], cross(*ends)
    resumed = cross(*ends, checkpoint=file, resume=True, monitor=rows.append)
    assert resumed.action == pytest.approx(unbroken.action, rel=1e-3)
    assert len(rows) < 0.7 * len(unbroken.history["cost"])
    for other in [(well(), *ends[1:]), (ends[0], ends[2], ends[1])]:
        with pytest.raises(fi.InputError, match="another problem"):
            cross(*other, checkpoint=file, resume=True)


def test_a_transition_is_a_guess_for_solve():
    result = cross(well(), -1, 1)
    end = fi.Target(1, penalty=100)
    problem = fi.Problem(well(), start=-1, end=end, T=result.times[-1], steps=500)
    assert solve(problem, guess=result).action == pytest.approx(0.5, rel=5e-3)


@pytest.mark.parallel
def test_edge_states():
    edge = fi.edge_state(medium(fi.interval(0, 2, cells=8)), 0, 1)
    assert (edge.kind, edge.unstable_rate) == ("saddle", pytest.approx(0.21))
    assert edge.state.x.array == pytest.approx(0.3)

    def drift(x, y):
        growth = (x * x + y * y - 1) * (2 - x * x - y * y)
        return [growth * x - 3 * y, growth * y + 3 * x]

    edge = fi.edge_state(fi.sde(["x", "y"], drift=drift, sigma=1), [0.1, 0], [2, 0])
    assert edge.kind == "cycle" and np.hypot(*edge.orbit.sample().T) == pytest.approx(1, abs=0.02)
    assert (edge.orbit.times[-1], edge.unstable_rate) == pytest.approx((2 * np.pi / 3, 2), rel=0.03)


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [20, 150], ids=["dense", "Krylov"])
def test_eigenvectors_are_cosines(cells):
    model = heat(domain := fi.interval(0, np.pi, cells=cells), 2)
    values, vectors = fi.eigenvectors(model, 0, count=3)
    mode = ufl.cos(2 * ufl.SpatialCoordinate(domain.mesh)[0]) * (2 / np.pi) ** 0.5
    assert values == pytest.approx([-1, -2, -5], rel=1e-4)
    assert abs(integral(domain, vectors[2] * mode * domain.dx)) == pytest.approx(1, rel=1e-4)


@pytest.mark.parallel
def test_steps_are_chosen_if_none_are_given(folder):
    """With 500 steps this action is 35 % off."""
    model = fi.sde(["x"], drift=lambda x: -ufl.sinh(20 * x) / 20, sigma=1)
    problem = fi.Problem(model, start=0, end=fi.Event(model.state[0], threshold=0.3), T=5)
    result = solve(problem, checkpoint=folder / "search.h5")
    assert result.action == pytest.approx((np.cosh(6) - 1) / 200, rel=5e-3)
    again = solve(problem, checkpoint=folder / "search.h5", resume=True)
    assert again.action == pytest.approx(result.action, rel=3e-3)


def test_a_long_flat_search_points_to_transition():
    problem = fi.Problem(washboard(), start=0.3, end=fi.Target(13, penalty=100), T=60, steps=300)
    with warned("longer than the transition needs.*`transition`"):
        result = solve(problem.replace(tolerance=1e-7), levels=1)
    assert result.gradient_evaluations < 6000 and not result.converged


def test_noise_at_one_end_tells_the_two_kinks_apart():
    """The edges are mirror images and the noise is not. A spectral solver has 15.90 at T = 20."""
    model = support.bistable(fi.interval(0, np.pi, cells=16), 2, "left")
    result = fi.transition(model, start=-1, end=1, progress=False)
    assert result.converged and result.action == pytest.approx(15.9, rel=5e-3)
    assert result.legs[0].path.sample([0.0])[-1, 0, 0] > 0


def test_an_underdamped_particle_is_not_said_to_want_more_time():
    """It makes some twenty turns, by which H magnifies the optimiser's error."""
    model = fi.sde(["x", "p"], drift=lambda x, p: [p, x - x**3 - p / 10], sigma=[0, 0.2**0.5])
    assert cross(model, [-1, 0], [1, 0]).action == pytest.approx(1 / 4, rel=2e-3)


def test_a_droplet_in_a_beam_is_calmed_until_its_run_settles(monkeypatch):
    """Its sharp rim would ring for thousands of steps, and so count as outside the basin."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    model, start, end = importlib.import_module("published").beam()
    here = placed(model, start, end)
    land = survey(here.discrete, *here.states)
    tracker, goal = EdgeTracker(land.basins, land.home), land.goal.state
    for seed in seeds(tracker, goal, land.fluctuations):
        pair = seed.bracket(tracker, goal)
        ends = [land.basins.classify(u).attractor for u in (pair.inside, pair.outside)]
        assert ends == [land.home, land.goal]
