"""Gradient steps, for a path that is close to its minimum already.

In feedback coordinates the Hessian is the identity in all but a few smooth directions, which a
coarser level has dealt with. These steps need no history, where LMVM holds dozens of paths.
"""

from collections.abc import Callable

import numpy as np

from ..runtime.parallel import dot
from ..stepping.sweeps import Sweeps
from .coordinates import Feedback
from .penalties import EventPenalty

_HALVINGS = 20  # of a step, after which the gradient is rounding error
_GROWTH = 8  # the most that a step lengthens, where the curvature is near zero
_SECANT_STEPS = 3  # onto a threshold that is close already
_STRENGTHS = 1.25 ** np.arange(1, 8)  # of a noise; one that must change more is no guess
_BISECTIONS = 40  # of the strength, down to rounding
_LANDED = 0.02  # of the miss with no noise: the penalty takes care of so little


def relax(feedback: Feedback, refit: bool, done: Callable[[float, float], bool]) -> None:
    """Step from the sweeps' path until `done(cost, gradient norm)`, or no step lowers the cost."""
    v = feedback.centre() if refit else feedback.recentre()
    cost, length = feedback.current_cost(), 1.0
    while True:
        gradient = feedback.gradient()
        square = dot(feedback.comm, gradient, gradient)
        if done(cost, square**0.5) or not 0 < square < np.inf:
            return
        gradient *= length
        for _ in range(_HALVINGS):
            v -= gradient
            if (lower := feedback.cost(v)) < cost:
                break
            v += gradient
            gradient /= 2
            length /= 2
        else:
            feedback.cost(v)
            return
        del gradient  # before the next one is made
        # Barzilai and Borwein's length: the inverse of the curvature that this step met.
        curvature = 2 * (lower - cost + length * square) / (length**2 * square)
        cost, length = lower, 1 / max(curvature, 1 / (_GROWTH * length))


def land(feedback: Feedback, penalty: EventPenalty, met: Callable[[], bool]) -> None:
    """Move a settled path onto an event's threshold, by forward sweeps alone.

    The multiplier stays as it is, and so does the gradient, nearly.
    """
    v, miss = feedback.recentre(), penalty.residual(feedback.end)
    penalty.shift += miss
    if not (steering := feedback.steering) or steering.level is None:
        return
    response = penalty.weight**-0.5  # of the observable to the regulator's level
    for _ in range(_SECANT_STEPS):
        steering.level -= (change := miss / response)
        if feedback.cost(v) == np.inf or abs(left := penalty.residual(feedback.end)) >= abs(miss):
            steering.level += change
            feedback.cost(v)
            return
        if met():
            return
        response, miss = (miss - left) / change, left


def rescale(sweeps: Sweeps, penalty: EventPenalty, free_miss: float) -> bool:
    """Scale the sweeps' noise so that the path ends on the threshold, if some strength does that.

    Where a long tail lies before the threshold, this is the bisection of edge tracking.
    """
    z = sweeps.z.copy()

    def excess(strength: float) -> float:
        return penalty.residual(sweeps.path[-1]) if sweeps.forward(strength * z) else np.inf

    if abs(left := excess(1.0)) < _LANDED * free_miss:
        return True
    near, sign = 1.0, np.sign(left)
    for far in _STRENGTHS**-sign:
        if np.sign(excess(far)) != sign:
            break
        near = far
    else:
        return False
    for _ in range(_BISECTIONS):
        if abs(left := excess(middle := (near + far) / 2)) < _LANDED * free_miss:
            return True
        near, far = (middle, far) if np.sign(left) == sign else (near, middle)
    return False
