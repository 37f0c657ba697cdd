"""Measured data as a smooth function in a form."""

import numbers
from typing import TYPE_CHECKING

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ..runtime.errors import InputError, one_of
from ..runtime.functions import Piecewise
from .views import Expr

if TYPE_CHECKING:
    from scipy.interpolate import PPoly


def table(
    argument: Expr | ArrayLike, knots: ArrayLike, values: ArrayLike, *, outside: str = "linear"
) -> Expr | np.ndarray:
    """The cubic spline through `values` at `knots`, as a UFL expression of `argument`.

    It is SciPy's `CubicSpline`, and its derivatives are exact. It passes through every value, so
    smooth noisy data first.

    Args:
        argument: A scalar expression: the time, a coordinate, a field of the state, or any
            function of them. Numbers or an array give the spline's values, as for a plot.
        knots: Two or more distinct numbers, in any order and at any spacing.
        values: One number for each knot.
        outside: Beyond the knots the table goes on along its tangent ("linear"), keeps its last
            value ("constant"), or repeats ("periodic", if its first and last values agree).
    """
    one_of("way to continue a table", outside, ("linear", "constant", "periodic"))
    x, y = _column("knots", knots), _column("values", values)
    if len(x) != len(y) or len(x) < 2:
        raise InputError(
            f"A table needs two or more knots and as many values, not {len(x)} and {len(y)}."
        )
    order = np.argsort(x)
    x, y = x[order], y[order]
    if len(repeated := x[1:][np.diff(x) == 0]):
        raise InputError(
            f"The knot {repeated[0]:g} occurs more than once in a table. Average its values, or "
            "write a jump with ufl.conditional."
        )
    spline = _periodic(x, y) if outside == "periodic" else _continued(x, y, outside == "linear")
    if not isinstance(argument, ufl.core.expr.Expr):
        if np.asarray(argument).dtype.kind not in "iuf":
            raise InputError("A table's argument is a UFL expression or numbers, and comes first.")
        found = spline(argument)
        return float(found) if isinstance(argument, numbers.Real) else found
    if not ufl.checks.is_true_ufl_scalar(argument):
        raise InputError("A table's argument must be a scalar, such as x[0].")
    return Piecewise(spline, argument)


def _column(name: str, given: ArrayLike) -> np.ndarray:
    try:
        column: np.ndarray = np.ma.asarray(given).squeeze()
        if column.dtype.kind in "cmM" or column.ndim > 1:
            raise TypeError(f"they are {column.dtype} of the shape {column.shape}")
        column = np.atleast_1d(np.ma.filled(column.astype(float), np.nan))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(f"A table's {name} must be one row of real numbers: {error}.") from None
    if len(gaps := np.flatnonzero(~np.isfinite(column))):
        raise InputError(
            f"Entry {gaps[0]} of a table's {name} is missing or not finite. Leave that row out."
        )
    return column


def _periodic(x: np.ndarray, y: np.ndarray) -> "PPoly":
    from scipy.interpolate import CubicSpline

    if abs(y[-1] - y[0]) > 1e-9 * np.abs(y).max():  # more than rounding
        raise InputError(
            f"A periodic table must end on its first value, {y[0]:g}, and not on {y[-1]:g}. "
            "Repeat the first row one period later."
        )
    return CubicSpline(x, np.append(y[:-1], y[0]), bc_type="periodic")


def _continued(x: np.ndarray, y: np.ndarray, sloping: bool) -> "PPoly":
    """With one more piece at either end, a straight line."""
    from scipy.interpolate import CubicSpline, PPoly

    spline, width = CubicSpline(x, y), x[-1] - x[0]
    left, right = spline(x[[0, -1]], 1) * sloping
    powers = np.column_stack([[0, 0, left, y[0] - left * width], spline.c, [0, 0, right, y[-1]]])
    return PPoly(powers, np.r_[x[0] - width, x, x[-1] + width])
