"""Limits of the machine and of the scheme: a full disk, SIGTERM, and runs that blow up."""

import contextlib
import resource
import signal

import numpy as np
import psutil
import pytest
import ufl
from scipy import integrate
from support import WORLD, heat, solve, started, warned

import fem_instanton as fi


@contextlib.contextmanager
def files_up_to(size):
    """The system refuses longer files, as it would on a full disk. Python ignores its SIGXFSZ."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    WORLD.barrier()
    found = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    WORLD.barrier()
    return found


@pytest.fixture(scope="module")
def problem():
    model = heat(fi.interval(0, 1, cells=400))
    end = fi.Event(model.state * model.domain.dx, threshold=1)
    return fi.Problem(model, start=lambda x: np.sin(9 * x[0]), end=end, T=1, steps=40)


@pytest.fixture(scope="module")
def result(problem):
    return solve(problem)


@pytest.mark.parallel
def test_a_save_with_no_room_leaves_the_old_file(result, folder):
    result.save(file := folder / "r.h5")
    before, size = contents(folder), file.stat().st_size
    for room in (0, 100, 3000, *np.linspace(10_000, size - 100, 9, dtype=int)):
        with pytest.raises(fi.InputError, match=r"r\.h5 cannot be written"), files_up_to(room):
            result.save(file)
        assert contents(folder) == before
    result.save(file)
    assert fi.load(file).action == result.action


@pytest.mark.parallel
@pytest.mark.parametrize("room", [0, 3000])
def test_an_export_with_no_room_leaves_the_old_one(result, room, folder):
    result.theta.export(file := folder / "e.pvd", frames=3)
    before = contents(folder)
    with pytest.raises(fi.InputError, match=r"e\.pvd cannot be written"), files_up_to(room):
        result.path.export(file, frames=2)
    assert contents(folder) == before


@pytest.mark.parallel
def test_a_search_with_no_room_goes_on(problem, result, folder):
    with warned("no new checkpoint"), files_up_to(20_000):
        again = solve(problem, checkpoint=folder / "c.h5", checkpoint_interval=1e-9)
    assert again.converged and again.action == pytest.approx(result.action)
    assert all(fi.results.storage.holds(file, "checkpoint") for file in contents(folder))


ENDLESS = """
import os, signal
from support import *
{}
model = ornstein_uhlenbeck()
WORLD.barrier()
if WORLD.rank == 0:
    print("running", flush=True)
while True:
    {}
"""


@pytest.mark.parametrize(
    ("ranks", "work"),
    [
        (1, "fi.simulate(model, 0, T=1, steps=10_000, every=10_000)"),
        (1, "sum(range(10**18))"),  # which never returns to Python
        pytest.param(2, "WORLD.Barrier()", marks=pytest.mark.mpirun),
    ],
)
def test_sigterm_with_no_checkpoint_ends_with_one_line(ranks, work):
    with started("-c", ENDLESS.format("", work), ranks=ranks) as process:
        assert process.stdout.readline() == "running\n"
        # A scheduler signals the ranks. Open MPI's mpirun would drop their last words.
        for member in psutil.Process(process.pid).children(True)[-2:] if ranks > 1 else [process]:
            member.terminate()
        output = process.communicate(timeout=60)[0]
    assert output.count("Stopped by SIGTERM.\n") == 1 and "PETSC" not in output
    assert ranks > 1 or (output.count("\n"), process.returncode) == (1, 128 + signal.SIGTERM)


def test_a_programs_own_handler_comes_first():
    own = "signal.signal(signal.SIGTERM, lambda *_: os._exit(7))"
    with started("-c", ENDLESS.format(own, "pass")) as process:
        assert process.stdout.readline() == "running\n"
        process.terminate()
        assert process.wait(60) == 7


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", "splitting"])
def test_runs_that_blow_up_are_counted(method):
    """Below `edge` the drift is not defined. The rest of the double well is as ever."""

    def drift(x, edge):
        return x - x**3 + 1e-12 * ufl.sqrt(x - edge)

    def passage(edge):
        model = fi.sde(["x"], drift=drift, sigma=1, parameters={"edge": edge})
        result = fi.transition(model, start=-1, end=1, progress=False)
        samples = 300 if method == "direct" else 6
        until = fi.Event(model.state[0], threshold=0.8)
        options = {"samples": samples, "method": method, "until": until, "confidence": 0.999}
        return fi.passage_time(model, result, epsilon=0.25, dt=0.01, progress=False, **options)

    def density(x):
        return np.exp((x**2 / 2 - x**4 / 4) * 2 / 0.25)

    exact = integrate.dblquad(lambda y, x: 8 * density(y) / density(x), -1, 0.8, -3, lambda x: x)[0]
    with warned(r"noisy run\(s\) blew up"):
        found = passage(-1.75)
    assert 0 < found.blow_ups < 150 and found.interval[0] < exact < found.interval[1]
    if method == "direct":
        with pytest.raises(fi.SolverError, match="of 300 runs blew up"):
            passage(-1.4)
