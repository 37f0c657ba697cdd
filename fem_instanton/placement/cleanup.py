"""PETSc's objects on the meshes that a call has used are freed when it returns."""

import contextlib
import gc
from collections.abc import Iterator
from contextvars import ContextVar

from petsc4py import PETSc

from ..domains.domain import Domain
from ..domains.lifetime import release
from ..runtime.options import same_bits

_used: ContextVar[list[Domain]] = ContextVar("used")


def used(domain: Domain) -> None:
    _used.get([]).append(domain)


@contextlib.contextmanager
def petsc_cleanup(collect: bool = False) -> Iterator[None]:
    """Decorates a function that builds levels, and frees their PETSc objects when it returns.

    In parallel, petsc4py puts that off, and MPI runs out of communicators after some 400 solves.
    `collect` is for work that leaves many objects in circles, on any number of ranks.
    Within it, the same input gives the same bits.
    """
    domains: list[Domain] = []
    token = _used.set(domains)
    try:
        with same_bits():
            yield
    finally:
        _used.reset(token)
    shared = [domain.comm for domain in domains if domain.comm.size > 1]
    if shared or collect:
        gc.collect()
    for comm in shared:
        PETSc.garbage_cleanup(comm)
    release()


@contextlib.contextmanager
def older_objects_spared() -> Iterator[None]:
    """For many short calls that each collect, as a look at all of Python's objects takes 0.1 s."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
