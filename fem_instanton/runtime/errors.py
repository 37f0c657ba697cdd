"""The package's errors. Each is raised on all ranks at once, so each can be caught safely."""

import math
import numbers
import signal
from collections.abc import Collection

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


def positive(name: str, value: object) -> float:
    """Return `value`, which must be a finite number above zero."""
    if not (isinstance(value, numbers.Real) and math.isfinite(value) and float(value) > 0):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def counting(name: str, value: object) -> int:
    """Return `value`, which must be a whole number from 1 up."""
    if not (isinstance(value, numbers.Integral) and int(value) > 0):
        raise InputError(f"{name} must be a positive whole number, not {value!r}.")
    return int(value)


def seeded(seed: object, stream: int) -> np.random.Generator:
    """One of the independent random streams of a user's seed."""
    if not (isinstance(seed, numbers.Integral) and int(seed) >= 0):
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}.")
    return np.random.default_rng([int(seed), stream])


def one_of(kind: str, name: str, known: Collection[str]) -> str:
    """Return `name`, which must be among `known`."""
    if name not in known:
        listed = ", ".join(map(repr, known)) or "none"
        raise InputError(f"There is no {kind} {name!r}. Known: {listed}.")
    return name
