"""The eigenvalues and eigenvectors of the linearised drift."""

import contextlib
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ..algebra.eigensolver import CAREFUL, USUAL, Effort, rightmost, smallest_moduli
from ..algebra.pencil import Pencil
from ..checks.spectra import check_conditioning, check_eigenpairs, check_growth
from ..domains.states import State
from ..placement.cleanup import petsc_cleanup
from ..runtime.errors import SolverError, counting
from ..runtime.parallel import in_step, warn
from ..statement.model import Model
from .linear import Drift, Scales
from .placed import Placed, at_home, placed

_BESIDE = 1e-6  # an eigenvalue, relative to it: each inverse iteration then gains six digits
_ITERATIONS = 4  # which reach rounding even beside a close neighbour


@petsc_cleanup()
def eigenvalues(model: Model, state: State, *, count: int = 4) -> np.ndarray:
    """The `count` leading eigenvalues of the drift, linearised at `state`. Collective.

    They are complex, and sorted by falling real part: a positive one means instability.
    Algebraic fields add none, and do not count in the norm of an eigenvector. Up to 200 unknowns
    all eigenvalues are computed. Beyond that the rightmost are searched for at every frequency,
    but one among many lightly damped waves can be missed. Each pair's residual is checked, and so
    is the growth of a linearised run; if a more careful search fails too, a `SolverError` says so.
    Under strong advection rounding can decide the eigenvalues: that is such an error for the
    first, and a warning for the others.
    """
    count, here = counting("count", count), placed(model, state)
    with in_step(model.domain.comm):
        values = _for_the_user(here, count).values if here else None
    return model.domain.comm.bcast(values)


@petsc_cleanup()
def eigenvectors(
    model: Model, state: State, *, count: int = 4
) -> tuple[np.ndarray, list[fem.Function]]:
    """The `eigenvalues`, and a Function of L² norm 1 for each. Collective.

    For a complex pair, the two Functions are the real and the imaginary part of the first one's
    eigenvector, and have that norm together.
    """
    count, here = counting("count", count), placed(model, state)
    values, rows = None, []
    with in_step(model.domain.comm):
        if here:
            found = _for_the_user(here, count)
            values, pairs = found.values, zip(found.values, found.vectors)
            rows = [(1j * v if value.imag < 0 else v).real for value, v in pairs]
    values = model.domain.comm.bcast(values)
    series = at_home(model, here, np.arange(len(values)), rows)
    return values, [series.at(i) for i in range(len(values))]


@dataclass(frozen=True)
class Modes:
    """Eigenvalues by falling real part, and complex eigenvectors as rows of local values."""

    values: np.ndarray
    vectors: np.ndarray


def modes(drift: Drift, u: np.ndarray, count: int) -> Modes:
    """The `count` rightmost at `u`, or all if there are fewer."""
    try:
        return _modes(drift, u, count, USUAL)
    except SolverError:
        return _modes(drift, u, count, CAREFUL)


def checked_modes(drift: Drift, u: np.ndarray, count: int) -> Modes:
    """`modes` that have passed the independent checks, if need be at a second attempt."""
    for effort in (USUAL, CAREFUL):
        try:
            found = _modes(drift, u, count, effort)
        except SolverError:
            if effort is CAREFUL:
                raise
            continue
        check = check_eigenpairs(drift.discrete, u, found.values, found.vectors)
        if check.passed and len(found.values):
            check = check_conditioning(drift.discrete, u, found.values, found.vectors[:1])
        if check.passed and len(found.values):
            check = check_growth(drift.discrete, u, found.values)
        if check.passed:
            return found
    raise SolverError(
        f"The eigensolver has no valid answer. It failed the check that {check.name}: "
        f"{check.detail}."
    )


def _for_the_user(here: Placed, count: int) -> Modes:
    """Stability rests on the leading eigenvalue, so a doubt about later ones is only a warning."""
    found = checked_modes(Drift(here.discrete), here.state, count)
    if len(found.values) > 1:
        check = check_conditioning(here.discrete, here.state, found.values[1:], found.vectors[1:])
        if not check.passed:
            warn(here.discrete.comm, f"Later eigenvalues may be rounding: {check.detail}.")
    return found


def nearest_rates(drift: Drift, u: np.ndarray, count: int) -> np.ndarray:
    """The moduli of the eigenvalues nearest to zero, roughly, in rising order."""
    pencil, scales = _linearised(drift, u)
    return smallest_moduli(pencil, count, scales.neutral)


def _linearised(drift: Drift, u: np.ndarray) -> tuple[Pencil, Scales]:
    jacobian = drift.discrete.jacobian(u)
    if not np.isfinite(jacobian.norm()):
        raise SolverError("The drift has no finite derivative at this state.")
    fields = drift.discrete.field_of[drift.free]
    return Pencil(drift.restricted(jacobian), drift.mass, fields), Scales(drift.discrete, jacobian)


def _modes(drift: Drift, u: np.ndarray, count: int, effort: Effort) -> Modes:
    pencil, scales = _linearised(drift, u)
    try:
        values, vectors = rightmost(pencil, count, scales.neutral, scales.rate, effort)
    except np.linalg.LinAlgError as error:
        raise SolverError(f"The eigensolver failed in LAPACK: {error}") from error
    return Modes(values, np.array([_normalised(drift, vector) for vector in vectors]))


def _normalised(drift: Drift, free: np.ndarray) -> np.ndarray:
    """Local values with the L² norm 1, of which the largest is real and positive."""
    discrete, square = drift.discrete, 0.0
    vector = drift.spread(free.real) + 1j * drift.spread(free.imag)
    owned = (vector * discrete.evolving[discrete.field_of])[: discrete.owned]
    mine = owned[np.abs(owned).argmax()] if len(owned) else 0
    largest = max(discrete.comm.allgather(mine), key=abs)
    x, product = discrete.gram.createVecs()
    for x.array[:] in (owned.real, owned.imag):
        discrete.gram.mult(x, product)
        square += x.dot(product)
    return vector * (abs(largest) / largest / square**0.5)


def adjoint_mode(drift: Drift, u: np.ndarray, value: float) -> np.ndarray:
    """The covector that measures the mode with a real eigenvalue, by inverse iteration."""
    discrete = drift.discrete
    covector = drift.vector(
        np.random.default_rng(discrete.comm.rank).standard_normal(len(drift.free))
    )
    with contextlib.closing(drift.resolvent(u, value * (1 + _BESIDE))) as solver:
        for _ in range(_ITERATIONS):
            drift.mass.multTranspose(drift.vector(solver(covector.array, True)), covector)
            covector.normalize()
    return drift.spread(covector.array)[: discrete.owned]
