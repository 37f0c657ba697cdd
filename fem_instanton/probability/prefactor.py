"""Gaussian fluctuations about an instanton, after Schorlepp, Tong, Grafke and Stadler (2023)."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..action.penalties import EventPenalty
from ..action.search import Progress, Search, SearchOptions
from ..action.stages import Tighten, first_weight
from ..action.status import SAFETY
from ..placement.cleanup import petsc_cleanup
from ..results.result import Result
from ..runtime.errors import InputError, SolverError, counting, positive
from ..runtime.parallel import dot, in_step, one_thread, warn
from ..solving.findings import signature
from ..solving.guesses import Guess, bring, follow, lay
from ..solving.levels import Level, Plan, placed, plan, stepped_as
from ..solving.solve import solve
from ..statement.ends import Event
from ..statement.problem import Problem
from .determinants import Fluctuations, determinant
from .kinks import KINK, crosses_a_kink

# How near to stationary a path must be for an expansion about it: the least cosine between its
# noise and the observable's gradient, and the largest share of the action that its miss is worth.
_ALIGNED, _MISSED = 0.9999, 1e-2
_LEVELS = 3  # each with half the steps and cells of the next, which show the order of the error
_FIRST_ORDER, _HALF_ORDER = 2.0, 2**0.5  # the ratio of the errors of two such levels
_FOREIGN = "The result is not the instanton of this problem, on its mesh and steps."


@dataclass(frozen=True, eq=False, repr=False)
class Prefactor:
    """P ≈ √(ε/2π) · C · exp(−action/ε), with C = [2 · action · det(I − Π λ f'' Π)]^(−½).

    Attributes:
        value: C.
        action: That of the instanton.
        eigenvalues: The leading ones of Π λ f'' Π, by falling magnitude.
        tail: The relative change of C due to all the others, which is estimated from their trace
            and included in `value`. It says how far the truncated determinant is from settling.
        error: The relative error bar of C: two standard errors of the tail, plus `grid_error`.
        settled: Whether the tail's part of that is within the tolerance.
        grid_error: The part that is due to the time step, and to the mesh if it can be coarsened.
    """

    value: float
    action: float
    eigenvalues: np.ndarray
    tail: float
    error: float
    settled: bool
    grid_error: float = 0.0

    def probability(self, epsilon: float) -> float:
        """The estimate of the event's probability at the noise strength `epsilon`."""
        return math.exp(self.log_probability(epsilon))

    def log_probability(self, epsilon: float) -> float:
        """Its natural logarithm, which does not underflow."""
        epsilon = positive("epsilon", epsilon)
        scale = math.sqrt(epsilon / (2 * math.pi))
        return math.log(scale * self.value) - self.action / epsilon

    def __repr__(self) -> str:
        state = "settled" if self.settled else "NOT SETTLED"
        return (
            f"Prefactor {self.value:.6g} +/- {self.value * self.error:.1g}, {state}: "
            f"{len(self.eigenvalues)} eigenvalues, and {self.tail:+.2%} from the rest"
        )


@petsc_cleanup()
def prefactor(
    problem: Problem,
    instanton: Result,
    *,
    tolerance: float = 2e-3,
    max_eigenvalues: int = 256,
    all_ranks: bool = False,
) -> Prefactor:
    """The prefactor of an `Event`'s probability, in the model's calculus. Collective.

    The number of eigenvalues grows until the rest leave C uncertain by under `tolerance`. Coarser
    levels then give the error of the grids. A zero mode or a negative direction raises a
    `SolverError`. An instanton that was found to a loose tolerance is first polished. `all_ranks`
    is as in `solve`.
    """
    event = require_event(problem, "A prefactor")
    guess, comm = Guess.of_result(instanton, problem), problem.model.domain.comm
    if not (instanton.converged and instanton.reached):
        raise SolverError(f"A prefactor needs a valid instanton. {instanton.verdict}")
    if instanton.action == 0:
        raise InputError("The event happens without noise, so it is not rare and has no prefactor.")
    limits = positive("tolerance", tolerance), counting("max_eigenvalues", max_eigenvalues)
    problem = stepped_as(problem, instanton)
    *coarser, finest = plan(problem, _LEVELS, all_ranks)
    level = placed(problem, finest)

    def expand(guess: Guess, miss: float) -> tuple[Prefactor | None, bool]:
        here, found, kinked = bring(comm, guess, level), None, False
        with one_thread(), in_step(comm):
            if level and here:
                lay(level, here)
                found = _determinant(level, miss, *limits)
                kinked = crosses_a_kink(level.discrete, level.sweeps.path, level.sweeps.times)
        return comm.bcast((found, kinked))

    found, kinked = expand(guess, instanton.end_miss)
    strict = problem.replace(tolerance=None, end=replace(event, tolerance=None))
    if not found and instanton.origin.signature == signature(problem):
        polished = solve(strict, guess=instanton, levels=1, all_ranks=all_ranks, progress=False)
        found, kinked = expand(Guess.of_result(polished, problem), polished.end_miss)
        if not found:
            raise SolverError(f"The instanton is too rough for a prefactor. {polished.verdict}")
    if not found:
        raise InputError(_FOREIGN)
    level = None  # its memory is for the coarser ones
    rougher = (_on_coarser(strict, outline, guess, *limits) for outline in reversed(coarser))
    grids = _grid_error(found, rougher)
    found = replace(found, error=found.error + grids, grid_error=grids)
    if kinked:
        warn(comm, KINK)
    if not found.settled:
        warn(comm, f"{found}. Raise max_eigenvalues.")
    if grids == math.inf:
        warn(comm, f"{found}. A coarser level has no such instanton. Use more steps or cells.")
    return found


def _on_coarser(
    problem: Problem, outline: Plan, guess: Guess, tolerance: float, most: int
) -> Prefactor | None:
    """That of the instanton which is near `guess` on a coarser level, if any. Collective."""
    comm, found = problem.model.domain.comm, None
    with contextlib.suppress(SolverError, InputError):  # it may be too coarse for its elements
        here = bring(comm, guess, level := placed(problem, outline))
        with one_thread(), in_step(comm):
            if level and here:
                terminal, options = level.terminal_condition(), SearchOptions()
                search = Search(level.sweeps, terminal, Progress(), options, lambda *_: None)
                search.weigh(first_weight(search, here.action))
                if follow(level, here, search.feedback) < math.inf and search.gauge():
                    Tighten().run(search)
                    found = _determinant(level, search.standing.miss, tolerance, most)
    return comm.bcast(found)


def _grid_error(fine: Prefactor, coarser: Iterator[Prefactor | None]) -> float:
    """The relative error that the steps and the mesh leave, by Roache's grid convergence index.

    The noise within a step or a cell is missing from the determinant, so that the order may be
    1, or even ½. A third level tells which, unless the probes' error hides the change.
    """
    if not (coarse := next(coarser, None)):
        return math.inf
    change, ratio = abs(math.log(coarse.value / fine.value)), _FIRST_ORDER
    if change > fine.error + coarse.error:
        coarsest = next(coarser, None)
        before = abs(math.log(coarsest.value / coarse.value)) if coarsest else 0.0
        ratio = min(max(before / change, _HALF_ORDER), _FIRST_ORDER)
    return SAFETY * change / (ratio - 1)


def require_event(problem: Problem, what: str) -> Event:
    if not (isinstance(problem, Problem) and isinstance(problem.end, Event)):
        raise InputError(f"{what} needs a Problem that ends in an Event.")
    return problem.end


def _determinant(level: Level, miss: float, tolerance: float, most: int) -> Prefactor | None:
    """About the level's noise, which should end with this `miss`. None if it is not stationary."""
    sweeps, event, comm = level.sweeps, level.penalty, level.comm
    assert isinstance(event, EventPenalty)
    sound, end = sweeps.forward(sweeps.z), sweeps.path[-1]
    a = Fluctuations(sweeps, event.slope(end), lambda du: event.bend(end, du)) if sound else None
    if not a:
        raise InputError(_FOREIGN)
    allowed, missed = _MISSED * a.size**2 / a.multiplier, event.miss(end)
    if missed > miss + allowed:
        raise InputError(_FOREIGN)
    if missed > allowed or not dot(comm, sweeps.z, a.removed[0]) > _ALIGNED * a.size:
        return None
    found = determinant(a, tolerance, most)
    value, tail = math.exp(found.log) / a.size, math.expm1(found.tail)
    return Prefactor(
        value, a.size**2 / 2, found.eigenvalues, tail, found.error, found.error <= tolerance
    )
