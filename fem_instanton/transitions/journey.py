"""A route as one path, up and down, with what a result reports of it."""

from dataclasses import dataclass

import numpy as np

from ..action.hamiltonian import hamiltonian_drift
from ..action.penalties import EventPenalty
from ..dynamics.basins import Attractor
from ..dynamics.orbits import Orbit
from ..runtime.parallel import norm
from .aims import AtPlane, free_states
from .attempts import Attempt
from .exits import Exit, Explorer


@dataclass(frozen=True)
class Ascent:
    """A climb's last attempt, measured. Its noise is scaled to its action."""

    attempt: Attempt
    z: np.ndarray
    theta: np.ndarray
    miss: float
    owed: float  # the share of the action that is an estimate for the miss
    reached: bool
    multiplier: float | None
    residual: float
    hamiltonian_drift: float


def measured(explorer: Explorer, exit: Exit) -> Ascent:
    attempt = explorer.ledger.kept(exit.name)
    search = explorer.ledger.climb(exit.name, exit.course).resumed(attempt)
    sweeps, penalty, standing = search.sweeps, search.penalty, search.standing
    residual = norm(sweeps.comm, search.feedback.gradient(keep=True))
    theta = sweeps.momentum()
    multiplier = penalty.multiplier(search.end) if isinstance(penalty, EventPenalty) else None
    return Ascent(
        attempt,
        attempt.z * (attempt.action / standing.action) ** 0.5,
        theta,
        standing.miss,
        1 - standing.action / attempt.action,
        standing.crossed,
        multiplier,
        residual,
        hamiltonian_drift(sweeps, theta),
    )


def descent(explorer: Explorer, exit: Exit, top: np.ndarray, onward: np.ndarray | None) -> Orbit:
    """The noise-free way down from `top`. On a cycle it goes on to the state `onward`."""
    edge, flow = exit.edge, explorer.flow
    if isinstance(exit.course.aim, AtPlane):
        return explorer.slide(exit) or Orbit.resting(top)
    if not (edge and edge.beyond):
        return Orbit.resting(top)
    start = top if edge.kind == "restless" else edge.sides.outside
    if edge.kind == "cycle":
        start = _off_the_cycle(explorer, exit, top)
    run = explorer.tracker(exit.course.home).basins.fate(start).run
    parts = [Orbit(run.times, np.vstack([top, run.states[1:]]))]
    if onward is not None and edge.beyond.kind == "cycle":
        cycle = edge.beyond.orbit
        first, last = (cycle.nearest(flow.metric, u)[0] for u in (run.states[-1], onward))
        times = np.linspace(
            0, (last - first) % cycle.duration + cycle.duration, 2 * len(cycle.times)
        )
        parts.append(Orbit(times, cycle.at(first + times)))
    whole = Orbit.joined(parts)
    return _arrived(explorer, whole, edge.beyond) if onward is None else whole


def _off_the_cycle(explorer: Explorer, exit: Exit, top: np.ndarray) -> np.ndarray:
    """A state next to `top` that goes on, and not back."""
    attempt, edge = explorer.ledger.kept(exit.name), exit.edge
    assert edge
    basins, metric = explorer.tracker(exit.course.home).basins, explorer.flow.metric
    gaps = np.array([edge.orbit.distance(metric, u) for u in attempt.path])
    short = attempt.path[np.flatnonzero(gaps > 0.1 * gaps[0])[-1]]
    _, point, _ = edge.orbit.nearest(metric, short)
    # The path came from one side, so its mirror image in the cycle lies on the other.
    trials = (point + share * (point - short) for share in (0.1, 0.3, 1))
    start = next((u for u in trials if basins.fate(u).attractor is edge.beyond), edge.sides.outside)
    lead = edge.orbit.nearest(metric, top)[0] - edge.orbit.nearest(metric, start)[0]
    wait = np.array([lead % edge.orbit.duration])
    return free_states(explorer.flow, start, wait)[0]


def _arrived(explorer: Explorer, run: Orbit, end: Attractor) -> Orbit:
    """Without the long wait at a steady state that tells it from others."""
    if not end.orbit.steady or end.moments is not None:
        return run
    far = [explorer.flow.metric.peak(u - end.state) > 1e-3 for u in run.states]
    count = min(len(far), int(np.flatnonzero([True, *far])[-1]) + 1)
    return Orbit(run.times[:count], run.states[:count])
