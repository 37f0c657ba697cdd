"""The drift of a model of two variables, on a grid around a path."""

import itertools

import numpy as np

from ..algebra.discretisation import discretise
from ..algebra.equations import Equations
from ..pictures.portrait import Flow, window
from ..placement.ranks import copy_for_runs
from ..runtime.errors import InputError
from ..series.frames import is_uniform
from ..statement.model import Model
from .series import Series


def flow_around(path: Series, theta: Series, model: Model) -> Flow | None:
    """None where the model is no steady flow in a plane. Collective."""
    if not isinstance(model, Model) or model.names != path.names:
        raise InputError(f"model must be the Model of this result, whose fields are {path.names}.")
    forms = model.forms
    planar = is_uniform(path) and len(path.names) == 2 and not forms.constraints.algebraic
    if not (planar and forms.autonomous):
        return None
    x, y = window(path, theta)
    discrete = discretise(Equations(model), copy_for_runs(model, []), states=[path.at(0)])
    assert discrete
    drift, state = discrete.form(forms.drift), discrete.function(forms.state).x.array
    forces = []
    for point in itertools.product(x, y):
        state[:] = point
        forces.append(discrete.vector(drift).copy())
    rates = np.array(forces) @ np.linalg.inv(discrete.mass[:, :]).T
    return Flow(x, y, rates.reshape(len(x), len(y), 2))
