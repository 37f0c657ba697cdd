"""The record of a solve: its history, and its progress in plain lines from one rank."""

import math
import sys
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .search import Search
from .terminal import Standing

type Row = dict[str, float]

COLUMNS = (
    *("level", "gradient_evaluations", "seconds", "penalty"),
    *("cost", "action", "end_miss", "gradient_norm"),
)
_PAUSES = 2.0, 60.0  # seconds between lines: at first, and at most
_PAUSE_SHARE = 0.05  # of the time so far, so that a long log stays short


def _in_notebook() -> bool:
    """A notebook's kernel replaces the standard output, unless the user has redirected it again."""
    return type(sys.stdout).__module__.startswith("ipykernel")


@dataclass
class Journal:
    loud: bool
    sweeps: int = 0  # on finished levels, and in earlier runs
    rows: list[list[float]] = field(default_factory=list)
    began: float = field(default_factory=time.perf_counter)
    _said: float = field(default_factory=time.perf_counter)
    _line: Any = None  # in a notebook, the output that each line replaces

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def evaluations(self, sweeps: int = 0) -> int:
        return math.ceil((self.sweeps + sweeps) / 2)

    def say(self, line: str) -> None:
        if self.loud and _in_notebook():
            from IPython.display import DisplayHandle

            first, self._line = self._line is None, self._line or DisplayHandle()
            self._line.display({"text/plain": line.strip()}, raw=True, update=not first)
        elif self.loud:
            print(line, flush=True)
        self._said = time.perf_counter()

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
        if time.perf_counter() - self._said > np.clip(_PAUSE_SHARE * self.seconds, *_PAUSES):
            self.say(f"  {self.seconds:6.0f} s {line}")

    def history(self) -> dict[str, np.ndarray]:
        columns = np.reshape(self.rows, (-1, len(COLUMNS))).T
        return {n: c.astype(int if n in COLUMNS[:2] else float) for n, c in zip(COLUMNS, columns)}

    def resume(self, seconds: float, sweeps: int) -> None:
        self.began -= seconds
        self.say(f"Resuming after {math.ceil(sweeps / 2)} gradient evaluations.")
