"""A rate in the limit of fine meshes, by Richardson's extrapolation.

The action's error has the order of the elements. That of the factor comes from the modes that a
mesh lacks, and has first order in the cell size under a rough noise.

A smooth noise stirs few modes, which coarser meshes have too. These then stand in for a large one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..action.journal import Journal
from ..action.refinement import mesh_order, spacing_ratio
from ..action.trajectory import interpolated, spaces_on
from ..algebra.equations import Equations
from ..domains.states import State
from ..dynamics.forced.period import discretise_forced
from ..placement.meshes import SMALL, MeshDescription, coarser_mesh, unknowns
from ..placement.ranks import place, ranks_for
from ..placement.refinement import finer_mesh
from ..runtime.errors import InputError, SolverError
from ..runtime.parallel import bounds, in_step
from ..statement.model import Model
from .crossing import Mechanism
from .escape import Accuracy, Escape
from .options import MESHES, PATHS

_SCATTER = "The random probes and the time step allow no better."
_DIVERGES = "It does not converge with the mesh."
_TOO_ROUGH = " In 2D and 3D, white noise may be too rough for a mean time to have a limit."


@dataclass(frozen=True)
class Limit:
    """An extrapolated rate, and the `obstacle` to a better one. Its error may be infinite."""

    escape: Escape
    obstacle: str = ""


class Continuum:
    """Takes a mechanism to other meshes. Collective on the model's ranks.

    `mechanism` is None on the ranks that hold no part of it. All have its `escape`, and know
    whether it is `exact`, and so needs no path. `first` is any state of the model.
    It is on the first of some `stand_ins`, if any. `known` is the action that the transition has
    found on the model's mesh, with its whole error.
    """

    def __init__(
        self,
        model: Model,
        first: State,
        mechanism: Mechanism | None,
        all_ranks: bool,
        journal: Journal,
        period: float | None = None,
        stand_ins: Sequence[MeshDescription] = (),
        known: tuple[float, float] | None = None,
    ) -> None:
        self._period, self._stand_ins, self._known = period, stand_ins, known if stand_ins else None
        self._model, self._first, self._mechanism = model, first, mechanism
        self._all_ranks, self._journal, self._comm = all_ranks, journal, model.domain.comm
        self._own, self._exact = self._comm.bcast(
            mechanism and (mechanism.escape, bool(mechanism.balance))
        )
        self._levels: dict[float, Escape] = {}  # by the cell size, over that of the model's mesh
        bulk = (
            s.kind == "white" and s.measure.integral_type() == "cell" for s in model.forms.sources
        )
        self._doubtful = model.domain.mesh.topology.dim > 1 and any(bulk)
        self._obstacle = ""

    def limit(self, accuracy: Accuracy) -> Limit:
        """To the `accuracy` if it has an ε. Else only as far as it takes to know the error."""
        model, self._accuracy = self._model, accuracy
        if unknowns(model) == len(model.names):
            return Limit(self._own, _SCATTER)
        if self._exact:
            self._add(None, 1.0)
        elif self._stand_ins:
            self._ascend()
        elif self._doubtful and not accuracy.epsilon:
            return self._unknown("Give `epsilon` to have it tried on finer meshes.")
        else:
            self._levels[1.0] = self._own
            self._coarsen(self._fewest)
        self._refine()
        self._coarsen(self._fewest)
        if len(self._levels) < 2 + self._doubtful:
            return self._unknown(self._obstacle)
        return (
            Limit(self._extrapolated(), self._obstacle)
            if self._converges()
            else self._unknown(_DIVERGES)
        )

    def on_own_mesh(self) -> Escape:
        """After `limit`. Where only coarser meshes were tried, it is extrapolated from them."""
        if not self._stand_ins:
            return self._own
        if 1.0 in self._levels:
            return self._levels[1.0]
        if len(self._levels) < 2:
            return replace(self._own, error=math.inf)
        return self._extrapolated(1.0)

    def _ascend(self) -> None:
        """From the coarsest stand-in towards the model's own mesh, as far as need be."""
        cells = [mesh.cell_count for mesh in self._stand_ins]
        cells.append(self._model.domain.layout.cell_count)
        ratios = [spacing_ratio(self._model, fine, coarse) for coarse, fine in pairwise(cells)]
        spacings = [math.prod(ratios[n:]) for n in range(len(cells))]
        self._levels[spacings[0]] = self._own
        for mesh, spacing in zip([*self._stand_ins[1:], None], spacings[1:]):
            if self._is_enough():
                return
            self._add(mesh, spacing)

    @property
    def _fewest(self) -> int:
        """The meshes that it takes to know the error."""
        return MESHES.exact_meshes if self._exact else 2 + self._doubtful

    def _unknown(self, obstacle: str) -> Limit:
        best = self._levels[min(self._levels)] if self._levels else self._own
        return Limit(replace(best, error=math.inf), obstacle + _TOO_ROUGH * self._doubtful)

    def _is_enough(self) -> bool:
        epsilon = self._accuracy.epsilon
        if len(self._levels) < self._fewest:
            return False
        if not self._converges():
            return False
        if not epsilon and min(self._levels) > 1:
            return self.on_own_mesh().error <= max(
                self._accuracy.tolerance, self._scatter() * 2**0.5
            )
        return not epsilon or self._extrapolated().log_error(epsilon) <= self._accuracy.tolerance

    def _is_drowned(self) -> bool:
        """Whether the probes' error is too large, and so is most of the error."""
        error = self._extrapolated().log_error(self._accuracy.epsilon or math.inf)
        return self._scatter() > max(self._accuracy.tolerance, error / 2**0.5)

    def _refine(self) -> None:
        most, times = MESHES.path_unknowns, MESHES.path_refinements
        if self._exact:
            most, times = MESHES.exact_unknowns, MESHES.exact_refinements
        mesh, dim = None, self._model.domain.mesh.topology.dim
        for level in range(1, times + 1):
            if self._is_enough():
                return
            if len(self._levels) >= self._fewest and self._is_drowned():
                self._obstacle = _SCATTER
                return
            if unknowns(self._model, mesh) * 2**dim > most:
                self._obstacle = f"A finer mesh would have over {most} unknowns."
                return
            if not (mesh := finer_mesh(self._model, mesh)):
                self._obstacle = "The model cannot be stated on a finer mesh."
                return
            if not self._add(mesh, 0.5**level):
                return
        self._obstacle = f"The mesh was refined {times} times. Start from a finer one."

    def _coarsen(self, wanted: int) -> None:
        mesh, cells, spacing = None, self._model.domain.layout.cell_count, 1.0
        while len(self._levels) < wanted and (mesh := coarser_mesh(self._model, [], mesh)):
            spacing *= spacing_ratio(self._model, cells, cells := mesh.cell_count)
            if spacing not in self._levels and not self._add(mesh, spacing):
                return

    def _add(self, mesh: MeshDescription | None, spacing: float) -> bool:
        """Whether that mesh has the mechanism too."""
        model, escape = self._model, None
        cells = mesh.cell_count if mesh else model.domain.layout.cell_count
        domain = place(model.domain, ranks_for(model, cells, [], self._all_ranks), mesh)
        try:
            discrete = discretise_forced(Equations(model), domain, [], [self._first], self._period)
            mechanism = interpolated(self._comm, self._mechanism, spaces_on(discrete))
            with in_step(self._comm):
                if discrete and mechanism:
                    self._journal.now_and_then(f"the rate on {cells} cells")
                    accuracy = on_each_mesh(self._accuracy)
                    escape = mechanism.on(discrete, accuracy, self._journal)
        except (SolverError, InputError) as error:  # a mesh may be too coarse for its elements
            self._obstacle = f"The solver failed on {cells} cells. {error}"
            return False
        self._levels[spacing] = self._comm.bcast(escape)
        return True

    def _finest(self, count: int) -> tuple[np.ndarray, list[Escape]]:
        spacings = sorted(self._levels)[:count]
        return np.array(spacings), [self._levels[spacing] for spacing in spacings]

    def _converges(self) -> bool:
        """Whether the factor's changes from mesh to mesh shrink, as far as they can be seen."""
        if len(self._levels) < 3:
            return True
        spacings, escapes = self._finest(3)
        last, before = np.abs(np.diff([e.log_factor for e in escapes]) / np.diff(np.log2(spacings)))
        scatter = (
            0 if self._doubtful and not self._exact else math.hypot(*(e.error for e in escapes))
        )
        return bool(last <= MESHES.contraction * before + scatter)

    def _orders(self) -> tuple[list[int], list[int]]:
        """Those of the leading terms of the errors in the action and in the factor."""
        action, factor = mesh_order(self._model, at_rest=True), 1 if _is_rough(self._model) else 2
        if self._exact:
            return [action, action + 2], [factor, factor + 1, factor + 2]
        return [action], [factor]  # further terms would only multiply the probes' errors

    def _scatter(self) -> float:
        """The error that the factor's extrapolation takes over from each mesh's own."""
        spacings, escapes = self._finest(len(orders := self._orders()[1]) + 1)
        common = self._own.error if self._own.anchor else 0.0
        apart = np.sqrt([max(e.error**2 - common**2, 0) for e in escapes])
        return math.hypot(common, *_weights(spacings, orders) * apart)

    def _extrapolated(self, to: float = 0.0) -> Escape:
        """To a spacing."""
        (spacings, escapes), orders = self._finest(len(self._levels)), self._orders()
        action, action_error = extrapolate(spacings, [e.action for e in escapes], orders[0], to)
        log, error = extrapolate(spacings, [e.log_factor for e in escapes], orders[1], to)
        action_error += max(e.action_error for e in escapes)  # the steps are the same on all
        if self._known:
            # The factor's extrapolation is in as much doubt as the action's proves to be.
            known, slack = self._known
            own = extrapolate(spacings, [e.action for e in escapes], orders[0], 1.0)[0]
            error += PATHS.factor_per_action * max(abs(own - known) - slack, 0) / known
            action, action_error = min((action, action_error), self._known, key=lambda a: a[1])
        error = math.hypot(error, self._scatter(), min(MESHES.least, self._accuracy.tolerance / 4))
        return replace(
            escapes[0], action=action, log_factor=log, error=error, action_error=action_error
        )


def _is_rough(model: Model) -> bool:
    """Whether the noise is white in space or acts on a boundary, and so stirs every mode."""
    white = any(source.kind == "white" for source in model.forms.sources)
    return white or any(i.integral_type() != "cell" for i in model.forms.forcing.integrals())


def stand_ins(model: Model) -> list[MeshDescription]:
    """Coarser meshes that resolve the noise of a large model, coarsest first. Collective."""
    meshes: list[MeshDescription] = []
    mesh, dim = None, model.domain.mesh.topology.dim
    if dim == 1 or unknowns(model) <= SMALL or _is_rough(model):
        return meshes
    low, high = bounds(model.domain.comm, model.domain.mesh.geometry.x)
    box = np.sort(high - low)[-dim:].prod()
    lengths = (source.length for source in model.forms.sources if source.kind == "coloured")
    fewest = max(
        MESHES.fewest_unknowns, len(model.names) * box / min(lengths, default=np.inf) ** dim
    )
    while (mesh := coarser_mesh(model, [], mesh)) and unknowns(model, mesh) >= fewest:
        meshes.insert(0, mesh)
    return meshes


def on_each_mesh(accuracy: Accuracy) -> Accuracy:
    """What a mesh's own rate must meet, so that the extrapolated one can meet `accuracy`."""
    share = MESHES.probe_share if accuracy.epsilon else 1
    return replace(accuracy, tolerance=share * accuracy.tolerance)


def extrapolate(
    spacings: np.ndarray, values: Sequence[float], orders: list[int], to: float = 0.0
) -> tuple[float, float]:
    """The value at the spacing `to` of `values`, finest first, whose errors have these `orders`.

    Its error is judged by the limit that one mesh less would give.
    """

    def limit(first: int) -> float:
        part = slice(first, first + len(orders) + 1)
        return float(_weights(spacings[part], orders, to) @ values[part])

    before = limit(1) if len(values) > 2 else values[0]
    return limit(0), MESHES.remainder * abs(limit(0) - before)


def _weights(spacings: np.ndarray, orders: list[int], to: float = 0.0) -> np.ndarray:
    powers = np.array([0, *orders])[: len(spacings), None]
    return np.linalg.solve((spacings / spacings[0]) ** powers, (to / spacings[0]) ** powers[:, 0])
