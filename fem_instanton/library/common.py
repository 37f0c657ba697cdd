"""What the library's models share."""

import math
import os
from pathlib import Path
from typing import Any

import fem_instanton as fi

from ..runtime.errors import positive, storable

type Parameters = dict[str, Any]

MESHES = Path(__file__).with_name("meshes")


def checked(arguments: Parameters, positives: str = "") -> Parameters:
    """A builder's arguments as a problem's parameters, with mistakes caught before any work."""
    parameters = {k: _plain(k, v) for k, v in arguments.items() if k != "comm" and v is not None}
    for name, value in parameters.items():
        if name in f"T steps cells penalty tolerance {positives}".split():
            positive(name, value)
        elif isinstance(value, float) and not math.isfinite(value):
            raise fi.InputError(f"{name} must be a finite number, not {value}.")
    return parameters


def _plain(name: str, value: object) -> float | str:
    return str(value) if isinstance(value, os.PathLike) else storable(name, value)
