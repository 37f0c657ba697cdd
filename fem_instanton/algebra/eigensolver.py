"""The rightmost eigenvalues of a pencil, at any size.

A small pencil gives all its eigenvalues to LAPACK. A large one is searched by Arnoldi's method
with shift and invert, and with locking (Saad, Numerical Methods for Large Eigenvalue Problems,
2011, chapters 6 and 8). One real shift sees only the eigenvalues of about its own modulus, so
shifts of every magnitude are tried. The shift then moves up to whatever may lie to the right of
those found so far, which also pulls a cluster apart. That takes complex shifts, which SLEPc
lacks in a real build.
"""

import contextlib
from dataclasses import dataclass

import numpy as np

from ..runtime.errors import SolverError
from .pencil import Pencil, ShiftInvert


@dataclass(frozen=True)
class Effort:
    """How hard to search.

    Attributes:
        dense: The most evolving unknowns for which all eigenvalues are found.
        steps: Of one pass of Arnoldi's method, beyond two for each eigenvalue wanted.
        ratio: Between neighbouring shifts. A pair near the imaginary axis that lies midway
            between two of them still gains a digit in four steps.
        misses: How many visits to doubtful estimates may find nothing, before the search ends.
            Waves have such estimates at every frequency.
    """

    dense: int
    steps: int
    ratio: float
    misses: int


USUAL = Effort(dense=200, steps=28, ratio=40, misses=2)  # at 200, the two ways take equally long
CAREFUL = Effort(dense=1500, steps=100, ratio=6, misses=12)  # the dense way then takes seconds

_ASIDE = 1.3719  # no round number, so that a shift misses the eigenvalues of a tidy model
_DENSE_SHIFT = 1e-3  # of the fastest rate: slow eigenvalues gain three digits, fast ones lose three
_INFINITE = 1e-11  # a θ this far under the largest is a constraint's zero, up to rounding
_ROUNDING = 1e-15  # of the largest θ, in every other
_CANCELLED = 1e-14  # of the shift: what is left of a zero, once that is added back
_TOLERANCE = 1e-10  # of an eigenvalue's residual, relative to it or to the slow rates
_LOOSEST = 1e-7  # to which that rises in a cluster that will not come apart
_TIE = 1e-7  # real parts that differ by this share of the modulus are equal: the slower one leads
_CREDIBLE = 0.2  # a Ritz value with a larger relative residual says nothing
_ZOOM = 1e-3  # of its distance, the nearest that a shift moves up; nearer, rounding hides the rest
_PROGRESS = 0.5  # of an error, left after moving up; an artefact of non-normality keeps more
_DEPENDENT = 1e-5  # a direction this small among unit vectors is their error
_PASSES = 60  # a cluster takes about six, and there may be several


def rightmost(
    pencil: Pencil, count: int, slowest: float, fastest: float, effort: Effort = USUAL
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` finite eigenvalues by falling real part, and their owned vectors as rows.

    Rates under `slowest` are zero to rounding, and `fastest` is about the largest. Collective.
    """
    if pencil.size <= max(effort.dense, 2 * (effort.steps + 3 * count)):
        values, vectors = _all(pencil, fastest)
    else:
        values, vectors = _Search(pencil, count, slowest, effort).run(fastest)
    order = np.lexsort((-values.imag, -_lead(values)))[:count]
    return values[order], vectors[order, : pencil.owned]


def smallest_moduli(pencil: Pencil, count: int, slowest: float) -> np.ndarray:
    """Roughly those of the `count` eigenvalues nearest to zero, in rising order. Collective."""
    with contextlib.closing(ShiftInvert(pencil, _ASIDE * slowest)) as inverse:
        nothing = np.empty((0, len(pencil.evolving)))
        random = np.random.default_rng(pencil.comm.rank)
        _, hessenberg = _arnoldi(inverse, nothing, min(2 * count, pencil.size), random)
    thetas = np.linalg.eigvals(hessenberg[:-1])
    return np.sort(np.abs(inverse.shift + 1 / thetas[thetas != 0]))[:count]


def _lead(values: np.ndarray) -> np.ndarray:
    """The real part, less a hair for the frequency."""
    return values.real - _TIE * np.abs(values.imag)


def _all(pencil: Pencil, fastest: float) -> tuple[np.ndarray, np.ndarray]:
    shift = _ASIDE * _DENSE_SHIFT * fastest
    inverse, evolving, mine = pencil.dense_inverse(shift)
    if not np.isfinite(inverse).all():
        raise SolverError("The eigensolver met a shifted matrix that is singular to rounding.")
    return _pairs(pencil, inverse[evolving], inverse[mine].T, shift)


def _pairs(
    pencil: Pencil, projected: np.ndarray, images: np.ndarray, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    """Eigenpairs from T on an invariant subspace, and from the `images` of its basis under T."""
    thetas, weights = pencil.comm.bcast(np.linalg.eig(projected) if not pencil.comm.rank else None)
    finite = np.abs(thetas) > _INFINITE * np.abs(thetas).max(initial=0)
    thetas, weights = thetas[finite].astype(complex), weights[:, finite].astype(complex)
    # Rounding may turn a double real eigenvalue into a pair, whose two parts are its vectors.
    real = np.abs(thetas.imag) < _TOLERANCE * np.abs(thetas) * np.abs(1 + shift * thetas)
    weights = np.where(real, np.where(thetas.imag < 0, weights.imag, weights.real), weights)
    values = shift + 1 / np.where(real, thetas.real, thetas)
    return np.where(np.abs(values) < _CANCELLED * shift, 0, values), weights.T @ images


def _arnoldi(
    inverse: ShiftInvert, locked: np.ndarray, steps: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows V, and H with T V[:-1] = Hᵀ V, up to the span of the rows `locked`."""
    pencil, first, kind = inverse.pencil, len(locked), type(inverse.shift)
    basis = np.zeros((first + steps + 1, locked.shape[1]), kind)
    basis[:first], columns = locked, np.zeros((len(basis), steps + 1), kind)
    vector = np.asarray(random.standard_normal(locked.shape[1]))
    for step, row in enumerate(range(first, len(basis))):
        vector = inverse(vector)  # also the first, which then meets the constraints
        for _ in range(2):  # Gram and Schmidt's method, of which twice is enough
            parts = pencil.sum(basis[:row] @ vector.conj()).conj()
            vector -= parts @ basis[:row]
            columns[:row, step] += parts
        length = pencil.sum(np.vdot(vector, vector).real) ** 0.5
        if not np.isfinite(length):
            raise SolverError("The eigensolver met a shifted matrix that is singular to rounding.")
        if length <= _ROUNDING * np.linalg.norm(columns[:, step]):  # the space is invariant
            return basis[first : row + 1], columns[first : row + 1, 1 : step + 1]
        basis[row] = vector = vector / length
        columns[row, step] = length
    return basis[first:], columns[first:, 1:]


@dataclass(frozen=True)
class _Estimate:
    """A Ritz value, its residual as a rate, and the shift that it was seen from."""

    value: complex
    error: float
    shift: complex

    @property
    def surely(self) -> float:
        """About the least that its real part can be."""
        return self.value.real - self.error

    @property
    def next_shift(self) -> complex:
        """Just to its right, since Ritz values approach a cluster's edge from within."""
        gap = 2 * self.error + _ZOOM * abs(self.value - self.shift)
        return complex(self.value.real + gap, abs(self.value.imag) * (abs(self.value.imag) > gap))


class _Search:
    """Grows a real invariant subspace, until nothing more is seen to the right of what it holds."""

    def __init__(self, pencil: Pencil, count: int, slowest: float, effort: Effort) -> None:
        self.pencil, self.count, self.effort = pencil, count, effort
        self.steps, self.tolerance = effort.steps + 2 * count, _TOLERANCE
        self.random = np.random.default_rng(pencil.comm.rank)
        moduli = smallest_moduli(pencil, count + 4, slowest)  # more than there are zero modes
        self.slow = _ASIDE * max(float(np.median(moduli)), slowest)
        self.home = ShiftInvert(pencil, self.slow)
        self.locked = np.empty((0, len(pencil.evolving)))
        self.images = np.empty((0, pencil.mass.local_size[0]))
        self.values, self.vectors = np.empty(0, complex), self.images
        self.passes = 0

    def run(self, fastest: float) -> tuple[np.ndarray, np.ndarray]:
        with contextlib.closing(self.home):
            doubtful = self._exhaust(self.home)
            while self._pursue(self._best(doubtful)):
                doubtful = self._exhaust(self.home)
            doubtful += self._survey(fastest)
            misses = 0
            for estimate in sorted(doubtful, key=lambda estimate: -estimate.surely):
                if misses < self.effort.misses and self._may_lead(estimate):
                    misses += not self._pursue(estimate)
        if len(self.values) < self.count:
            raise self._failure()
        return self.values, self.vectors

    def _failure(self) -> SolverError:
        return SolverError(
            f"The eigensolver did not converge on the {self.count} rightmost eigenvalues, "
            f"in {self.passes} passes of Arnoldi's method."
        )

    @property
    def _line(self) -> float:
        """What an eigenvalue must pass, to be among those wanted."""
        if len(self.values) < self.count:
            return -np.inf
        return np.sort(_lead(self.values))[-self.count] + _TIE * self.slow

    def _best(self, estimates: list[_Estimate]) -> _Estimate | None:
        line = self._line
        leading = [e for e in estimates if _lead(np.array(e.value)) > line]
        return max(leading, key=lambda estimate: estimate.surely, default=None)

    def _may_lead(self, estimate: _Estimate) -> bool:
        """An oscillation gets the benefit of its error, as that may exceed its growth rate."""
        value, error = estimate.value, estimate.error
        known = np.abs(self.values - value).min(initial=np.inf) <= error + _TIE * abs(value)
        doubt = error if abs(value.imag) > abs(value.real - self._line) else 0.0
        return bool(not known and _lead(np.array(value)) + doubt > self._line)

    def _survey(self, fastest: float) -> list[_Estimate]:
        """Estimates from real shifts up to the fastest rate, each for moduli like its own."""
        estimates, shift, ratio = [], self.slow, self.effort.ratio
        while shift * ratio**0.5 < fastest:
            shift *= ratio
            with contextlib.closing(ShiftInvert(self.pencil, shift)) as inverse:
                _, hessenberg = _arnoldi(inverse, self.locked[:0], self.effort.steps, self.random)
            seen = _estimates(shift, *self._ritz(hessenberg))
            estimates += [e for e in seen if abs(e.value) > shift / ratio]
        return estimates

    def _pursue(self, estimate: _Estimate | None) -> bool:
        """Move the shift up to an estimate, and on from there. Whether that found anything."""
        before, self.tolerance = len(self.locked), _TOLERANCE
        while estimate:
            shift, known = estimate.next_shift, len(self.locked)
            with contextlib.closing(ShiftInvert(self.pencil, shift, self.home.units)) as inverse:
                seen = self._exhaust(inverse)
            bound = _PROGRESS * estimate.error if len(self.locked) == known else np.inf
            seen = [e for e in seen if e.error < bound]
            doubtful = filter(self._may_lead, seen)
            estimate = self._best(seen) or max(doubtful, key=lambda e: e.surely, default=None)
            self.tolerance = min(10 * self.tolerance, _LOOSEST)
        return len(self.locked) > before

    def _exhaust(self, inverse: ShiftInvert) -> list[_Estimate]:
        """Lock what converges at one shift, and return the estimates that do not.

        A pass sees one copy of a multiple eigenvalue, so the last is one that locks nothing.
        """
        while (passes := self.passes + 1) <= _PASSES + self.count:
            self.passes = passes
            basis, hessenberg = _arnoldi(inverse, self.locked, self.steps, self.random)
            thetas, residuals = self._ritz(hessenberg)
            values, errors = inverse.shift + 1 / thetas, residuals / np.abs(thetas)
            converged = errors <= self.tolerance * np.maximum(np.abs(values), self.slow)
            converged &= residuals < _CREDIBLE
            wanted = converged & (_lead(values) > self._line)
            seen = _estimates(inverse.shift, thetas[~converged], residuals[~converged])
            if not wanted.any():
                return seen
            self._lock(basis, hessenberg, thetas, wanted)
            if sum(e.surely > values[wanted].real.max() for e in seen) >= self.count:
                return seen  # these will push out what was locked, and its copies
        raise self._failure()

    def _ritz(self, hessenberg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The finite Ritz values θ, and their relative residuals, the same on every rank."""
        thetas, vectors = self.pencil.comm.bcast(np.linalg.eig(hessenberg[:-1]))
        sizes = np.abs(thetas)
        residuals = np.abs(hessenberg[-1] @ vectors) + _ROUNDING * sizes.max(initial=0)
        finite = sizes > _INFINITE * sizes.max(initial=0)
        return thetas[finite].astype(complex), residuals[finite] / sizes[finite]

    def _lock(
        self, basis: np.ndarray, hessenberg: np.ndarray, thetas: np.ndarray, wanted: np.ndarray
    ) -> None:
        """Add the real span of the `wanted` Ritz vectors. Schur's are the better basis for it."""
        import scipy.linalg

        pencil = self.pencil
        _, schur, count = scipy.linalg.schur(
            hessenberg[:-1], "complex", sort=lambda theta: wanted[np.abs(thetas - theta).argmin()]
        )
        # One more product with T is free, and damps the stiff part of the error.
        new = pencil.comm.bcast(np.linalg.qr(hessenberg @ schur[:, :count])[0]).T @ basis
        new = np.vstack([new.real, new.imag])
        for _ in range(2):
            new -= pencil.sum(new @ self.locked.T) @ self.locked
            squares, axes = pencil.comm.bcast(np.linalg.eigh(pencil.sum(new @ new.T)))
            kept = squares > _DEPENDENT**2
            new = (axes[:, kept] / np.sqrt(squares[kept])).T @ new
        self.locked = np.vstack([self.locked, new])
        self.images = np.vstack([self.images, *map(self.home.whole, new)])
        projected = pencil.sum(self.locked @ (self.images[:, pencil.evolving] / self.home.units).T)
        self.values, self.vectors = _pairs(pencil, projected, self.images, self.slow)


def _estimates(shift: complex, thetas: np.ndarray, residuals: np.ndarray) -> list[_Estimate]:
    """The credible Ritz values, with one of each conjugate pair."""
    return [
        _Estimate(shift + 1 / theta, residual / abs(theta), shift)
        for theta, residual in zip(thetas, residuals)
        if residual < _CREDIBLE and (shift.imag or theta.imag <= 0)
    ]
