"""Is this map a symmetry of the drift and of the noise?

A path cannot tell: p → −p keeps the Hamiltonian along every path of a system in equilibrium. So
the map must commute with the mass, the drift and the covariance at random states off the path.
"""

import contextlib
from collections.abc import Callable

import numpy as np
import ufl
from petsc4py import PETSc

from ..algebra.direct import DirectSolver
from ..algebra.discretisation import Discretisation
from ..domains.fields import fields
from ..runtime.errors import SolverError
from ..runtime.parallel import bounds
from ..stepping.native import Tape
from ..stepping.stepper import Stepper
from .outcome import Check
from .residuals import excess, times

_STATES = 6  # every other one is moved uniformly, so that diffusion does not drown the reactions
_TESTS = 4  # test functions in each equation, which are then unlikely all to miss a term
_WAVES = 3  # in a random field
_OFF = 0.3  # of a field's size: how far the states lie off the path
_RETREATS = 8  # halvings of that, where the model ends, as at the root of a negative number
_EXACT = 1e-5  # of the terms: what quadrature leaves, and too little to change a rate
_MESH = 5  # times the map's defect on the L² and H¹ products: what the mesh explains
_COARSE = 0.05  # a defect beyond this cannot be told from a real asymmetry
_CANCELLED = 1e-2  # of an equation's largest value: the least that its terms are taken to be


class RandomStates:
    """Smooth states near a `path`, and smooth test functions. Collective.

    `sizes` are those of the fields. Both keep the Dirichlet conditions.
    """

    def __init__(self, discrete: Discretisation, path: np.ndarray, sizes: np.ndarray) -> None:
        self.discrete, self._random = discrete, np.random.default_rng(0)
        self._units, self._drift = (
            sizes[discrete.field_of],
            discrete.form(discrete.model.forms.drift),
        )
        self._way, self._envelope = (path[-1] - path[0]) / self._units, np.ones(discrete.size)
        self.products = [discrete.gram]  # which every rigid motion keeps
        if not discrete.is_sde:
            space = discrete.equations.space
            slopes = ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space))
            self.products.append(discrete.matrix(ufl.inner(*slopes) * discrete.model.domain.dx))
        if discrete.model.forms.bcs and not discrete.is_sde:
            self._envelope = self._vanishing_on_the_boundary()
        shares = np.linspace(0.1, 0.9, _STATES)[:, None]
        bases = path[0] + shares * (path[-1] - path[0])
        self.states = np.array([self._near(u, n % 2 == 0) for n, u in enumerate(bases)])

    def drift(self, u: np.ndarray) -> np.ndarray:
        """The owned entries of the weak drift."""
        self.discrete.function(self.discrete.equations.u).x.array[:] = u
        return self.discrete.vector(self._drift)[: self.discrete.owned]

    def tests(self, count: int) -> np.ndarray:
        """In the fields' inverse units. They also hold the path's own wavelengths."""
        rows = [self._field(False) + self._random.normal() * self._way for _ in range(count)]
        return np.array(rows) / self._units

    def _near(self, base: np.ndarray, uniform: bool) -> np.ndarray:
        change = _OFF * self._units * self._field(uniform)
        for u in (base + change / 2**n for n in range(_RETREATS)):
            if np.isfinite(self.discrete.comm.allreduce(self.drift(u).sum())):
                return u
        return base

    def _field(self, uniform: bool) -> np.ndarray:
        discrete, random = self.discrete, self._random
        values = random.uniform(-1, 1, discrete.count)[discrete.field_of]
        if not (uniform or discrete.is_sde):
            dim = discrete.mesh.geometry.dim
            low, high = bounds(discrete.comm, discrete.mesh.geometry.x[:, :dim])
            turns = np.where(discrete.domain.layout.periodic, 2, 1) * np.pi
            numbers = np.divide(turns, high - low, out=0 * turns, where=high > low)
            for field in fields(discrete.space):
                x = field.coordinates()[:, :dim] * numbers
                for _ in range(_WAVES):
                    wave = np.cos(x @ random.integers(-1, 2, dim) + random.uniform(0, 2 * np.pi))
                    values[field.representatives[0]] += wave / _WAVES
        return discrete.with_ghosts(values * self._envelope)

    def _vanishing_on_the_boundary(self) -> np.ndarray:
        """The solution of (1 − ℓ²Δ) u = 1, for a length ℓ that the mesh resolves."""
        discrete, (gram, stiffness) = self.discrete, self.products
        matrix, free = stiffness.copy(), np.ones(discrete.size)
        free[discrete.fixed] = 0
        matrix.aypx(discrete.volume ** (2 / discrete.mesh.topology.dim) / 36, gram)
        discrete.constrain(matrix)
        with contextlib.closing(DirectSolver(matrix)) as solver:
            free[: discrete.owned] *= solver(free[: discrete.owned] * times(gram, free))
        return free


class SymmetryCheck:
    """Checks affine maps of rows of states, whose linear part is orthogonal. Collective.

    A mesh of triangles has a mirror only up to its discretisation error. That is measured on the
    L² and H¹ products of the same smooth functions, and is allowed for.
    """

    name = "each symmetry commutes with the drift and the noise"

    def __init__(self, stepper: Stepper, random: RandomStates) -> None:
        self._stepper, self._random, self._discrete = stepper, random, stepper.discrete
        discrete, tests = stepper.discrete, random.tests(_TESTS)
        # Each equation by itself, and then all, for the noises' correlations.
        masks = [*(discrete.field_of == f for f in range(discrete.count)), True]
        self._tests = np.vstack([mask * tests for mask in masks])
        self._held = discrete.fixed[~np.isin(discrete.field_of[discrete.fixed], discrete.floating)]
        self._terms = self._measured(random.states, random.states, self._tests)
        if not np.isfinite(self._terms[0]).all():
            raise SolverError("The drift is not finite between the start and the edge state.")

    def __call__(self, move: Callable[[np.ndarray], np.ndarray]) -> Check:
        states, count = self._random.states, len(self._random.states)
        moved = move(np.vstack([0 * states[:1], states, self._tests]))
        origin, images, tests = moved[0], moved[1 : 1 + count], moved[1 + count :]
        terms = self._measured(images, images - origin, tests - origin)
        drift, noise, mass, *products = map(_defect, terms, self._terms)
        allowed = min(_EXACT + _MESH * max(products), _COARSE)
        defects = {"drift": drift, "noise": noise, "mass": mass, "domain": max(products)}
        defects["boundary values"] = self._boundary_defect(images)
        worst = max(defects, key=defects.__getitem__)
        detail = f"it changes the {worst} by {defects[worst]:.2g}, where {allowed:.2g} is allowed"
        return Check(self.name, defects[worst] <= allowed, detail)

    def _measured(
        self, states: np.ndarray, vectors: np.ndarray, tests: np.ndarray
    ) -> list[np.ndarray]:
        """Terms that a symmetry keeps, each as (states, tests)."""
        discrete, owned = self._discrete, tests[:, : self._discrete.owned].T
        matrices: list[PETSc.Mat] = [discrete.mass, *self._random.products]
        pairs = np.repeat(states, len(tests), axis=0), np.tile(tests, (len(states), 1))
        powers = (optimal_noise(self._stepper, *pairs) ** 2).sum(axis=1).reshape(len(states), -1)
        terms = [np.array([self._random.drift(u) for u in states]) @ owned, powers]
        # The products take the tests too, as a state may be uniform.
        terms.append(np.array([times(matrices[0], u) for u in vectors]) @ owned)
        rows = np.vstack([vectors, tests[-_TESTS:]])
        terms += [np.array([times(m, u) for u in rows]) @ owned for m in matrices[1:]]
        return [discrete.comm.allreduce(np.ascontiguousarray(term)) for term in terms]

    def _boundary_defect(self, images: np.ndarray) -> float:
        gaps, states = np.zeros(self._discrete.size), self._random.states
        gaps[self._held] = np.abs(images - states)[:, self._held].max(axis=0)
        sizes = self._discrete.sizes(np.ptp(states, axis=0))
        return float(excess(self._discrete.sizes(gaps), sizes).max())


def _defect(found: np.ndarray, expected: np.ndarray) -> float:
    """The largest relative change, over the states and the equations."""
    known = np.isfinite(expected)
    gaps, sizes = (
        np.linalg.norm(np.where(known, term, 0).reshape(len(term), -1, _TESTS), axis=2)
        for term in (found - expected, expected)
    )
    return float(excess(gaps, sizes + _CANCELLED * sizes.max(axis=0)).max())


def optimal_noise(
    stepper: Stepper, states: np.ndarray, momenta: np.ndarray, *, times: np.ndarray | None = None
) -> np.ndarray:
    """σ(u)* θ for each row of both, whitened in space. The default time is the present one."""
    equations = stepper.discrete.equations
    states, momenta = np.ascontiguousarray(states), np.ascontiguousarray(momenta)
    tapes = {equations.u: Tape(states, step=1), equations.multiplier: Tape(momenta, step=1)}
    kernels = [stepper.kernel(form, tapes, j) for j, form in enumerate(equations.noise_adjoints)]
    noises = np.zeros((len(states), stepper.control_size))
    for n, z in enumerate(noises):
        time = float(stepper.discrete.time.value if times is None else times[n])
        shares = [k.assemble(c.size, time, n) for k, c in zip(kernels, stepper.controls)]
        stepper.colour(z, shares, transpose=True)
    return noises * stepper.dt**0.5
