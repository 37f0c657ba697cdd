"""PETSc's options database: our defaults, under the caller's options, under the command line."""

import contextlib
import sys
from collections.abc import Iterator, Mapping

import numpy as np
from petsc4py import PETSc

from .errors import InputError

type Options = Mapping[str, object]

_UNKNOWN_TYPE = 86  # PETSc's error code
PREFIXES = tuple(
    f"-{name}_"
    for name in (
        *("tao", "ksp", "pc", "snes", "mat", "mg", "sub", "redundant", "fieldsplit", "eps", "st"),
        *("noise", "steady", "spectrum", "curvature", "prefactor"),
    )
)


def split_command_line(arguments: list[str]) -> tuple[dict[str, str | None], list[str]]:
    """Separate PETSc's options, such as `-ksp_type cg`, from a program's own arguments."""
    options: dict[str, str | None] = {}
    others, name = [], None
    for word in arguments:
        is_flag = word.startswith("-") and word.lstrip("-")[:1].isalpha()
        if word.startswith(PREFIXES):
            name = word[1:]
            options[name] = None
        elif name and not is_flag:
            options[name], name = word, None
        else:
            others.append(word)
            name = None
    return options, others


def same_bits() -> contextlib.AbstractContextManager[None]:
    """Keep the sums in PETSc's vectors independent of the heap's layout.

    It hands several vectors to BLAS at once, if they happen to be adjacent in memory. A vector
    reads these options when it is made.
    """
    return _unless_set({"vec_mdot_use_gemv": 0, "vec_maxpy_use_gemv": 0})


@contextlib.contextmanager
def _unless_set(options: Options) -> Iterator[None]:
    database = PETSc.Options()
    ours = [name for name in options if not database.hasName(name)]
    for name in ours:
        value = options[name]
        database[name] = value.item() if isinstance(value, np.generic | np.ndarray) else value
    try:
        yield
    finally:
        for name in ours:
            del database[name]


@contextlib.contextmanager
def petsc_defaults(defaults: Options | None = None) -> Iterator[None]:
    """Set the options that nobody has set yet, and take them back afterwards."""
    wanted = {name.lstrip("-"): value for name, value in (defaults or {}).items()}
    try:
        with _unless_set(wanted | split_command_line(sys.argv[1:])[0]), same_bits():
            yield
    except PETSc.Error as error:
        if error.ierr != _UNKNOWN_TYPE:
            raise
        cause = str(error).splitlines()[-1].partition("] ")[2]
        raise InputError(f"PETSc refuses one of its options: {cause}.") from None


def any_given(prefix: str | None, *families: str) -> bool:
    """Whether an option is set that starts like one of `families`, such as "ksp_"."""
    starts = tuple((prefix or "") + family for family in families)
    return any(name.startswith(starts) for name in PETSc.Options().getAll())
