"""A transition to find: model, start, end and time, with the accuracy wanted."""

import dataclasses
import numbers
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import ufl
from dolfinx import fem

from ..domains.fields import as_function
from ..runtime.errors import InputError, counting, one_of, positive
from .ends import Event, Target
from .forms import check_form, noises_in, pin_quadrature
from .model import Model

SCHEMES = ("linear", "implicit")


@dataclass(frozen=True, eq=False)
class Problem:
    """The most likely way for `model` to go from `start` to `end` in the time `T`. Collective.

    Args:
        model: The stochastic equation.
        start: A number, callable or Function, or a sequence with one of these for each field.
        end: A `Target` or an `Event`.
        T: The duration.
        steps: The number of time steps.
        scheme: "linear" (linearly implicit, one factorisation) or "implicit" (Newton at every
            stage, for stiff reactions and strongly nonlinear diffusion). Both have order 2.
        tolerance: The gradient norm at which the optimiser stops. The default is relative,
            5e-4 of the norm of the noise.
        parameters: Numbers and strings to store with the result.
    """

    model: Model
    _: KW_ONLY
    start: Any
    end: Target | Event
    T: float
    steps: int
    scheme: str = "linear"
    tolerance: float | None = None
    parameters: Mapping[str, float | str] = field(default_factory=dict)
    _start: fem.Function = field(init=False, repr=False)
    _target: fem.Function | None = field(init=False, repr=False)
    _end_form: ufl.Form = field(init=False, repr=False)  # the observable, or the matrix of F*F

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError(f"A problem needs a Model, not a {type(self.model).__name__}.")
        if not isinstance(self.end, Target | Event):
            raise InputError("end must be a Target or an Event, as in Target(1.0, penalty=100).")
        if self.tolerance is not None:
            positive("tolerance", self.tolerance)
        one_of("scheme", self.scheme, SCHEMES)
        space = self.model.state.function_space
        derived = {
            "T": positive("T", self.T),
            "steps": counting("steps", self.steps),
            "parameters": {str(k): _plain(k, v) for k, v in self.parameters.items()},
            "_start": as_function(space, self.start, "The start state"),
            "_target": None,
        }
        if isinstance(self.end, Target):
            derived["_target"] = as_function(space, self.end.state, "The target state")
            form = _filter(self.model, self.end)
        else:
            form = _observable(self.model, self.end)
        derived["_end_form"] = pin_quadrature(self.model.domain._adopt(form))[0]
        for name, value in derived.items():
            object.__setattr__(self, name, value)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with other arguments, as in `problem.replace(T=40, steps=1000)`."""
        return dataclasses.replace(self, **changes)


def _plain(name: str, value: Any) -> float | str:
    if isinstance(value, str | bool):
        return value
    if not isinstance(value, numbers.Real):
        raise InputError(f"The parameter {name!r} must be a number or a string to be stored.")
    return int(value) if isinstance(value, numbers.Integral) else float(value)


def _filter(model: Model, target: Target) -> ufl.Form:
    space, domain = model.state.function_space, model.domain
    chosen = model.names if target.fields is None else target.fields
    chosen = [chosen] if isinstance(chosen, str) else chosen
    if not chosen:
        raise InputError("The filter is empty: it chooses no field.")
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    product = ufl.inner(u, v)
    indices = sorted({model.names.index(one_of("field", name, model.names)) for name in chosen})
    if len(indices) < len(model.names):
        components = ufl.permutation.compute_indices(u.ufl_shape)
        product = sum(u[components[i]] * v[components[i]] for i in indices)
    measure = domain.dx if target.region is None else domain.dx(target.region)
    if (weight := target.weight) is None:
        return product * measure
    if not isinstance(weight, ufl.core.expr.Expr):
        weight = as_function(fem.functionspace(domain.mesh, ("DG", 1)), weight, "The weight")
    if weight.ufl_shape:
        raise InputError("The filter's weight must be scalar. Choose fields with `fields`.")
    check_form("filter", weight * measure, domain, None)
    # UFL takes an indicator for a constant, and would integrate across its jumps too coarsely.
    degree = ufl.algorithms.estimate_total_polynomial_degree(product) + 4
    return weight**2 * product * measure(degree=degree)


def _observable(model: Model, event: Event) -> ufl.Form:
    form = event.observable
    if isinstance(form, ufl.core.expr.Expr) and not form.ufl_shape:
        form = form * model.domain.dx
    check_form("observable", form, model.domain, None)
    if model.state not in form.coefficients() or noises_in(form):
        raise InputError("The observable must depend on the model's state, and not on the noise.")
    return form
