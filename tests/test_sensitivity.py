"""Slopes of the action, for each place in which a parameter can stand."""

import numpy as np
import pytest
from dolfinx import fem
from support import WORLD, scalar_field, stiffness

import fem_instanton as fi
from fem_instanton import library


def cross(model, start=-1, end=1):
    return fi.transition(model, start=start, end=end, progress=False)


def integral(form):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


@pytest.fixture(scope="module")
def well():
    parameters = {"h": 0.0, "a": 1.0, "s": 2.0, "idle": 1.0}
    model = fi.sde(
        ["x"], drift=lambda x, h, a: h + a * x - x**3, sigma=lambda s: s, parameters=parameters
    )
    return model, cross(model)


@pytest.mark.parametrize(("name", "slope"), [("h", -1 / 2), ("a", 1 / 4), ("s", -1 / 8)])
def test_a_barrier_of_a_squared_over_2_s_squared(well, name, slope):
    assert fi.sensitivity(*well, name) == pytest.approx(slope, 5e-3)


def test_a_loaded_result(well, tmp_path):
    model, result = well
    result.save(tmp_path / "well.h5")
    assert fi.sensitivity(model, fi.load(tmp_path / "well.h5"), "h") == pytest.approx(-0.5, 5e-3)


def test_refusals(well):
    model, result = well
    for parameter, cause in [("b", "Known: 'h'"), (0.5, "no float"), ("idle", "stands in no form")]:
        with pytest.raises(fi.InputError, match=cause):
            fi.sensitivity(model, result, parameter)
    model.parameters["h"].value = 0.1
    with pytest.raises(fi.InputError, match="as it is now"):
        fi.sensitivity(model, result, "h")
    model.parameters["h"].value = 0.0


def test_an_event_in_any_time():
    """The action is k (2 / c − h / k)²."""
    model = fi.sde(["x"], drift=lambda x, h, k: h - k * x, sigma=1, parameters={"h": 0, "k": 1})
    c = fem.Constant(model.domain.mesh, 1.0)
    result = cross(model, 0, fi.Event(c * model.state[0], threshold=2))
    slopes = [fi.sensitivity(model, result, parameter) for parameter in ("h", "k", c)]
    assert slopes == pytest.approx([-4, 4, -8], 7e-3)


@pytest.mark.parametrize("penalty", [None, 30])
def test_a_target_with_and_without_a_penalty(penalty):
    def action(k, x0, x1):
        variance = (1 - np.exp(-2 * k)) / (2 * k)
        return variance / 2 * ((x1 - x0 * np.exp(-k)) / (variance + 1 / (penalty or np.inf))) ** 2

    model = fi.sde(["x"], drift=lambda x, k: -k * x, sigma=1, parameters={"k": 1})
    ends = fem.Constant(model.domain.mesh, np.array([0.5, 2.0]))
    end = fi.Target(ends[1], penalty=penalty, tolerance=None if penalty else 1e-5)
    result = fi.solve(fi.Problem(model, start=ends[0], end=end, T=1, steps=50), progress=False)
    slopes = [fi.sensitivity(model, result, "k"), *fi.sensitivity(model, result, ends)]
    at = np.array([1, 0.5, 2])
    exact = [(action(*at + step) - action(*at - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert slopes == pytest.approx(exact, 3e-3)


@pytest.mark.parallel
def test_every_place_in_a_field_against_differences():
    domain = fi.interval(0, 1, cells=8)
    (u, v), dx = scalar_field(domain, 2), domain.dx
    places = [fem.Constant(domain.mesh, value) for value in (0.3, 0.8, 1.5, 0.4, 0.5, 1.2)]
    kappa, sigma, capacity, wall, first, weight = places
    model = fi.Model(
        u,
        mass=capacity * u * v * dx,
        drift=-(kappa * stiffness(u, v) + u**3 * v) * dx,
        forcing=(sigma + u / 4) * fi.white_noise(domain) * v * dx,
        bcs=[domain.dirichlet(u.function_space, "left", wall)],
    )

    def solved():
        end = fi.Event(weight * u * dx, threshold=1.5)
        problem = fi.Problem(
            model, start=lambda x: first.value * (1 + x[0]), end=end, T=1, steps=60
        )
        return fi.solve(problem, levels=1, progress=False)

    result = solved()
    for place in places:
        slope, value, actions = fi.sensitivity(model, result, place), float(place.value), []
        for place.value in (value + 0.01, value - 0.01):
            actions.append(solved().action)
        place.value = value
        assert slope == pytest.approx((actions[0] - actions[1]) / 0.02, 5e-3)


@pytest.mark.parallel
def test_the_density_along_a_uniform_path(tmp_path):
    domain = fi.interval(0, 2, cells=6)
    (u, v), dx, (h, _) = scalar_field(domain), domain.dx, scalar_field(domain)
    drift = ((h + u - u**3) * v - stiffness(u, v)) * dx
    model = fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v * dx)
    density = fi.sensitivity(model, cross(model), h)
    assert integral((density + 2) ** 2 * dx) ** 0.5 < 0.02
    density.plot(tmp_path / "density.png")
    assert not h.x.array.any()


def test_a_function_in_the_start_is_refused():
    domain = fi.interval(0, 1, cells=4)
    (u, v), dx, (f, _) = scalar_field(domain), domain.dx, scalar_field(domain)
    model = fi.Model(u, drift=(f - u) * v * dx, forcing=fi.white_noise(domain) * v * dx)
    problem = fi.Problem(model, start=f, end=fi.Event(u, threshold=1), T=1, steps=20)
    with pytest.raises(fi.InputError, match="forms alone"):
        fi.sensitivity(problem, fi.solve(problem, progress=False), f)


def test_a_conserved_quantity_in_the_start():
    """x + y = m stays, and d = x − y has the drift m d − d³, so that the barrier is m² / 2."""

    def drift(x, y):
        rate = ((x + y) * (x - y) - (x - y) ** 3) / 2
        return [rate, -rate]

    model = fi.sde(["x", "y"], drift=drift, sigma=[[0.5], [-0.5]])
    m = fem.Constant(model.domain.mesh, 1.0)
    assert fi.sensitivity(model, cross(model, [m, 0], [0, m]), m) == pytest.approx(1, 0.01)


def test_parameters_within_an_integral():
    """The mean has the rate r = k w, and the action is r / (1 − exp(−2r))."""
    domain = fi.interval(0, 1, cells=4)
    (u, v), dx, (w, _) = scalar_field(domain), domain.dx, scalar_field(domain)
    w.x.array[:], k = 1, fem.Constant(domain.mesh, 1.0)
    drift = -(stiffness(u, v) + fi.integral(k * w * u * dx) * v) * dx
    model = fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v * dx)
    problem = fi.Problem(model, start=0, end=fi.Event(u * dx, threshold=1), T=1, steps=40)
    result, exact = fi.solve(problem, progress=False), (1 - 3 / np.e**2) / (1 - np.e**-2) ** 2
    assert fi.sensitivity(model, result, k) == pytest.approx(exact, 3e-3)
    assert fi.sensitivity(model, result, w).x.array == pytest.approx(exact, 3e-3)


def test_a_problem_of_the_library_under_its_penalty():
    def solved(problem):
        return fi.solve(problem.replace(tolerance=1e-4), progress=False)

    problem = library.allen_cahn(cells=8, steps=40, T=2.0, length=0.5)
    constant, actions = problem.model.forms.drift.constants()[0], []
    slope, value = fi.sensitivity(problem.model, solved(problem), constant), float(constant.value)
    for constant.value in (1.01 * value, 0.99 * value):
        actions.append(solved(problem).action)
    assert slope == pytest.approx((actions[0] - actions[1]) / (0.02 * value), 0.01)


@pytest.mark.slow
def test_every_place_in_a_barrier_against_differences():
    domain = fi.interval(0, 3, cells=8)
    (u, v), dx = scalar_field(domain, 2), domain.dx
    places = [fem.Constant(domain.mesh, value) for value in (0.5, 0.8, 1.5, -0.6, 0.2, 0.1)]
    kappa, sigma, capacity, wall, flux, feedback = places
    source = u - u**3 + feedback * fi.integral(u * dx)
    model = fi.Model(
        u,
        mass=capacity * u * v * dx,
        drift=(source * v - kappa * stiffness(u, v)) * dx + flux * v * domain.ds,
        forcing=(sigma + u / 4) * fi.white_noise(domain) * v * dx,
        bcs=[domain.dirichlet(u.function_space, "left", wall)],
    )

    def barrier():
        return fi.transition(model, start=-1, end=1, tolerance=2e-4, progress=False)

    result = barrier()
    for place in places:  # each moves on by the step that changes the action by 3 %
        before, slope = result.action, fi.sensitivity(model, result, place)
        place.value += (step := 0.03 * before / slope)
        result = barrier()
        slope = (slope + fi.sensitivity(model, result, place)) / 2
        assert slope == pytest.approx((result.action - before) / step, 0.01)
