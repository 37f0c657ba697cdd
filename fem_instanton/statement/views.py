"""The state's fields as UFL expressions, and views of the state that stand for them."""

import ufl
from dolfinx import fem

from ..runtime import upstream

type Expr = ufl.core.expr.Expr


def components(function: ufl.Coefficient | ufl.Argument) -> list[Expr]:
    """One scalar expression for each field."""

    def scalars(value: Expr, element: ufl.AbstractFiniteElement) -> list[Expr]:
        if element.is_mixed:
            pairs = zip(ufl.split(value), element.sub_elements)
            return [scalar for pair in pairs for scalar in scalars(*pair)]
        indices = ufl.permutation.compute_indices(value.ufl_shape)
        if element.is_symmetric:
            indices = [(i, j) for i, j in indices if j <= i]
        return [value[index] if index else value for index in indices]

    return scalars(function, function.ufl_element())


def without_views(form: ufl.Form, state: fem.Function) -> ufl.Form:
    """Replace `state.sub(i)` and `state.split()`, which UFL takes for unrelated data."""
    if not isinstance(form, ufl.Form):
        return form
    views = {
        c: _part(state, c.function_space.component())
        for c in form.coefficients()
        if isinstance(c, fem.Function) and c is not state and upstream.same_object(c.x, state.x)
    }
    return ufl.replace(form, views) if views else form


def _part(state: fem.Function, path: list[int]) -> Expr:
    part, element, first = state, state.ufl_element(), 0
    for i in path:
        if not element.is_mixed:
            return components(state)[first + i]
        first += sum(sub.reference_value_size for sub in element.sub_elements[:i])
        part, element = ufl.split(part)[i], element.sub_elements[i]
    return part
