"""One transition from mesh to mesh: searched for on the coarsest, and followed on the others."""

import contextlib
from dataclasses import dataclass

from ..algebra.discretisation import Discretisation
from ..dynamics.landscape import survey
from ..dynamics.linear import is_resolved
from ..placement.meshes import MeshDescription
from ..placement.pool import TaskPool
from ..results.storage import Content
from ..runtime.errors import InputError, SolverError
from ..runtime.parallel import in_step
from ..solving.checkpoints import Checkpoints
from ..solving.journal import Journal
from ..solving.run import Monitor
from .events import to_event
from .exits import Explorer
from .ledger import Ledger
from .meshes import mesh_error
from .push import crossing
from .report import carried, findings
from .request import Request
from .routes import Route, cheapest
from .trails import RIVAL, followed, trail


@dataclass
class Ladder:
    """Collective on the model's ranks. Only those that hold a mesh hold what was found on it."""

    request: Request
    journal: Journal
    checkpoints: Checkpoints | None
    resume: bool
    share: bool
    monitor: Monitor | None
    _trail: Content | None = None
    _dearer: tuple[Content, ...] = ()  # mechanisms that stay on the mesh of the search

    def climb(self, stack: contextlib.ExitStack) -> Content | None:
        comm, meshes = self.request.model.domain.comm, self.request.coarser_meshes()
        for mesh in meshes:
            try:
                found = self._rung(mesh, stack, announce=True)
            except (SolverError, InputError) as error:
                self.journal.say(f"  This mesh is left out. {error}")
                self._trail = None
            else:
                if comm.bcast(found is not None and self._trail is None):
                    break  # what moves cannot be followed, from this mesh or from the next
        return self._rung(None, stack, announce=bool(meshes))

    def _rung(
        self, mesh: MeshDescription | None, stack: contextlib.ExitStack, announce: bool
    ) -> Content | None:
        model = self.request.model
        if announce:
            self.journal.say(f"On {(mesh or model.domain.layout).cell_count} cells:")
        fine, coarse, pool = self.request.place(self.share, stack, mesh)
        guide, self._trail = carried(model, self._trail, fine), None
        with in_step(model.domain.comm):
            found = self._found(fine, coarse, pool, guide, mesh is None) if fine else None
        if fine and fine.comm.size == 1 and model.domain.comm.rank:  # one copy is enough
            found, self._trail, self._dearer = None, None, ()
        return found

    def _found(
        self,
        fine: Discretisation,
        coarse: Discretisation | None,
        pool: TaskPool,
        guide: Content | None,
        last: bool,
    ) -> Content | None:
        request, checkpoints = self.request, self.checkpoints
        states, cells = request.values(fine), fine.domain.layout.cell_count
        saved = checkpoints.read(fine.comm) if checkpoints and self.resume and not guide else None
        if not (last or guide):
            resolved = all(is_resolved(fine, u) for u in states if u is not None)
            if not resolved or (saved and saved.get("cells") != cells):
                return None
        land = survey(fine, *states)

        def explore(saves: bool) -> Explorer:
            ledger = Ledger(land.basins.flow, pool, self.journal, checkpoints, self.monitor, saves)
            return Explorer(land, ledger, request.tolerance)

        if guide and (outcome := followed(explorer := explore(False), request, guide)):
            found = findings(explorer, *outcome)
        else:
            if guide:
                self.journal.say(
                    "  The coarser mesh's route is not to be found here; searching anew."
                )
            explorer = explore(True)
            if saved:
                explorer.ledger.restore(saved)
                self.resume = False
            found = findings(explorer, *(outcome := _searched(explorer, request, coarse)))
            self._dearer = () if last else _dearer(found)
        self._trail = None if last else trail(explorer, outcome[0])
        others = found["others"]
        others |= {str(len(others) + k): other for k, other in enumerate(self._dearer)}
        return found


def _dearer(content: Content) -> tuple[Content, ...]:
    """The other mechanisms that are not followed."""
    return tuple(
        other
        for other in content["others"].values()
        if not other["same_end"]
        or other["action"] >= RIVAL * content["legs"][str(other["number"])]["action"]
    )


def _searched(
    explorer: Explorer, request: Request, coarse: Discretisation | None
) -> tuple[Route, list[float | None]]:
    """The cheapest route, with each leg's mesh error."""
    ledger = explorer.ledger
    if goal := explorer.land.goal:
        route = cheapest(explorer, goal)
    else:
        route = to_event(explorer, request.observable, request.threshold)
    exits = {exit.name: exit for exit in route.legs}

    def finish(name: str) -> float | None:
        exit, attempt = exits[name], ledger.kept(name)
        climb = ledger.climb(name, exit.course)
        attempt = climb.lengthened(climb.checked(attempt))
        error = mesh_error(ledger, exit, coarse) if coarse else None
        climb.refined(attempt)
        return error

    errors = ledger.map(finish, list(exits))
    ledger.offer(force=True)
    return Route(tuple(crossing(explorer, exit) for exit in route.legs), route.others), errors
