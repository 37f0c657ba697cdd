"""Every use of a private or changing part of DOLFINx and PETSc."""

import ctypes
import functools
from typing import Any

from petsc4py import PETSc


@functools.cache
def petsc_function(name: str) -> Any:
    """A function of the PETSc library that petsc4py has loaded."""
    return getattr(ctypes.CDLL(PETSc.__file__), name)
