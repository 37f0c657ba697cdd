"""Transitions and mean times under a periodic forcing."""

import signal

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fem_instanton as fi

TURN = 2 * np.pi


def rocked(amplitude, frequency):
    return fi.sde(
        ["x"],
        drift=lambda x, t, a, w: x - x**3 + a * ufl.cos(w * t),
        sigma=1,
        parameters={"a": amplitude, "w": frequency},
    )


def duffing(amplitude, frequency, friction, shaken=0.0):
    """`shaken` moves the frame by that times sin ωt, which changes no barrier and no time."""

    def drift(x, p, t, a, w, g, s):
        y = x - s * ufl.sin(w * t)
        return [p + s * w * ufl.cos(w * t), y - y**3 - g * p + a * ufl.cos(w * t)]

    parameters = {"a": amplitude, "w": frequency, "g": friction, "s": shaken}
    return fi.sde(
        ["x", "p"], drift=drift, sigma=lambda g: [0, ufl.sqrt(2 * g)], parameters=parameters
    )


def cross(model, start, end, period, **options):
    result = fi.transition(model, start=start, end=end, period=period, progress=False, **options)
    assert result.converged and result.reached, result.verdict
    return result


def assert_within_its_error(result, exact, slack=0.0):
    assert abs(result.action - exact) <= result.action_error + slack
    assert result.action_error < 0.01 * exact


@pytest.fixture(scope="module")
def rocked_well():
    model = rocked(0.25, 1)
    return model, cross(model, -1, 1, TURN)


def test_the_rocked_well_has_the_barrier_of_a_collocation(rocked_well):
    _, result = rocked_well
    assert_within_its_error(result, 0.26812)  # Gauss–Newton on the midpoint rule, in SciPy
    assert {"runs follow the periodic orbits", "runs part at the edge"} <= set(result.checks)


def test_the_times_keep_the_phase_of_the_forcing(rocked_well, tmp_path):
    rocked_well[1].save(tmp_path / "rocked.h5")
    result = fi.load(tmp_path / "rocked.h5")
    assert result.parameters["period"] == TURN and result.times[0] == 0
    t, x = result.times, result.path.array[:, 0]
    middle, (noise,) = (x[1:] + x[:-1]) / 2, result.noise.values()
    force = middle - middle**3 + 0.25 * np.cos((t[1:] + t[:-1]) / 2) + noise.array[:, 0]
    assert np.quantile(abs(np.diff(x) / np.diff(t) - force), 0.99) < 5e-3


def test_a_weak_forcing_lowers_the_barrier_by_its_logarithmic_susceptibility():
    t = np.linspace(-30, 30, 6001)
    speed = np.gradient(-((1 + np.exp(2 * t)) ** -0.5), t)  # of the instanton with no forcing
    susceptibility = 2 * abs(np.trapezoid(speed * np.exp(1j * t), t))
    result = cross(rocked(0.005, 1), -1, 1, TURN, tolerance=1e-3)
    assert_within_its_error(result, 0.5 - 0.005 * susceptibility, slack=0.005**2)


def test_a_slow_forcing_is_crossed_where_the_frozen_barrier_is_least():
    well, top = np.sort(np.roots([-1, 0, 1, 0.2]))[:2]
    frozen = 2 * np.diff(np.polyval([1 / 4, 0, -1 / 2, -0.2, 0], [well, top]))[0]
    assert frozen < cross(rocked(0.2, 0.05), -1, 1, TURN / 0.05).action < 1.01 * frozen


def test_inertia_in_a_shaken_frame_keeps_its_barrier():
    assert_within_its_error(cross(duffing(0, 1, 0.5, shaken=0.5), [-1, 0], [1, 0], TURN), 0.25)


def test_an_event_is_reached_in_the_phase_where_it_is_nearest():
    model = fi.sde(["x"], drift=lambda x, t: -x + ufl.cos(t), sigma=1)
    result = cross(model, 0, fi.Event(model.state[0], threshold=2), TURN)
    assert_within_its_error(result, (2 - 0.5**0.5) ** 2)
    assert result.times[-1] % TURN == pytest.approx(np.pi / 4, abs=0.1)


def test_a_chain_waits_for_the_phase_of_each_leg():
    model = fi.sde(["x"], drift=lambda x, t: -ufl.sin(x - ufl.sin(t)) + ufl.cos(t), sigma=1)
    result = cross(model, 0, 2 * TURN, TURN)
    assert len(result.legs) == 2
    assert_within_its_error(result, 8)


@pytest.mark.parametrize(
    ("model", "period", "words"),
    [
        (lambda: rocked(0.25, 1), None, "period="),
        (lambda: rocked(0.25, 1), 6.2, "drift does not have the period 6.2"),
        (lambda: rocked(0.25, 1), np.pi, "does not have the period"),
        (lambda: rocked(0.25, 1), -1, "period"),
        (lambda: rocked(1, 0.3), TURN / 0.3, "one basin"),
        (lambda: duffing(0.37, 1.2, 0.3), TURN / 1.2, "subharmonic.* 5 periods"),
        (lambda: duffing(0.5, 1.2, 0.3), TURN / 1.2, "chaotic"),
    ],
)
def test_what_has_no_answer_is_refused_by_name(model, period, words):
    model = model()
    start, end = ([x, 0][: len(model.names)] for x in (-1, 1))
    with pytest.raises(fi.InputError, match=words):
        fi.transition(model, start=start, end=end, period=period, progress=False)


def test_the_mean_time_is_that_of_the_fokker_planck_equation(rocked_well):
    law = fi.rate(*rocked_well, epsilon=0.01, progress=False)
    low, high = law.interval(0.01)
    exact = 5.00 / 0.01**0.5 * np.exp(0.26812 / 0.01)  # by finite volumes, to three digits
    assert law.settled and low < exact < high and high / low < 1.05


@pytest.mark.slow
def test_with_no_best_phase_the_rate_is_the_mean_over_all():
    """A clock that runs unevenly changes neither the barrier nor Kramers's mean time."""
    model = fi.sde(
        ["x"],
        drift=lambda x, t: (1 + ufl.cos(t / 2) / 2) * (x - x**3),
        sigma=lambda t: ufl.sqrt(1 + ufl.cos(t / 2) / 2),
    )
    law = fi.rate(model, cross(model, -1, 1, 2 * TURN), epsilon=0.02, progress=False)
    low, high = law.interval(0.02)
    assert low < TURN / 2**0.5 * np.exp(25) < high and high / low < 1.05
    assert "zero mode" in law.notes[0]


@pytest.mark.slow
def test_a_mirror_image_of_the_path_counts():
    model = fi.sde(
        ["x", "y"],
        drift=lambda x, y, t: [x - x**3 - 10 * x * y**2 + 0.1 * ufl.cos(t), -(1 + x**2) * y],
        sigma=1,
    )
    law = fi.rate(model, cross(model, [-1, 0], [1, 0], TURN), tolerance=0.1, progress=False)
    assert law.mechanisms == (2,)


@pytest.mark.parametrize(
    ("epsilon", "samples", "exact"),  # from the Fokker–Planck equation
    [(0.1, 100, 244), pytest.param(0.04, 12, 20960, marks=pytest.mark.slow)],
)
def test_runs_keep_the_phase_of_the_forcing(rocked_well, epsilon, samples, exact):
    passage = fi.passage_time(
        *rocked_well, epsilon=epsilon, samples=samples, confidence=0.99, progress=False
    )
    assert passage.interval[0] < exact < passage.interval[1] and passage.relative_error < 0.25


def test_solve_finds_the_best_time_of_crossing():
    model = rocked(0.25, 1)
    end = fi.Event(model.state[0], threshold=0.8)
    result = fi.solve(fi.Problem(model, start=-1, end=end, T=25, steps=500), progress=False)
    assert result.converged and result.action == pytest.approx(0.26812, rel=5e-3)


def heated_rod(frequency):
    """Its left end is held at sin ωt."""
    domain = fi.interval(0, 1, cells=16)
    u = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    v, t = ufl.TestFunction(u.function_space), fem.Constant(domain.mesh, 0.0)
    return fi.Model(
        u,
        drift=-u.dx(0) * v.dx(0) * domain.dx,
        forcing=fi.white_noise(domain) * v * domain.dx,
        bcs=[domain.dirichlet(u.function_space, "left", ufl.sin(frequency * t))],
        time=t,
    )


def test_a_boundary_value_forces_a_field():
    model = heated_rod(TURN)
    end, k = fi.Event(model.state * model.domain.dx, threshold=1), (1j * TURN) ** 0.5
    result = cross(model, 0, end, 1)
    # The mean's variance is ½ ∫∫ min(x, y), and its swing is that of tanh(k) / k.
    assert_within_its_error(result, 3 * (1 - abs(np.tanh(k) / k)) ** 2)
    with pytest.raises(fi.InputError, match="boundary values do not have the period"):
        cross(model, 0, end, 1.5)


def test_a_search_resumes_from_its_checkpoint(rocked_well, tmp_path):
    def stop(row):
        if row["gradient_evaluations"] > 0.8 * rocked_well[1].gradient_evaluations:
            signal.raise_signal(signal.SIGUSR1)

    options = {"checkpoint": tmp_path / "checkpoint.h5"}
    with pytest.raises(KeyboardInterrupt):
        cross(rocked_well[0], -1, 1, TURN, monitor=stop, **options)
    rows = []
    result = cross(rocked_well[0], -1, 1, TURN, resume=True, monitor=rows.append, **options)
    assert rows[0]["gradient_evaluations"] > 20
    assert_within_its_error(result, 0.26812)


@pytest.mark.slow
def test_a_multiple_of_the_period_gives_the_same_time(rocked_well):
    model, _ = rocked_well
    law = fi.rate(
        model, cross(model, -1, 1, 2 * TURN), epsilon=0.02, tolerance=0.05, progress=False
    )
    assert law.mean_time(0.02) == pytest.approx(2.382e7, rel=0.03)  # by Fokker–Planck
