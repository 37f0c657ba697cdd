"""Noisy runs that are scored by their progress, and adaptive multilevel splitting on them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..stepping.sweeps import Sweeps

type Score = Callable[[np.ndarray], np.ndarray]  # of rows of states; infinite at the end

PARTICLES, _KILLED = 100, 25
_LEVELS = 0.5, 0.95  # the quantiles of the score at home that count as back, and as out
_RESTART = 8  # chunks after which a run starts from home again, lest it has left for good
_HUGE = 1e100  # a value that counts as a blow-up
_SUSPECT = 8  # steps in which a power of the state takes it from its usual size to that


class Runs:
    """Runs at the noise strength `epsilon`, which are looked at every `stride` steps."""

    def __init__(
        self, short: Sweeps, long: Sweeps, stride: int, epsilon: float, score: Score
    ) -> None:
        self.short, self.long, self.start = short, long, long.start
        self.stride, self.interval = stride, stride * long.dt
        self.strength, self.score = epsilon**0.5, score
        self.blow_ups = 0  # in the present sample

    def counted(self, sample: Callable[[], Sequence[float]]) -> list[float]:
        """The figures of one sample, and then the number of its runs that blew up."""
        self.blow_ups = 0
        return [*sample(), self.blow_ups]

    def _swept(self, sweeps: Sweeps, u: np.ndarray, noise: np.ndarray) -> tuple[bool, np.ndarray]:
        """Whether the run from `u` stayed finite, and the states that are looked at."""
        sweeps.start = u
        return sweeps.forward(noise), sweeps.path[self.stride :: self.stride]

    def _chunks(
        self, sweeps: Sweeps, u: np.ndarray, random: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """States and their scores, until the run blows up."""
        while True:
            noise = self.strength * random.standard_normal(sweeps.z.shape)
            sane, rows = self._swept(sweeps, u, noise)
            u = rows[-1].copy()
            if not sane:
                break
            yield rows, self.score(rows)
        self.blow_ups += 1
        if self.blow_ups > PARTICLES:
            raise sweeps.blow_up("One noisy run after another", "a smaller dt")
        # Its last states are no longer the equation's, so they must not pass for progress.
        rows = rows[np.logical_and.accumulate(np.abs(rows).max(1) < _HUGE)]
        rows = rows[: -math.ceil(_SUSPECT / self.stride)]
        if len(rows):
            yield rows, self.score(rows)

    def passage(self, random: np.random.Generator) -> tuple[float, bool]:
        """How long one run lasts, and whether it gets to the end before it blows up."""
        steps = 0
        for _, scores in self._chunks(self.long, self.start, random):
            if (hit := scores == np.inf).any():
                return (steps + hit.argmax() + 1) * self.interval, True
            steps += len(scores)
        return steps * self.interval, False

    def levels(self, random: np.random.Generator, duration: float) -> tuple[float, float]:
        """A score under which a run is back home, and one that it passes now and then."""
        seen: list[np.ndarray] = []
        while sum(map(len, seen)) * self.interval < duration:
            for _, scores in self._chunks(self.long, self.start, random):
                seen.append(scores[np.minimum.accumulate(scores < np.inf)])
                if np.isinf(scores).any() or len(seen) % _RESTART == 0:
                    break
        low, high = np.quantile(np.concatenate(seen), _LEVELS)
        return float(low), float(high)

    def departures(
        self, random: np.random.Generator, low: float, high: float
    ) -> tuple[list[np.ndarray], float]:
        """States that pass `high` after being under `low`, and the time between two of them.

        A run that gets to the end starts anew, so that the flux is that of repeated passages.
        So does one that blows up.
        """
        found: list[np.ndarray] = []
        steps, armed = 0, True
        while True:
            for rows, scores in self._chunks(self.long, self.start, random):
                for n in np.flatnonzero((scores <= low) | (scores > high)).tolist():
                    if armed and scores[n] > high:
                        found.append(rows[n].copy())
                        if len(found) > PARTICLES:  # the first began no whole loop
                            return found[1:], (steps + n + 1) * self.interval / PARTICLES
                        steps = -(n + 1) if len(found) == 1 else steps
                    armed = scores[n] <= low or scores[n] == np.inf
                    if scores[n] == np.inf:
                        break
                else:
                    steps += len(scores)
                    continue
                steps += n + 1
                break
            else:
                armed = True

    def _onward(
        self, u: np.ndarray, best: float, low: float, random: np.random.Generator
    ) -> "_Records":
        records = _Records([best], [u])
        for rows, scores in self._chunks(self.short, u, random) if best < np.inf else ():
            over = (scores <= low) | (scores == np.inf)
            scores = scores[: over.argmax() + 1] if over.any() else scores
            peaks = np.maximum.accumulate(np.append(records.scores[-1], scores))
            new = np.flatnonzero(scores > peaks[:-1])
            records.scores += scores[new].tolist()
            records.states += list(rows[new])
            if over.any():
                break
        return records

    def chance(self, states: list[np.ndarray], low: float, random: np.random.Generator) -> float:
        """An unbiased estimate of that of getting from `states` to the end before `low`.

        The runs that got least far are replaced by copies of others, which branch off where they
        first got further (Cérou and Guyader, 2007; Bréhier et al., 2016).
        """
        runs = [self._onward(u, self.score(u[None])[0], low, random) for u in states]
        chance = 1.0
        while True:
            peaks = np.array([run.scores[-1] for run in runs])
            level = np.sort(peaks)[_KILLED - 1]
            if level == np.inf:
                return chance * np.mean(peaks == np.inf)
            alive = np.flatnonzero(peaks > level)
            chance *= len(alive) / len(runs)
            if not len(alive):
                return 0.0
            for i in np.flatnonzero(peaks <= level):
                parent = runs[random.choice(alive)]
                first = int(np.searchsorted(parent.scores, level, "right"))
                runs[i] = self._onward(parent.states[first], parent.scores[first], low, random)


@dataclass
class _Records:
    """The states at which a run's score was higher than ever before."""

    scores: list[float]
    states: list[np.ndarray]
