"""How much memory there is, and the refusal of sizes that cannot fit."""

import contextlib
import decimal
import math
import resource
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil

from .errors import InputError
from .parallel import Comm

SHORTEST = 3  # with fewer pairs, LMVM is no better than gradient steps
# Arrays the size of the path, and of the noise. Gradient steps need the tapes of two sweeps, the
# feedback and the best noise so far. LMVM adds its work, and the check for a saddle a third tape.
_LEAN, _FULL, _PAIR = (6, 7), (9, 19), (0, 2)


def path_bytes(steps: int, size: int, unknowns: int) -> np.ndarray:
    """What a minimisation needs with no history, with an empty one, and for each of its pairs."""
    return 8.0 * steps * np.dot([_LEAN, _FULL, _PAIR], (size, unknowns))


def _group_limit() -> float:
    """The bytes that a scheduler or a container allows."""
    limit, groups = math.inf, []
    with contextlib.suppress(OSError):
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    for _, controllers, group in groups:
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            with contextlib.suppress(OSError, ValueError):
                file = Path(f"/sys/fs/cgroup/{controllers}{folder}/{name}")
                limit = min(limit, int(file.read_text()))
    return limit


def available() -> float:
    """The bytes that this node can still give, within a scheduler's or a container's limit."""
    used = psutil.Process().memory_info().rss
    return min(float(psutil.virtual_memory().available), _group_limit() - used)


def address_space() -> float:
    """The bytes that this process may still map."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit < 0 else limit - psutil.Process().memory_info().vms


def require_memory(comm: Comm, size: int, what: str, cure: str) -> None:
    """Refuse `what`, if it takes some rank `size` bytes and that rank never has them. Collective.

    `size` is a lower bound, and other programs' memory counts as free: what could fit passes.
    """
    most = min(psutil.virtual_memory().total, _group_limit(), address_space())
    size, most = comm.allreduce(size, MPI.MAX), comm.allreduce(most, MPI.MIN)
    if size > most:
        gigabytes = decimal.Decimal(int(size)) / 10**9  # which may be beyond any float
        raise InputError(
            f"{what} needs over {gigabytes:.3g} GB of memory in a process that can have "
            f"{most / 1e9:.3g} GB. {cure}"
        )
