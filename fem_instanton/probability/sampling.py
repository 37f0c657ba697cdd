"""An event's probability from runs of the stochastic equation, plain or about the instanton."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ..algebra.equations import Equations
from ..placement.pool import TaskPool
from ..placement.ranks import copy_for_runs
from ..results.result import Result
from ..runtime.errors import counting, fraction, positive, seeded
from ..runtime.memory import require_memory
from ..runtime.parallel import Comm, one_thread, warn
from ..solving.guesses import Guess, bring, lay
from ..solving.levels import Level, build, plan, stepped_as
from ..statement.problem import Problem
from ..stepping.ensemble import Ensemble, normals
from ..stepping.sweeps import is_sane
from .prefactor import require_event

_FEW = 30  # effective samples, below which the interval itself is in doubt


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A sampled probability.

    Attributes:
        probability: The unbiased estimate, for the discretised equation.
        log_probability: Its natural logarithm, which does not underflow.
        interval: Its confidence interval: Wilson's if sampled directly, else the normal one.
        relative_error: Its standard error, relative to it.
        effective_samples: (Σw)²/Σw² over the samples that hit the event.
        observables: The observable at the end of each run.
        weights: Each run's likelihood ratio; 1 if sampled directly.
    """

    probability: float
    log_probability: float
    interval: tuple[float, float]
    relative_error: float
    effective_samples: float
    observables: np.ndarray
    weights: np.ndarray

    def __repr__(self) -> str:
        return (
            f"Probability {self.probability:.4g}, between {self.interval[0]:.4g} and "
            f"{self.interval[1]:.4g}, from {len(self.weights)} samples "
            f"({self.effective_samples:.0f} effective)"
        )


def sample(
    problem: Problem,
    *,
    epsilon: float,
    samples: int,
    instanton: Result | None = None,
    seed: int = 0,
    confidence: float = 0.95,
) -> Estimate:
    """Estimate the probability of an `Event` from runs at the strength `epsilon`. Collective.

    With an `instanton`, its noise is added to each run, and the runs are reweighted. Each rank
    runs its share on a copy of the whole mesh; the estimate does not depend on their number.
    """
    event, model = require_event(problem, "Sampling"), problem.model
    epsilon, confidence = positive("epsilon", epsilon), fraction("confidence", confidence)
    comm, strength = model.domain.comm, epsilon**0.5
    count, level = sample_count(comm, samples), _own_copy(stepped_as(problem, instanton))
    centre = np.zeros((level.steps, level.stepper.control_size))
    if instanton is not None:
        lay(level, bring(comm, Guess.of_result(instanton, problem), level))  # type: ignore[arg-type]
        centre[:] = level.sweeps.z
    ensemble = Ensemble(level.stepper, level.start, strength, centre)

    def batch(first: int) -> np.ndarray:
        """The observable's excess and the noise's overlap with the instanton's, for some runs."""
        starts = np.tile(level.start, (min(ensemble.width, count - first), 1))
        xi = normals([seeded(seed, first)] * len(starts), *centre.shape)
        ends = ensemble.advance(starts, xi, level.steps)[:, 0]
        for run in np.flatnonzero(~is_sane(ends)):
            raise ensemble.blow_up(level.start, 0.0, xi[run], f"Sample {first + run}")
        overlaps = np.einsum("rni,ni->r", xi, centre)
        return np.array([list(map(level.penalty.residual, ends)), overlaps])

    with one_thread():
        excess, overlaps = np.hstack(TaskPool(comm).map(batch, range(0, count, ensemble.width)))
    logs = -overlaps / strength - np.square(centre).sum() / (2 * epsilon)
    estimate = _estimate(excess, logs, event.threshold, confidence, instanton is None)
    if estimate.effective_samples < _FEW:
        cure = "pass the instanton" if instanton is None else "check that it is the only instanton"
        warn(comm, f"{estimate}: too few to trust. Take more samples, or {cure}.")
    return estimate


def sample_count(comm: Comm, samples: object) -> int:
    """Every rank gets some numbers of each sample."""
    count = counting("samples", samples)
    require_memory(comm, 64 * count, f"An estimate from {count} samples", "Take fewer.")
    return count


def _own_copy(problem: Problem) -> Level:
    """The problem on this rank alone, numbered in a way that no partition affects."""
    model, steps = problem.model, plan(problem, 1, True)[0].steps
    equations = Equations(model, ito=model.forms.calculus == "ito")
    level = build(problem, equations, copy_for_runs(model, [problem.conditions.form]), steps)
    assert level
    return level


def _estimate(
    excess: np.ndarray, logs: np.ndarray, threshold: float, confidence: float, direct: bool
) -> Estimate:
    n, hit, k = len(excess), excess >= 0, NormalDist().inv_cdf(0.5 + confidence / 2)
    top = logs[hit].max() if hit.any() else 0.0  # scaled out, so that squares do not underflow
    terms = np.exp(np.where(hit, logs - top, -np.inf))
    p, effective, error = terms.mean() * math.exp(top), 0.0, math.inf
    if hit.any():
        effective = terms.sum() ** 2 / (terms @ terms)
        error = terms.std() / terms.mean() / math.sqrt(n - 1) if n > 1 else math.inf
    if direct:
        middle, half = p + k**2 / (2 * n), k * math.sqrt(p * (1 - p) / n + (k / (2 * n)) ** 2)
        low, high = np.array([middle - half, middle + half]) / (1 + k**2 / n)
    else:
        low, high = (p * (1 - k * error), p * (1 + k * error)) if error < math.inf else (0, 1)
    interval = max(float(low), 0.0), min(float(high), 1.0)
    log = math.log(terms.mean()) + float(top) if hit.any() else -math.inf
    return Estimate(
        float(p), log, interval, float(error), float(effective), excess + threshold, np.exp(logs)
    )
