"""What a level will need of memory, worked out before it is allocated."""

import itertools

from mpi4py import MPI

import numpy as np

from ..action.search import SearchOptions
from ..runtime.errors import InputError
from ..runtime.memory import SHORTEST, address_space, available, path_bytes
from ..runtime.parallel import Comm
from .levels import Level

HISTORY = SearchOptions.history


def history_that_fits(comm: Comm, level: Level | None, theta: bool, limit: float | None) -> int:
    """The LMVM history, up to `HISTORY`, with which `level` fits on every node.

    0 stands for gradient steps, where not even the `SHORTEST` history fits.
    """
    needs = np.zeros(3)  # with no history, with an empty one, and for each of its pairs
    if level:
        unknowns = level.discrete.owned if theta else level.stepper.control_size
        needs += path_bytes(level.steps, level.discrete.size, unknowns)
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    cases = [(*needs, address_space()), (*node.allreduce(needs), limit or available())]
    node.Free()
    history = HISTORY
    for lean, full, pair, free in itertools.chain(*comm.allgather(cases)):
        if lean > free:
            raise InputError(
                f"This problem needs {lean / 1e9:.3g} GB of memory on a node, which has "
                f"{free / 1e9:.3g} GB available. Use fewer steps or cells, or more nodes."
            )
        history = min(history, (free - full) / max(pair, 1))
    return int(history) if history >= SHORTEST else 0
