"""Programs written against a release keep working.

`data/api*.json` holds what `describe` gave at each release, less what the library's modules only
imported and, from 77b0da1 on, less new attributes that the manual left out. Never regenerate one.
"""

import dataclasses
import functools
import importlib
import inspect
import json
import numbers
import pkgutil
import re

import pytest
from dolfinx import fem
from support import ROOT, ornstein_uhlenbeck

import fem_instanton as fi
from fem_instanton import library

TYPES = bool, numbers.Integral, numbers.Real, str, list, tuple, fem.Function, fi.Series


def parameters(function):
    def default(value):
        return re.sub(r" object at 0x\w+", "", repr(value))

    return [
        [p.name, p.kind.name, None if p.default is p.empty else default(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def samples():
    """An instance of every class that users make or get back."""
    model = ornstein_uhlenbeck()
    event = fi.Event(model.state[0], threshold=1)
    problem = fi.Problem(model, start=0, end=event, T=1, steps=20)
    result = fi.solve(problem, progress=False)
    return [
        *(model, model.domain, event, fi.Target(1, penalty=1), problem, result, result.path),
        fi.Script(library.double_well, argv=[]),
        fi.taylor_test(problem),
        fi.study(lambda *_: result, [0]),
        fi.scan(problem, [1]),
        fi.prefactor(problem, result),
        fi.sample(problem, epsilon=1, samples=200, instanton=result),
    ]


def returned():
    """What the functions of a transition return, by their names."""
    model = fi.sde(["x"], drift=lambda x: x - x**3, sigma=1)
    result = fi.transition(model, start=-1, end=1, tolerance=0.05, progress=False)
    return {
        "transition": result,
        "Transition.legs[0]": result.legs[0],
        "edge_state": fi.edge_state(model, -1, 1),
        "rate": fi.rate(model, result, tolerance=0.1, progress=False),
        "passage_time": fi.passage_time(model, result, epsilon=0.5, samples=20, progress=False),
    }


def library_modules():
    api = {}
    for found in pkgutil.iter_modules(library.__path__, library.__name__ + "."):
        for name, item in vars(importlib.import_module(found.name)).items():
            if not name.startswith("_"):
                api[f"{found.name}:{name}"] = parameters(item) if inspect.isfunction(item) else None
    return api


@functools.cache
def describe():
    """Each public name, with its parameters if it can be called."""
    api, given = library_modules(), returned()
    for module in (fi, library):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(item) and issubclass(item, Exception):
                api |= {f"{path} is a {base.__name__}": None for base in item.__mro__}
            else:
                api[path] = parameters(item)
    for source, instance in given.items():
        api |= {f"{source} gives a {base.__name__}": None for base in type(instance).__mro__}
    for instance in [*samples(), *given.values()]:
        kind = type(instance).__name__
        for name in (name for name in dir(instance) if not name.startswith("_")):
            member = getattr(instance, name)
            api[f"{kind}.{name}"] = parameters(member) if inspect.ismethod(member) else None
            api |= {
                f"{kind}.{name} is a {t.__name__}": None for t in TYPES if isinstance(member, t)
            }
        if isinstance(instance, fi.Script):
            api |= {f"flag {name}": None for name in vars(instance.args)}
        if dataclasses.is_dataclass(instance) and hasattr(instance, "summary"):
            api |= {f"{kind} summary {name}": None for name in instance.summary()}
    return api


@pytest.mark.parametrize("file", sorted(ROOT.glob("tests/data/api*.json")), ids=lambda f: f.stem)
def test_the_released_api_is_whole(file):
    today = describe()
    for name, released in json.loads(file.read_text()).items():
        assert name in today
        if released is None:
            continue
        offered = {parameter: (kind, default) for parameter, kind, default in today[name]}
        for parameter, kind, default in released:
            assert offered[parameter][0] == kind, (name, parameter)
            assert default is None or offered[parameter][1] == default, (name, parameter)
        positional = [p for p, kind, _ in released if kind == "POSITIONAL_OR_KEYWORD"]
        assert list(offered)[: len(positional)] == positional, name
        added = offered.keys() - {parameter for parameter, *_ in released}
        assert all(offered[parameter][1] is not None for parameter in added), name
