"""Write api.md from the package's docstrings."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fem_instanton as fi
from fem_instanton import library
from fem_instanton.dynamics.between import EdgeState
from fem_instanton.probability.passage import Passage
from fem_instanton.probability.prefactor import Prefactor
from fem_instanton.probability.rate import Rate
from fem_instanton.probability.sampling import Estimate
from fem_instanton.probability.scan import RateFunction
from fem_instanton.results.transition import Leg
from fem_instanton.solving.study import Study
from fem_instanton.solving.taylor import TaylorTest

ERRORS = [fi.Error, fi.InputError, fi.SolverError, fi.GraphicsError, fi.ResultWarning]
SECTIONS: dict[str, list[Any]] = {
    "Domains": [fi.interval, fi.rectangle, fi.box, fi.read_mesh, fi.Domain],
    "Models": [fi.white_noise, fi.scalar_noise, fi.coloured_noise, fi.Model, fi.sde],
    "Problems": [fi.Target, fi.Event, fi.Problem],
    "Transitions": [fi.transition, fi.Transition, Leg, fi.edge_state, EdgeState],
    "Solving": [fi.solve, fi.taylor_test, TaylorTest, fi.study, Study, fi.Script],
    "States": [fi.simulate, fi.steady_state, fi.eigenvalues, fi.eigenvectors, fi.shift],
    "Results": [fi.Result, fi.Series, fi.load, fi.figure],
    "Probabilities": [fi.scan, RateFunction, fi.prefactor, Prefactor, fi.sample, Estimate],
    "Mean times": [fi.rate, Rate, fi.passage_time, Passage],
    "Errors": ERRORS,
    "Library": [getattr(library, name) for name in library.__all__],
}
NOT_CALLED = [fi.Result, fi.Series, Study, TaylorTest, Prefactor, Estimate, RateFunction, *ERRORS]
NOT_CALLED += [fi.Transition, Leg, EdgeState, Rate, Passage]
INTRODUCTION = """# API reference

These names are `fem_instanton`'s own, except classes that are only returned, such as `Leg`, and the
problems of `fem_instanton.library`. A collective call must be made on all ranks of its domain."""


def call(item: Any) -> str:
    signature = inspect.signature(item)
    given = [p.replace(annotation=p.empty) for k, p in signature.parameters.items() if k != "self"]
    text = re.sub(r"<mpi4py.*?>", "COMM_WORLD", str(inspect.Signature(given)))
    return f"`{item.__name__}{text.replace('<factory>', '{}')}`"


def prose(item: Any) -> str:
    """A docstring, with its lists of arguments and its equations as Markdown."""
    text = re.sub(r"\n {8}", " ", inspect.getdoc(item) or "")
    text = re.sub(r"^ {4}([\w, ]+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = re.sub(r"^(Args|Attributes):$", r"\1:\n", text, flags=re.MULTILINE)
    return re.sub(r"^(?=\w+(_t|') = )", "    ", text, flags=re.MULTILINE)


def paragraphs() -> Iterator[str]:
    yield INTRODUCTION
    for title, items in SECTIONS.items():
        yield f"## {title}"
        for item in items:
            yield f"### {item.__name__}"
            yield from [prose(item)] if item in NOT_CALLED else [call(item), prose(item)]
            for name, member in vars(item).items():
                if not name.startswith("_") and isinstance(member, property):
                    yield f"`{name}`: {prose(member)}"
                elif not name.startswith("_") and inspect.isfunction(member):
                    yield f"{call(member)}: {prose(member)}"


def page() -> str:
    return "\n\n".join(paragraphs()) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), "utf-8")
