"""The fields that a picture shows: some of a series' own, and functions of them."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ..domains.fields import Field, fields, local_size
from ..runtime.errors import InputError, one_of
from ..runtime.parallel import together
from ..series.frames import Frames
from .flows import velocities

type Formula = Callable[..., Any]
type Choice = str | Mapping[str, Formula] | Sequence[str | Mapping[str, Formula]]
type Selection = dict[str, Formula | None]  # None stands for the field of that name

_USAGE = 'fields takes names, and functions of the fields by name: ["a", {"|a|": lambda a: abs(a)}]'


def selection(names: Sequence[str], choice: Choice | None, hidden: Sequence[int] = ()) -> Selection:
    """A user's choice, checked. The default is all of `names` but the `hidden` ones."""
    if choice is None:
        return {name: None for i, name in enumerate(names) if i not in hidden}
    chosen: Selection = {}
    for item in choice if isinstance(choice, list | tuple) else [choice]:
        if isinstance(item, str):
            chosen[one_of("field", item, names)] = None
        elif isinstance(item, Mapping) and all(map(_is_formula, item.values())):
            chosen |= {str(name): formula for name, formula in item.items()}
        else:
            raise InputError(f"{_USAGE}. It cannot use {item!r}.")
    if not chosen:
        raise InputError(f"{_USAGE}. It needs at least one.")
    return chosen


def _is_formula(value: object) -> bool:
    """A UFL expression can be called too, and a ufunc has no names for its arguments."""
    return callable(value) and not isinstance(value, ufl.core.expr.Expr | np.ufunc)


def select(series: Frames, chosen: Selection) -> Frames:
    """A function of the fields is taken at the nodes of the richest element. Collective."""
    if tuple(chosen) == series.names and not any(chosen.values()):
        return series
    own = dict(zip(series.names, fields(series.space)))
    richest = max(own.values(), key=lambda f: (f.element.discontinuous, f.element.degree))
    elements = [(richest if formula else own[name]).element for name, formula in chosen.items()]
    space = fem.functionspace(series.space.mesh, _joined(series, list(chosen), elements))
    array = np.zeros((len(series.times), local_size(space)))
    with together(series.comm):
        for (name, formula), target in zip(chosen.items(), fields(space)):
            if formula:
                given = {key: _at_nodes(series, field, target) for key, field in own.items()}
                array[:, target.representatives[0]] = _evaluate(name, formula, given)
            else:
                array[:, target.representatives[0]] = _at_nodes(series, own[name], target)
    signed = series.signed and not any(chosen.values())
    return Frames(space, series.times, array, list(chosen), signed, series.boundary)


def _joined(series: Frames, names: list[str], elements: list[Any]) -> Any:
    """One element for all, in which a velocity that is chosen whole stays a vector."""
    if elements[0].is_real:
        return basix.ufl.real_element(series.space.mesh.basix_cell(), (len(elements),))
    vectors = [list(series.names[part]) for part in velocities(series)]
    parts, first = [], 0
    while first < len(names):
        size = next((len(v) for v in vectors if names[first : first + len(v)] == v), 1)
        scalar = elements[first]
        parts.append(basix.ufl.blocked_element(scalar, (size,)) if size > 1 else scalar)
        first += size
    return basix.ufl.mixed_element(parts) if len(names) > 1 else parts[0]


def _at_nodes(series: Frames, field: Field, target: Field) -> np.ndarray:
    """A field's values at the nodes of another on the same mesh, as (times, nodes)."""
    _, cells, nodes = target.representatives
    dofs = field.dofs[cells]
    if field.element == target.element:
        return series.array[:, dofs[np.arange(len(nodes)), nodes]]
    basis = field.basis(target.nodes)[nodes]
    return np.array([(row[dofs] * basis).sum(1) for row in series.array])


def _evaluate(name: str, formula: Formula, given: dict[str, np.ndarray]) -> np.ndarray:
    """Arguments are matched by name, and `*fields` gets them all."""
    wanted = inspect.signature(formula).parameters.values()
    if any(p.kind is p.VAR_POSITIONAL for p in wanted):
        values = formula(*given.values())
    else:
        needed = [p.name for p in wanted if p.name in given or p.default is p.empty]
        values = formula(**{key: given[one_of("field", key, given)] for key in needed})
    values, shape = np.asarray(values), next(iter(given.values())).shape
    if values.shape != shape or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise InputError(
            f"The function for {name!r} gets NumPy arrays of the fields' values, and must return "
            "one finite real number for each value."
        )
    return values
