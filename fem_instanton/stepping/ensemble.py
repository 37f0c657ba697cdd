"""Many noisy runs of one scheme, on one rank.

One run keeps a processor waiting: for the last row of a triangular solve, and for the values that
a cell gathers. So `ensemble.c` takes `RUNS` of them at once.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..algebra.direct import equilibrate, local_rows
from ..domains.fields import cell_dofs
from ..runtime.errors import SolverError
from ..runtime.lanes import RUNS
from ..runtime.options import any_given, petsc_defaults
from ..statement.integrals import functionals
from .kernels import Assembler
from .native import Tape, loop, pointer
from .stepper import Stepper
from .sweeps import Sweeps

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_LARGEST = 20_000  # unknowns, beyond which the noise and states of several runs are a burden
_PIVOT = 0.1  # of its column: a smaller diagonal entry is no pivot, though another adds fill


def normals(randoms: Sequence[np.random.Generator], steps: int, controls: int) -> np.ndarray:
    """A run's standard normal numbers from each of the `randoms`, by Box and Muller's method.

    In single precision it is all vector code, and several times as quick as NumPy's ziggurat. The
    tail beyond 6.7, which has the probability 2e-11, is missing.
    """
    pairs = math.ceil(steps * controls / 2)
    xi = np.empty((len(randoms), 2 * pairs), np.float32)
    for row, random in zip(xi, randoms):
        row[:] = random.bit_generator.random_raw(pairs).view(np.int32)
    first, second = xi[:, :pairs], xi[:, pairs:]
    radius = np.abs(first + 0.5)
    radius *= 2.0**-31
    np.log(radius, out=radius)
    radius *= -2
    np.sqrt(radius, out=radius)
    second *= math.pi * 2.0**-31
    np.multiply(np.cos(second, out=first), radius, out=first)
    np.multiply(np.sin(second, out=second), radius, out=second)
    return np.ascontiguousarray(xi[:, : steps * controls]).reshape(-1, steps, controls)


class Ensemble:
    """Runs under the whitened noise `mean` + `strength` ξ, for `normals` ξ, from any states."""

    def __init__(
        self, stepper: Stepper, about: np.ndarray, strength: float, mean: np.ndarray | None = None
    ) -> None:
        self.stepper, self.dt, self._about = stepper, stepper.dt, about
        self._strength, self._mean = strength, mean
        self._sweeps: dict[int, Sweeps] = {}  # by their steps
        self._finer: dict[int, Ensemble] = {}
        self.width = RUNS if _fits_lanes(stepper) else 1  # the runs that it takes at once

    @cached_property
    def _lanes(self) -> "_Lanes":
        return _Lanes(self.stepper)

    def finer(self, factor: int) -> "Ensemble":
        """One with `factor` times the steps, for a run now and then. It has no `mean`."""
        if factor not in self._finer:
            like, scheme = self.stepper, "implicit" if self.stepper.implicit else "linear"
            stepper = Stepper(like.discrete, scheme, self.dt / factor, self._about, like)
            self._finer[factor] = Ensemble(stepper, self._about, self._strength)
            self._finer[factor].width = 1
        return self._finer[factor]

    def advance(
        self, starts: np.ndarray, xi: np.ndarray, stride: int, times: np.ndarray | None = None
    ) -> np.ndarray:
        """Each run's states after every `stride` steps. The runs start at `times`, or else at 0."""
        seen = np.empty((len(starts), xi.shape[1] // stride, starts.shape[1]))
        if self.width > 1 and times is None:
            self._lanes.advance(starts, xi, stride, self._mean, self._strength, seen)
            return seen
        for run, time in enumerate(np.zeros(len(starts)) if times is None else times):
            seen[run] = self._alone(starts[run], time, xi[run]).path[stride::stride]
        return seen

    def blow_up(self, start: np.ndarray, time: float, xi: np.ndarray, *words: str) -> SolverError:
        """The error that describes one run's failure, in the `words` of `Sweeps.blow_up`."""
        return self._alone(start, time, xi).blow_up(*words)

    def _alone(self, start: np.ndarray, time: float, xi: np.ndarray) -> Sweeps:
        if len(xi) not in self._sweeps:
            self._sweeps[len(xi)] = Sweeps(self.stepper, self._about, len(xi))
        sweeps = self._sweeps[len(xi)]
        sweeps.start, sweeps.times = start, time + self.dt * np.arange(len(xi) + 1)
        sweeps.forward(
            self._strength * xi.astype(float) + (0 if self._mean is None else self._mean)
        )
        return sweeps


def _fits_lanes(stepper: Stepper) -> bool:
    """Whether all runs share one matrix, which is small enough for a plain direct solver."""
    discrete = stepper.discrete
    if stepper.implicit or stepper.inverse or discrete.model.forms.moving_boundary:
        return False
    if discrete.size > _LARGEST:
        return False
    with petsc_defaults():
        chosen = any_given(None, "ksp_", "pc_")
    direct = stepper.ksp.pc.type == "lu" and stepper.ksp.pc.getFactorSolverType() != "mumps"
    return direct and not chosen and not functionals(discrete.equations.rate)


class _Lanes:
    """The `Ensemble` of loop.h."""

    def __init__(self, stepper: Stepper) -> None:
        discrete, equations, ffi = stepper.discrete, stepper.discrete.equations, loop().ffi
        self._stepper, self._work = stepper, _aligned(6, discrete.size)
        etas = [_aligned(control.size) for control in stepper.controls]
        inputs = {eta: (a, c.dofs) for eta, a, c in zip(equations.etas, etas, stepper.controls)}
        inputs[equations.frozen] = self._work[0], stepper.dofs
        inputs[equations.u] = self._work[1], stepper.dofs
        for symbol in set(equations.rate.coefficients()) - set(inputs):
            given = discrete.function(symbol)
            inputs[symbol] = np.repeat(given.x.array, RUNS), cell_dofs(given.function_space)
        tapes = {symbol: (Tape(values), dofs) for symbol, (values, dofs) in inputs.items()}
        kernel = Assembler(discrete, ensemble=True).kernel(equations.rate, tapes, stepper.dofs)
        stages = [[len(rows[0]), *map(pointer, rows)] for rows in _substitutions(stepper)]
        fields = {"form": kernel.c, "stages": stages, "dt": stepper.dt, "work": pointer(self._work)}
        fields["etas"] = ffi.new("double *[]", list(map(pointer, etas)))
        fields["z"] = pointer(np.zeros(stepper.control_size))
        self._c, self._alive = ffi.new("Ensemble *", fields), (kernel, etas, fields)

    def advance(
        self,
        starts: np.ndarray,
        xi: np.ndarray,
        stride: int,
        mean: np.ndarray | None,
        strength: float,
        seen: np.ndarray,
    ) -> None:
        arrays = map(pointer, (xi, starts, mean, seen))
        task = loop().ffi.new("Advance *", [*xi.shape[:2], stride, strength, *arrays])
        if loop().lib.forward_runs(self._stepper.c, self._c, task):
            raise SolverError("The linear solver of a coloured noise failed.")


def _aligned(*shape: int) -> np.ndarray:
    """Zeros with a last index for the runs, which then share one line of the cache."""
    room = np.zeros((math.prod(shape) + 1) * RUNS)
    first = -room.ctypes.data // room.itemsize % RUNS
    return room[first : first - RUNS].reshape(*shape, RUNS)


def _substitutions(stepper: Stepper) -> list[tuple[np.ndarray, ...]]:
    """Each stage's solve for K, as the arrays of a `Substitution` on the values [F, L⁻¹F, K].

    PETSc keeps its factors to itself, so these are SuperLU's.
    """
    from scipy.sparse import diags_array, eye_array, hstack, tril, triu, vstack
    from scipy.sparse.linalg import splu

    matrix, size = stepper.ksp.getOperators()[0], stepper.discrete.size
    rows, columns = equilibrate(matrix)
    scaled = diags_array(rows) @ local_rows(matrix) @ diags_array(columns)
    lu = splu(scaled.tocsc(), "MMD_AT_PLUS_A", _PIVOT, options={"SymmetricMode": True})
    rows[stepper.discrete.fixed] = 0  # where K is zero
    given: csr_array = diags_array(rows).tocsr()[np.argsort(lu.perm_r)]
    order = np.argsort(lu.perm_c)
    pivots, zero = diags_array(columns[order] / lu.U.diagonal()), 0 * eye_array(size)
    later = triu(lu.U, 1) @ diags_array(1 / columns).tocsr()[order]
    backward = hstack([zero, pivots, -pivots @ later], "csr")[::-1]
    targets = np.append(size + np.arange(size), 2 * size + order[::-1]).astype(np.int32)
    stages = []
    for weight in (0, stepper.scheme.c / stepper.dt):
        forward = hstack([given, -tril(lu.L, -1), weight * given @ local_rows(stepper.mass)])
        (both := vstack([forward, backward], "csr")).eliminate_zeros()
        indices = (part.astype(np.int32) for part in (both.indptr, both.indices))
        stages.append((targets, *indices, both.data))
    return stages
