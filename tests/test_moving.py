"""Patterns that slide or turn. Neither a speed nor a spin changes a barrier or a mean time."""

import importlib

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import ROOT, scalar_field, stiffness

import fem_instanton as fi
from fem_instanton.dynamics.landscape import survey
from fem_instanton.dynamics.placed import placed
from fem_instanton.transitions.comoving import frozen
from fem_instanton.transitions.request import Request

SLIP = 0.0452383  # Langer and Ambegaokar's closed form


def ring(speed=0.0, spin=0.0, uneven=0.0, cells=32):
    """ψ_t = ψ_xx + ψ − |ψ|²ψ + η, which loses one of its two turns."""
    domain = fi.interval(0, 8 * np.pi, cells=cells, periodic=True)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    psi, v, eta = fem.Function(space), ufl.TestFunction(space), fi.white_noise(domain, components=2)
    c, omega, wobble = (fem.Constant(domain.mesh, float(p)) for p in (speed, spin, uneven))
    rate = (1 - ufl.dot(psi, psi)) * psi - c * psi.dx(0) + omega * ufl.perp(psi)
    strength = 1 + wobble * ufl.cos(ufl.SpatialCoordinate(domain.mesh)[0] / 4)
    model = fi.Model(
        psi,
        drift=(ufl.dot(rate, v) - stiffness(psi, v)) * domain.dx,
        forcing=strength * ufl.dot(eta, v) * domain.dx,
    )
    start, end = (
        [lambda x, f=f, n=n: 0.9 * f(n * x[0] / 4) for f in (np.cos, np.sin)] for n in (2, 1)
    )
    return model, start, end


def spot(monkeypatch, speed):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("gradient_fields").spot(np.random.default_rng(0), speed)


@pytest.mark.parallel
@pytest.mark.parametrize(("speed", "spin"), [(2, 0), (0, -0.7), (-1, 0.3)])
def test_the_speed_and_the_spin_of_a_wave_are_found(speed, spin):
    frame, _ = frozen(Request(*ring(speed, spin), 5e-3))
    assert (frame.velocity[0], frame.spin) == pytest.approx((speed, spin), abs=1e-6)


def test_a_ring_at_rest_needs_no_frame():
    assert frozen(Request(*ring(), 5e-3))[0] is None


def test_no_frame_slides_over_a_noise_that_is_uneven():
    assert not frozen(Request(*ring(2, uneven=0.3), 5e-3))[0].velocity.any()


@pytest.mark.parallel
@pytest.mark.parametrize(("turns", "same"), [(1, False), (-2, False), (2, True)])
def test_a_wave_is_told_from_others_by_more_than_its_amplitude(turns, same):
    model, start, _ = ring(cells=64)
    end = [lambda x, f=f: 0.75**0.5 * f(turns * x[0] / 4 + 1) for f in (np.cos, np.sin)]
    if here := placed(model, start, end):
        basins = survey(here.discrete, here.states[0], None).basins
        home = basins.known[0]
        assert (basins.classify(here.states[1]).attractor is home) == same


@pytest.mark.slow
def test_a_spot_in_a_wind_dies_as_one_at_rest(monkeypatch, tmp_path):
    case = spot(monkeypatch, 1.5)
    fi.transition(case.model, start=case.start, end=case.end, progress=False).save(
        tmp_path / "r.h5"
    )
    result, x = fi.load(tmp_path / "r.h5"), np.linspace(0, 30, 400)
    assert abs(result.action - case.barrier) < result.action_error < 5e-3 * case.barrier
    assert result.legs[0].start_kind == "travelling wave"

    def places(leg):
        length = case.model.domain.mesh.geometry.x.max()
        u = leg.path.sample(x * length / 30)[:, :-1, 0]
        return np.angle(u @ np.exp(2j * np.pi * x[:-1] / 30)), 2 * np.pi / length

    (moving, k), (resting, _) = places(result.legs[0]), places(result.comoving.legs[0])
    assert np.ptp(np.unwrap(moving - k * 1.5 * result.legs[0].path.times)) < 0.05
    assert np.ptp(np.unwrap(resting)) < 0.05


@pytest.mark.slow
def test_a_phase_slip_in_a_frame_that_moves_and_turns():
    model, start, end = ring(1, 0.5)
    result = fi.transition(model, start=start, end=end, progress=False)
    assert result.converged and result.action == pytest.approx(SLIP, rel=5e-3)
    for speed in model.drift.constants():
        assert fi.sensitivity(model, result, speed) == pytest.approx(0, abs=1e-6)
    n = int(result.action_spent.searchsorted(result.action / 2))
    x, eta = np.linspace(0, 8 * np.pi, 200), result.noise["eta"]
    sizes = [
        np.linalg.norm(noise.sample(x)[n], axis=1) for noise in (eta, result.comoving.noise["eta"])
    ]
    assert sizes[0].max() == pytest.approx(sizes[1].max(), rel=0.05)
    time = fi.rate(model, result, epsilon=0.003, tolerance=0.05, progress=False).mean_time(0.003)
    assert time == pytest.approx(37.46 * 0.003**0.5 * np.exp(SLIP / 0.003), rel=0.05)


@pytest.mark.slow
def test_a_band_collapses_through_states_that_are_unstable_in_many_ways(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    model, band, desert = importlib.import_module("published").klausmeier()
    result = fi.transition(model, start=band, end=desert, progress=False)
    assert result.converged
    assert result.action == pytest.approx(42.80, 0.005)  # by benchmarks/peers/klausmeier.py


def test_a_droplet_in_a_wind_forms_as_one_at_rest():
    domain, a = fi.interval(0, 30, cells=32, periodic=True), 0.3
    (u, v), wind = scalar_field(domain, 2), fem.Constant(domain.mesh, 1.5)
    drift = ((u * (1 - u) * (u - a) - wind * u.dx(0)) * v - stiffness(u, v)) * domain.dx
    model = fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v * domain.dx)
    result = fi.transition(model, start=0, end=1, progress=False)
    assert (result.legs[0].start_kind, result.legs[0].kind) == ("steady state", "saddle")
    well = np.polynomial.Polynomial([0, 0, a / 2, -(1 + a) / 3, 1 / 4])
    heights = np.linspace(0, np.sort(well.roots())[2], 10_000)[:-1]
    assert result.action == pytest.approx(
        4 * np.trapezoid((2 * well(heights)) ** 0.5, heights), 5e-3
    )
    moving = fi.rate(model, result, epsilon=0.02, progress=False).mean_time(0.02)
    wind.value = 0
    result = fi.transition(model, start=0, end=1, progress=False)
    assert not result.comoving
    resting = fi.rate(model, result, epsilon=0.02, progress=False).mean_time(0.02)
    assert moving == pytest.approx(resting, 0.01)
