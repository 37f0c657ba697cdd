"""Stored results."""

import contextlib
from collections.abc import Iterator

from mpi4py import MPI

from ..runtime.errors import InputError
from ..runtime.files import File
from ..runtime.parallel import Comm, on_root
from . import storage
from .curve import Curve, curve_from
from .result import Result, result_fields
from .transition import from_content


def load(file: File, *, comm: Comm = MPI.COMM_WORLD) -> Result | Curve:
    """Open a saved result, transition or curve, on any number of ranks. Collective."""
    if not on_root(comm, lambda: storage.holds(file, "curve")):
        return load_result(file, comm=comm)
    with _complete(file):
        return curve_from(*storage.read(file, "curve", comm))


def load_result(file: File, *, comm: Comm = MPI.COMM_WORLD) -> Result:
    domain, content = storage.read(file, "result", comm)
    with _complete(file):
        if "legs" in content:
            return from_content(domain, content)
        return Result(**result_fields(domain, content))


@contextlib.contextmanager
def _complete(file: File) -> Iterator[None]:
    try:
        yield
    except KeyError as missing:
        raise InputError(f"{file} is damaged: it lacks {missing}.") from None
