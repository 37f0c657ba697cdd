"""The package's errors. Each is raised on all ranks at once, so each can be caught safely."""

import math
import numbers
import re
import signal
from collections.abc import Collection, Mapping

import numpy as np


class Error(Exception):
    """Base of the errors that every rank raises together."""


class InputError(Error, ValueError):
    """A mistake in a model, a state, an option or a file."""


class SolverError(Error, RuntimeError):
    """A computation that has no valid answer: a blow-up, a failed Newton solve, a zero mode."""


class GraphicsError(Error):
    """A picture cannot be drawn on this machine."""


class Interrupted(KeyboardInterrupt):
    """A signal's number and a message. It is no `Error`, so that nothing swallows it."""

    def __str__(self) -> str:
        return f"Stopped by {signal.Signals(self.args[0]).name}. {self.args[1]}"


class ResultWarning(UserWarning):
    """A result that was returned, but must not be trusted as it is."""


def _plain(value: object) -> object:
    """The Python number in a NumPy scalar, or in an array of no dimension."""
    scalar = isinstance(value, np.generic | np.ndarray) and value.ndim == 0
    return np.asarray(value).item() if scalar else value


def number(name: str, value: object) -> float:
    """Return `value`, which must be a finite number."""
    if not (isinstance(value := _plain(value), numbers.Real) and math.isfinite(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return `value`, which must be a finite number above zero."""
    if not (isinstance(value := _plain(value), numbers.Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def fraction(name: str, value: object) -> float:
    """Return `value`, which must lie strictly between 0 and 1."""
    if (share := positive(name, value)) >= 1:
        raise InputError(f"{name} must lie between 0 and 1, not at {share}.")
    return share


def _whole(value: object) -> int | None:
    if isinstance(value := _plain(value), numbers.Integral):
        return int(value)
    return int(value) if isinstance(value, float) and value.is_integer() else None


def counting(name: str, value: object) -> int:
    """Return `value`, which must be a whole number from 1 up."""
    if (count := _whole(value)) is None or count < 1:
        raise InputError(f"{name} must be a positive whole number, not {value!r}.")
    return count


def seeded(seed: object, stream: int) -> np.random.Generator:
    """One of the independent random streams of a user's seed."""
    if (entropy := _whole(seed)) is None or entropy < 0:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}.")
    if max(entropy, stream) < 2**32:
        return np.random.default_rng([entropy, stream])
    # NumPy would cut a longer seed into words, and take its second for the stream.
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=divmod(stream, 2**32)))


def text(what: str, value: str) -> str:
    """Return `value`, which must be text that a file can hold."""
    if re.search("[\0\ud800-\udfff]", value):
        raise InputError(f"{what} cannot be stored: {value!a} holds a NUL, or is no valid Unicode.")
    return value


def storable(name: str, value: object) -> float | str:
    """A parameter as a plain string, flag or number."""
    if isinstance(value := _plain(value), str):
        return text(f"The parameter {name!r}", value)
    if isinstance(value, int) and -(2**63) <= value < 2**64:
        return value
    if isinstance(value, int):
        raise InputError(f"The parameter {name!r} has over 64 bits. Store it as a string.")
    if not isinstance(value, numbers.Real):
        raise InputError(f"The parameter {name!r} must be a number or a string to be stored.")
    return float(value)


def storable_parameters(parameters: Mapping[str, object]) -> dict[str, float | str]:
    if not isinstance(parameters, Mapping):
        raise InputError(f"parameters must be a dict, not a {type(parameters).__name__}.")
    plain = {text("A parameter's name", str(k)): storable(k, v) for k, v in parameters.items()}
    if "" in plain or len(plain) < len(parameters):
        raise InputError(f"Each parameter needs a name of its own, unlike {list(parameters)}.")
    return plain


def one_of(kind: str, name: str, known: Collection[str]) -> str:
    """Return `name`, which must be among `known`."""
    if name not in known:
        listed = ", ".join(map(repr, known)) or "none"
        raise InputError(f"There is no {kind} {name!r}. Known: {listed}.")
    return name
