"""The average of a rate over the phase of crossing.

Under a strong forcing that is Laplace's integral about the best phase, which gives
k = √(ε/2π) C exp(−action/ε) / P. As the forcing fades, the phase becomes a zero mode and that
formula diverges. The average itself holds throughout.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..escape import Escape


@dataclass(frozen=True)
class PhaseOptions:
    samples: int = 16  # the fewest phases, between which a spline errs by 1e-4 of a harmonic
    rounds: int = 5  # of scans on ever longer horizons, as some phases are slower than the best,
    growth: float = 1 / 4  # each of which adds this share of T at both ends
    resolved: float = 0.02  # of the action: beside the best phase, samples are to rise by less
    rival: float = 1.25  # times the action: a phase that costs more need not be known closely
    jump: float = 0.01  # of the action: more than the error of any steps that a transition takes
    highest: float = 2  # times the action: a phase that costs more adds nothing to a rate
    flat: float = 0.1  # of the action: under so small a rise, the factor is needed at every phase,
    factors: int = 4  # and is found at so many
    nodes: int = 1001  # of the quadrature, which crowd at the best phase,
    crowding: float = 8  # by so many e-folds, so that they suit any ε
    usual: float = 15  # action/ε, at which factors are compared if no ε is given


OPTIONS = PhaseOptions()


@dataclass(frozen=True)
class PhaseProfile:
    """The action's `rises` over its least, at nodes with these `weights`, which hold the factor."""

    rises: np.ndarray
    weights: np.ndarray

    def log_mean(self, epsilon: float) -> float:
        return float(np.log(self.weights @ np.exp(-self.rises / epsilon)))


def profile(actions: dict[float, float], factors: dict[float, float]) -> tuple[float, PhaseProfile]:
    """The least action and the profile, from samples by their phase in turns."""
    # Spikes at the dear phases must not ring into the cheap ones, so the spline is of a logarithm.
    action, factor = spline({turn: np.log(s) for turn, s in actions.items()}), spline(factors)
    turns = min(actions, key=actions.__getitem__) + _nodes()
    turns = turns[action(turns).argmin()] + _nodes()
    values = np.exp(action(turns))
    weights = np.convolve(np.diff(turns), [1 / 2, 1 / 2]) * factor(turns).clip(0)
    return float(values.min()), PhaseProfile(values - values.min(), weights)


def _nodes() -> np.ndarray:
    crowded = np.sinh(OPTIONS.crowding * np.linspace(-1, 1, OPTIONS.nodes))
    return crowded / np.ptp(crowded)


def spline(samples: dict[float, float]) -> Callable[[np.ndarray | float], np.ndarray]:
    """The periodic one through `samples` by their phase in turns."""
    from scipy.interpolate import CubicSpline  # SciPy would be a third of every start-up

    turns = sorted(samples)
    values = [samples[turn] for turn in (*turns, turns[0])]
    return CubicSpline([*turns, turns[0] + 1], values, bc_type="periodic")


@dataclass(frozen=True)
class ForcedEscape(Escape):
    """`log_factor` holds the average over the phase at the noise strength `reference`.

    The `rough` profile has every other sample, and so bounds the error of the fine one.
    """

    fine: PhaseProfile
    rough: PhaseProfile
    reference: float

    def log_rate(self, epsilon: float) -> float:
        change = self.fine.log_mean(epsilon) - self.fine.log_mean(self.reference)
        return super().log_rate(epsilon) + change

    def log_error(self, epsilon: float) -> float:
        return (
            super().log_error(epsilon)
            + abs(self.fine.log_mean(epsilon) - self.rough.log_mean(epsilon)) / 2
        )

    def law(self) -> str:
        return f"{super().law()} (its factor is that for eps = {self.reference:.3g})"
