"""Stored results."""

import shutil

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, WORLD, heat, integral, solve
from zoo import PROBLEMS

import fem_instanton as fi
from fem_instanton.results import storage

VERSION_1 = ROOT / "tests" / "data" / "version1.h5"
pytestmark = pytest.mark.filterwarnings("ignore::fem_instanton.ResultWarning")


def values(result):
    """All series at some points inside the unit cube, which no numbering of dofs affects."""
    points = np.random.default_rng(0).uniform(0.01, 0.99, (9, result.domain.mesh.geometry.dim))
    every = {"path": result.path, "theta": result.theta, "target": result.target, **result.noise}
    return {k: (s.names, s.times, s.sample(points)) for k, s in every.items() if s}


def require_same(a, b):
    assert a.summary() == b.summary() and a.versions == b.versions
    assert (a.domain.regions, a.domain.boundaries) == (b.domain.regions, b.domain.boundaries)
    np.testing.assert_equal([a.history, a.action_spent], [b.history, b.action_spent])
    ours, theirs = values(a), values(b)
    assert list(ours) == list(theirs)
    for name, (fields, times, samples) in ours.items():
        np.testing.assert_equal((fields, times), theirs[name][:2])
        np.testing.assert_allclose(samples, theirs[name][2], atol=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("build", PROBLEMS)
def test_a_result_opens_on_other_ranks(build, folder, monkeypatch):
    monkeypatch.setattr(storage, "_BLOCK", 50)  # several blocks, as for a long path
    problem = build(WORLD)
    shared = solve(problem, max_iterations=3, all_ranks=True)
    shared.save(folder / "shared.h5")
    alone = fi.load(folder / "shared.h5", comm=MPI.COMM_SELF)
    require_same(shared, alone)
    if WORLD.rank == 0:
        alone.save(folder / "alone.h5")
    require_same(shared, again := fi.load(folder / "alone.h5"))
    first = solve(problem, guess=again, max_iterations=1).history["action"][0]
    assert first == pytest.approx(shared.action, rel=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("build", PROBLEMS)
def test_sleeping_ranks_get_their_share_of_the_result(build):
    ours, theirs = (solve(build(c), max_iterations=3) for c in (WORLD, MPI.COMM_SELF))
    for (*_, a), (*_, b) in zip(values(ours).values(), values(theirs).values()):
        np.testing.assert_allclose(a, b, atol=0.05 * abs(b).max())


@settings(max_examples=25)
@given(
    cells=st.tuples(st.integers(3, 5), st.integers(3, 5)),
    periodic=st.sampled_from(["", "x", "y", "xy"]),
    degree=st.integers(1, 3),
    steps=st.integers(1, 5),
    parameters=st.dictionaries(
        st.text(st.characters(categories=["L", "N", "P", "Zs"]), min_size=1),
        st.floats(allow_nan=False)
        | st.integers(-(2**62), 2**62)
        | st.booleans()
        | st.sampled_from(["é", ""]),
    ),
)
def test_round_trip(tmp_path, cells, periodic, degree, steps, parameters):
    model = heat(fi.rectangle((0, 0), (1, 1), cells=cells, periodic=periodic), degree)
    end = fi.Target(lambda x: np.sin(2 * np.pi * (x[0] + x[1])), penalty=9)
    problem = fi.Problem(model, start=0, end=end, T=1, steps=steps, parameters=parameters)
    result = solve(problem, max_iterations=2)
    result.save(tmp_path / "result.h5")
    require_same(result, fi.load(tmp_path / "result.h5"))


@pytest.mark.parallel
def test_version_1_opens():
    """u_t = Δu − u on the unit square, moved from 0 to 1 in T = 1 by bulk noise."""
    result = fi.load(VERSION_1)
    assert result.converged and result.reached and result.parameters["label"] == "uniform"
    assert result.action == pytest.approx(1 / (1 - np.exp(-2)), rel=1e-2)
    assert integral(result.domain, 1 * result.domain.ds("top")) == pytest.approx(1)
    found = {name: (t, samples[:, 4, 0]) for name, (_, t, samples) in values(result).items()}
    assert found["path"][1] == pytest.approx(np.sinh(result.times) / np.sinh(1), abs=1e-2)
    assert found["target"][1] == pytest.approx(1)
    for t, samples in (found["theta"], found["eta"]):
        assert samples == pytest.approx(np.exp(t) / np.sinh(1), rel=2e-2)


@pytest.mark.parallel
def test_a_version_1_checkpoint_resumes(folder):
    """The same problem, stopped at its third iterate."""
    if WORLD.rank == 0:
        shutil.copy(VERSION_1.with_name("version1_checkpoint.h5"), folder / "search.h5")
    model = heat(fi.rectangle((0, 0), (1, 1), cells=3, periodic="x"), 2)
    problem = fi.Problem(model, start=0, end=fi.Target(1, penalty=1e4), T=1, steps=16)
    result = solve(problem, checkpoint=folder / "search.h5", resume=True)
    assert result.action == pytest.approx(1 / (1 - np.exp(-2)), rel=1e-2)
    with h5py.File(VERSION_1.with_name("version1_checkpoint.h5"), locking=False) as file:
        assert result.history["seconds"][:3] == pytest.approx(file["history/seconds"][()])


def test_plain_h5py_reads_it():
    with h5py.File(VERSION_1) as file:
        assert (file.attrs["format"], file.attrs["version"]) == (b"fem_instanton result", 1)
        assert file["path/values"][-1][file["path/dofs0"][()]] == pytest.approx(1, abs=1e-2)
        assert "dolfinx" in file["versions"].attrs


@pytest.mark.parallel
def test_a_newer_file_is_refused(folder):
    if WORLD.rank == 0:
        with h5py.File(shutil.copy(VERSION_1, folder / "new.h5"), "r+") as file:
            file.attrs["version"] = storage.VERSION + 1
    with pytest.raises(fi.InputError, match=r"new\.h5 has format version"):
        fi.load(folder / "new.h5")


@pytest.mark.parallel
def test_damage_is_refused_or_harmless(folder):
    whole, intact, refused = VERSION_1.read_bytes(), fi.load(VERSION_1), 0
    intact.save(folder / "fresh.h5")
    assert b"GCOL" not in (folder / "fresh.h5").read_bytes()  # HDF5's heap, which has no checksum
    places = np.random.default_rng(0).integers(len(whole), size=40).tolist()
    flipped = [whole[:i] + bytes([whole[i] ^ 0x55]) + whole[i + 1 :] for i in places]
    for content in [b"", b"text", whole[: len(whole) // 2], *flipped]:
        if WORLD.rank == 0:
            (folder / "bad.h5").write_bytes(content)
        try:
            require_same(fi.load(folder / "bad.h5"), intact)  # the byte was padding
        except fi.InputError as error:
            refused += "bad.h5" in str(error)
    assert refused >= 10


@pytest.mark.parallel
def test_a_failed_write_leaves_the_earlier_file(folder, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    result = fi.load(VERSION_1)
    result.save(folder / "result.h5")
    monkeypatch.setattr(storage, "_describe", full)
    with pytest.raises(fi.InputError, match=r"result\.h5 cannot be written: .*No space"):
        result.save(folder / "result.h5")
    require_same(result, fi.load(folder / "result.h5"))
    assert [file.name for file in folder.iterdir()] == ["result.h5"]
