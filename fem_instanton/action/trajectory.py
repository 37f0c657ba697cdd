"""A path with its noises as fields, in which form it moves between meshes and ranks."""

import io
import pickle
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ..algebra.discretisation import Discretisation
from ..runtime.parallel import Comm
from ..series.frames import Frames, carry, rows_between
from ..statement.model import Model
from ..stepping.stepper import Stepper

type Spaces = Sequence[fem.FunctionSpace]  # that of the state, and that of each noise


@dataclass(frozen=True)
class Trajectory:
    path: Frames
    noises: dict[str, Frames]

    @classmethod
    def of(
        cls, stepper: Stepper, times: np.ndarray, path: np.ndarray, z: np.ndarray
    ) -> "Trajectory":
        """From the states at `times`, and the whitened noise in the steps between them."""
        noises, middles, discrete = {}, (times[1:] + times[:-1]) / 2, stepper.discrete
        for control, block in zip(stepper.controls, stepper.blocks):
            name, shape = control.source.name, control.source.eta.ufl_shape
            names = [f"{name}{i}" for i in range(shape[0])] if shape > (1,) else [name]
            eta = control.noise(z[:, block], np.diff(times)[:, None])
            boundary = control.source.measure.integral_type() != "cell"
            noises[name] = Frames(control.space, middles, eta, names, True, boundary)
        return cls(Frames(discrete.space, times, path, discrete.model.names), noises)

    def part(self, steps: range) -> "Trajectory":
        first, end = steps.start, steps.stop
        noises = {name: rows_between(noise, first, end) for name, noise in self.noises.items()}
        return Trajectory(rows_between(self.path, first, end + 1), noises)

    def arrays(self, stepper: Stepper) -> tuple[np.ndarray, np.ndarray]:
        """The path and the whitened noise on the mesh of `stepper`, from any on the same ranks."""
        discrete = stepper.discrete
        moved = self.carried(discrete.comm, self, list(self.noises), spaces_on(discrete))
        assert moved
        moved.path.array[:, discrete.fixed] = discrete.fixed_values[0]
        return moved.path.array, moved.whitened(stepper)

    def whitened(self, stepper: Stepper) -> np.ndarray:
        """The noise, which must be on the mesh of `stepper`."""
        dts, pairs = np.diff(self.path.times)[:, None], zip(stepper.controls, self.noises.values())
        return np.ascontiguousarray(
            np.hstack([control.whiten(eta.array, dts) for control, eta in pairs])
        )

    @classmethod
    def carried(
        cls, comm: Comm, held: "Trajectory | None", names: list[str], spaces: Spaces | None
    ) -> "Trajectory | None":
        """Like `carry`, for one whose noises have these `names`."""
        absent = [None] * (1 + len(names))
        given = [held.path, *held.noises.values()] if held else absent
        path, *noises = (carry(comm, *pair) for pair in zip(given, spaces or absent))
        return cls(path, dict(zip(names, filter(None, noises)))) if path else None


def spaces_on(discrete: Discretisation | None) -> Spaces | None:
    if not discrete:
        return None
    return [discrete.space, *(discrete.space_of(s.eta) for s in discrete.model.forms.sources)]


def own_spaces(model: Model) -> Spaces:
    mesh, sources = model.domain.mesh, model.forms.sources
    noises = (fem.functionspace(mesh, source.eta.ufl_element()) for source in sources)
    return [model.state.function_space, *noises]


def interpolated[T](comm: Comm, value: T | None, spaces: Spaces | None) -> T | None:
    """The first rank's `value`, with every `Trajectory` and `Frames` of states in it interpolated.

    A rank that holds no part of the old mesh passes no value. One that holds no part of the new
    mesh passes no `spaces`, and gets None. Collective.
    """
    held: list[Trajectory | Frames] = []

    class Outliner(pickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            if not isinstance(part, Trajectory | Frames):
                return None
            held.append(part)
            return len(held) - 1

    class Filler(pickle.Unpickler):
        def persistent_load(self, number: int) -> object:
            return moved[number]

    Outliner(outline := io.BytesIO()).dump(value)
    kinds = [list(part.noises) if isinstance(part, Trajectory) else None for part in held]
    first = int(np.argmax(comm.allgather(value is not None)))
    text, kinds = comm.bcast((outline.getvalue(), kinds), root=first)
    moved: list[Trajectory | Frames | None] = []
    for number, names in enumerate(kinds):
        part = held[number] if held else None
        if names is None:
            frames = part if isinstance(part, Frames) else None
            moved.append(carry(comm, frames, spaces[0] if spaces else None))
        else:
            whole = part if isinstance(part, Trajectory) else None
            moved.append(Trajectory.carried(comm, whole, names, spaces))
    return Filler(io.BytesIO(text)).load() if spaces else None
