"""Zeros of the drift, also where a symmetry or a conservation law makes the Jacobian singular."""

import contextlib

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..algebra.solvers import factorise_directly, require_accuracy
from ..domains.states import State
from ..placement.cleanup import petsc_cleanup
from ..runtime.errors import SolverError, positive
from ..runtime.options import petsc_defaults
from ..runtime.parallel import in_step, norm, relay
from ..statement.model import Model
from .linear import Drift, Scales
from .placed import at_home, placed
from .spectrum import nearest_rates

_NEUTRAL = 1e-12  # of the fastest rate: slower modes are zero to rounding
_GAP = 1e-3  # a mode this much slower than the next is a symmetry's, which the mesh has pinned


@petsc_cleanup()
def steady_state(model: Model, guess: State, *, tolerance: float = 1e-10) -> fem.Function:
    """The zero of the drift (at t = 0) that Newton's method finds from `guess`. Collective.

    It may be unstable; `eigenvalues` tells. `tolerance` bounds the last step's relative size.
    The guess keeps its place along a symmetry, and its value of a conserved quantity.
    """
    tolerance = positive("tolerance", tolerance)
    here = placed(model, guess)
    with in_step(model.domain.comm):
        rows = [newton(Drift(here.discrete), here.state, tolerance)] if here else []
    return at_home(model, here, [0], rows).at(0)


def newton(
    drift: Drift,
    guess: np.ndarray,
    tolerance: float,
    sizes: np.ndarray | None = None,
    reach: float = np.inf,
) -> np.ndarray:
    """`sizes` are those of the fields, if the guess does not show them.

    With a `reach`, relative to those, it gives up early if there is no steady state that near.
    """
    iterations = 100 if reach == np.inf else 10
    with contextlib.closing(_Newton(drift, guess, sizes, reach)) as attempt:
        if attempt.solve(_NEUTRAL * attempt.scales.rate, tolerance, iterations):
            return attempt.state
        reason = attempt.reason
        # A mesh breaks a continuous symmetry slightly, and Newton's method then creeps along it.
        if not (drift.discrete.is_sde or attempt.strayed) and np.isfinite(attempt.snes.norm):
            rates = nearest_rates(drift, attempt.state, 5)
            gaps = np.flatnonzero(rates[:-1] < _GAP * rates[1:])
            if len(gaps) and attempt.solve(0.1 * rates[gaps[-1] + 1], tolerance, iterations):
                return attempt.state
    raise SolverError(
        f"Newton's method found no steady state ({reason}). "
        "Give it a closer guess, for instance the end of a run of `simulate`."
    )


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
        sizes = self.scales.filled(np.nan_to_num(sizes))
        terms = self.scales.strength @ sizes
        terms = np.where(terms > 0, terms, self.scales.rate * sizes)
        self._columns = drift.vector(drift.by_field(sizes))
        self._rows = drift.vector(1 / (drift.by_field(terms) * discrete.volumes[drift.free]))
        self._mass, self._matrix = drift.mass.copy(), drift.restricted(jacobian)
        self._mass.diagonalScale(self._rows, self._columns)
        self._first, self._reach, self.strayed = drift.vector(guess[drift.free]), reach, False
        self._first.pointwiseDivide(self._first, self._columns)
        self._shifted, self._slow = self._matrix.copy(), 0.0
        self._ksp = PETSc.KSP().create(discrete.comm)
        self._ksp.setOptionsPrefix("steady_")
        factorise_directly(self._ksp)
        self.snes = PETSc.SNES().create(discrete.comm)
        self.snes.setOptionsPrefix("steady_")
        self.snes.ksp.setOptionsPrefix("steady_outer_")
        self.snes.ksp.setType("preonly")

    def close(self) -> None:
        """SNES holds our callbacks, in a circle that Python cannot see."""
        self.snes.destroy()
        self._ksp.destroy()

    @property
    def reason(self) -> str:
        names = {value: name for name, value in vars(PETSc.SNES.ConvergedReason).items()}
        name = names[self.snes.reason] if self.snes.reason < 0 else "it stalled"
        return f"{name} after {self.snes.its} iterations"

    def solve(self, slow: float, tolerance: float, iterations: int) -> bool:
        drift, snes, self._slow = self.drift, self.snes, slow
        x = drift.vector(self.state[drift.free] / self._columns.array)
        root, residual = x.size**0.5, x.duplicate()

        def test(_: PETSc.SNES, its: int, norms: tuple[float, float, float]) -> int:
            self.strayed = (x - self._first).norm(PETSc.NormType.INFINITY) > 1.5 * self._reach
            if self.strayed:
                return PETSc.SNES.ConvergedReason.DIVERGED_DTOL
            small = norms[2] == 0 or (its > 0 and norms[1] <= tolerance * root)
            return PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE if small else 0

        snes.setFunction(self._residual, residual)
        snes.setJacobian(self._linearise, self._matrix)
        snes.setTolerances(max_it=iterations)
        snes.setConvergenceTest(test)
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(self)
        with petsc_defaults(), relay():
            snes.setFromOptions()
            self._ksp.setFromOptions()
            snes.solve(None, x)
            if self.strayed:
                return False
            self._residual(snes, x, residual)
            self.state = self._unscaled(x)
            if not 0 < residual.norm() < np.inf:
                return residual.norm() == 0
            self._linearise(snes, x)
            require_accuracy(self._ksp)
        # The line search gives up at rounding error, so judge by the step that is left.
        wander, step = x.duplicate(), x.duplicate()
        self._ksp.solve(residual, wander)
        self.apply(None, residual, step)
        wanders, steps = (norm(drift.discrete.comm, v.array) / root for v in (wander, step))
        return wanders < 1e-3 and steps <= max(tolerance, 1e-8) + 0.02 * wanders

    def _unscaled(self, x: PETSc.Vec) -> np.ndarray:
        return self.drift.spread(x.array_r * self._columns.array, self.state)

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._rows.array * self.drift(self._unscaled(x))

    def _linearise(self, _: PETSc.SNES, x: PETSc.Vec, *__: PETSc.Mat) -> None:
        self.drift.restricted(self.drift.discrete.jacobian(self._unscaled(x))).copy(self._matrix)
        self._matrix.diagonalScale(self._rows, self._columns)
        self._matrix.copy(self._shifted)
        self._shifted.axpy(-self._slow, self._mass)
        self._ksp.setOperators(self._shifted)

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        first, pushed = step.duplicate(), step.duplicate()
        self._ksp.solve(residual, first)
        self._mass.mult(first, pushed)
        self._ksp.solve(pushed, step)
        step.aypx(self._slow, first)
