"""Gaussian fluctuations about an instanton, after Schorlepp, Tong, Grafke and Stadler (2023)."""

import math
from dataclasses import dataclass

import numpy as np

from ..analyses.guesses import Guess, bring, lay
from ..analyses.levels import Level, single_level
from ..optimisation.curvature import eigensolver, run
from ..optimisation.penalties import EventPenalty
from ..results.result import Result
from ..runtime.errors import InputError, SolverError, counting, positive
from ..runtime.parallel import dot, norm, one_thread, together, warn
from ..statement.ends import Event
from ..statement.problem import Problem

_ZERO = 0.01  # a mesh pins a symmetry's zero mode at about this


@dataclass(frozen=True, eq=False, repr=False)
class Prefactor:
    """P ≈ √(ε/2π) · C · exp(−action/ε), with C = [2 · action · det(I − Π λ f'' Π)]^(−½).

    Attributes:
        value: C.
        action: That of the instanton.
        eigenvalues: The leading ones of Π λ f'' Π, by falling magnitude.
        change: The relative change of C due to the second half of them. If they fall as 1/k², the
            rest of the spectrum would add as much again.
        settled: Whether that is within the tolerance.
    """

    value: float
    action: float
    eigenvalues: np.ndarray
    change: float
    settled: bool

    def probability(self, epsilon: float) -> float:
        """The estimate of the event's probability at the noise strength `epsilon`."""
        scale = math.sqrt(positive("epsilon", epsilon) / (2 * math.pi))
        return scale * self.value * math.exp(-self.action / epsilon)

    def __repr__(self) -> str:
        state = "settled" if self.settled else "NOT SETTLED"
        return (
            f"Prefactor {self.value:.6g} from {len(self.eigenvalues)} eigenvalues, {state}: "
            f"the last half changed it by {self.change:.1g}"
        )


def prefactor(
    problem: Problem,
    instanton: Result,
    *,
    tolerance: float = 1e-3,
    max_eigenvalues: int = 256,
    all_ranks: bool = False,
) -> Prefactor:
    """The prefactor of an `Event`'s probability, for additive noise. Collective.

    The number of eigenvalues doubles until C changes by less than `tolerance`. A zero mode or a
    negative direction raises a `SolverError`. `all_ranks` is as in `solve`.
    """
    require_event(problem, "A prefactor")
    if not problem.model._additive:
        raise InputError(
            "The prefactor formula holds for additive noise only: with multiplicative noise the "
            "determinant diverges and needs an Itô correction. Use `sample` with the instanton."
        )
    guess, comm = Guess.of_result(instanton, problem), problem.model.domain.comm
    if not (instanton.converged and instanton.reached):
        raise InputError(f"A prefactor needs a valid instanton. {instanton.verdict}")
    if instanton.action == 0:
        raise InputError("The event happens without noise, so it is not rare and has no prefactor.")
    limits = positive("tolerance", tolerance), counting("max_eigenvalues", max_eigenvalues)
    level, found = single_level(problem, all_ranks), None
    placed = bring(comm, guess, level)
    with one_thread(), together(comm):
        if level and placed:
            lay(level, placed)
            found = _determinant(level, *limits)
    found = comm.bcast(found)
    if not found.settled:
        warn(comm, f"{found}. Raise max_eigenvalues.")
    return found


def require_event(problem: Problem, what: str) -> Event:
    if not (isinstance(problem, Problem) and isinstance(problem.end, Event)):
        raise InputError(f"{what} needs a Problem that ends in an Event.")
    return problem.end


def _determinant(level: Level, tolerance: float, most: int) -> Prefactor:
    sweeps, event, comm = level.sweeps, level.penalty, level.comm
    assert isinstance(event, EventPenalty)
    sound, z, end = sweeps.forward(sweeps.z), sweeps.z, sweeps.path[-1]
    slope, size = sweeps.adjoint(event.slope(end), keep=True), norm(comm, z)
    steepness = norm(comm, slope)
    askew = not dot(comm, z, slope) > 0.9999 * size * steepness
    if not sound or askew or event.miss(end) > 1e-2 * size * steepness:
        raise InputError("The result is not the instanton of this problem, on its mesh and steps.")

    def project(dz: np.ndarray) -> np.ndarray:
        return dz - dot(comm, dz, z) / size**2 * z

    def product(dz: np.ndarray) -> np.ndarray:
        du = sweeps.tangent(project(dz), keep=True)[0]
        return project(size / steepness * sweeps.second_adjoint(event.bend(end, du), None))

    count, total = 8, comm.allreduce(z.size)
    while True:
        count = min(2 * count, most, total)
        eps = eigensolver(comm, product, z.shape, "prefactor_")
        eps.setDimensions(count, min(2 * count + 1, total))
        eps.setTolerances(0.01 * tolerance / count, 200)
        run(eps)
        values = np.array(
            [eps.getEigenvalue(i).real for i in range(min(eps.getConverged(), count))]
        )
        eps.destroy()
        if len(values) < count:
            raise SolverError(f"SLEPc found only {len(values)} of {count} eigenvalues.")
        _require_minimum(1 - values.max())
        logs = -0.5 * np.log1p(-values)
        change = 0.0 if count == total else float(abs(np.expm1(logs[count // 2 :].sum())))
        # While eigenvalues of both signs are still large, their sum can be small by chance.
        settled = count == total or max(change, abs(logs[-1])) <= tolerance
        if settled or count == most:
            return Prefactor(
                float(np.exp(logs.sum()) / size), size**2 / 2, values, change, bool(settled)
            )


def _require_minimum(curvature: float) -> None:
    if curvature < -_ZERO:
        raise SolverError(
            f"The action has a negative direction (curvature {curvature:.3g}), so this path is a "
            "saddle and no instanton. Solve again from another guess."
        )
    if curvature < _ZERO:
        raise SolverError(
            f"The action has a zero mode (curvature {curvature:.2g}): a symmetry or a bifurcation "
            "makes a family of instantons, and the Gaussian prefactor does not apply."
        )
