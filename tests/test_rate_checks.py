"""What stands behind a rate: its checks, its symmetries, its limit and its error bars."""

import dataclasses
import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy import optimize, stats
from support import scalar_field, stiffness
from test_rates import KRAMERS, cross, maier_stein, medium, well

import fem_instanton as fi
from fem_instanton.algebra.discretisation import discretise
from fem_instanton.algebra.equations import Equations
from fem_instanton.checks.symmetry import RandomStates, SymmetryCheck
from fem_instanton.dynamics import spectrum
from fem_instanton.dynamics.shifts import moved
from fem_instanton.dynamics.symmetries import Generators, Torus
from fem_instanton.placement.ranks import place
from fem_instanton.placement.refinement import finer_mesh
from fem_instanton.probability import balance, continuum, crossing, escape
from fem_instanton.probability.determinants import half_width
from fem_instanton.stepping.stepper import Stepper

POTENTIAL = "the drift has a potential"


def langevin(friction):
    sigma = [0, (2 * friction) ** 0.5]
    return fi.sde(["x", "p"], drift=lambda x, p: [p, x - x**3 - friction * p], sigma=sigma)


def holds(law, epsilon, exact, width):
    low, high = law.interval(epsilon)
    return low <= exact <= high < (1 + width) * low


@pytest.fixture
def by_path(monkeypatch):
    """Hides the potential, so that the general formula is judged by the closed forms."""
    monkeypatch.setattr(balance, "find_balance", lambda *_: None)


@pytest.fixture(scope="module")
def flip():
    model = well()
    return model, cross(model, -1, 1)


def checker(model):
    zero = fem.Function(model.state.function_space)
    discrete = discretise(Equations(model), model.domain, states=[zero])
    path = np.outer([0.0, 0.5], np.ones(discrete.size))
    path[:, discrete.fixed] = 0
    random = RandomStates(discrete, path, np.ones(discrete.count))
    return SymmetryCheck(Stepper(discrete, "implicit", 1.0, path[0]), random)


def test_reversing_the_momentum_is_no_symmetry():
    check = checker(langevin(3))
    assert check(lambda rows: -rows).passed
    assert not check(lambda rows: rows * [1, -1]).passed


def test_a_mirror_must_keep_the_noise():
    failed = checker(well(lambda x: 1 + x / 100))(lambda rows: -rows)
    assert not failed.passed and "changes the noise" in failed.detail


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("tilt", "walls", "passes"), [(0, 2, True), (0.2, 2, False), (0, 1, False)]
)
def test_triangles_have_a_mirror_up_to_their_error(tilt, walls, passes):
    domain = fi.rectangle((0, 0), (4, 3), cells=12)
    (u, v), x = scalar_field(domain, 2), ufl.SpatialCoordinate(domain.mesh)[0]
    gain = 1 + fem.Constant(domain.mesh, float(tilt)) * (x / 4 - 0.5)
    model = fi.Model(
        u,
        drift=((gain * u - u**3) * v - stiffness(u, v)) * domain.dx,
        forcing=fi.white_noise(domain) * v * domain.dx,
        bcs=[domain.dirichlet(u.function_space, ["left", "right"][:walls], 0)],
    )
    mirror = moved(u.function_space, lambda x: x * [-1, 1, 1] + [4, 0, 0])
    assert checker(model)(mirror).passed == passes


@pytest.mark.parametrize("general", [False, True])
def test_kramers_at_high_friction(general, request):
    if general:
        request.getfixturevalue("by_path")
    model = langevin(3)
    law = fi.rate(model, cross(model, [-1, 0], [1, 0]), epsilon=0.01)
    assert law.mechanisms == (1,) and (POTENTIAL in law.checks) != general
    assert holds(law, 0.01, KRAMERS / ((13**0.5 - 3) / 2) * math.exp(25), 0.04 if general else 1e-4)


def test_the_interval_covers_the_actions_error():
    """At so weak a noise, that is most of the error. The drift has no potential."""
    model = maier_stein(2)
    result, exact = cross(model, [-1, 0], [1, 0]), 2.06942 * math.exp(0.5 / 0.004)
    rough, refined = fi.rate(model, result), fi.rate(model, result, epsilon=0.004)
    assert POTENTIAL not in rough.checks and rough.action == result.action
    assert holds(rough, 0.004, exact, 0.5) and holds(refined, 0.004, exact, 0.041)


def test_images_that_only_the_search_counted_do_not_multiply(flip):
    model, result = flip
    twice = dataclasses.replace(result, legs=(dataclasses.replace(result.legs[0], images=2),))
    with pytest.warns(fi.ResultWarning, match="met 2 edge states|NOT SETTLED"):
        law = fi.rate(model, twice, epsilon=0.1)
    exact = KRAMERS * math.exp(5)
    assert law.mean_time(0.1) == pytest.approx(exact, rel=1e-5) and law.mechanisms == (1,)
    assert law.interval(0.1)[0] <= exact / 2 and not law.settled


def test_a_state_that_is_not_steady_is_caught(flip, monkeypatch):
    survey = crossing.survey

    def off(*args):
        land = survey(*args)
        land.home.state[:] += 1e-5
        return land

    monkeypatch.setattr(crossing, "survey", off)
    assert "the drift vanishes" in fi.rate(*flip).checks  # at the second attempt
    monkeypatch.setattr(crossing, "newton", lambda drift, u, *_: u)
    with pytest.raises(fi.SolverError, match="check that the drift vanishes"):
        fi.rate(*flip)


def test_a_false_eigenvalue_is_caught(flip, monkeypatch):
    rightmost = spectrum.rightmost

    def false(*args):
        values, vectors = rightmost(*args)
        return 1.1 * values, vectors

    monkeypatch.setattr(spectrum, "rightmost", false)
    with pytest.raises(fi.SolverError, match="check that each eigenpair"):
        fi.rate(*flip)


def test_a_path_that_is_not_optimal_is_caught(flip, by_path, monkeypatch):
    def stalled(self, iterate):
        return dataclasses.replace(iterate, z=np.full_like(iterate.z, iterate.z.mean()))

    monkeypatch.setattr(escape.PathFormula, "polished", stalled)
    monkeypatch.setattr(escape.PathFormula, "step_error", lambda *_: (0.0, 0.0))
    with pytest.raises(fi.SolverError, match="check that the noise along the path is optimal"):
        fi.rate(*flip)


def test_a_potential_that_misses_the_action_is_not_used(flip, monkeypatch):
    monkeypatch.setattr(balance.EyringKramers, "_rise", lambda *_: (0.25, 0.0))
    law = fi.rate(*flip, epsilon=0.05)
    assert POTENTIAL not in law.checks and holds(law, 0.05, KRAMERS * math.exp(10), 0.041)


def test_the_probes_error_is_students():
    sample = np.array([1.0, 2, 4, 8])
    low, high = stats.t.interval(0.95, 3, scale=stats.sem(sample))
    assert half_width(sample) == pytest.approx((high - low) / 2)


def test_an_exit_to_the_ends_mirror_image_is_reported():
    """A triple well, with the curvatures 4 in the middle and −6 at the saddles."""
    model = fi.sde(["x"], drift=lambda x: -x * (x * x - 1) * (x * x - 4), sigma=1)
    with pytest.warns(fi.ResultWarning, match="another attractor, a mirror image.*1/2"):
        law = fi.rate(model, cross(model, 0, 2), epsilon=0.2)
    assert holds(law, 0.2, 2 * np.pi / 24**0.5 * math.exp(11 / 6 / 0.2), 1e-3)
    assert "as if those exits were closed" in repr(law)


@pytest.mark.parametrize("general", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_ring_of_phases_slips_at_any_bond(general, request):
    """The ends differ by 2π in some phases, and the mean phase is free."""
    if general:
        request.getfixturevalue("by_path")

    def ring(a, b, c, d, e, f):
        p = [a, b, c, d, e, f]
        return [ufl.sin(p[(k + 1) % 6] - p[k]) + ufl.sin(p[k - 1] - p[k]) for k in range(6)]

    def curvatures(bonds):
        steps = np.eye(6) - np.roll(np.eye(6), 1, axis=0)
        values = np.linalg.eigvalsh(steps.T @ np.diag(np.cos(bonds)) @ steps)
        return values[abs(values) > 1e-9]

    home, saddle = np.full(6, np.pi / 3), np.array([3, 1, 1, 1, 1, 1]) * np.pi / 4
    barrier, top = 2 * (np.cos(home) - np.cos(saddle)).sum(), curvatures(saddle)
    each = -top[0] / (2 * np.pi) * abs(curvatures(home).prod() / top.prod()) ** 0.5
    model = fi.sde(list("abcdef"), drift=ring, sigma=1)
    law = fi.rate(model, cross(model, list(np.cumsum(home)), 0), epsilon=0.03, tolerance=0.05)
    assert law.mechanisms == (6,) and holds(law, 0.03, math.exp(barrier / 0.03) / (6 * each), 0.11)


BERGLUND_GENTZ = 2**0.75 * np.pi * (np.sin(2) / np.sinh(2 * 2**0.5)) ** 0.5  # on [0, 2]


@pytest.mark.parametrize("own_box", [True, pytest.param(False, marks=pytest.mark.parallel)])
def test_the_continuum_from_a_coarse_mesh(own_box):
    domain = fi.interval(0, 2, cells=4)
    if not own_box:
        domain = fi.Domain(dmesh.create_interval(MPI.COMM_WORLD, 4, [0, 2]))
    model, exact = medium(domain, lambda u: u - u**3), BERGLUND_GENTZ * math.exp(20)
    result = cross(model, -1, 1)
    law = fi.rate(model, result, epsilon=0.05, tolerance=1e-4, all_ranks=True)
    assert law.settled and holds(law, 0.05, exact, 2e-4)
    if own_box:
        law = fi.rate(model, result, tolerance=0.05)
        assert law.mean_time(0.05) > 1.05 * exact and holds(law, 0.05, exact, 0.25)


@pytest.mark.slow
def test_the_continuum_with_no_potential(by_path):
    model = medium(fi.interval(0, 2, cells=8), lambda u: u - u**3)
    law = fi.rate(model, cross(model, -1, 1), epsilon=0.05, tolerance=0.05, all_ranks=True)
    assert law.settled and holds(law, 0.05, BERGLUND_GENTZ * math.exp(20), 0.11)


def test_the_continuum_between_dirichlet_walls():
    """u_t = u_xx − u + u³ − u⁵/8, against Newton's method on finite differences."""

    def reference(n):
        x, h = np.linspace(0, 6, n + 1)[1:-1], 6 / n
        second = (2 * np.eye(n - 1) - np.eye(n - 1, k=1) - np.eye(n - 1, k=-1)) / h**2
        u = 1.6 / np.cosh(x - 3)
        for _ in range(12):
            hessian = second + np.diag(1 - 3 * u**2 + 5 * u**4 / 8)
            u -= np.linalg.solve(hessian, second @ u + u - u**3 + u**5 / 8)
        top, home = np.linalg.eigvalsh(hessian), np.linalg.eigvalsh(second) + 1
        action = 2 * h * (u @ second @ u / 2 + (u**2 / 2 - u**4 / 4 + u**6 / 48).sum())
        return action / 0.3 + np.log(2 * np.pi / -top[0]) + np.log(abs(top) / home).sum() / 2

    domain = fi.interval(0, 6, cells=32)
    u, v = scalar_field(domain, 1)
    model = fi.Model(
        u,
        drift=((u**3 - u - u**5 / 8) * v - stiffness(u, v)) * domain.dx,
        forcing=fi.white_noise(domain) * v * domain.dx,
        bcs=[domain.dirichlet(u.function_space, domain.boundaries, 0)],
    )
    result = cross(model, 0, lambda x: 2.6 * np.sin(np.pi * x[0] / 6))
    with pytest.warns(fi.ResultWarning, match="a mirror image of its end"):
        law = fi.rate(model, result, epsilon=0.3)
    assert holds(law, 0.3, math.exp((4 * reference(400) - reference(200)) / 3), 0.01)


def test_white_noise_on_a_square_has_no_limit(monkeypatch):
    few = dataclasses.replace(continuum.MESHES, exact_unknowns=2000)
    monkeypatch.setattr(continuum, "MESHES", few)
    model = medium(fi.rectangle((0, 0), (1, 1), cells=3), lambda u: u - u**3, degree=1)
    result = cross(model, -1, 1)
    with pytest.warns(fi.ResultWarning, match="NOT SETTLED.*does not converge.*too rough"):
        law = fi.rate(model, result, epsilon=0.05)
    with pytest.warns(fi.ResultWarning, match="not known"):
        assert law.interval(0.05) == (0, math.inf)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_any_mesh_is_refined_with_its_groups(shape):
    dim = 2 if shape in ("triangle", "quadrilateral") else 3
    make = fi.rectangle if dim == 2 else fi.box
    domain = make((0,) * dim, (3, 2, 1)[:dim], cells=3, periodic="x", shape=shape)
    domain.layout.grid = None  # as for a mesh from a file
    domain.name_region("part", lambda x: x[0] < 1)
    model = medium(domain, lambda u: -u, degree=1)
    fine = place(domain, domain.comm.size, finer_mesh(model))

    def sizes(d):
        x = ufl.SpatialCoordinate(d.mesh)
        forms = (x[0] * measure for measure in (d.dx, d.dx("part"), d.ds, d.ds("top")))
        return d.comm.allreduce(np.array([fem.assemble_scalar(fem.form(f)) for f in forms]))

    assert fine.layout.cell_count == 2**dim * domain.layout.cell_count
    assert sizes(fine) == pytest.approx(sizes(domain))


def slip_time(length, turns, epsilon, n=257):
    """Langer and Ambegaokar's saddle, with determinants by Fourier collocation."""
    x, k = np.arange(n) * length / n, 2 * np.pi * np.fft.fftfreq(n, length / n)
    second = np.fft.ifft(k[:, None] ** 2 * np.fft.fft(np.eye(n), axis=0), axis=0).real

    def winding(q):
        return (
            q * length + 2 * np.arctan(((1 - 3 * q * q) / (2 * q * q)) ** 0.5) - 2 * np.pi * turns
        )

    def hessian(p):
        a, b = p.real, p.imag
        blocks = [[3 * a * a + b * b - 1, 2 * a * b], [2 * a * b, a * a + 3 * b * b - 1]]
        return np.kron(np.eye(2), second) + np.block([list(map(np.diag, row)) for row in blocks])

    def energy(p):
        return length * np.mean(
            (p.conj() * (second @ p)).real / 2 + abs(p) ** 4 / 4 - abs(p) ** 2 / 2
        )

    q, q0 = optimize.brentq(winding, 0.05, 3**-0.5 - 1e-9), 2 * np.pi * turns / length
    s, home = ((1 - 3 * q * q) / 2) ** 0.5, (1 - q0**2) ** 0.5 * np.exp(1j * q0 * x)
    psi = 2**0.5 * (q + 1j * s * np.tanh(s * (x - length / 2))) * np.exp(1j * q * x)
    for _ in range(6):
        force = second @ psi + (abs(psi) ** 2 - 1) * psi
        step = np.linalg.lstsq(hessian(psi), np.append(force.real, force.imag), rcond=1e-9)[0]
        psi -= step[:n] + 1j * step[n:]
    top, well = np.linalg.eigvalsh(hessian(psi)), np.linalg.eigvalsh(hessian(home))
    orbit = np.array([2j * np.pi * psi, length * np.fft.ifft(1j * k * np.fft.fft(psi))])
    area = np.linalg.det((orbit @ orbit.conj().T).real * length / n) ** 0.5
    circle = 2 * np.pi * (length * (1 - q0**2)) ** 0.5
    ratio = np.exp((np.log(well[1:]).sum() - np.log(abs(np.delete(top, [1, 2]))).sum()) / 2)
    rate = -top[0] / (2 * np.pi) * ratio * area / circle / (np.pi * epsilon) ** 0.5
    return math.exp(2 * (energy(psi) - energy(home)) / epsilon) / rate


@pytest.mark.slow
def test_a_phase_slip_has_zero_modes_at_both_ends():
    domain = fi.interval(0, 8 * np.pi, cells=32, periodic=True)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    u, v, eta = fem.Function(space), ufl.TestFunction(space), fi.white_noise(domain, components=2)
    drift = (1 - ufl.dot(u, u)) * ufl.dot(u, v) - stiffness(u, v)
    model = fi.Model(u, drift=drift * domain.dx, forcing=ufl.dot(eta, v) * domain.dx)
    start, end = (
        [lambda x, f=f, n=n: 0.9 * f(n * x[0] / 4) for f in (np.cos, np.sin)] for n in (2, 1)
    )
    result = cross(model, start, end)
    # The reference has an error of first order too.
    exact = slip_time(8 * np.pi, 2, 0.003) ** 2 / slip_time(8 * np.pi, 2, 0.003, 129)
    law = fi.rate(model, result, epsilon=0.003)
    assert "eps^0.5" in repr(law) and holds(law, 0.003, exact, 0.01)
    along_the_path = fi.rate(model, result, tolerance=0.15)
    assert along_the_path.mean_time(0.003) == pytest.approx(exact, rel=0.15)


def test_an_orbit_is_covered_once_for_each_repeat_of_its_pattern():
    domain = fi.rectangle((0, 0), (1, 1), cells=12, periodic="xy", shape="quadrilateral")
    model = medium(domain, lambda u: -u, degree=1)
    u = model.state
    discrete = discretise(Equations(model), domain, states=[u])
    torus = Torus(discrete, Generators((0, 1), (), np.zeros((0, 1))), np.ones(1))

    def orbit(*waves):
        u.interpolate(lambda x: sum(np.cos(2 * np.pi * np.dot(k, x[:2])) for k in waves))
        return torus.orbit(u.x.array[None])

    assert orbit((0, 0)) == ([], 1) and orbit((0, 3)) == ([1], 3)
    assert orbit((0, 2), (0, 3)) == ([1], 1) and orbit((1, 1), (1, -1), (2, 0)) == ([0, 1], 2)


@pytest.mark.slow
def test_the_death_of_a_spot(request):
    """It may sit anywhere on its ring. A field of long reach keeps it from growing."""

    def reference(n):
        x, k = np.arange(n) * 30 / n, 2 * np.pi * np.fft.fftfreq(n, 30 / n)
        symbol, wave = k**2 + 0.2 / (1 + 100 * k**2), np.fft.fft(np.eye(n), axis=0)
        linear = np.fft.ifft(symbol[:, None] * wave, axis=0).real
        well, terms = np.polynomial.Polynomial([0, 0, 0.1, -0.4, 0.25]), []
        for u, index in (
            (0.75 * np.exp(-(((x - 15) / 5) ** 2)), 0),
            (0.5 / np.cosh((x - 15) / 3), 1),
        ):
            for _ in range(15):
                hessian = linear + np.diag(well.deriv(2)(u))
                u = u - np.linalg.lstsq(hessian, linear @ u + well.deriv()(u), rcond=1e-8)[0]
            values = np.delete(np.linalg.eigvalsh(hessian), index)
            assert (values < 0).sum() == index and np.ptp(u) > 0.3
            length = np.linalg.norm(np.fft.ifft(k * np.fft.fft(u)))
            energy = 30 * np.mean(u * (linear @ u) / 2 + well(u))
            terms.append(2 * energy / 5e-4 + np.log(abs(values)).sum() / 2 - np.log(length))
        return terms[1] - terms[0] + np.log(2 * np.pi / -values[0])

    domain = fi.interval(0, 30, cells=24, periodic=True)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    state, dx = fem.Function(space), domain.dx
    (u, z), (v, w) = state, ufl.TestFunction(space)
    drift = (u * (1 - u) * (u - 0.2) - 0.2 * z) * v - stiffness(u, v)
    drift += (u - z) * w - 100 * stiffness(z, w)
    forcing = fi.white_noise(domain) * v * dx
    model = fi.Model(state, mass=u * v * dx, drift=drift * dx, forcing=forcing)
    result = cross(model, [lambda x: 0.9 * np.exp(-(((x[0] - 15) / 6) ** 4)), 0.3], [0, 0])
    exact = math.exp(2 * reference(200) - reference(100))
    assert holds(fi.rate(model, result, epsilon=5e-4), 5e-4, exact, 0.01)
    request.getfixturevalue("by_path")
    assert holds(fi.rate(model, result, tolerance=0.05), 5e-4, exact, 0.25)


def test_a_start_that_may_have_any_phase(request):
    """From the circle of radius 1 over that of radius 2: one variable, but for their lengths."""

    def drift(x, y):
        square = x * x + y * y
        gain = -(square - 1) * (square - 4) * (square - 9) / 50
        return [gain * x, gain * y]

    model, r = fi.sde(["x", "y"], drift=drift, sigma=1), np.polynomial.Polynomial([0, 1])
    force = -r * (r * r - 1) * (r * r - 4) * (r * r - 9) / 50
    action, slopes = -2 * force.integ(lbnd=1)(2), -force.deriv()(1) * force.deriv()(2)
    exact = 2 * np.pi / slopes**0.5 / 2 * math.exp(action / 0.05)
    result = cross(model, [1, 0], [3, 0])
    assert holds(fi.rate(model, result, epsilon=0.05), 0.05, exact, 1e-3)
    request.getfixturevalue("by_path")
    assert holds(fi.rate(model, result, epsilon=0.05), 0.05, exact, 0.041)
