"""`./run`, with stand-ins for the installers that note how they were called."""

import os
import platform
import shutil
import subprocess

import pytest
from support import ROOT

MICROMAMBA = """#!/bin/sh
echo "micromamba $*" >> "$CALLS"
mkdir -p "$4/bin" && cp "$PYTHON" "$4/bin/python"
[ -z "$FAILURE" ] || { echo "$FAILURE"; exit 1; }
"""
PYTHON = """#!/bin/sh
echo "python $*" >> "$CALLS"
case "$1 $2" in
  -c*) echo "$0" ;;
  "-m venv") mkdir -p "$3/bin" && cp "$0" "$3/bin/python" ;;
esac
"""
OFFLINE = "Download error (6) Could not resolve hostname"


@pytest.fixture
def run(tmp_path):
    checkout, tools, calls = tmp_path / "a checkout", tmp_path / "tools", tmp_path / "calls"
    checkout.mkdir(), tools.mkdir()
    for name in "run", "environment.yml", "requirements.lock":
        shutil.copy(ROOT / name, checkout)
    for name, text in {"micromamba": MICROMAMBA, "python": PYTHON}.items():
        (tools / name).write_text(text)
        (tools / name).chmod(0o755)

    def run(stack="", failure=""):
        """The name of the environment that was used, the messages and the installers' calls."""
        calls.write_text("")
        env = {"PATH": f"{tools}:{os.defpath}", "PYTHON": tools / "python", "CC": "sh"}
        env |= {"CALLS": calls, "FAILURE": failure, "FEM_INSTANTON_STACK": stack, "HOME": tmp_path}
        command = [checkout / "run", "sh", "-c", 'basename "${CONDA_PREFIX:-$VIRTUAL_ENV}"']
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=60)
        assert bool(done.returncode) != bool(done.stdout)
        return done.stdout.strip(), done.stderr, calls.read_text()

    run.environment = checkout / "environment.yml"
    return run


@pytest.mark.parametrize(("asked", "mpi"), [("", "mpich"), ("openmpi", "openmpi")])
def test_an_environment_is_built_once(run, asked, mpi):
    used, _, calls = run(asked)
    packages = set(calls.splitlines()[0].split())
    assert used == mpi and packages & {"mpich", "openmpi"} == {mpi}
    assert {"fenics-dolfinx=0.11", "petsc[build=real*]", "c-compiler"} <= packages
    assert not packages & {"pip:", "#"} and "--editable" in calls
    assert run(asked) == (mpi, "", "")
    assert "a checkout" not in calls.splitlines()[0]  # as the compiler cannot bear a space


def test_a_broken_or_outdated_install_is_made_again(run):
    used, messages, _ = run(failure="nothing provides petsc")
    assert not used and "nothing provides petsc" in messages and "wheel" not in messages
    assert "micromamba create" in run()[2]
    run.environment.write_text(run.environment.read_text() + "  - gmsh\n")
    assert " gmsh" in run()[2]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the wheel is for no other machine")
def test_the_wheels_stand_in_only_if_no_stack_was_asked_for(run):
    used, messages, _ = run("mpich", failure=OFFLINE)
    assert not used and "could not be reached" in messages
    for failure in OFFLINE, "":
        used, messages, _ = run(failure=failure)
        assert used == "wheels" and "community wheel" in messages
    assert run("mpich")[0] == "mpich"


def test_an_unknown_stack(run):
    assert "must be mpich, openmpi or wheels" in run("intel")[1]
