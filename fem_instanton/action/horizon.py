"""The choice of the horizon T.

At a long fixed T the cost is flat along shifts in time. So a path starts short, and grows in
rounds until more time saves no action. The Hamiltonian H tells how much more would, as the
action's slope in T is −H (Heymann and Vanden-Eijnden, 2008).
"""

from dataclasses import dataclass

import numpy as np

from .iterate import Iterate
from .minimum import OPTIONS as MINIMUM
from .minimum import MinimumAction
from .retiming import Retiming, idle_times, trimmed


@dataclass(frozen=True)
class HorizonOptions:
    share: float = 0.5  # of the tolerance that the horizon may take; the steps have the rest
    rounds: int = 16  # each adds a good part of T, so these span some decades
    flat_rounds: int = 3  # with no gain, after which H is put down to the steps and the optimiser
    far: float = 10  # times the allowed error: with so much to save, a round may be rough
    setback: float = 4  # times the allowed error: a round that loses more has lost its way
    hurried: float = 0.25  # of the action: after such a gain, the path is surely still too quick
    idle: float = 1 / 20  # of the tolerance: an end that spends less of the action is idle
    folds: float = 1.5  # relaxation times to idle at each end, which leave 5 % of the action's tail
    trim_folds: float = 2  # idle time beyond so many of them is cut from the start
    lead: float = 1 / 4  # of the busy time: the least idle time before it
    lag: float = 1 / 2  # and after it, where the approach to the edge is slower
    most_before: float = 3  # times T, and
    most_after: float = 2  # times the busy time: with more, the guess is no longer close


OPTIONS = HorizonOptions()


def settled(core: MinimumAction, iterate: Iterate) -> Iterate:
    """A minimum, with its horizon long enough."""
    # A symmetric path may be a minimum while it is in a hurry, so its curvature comes last.
    return lengthened(core, core.off_saddles(lengthened(core, iterate)))


def lengthened(core: MinimumAction, iterate: Iterate) -> Iterate:
    """Until more time saves no action. The last gain then stands as the horizon's error."""
    allowed, last, flat, rough = OPTIONS.share * core.problem.tolerance, None, 0, False
    gain = np.inf
    for _ in range(OPTIONS.rounds):
        if iterate.error.horizon is not None:
            break
        grid, (slopes, spent) = iterate.grid, core.hamiltonian(iterate)
        # What twice the time would save, to first order.
        saving = abs(slopes @ grid.dts) / iterate.action
        earlier, gain = gain, np.inf if last is None else 1 - iterate.action / last.action
        flat = flat + 1 if gain < allowed else 0
        # A weak noise on a slow mode can pay off late, after a plateau.
        relaxed = flat and not rough and core.relaxation_time < grid.T
        if relaxed and (saving / 2 < allowed or flat >= OPTIONS.flat_rounds):
            if last and gain < -OPTIONS.setback * allowed:  # and so tells nothing of the horizon
                iterate, gain = last, earlier if earlier < np.inf else gain
            iterate = iterate.with_error(horizon=abs(gain) * iterate.action)
        else:
            shorter, ways = _longer(core, iterate, spent, slopes if saving > allowed else None)
            if iterate.nudged and gain > OPTIONS.hurried:
                ways = ways[-1:]  # which starts worse, but nudging lets no search find its pace
            rough = not flat and saving > OPTIONS.far * allowed
            with core.tolerating(MINIMUM.rough_gradient if rough else core.usual):
                last, iterate = iterate, core.regridded(core.retimed(shorter, ways))
        core.observer.finished_round(iterate)
    return iterate


def _longer(
    core: MinimumAction, iterate: Iterate, spent: np.ndarray, slopes: np.ndarray | None
) -> tuple[Iterate, list[Retiming]]:
    """Ways to spend more time: idle at each end, and slower where H, in `slopes`, asks."""
    grid, problem, relaxation = iterate.grid, core.problem, core.relaxation_time
    lead, lag = idle_times(grid, spent, OPTIONS.idle * problem.tolerance)
    busy = grid.T - lead - lag
    # On an attractor that moves, the phase can only be shifted by a long, gentle push.
    wanted = busy if slopes is not None and not problem.home.at_rest else OPTIONS.lead * busy
    before = np.clip(
        max(OPTIONS.folds * relaxation, wanted) - lead, 0, OPTIONS.most_before * grid.T
    )
    if problem.home.recurs:
        iterate = trimmed(iterate, lead - OPTIONS.trim_folds * relaxation)
    else:
        before = min(before, problem.past.duration + iterate.phase)
    after = 0.0
    if grid.tail:  # the noise may have been cut short
        power = spent[grid.noisy - 1] / grid.dts[grid.noisy - 1]
        after = OPTIONS.lag * busy if power * grid.tail > problem.tolerance * iterate.action else 0
    elif problem.destination.invariant:
        leaving = OPTIONS.folds / problem.destination.rate if problem.destination.rate else 0
        after = np.clip(max(leaving, OPTIONS.lag * busy) - lag, 0, OPTIONS.most_after * busy)
    ways = [Retiming.waiting(iterate.grid, before, after)]
    if slopes is not None:
        kept = slice(grid.steps - iterate.grid.steps, None)
        ways.append(ways[0].slowed(slopes[kept], (spent / grid.dts)[kept]))
    return iterate, ways
