"""Keeps a mesh from being freed while an exception is on its way.

mpi4py hangs a lock on every communicator that has seen a lower-case collective, and deadlocks if
that communicator is freed with an exception pending. So a mesh that has lost its last user is only
retired, and freed at the next safe point.
"""

import gc
import weakref

from dolfinx import mesh as dmesh

from ..runtime import upstream

_retired: list[object] = []


def guard(mesh: dmesh.Mesh) -> None:
    release()
    if release not in gc.callbacks:
        gc.callbacks.append(release)
    # Every space, Function and form on the mesh holds its UFL domain.
    retirement = weakref.finalize(mesh.ufl_domain(), _retired.append, upstream.unwrapped(mesh))
    retirement.atexit = False  # type: ignore[misc]  # a property, which the stubs take for a slot


def release(*_: object) -> None:
    _retired.clear()
