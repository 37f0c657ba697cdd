"""A parameter as users name it, and another value for it for a while."""

import contextlib
import warnings
from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem

from ..algebra.discretisation import data
from ..domains.dirichlet import impose
from ..domains.fields import is_nodal
from ..domains.states import State, as_function, at_time
from ..runtime.errors import InputError, ResultWarning, one_of
from ..statement import integrals
from ..statement.model import Model

type Parameter = fem.Constant | fem.Function

_PROBE = 1e-3  # of a value: a change that no rounding hides


def resolved(model: Model, parameter: Parameter | str) -> Parameter:
    if isinstance(parameter, str):
        return model.parameters[one_of("named parameter", parameter, model.parameters)]
    if not isinstance(parameter, fem.Constant | fem.Function):
        raise InputError(
            "A parameter is a fem.Constant or a fem.Function that the forms hold, or the name of "
            f"one of an SDE's parameters, and no {type(parameter).__name__}."
        )
    if parameter is model.state or parameter is model.forms.time:
        raise InputError("The state and the time are no parameters.")
    if isinstance(parameter, fem.Function) and not is_nodal(parameter.ufl_element()):
        raise InputError("A Function that is a parameter must be in a Lagrange or DG space.")
    return parameter


def values_of(parameter: Parameter) -> np.ndarray:
    """Its own array, and no copy."""
    return parameter.value if isinstance(parameter, fem.Constant) else parameter.x.array


@contextlib.contextmanager
def set_to(parameter: Parameter, value: float | np.ndarray) -> Iterator[None]:
    array = values_of(parameter)
    before, array[...] = array.copy(), value
    try:
        yield
    finally:
        array[...] = before


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For results that only serve another, whose verdicts the caller reads."""
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        yield


def require_used(
    model: Model, parameter: Parameter, forms: list[ufl.Form], states: list[State]
) -> None:
    """Refuse a parameter on which nothing depends. Collective."""
    ours = model.forms
    every = [ours.drift, ours.forcing, *([] if ours.mass is None else [ours.mass]), *forms]
    symbols = [*data(model, forms), *(c for form in every for c in integrals.constants(form))]
    if any(symbol is parameter for symbol in symbols):
        return

    def seen() -> np.ndarray:  # a callable can read it too, which only shows in its values
        space, rows = model.state.function_space, []
        for time in (0, *np.geomspace(1e-6, 1e6, 9)) if ours.moving_boundary else (0,):
            with at_time(ours.time, time):
                impose(ours.bcs, boundary := fem.Function(space))
                rows += [boundary, *(as_function(space, state, "A state") for state in states)]
        return np.array([row.x.array for row in rows])

    now = values_of(parameter)
    with set_to(parameter, now + _PROBE * np.where(now == 0, 1, now)):
        moved = seen()
    if not model.domain.comm.allreduce(not np.array_equal(moved, seen())):
        raise InputError(
            "The parameter stands in no form, boundary value, start or end. Write the Constant "
            "itself there, and not its value."
        )
