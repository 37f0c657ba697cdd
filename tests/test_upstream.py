"""The private and changing parts of DOLFINx and PETSc. If one has moved, mend upstream.py."""

import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import cpp, fem
from dolfinx import mesh as dmesh
from petsc4py import PETSc
from support import ROOT
from test_constraints import constrained

from fem_instanton.runtime import upstream
from fem_instanton.runtime.compiler import compile_form
from fem_instanton.solving.levels import single_level
from fem_instanton.stepping.consistency import Projector

SOURCES = {p: p.read_text("utf-8") for p in sorted(ROOT.glob("fem_instanton/**/*.py"))}


@pytest.fixture(scope="module")
def mesh():
    return dmesh.create_unit_square(MPI.COMM_SELF, 2, 2)


def test_no_other_module_uses_such_a_part():
    parts = r'_cpp_object|\bcpp\.|CDLL|CompiledForm\(|DirichletBC\(|_partitioner\(dmesh|"basic"'
    users = {path.name for path, source in SOURCES.items() if re.search(parts, source)}
    assert users == {"upstream.py"}


def test_every_petsc_function_that_is_called_by_name_exists():
    pattern = r'"((?:KSP|PC|SNES|Mat|Vec)[A-Z][a-z]\w+)"'
    names = {name for source in SOURCES.values() for name in re.findall(pattern, source)}
    assert {"KSPSolve", "SNESSetJacobian"} <= names
    assert "PCSetDiagonalScale" not in names  # which PETSc 3.26 removes
    for name in names:
        assert callable(upstream.petsc_function(name))


def test_the_full_newton_step_is_a_line_search():
    search = PETSc.SNES().create(MPI.COMM_SELF).getLineSearch()
    search.setType(upstream.FULL_NEWTON_STEP)
    assert search.getType() == upstream.FULL_NEWTON_STEP


def test_wrappers_hold_their_cpp_objects(mesh):
    space = fem.functionspace(mesh, ("Lagrange", 1))
    u = fem.Function(space)
    assert isinstance(upstream.unwrapped(mesh), cpp.mesh.Mesh_float64)
    assert upstream.same_object(fem.Function(space, x=u.x).x, u.x)
    assert not upstream.same_object(u.copy().x, u.x)


def test_a_condition_gives_its_value_and_its_space(mesh):
    space, other = (fem.functionspace(mesh, ("Lagrange", 1, (2,))) for _ in range(2))
    value = fem.Constant(mesh, 3.0)
    made = fem.dirichletbc(value, np.array([0], np.int32), space.sub(0))
    bc = object.__new__(fem.DirichletBC)
    upstream.initialise_as(bc, made)
    assert upstream.same_object(bc.g, value)
    assert not upstream.same_object(bc.g, fem.Constant(mesh, 3.0))
    assert upstream.constrains(bc, space) and not upstream.constrains(bc, other)
    bc.set(values := np.zeros(18))
    assert values.tolist() == [3] + 17 * [0]


def test_a_joined_mesh_integrates_a_form_that_we_compiled(mesh):
    domain = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element())
    joined = upstream.join(mesh.comm, mesh.topology, mesh.geometry, domain)
    compiled = compile_form(mesh.comm, ufl.SpatialCoordinate(joined)[0] * ufl.dx)
    form = fem.create_form(compiled, [], joined, {}, {}, {})
    assert fem.assemble_scalar(form) == pytest.approx(0.5)
    assert [upstream.entities_per_cell(joined.topology, dim) for dim in range(3)] == [3, 3, 1]


@pytest.mark.parallel
def test_a_field_split_projects_onto_the_constraints_as_a_direct_solver_does(monkeypatch):
    def projected():
        sweeps = single_level(constrained("cavity", steps=2), share=True).sweeps
        state = np.random.default_rng(0).standard_normal(sweeps.start.shape)
        function = fem.Function(sweeps.discrete.space)
        function.x.array[:] = state
        function.x.scatter_forward()
        found = Projector(sweeps.stepper, sweeps.start)(function.x.array.copy())
        return sweeps.discrete.centred(found[None])[0]  # the pressure's constant is free

    direct = projected()
    monkeypatch.setattr("sys.argv", ["program", "-pc_type", "fieldsplit"])
    # The very short step amplifies GMRES's residual in the pressure. Unweighted, it swamps that.
    assert projected() == pytest.approx(direct, abs=1e-3 * np.abs(direct).max())
