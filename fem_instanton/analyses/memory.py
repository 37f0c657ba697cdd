"""What a level will need of memory, worked out before it is allocated."""

import contextlib
import resource
from pathlib import Path

from mpi4py import MPI

import psutil

from ..runtime.errors import InputError
from ..runtime.parallel import Comm
from .levels import Level

HISTORY, SHORTEST = 20, 3
_STATES = 9  # arrays the size of the path: three tapes of two stages, feedback, θ and a guess
_CONTROLS = 18  # and of the noise: the work vectors of TAO, the line search and the sweeps


def available() -> float:
    """The bytes that this node can still give, within a scheduler's or a container's limit."""
    free = float(psutil.virtual_memory().available)
    groups = []
    with contextlib.suppress(OSError):
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    for _, controllers, group in groups:
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            with contextlib.suppress(OSError, ValueError):
                limit = int(Path(f"/sys/fs/cgroup/{controllers}{folder}/{name}").read_text())
                free = min(free, limit - psutil.Process().memory_info().rss)
    return free


def history_that_fits(comm: Comm, level: Level | None, theta: bool, limit: float | None) -> int:
    """The LMVM history, up to `HISTORY`, with which `level` fits on every node."""
    fixed = pair = 0
    if level:
        unknowns = level.d.owned if theta else level.stepper.control_size
        fixed = 8 * level.steps * (_STATES * level.d.size + _CONTROLS * unknowns)
        pair = 16 * level.steps * unknowns
    cases = [(fixed, pair, _address_space())]
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    cases.append((node.allreduce(fixed), node.allreduce(pair), limit or available()))
    node.Free()
    fits = ((min((free - f) / max(p, 1), HISTORY), f + SHORTEST * p, free) for f, p, free in cases)
    history, needed, free = min(comm.allgather(min(fits)))
    if history < SHORTEST:
        raise InputError(
            f"This problem needs {needed / 1e9:.3g} GB of memory on a node, which has "
            f"{free / 1e9:.3g} GB available. Use fewer steps or cells, or more nodes."
        )
    return int(history)


def _address_space() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return float("inf") if limit < 0 else limit - psutil.Process().memory_info().vms
