"""Fill api.md with the package's exports and the classes that they return, by folder."""

import inspect
import re
import sys
from collections.abc import Iterator
from typing import Any

from sphinx.application import Sphinx
from ufl.core.expr import Expr

import fem_instanton as fi
from fem_instanton import library
from fem_instanton.library import common

TITLES = {  # in the order in which a program needs them; any other folder follows, by its name
    "domains": "Domains",
    "statement": "Models and problems",
    "transitions": "Transitions",
    "solving": "Solving at a fixed time",
    "probability": "Mean times and probabilities",
    "dynamics": "States and their stability",
    "results": "Results",
    "pictures": "Pictures",
    "command": "Scripts",
    "runtime": "Errors",
    "library": "Library",
}


def returned(item: Any) -> Iterator[type]:
    """The package's classes that a function, a method or a documented attribute gives."""
    if inspect.isclass(item):
        own = inspect.get_annotations(item)
        hints = [own[name] for name in own if re.search(rf"\b{name}[,:]", item.__doc__ or "")]
        methods = [member for name, member in vars(item).items() if not name.startswith("_")]
    else:
        hints, methods = [], [item]
    hints += [inspect.get_annotations(m).get("return") for m in methods if inspect.isfunction(m)]
    for word in re.findall(r"\w+", str(hints)):
        found = getattr(sys.modules[item.__module__], word, None)
        if inspect.isclass(found) and found.__module__.startswith("fem_instanton."):
            yield found


def public() -> dict[Any, str]:
    """Each public object, with the module from which a user takes it."""
    items = {getattr(m, name): m.__name__ for m in (fi, library) for name in m.__all__}
    items[common.checked] = common.__name__  # the demos use it
    queue = list(items)
    for item in queue:
        for found in returned(item):
            if found not in items and not issubclass(found, Expr):  # as a noise, which is UFL
                items[found] = found.__module__
                queue.append(found)
    return items


def entries() -> Iterator[str]:
    items = public()
    folders: dict[str, list[Any]] = {folder: [] for folder in TITLES}
    for item in sorted(items, key=lambda item: (inspect.isclass(item), item.__name__)):
        folders.setdefault(item.__module__.split(".")[1], []).append(item)
    for folder, members in folders.items():
        if members:
            yield f"## {TITLES.get(folder, folder.capitalize())}"
        for item in members:
            directive = f".. autofunction:: {item.__name__}"
            if inspect.isclass(item):
                only_returned = "Args:" not in (item.__doc__ or "")  # so its arguments are hidden
                directive = f".. autoclass:: {item.__name__}{'()' * only_returned}\n   :members:"
            yield f"### {item.__name__}"
            yield f"```{{eval-rst}}\n.. currentmodule:: {items[item]}\n\n{directive}\n```"


def add_entries(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "api":
        source[0] = "\n\n".join([source[0], *entries()])


def escape(app: Sphinx, kind: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """In a docstring, |x| is a modulus, σ* an adjoint and u_ a subscript, and none is markup."""
    marks = re.compile(r"(`[^`]*`)|[|*]|_(?!\w)")
    lines[:] = marks.sub(lambda match: match[1] or "\\" + match[0], "\n".join(lines)).split("\n")
    if kind == "property" and lines[0]:  # Napoleon takes all before a first colon for a type
        lines[0] = ": " + lines[0]


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_entries)
    app.connect("autodoc-process-docstring", escape, priority=400)  # before Napoleon adds markup
