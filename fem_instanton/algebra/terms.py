"""The terms of a form that a constant matrix can stand for, like diffusion and additive noise."""

from collections.abc import Iterator, Set

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ..statement.integrals import Functional, functionals
from ..statement.views import Expr

_LINEAR = (  # in the first operand
    *(classes.Grad, classes.Indexed, classes.IndexSum, classes.ComponentTensor),
    *(classes.Restricted, classes.Variable, classes.Conj, classes.Division),
)


def split_linear(
    form: ufl.Form, varying: Set[Expr]
) -> tuple[dict[ufl.Coefficient, ufl.Form], ufl.Form]:
    """A bilinear form for each of `varying` that some terms are linear in, and the other terms."""
    linear: dict[ufl.Coefficient, ufl.Form] = {}
    rest = []
    for integral in expand_derivatives(form).integrals():
        for term in _terms(integral.integrand()):
            part = integral.reconstruct(integrand=term)
            symbol, *others = _symbols(term) & varying or [None]
            is_field = isinstance(symbol, ufl.Coefficient) and not isinstance(symbol, Functional)
            if symbol is not None and is_field and not others and _is_linear(term, symbol):
                trial = ufl.TrialFunction(symbol.ufl_function_space())
                linear[symbol] = linear.get(symbol, 0) + ufl.replace(
                    ufl.Form([part]), {symbol: trial}
                )
            else:
                rest.append(part)
    return linear, ufl.Form(rest)


def is_linear_in(form: ufl.Form, symbol: ufl.Coefficient) -> bool:
    """By its operators: a step function has no curvature either."""
    terms = expand_derivatives(form).integrals()
    return not functionals(form) and all(_is_linear(i.integrand(), symbol) for i in terms)


def _symbols(expression: Expr) -> set[Expr]:
    return extract_type(expression, classes.Terminal)


def _terms(expression: Expr) -> Iterator[Expr]:
    """Those of a sum, also under a sign or another number."""
    operands = expression.ufl_operands
    if isinstance(expression, classes.Sum):
        for operand in operands:
            yield from _terms(operand)
    elif isinstance(expression, classes.Product) and isinstance(operands[0], classes.ScalarValue):
        yield from (operands[0] * term for term in _terms(operands[1]))
    else:
        yield expression


def _is_linear(expression: Expr, symbol: ufl.Coefficient) -> bool:
    if expression is symbol or isinstance(expression, classes.Zero):
        return True
    operands = expression.ufl_operands
    if isinstance(expression, classes.Sum | classes.ListTensor):
        return all(_is_linear(operand, symbol) for operand in operands)
    holders = [operand for operand in operands if symbol in _symbols(operand)]
    if len(holders) != 1 or not _is_linear(holders[0], symbol):
        return False
    first = holders[0] is operands[0]
    return isinstance(expression, classes.Product) or (first and isinstance(expression, _LINEAR))
