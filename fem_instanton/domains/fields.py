"""The scalar fields that make up a function space."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

type Element = ufl.AbstractFiniteElement


@dataclass(frozen=True)
class Field:
    """One scalar component of a space."""

    mesh: dmesh.Mesh
    element: Element  # scalar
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


def tabulate(element: Element, points: np.ndarray, derivatives: int = 0) -> np.ndarray:
    """A scalar element's basis functions, as (derivatives, points, functions)."""
    return element.basix_element.tabulate(derivatives, np.ascontiguousarray(points))[..., 0]


def coordinate_element(mesh: dmesh.Mesh) -> Element:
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


def scalar_elements(element: Element) -> Iterator[tuple[Element, np.ndarray]]:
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


def is_nodal(element: Element) -> bool:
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
