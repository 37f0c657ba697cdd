"""Stored results."""

from mpi4py import MPI

from ..runtime.errors import InputError
from ..runtime.files import File
from ..runtime.parallel import Comm
from . import storage
from .result import Result, result_fields
from .transition import from_content


def load(file: File, *, comm: Comm = MPI.COMM_WORLD) -> Result:
    """Open a saved result or transition, on any number of ranks. Collective."""
    domain, content = storage.read(file, "result", comm)
    try:
        if "legs" in content:
            return from_content(domain, content)
        return Result(**result_fields(domain, content))
    except KeyError as missing:
        raise InputError(f"{file} is damaged: it lacks {missing}.") from None
