"""The error that the mesh makes in a climb's action, from the same climb on a coarser one."""

from dataclasses import replace

import numpy as np

from ..algebra.discretisation import Discretisation
from ..domains.fields import scalar_elements
from ..dynamics.basins import Basins, Saddle
from ..dynamics.flow import Flow
from ..dynamics.metric import Metric
from ..dynamics.orbits import Orbit
from ..runtime.errors import InputError, SolverError
from ..series.frames import carry
from .aims import Aim, AtLevel
from .exits import Exit
from .ledger import Ledger, arrays_of, noises_of, path_of
from .timing import Retiming


def mesh_error(ledger: Ledger, exit: Exit, coarse: Discretisation) -> float | None:
    """None if the coarser mesh has no such climb."""
    try:
        return _mesh_error(ledger, exit, coarse)
    except (SolverError, InputError):  # it may also be too coarse for a pair of elements
        return None


def _mesh_error(ledger: Ledger, exit: Exit, coarse: Discretisation) -> float | None:
    fine, attempt, course = ledger.flow, ledger.kept(exit.name), exit.course

    def moved(orbit: Orbit) -> Orbit:
        frames = carry(coarse.comm, fine.frames(orbit), coarse.space)
        assert frames
        frames.array[:, coarse.fixed] = coarse.fixed_values[0]
        return Orbit(orbit.times, frames.array)

    home, aim = replace(course.home, orbit=moved(course.home.orbit)), course.aim
    flow = Flow(coarse, home.state, Metric(coarse, fine.metric.scales))
    noises = list(noises_of(fine, attempt).values())
    path, z = arrays_of(flow, attempt.grid, path_of(fine, attempt), noises)
    if home.kind == "steady state":
        if not (rest := Basins(flow).rest_near(home.state, 0.2)) or isinstance(rest, Saddle):
            return None
        home, path[0] = rest, rest.state
    if not isinstance(aim, AtLevel):
        aim = replace(aim, orbit=moved(aim.orbit))
        if aim.orbit.steady:
            if not isinstance(saddle := Basins(flow).rest_near(aim.orbit.states[0], 0.3), Saddle):
                return None
            aim = replace(aim, orbit=Orbit.resting(saddle.state))
    climb = ledger.climb(
        f"{exit.name} coarser", replace(course, home=home, past=home.orbit, aim=aim), flow
    )
    guess = replace(attempt, path=path, z=z)
    other = climb.retimed(guess, [Retiming.waiting(attempt.grid)], attempt.grid)
    ratio = error_ratio(fine.discrete, coarse.domain.layout.cell_count, aim)
    return abs(other.action - attempt.action) / (ratio - 1)


def error_ratio(fine: Discretisation, cells: int, aim: Aim) -> float:
    """That of the error on the next coarser mesh, which has so many `cells`, to that on this."""
    layout = fine.domain.layout
    spacing = (layout.cell_count / cells) ** (1 / fine.mesh.topology.dim)
    if grid := layout.grid or fine.model.domain.layout.grid:
        ratios = np.divide(grid.counts, grid.halved().counts)
        spacing = ratios[ratios > 1].min(initial=2)
    degree = min(element.degree for element, _ in scalar_elements(fine.space.ufl_element()))
    order = 4 if degree > 1 else 2
    if isinstance(aim, AtLevel):  # one on a boundary or at a point asks for a rough noise
        order = 2 if aim.observable.integrals_by_type("cell") else 1
    return spacing**order
