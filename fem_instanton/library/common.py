"""What the library's models share."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

import fem_instanton as fi

from ..runtime.errors import positive, storable

type Parameters = dict[str, Any]

MESHES = Path(__file__).with_name("meshes")


def checked(arguments: Parameters, positives: str = "") -> Parameters:
    """A builder's arguments as a problem's parameters, with mistakes caught before any work.

    Pass `locals()`. Numbers must be finite. `T`, `steps`, `cells`, `penalty`, `tolerance` and
    the names in `positives`, with spaces between them, must be positive. `comm` is left out.
    """
    parameters = {k: _plain(k, v) for k, v in arguments.items() if k != "comm" and v is not None}
    for name, value in parameters.items():
        if name in f"T steps cells penalty tolerance {positives}".split():
            positive(name, value)
        elif isinstance(value, float) and not math.isfinite(value):
            raise fi.InputError(f"{name} must be a finite number, not {value}.")
    return parameters


def _plain(name: str, value: object) -> float | str:
    return str(value) if isinstance(value, os.PathLike) else storable(name, value)


def constants(domain: fi.Domain, *values: float) -> list[fem.Constant]:
    """Unlike literals, constants let every parameter value use the same compiled forms."""
    return [fem.Constant(domain.mesh, float(value)) for value in values]


def relax(model: fi.Model, state: Any, T: float, dt: float) -> fi.Series:
    """A noise-free run. Its own time step keeps the states independent of the problem's steps."""
    steps = math.ceil(T / dt)
    return fi.simulate(model, state, T=T, steps=steps, every=steps)


def profile(run: fi.Series, length: float, points: int = 2**14) -> tuple[np.ndarray, np.ndarray]:
    """The last state's first field on a fine grid over [0, length)."""
    x = np.arange(points) * length / points
    return x, run.sample(x)[-1, :, 0]
