"""One run of TAO's LMVM in fixed coordinates."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..runtime.errors import SolverError
from ..runtime.options import petsc_defaults
from ..runtime.parallel import relay
from .coordinates import Plain

LONGEST_STEP = 0.25  # of |v|, or else one unit; longer steps leap into far, costly minima
_ORDER_ONE = 1e-2, 1e2  # the sizes of v that LMVM's first step and its safeguards assume
_NO_LIMIT = 2**30
_DEFAULTS = {
    "tao_ls_type": "armijo",  # it halves a step that blows up; Moré–Thuente gives up
    "tao_ls_max_funcs": 60,  # halvings, down to rounding
    "tao_lmvm_mat_lmvm_scale_type": "scalar",
}


def descend(
    coordinates: Plain, history: int, unit: float, done: Callable[[float, float], bool]
) -> int:
    """Descend from the sweeps' path until `done(cost, gradient norm)`; return TAO's reason.

    Whenever `done` is called, and at the end, the sweeps hold the accepted iterate.
    """
    scale = 1.0 if _ORDER_ONE[0] < unit < _ORDER_ONE[1] else unit
    v = coordinates.centre() / scale
    x = PETSc.Vec().createWithArray(v.ravel(), size=(v.size, None), comm=coordinates.comm)
    accepted, swept, step = x.copy(), x.copy(), x.duplicate()
    cost, reach = coordinates.current_cost(), np.inf

    def sweep(at: PETSc.Vec) -> float:
        nonlocal cost
        if not at.equal(swept):
            at.copy(swept)
            cost = coordinates.cost(scale * swept.array.reshape(v.shape))
        return cost

    def objective(_: PETSc.TAO, trial: PETSc.Vec) -> float:
        step.waxpy(-1, accepted, trial)
        return sweep(trial) / scale**2 if step.norm() <= reach else np.inf

    def gradient(_: PETSc.TAO, at: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = coordinates.gradient().ravel() / scale if sweep(at) < np.inf else 0
        if not np.isfinite(out.norm()):
            raise SolverError(
                "The gradient is not finite. Either a form has no derivative on this path, like "
                "sqrt(u) at 0, which sqrt(max_value(u, 1e-12)) cures, or the dynamics are too "
                "unstable for so long a T."
            )

    def monitor(tao: PETSc.TAO) -> None:
        nonlocal reach
        x.copy(accepted)
        reach = max(unit / scale, LONGEST_STEP * x.norm())
        if done(sweep(x), scale * tao.getSolutionStatus()[2]):
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

    tao = PETSc.TAO().create(coordinates.comm)
    defaults = _DEFAULTS | {"tao_lmvm_mat_lmvm_hist_size": history}
    try:
        with petsc_defaults(defaults), relay():
            tao.setType("lmvm")
            tao.setObjective(objective)
            tao.setGradient(gradient)
            tao.setMonitor(monitor)
            tao.setTolerances(gatol=0, grtol=0, gttol=0)
            tao.setMaximumIterations(_NO_LIMIT)
            tao.setMaximumFunctionEvaluations(_NO_LIMIT)
            tao.setFromOptions()
            tao.solve(x)
        sweep(accepted)
        return tao.getConvergedReason()
    finally:
        for petsc_object in (tao, x, accepted, swept, step):
            petsc_object.destroy()  # in parallel, PETSc would put off freeing the history
