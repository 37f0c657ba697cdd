"""Start a level from another path: a coarser one, a checkpoint or a user's earlier result."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..action.coordinates import Feedback
from ..action.trajectory import Trajectory, interpolated
from ..domains.interpolation import in_time
from ..results.result import Result
from ..runtime.errors import InputError
from ..runtime.parallel import Comm
from ..series.frames import Frames, rows_at
from ..statement.model import Model
from ..statement.problem import Problem
from .levels import Level


@dataclass
class Guess:
    trajectory: Trajectory
    shift: Frames | float = 0.0  # of the augmented Lagrangian
    action: float = 0.0

    @classmethod
    def of_level(cls, level: Level) -> "Guess":
        shift, sweeps = level.penalty.shift, level.sweeps
        trajectory = Trajectory.of(level.stepper, level.times, sweeps.path, sweeps.z)
        return cls(trajectory, level.state(shift) if isinstance(shift, np.ndarray) else shift)

    @classmethod
    def of_result(cls, result: Result, problem: Problem) -> "Guess":
        if not isinstance(result, Result):
            raise InputError(f"A guess is a Result, not a {type(result).__name__}. See `load`.")
        require_fit(result, problem.model)
        return cls(Trajectory(result.path, dict(result.noise)), action=result.action)


def require_fit(result: Result, model: Model) -> None:
    mesh = result.domain.mesh
    if model.domain.comm.Compare(mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(
            "The result lives on other ranks than the problem. Load it with their comm."
        )
    theirs = [len(series.names) for series in (result.path, *result.noise.values())]
    ours = [len(model.names), *(int(np.prod(s.eta.ufl_shape)) for s in model.forms.sources)]
    if theirs != ours or mesh.geometry.dim != model.domain.mesh.geometry.dim:
        raise InputError("The result has other fields, noises or dimensions than the problem.")


def bring(comm: Comm, guess: Guess | None, level: Level | None) -> Guess | None:
    """Interpolate a guess in space. Rank 0 has both arguments; other ranks may lack either."""
    return interpolated(comm, guess, level.spaces() if level else None)


def lay(level: Level, guess: Guess, scale: float = 1.0, offset: float = 0.0) -> None:
    """Put a guess on the level's tapes, reading it at the times `scale · t + offset`."""
    sweeps, stepper, middles = level.sweeps, level.stepper, scale * level.middles + offset
    inside = (middles >= 0) & (middles <= guess.trajectory.path.times[-1])
    for control, block, eta in zip(
        stepper.controls, stepper.blocks, guess.trajectory.noises.values()
    ):
        sweeps.z[:, block] = in_time(eta.times, control.whiten(eta.array, level.dt), middles)
    sweeps.z[~inside] = 0
    sweeps.path[:] = rows_at(guess.trajectory.path, scale * level.times + offset)
    sweeps.adopt()
    shift = guess.shift
    level.penalty.shift = (
        shift.array[0, : level.discrete.owned]
        if isinstance(shift, Frames)
        else shift + 0 * level.penalty.shift
    )


def follow(level: Level, guess: Guess, feedback: Feedback) -> float:
    """Sweep along a guess under feedback, as its noise alone would fall off a saddle.

    A guess of another duration is stretched, or aligned at its start or at its end, whichever
    costs least. Returns that cost; if all blow up, the sweeps hold the noise-free run.
    """
    theirs, ours = guess.trajectory.path.times[-1], level.problem.T
    maps = [(theirs / ours, 0.0)]
    if theirs != ours:
        maps += [(1.0, 0.0), (1.0, theirs - ours)]

    def attempt(scale: float, offset: float) -> float:
        lay(level, guess, scale, offset)
        return feedback.cost(feedback.centre())

    costs = [attempt(*timing) for timing in maps]
    if min(costs) == np.inf:
        level.sweeps.forward(np.zeros_like(level.sweeps.z))
    elif min(costs) < costs[-1]:
        attempt(*maps[np.argmin(costs)])
    return min(costs)
