"""Eigenvalues and steady states with clusters, Hopf pairs and algebraic fields; their checks."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from support import WORLD, bistable, scalar_field, solve, stiffness, warned

import fem_instanton as fi
from fem_instanton.algebra import direct, eigensolver
from fem_instanton.checks.equilibria import check_equilibrium
from fem_instanton.checks.spectra import check_eigenpairs, check_growth
from fem_instanton.dynamics import spectrum, steady
from fem_instanton.dynamics.linear import Drift
from fem_instanton.dynamics.placed import placed
from fem_instanton.placement import ranks


@pytest.fixture(autouse=True)
def all_ranks(monkeypatch):
    """However small the mesh."""
    monkeypatch.setattr(ranks, "SHARE", 1)


def linear(cells, reactions, diffusions, units=None, time=1.0, length=1.0, periodic=False):
    """u_t = D u_xx + A u in linear elements, and all of its eigenvalues from the rightmost."""
    domain, count = fi.interval(0, length, cells=cells, periodic=periodic), len(reactions)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1, (count,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    units, diffusions = np.array(units or [1.0] * count), np.array(diffusions, float)
    diffusions = np.diag(diffusions) if diffusions.ndim == 1 else diffusions
    A, D = (
        fem.Constant(domain.mesh, units[:, None] * np.array(m) / units / time)
        for m in (reactions, diffusions)
    )
    drift = (ufl.dot(A * u, v) - ufl.inner(D * ufl.grad(u), ufl.grad(v))) * domain.dx
    model = fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v[0] * domain.dx)
    cosines = np.cos(np.pi / cells * (2 * np.arange(cells) if periodic else np.arange(cells + 1)))
    squares = 6 * (cells / length) ** 2 * (1 - cosines) / (2 + cosines)
    values = np.linalg.eigvals(reactions - squares[:, None, None] * diffusions).ravel()
    return model, values[np.argsort(-values.real)] / time


def fast_pair(growth, frequency, diffusion):
    """An oscillation, beside a field whose slow modes all lie nearer to the origin."""
    reactions = [[growth, -frequency, 0], [frequency, growth, 0], [1, 0, -0.05]]
    return reactions, [diffusion, diffusion, 1e-4]


SYSTEMS = {
    "cluster": ([[-1.4, -1], [0.1, -0.5]], [1, 0]),
    "saddle before a cluster": ([[1, -1], [0.1, -0.5]], [1, 0]),
    "equal": ([[-1, 0], [1, -0.5]], [1, 0]),
    "slow pair": ([[0.2, -1], [0.1, -0.05]], [0.01, 1e-6]),
    "fast pair": fast_pair(0.1, 30, 1),
    "very fast pair": fast_pair(0.1, 3000, 1),
    "cluster of pairs": fast_pair(0.02, 50, 1e-3),
    "fast growth": ([[500, 0], [1, -0.05]], [100, 1e-4]),
    "waves": ([[0, 1], [-2, -0.2]], [[0, 0], [1, 0]]),
    "conserved": ([[-1, 1], [1, -1]], [1, 0.01]),
}


@pytest.mark.parametrize("cells", [40, 300], ids=["dense", "Arnoldi"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_rightmost_are_found_in_any_units(name, cells):
    count = len(SYSTEMS[name][0])
    for units, time in [(None, 1), ([1e-7, 1e6, 1e2][:count], 1e5)]:
        model, exact = linear(cells, *SYSTEMS[name], units, time)
        found = fi.eigenvalues(model, 0, count=6)
        assert found.real * time == pytest.approx(exact[:6].real * time, rel=1e-5, abs=1e-6)
        assert abs(found[:, None] - exact).min(1).max() < 1e-5 * abs(found).max()


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [10, 70], ids=["dense", "Arnoldi"])
def test_ranks_share_the_search(cells):
    model, exact = linear(cells, *fast_pair(0.1, 300, 1))
    assert fi.eigenvalues(model, 0, count=1).real == pytest.approx(exact[:1].real)


def test_double_eigenvalues_come_twice_with_two_vectors():
    model, exact = linear(200, [[-1, 0], [0, -900]], [1, 1], periodic=True)
    values, vectors = fi.eigenvectors(model, 0, count=5)
    assert values == pytest.approx(exact[:5]) and not values.imag.any()
    rows = np.hstack(WORLD.allgather(np.array([v.x.array for v in vectors])))
    assert np.linalg.cond(rows) < 100


def two_fields(cells, drift, length=1.0):
    """u evolves and c is algebraic. `drift` also gets test functions, and makes Constants."""
    domain = fi.interval(0, length, cells=cells)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    state, (v, w), dx = fem.Function(space), ufl.TestFunction(space), domain.dx(degree=6)
    form = drift(*state, v, w, lambda value: fem.Constant(domain.mesh, float(value)))
    forcing = fi.white_noise(domain) * v * dx
    return fi.Model(state, mass=state[0] * v * dx, drift=form * dx, forcing=forcing)


def screened(cells, reach, unit=1.0):
    def drift(u, c, v, w, constant):
        c = c / constant(unit)
        bistable = (2 * u - u**3 - c) * v - stiffness(u, v)
        return bistable + (u - c) * w - constant(reach) * stiffness(c, w)

    return two_fields(cells, drift)


def film(cells):
    def drift(h, p, v, w, _):
        return -(h**3) * stiffness(p, v) + (h**-3 - h**-6 - p) * w + stiffness(h, w)

    return two_fields(cells, drift, 14)


@pytest.mark.parametrize(
    ("cells", "reach", "unit"),
    [(20, 1, 1e9), (20, 1e6, 1), (128, 1e3, 1e-9), (128, 1e6, 1), (1000, 1, 1), (128, 1e-6, 1e5)],
)
def test_a_screened_field(cells, reach, unit):
    model = screened(cells, reach, unit)
    rest = fi.steady_state(model, [lambda x: 1.2 + 0.1 * x[0], 0])
    assert rest.x.array.reshape(-1, 2) / [1, unit] == pytest.approx(1, rel=1e-6)
    exact = [-2, -1 - np.pi**2 - 1 / (1 + reach * np.pi**2)]
    assert fi.eigenvalues(model, rest, count=2) == pytest.approx(exact, rel=2e-4)


@pytest.mark.parametrize("cells", [24, 150, 1000])
def test_a_film_keeps_its_volume_and_flattens(cells):
    model, k = film(cells), np.pi / 14
    rest = fi.steady_state(model, [lambda x: 3 + 0.1 * np.cos(k * x[0]), 0])
    assert rest.x.array.reshape(-1, 2) / [3, 3.0**-3 - 3.0**-6] == pytest.approx(1, rel=1e-4)
    decay = 27 * k**2 * (k**2 - 3 * 3.0**-4 + 6 * 3.0**-7)
    assert fi.eigenvalues(model, rest, count=2) == pytest.approx([0, -decay], abs=1e-3 * decay)


def cavity(cells, viscosity):
    """A pressure viscosity · (x − ½) balances a uniform force."""
    domain = fi.rectangle((0, 0), (1, 1), cells=cells)
    parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in [(2, (2,)), (1, None)]]
    space = fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))
    state, nu, dx = fem.Function(space), fem.Constant(domain.mesh, viscosity), domain.dx
    (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(space)
    return fi.Model(
        state,
        mass=ufl.dot(u, v) * dx,
        drift=(p * ufl.div(v) + q * ufl.div(u) - nu * stiffness(u, v) + nu * v[0]) * dx,
        forcing=fi.white_noise(domain) * v[0] * dx,
        bcs=[domain.dirichlet(space.sub(0), domain.boundaries, 0)],
    )


@pytest.mark.parametrize(("cells", "viscosity"), [(5, 1e-9), (5, 1e9), (12, 1e-9), (12, 1e9)])
def test_stokes_flow_at_any_viscosity(cells, viscosity):
    """The first eigenvalue in a unit square is that of a clamped plate's buckling."""
    model = cavity(cells, viscosity)
    largest = WORLD.allreduce(abs(fi.steady_state(model, 0).x.array).max(), MPI.MAX)
    assert largest >= viscosity / 2 * (1 - 1e-8)
    assert viscosity < 1 or largest == pytest.approx(viscosity / 2)
    first = fi.eigenvalues(model, 0, count=1)[0]
    assert first / viscosity == pytest.approx(-52.344691, rel=15 / cells**4)


@pytest.mark.parallel
def test_constraints_add_no_eigenvalues():
    """18 free velocities, less 8 pressures beside the constant."""
    values = fi.eigenvalues(cavity(2, 1.0), 0, count=50)
    assert len(values) == 10 and (values.real < -52).all()


@pytest.mark.parallel
def test_the_direct_solver_finds_its_workspace(monkeypatch):
    """With a small viscous block, MUMPS puts off many more pivots than it foresees."""
    monkeypatch.setattr(direct, "_SMALL", 0)
    monkeypatch.setattr(direct, "_ROOM", 1)
    if not (here := placed(cavity(16, 1e-9), 0)):
        return
    matrix = Drift(here.discrete).restricted(here.discrete.jacobian(here.state))
    ksp, (x, rhs) = PETSc.KSP().create(matrix.comm), matrix.createVecs()
    ksp.setOperators(matrix)
    direct.factorise_directly(ksp)
    assert direct.set_up(ksp)
    assert ksp.pc.getFactorMatrix().getMumpsIcntl(14) > 1
    x.set(1.0)
    matrix.mult(x, rhs)
    ksp.solve(rhs, x)
    assert x.array == pytest.approx(1, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::fem_instanton.ResultWarning")
def test_implicit_stages_have_workspace_too(monkeypatch):
    monkeypatch.setattr(direct, "_SMALL", 0)
    run = fi.simulate(cavity(8, 1.0), 0, T=1, steps=2, scheme="implicit")
    assert WORLD.allreduce(abs(run.at(1).x.array).max(), MPI.MAX) == pytest.approx(0.5)


@pytest.mark.parametrize(("entry", "words"), [(1.0, "singular"), (np.nan, "not finite")])
@pytest.mark.parametrize("small", [0, 10], ids=["MUMPS", "UMFPACK"])
def test_the_direct_solver_says_why_it_fails(entry, words, small, monkeypatch):
    monkeypatch.setattr(direct, "_SMALL", small)
    matrix = PETSc.Mat().createDense((2, 2), array=np.full((2, 2), entry), comm=MPI.COMM_SELF)
    with pytest.raises(fi.SolverError, match=words):
        direct.DirectSolver(matrix.convert("aij"))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("reaction", "floating"),
    [(lambda u, c: u - c, []), (lambda u, c: u - c**3, []), (lambda u, c: u, [1])],
    ids=["well mixed", "cubic", "potential"],
)
def test_only_a_constant_that_no_term_sees_is_free(reaction, floating):
    def drift(u, c, v, w, constant):
        return -u * v - stiffness(c, v) + reaction(u, c) * w - constant(1e9) * stiffness(c, w)

    here = placed(two_fields(64, drift), 0)
    assert not here or here.discrete.floating == floating


def test_newton_tells_a_missing_zero_from_a_failure():
    with pytest.raises(steady.NoSteadyState):
        fi.steady_state(fi.sde(["x"], drift=lambda x: 1 + x**2, sigma=1), 0.5)


@pytest.mark.parametrize("cells", [10, 2000])
def test_the_check_sees_a_state_that_is_not_steady(cells):
    if here := placed(bistable(fi.interval(0, 1, cells=cells)), 1.5**0.5):
        assert check_equilibrium(here.discrete, here.state, 0 * here.state).passed
        assert not check_equilibrium(here.discrete, 1.1 * here.state, 0 * here.state).passed


def test_the_checks_see_a_false_pair_and_a_missing_one():
    if not (here := placed(linear(100, *SYSTEMS["slow pair"])[0], 0)):
        return
    discrete, u = here.discrete, here.state
    found = spectrum.modes(Drift(discrete), u, 4)
    assert check_eigenpairs(discrete, u, found.values, found.vectors).passed
    assert not check_eigenpairs(discrete, u, 1.01 * found.values, found.vectors).passed
    assert not check_eigenpairs(discrete, u, found.values, found.vectors[::-1]).passed
    assert check_growth(discrete, u, found.values).passed
    assert not check_growth(discrete, u, np.array([-0.05, -0.06])).passed


def test_a_transient_growth_passes():
    """A shear amplifies a thousandfold before it decays."""
    model = fi.sde(["x", "y"], drift=lambda x, y: [1e4 * y - x, -y], sigma=1)
    assert fi.eigenvalues(model, 0) == pytest.approx([-1, -1], rel=1e-4)


def advected(speed, growth, walls=True):
    """u_t = u_xx − speed u_x + growth u, whose eigenvalues have a condition of e^(speed / 2)."""
    domain = fi.interval(0, 1, cells=400)
    (u, v), (c, a) = scalar_field(domain), (fem.Constant(domain.mesh, x) for x in (speed, growth))
    return fi.Model(
        u,
        drift=((a * u - c * u.dx(0)) * v - stiffness(u, v)) * domain.dx,
        forcing=fi.white_noise(domain) * v * domain.dx,
        bcs=[domain.dirichlet(u.function_space, ("left", "right"), 0)] if walls else [],
    )


def test_eigenvalues_that_rounding_decides_are_not_passed_off():
    exact = -(20**2) - (np.pi * np.arange(1, 5)) ** 2
    assert fi.eigenvalues(advected(40.0, 0.0), 0) == pytest.approx(exact, rel=2e-3)
    with pytest.raises(fi.SolverError, match="rounding"):  # stable, but rounding says otherwise
        fi.eigenvalues(advected(300.0, 1e4), 0, count=1)
    with warned("rounding"):
        assert fi.eigenvalues(advected(300.0, -1.0, walls=False), 0)[0] == pytest.approx(-1)


def test_a_drift_with_no_linear_part_has_zeros():
    model, _ = linear(150, [[0, 0], [0, 0]], [0, 0])
    assert list(fi.eigenvalues(model, 0)) == [0] * 4


def test_a_failed_check_means_more_care_and_then_an_error(monkeypatch):
    model, exact = linear(150, [[1, 0], [0, -1]], [1, 1])

    def overlook(efforts):
        def rightmost(pencil, count, slowest, fastest, effort):
            values, vectors = eigensolver.rightmost(pencil, count + 1, slowest, fastest, effort)
            kept = slice(1, None) if effort in efforts else slice(count)
            return values[kept], vectors[kept]

        monkeypatch.setattr(spectrum, "rightmost", rightmost)

    overlook([eigensolver.USUAL])
    assert fi.eigenvalues(model, 0, count=1) == pytest.approx(exact[:1])
    overlook([eigensolver.USUAL, eigensolver.CAREFUL])
    with pytest.raises(fi.SolverError, match="check that no run outgrows"):
        fi.eigenvalues(model, 0, count=1)
    monkeypatch.setattr(steady, "newton", lambda drift, guess, tolerance: guess)
    with pytest.raises(fi.SolverError, match="check that the drift vanishes"):
        fi.steady_state(model, 1)


def test_the_heap_does_not_change_a_bit():
    model = bistable(domain := fi.interval(0, 1, cells=9))
    end = fi.Event(model.state * domain.dx, threshold=1.5)
    problem = fi.Problem(model, start=lambda x: 1 + 0.1 * np.sin(9 * x[0]), end=end, T=1, steps=100)
    random, litter, answers = np.random.default_rng(0), [], set()
    for _ in range(20):
        litter += [
            PETSc.Vec().createSeq(n, comm=MPI.COMM_SELF) for n in random.integers(1, 3000, 5)
        ]
        answers.add(solve(problem).noise["eta"].array.tobytes())
    assert len(answers) == 1
