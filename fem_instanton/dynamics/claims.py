"""What is claimed of attractors and edge states, handed to the checks as plain arrays."""

import numpy as np

from ..checks.equilibria import check_equilibrium
from ..checks.outcome import Check
from ..checks.paths import Attracting, check_cycle
from ..checks.replay import Replay
from ..checks.spectra import check_eigenpairs, check_growth
from .attractors import Attractor
from .edges import Edge

_STEADY = 1e-6  # the relative error that a steady state may have: far less than an action feels


def attracting(attractor: Attractor, shift: np.ndarray | float = 0.0) -> Attracting:
    return Attracting(attractor.orbit.states + shift, attractor.moments is not None)


def attractor_checks(replay: Replay, attractor: Attractor, reference: np.ndarray) -> list[Check]:
    """`reference` is another state of the problem, which gives the fields their sizes."""
    if not attractor.orbit.steady:
        return [check_cycle(replay, attractor.orbit.times, attractor.orbit.states)]
    if not attractor.at_rest:
        return []
    leading = np.array([attractor.slowest, *[0] * attractor.neutral])
    return [
        check_equilibrium(replay.discrete, attractor.state, reference, _STEADY),
        check_growth(replay.discrete, attractor.state, leading),
    ]


def edge_checks(replay: Replay, edge: Edge, reference: np.ndarray) -> list[Check]:
    if not edge.orbit.steady:
        return [check_cycle(replay, edge.orbit.times, edge.orbit.states, edge.rate)]
    if not edge.modes:
        return []
    discrete, u, modes = replay.discrete, edge.orbit.states[0], edge.modes
    return [
        check_equilibrium(discrete, u, reference, _STEADY),
        check_eigenpairs(discrete, u, modes.values, modes.vectors),
        check_growth(discrete, u, modes.values),
    ]
