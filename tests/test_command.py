"""`fem-instanton`, and studies."""

import contextlib
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvista
from support import ROOT, WORLD, launch, solve

import fem_instanton as fi
from fem_instanton import library
from fem_instanton.command.main import main

STORED = str(ROOT / "tests" / "data" / "version1.h5")


@pytest.mark.slow
@pytest.mark.mpirun
def test_run_under_mpirun(tmp_path):
    command = Path(sys.executable).with_name("fem-instanton")
    launch(command, "run", "allen_cahn", "--no-plot", ranks=2, cwd=tmp_path)
    summary = json.loads((tmp_path / "out" / "allen_cahn" / "summary.json").read_text())
    assert summary["action"] == pytest.approx(15.90, abs=0.005)


def test_show(capsys):
    main(["show", STORED])
    output = capsys.readouterr().out
    assert "action             1.156" in output and "label = uniform" in output


def test_plot_and_export(tmp_path):
    main(["plot", STORED, "--series", "theta", "--out", str(tmp_path / "theta.pdf")])
    main(["export", STORED, "--series", "eta", "--frames", "3", "--out", str(tmp_path / "eta.pvd")])
    assert (tmp_path / "theta.pdf").read_bytes().startswith(b"%PDF")
    assert len(pyvista.get_reader(tmp_path / "eta.pvd").time_values) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["show", "absent.h5"], "There is no file absent.h5"),
        (["show", __file__], "is damaged, or is no result"),
        (["export", STORED, "--series", "zeta"], "Known: 'eta', 'path', 'theta'"),
        (["run", "lorenz"], "invalid choice"),
        (["run", "barkley", "--steps", "0"], "steps must be a positive"),
        (["run", "barkley", "--out", f"{STORED}/below"], "cannot be written"),
    ],
)
def test_a_mistake_ends_with_a_message(arguments, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit) as ending:
        main(arguments)
    assert ending.value.code == 2 and message in capsys.readouterr().err


@pytest.mark.parallel
def test_a_study_spreads_its_cases_and_survives_a_bad_one(folder):
    def run(T, comm):
        mine.append(comm.size)
        model = fi.sde(["x"], drift=lambda x: -x, sigma=1, comm=comm)
        return solve(fi.Problem(model, start=0, end=fi.Target(1, tolerance=1e-6), T=T, steps=100))

    durations, mine = np.array([0.5, 1, -1, 2]), []
    with pytest.warns(fi.ResultWarning) if WORLD.rank == 0 else contextlib.nullcontext():
        study = fi.study(run, durations, name="T")
    assert mine == [1] * (4 // WORLD.size)
    expected = np.where(durations > 0, 1 / (1 - np.exp(-2 * durations)), np.nan)
    assert study.actions == pytest.approx(expected, rel=1e-3, nan_ok=True)
    assert "T must be a positive" in str(study)
    study.plot(folder / "study.png")
    assert (folder / "study.png").exists()


@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size == 1, reason="needs several groups")
@pytest.mark.filterwarnings("ignore::fem_instanton.ResultWarning")
def test_a_case_that_forgets_its_communicator_is_told_so():
    study = fi.study(
        lambda offset, comm: solve(library.double_well(offset=offset)), [0.2, 0.3, 0.4]
    )
    assert str(study).count("Pass that as comm=") == 3
