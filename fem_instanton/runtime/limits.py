"""Limits on the time and the memory of a search, which are looked at before every forward sweep."""

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

from mpi4py import MPI

import psutil

from .errors import InputError, SolverError
from .memory import SHORTEST, address_space, available, path_bytes
from .parallel import Comm

_INTERVAL = 0.1  # seconds between looks at the memory, which cost as much as a tiny sweep
_CODE = 64e6  # bytes of libraries and compiled forms that are loaded on the way, beside a budget
_USABLE = 0.9  # of the memory that is free: the rest is for what is allocated between two looks


class OutOfTime(Exception):
    """It is no `Error`, so that no part of a search takes it for a failure of its own."""


class OutOfMemory(Exception):
    """Nor is this, which has the bytes that a node needs and those that it has."""


def _resident() -> float:
    return psutil.Process().memory_info().rss


@dataclass
class _Limits:
    deadline: float
    budget: float  # of a node
    free: float = field(default_factory=available)
    before: float = field(default_factory=_resident)
    sharers: int = 1  # the ranks that work on this node
    enforced: bool = True
    looked: float = 0.0

    def memory(self) -> tuple[float, float]:
        """The bytes that this rank has taken, and that it may take."""
        taken = max(_resident() - self.before, 0)
        cases = [
            (max(taken - _CODE, 0), self.budget / self.sharers),
            (taken, _USABLE * self.free / self.sharers),
            (taken, _USABLE * (taken + address_space())),
        ]
        return min(cases, key=lambda case: case[1] - case[0])


_limits: ContextVar[_Limits | None] = ContextVar("limits", default=None)


@contextlib.contextmanager
def limited(seconds: float | None, memory: float | None) -> Iterator[None]:
    """`memory` is what the work may take on a node, in bytes. What is free limits it too."""
    token = _limits.set(_Limits(time.monotonic() + (seconds or math.inf), memory or math.inf))
    try:
        yield
    except OutOfTime:
        raise SolverError(
            f"The time limit of {seconds:g} s ran out before any path was found that passes "
            "the checks. Allow more time, or begin with fewer cells."
        ) from None
    except OutOfMemory as error:
        needed, allowed = (f"{size / 1e9:.3g} GB" for size in error.args)
        raise InputError(
            f"This transition needs at least {needed} of memory on a node, which has {allowed} "
            "available. Use fewer cells, a looser tolerance, or more memory."
        ) from None
    finally:
        _limits.reset(token)


@contextlib.contextmanager
def enforced(on: bool = True) -> Iterator[None]:
    """Ranks with copies of a mesh may only be stopped where they then share the exception."""
    limits = _limits.get() or _Limits(math.inf, math.inf, 0, 0)
    before, limits.enforced = limits.enforced, on
    try:
        yield
    finally:
        limits.enforced = before


def share_memory(*comms: Comm) -> None:
    """Divide a node's memory among its ranks in the largest of `comms`. Collective on that."""
    if limits := _limits.get():
        node = max(comms, key=lambda comm: comm.size).Split_type(MPI.COMM_TYPE_SHARED)
        limits.sharers = node.Get_size()
        node.Free()


def check_limits(comm: Comm) -> None:
    """Raise `OutOfTime` or `OutOfMemory` on all of `comm`, if a limit is passed. Collective."""
    if not ((limits := _limits.get()) and limits.enforced):
        return
    now, stop = time.monotonic(), None
    if now > limits.looked + _INTERVAL:
        limits.looked, (taken, allowed) = now, limits.memory()
        if taken > allowed:
            stop = OutOfMemory(taken * limits.sharers, allowed * limits.sharers)
    _raise_together(comm, OutOfTime() if now > limits.deadline else stop)


def spare_memory(comm: Comm) -> float:
    """The bytes that each rank may yet take. Collective."""
    taken, allowed = (_limits.get() or _Limits(math.inf, math.inf, sharers=comm.size)).memory()
    return comm.allreduce(max(allowed - taken, 0), MPI.MIN)


def history_within_limits(
    comm: Comm, steps: int, size: int, controls: int, wanted: int, lean: bool
) -> int:
    """The LMVM history, up to `wanted`, with which a path fits. Collective.

    It is 0 if only gradient steps fit, and `lean` allows those.
    """
    if not ((limits := _limits.get()) and limits.enforced):
        return wanted
    (taken, allowed), (least, full, pair) = limits.memory(), path_bytes(steps, size, controls)
    needed = least if lean else full + SHORTEST * pair
    # What earlier paths have left is mostly used again. If not, `check_limits` sees that.
    stop = OutOfMemory(needed * limits.sharers, allowed * limits.sharers)
    _raise_together(comm, stop if needed > allowed else None)
    history = comm.allreduce(min(wanted, (allowed - taken - full) / max(pair, 1)), MPI.MIN)
    return int(history) if history >= SHORTEST else 0 if lean else SHORTEST


def _raise_together(comm: Comm, stop: Exception | None) -> None:
    if comm.size > 1 and comm.allreduce(stop is not None, MPI.LOR):
        stop = next(filter(None, comm.allgather(stop)))
    if stop:
        raise stop
