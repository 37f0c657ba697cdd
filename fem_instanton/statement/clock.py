"""The time as a symbol, and the mistake of reading it as a number.

A `fem.Constant` turns into a float without complaint, so that `math.cos(t)` and `np.interp(t, …)`
give a form the value at t = 0 for good. Nothing in the form shows it, so we note the conversions.
"""

import functools

from dolfinx import fem

from ..domains.states import in_a_callable
from ..runtime.errors import InputError
from ..runtime.parallel import Comm, warn

SYMBOLS = (
    "use ufl.sin, ufl.exp and their kin in place of math's and NumPy's functions, ufl.max_value "
    "and ufl.min_value in place of max, np.maximum and np.clip, ufl.conditional in place of if "
    "and np.where, and fi.table(t, knots, values) in place of np.interp and splines"
)
_to_float = fem.Constant.__float__


@functools.wraps(_to_float)
def _noted(constant: fem.Constant) -> float:
    if not in_a_callable.get():
        constant.was_read_as_number = True
    return _to_float(constant)


fem.Constant.__float__ = _noted


def was_read(time: fem.Constant) -> bool:
    return getattr(time, "was_read_as_number", False)


def frozen() -> InputError:
    return InputError(f"The time was read as a number, which freezes it. Instead, {SYMBOLS}.")


def check_time(comm: Comm, time: fem.Constant, used: bool) -> None:
    """Refuse a time that is surely frozen, and warn of one that may be. Collective."""
    read = comm.allreduce(was_read(time))
    if read and not used:
        raise frozen()
    if read:
        warn(comm, f"The time was read as a number. If that went into a form, {SYMBOLS}.")
    elif not used:  # rightly so, if an amplitude is 0, or only the end depends on it
        warn(
            comm,
            "The model's time appears in no form and no boundary value, so the equation does not "
            f"depend on it. If it should, write t and not t.value, and {SYMBOLS}.",
        )
