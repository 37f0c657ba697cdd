"""A forced route as one path over whole periods from t = 0, up and down, with its checks."""

from dataclasses import dataclass, replace

import numpy as np

from ...action.destinations import AtLevel
from ...action.iterate import Iterate
from ...action.trajectory import Trajectory
from ...checks.forced import check_orbit, check_parting
from ...checks.outcome import Check
from ...checks.paths import across, check_event, check_steps
from ...checks.replay import Replay
from ...dynamics import attractors, tracking
from ...dynamics.forced.options import OPTIONS
from ...dynamics.orbits import Orbit
from ...runtime.errors import SolverError
from ..findings import FoundLeg, FoundRoute, MeasuredClimb, WholePath, measured_climb, outcome_of
from ..routes import Route
from .search import ForcedExit, ForcedSearch

_SLIVER = 1e-6  # of a step: a shorter wait is rounding


@dataclass(frozen=True)
class _Top:
    """The edge `state` at the `time` when a climb ends, and the direction that leads on."""

    time: float
    state: np.ndarray
    outward: np.ndarray


def findings(search: ForcedSearch, route: Route[ForcedExit], finished: bool = True) -> FoundRoute:
    flow, state, exits = search.strobe.flow, search.state, route.legs
    climbs = [_measured(exit, state[exit.name]) for exit in exits]
    parts: list[Orbit] = []
    for exit, climb in zip(exits, climbs):
        iterate = state.climbs[exit.name].iterate = climb.iterate
        wait = _wait(exit.core.orbit(exit.core.home, iterate.grid), parts, iterate.phase)
        parts += [wait, Orbit(iterate.grid.times, iterate.path), _descent(exit, iterate)]
    if goal := exits[-1].beyond:
        parts.append(_wait(exits[-1].core.orbit(goal, iterate.grid), parts, 0.0))
    whole = WholePath(flow, parts, slice(1, None, 3), climbs)
    outcome = outcome_of(climbs, search.tolerance, flow.discrete.is_sde)
    if outcome.valid if finished else outcome.reached:
        outcome = whole.checked(outcome, exits, lambda e, *leg: _checks(e, state[e.name], *leg))
    legs = (_leg(search, exit, n, exit, whole.steps[n]) for n, exit in enumerate(exits))
    others = (
        _leg(search, other, number, exits[number], _trajectory(other, state[other.name]))
        for number, rivals in enumerate(route.others)
        for other in sorted(rivals, key=search.action)
    )
    return whole.found(outcome, tuple(legs), tuple(others), state.work())


def _measured(exit: ForcedExit, iterate: Iterate) -> MeasuredClimb:
    """What a better phase may still gain is part of the optimiser's error."""
    climb = measured_climb(exit.core.resumed(iterate), iterate)
    left = (iterate.error.optimiser or 0) + (climb.iterate.error.optimiser or 0)
    return replace(climb, iterate=climb.iterate.with_error(optimiser=left))


def _trajectory(exit: ForcedExit, iterate: Iterate) -> Trajectory:
    times = iterate.phase + iterate.grid.times
    return Trajectory.of(exit.core.flow.template, times, iterate.path, iterate.z)


def _wait(orbit: Orbit, before: list[Orbit], phase: float) -> Orbit:
    """On an `orbit`, from the end of the parts `before` until a `phase`."""
    now, dt = sum(part.duration for part in before), orbit.times[1]
    duration = (phase - now + _SLIVER * dt) % orbit.duration - _SLIVER * dt
    times = np.linspace(0, duration, int(np.ceil(duration / dt - _SLIVER)) + 1)
    return Orbit(times, orbit.at(now + times))


def _top(exit: ForcedExit, iterate: Iterate) -> _Top:
    core, strobe = exit.core, exit.core.strobe(iterate.grid)
    assert core.edge
    step = (round(iterate.phase / strobe.dt) + iterate.grid.steps) % strobe.steps
    state = core.orbit(core.edge, iterate.grid).states[step]
    return _Top(step * strobe.dt, state, core.outward(iterate))


def _descent(exit: ForcedExit, iterate: Iterate) -> Orbit:
    """The noise-free way down from the top of a climb."""
    if not exit.beyond:
        return Orbit.resting(iterate.path[-1])
    strobe, peak, top = (
        exit.core.strobe(iterate.grid),
        exit.core.flow.metric.peak,
        _top(exit, iterate),
    )
    goal, first = exit.core.orbit(exit.beyond, iterate.grid), round(top.time / strobe.dt)
    nudge = tracking.OPTIONS.nudge * min(1, peak(top.state - iterate.path[0]))
    rows = [(top.state + nudge * top.outward / peak(top.outward))[None]]
    for step in range(first, first + OPTIONS.patience * strobe.steps, OPTIONS.segment):
        if peak(rows[-1][-1] - goal.states[step % strobe.steps]) < attractors.OPTIONS.arrived:
            return Orbit(strobe.dt * np.arange(step - first + 1), np.vstack(rows))
        run = strobe.run(rows[-1][-1], step)
        home = exit.core.orbit(exit.core.home, iterate.grid)
        if run is None or peak(run[0] - home.states[step % strobe.steps]) < nudge / 2:
            break
        rows.append(run[1:])
    raise SolverError("With finer steps, the way down from the edge state ends elsewhere.")


def _checks(exit: ForcedExit, iterate: Iterate, stored: Trajectory, top: int) -> list[Check]:
    """The leg's `stored` path climbs up to the row `top`, and then descends."""
    core, times, path = exit.core, stored.path.times, stored.path.array
    replay = Replay(core.flow.template, times[: top + 1], path[: top + 1])
    orbits = (of for of in (core.home, exit.beyond, core.edge) if of)
    turns = [(o.times, o.states) for o in (core.orbit(of, iterate.grid) for of in orbits)]
    checks = [check_steps(replay, times, path, stored.whitened(core.flow.template), top)]
    checks += [check_orbit(replay, turn) for turn in turns]
    if isinstance(level := core.problem.end, AtLevel):
        core.flow.discrete.time.value = times[-1]
        return [*checks, check_event(core.flow.discrete, level.observable, level.threshold, path)]
    pairs = across(replay, path[top], _top(exit, iterate).outward)
    return [*checks, check_parting(replay, pairs, times[top], (turns[0], turns[1]), np.ptp(times))]


def _leg(
    search: ForcedSearch,
    exit: ForcedExit,
    number: int,
    chosen: ForcedExit,
    climb: Trajectory | range,
) -> FoundLeg:
    iterate, edge, flow = search.state[exit.name], exit.core.edge, exit.core.flow
    state = flow.discrete.centred(_top(exit, iterate).state[None].copy()) if edge else None
    return FoundLeg(
        action=iterate.action,
        action_error=None if iterate.error.steps is None else iterate.error.bar,
        kind="cycle" if edge else "event",
        unstable_rate=edge.rate if edge else None,
        start_kind="cycle",
        number=number,
        same_end=chosen.beyond is exit.beyond,
        images=1,
        gradient_evaluations=(search.state.climbs[exit.name].sweeps + 1) // 2,
        edge=None if state is None else flow.frames(Orbit.resting(state[0])),
        climb=climb,
    )
