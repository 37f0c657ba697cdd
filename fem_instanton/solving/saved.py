"""What a solve carries from level to level, and its form in a checkpoint."""

from dataclasses import astuple, dataclass, field

import numpy as np

from ..action.journal import COLUMNS, Journal
from ..action.search import Progress
from ..action.stages import Cross, Lower, Schedule, Stage, Tighten
from ..action.trajectory import Trajectory
from ..results.storage import Content
from .guesses import Guess


@dataclass(frozen=True)
class Coarser:
    """The answer of a coarser level, for Richardson's estimate."""

    cells: int
    steps: int
    action: float
    free_miss: float


@dataclass
class SolverState:
    level: int = 0
    schedule: Schedule = field(default_factory=Schedule)
    coarser: Coarser | None = None


@dataclass(frozen=True)
class Checkpoint:
    """`cost` is that of the guess, and `version` that of the file's format."""

    state: SolverState
    guess: Guess
    cost: float
    version: int


def content_of(
    state: SolverState, extra: int, guess: Guess, cost: float, journal: Journal, sweeps: int
) -> Content:
    """`sweeps` are those that the journal has yet to book."""
    noises = {str(i): noise for i, noise in enumerate(guess.trajectory.noises.values())}
    iterate = {"path": guess.trajectory.path, "noise": noises, "shift": guess.shift, "cost": cost}
    work = {"history": journal.history(), "sweeps": journal.sweeps + sweeps}
    return iterate | pack(state, extra) | work | {"seconds": journal.seconds}


def restored(content: Content, extra: int, journal: Journal) -> Checkpoint:
    """The inverse of `content_of`."""
    journal.rows = np.transpose([content["history"][name] for name in COLUMNS]).tolist()
    journal.sweeps = content["sweeps"]
    journal.resume(content["seconds"], journal.sweeps)
    guess = Guess(Trajectory(content["path"], content["noise"]), content["shift"])
    return Checkpoint(unpack(content, extra), guess, content["cost"], content["version"])


def pack(state: SolverState, extra: int = 0) -> Content:
    """The `extra` levels of a large problem get negative numbers."""
    stage, progress = state.schedule.stage, state.schedule.progress
    course = {
        "weight": progress.weight or 0.0,
        "raises": stage.raises if isinstance(stage, Cross | Tighten) else 0,
        "crossed_at": progress.crossed_at or 0.0,
        "lowering": isinstance(stage, Lower),
        "last_miss": stage.last_miss if isinstance(stage, Tighten) else np.inf,
        "escapes": progress.escapes,
        "checked": state.schedule.checked,
        "iterations": progress.iterations,
    }
    coarser = np.array(astuple(state.coarser) if state.coarser else [])
    return {"level": state.level - extra, "course": course, "coarser": coarser}


def unpack(content: Content, extra: int = 0) -> SolverState:
    saved = content["course"]
    stage: Stage = Cross(saved["raises"])
    if saved["lowering"]:
        stage = Lower()
    elif saved["crossed_at"] and "penalty" not in content["problem"]:
        stage = Tighten(saved["raises"], saved["last_miss"])
    weights = saved["weight"] or None, saved["crossed_at"] or None
    progress = Progress(*weights, saved["escapes"], saved["iterations"])
    coarser = Coarser(*content["coarser"].tolist()) if len(content["coarser"]) else None
    return SolverState(
        max(content["level"] + extra, 0), Schedule(stage, progress, saved["checked"]), coarser
    )
