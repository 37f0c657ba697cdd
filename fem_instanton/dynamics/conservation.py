"""Quantities that the drift conserves and the noise moves, like the mean phase of oscillators.

Given time, the noise changes such a quantity at no cost. If a change of it only translates the
state, the barrier is the same for any amount, and the search works modulo that translation.
"""

import numpy as np

from ..runtime.errors import InputError
from .attractors import Attractor
from .basins import Basins
from .metric import Metric

_MOST = 6  # such quantities, as the positions and momenta of a free body
_MOVED = 1e-3  # of a response to the noise: less is the error of the projection
_SAME = 1e-3  # of a run's motion, likewise
_STEPS = 2  # of the runs that are compared


def noisy_translations(
    basins: Basins, home: Attractor, end: np.ndarray, responses: np.ndarray
) -> list[np.ndarray]:
    """The translations that belong to them. `responses` are those of `home` to random noises."""
    flow, metric = basins.flow, basins.flow.metric
    found: list[np.ndarray] = []
    for response in responses[:_MOST] if home.neutral else ():
        lasting = basins.conserved(home, home.state + response)
        new = Metric(flow.discrete, metric.scales, found).modulo(lasting)
        if not metric.norm(new) > _MOVED * metric.norm(response):
            break
        found.append(new / metric.peak(new))
    if not found:
        return []

    def motion(u: np.ndarray) -> np.ndarray:
        run = flow.advance(u, flow.first, _STEPS)
        return u * np.nan if run is None else run.states[-1] - run.states[0]

    u = flow.project(home.state + (end - home.state) / np.pi)  # where no symmetry stops the drift
    moved = motion(u)
    allowed = _SAME * metric.norm(moved)
    beside = [motion(u + direction) for direction in found]
    if all(metric.norm(other - moved) <= allowed for other in beside):
        return found
    # On the line from the start to the end alone, a symmetry can pass for a conservation law.
    changes = (basins.conserved(home, home.state + other) for other in [moved, *beside])
    if home.moments is None and all(metric.norm(change) <= allowed for change in changes):
        raise InputError(
            "The noise changes a quantity that the drift conserves, and the dynamics depend on it. "
            "It then wanders at no cost, so the start has no one barrier. Make the noise conserve "
            "it too, as a forcing in grad(v) does, or add a drift that restores it."
        )
    return []  # a curved family of states, as of a pattern's places, has no linear invariant
