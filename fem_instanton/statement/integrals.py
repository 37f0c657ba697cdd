"""Integrals of the state as scalars in a form, and the chain rule through them.

UFL cannot nest forms. So an integral stands in a form as a symbol, which an assembler fills first.
A derivative of such a form is again one, with further integrals in it. Only a Jacobian is not: each
integral adds a term of rank one to it.
"""

from collections.abc import Callable, Mapping

import basix.ufl
import ufl
from ufl.algorithms import expand_derivatives

from ..runtime import upstream
from ..runtime.errors import InputError
from .views import Expr

MISPLACED = (
    "fi.integral may stand only in a drift, a forcing or an observable, where the solvers keep its "
    "value up to date."
)


class Functional(ufl.Coefficient, upstream.Valueless):
    """Stands for the value of `form`, which may hold further ones."""

    refusal = (
        f"{MISPLACED} It has no value in a boundary condition, a state, or a form that DOLFINx "
        "assembles. Impose such a boundary value in the drift, by a Robin or Nitsche term, and "
        "compute a fixed number with fem.assemble_scalar."
    )

    def __new__(cls, form: ufl.Form) -> "Functional":
        return object.__new__(cls)

    def __init__(self, form: ufl.Form) -> None:
        self.form, mesh = form, form.ufl_domains()[0]
        element = basix.ufl.real_element(mesh.ufl_coordinate_element().cell_type, ())
        super().__init__(ufl.FunctionSpace(mesh, element))

    def __float__(self) -> float:
        raise InputError(
            f"An integral was read as a number. {MISPLACED} Use ufl.exp and its kin on it in "
            "place of math's and NumPy's functions, and ufl.conditional in place of if."
        )


def integral(form: ufl.Form) -> Expr:
    """The value of `form`, as a scalar that may stand in a drift, a forcing or an observable.

    It follows the state, and derivatives through it are exact. It may enter nonlinearly, and
    within another integral. It cannot stand in a mass or in a Dirichlet value.

    Args:
        form: A UFL functional, with no test function and no noise: a total like `u * domain.dx`,
            a flux like `u.dx(0) * domain.ds("right")`, or a value like `domain.at(u, 0.5)`.
    """
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"fi.integral takes a UFL form, not a {type(form).__name__}. Multiply the integrand by "
            "a measure, as in fi.integral(u * domain.dx)."
        )
    if any(ufl.Form([term]).arguments() for term in form.integrals()):
        raise InputError(
            "The form in fi.integral must hold no test or trial function. Put that outside, as in "
            "fi.integral(u * dx) * v * dx."
        )
    return ufl.zero() if expand_derivatives(form).empty() else Functional(form)


def _own(form: ufl.Form) -> list[Functional]:
    return [c for c in form.coefficients() if isinstance(c, Functional)]


def functionals(form: ufl.Form) -> list[Functional]:
    """All that `form` depends on, each after those that it holds."""
    return list(dict.fromkeys(f for own in _own(form) for f in (*functionals(own.form), own)))


def with_inner(*forms: ufl.Form) -> list[ufl.Form]:
    """`forms`, and those of the integrals in them."""
    return [*forms, *(inner.form for form in forms for inner in functionals(form))]


def coefficients(form: ufl.Form) -> list[ufl.Coefficient]:
    """Those of `form` and of its integrals."""
    return list(dict.fromkeys(c for part in with_inner(form) for c in part.coefficients()))


def constants(form: ufl.Form) -> list[ufl.Constant]:
    """Those of `form` and of its integrals."""
    return list(dict.fromkeys(c for part in with_inner(form) for c in part.constants()))


def rewritten(change: Callable[[ufl.Form], ufl.Form], *forms: ufl.Form) -> list[ufl.Form]:
    """`forms`, with `change` made to the form of every integral in them."""
    new: dict[Functional, Functional] = {}

    def renewed(form: ufl.Form) -> ufl.Form:
        return ufl.replace(form, new) if _own(form) else form

    for old in dict.fromkeys(f for form in forms for f in functionals(form)):
        new[old] = Functional(change(renewed(old.form)))
    return [renewed(form) for form in forms]


def replace(form: ufl.Form, mapping: Mapping[Expr, Expr]) -> ufl.Form:
    """`ufl.replace`, within the integrals too."""
    return ufl.replace(rewritten(lambda inner: ufl.replace(inner, mapping), form)[0], mapping)


def localised(form: ufl.Form) -> ufl.Form:
    """With each integral's integrands in its place, which shows what depends on what."""
    integrands = {
        inner: sum(term.integrand() for term in localised(inner.form).integrals())
        for inner in _own(form)
    }
    return ufl.replace(form, integrands) if integrands else form


def derivative(form: ufl.Form, directions: Mapping[ufl.Coefficient, Expr]) -> ufl.Form:
    """The change of `form` as each coefficient moves along its direction."""
    moving = dict(directions)

    def varied(part: ufl.Form) -> ufl.Form:
        pairs = [pair for pair in moving.items() if pair[0] in part.coefficients()]
        return ufl.derivative(part, *zip(*pairs)) if pairs else ufl.Form([])

    for inner in functionals(form):
        if not (change := expand_derivatives(varied(inner.form))).empty():
            moving[inner] = Functional(change)
    return varied(form)


def gradient(functional: ufl.Form, variable: ufl.Coefficient) -> ufl.Form:
    """The derivative of a form with no arguments, as a linear form."""
    total = ufl.derivative(functional, variable)
    for effect, slope in rank_one_terms(functional, variable):
        weight = Functional(effect)
        total += ufl.Form([i.reconstruct(weight * i.integrand()) for i in slope.integrals()])
    return total


def rank_one_terms(form: ufl.Form, variable: ufl.Coefficient) -> list[tuple[ufl.Form, ufl.Form]]:
    """What `ufl.derivative(form, variable)` lacks, as the two factors of each term.

    They are the derivative of `form` by an integral, and the gradient of that integral.
    """
    terms = []
    for inner in _own(form):
        effect = expand_derivatives(ufl.derivative(form, inner, ufl.as_ufl(1.0)))
        slope = expand_derivatives(gradient(inner.form, variable))
        if not (effect.empty() or slope.empty()):
            terms.append((effect, slope))
    return terms
