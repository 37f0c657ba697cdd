"""Ordinary stochastic differential equations, carried by a mesh of one cell."""

import inspect
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Condition

from ..domains.boxes import interval
from ..runtime.errors import Error, InputError, number, one_of
from ..runtime.parallel import Comm
from .clock import SYMBOLS, frozen, was_read
from .model import Model
from .noise import scalar_noise
from .views import Expr

type Terms = float | ufl.core.expr.Expr | Sequence[Terms] | np.ndarray


def sde(
    names: Sequence[str],
    *,
    drift: Callable[..., Terms],
    sigma: Terms | Callable[..., Terms],
    parameters: Mapping[str, float] | None = None,
    calculus: str = "ito",
    comm: Comm = MPI.COMM_WORLD,
) -> Model:
    """The model dx = drift(x) dt + √ε sigma(x) dW.

    A callable's arguments are matched by name: the variables, the `parameters`, and `t`. One
    like `*x` takes the variables in their order. They arrive as UFL expressions, so use `ufl.sin`
    and its kin, `ufl.conditional` for a choice, and `table` for data.

    Args:
        names: The variables. `model.state[i]` stands for the i-th in an `Event`.
        drift: Returns one rate for each variable.
        sigma: A matrix with a row for each variable and a column for each Brownian motion, or a
            callable that returns one. A vector stands for the diagonal matrix, and a number for
            that multiple of the identity.
        parameters: Named numbers. Unlike literals, other values need no new compilation.
        calculus: As in `Model`.
    """
    names = (names,) if isinstance(names, str) else tuple(names)
    domain = interval(0, 1, cells=1, comm=comm)
    space = fem.functionspace(domain.mesh, ("DG", 0, (len(names),)))
    x, v, time = fem.Function(space), ufl.TestFunction(space), fem.Constant(domain.mesh, 0.0)
    symbols = {"t": ufl.variable(time)}  # which has no value to read
    symbols |= {k: fem.Constant(domain.mesh, number(k, p)) for k, p in (parameters or {}).items()}
    symbols |= {name: x[i] for i, name in enumerate(names)}

    def evaluate(given: Terms | Callable[..., Terms]) -> Any:
        return _nested(_called(given, symbols, names) if callable(given) else given)

    rates, matrix = evaluate(drift), evaluate(sigma)
    if was_read(time):
        raise frozen()
    rates = rates if isinstance(rates, list) else [rates]
    matrix = matrix if isinstance(matrix, list) else [matrix] * len(names)
    if not any(isinstance(row, list) for row in matrix):
        forced = [i for i, entry in enumerate(matrix) if not _is_zero(entry)]
        matrix = [[entry if i == j else 0 for j in forced] for i, entry in enumerate(matrix)]
    widths = {len(row) if isinstance(row, list) else -1 for row in matrix}
    if len(rates) != len(names) or len(matrix) != len(names) or len(widths) != 1:
        raise InputError(
            f"With {len(names)} variable(s), drift needs as many entries, "
            "and sigma as many rows of equal length."
        )
    eta = scalar_noise(domain, components=max(*widths, 1))
    forcing = sum(s * eta[j] * v[i] for i, row in enumerate(matrix) for j, s in enumerate(row))
    tested = sum(rate * v[i] for i, rate in enumerate(rates))
    forms = {"drift": ufl.as_ufl(tested) * domain.dx, "forcing": ufl.as_ufl(forcing) * domain.dx}
    timed = any(time in form.constants() for form in forms.values())
    model = Model(x, **forms, time=time if timed else None, names=names, calculus=calculus)
    model.parameters = {name: symbols[name] for name in parameters or {} if name not in names}
    return model


def _called(function: Callable[..., Terms], symbols: dict[str, Expr], names: Sequence[str]) -> Any:
    """Arguments are matched by name. `*x` takes the other variables, and `**p` all the rest."""
    wanted = inspect.signature(function).parameters.values()
    named = {p.name for p in wanted if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    positional: list[Expr] = []
    keywords: dict[str, Expr] = {}
    for p in wanted:
        if p.kind is p.VAR_POSITIONAL:
            positional += [symbols[name] for name in names if name not in named]
            named.update(names)
        elif p.kind is p.VAR_KEYWORD:
            keywords |= {name: symbol for name, symbol in symbols.items() if name not in named}
        else:
            if p.default is p.empty:
                one_of("variable or parameter", p.name, symbols)
            if p.kind is p.KEYWORD_ONLY:
                keywords[p.name] = symbols.get(p.name, p.default)
            else:
                positional.append(symbols.get(p.name, p.default))
    try:
        return function(*positional, **keywords)
    except Error:
        raise
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise InputError(
            f"The drift or sigma failed ({error}). Its arguments are UFL expressions: {SYMBOLS}."
        ) from error


def _nested(value: Any) -> Terms:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, np.floating):  # a long double, which has no Python type
        return float(value)
    if isinstance(value, Sequence | Iterator) and not isinstance(value, str):
        return [_nested(entry) for entry in value]
    if isinstance(value, Condition) or not isinstance(value, numbers.Real | ufl.core.expr.Expr):
        raise InputError(
            f"The drift and sigma must give numbers or UFL expressions, not {value!s}. "
            "A condition becomes a number by ufl.conditional(condition, 1, 0)."
        )
    if getattr(value, "ufl_shape", ()):
        return [_nested(entry) for entry in value]
    return value


def _is_zero(entry: Terms) -> bool:
    return isinstance(ufl.as_ufl(entry), ufl.constantvalue.Zero)
