"""States as users give them: numbers, callables, expressions and Functions."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..runtime.compiler import compile_expression
from ..runtime.errors import InputError
from ..runtime.parallel import together
from .fields import Field, fields, is_nodal
from .interpolation import Interpolation

type Profile = Callable[[np.ndarray], Any]
type Values = float | Profile | ufl.core.expr.Expr | fem.Function
type State = Values | Sequence[State] | np.ndarray
type Fill = Callable[[np.ndarray], None]  # writes today's values into a Function's array

# A state's callable is called anew for each time, so it may read the time as a number.
in_a_callable = ContextVar("in_a_callable", default=False)


def as_function(space: fem.FunctionSpace, value: State, what: str) -> fem.Function:
    """A new Function from a number, callable or Function, or one of these a field. Collective."""
    function = fem.Function(space)
    reader(function, value, what)()
    return function


def reader(function: fem.Function, value: State, what: str) -> Callable[[], None]:
    """A collective call that sets `function` to what `value` is at that moment."""
    parts, entries = fields(function.function_space), _flat(value)
    if _is_list(value):
        widths = [_width(entry) for entry in entries]
        if sum(widths) != len(parts):
            raise InputError(f"{what} has {sum(widths)} entries for {len(parts)} field(s).")
    else:
        widths = [len(parts)]
    ends = np.cumsum(widths)
    fills = [_fill(parts[b - n : b], entry, what) for entry, n, b in zip(entries, widths, ends)]

    def read() -> None:
        for fill in fills:
            fill(function.x.array)
        function.x.scatter_forward()
        with together(function.function_space.mesh.comm):
            if not np.isfinite(function.x.array).all():
                raise InputError(f"{what} holds NaN or infinite values.")

    return read


def constants_in(value: State) -> list[fem.Constant]:
    expressions = [entry for entry in _flat(value) if isinstance(entry, ufl.core.expr.Expr)]
    return [c for e in expressions for c in ufl.algorithms.analysis.extract_constants(e)]


@contextlib.contextmanager
def at_time(time: fem.Constant | None, value: float) -> Iterator[None]:
    """Set the user's time for a while."""
    if time is None:
        yield
        return
    before, time.value = float(time.value), value
    try:
        yield
    finally:
        time.value = before


def _is_list(value: State) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str)


def _flat(value: Any) -> list[Values]:
    if _is_list(value):
        return [entry for part in value for entry in _flat(part)]
    return [value.item() if isinstance(value, np.ndarray | np.generic) else value]


def _width(entry: Values) -> int:
    if isinstance(entry, fem.Function):
        return len(fields(entry.function_space))
    return math.prod(getattr(entry, "ufl_shape", ()))


def _fill(parts: list[Field], value: Values, what: str) -> Fill:
    if isinstance(value, fem.Function):
        return _from_function(parts, value, what)
    if isinstance(value, ufl.core.expr.Expr) and not isinstance(value, fem.Constant):
        return _from_expression(parts, value, what)

    def fill(array: np.ndarray) -> None:
        with together(parts[0].mesh.comm):
            for i, field in enumerate(parts):
                dofs = field.representatives[0]
                if isinstance(value, fem.Constant) or not callable(value):
                    array[dofs] = _numbers(value, len(parts), what)[i]
                elif len(dofs):
                    array[dofs] = _evaluate(value, field.coordinates().T, len(parts), what)[i]

    return fill


def _from_function(parts: list[Field], value: fem.Function, what: str) -> Fill:
    if not is_nodal(value.ufl_element()):
        raise InputError(f"{what} must be a Function in a Lagrange or DG space.")
    if len(given := fields(value.function_space)) != len(parts):
        raise InputError(f"{what} has {len(given)} field(s), where {len(parts)} are needed.")
    interpolation = Interpolation(parts[0].mesh.comm, given, parts)

    def fill(array: np.ndarray) -> None:
        value.x.scatter_forward()
        interpolation.apply(value.x.array[None], array[None])

    return fill


def _from_expression(parts: list[Field], value: ufl.core.expr.Expr, what: str) -> Fill:
    mesh, count = parts[0].mesh, math.prod(value.ufl_shape)
    if count != len(parts) and value.ufl_shape:
        raise InputError(f"{what} has {count} component(s), where {len(parts)} are needed.")
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
        raise InputError(f"{what} is an expression on another mesh. Give a Function instead.")
    compiled = [compile_expression(mesh.comm, value, field.nodes) for field in parts]

    def fill(array: np.ndarray) -> None:
        for i, (field, expression) in enumerate(zip(parts, compiled)):
            values = expression.eval(mesh, np.arange(len(field.dofs), dtype=np.int32))
            array[field.dofs] = values.reshape(*field.dofs.shape, count)[..., i % count]

    return fill


def _numbers(value: object, count: int, what: str) -> np.ndarray:
    if isinstance(value, fem.Constant):
        if value.value.size not in (1, count):
            raise InputError(f"{what} has {value.value.size} entries for {count} field(s).")
        return np.broadcast_to(value.value.ravel(), count)
    if isinstance(value, int | float | np.floating):
        return np.full(count, value, float)
    raise InputError(
        f"{what} must be a number, a callable, a UFL expression or a Function, or a sequence with "
        f"one of these for each field, not a {type(value).__name__}."
    )


def _evaluate(function: Profile, x: np.ndarray, count: int, what: str) -> list[np.ndarray]:
    token = in_a_callable.set(True)
    try:
        values = function(x)
    finally:
        in_a_callable.reset(token)
    if count == 1 and np.ndim(values) < 2:
        values = [values]
    shapes = [np.shape(row) for row in values] if np.iterable(values) else []
    if len(shapes) != count or not set(shapes) <= {(), x.shape[1:]}:
        raise InputError(
            f"{what} must return {count} row(s) of values, one for each field, "
            f"for points x of shape {x.shape}."
        )
    return list(values)
