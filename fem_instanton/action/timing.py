"""The way off a path that arrives too late, and so pays to brake at its target.

Where a model spirals into its target, each half turn gives a local minimum. Arriving earlier and
waiting costs about the same, and from there descent finds the cheaper ones.
"""

import numpy as np

from .coordinates import Feedback

_WORTH = 0.003, 0.3  # the share of the cost in the last quarter that marks a late, separate push


def arrive_early(feedback: Feedback) -> bool:
    """Move the sweeps' path earlier in time, if it pays at the end and can wait there."""
    sweeps, cost = feedback.sweeps, feedback.current_cost()
    spent = np.cumsum(sweeps.step_actions())
    late = cost - spent[3 * sweeps.steps // 4]
    lead = int(np.searchsorted(spent, late / 4))  # steps that are cheap to cut from the start
    if not (_WORTH[0] < late / cost < _WORTH[1] and lead > 0.03 * sweeps.steps):
        return False
    z = sweeps.z.copy()
    sweeps.z[:-lead], sweeps.z[-lead:] = z[lead:], 0
    sweeps.path[:-lead], sweeps.path[-lead:] = sweeps.path[lead:].copy(), sweeps.path[-1]
    sweeps.adopt()
    if feedback.cost(feedback.centre()) < cost + 2 * late:
        return True
    sweeps.forward(z)
    return False
