"""The rate function of an observable, and the tail that follows from it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..pictures.sheet import figure
from ..results.result import Result
from ..runtime.errors import InputError, positive
from ..runtime.files import File
from ..solving.solve import solve
from ..statement.problem import Problem
from .prefactor import prefactor, require_event
from .sampling import sample

_SMOOTH = 0.02  # of the rise that the multipliers predict: a larger miss suggests another branch
_CHEAPER = 0.999  # times an action: a result above that is the same, up to the optimiser's error


@dataclass(frozen=True, eq=False, repr=False)
class RateFunction:
    """The instantons of one observable at several thresholds.

    Attributes:
        thresholds: In increasing order.
        problems, results: One for each threshold.
    """

    thresholds: np.ndarray
    problems: list[Problem]
    results: list[Result]

    @property
    def actions(self) -> np.ndarray:
        """The rate function, with NaN where a solve gave no valid answer."""
        return np.array([_action(result) for result in self.results])

    def __repr__(self) -> str:
        rows = zip(self.thresholds, self.actions, self.results)
        lines = [f"{z:12.6g} {action:12.6g} {r.multiplier:12.6g}" for z, action, r in rows]
        return "\n".join([f"{'threshold':>12} {'action':>12} {'multiplier':>12}", *lines])

    def plot_tail(
        self, file: File | None = None, *, epsilon: float, samples: int = 2000, seed: int = 0
    ) -> None:
        """Draw the tail from the action alone, with the prefactor, and from importance sampling.

        This computes the prefactors and the samples. Collective.
        """
        epsilon = positive("epsilon", epsilon)
        model, rare = self.problems[0].model, self.actions > 0
        cases = [(p, r) for p, r, chosen in zip(self.problems, self.results, rare) if chosen]
        z, rough = self.thresholds[rare], np.exp(-self.actions[rare] / epsilon)
        sharp = [prefactor(p, r).probability(epsilon) for p, r in cases]
        drawn = [
            sample(p, epsilon=epsilon, samples=samples, instanton=r, seed=seed) for p, r in cases
        ]
        with figure(file, comm=model.domain.comm) as sheet:
            if not sheet:
                return
            sheet.set_size_inches(11 if sharp else 5.5, 4.2)
            tail, *ratio = sheet.subplots(1, 1 + bool(sharp), squeeze=False)[0]
            p = np.array([estimate.probability for estimate in drawn])
            bars = np.abs(np.reshape([estimate.interval for estimate in drawn], (-1, 2)).T - p)
            style = {"fmt": "ko", "markersize": 4, "capsize": 3}
            tail.semilogy(z, rough, "C0--", label="action alone, exp(−action/ε)")
            for ax in ratio:
                tail.semilogy(z, sharp, "C3", label="with the prefactor")
                ax.axhline(1, color="C3")
                ax.errorbar(z, p / sharp, bars / sharp, **style)
                ax.set(xlabel="threshold", ylabel="sampled / with the prefactor")
            tail.errorbar(z, p, bars, label="importance sampling, 95 % interval", **style)
            tail.set(xlabel="threshold", ylabel=f"probability at ε = {epsilon:g}")
            tail.legend()


def _action(result: Result) -> float:
    return result.action if result.converged and result.reached else np.nan


def scan(problem: Problem, thresholds: Sequence[float], **options: Any) -> RateFunction:
    """Solve an `Event` at each threshold, starting from the one below. Collective.

    Each is a hard constraint, so the rate function need not be convex. `options` go to `solve`.
    """
    event, levels = require_event(problem, "A scan"), np.unique(np.asarray(thresholds, float))
    if not len(levels):
        raise InputError("A scan needs at least one threshold.")
    problems = [problem.replace(end=dataclasses.replace(event, threshold=float(z))) for z in levels]
    options, results = {"progress": False} | options, []
    guess = options.pop("guess", None)
    for case in problems:
        results.append(solve(case, guess=guess, **options))
        guess = results[-1] if _action(results[-1]) > 0 else guess
    # Where the slopes do not explain a step, the scan has jumped to another branch of minimisers,
    # which may be the cheaper one further down as well.
    for i in reversed(range(len(levels) - 1)):
        below, above = results[i], results[i + 1]
        expected = (
            0.5 * ((below.multiplier or 0) + (above.multiplier or 0)) * (levels[i + 1] - levels[i])
        )
        smooth = abs(_action(above) - _action(below) - expected) <= _SMOOTH * abs(expected)
        if not smooth and below.action > 0 and _action(above) > 0:
            other = solve(problems[i], guess=above, **options)
            if _action(other) < _CHEAPER * np.nan_to_num(_action(below), nan=np.inf):
                results[i] = other
    return RateFunction(levels, problems, results)
