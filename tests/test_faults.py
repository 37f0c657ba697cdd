"""Mistakes get a clear error on every rank, before any long work."""

import contextlib
import gc
import os
import time

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import ROOT, WORLD, heat, launch, program, scalar_field, solve, started, stiffness

import fem_instanton as fi


@pytest.fixture(scope="module")
def parts():
    domain = fi.interval(0, 1, cells=8)
    domain.name_region("nowhere", lambda x: x[0] > 2)
    return domain, *scalar_field(domain), fi.white_noise(domain)


def elsewhere():
    return scalar_field(fi.interval(0, 1, cells=3))[0]


BAD_FORMS = {
    "must be a UFL form": lambda dx, u, v, eta: {"drift": -u * v},
    "wrong rank, 0": lambda dx, u, v, eta: {"drift": u * dx},
    "wrong rank, 2": lambda dx, u, v, eta: {"drift": ufl.TrialFunction(u.function_space) * v * dx},
    "another mesh": lambda dx, u, v, eta: {"drift": elsewhere() * v * dx},
    "do not hold the state": lambda dx, u, v, eta: {"drift": u.copy() * v * dx},
    "drift holds a noise": lambda dx, u, v, eta: {"drift": eta * v * dx},
    "linear in the noise": lambda dx, u, v, eta: {"forcing": eta**2 * v * dx},
    "in every one of its terms": lambda dx, u, v, eta: {"forcing": (eta + u) * v * dx},
    "forcing is zero, or": lambda dx, u, v, eta: {"forcing": 0 * eta * v * dx},
    "acts on an empty set": lambda dx, u, v, eta: {"forcing": eta * v * dx("nowhere")},
    "forcing is zero everywhere": lambda dx, u, v, eta: {
        "forcing": fem.Constant(u.function_space.mesh, 0.0) * eta * v * dx
    },
}


@pytest.mark.parallel
@pytest.mark.parametrize("message", BAD_FORMS)
def test_a_bad_form(parts, message):
    domain, u, v, eta = parts
    forms = {"drift": -(stiffness(u, v) + u * v) * domain.dx, "forcing": eta * v * domain.dx}
    forms |= BAD_FORMS[message](domain.dx, u, v, eta)
    with pytest.raises(fi.InputError, match=message):
        solve(fi.Problem(fi.Model(u, **forms), start=0, end=fi.Target(1, penalty=9), T=1, steps=4))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("message", "problem", "target"),
    [
        ("2 entries for 1 field", {"start": [0, 1]}, {}),
        ("must return 1 row", {"start": lambda x: x}, {}),
        ("start state holds NaN", {"start": lambda x: np.where(x[0] > 0.9, np.nan, 0)}, {}),
        ("target state holds NaN", {}, {"state": np.inf}),
        ("not a str", {"start": "zero"}, {}),
        ("filter is empty", {}, {"region": "nowhere"}),
        ("filter is empty", {}, {"weight": 0}),
        ("filter is empty", {}, {"fields": []}),
        ("no field 'q'. Known: 'u'", {}, {"fields": ["q"]}),
        ("T must be a positive", {"T": 0}, {}),
        ("T must be a positive", {"T": np.nan}, {}),
        ("steps must be a positive whole", {"steps": -1}, {}),
        ("steps must be a positive whole", {"steps": 2.5}, {}),
        ("penalty must be a positive", {}, {"penalty": 0}),
        ("either a penalty", {}, {"tolerance": 1e-3}),
        ("no scheme 'euler'", {"scheme": "euler"}, {}),
    ],
)
def test_a_bad_problem(parts, message, problem, target):
    with pytest.raises(fi.InputError, match=message):
        end = fi.Target(**{"state": 1, "penalty": 9} | target)
        solve(fi.Problem(heat(parts[0]), **{"start": 0, "end": end, "T": 1, "steps": 40} | problem))


@pytest.mark.parallel
def test_too_few_periodic_cells():
    with pytest.raises(fi.InputError, match="direction y needs at least 3 cells"):
        fi.rectangle((0, 0), (1, 1), cells=(5, 2), periodic=True)


@pytest.fixture(scope="module")
def problem(parts):
    return fi.Problem(heat(parts[0]), start=0, end=fi.Target(1, penalty=99), T=1, steps=40)


@pytest.mark.parallel
def test_an_exception_on_one_rank_is_raised_on_all(problem):
    def faulty(_):
        if WORLD.rank == WORLD.size - 1:
            raise KeyError("my own mistake")
        return 0.0

    with pytest.raises(KeyError, match="my own mistake"):
        problem.replace(start=faulty)
    with pytest.raises(KeyError, match="my own mistake"):
        solve(problem, monitor=faulty, all_ranks=True)
    assert solve(problem).converged


@pytest.mark.mpirun
def test_an_uncaught_exception_on_one_rank_ends_the_run():
    source = """
        comm = fi.interval(0, 1, cells=4).comm
        if comm.rank == 1:
            raise RuntimeError("my own mistake")
        comm.barrier()
        """
    assert "my own mistake" in program(source, ranks=2, code=1, timeout=60)


@pytest.mark.slow
@pytest.mark.mpirun
def test_a_rank_that_fails_amid_collective_work_ends_the_run():
    source = """
        def run(value, comm):
            comm.allreduce(1 / comm.rank)

        fi.study(run, [0], ranks=2)
        """
    assert "ZeroDivisionError" in program(source, ranks=2, code=1, timeout=90)


@pytest.mark.parallel
def test_shared_solves_give_back_their_communicators(problem):
    def free():
        held = []
        with contextlib.suppress(MPI.Exception):
            while len(held) < 3000:
                held.append(WORLD.Dup())
        return len([comm.Free() for comm in held])

    def after(solves):
        for _ in range(solves):
            solve(problem, all_ranks=True)
        gc.collect()
        return free()

    assert after(1) == after(3)


@pytest.mark.parallel
def test_a_folder_that_cannot_be_written(problem, folder):
    (folder / "file").touch()
    with pytest.raises(fi.InputError, match="cannot be written"):
        solve(problem, checkpoint=folder / "file" / "checkpoint.h5")


@pytest.mark.parallel
def test_a_blow_up_names_its_time_and_the_cures():
    model = fi.sde(["x"], drift=lambda x: -50 * x**3, sigma=1)
    problem = fi.Problem(model, start=0.01, end=fi.Target(1, penalty=9), T=1, steps=20)
    pushed = problem.replace(model=fi.sde(["x"], drift=lambda x: 100 - 50 * x**3, sigma=1))
    with pytest.raises(fi.SolverError, match=r'blew up at t = 0\.\d+.*more steps.*"implicit"'):
        solve(pushed)
    run = fi.simulate(pushed.model, 0, T=1, steps=20, scheme="implicit")
    assert run.sample()[-1] == pytest.approx(2 ** (1 / 3))


@pytest.mark.parallel
def test_a_form_with_no_derivative():
    model = fi.sde(["x", "y"], drift=lambda x, y: [-x, -y], sigma=lambda y: [1, ufl.sqrt(y)])
    with pytest.raises(fi.SolverError, match=r"gradient is not finite.*max_value"):
        solve(fi.Problem(model, start=0, end=fi.Target(1, penalty=9), T=1, steps=20))


def test_numpy_functions_in_an_sde():
    with pytest.raises(fi.InputError, match=r"use ufl\.sin"):
        fi.sde(["x"], drift=lambda x: np.sin(x), sigma=1)


def test_an_unknown_solver(problem):
    with pytest.raises(fi.InputError, match=r"PETSc refuses.*nosuch"):
        solve(problem, petsc_options={"pc_type": "nosuch"})


@pytest.mark.parallel
def test_memory_is_counted_first(problem, capsys):
    began = time.monotonic()
    with pytest.raises(fi.InputError, match=r"needs .* GB of memory .* fewer steps or cells"):
        solve(problem.replace(steps=10**10))
    assert time.monotonic() - began < 30
    with pytest.raises(fi.InputError, match=r"needs .* GB of memory on a node"):
        solve(problem.replace(steps=1000), memory=1e4)
    tight = fi.solve(problem.replace(steps=1000), memory=2.8e6)
    assert tight.cost == pytest.approx(0.5 / ((1 - np.exp(-2)) / 2 + 1 / 99), rel=1e-3)
    assert WORLD.rank or "history is cut" in capsys.readouterr().out


def test_a_complex_petsc(monkeypatch):
    from fem_instanton.runtime import parallel

    monkeypatch.setattr(parallel.PETSc, "ScalarType", np.complex128)
    parallel.prepare_process.cache_clear()
    with pytest.raises(fi.InputError, match="complex128"):
        fi.interval(0, 1, cells=4)


def test_a_foreign_mpirun(tmp_path):
    script = ROOT / "demos" / "double_well.py"
    output = launch(script, cwd=tmp_path, env={"OMPI_COMM_WORLD_SIZE": "4"}, code=2)
    assert "mpirun that does not belong" in output


COMPILING = """
import fem_instanton as fi
model = fi.sde(["x"], drift=lambda x: 1, sigma=1)
print("x =", fi.simulate(model, 0, T=3, steps=3).sample()[-1, 0].round(6))
"""


def test_two_runs_compile_at_once_after_one_was_killed_compiling(tmp_path):
    env = {"XDG_CACHE_HOME": os.fspath(tmp_path)}
    slow = """sh -c 'case "$*" in *code.c*) sleep 99;; esac; exec gcc "$@"' --"""
    with started("-c", COMPILING, env=env | {"CC": slow}) as victim:
        while not list(tmp_path.rglob("code.c")):
            assert victim.poll() is None
            time.sleep(0.005)
    assert not list(next(tmp_path.rglob("code.c")).parent.glob("done"))
    with started("-c", COMPILING, env=env) as one, started("-c", COMPILING, env=env) as other:
        for run in (one, other):
            assert "x = 3.0" in run.communicate(timeout=120)[0]
