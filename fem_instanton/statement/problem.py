"""A transition to find: model, start, end and time, with the accuracy wanted."""

import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.classes import ConstantValue, Label, MultiIndex, Terminal

from ..domains.measures import adopt
from ..domains.states import State, as_function, at_time
from ..runtime.errors import InputError, counting, one_of, positive, storable_parameters
from ..runtime.memory import require_memory
from .ends import Event, Target
from .forms import (
    check_form,
    noises_in,
    pin_quadrature,
    require_no_integral,
    with_checked_integrals,
)
from .integrals import Functional, coefficients
from .model import Model
from .views import Expr, components, without_views

SCHEMES = ("linear", "implicit")


@dataclass(frozen=True)
class Conditions:
    """A problem's two ends, as the solvers take them."""

    start: fem.Function
    target: fem.Function | None
    form: ufl.Form  # the observable, or the matrix of F*F


@dataclass(frozen=True, eq=False)
class Problem:
    """The most likely way for `model` to go from `start` to `end` in the time `T`. Collective.

    Args:
        model: The stochastic equation.
        start: A number, callable or Function, or a sequence with one of these for each field.
        end: A `Target` or an `Event`.
        T: The duration.
        steps: The number of time steps. By default they double until the action is good to 0.5 %.
        scheme: "linear" (linearly implicit, one factorisation) or "implicit" (Newton at every
            stage, for stiff reactions and strongly nonlinear diffusion). Both have order 2.
        tolerance: The gradient norm at which the optimiser stops. The default is relative,
            5e-4 of the norm of the noise.
        parameters: Numbers and strings to store with the result.
    """

    model: Model
    _: KW_ONLY
    start: State
    end: Target | Event
    T: float
    steps: int | None = None
    scheme: str = "linear"
    tolerance: float | None = None
    parameters: Mapping[str, float | str] = field(default_factory=dict)
    conditions: Conditions = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError(f"A problem needs a Model, not a {type(self.model).__name__}.")
        if not isinstance(self.end, Target | Event):
            raise InputError("end must be a Target or an Event, as in Target(1.0, penalty=100).")
        one_of("scheme", self.scheme, SCHEMES)
        derived = {
            "T": positive("T", self.T),
            "tolerance": None if self.tolerance is None else positive("tolerance", self.tolerance),
            "steps": None if self.steps is None else counting("steps", self.steps),
            "parameters": storable_parameters(self.parameters),
            "conditions": conditions(self.model, self.start, self.end, positive("T", self.T)),
        }
        for name, value in derived.items():
            object.__setattr__(self, name, value)
        if self.steps:
            path = 8 * self.steps * max(self.model.state.x.array.size, 2)  # or its times
            what = f"A path of {self.steps} steps"
            require_memory(self.model.domain.comm, path, what, "Use fewer steps or cells.")

    def replace(self, **changes: Any) -> "Problem":
        """A copy with other arguments, as in `problem.replace(T=40, steps=1000)`."""
        return dataclasses.replace(self, **changes)


def conditions(model: Model, start: State, end: Target | Event, T: float) -> Conditions:
    space = model.state.function_space
    with at_time(model.forms.time, 0.0):
        first, target = as_function(space, start, "The start state"), None
    if isinstance(end, Event):
        return Conditions(first, None, observable(model, end))
    with at_time(model.forms.time, T):
        target = as_function(space, end.state, "The target state")
        return Conditions(first, target, _adopted(model, _filter(model, end)))


def _adopted(model: Model, form: ufl.Form) -> ufl.Form:
    return pin_quadrature(model.domain.layout, adopt(model.domain.layout, form))[0]


def _filter(model: Model, target: Target) -> ufl.Form:
    space, domain = model.state.function_space, model.domain
    algebraic = model.forms.constraints.algebraic
    evolving = [name for i, name in enumerate(model.names) if i not in algebraic]
    chosen = evolving if target.fields is None else target.fields
    chosen = [chosen] if isinstance(chosen, str) else chosen
    if not len(chosen):
        raise InputError("The filter is empty: it chooses no field.")
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    product = ufl.inner(u, v)
    indices = sorted({model.names.index(one_of("field", name, model.names)) for name in chosen})
    if len(indices) < len(model.names):
        product = sum(components(u)[i] * components(v)[i] for i in indices)
    measure = domain.dx if target.region is None else domain.dx(target.region)
    if (weight := target.weight) is None:
        return product * measure
    if not isinstance(weight, ufl.core.expr.Expr):
        weight = as_function(fem.functionspace(domain.mesh, ("DG", 1)), weight, "The weight")
    if weight.ufl_shape:
        raise InputError("The filter's weight must be scalar. Choose fields with `fields`.")
    check_form("filter", weight * measure, domain, None)
    require_no_integral("filter's weight", weight * measure)
    if model.state in without_views(weight * measure, model.state).coefficients():
        raise InputError(
            "The filter's weight must not depend on the state. State an Event instead."
        )
    # UFL takes an indicator for a constant, and would integrate across its jumps too coarsely.
    degree = ufl.algorithms.estimate_total_polynomial_degree(product) + 4
    return weight**2 * product * measure(degree=degree)


def observable(model: Model, event: Event) -> ufl.Form:
    form = event.observable
    if isinstance(form, ufl.core.expr.Expr) and not form.ufl_shape:
        dx = model.domain.dx
        form = (form / Functional(1 * dx) if _is_uniform(form) else form) * dx
    form = without_views(form, model.state)
    check_form("observable", form, model.domain, None)
    (form,) = with_checked_integrals(model.domain, model.state, form)
    if model.state not in coefficients(form) or noises_in(form):
        raise InputError("The observable must depend on the model's state, and not on the noise.")
    return _adopted(model, form)


def _is_uniform(expression: Expr) -> bool:
    """Whether it is made of integrals and constants alone."""
    uniform = Functional, ufl.Constant, ConstantValue, MultiIndex, Label
    return all(isinstance(terminal, uniform) for terminal in extract_type(expression, Terminal))
