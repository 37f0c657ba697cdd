"""The libraries, launchers and solver options around the package."""

import importlib.metadata
import re
import tomllib

import numpy as np
import pytest
import ufl
from support import ROOT, bistable, heat, launch, program, solve

import fem_instanton as fi
from fem_instanton.runtime import stack


def test_heavy_libraries_are_imported_only_when_used():
    program("import sys; assert not {'scipy', 'pyvista', 'matplotlib'} & set(sys.modules)")


def test_the_version():
    assert fi.__version__ == importlib.metadata.version("fem_instanton")


def test_an_unsupported_dolfinx(monkeypatch):
    old = "import mpi4py.MPI, dolfinx; dolfinx.__version__ = '0.9.0'; import fem_instanton"
    assert "needs DOLFINx 0.11, and this is 0.9.0" in launch("-c", old, code=1)
    monkeypatch.setattr("dolfinx.__version__", "0.12.0.dev0")
    with pytest.warns(UserWarning, match="unsupported"):
        stack.require_dolfinx()


def test_srun_without_pmi(monkeypatch, tmp_path):
    env = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    output = launch(ROOT / "demos" / "double_well.py", cwd=tmp_path, env=env, code=2)
    assert "--mpi=pmi2" in output and not list(tmp_path.iterdir())
    monkeypatch.setenv("SLURM_NTASKS", "4")  # a batch script that runs one process
    stack.check_launcher()
    monkeypatch.setenv("SLURM_PROCID", "3")
    with pytest.raises(fi.InputError, match="FEM_INSTANTON_SEPARATE_TASKS"):
        stack.check_launcher()
    monkeypatch.setenv("FEM_INSTANTON_SEPARATE_TASKS", "1")
    stack.check_launcher()


def test_expressions_are_compiled_into_our_cache(tmp_path):
    source = """
        from support import *
        model = heat(fi.interval(0, 1, cells=4, periodic=True))
        fi.shift(model, ufl.SpatialCoordinate(model.domain.mesh)[0], 0)
        """
    program(source, env={"XDG_CACHE_HOME": str(tmp_path)})
    assert [path.name for path in (tmp_path / "fenics").iterdir()] == ["fem_instanton"]
    assert list(tmp_path.rglob("libffcx_expressions*.so"))


@pytest.fixture(scope="module")
def problem():
    """Large enough for a Krylov method to be the default."""
    model = heat(fi.box((0, 0, 0), (30, 30, 30), cells=16))
    end = fi.Event(model.state * model.domain.dx, threshold=30**1.5)
    return fi.Problem(model, start=0, end=end, T=0.2, steps=5)


@pytest.mark.parallel
def test_preonly_alone_asks_for_a_direct_solver(problem):
    result = solve(problem, levels=1, petsc_options={"ksp_type": "preonly"})
    assert result.action == pytest.approx(1 / (1 - np.exp(-0.4)), rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_type": "preonly", "pc_type": "gamg"},
        {"ksp_type": "richardson", "ksp_max_it": 2, "ksp_norm_type": "none"},
        {"ksp_rtol": 0.3},
    ],
)
def test_a_solver_that_does_not_solve_is_refused(problem, options):
    with pytest.raises(fi.InputError, match="of the residual"):
        solve(problem, petsc_options=options)


@pytest.mark.parametrize("prefix", ["steady_", "spectrum_st_", "noise_"])
def test_so_is_any_other_solver(prefix, monkeypatch):
    options = [f"-{prefix}ksp_type", "preonly", f"-{prefix}pc_type", "jacobi"]
    monkeypatch.setattr("sys.argv", ["program", *options])
    domain = fi.interval(0, 30, cells=300)
    model = heat(domain, noise=lambda domain: fi.coloured_noise(domain, length=1))
    with pytest.raises(fi.InputError, match="of the residual"):
        fi.steady_state(model, ufl.cos(ufl.SpatialCoordinate(domain.mesh)[0]))
        fi.eigenvalues(model, 0)
        fi.simulate(model, 0, T=1, steps=2)


def test_a_nonlinear_solver_that_stops_early_is_refused(monkeypatch):
    monkeypatch.setattr("sys.argv", ["program", "-snes_type", "ksponly"])
    with pytest.raises(fi.InputError, match="stops before"):
        fi.simulate(bistable(fi.interval(0, 1, cells=4)), 3, T=1, steps=4, scheme="implicit")


def test_the_conda_files_keep_up_with_the_package():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert f'version: "{project["version"]}"' in (ROOT / ".ci" / "recipe.yaml").read_text()
    for file in "environment.yml", ".ci/recipe.yaml":
        text = (ROOT / file).read_text().replace("matplotlib-base", "matplotlib").replace(" >", ">")
        listed = re.findall(r"- (\S+)", text)
        for wanted in project["dependencies"]:
            assert any(entry.startswith(wanted) for entry in listed), (file, wanted)
