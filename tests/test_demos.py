"""The demos, as users run them, against an independent spectral solver (docs/verification.md)."""

import inspect
import re
import runpy
import sys

import numpy as np
import pytest
from support import ROOT, demo, solve

import fem_instanton as fi
from fem_instanton import library

PAPER = {  # action, and the most gradient evaluations
    "double_well": (3.0356, 1000),
    "allen_cahn": (15.900, 700),
    "gierer_meinhardt": (0.04480, 150),
    "fitzhugh_nagumo": (2.440, 2000),
    "barkley": (1.598, 500),
}
KEYS = {"action", "cost", "end_miss", "converged", "reached", "gradient_evaluations", "seconds"}


def run_of(name, ranks):
    """Serial runs are in the default suite, but for the longest. Barkley's on 8 ranks is below,
    and is the one of 8 that Open MPI repeats.
    """
    marks = [pytest.mark.slow] * (ranks > 1 or name == "fitzhugh_nagumo")
    return pytest.param(name, ranks, marks=marks + [pytest.mark.mpirun] * (ranks == 2))


RUNS = [run_of(name, n) for name in PAPER for n in (1, 2, 8) if (name, n) != ("barkley", 8)]


@pytest.mark.parametrize(("name", "ranks"), RUNS)
def test_the_papers_problems(name, ranks, tmp_path):
    drawn = ranks == 2
    summary, output = demo(name, tmp_path, *[] if drawn else ["--no-plot"], ranks=ranks)
    assert set(summary) > KEYS and summary["ranks"] == ranks
    assert summary["converged"] and summary["reached"]
    assert summary["action"] == pytest.approx(PAPER[name][0], rel=0.01)
    assert summary["gradient_evaluations"] <= PAPER[name][1]
    assert (tmp_path / f"{name}.png").exists() == drawn
    assert ("the others sleep" in output) == (ranks > 1)
    assert output.count("Instanton\n") == 1 and "\r" not in output
    assert ("start is unstable" in output) == (name == "gierer_meinhardt")


@pytest.mark.slow
@pytest.mark.mpirun
def test_the_signature_command_splits_a_puff(tmp_path):
    summary, _ = demo("barkley", tmp_path, "--no-plot", ranks=8)
    assert summary["action"] == pytest.approx(1.598, rel=0.01)
    assert summary["gradient_evaluations"] <= PAPER["barkley"][1]
    x = np.arange(0, 150, 0.1)
    q = fi.load(tmp_path / "result.h5").path["q"].sample(x)[..., 0]
    puffs = ((q > 0.5) & (np.roll(q, 1, axis=1) <= 0.5)).sum(1)
    assert (puffs[0], puffs[-1]) == (1, 2)
    assert x[500 + q[-1, 500:].argmax()] == pytest.approx(60.1, abs=0.3)


@pytest.mark.slow
@pytest.mark.mpirun
def test_eight_ranks_share_every_level_when_told_to(tmp_path):
    small = {"alpha": 0.5, "length": 0.5, "penalty": 100.0, "tolerance": 0.05}
    small |= {"cells": 12, "steps": 8, "T": 1.0}
    flags = [word for name, value in small.items() for word in (f"--{name}", value)]
    summary, output = demo("allen_cahn", tmp_path, "--no-plot", "--all-ranks", *flags, ranks=8)
    assert output.count("on 8 ranks") == 2
    assert summary["cost"] == pytest.approx(solve(library.allen_cahn(**small)).cost, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["allen_cahn", "gierer_meinhardt"])
def test_the_action_scales_with_the_noise(name, tmp_path):
    """Halve σ and quadruple the penalty: the path is the same, at four times the action."""
    penalty = 4 * inspect.signature(getattr(library, name)).parameters["penalty"].default
    summary, output = demo(name, tmp_path, "--no-plot", "--sigma0", 0.25, "--penalty", penalty)
    assert summary["ranks"] == 1 and "the others sleep" not in output
    assert summary["action"] == pytest.approx(4 * PAPER[name][0], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flag", "value", "action"),
    [("double_well", "--offset", 0.3, 2.1139), ("fitzhugh_nagumo", "--delta", 0.07, 2.2645)],
)
def test_other_parameters(name, flag, value, action, tmp_path):
    summary, _ = demo(name, tmp_path, "--no-plot", flag, value, "--steps", 400, "--tolerance", 4e-3)
    assert summary["action"] == pytest.approx(action, rel=0.01)


def test_allen_cahn_scales_with_its_parameters():
    """u → 2u, x → x/2 and t → t/4 multiply the action by 4, and ‖miss‖² by 2."""
    problem = library.allen_cahn(alpha=6.0, length=np.pi / 2, T=5.0, penalty=400.0)
    assert solve(problem).action == pytest.approx(4 * 15.900, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("allen_cahn_2d", ["--steps", 200, "--tolerance", 0.05]),
        ("allen_cahn_3d", ["--T", 5, "--steps", 30, "--levels", 1, "--tolerance", 0.3]),
        (
            "gierer_meinhardt_2d",
            ["--cells", 12, "--steps", 250, "--levels", 1, "--tolerance", 0.05],
        ),
    ],
)
def test_transitions_in_two_and_three_dimensions(name, flags, tmp_path):
    summary, _ = demo(name, tmp_path, "--no-plot", *flags)
    assert summary["converged"] and summary["reached"]
    result = fi.load(tmp_path / "result.h5")
    gap = np.abs(result.path.array[[0, -1]] - result.target.array).max(1)
    assert gap[1] < 0.1 * gap[0]


@pytest.mark.slow
def test_hot_boundary(tmp_path):
    summary, _ = demo("hot_boundary", tmp_path, "--no-plot")
    assert summary["sampled_probability"] == pytest.approx(summary["probability"], rel=0.15)


@pytest.mark.slow
def test_extreme_event(tmp_path):
    summary, _ = demo(
        "extreme_event", tmp_path, "--threshold", 3, "--epsilon", 0.5, "--samples", 1500
    )
    assert summary["probability"] == pytest.approx(9.017e-6, rel=5e-3)
    assert summary["sampled_probability"] == pytest.approx(9.017e-6, rel=0.2)
    assert (tmp_path / "tail.png").exists()


@pytest.mark.slow
@pytest.mark.mpirun
def test_a_study_of_barkley(tmp_path):
    flags = "--r", 0.6, 0.61, "--cells", 200, "--steps", 500, "--levels", 1
    summary, _ = demo("barkley_study", tmp_path, *flags, ranks=2)
    actions = [case["action"] for case in summary["cases"]]
    assert actions == pytest.approx([1.598, 1.2014], rel=0.01)
    assert (tmp_path / "barkley_study.png").exists()


@pytest.mark.slow
def test_mean_time(tmp_path):
    summary, _ = demo("mean_time", tmp_path, "--barriers", 2, "--samples", 100, "--cells", 2)
    assert 0.7 < summary["field_sampled_over_formula"][0] < 2
    assert (tmp_path / "maier_stein.png").exists() and (tmp_path / "field_path.png").exists()


@pytest.mark.slow
def test_nucleation_prefers_the_notch(tmp_path):
    """A droplet in a wedge costs in proportion to its angle: 48° here, and 90° in a corner."""
    demo("nucleation", tmp_path, "--no-plot", "--cells", 1, "--tolerance", 0.03)
    result = fi.load(tmp_path / "result.h5")
    assert result.converged and result.legs[0].path.sample([[0, -8]])[-1, 0, 0] > 0.3
    assert result.action / result.others[0].action == pytest.approx(48 / 90, rel=0.1)


@pytest.mark.slow
def test_the_ocean_has_the_published_steady_states():
    """The extremes of ψ are those of Soons, Grafke and Dijkstra's model on a coarse grid."""
    ocean = runpy.run_path(str(ROOT / "demos" / "overturning.py"))
    model, mirrored = (ocean["overturning"](beta=beta, cells=4) for beta in (0.1, -0.1))
    on, off = (fi.steady_state(model, ocean["spun_up"](m)) for m in (mirrored, model))
    edge = fi.edge_state(model, on, off).state
    extremes = [f(u.x.array[1::4]) for u in (on, off, edge) for f in (np.min, np.max)]
    assert extremes == pytest.approx([-4.42, 0, 0, 4.77, -3.51, 2.64], rel=0.02, abs=0.05)


@pytest.mark.slow
def test_puff_splitting_on_a_coarse_mesh(tmp_path):
    summary, _ = demo("puff_splitting", tmp_path, "--no-plot", "--cells", 120, "--tolerance", 0.03)
    assert summary["legs"][0]["kind"] == "restless"
    assert summary["action"] == pytest.approx(1.570, rel=0.05)  # of a fixed T, with a long tail


@pytest.mark.parametrize("script", sorted(ROOT.glob("demos/*.py")), ids=lambda path: path.stem)
def test_help(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), "--help"])
    with pytest.raises(SystemExit) as ending:
        runpy.run_path(str(script), run_name="__main__")
    output = capsys.readouterr().out
    assert ending.value.code == 0
    assert all(flag in output for flag in ("--out", "--no-plot", "--cells", "--resume"))
    assert "--steps" in output or re.search(
        r"\.(transition|continuation)\(", script.read_text("utf-8")
    )
