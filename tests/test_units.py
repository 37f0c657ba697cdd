"""No result depends on the units of length, time, the fields or the noise."""

import functools

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import heat, solve, stiffness

import fem_instanton as fi

POWERS = st.integers(-9, 9).map(lambda power: 10.0**power)


@functools.cache
def figures(length=1.0, time=1.0, first=1.0, second=1.0, noise=1.0):
    """Results for a bistable field with a follower, brought back to units of 1."""
    domain = fi.rectangle((0, 0), (2 * length, length), cells=(12, 8))
    space = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    state, (v, w) = fem.Function(space), ufl.TestFunction(space)
    L, T, A, B, S = (fem.Constant(domain.mesh, c) for c in (length, time, first, second, noise))
    a, b, dx = state[0] / A, state[1] / B, domain.dx
    drift = A * ((a - a**3 - 0.3 * b) * v - L**2 * stiffness(a, v))
    drift += B * (4 * (a - b) * w - L**2 * stiffness(b, w))
    forcing = A * L / (S * T**0.5) * fi.white_noise(domain) * v * dx
    model = fi.Model(state, drift=drift / T * dx, forcing=forcing)
    sizes, place = np.array([first, second]), [(0.3 * length, 0.6 * length)]
    rest = fi.steady_state(model, [lambda x: first * (0.7 + 0.1 * x[0] / length), 0])
    runs = [
        fi.simulate(model, [0.1 * first, 0], T=2 * time, steps=20, scheme=scheme)
        for scheme in ("linear", "implicit")
    ]
    with pytest.raises(fi.InputError, match="outside the mesh"):
        runs[0].sample([(2.1 * length, 0)])
    end = fi.Event(-state[0] * dx, threshold=-0.5 * first * length**2)
    problem = fi.Problem(model, start=rest, end=end, T=2 * time, steps=20)
    result = solve(problem)
    return [
        *rest.x.array[:2] / sizes,
        *fi.eigenvalues(model, rest, count=2) * time,
        *np.ravel([run.sample(place)[-1] / sizes for run in runs]),
        result.action / noise**2,
        result.action_error / result.action + 1,
    ]


@settings(max_examples=6)
@given(POWERS, POWERS, POWERS, POWERS, POWERS)
@example(1e-9, 1e9, 1e-9, 1e9, 1e-9)
@example(1e9, 1e-9, 1e9, 1e-9, 1e9)
def test_units_drop_out(length, time, first, second, noise):
    assert figures(length, time, first, second, noise) == pytest.approx(figures(), rel=2e-4)


def test_the_steady_state_is_the_right_one():
    assert figures()[:2] == pytest.approx([0.7**0.5] * 2)


@pytest.mark.parallel
def test_a_box_of_microns():
    domain = fi.box((0, 0, 0), (1e-6, 1e-6, 1e-6), cells=2)
    model = heat(domain)
    run = fi.simulate(model, 1, T=1e-3, steps=10)
    assert run.at(1e-3).x.array == pytest.approx(np.exp(-1e-3), rel=1e-5)
