"""End conditions: a target state, or an observable that reaches a threshold."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import ufl

from ..domains.states import State, Values
from ..runtime.errors import InputError, number, positive


@dataclass(frozen=True)
class Target:
    """End at `state`, as seen through a filter F. The end miss is ‖F(φ(T) − state)‖ in L².

    Give either `penalty` or `tolerance`. The parts of the filter multiply.

    Args:
        state: A number, callable or Function, or a sequence with one of these for each field.
        penalty: λ in the cost, action + ½ λ (end miss)².
        tolerance: Makes the target a hard constraint, met to this end miss.
        region: Look only at this named region.
        weight: Multiply the difference by this scalar UFL expression, Function or callable.
        fields: Look only at these fields, by name. The default is all but the algebraic ones.
    """

    state: State
    _: KW_ONLY
    penalty: float | None = None
    tolerance: float | None = None
    region: str | None = None
    weight: Values | None = None
    fields: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if (self.penalty is None) == (self.tolerance is None):
            raise InputError(
                "A target needs either a penalty, or a tolerance that makes it a hard constraint."
            )
        if self.penalty is None:
            object.__setattr__(
                self, "tolerance", positive("The target's tolerance", self.tolerance)
            )
        else:
            object.__setattr__(self, "penalty", positive("penalty", self.penalty))


@dataclass(frozen=True)
class Event:
    """End where `observable` ≥ `threshold`. Negate both for an event from above.

    Args:
        observable: A UFL functional of the model's state, such as `u**2 * domain.ds("right")`
            or `domain.at(u.dx(0), 0.5)`. A scalar expression is integrated over the domain; for an
            SDE that is its value. One of integrals and constants alone is taken as it is.
        threshold: The value to reach.
        tolerance: The end miss |observable − threshold| to allow. The default is 1e-5 of the
            noise-free run's, or less if that would change the action by over 1e-4 of itself.
    """

    observable: ufl.Form | ufl.core.expr.Expr
    _: KW_ONLY
    threshold: float
    tolerance: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", number("threshold", self.threshold))
        if self.tolerance is not None:
            object.__setattr__(self, "tolerance", positive("The event's tolerance", self.tolerance))
