"""The eigenvalues and eigenvectors of the linearised drift."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from slepc4py import SLEPc

from ..algebra.solvers import factorise_directly, require_accuracy
from ..domains.states import State
from ..placement.cleanup import petsc_cleanup
from ..runtime.errors import SolverError, counting
from ..runtime.options import petsc_defaults
from ..runtime.parallel import in_step
from ..statement.model import Model
from .linear import Drift, Scales
from .placed import at_home, placed

_DENSE = 200  # unknowns, up to which all eigenvalues are found


@petsc_cleanup()
def eigenvalues(model: Model, state: State, *, count: int = 4) -> np.ndarray:
    """The `count` leading eigenvalues of the drift, linearised at `state`. Collective.

    They are complex, and sorted by falling real part: a positive one means instability. They
    are the rightmost of those near the origin, so a very fast oscillation can be missed.
    Algebraic fields add none, and do not count in the norm of an eigenvector.
    """
    count, here = counting("count", count), placed(model, state)
    with in_step(model.domain.comm):
        values = modes(Drift(here.discrete), here.state, count).values if here else None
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
            found = modes(Drift(here.discrete), here.state, count)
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
    pencil = _Pencil(drift, u)
    if pencil.size <= _DENSE:
        return pencil.leading(pencil.solve(None, count), count)
    # A target to the right of the slow eigenvalues favours the rightmost, in any unit of time.
    target, wanted = float(np.median(pencil.nearest(count + 4))), 2 * count + 12
    while True:
        found = pencil.leading(pencil.solve(target, wanted), count)
        if found.values[0].real < target:
            return found
        target = 2.1 * found.values[0].real


def nearest_rates(drift: Drift, u: np.ndarray, count: int) -> np.ndarray:
    """The moduli of the eigenvalues nearest to zero, roughly, in rising order."""
    return _Pencil(drift, u).nearest(count)


class _Pencil:
    """J v = λ M v, with the fields scaled so that no coupling dwarfs the rates."""

    def __init__(self, drift: Drift, u: np.ndarray) -> None:
        jacobian = drift.discrete.jacobian(u)
        if not np.isfinite(jacobian.norm()):
            raise SolverError("The drift has no finite derivative at this state.")
        self.drift, self.scales = drift, Scales(drift.discrete, jacobian)
        self._sizes = drift.by_field(self.scales.filled(np.ones(drift.discrete.count)))
        self._matrices = drift.restricted(jacobian), drift.mass.copy()
        rows = drift.vector(1 / (self._sizes * drift.discrete.volumes[drift.free]))
        for matrix in self._matrices:
            matrix.diagonalScale(rows, drift.vector(self._sizes))
        self._matrices[0].scale(1 / self.scales.rate)
        self.size = drift.mass.size[0]

    def solve(self, target: float | None, count: int, tolerance: float = 1e-10) -> SLEPc.EPS:
        eps = SLEPc.EPS().create(self.drift.discrete.comm)
        eps.setOptionsPrefix("spectrum_")
        eps.setOperators(*self._matrices)
        eps.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
        if target is None:
            eps.setType("lapack")
            # A singular mass matrix has no inverse, which the plain way needs.
            target = (
                None if self.drift.discrete.model.forms.mass is None else 0.37 * self.scales.rate
            )
        else:
            eps.setDimensions(min(count, self.size - 2))
            eps.setTolerances(tolerance)
        if target is not None:
            eps.setTarget(target / self.scales.rate)
            eps.getST().setType("sinvert")
            factorise_directly(eps.getST().getKSP())
        with petsc_defaults():
            eps.setFromOptions()
            if target is not None:
                eps.setUp()
                require_accuracy(eps.getST().getKSP())
            eps.solve()
        return eps

    def _values(self, eps: SLEPc.EPS) -> np.ndarray:
        values = [eps.getEigenvalue(i) for i in range(eps.getConverged())]
        finite = np.abs(values) < 1e4  # those of algebraic fields are infinite, up to rounding
        return np.where(
            finite, self.scales.rate * np.array(np.where(finite, values, 0), complex), -np.inf
        )

    def nearest(self, count: int) -> np.ndarray:
        target = None if self.size <= _DENSE else 1e-11 * self.scales.rate
        rates = np.abs(self._values(self.solve(target, count, 1e-3)))
        return np.sort(rates[rates < np.inf])[:count]

    def leading(self, eps: SLEPc.EPS, count: int) -> Modes:
        values = self._values(eps)
        if len(values) < min(count, self.size):
            raise SolverError(f"SLEPc found only {len(values)} of {count} eigenvalues.")
        order, vectors = np.lexsort((-values.imag, -values.real))[:count], []
        order = order[np.isfinite(values[order])]
        parts = self.drift.mass.createVecs()
        for i in order:
            eps.getEigenvector(i, *parts)
            real, imaginary = (self.drift.spread(part.array * self._sizes) for part in parts)
            vectors.append(self._normalised(real + 1j * imaginary))
        return Modes(values[order], np.array(vectors))

    def _normalised(self, vector: np.ndarray) -> np.ndarray:
        """With the L² norm 1, and its largest value real and positive."""
        discrete, square = self.drift.discrete, 0.0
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
    discrete, ksp = drift.discrete, drift.resolvent(u, value * (1 + 1e-6))
    covector = drift.vector(
        np.random.default_rng(discrete.comm.rank).standard_normal(len(drift.free))
    )
    mode = covector.duplicate()
    for _ in range(4):
        ksp.solveTranspose(covector, mode)
        drift.mass.multTranspose(mode, covector)
        covector.normalize()
    return drift.spread(covector.array)[: discrete.owned]
