"""One transition from mesh to mesh: searched for on the coarsest, and followed on the others."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from ..action.horizon import settled
from ..action.refinement import mesh_sequence
from ..action.supervisor import Supervisor
from ..action.trajectory import interpolated, spaces_on
from ..algebra.discretisation import Discretisation
from ..checks.outcome import failure
from ..dynamics.controller import EFFORTS
from ..dynamics.landscape import survey
from ..dynamics.linear import is_resolved
from ..placement.meshes import MeshDescription
from ..placement.pool import TaskPool
from ..runtime.errors import InputError, SolverError
from ..runtime.limits import OutOfTime, enforced, share_memory
from ..runtime.parallel import in_step, together
from .events import to_event
from .exits import ExitSearch
from .findings import FoundLeg, FoundRoute, findings
from .guesses import RouteGuess, as_guess, continued, followed, mechanisms
from .meshes import MeshCheck, mesh_check
from .options import EXITS
from .request import Request
from .routes import Route, cheapest
from .saved import Checkpoint
from .state import SearchState
from .unfinished import SearchSoFar
from .unsteady import as_crossed


@dataclass
class MeshSequence:
    """Collective on the model's ranks. Only those that hold a mesh hold what was found on it.

    A route from a `near` value of a parameter is continued, in place of the search. `mechanisms`
    then has such guesses for the next value, on the mesh of the search.
    """

    request: Request
    supervisor: Supervisor
    resume: bool
    share: bool
    near: RouteGuess | None = None
    mechanisms: list[RouteGuess] = field(default_factory=list)
    _near: RouteGuess | None = None
    _guess: RouteGuess | None = None
    _dearer: tuple[FoundLeg, ...] = ()  # mechanisms that stay on the mesh of the search
    _so_far: list[tuple[SearchSoFar | None, bool]] = field(default_factory=list)  # and if last

    def run(self, stack: contextlib.ExitStack) -> FoundRoute | None:
        """At a time limit, the best checked route on the finest mesh that has one."""
        comm = self.request.model.domain.comm
        try:
            return self._on_all(stack)
        except OutOfTime:
            self.supervisor.journal.stage = "out of time, checking the path"
            for so_far, last in reversed(self._so_far):
                with in_step(comm), enforced(False):
                    found = so_far.best(last) if so_far else None
                if comm.bcast(found is not None):
                    copy = so_far and so_far.search.flow.discrete.comm.size == 1 and comm.rank
                    return None if copy else found
            raise

    def handed_out(
        self, works: bool, stack: contextlib.ExitStack
    ) -> Callable[[], FoundRoute | None]:
        """`run` on one mesh that is copied, as a call that needs only each rank that `works`."""
        fine, coarse, pool = self.request.place(self.share, stack, None, works)
        self._near = interpolated(self.request.model.domain.comm, self.near, spaces_on(fine))
        self._so_far = [(None, True)]

        def run() -> FoundRoute | None:
            found = self._found(fine, coarse, pool, None, True) if fine else None
            if pool.comm.rank:  # one copy is enough
                found, self.mechanisms = None, []
            return found

        return run

    def _on_all(self, stack: contextlib.ExitStack) -> FoundRoute | None:
        model = self.request.model
        meshes = mesh_sequence(model, self.request.forms)
        for mesh in meshes:
            try:
                found = self._on(mesh, stack, announce=True)
            except (SolverError, InputError) as error:
                self.supervisor.journal.say(f"  This mesh is left out. {error}")
                self._guess = None
            else:
                if model.domain.comm.bcast(found is not None and self._guess is None):
                    break  # what moves cannot be followed, from this mesh or from the next
        return self._on(None, stack, announce=bool(meshes))

    def _on(
        self, mesh: MeshDescription | None, stack: contextlib.ExitStack, announce: bool
    ) -> FoundRoute | None:
        home = self.request.model.domain
        if announce:
            self.supervisor.journal.say(f"On {(mesh or home.layout).cell_count} cells:")
        fine, coarse, pool = self.request.place(self.share, stack, mesh)
        guess, self._guess = interpolated(home.comm, self._guess, spaces_on(fine)), None
        if not home.comm.bcast(guess is not None):
            self._near = interpolated(home.comm, self.near, spaces_on(fine))
        # What a time limit may yet need: the search on this mesh, and that on the one before.
        kept = self._so_far[-1:] if self.supervisor.journal.time_limit else []
        self._so_far = [*kept, (None, mesh is None)]
        with in_step(home.comm), enforced(pool.comm.size == 1):
            found = self._found(fine, coarse, pool, guess, mesh is None) if fine else None
        if fine and fine.comm.size == 1 and home.comm.rank:  # one copy is enough
            found, self._guess, self._dearer, self.mechanisms = None, None, (), []
        return found

    def _found(
        self,
        fine: Discretisation,
        coarse: Discretisation | None,
        pool: TaskPool,
        guess: RouteGuess | None,
        last: bool,
    ) -> FoundRoute | None:
        request, supervisor, checkpoints = (
            self.request,
            self.supervisor,
            self.supervisor.checkpoints,
        )
        share_memory(fine.comm, pool.comm)
        content = checkpoints.read(fine.comm) if checkpoints and self.resume and not guess else None
        states, saved = request.values(fine), Checkpoint(content) if content else None
        if not (last or guess):
            resolved = all(is_resolved(fine, u) for u in states if u is not None)
            if not resolved or (saved and saved.cells != fine.domain.layout.cell_count):
                return None
        for steps in EFFORTS:
            supervisor.journal.stage = "finding the attractors"
            with together(pool.comm), enforced():
                land = survey(fine, *states, steps, request.end_travels)
            search = ExitSearch(
                land, SearchState(land.basins.flow, pool, supervisor), request.tolerance
            )
            route, found = self._route(search, coarse, guess, saved, last)
            if all(check.passed for check in found.outcome.checks):
                break
            supervisor.journal.say(f"  {failure(found.outcome.checks)}")
            saved = None
        self._guess = None if last else as_guess(search, route)
        return replace(found, others=(*found.others, *self._dearer))

    def _route(
        self,
        search: ExitSearch,
        coarse: Discretisation | None,
        guess: RouteGuess | None,
        saved: Checkpoint | None,
        last: bool,
    ) -> tuple[Route, FoundRoute]:
        state, journal = search.state, self.supervisor.journal
        so_far = SearchSoFar(search)
        self._so_far[-1] = so_far, last

        def checked(route: Route) -> FoundRoute:
            so_far.route, journal.stage = route, "checking the path"
            with enforced(False):
                return findings(search, route, last)

        if guess:
            journal.stage = "following the route onto a finer mesh"
            state.saves = False  # a checkpoint is of the mesh that is searched
            if route := followed(search, guess, self.request.level):
                return route, checked(route)
            journal.say("  The coarser mesh's route is not to be found here; searching anew.")
            state.climbs, state.saves = {}, True
        if saved:
            state.climbs, self.resume = saved.climbs(search.flow), False
            journal.resume(saved.seconds, state.sweeps)
        journal.stage = "searching for edge states"
        so_far.route = _cheapest(search, self.request, None if guess else self._near)
        route = _refined(search, so_far.route, coarse)
        found, self.mechanisms = checked(route), mechanisms(search, route)
        self._dearer = () if last else _dearer(found)
        return route, found


def _dearer(found: FoundRoute) -> tuple[FoundLeg, ...]:
    """The other mechanisms that are not followed."""
    return tuple(
        other
        for other in found.others
        if not other.same_end or other.action >= EXITS.rival * found.legs[other.number].action
    )


def _cheapest(search: ExitSearch, request: Request, near: RouteGuess | None) -> Route:
    if near:
        return continued(search, near, request.level)
    if request.level:
        return to_event(search, request.level)
    return cheapest(search, search.land.goal or search.land.home)


def _refined(search: ExitSearch, route: Route, coarse: Discretisation | None) -> Route:
    """With the horizon and the steps of each leg refined, and its errors."""
    state, exits = search.state, {exit.name: exit for exit in route.legs}

    def finish(name: str) -> None:
        core, search.journal.stage = search.core(exits[name]), "refining the cheapest path"
        begun, check = state[name], MeshCheck()
        if coarse and begun.error.horizon is not None:  # so that the path will most likely stay
            check = mesh_check(state, exits[name], coarse)
        iterate = settled(core, replace(begun, checked=begun.checked or check.is_minimum))
        if coarse and (begun.error.horizon is None or iterate.z is not begun.z):
            check = mesh_check(state, exits[name], coarse)
        core.observer.finished_round(core.refined(iterate).with_error(mesh=check.error))

    state.map(finish, list(exits))
    state.offer(force=True)
    return replace(route, legs=tuple(as_crossed(search, exit) for exit in route.legs))
