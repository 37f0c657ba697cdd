"""The weak-noise rate of one climb to a saddle, from the fluctuations about its path.

    k = ‖η̇‖ / 2π · [2 · action · det'(I − Π λ f'' Π)]^(−½) · exp(−action/ε)

Here f is the coordinate along the saddle's unstable direction, and det' leaves out the shift in
time. A continuous symmetry that moves the path but not its start is left out too, and brings its
orbit's length over √(2πε). One that moves the start changes nothing, as f does not feel it.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..action.grids import TimeGrid
from ..action.horizon import settled
from ..action.iterate import Iterate
from ..action.journal import Journal
from ..action.minimum import ExitProblem, MinimumAction, Observer
from ..action.refinement import HALVED_STEP, richardson
from ..action.retiming import Retiming
from ..action.trajectory import Trajectory
from ..checks.residuals import block_norms
from ..checks.symmetry import optimal_noise
from ..domains.interpolation import in_time
from ..dynamics.flow import Flow
from ..dynamics.symmetries import Generators, Torus
from ..runtime.errors import SolverError
from ..runtime.parallel import dot, norm
from ..stepping.sweeps import Sweeps
from .determinants import (
    Determinant,
    Fluctuations,
    Response,
    determinant,
    half_width,
    paired_logs,
    repeats,
    signs,
)
from .options import PATHS


@dataclass(frozen=True, eq=False)
class Anchor:
    """What the fluctuations add to a rate's logarithm on one mesh, with its `error`.

    Under a smooth noise, only its change need be found on others, from their `paired_logs`.
    """

    log: float
    error: float
    samples: np.ndarray


@dataclass(frozen=True)
class Escape:
    """k = exp(log_factor − action/ε) · ε^(−symmetries/2). `error` is that of `log_factor`.

    It has an `anchor` if it is from a mesh that stands in for finer ones.
    """

    action: float
    log_factor: float
    symmetries: int
    error: float
    action_error: float
    anchor: Anchor | None = field(default=None, kw_only=True)

    def log_rate(self, epsilon: float) -> float:
        return self.log_factor - self.action / epsilon - self.symmetries / 2 * math.log(epsilon)

    def log_error(self, epsilon: float) -> float:
        return self.error + self.action_error / epsilon

    def law(self) -> str:
        """That of the mean time, as a formula."""
        power = f" eps^{self.symmetries / 2:g}" if self.symmetries else ""
        with np.errstate(over="ignore"):
            return f"{np.exp(-self.log_factor):.4g}{power} exp({self.action:.6g} / eps)"

    def times(self, count: float) -> "Escape":
        return replace(self, log_factor=self.log_factor + math.log(count))


@dataclass(frozen=True)
class Accuracy:
    """The relative `tolerance` of a rate at the noise strength `epsilon`, or else of its factor.

    The mesh `stands_in` for finer ones, or does not.
    """

    tolerance: float
    epsilon: float | None
    stands_in: bool = False

    def of_action(self, action: float) -> float:
        """The relative error that an action may have."""
        return PATHS.remainder * self.tolerance * (self.epsilon or math.inf) / action


@dataclass(frozen=True)
class Balance:
    """What the Eyring–Kramers formula needs to know of a model, on any mesh.

    Attributes:
        coupling: q, between the fields at one point.
        conserved: Rows of weights for the fields, whose integrals drift and noise both keep.
        scales: Those of the fields.
    """

    coupling: np.ndarray
    conserved: np.ndarray
    generators: Generators
    scales: np.ndarray


@dataclass(frozen=True)
class Family:
    """The generators that move a steady state, and how many times they cover its orbit."""

    moving: list[int]
    covers: int


class NotOptimalError(SolverError):
    """A path failed the check that its noise is the gradient of the unstable coordinate."""


class PathFormula(Observer):
    """The formula for the climb of a `problem`.

    `slope` is that of f, and `approach` the rate at which the path nears the saddle.
    """

    check = "the noise along the path is optimal"

    def __init__(
        self,
        flow: Flow,
        problem: ExitProblem,
        slope: np.ndarray,
        approach: float,
        torus: Torus,
        journal: Journal,
    ) -> None:
        self.flow, self.core, self._torus = flow, MinimumAction(flow, problem, self), torus
        self._saddle_slope, self._slope, self._approach = slope, slope, approach
        self._journal, self._task = journal, "polishing the path"

    def swept(self) -> None:
        self._journal.sweeps += 1
        self._journal.now_and_then(f"{self._journal.sweeps:6d} sweeps  {self._task}")

    def found(self) -> Iterate:
        """A climb from scratch."""
        core = self.core
        return core.refined(settled(core, core.begin()))

    def given(self, trajectory: Trajectory, action: float) -> Iterate:
        times = trajectory.path.times - trajectory.path.times[0]
        grid = TimeGrid(times, not np.allclose(np.diff(times), times[1], atol=0))
        rows, z = trajectory.arrays(self.flow.template)
        way = float(self.flow.metric.norm(rows[-1] - rows[0]))
        return Iterate(grid, rows, z, action, weight=PATHS.penalty * action / way**2)

    def tighten(self, accuracy: Accuracy, action: float, share: float = 1.0) -> None:
        """Ask the optimiser for a `share` of the error that `accuracy` allows."""
        limits = PATHS.action_share * accuracy.tolerance, accuracy.of_action(action)
        tolerance = share * min(PATHS.first_tolerance, *limits)
        self.core.problem = replace(self.core.problem, tolerance=tolerance)

    def polished(self, iterate: Iterate) -> Iterate:
        """With longer ends."""
        grid, rates = iterate.grid, (-self.core.home.slowest.real, self._approach)
        ends = [
            np.minimum(grid.dts[i], PATHS.tail_step / rate) if grid.implicit else grid.dts[0]
            for i, rate in zip((0, -1), rates)
        ]
        lengths = (min(PATHS.tails / rate, PATHS.longest_tail * grid.T) for rate in rates)
        before, after = (dt * np.arange(1, math.ceil(T / dt) + 1) for dt, T in zip(ends, lengths))
        times = np.concatenate(
            [[0], before, before[-1] + grid.times[1:], before[-1] + grid.T + after]
        )
        way = Retiming.waiting(grid, before[-1], after[-1])
        return self.core.retimed(iterate, [way], TimeGrid(times, grid.implicit))

    def step_error(self, iterate: Iterate, accuracy: Accuracy) -> tuple[float, float]:
        """The action less its limit for ever finer steps, and the error of that."""
        self._task, action, limit = "halving the steps", iterate.action, None
        for _ in range(PATHS.halvings):
            coarse, iterate = iterate, self.core.on_grid(iterate, iterate.grid.halved())
            last, limit = (
                limit,
                iterate.action - richardson(iterate.action, coarse.action, HALVED_STEP),
            )
            error = (
                PATHS.remainder * abs(iterate.action - limit) if last is None else abs(limit - last)
            )
            if error < accuracy.of_action(action) * action:
                break
        assert limit is not None
        return action - limit, error

    def escape(
        self,
        iterate: Iterate,
        accuracy: Accuracy,
        steps: tuple[float, float],
        anchor: Anchor | None = None,
    ) -> Escape:
        """The rate of one path and its shifted copies. `steps` is its `step_error`.

        An `anchor` from another mesh saves most of the work.
        """
        action, self._slope = iterate.action, self._saddle_slope
        iterate, sweeps = self._while_noisy(iterate)
        a = self._fluctuations(iterate, sweeps)
        if not (cosine := dot(a.comm, a.removed[0], a.sweeps.z) / a.size) > PATHS.optimal:
            raise NotOptimalError(
                f"It failed the check that {self.check}: its cosine is {cosine:.3g}."
            )
        eta = iterate.z / iterate.grid.dts[:, None] ** 0.5
        rise = np.gradient(eta, iterate.grid.middles, axis=0) * iterate.grid.dts[:, None] ** 0.5
        lengths = [a.remove(rise) / (2 * math.pi)]
        orbits, copies = self._orbits(a, iterate)
        lengths += [self._flat(a, orbit) / math.sqrt(2 * math.pi) for orbit in orbits]
        if anchor:
            changes = paired_logs(a, accuracy.tolerance) - anchor.samples
            added, error = (
                anchor.log + changes.mean(),
                math.hypot(anchor.error, half_width(changes)),
            )
        else:
            found = self._determinant(a, accuracy)
            finer, error = self._finer_enough(a, iterate, found, accuracy)
            added, error = found.log + finer, math.hypot(found.error, error)
            if accuracy.stands_in:
                anchor = Anchor(added, error, paired_logs(a, accuracy.tolerance))
        log = np.log(lengths).sum() + math.log(copies / a.size) + added
        error = math.hypot(error, PATHS.factor_per_action * steps[0] / action)
        slack = PATHS.remainder * self.core.problem.tolerance * action
        return Escape(
            action - steps[0],
            float(log),
            len(orbits),
            error,
            steps[1] + slack,
            anchor=anchor,
        )

    def _while_noisy(self, iterate: Iterate) -> tuple[Iterate, Sweeps]:
        """Without a late stay at the saddle, which adds nothing but blows rounding errors up."""
        sweeps, grid = self.core.resumed(iterate).sweeps, iterate.grid
        pushes, slopes, logs = sweeps.sensitivities(self._slope.copy())
        powers = sweeps.comm.allreduce(np.einsum("ni,ni->n", pushes, pushes))
        later = np.logaddexp.accumulate((np.log(powers + 1e-300) + 2 * logs)[::-1])[::-1]
        if (steps := int((later > later[0] + math.log(PATHS.silent)).sum())) == grid.steps:
            return iterate, sweeps
        self._slope = slopes[steps] / norm(sweeps.comm, slopes[steps])
        grid = TimeGrid(grid.times[: steps + 1], grid.implicit)
        iterate = replace(iterate, grid=grid, path=sweeps.path[: steps + 1], z=sweeps.z[:steps])
        return iterate, self._holding(iterate, sweeps.states[: 2 * steps + 1])

    def _holding(self, iterate: Iterate, states: np.ndarray | None = None) -> Sweeps:
        """Sweeps that hold an iterate, with its stages among the `states` if they are known."""
        sweeps = self.core.holding(iterate).sweeps
        if states is not None:
            sweeps.states[:] = states
        return sweeps

    def _fluctuations(self, iterate: Iterate, sweeps: Sweeps, *flat: np.ndarray) -> Fluctuations:
        outward = dot(sweeps.comm, sweeps.adjoint(self._slope.copy()), iterate.z) if not flat else 1
        self._slope = self._slope * np.sign(outward)
        return Fluctuations(sweeps, self._slope, flat=flat)

    def _orbits(self, a: Fluctuations, iterate: Iterate) -> tuple[list[np.ndarray], float]:
        """The noise's change in a turn of each symmetry that moves the path but not its start.

        Also the number of such orbits that leave the start, over how often each is covered.
        """
        torus, home, slopes = self._torus, self.core.home.state, []
        moving, home_covers = torus.orbit(home[None])
        generators, covers = torus.orbit(self.marks(iterate), moving)
        for generator in generators[len(moving) :]:
            step = torus.small_step(direction := torus.fixing(home, moving, generator))
            rows = (iterate.path[1:] + iterate.path[:-1]) / 2, a.momentum()
            there, back = (
                optimal_noise(
                    self.flow.template,
                    *(torus.moved(r, s * direction) for r in rows),
                    times=iterate.phase + iterate.grid.middles,
                )
                for s in (step, -step)
            )
            slopes.append((there - back) * iterate.grid.dts[:, None] ** 0.5 / (2 * step))
        return slopes, home_covers / covers

    def marks(self, iterate: Iterate) -> np.ndarray:
        """A few states along a path, from its start on."""
        spent = np.cumsum(self.flow.metric.sum(np.einsum("ni,ni->n", iterate.z, iterate.z)))
        return iterate.path[np.searchsorted(spent, spent[-1] * np.array(PATHS.marks))]

    def _flat(self, a: Fluctuations, slope: np.ndarray) -> float:
        """Take a symmetry's direction out of the fluctuations. Returns its length."""
        unit = a.project(slope) / norm(a.comm, a.project(slope))
        if not abs(curvature := 1 - dot(a.comm, unit, a.product(unit))) < PATHS.flat:
            raise SolverError(
                f"The mesh pins a path that should be free to move (curvature {curvature:.2g}). "
                "Use more cells."
            )
        return a.remove(slope)

    def _determinant(self, a: Fluctuations, accuracy: Accuracy) -> Determinant:
        self._task = "finding the determinant"
        effort = PATHS.refining_effort if accuracy.epsilon else 1
        return determinant(a, accuracy.tolerance / 2, *PATHS.eigenvalues, effort, rough=True)

    def _finer_enough(
        self, a: Fluctuations, iterate: Iterate, found: Determinant, accuracy: Accuracy
    ) -> tuple[float, float]:
        """`_finer_steps`, and again with more probes if need be."""
        tolerance = accuracy.tolerance
        most = PATHS.refining_effort if accuracy.epsilon else PATHS.effort
        finer, error = self._finer_steps(a, iterate, found, tolerance / 2)
        # More probes are worth it if they settle the error, or if a mean time has been asked for.
        settles = math.hypot(found.error, error / most**0.5) <= tolerance
        if math.hypot(found.error, error) > tolerance and (settles or accuracy.epsilon):
            effort = repeats(error, max(tolerance, found.error) / 2, most)
            finer, error = self._finer_steps(a, iterate, found, tolerance / 2, effort)
        return finer, error

    def _finer_steps(
        self,
        a: Fluctuations,
        iterate: Iterate,
        found: Determinant,
        tolerance: float,
        effort: int = 1,
    ) -> tuple[float, float]:
        """What the noise within the steps adds to the logarithm, and the error of that.

        Probes are refined along with the steps, and the gains are extrapolated.
        """
        random, shape = np.random.default_rng(a.comm.rank + 1), self._expected_gains(iterate)
        # Small eigenvalues gain as much as any, so those that are known stay in the probes.
        large = [v for v, x in zip(found.eigenvectors, found.eigenvalues) if abs(x) > PATHS.large]
        counts = [effort * count for count in PATHS.probes]
        probes = [a.project(signs(random, iterate.z.shape), large) for _ in range(counts[0])]

        def log_of(response: Response) -> float:
            return float(response.traces(a.comm) @ [1 / 2, 1 / 4])

        values, flat = [log_of(a.probed(probe)) for probe in probes], a.removed[1:]
        gains: list[np.ndarray] = []
        totals = [0.0]
        for level, count in enumerate(counts):
            iterate, flat = _halved(iterate), [_refined(z) for z in flat]
            self._task = f"refining the trace, on {iterate.grid.steps} steps"
            fine = self._fluctuations(iterate, self._holding(iterate), *flat)
            changes = np.zeros(count)
            for k in range(count):
                smooth = fine.probed(_refined(probes[k]))
                within = fine.probed(_refined(signs(random, probes[k].shape), -1))
                # The two parts are weighed apart, as their cross terms are only noise.
                changes[k] = log_of(smooth) + log_of(within) - values[k]
                probes[k], values[k] = (both := smooth + within).dz, log_of(both)
            terms = [*gains, changes * shape[level:].sum() / shape[level]]
            gains.append(changes)
            totals.append(sum(term.mean() for term in terms))
            change, scatter = abs(totals[-1] - totals[-2]), half_width(*terms)
            if change + scatter < tolerance or (level > 1 and change < scatter):
                break
        return totals[-1], change + scatter

    def _expected_gains(self, iterate: Iterate) -> np.ndarray:
        """What each halving of the step adds, up to a factor. The last entry has all further ones.

        It adds variance to the modes that are about as fast as the step. For each mode that goes
        nearly as its squared response to the noise in one step of 1/√3 times the length. So gains
        halve in the end, but fall far more slowly while the noise stirs yet faster modes.
        """
        flow, discrete, (start, _, middle, _) = self.flow, self.flow.discrete, self.marks(iterate)
        change = discrete.jacobian(middle)
        change.axpy(-1, discrete.jacobian(start))
        nonlinear = block_norms(discrete, change).any(axis=0) & discrete.evolving
        felt = (nonlinear if nonlinear.any() else discrete.evolving)[discrete.field_of]
        spent = flow.metric.sum(np.einsum("ni,ni->n", iterate.z, iterate.z))
        dt = math.exp(np.average(np.log(iterate.grid.dts), weights=spent))
        halvings = math.ceil(math.log2(PATHS.resolved * flow.scales.rate * dt))
        random, gains = np.random.default_rng(discrete.comm.rank), []
        pushes = signs(random, (PATHS.responses, 2, iterate.z.shape[1])) * [[0], [1]]
        for level in range(1, 1 + max(halvings, len(PATHS.probes) + 1)):
            sweeps = flow.held_at(middle, 2 * dt / 2**level / 3**0.5)
            responses = felt * np.array([sweeps.tangent(push)[0] for push in pushes])
            gains.append(flow.metric.dot(responses, responses).sum())
        if not np.min(gains) > 0:
            gains = list(0.5 ** np.arange(len(gains)))
        return np.append(gains[:-1], 2 * gains[-1])


def _refined(z: np.ndarray, sign: int = 1) -> np.ndarray:
    """The same noise on half the steps; or with the sign −1, one that is 0 in each old step."""
    return np.stack([z, sign * z], axis=1).reshape(-1, z.shape[1]) / 2**0.5


def _halved(iterate: Iterate) -> Iterate:
    grid = iterate.grid.halved()
    path = in_time(iterate.grid.times, iterate.path, grid.times)
    return replace(iterate, grid=grid, path=path, z=_refined(iterate.z))
