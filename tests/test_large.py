"""What only large meshes use. Their thresholds are lowered, so that small ones will do."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.integrate import quad
from support import ROOT, WORLD, heat, scalar_field, solve, stiffness
from zoo import PROBLEMS

import fem_instanton as fi
from fem_instanton.algebra.discretisation import discretise
from fem_instanton.algebra.equations import Equations
from fem_instanton.domains.cells import distribute, gather
from fem_instanton.domains.coarsening import coarsened
from fem_instanton.results import storage
from fem_instanton.runtime.options import petsc_defaults
from fem_instanton.solving.levels import single_level
from fem_instanton.stepping.native import Tape
from fem_instanton.stepping.stepper import Stepper


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr("fem_instanton.placement.meshes.LARGE", 0)
    monkeypatch.setattr("fem_instanton.algebra.inverse.LARGE", 0)
    for module in ("action.refinement", "transitions.request"):
        monkeypatch.setattr(f"fem_instanton.{module}.SMALL", 150)


def nagumo(domain):
    u, v = scalar_field(domain)
    drift = (u * (1 - u) * (u - 0.2) * v - stiffness(u, v)) * domain.dx
    return fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v * domain.dx)


@pytest.mark.parallel
@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_lanes_and_matrices_assemble_what_dolfinx_does(shape, large):
    domain = fi.rectangle((0, 0), (1, 2), cells=(3, 3), shape=shape)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    u, v, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain.mesh)
    given, k = fem.Function(space), fem.Constant(domain.mesh, 0.7)
    given.interpolate(lambda x: 1 + x[:2] ** 2)
    linear = -(k * given[0] * stiffness(u, v) + u[1] * v[0] / (1 + x[0])) + u[0] * v[1]
    rest = (ufl.sign(u[0]) + u[0] / (2 + u[1] ** 2) + ufl.exp(-abs(u[1]))) * v[0] + given[1] * v[1]
    rest += ufl.conditional(ufl.And(u[0] > 0, x[1] < 0.9), u[1], 2) * v[1] + (u[0] + 1) * k * v[0]
    drift = (linear + rest) * domain.dx + u[0] * v[1] * domain.ds("left")
    model = fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v[0] * domain.dx)
    u.interpolate(lambda x: np.sin(3 * x[:2] + x[[1, 0]] - 1))
    discrete = discretise(Equations(model), domain)
    stepper = Stepper(discrete, "linear", 0.01, u.x.array)
    kernel = stepper.kernel(model.forms.drift, {u: Tape(u.x.array)})
    assert kernel.c.product_count == 1
    expected = fem.assemble_vector(fem.form(model.forms.drift)).array
    assert kernel.assemble(discrete.size, 0.0) == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize("build", PROBLEMS)
def test_matrices_leave_the_derivatives_as_they_are(build, monkeypatch):
    problem = build(WORLD)
    if problem.model.domain.mesh.topology.dim == 1:
        pytest.skip("intervals use no matrices")
    expected = fi.taylor_test(problem, coordinates="plain")
    monkeypatch.setattr("fem_instanton.placement.meshes.LARGE", 0)
    found = fi.taylor_test(problem, coordinates="plain")
    assert (found.cost, found.slope) == pytest.approx((expected.cost, expected.slope), rel=1e-11)


@pytest.mark.parallel
@pytest.mark.parametrize("wind", [0, 2])
def test_an_approximate_inverse_keeps_the_gradient_exact(wind, large):
    domain = fi.rectangle((0, 0), (24, 12), cells=(48, 24))
    u, v = scalar_field(domain)
    drift = (u - u**3 - fem.Constant(domain.mesh, 1.0 * wind) * u.dx(0)) * v - stiffness(u, v)
    model = fi.Model(u, drift=drift * domain.dx, forcing=fi.white_noise(domain) * v * domain.dx)
    problem = fi.Problem(model, start=0.3, end=fi.Target(1, penalty=1), T=1, steps=8)
    assert single_level(problem, share=True).stepper.inverse
    inexact = fi.taylor_test(problem, coordinates="plain")
    assert inexact.order == pytest.approx(2, abs=0.02)
    with petsc_defaults({"pc_type": "lu"}):
        exact = fi.taylor_test(problem, coordinates="plain")
    assert inexact.cost == pytest.approx(exact.cost, rel=1e-3)


def lattice():
    mesh = dmesh.create_unit_square(MPI.COMM_SELF, 9, 12, dmesh.CellType.quadrilateral)
    mesh.geometry.x[:, 0] **= 2
    domain = fi.Domain(mesh)
    domain.name_boundary("inlet", lambda x: x[0] < 1e-9)
    return domain


@pytest.mark.parametrize("name", ["dumbbell", "elbow", "lattice"])
def test_a_coarser_mesh_keeps_the_shape_and_the_names(name):
    file = ROOT / "meshes" / f"{name}.msh"
    fine = lattice() if name == "lattice" else fi.read_mesh(file, comm=MPI.COMM_SELF)
    cells = gather(fine)
    coarse = distribute(MPI.COMM_SELF, coarsened(cells, cells.groups.keys()))
    assert coarse.layout.cell_count < 0.4 * fine.layout.cell_count
    for measure in (lambda d: d.dx, lambda d: d.ds, lambda d: d.ds("inlet")):
        sizes = [fem.assemble_scalar(fem.form(1 * measure(d))) for d in (fine, coarse)]
        assert sizes[1] == pytest.approx(sizes[0], rel=0.05)


@pytest.mark.parallel
def test_a_file_gets_coarse_levels_and_any_budget_one_action(large, capsys):
    domain = fi.read_mesh(ROOT / "meshes" / "dumbbell.msh")
    model = heat(domain)
    area = WORLD.allreduce(fem.assemble_scalar(fem.form(1 * domain.dx)))
    end = fi.Event(model.state * domain.dx, threshold=1)
    problem = fi.Problem(model, start=0, end=end, T=1, steps=40)
    exact = 1 / (area * (1 - np.exp(-2)))  # the mean is an Ornstein–Uhlenbeck process
    result = fi.solve(problem)
    assert result.history["level"].max() >= 2
    assert result.action == pytest.approx(exact, rel=1e-3)
    path = 8 * 40 * model.state.function_space.dofmap.index_map.size_global
    assert fi.solve(problem, memory=16 * path).action == pytest.approx(exact, rel=1e-3)
    assert WORLD.rank or "gradient steps" in capsys.readouterr().out


def test_gradient_steps_find_the_action_of_lmvm():
    model = fi.sde(["x"], drift=lambda x: x - x**3, sigma=1)
    problem = fi.Problem(
        model,
        start=-1,
        end=fi.Event(model.state[0] * model.domain.dx, threshold=-0.3),
        T=6,
        steps=200,
    )
    exact = -2 * quad(lambda x: x - x**3, -1, -0.3)[0]
    assert solve(problem, memory=14 * 8 * 200).action == pytest.approx(exact, rel=2e-3)


@pytest.mark.parallel
def test_a_transition_is_followed_from_a_coarse_mesh(large, capsys):
    """In a narrow strip, the cheapest droplet is half of that on a line, at one end."""
    result = fi.transition(nagumo(fi.rectangle((0, 0), (12, 1), cells=(48, 4))), start=0, end=1)

    def potential(u):
        return u**4 / 4 - 0.4 * u**3 + 0.1 * u**2

    top = 0.8 - 0.24**0.5
    exact = 2 * quad(lambda u: (2 * potential(u)) ** 0.5, 0, top)[0]
    assert result.converged and result.action == pytest.approx(exact, rel=0.01)
    assert result.path.sample([[6, 0.5]])[-1] == pytest.approx(1, abs=0.01)
    assert WORLD.rank or capsys.readouterr().out.count("Ways out") == 1


def test_a_long_path_is_not_checkpointed_and_resumes_from_below(large, monkeypatch, tmp_path):
    monkeypatch.setattr("fem_instanton.solving.run._LONG", 0)
    domain = fi.rectangle((0, 0), (1, 1), cells=32)
    model, file = heat(domain), tmp_path / "checkpoint.h5"
    end = fi.Event(model.state * domain.dx, threshold=1)
    problem = fi.Problem(model, start=0, end=end, T=1, steps=40)
    solve(problem, checkpoint=file, checkpoint_interval=1e-9)
    assert storage.read(file, "checkpoint", WORLD)[0].layout.cell_count == 2 * 16**2
    resumed = solve(problem, checkpoint=file, resume=True)
    assert resumed.action == pytest.approx(1 / (1 - np.exp(-2)), rel=1e-3)
