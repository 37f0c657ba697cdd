"""The work done on each climb: for progress, for the result's history, and for checkpoints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..action.goals import Standing
from ..action.search import Search
from ..dynamics.flow import Flow
from ..dynamics.orbits import Orbit
from ..placement.pool import TaskPool
from ..results.storage import Content
from ..runtime.parallel import together
from ..series.frames import Frames, carry
from ..solving.checkpoints import Checkpoints
from ..solving.journal import COLUMNS, Journal, Row
from ..solving.levels import noise_frames
from .attempts import Attempt
from .climb import Climb, Course
from .grids import TimeGrid

_FIGURES = "action", "phase", "weight", "failure", "hurried", "checked", "time_error", "step_error"


@dataclass
class Account:
    """One climb's latest attempt, and its sweeps and rows of history so far."""

    attempt: Attempt | None = None
    sweeps: int = 0
    rows: list[list[float]] = field(default_factory=list)


class Ledger:
    """Accounts are known by names that a resumed run gives to the same climbs.

    One that never `saves` still heeds signals.
    """

    def __init__(
        self,
        flow: Flow,
        pool: TaskPool,
        journal: Journal,
        checkpoints: Checkpoints | None,
        monitor: Callable[[Row], object] | None,
        saves: bool = True,
    ) -> None:
        self.flow, self.pool, self.journal, self._saves = flow, pool, journal, saves
        self.checkpoints, self.monitor = checkpoints, monitor
        self.accounts: dict[str, Account] = {}

    @property
    def sweeps(self) -> int:
        return sum(account.sweeps for account in self.accounts.values())

    def attempt(self, name: str) -> Attempt | None:
        return self.accounts[name].attempt if name in self.accounts else None

    def kept(self, name: str) -> Attempt:
        """That of a climb which has begun."""
        attempt = self.accounts[name].attempt
        assert attempt
        return attempt

    def climb(self, name: str, course: Course, flow: Flow | None = None) -> Climb:
        """One that books its work under `name`. Only one on the ledger's own mesh is kept."""
        account = self.accounts.setdefault(name, Account())

        def count() -> None:
            account.sweeps += 1

        def watch(search: Search, standing: Standing, cost: float, slope: float) -> None:
            work = list(self.accounts).index(name), (self.sweeps + 1) // 2, self.journal.seconds
            figures = search.penalty.weight, cost, standing.action, standing.miss, slope
            account.rows.append([work[0], account.sweeps / 2, *work[2:], *figures])
            self.journal.report(row := dict(zip(COLUMNS, (*work, *figures))))
            self.offer()
            if self.monitor:
                with together(search.sweeps.comm):
                    self.monitor(row)

        def keep(attempt: Attempt) -> None:
            account.attempt, grid = None if flow else attempt, attempt.grid
            steps = f"{grid.steps} {'implicit' if grid.implicit else 'linear'} steps"
            self.journal.now_and_then(f"T = {grid.T:.4g} in {steps}: action {attempt.action:.6g}")

        return Climb(flow or self.flow, course, watch, keep, count)

    def map[T](self, work: Callable[[str], T], names: Sequence[str]) -> list[T]:
        """Share out work on some accounts, and tell all ranks how those stand afterwards."""
        done = self.pool.map(lambda name: (work(name), self.accounts.get(name)), names)
        self.accounts |= {name: account for name, (_, account) in zip(names, done) if account}
        return [result for result, _ in done]

    def history(self) -> dict[str, np.ndarray]:
        """The climbs one after the other, each as a level."""
        rows, spent = [], 0.0
        for level, account in enumerate(self.accounts.values()):
            rows += [[level, spent + row[1], *row[2:]] for row in account.rows]
            spent += account.sweeps / 2
        return Journal(False, rows=rows).history()

    def offer(self, force: bool = False) -> None:
        if self.checkpoints:
            writes = self._saves and self.pool.comm.rank == 0
            self.checkpoints.offer(
                self.flow.discrete.domain, self._content if writes else None, force
            )

    def _content(self) -> Content:
        climbs = {
            name: content_of(self.flow, account.attempt)
            | {"sweeps": account.sweeps, "rows": np.reshape(account.rows, (-1, len(COLUMNS)))}
            for name, account in self.accounts.items()
            if account.attempt
        }
        cells = self.flow.discrete.domain.layout.cell_count
        return {"climbs": climbs, "seconds": self.journal.seconds, "cells": cells}

    def restore(self, content: Content) -> None:
        for name, saved in content["climbs"].items():
            attempt = attempt_of(self.flow, saved)
            self.accounts[name] = Account(attempt, saved["sweeps"], saved["rows"].tolist())
        self.journal.began -= content["seconds"]
        self.journal.say(f"Resuming after {self.sweeps // 2} gradient evaluations.")


def content_of(flow: Flow, attempt: Attempt) -> Content:
    return {
        **{figure: getattr(attempt, figure) for figure in _FIGURES},
        **{"implicit": attempt.grid.implicit, "tail": attempt.grid.tail},
        **{"path": path_of(flow, attempt), "noise": noises_of(flow, attempt)},
    }


def attempt_of(flow: Flow, content: Content) -> Attempt:
    grid = TimeGrid(content["path"].times, content["implicit"], content["tail"])
    path, z = arrays_of(flow, grid, content["path"], list(content["noise"].values()))
    figures: Content = {figure: content.get(figure) for figure in _FIGURES}
    return Attempt(grid, path, z, **figures)


def path_of(flow: Flow, attempt: Attempt) -> Frames:
    return flow.frames(Orbit(attempt.grid.times, attempt.path))


def noises_of(flow: Flow, attempt: Attempt) -> dict[str, Frames]:
    return noise_frames(flow.template, attempt.grid.times, attempt.z)


def arrays_of(
    flow: Flow, grid: TimeGrid, path: Frames, noises: list[Frames]
) -> tuple[np.ndarray, np.ndarray]:
    """The path and the whitened noise on the mesh of `flow`, from any mesh on the same ranks."""
    comm, controls = flow.discrete.comm, flow.template.controls
    spaces = [flow.discrete.space, *(control.space for control in controls)]
    moved, *etas = (carry(comm, frames, space) for frames, space in zip([path, *noises], spaces))
    assert moved
    z = [c.whiten(eta.array, grid.dts[:, None]) for c, eta in zip(controls, etas) if eta]
    moved.array[:, flow.discrete.fixed] = flow.discrete.fixed_values[0]
    return moved.array, np.hstack(z)
