"""MPI habits that keep runs from hanging: shared errors, sleeping ranks, one BLAS thread."""

import contextlib
import functools
import math
import os
import pickle
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import TracebackType
from typing import NoReturn, cast

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from .errors import Error, InputError, ResultWarning
from .stack import check_launcher

type Comm = MPI.Intracomm

group_size: ContextVar[float] = ContextVar("group_size", default=math.inf)  # within a study

_BARRIER_TAG = 32767  # the largest that every MPI has, and far from those of DOLFINx

_thread_pools = functools.cache(ThreadpoolController)


def one_thread() -> contextlib.AbstractContextManager[object]:
    """Limit BLAS to one thread, as idle ones spin. As a context manager, only for a while."""
    return _thread_pools().limit(limits=1)


def prepare(comm: Comm) -> None:
    """Make sure that collective work on `comm` can begin."""
    prepare_process()
    if comm.size > group_size.get():
        raise InputError(
            "A case of a study must live on the communicator that it is given. Pass that as comm=."
        )


@functools.cache
def prepare_process() -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(
            f"This PETSc computes with {np.dtype(PETSc.ScalarType)}, and fem_instanton needs "
            "real double precision. Select the real build of PETSc and DOLFINx."
        )
    check_launcher()
    if MPI.COMM_WORLD.size == 1:
        return
    one_thread()  # for good: the ranks fill the cores
    report = sys.excepthook

    def end_all_ranks(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        report(kind, error, trace)
        _abort()

    sys.excepthook = end_all_ranks


def _abort() -> NoReturn:
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.5)  # lets the other ranks' messages out
    MPI.COMM_WORLD.Abort(1)


def _rest(comm: Comm, patience: float, overdue: Callable[[], object]) -> None:
    """A barrier at which ranks sleep. In MPI's own they spin, and starve those that work.

    It is a dissemination barrier of plain messages. A rank that has failed comes here while the
    others are in some collective call, and an `Ibarrier` could be matched with that call.
    """
    deadline = time.monotonic() + patience
    for distance in (2**k for k in range((comm.size - 1).bit_length())):
        requests = [
            comm.Isend(b"", (comm.rank + distance) % comm.size, _BARRIER_TAG),
            comm.Irecv(bytearray(), (comm.rank - distance) % comm.size, _BARRIER_TAG),
        ]
        pause = 1e-5
        while not MPI.Request.Testall(requests):
            if time.monotonic() > deadline:
                deadline = math.inf
                overdue()
            time.sleep(pause)
            pause = min(2 * pause, 5e-3)


def await_all(comm: Comm) -> None:
    """Begin output, which users are apt to guard with `if rank == 0`. Say so if they seem to."""
    if comm.size > 1:
        hint = "Waiting for the other ranks: saving, sampling and drawing must be called on all."
        _rest(comm, 20, lambda: print(hint, file=sys.stderr, flush=True))


def in_step(comm: Comm) -> contextlib.AbstractContextManager[None]:
    """`together`, for work with collective calls.

    The workers fail at once or not at all. One that fails alone has left the others waiting in such
    a call, and can only end the run.
    """
    return together(comm, patience=10)


@contextlib.contextmanager
def together(comm: Comm, patience: float = math.inf) -> Iterator[None]:
    """Run rank-local work. Ranks that finish early sleep; an exception reaches every rank."""
    if comm.size == 1:
        yield
        return
    failure: BaseException | None = None
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        failure = error

    def give_up() -> None:
        traceback.print_exception(failure)
        _abort()

    _rest(comm, math.inf if failure is None else patience, give_up)
    failures = [f for f in comm.allgather(_portable(failure)) if f is not None]
    if failures:  # of one kind on all ranks, as they must all catch it in the same place
        own = failure if type(_portable(failure)) is type(failures[0]) else None
        raise own or failures[0]


def _portable(error: BaseException | None) -> BaseException | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return Error(f"{type(error).__name__}: {error}")


def on_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, and hand its value or its exception to every rank."""
    with together(comm):
        value = work() if comm.rank == 0 else None
    return comm.bcast(value)


def cores(comm: Comm) -> int:
    """The number of distinct processor cores that the ranks may run on."""
    affinity = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))
    mine = {(MPI.Get_processor_name(), core) for core in affinity(0)}
    return len(set().union(*comm.allgather(mine)))


def dot(comm: Comm, a: np.ndarray, b: np.ndarray) -> float:
    """The Euclidean product of two distributed arrays."""
    return comm.allreduce(float(np.vdot(a, b)))


def norm(comm: Comm, a: np.ndarray) -> float:
    return dot(comm, a, a) ** 0.5


def warn(comm: Comm, message: str) -> None:
    """Warn from one rank."""
    with together(comm):  # a filter may turn the warning into an exception
        if comm.rank == 0:
            ours = os.path.dirname(os.path.dirname(__file__)), contextlib.__file__[:-3]
            warnings.warn(message, ResultWarning, skip_file_prefixes=ours)


@contextlib.contextmanager
def relay() -> Iterator[None]:
    """Raise a callback's own exception, in place of the PETSc error that wraps it."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException = error
        while isinstance(cause, PETSc.Error) and cause.__cause__:
            cause = cause.__cause__
        raise cause from None


def bounds(comm: Comm, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value in each column of all ranks' `rows`."""
    lows, highs = zip(*comm.allgather((rows.min(0, initial=np.inf), rows.max(0, initial=-np.inf))))
    return np.min(lows, axis=0), np.max(highs, axis=0)


def split(comm: Comm, colour: int) -> Comm:
    """The ranks of one `colour`. Those that pass `MPI.UNDEFINED` get `MPI.COMM_NULL`."""
    return cast(Comm, comm.Split(colour))
