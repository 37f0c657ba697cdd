"""Which field a bilinear form takes to which, and through how many derivatives."""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import ufl
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.classes import Argument, Conditional, Division, Grad, Indexed, Product, Zero
from ufl.corealg.traversal import unique_post_traversal
from ufl.utils.indexflattening import flatten_multiindex, shape_to_strides

from .views import Expr

type Factor = tuple[int, int, int]  # an argument's number, its field, and its derivatives
type Monomial = tuple[frozenset[Factor], bool]  # and whether its coefficient varies


@dataclass(frozen=True)
class Coupling:
    """A term of the equation of the field `row` that holds the field `column`."""

    row: int
    row_derivatives: int
    column: int
    column_derivatives: int
    varies: bool

    @property
    def derivatives(self) -> int:
        return self.row_derivatives + self.column_derivatives


def couplings(form: ufl.Form, variables: Collection[Expr] = ()) -> set[Coupling]:
    """A term `varies` if its coefficient holds one of the `variables`."""
    found = set()
    for integral in apply_derivatives(apply_algebra_lowering(form)).integrals():
        for factors, varies in _monomials(expand_indices(integral.integrand()), variables):
            if len(factors) == 2:
                (_, *row), (_, *column) = sorted(factors)
                found.add(Coupling(row[0], row[1], column[0], column[1], varies))
    return found


def _monomials(integrand: Expr, variables: Collection[Expr]) -> set[Monomial]:
    known: dict[Expr, set[Monomial]] = {}
    for node in unique_post_traversal(integrand):
        parts = [known[operand] for operand in node.ufl_operands]
        if factor := _factor(node):
            known[node] = {(frozenset([factor]), False)}
        elif isinstance(node, Zero):
            known[node] = set()
        elif not parts:
            known[node] = {(frozenset(), any(node is variable for variable in variables))}
        elif isinstance(node, Product | Division):
            known[node] = _products(*parts)
        elif isinstance(node, Conditional):
            known[node] = _products(parts[0], parts[1] | parts[2])
        else:
            known[node] = set().union(*parts)
    return known[integrand]


def _products(left: set[Monomial], right: set[Monomial]) -> set[Monomial]:
    return {(a | b, s or t) for (a, s), (b, t) in itertools.product(left, right)}


def _factor(node: Expr) -> Factor | None:
    indices: tuple[int, ...] = ()
    derivatives = 0
    if isinstance(node, Indexed):
        node, indices = node.ufl_operands[0], tuple(map(int, node.ufl_operands[1]))
        while isinstance(node, Grad):
            node, derivatives = node.ufl_operands[0], derivatives + 1
    if not isinstance(node, Argument) or len(indices) < len(node.ufl_shape):
        return None
    flat = flatten_multiindex(indices[: len(node.ufl_shape)], shape_to_strides(node.ufl_shape))
    return node.number(), list(_fields(node.ufl_element(), 0))[flat], derivatives


def _fields(element: ufl.AbstractFiniteElement, first: int) -> Iterator[int]:
    """The field behind each component. A symmetric tensor has fewer fields than components."""
    if element.is_mixed:
        for part in element.sub_elements:
            yield from _fields(part, first)
            first += part.reference_value_size
    elif element.is_symmetric:
        pairs = map(sorted, itertools.product(range(element.reference_value_shape[0]), repeat=2))
        yield from (first + high * (high + 1) // 2 + low for low, high in pairs)
    else:
        yield from range(first, first + element.reference_value_size)
