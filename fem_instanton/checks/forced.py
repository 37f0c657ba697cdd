"""Checks of a forced model's orbits, by replays that keep the forcing's phase."""

import numpy as np

from ..domains.interpolation import in_time
from .outcome import Check
from .replay import Replay

_STEPS = 8  # of each replay
_SPAN = 6  # of the orbit's own steps in those, so that the two share few times
_WINDOWS = 8  # in which an orbit is replayed
_DEFECT = 0.1, 2e-3  # of the motion in a window, and of the way: the errors of the two schemes
_ARRIVED = 0.3, 0.02  # of a run's own distance, or of the way: an attractor holds what is so near
_PATIENCE = 30  # times the duration of the leg

type Turn = tuple[np.ndarray, np.ndarray]  # the times of one period from 0, and the states at them


def _at(turn: Turn, time: float) -> np.ndarray:
    times, states = turn
    return in_time(times, states, [time % times[-1]])[0]


def check_orbit(replay: Replay, turn: Turn) -> Check:
    """Whether runs follow a periodic orbit, across the end of its period too."""
    (times, states), worst = turn, 0.0
    for first in np.arange(1, _WINDOWS + 1) * (len(times) - 1) // _WINDOWS - 1:
        duration = _SPAN * times[1]
        run = replay.run(states[first], duration, steps=_STEPS, time=times[first])
        if run is None:
            return Check("runs follow the periodic orbits", False, "a run blows up")
        allowed = _DEFECT[0] * replay.norm(run - run[0]).max() + _DEFECT[1]
        worst = max(worst, replay.norm(run[-1] - _at(turn, times[first] + duration)) / allowed)
    detail = f"they miss one by {worst:.2g} times what the steps explain"
    return Check("runs follow the periodic orbits", bool(worst <= 1), detail)


def check_parting(
    replay: Replay,
    pairs: list[tuple[np.ndarray, np.ndarray]],
    time: float,
    ends: tuple[Turn, Turn],
    duration: float,
) -> Check:
    """Whether the runs from one of some `pairs` at this `time` go to the two `ends`, in phase."""
    parted = any(
        all(_arrives(replay, u, time, end, duration) for u, end in zip(pair, ends))
        for pair in pairs
    )
    detail = "runs from its two sides do not go to the start and to the next attractor"
    return Check("runs part at the edge", parted, "" if parted else detail)


def _arrives(replay: Replay, u: np.ndarray, time: float, turn: Turn, duration: float) -> bool:
    near, span = (
        max(_ARRIVED[0] * replay.norm(u - _at(turn, time)), _ARRIVED[1]),
        _SPAN * turn[0][1],
    )
    for now in np.arange(time, time + _PATIENCE * duration, span):
        if (run := replay.run(u, span, steps=_STEPS, time=now)) is None:
            return False
        if replay.norm((u := run[-1]) - _at(turn, now + span)) < near:
            return True
    return False
