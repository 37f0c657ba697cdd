"""Scalar functions in kernels: piecewise polynomials, and those that UFL or FFCx get wrong.

All that we add to the private dispatch tables of UFL and FFCx is here.
"""

import contextlib
import ctypes
import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ufl
from ffcx.codegeneration import lnodes
from ffcx.codegeneration.C.formatter import Formatter
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_derivatives import GenericDerivativeRuleset

if TYPE_CHECKING:
    from scipy.interpolate import PPoly

type Expr = ufl.core.expr.Expr

HEADER = Path(__file__).with_suffix(".h")
_BESSEL = {
    classes.BesselJ: "jv",
    classes.BesselY: "yv",
    classes.BesselI: "iv",
    classes.BesselK: "kv",
}
_HUGE = 1e100  # its cube is still a double, so that two derivatives stay finite
_TO_C = lnodes._ufl_call_lookup  # noqa: SLF001


class Piecewise(classes.BesselFunction):
    """A piecewise polynomial of `argument`.

    UFL takes no new types once it is in use. So this passes for its one indexed family of
    functions, with a digest of the polynomial as the index, which thus enters every signature.
    """

    __slots__ = ("polynomial",)

    def __init__(self, polynomial: "PPoly", argument: Expr) -> None:
        data = polynomial.x.tobytes() + polynomial.c.tobytes()
        data += repr(polynomial.extrapolate).encode()
        index = int.from_bytes(hashlib.sha256(data).digest()[:6])  # exact as a double
        super().__init__("table", ufl.as_ufl(index), argument)
        self.polynomial = polynomial

    def _ufl_expr_reconstruct_(self, index: Expr, argument: Expr) -> "Piecewise":
        return Piecewise(self.polynomial, argument)

    def evaluate(self, *where: object) -> float:
        return float(self.polynomial(self.ufl_operands[1].evaluate(*where)))


class _Lookup(lnodes.MathFunction):
    """A `Piecewise` in FFCx's syntax tree."""

    def __init__(self, node: Piecewise, index: lnodes.LExpr, argument: lnodes.LExpr) -> None:
        super().__init__("table", [argument, index])
        self.polynomial = node.polynomial


def _lookup_in_c(formatter: Formatter, node: _Lookup) -> str:
    """Bisection and Horner's rule, as one expression, so that `fem.form` compiles it too."""
    breaks, powers = node.polynomial.x, node.polynomial.c
    terms, pieces = powers.shape
    first, period = float(breaks[0]), float(breaks[-1] - breaks[0])
    wrapped = node.polynomial.extrapolate == "periodic"
    statements = [
        f"static const double breaks_[] = {_array(breaks)}, powers_[] = {_array(powers.T.flat)}",
        f"double at_ = {formatter(node.args[0])}, sum_ = 0",
        f"at_ -= {period} * floor((at_ - ({first})) / {period})" if wrapped else "",
        "int low_ = 0",
        f"for (int n_ = {pieces}; n_ > 1; n_ -= n_ / 2) "
        "low_ += (breaks_[low_ + n_ / 2] <= at_) * (n_ / 2)",
        "at_ -= breaks_[low_]",
        f"for (int k_ = 0; k_ < {terms}; k_++) sum_ = sum_ * at_ + powers_[{terms} * low_ + k_]",
    ]
    return f"({{ {'; '.join(filter(None, statements))}; sum_; }})"


def _array(values: Iterable[float]) -> str:
    return "{" + ", ".join(repr(float(value)) for value in values) + "}"


def _piecewise_slope(rules: GenericDerivativeRuleset, node: Piecewise) -> Expr:
    argument = node.ufl_operands[1]
    return rules(argument) * Piecewise(node.polynomial.derivative(), argument)


def _tanh_slope(rules: GenericDerivativeRuleset, node: Expr) -> Expr:
    """UFL's own rule divides one cosh by another, and both overflow."""
    return rules(node.ufl_operands[0]) * (1 - node**2)


def _quotient_slope(rules: GenericDerivativeRuleset, node: Expr) -> Expr:
    """In the tail of a steep 1 / (1 + exp(x)), the quotient rule gives 0 · ∞ for 0."""
    slope, (top, bottom) = _ufl_quotient_rule(rules, node), node.ufl_operands
    growing = classes.Exp, classes.Cosh, classes.Sinh
    if isinstance(slope, classes.Zero) or not extract_type(bottom, growing):
        return slope
    if extract_type(top, growing):  # which may be just as large
        return slope
    return ufl.conditional(abs(bottom) > _HUGE, 0 * slope, slope)


_derivatives = vars(GenericDerivativeRuleset)["process"]
_ufl_quotient_rule = _derivatives.dispatcher.dispatch(classes.Division)
_derivatives.register(Piecewise, _piecewise_slope)
_derivatives.register(classes.Tanh, _tanh_slope)
_derivatives.register(classes.Division, _quotient_slope)
_TO_C[Piecewise] = _Lookup
vars(Formatter)["__call__"].register(_Lookup, _lookup_in_c)


@contextlib.contextmanager
def corrected() -> Iterator[None]:
    """While this lasts, FFCx writes code that needs `HEADER` and `link`.

    By itself it divides integers as C does, lacks the Bessel functions I and K, and rounds the
    order of J and Y.
    """

    def bessel(node: Expr, order: lnodes.LExpr, argument: lnodes.LExpr) -> lnodes.LExpr:
        return lnodes.MathFunction(f"scipy_{_BESSEL[type(node)]}", [order, argument, 0])

    before = dict(_TO_C)
    _TO_C.update(dict.fromkeys(_BESSEL, bessel))
    _TO_C[classes.IntValue] = lambda value: lnodes.LiteralFloat(float(value))
    try:
        yield
    finally:
        _TO_C.clear()
        _TO_C.update(before)


def link(library: object, compiled: ufl.Form | Expr) -> None:
    """Hand a loaded `library` the functions that its kernels of `compiled` call."""
    for kind in {type(node) for node in extract_type(compiled, tuple(_BESSEL))}:
        setattr(library, f"scipy_{_BESSEL[kind]}", _scipy_function(_BESSEL[kind]))


def _scipy_function(name: str) -> int:
    """The address of the real version of a function in SciPy's Cython interface."""
    from scipy import LowLevelCallable
    from scipy.special import cython_special

    signature = "double (double, double, int __pyx_skip_dispatch)"
    (capsule,) = (
        capsule
        for key, capsule in vars(cython_special)["__pyx_capi__"].items()
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        and LowLevelCallable(capsule).signature == signature
    )
    prototype: Any = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return prototype(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature.encode())
