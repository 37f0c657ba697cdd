"""The climbs that bear on the mean time of a forced transition, and their mirror images."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from ...action.forced import ForcedAction, ForcedProblem
from ...action.grids import TimeGrid
from ...action.iterate import Iterate
from ...action.journal import Journal
from ...action.minimum import Observer
from ...algebra.discretisation import Discretisation
from ...checks.outcome import Check
from ...checks.symmetry import RandomStates, SymmetryCheck
from ...domains.interpolation import in_time
from ...dynamics.forced.basins import ForcedLandscape, forced_survey
from ...dynamics.shifts import Move
from ...runtime.errors import SolverError
from ...transitions.forced.meshes import ForcedGuess
from ...transitions.forced.search import nearest_edge, tracked
from ..crossing import Mechanism
from ..escape import Accuracy, Escape
from ..kinks import KINK, crosses_a_kink
from ..options import NETWORK, PATHS
from ..routes import SAMPLE, Channel, Findings, LegGuess
from ..symmetries import Symmetries
from .formula import ForcedFormula

_PHASES = (
    0,
    0.19,
    0.43,
    0.71,
)  # in turns, at which a symmetry must hold; no harmonic vanishes at all
_ALIKE = 0.15  # of the way to the edge: two searches of one climb differ by less, for its phase


@dataclass(frozen=True)
class ForcedMechanism:
    """All that `rate` and `Continuum` ask of a `Mechanism`."""

    escape: Escape
    guess: ForcedGuess
    step_error: tuple[float, float]
    checks: tuple[str, ...] = (ForcedFormula.check, SymmetryCheck.name)
    balance: None = None

    def on(self, discrete: Discretisation, accuracy: Accuracy, journal: Journal) -> Escape:
        core, iterate = self.guess.minimised(discrete, Observer())
        formula = ForcedFormula(core, _symmetries(core, iterate).torus, journal)
        escape = formula.escape(iterate, accuracy, self.step_error)
        if escape.symmetries != self.escape.symmetries:
            raise SolverError("The path has other symmetries there.")
        return escape


def forced_channels(
    discrete: Discretisation,
    climbs: list[LegGuess],
    ends: np.ndarray,
    steps: int,
    accuracy: Accuracy,
    journal: Journal,
) -> Findings:
    """Those of a leg and its rivals, between two `ends`. `steps` are as in `forced_survey`."""
    assert discrete.period
    land, found = forced_survey(discrete, discrete.period, ends[0], ends[1], steps), Findings()
    assert land.goal
    edges, seen = tracked(land, land.home, land.goal).found, list[tuple[float, np.ndarray]]()
    for leg in climbs:
        if not leg.same_end:
            if leg.action < NETWORK.likely * climbs[0].action:
                raise SolverError(f"A way to another attractor is as likely as the route.{SAMPLE}")
            continue
        top = leg.trajectory.path.times[-1]
        if not (edge := nearest_edge(land.basins.flow.metric, edges, top, leg.edge.array[0])):
            raise SolverError("The result's edge state is no periodic orbit of this model.")
        problem = ForcedProblem(land.home, edge, PATHS.first_tolerance, land.forcing_steps)
        core, iterate = _given(land, problem, leg)
        symmetries = _symmetries(core, iterate)
        if any(_is_copy(core, iterate, symmetries, *other) for other in seen):
            continue
        formula = ForcedFormula(core, symmetries.torus, journal)
        formula.tighten(accuracy, iterate.action)
        iterate = formula.polished(iterate)
        step_error = formula.step_error(iterate, accuracy)
        escape = formula.escape(iterate, accuracy, step_error)
        times, marks = _marks(core, iterate)
        images = symmetries.images(np.vstack([iterate.path[0], marks]), ends[1], len(climbs))
        if images.aside:
            raise SolverError(f"A mirror image of the route leads to another attractor.{SAMPLE}")
        seen += [(times[1], image[1:]) for image in images.onward]
        mechanism = ForcedMechanism(escape, ForcedGuess.of(core, iterate), step_error)
        action = leg.action if leg is climbs[0] else None
        found.channels.append(Channel(0, 1, cast(Mechanism, mechanism), len(images.onward), action))
        if crosses_a_kink(discrete, iterate.path, iterate.phase + iterate.grid.times):
            found.tell(KINK)
        if escape.fine.rises.max() < escape.reference:
            found.tell(
                "The action hardly depends on the phase of crossing, which is thus nearly a zero "
                "mode. The rate is the average over all phases.",
                loudly=False,
            )
    return found


def _given(
    land: ForcedLandscape, problem: ForcedProblem, leg: LegGuess
) -> tuple[ForcedAction, Iterate]:
    strobe, times = land.basins.strobe, leg.trajectory.path.times
    rows, z = leg.trajectory.arrays(strobe.flow.template)
    grid, phase = TimeGrid(times - times[0], strobe.implicit), times[0] % strobe.period
    return ForcedAction(strobe, problem, Observer()), Iterate(grid, rows, z, leg.action, phase)


def _marks(core: ForcedAction, iterate: Iterate) -> tuple[np.ndarray, np.ndarray]:
    """The times at which some shares of the action are spent, and the states then."""
    spent = np.cumsum([0, *core.flow.metric.sum(np.einsum("ni,ni->n", iterate.z, iterate.z))])
    times = np.interp(np.array(PATHS.marks[1:]) * spent[-1], spent, iterate.grid.times)
    return iterate.phase + times, in_time(iterate.grid.times, iterate.path, times)


def _is_copy(
    core: ForcedAction, iterate: Iterate, symmetries: Symmetries, time: float, marks: np.ndarray
) -> bool:
    """Whether a climb is, but for its phase, that with these `marks`, which crosses at `time`."""
    shift = round((time - _marks(core, iterate)[0][1]) / iterate.grid.dts[0])
    own, norm = _marks(core, core.shifted(iterate, shift))[1], core.flow.metric.norm
    gap = norm(symmetries.torus.aligned(own, marks) - marks).max()
    return bool(gap < _ALIKE * norm(iterate.path[-1] - iterate.path[0]))


def _symmetries(core: ForcedAction, iterate: Iterate) -> Symmetries:
    """Those that hold at every phase."""
    assert core.edge
    flow, checks = core.flow, dict[float, Callable[[Move], Check]]()
    orbits = [core.orbit(of, iterate.grid) for of in (core.home, core.edge)]
    for time in core.period * np.array(_PHASES):
        flow.discrete.time.value = time
        ends = np.vstack([orbit.at(np.array([time])) for orbit in orbits])
        checks[time] = SymmetryCheck(
            flow.template, RandomStates(flow.discrete, ends, flow.metric.scales)
        )

    def check(move: Move) -> Check:
        for flow.discrete.time.value, at_that_time in checks.items():
            if not (outcome := at_that_time(move)).passed:
                break
        return outcome

    return Symmetries(flow, orbits[0].states[0], orbits[1].states[0], check)
