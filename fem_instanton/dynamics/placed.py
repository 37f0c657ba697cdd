"""A model and some states, brought to as many ranks as pay, and back."""

from dataclasses import dataclass

import numpy as np

from ..algebra.discretisation import Discretisation, discretise
from ..algebra.equations import Equations
from ..domains.states import State, as_function, at_time
from ..placement.ranks import place, ranks_for
from ..results.series import Series, bring_home
from ..runtime.errors import InputError
from ..series.frames import Frames, Times
from ..statement.model import Model


@dataclass(frozen=True)
class Placed:
    discrete: Discretisation
    states: list[np.ndarray]

    @property
    def state(self) -> np.ndarray:
        return self.states[0]


def require_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"A Model is needed, not a {type(model).__name__}.")
    return model


def placed(
    model: Model, *states: State, ito: bool = False, times: np.ndarray | None = None
) -> Placed | None:
    """Collective; None on the ranks that take no part."""
    with at_time(require_model(model).forms.time, 0.0):
        given = [as_function(model.state.function_space, u, "The state") for u in states]
    domain = place(model.domain, ranks_for(model, model.domain.layout.cell_count, [], False))
    discrete = discretise(Equations(model, ito), domain, states=given, times=times)
    return Placed(discrete, list(map(discrete.state, given))) if discrete else None


def at_home(model: Model, here: Placed | None, times: Times, rows: list[np.ndarray]) -> Series:
    """States on the model's own mesh and ranks. Collective."""
    frames = None
    if here:
        frames = Frames(
            here.discrete.space,
            np.asarray(times, float),
            here.discrete.centred(np.array(rows)),
            model.names,
        )
    return bring_home(model.domain.comm, frames, model.state.function_space)
