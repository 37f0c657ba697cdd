"""Kinks of the drift. UFL gives them no curvature, though a path's fluctuations feel one."""

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from ..algebra.discretisation import Discretisation
from ..statement.integrals import Functional, with_inner

_ROUNDING = 1e-9  # of a volume: what its sum over the cells may change by
KINK = (
    "The path crosses a kink of the drift, from abs, sign, min_value, max_value or conditional. If "
    "the drift's slope jumps there, the factor before the exponential is off by more than its "
    "stated error. Smooth the kink over some time steps, as sqrt(x² + δ²) smooths abs(x)."
)


def crosses_a_kink(discrete: Discretisation, path: np.ndarray, times: np.ndarray) -> bool:
    """Whether the volume on one side of some kink changes along `path`."""
    u = discrete.equations.u
    sides: list[ufl.Integral] = []
    forms = with_inner(discrete.model.forms.drift)
    for integral in (term for form in forms for term in form.integrals_by_type("cell")):
        for condition in _conditions(integral.integrand()):
            if any(c is u or isinstance(c, Functional) for c in extract_coefficients(condition)):
                # Unlike weights keep one kink from hiding another.
                side = ufl.conditional(condition, np.sqrt(2.0 + len(sides)), 0.0)
                sides.append(integral.reconstruct(integrand=side))
    if not sides:
        return False
    volume, volumes = discrete.form(ufl.Form(sides)), []
    for state, time in zip(path, times):
        discrete.function(u).x.array[:], discrete.time.value = state, time
        volumes.append(discrete.scalar(volume))
    return bool(np.ptp(volumes) > _ROUNDING * max(volumes))


def _conditions(integrand: ufl.core.expr.Expr) -> list[classes.Condition]:
    conditions = []
    for node in unique_pre_traversal(integrand):
        if isinstance(node, classes.Conditional):
            conditions.append(node.ufl_operands[0])
        elif isinstance(node, classes.MinValue | classes.MaxValue):
            conditions.append(ufl.gt(*node.ufl_operands))
        elif isinstance(node, classes.Abs) and not (node.ufl_shape or node.ufl_free_indices):
            conditions.append(ufl.gt(*node.ufl_operands, 0))
    return conditions
