"""Programs written against a release keep working.

`data/api*.json` holds what `describe` gave at each release. Never regenerate one.
"""

import dataclasses
import inspect
import json
import re

import pytest
from support import ROOT, ornstein_uhlenbeck

import fem_instanton as fi
from fem_instanton import library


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


def describe():
    """Each public name, with its parameters if it can be called."""
    api = {}
    for module in (fi, library):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(item) and issubclass(item, Exception):
                api |= {f"{path} is a {base.__name__}": None for base in item.__mro__}
            else:
                api[path] = parameters(item)
    for instance in samples():
        kind = type(instance).__name__
        for name in (name for name in dir(instance) if not name.startswith("_")):
            member = getattr(instance, name)
            api[f"{kind}.{name}"] = parameters(member) if inspect.ismethod(member) else None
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
