"""Questions about UFL forms, answered in the user's terms."""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import Cosh, Exp, RealValue, Sinh, Zero
from ufl.corealg.multifunction import MultiFunction

from ..domains.domain import Domain
from ..domains.layout import Layout
from ..domains.measures import adopt
from ..runtime.errors import InputError
from .integrals import MISPLACED, Functional, functionals, rewritten
from .noise import Noise
from .views import Expr, without_views


def check_form(name: str, form: ufl.Form, domain: Domain, space: fem.FunctionSpace | None) -> None:
    """Require a form that is linear in a test function of `space`, or a functional if None."""
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"The {name} must be a UFL form, not a {type(form).__name__}. "
            "Multiply the integrand by a measure, such as domain.dx."
        )
    terminals = [*form.coefficients(), *form.arguments(), *form.constants()]
    meshes = [*form.ufl_domains(), *(ufl.domain.extract_unique_domain(t) for t in terminals)]
    if any(mesh != domain.mesh.ufl_domain() for mesh in meshes):
        raise InputError(f"The {name} is stated, at least in part, on another mesh than the state.")
    for integral in form.integrals():
        arguments = ufl.Form([integral]).arguments()
        if [a.number() for a in arguments] != ([0] if space else []):
            wanted = "one test function and no trial function" if space else "no test function"
            raise InputError(
                f"The {name} has a term of the wrong rank, {len(arguments)}: each needs {wanted}. "
                "Write the state as a Function."
            )
        if space and arguments[0].ufl_function_space() != space:
            raise InputError(f"The test function of the {name} is not from the state's space.")
    for coefficient in form.coefficients():
        if not isinstance(coefficient, fem.Function | Noise | Functional):
            raise InputError(f"The {name} holds a coefficient that is no DOLFINx Function.")
    for data in (*form.coefficients(), *form.constants()):
        if isinstance(data, ufl.Constant) and not isinstance(data, fem.Constant):
            raise InputError(f"The {name} holds a constant with no value. Use fem.Constant.")
        if (dtype := getattr(data, "dtype", np.float64)) != np.float64:
            raise InputError(f"The {name} holds data of the type {np.dtype(dtype)}. Use float64.")


def require_no_integral(name: str, form: ufl.Form) -> None:
    if functionals(form):
        raise InputError(f"The {name} holds an integral. {MISPLACED}")


def with_checked_integrals(domain: Domain, state: fem.Function, *forms: ufl.Form) -> list[ufl.Form]:
    """`forms`, with the form of each integral in them checked, adopted and pinned."""

    def prepared(form: ufl.Form) -> ufl.Form:
        form = without_zeros(without_views(form, state))
        check_form("form in fi.integral", form, domain, None)
        if noises_in(form):
            raise InputError(
                "The form in fi.integral holds a noise. For a noise that is uniform in space, "
                "use scalar_noise."
            )
        return pin_quadrature(domain.layout, adopt(domain.layout, form))[0]

    return rewritten(prepared, *forms)


def without_zeros(form: ufl.Form) -> ufl.Form:
    """Drop the terms that UFL has folded to zero, and which so have lost their test function."""
    if not isinstance(form, ufl.Form):
        return form
    return ufl.Form([i for i in form.integrals() if not isinstance(i.integrand(), Zero)])


def noises_in(form: ufl.Form) -> list[Noise]:
    return [c for c in form.coefficients() if isinstance(c, Noise)]


def is_linear(form: ufl.Form, variables: Iterable[ufl.Coefficient]) -> bool:
    """Whether `form` is linear in all of `variables` together, with no term free of them."""
    zeros = {v: ufl.zero(*v.ufl_shape) for v in variables}
    slopes = [expand_derivatives(ufl.derivative(form, v)) for v in zeros]
    if any(c in zeros for slope in slopes for c in slope.coefficients()):
        return False
    return expand_derivatives(ufl.replace(form, zeros)).empty()


def pin_quadrature(layout: Layout, *forms: ufl.Form) -> list[ufl.Form]:
    """Give each integral an explicit degree, the highest that UFL estimates for its type.

    Left to itself, UFL would choose a new rule for every derivative of a form, and the
    derivative would no longer be exact.
    """
    expanded = [expand_derivatives(_with_quotients(form)).integrals() for form in forms]
    degrees: dict[str, int] = {}
    for i in (i for integrals in expanded for i in integrals):
        if not _has_degree(i):
            degree = np.max(estimate_total_polynomial_degree(i))
            if not layout.affine:  # the Jacobian is part of the integrand
                degree += np.max(compute_integrand_scaling_factor(i)[1])
            degrees[i.integral_type()] = max(int(degree), degrees.get(i.integral_type(), 0))

    def pinned(i: ufl.Integral) -> ufl.Integral:
        if _has_degree(i) or i.integral_type() == "vertex":
            return i
        return i.reconstruct(
            metadata=i.metadata() | {"quadrature_degree": degrees[i.integral_type()]}
        )

    return [ufl.Form([pinned(i) for i in integrals]) for integrals in expanded]


class _Quotients(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def power(self, o: Expr, base: Expr, exponent: Expr) -> Expr:
        negative = isinstance(exponent, RealValue) and float(exponent) < 0
        if negative and extract_type(base, (Exp, Cosh, Sinh)):
            return 1 / base ** -exponent.value()
        return self.reuse_if_untouched(o, base, exponent)


def _with_quotients(form: ufl.Form) -> ufl.Form:
    """Write cosh(x)**-2 as 1 / cosh(x)**2, whose slope stays finite where cosh overflows."""
    return map_integrand_dags(_Quotients(), form) if extract_type(form, (Exp, Cosh, Sinh)) else form


def _has_degree(integral: ufl.Integral) -> bool:
    return integral.metadata().get("quadrature_degree", -1) >= 0


class _SecondOrder(MultiFunction):
    """Zeroes the test and trial functions, except under a gradient."""

    expr = MultiFunction.reuse_if_untouched

    def grad(self, o: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return o

    def argument(self, o: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return ufl.zero(*o.ufl_shape)


def diffusion(jacobian: ufl.Form) -> ufl.Form:
    """The terms of a bilinear form with derivatives on both of its arguments."""
    return map_integrand_dags(_SecondOrder(), expand_derivatives(jacobian))
