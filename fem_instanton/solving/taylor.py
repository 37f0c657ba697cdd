"""The Taylor test of the cost's derivatives."""

from dataclasses import dataclass

import numpy as np

from ..action.coordinates import COORDINATES, Theta
from ..domains.states import as_function
from ..placement.cleanup import petsc_cleanup
from ..runtime.errors import InputError, one_of, seeded
from ..runtime.parallel import dot, norm
from ..statement.problem import Problem
from .levels import Level, single_level

_STEPS = 100  # for a problem that gives none, as the derivatives are exact on any
_NOISE, _OFFSET = 0.1, 0.01  # norms at which a run is nonlinear, and yet does not blow up
_GRADIENT_STEP, _HESSIAN_STEP = 1e-3, 2e-2  # the longest, whose remainders are well over rounding
_SIZES = 5  # of the step, each half the last: the median of their orders ignores one outlier


@dataclass(frozen=True)
class TaylorTest:
    """The remainders of the cost's expansion along a line, at halving steps.

    Attributes:
        order: The rate at which the remainders fall: 2 for an exact gradient, 3 with the Hessian.
        steps, remainders: The figures behind it.
        cost, slope, gradient_norm: The cost, its derivative along the line and its gradient's
            norm at the base point. Except in feedback coordinates, any ranks give the same.
        asymmetry: With the Hessian, the relative difference of ⟨a, Hb⟩ and ⟨b, Ha⟩.
    """

    order: float
    steps: np.ndarray
    remainders: np.ndarray
    cost: float
    slope: float
    gradient_norm: float
    asymmetry: float | None


@petsc_cleanup()
def taylor_test(
    problem: Problem, *, coordinates: str = "feedback", hessian: bool = False, seed: int = 0
) -> TaylorTest:
    """Check the gradient, and the `hessian` too, at a random noise. All ranks share the mesh."""
    kind = COORDINATES[one_of("coordinates", coordinates, COORDINATES)]
    if hessian and kind is Theta:
        raise InputError('The Hessian exists in the coordinates "feedback" and "plain".')
    level = single_level(problem if problem.steps else problem.replace(steps=_STEPS), share=True)
    assert level
    comm, random = level.comm, seeded(seed, 0)
    level.penalty.weight = getattr(problem.end, "penalty", None) or 1.0
    objective = kind(level.sweeps, level.penalty)
    base, other, line = (_wave(level, random, kind is Theta) for _ in range(3))
    if objective.cost(_NOISE * base) == np.inf:
        raise level.sweeps.blow_up("The run")
    v = objective.centre() + _OFFSET * other  # off the centre, where the feedback acts
    cost, gradient = objective.cost(v), objective.gradient(keep=hessian)
    slope, bend, asymmetry = dot(comm, gradient, line), 0.0, None
    if hessian:
        along = objective.curvature(line)
        bend, mixed = dot(comm, along, line), dot(comm, along, other)
        asymmetry = abs(mixed - dot(comm, objective.curvature(other), line)) / norm(comm, along)
    steps = (_HESSIAN_STEP if hessian else _GRADIENT_STEP) / 2.0 ** np.arange(_SIZES)
    costs = np.array([objective.cost(v + h * line) for h in steps])
    remainders = np.abs(costs - cost - steps * slope - 0.5 * steps**2 * bend)
    order = float(np.median(np.log2(remainders[:-1] / remainders[1:])))
    return TaylorTest(order, steps, remainders, cost, slope, norm(comm, gradient), asymmetry)


def _wave(level: Level, random: np.random.Generator, theta: bool) -> np.ndarray:
    """A random unit vector. It is a function of place and time, so all partitions share it."""
    parts = []
    for i, space in enumerate(level.spaces()[:1] if theta else level.spaces()[1:]):
        home, k, phases = level.discrete.domain, random.uniform(1, 3, 3), random.uniform(0, 6, 2)
        if any(home.layout.periodic) or (
            not theta and level.stepper.controls[i].source.kind == "scalar"
        ):
            k[:] = 0  # a seam or a global number has no one place
        count = len(level.discrete.model.names) if theta else int(np.prod(space.value_shape))
        waves = [lambda x, c=c, k=k, p=phases[0]: 1.5 + np.sin(k @ x + p + c) for c in range(count)]
        profile = as_function(space, waves, "The test noise").x.array
        rows = np.outer(np.sin(4 * level.middles / level.problem.T + phases[1]), profile)
        parts.append(
            rows[:, : level.discrete.owned] if theta else level.stepper.controls[i].whiten(rows, 1)
        )
    vector = np.ascontiguousarray(np.hstack(parts))
    return vector / norm(level.comm, vector)
