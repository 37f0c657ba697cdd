"""The levels of a solve: each a mesh, a number of steps and the ranks that work on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem

from ..action.penalties import EventPenalty, Penalty, TargetPenalty
from ..action.refinement import mesh_sequence
from ..action.terminal import EventCondition, SoftTarget, TerminalCondition
from ..algebra.discretisation import Discretisation, discretise
from ..algebra.equations import Equations
from ..domains.domain import Domain
from ..placement.meshes import MeshDescription, coarser_mesh, is_large
from ..placement.ranks import place, ranks_for
from ..results.result import Result
from ..runtime.errors import InputError
from ..runtime.parallel import in_step
from ..series.frames import Frames, Times
from ..statement.ends import Event, Target
from ..statement.problem import Problem
from ..stepping.consistency import Projector
from ..stepping.schemes import stage_times
from ..stepping.stepper import Stepper
from ..stepping.sweeps import Sweeps

_FEWEST = 4  # steps that can be halved


@dataclass(frozen=True)
class Plan:
    """A level in outline, as all ranks know it."""

    mesh: MeshDescription | None  # a coarser one, or None for the model's own mesh
    cells: int
    steps: int
    ranks: int

    def describe(self, ranks: int) -> str:
        size = f"{self.cells} cell{'s' * (self.cells > 1)}, {self.steps} steps"
        if self.ranks < ranks:
            return f"{size}, on {self.ranks} of {ranks} ranks; the others sleep"
        return f"{size}, on {ranks} ranks" if ranks > 1 else size


def plan(problem: Problem, levels: int, share: bool) -> list[Plan]:
    """Up to `levels` levels, coarsest first. Each halves the steps, and the cells if it can."""
    model, forms = problem.model, [problem.conditions.form]
    if problem.steps is None:
        raise InputError("This needs a Problem with steps, or an instanton to take them from.")
    plans = [_on(problem, None, problem.steps, share)]
    while len(plans) < levels and plans[0].steps >= _FEWEST:
        mesh = coarser_mesh(model, forms, plans[0].mesh, is_large(model)) or plans[0].mesh
        plans.insert(0, _on(problem, mesh, (plans[0].steps + 1) // 2, share))
    return plans


def levels_below(problem: Problem, coarsest: Plan, share: bool) -> list[Plan]:
    """Those on which a large problem is small. They keep the steps."""
    meshes = mesh_sequence(problem.model, [problem.conditions.form], coarsest.mesh)
    return [_on(problem, mesh, coarsest.steps, share) for mesh in meshes]


def _on(problem: Problem, mesh: MeshDescription | None, steps: int, share: bool) -> Plan:
    cells = (mesh or problem.model.domain.layout).cell_count
    return Plan(
        mesh, cells, steps, ranks_for(problem.model, cells, [problem.conditions.form], share)
    )


class Level:
    """A problem on one mesh with one time step. It exists only on the ranks of that mesh."""

    def __init__(self, problem: Problem, discrete: Discretisation, steps: int) -> None:
        self.problem, self.discrete, self.steps, self.comm = problem, discrete, steps, discrete.comm
        self.start, self.dt = discrete.state(problem.conditions.start), problem.T / steps
        self.penalty = _penalty(discrete, problem)
        self.stepper = Stepper(discrete, problem.scheme, self.dt, self.start, exact=False)
        self.projector = Projector(self.stepper, self.start)
        self.start = self.projector(self.start)

    @cached_property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.problem.T, self.steps + 1)

    @cached_property
    def middles(self) -> np.ndarray:
        return 0.5 * (self.times[1:] + self.times[:-1])

    @cached_property
    def sweeps(self) -> Sweeps:
        return Sweeps(self.stepper, self.start, self.steps)

    def terminal_condition(self) -> TerminalCondition:
        """The end condition, measured against the noise-free run, which the sweeps then hold."""
        sweeps, end = self.sweeps, self.problem.end
        if not sweeps.forward(np.zeros_like(sweeps.z)):
            raise sweeps.blow_up()
        if isinstance(self.penalty, EventPenalty):
            return EventCondition(self.penalty, sweeps.path[-1], end.tolerance)
        if isinstance(end, Target) and end.penalty:
            return SoftTarget(self.penalty, sweeps.path[-1], end.penalty)
        return TerminalCondition(self.penalty, sweeps.path[-1], end.tolerance)

    def series(self, times: Times, array: np.ndarray, signed: bool = False) -> Frames:
        return Frames(
            self.discrete.space, np.asarray(times), array, self.discrete.model.names, signed
        )

    def state(self, owned: np.ndarray) -> Frames:
        """One state at the end time."""
        values = np.concatenate([owned, np.zeros(self.discrete.size - self.discrete.owned)])
        return self.series([self.problem.T], self.stepper.halo(values)[None])

    def spaces(self) -> list[fem.FunctionSpace]:
        """Those of the state and of each noise."""
        return [self.discrete.space, *(control.space for control in self.stepper.controls)]


def _penalty(discrete: Discretisation, problem: Problem) -> Penalty:
    form, end = problem.conditions.form, problem.end
    if isinstance(end, Event):
        return EventPenalty(discrete, form, end.threshold, problem.T)
    discrete.time.value = problem.T
    return TargetPenalty(
        discrete, discrete.matrix(form), discrete.state(problem.conditions.target, problem.T)
    )


def build(
    problem: Problem, equations: Equations, domain: Domain | None, steps: int
) -> Level | None:
    """Collective on the problem's ranks; `domain` is None on those that take no part."""
    problem.model.forms.require_forcing()
    states = [
        state
        for state in (problem.conditions.start, problem.conditions.target)
        if state is not None
    ]
    times = None
    if problem.model.forms.moving_boundary:
        times = stage_times(
            problem.model.forms.scheme(problem.scheme), np.linspace(0, problem.T, steps + 1)
        )
    discrete = discretise(equations, domain, [problem.conditions.form], states, times)
    with in_step(problem.model.domain.comm):
        level = Level(problem, discrete, steps) if discrete else None
    return level


def placed(problem: Problem, outline: Plan, equations: Equations | None = None) -> Level | None:
    """The level of a plan, on the ranks that it names. Collective on the problem's."""
    domain = place(problem.model.domain, outline.ranks, outline.mesh)
    return build(problem, equations or Equations(problem.model), domain, outline.steps)


def single_level(problem: Problem, share: bool) -> Level | None:
    """The problem as it is stated, on as many ranks as pay."""
    return placed(problem, plan(problem, 1, share)[0])


def stepped_as(problem: Problem, instanton: Result | None) -> Problem:
    """A problem that left its steps to `solve`, with those that it got."""
    if problem.steps is None and isinstance(instanton, Result):
        return problem.replace(steps=len(instanton.times) - 1)
    return problem
