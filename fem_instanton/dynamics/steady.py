"""Zeros of the drift, also where a symmetry or a conservation law makes the Jacobian singular."""

import contextlib

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..algebra.direct import DirectSolver
from ..algebra.lowrank import Matrix
from ..checks.equilibria import check_equilibrium
from ..domains.states import State
from ..placement.cleanup import petsc_cleanup
from ..runtime.errors import SolverError, positive
from ..runtime.options import petsc_defaults
from ..runtime.parallel import in_step, norm, relay
from ..runtime.upstream import FULL_NEWTON_STEP
from ..statement.model import Model
from .linear import Drift, Scales
from .placed import at_home, placed
from .spectrum import nearest_rates

_ITERATIONS = 100  # a line search from a poor guess may take dozens
_NEARBY_ITERATIONS = 10  # from within reach of a zero, convergence is quadratic at once
_OVERSHOOT = 1.5  # of the reach, which a step may go before the next one comes back
_SYMMETRIES = 4  # at most: three shifts and a phase
_GAP = 1e-3  # a mode this much slower than the next is a symmetry's, which the mesh has pinned
_IN_GAP = 0.1  # of the next rate: far above the pinned modes, and the others still converge
_STRIDE = 0.02  # of the fields' sizes: so short a step leaves a valley's floor by its square alone
_VALLEY_ITERATIONS = 20  # which take such steps across a cell of a coarse mesh, and converge
_UNDER = 1e-2  # of the slowest true rate: each step then gains four digits in its mode
_STALLED = 0.5  # of the last step: a tiny step that is no shorter than this is rounding
_ROUNDING = 1e-8  # the relative step that rounding may leave, on a fine mesh
_WANDER = 1e-3  # how far slow modes may move in the time 1/μ, relative to the fields
_LEAK = 0.02  # the share of that which shows in a step: at most _GAP / _IN_GAP, doubled
_TIGHTER = 1e-3  # of the tolerance, at the second attempt


class NoSteadyState(SolverError):
    """Newton's method found no zero near its guess. Its linear algebra did not fail."""


@petsc_cleanup()
def steady_state(model: Model, guess: State, *, tolerance: float = 1e-10) -> fem.Function:
    """The zero of the drift (at t = 0) that Newton's method finds from `guess`. Collective.

    It may be unstable; `eigenvalues` tells. `tolerance` bounds the last step's relative size.
    The guess keeps its place along a symmetry, and its value of a conserved quantity. The drift's
    residual is checked; if a second attempt fails that check too, a `SolverError` says so.
    """
    tolerance = positive("tolerance", tolerance)
    here = placed(model, guess)
    with in_step(model.domain.comm):
        rows = [_checked_zero(Drift(here.discrete), here.state, tolerance)] if here else []
    return at_home(model, here, [0], rows).at(0)


def _checked_zero(drift: Drift, guess: np.ndarray, tolerance: float) -> np.ndarray:
    state = guess
    for aim in (tolerance, _TIGHTER * tolerance):
        state = newton(drift, state, aim)  # the second time with the scales of the first's result
        check = check_equilibrium(drift.discrete, state, guess, max(tolerance, _ROUNDING))
        if check.passed:
            return state
    raise SolverError(
        f"Newton's method has no valid answer. It failed the check that {check.name}: "
        f"{check.detail}."
    )


def newton(
    drift: Drift,
    guess: np.ndarray,
    tolerance: float,
    sizes: np.ndarray | None = None,
    reach: float = np.inf,
) -> np.ndarray:
    """`sizes` are those of the fields, if the guess does not show them.

    With a `reach`, relative to those, it gives up early if there is no steady state that near.
    It raises `NoSteadyState` if it finds none, and a plain `SolverError` if a solver fails.
    """
    iterations = _ITERATIONS if reach == np.inf else _NEARBY_ITERATIONS
    with contextlib.closing(_Newton(drift, guess, sizes, reach)) as attempt:
        scales, slow = attempt.scales, attempt.scales.rounding
        if scales.neutral < slow:  # with high derivatives, true modes may be that slow too
            slow = np.clip(_UNDER * _slowest(drift, guess)[0], scales.neutral, slow)
        if attempt.solve(slow, tolerance, iterations):
            return attempt.state
        reason = attempt.reason
        # A mesh breaks a continuous symmetry slightly, and Newton's method then creeps along it.
        if not (drift.discrete.is_sde or attempt.lost):
            rate, gap = _slowest(drift, attempt.state)
            if gap and attempt.solve(_IN_GAP * rate, tolerance, iterations):
                return attempt.state
            # Pinned more firmly, it is a bent valley, along which only full steps get on.
            if not attempt.lost and attempt.solve(slow, tolerance, _VALLEY_ITERATIONS, _STRIDE):
                return attempt.state
    raise NoSteadyState(
        f"Newton's method found no steady state ({reason}). "
        "Give it a closer guess, for instance the end of a run of `simulate`."
    )


def _slowest(drift: Drift, u: np.ndarray) -> tuple[float, bool]:
    """The slowest rate that is no symmetry's, and whether there are such, under a gap."""
    _finite_jacobian(drift, u)
    rates = nearest_rates(drift, u, _SYMMETRIES + 1)
    gaps = np.flatnonzero(rates[:-1] < _GAP * rates[1:])
    return (rates[gaps[-1] + 1], True) if len(gaps) else (rates[0], False)


def _finite_jacobian(drift: Drift, u: np.ndarray) -> Matrix:
    jacobian = drift.restricted(drift.discrete.jacobian(u))
    if not np.isfinite(jacobian.norm()):
        raise NoSteadyState(
            "Newton's method found no steady state: it came to where the drift has no finite "
            "derivative. Give it a closer guess."
        )
    return jacobian


class _Product:
    """The Jacobian for the line search. PETSc has no matrix type for one with integrals."""

    matrix: Matrix

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self.matrix.mult(x, out)


class _Newton:
    """Newton's method on scaled fields, which leaves modes slower than a rate μ as they are.

    With R = (J − μM)⁻¹, its step is R J R F. That is J⁻¹F for fast modes, and 0 for a zero mode.
    """

    def __init__(
        self, drift: Drift, guess: np.ndarray, sizes: np.ndarray | None, reach: float
    ) -> None:
        discrete, jacobian = drift.discrete, drift.discrete.jacobian(guess)
        self.drift, self.state, self.scales = drift, guess, Scales(discrete, jacobian)
        if sizes is None:
            masses = drift.mass.getDiagonal().array
            rates = drift.spread(drift(guess) / np.where(masses > 0, masses, np.inf))
            sizes = np.maximum(discrete.sizes(guess), discrete.sizes(rates) / self.scales.rate)
        self._sizes = sizes = self.scales.filled(np.nan_to_num(sizes))
        terms = self.scales.strength @ sizes
        terms = np.where(terms > 0, terms, self.scales.rate * sizes)
        self._columns = drift.vector(drift.by_field(sizes))
        self._rows = drift.vector(1 / (drift.by_field(terms) * discrete.volumes[drift.free]))
        self._mass, self._product = drift.mass.copy(), _Product()
        self._matrix = PETSc.Mat().createPython(drift.mass.sizes, self._product, discrete.comm)
        self._matrix.setUp()
        self._mass.diagonalScale(self._rows, self._columns)
        self._guess, self._reach, self._slow, self._stride = guess, reach, 0.0, 0.0
        self.lost = ""  # why it is no use going on from `state`
        self._solver: DirectSolver | None = None
        self.snes = PETSc.SNES().create(discrete.comm)
        self.snes.setOptionsPrefix("steady_")
        self.snes.ksp.setOptionsPrefix("steady_outer_")
        self.snes.ksp.setType("preonly")

    def close(self) -> None:
        """SNES holds our callbacks, in a circle that Python cannot see."""
        self.snes.destroy()
        if self._solver:
            self._solver.close()

    @property
    def reason(self) -> str:
        names = {value: name for name, value in vars(PETSc.SNES.ConvergedReason).items()}
        name = self.lost or (names[self.snes.reason] if self.snes.reason < 0 else "it stalled")
        return f"{name} after {self.snes.its} iterations"

    def solve(self, slow: float, tolerance: float, iterations: int, stride: float = 0) -> bool:
        """With a `stride`, steps are cut to that length, and there is no line search."""
        drift, snes, self._slow, self._stride = self.drift, self.snes, slow, stride
        if stride:
            snes.getLineSearch().setType(FULL_NEWTON_STEP)
        x = drift.vector(self.state[drift.free] / self._columns.array)
        residual, last = x.duplicate(), np.inf

        def test(_: PETSc.SNES, its: int, norms: tuple[float, float, float]) -> int:
            nonlocal last
            state = self._unscaled(x)
            way = drift.discrete.sizes(state - self._guess) / self._sizes
            if way[drift.discrete.evolving].max() > _OVERSHOOT * self._reach:
                self.lost = "it went out of reach"
                return PETSc.SNES.ConvergedReason.DIVERGED_DTOL
            step = self._length(snes.getSolutionUpdate().array_r, state) if its else np.inf
            small = norms[2] == 0 or step <= tolerance or _STALLED * last < step < _ROUNDING
            last = step
            return PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE if small else 0

        snes.setFunction(self._residual, residual)
        snes.setJacobian(self._linearise, self._matrix)
        snes.setTolerances(max_it=iterations)
        snes.setConvergenceTest(test)
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(self)
        with petsc_defaults(), relay():
            snes.setFromOptions()
            snes.solve(None, x)
        if self.lost:
            return False
        self._residual(snes, x, residual)
        self.state = self._unscaled(x)
        if not np.isfinite(residual.norm()):
            self.lost = "the drift is not finite"
        if self.lost or residual.norm() == 0:
            return not self.lost
        # The line search gives up at rounding error, so judge by the step that is left.
        self._linearise(snes, x)
        wander, step = (self._length(v, self.state) for v in self._steps(residual))
        return wander < _WANDER and step <= max(tolerance, _ROUNDING) + _LEAK * wander

    def _length(self, step: np.ndarray, state: np.ndarray) -> float:
        """The root mean square of a scaled step, for fields that may have outgrown their sizes."""
        discrete = self.drift.discrete
        grown = self.drift.by_field(np.maximum(discrete.sizes(state) / self._sizes, 1))
        return norm(discrete.comm, step / grown) / self._columns.size**0.5

    def _unscaled(self, x: PETSc.Vec) -> np.ndarray:
        return self.drift.spread(x.array_r * self._columns.array, self.state)

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._rows.array * self.drift(self._unscaled(x))

    def _linearise(self, _: PETSc.SNES, x: PETSc.Vec, *__: PETSc.Mat) -> None:
        shifted = _finite_jacobian(self.drift, self._unscaled(x))
        shifted.diagonalScale(self._rows, self._columns)
        self._product.matrix = shifted.copy()
        shifted.axpy(-self._slow, self._mass)
        if self._solver:
            self._solver.close()
        self._solver = DirectSolver(shifted, "steady_")
        shifted.destroy()

    def _steps(self, residual: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        """R F, and R J R F."""
        assert self._solver
        first = self._solver.refined(residual.array_r)
        pushed = self._mass @ self.drift.vector(first)
        return first, first + self._slow * self._solver.refined(pushed.array_r)

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        step.array[:] = self._steps(residual)[1]
        if 0 < self._stride < (length := self._length(step.array_r, self.state)):
            step.scale(self._stride / length)
