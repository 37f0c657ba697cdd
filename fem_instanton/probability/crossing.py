"""The way from a steady state over a saddle: its checks, its symmetries, and its rate."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..action.destinations import AtOrbit
from ..action.iterate import Iterate, IterateGuess
from ..action.journal import Journal
from ..action.minimum import ExitProblem
from ..action.trajectory import Trajectory
from ..algebra.discretisation import Discretisation
from ..checks.equilibria import check_equilibrium
from ..checks.symmetry import SymmetryCheck
from ..dynamics.absorption import absorbs
from ..dynamics.attractors import Saddle
from ..dynamics.landscape import survey
from ..dynamics.linear import Drift
from ..dynamics.spectrum import adjoint_mode, checked_modes
from ..dynamics.steady import newton
from ..dynamics.tracking import EdgeTracker
from ..runtime.errors import SolverError
from ..series.frames import Frames
from .determinants import NoMinimumError
from .escape import Accuracy, Balance, Escape, Family, NotOptimalError, PathFormula
from .options import PATHS, SADDLES
from .symmetries import Images, Symmetries

_SPECTRA = "each eigenpair solves its equation", "no run outgrows the leading eigenvalue"
_POTENTIAL, _RISE = "the drift has a potential", "the action is the rise of the potential"


@dataclass(frozen=True)
class Mechanism:
    """The rate of one climb on the model's mesh, and all that it takes to redo it on another.

    Attributes:
        states: The start and the saddle.
        families: Their orbits under the continuous symmetries.
        scales: Those of the fields.
        balance: Given if the drift has a potential, and else `climb` and its `step_error`.
        checks: The names of those that it has passed.
    """

    escape: Escape
    states: Frames
    families: list[Family]
    unstable_rate: float
    scales: np.ndarray
    balance: Balance | None
    climb: IterateGuess | None
    step_error: tuple[float, float]
    checks: tuple[str, ...]

    def on(self, discrete: Discretisation, accuracy: Accuracy, journal: Journal) -> Escape:
        """The rate on another mesh, to which its fields have been interpolated."""
        states = self.states.array
        states[:, discrete.fixed] = discrete.fixed_values[0]
        if self.balance:
            from .balance import EyringKramers  # SciPy would be a third of every start-up

            formula = EyringKramers(discrete, self.balance)
            return formula.escape(states, self.families, self.unstable_rate)
        assert self.climb
        home, saddle = (
            newton(Drift(discrete), u, SADDLES.tolerance, self.scales, SADDLES.other_mesh)
            for u in states
        )
        crossing = Crossing(discrete, home, saddle, accuracy, journal)
        path, iterate = crossing.path, self.climb.on(crossing.flow.template)
        iterate.path[0] = crossing.home
        path.tighten(accuracy, iterate.action)
        iterate = path.core.on_grid(iterate, iterate.grid)
        escape = path.escape(iterate, accuracy, self.step_error, self.escape.anchor)
        if escape.symmetries != self.escape.symmetries:
            raise SolverError("The path has other symmetries there.")
        return escape


class Crossing:
    """The way from the attractor at `start` over the saddle at `edge`. Collective."""

    def __init__(
        self,
        discrete: Discretisation,
        start: np.ndarray,
        edge: np.ndarray,
        accuracy: Accuracy,
        journal: Journal,
    ) -> None:
        land = survey(discrete, start, edge)
        self.flow, self._accuracy, self._checks = land.basins.flow, accuracy, list[str]()
        border = isinstance(land.goal, Saddle) and EdgeTracker(land.basins, land.home).bordering(
            land.goal
        )
        if not (isinstance(land.goal, Saddle) and border):
            raise SolverError("The result's edge state is no saddle of this model.")
        if absorbs(self.flow, land.goal.state, land.goal.rate, land.home.state):
            raise SolverError("The noise vanishes at the edge, as it does at an extinction.")
        self.home = self._checked(land.home.state, land.goal.state)
        self.saddle = self._checked(land.goal.state, self.home)
        self.symmetries = Symmetries(self.flow, self.home, self.saddle)
        self._families = [Family(*self.symmetries.torus.orbit(u[None])) for u in self._ends]
        (well, top), self._zero_modes = zip(*map(self._rates, self._ends, self._families))
        self._checks += [*_SPECTRA, SymmetryCheck.name]
        if (well.real > 0).any() or not top[0].real > 0:
            raise SolverError("The start is not stable, or the edge state is.")
        if (top[1:].real > 0).any():
            raise NoMinimumError("The edge state has more than one unstable direction.")
        self._rate, slowest = top[0].real, [abs(well).min(), abs(top[1:]).min(initial=np.inf)]
        self._soft = min(slowest) < SADDLES.soft * min(max(slowest), self._rate)
        problem = ExitProblem(
            replace(land.home, slowest=well[0]),
            land.home.orbit,
            AtOrbit(self._rate, border.orbit),
            border.time_scales,
            PATHS.first_tolerance,
        )
        approach = max(float(abs(top[:2].real).min()), PATHS.slow_approach * self._rate)
        slope = adjoint_mode(self.flow.drift, self.saddle, self._rate)
        self.path = PathFormula(self.flow, problem, slope, approach, self.symmetries.torus, journal)

    @property
    def _ends(self) -> np.ndarray:
        return np.array([self.home, self.saddle])

    def _checked(self, u: np.ndarray, other: np.ndarray) -> np.ndarray:
        flow = self.flow
        if not (check := check_equilibrium(flow.discrete, u, other)).passed:
            u = newton(flow.drift, u, SADDLES.tighter, flow.metric.scales)
            if not (check := check_equilibrium(flow.discrete, u, other)).passed:
                raise SolverError(f"It failed the check that {check.name}: {check.detail}.")
        self._checks.append(check.name)
        return u

    def _rates(self, u: np.ndarray, family: Family) -> tuple[np.ndarray, int]:
        """The leading eigenvalues but for zero modes, and the number of those."""
        flow, metric = self.flow, self.flow.metric
        modes = checked_modes(flow.drift, u, SADDLES.modes)
        zero = abs(modes.values) < SADDLES.rounding * flow.scales.neutral
        if family.moving:
            tangents = np.array([self.symmetries.torus.tangent(u, g) for g in family.moving])
            gram = np.array([metric.dot(tangents, t) for t in tangents])
            for n, mode in enumerate(modes.vectors):
                parts = metric.dot(tangents, mode)
                along = abs(parts.conj() @ np.linalg.solve(gram, parts))
                zero[n] |= along > (SADDLES.along_orbit * metric.norm(abs(mode))) ** 2
        if zero.all():
            raise SolverError("It has more zero modes than the formula takes.")
        pinned, slowest = abs(modes.values[zero]).max(initial=0), abs(modes.values[~zero]).min()
        if zero.sum() < len(family.moving) or pinned > SADDLES.pinned * slowest:
            raise SolverError(
                "The mesh pins a pattern that should be free to move. Use more cells."
            )
        return modes.values[~zero], int(zero.sum())

    @cached_property
    def _exact(self) -> tuple[Balance, Escape] | None:
        """The Eyring–Kramers rate, if the drift has a potential and each zero mode a reason."""
        from .balance import EyringKramers, find_balance

        symmetries = self.symmetries
        if self._soft:  # the path's curvature tells whether that is a bifurcation
            return None
        with contextlib.suppress(SolverError):  # the path's formula holds in any case
            balance = find_balance(
                symmetries.random, symmetries.generators, self.flow.metric.scales
            )
            if not balance:
                return None
            formula = EyringKramers(self.flow.discrete, balance)
            if tuple(map(formula.zero_modes, self._families)) == self._zero_modes:
                return balance, formula.escape(self._ends, self._families, self._rate)
        return None

    @cached_property
    def _found(self) -> Iterate:
        return self.path.found()

    def barrier(self) -> float:
        """The action, roughly."""
        return self._exact[1].action if self._exact else self._found.action

    def mechanism(
        self, end: np.ndarray, given: tuple[Trajectory, float] | None = None, met: int = 1
    ) -> tuple[Mechanism, Images]:
        """The rate of one climb towards `end`, which may be `given` with its action.

        The search has `met` so many edge states like this one.
        """
        exact, checks, discrete = self._exact, list(self._checks), self.flow.discrete
        if exact and given and abs(exact[1].action / given[1] - 1) > SADDLES.agreement:
            exact = None
        elif exact:
            checks += [_POTENTIAL, _RISE] if given else [_POTENTIAL]
        climb, steps, states = None, (0.0, 0.0), self._ends
        if exact and (discrete.is_sde or self._accuracy.epsilon):
            escape = exact[1]
        else:
            iterate, steps, escape = self._by_path(
                self.path.given(*given) if given else self._found
            )
            climb = None if exact else IterateGuess.of(iterate, self.flow.template)
            states = np.vstack([self.home, self.path.marks(iterate)[1:], self.saddle])
            checks.append(self.path.check)
        mechanism = Mechanism(
            escape,
            Frames(discrete.space, np.arange(2.0), self._ends, discrete.model.names),
            self._families,
            self._rate,
            self.flow.metric.scales,
            exact and exact[0],
            climb,
            steps,
            tuple(checks),
        )
        return mechanism, self.symmetries.images(self._ends if exact else states, end, met)

    def _by_path(self, iterate: Iterate) -> tuple[Iterate, tuple[float, float], Escape]:
        path, accuracy = self.path, self._accuracy
        path.tighten(accuracy, iterate.action)
        iterate = path.polished(iterate)
        steps = path.step_error(iterate, accuracy)
        with contextlib.suppress(NotOptimalError):
            return iterate, steps, path.escape(iterate, accuracy, steps)
        path.tighten(accuracy, iterate.action, PATHS.retry)
        iterate = path.polished(iterate)
        return iterate, steps, path.escape(iterate, accuracy, steps)
