"""The library and the demos state the same problems, and released demos still run."""

import ast
import inspect
import json
import runpy
import sys

import pytest
from support import ROOT

import fem_instanton as fi
from fem_instanton import library

DOCUMENTED = {  # see docs/running.md for the last
    "fem_instanton": fi.__all__,
    "fem_instanton.library": library.__all__,
    "fem_instanton.library.common": ["MESHES", "checked"],
}
CELLS = {"barkley": 100, "fitzhugh_nagumo": 50, "gierer_meinhardt_2d": 12}


def test_the_library_holds_no_links_to_code():
    assert not [path for path in ROOT.glob("fem_instanton/library/*.py") if path.is_symlink()]


@pytest.mark.parametrize("script", sorted(ROOT.glob("demos/*.py")), ids=lambda path: path.stem)
def test_a_demo_uses_only_documented_names(script):
    for node in ast.walk(ast.parse(script.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fem_instanton"):
            assert {alias.name for alias in node.names} <= set(DOCUMENTED[node.module])
        if isinstance(node, ast.alias):
            assert not node.name.startswith("fem_instanton.")
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "fi":
            assert node.attr in fi.__all__


@pytest.mark.parametrize("name", library.__all__)
def test_a_demo_states_the_librarys_problem(name):
    builders = runpy.run_path(str(ROOT / "demos" / f"{name}.py"))[name], getattr(library, name)
    assert len({(str(inspect.signature(b)), inspect.getdoc(b)) for b in builders}) == 1

    # Each number differs from its default and from the others, so none can stand for another.
    defaults = builders[0].__kwdefaults__
    real = [key for key, value in defaults.items() if isinstance(value, float)]
    changes = {key: defaults[key] * (1 + 1e-3 * (i + 1)) for i, key in enumerate(real)}
    changes |= {"steps": 7} | ({"cells": CELLS[name]} if name in CELLS else {})
    shown, kept = (build(**changes) for build in builders)

    def statement(problem):
        model, conditions = problem.model, problem.conditions
        forms = model.drift, model.forcing, conditions.form
        return (
            [(f.signature(), [c.value.tolist() for c in f.constants()]) for f in forms],
            [getattr(problem, key) for key in ("T", "steps", "scheme", "tolerance", "parameters")],
            [getattr(problem.end, key, None) for key in ("penalty", "tolerance", "threshold")],
            (model.names, model.mass, model.domain.mesh.geometry.x.tolist()),
        )

    def states(problem):
        ends = filter(None, [problem.conditions.start, problem.conditions.target])
        return [value for state in ends for value in state.x.array]

    assert statement(shown) == statement(kept)
    assert states(shown) == pytest.approx(states(kept), abs=1e-9)
    if "correlation" in changes:  # which no form holds
        costs = [fi.taylor_test(p.replace(T=1), coordinates="plain").cost for p in (shown, kept)]
        assert costs[0] == pytest.approx(costs[1], rel=1e-9)


SMALL = {  # the flags that make each demo cheap
    "allen_cahn": "--cells 8 --steps 200 --tolerance 0.05",
    "allen_cahn_2d": "--steps 200 --tolerance 0.05",
    "allen_cahn_3d": "--T 5 --steps 30 --levels 1 --tolerance 0.3",
    "barkley": "--cells 150 --steps 400 --levels 1 --tolerance 0.05",
    "barkley_study": "--r 0.61 --cells 150 --steps 400 --levels 1 --tolerance 0.05",
    "convection": "--cells 3 --tolerance 0.1",
    "double_well": "--steps 100 --tolerance 4e-3",
    "extreme_event": "--samples 1000",
    "fitzhugh_nagumo": "--cells 50 --steps 200 --levels 1 --tolerance 0.01",
    "gierer_meinhardt": "--cells 24 --steps 500 --levels 1",
    "gierer_meinhardt_2d": "--cells 12 --steps 250 --levels 1 --tolerance 0.05",
    "hot_boundary": "--cells 8 --steps 50 --samples 1000",
    "mean_time": "--barriers 2 --samples 20 --cells 2",
    "nucleation": "--cells 1 --tolerance 0.1",
    "puff_splitting": "--cells 120 --tolerance 0.03",
}
COSTLY = "barkley_study", "mean_time", "nucleation", "puff_splitting"
RELEASED = [
    pytest.param(
        path,
        id=f"{path.parent.name}/{path.stem}",
        marks=[] if path.stem == "double_well" else [pytest.mark.slow],
    )
    for path in sorted(ROOT.glob("tests/data/demos_*/*.py"))
]


@pytest.mark.parametrize("script", RELEASED)
def test_a_released_demo_runs(script, tmp_path, monkeypatch):
    """These are copies of the demos as they were released. Never edit one."""
    today = ROOT / "demos" / script.name
    if script.stem in COSTLY and today.read_bytes() == script.read_bytes():
        pytest.skip("test_demos.py runs this very program")
    drawn = script.stem in ("allen_cahn", "double_well", "extreme_event")
    flags = [*SMALL[script.stem].split(), *([] if drawn else ["--no-plot"])]
    monkeypatch.setattr(sys, "argv", [str(script), "--out", str(tmp_path), *flags])
    runpy.run_path(str(script), run_name="__main__")  # which exits if there is no valid answer
    summary = json.loads((tmp_path / "summary.json").read_text())
    if script.stem == "mean_time":
        assert 0.3 < summary["field_sampled_over_formula"][0] < 3
    else:
        assert all(
            case["converged"] and case["reached"] for case in summary.get("cases", [summary])
        )
    assert (tmp_path / f"{script.stem}.png").exists() == drawn
