"""What the picture of an instanton tells, and the few times that tell it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..series.frames import Frames
from ..series.kinds import Kind
from .flows import as_force
from .panels import change
from .portrait import Flow
from .selection import Selection, select
from .time_axis import TimeAxis

_SNAPSHOTS = 6
_TAIL = 0.005  # the share of the noise that its picture leaves out at each end


@dataclass(frozen=True)
class Ascent:
    """The times between which a transition climbs, and the kind of state that it climbs to."""

    first: float
    top: float
    kind: Kind


@dataclass(frozen=True)
class Story:
    """What the picture of an instanton shows. `window` is F² at the nodes."""

    title: str
    path: Frames
    theta: Frames | None
    noises: Sequence[Frames]
    spent: np.ndarray
    target: Frames | None
    window: Frames | None
    ascents: Sequence[Ascent]
    flow: Flow | None

    def showing(self, chosen: Selection) -> "Story":
        """With the `chosen` fields. Only the state's own have a momentum and a target."""
        own = not any(chosen.values())
        theta, target, window = (
            select(series, chosen) if series and own else None
            for series in (self.theta, self.target, self.window)
        )
        return replace(
            self,
            path=select(self.path, chosen),
            theta=theta,
            noises=[as_force(noise, self.path) for noise in self.noises],
            target=target,
            window=window,
            flow=self.flow if own and tuple(chosen) == self.path.names else None,
        )

    @functools.cached_property
    def progress(self) -> np.ndarray:
        """The share of the state's change so far, plus that of the action. Collective."""
        moved = np.append(0, np.cumsum(change(self.path)))
        return moved / (moved[-1] or 1) + self.spent / (self.spent[-1] or 1)

    def time_axes(self) -> tuple[TimeAxis, TimeAxis]:
        """That of the path, and that of the noise, which spans only the time in which it acts."""
        times = self.path.times
        sizes = np.sqrt(np.abs(np.diff(self.spent) * np.diff(times)))  # as ‖η‖ dt
        pushed = np.append(0, np.cumsum(sizes + 1e-300))
        first, last = pushed.searchsorted(np.array([_TAIL, 1 - _TAIL]) * pushed[-1])
        margin = 1 + (last - first) // 10
        noisy = slice(max(first - margin, 0), last + margin)
        noise = TimeAxis.following(times[noisy], pushed[noisy])
        return TimeAxis.following(times, self.progress), noise.trimmed()


def pushes(result: Story) -> np.ndarray:
    """The times at which to show the noise: the middles of equal shares of the action."""
    shares = (np.arange(_SNAPSHOTS) + 0.5) / _SNAPSHOTS
    return np.interp(shares * result.spent[-1], result.spent, result.path.times)


def moments(result: Story) -> list[tuple[float, str]]:
    """The times to show, spread by the state's change and the action spent, with their names."""
    times = result.path.times
    progress = result.progress + np.linspace(0, 0.1, len(times))

    def between(first: float, last: float, count: int, name: str) -> list[tuple[float, str]]:
        low, high = np.interp([first, last], times, progress)
        shares = np.linspace(low, high, count + 2)[1:-1]
        inner = np.unique(times[progress.searchsorted(shares)])
        return [(time, name) for time in inner if first < time < last]

    if not result.ascents:
        inner = between(times[0], times[-1], _SNAPSHOTS - 2, "")
        return [(times[0], ""), *inner, (times[-1], "")]
    chosen, ascents = [(times[0], "start")], result.ascents[: _SNAPSHOTS - 1]
    if not (only := ascents[0]).kind.invariant:
        return [*chosen, *between(only.first, only.top, 4, "climb"), (only.top, "event")]
    for ascent in ascents:
        if len(ascents) == 1:
            chosen += between(ascent.first, ascent.top, 2, "climb")
        elif ascent is not ascents[0] and len(ascents) < 4:
            chosen.append((ascent.first, "attractor"))
        chosen.append((ascent.top, ascent.kind.label))
    if not ascents[-1].kind.invariant:
        return chosen
    descent = between(ascents[-1].top, times[-1], int(len(ascents) < 3), "descent")
    return [*chosen, *descent, (times[-1], "end")]
