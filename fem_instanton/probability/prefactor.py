"""Gaussian fluctuations about an instanton, after Schorlepp, Tong, Grafke and Stadler (2023)."""

import math
from dataclasses import dataclass

import numpy as np
from slepc4py import SLEPc

from ..analyses.guesses import Guess, bring, lay
from ..analyses.levels import Level, single_level, tidily
from ..optimisation.curvature import eigensolver, run
from ..optimisation.penalties import EventPenalty
from ..results.result import Result
from ..runtime.errors import InputError, SolverError, counting, positive
from ..runtime.parallel import dot, in_step, norm, one_thread, warn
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
        scale = math.sqrt(positive("epsilon", epsilon) / (2 * math.pi))
        return math.log(scale * self.value) - self.action / epsilon

    def __repr__(self) -> str:
        state = "settled" if self.settled else "NOT SETTLED"
        return (
            f"Prefactor {self.value:.6g} +/- {self.value * self.error:.1g}, {state}: "
            f"{len(self.eigenvalues)} eigenvalues, and {self.tail:+.2%} from the rest"
        )


@tidily()
def prefactor(
    problem: Problem,
    instanton: Result,
    *,
    tolerance: float = 2e-3,
    max_eigenvalues: int = 256,
    all_ranks: bool = False,
) -> Prefactor:
    """The prefactor of an `Event`'s probability, for additive noise. Collective.

    The number of eigenvalues doubles until the error of C is within `tolerance`. A zero mode or a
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
        raise SolverError(f"A prefactor needs a valid instanton. {instanton.verdict}")
    if instanton.action == 0:
        raise InputError("The event happens without noise, so it is not rare and has no prefactor.")
    limits = positive("tolerance", tolerance), counting("max_eigenvalues", max_eigenvalues)
    level, found = single_level(problem, all_ranks), None
    placed = bring(comm, guess, level)
    with one_thread(), in_step(comm):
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
        if eps.getConverged() < count:
            raise SolverError(f"SLEPc found only {eps.getConverged()} of {count} eigenvalues.")
        values = np.array([eps.getEigenvalue(i).real for i in range(count)])
        _require_minimum(1 - values.max())
        tail, error = (0.0, 0.0) if count == total else _tail(eps, count, abs(values[-1]))
        eps.destroy()
        if error <= tolerance or count == most:
            value = math.exp(tail - 0.5 * np.log1p(-values).sum()) / size
            return Prefactor(
                value, size**2 / 2, values, math.expm1(tail), error, error <= tolerance
            )


def _tail(eps: SLEPc.EPS, count: int, largest: float) -> tuple[float, float]:
    """What the eigenvalues past the first `count` add to log C, and the error of that.

    They are at most `largest` in size, but can fall as slowly as k^(−3/2), as under boundary noise.
    For them −log det(I − A) ≈ tr A + ½ tr A², and random probes give both traces (Hutchinson).
    """
    operator = eps.getOperators()[0]
    leading = SLEPc.BV().create(operator.comm)
    probe, image = operator.createVecs()
    leading.setSizesFromVec(probe, count)
    leading.setFromOptions()
    for i in range(count):
        eps.getEigenvector(i, probe)
        leading.insertVec(i, probe)
    random, traces = np.random.default_rng(operator.comm.rank), []
    for _ in range(max(count, 16)):
        probe.array[:] = random.choice([-1, 1], probe.local_size)
        leading.orthogonalizeVec(probe)
        operator.mult(probe, image)
        traces.append((probe.dot(image), image.dot(image)))
    leading.destroy()
    first, second = np.transpose(traces)
    logs = first / 2 + second / 4
    error = 2 * logs.std(ddof=1) / len(logs) ** 0.5 + largest * second.mean() / 6
    return float(logs.mean()), float(error)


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
