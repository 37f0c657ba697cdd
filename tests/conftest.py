"""Tests marked `parallel` also run under mpirun, started by test_mpi.py."""

import fcntl
import sys
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, settings

WORLD = MPI.COMM_WORLD

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.fixture
def folder(request):
    """An empty folder that all ranks share."""
    mine = request.getfixturevalue("tmp_path") if WORLD.rank == 0 else None
    return Path(WORLD.bcast(mine))


@pytest.fixture(autouse=True)
def cores(request, tmp_path_factory):
    """Ranks that wait for each other crawl beside another worker, so such a test runs alone."""
    if not hasattr(request.config, "workerinput"):
        yield
        return
    shared = tmp_path_factory.getbasetemp().parent
    with (shared / "queue").open("w") as queue, (shared / "cores").open("w") as lock:
        fcntl.flock(queue, fcntl.LOCK_EX)
        alone = request.node.get_closest_marker("alone")
        fcntl.flock(lock, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)
        fcntl.flock(queue, fcntl.LOCK_UN)
        yield


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.get_closest_marker("alone") is not None)


def pytest_runtest_logreport(report):
    if report.failed and WORLD.size > 1:  # the other ranks would wait for this one
        print(f"{report.nodeid} on rank {WORLD.rank}\n{report.longreprtext}", file=sys.__stderr__)
        sys.__stderr__.flush()
        WORLD.Abort(1)
