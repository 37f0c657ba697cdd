"""What the picture of an instanton tells, and the few times that tell it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..series.frames import Frames
from .panels import change
from .portrait import Flow

_SNAPSHOTS = 6


@dataclass(frozen=True)
class Ascent:
    """The times between which a transition climbs, and the kind of state that it climbs to."""

    first: float
    top: float
    kind: str


@dataclass(frozen=True)
class Story:
    """What the picture of an instanton shows. `window` is F² at the nodes."""

    title: str
    path: Frames
    theta: Frames
    noises: Sequence[Frames]
    spent: np.ndarray
    target: Frames | None
    window: Frames | None
    ascents: Sequence[Ascent]
    flow: Flow | None


def moments(result: Story) -> list[tuple[float, str]]:
    """The times to show, spread by the state's change and the action spent, with their names."""
    times, moved = result.path.times, np.append(0, np.cumsum(change(result.path)))
    progress = moved / (moved[-1] or 1) + result.spent / (result.spent[-1] or 1)
    progress += np.linspace(0, 0.1, len(times))

    def between(first: float, last: float, count: int, name: str) -> list[tuple[float, str]]:
        low, high = np.interp([first, last], times, progress)
        shares = np.linspace(low, high, count + 2)[1:-1]
        inner = np.unique(times[progress.searchsorted(shares)])
        return [(time, name) for time in inner if first < time < last]

    if not result.ascents:
        inner = between(times[0], times[-1], _SNAPSHOTS - 2, "")
        return [(times[0], ""), *inner, (times[-1], "")]
    chosen, ascents = [(times[0], "start")], result.ascents[: _SNAPSHOTS - 1]
    if (only := ascents[0]).kind == "event":
        return [*chosen, *between(only.first, only.top, 4, "climb"), (only.top, "event")]
    for ascent in ascents:
        if len(ascents) == 1:
            chosen += between(ascent.first, ascent.top, 2, "climb")
        elif ascent is not ascents[0] and len(ascents) < 4:
            chosen.append((ascent.first, "attractor"))
        chosen.append((ascent.top, "edge" if ascent.kind == "restless" else ascent.kind))
    if ascents[-1].kind == "event":
        return chosen
    descent = between(ascents[-1].top, times[-1], int(len(ascents) < 3), "descent")
    return [*chosen, *descent, (times[-1], "end")]
