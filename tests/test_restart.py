"""Runs that are killed, and go on."""

import signal
import time

import h5py
import psutil
import pytest
from support import ROOT, demo, launch, program, solve, started

import fem_instanton as fi
from fem_instanton import library

SCRIPT = ROOT / "demos" / "allen_cahn.py"
FLAGS = "--no-plot", "--cells", 16, "--steps", 800, "--all-ranks"


def saved_work(file):
    try:
        with h5py.File(file, locking=False) as checkpoint:
            return checkpoint["history/gradient_evaluations"][-1]
    except FileNotFoundError:
        return 0


def wait_for(process, file, work):
    deadline = time.monotonic() + 300
    while saved_work(file) < work:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
@pytest.mark.mpirun
@pytest.mark.alone
@pytest.mark.parametrize(("before", "after"), [(1, 2), (2, 1)])
def test_kill_and_resume_on_other_ranks(tmp_path, before, after):
    file, often = tmp_path / "checkpoint.h5", ("--checkpoint-interval", 0.05)
    with started(SCRIPT, "--out", tmp_path, *FLAGS, *often, ranks=before) as process:
        wait_for(process, file, 200)
    saved = saved_work(file)
    summary, output = demo("allen_cahn", tmp_path, *FLAGS, "--resume", ranks=after)
    assert f"Resuming after {saved} gradient" in output
    assert summary["action"] == pytest.approx(15.900, rel=2e-3)
    history = fi.load(tmp_path / "result.h5").history
    resumed = history["gradient_evaluations"].searchsorted(saved, "right")
    assert history["cost"][resumed] == pytest.approx(history["cost"][resumed - 1], rel=1e-6)
    assert not list(tmp_path.glob(".*partial*"))


@pytest.mark.slow
@pytest.mark.mpirun
@pytest.mark.parametrize(
    ("number", "ranks"),
    [(signal.SIGTERM, 1), (signal.SIGINT, 1), (signal.SIGUSR1, 1), (signal.SIGTERM, 2)],
)
def test_a_signal_saves_the_search(tmp_path, number, ranks):
    flags = "--out", tmp_path, "--checkpoint-interval", 1000, "--steps", 20_000
    with started(SCRIPT, *flags, ranks=ranks) as process:
        while "gradients" not in (line := process.stdout.readline()):
            assert line
        # A scheduler signals every rank, including those that sleep.
        for member in psutil.Process(process.pid).children(True)[-2:] if ranks > 1 else [process]:
            member.send_signal(number)
        output = process.communicate(timeout=120)[0]
    assert process.returncode == 128 + number and "ready to resume" in output
    assert saved_work(tmp_path / "checkpoint.h5") > 0


@pytest.mark.parallel
@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("hard", [False, True])
def test_a_resumed_search_ends_as_an_unbroken_one(folder, level, hard):
    def stop(row):
        seen.append(row["level"])
        if seen.count(level) == (2 if level else 100):
            signal.raise_signal(signal.SIGTERM)

    problem, seen = library.double_well(), []
    problem = problem.replace(end=fi.Target(0.5, tolerance=1e-3)) if hard else problem
    with pytest.raises(KeyboardInterrupt, match="Stopped by SIGTERM"):
        solve(problem, monitor=stop, checkpoint=folder / "search.h5")
    resumed, unbroken = solve(problem, checkpoint=folder / "search.h5", resume=True), solve(problem)
    assert resumed.action == pytest.approx(unbroken.action, rel=1e-4)
    assert resumed.gradient_evaluations < 1.5 * unbroken.gradient_evaluations


@pytest.mark.parallel
def test_a_checkpoint_of_another_problem_is_refused(folder):
    problem, file = library.extreme_event(), folder / "search.h5"
    solve(problem, checkpoint=file, checkpoint_interval=1e-9)
    with pytest.raises(fi.InputError, match="another problem: threshold is 3"):
        solve(library.extreme_event(threshold=2.0), checkpoint=file, resume=True)
    with pytest.raises(fi.InputError, match="another problem: its noise costs"):
        solve(problem.replace(start=0.1), checkpoint=file, resume=True)


def test_a_kill_that_follows_sigterm_leaves_a_checkpoint(tmp_path):
    """Open MPI kills a second after SIGTERM, which may be in the middle of the last write."""
    source = """
        import os, signal, sys
        from fem_instanton.library import double_well
        from fem_instanton.results import storage

        def stop(row):
            if row["gradient_evaluations"] > 50:
                storage._describe = lambda _: os.kill(os.getpid(), signal.SIGKILL)
                signal.raise_signal(signal.SIGTERM)

        fi.solve(double_well(), checkpoint="search.h5", checkpoint_interval=0.01, monitor=stop)
        """
    program(source, cwd=tmp_path, code=-signal.SIGKILL)
    assert saved_work(tmp_path / "search.h5") > 0 and list(tmp_path.glob(".*partial*"))
    result = solve(library.double_well(), checkpoint=tmp_path / "search.h5", resume=True)
    assert result.action == pytest.approx(3.0356, rel=2e-3)
    assert not list(tmp_path.glob(".*partial*"))


@pytest.mark.slow
def test_a_failed_run_leaves_the_earlier_answer(tmp_path):
    demo("double_well", tmp_path, "--no-plot")
    earlier = (tmp_path / "result.h5").read_bytes()
    summary, output = demo("double_well", tmp_path, "--no-plot", "--max-iterations", 3, code=1)
    assert not summary["converged"] and "NOT CONVERGED" in output
    launch(ROOT / "demos" / "double_well.py", "--out", tmp_path, "--T", -1, code=2)
    assert (tmp_path / "result.h5").read_bytes() == earlier


def test_a_fresh_search_destroys_no_file(tmp_path):
    problem, file = library.extreme_event(), tmp_path / "search.h5"
    result, earlier = solve(problem, checkpoint=file), file.read_bytes()
    solve(library.extreme_event(threshold=2.0), checkpoint=file)
    assert (tmp_path / "search.previous.h5").read_bytes() == earlier
    result.save(file)
    with pytest.raises(fi.InputError, match="would overwrite the result"):
        solve(problem, checkpoint=file)
