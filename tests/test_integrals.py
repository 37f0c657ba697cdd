"""Integrals of the state, against closed forms."""

import math

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import demo, solve

import fem_instanton as fi
from fem_instanton.action.findings import digest
from fem_instanton.algebra.discretisation import discretise
from fem_instanton.algebra.equations import Equations
from fem_instanton.checks.residuals import times
from fem_instanton.dynamics.linear import Drift

SCHEMES = pytest.mark.parametrize("scheme", ["linear", "implicit"])


def line(cells=8, length=1, shape=None):
    domain = fi.interval(0, length, cells=cells)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2, shape))
    return domain, fem.Function(space), ufl.TestFunction(space), domain.dx


def heat(domain, u, v, source, diffusivity=1, **options):
    drift = (source * v - diffusivity * u.dx(0) * v.dx(0)) * domain.dx
    return fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v * domain.dx, **options)


def constant(domain, value):
    return fem.Constant(domain.mesh, float(value))


def damped_mean(rate, cells=8, length=1):
    """u_t = u_xx − rate ∫u + η. Without the integral, its Jacobian is singular."""
    domain, u, v, dx = line(cells, length)
    return heat(domain, u, v, -constant(domain, rate) * fi.integral(u * dx)), u, dx


@pytest.mark.parallel
@SCHEMES
def test_the_mean_is_an_ornstein_uhlenbeck_process(scheme):
    model, u, dx = damped_mean(1)
    problem = fi.Problem(model, start=0, end=fi.Event(u * dx, threshold=1), T=1, steps=50)
    action = solve(problem.replace(scheme=scheme)).action
    assert action == pytest.approx(1 / (1 - np.exp(-2)), rel=1e-3)


def test_an_observable_of_integrals_alone_is_not_integrated_again():
    """On a length of 2 the total has the variance (1 − e⁻⁴) / 2, and must reach 2."""
    model, u, dx = damped_mean(1, length=2)
    end = fi.Event(ufl.exp(fi.integral(u * dx)), threshold=np.exp(2))
    result = solve(fi.Problem(model, start=0, end=end, T=1, steps=100))
    assert result.action == pytest.approx(4 / (1 - np.exp(-4)), rel=1e-3)


def test_samples_and_the_prefactor():
    model, u, dx = damped_mean(1)
    problem = fi.Problem(model, start=0, end=fi.Event(u * dx, threshold=1), T=1, steps=50)
    result, epsilon = solve(problem), 0.02
    exact = math.erfc((epsilon * (1 - np.exp(-2))) ** -0.5) / 2
    assert fi.prefactor(problem, result).probability(epsilon) == pytest.approx(exact, rel=0.03)
    estimate = fi.sample(problem, epsilon=epsilon, samples=1000, instanton=result)
    assert estimate.probability == pytest.approx(exact, rel=0.3)


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [8, 150])
@pytest.mark.parametrize("rate", [-2, 20])
def test_the_spectrum(cells, rate):
    model, *_ = damped_mean(rate, cells)
    exact = sorted([-rate, -(np.pi**2), -4 * np.pi**2], reverse=True)
    assert fi.eigenvalues(model, 0, count=3) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parallel
def test_a_jacobian_is_the_drifts_derivative():
    """For a quadratic drift, central differences are exact."""
    domain, u, v, dx = line()
    model = heat(domain, u, v, u * fi.integral(u * domain.ds("left")) + fi.integral(u**2 * dx))
    discrete = discretise(Equations(model), domain, states=[u])
    drift, random = Drift(discrete), np.random.default_rng(domain.comm.rank)
    state, along, test = (drift.spread(row) for row in random.normal(size=(3, discrete.owned)))
    change = (drift(state + along) - drift(state - along)) / 2
    assert times(discrete.jacobian(state), along) == pytest.approx(change)
    pulled = times(discrete.jacobian(state).transpose(), test)
    defect = pulled @ along[drift.free] - change @ test[drift.free]
    assert domain.comm.allreduce(defect) == pytest.approx(0, abs=1e-9)
    twice = discrete.jacobian(state + along)
    twice.axpy(1, discrete.jacobian(state - along))
    assert times(twice, along) == pytest.approx(2 * change)


@pytest.mark.parallel
def test_a_string_whose_tension_follows_its_stretch():
    """u_t = (1 + ∫u_x²) u_xx + 3π² u rests at (2/π) sin πx, where the tension is 3."""
    domain, u, v, dx = line(16)
    ends = [domain.dirichlet(u.function_space, side, 0.0) for side in ("left", "right")]
    model = heat(domain, u, v, 3 * np.pi**2 * u, 1 + fi.integral(u.dx(0) ** 2 * dx), bcs=ends)
    rest = fi.steady_state(model, lambda x: 4 * x[0] * (1 - x[0]))
    assert domain.comm.allreduce(fem.assemble_scalar(fem.form(rest * dx))) == pytest.approx(
        4 / np.pi**2, rel=1e-4
    )
    exact = np.pi**2 * np.array([-4, -9])
    assert fi.eigenvalues(model, rest, count=2) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parallel
@SCHEMES
def test_stiff_integrals_take_long_steps(scheme):
    """Two feedbacks, 10⁴ times as fast as a step, hold u to the line t (1 + x), as its end does."""
    domain, u, v, dx = line()
    x, t = ufl.SpatialCoordinate(domain.mesh)[0], constant(domain, 0)
    end = fi.integral(u * domain.ds("left"))
    total, moment = (fi.integral(weight * (u - end * (1 + x)) * dx) for weight in (1, x))
    bcs = [domain.dirichlet(u.function_space, "left", t)]
    drift = ((1 + x - 1e5 * (total + x * moment)) * v - (u.dx(0) - end) * v.dx(0)) * dx
    model = fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v * dx, bcs=bcs, time=t)
    run = fi.simulate(model, 0, T=1, steps=10, scheme=scheme)
    assert run.sample([0.5, 1])[-1, :, 0] == pytest.approx([1.5, 2], rel=1e-3)


@SCHEMES
def test_taking_out_the_mean_conserves_the_total(scheme):
    domain, u, v, dx = line(length=8)
    model = heat(domain, u, v, u - u**3 - fi.integral((u - u**3) * dx) / fi.integral(1 * dx))
    end = fi.simulate(model, lambda x: 0.2 * x[0] - 0.7, T=4, steps=40, scheme=scheme).at(4)
    assert fem.assemble_scalar(fem.form(end * dx)) == pytest.approx(0.8, abs=1e-11)
    assert np.ptp(end.x.array) > 1.7


def test_an_integral_in_a_constraint_keeps_the_order():
    """a_t = −b with b = ∫a², so that a = 1 / (1 + t)."""
    domain, state, (v, w), dx = line(2, shape=(2,))
    a, b = state
    drift = (-b * v + (fi.integral(a**2 * dx) - b) * w) * dx
    model = fi.Model(state, drift=drift, forcing=fi.white_noise(domain) * v * dx, mass=a * v * dx)
    ends = [fi.simulate(model, 1, T=1, steps=n).sample([0.5])[-1, 0] for n in (20, 40)]
    coarse, fine = np.abs(np.array(ends) - [0.5, 0.25])
    assert coarse / fine == pytest.approx([4, 4], rel=0.1)
    assert fi.eigenvalues(model, 1, count=5).real.min() == pytest.approx(-2)


def entangled(scheme, domain):
    """Nested integrals of every kind, with data and the time in them, wherever they may stand."""
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v, weight = fem.Function(space), ufl.TestFunction(space), fem.Function(space)
    weight.interpolate(lambda x: 1 + x[0])
    dx, t = domain.dx, constant(domain, 0)
    mean = fi.integral((1 + t) * weight * u * dx)
    spread = fi.integral((u - mean) ** 2 * dx + u("+") ** 2 / 10 * domain.dS)
    edge = fi.integral(u**2 * domain.ds("right"))
    probe = fi.integral(domain.at(u, [0.3] * domain.mesh.geometry.dim))
    diffusion = (1 + spread) * ufl.inner(ufl.grad(u), ufl.grad(v))
    model = fi.Model(
        u,
        drift=(ufl.sin(mean * edge) * v - diffusion) * dx - probe * u * v * domain.ds("right"),
        forcing=(1 + mean**2) * fi.white_noise(domain) * v * dx,
        bcs=[domain.dirichlet(space, "left", 0.5)],
        time=t,
    )
    end = fi.Event(spread * probe + mean, threshold=2)
    return fi.Problem(model, start=0.5, end=end, T=0.5, steps=20, scheme=scheme)


@pytest.mark.slow
@pytest.mark.parallel
@SCHEMES
def test_derivatives_are_exact(scheme):
    problem = entangled(scheme, fi.interval(0, 1, cells=9))
    test = fi.taylor_test(problem, hessian=True)
    assert test.order == pytest.approx(3, abs=0.1) and test.asymmetry < 1e-9
    assert fi.taylor_test(problem, coordinates="theta").order == pytest.approx(2, abs=0.05)


def test_a_digest_sees_into_an_integral():
    domain, u, v, dx = line()
    gain = constant(domain, 1)
    models = [heat(domain, u, v, fi.integral(gain * u**power * dx)) for power in (1, 1, 2)]
    first, again, other = map(digest, models)
    gain.value = 2
    assert first == again and len({first, other, digest(models[0])}) == 3


def test_misplaced_integrals_are_refused():
    domain, u, v, dx = line()
    total, eta = fi.integral(u * dx), fi.white_noise(domain)
    model, weighted = heat(domain, u, v, total), fi.Target(1, penalty=1, weight=total)
    for cause, attempt in [
        ("takes a UFL form", lambda: fi.integral(u)),
        ("no test or trial", lambda: fi.integral(u * v * dx)),
        ("holds a noise", lambda: heat(domain, u, v, fi.integral(eta * dx))),
        ("another mesh", lambda: heat(domain, u, v, fi.integral(1 * line()[3]))),
        ("mass holds an integral", lambda: heat(domain, u, v, u, mass=total * u * v * dx)),
        ("weight holds", lambda: fi.Problem(model, start=0, end=weighted, T=1)),
        ("no value", lambda: domain.dirichlet(u.function_space, "left", total)),
        ("no value", lambda: fi.simulate(model, total, T=1, steps=1)),
        ("no value", lambda: fem.form(total * dx)),
        ("read as a number", lambda: math.exp(total)),
    ]:
        with pytest.raises(fi.InputError, match=cause):
            attempt()


def test_an_integral_may_not_fix_a_free_constant():
    domain, state, (v, w), dx = line(shape=(2,))
    a, b = state
    drift = ((b.dx(0) - a) * v - b.dx(0) * w.dx(0) + (a - fi.integral(b * dx)) * w) * dx
    model = fi.Model(state, drift=drift, forcing=fi.white_noise(domain) * v * dx, mass=a * v * dx)
    with pytest.raises(fi.InputError, match="up to a constant"):
        fi.simulate(model, 0, T=1, steps=10)


@pytest.mark.slow
def test_the_barrier_and_the_mean_time_with_a_potential():
    """The energy has the term (∫u)² / 4, and Eyring and Kramers' determinants have closed forms."""
    domain, u, v, dx = line(4)
    model = heat(domain, u, v, u - u**3 - fi.integral(u * dx) / 2)
    result = fi.transition(model, start=-0.7, end=0.7, progress=False)
    assert result.converged and result.action == pytest.approx(1 / 8, rel=5e-3)
    determinants = 0.5 * np.sin(1) / (np.sinh(0.5**0.5) / 0.5**0.5)
    time = fi.rate(model, result, progress=False).mean_time(0.05)
    exact = 4 * np.pi * determinants**0.5 * np.exp(2.5)
    assert time == pytest.approx(exact, rel=0.03)
    law = fi.rate(model, result, epsilon=0.05, progress=False)
    assert "the drift has a potential" in law.checks
    assert law.mean_time(0.05) == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_coarser_meshes_carry_the_data_and_the_points_of_an_integral():
    """A uniform noise keeps u uniform, so the drift is −u. The finest mesh counts as large."""
    domain = fi.rectangle((0, 0), (1, 1), cells=(64, 64))
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v, weight = fem.Function(space), ufl.TestFunction(space), fem.Function(space)
    weight.interpolate(lambda x: x[0])
    dx = domain.dx
    pull = fi.integral(weight * u * dx) + fi.integral(domain.at(u / 2, (0.3, 0.4)))
    drift = -(pull * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * dx
    model = fi.Model(u, drift=drift, forcing=fi.scalar_noise(domain) * v * dx)
    end = fi.Event(fi.integral(u * domain.ds("left")), threshold=1)
    result = solve(fi.Problem(model, start=0, end=end, T=1, steps=40), levels=2)
    assert result.action == pytest.approx(1 / (1 - np.exp(-2)), rel=1e-3)


@pytest.mark.slow
@SCHEMES
def test_a_constant_flux_through_a_channel(scheme):
    """A pressure gradient that balances the walls' drag turns any flow into Poiseuille's."""
    domain = fi.rectangle((0, 0), (1, 1), cells=(3, 4), periodic="x")
    cell = domain.mesh.basix_cell()
    parts = basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)
    space = fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))
    state, (v, q), dx = fem.Function(space), ufl.TestFunctions(space), domain.dx
    u, p = ufl.split(state)
    drag = -fi.integral(u[0].dx(1) * ufl.FacetNormal(domain.mesh)[1] * domain.ds)
    push = drag + 1e4 * (1 - fi.integral(u[0] * dx))
    stokes = p * ufl.div(v) + q * ufl.div(u) - ufl.inner(ufl.grad(u), ufl.grad(v))
    model = fi.Model(
        state,
        drift=(stokes + push * v[0]) * dx,
        forcing=fi.scalar_noise(domain) * v[0] * dx,
        mass=ufl.inner(u, v) * dx,
        bcs=[domain.dirichlet(space.sub(0), side, 0.0) for side in ("bottom", "top")],
    )
    start = [1, lambda x: np.sin(2 * np.pi * x[0]), 0]
    run = fi.simulate(model, start, T=1, steps=100, scheme=scheme)
    assert run.sample([[0.5, 0.5]])[-1, 0] == pytest.approx([1.5, 0, 0], abs=1e-6)
    assert fi.steady_state(model, 0).x.array.max() == pytest.approx(1.5)
    assert fi.eigenvalues(model, run.at(1), count=1) == pytest.approx(-4 * np.pi**2, rel=0.02)


@pytest.mark.slow
def test_the_active_field_against_heller_and_limmer(tmp_path):
    """Their 65 points leave the action 0.13 % under the continuum's, and the rate 1.3 % over."""
    summary, _ = demo("active_field", tmp_path, "--no-plot", "--cells", 24, "--tolerance", 5e-3)
    assert summary["converged"] and summary["action"] == pytest.approx(0.049427, rel=5e-3)
    assert summary["rate"] == pytest.approx(4.651e-4, rel=0.07)


def test_an_integral_in_the_forcing_is_read_in_the_models_calculus():
    """du = (∫u) dW has the solution exp(W − t/2) for Itô, and exp(W) for Stratonovich."""
    domain, u, v, dx = line(2)
    forcing = fi.integral(u * dx) * fi.scalar_noise(domain) * v * dx
    ends = []
    for calculus in ("ito", "stratonovich"):
        model = fi.Model(u, drift=-u.dx(0) * v.dx(0) * dx, forcing=forcing, calculus=calculus)
        ends.append(fi.simulate(model, 1, T=1, steps=20_000, epsilon=1).sample([0.5])[-1, 0, 0])
    assert np.log(ends[1] / ends[0]) == pytest.approx(0.5, abs=0.02)


def test_the_slope_by_data_within_an_integral():
    """With the rate k, the action is k / (1 − exp(−2k))."""
    domain, u, v, dx = line(4)
    rate, weight = constant(domain, 1), fem.Function(u.function_space)
    weight.x.array[:] = 1
    model = heat(domain, u, v, -fi.integral(rate * weight * u * dx))
    problem = fi.Problem(model, start=0, end=fi.Event(u * dx, threshold=1), T=1, steps=50)
    result, exact = solve(problem), (1 - 3 * np.exp(-2)) / (1 - np.exp(-2)) ** 2
    assert fi.sensitivity(problem, result, rate) == pytest.approx(exact, rel=1e-3)
    assert fi.sensitivity(problem, result, weight).x.array == pytest.approx(exact, rel=1e-3)


def test_a_transition_to_an_event_of_an_integral():
    """The mean climbs the potential m⁴/4 − m²/4, from its well to −0.3."""
    domain, u, v, dx = line(4)
    total = fi.integral(u * dx)
    end = fi.Event(ufl.exp(total), threshold=np.exp(-0.3))
    model = heat(domain, u, v, u - u**3 - total / 2)
    result = fi.transition(model, start=-0.7, end=end, progress=False)
    assert result.converged and result.action == pytest.approx((0.5 - 0.3**2) ** 2 / 2, rel=5e-3)


def test_a_kink_of_an_integral_is_noticed():
    domain, u, v, dx = line(4)
    model = heat(domain, u, v, -abs(fi.integral(u * dx) - 0.5) / 10)
    problem = fi.Problem(model, start=0, end=fi.Event(u * dx, threshold=1), T=1, steps=50)
    result = solve(problem, levels=1)
    with pytest.warns(fi.ResultWarning, match="kink"):
        fi.prefactor(problem, result)
