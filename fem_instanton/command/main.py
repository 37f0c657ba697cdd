"""`fem-instanton`: run a model of the library; print, draw or convert a stored result."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from .. import library
from ..results.loading import load_result
from ..results.result import Result
from ..results.series import Series
from ..runtime.errors import Error, one_of
from .script import Script, fail, parse, say


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fem-instanton", description=__doc__.partition(": ")[2])
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser(
        "run", help="solve a model of the library; NAME --help lists its flags"
    )
    run.add_argument("name", choices=library.__all__, metavar="NAME", help="%(choices)s")
    run.add_argument("flags", nargs=argparse.REMAINDER, help="those of the demos")
    show = commands.add_parser("show", help="print a result")
    plot = commands.add_parser("plot", help="draw a result")
    export = commands.add_parser("export", help="write a time series for ParaView")
    for command in (show, plot, export):
        command.add_argument("file", type=Path, metavar="FILE", help="a stored result")
    for command, suffixes in ((plot, ".png, .pdf, .svg or an animated .gif"), (export, ".pvd")):
        command.add_argument("--out", type=Path, help=f"a file ({suffixes}); default: beside FILE")
        command.add_argument("--series", help="path, theta or the name of a noise")
        command.add_argument("--frames", type=int, metavar="N", help="the number of times to keep")
    plot.add_argument(
        "--history", action="store_true", help="draw the action spent and convergence"
    )
    return parser


def _series(result: Result, name: str | None) -> Series:
    known = {**result.noise, "path": result.path, "theta": result.theta}
    return known[one_of("series", name or "path", known)]


def _run(name: str, flags: Sequence[str]) -> None:
    with Script(getattr(library, name), argv=flags) as script:
        problem = script.problem()
        result = script.solve(problem)
        script.draw(lambda file: result.plot(file, model=problem.model), f"{name}.png")
        script.draw(result.plot_history, "history.png")


def _convert(args: argparse.Namespace, result: Result) -> None:
    out = args.out or args.file.with_suffix(".png" if args.command == "plot" else ".pvd")
    if args.command == "export":
        _series(result, args.series).export(out, frames=args.frames)
    elif args.history:
        result.plot_history(out)
    elif out.suffix.lower() == ".gif":
        _series(result, args.series).animate(out, frames=args.frames or 50)
    else:
        (_series(result, args.series) if args.series else result).plot(out)
    say(f"Wrote {out}")


def main(argv: Sequence[str] | None = None) -> None:
    args = parse(_parser(), sys.argv[1:] if argv is None else argv)
    if args.command == "run":
        return _run(args.name, args.flags)
    try:
        result = load_result(args.file)
        if args.command != "show":
            return _convert(args, result)
        say(result)
        for name, facts in (("parameters", result.parameters), ("versions", result.versions)):
            say(f"  {name:<18} " + ", ".join(f"{k} = {v}" for k, v in facts.items()))
    except Error as error:
        fail(error)
