"""Mass forms, and the fields that they leave without a time derivative."""

from collections.abc import Sequence
from dataclasses import dataclass

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..domains.domain import Domain
from ..domains.fields import scalar_elements
from ..runtime.errors import InputError
from .couplings import Coupling, couplings
from .forms import check_form, is_linear, noises_in, require_no_integral, without_zeros
from .integrals import functionals, localised
from .views import without_views


@dataclass(frozen=True)
class Constraints:
    """The algebraic fields of a model, by number.

    Attributes:
        multipliers: Those that their own equations lack, like a pressure.
        linear: Whether they enter linearly, with coefficients that the state leaves alone. Only
            then does a linearly implicit step keep its order.
    """

    algebraic: tuple[int, ...] = ()
    multipliers: tuple[int, ...] = ()
    linear: bool = True


def bilinear(
    mass: ufl.Form, state: fem.Function, time: fem.Constant | None, domain: Domain
) -> ufl.Form:
    """The user's mass form, checked, in a trial and a test function."""
    space, mass = state.function_space, without_zeros(without_views(mass, state))
    in_trial = isinstance(mass, ufl.Form) and len(mass.arguments()) == 2
    if in_trial and mass.arguments()[1].ufl_function_space() != space:
        raise InputError("The trial function of the mass is not from the state's space.")
    form = ufl.replace(mass, {mass.arguments()[1]: state}) if in_trial else mass
    check_form("mass", form, domain, space)
    require_no_integral("mass", form)
    if form.empty() or state not in form.coefficients() or not is_linear(form, [state]):
        raise InputError(
            "The mass must be linear in the state, in every term, as in inner(u, v) * dx. A factor "
            "that depends on the state has to go to the drift, or into a change of variables."
        )
    if noises_in(form) or any(constant is time for constant in form.constants()):
        raise InputError("The mass must not depend on time or on a noise. Move that to the drift.")
    return expand_derivatives(ufl.derivative(form, state))


def constraints(
    state: fem.Function,
    names: Sequence[str],
    time: fem.Constant | None,
    mass: ufl.Form,
    rate: ufl.Form,
) -> Constraints:
    """`rate` is the drift plus the forcing."""
    masses = couplings(mass)
    evolving = {term.column for term in masses}
    if {term.row for term in masses} != evolving:
        raise InputError(
            "The mass tests a field's time derivative with the test function of another field. "
            "Swap the test functions, so that each equation is tested with its own field's."
        )
    algebraic = tuple(field for field in range(len(names)) if field not in evolving)
    if not algebraic:
        return Constraints()
    variables = [state, time, *_symbols(rate)]
    terms = couplings(ufl.derivative(rate, state), variables)
    for field in algebraic:
        if not any(t.row == field for t in terms) or not any(t.column == field for t in terms):
            but = " but an integral, which is not enough" if functionals(rate) else ""
            raise InputError(
                f"The field {names[field]!r} has no mass, and nothing determines it{but}."
            )
    multipliers = tuple(f for f in algebraic if not _between(terms, f, f))
    for field in multipliers:
        _require_stable(state, names, terms, field)
    if functionals(rate):
        terms |= couplings(ufl.derivative(localised(rate), state), variables)
    varying = (term for term in terms if term.varies)
    linear = not any(
        t.column in algebraic
        or t.row in multipliers
        or (t.row_derivatives and t.column_derivatives)
        for t in varying
    )
    return Constraints(algebraic, multipliers, linear)


def _symbols(rate: ufl.Form) -> list[ufl.Coefficient]:
    """Its noises and integrals."""
    return [c for c in rate.coefficients() if not isinstance(c, fem.Function)]


def _between(terms: set[Coupling], row: int, column: int) -> list[Coupling]:
    return [term for term in terms if (term.row, term.column) == (row, column)]


def _require_stable(
    state: fem.Function, names: Sequence[str], terms: set[Coupling], pressure: int
) -> None:
    """Refuse the pairs of elements that are known to fail the inf-sup condition."""
    elements = [element for element, _ in scalar_elements(state.ufl_element())]
    cell, theirs = state.function_space.mesh.ufl_cell(), elements[pressure]
    for term in terms:
        ours = elements[term.column]
        if term.row != pressure or term.derivatives != 1 or ours.discontinuous:
            continue
        lead = ours.degree - theirs.degree
        if theirs.discontinuous and cell.topological_dimension > 1:
            unstable = lead < 1 or ours.degree == 1 or (lead == 1 and not cell.is_simplex)
        else:
            unstable = lead < 1
        if unstable:
            raise InputError(
                f"The degrees {ours.degree} of {names[term.column]!r} and {theirs.degree} of "
                f"{names[pressure]!r} make an unstable pair of elements. Use Taylor–Hood: Lagrange "
                "elements with the velocity one degree above the pressure. Or stabilise the pair."
            )


def suspects(state: fem.Function, drift: ufl.Form) -> list[int]:
    """The fields that look like a Lagrange multiplier, or like a name for a Laplacian."""
    terms = couplings(ufl.derivative(drift, state), [state])
    count = len(list(scalar_elements(state.ufl_element())))

    def linked(field: int, derivatives: int) -> bool:
        """Whether it and another field each hold the other, through so many derivatives."""
        return any(
            all(
                any(t.derivatives == derivatives for t in _between(terms, *pair))
                for pair in ((field, other), (other, field))
            )
            for other in set(range(count)) - {field}
        )

    found = []
    for field in range(count):
        own = _between(terms, field, field)
        multiplier = not own and linked(field, 1)
        plain = own and not any(term.derivatives or term.varies for term in own)
        if multiplier or (plain and linked(field, 2)):
            found.append(field)
    return found
