"""Are these eigenpairs of the linearised drift, and does none lie further to the right?"""

import contextlib

import numpy as np
from petsc4py import PETSc

from ..algebra.direct import DirectSolver
from ..algebra.discretisation import Discretisation
from ..algebra.lowrank import Matrix
from ..algebra.pencil import Pencil, ShiftInvert
from ..runtime.parallel import norm
from .outcome import Check
from .residuals import block_norms, excess, norms, times

_ACCURACY = 1e-5  # of a pair's residual, relative to the largest of the eigenvalues
_ROUNDING = 1e-11  # of the magnitudes that are summed in a residual
_FAINT = 1e-4  # of its peak: a mode that falls below this somewhere may be ill-conditioned
_FADED = 0.05  # the share of its values that must be so faint, which its zeros alone are not
_CERTAIN = 1e-3  # of the eigenvalues' size, to which rounding must leave each
_RETURNED = 0.3  # the change in a true pair is its error over that; in a false one, 1 or more
_STILL = 1e-9  # of the diagonal's rate: a run cannot tell slower rates from zero
_MARGIN = 1e-2  # of the eigenvalues' size, by which a run may outgrow the leading one
_STEP = 0.737  # in units of the eigenvalues' time; no round number, which might be singular
_WINDOW = 8  # steps over which growth is measured
_WINDOWS = 100  # after which growth is no transient, as that of a non-normal flow is
_GROWTH = 2.0  # in a window, as the norm of a neutral oscillation swings too


def check_eigenpairs(
    discrete: Discretisation, u: np.ndarray, values: np.ndarray, vectors: np.ndarray
) -> Check:
    """Whether J v = λ M v at `u` in every equation, in the model's own units. Collective.

    The rows of `vectors` hold local values.
    """
    jacobian, mass = discrete.jacobian(u), discrete.mass
    blocks, worst = block_norms(discrete, jacobian), []
    inertia = np.abs(values).max(initial=0) * block_norms(discrete, mass).sum(axis=1)
    effects = excess(blocks[discrete.evolving], inertia[discrete.evolving, None]).max(axis=0)
    counting = np.divide(~discrete.evolving, effects, out=0 * inertia, where=effects > 0)
    for value, vector in zip(values, vectors):
        sizes = discrete.sizes(vector)
        sizes[discrete.evolving] = largest = sizes[discrete.evolving].max()
        # An algebraic field may all but vanish in a mode, and has the rounding of one that counts.
        allowed = _ACCURACY * largest * inertia + _ROUNDING * blocks @ (sizes + largest * counting)
        residual = times(jacobian, vector) - value * times(mass, vector)
        ratios = excess(norms(discrete, residual), allowed)
        worst.append(ratios.max() if largest > 0 else np.inf)
    ratio = max(worst, default=0.0)
    detail = f"the largest residual is {ratio:.2g} times its bound"
    return Check("each eigenpair solves its equation", bool(ratio <= 1), detail)


def check_conditioning(
    discrete: Discretisation, u: np.ndarray, values: np.ndarray, vectors: np.ndarray
) -> Check:
    """Whether a small residual means a small error, as under strong advection it does not.

    A step of inverse iteration from a true pair returns that pair. It costs a factorisation, and
    is taken only for modes that fade out somewhere, as those of a flow do upstream. Collective.
    There may be fewer `vectors` than `values`, and only so many are tried.
    """
    name, comm = "rounding does not decide the eigenvalues", discrete.comm
    jacobian, mass = discrete.jacobian(u), discrete.mass.copy()
    gap = _CERTAIN * _rate(discrete, jacobian, values)
    discrete.constrain(jacobian)
    fixed = mass.getOwnershipRange()[0] + discrete.fixed[discrete.fixed < discrete.owned]
    mass.zeroRowsColumns(fixed.astype(PETSc.IntType), 0.0)
    pencil = Pencil(jacobian, mass, discrete.field_of[: discrete.owned])
    for value, vector in zip(values, vectors):
        mode, peaks = vector[pencil.evolving], discrete.sizes(vector)[pencil.fields]
        faint = comm.allreduce(np.count_nonzero(np.abs(mode) < _FAINT * peaks))
        if value.imag < 0 or faint <= _FADED * pencil.size:
            continue
        with contextlib.closing(ShiftInvert(pencil, value + gap, np.ones(len(mode)))) as inverse:
            mode = mode if value.imag else mode.real
            change = norm(comm, np.abs(gap * inverse(mode) + mode)) / norm(comm, np.abs(mode))
        if not change < _RETURNED:
            detail = f"the linearised drift is so far from normal that {value:.4g} is uncertain"
            return Check(name, False, detail)
    return Check(name, True)


def _rate(discrete: Discretisation, jacobian: Matrix, values: np.ndarray) -> float:
    """The size of some eigenvalues, even if all of them are zero."""
    diagonals = (m.getDiagonal().array for m in (jacobian, discrete.mass))
    rates = excess(*(norms(discrete, diagonal)[discrete.evolving] for diagonal in diagonals))
    return max(np.abs(values).max(), _STILL * rates.max()) or 1.0


def check_growth(discrete: Discretisation, u: np.ndarray, values: np.ndarray) -> Check:
    """Whether a random run, linearised at `u`, grows no faster than `values` allow. Collective.

    The trapezoidal rule keeps the sign of every growth rate, at any step. With the leading rate
    taken out, the run must therefore stop growing. It is short, and so may overlook a mode that
    is far faster than `values`, or that leads them by little.
    """
    name, leading = "no run outgrows the leading eigenvalue", values.real.max()
    matrix, mass = discrete.jacobian(u), discrete.mass
    rate = _rate(discrete, matrix, values)
    dt = _STEP / rate
    matrix.axpy(-(leading + _MARGIN * rate + 2 / dt), mass)
    discrete.constrain(matrix)
    moves = discrete.evolving[discrete.field_of]
    moves[discrete.fixed] = False
    moves, growth = moves[: discrete.owned], 0.0
    with contextlib.closing(DirectSolver(matrix)) as solver:

        def implicit_euler(x: np.ndarray) -> np.ndarray:
            return -2 / dt * moves * solver(moves * times(mass, x))

        # The first steps meet the constraints, and damp what the trapezoidal rule would not.
        x = moves * np.random.default_rng(discrete.comm.rank).standard_normal(discrete.owned)
        x = implicit_euler(implicit_euler(x))
        for window in range(_WINDOWS):
            x /= norm(discrete.comm, x)
            for _ in range(_WINDOW):
                x = 2 * implicit_euler(x) - x
            growth = norm(discrete.comm, x)
            if window > 0 and growth < _GROWTH:
                return Check(name, True, f"over a time of {_WINDOW * (window + 1) * dt:.3g}")
    detail = f"a run keeps outgrowing the rate {leading:.4g}, {growth:.3g}-fold in {_WINDOW} steps"
    return Check(name, False, detail)
