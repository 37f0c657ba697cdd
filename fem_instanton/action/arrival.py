"""The ways off a path that is a minimum, but crosses at the wrong time.

Where a model spirals into its target, each half turn gives a local minimum. Arriving earlier and
waiting costs about the same, and from there descent finds the cheaper ones. Where a model depends
on time, each favourable moment gives one.
"""

from collections.abc import Iterator

import numpy as np

from .coordinates import Feedback

_WORTH = 0.003, 0.3  # the share of the cost in the last quarter that marks a late, separate push
_LATE = 3 / 4  # of the steps, after which that quarter begins
_CUT = 1 / 4  # of the late cost: so much may be cut from the start
_LEAD = 0.03  # of the steps: a smaller shift stays in the same minimum
_SPENT = 0.02, 0.98  # of the action, between which lies the push that is moved
_MOMENTS = 16  # the most to try, each at least the push's own width from the next


def arrive_early(feedback: Feedback) -> bool:
    """Move the sweeps' path earlier in time, if it pays at the end and can wait there."""
    sweeps, cost = feedback.sweeps, feedback.current_cost()
    spent = np.cumsum(sweeps.step_actions())
    late = cost - spent[int(_LATE * sweeps.steps)]
    lead = int(np.searchsorted(spent, _CUT * late))  # steps that are cheap to cut from the start
    if not (_WORTH[0] < late / cost < _WORTH[1] and lead > _LEAD * sweeps.steps):
        return False
    z = sweeps.z.copy()
    sweeps.z[:-lead], sweeps.z[-lead:] = z[lead:], 0
    sweeps.path[:-lead], sweeps.path[-lead:] = sweeps.path[lead:].copy(), sweeps.path[-1]
    sweeps.adopt()
    if feedback.cost(feedback.centre()) < cost + 2 * late:
        return True
    sweeps.forward(z)
    return False


def other_moments(feedback: Feedback) -> Iterator[None]:
    """Lay the push of the sweeps' path at other times, in turn, and sweep along each such guess.

    The path waits before the push and after it, so that its end stays as it is.
    """
    sweeps, spent = feedback.sweeps, feedback.sweeps.step_actions()
    if not spent.any():
        return
    steps, z, path = np.arange(sweeps.steps), sweeps.z.copy(), sweeps.path.copy()
    shares = np.append(0, np.cumsum(spent)) / spent.sum()
    first, last = np.searchsorted(shares, _SPENT)
    width = np.average((steps - np.average(steps, weights=spent)) ** 2, weights=spent) ** 0.5
    stride = 1 + int(max(width, (sweeps.steps - last + first) / _MOMENTS))
    shifts = [*range(-stride, -first - 1, -stride), *range(stride, sweeps.steps - last + 1, stride)]
    if not (shifts and sweeps.forward(0 * z)):
        return
    free, rows = sweeps.path.copy(), np.arange(sweeps.steps + 1)
    for shift in shifts:
        old = np.where(rows > max(last, last + shift), rows, (rows - shift).clip(0, last))
        sweeps.path[:] = path[old] + (1 - shares[old, None]) * (free - free[old])
        sweeps.z[:] = z[old[:-1].clip(max=sweeps.steps - 1)] * (np.diff(old) == 1)[:, None]
        sweeps.adopt()
        if feedback.cost(feedback.centre()) < np.inf:
            yield
