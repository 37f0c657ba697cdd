"""Tools for start and end states: runs, steady states, their eigenvalues, and shifts."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from slepc4py import SLEPc

from ..domains.fields import as_function, fields
from ..domains.interpolation import Interpolation
from ..results.series import Series, carry
from ..runtime.errors import InputError, SolverError, counting, one_of, positive, seeded
from ..runtime.options import petsc_defaults
from ..runtime.parallel import in_step
from ..statement.model import Model
from ..statement.problem import SCHEMES
from ..sweeps.discretisation import Discretisation, discretise
from ..sweeps.equations import Equations
from ..sweeps.solvers import has_mumps
from ..sweeps.stepper import Stepper
from ..sweeps.sweeps import Sweeps
from .levels import place, ranks_for, tidily

_CHUNK = 1 << 21  # values on the tape at a time


def _prepare(model: Model, state: Any, ito: bool = False) -> tuple[Discretisation | None, Any]:
    """The model on as many ranks as pay, and the state's values there."""
    if not isinstance(model, Model):
        raise InputError(f"A Model is needed, not a {type(model).__name__}.")
    given = as_function(model.state.function_space, state, "The state")
    domain = place(model.domain, ranks_for(model, model.domain._cell_count, [], False))
    d = discretise(Equations(model, ito), domain, states=[given])
    return d, d.state(given) if d else None


def _home(model: Model, d: Discretisation | None, times: Any, rows: Any) -> Series:
    series = Series(d.space, np.asarray(times, float), np.array(rows), model.names) if d else None
    return carry(model.domain.comm, series, model.state.function_space)  # type: ignore[return-value]


@tidily()
def simulate(
    model: Model,
    start: Any,
    *,
    T: float,
    steps: int,
    epsilon: float = 0.0,
    seed: int = 0,
    every: int = 1,
    scheme: str = "linear",
) -> Series:
    """Run the model from `start`: without noise, or in the Itô sense at the strength `epsilon`.

    Keeps the state at `every` so many steps, and the last; `.at(T)` gives that as a Function.
    A seed gives the same run again on the same number of ranks. Collective.
    """
    dt, every = positive("T", T) / counting("steps", steps), counting("every", every)
    strength = epsilon and positive("epsilon", epsilon) ** 0.5
    d, u = _prepare(model, start, ito=strength > 0)
    kept = sorted({*range(0, steps, every), steps})
    rows = [u]
    with in_step(model.domain.comm):
        if d:
            stepper = Stepper(d, one_of("scheme", scheme, SCHEMES), dt, u)
            length = min(steps, max(1, _CHUNK // d.comm.allreduce(d.size, MPI.MAX)))
            sweeps, random = Sweeps(stepper, u, length), seeded(seed, d.comm.rank)
            for first in range(0, steps, length):
                if steps - first < length:
                    sweeps = Sweeps(stepper, sweeps.start, steps - first)
                stepper.c.t0, shape = first * dt, sweeps.z.shape
                z = strength * random.standard_normal(shape) if strength else np.zeros(shape)
                if not sweeps.forward(z):
                    raise sweeps.blow_up("The run" if strength else "The noise-free run")
                wanted = [n - first for n in kept if first < n <= first + length]
                rows += list(sweeps.path[wanted])
                sweeps.start = sweeps.path[-1].copy()
    return _home(model, d, np.array(kept) / steps * T, rows)


def _factorise_directly(ksp: PETSc.KSP) -> None:
    """A Jacobian at a saddle is indefinite, so it wants a direct solver that pivots."""
    ksp.setType("preonly")
    ksp.pc.setType("lu")
    if has_mumps():
        ksp.pc.setFactorSolverType("mumps")


@tidily()
def steady_state(model: Model, guess: Any, *, tolerance: float = 1e-10) -> fem.Function:
    """The zero of the drift (at t = 0) that Newton's method finds from `guess`. Collective.

    It may be unstable; `eigenvalues` tells. `tolerance` bounds the last step's relative size.
    """
    positive("tolerance", tolerance)
    d, u = _prepare(model, guess)
    with in_step(model.domain.comm):
        if d:
            u = _newton(d, u, tolerance)
    return _home(model, d, [0], [u]).at(0)


def _newton(d: Discretisation, start: np.ndarray, tolerance: float) -> np.ndarray:
    u, drift, jacobian = (
        d.function(d.equations.u),
        d.form(d.model._drift),
        d.form(d.equations.drift_jacobian),
    )
    matrix = dolfinx.fem.petsc.create_matrix(jacobian)
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    x, r = matrix.createVecs()
    x.array[:] = start[: d.owned]

    def load(at: PETSc.Vec) -> None:
        u.x.array[: d.owned] = at.array_r
        u.x.scatter_forward()

    def residual(_: Any, at: PETSc.Vec, out: PETSc.Vec) -> None:
        load(at)
        values = d.vector(drift)
        values[d.fixed] = 0
        out.array[:] = values[: d.owned]

    def linearise(_: Any, at: PETSc.Vec, *__: Any) -> None:
        load(at)
        matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix, jacobian)
        matrix.assemble()
        d.constrain(matrix)

    snes = PETSc.SNES().create(d.comm)
    snes.setOptionsPrefix("steady_")
    snes.setFunction(residual, r)
    snes.setJacobian(linearise, matrix)
    snes.setTolerances(atol=1e-15, rtol=1e-13, stol=tolerance, max_it=100)
    _factorise_directly(snes.ksp)
    with petsc_defaults():
        snes.setFromOptions()
        snes.solve(None, x)
    if snes.reason < 0:
        reason = next(k for k, v in vars(PETSc.SNES.ConvergedReason).items() if v == snes.reason)
        raise SolverError(
            f"Newton's method found no steady state ({reason} after {snes.its} iterations). "
            "Give it a closer guess, for instance the end of a run of `simulate`."
        )
    load(x)
    return u.x.array.copy()


@tidily()
def eigenvalues(model: Model, state: Any, *, count: int = 4) -> np.ndarray:
    """The `count` leading eigenvalues of the drift, linearised at `state`. Collective.

    They are complex, and sorted by falling real part: a positive one means instability. They
    are the rightmost of those near the origin, so a very fast oscillation can be missed.
    """
    d, u = _prepare(model, state)
    count, values = counting("count", count), None
    with in_step(model.domain.comm):
        if d:
            d.function(d.equations.u).x.array[:] = u
            values = _spectrum(d, count)
    return model.domain.comm.bcast(values)


def _spectrum(d: Discretisation, count: int) -> np.ndarray:
    free = np.setdiff1d(np.arange(d.owned), d.fixed) + d.mass.getOwnershipRange()[0]
    rows = PETSc.IS().createGeneral(free.astype(PETSc.IntType), d.comm)
    jacobian, mass = (
        m.createSubMatrix(rows, rows) for m in (d.matrix(d.equations.drift_jacobian), d.mass)
    )
    eps, size = SLEPc.EPS().create(d.comm), mass.size[0]
    eps.setOptionsPrefix("spectrum_")
    eps.setOperators(jacobian, mass)
    eps.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
    if size <= 200:
        eps.setType("lapack")
    else:
        eps.setDimensions(min(2 * count + 20, size - 2))
        eps.setTarget(0.1)  # off zero, which a symmetry makes an eigenvalue
        eps.getST().setType("sinvert")
        _factorise_directly(eps.getST().getKSP())
    with petsc_defaults():
        eps.setFromOptions()
        eps.solve()
    if eps.getConverged() < min(count, size):
        raise SolverError(f"SLEPc found only {eps.getConverged()} of {count} eigenvalues.")
    values = np.array([eps.getEigenvalue(i) for i in range(eps.getConverged())], complex)
    return np.sort_complex(values)[::-1][:count]


def shift(model: Model, state: Any, by: float | Sequence[float]) -> fem.Function:
    """The state moved by the vector `by` along periodic directions: u(x − by). Collective."""
    domain, space = model.domain, model.state.function_space
    offset = np.array(by, dtype=float, ndmin=1)
    if offset.shape != (len(domain._periodic),) or not np.isfinite(offset).all():
        raise InputError(f"A shift needs {len(domain._periodic)} finite number(s), not {by}.")
    axes = np.flatnonzero(offset)
    if not np.array(domain._periodic)[axes].all():
        raise InputError("A state can be shifted only along periodic directions of its domain.")
    x = domain.mesh.geometry.x[:, axes]
    low = np.min(domain.comm.allgather(x.min(0, initial=np.inf)), axis=0)
    high = np.max(domain.comm.allgather(x.max(0, initial=-np.inf)), axis=0)

    def origin(points: np.ndarray) -> np.ndarray:
        points = points.copy()
        points[:, axes] = low + (points[:, axes] - offset[axes] - low) % (high - low)
        return points

    given, moved = as_function(space, state, "The state"), fem.Function(space)
    interpolation = Interpolation(domain.comm, fields(space), fields(space), origin)
    interpolation.apply(given.x.array[None], moved.x.array[None])
    moved.x.scatter_forward()
    return moved
