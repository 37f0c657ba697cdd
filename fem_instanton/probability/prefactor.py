"""Gaussian fluctuations about an instanton, after Schorlepp, Tong, Grafke and Stadler (2023)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..action.penalties import EventPenalty
from ..placement.cleanup import petsc_cleanup
from ..results.result import Result
from ..runtime.errors import InputError, SolverError, counting, positive
from ..runtime.parallel import dot, in_step, one_thread, warn
from ..solving.findings import signature
from ..solving.guesses import Guess, bring, lay
from ..solving.levels import Level, single_level, stepped_as
from ..solving.solve import solve
from ..statement.ends import Event
from ..statement.problem import Problem
from .determinants import Fluctuations, determinant
from .kinks import KINK, crosses_a_kink

# How near to stationary a path must be for an expansion about it: the least cosine between its
# noise and the observable's gradient, and the largest share of the action that its miss is worth.
_ALIGNED, _MISSED = 0.9999, 1e-2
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
        error: The relative uncertainty that this leaves in C, at two standard errors.
        settled: Whether that is within the tolerance.
    """

    value: float
    action: float
    eigenvalues: np.ndarray
    tail: float
    error: float
    settled: bool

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

    The number of eigenvalues grows until the error of C is within `tolerance`. A zero mode or a
    negative direction raises a `SolverError`. An instanton that was found to a loose tolerance is
    first polished. `all_ranks` is as in `solve`.
    """
    event = require_event(problem, "A prefactor")
    guess, comm = Guess.of_result(instanton, problem), problem.model.domain.comm
    if not (instanton.converged and instanton.reached):
        raise SolverError(f"A prefactor needs a valid instanton. {instanton.verdict}")
    if instanton.action == 0:
        raise InputError("The event happens without noise, so it is not rare and has no prefactor.")
    limits = positive("tolerance", tolerance), counting("max_eigenvalues", max_eigenvalues)
    problem = stepped_as(problem, instanton)
    level = single_level(problem, all_ranks)

    def expand(guess: Guess, miss: float) -> tuple[Prefactor | None, bool]:
        placed, found, kinked = bring(comm, guess, level), None, False
        with one_thread(), in_step(comm):
            if level and placed:
                lay(level, placed)
                found = _determinant(level, miss, *limits)
                kinked = crosses_a_kink(level.discrete, level.sweeps.path, level.sweeps.times)
        return comm.bcast((found, kinked))

    found, kinked = expand(guess, instanton.end_miss)
    if not found and instanton.origin.signature == signature(problem):
        strict = problem.replace(tolerance=None, end=replace(event, tolerance=None))
        polished = solve(strict, guess=instanton, levels=1, all_ranks=all_ranks, progress=False)
        found, kinked = expand(Guess.of_result(polished, problem), polished.end_miss)
        if not found:
            raise SolverError(f"The instanton is too rough for a prefactor. {polished.verdict}")
    if not found:
        raise InputError(_FOREIGN)
    if kinked:
        warn(comm, KINK)
    if not found.settled:
        warn(comm, f"{found}. Raise max_eigenvalues.")
    return found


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
