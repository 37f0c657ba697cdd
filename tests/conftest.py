"""Tests marked `parallel` also run under mpirun, started by test_mpi.py."""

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


def pytest_runtest_logreport(report):
    if report.failed and WORLD.size > 1:  # the other ranks would wait for this one
        print(f"{report.nodeid} on rank {WORLD.rank}\n{report.longreprtext}", file=sys.__stderr__)
        sys.__stderr__.flush()
        WORLD.Abort(1)
