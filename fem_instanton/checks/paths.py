"""Is this a path of the equation, does it end where it is said to, and is its cost stationary?"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import ufl

from ..algebra.discretisation import Discretisation
from ..stepping.sweeps import Sweeps
from .outcome import Check
from .replay import Replay

_PATH = "the path obeys the equation"
_SAMPLES = 3  # steps of each kind: the longest, as any jump is, and some spread over the action
_SUBSTEPS = 2, 32  # of a replayed step: the second, so that the replay's own error is not blamed
_DEFECT = 0.25  # of a step's motion: a scheme that is off by more does not resolve the path
_SLIGHT = 2e-4  # of the climb's way: so small a defect is that of the solvers
_JUMP = 0.02  # of that way: more than is left where a descent meets the orbit of its attractor
_JOINT = 0.1  # of that way: the most by which a climb may stop short
_SAME_SCHEME = 1e-6  # of each field's size: what rounding and the solvers' tolerances leave
_SIDES = 0.1, 0.02  # of the way; the second for a boundary that bends too much for the first
_WINDOWS = 8  # in which a cycle is replayed
_CYCLE_DEFECT = 0.3  # of the motion in them, as an unstable cycle amplifies its own error
SCALINGS = 1 - 1e-5, 1 + 1e-5  # of the noise, for a central difference that is exact to some 1e-7
_STATIONARY = 1e-3  # of the action's own slope, beyond what the stated residual explains


@dataclass(frozen=True)
class Attracting:
    """The states of an attractor, which may sit `anywhere` along a periodic direction."""

    states: np.ndarray
    anywhere: bool


def check_steps(
    replay: Replay, times: np.ndarray, path: np.ndarray, z: np.ndarray, top: int
) -> Check:
    """Whether the noise `z` takes states to the next, and a climb's `top` to the descent."""
    moves, worst = replay.norm(np.diff(path, axis=0)), (0.0, 0, 0.0)
    slack = dict.fromkeys(_longest(moves), _JUMP) | dict.fromkeys(
        _noisiest(replay.discrete, z), _SLIGHT
    )
    for n, spare in (slack | dict.fromkeys([0, min(top, len(z) - 1)], _JOINT)).items():
        allowed = _DEFECT * moves[n] + spare
        for steps in _SUBSTEPS:
            run = replay.run(path[n], times[n + 1] - times[n], z[n], steps, times[n])
            defect = np.inf if run is None else float(replay.norm(run[-1] - path[n + 1]))
            if defect <= allowed:
                break
            free = replay.run(path[n], times[n + 1] - times[n], 0.0, steps, times[n])
            if run is not None and free is not None:  # noise and drift may cancel
                allowed = max(allowed, _DEFECT * float(replay.norm(run[-1] - free[-1])))
        worst = max(worst, (defect / allowed, n, defect))
    excess, n, defect = worst
    return Check(_PATH, excess <= 1, f"at t = {times[n]:.4g} it is off by {defect:.1%} of its way")


def check_scheme(sweeps: Sweeps, times: np.ndarray, path: np.ndarray, z: np.ndarray) -> Check:
    """The same for a path of equal steps, which must be exactly those of one-step `sweeps`."""
    discrete, worst = sweeps.discrete, (0.0, 0)
    sizes = discrete.sizes(np.maximum(path.max(0), -path.min(0)))
    sizes = np.maximum(sizes, _SAME_SCHEME * sizes.max())[discrete.evolving]
    jumps = np.array([np.abs(b - a).sum() for a, b in itertools.pairwise(path)])
    for n in {*_longest(discrete.comm.allreduce(jumps)), *_noisiest(discrete, z), len(z) - 1}:
        sweeps.start, sweeps.times = path[n], times[n : n + 2]
        sound = sweeps.forward(z[n : n + 1])
        defects = discrete.sizes(sweeps.path[-1] - path[n + 1])[discrete.evolving]
        relative = np.divide(defects, sizes, out=0 * sizes, where=sizes > 0).max()
        worst = max(worst, (float(relative) if sound else np.inf, n))
    detail = f"at t = {times[worst[1]]:.4g} it is off by {worst[0]:.2g} of its size"
    return Check(_PATH, worst[0] <= _SAME_SCHEME, detail)


def _longest(moves: np.ndarray) -> list[int]:
    return np.argsort(moves)[-_SAMPLES:].tolist()


def _noisiest(discrete: Discretisation, z: np.ndarray) -> list[int]:
    spent = np.cumsum(discrete.comm.allreduce(np.einsum("ni,ni->n", z, z)))
    return np.searchsorted(spent, (np.arange(_SAMPLES) + 0.5) / _SAMPLES * spent[-1]).tolist()


def check_sides(
    replay: Replay,
    pairs: list[tuple[np.ndarray, np.ndarray]],
    home: Attracting,
    beyond: Attracting | None,
    duration: float,
) -> Check:
    """Whether the noise-free runs from one of some `pairs` part, to `home` and to `beyond`."""
    name, detail = "runs part at the edge", ""
    for inside, outside in pairs:
        if not replay.arrives(inside, home.states, home.anywhere, duration):
            detail = "the run from its near side does not return to the start"
        elif beyond and not replay.arrives(outside, beyond.states, beyond.anywhere, duration):
            detail = "the run from its far side does not get to the next attractor"
        else:
            return Check(name, True)
    return Check(name, False, detail)


def across(
    replay: Replay, top: np.ndarray, direction: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pairs of states on either side of `top`, for `check_sides`."""
    unit = direction / replay.norm(direction)
    return [(top - length * unit, top + length * unit) for length in _SIDES]


def check_cycle(replay: Replay, times: np.ndarray, states: np.ndarray, rate: float = 0.0) -> Check:
    """Whether runs move along one period of a cycle, which they leave at the `rate`."""
    window = times[-1] / _WINDOWS / max(1, rate * times[-1] / _WINDOWS)
    defect = motion = 0.0
    for first in np.searchsorted(times, np.arange(_WINDOWS) * times[-1] / _WINDOWS).clip(
        0, len(times) - 2
    ):
        last = min(int(np.searchsorted(times, times[first] + window)), len(times) - 1)
        u = states[first]
        for dt in np.diff(times[first : last + 1]):
            run = replay.run(u, dt, steps=1)
            u = u * np.nan if run is None else run[-1]
        defect += float(replay.norm(u - states[last]))
        motion += float(replay.norm(states[first : last + 1] - states[first]).max())
    passed = motion > _JUMP and defect <= _CYCLE_DEFECT * motion
    detail = f"runs miss it by {defect:.2g} while it moves by {motion:.2g}, in units of the way"
    return Check("runs follow the cycle", passed, detail)


def check_event(
    discrete: Discretisation, observable: ufl.Form, threshold: float, path: np.ndarray
) -> Check:
    """Whether the observable gets to its threshold, but for what a climb may stop short."""
    form, values = discrete.form(observable), []
    for discrete.function(discrete.equations.u).x.array[:] in path[[0, -1]]:
        values.append(discrete.scalar(form))
    passed = threshold - values[1] <= _JOINT * abs(threshold - values[0])
    return Check("the event happens", passed, f"its observable ends at {values[1]:.6g}")


def check_stationary(costs: Mapping[float, float], action: float, residual: float) -> Check:
    """Whether the `costs` of the noise times each of the `SCALINGS` show no slope.

    They take forward sweeps alone, and so check the adjoint, which gives the `residual`.
    """
    less, more = SCALINGS
    slope = (costs[more] - costs[less]) / (more - less)
    allowed = 2 * residual * (2 * action) ** 0.5 + 2 * _STATIONARY * action
    detail = f"scaling the noise changes it at {abs(slope) / (2 * action):.2g} of the action's rate"
    return Check("the cost is stationary", bool(abs(slope) <= allowed), detail)
