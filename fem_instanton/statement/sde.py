"""Ordinary stochastic differential equations, carried by a mesh of one cell."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..domains.boxes import interval
from ..runtime.errors import InputError, number, one_of
from ..runtime.parallel import Comm
from .model import Model
from .noise import scalar_noise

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

    A callable's arguments are matched by name: the variables, the `parameters`, and `t`. They
    arrive as UFL expressions, so use `ufl.sin` and its kin.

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
    symbols = {"t": time}
    symbols |= {k: fem.Constant(domain.mesh, number(k, p)) for k, p in (parameters or {}).items()}
    symbols |= {name: x[i] for i, name in enumerate(names)}

    def evaluate(given: Terms | Callable[..., Terms]) -> Any:
        if callable(given):
            wanted = inspect.signature(given).parameters.values()
            needed = [p.name for p in wanted if p.name in symbols or p.default is p.empty]
            arguments = {n: symbols[one_of("variable or parameter", n, symbols)] for n in needed}
            try:
                given = given(**arguments)
            except TypeError as error:
                hint = "The variables are UFL expressions: use ufl.sin, not np.sin or math.sin"
                raise InputError(f"{hint} ({error}).") from error
        return _nested(given)

    rates, matrix = evaluate(drift), evaluate(sigma)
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
    return Model(
        x,
        drift=ufl.as_ufl(sum(rate * v[i] for i, rate in enumerate(rates))) * domain.dx,
        forcing=ufl.as_ufl(forcing) * domain.dx,
        time=time,
        names=names,
        calculus=calculus,
    )


def _nested(value: Any) -> Terms:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, np.floating):  # a long double, which has no Python type
        return float(value)
    if isinstance(value, Sequence) or len(getattr(value, "ufl_shape", ())):
        return [_nested(entry) for entry in value]
    return value


def _is_zero(entry: Terms) -> bool:
    return isinstance(ufl.as_ufl(entry), ufl.constantvalue.Zero)
