"""Mass forms: incompressible flow, Cahn–Hilliard and weighted masses, against exact solutions."""

import runpy

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from support import ROOT, WORLD, heat, integral, scalar_field, solve, stiffness, warned
from ufl import div, dot, grad, inner

import fem_instanton as fi
from fem_instanton.solving.levels import single_level

TAU, OU = 2 * np.pi, 1 / (1 - np.exp(-2))
SCHEMES = ["linear", "implicit"]


def flow(domain, viscosity=1.0, degrees=(2, 1), walls=None, mass=True, force=None):
    """Navier–Stokes under white noise. `walls` maps boundaries to their velocities."""
    cell, dim, dx = domain.mesh.basix_cell(), domain.mesh.geometry.dim, domain.dx(degree=5)
    parts = [basix.ufl.element("P", cell, k, shape=s) for k, s in zip(degrees, [(dim,), None])]
    space = fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))
    state = fem.Function(space)
    (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(space)
    nu = fem.Constant(domain.mesh, viscosity)
    drift = (p * div(v) + q * div(u) - nu * stiffness(u, v) - dot(grad(u) * u, v)) * dx
    return fi.Model(
        state,
        drift=drift + dot(force, v) * dx if force else drift,
        forcing=dot(fi.white_noise(domain, components=dim), v) * dx,
        mass=inner(u, v) * dx if mass else None,
        bcs=[domain.dirichlet(space.sub(0), name, value) for name, value in (walls or {}).items()],
        names=[*("ux", "uy", "uz")[:dim], "p"],
    )


def torus(cells, comm=WORLD):
    options = {"periodic": True, "shape": "quadrilateral", "comm": comm}
    return fi.rectangle((0, 0), (TAU, TAU), cells=cells, **options)


def cahn_hilliard(mobility=lambda c: 1, cells=16, comm=WORLD, mass=True):
    domain = fi.interval(0, np.pi, cells=cells, comm=comm)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    state, (v, w), dx = fem.Function(space), ufl.TestFunction(space), domain.dx
    c, mu = state
    return fi.Model(
        state,
        mass=c * v * dx if mass else None,
        drift=(stiffness(c, w) + (c**3 - c - mu) * w - mobility(c) * stiffness(mu, v)) * dx,
        forcing=ufl.sqrt(mobility(c)) * fi.white_noise(domain) * v.dx(0) * dx,
        names=["c", "mu"],
    )


def cavity(comm, dim=2):
    if dim == 2:
        domain = fi.rectangle((0, 0), (1, 1), cells=3, comm=comm)
    else:
        domain = fi.box((0, 0, 0), (1, 1, 1), cells=2, shape="hexahedron", comm=comm)
    lid = [lambda x: np.prod(4 * x[: dim - 1] * (1 - x[: dim - 1]), axis=0), *[0] * (dim - 1)]
    return flow(domain, 0.1, walls=dict.fromkeys(domain.boundaries, 0) | {"top": lid})


CONSTRAINED = {  # with a start that meets no constraint
    "cavity": (cavity, [lambda x: x[0] * x[1], 0.3, 0]),
    "cube": (lambda comm: cavity(comm, 3), [lambda x: x[0] * x[1], 0.3, 0, 0]),
    "Cahn–Hilliard": (lambda comm: cahn_hilliard(cells=6, comm=comm), [lambda x: np.cos(x[0]), 0]),
    "mobility": (
        lambda comm: cahn_hilliard(lambda c: 1 + c**2, 6, comm),
        [lambda x: np.cos(x[0]), 0],
    ),
}


def constrained(name, comm=WORLD, **options):
    build, start = CONSTRAINED[name]
    return fi.Problem(build(comm), start=start, end=fi.Target(1, penalty=3), T=0.2, **options)


@pytest.mark.parametrize("name", CONSTRAINED)
def test_derivatives_are_exact(name):
    problem = constrained(name, steps=4)
    for scheme in SCHEMES:
        test = fi.taylor_test(problem.replace(scheme=scheme), hessian=name != "cube")
        order = np.log2(test.remainders[0] / test.remainders[1])  # later ones are at rounding
        assert order == pytest.approx(2 + (name != "cube"), abs=0.1)
    assert fi.taylor_test(problem, coordinates="theta").order == pytest.approx(2, abs=0.05)


@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size == 1, reason="compares several ranks with one")
@pytest.mark.parametrize("name", CONSTRAINED)
def test_ranks_agree(name):
    shared, alone = (constrained(name, comm, steps=4) for comm in (WORLD, MPI.COMM_SELF))
    for scheme in SCHEMES:
        ours, theirs = (
            fi.taylor_test(p.replace(scheme=scheme), coordinates="plain") for p in (shared, alone)
        )
        assert (ours.cost, ours.slope) == pytest.approx((theirs.cost, theirs.slope), rel=1e-8)


@pytest.mark.filterwarnings("ignore::fem_instanton.ResultWarning")
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("name", CONSTRAINED)
def test_all_fields_have_order_two(name, scheme):
    build, start = CONSTRAINED[name]
    model = build(WORLD)
    ends = [fi.simulate(model, start, T=0.2, steps=n, every=n, scheme=scheme) for n in (16, 32, 64)]
    for field in model.names:
        coarse, middle, fine = (run[field].array[-1] for run in ends)
        order = np.log2(np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine))
        assert 1.75 < order < 2.6, field


@pytest.mark.parallel
def test_the_taylor_green_vortex_from_a_start_that_is_not_solenoidal():
    start = [
        lambda x: np.sin(x[0]) * (np.cos(x[1]) + 0.5),
        lambda x: -np.cos(x[0]) * np.sin(x[1]),
        7,
    ]
    run = fi.simulate(flow(torus(12), 0.5), start, T=0.5, steps=40)
    x, y = TAU / 12 * np.array([1, 4])
    for t, values in zip(run.times[::20], run.sample([(x, y)])[::20, 0]):
        velocity = np.exp(-t) * np.array([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])
        assert values[:2] == pytest.approx(velocity, abs=5e-3 if t else 0.03)
    pressure = (1 + np.cos(2 * TAU / 12)) / 4 * np.exp(-1)
    assert run["p"].sample([(0, TAU / 12)])[-1, 0, 0] == pytest.approx(pressure, rel=0.1)


@pytest.mark.parallel
def test_stokes_flow_has_the_probabilities_of_its_modes(folder):
    """The pressure takes up the second term of the observable."""
    model = flow(domain := torus(6))
    x = ufl.SpatialCoordinate(domain.mesh)
    mode = model.state[0] * (ufl.sin(x[1]) + ufl.sin(x[0])) * 2**0.5 / TAU
    problem = fi.Problem(model, start=0, end=fi.Event(mode, threshold=0.01), T=1, steps=20)
    result = solve(problem)
    assert result.action == pytest.approx(1e-4 * OU, rel=0.01)
    sharp = fi.prefactor(problem, result, tolerance=0.01)
    assert sharp.value == pytest.approx((2 * result.action) ** -0.5, rel=0.01)
    sampled = fi.sample(problem, epsilon=1e-5, samples=250, instanton=result, confidence=0.999)
    assert sampled.interval[0] < sharp.probability(1e-5) < sampled.interval[1]
    assert fi.eigenvalues(model, 0, count=6) == pytest.approx([0, 0, -1, -1, -1, -1], abs=0.01)
    result.save(folder / "flow.h5")
    loaded, place = fi.load(folder / "flow.h5"), [(1, 2)]
    assert loaded.path.sample(place) == pytest.approx(result.path.sample(place))
    assert loaded.path.space.sub(0).value_shape == (2,)
    loaded.path.plot(folder / "flow.png", times=[1])


@pytest.mark.parametrize("mobility", [lambda c: 1, lambda c: 0.5 + c**2], ids=["even", "varying"])
def test_conserved_noise_costs_twice_the_free_energy(mobility):
    end = fi.Target([lambda x: 0.8 + 0.5 * np.cos(x[0]), 0], tolerance=1e-3)
    problem = fi.Problem(cahn_hilliard(mobility), start=[0.8, 0], end=end, T=3, steps=150)
    rise = np.pi * (0.25 / 4 + (3 * 0.64 - 1) * 0.25 / 4 + 3 * 0.5**4 / 32)
    assert solve(problem).action == pytest.approx(2 * rise, rel=0.01)


def test_an_interface_turns_round_under_conserved_noise():
    """On [0, 4] the saddle between the two is the even mixture."""
    domain = fi.interval(0, 4, cells=10)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    state, (v, w), dx = fem.Function(space), ufl.TestFunction(space), domain.dx
    c, mu = state
    drift = (stiffness(c, w) + (c**3 - c - mu) * w - stiffness(mu, v)) * dx
    model = fi.Model(
        state, mass=c * v * dx, drift=drift, forcing=fi.white_noise(domain) * v.dx(0) * dx
    )
    start, end = ([lambda x, s=s: s * np.cos(np.pi * x[0] / 4), 0] for s in (0.7, -0.7))
    result, rest = (
        fi.transition(model, start=start, end=end, progress=False),
        fi.steady_state(model, start),
    )
    energy = integral(
        domain, (stiffness(rest[0], rest[0]) / 2 + rest[0] ** 4 / 4 - rest[0] ** 2 / 2) * dx
    )
    assert result.action == pytest.approx(-2 * energy, rel=0.01)
    k = np.pi / 4
    assert result.legs[0].unstable_rate == pytest.approx(k**2 * (1 - k**2), rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("trial", [False, True], ids=["linear", "bilinear"])
def test_a_weighted_mass_and_one_with_gradients(trial):
    """(1 − ∂ₓ²) u_t · 3 = u_xx + η moves cos x as 6 a' = −a + η."""
    domain = fi.interval(0, np.pi, cells=12)
    (u, v), dx = scalar_field(domain, 2), domain.dx
    w = ufl.TrialFunction(u.function_space) if trial else u
    mass, forcing = 3 * (w * v + stiffness(w, v)) * dx, fi.white_noise(domain) * v * dx
    model = fi.Model(u, mass=mass, drift=-stiffness(u, v) * dx, forcing=forcing)
    mode = u * ufl.cos(ufl.SpatialCoordinate(domain.mesh)[0]) * (2 / np.pi) ** 0.5
    problem = fi.Problem(model, start=0, end=fi.Event(mode, threshold=1), T=6, steps=50)
    assert solve(problem).action == pytest.approx(6 * OU, rel=1e-3)


@pytest.mark.parallel
def test_flow_through_a_gmsh_channel():
    """What comes in goes out, with noise or without, and the open outlet fixes the pressure."""
    domain = fi.read_mesh(ROOT / "tests" / "data" / "channel.msh")
    domain.name_boundary("inlet", lambda x: x[0] < 1e-9)
    domain.name_boundary("outlet", lambda x: x[0] > 3.5 - 1e-9)
    domain.name_boundary("walls", lambda x: abs(x[0] - 1.75) < 1.75 - 1e-9)
    model = flow(domain, 0.5, walls={"walls": 0, "inlet": [lambda x: 16 * x[1] * (0.5 - x[1]), 0]})
    steady = fi.steady_state(model, 0)
    drop = integral(domain, steady[2] * domain.ds("inlet")) / 0.5
    lubrication = 12 * 0.5 / 3 * 3.5 / 0.6 * (0.5**-2 - 0.8**-2)  # 12 ν Q ∫ dx / h³
    assert drop == pytest.approx(lubrication, rel=0.03)
    x = ufl.SpatialCoordinate(domain.mesh)
    swerve = model.state[1] * ufl.exp(-((x[0] - 2) ** 2))
    result = solve(
        fi.Problem(model, start=steady, end=fi.Event(swerve, threshold=0.04), T=0.5, steps=40)
    )
    last = result.path.at(0.5)
    assert integral(domain, last[0] * domain.ds("outlet")) == pytest.approx(1 / 3)
    assert integral(domain, last[1] * ufl.exp(-((x[0] - 2) ** 2)) * domain.dx) == pytest.approx(
        0.04, 1e-3
    )


@pytest.mark.parallel
def test_the_field_split_gives_the_same_gradient(monkeypatch):
    problem = constrained("cavity", steps=2)
    direct = fi.taylor_test(problem, coordinates="plain")
    monkeypatch.setattr("sys.argv", ["program", "-pc_type", "fieldsplit"])
    for scheme in SCHEMES[: 1 + (WORLD.size == 1)]:
        split = fi.taylor_test(problem.replace(scheme=scheme), coordinates="plain")
        assert split.order == pytest.approx(2, abs=0.05)
        assert scheme != "linear" or split.slope == pytest.approx(direct.slope, rel=1e-7)


def test_the_field_split_takes_about_as_many_iterations_on_a_finer_mesh(monkeypatch):
    problem = constrained("cavity", steps=2)
    monkeypatch.setattr("sys.argv", ["program", "-pc_type", "fieldsplit"])
    counts = []
    for cells in (12, 36):
        domain = fi.rectangle((0, 0), (1, 1), cells=cells, shape="quadrilateral")
        model = flow(domain, 0.1, walls=dict.fromkeys(domain.boundaries, 0))
        sweeps = single_level(problem.replace(model=model, start=0), share=True).sweeps
        assert sweeps.forward(np.random.default_rng(0).standard_normal(sweeps.z.shape))
        counts.append(sweeps.stepper.ksp.its)
    assert counts[1] < 1.6 * counts[0]


def test_convection_near_its_onset_follows_the_normal_form():
    """The barrier is growth · A² / 2s², for the amplitude A and the noise s along the mode."""
    demo = runpy.run_path(str(ROOT / "demos" / "convection.py"))
    rayleighs = np.array([1700.0, 1720.0])
    rates = [fi.eigenvalues(demo["convection"](Ra, cells=2), 0)[0].real for Ra in rayleighs]
    model = demo["convection"](np.polyval(np.polyfit(rates, rayleighs, 1), 0.04), cells=2)
    space, floor = model.state.function_space, model.domain.ds("bottom")
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    forms = ufl.derivative(model.drift, model.state), ufl.derivative(model.mass, model.state)
    fixed = np.concatenate([bc.dof_indices()[0] for bc in model.forms.bcs])
    free = np.setdiff1d(
        np.arange(len(model.state.x.array)), [*fixed, space.sub(1).dofmap.list[0, 0]]
    )
    jacobian, mass, flux = (
        fem.assemble_matrix(fem.form(form)).to_dense()[np.ix_(free, free)]
        for form in (*forms, trial[3] * test[3] * floor)
    )
    values, left, _ = scipy.linalg.eig(jacobian, mass, left=True)
    leading = np.where(abs(values) < 1e5, values.real, -np.inf).argmax()
    growth, adjoint = values[leading].real, left[:, leading].real
    start, end = (demo["tilted"](sense, 1.25) for sense in (1, -1))
    result = fi.transition(model, start=start, end=end, tolerance=0.02, progress=False)
    amplitude = adjoint @ mass @ result.path.array[0][free]
    assert 0 < growth < 0.05
    assert result.action == pytest.approx(
        growth * amplitude**2 / 2 / (adjoint @ flux @ adjoint), rel=0.05
    )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("boundary", [None, "left"])
def test_white_noise_is_as_accurate_as_quadratic_simplices(dim, boundary):
    """With 8 cells a wavelength. For u_t = −u + η a moment's variance is that of its weight."""
    domain = [fi.rectangle, fi.box][dim - 2]((0,) * dim, (1,) * dim, cells=(2, 8, 2)[:dim])
    (u, v), measure = scalar_field(domain, 2), domain.ds(boundary) if boundary else domain.dx
    model = fi.Model(u, drift=-u * v * domain.dx, forcing=fi.white_noise(domain) * v * measure)
    wave = 2**0.5 * ufl.cos(TAU * ufl.SpatialCoordinate(domain.mesh)[1])
    problem = fi.Problem(model, start=0, end=fi.Event(u * wave, threshold=1), T=1, steps=30)
    assert solve(problem, levels=1).action == pytest.approx(OU, rel=5e-3)


@pytest.mark.parallel
def test_a_field_that_looks_algebraic_is_named():
    with warned(r"'p' looks like a Lagrange multiplier.*mass="):
        flow(torus(3), mass=False)
    with warned(r"'mu' looks like.*auxiliary"):
        cahn_hilliard(mass=False)


@pytest.mark.parallel
def test_bad_masses_and_unstable_pairs_are_refused():
    model = heat(domain := fi.interval(0, 1, cells=4))
    u, v, t = model.state, model.drift.arguments()[0], fem.Constant(domain.mesh, 0.0)
    trial = ufl.TrialFunction(u.function_space)
    for mass, message in [
        (u**2 * v, "linear in the state"),
        (u * trial * v, "linear in the state"),
        ((u + 1) * v, "linear in the state"),
        ((1 + t) * u * v, "depend on time"),
    ]:
        with pytest.raises(fi.InputError, match=message):
            fi.Model(u, drift=model.drift, forcing=model.forcing, mass=mass * domain.dx, time=t)
    with pytest.raises(fi.InputError, match="unstable pair"):
        flow(torus(3), degrees=(1, 1))
    closed = flow(torus(3))
    with pytest.raises(fi.InputError, match="only up to a constant"):
        solve(fi.Problem(closed, start=0, end=fi.Event(closed.state[2], threshold=1), T=1, steps=2))
