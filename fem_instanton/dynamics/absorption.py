"""Saddles at which the noise vanishes, as at an extinction.

The noise has no hold on a path that waits beside such a saddle. But the states that run into it
form a plane, such as that of no infections, and the rest of the way along that plane is free.
"""

import numpy as np

from ..runtime.parallel import dot, norm
from .flow import Flow
from .orbits import Orbit
from .spectrum import adjoint_mode, modes

_STRETCHES = 2000


def absorbs(flow: Flow, saddle: np.ndarray, rate: float, home: np.ndarray) -> bool:
    """Whether the noise that moves the saddle's unstable coordinate at `home` vanishes there."""
    if flow.discrete.model.forms.additive:
        return False
    normal = adjoint_mode(flow.drift, saddle, rate)

    def stirring(u: np.ndarray) -> float:
        sweeps = flow.held_at(u, 0.5 / rate)
        return norm(sweeps.comm, sweeps.adjoint(normal.copy()))

    return not stirring(saddle) > 1e-3 * stirring(home)


def slide(flow: Flow, saddle: np.ndarray, top: np.ndarray, home: np.ndarray) -> Orbit | None:
    """The noise-free run from `top`, held on the saddle's stable plane until it arrives.

    None if it does not arrive, or if holding it moves it by over a tenth of the way from `home`.
    """
    metric, leading = flow.metric, modes(flow.drift, saddle, 1)
    rate, outward = leading.values[0].real, leading.vectors[0].real
    normal = adjoint_mode(flow.drift, saddle, rate)

    def height(du: np.ndarray) -> float:
        return dot(flow.discrete.comm, normal, du[: len(normal)])

    # A hair's breadth towards home, as the root of a negative population is NaN.
    floor, way = 1e-7 * height(home - saddle), metric.norm(home - saddle)
    parts, u, held = [], top, 0.0
    for _ in range(_STRETCHES):
        off = (height(u - saddle) - floor) / height(outward) * outward
        stretch = next(flow.run(u - off), None)
        if (held := held + metric.norm(off)) > 0.1 * way or stretch is None:
            return None
        run = stretch.orbit
        count = max(2, int(np.searchsorted(run.times, 2 / rate)))
        parts.append(Orbit(run.times[:count], np.vstack([u, run.states[1:count]])))
        if metric.norm((u := run.states[:count][-1]) - saddle) < 1e-3 * way:
            return Orbit.joined(parts)
    return None
