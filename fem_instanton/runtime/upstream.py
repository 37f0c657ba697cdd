"""Every use of a private or changing part of DOLFINx and PETSc."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import graph
from dolfinx import mesh as dmesh
from petsc4py import PETSc


@functools.cache
def petsc_function(name: str) -> Any:
    """A function of the PETSc library that petsc4py has loaded."""
    return getattr(ctypes.CDLL(PETSc.__file__), name)


def cell_partitioner(divide: bool) -> Callable:
    """Divide a mesh among the ranks, with a layer of ghost cells, or else leave it on rank 0."""

    def undivided(comm: object, parts: int, cells: Any, ghosting: bool) -> Any:
        return graph.adjacencylist(np.zeros((cells.num_nodes, 1), np.int32))._cpp_object

    # The default differs between builds, and ParMETIS fails on cells that have no neighbours.
    library = getattr(graph, "partitioner_scotch", graph.partitioner)
    part = library() if divide else undivided
    return dmesh.create_cell_partitioner(part, dmesh.GhostMode.shared_facet, 2)
