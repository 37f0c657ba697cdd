"""The time schemes, as the coefficients of the one two-stage step that `loop.c` takes.

With M the mass matrix and F the drift plus the forcing, whose noise is constant in a step:

    Y₁ = u + d K₁,          W K₁ = F(t + nodes₁ dt, Y₁)
    Y₂ = u + a K₁ + d K₂,   W K₂ = F(t + nodes₂ dt, Y₂) + c M K₁ / dt
    u⁺ = u + b₁ K₁ + b₂ K₂

A linearly implicit scheme has d = 0 and W = M/dt − γA, for one constant matrix A.
A fully implicit one has d = γ and W = M/dt, and solves each stage by Newton's method.
"""

from dataclasses import dataclass

import numpy as np

L_STABLE = 1 - 0.5**0.5


@dataclass(frozen=True)
class Scheme:
    gamma: float
    a: float
    b: tuple[float, float]
    c: float
    d: float
    nodes: tuple[float, float]


def linearly_implicit(constant_diffusion: bool) -> Scheme:
    """A Rosenbrock W-method, of order 2 whatever A is.

    The L-stable γ has the smallest error, but stays stable only while the diffusion is under
    1.17 times that in A. Where the diffusion varies, γ = 1 allows 4 times.
    """
    a = 1 / 2
    gamma = L_STABLE if constant_diffusion else 1.0
    return Scheme(gamma, a, b=(2 - 0.5 / a, 0.5 / a), c=-2 * a, d=0.0, nodes=(0.0, a))


def fully_implicit() -> Scheme:
    """Alexander's L-stable SDIRK method of order 2."""
    gamma = L_STABLE
    return Scheme(gamma, 1 - gamma, b=(1 - gamma, gamma), c=0.0, d=gamma, nodes=(gamma, 1.0))


def stage_times(name: str, times: np.ndarray) -> np.ndarray:
    """`times`, with that of the stage within each step between them."""
    inner = L_STABLE if name == "implicit" else 1 / 2
    return np.insert(times, np.arange(1, len(times)), times[:-1] + inner * np.diff(times))


def boundary_increments(scheme: Scheme, values: np.ndarray) -> np.ndarray:
    """K₁ and K₂ of each step, for dofs that must have `values` at the `stage_times`."""
    start, stage, end = values[:-1:2], values[1::2], values[2::2]
    first = (stage - start) / (scheme.d or scheme.a)
    return np.stack([first, (end - start - scheme.b[0] * first) / scheme.b[1]], axis=1)
