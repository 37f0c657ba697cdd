"""Every use of a private or changing part of DOLFINx and PETSc.

tests/test_upstream.py tries each, and finds any such use elsewhere in the package.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import cpp, fem, graph
from dolfinx import mesh as dmesh
from petsc4py import PETSc

from .errors import InputError

FULL_NEWTON_STEP = "none"  # the line search whose other name, "basic", PETSc 3.26 deprecates


@functools.cache
def petsc_function(name: str) -> Any:
    """A function of the PETSc library that petsc4py has loaded."""
    return getattr(ctypes.CDLL(PETSc.__file__), name)


def unwrapped(item: Any) -> Any:
    """The C++ object behind one of DOLFINx. Its releases differ in which of the two they give."""
    return getattr(item, "_cpp_object", item)


class Valueless:
    """A base for symbols that DOLFINx must not assemble. It gets the `refusal` if it tries."""

    refusal: str

    @property
    def _cpp_object(self) -> NoReturn:
        raise InputError(self.refusal)


def same_object(a: object, b: object) -> bool:
    return unwrapped(a) is unwrapped(b)


def constrains(bc: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    """Whether `bc` is a condition on `space`, or on a part of it."""
    return unwrapped(space).contains(unwrapped(bc.function_space))


def initialise_as(bc: fem.DirichletBC, made: fem.DirichletBC) -> None:
    """Initialise `bc`, of a subclass, as the condition `made`. DOLFINx's constructor changes."""
    vars(bc).update(vars(made))


def compiled_form(form: ufl.Form, ufcx_form: object, module: object) -> fem.forms.CompiledForm:
    """What `fem.create_form` takes. Of `module`, DOLFINx reads only the `ffi`."""
    return fem.forms.CompiledForm(form, ufcx_form, module, None, np.float64)


def entities_per_cell(topology: dmesh.Topology, dim: int) -> int:
    return cpp.mesh.cell_num_entities(topology.cell_type, dim)


def join(
    comm: object, topology: dmesh.Topology, geometry: dmesh.Geometry, domain: ufl.Mesh
) -> dmesh.Mesh:
    """The mesh of a topology and a geometry that were made apart."""
    return dmesh.Mesh(cpp.mesh.Mesh_float64(comm, unwrapped(topology), unwrapped(geometry)), domain)


def cell_partitioner(divide: bool) -> Callable:
    """Divide a mesh among the ranks, with a layer of ghost cells, or else leave it on rank 0."""

    def undivided(comm: object, parts: int, cells: Any, ghosting: bool) -> Any:
        return unwrapped(graph.adjacencylist(np.zeros((cells.num_nodes, 1), np.int32)))

    # The default differs between builds, and ParMETIS fails on cells that have no neighbours.
    library = getattr(graph, "partitioner_scotch", graph.partitioner)
    part = library() if divide else undivided
    return dmesh.create_cell_partitioner(part, dmesh.GhostMode.shared_facet, 2)
