"""Stored results."""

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
    is_curve = on_root(comm, lambda: storage.holds(file, "curve"))
    domain, content = storage.read(file, "curve" if is_curve else "result", comm)
    try:
        if is_curve:
            return curve_from(domain, content)
        if "legs" in content:
            return from_content(domain, content)
        return Result(**result_fields(domain, content))
    except KeyError as missing:
        raise InputError(f"{file} is damaged: it lacks {missing}.") from None
