"""The record of a solve: its history, and its progress, which one rank shows."""

import contextlib
import contextvars
import math
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from .display import Log, Snapshot, display
from .search import Search
from .terminal import Standing

type Row = dict[str, float]

COLUMNS = (
    *("level", "gradient_evaluations", "seconds", "penalty"),
    *("cost", "action", "end_miss", "gradient_norm"),
)
_REFRESH = 0.25  # seconds between two looks of the display


@dataclass
class Journal:
    """`stage`, `best` and `share` may be set at any time, and are shown until they change.

    Attributes:
        stage: What is being done.
        best: The least action so far.
        share: That of the work which is done, if it is known; or else of the `time_limit`.
    """

    loud: bool
    sweeps: int = 0  # on finished levels, and in earlier runs
    rows: list[list[float]] = field(default_factory=list)
    began: float = field(default_factory=time.perf_counter)
    stage: str = "setting up"
    best: float | None = None
    share: float | None = None
    time_limit: float | None = None
    _details: dict[str, str] = field(default_factory=dict)  # the last line, under its stage
    _display: Log = field(default_factory=Log)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def evaluations(self, sweeps: int = 0) -> int:
        return math.ceil((self.sweeps + sweeps) / 2)

    @contextlib.contextmanager
    def shown(self) -> Iterator[None]:
        """A thread keeps the progress up to date, so that no stage has to."""
        if not self.loud:
            yield
            return
        self._display, done, opened = display(), threading.Event(), time.perf_counter()

        def keep_up() -> None:
            while not done.wait(_REFRESH):
                self._display.refresh(self._snapshot(time.perf_counter() - opened))

        # A notebook's kernel knows the cell from the context.
        thread = threading.Thread(
            target=contextvars.copy_context().run, args=[keep_up], daemon=True
        )
        try:
            thread.start()
            yield
        finally:
            done.set()
            thread.join()
            self._display.close()
            self._display = Log()

    def _snapshot(self, running: float) -> Snapshot:
        stage, best = self.stage, self.best
        summary = stage if best is None else f"{stage}; best action so far {best:.5g}"
        share = min(running / self.time_limit, 1) if self.time_limit else self.share
        return Snapshot(self.seconds, summary, self._details.get(stage, ""), share)

    @contextlib.contextmanager
    def doing(self, stage: str) -> Iterator[None]:
        before, self.stage = self.stage, stage
        try:
            yield
        finally:
            self.stage = before

    def say(self, line: str) -> None:
        if self.loud:
            self._display.say(line)

    def report(
        self, level: int, sweeps: int, search: Search, standing: Standing, cost: float, slope: float
    ) -> Row:
        """An iterate's row of the history. `sweeps` are those that are not yet booked here."""
        work = level, self.evaluations(sweeps), self.seconds
        figures = search.penalty.weight, cost, standing.action, standing.miss, slope
        row = dict(zip(COLUMNS, (*work, *figures)))
        self.now_and_then(
            "{gradient_evaluations:6.0f} gradients  cost {cost:<10.6g} action {action:<10.6g} "
            "miss {end_miss:<8.2g} |gradient| {gradient_norm:<8.2g} "
            "penalty {penalty:.3g}".format(**row)
        )
        return row

    def now_and_then(self, line: str) -> None:
        self._details = {self.stage: line.strip()}
        if self.loud:
            self._display.mention(self.seconds, line)

    def history(self) -> dict[str, np.ndarray]:
        columns = np.reshape(self.rows, (-1, len(COLUMNS))).T
        return {n: c.astype(int if n in COLUMNS[:2] else float) for n, c in zip(COLUMNS, columns)}

    def resume(self, seconds: float, sweeps: int) -> None:
        self.began -= seconds
        self.say(f"Resuming after {math.ceil(sweeps / 2)} gradient evaluations.")
