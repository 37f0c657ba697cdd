"""What `transition` is asked, and its way to the working ranks."""

import contextlib

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..action.destinations import AtLevel
from ..action.findings import digest
from ..algebra.discretisation import Discretisation, is_movable
from ..algebra.equations import Equations
from ..domains.domain import Domain
from ..domains.fields import fields
from ..domains.states import State, as_function
from ..dynamics.forced.period import discretise_forced
from ..placement.meshes import SMALL, MeshDescription, coarser_mesh, unknowns
from ..placement.pool import TaskPool
from ..placement.ranks import own_copy, place, ranks_for
from ..runtime.parallel import bounds, cores, split
from ..statement.ends import Event
from ..statement.model import Model
from ..statement.problem import observable


class Request:
    """The user's arguments, checked."""

    def __init__(
        self,
        model: Model,
        start: State,
        end: State | Event,
        tolerance: float,
        period: float | None = None,
        end_travels: bool = False,
        equations: Equations | None = None,
    ) -> None:
        self.model, self.tolerance, self.ends = model, tolerance, (start, end)
        self.end_travels = end_travels  # as in `survey`
        self.equations = equations or Equations(model)  # whose forms a curve derives only once
        # A forcing whose amplitude is a literal 0 has left the forms, and any period will do.
        self.period = None if model.forms.autonomous else period
        space = model.state.function_space
        self.states = [as_function(space, start, "The start state")]
        self.level: AtLevel | None = None
        if isinstance(end, Event):
            self.level = AtLevel(0.0, observable(model, end), end.threshold)
        else:
            self.states.append(as_function(space, end, "The end state"))
        self.forms = [self.level.observable] if self.level else []
        model.forms.require_forcing()

    def parameters(self) -> dict[str, float]:
        threshold = {"threshold": self.level.threshold} if self.level else {}
        period = {"period": self.period} if self.period else {}
        return {"tolerance": self.tolerance} | threshold | period

    def identity(self) -> dict[str, object]:
        """What a checkpoint must share with this request."""
        facts = {"task": "a transition", "mesh cells": self.model.domain.layout.cell_count}
        ends = {name: _outline(state) for name, state in zip(("the start", "the end"), self.states)}
        return facts | self.parameters() | ends | {"the digest": digest(self.model, *self.forms)}

    def values(self, discrete: Discretisation) -> tuple[np.ndarray, np.ndarray | None]:
        """Those of the start, and of the end unless that is an event."""
        start, *end = map(discrete.state, self.states)
        return start, end[0] if end else None

    def is_copied(self, share: bool) -> bool:
        """Whether each rank that works takes a whole copy of the model's own mesh."""
        ranks = ranks_for(self.model, self.model.domain.layout.cell_count, self.forms, share)
        return ranks == 1 and is_movable(self.model, self.forms)

    def place(
        self,
        share: bool,
        stack: contextlib.ExitStack,
        mesh: MeshDescription | None,
        works: bool | None = None,
    ) -> tuple[Discretisation | None, Discretisation | None, TaskPool]:
        """The model on `mesh`, or else on its own and a coarser one, for the ranks that work.

        A copy goes to one rank for each core, unless each rank says whether it `works`.
        """
        model, home = self.model, self.model.domain
        comm, equations = home.comm, self.equations
        coarser = None if mesh else coarser_mesh(model, self.forms)
        ranks = ranks_for(model, (mesh or home.layout).cell_count, self.forms, share)

        def on(domain: Domain | None) -> Discretisation | None:
            return discretise_forced(equations, domain, self.forms, self.states, self.period)

        # Whole runs are shared out better than the cells of a mesh that is small enough to search.
        copied = mesh and not share and unknowns(model, mesh) <= SMALL
        if not copied and (ranks > 1 or not is_movable(model, self.forms)):
            fine = on(place(home, ranks, mesh))
            return (
                fine,
                on(place(home, ranks, coarser)) if coarser else None,
                TaskPool(MPI.COMM_SELF),
            )
        works = comm.rank < cores(comm) if works is None else works
        workers = split(comm, int(works))
        stack.callback(workers.Free)
        fine = on(own_copy(home, works, mesh))
        return fine, on(own_copy(home, works, coarser)) if coarser else None, TaskPool(workers)


def _outline(state: fem.Function) -> str:
    """Each field's range, which tells states apart in the same way on any ranks."""
    comm, ranges = state.function_space.mesh.comm, []
    for field in fields(state.function_space):
        low, high = bounds(comm, state.x.array[field.dofs].ravel())
        ranges.append(f"{low:.6g} to {high:.6g}")
    return ", ".join(ranges)
