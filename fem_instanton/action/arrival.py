"""The way off a path that arrives too late, and so pays to brake at its target.

Where a model spirals into its target, each half turn gives a local minimum. Arriving earlier and
waiting costs about the same, and from there descent finds the cheaper ones.
"""

import numpy as np

from .coordinates import Feedback

_WORTH = 0.003, 0.3  # the share of the cost in the last quarter that marks a late, separate push
_LATE = 3 / 4  # of the steps, after which that quarter begins
_CUT = 1 / 4  # of the late cost: so much may be cut from the start
_LEAD = 0.03  # of the steps: a smaller shift stays in the same minimum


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
