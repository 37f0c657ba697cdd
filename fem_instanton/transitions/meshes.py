"""The error that the mesh makes in a climb's action, from the same climb on a coarser one."""

import contextlib
from dataclasses import dataclass, replace

from ..action.destinations import AtOrbit, AtPlane
from ..action.iterate import Iterate, IterateGuess
from ..action.minimum import MinimumAction
from ..action.refinement import richardson, spacing_ratio
from ..algebra.discretisation import Discretisation
from ..dynamics.attractors import Equilibrium, Saddle
from ..dynamics.basins import Basins
from ..dynamics.flow import Flow
from ..dynamics.metric import Metric
from ..dynamics.orbits import Orbit
from ..runtime.errors import InputError, SolverError
from ..series.frames import carry
from .exits import Exit
from .options import EXITS
from .state import SearchState


@dataclass(frozen=True)
class MeshCheck:
    """`error` is None if the coarser mesh has no such climb.

    `is_minimum` says that the climb there is so like ours that its curvature stands for ours.
    """

    error: float | None = None
    is_minimum: bool = False


def mesh_check(state: SearchState, exit: Exit, coarse: Discretisation) -> MeshCheck:
    ours, climb, is_minimum = state[exit.name], None, False
    with contextlib.suppress(SolverError, InputError):  # it may be too coarse for its elements
        climb = _coarser_climb(state, exit, coarse)
    if not climb:
        return MeshCheck()
    core, theirs = climb
    alike = abs(theirs.action / ours.action - 1) < EXITS.alike
    if alike and not (ours.checked or theirs.status.failed):
        with contextlib.suppress(SolverError):  # on the way off a saddle
            is_minimum = core.off_saddles(theirs).z is theirs.z
    cells = (discrete.domain.layout.cell_count for discrete in (state.flow.discrete, coarse))
    ratio = spacing_ratio(coarse.model, *cells) ** exit.problem.destination.mesh_order(coarse.model)
    return MeshCheck(richardson(ours.action, theirs.action, ratio), is_minimum)


def _coarser_climb(
    state: SearchState, exit: Exit, coarse: Discretisation
) -> tuple[MinimumAction, Iterate] | None:
    fine, home, destination = state.flow, exit.problem.home, exit.problem.destination

    def moved(orbit: Orbit) -> Orbit:
        frames = carry(coarse.comm, fine.frames(orbit), coarse.space)
        assert frames
        frames.array[:, coarse.fixed] = coarse.fixed_values[0]
        return Orbit(orbit.times, frames.array)

    home = replace(home, orbit=moved(home.orbit))
    translations = [moved(Orbit.resting(row)).states[0] for row in fine.metric.translations]
    flow = Flow(coarse, home.state, Metric(coarse, fine.metric.scales, translations), fine.options)
    guess = IterateGuess.of(state[exit.name], fine.template).on(flow.template)
    if home.at_rest:
        if not isinstance(
            rest := Basins(flow).rest_near(home.state, EXITS.home_reach), Equilibrium
        ):
            return None
        home, guess.path[0] = rest, rest.state
    if isinstance(destination, AtOrbit | AtPlane):
        orbit = moved(destination.orbit)
        if orbit.steady:
            saddle = Basins(flow).rest_near(orbit.states[0], EXITS.saddle_reach)
            if not isinstance(saddle, Saddle):
                return None
            orbit = Orbit.resting(saddle.state)
        destination = replace(destination, orbit=orbit)
    problem = replace(exit.problem, home=home, past=home.orbit, destination=destination)
    core = state.core(f"{exit.name} coarser", problem, flow)
    return core, core.on_grid(guess, guess.grid)
