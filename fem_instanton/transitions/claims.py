"""What is claimed of one leg of a transition, handed to the checks as plain arrays."""

import numpy as np

from ..action.destinations import AtLevel
from ..action.trajectory import Trajectory
from ..checks.outcome import Check
from ..checks.paths import across, check_event, check_sides, check_steps
from ..checks.replay import Replay
from ..dynamics.claims import attracting, attractor_checks, edge_checks
from ..dynamics.flow import Flow
from .exits import Exit


def leg_checks(flow: Flow, exit: Exit, stored: Trajectory, top: int) -> list[Check]:
    """The leg's `stored` path climbs up to the row `top`, and then descends."""
    times, path, z = stored.path.times, stored.path.array, stored.whitened(flow.template)
    replay, home, edge = (
        Replay(flow.template, times[: top + 1], path[: top + 1]),
        exit.problem.home,
        exit.edge,
    )
    checks = [check_steps(replay, times, path, z, top), *attractor_checks(replay, home, path[top])]
    if not edge:
        level = exit.problem.destination
        assert isinstance(level, AtLevel)
        return [*checks, check_event(flow.discrete, level.observable, level.threshold, path)]
    if edge.at_rest and edge.beyond:
        pairs = across(replay, path[top], edge.sides.outside - edge.sides.inside)
    else:
        # Beside an edge that moves, the side of a state hangs on the scheme. So take clear ones.
        spent = np.cumsum(flow.discrete.comm.allreduce(np.einsum("ni,ni->n", z, z)))
        pairs = [(path[np.searchsorted(spent, spent[-1] / 2)], path[(top + len(z)) // 2])]
    gap = path[-1] - (edge.beyond.state if edge.beyond else home.state)
    shift = gap - flow.metric.modulo(gap)  # which the noise has made along a translation
    beyond = attracting(edge.beyond, shift) if edge.beyond else None
    checks.append(check_sides(replay, pairs, attracting(home, shift), beyond, times[-1] - times[0]))
    checks += attractor_checks(replay, edge.beyond, path[top]) if edge.beyond else []
    return checks + edge_checks(replay, edge, path[0])
