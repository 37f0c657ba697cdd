"""Saddles at which the noise vanishes, as at an extinction.

The noise has no hold on a path that waits beside such a saddle. But the states that run into it
form a plane, such as that of no infections, and the rest of the way along that plane is free.
"""

from dataclasses import dataclass

import numpy as np

from ..runtime.parallel import dot, norm
from .flow import Flow
from .orbits import Orbit
from .spectrum import adjoint_mode, modes


@dataclass(frozen=True)
class AbsorptionOptions:
    vanished: float = 1e-3  # of the noise's hold at home: no more is left at such a saddle
    floor: float = 1e-7  # of the way: kept towards home, as the root of a negative number is NaN
    held: float = 0.1  # of the way: a run that must be moved further has not been on the plane
    folds: float = 2  # e-folds of the unstable mode, after which a run is put back on the plane
    arrived: float = 1e-3  # of the way: the rest would not show
    segments: int = 2000  # as the way along the plane can be far slower than the unstable mode


OPTIONS = AbsorptionOptions()


def absorbs(flow: Flow, saddle: np.ndarray, rate: float, home: np.ndarray) -> bool:
    """Whether the noise that moves the saddle's unstable coordinate at `home` vanishes there."""
    if flow.discrete.model.forms.additive:
        return False
    normal = adjoint_mode(flow.drift, saddle, rate)

    def stirring(u: np.ndarray) -> float:
        sweeps = flow.held_at(u, 1 / rate)
        return norm(sweeps.comm, sweeps.adjoint(normal.copy()))

    return not stirring(saddle) > OPTIONS.vanished * stirring(home)


def slide(flow: Flow, saddle: np.ndarray, top: np.ndarray, home: np.ndarray) -> Orbit | None:
    """The noise-free run from `top`, held on the saddle's stable plane until it arrives.

    None if it does not arrive, or if holding it moves it far, for the way from `home`.
    """
    metric, leading = flow.metric, modes(flow.drift, saddle, 1)
    rate, outward = leading.values[0].real, leading.vectors[0].real
    normal = adjoint_mode(flow.drift, saddle, rate)

    def height(du: np.ndarray) -> float:
        return dot(flow.discrete.comm, normal, du[: len(normal)])

    floor, way = OPTIONS.floor * height(home - saddle), metric.norm(home - saddle)
    parts, u, held = [], top, np.zeros(())
    for _ in range(OPTIONS.segments):
        off = (height(u - saddle) - floor) / height(outward) * outward
        segment = next(flow.run(u - off), None)
        if (held := held + metric.norm(off)) > OPTIONS.held * way or segment is None:
            return None
        run = segment.orbit
        count = max(2, int(np.searchsorted(run.times, OPTIONS.folds / rate)))
        parts.append(Orbit(run.times[:count], np.vstack([u, run.states[1:count]])))
        if metric.norm((u := run.states[:count][-1]) - saddle) < OPTIONS.arrived * way:
            return Orbit.joined(parts)
    return None
