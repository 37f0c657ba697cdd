"""The state of a transition's climbs, and its form in a checkpoint."""

from dataclasses import dataclass, field

import numpy as np

from ..action.grids import TimeGrid
from ..action.iterate import Iterate
from ..action.journal import COLUMNS
from ..action.status import ErrorBudget, Status
from ..action.trajectory import Trajectory
from ..dynamics.flow import Flow
from ..results.storage import Content


@dataclass
class ClimbState:
    """One climb's latest iterate, and its sweeps and rows of history so far."""

    iterate: Iterate | None = None
    sweeps: int = 0
    rows: list[list[float]] = field(default_factory=list)


@dataclass(frozen=True)
class Checkpoint:
    """`cells` are those of the mesh that was being searched."""

    content: Content

    @property
    def cells(self) -> int | None:
        return self.content.get("cells")

    @property
    def seconds(self) -> float:
        return self.content["seconds"]

    def climbs(self, flow: Flow) -> dict[str, ClimbState]:
        return {
            name: ClimbState(_iterate(flow, saved), saved["sweeps"], saved["rows"].tolist())
            for name, saved in self.content["climbs"].items()
        }


def content_of(flow: Flow, climbs: dict[str, ClimbState], seconds: float) -> Content:
    saved = {
        name: _content(flow, climb.iterate)
        | {"sweeps": climb.sweeps, "rows": np.reshape(climb.rows, (-1, len(COLUMNS)))}
        for name, climb in climbs.items()
        if climb.iterate
    }
    return {"climbs": saved, "seconds": seconds, "cells": flow.discrete.domain.layout.cell_count}


def _content(flow: Flow, iterate: Iterate) -> Content:
    trajectory = iterate.trajectory(flow.template)
    return {
        **{name: getattr(iterate, name) for name in ("action", "phase", "weight", "checked")},
        "failure": iterate.status.name if iterate.status.failed else None,
        "hurried": iterate.horizon_too_short,
        "time_error": iterate.error.horizon,
        "step_error": iterate.error.steps,
        "implicit": iterate.grid.implicit,
        "tail": iterate.grid.tail,
        "path": trajectory.path,
        "noise": trajectory.noises,
    }


def _iterate(flow: Flow, saved: Content) -> Iterate:
    # A failure may also stand in words, which are only ever those of a round that was cut short.
    failure = saved.get("failure", Status.CONVERGED.name)
    return Iterate(
        TimeGrid(saved["path"].times, saved["implicit"], saved["tail"]),
        *Trajectory(saved["path"], saved["noise"]).arrays(flow.template),
        **{name: saved[name] for name in ("action", "phase", "weight", "checked")},
        status=Status.__members__.get(failure, Status.STAGNATED),
        horizon_too_short=saved.get("hurried", False),
        error=ErrorBudget(saved.get("time_error"), saved.get("step_error")),
    )
