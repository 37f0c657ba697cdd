"""The scalar fields that make up a function space, and states given by users."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from ..runtime.errors import InputError
from ..runtime.parallel import together


@dataclass(frozen=True)
class Field:
    """One scalar component of a space."""

    mesh: dmesh.Mesh
    element: Any  # a scalar basix.ufl element
    dofs: np.ndarray  # (cells, nodes): positions in a Function's array; ghost cells included

    @property
    def nodes(self) -> np.ndarray:
        """The element's nodes on the reference cell."""
        return self.element.basix_element.points

    @cached_property
    def representatives(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each local dof once, with a cell that has it and its node in that cell."""
        dofs, first = np.unique(self.dofs, return_index=True)
        return dofs, *np.divmod(first, self.dofs.shape[1])

    def coordinates(self, inward: float = 0.0) -> np.ndarray:
        """The representatives' positions, moved by the fraction `inward` to the cell's middle."""
        _, cells, nodes = self.representatives
        middle = basix.geometry(self.mesh.basix_cell()).mean(0)
        return push_forward(self.mesh, cells, self.nodes[nodes] * (1 - inward) + inward * middle)

    def basis(self, reference_points: np.ndarray) -> np.ndarray:
        return tabulate(self.element, reference_points)[0]


def tabulate(element: Any, points: np.ndarray, derivatives: int = 0) -> np.ndarray:
    """A scalar element's basis functions, as (derivatives, points, functions)."""
    return element.basix_element.tabulate(derivatives, np.ascontiguousarray(points))[..., 0]


def coordinate_element(mesh: dmesh.Mesh) -> Any:
    element = mesh.ufl_domain().ufl_coordinate_element()
    return element.sub_elements[0] if element.sub_elements else element


def push_forward(mesh: dmesh.Mesh, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Map one reference point in each of `cells` to space."""
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    return np.einsum("pn,pnd->pd", tabulate(coordinate_element(mesh), points)[0], corners)


def cell_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """For each cell, the positions of its values in a Function's array."""
    blocks, size = space.dofmap.list, space.dofmap.bs
    unrolled = blocks[:, :, None] * size + np.arange(size, dtype=np.int32)
    return unrolled.reshape(len(blocks), space.ufl_element().dim)


def owned_size(space: fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def local_size(space: fem.FunctionSpace) -> int:
    """The number of owned and ghost values."""
    return owned_size(space) + space.dofmap.index_map.num_ghosts * space.dofmap.index_map_bs


def with_ghosts(space: fem.FunctionSpace, rows: np.ndarray) -> np.ndarray:
    """Fill in the ghost values of each row, in place. Collective."""
    if space.mesh.comm.size > 1:
        vector = fem.Function(space).x
        for row in rows:
            vector.array[:] = row
            vector.scatter_forward()
            row[:] = vector.array
    return rows


def global_indices(space: fem.FunctionSpace) -> np.ndarray:
    """The global number of each owned and ghost value."""
    index_map, size = space.dofmap.index_map, space.dofmap.index_map_bs
    blocks = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    return (blocks[:, None] * size + np.arange(size)).ravel()


def scalar_elements(element: Any) -> Iterator[tuple[Any, np.ndarray]]:
    """The scalar elements within `element`, each with its positions among a cell's values."""
    positions = np.arange(element.dim)
    if element.is_mixed:
        start = 0
        for part in element.sub_elements:
            yield from ((e, start + p) for e, p in scalar_elements(part))
            start += part.dim
    elif element.sub_elements:
        for i in range(element.block_size):
            yield element.sub_elements[0], positions[i :: element.block_size]
    else:
        yield element, positions


def is_nodal(element: Any) -> bool:
    """Whether the element's unknowns are point values: Lagrange, DG or one global number."""
    return all(
        not e.is_quadrature
        and not e.reference_value_shape
        and (e.is_real or (e.family_name == "P" and e.basix_element.interpolation_is_identity))
        for e, _ in scalar_elements(element)
    )


def fields(space: fem.FunctionSpace) -> list[Field]:
    dofs = cell_dofs(space)
    return [Field(space.mesh, e, dofs[:, p]) for e, p in scalar_elements(space.ufl_element())]


def field_numbers(space: fem.FunctionSpace) -> np.ndarray:
    """The field that each local value belongs to."""
    numbers = np.zeros(local_size(space), dtype=np.int32)
    for i, field in enumerate(fields(space)):
        numbers[field.dofs] = i
    return numbers


def as_function(space: fem.FunctionSpace, value: Any, what: str) -> fem.Function:
    """A new Function from a number, callable or Function, or one of these a field. Collective."""
    result, parts = fem.Function(space), fields(space)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, Sequence) and not isinstance(value, str):
        if len(value) != len(parts):
            raise InputError(f"{what} has {len(value)} entries for {len(parts)} field(s).")
        for field, entry in zip(parts, value):
            _fill(result, [field], entry, what)
    else:
        _fill(result, parts, value, what)
    result.x.scatter_forward()
    with together(space.mesh.comm):
        if not np.isfinite(result.x.array).all():
            raise InputError(f"{what} holds NaN or infinite values.")
    return result


def _fill(result: fem.Function, parts: list[Field], value: Any, what: str) -> None:
    from .interpolation import Interpolation

    array, comm = result.x.array, result.function_space.mesh.comm
    if isinstance(value, fem.Function):
        if value.function_space.component():
            value = value.collapse()
        source = value.function_space
        if not is_nodal(source.ufl_element()):
            raise InputError(f"{what} must be a Function in a Lagrange or DG space.")
        if len(given := fields(source)) != len(parts):
            raise InputError(f"{what} has {len(given)} field(s), where {len(parts)} are needed.")
        Interpolation(comm, given, parts).apply(value.x.array[None], array[None])
        return
    if isinstance(value, ufl.core.expr.Expr) and not isinstance(value, fem.Constant):
        if (count := int(np.prod(value.ufl_shape))) != len(parts):
            raise InputError(f"{what} has {count} component(s), where {len(parts)} are needed.")
        for i, field in enumerate(parts):
            cells = np.arange(len(field.dofs), dtype=np.int32)
            values = fem.Expression(value, field.nodes, comm).eval(field.mesh, cells)
            array[field.dofs] = values.reshape(*field.dofs.shape, count)[..., i]
        return
    with together(comm):
        for i, field in enumerate(parts):
            dofs = field.representatives[0]
            if not callable(value) or hasattr(value, "ufl_shape"):
                array[dofs] = _number(value, what)
            elif len(dofs):
                array[dofs] = _evaluate(value, field.coordinates().T, len(parts), what)[i]


def _number(value: Any, what: str) -> float:
    if isinstance(value, int | float | np.integer | np.floating | fem.Constant):
        return float(value)
    raise InputError(
        f"{what} must be a number, a callable, a UFL expression or a Function, or a sequence with "
        f"one of these for each field, not a {type(value).__name__}."
    )


def _evaluate(function: Any, x: np.ndarray, count: int, what: str) -> list[np.ndarray]:
    values = function(x)
    if count == 1 and np.ndim(values) < 2:
        values = [values]
    shapes = [np.shape(row) for row in values] if np.iterable(values) else []
    if len(shapes) != count or not set(shapes) <= {(), x.shape[1:]}:
        raise InputError(
            f"{what} must return {count} row(s) of values, one for each field, "
            f"for points x of shape {x.shape}."
        )
    return list(values)
