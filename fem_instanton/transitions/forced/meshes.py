"""A forced climb on another mesh."""

from dataclasses import dataclass, replace

import numpy as np

from ...action.destinations import AtLevel
from ...action.forced import ForcedAction, ForcedProblem
from ...action.iterate import Iterate, IterateGuess
from ...action.minimum import Observer
from ...action.refinement import mesh_order, richardson, spacing_ratio
from ...action.trajectory import interpolated, spaces_on
from ...algebra.discretisation import Discretisation
from ...dynamics.controller import StepOptions
from ...dynamics.flow import Flow
from ...dynamics.forced.stroboscope import Stroboscope
from ...dynamics.metric import Metric
from ...dynamics.orbits import Orbit
from ...runtime.errors import InputError, SolverError
from ...series.frames import Frames


@dataclass(frozen=True)
class ForcedGuess:
    """A climb as the guess for any mesh. `home` and `edge` have the orbits of its `problem`."""

    problem: ForcedProblem
    climb: IterateGuess
    home: Frames
    edge: Frames | None
    outward: Frames | None
    scales: np.ndarray

    @classmethod
    def of(cls, core: ForcedAction, iterate: Iterate) -> "ForcedGuess":
        flow, problem, nothing = core.flow, core.problem, Orbit.resting(np.empty(0))
        home = replace(problem.home, orbit=nothing)
        end = core.edge and replace(core.edge, orbit=nothing, outward=np.empty(0), beyond=home)
        return cls(
            replace(problem, home=home, end=end or problem.end),
            IterateGuess.of(iterate, flow.template),
            flow.frames(core.orbit(problem.home, iterate.grid)),
            flow.frames(core.orbit(core.edge, iterate.grid)) if core.edge else None,
            flow.frames(Orbit.resting(core.edge.outward)) if core.edge else None,
            flow.metric.scales,
        )

    def minimised(
        self, discrete: Discretisation, observer: Observer
    ) -> tuple[ForcedAction, Iterate]:
        """On the mesh to which it has been `interpolated`."""
        problem, times = self.problem, self.home.times
        home = replace(problem.home, orbit=Orbit(times, self.home.array))
        if self.edge and self.outward and not isinstance(problem.end, AtLevel):
            problem = replace(
                problem,
                end=replace(
                    problem.end, orbit=Orbit(times, self.edge.array), outward=self.outward.array[0]
                ),
            )
        flow = Flow(discrete, home.state, Metric(discrete, self.scales), StepOptions())
        strobe = Stroboscope(flow, times[-1], len(times) - 1, self.climb.outline.grid.implicit)
        core = ForcedAction(strobe, replace(problem, home=home), observer)
        return core, core.minimised(self.climb.on(flow.template))


def mesh_error(
    core: ForcedAction, iterate: Iterate, coarse: Discretisation, observer: Observer
) -> float | None:
    """None if the coarser mesh has no such climb."""
    guess, end, model = ForcedGuess.of(core, iterate), core.problem.end, coarse.model
    frames = interpolated(coarse.comm, (guess.home, guess.edge, guess.outward), spaces_on(coarse))
    assert frames
    try:
        _, coarser = replace(guess, home=frames[0], edge=frames[1], outward=frames[2]).minimised(
            coarse, observer
        )
    except (SolverError, InputError):  # it may also be too coarse for a pair of elements
        return None
    cells = (discrete.domain.layout.cell_count for discrete in (core.flow.discrete, coarse))
    order = end.mesh_order(model) if isinstance(end, AtLevel) else mesh_order(model, at_rest=True)
    return richardson(iterate.action, coarser.action, spacing_ratio(model, *cells) ** order)
