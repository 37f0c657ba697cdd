"""What a solve carries from level to level, and its form in a checkpoint."""

from dataclasses import astuple, dataclass, field

import numpy as np

from ..action.search import Progress
from ..action.stages import Course, Cross, Lower, Stage, Tighten
from ..results.storage import Content


@dataclass(frozen=True)
class Coarser:
    """The answer of a coarser level, for Richardson's estimate."""

    cells: int
    steps: int
    action: float
    free_miss: float


@dataclass
class Ascent:
    level: int = 0
    course: Course = field(default_factory=Course)
    coarser: Coarser | None = None


def pack(ascent: Ascent, extra: int = 0) -> Content:
    """The `extra` levels of a large problem get negative numbers."""
    stage, progress = ascent.course.stage, ascent.course.progress
    course = {
        "weight": progress.weight or 0.0,
        "raises": stage.raises if isinstance(stage, Cross | Tighten) else 0,
        "crossed_at": progress.crossed_at or 0.0,
        "lowering": isinstance(stage, Lower),
        "last_miss": stage.last_miss if isinstance(stage, Tighten) else np.inf,
        "escapes": progress.escapes,
        "checked": ascent.course.checked,
        "iterations": progress.iterations,
    }
    coarser = np.array(astuple(ascent.coarser) if ascent.coarser else [])
    return {"level": ascent.level - extra, "course": course, "coarser": coarser}


def unpack(content: Content, extra: int = 0) -> Ascent:
    saved = content["course"]
    stage: Stage = Cross(saved["raises"])
    if saved["lowering"]:
        stage = Lower()
    elif saved["crossed_at"] and "penalty" not in content["problem"]:
        stage = Tighten(saved["raises"], saved["last_miss"])
    weights = saved["weight"] or None, saved["crossed_at"] or None
    progress = Progress(*weights, saved["escapes"], saved["iterations"])
    coarser = Coarser(*content["coarser"].tolist()) if len(content["coarser"]) else None
    return Ascent(
        max(content["level"] + extra, 0), Course(stage, progress, saved["checked"]), coarser
    )
