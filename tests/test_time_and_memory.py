"""A transition's limits on time and memory, and the progress that it shows."""

import io
import json
import re
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from support import WORLD, bistable, warned

import fem_instanton as fi
from fem_instanton.action import display
from fem_instanton.action.journal import Journal
from fem_instanton.placement import meshes
from fem_instanton.runtime import limits
from fem_instanton.transitions import sequence
from fem_instanton.transitions.exits import ExitSearch
from fem_instanton.transitions.forced import transition as forced

HOUR = 3600


@pytest.fixture
def time_is_up(monkeypatch):
    """Makes the clock stand still, and jump by a day when a function is first called."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(limits, "time", clock)

    def at(owner, name, rank=None):
        function = getattr(owner, name)

        def late(*arguments, **options):
            clock.now += 24 * HOUR * (rank in (None, WORLD.rank))
            return function(*arguments, **options)

        monkeypatch.setattr(owner, name, late)

    return at


def well():
    return fi.sde(["x"], drift=lambda x: x - x**3, sigma=1)


def cut_short(model, left, **options):
    with warned("time limit"):
        result = fi.transition(model, time_limit=HOUR, progress=False, **options)
    assert result.reached and not result.converged and result.action_error is None
    assert "the path obeys the equation" in result.checks
    assert re.search(f"Not finished: {left}", result.verdict)
    assert len(set(WORLD.allgather((result.action, result.verdict)))) == 1
    return result


@pytest.mark.parallel
def test_a_time_limit_leaves_the_best_path_and_a_checkpoint(time_is_up, tmp_path):
    time_is_up(ExitSearch, "finish", rank=0)  # the other ranks' clocks may lag
    options = {"start": -1, "end": 1, "checkpoint": WORLD.bcast(tmp_path) / "search.h5"}
    result = cut_short(well(), "the search for cheaper mechanisms; the refinement", **options)
    assert 0.5 * 0.98 < result.action < 0.5 * 1.3  # a short horizon is dearer
    assert result.path.array[-1] == pytest.approx(1, abs=0.02)
    with pytest.raises(fi.SolverError, match="needs a valid transition"):
        fi.rate(well(), result)
    resumed = fi.transition(well(), resume=True, progress=False, **options)
    assert resumed.action == pytest.approx(0.5, rel=5e-3)


def test_a_time_limit_leaves_a_whole_chain_of_climbs(time_is_up):
    time_is_up(sequence, "_refined")
    model = fi.sde(["x"], drift=lambda x: -ufl.sin(x), sigma=1)
    result = cut_short(model, "the refinement", start=0, end=4 * np.pi)
    assert [leg.action for leg in result.legs] == pytest.approx([4, 4], rel=0.02)


def test_a_time_limit_leaves_a_path_to_an_event(time_is_up):
    time_is_up(ExitSearch, "finish")
    model = fi.sde(["x"], drift=lambda x: -x, sigma=1)
    event = fi.Event(model.state[0] * model.domain.dx, threshold=1)
    assert cut_short(model, "the search", start=0, end=event).action == pytest.approx(1, rel=0.02)


@pytest.mark.parallel
def test_a_time_limit_under_a_forcing(time_is_up):
    """An uneven clock does not change the barrier."""
    time_is_up(forced, "_refine")
    model = fi.sde(
        ["x"],
        drift=lambda x, t: (1 + ufl.cos(t) / 2) * (x - x**3),
        sigma=lambda t: ufl.sqrt(1 + ufl.cos(t) / 2),
    )
    result = cut_short(model, "the refinement", start=-1, end=1, period=2 * np.pi)
    assert result.action == pytest.approx(0.5, rel=0.03)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_time_limit_leaves_the_path_of_a_coarser_mesh(time_is_up):
    time_is_up(sequence, "followed")
    model = bistable(fi.rectangle((0, 0), (1, 1), cells=int(meshes.SMALL**0.5) + 2))
    result = cut_short(model, ".*coarser mesh", start=-1, end=1)
    assert result.action == pytest.approx(1.5**2 / 2, rel=0.01)  # the field flips as a whole
    assert result.path.space.mesh is model.domain.mesh


@pytest.mark.parallel
@pytest.mark.parametrize("period", [None, 1])
def test_no_path_in_time_is_an_error(period):
    model = fi.sde(["x"], drift=lambda x, t: x - x**3 + ufl.cos(2 * np.pi * t), sigma=1)
    with pytest.raises(fi.SolverError, match="time limit of 1e-09 s ran out"):
        fi.transition(model if period else well(), start=-1, end=1, period=period, time_limit=1e-9)


@pytest.mark.parametrize("name", ["time_limit", "memory"])
@pytest.mark.parametrize("value", [0, -1, "1 GB", np.nan])
def test_a_limit_is_a_positive_number(name, value):
    with pytest.raises(fi.InputError, match=f"{name} must be a positive"):
        fi.transition(well(), start=-1, end=1, **{name: value})


@pytest.mark.parallel
def test_a_budget_is_met_or_refused():
    model, options = bistable(fi.interval(0, 1, cells=16)), {"start": -1, "end": 1}
    for memory in 1e2, 1e5:  # not even one path fits; or the optimiser's vectors do not
        with pytest.raises(fi.InputError, match=r"needs at least .* GB of memory"):
            fi.transition(model, memory=memory, progress=False, **options)
    result = fi.transition(model, memory=1e7, progress=False, **options)
    assert result.action == pytest.approx(1.5**2 / 2, rel=5e-3)


def test_the_history_is_cut_to_fit():
    with limits.limited(None, 8 * (9 + 19 + 2 * 5.5) * 1000 * 100):
        assert limits.history_within_limits(WORLD, 100, 1000, 1000, 20, False) == 5
        assert limits.history_within_limits(WORLD, 200, 1000, 1000, 20, True) == 0


@pytest.mark.parallel
def test_memory_that_any_stage_takes_counts(monkeypatch):
    """The first rank grows by a gigabyte as soon as it has been measured."""
    sizes = iter([0])
    process = SimpleNamespace(
        memory_info=lambda: SimpleNamespace(rss=next(sizes, 1e9 * (WORLD.rank == 0)))
    )
    monkeypatch.setattr(limits, "psutil", SimpleNamespace(Process=lambda: process))
    with pytest.raises(fi.InputError, match=r"which has 0\.3 GB"):
        fi.transition(well(), start=-1, end=1, memory=3e8)


@pytest.mark.filterwarnings("default::fem_instanton.ResultWarning")
def test_a_script_takes_both_limits(time_is_up, tmp_path, capsys):
    def run(*flags):
        argv = ["--out", str(tmp_path), *flags]
        with pytest.raises(SystemExit) as ending, fi.Script(well, argv=argv) as script:
            script.transition(well(), start=-1, end=1)
        return ending.value.code

    assert run("--memory", "100") == 2 and "of memory" in capsys.readouterr().err
    time_is_up(sequence, "_refined")
    assert run("--time-limit", "60") == 1 and "Warning: Not" in capsys.readouterr().err
    assert "time limit" in json.loads((tmp_path / "summary.json").read_text())["verdict"]
    assert fi.load(tmp_path / "failed_result.h5").action == pytest.approx(0.5, rel=0.02)


class Screen(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.terminal, self.told = terminal, threading.Event()

    def isatty(self):
        return self.terminal

    def write(self, text):
        if "best action" in text:
            self.told.set()
        return super().write(text)


@pytest.mark.parametrize("terminal", [False, True])
def test_a_stage_that_says_nothing_is_shown_all_the_same(terminal, monkeypatch):
    monkeypatch.setattr(sys, "stdout", screen := Screen(terminal))
    monkeypatch.setattr(display, "_SILENCE", 0)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("OMPI_COMM_WORLD_SIZE", raising=False)
    journal, threads = Journal(True, stage="pondering", best=1.25), threading.active_count()
    with journal.shown():
        journal.say("[a line]")
        assert screen.told.wait(60)
    text = screen.getvalue()
    assert "[a line]\n" in text and re.search(r"\d s +pondering; best action so far 1.25", text)
    assert ("\x1b[" in text) == terminal  # only a bar is drawn over itself
    assert threading.active_count() == threads and sys.stdout is screen


def test_progress_goes_on_until_the_result_is_made(monkeypatch):
    """Shifting a long path out of a moving frame takes seconds."""
    module = sys.modules[fi.transition.__module__]
    monkeypatch.setattr(sys, "stdout", screen := Screen(False))
    monkeypatch.setattr(display, "_SILENCE", 0)

    def slow(*arguments, make=module.as_transition):
        screen.told.clear()
        assert screen.told.wait(10)
        return make(*arguments)

    monkeypatch.setattr(module, "as_transition", slow)
    assert fi.transition(well(), start=-1, end=1).action == pytest.approx(0.5, rel=5e-3)
