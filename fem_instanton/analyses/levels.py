"""The levels of a solve: each a mesh, a number of steps and the ranks that work on it."""

import contextlib
import dataclasses
import gc
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..domains.cells import distribute, gather
from ..domains.domain import Domain
from ..optimisation.penalties import Penalty, penalty_of
from ..results.series import Series
from ..runtime.parallel import cores, in_step
from ..statement.model import Model
from ..statement.problem import Problem
from ..sweeps.discretisation import Discretisation, discretise, groups_used, is_movable
from ..sweeps.equations import Equations
from ..sweeps.stepper import Stepper
from ..sweeps.sweeps import Sweeps

SHARE = 2_000  # cell unknowns a rank, below which messages cost more than sharing saves
_used: ContextVar[list[Domain]] = ContextVar("used")


@dataclass(frozen=True)
class Plan:
    """A level in outline, as all ranks know it."""

    grid: Any  # a coarser box, or None for the model's own mesh
    cells: int
    steps: int
    ranks: int

    def describe(self, ranks: int) -> str:
        size = f"{self.cells} cell{'s' * (self.cells > 1)}, {self.steps} steps"
        if self.ranks < ranks:
            return f"{size}, on {self.ranks} of {ranks} ranks; the others sleep"
        return f"{size}, on {ranks} ranks" if ranks > 1 else size


def ranks_for(model: Model, cells: int, forms: list[ufl.Form], share: bool) -> int:
    """How many ranks should share a mesh. In 1D a cell is little work, and so counts for less."""
    comm = model.domain.comm
    if share or comm.size == 1 or not is_movable(model, forms):
        return comm.size
    work = (
        cells * model.state.ufl_element().dim // (10 if model.domain.mesh.topology.dim == 1 else 1)
    )
    return max(1, min(work // SHARE, comm.size, cores(comm)))


def plan(problem: Problem, levels: int, share: bool) -> list[Plan]:
    """Up to `levels` levels, coarsest first. Each halves the steps and, of a box, the cells."""
    model, forms = problem.model, [problem._end_form]
    domain, cells = model.domain, model.domain._cell_count
    plans = [Plan(None, cells, problem.steps, ranks_for(model, cells, forms, share))]
    named = groups_used(model, forms) <= domain._recipes.keys()
    coarsens = domain._grid is not None and named and is_movable(model, forms)
    while len(plans) < levels and plans[0].steps >= 4:
        coarse = dataclasses.replace(plans[0], steps=(plans[0].steps + 1) // 2)
        finer = coarse.grid or domain._grid
        if coarsens and (grid := finer.halved()) != finer:
            cells = int(coarse.cells * np.prod(grid.counts) // np.prod(finer.counts))
            coarse = Plan(grid, cells, coarse.steps, ranks_for(model, cells, forms, share))
        plans.insert(0, coarse)
    return plans


def place(home: Domain, ranks: int, grid: Any = None) -> Domain | None:
    """The mesh of `home`, or the box `grid` with its names, on the first `ranks` of its ranks."""
    comm = home.comm
    if grid is None and ranks == comm.size:
        _used.get([]).append(home)
        return home
    cells = None if grid else gather(home)
    few: Any = comm.Split(0 if comm.rank < ranks else MPI.UNDEFINED)
    domain = None
    with in_step(comm):
        if few != MPI.COMM_NULL:
            domain = grid.domain(few) if grid else distribute(few, cells)
            if grid:
                home._share_names(domain)
            _used.get([]).append(domain)
            few.Free()  # the mesh has its own copy
    return domain


@contextlib.contextmanager
def tidily() -> Iterator[None]:
    """Decorates a function that builds levels, and frees their PETSc objects when it returns.

    In parallel, petsc4py puts that off, and MPI runs out of communicators after some 400 solves.
    """
    domains: list[Domain] = []
    token = _used.set(domains)
    try:
        yield
    finally:
        _used.reset(token)
    if shared := [domain.comm for domain in domains if domain.comm.size > 1]:
        gc.collect()
        for comm in shared:
            PETSc.garbage_cleanup(comm)


class Level:
    """A problem on one mesh with one time step. It exists only on the ranks of that mesh."""

    def __init__(self, problem: Problem, d: Discretisation, steps: int) -> None:
        self.problem, self.d, self.steps, self.comm = problem, d, steps, d.comm
        self.start, self.dt = d.state(problem._start), problem.T / steps
        self.penalty: Penalty = penalty_of(d, problem)
        self.stepper = Stepper(d, problem.scheme, self.dt, self.start)

    @cached_property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.problem.T, self.steps + 1)

    @cached_property
    def middles(self) -> np.ndarray:
        return 0.5 * (self.times[1:] + self.times[:-1])

    @cached_property
    def sweeps(self) -> Sweeps:
        return Sweeps(self.stepper, self.start, self.steps)

    def series(self, times: Any, array: np.ndarray, signed: bool = False) -> Series:
        return Series(self.d.space, np.asarray(times), array, self.d.model.names, signed)

    def state(self, owned: np.ndarray) -> Series:
        """One state at the end time."""
        values = np.concatenate([owned, np.zeros(self.d.size - self.d.owned)])
        return self.series([self.problem.T], self.stepper.halo(values)[None])

    def noise(self) -> dict[str, Series]:
        """The noises of the last forward sweep."""
        noises = {}
        for control, block in zip(self.stepper.controls, self.stepper.blocks):
            name, shape = control.source.name, control.source.eta.ufl_shape
            names = [f"{name}{i}" for i in range(shape[0])] if shape > (1,) else [name]
            eta = control.noise(self.sweeps.z[:, block], self.dt)
            boundary = control.source.measure.integral_type() != "cell"
            noises[name] = Series(control.space, self.middles, eta, names, True, boundary)
        return noises

    def spaces(self) -> list[fem.FunctionSpace]:
        """Those of the state and of each noise."""
        return [self.d.space, *(control.space for control in self.stepper.controls)]


def build(
    problem: Problem, equations: Equations, domain: Domain | None, steps: int
) -> Level | None:
    """Collective on the problem's ranks; `domain` is None on those that take no part."""
    problem.model._require_forcing()
    states = [state for state in (problem._start, problem._target) if state is not None]
    d = discretise(equations, domain, [problem._end_form], states)
    with in_step(problem.model.domain.comm):
        level = Level(problem, d, steps) if d else None
    return level


def single_level(problem: Problem, share: bool) -> Level | None:
    """The problem as it is stated, on as many ranks as pay."""
    (only,) = plan(problem, 1, share)
    domain = place(problem.model.domain, only.ranks)
    return build(problem, Equations(problem.model), domain, problem.steps)
