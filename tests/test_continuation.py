"""Barriers along a parameter, against potentials."""

import csv

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import program, scalar_field, stiffness
from test_moving import spot

import fem_instanton as fi
from fem_instanton.parameters import tracing
from fem_instanton.parameters.points import PointSolver

FOLD = 2 / 27**0.5


def tilted():
    return fi.sde(["x"], drift=lambda x, h: h + x - x**3, sigma=1, parameters={"h": 0.125})


def barrier(h):
    well, top, _ = np.sort(np.roots([-1, 0, 1, h]).real)
    return -2 * np.diff(np.polyval([-1 / 4, 0, 1 / 2, h, 0], [well, top]))[0]


def follow(model, parameter, between, start=-1, end=1, **options):
    return fi.continuation(
        model, parameter, between=between, start=start, end=end, progress=False, **options
    )


@pytest.fixture(scope="module")
def up():
    model = tilted()
    curve = follow(model, "h", (-0.1, 1))
    assert model.parameters["h"].value == 0.125
    return curve


@pytest.mark.parallel
def test_up_to_the_fold(up):
    assert up.fold == pytest.approx(FOLD, abs=2e-6)
    values = np.linspace(-0.1, 0.384, 30)
    assert up.action(values) == pytest.approx([barrier(h) for h in values], 5e-3)
    assert up.action(up.fold) == 0 and not up.switches and not up.gaps
    with pytest.raises(fi.InputError, match="loses its stability"):
        up.action(0.4)


def test_crossing_and_picture(up, tmp_path):
    down = follow(tilted(), "h", (0.1, -0.1), 1, -1, tolerance=0.02)
    assert down.fold is None
    assert up.crossings(down) == pytest.approx([0], abs=2e-3)
    up.plot(tmp_path / "both.png", others=down, labels=["up", "down"])
    assert (tmp_path / "both.png").stat().st_size > 10_000


def test_files(up, tmp_path):
    up.save(tmp_path / "curve.h5")
    loaded = fi.load(tmp_path / "curve.h5")
    assert repr(loaded) == repr(up) and loaded.action(0.384) == up.action(0.384)
    loaded.to_csv(tmp_path / "curve.csv")
    rows = list(csv.DictReader((tmp_path / "curve.csv").read_text().splitlines()))
    assert [(float(r["h"]), float(r["action"])) for r in rows] == list(zip(up.values, up.actions))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"between": (0, 0)}, "must differ"),
        ({"between": 1}, "two numbers"),
        ({"between": (0, np.inf)}, "finite"),
        ({"parameter": "k"}, "Known: 'h'"),
        ({"between": (0.5, 0)}, "one basin"),
        ({"resume": True}, "checkpoint"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(fi.InputError, match=cause):
        follow(tilted(), **{"parameter": "h", "between": (0, 1)} | arguments)


@pytest.mark.slow
def test_a_failure_leaves_a_gap_and_a_checkpoint_loses_no_point(monkeypatch, tmp_path):
    solved, asked = PointSolver.solved, []

    def faulty(self, task, *more):
        value = task.value
        if abs(value - 0.05) < 1e-9:
            raise fi.SolverError("A planted fault.")
        if value == 0.2 and not asked:
            raise KeyboardInterrupt
        asked.extend([value] * bool(asked))
        return solved(self, task, *more)

    monkeypatch.setattr(PointSolver, "solved", faulty)
    monkeypatch.setattr(tracing, "OPTIONS", tracing.TracingOptions(located=64))
    model, options = tilted(), {"checkpoint": tmp_path / "saved.h5", "tolerance": 0.02}
    with pytest.raises(KeyboardInterrupt):
        follow(model, "h", (0, 0.2), **options)
    assert model.parameters["h"].value == 0.125
    with pytest.raises(fi.InputError, match="another problem"):
        follow(model, "h", (0, 0.3), resume=True, **options)
    asked.append(None)
    with pytest.warns(fi.ResultWarning, match="planted fault"):
        curve = follow(model, "h", (0, 0.2), resume=True, **options)
    assert list(curve.gaps) == pytest.approx([0.05]) and "GAP" in repr(curve)
    assert np.isnan(curve.action(0.0501))
    assert curve.action([0.02, 0.08]) == pytest.approx([barrier(0.02), barrier(0.08)], 0.02)
    assert asked[1] == 0.2


@pytest.mark.slow
def test_another_mechanism_takes_over():
    """Two saddles on a ring-shaped valley, which are mirror images at s = 0.1."""

    def drift(x, y, s):
        pull = 20 * (x * x + y * y - 1)
        return [-pull * x, -pull * y - y - (s - 0.1)]

    model = fi.sde(["x", "y"], drift=drift, sigma=1, parameters={"s": 0.0})
    curve = follow(model, "s", (0, 0.25), [-1, 0], [1, 0])
    assert curve.switches == pytest.approx([0.1], 5e-3) and len(curve.mechanisms) == 2
    assert curve.action(0.03) == pytest.approx(curve.action(0.17), 5e-3)


def test_an_event_over_two_decades():
    model = fi.sde(["x"], drift=lambda x, k: -k * x, sigma=1, parameters={"k": 1})
    curve = follow(model, "k", (0.1, 10), 0, fi.Event(model.state[0], threshold=2))
    assert curve.action([0.1, 0.15, 2, 10]) == pytest.approx([0.4, 0.6, 8, 40], 5e-3)


@pytest.mark.slow
def test_mean_times_by_kramers():
    curve = follow(tilted(), "h", (0, 0.2), epsilon=0.05)
    for h in (0, 0.07, 0.18):
        well, top, _ = 1 - 3 * np.sort(np.roots([-1, 0, 1, h]).real) ** 2
        exact = 2 * np.pi / (-well * top) ** 0.5 * np.exp(barrier(h) / 0.05)
        assert curve.mean_time(h) == pytest.approx(exact, 0.03)


@pytest.mark.slow
def test_a_conserved_quantity_in_the_start():
    def drift(x, y):
        rate = ((x + y) * (x - y) - (x - y) ** 3) / 2
        return [rate, -rate]

    model = fi.sde(["x", "y"], drift=drift, sigma=[[0.5], [-0.5]])
    m = fem.Constant(model.domain.mesh, 1.0)
    curve = follow(model, m, (1, 2), [m, 0], [0, m])
    assert curve.action([1.1, 1.6, 2]) == pytest.approx(np.array([1.1, 1.6, 2]) ** 2 / 2, 5e-3)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_boundary_value_of_a_field():
    """The steady state is g, and the variance of the mean of u_t = u_xx + η is ε / 6."""
    domain = fi.interval(0, 1, cells=8)
    (u, v), dx, g = scalar_field(domain, 2), domain.dx, fem.Constant(domain.mesh, 0.0)
    bcs = [domain.dirichlet(u.function_space, "left", g)]
    model = fi.Model(
        u, drift=-stiffness(u, v) * dx, forcing=fi.white_noise(domain) * v * dx, bcs=bcs
    )
    curve = follow(model, g, (0, 0.5), 0, fi.Event(u * dx, threshold=1))
    assert curve.action([0.1, 0.45]) == pytest.approx(3 * (1 - np.array([0.1, 0.45])) ** 2, 5e-3)
    assert curve.slopes == pytest.approx(-6 * (1 - curve.values), 0.01)


@pytest.mark.slow
def test_from_a_cycle():
    """The radius has the drift −r (r² − a)(r² − 4), whose potential gives the barrier."""

    def drift(x, y, a):
        gain = -(x * x + y * y - a) * (x * x + y * y - 4) / 4
        return [gain * x - 2 * y, gain * y + 2 * x]

    def exact(a):
        return np.diff(np.polyval([1 / 3, -(a + 4) / 2, 4 * a, 0], [4, a]))[0] / 4

    model = fi.sde(["x", "y"], drift=drift, sigma=1, parameters={"a": 1.0})
    curve = follow(model, "a", (1, 2), [2, 0], [0, 0], tolerance=0.02)
    assert curve.action([1.1, 1.6]) == pytest.approx([exact(1.1), exact(1.6)], 0.02)
    assert curve.fold is None and not curve.switches


@pytest.mark.slow
def test_under_a_periodic_forcing():
    """The orbit peaks at a / √2, and the variance is ε / 2."""
    model = fi.sde(["x"], drift=lambda x, a, t: a * ufl.cos(t) - x, sigma=1, parameters={"a": 0})
    curve = follow(model, "a", (0.5, 1), 0, fi.Event(model.state[0], threshold=2), period=2 * np.pi)
    values = np.array([0.55, 0.8, 1])
    assert curve.action(values) == pytest.approx((2 - values / 2**0.5) ** 2, 5e-3)
    assert curve.slopes == pytest.approx(curve.values - 8**0.5, 0.015)


@pytest.mark.slow
def test_a_wind_that_turns_is_no_fold_and_changes_no_barrier(monkeypatch):
    case = spot(monkeypatch, 1.5)
    (wind,) = (c for c in case.model.drift.constants() if c.value == 1.5)
    curve = follow(case.model, wind, (1.5, -0.5), case.start, case.end)
    assert curve.fold is None and curve.actions == pytest.approx(case.barrier, 5e-3)
    assert curve.slopes == pytest.approx(0, abs=1e-4)
    assert (curve.gradient_evaluations[1:-1] < curve.gradient_evaluations[0] / 2).all()


@pytest.mark.slow
def test_any_number_of_ranks_gives_one_curve():
    source = """
        from test_continuation import *
        curve = follow(tilted(), "h", (0.1, 0.37), tolerance=2e-3)
        curve.domain.comm.rank or print(*curve.values, *curve.actions, *curve.gradient_evaluations)
        """
    alone, shared = (np.array(program(source, ranks=n).split(), float) for n in (1, 2))
    assert shared == pytest.approx(alone, rel=1e-9)


@pytest.mark.slow
def test_a_continued_path_leaves_its_symmetry():
    """Maier and Stein's field on a short interval stays uniform, and so is their SDE."""
    domain = fi.interval(0, 1, cells=8)
    space, beta = (
        fem.functionspace(domain.mesh, ("Lagrange", 1, (2,))),
        fem.Constant(domain.mesh, 1.0),
    )
    state, test = fem.Function(space), ufl.TestFunction(space)

    def drift(x, y, beta):
        return [x - x**3 - beta * x * y**2, -y - x * x * y]

    model = fi.Model(
        state,
        drift=(ufl.dot(ufl.as_vector(drift(*state, beta)), test) - stiffness(state, test))
        * domain.dx,
        forcing=ufl.dot(fi.white_noise(domain, components=2), test) * domain.dx,
    )
    ends = {"start": [-1, 0], "end": [1, 0], "progress": False}
    curve = fi.continuation(model, beta, between=(1, 10), **ends)
    sde = fi.sde(["x", "y"], drift=drift, sigma=1, parameters={"beta": 7.0})
    between = fi.transition(sde, **ends).action
    assert curve.action([3, 7, 10]) == pytest.approx([0.5, between, 0.34004], 0.01)
