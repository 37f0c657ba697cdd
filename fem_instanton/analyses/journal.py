"""The record of a solve: its history, and its progress in plain lines from one rank."""

import math
import time
from dataclasses import dataclass, field

import numpy as np

COLUMNS = (
    *("level", "gradient_evaluations", "seconds", "penalty"),
    *("cost", "action", "end_miss", "gradient_norm"),
)
_PAUSE = 2.0  # seconds between lines at first; it grows, so that a long log stays short


@dataclass
class Journal:
    loud: bool
    sweeps: int = 0  # on finished levels, and in earlier runs
    rows: list[list[float]] = field(default_factory=list)
    began: float = field(default_factory=time.perf_counter)
    _said: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def evaluations(self, sweeps: int = 0) -> int:
        return math.ceil((self.sweeps + sweeps) / 2)

    def say(self, line: str) -> None:
        if self.loud:
            print(line, flush=True)
        self._said = time.perf_counter()

    def record(self, row: dict[str, float]) -> None:
        self.rows.append([row[name] for name in COLUMNS])
        if time.perf_counter() - self._said > min(max(_PAUSE, self.seconds / 20), 60):
            self.say(
                "  {seconds:6.0f} s {gradient_evaluations:6.0f} gradients  cost {cost:<10.6g} "
                "action {action:<10.6g} miss {end_miss:<8.2g} |gradient| {gradient_norm:<8.2g} "
                "penalty {penalty:.3g}".format(**row)
            )

    def history(self) -> dict[str, np.ndarray]:
        columns = np.reshape(self.rows, (-1, len(COLUMNS))).T
        return {n: c.astype(int if n in COLUMNS[:2] else float) for n, c in zip(COLUMNS, columns)}
