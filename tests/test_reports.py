"""What results and runs say about themselves is true."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import cumulative_simpson
from ufl import div, dot, grad, inner

import fem_instanton as fi
from fem_instanton.action.status import Outcome, Status
from fem_instanton.action.verdict import verdict
from fem_instanton.pictures import panels


def test_the_multiplier_of_a_transition_is_the_slope_of_its_action():
    """In equilibrium the action to x = z is z²/2."""
    model = fi.sde(["x", "p"], drift=lambda x, p: [p, -x - p], sigma=[0, 2**0.5])
    end = fi.Event(model.state[0], threshold=1)
    result = fi.transition(model, start=0, end=end, progress=False)
    assert result.multiplier == pytest.approx(1, rel=5e-3)
    assert "of the noise's norm" in repr(result)


def test_the_multiplier_vanishes_beyond_the_saddle_of_a_runaway():
    model = fi.sde(["x"], drift=lambda x: x * x - 1, sigma=1)
    end = fi.Event(model.state[0], threshold=2)
    result = fi.transition(model, start=-1, end=end, progress=False)
    assert result.action == pytest.approx(8 / 3, rel=5e-3) and 0 <= result.multiplier < 0.05


def test_a_verdict_owns_up_to_a_missed_tolerance():
    met, missed = (verdict(Outcome(Status.CONVERGED, 5e-3, settled_to=e)) for e in (1e-3, 0.0139))
    assert "short" not in met and "short of the tolerance of 0.50%" in missed and "1.39%" in missed


@pytest.mark.parametrize("force", [(1, 0), (0, 1)], ids=["along the channel", "against a wall"])
def test_a_velocity_that_is_only_rounding_earns_no_warning(force):
    domain = fi.rectangle((0, 0), (1, 1), cells=3, periodic="x", shape="quadrilateral")
    velocity = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "quadrilateral", 1)
    space = fem.functionspace(domain.mesh, basix.ufl.mixed_element([velocity, pressure]))
    state, dx, f = (
        fem.Function(space),
        domain.dx,
        fem.Constant(domain.mesh, list(map(float, force))),
    )
    (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(space)
    model = fi.Model(
        state,
        mass=inner(u, v) * dx,
        drift=(p * div(v) + q * div(u) - inner(grad(u), grad(v)) + dot(f, v)) * dx,
        forcing=dot(fi.white_noise(domain, components=2), v) * dx,
        bcs=[domain.dirichlet(space.sub(0), ["bottom", "top"], 0)],
    )
    last = fi.simulate(model, 0, T=2, steps=100).sample([[0.5, 0.5]])[-1, 0]
    assert last[:2] == pytest.approx([force[0] / 8, 0], abs=1e-6)  # Poiseuille's profile


def test_a_map_leaves_out_the_part_of_a_line_on_which_nothing_happens():
    x, colours = np.linspace(0, 100, 201), [{"clim": (0, 1)}]
    spot, front = (np.array([[0 * x, u]]) for u in (np.exp(-((x - 30) ** 2)), x / 100))
    shown = x[panels.busy_part(x, spot, colours)]
    assert 25 < shown[0] < 28.1 and 31.9 < shown[-1] < 35
    assert (
        panels.busy_part(x, front, colours).all() and panels.busy_part(x, 0 * spot, colours).all()
    )


@pytest.mark.slow
def test_an_angle_arrives_by_either_sense_of_rotation():
    """The first passage from 0 to ±π is a double integral. At this ε the formula is not valid."""
    model, epsilon = fi.sde(["x"], drift=lambda x: (0.3 - ufl.cos(x)) * ufl.sin(x), sigma=1), 0.25
    result = fi.transition(model, start=0, end=np.pi, progress=False)
    x = np.linspace(0, 0.95 * np.pi, 401)
    weight = np.exp(-(np.sin(x) ** 2 + 0.6 * np.cos(x)) / epsilon)
    inner_integral = cumulative_simpson(weight, x=x, initial=0)
    exact = 2 / epsilon * cumulative_simpson(inner_integral / weight, x=x)[-1]
    sampled = fi.passage_time(model, result, epsilon=epsilon, confidence=0.999, progress=False)
    assert sampled.interval[0] < exact < sampled.interval[1]
    for epsilon, too_strong in (0.25, True), (0.05, False):
        law = fi.rate(model, result, epsilon=epsilon, progress=False)
        assert ("too strong" in repr(law)) == too_strong and "1 mirror image" in repr(law)


@pytest.mark.slow
def test_a_droplet_that_becomes_uniform_has_no_shifted_copies():
    """A magnetic ring, whose saddle is uniform from h = 0.62 on. A warning would fail the test."""
    domain = fi.interval(0, 8, cells=16, periodic=True)
    space, h = fem.functionspace(domain.mesh, ("Lagrange", 2)), fem.Constant(domain.mesh, 0.0)
    u, v = fem.Function(space), ufl.TestFunction(space)
    drift = ((h - ufl.cos(u)) * ufl.sin(u) * v - u.dx(0) * v.dx(0)) * domain.dx
    model = fi.Model(u, drift=drift, forcing=2**0.5 * fi.white_noise(domain) * v * domain.dx)
    options = {"start": 0, "end": np.pi, "epsilon": 0.1, "progress": False}
    curve = fi.continuation(model, h, between=(0.1, 0.9), **options)
    assert curve.action(0.8) == pytest.approx(4 * 0.2**2, rel=5e-3)
    starred = [row.endswith("*") for row in repr(curve).splitlines()[1:]]
    assert starred[: len(curve.values)] == list(curve.actions < 0.3) and any(starred)
