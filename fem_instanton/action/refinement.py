"""Finer steps and meshes, and Richardson's estimate of the error that they leave."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np
import ufl

from ..domains.fields import scalar_elements
from ..placement.meshes import SMALL, MeshDescription, coarser_mesh, unknowns
from ..statement.integrals import with_inner
from ..statement.model import Model
from .status import ErrorBudget

HALVED_STEP = 4  # the ratio of the errors of two steps, as the schemes have order 2


class Estimate(Protocol):
    @property
    def action(self) -> float: ...
    @property
    def error(self) -> ErrorBudget: ...


def richardson(fine: float, coarse: float, ratio: float) -> float:
    """The error of `fine`, if that of `coarse` is `ratio` times as large."""
    return (coarse - fine) / (ratio - 1)


def refine_steps[E: Estimate](halvings: Iterable[E], tolerance: float, confirm: bool = False) -> E:
    """The first of `halvings`, each with half the last one's step, that is within `tolerance`.

    Failing that, the last. Two coarse grids can agree by chance, and `confirm` asks for three.
    """
    before = np.inf
    for estimate in halvings:
        error = np.inf if estimate.error.steps is None else abs(estimate.error.steps)
        allowed = tolerance * estimate.action
        if error <= allowed and not (confirm and before > HALVED_STEP**2 * allowed):
            break
        before = error
    return estimate


def mesh_sequence(
    model: Model, forms: list[ufl.Form], finer: MeshDescription | None = None
) -> list[MeshDescription]:
    """Meshes below `finer` or the model's own, down to a small one; coarsest first. Collective."""
    meshes: list[MeshDescription] = []
    while model.domain.mesh.topology.dim > 1 and unknowns(model, finer) > SMALL:
        if not (finer := coarser_mesh(model, forms, finer)):
            break
        meshes.insert(0, finer)
    return meshes


def mesh_order(model: Model, observable: ufl.Form | None = None, at_rest: bool = False) -> int:
    """That of the action's error in the cell size. `at_rest`: the path ends at an invariant set."""
    if observable is not None:  # one on a boundary or at a point asks for a rough noise
        return 2 if all(form.integrals_by_type("cell") for form in with_inner(observable)) else 1
    degree = min(element.degree for element, _ in scalar_elements(model.state.ufl_element()))
    return 4 if at_rest and degree > 1 else 2


def spacing_ratio(model: Model, fine: int, coarse: int) -> float:
    """That of the cells' sizes on two meshes of the model, which have so many cells."""
    grid = model.domain.layout.grid
    while grid and grid.cell_count > fine and grid.halved() != grid:
        grid = grid.halved()
    if grid and (grid.cell_count, grid.halved().cell_count) == (fine, coarse):
        ratios = np.divide(grid.counts, grid.halved().counts)  # a thin box halves few directions
        return float(ratios[ratios > 1].min(initial=2))
    return (fine / coarse) ** (1 / model.domain.mesh.topology.dim)
