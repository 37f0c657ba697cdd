"""Eigenvalues of matrix-free Hessians, and the way off a stationary path that is no minimum."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ..runtime.options import petsc_defaults
from ..runtime.parallel import Comm, norm, relay
from .coordinates import Feedback
from .probing import steady_push

_FLAT = 0.02  # the action's own curvature is 1; a shift in time has nearly none
_FIRST_GAIN = 1e-5  # of the cost, for the first step downhill: small, and well above rounding
_ANY = 1e100  # SLEPc's tolerance, as any Ritz value below zero is proof enough
_PUSHES = [0.0, *(sign * 2.0**k for k in range(-2, 7) for sign in (-1, 1))]  # in units of noise


class _Product:
    def __init__(self, apply: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]) -> None:
        self.apply, self.shape = apply, shape
        self.interrupt: KeyboardInterrupt | None = None

    def mult(self, operator: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """SLEPc cannot free a solver that an exception left, so one rank lets it run out."""
        try:
            if not self.interrupt:
                out.array[:] = self.apply(x.array_r.reshape(self.shape).copy()).ravel()
        except KeyboardInterrupt as interrupt:
            if operator.comm.size > 1:
                raise
            self.interrupt = interrupt
        if self.interrupt:
            out.set(0)


def eigensolver(
    comm: Comm, apply: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...], prefix: str
) -> SLEPc.EPS:
    """A Lanczos solver for the symmetric operator `apply` on arrays of the local `shape`."""
    sizes = (int(np.prod(shape)), None)
    operator = PETSc.Mat().createPython((sizes, sizes), _Product(apply, shape), comm=comm)
    operator.setUp()
    eps = SLEPc.EPS().create(comm)
    eps.setOptionsPrefix(prefix)
    eps.setOperators(operator)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
    return eps


def run(eps: SLEPc.EPS) -> None:
    with petsc_defaults(), relay():
        eps.setFromOptions()
        eps.solve()
    if interrupt := eps.getOperators()[0].getPythonContext().interrupt:
        raise interrupt


def leave_saddle(feedback: Feedback, vectors: int) -> bool:
    """Move the sweeps downhill along negative curvature, if `vectors` Lanczos steps find any."""
    v = feedback.centre()
    if not np.isfinite(norm(feedback.comm, feedback.gradient(keep=True))):
        return False
    eps = eigensolver(feedback.comm, feedback.curvature, v.shape, "curvature_")
    direction = eps.getOperators()[0].createVecRight()
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    eps.setDimensions(1, min(vectors, direction.size))
    eps.setTolerances(_ANY)
    run(eps)
    curvature = eps.getEigenpair(0, direction).real if eps.getConverged() else 0
    eps.destroy()
    if curvature > -_FLAT:
        return False
    start = feedback.current_cost()
    step = (2 * _FIRST_GAIN * start / -curvature) ** 0.5 * direction.array.reshape(v.shape)
    best, scale = min((feedback.cost(v + sign * step), sign) for sign in (-1, 1))
    while (cost := feedback.cost(v + 2 * scale * step)) < best:
        best, scale = cost, 2 * scale
    feedback.cost(v + scale * step if best < start else v)
    return best < start


def leave_plateau(feedback: Feedback, unit: float) -> bool:
    """Move the sweeps off zero noise, where the end condition is flat to second order, like x³."""
    sweeps, feedback.steering = feedback.sweeps, None
    push = unit * steady_push(sweeps)
    best = min(_PUSHES, key=lambda size: feedback.cost(size * push))
    feedback.cost(best * push)
    return best != 0
