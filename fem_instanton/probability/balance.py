"""The Eyring–Kramers–Langer formula, for a drift −(a/2 + q) ∇V under noise of the covariance a.

If a and the antisymmetric q are constant, the stationary density is exp(−V/ε), and

    k = λ/2π · √(det H_start / |det H_saddle|) · exp(−(V_saddle − V_start)/ε),

with the unstable rate λ and the Hessians H of V. Their ratio is that of the drift's Jacobians, so
no path is needed. A zero mode leaves its determinant, and brings its orbit's length over √(2πε).

The covariance is that of white noise on the state's own space. The solvers lump the noise, so on
one mesh their rate differs from this one, though both have the same limit.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import ufl
from petsc4py import PETSc
from scipy import integrate, linalg, sparse
from scipy.sparse.linalg import splu
from ufl.corealg.traversal import unique_pre_traversal

from ..algebra.direct import local_rows
from ..algebra.discretisation import Discretisation
from ..algebra.lowrank import Updated, sparse_part
from ..checks.symmetry import RandomStates
from ..dynamics.linear import Drift
from ..dynamics.symmetries import Generators, Torus, null_constants
from ..runtime.errors import SolverError
from .escape import Balance, Escape, Family
from .options import BALANCE


@dataclass(frozen=True)
class _Jacobian:
    """`matrix` + Σₖ `left`[k] `right`[k]ᵀ, with a term for each integral of the state."""

    matrix: sparse.csr_array
    left: np.ndarray
    right: np.ndarray

    def pulled(self, test: np.ndarray) -> np.ndarray:
        return self.matrix.T @ test + self.left @ test @ self.right


class _System:
    """The matrices and vectors of the free dofs, whole on every rank."""

    def __init__(self, discrete: Discretisation, covariance: ufl.Form) -> None:
        self.discrete, self.drift = discrete, Drift(discrete)
        self.fields = self.whole(discrete.field_of)
        self.evolving = discrete.evolving[self.fields]
        self.mass, self.half = self.matrix(discrete.mass), discrete.matrix(covariance)
        self.half.scale(0.5)
        # Tests and trials of all pairs of fields, with the quadrature of the noise.
        u, v = (_parts(f(discrete.equations.space)) for f in (ufl.TrialFunction, ufl.TestFunction))
        dx = discrete.model.domain.dx(metadata=covariance.integrals()[0].metadata())
        self._pairs = sum(u) * sum(v) * dx

    def whole(self, local: np.ndarray) -> np.ndarray:
        return np.concatenate(self.discrete.comm.allgather(local[..., self.drift.free]), axis=-1)

    def local(self, whole: np.ndarray, base: np.ndarray) -> np.ndarray:
        return self.drift.spread(whole[slice(*self.drift.mass.getOwnershipRange())], base)

    def matrix(self, matrix: PETSc.Mat) -> sparse.csr_array:
        rows = self.discrete.comm.allgather(local_rows(self.drift.restricted(matrix)))
        return sparse.csr_array(sparse.vstack(rows))

    def residual(self, u: np.ndarray) -> np.ndarray:
        return np.concatenate(self.discrete.comm.allgather(self.drift(u)))

    def jacobian(self, u: np.ndarray) -> _Jacobian:
        jacobian = self.discrete.jacobian(u)
        matrix, terms = self.matrix(sparse_part(jacobian)), np.zeros((2, 0, len(self.fields)))
        if isinstance(jacobian, Updated):
            terms = self.whole(np.array([jacobian.left, jacobian.right]))
        return _Jacobian(matrix, *terms)

    def pairs(self) -> sparse.coo_array:
        return self.matrix(self.discrete.matrix(self._pairs)).tocoo()

    def mobility(self, coupling: np.ndarray) -> sparse.csr_array:
        """a/2 + q, in weak form."""
        if not coupling.any():
            return self.matrix(self.half)
        pairs = self.pairs()
        pairs.data *= coupling[self.fields[pairs.row], self.fields[pairs.col]]
        return self.matrix(self.half) + pairs

    def leading(self, jacobian: _Jacobian) -> "_Factors":
        """The mass with the algebraic equations: the leading coefficient of det(J − λM)."""
        matrix = self.mass + sparse.diags_array(1.0 * ~self.evolving) @ jacobian.matrix
        return _Factors(_Jacobian(matrix, jacobian.left * ~self.evolving, jacobian.right))


class _Factors:
    """Those of a sparse matrix that is bordered by dense `columns` and `rows`.

    Each term of rank one is a further border, which leaves the determinant as it is.
    """

    def __init__(
        self,
        matrix: sparse.csr_array | _Jacobian,
        columns: np.ndarray | None = None,
        rows: np.ndarray | None = None,
    ) -> None:
        left = right = np.zeros(
            (0, (matrix.matrix if isinstance(matrix, _Jacobian) else matrix).shape[0])
        )
        columns, rows = (left if given is None else given for given in (columns, rows))
        if isinstance(matrix, _Jacobian):
            kept = matrix.left.any(axis=1) & matrix.right.any(axis=1)
            matrix, left, right = matrix.matrix, matrix.left[kept], matrix.right[kept]
        sizes = abs(matrix).max(axis=1).toarray().ravel()
        self._scales, self._borders = 1 / np.where(sizes > 0, sizes, 1), len(rows)
        if len(rows := np.vstack([rows, right])):
            beside = sparse.csr_array(np.vstack([columns, left]).T)
            corner = sparse.diags_array(-1.0 * (np.arange(len(rows)) >= self._borders))
            matrix = sparse.block_array([[matrix, beside], [rows, corner]])
            self._scales = np.append(self._scales, BALANCE.border / np.abs(rows).max(axis=1))
        try:
            self._lu = splu(sparse.csc_array(sparse.diags_array(self._scales) @ matrix))
        except RuntimeError as error:
            raise SolverError(f"SuperLU failed: {error}.") from error

    @property
    def log_determinant(self) -> float:
        return float(np.log(np.abs(self._lu.U.diagonal()) / self._scales).sum())

    def solve(self, rhs: np.ndarray, border: np.ndarray | float = 0.0) -> np.ndarray:
        whole = np.zeros(len(self._scales))
        whole[: len(rhs)], whole[len(rhs) : len(rhs) + self._borders] = rhs, border
        return self._lu.solve(self._scales * whole)[: len(rhs)]

    def solve_transposed(self, rhs: np.ndarray) -> np.ndarray:
        whole = np.pad(rhs, (0, len(self._scales) - len(rhs)))
        return (self._scales * self._lu.solve(whole, "T"))[: len(rhs)]


def _parts(argument: ufl.Argument) -> list[ufl.core.expr.Expr]:
    return [argument[i] for i in np.ndindex(argument.ufl_shape)]


def _covariance(discrete: Discretisation) -> ufl.Form | None:
    """∫ σ*u · σ*v, if each noise is additive, and acts point by point in one region."""
    forms, integrals = discrete.model.forms, []
    if not forms.additive or forms.constraints.multipliers:
        return None
    (test,), trial = forms.forcing.arguments(), ufl.TrialFunction(discrete.equations.space)
    slopes = (n for i in forms.forcing.integrals() for n in unique_pre_traversal(i.integrand()))
    if any(
        isinstance(n, ufl.classes.Grad) and n.ufl_operands[0] in set(discrete.equations.etas)
        for n in slopes
    ):
        return None
    quiet = {eta: ufl.zero(*eta.ufl_shape) for eta in discrete.equations.etas}
    for source in forms.sources:
        terms = [i for i in forms.forcing.integrals() if source.eta in ufl.Form([i]).coefficients()]
        places = {(i.integral_type(), i.subdomain_id()) for i in terms}
        if len(places) > 1 or not (source.kind == "white" or discrete.is_sde):
            return None
        shape, volume = source.eta.ufl_shape, discrete.volume if source.kind == "scalar" else 1
        for unit in map(ufl.as_vector, np.eye(*shape).tolist()) if shape else [ufl.as_ufl(1.0)]:
            push = ufl.replace(sum(i.integrand() for i in terms), quiet | {source.eta: unit})
            square = volume * push * ufl.replace(push, {test: trial})
            if not isinstance(square, ufl.classes.Zero):
                integrals.append(terms[0].reconstruct(integrand=square))
    return ufl.Form(integrals)


def find_balance(
    random: RandomStates, generators: Generators, scales: np.ndarray
) -> Balance | None:
    """None unless J (a/2 + q)ᵀ is symmetric at random states, for one q. Collective."""
    discrete = random.discrete
    if (covariance := _covariance(discrete)) is None:
        return None
    system, count = _System(discrete, covariance), discrete.count
    tests = system.whole(random.tests(max(BALANCE.tests, count + 1))) * system.evolving
    try:
        jacobians = [system.jacobian(u) for u in random.states]
        pulled = [
            np.array([leading.solve_transposed(jacobian.pulled(test)) for test in tests])
            for jacobian, leading in zip(jacobians, map(system.leading, jacobians))
        ]
    except SolverError:
        return None

    def products(matrix: sparse.csr_array) -> np.ndarray:
        return np.array([tests @ (matrix @ (rows * system.evolving).T) for rows in pulled])

    def defect(terms: np.ndarray) -> np.ndarray:
        return terms - terms.mT

    def is_symmetric(coupling: np.ndarray) -> bool:
        terms = products(system.mobility(coupling))
        sizes = np.linalg.norm(terms, axis=(1, 2))
        return bool((np.linalg.norm(defect(terms), axis=(1, 2)) <= BALANCE.defect * sizes).all())

    coupling = np.zeros((count, count))
    if not is_symmetric(coupling):
        couples = list(itertools.combinations(np.flatnonzero(discrete.evolving), 2))
        if not couples or count > BALANCE.fitted_fields:
            return None
        pairs, parts = system.pairs().tocsr(), []
        masks = [sparse.diags_array(1.0 * (system.fields == f)) for f in range(count)]
        for i, j in couples:
            block = masks[i] @ pairs @ masks[j] * (scales[i] * scales[j])
            parts.append(defect(products(block - block.T)).ravel())
        wanted = -defect(products(system.mobility(coupling))).ravel()
        for (i, j), value in zip(couples, np.linalg.lstsq(np.transpose(parts), wanted)[0]):
            coupling[i, j], coupling[j, i] = value * scales[i] * scales[j] * np.array([1, -1])
        if not is_symmetric(coupling):
            return None
    transposes = [discrete.jacobian(u).transpose() for u in random.states[:2]]
    held = np.isin(
        np.arange(count), np.concatenate(discrete.comm.allgather(discrete.field_of[discrete.fixed]))
    )
    basis = np.diag(1 / scales)[discrete.evolving & ~held]
    conserved = null_constants(discrete, [system.half, *transposes], basis) if len(basis) else basis
    return Balance(coupling, conserved, generators, scales)


class EyringKramers:
    """The formula on one mesh. Collective."""

    def __init__(self, discrete: Discretisation, balance: Balance) -> None:
        covariance = _covariance(discrete)
        assert covariance is not None
        system = self._system = _System(discrete, covariance)
        self._torus = Torus(discrete, balance.generators, balance.scales)
        self._mobility, self._units = (
            system.mobility(balance.coupling),
            balance.scales[system.fields],
        )
        self._amounts = balance.conserved[:, system.fields] @ system.mass
        offsets = balance.generators.offsets[:, system.fields]
        if len(offsets) and len(self._amounts):  # one that changes an amount is out of reach
            offsets = linalg.null_space(self._amounts @ offsets.T).T @ offsets
        self._offsets = offsets

    def zero_modes(self, family: Family) -> int:
        return len(family.moving) + len(self._offsets) + len(self._amounts)

    def escape(self, states: np.ndarray, families: list[Family], unstable_rate: float) -> Escape:
        """From the start over the saddle, which `states` and `unstable_rate` give roughly."""
        amounts = self._amounts @ self._system.whole(states[0])
        (home, well), (saddle, top) = (self._rest(*end, amounts) for end in zip(states, families))
        action, error = self._rise(home, saddle)
        extra = len(families[1].moving) - len(families[0].moving)
        log = math.log(self._growth(saddle, unstable_rate)) + top - well
        log -= (1 + extra / 2) * math.log(2 * math.pi)
        return Escape(action, log, extra, BALANCE.accuracy, error + BALANCE.accuracy * action)

    def _rest(self, u: np.ndarray, family: Family, amounts: np.ndarray) -> tuple[np.ndarray, float]:
        """The steady state near `u`, and the logarithm of its orbit's volume over √|det′ H|.

        The Jacobian is bordered by the zero modes, which holds Newton's method still along them.
        """
        system = self._system
        for _ in range(BALANCE.newton_steps):
            tangents = [system.whole(self._torus.tangent(u, g)) for g in family.moving]
            modes = np.vstack([*tangents, self._offsets]) * system.evolving
            rows, jacobian, values = modes @ system.mass, system.jacobian(u), system.whole(u)
            columns = np.vstack([modes @ self._mobility.T, self._amounts])
            factors = _Factors(jacobian, columns, np.vstack([rows, self._amounts]))
            missing = np.append(np.zeros(len(rows)), amounts - self._amounts @ values)
            step = factors.solve(-system.residual(u), missing)
            u = system.local(values + step, u)
            if np.abs(step / self._units)[system.evolving].max() < BALANCE.newton_tolerance:
                log = system.leading(jacobian).log_determinant - factors.log_determinant
                volume = np.linalg.slogdet(rows @ modes.T)[1] - math.log(family.covers)
                return u, log / 2 + volume
        raise SolverError("Newton's method lost the start or the saddle.")

    def _rise(self, home: np.ndarray, saddle: np.ndarray) -> tuple[float, float]:
        """That of V along the straight line, on which ∇V · du is a fixed mean of the drift."""
        system = self._system
        first, way = system.whole(home), system.whole(saddle - home)
        padded = self._mobility.T + sparse.diags_array(1.0 * ~system.evolving)
        weights = _Factors(padded, self._amounts, self._amounts).solve(system.mass @ way)

        def slope(share: float) -> float:
            return -weights @ system.residual(self._consistent(first + share * way, home))

        return integrate.quad(slope, 0, 1, epsabs=0, epsrel=BALANCE.quadrature, full_output=1)[:2]

    def _consistent(self, values: np.ndarray, base: np.ndarray) -> np.ndarray:
        """The state with these evolving values that solves the algebraic equations."""
        system, algebraic = self._system, ~self._system.evolving
        for _ in range(BALANCE.newton_steps):
            u = system.local(values, base)
            if not algebraic.any():
                return u
            step = system.leading(system.jacobian(u)).solve(-system.residual(u) * algebraic)
            values = values + step
            if np.abs(step / self._units).max() < BALANCE.newton_tolerance:
                return system.local(values, base)
        raise SolverError("Newton's method could not solve the algebraic equations.")

    def _growth(self, saddle: np.ndarray, near: float) -> float:
        """The unstable rate, by inverse iteration."""
        system, shift = self._system, near * (1 + BALANCE.beside)
        jacobian = system.jacobian(saddle)
        factors = _Factors(replace(jacobian, matrix=jacobian.matrix - shift * system.mass))
        mode, rate = np.random.default_rng(0).standard_normal(len(self._units)) * self._units, 0.0
        weights = system.evolving / self._units**2
        for _ in range(BALANCE.inverse_steps):
            image, last = factors.solve(system.mass @ mode), rate
            rate = shift + (weights * mode @ mode) / (weights * mode @ image)
            mode = image / np.abs(image).max()
            if rate > 0 and abs(rate - last) < BALANCE.accuracy * rate:
                return rate
        raise SolverError("The saddle's unstable rate was lost.")
