"""Whether a model has the period that it is said to have, and how many steps its forcing needs."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import ufl
from dolfinx import fem

from ...algebra.discretisation import Discretisation, discretise
from ...algebra.equations import Equations
from ...domains.dirichlet import impose
from ...domains.domain import Domain
from ...domains.fields import field_numbers, owned_size
from ...domains.states import at_time
from ...runtime.errors import InputError
from ...statement.model import Model
from .options import OPTIONS

_LATER = 1, 2, 3, 7, 100  # periods, in turn; a pulse or a slow ramp may show in only one of them
_ROUNDING = 1e-12  # of a term's size: so small a change in time is none
_ASIDE = 0.01  # of the fields' sizes: a term like cos(t) · p shows only where p is not 0
_SPARSE = 7  # one of so many samples is compared, which is no divisor of their number

type Signal = Callable[[float], np.ndarray]


def _sample_times(period: float) -> np.ndarray:
    return np.linspace(0, period, OPTIONS.samples + 1)


def discretise_forced(
    equations: Equations,
    domain: Domain | None,
    forms: Iterable[ufl.Form],
    states: Sequence[fem.Function],
    period: float | None,
) -> Discretisation | None:
    """Like `discretise`, with boundary values that repeat after the `period`, if there is one."""
    times = _sample_times(period) if period else None
    if discrete := discretise(equations, domain, forms, states, times):
        discrete.period = period
    return discrete


def boundary_steps(model: Model, period: float) -> int:
    """The steps in a period that the boundary values need, if they have it. Collective."""
    if not model.forms.moving_boundary:
        return OPTIONS.segment
    space, comm = model.state.function_space, model.domain.comm
    values, owned = fem.Function(space), owned_size(space)
    weights, fields = np.random.default_rng(comm.rank).random(owned), field_numbers(space)[:owned]

    def signal(time: float) -> np.ndarray:
        with at_time(model.forms.time, time):
            impose(model.forms.bcs, values)
        return comm.allreduce(
            np.bincount(fields, weights * values.x.array[:owned], len(model.names))
        )

    return _steps("boundary values do", signal, period)


def forcing_steps(
    discrete: Discretisation,
    period: float,
    start: np.ndarray,
    end: np.ndarray | None,
    observable: ufl.Form | None = None,
) -> int:
    """The same for the drift, the noise and an `observable`, at a random state. Collective."""
    random, owned = np.random.default_rng(discrete.comm.rank), discrete.owned
    way = 0 * start if end is None else end - start
    sizes = discrete.sizes(np.abs(start) + np.abs(way))
    aside = _ASIDE * np.where(sizes > 0, sizes, 1)[discrete.field_of]
    u = start + discrete.with_ghosts(random.random(discrete.size) * (way + aside))
    weights, forms = random.random(owned), discrete.model.forms
    for eta in discrete.equations.etas:
        noise = discrete.function(eta).x
        noise.array[:] = random.random(len(noise.array))
        noise.scatter_forward()

    def signal(form: ufl.Form) -> Signal:
        compiled = discrete.form(form)

        def at(time: float) -> np.ndarray:
            discrete.function(discrete.equations.u).x.array[:], discrete.time.value = u, time
            if form is observable:
                return np.array([discrete.scalar(compiled)])
            terms = weights * np.nan_to_num(discrete.vector(compiled)[:owned])
            return discrete.comm.allreduce(
                np.bincount(discrete.field_of[:owned], terms, discrete.count)
            )

        return at

    parts = {"drift does": forms.drift, "noise does": forms.forcing, "observable does": observable}
    return max(_steps(what, signal(form), period) for what, form in parts.items() if form)


def _steps(what: str, signal: Signal, period: float) -> int:
    # Off the round shares of the period, at which a square wave jumps.
    times = _sample_times(period)[:-1] + period / OPTIONS.samples / np.pi
    values = np.array([signal(time) for time in times])
    rounding, steps = _ROUNDING * np.abs(values).max(0), OPTIONS.segment
    allowed = OPTIONS.repeats * np.ptp(values, axis=0)
    for n in range(0, len(times), _SPARSE):
        later = times[n] + period * _LATER[n % len(_LATER)]
        if (
            np.abs(signal(later) - values[n]) > allowed * (later - times[n]) / period + rounding
        ).any():
            raise InputError(
                f"The model's {what} not have the period {period:.10g}: compare t = "
                f"{times[n]:.6g} with t = {later:.6g}. For a forcing with no period, use solve."
            )
    allowed = OPTIONS.sampled * np.abs(values - values.mean(0)).mean(0) + rounding
    while steps < OPTIONS.samples:
        knots = slice(None, None, OPTIONS.samples // steps)
        chords = [np.interp(times, times[knots], v[knots], period=period) for v in values.T]
        if (np.abs(np.transpose(chords) - values).mean(0) <= allowed).all():
            break
        steps *= 2
    return steps
