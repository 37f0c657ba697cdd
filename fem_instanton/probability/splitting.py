"""Noisy runs that are scored by their progress, and adaptive multilevel splitting on them.

A run is a generator. It yields the state to go on from, and is sent the `Chunk` that follows. So
each reads as if it were alone, while an `Ensemble` advances several at once.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ..stepping.ensemble import Ensemble, normals
from ..stepping.sweeps import is_sane

type Score = Callable[[np.ndarray], np.ndarray]  # of rows of states; infinite at the end
type Chunk = tuple[np.ndarray, np.ndarray, bool]  # states, their scores, and if the run is over
type Run = Generator[np.ndarray, Chunk]

PARTICLES, _KILLED = 100, 25
_LEVELS = 0.5, 0.95  # the quantiles of the score at home that count as back, and as out
_RESTART = 8  # chunks after which a run starts from home again, lest it has left for good
_SUSPECT = 8  # steps in which a power of the state takes it from its usual size to a blow-up
_FINER = 8  # steps for each of those, when they are taken again
_REPEATS = 4  # of that, after which an end that is still not seen lies at the blow-up itself
# The states in a chunk of a short and of a long run. A call costs as much as many small steps.
_FIELD_LOOKS, _SDE_LOOKS = (16, 64), (32, 512)


@dataclass
class Sample:
    """The `time` that some runs took, and the number of `passages` that they stand for."""

    number: int
    random: np.random.Generator
    time: float = 0.0
    passages: float = 0.0
    blow_ups: int = 0
    departures: list[np.ndarray] = field(default_factory=list)


@dataclass
class _Records:
    """The states at which a run's score was higher than ever before."""

    scores: list[float]
    states: list[np.ndarray]


class Runs:
    """Runs from `start`, which are looked at every `stride` steps."""

    def __init__(self, ensemble: Ensemble, start: np.ndarray, stride: int, score: Score) -> None:
        self.ensemble, self.start, self.score = ensemble, start, score
        self.stride, self.interval = stride, stride * ensemble.dt
        self._short, self._long = _SDE_LOOKS if ensemble.stepper.discrete.is_sde else _FIELD_LOOKS
        self.memory = 16 * ensemble.width * self._long * stride * len(start)  # in bytes

    def direct(self, samples: Iterable[Sample]) -> Iterator[Sample]:
        """Each sample, once its one run has got to the end or has blown up."""
        return self._drive(((sample, self._passage(sample)) for sample in samples), self._long)

    def split(self, samples: Iterable[Sample], low: float, high: float) -> Iterator[Sample]:
        """Each sample, with the time between departures and the chance that one gets to the end."""
        runs = ((sample, self._departures(sample, low, high)) for sample in samples)
        for sample in self._drive(runs, self._long):
            sample.passages = self._chance(sample, low)
            sample.departures.clear()
            yield sample

    def levels(self, sample: Sample, duration: float) -> tuple[float, float]:
        """A score under which a run is back home, and one that it passes now and then."""
        seen: list[np.ndarray] = []

        def run() -> Run:
            u = self.start
            while sum(map(len, seen)) * self.interval < duration:
                rows, scores, over = yield u
                seen.append(scores[scores < np.inf])
                u = self.start if over or len(seen) % _RESTART == 0 else rows[-1]

        next(self._drive([(sample, run())], self._long))
        low, high = np.quantile(np.concatenate(seen), _LEVELS)
        return float(low), float(high)

    def _passage(self, sample: Sample) -> Run:
        rows, over = self.start[None], False
        while not over:
            rows, scores, over = yield rows[-1]
            sample.time += len(scores) * self.interval
        sample.passages = float(np.inf in scores)

    def _departures(self, sample: Sample, low: float, high: float) -> Run:
        """Find states that pass `high` after being under `low`, and the time between two of them.

        A run that gets to the end starts anew, so that the flux is that of repeated passages.
        So does one that blows up.
        """
        found: list[np.ndarray] = []
        u, looks, armed = self.start, 0, True
        while True:
            rows, scores, over = yield u
            for n in np.flatnonzero((scores <= low) | (scores > high)).tolist():
                if armed and scores[n] > high:
                    found.append(rows[n].copy())
                    if len(found) > PARTICLES:  # the first began no whole loop
                        sample.departures = found[1:]
                        sample.time = (looks + n + 1) * self.interval / PARTICLES
                        return
                    looks = -(n + 1) if len(found) == 1 else looks
                armed = scores[n] <= low
            looks += len(scores)
            u, armed = (self.start, True) if over else (rows[-1], armed)

    def _chance(self, sample: Sample, low: float) -> float:
        """An unbiased estimate of that of getting from the departures to the end before `low`.

        The runs that got least far are replaced by copies of others, which branch off where they
        first got further (Cérou and Guyader, 2007; Bréhier et al., 2016).
        """
        scores = self.score(np.array(sample.departures)).tolist()
        runs = [_Records([score], [u]) for score, u in zip(scores, sample.departures)]
        chance, new = 1.0, runs
        while True:
            onward = [(sample, _onward(run)) for run in new if run.scores[-1] < np.inf]
            list(self._drive(onward, self._short, low))
            peaks = np.array([run.scores[-1] for run in runs])
            level = np.sort(peaks)[_KILLED - 1]
            if level == np.inf:
                return chance * float(np.mean(peaks == np.inf))
            alive = [run for run in runs if run.scores[-1] > level]
            chance *= len(alive) / len(runs)
            if not alive:
                return 0.0
            new = []
            for i in sample.random.integers(len(alive), size=len(runs) - len(alive)):
                first = bisect.bisect_right(alive[i].scores, level)
                new.append(_Records([alive[i].scores[first]], [alive[i].states[first]]))
            runs = alive + new

    def _drive(
        self, runs: Iterable[tuple[Sample, Run]], looks: int, floor: float = -np.inf
    ) -> Iterator[Sample]:
        """The sample of each run that has returned. A chunk ends if it falls to the `floor`."""
        width = self.ensemble.width * self._long // looks
        waiting = ((sample, run, next(run)) for sample, run in runs)
        going: list[tuple[Sample, Run, np.ndarray]] = []
        while batch := going + list(itertools.islice(waiting, width - len(going))):
            samples, generators, starts = zip(*batch)
            chunks, going = self._chunks(samples, np.array(starts), looks, floor), []
            for sample, run, chunk in zip(samples, generators, chunks):
                try:
                    going.append((sample, run, run.send(chunk)))
                except StopIteration:
                    yield sample

    def _chunks(
        self, samples: tuple[Sample, ...], starts: np.ndarray, looks: int, floor: float
    ) -> list[Chunk]:
        randoms, controls = [s.random for s in samples], self.ensemble.stepper.control_size
        xi = normals(randoms, looks * self.stride, controls)
        states = self._swept(self.ensemble, starts, xi)
        kept = {}
        for i in np.flatnonzero(~is_sane(states[:, -1])).tolist():
            kept[i] = self._trusted(self.ensemble, starts[i], xi[i], states[i], _REPEATS).copy()
            states[i] = self.start
        scores = self.score(states.reshape(-1, states.shape[-1])).reshape(-1, looks)
        chunks = _until_over(states, scores, floor)
        for i, rows in kept.items():
            if len(rows):
                (chunks[i],) = _until_over(rows[None], self.score(rows)[None], floor)
            if not (len(rows) and chunks[i][-1]):
                chunks[i] = rows, chunks[i][1][: len(rows)], True
                samples[i].blow_ups += 1
                if samples[i].blow_ups > PARTICLES:
                    words = "One noisy run after another", "a smaller dt"
                    raise self.ensemble.blow_up(*self._timed(starts[i]), xi[i], *words)
        return chunks

    def _timed(self, u: np.ndarray) -> tuple[np.ndarray, float]:
        """The values of a state, and its time."""
        return u, 0.0

    def _swept(self, ensemble: Ensemble, starts: np.ndarray, xi: np.ndarray) -> np.ndarray:
        return ensemble.advance(starts, xi, self.stride)

    def _trusted(
        self, ensemble: Ensemble, u: np.ndarray, xi: np.ndarray, rows: np.ndarray, repeats: int
    ) -> np.ndarray:
        """Those of the `rows` of a run from `u` that are the equation's, though it blew up.

        Its last states may be the scheme's own, and must not pass for progress. Yet a runaway
        gets to its end in just those, so they are taken again in finer steps under the same noise.
        """
        suspect = math.ceil(_SUSPECT / self.stride)
        rows = rows[np.logical_and.accumulate(is_sane(rows))][:-suspect]
        if not repeats or (len(rows) and np.inf in self.score(rows)):
            return rows
        steps = 2 * suspect * self.stride  # as Newton's method fails before the blow-up
        xi = np.pad(xi, [(0, steps), (0, 0)])[len(rows) * self.stride :][:steps]
        xi, u = np.repeat(xi, _FINER, 0) / math.sqrt(_FINER), rows[-1] if len(rows) else u
        (fine,) = self._swept(finer := ensemble.finer(_FINER), u[None], xi[None])
        if not is_sane(fine[-1]):
            fine = self._trusted(finer, u, xi, fine, repeats - 1)
        if not (len(fine) and np.inf in (scores := self.score(fine))):
            return rows
        last = scores.argmax()
        return np.vstack([rows, fine[_FINER - 1 : last : _FINER], fine[last]])


def _until_over(states: np.ndarray, scores: np.ndarray, floor: float) -> list[Chunk]:
    """Each run's chunk, up to where it gets to the end or falls to the `floor`."""
    stops = (scores <= floor) | (scores == np.inf)
    overs = stops.any(1)
    counts = np.where(overs, stops.argmax(1) + 1, scores.shape[1]).tolist()
    return [(states[i, :n], scores[i, :n], overs[i]) for i, n in enumerate(counts)]


def _onward(records: _Records) -> Run:
    """Go on from the last of the `records`, and add to them."""
    rows, best, over = np.array(records.states), records.scores[-1], False
    while not over:
        rows, scores, over = yield rows[-1]
        for n, score in enumerate(scores.tolist()):
            if score > best:
                records.scores.append(best := score)
                records.states.append(rows[n].copy())
