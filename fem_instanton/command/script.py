"""A problem's builder as a program, with flags, checkpoints, stored results and an exit code."""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn, Self, TextIO

from mpi4py import MPI

import numpy as np

from ..action.coordinates import COORDINATES
from ..domains.states import State
from ..results.loading import load_result
from ..results.result import Result, Summary
from ..results.transition import Transition
from ..runtime.errors import (
    Error,
    GraphicsError,
    InputError,
    Interrupted,
    ResultWarning,
    storable_parameters,
)
from ..runtime.files import atomically, writable
from ..runtime.options import split_command_line
from ..runtime.parallel import prepare, together
from ..solving.solve import solve
from ..statement.ends import Event
from ..statement.model import Model
from ..statement.problem import SCHEMES, Problem
from ..transitions.transition import transition


def say(message: object, file: TextIO | None = None) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(message, file=file, flush=True)


def parse(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> argparse.Namespace:
    """Parse on all ranks, with help and complaints from one."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # the help has Greek, which some locales lack
    with contextlib.ExitStack() as stack:
        if MPI.COMM_WORLD.rank:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        return parser.parse_args(arguments)


def fail(error: Error | Interrupted) -> NoReturn:
    """End with the message of an error that all ranks have."""
    say(f"Error: {error}" if isinstance(error, Error) else error, sys.stderr)
    sys.exit(
        128 + error.args[0] if isinstance(error, Interrupted) else 1 + isinstance(error, InputError)
    )


@contextlib.contextmanager
def short_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        show = warnings.showwarning

        def brief(message: Warning | str, category: type, *place: Any) -> None:
            if category is ResultWarning:
                return print(f"Warning: {message}", file=sys.stderr, flush=True)
            show(message, category, *place)

        warnings.showwarning = brief  # type: ignore[assignment]
        yield


class Script:
    """The frame of a demo, as a context manager on `MPI.COMM_WORLD`.

    It ends the program with a message on this package's errors (code 2 for bad input, else 1),
    and with code 1 if a result has not converged or not reached its target.

    Args:
        build: Returns a `Problem`, or a model for `transition`. Each argument with a number or
            string for its default becomes a flag, and its docstring the help.
        flags: Further flags of the program's own, with their defaults.
        name: Names the default output folder, `out/name`. The default is that of `build`.
        argv: The arguments. The default is the command line.

    Attributes:
        args: The values of all flags.
        out: The output folder.
        parameters: The values of `build`'s flags.
    """

    def __init__(
        self,
        build: Callable[..., Any],
        *,
        flags: Mapping[str, object] | None = None,
        name: str | None = None,
        argv: Sequence[str] | None = None,
    ) -> None:
        own = _plain({k: p.default for k, p in inspect.signature(build).parameters.items()})
        own = {k: v for k, v in own.items() if isinstance(v, int | float | str)}
        parser = _parser(
            inspect.getdoc(build), name or build.__name__, {**own, **_plain(flags or {})}
        )
        self._petsc, rest = split_command_line(list(sys.argv[1:] if argv is None else argv))
        self.args, self._default = parse(parser, rest), parser.get_default
        self.out, self.parameters = Path(self.args.out), {k: getattr(self.args, k) for k in own}
        self._build, self._comm = build, MPI.COMM_WORLD
        self._summary: Summary = {}
        self._failed = False
        self._exits = contextlib.ExitStack()

    def __enter__(self) -> Self:
        try:
            prepare(self._comm)
            # A flag with several values is a study's, and each result stores one of them.
            storable_parameters({k: v for k, v in self.parameters.items() if np.ndim(v) == 0})
            writable(self._comm, self.out)
        except Error as error:
            fail(error)
        self._exits.enter_context(short_warnings())
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._exits.close()
        if isinstance(error, Error | Interrupted):
            fail(error)
        if error is None and self._failed:
            say("Error: there is no valid answer.", sys.stderr)
            sys.exit(1)

    @property
    def _valid(self) -> bool:
        return self._summary.get("converged", True) and self._summary.get("reached", True)

    def say(self, message: object) -> None:
        """Print from one rank."""
        say(message)

    def problem(self, **changes: object) -> Problem:
        """The problem that the flags ask for, with `changes` to the arguments of `build`."""
        problem = self._build(**self.parameters | changes)
        return problem.replace(scheme=self.args.scheme) if self.args.scheme else problem

    def options(self) -> dict[str, Any]:
        """The arguments of `solve` that the flags ask for, but for guess and checkpoint."""
        names = "levels", "coordinates", "max_iterations", "all_ranks"
        options = {name: getattr(self.args, name) for name in names}
        return options | {"petsc_options": self._petsc, "memory": self.args.search_memory}

    def solve(self, problem: Problem) -> Result:
        """Solve with checkpoints, print the result, and write `result.h5` and `summary.json`."""
        if self.args.search_time is not None:
            raise InputError("Only a transition takes --time-limit. Use --max-iterations.")
        result = solve(
            problem,
            guess=load_result(self.args.guess) if self.args.guess else None,
            checkpoint=self.out / "checkpoint.h5",
            checkpoint_interval=self.args.checkpoint_interval,
            resume=self.args.resume,
            **self.options(),
        )
        return self._kept(result)

    def transition(
        self,
        model: Model,
        *,
        start: State,
        end: State | Event,
        tolerance: float = 5e-3,
        period: float | None = None,
    ) -> Transition:
        """Find a `transition`, with checkpoints and output as in `solve`."""
        for flag in ("guess", "scheme", "levels", "coordinates", "max_iterations"):
            if getattr(self.args, flag) != self._default(flag):
                raise InputError(f"A transition takes no --{flag.replace('_', '-')}.")
        result = transition(
            model,
            start=start,
            end=end,
            tolerance=tolerance,
            period=period,
            checkpoint=self.out / "checkpoint.h5",
            checkpoint_interval=self.args.checkpoint_interval,
            resume=self.args.resume,
            all_ranks=self.args.all_ranks,
            time_limit=self.args.search_time,
            memory=self.args.search_memory,
            petsc_options=self._petsc,
        )
        return self._kept(
            dataclasses.replace(result, parameters=result.parameters | self.parameters)
        )

    def _kept[R: Result](self, result: R) -> R:
        self.say(result)
        self._summary |= result.summary()
        result.save(self._file("result.h5"))
        self.report()
        return result

    def report(self, **figures: object) -> None:
        """Add `figures` to `summary.json`."""
        self._summary |= _plain(figures)
        self._failed |= not self._valid
        finite = {
            k: None if isinstance(v, float) and not math.isfinite(v) else v
            for k, v in self._summary.items()
        }
        with atomically(self._comm, self.out / "summary.json") as file, together(self._comm):
            if self._comm.rank == 0:
                file.write_text(json.dumps(finite, indent=2, default=_for_json) + "\n")

    def draw(self, plot: Callable[[Path], object], name: str) -> None:
        """Call `plot(out / name)` on all ranks, unless `--no-plot` was given."""
        if self.args.no_plot:
            return
        try:
            plot(self._file(name))
            self.say(f"Wrote {self._file(name)}")
        except GraphicsError as error:
            say(f"Warning: {error} The numbers are saved in {self.out}.", sys.stderr)

    def _file(self, name: str) -> Path:
        """A failed run's files keep clear of an earlier answer's."""
        return self.out / (name if self._valid else f"failed_{name}")


def _for_json(value: object) -> object:
    if not isinstance(value, np.generic | np.ndarray):
        raise InputError(f"A {type(value).__name__} cannot be written to summary.json.")
    return value.tolist()


def _plain(values: Mapping[str, object]) -> Summary:
    return {
        k: v.tolist() if isinstance(v, np.generic | np.ndarray) else v for k, v in values.items()
    }


def _parser(
    description: str | None, name: str, defaults: dict[str, Any]
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description,
        epilog="PETSc's options, such as -tao_monitor or -ksp_type cg, are passed on.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument_group("parameters").add_argument
    for flag, default in defaults.items():
        sample = default[0] if (many := isinstance(default, list | tuple)) else default
        kind: dict[str, Any] = {"type": type(sample), "nargs": "+" if many else None}
        kind["metavar"] = {int: "N", float: "X"}.get(type(sample), "TEXT")
        if isinstance(default, bool):
            kind = {"action": argparse.BooleanOptionalAction}
        add(f"--{flag}", default=default, help="default: %(default)r", **kind)
    if "cells" not in defaults:
        add("--cells", type=int, metavar="N", help="ignored: this problem has no mesh to refine")
    add = parser.add_argument_group("run").add_argument
    add("--out", default=f"out/{name}", metavar="DIR", help="output folder (default: %(default)s)")
    add("--no-plot", action="store_true", help="draw no pictures")
    add("--resume", action="store_true", help="go on from the checkpoint in DIR")
    add("--checkpoint-interval", type=float, default=5.0, metavar="SECONDS", help="default: 5")
    add("--guess", metavar="FILE", help="start from a stored result")
    add("--scheme", choices=SCHEMES, help="the time scheme")
    add("--coordinates", choices=COORDINATES, default="feedback", help="the optimiser's unknown")
    add("--levels", type=int, metavar="N", help="levels from coarse to fine")
    add("--max-iterations", type=int, default=10_000, metavar="N", help="default: %(default)s")
    add("--all-ranks", action="store_true", help="make all ranks share every level")
    add("--time-limit", dest="search_time", type=float, metavar="SECONDS", help="of a transition")
    # A model's own parameter may have this name, and then keeps it.
    flags = ["--memory-limit"] if "memory" in defaults else ["--memory", "--memory-limit"]
    add(*flags, dest="search_memory", type=float, metavar="BYTES", help="to take on a node")
    return parser
