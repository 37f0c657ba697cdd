"""What a level will need of memory, worked out before it is allocated."""

import itertools
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..action.search import SearchOptions
from ..runtime.errors import InputError
from ..runtime.memory import SHORTEST, address_space, available, path_bytes
from ..runtime.parallel import Comm
from .levels import Level

HISTORY = SearchOptions.history


@dataclass(frozen=True)
class Room:
    """The LMVM history that fits, up to `HISTORY`, and the bytes that each rank has `spare` then.

    0 stands for gradient steps, where not even the `SHORTEST` history fits.
    """

    history: int
    spare: float


def room_for(comm: Comm, level: Level | None, theta: bool, limit: float | None) -> Room:
    """What `level` leaves on every node."""
    needs = np.zeros(3)  # with no history, with an empty one, and for each of its pairs
    if level:
        unknowns = level.discrete.owned if theta else level.stepper.control_size
        needs += path_bytes(level.steps, level.discrete.size, unknowns)
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    cases = [(*needs, address_space()), (*node.allreduce(needs), limit or available())]
    sharers = comm.allreduce(node.size, MPI.MAX)
    node.Free()
    history, spare = HISTORY, np.inf
    for lean, full, pair, free in itertools.chain(*comm.allgather(cases)):
        if lean > free:
            raise InputError(
                f"This problem needs {lean / 1e9:.3g} GB of memory on a node, which has "
                f"{free / 1e9:.3g} GB available. Use fewer steps or cells, or more nodes."
            )
        history = min(history, (free - full) / max(pair, 1))
        spare = min(spare, (free - full - HISTORY * pair) / sharers)
    return Room(int(history) if history >= SHORTEST else 0, spare)
