"""The weak-noise rate of one climb to a saddle.

    k = ‖η̇‖ / 2π · [2 · action · det'(I − Π λ f'' Π)]^(−½) · exp(−action/ε)

Here f is the coordinate along the saddle's unstable direction, and det' leaves out the shift in
time. A continuous symmetry is left out too, and brings its orbit's length over √(2πε).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..action.destinations import AtOrbit
from ..action.grids import TimeGrid
from ..action.horizon import settled
from ..action.iterate import Iterate
from ..action.journal import Journal
from ..action.minimum import ExitProblem, MinimumAction, Observer
from ..action.retiming import Retiming
from ..action.trajectory import Trajectory
from ..algebra.discretisation import Discretisation
from ..domains.interpolation import in_time
from ..dynamics.absorption import absorbs
from ..dynamics.attractors import Saddle
from ..dynamics.landscape import survey
from ..dynamics.shifts import shifted
from ..dynamics.spectrum import adjoint_mode
from ..dynamics.tracking import EdgeTracker
from ..runtime.errors import SolverError
from ..runtime.parallel import bounds, dot, norm
from ..stepping.sweeps import Sweeps
from .determinants import Determinant, Fluctuations, Response, determinant, signs
from .symmetries import images

_TAILS = 3.0  # relaxation times that are added at each end, as a prefactor settles later in T
_SILENT = 1e-9  # the share of the action that is left out at the end
_PROBES = (6, 6, 4, 2)  # on each of the grids with ever finer steps


@dataclass(frozen=True)
class Escape:
    """k = exp(log_factor − action/ε) · ε^(−symmetries/2). `error` is relative."""

    action: float
    log_factor: float
    symmetries: int
    error: float

    def log_rate(self, epsilon: float) -> float:
        return self.log_factor - self.action / epsilon - self.symmetries / 2 * math.log(epsilon)


class Pass(Observer):
    """The way from the attractor at `start` over the saddle at `edge`, towards `end`."""

    def __init__(
        self,
        discrete: Discretisation,
        start: np.ndarray,
        edge: np.ndarray,
        end: np.ndarray,
        journal: Journal,
    ) -> None:
        land = survey(discrete, start, edge)
        self.flow, self.home, self.end, saddle = land.basins.flow, land.home, end, land.goal
        bordering = isinstance(saddle, Saddle) and EdgeTracker(land.basins, land.home).bordering(
            saddle
        )
        if not (isinstance(saddle, Saddle) and bordering):
            raise SolverError("The result's edge state is no saddle of this model.")
        if self.home.moments is not None:
            raise SolverError("The start may sit anywhere, a zero mode that the formula lacks.")
        rates = saddle.modes.values.real
        if (rates[1:] > 0).any():
            raise SolverError("The edge state has more than one unstable direction.")
        self.saddle = saddle.state
        self._approach = max(float(np.abs(rates[:2]).min()), rates[0] / 3)
        self._slope = adjoint_mode(self.flow.drift, saddle.state, rates[0])
        if absorbs(self.flow, saddle.state, rates[0], self.home.state):
            raise SolverError("The noise vanishes at the edge, as it does at an extinction.")
        problem = ExitProblem(
            self.home,
            self.home.orbit,
            AtOrbit(rates[0], bordering.orbit),
            bordering.time_scales,
            2e-3,
        )
        self._journal, self._task = journal, "polishing the path"
        self.core = MinimumAction(self.flow, problem, self)

    def swept(self) -> None:
        self._journal.sweeps += 1
        self._journal.now_and_then(f"{self._journal.sweeps:6d} sweeps  {self._task}")

    def found(self) -> Iterate:
        """A climb from scratch."""
        core = self.core
        return core.refined(settled(core, core.begin()))

    def given(self, trajectory: Trajectory, action: float) -> Iterate:
        times = trajectory.path.times - trajectory.path.times[0]
        grid = TimeGrid(times, bool(np.ptp(np.diff(times)) > 1e-6 * times[1]))
        rows, z = trajectory.arrays(self.flow.template)
        return Iterate(grid, rows, z, action, weight=200 * action / self._way**2)

    @property
    def _way(self) -> float:
        return float(self.flow.metric.norm(self.saddle - self.home.state))

    def polished(self, iterate: Iterate, tolerance: float) -> Iterate:
        """With longer ends, and a smaller gradient."""
        grid, rates = iterate.grid, (-self.home.slowest.real, self._approach)
        ends = [
            np.minimum(grid.dts[i], 0.25 / rate) if grid.implicit else grid.dts[0]
            for i, rate in zip((0, -1), rates)
        ]
        before, after = (
            dt * np.arange(1, math.ceil(min(_TAILS / rate, 2 * grid.T) / dt) + 1)
            for dt, rate in zip(ends, rates)
        )
        times = np.concatenate(
            [[0], before, before[-1] + grid.times[1:], before[-1] + grid.T + after]
        )
        self.core.problem = replace(self.core.problem, tolerance=min(0.015 * tolerance, 2e-3))
        way = Retiming.waiting(grid, before[-1], after[-1])
        return self.core.retimed(iterate, [way], TimeGrid(times, grid.implicit))

    def escape(self, iterate: Iterate, tolerance: float) -> tuple[Escape, list[np.ndarray]]:
        """The rate of one path, and some states along each of its mirror images."""
        iterate, sweeps = self._while_noisy(iterate)
        a = self._fluctuations(iterate, sweeps)
        if not dot(a.comm, a.removed[0], a.sweeps.z) > 0.99 * a.size:
            raise SolverError("The path is not optimal enough for its fluctuations to be trusted.")
        marks = np.searchsorted(
            np.cumsum(a.sweeps.step_actions()), a.size**2 / 2 * np.array([0, 0.2, 0.5, 0.8])
        )
        path = np.vstack([iterate.path[marks], self.saddle])
        theta = np.vstack([a.momentum()[marks], 0 * self.saddle])
        mirrored = [move(path) for move in images(self.flow, path, theta, self.end)]
        eta = iterate.z / iterate.grid.dts[:, None] ** 0.5
        rise = np.gradient(eta, iterate.grid.middles, axis=0) * iterate.grid.dts[:, None] ** 0.5
        lengths = [a.remove(rise) / (2 * math.pi)]
        lengths += [a.remove(orbit) / math.sqrt(2 * math.pi) for orbit in self._orbits(a, iterate)]
        self._task = "finding the determinant"
        found = determinant(a, tolerance / 2, 64, 8)
        finer, error = self._finer_steps(a, iterate, found, tolerance / 2)
        # Four times the probes can halve the error, which is worth it only if that settles it.
        if math.hypot(found.error, error / 2) <= tolerance < math.hypot(found.error, error):
            finer, error = self._finer_steps(a, iterate, found, tolerance / 2, effort=4)
        log = np.log(lengths).sum() - math.log(a.size) + found.log + finer
        return Escape(
            iterate.action, log, len(lengths) - 1, math.hypot(found.error, error)
        ), mirrored

    def _while_noisy(self, iterate: Iterate) -> tuple[Iterate, Sweeps]:
        """Without a late stay at the saddle, which adds nothing but blows rounding errors up."""
        sweeps, grid = self.core.resumed(iterate).sweeps, iterate.grid
        pushes, slopes, logs = sweeps.sensitivities(self._slope.copy())
        powers = sweeps.comm.allreduce(np.einsum("ni,ni->n", pushes, pushes))
        later = np.logaddexp.accumulate((np.log(powers + 1e-300) + 2 * logs)[::-1])[::-1]
        if (steps := int((later > later[0] + math.log(_SILENT)).sum())) == grid.steps:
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

    def _orbits(self, a: Fluctuations, iterate: Iterate) -> list[np.ndarray]:
        """The noise's slope times the period, for each direction along which the action is flat."""
        discrete, stepper, found = self.flow.discrete, self.flow.template, []
        low, high = bounds(discrete.comm, discrete.mesh.geometry.x)
        lengths, cells = high - low, discrete.domain.layout.cell_count
        for axis in np.flatnonzero(discrete.domain.layout.periodic).tolist():
            step = 0.02 * lengths[axis] / cells ** (1 / discrete.mesh.topology.dim)
            slope = np.zeros_like(iterate.z)
            for control, block in zip(stepper.controls, stepper.blocks):
                if control.source.kind != "scalar":
                    eta = control.noise(iterate.z[:, block], 1.0)
                    there, back = (
                        shifted(control.space, s * np.eye(3)[axis])(eta) for s in (step, -step)
                    )
                    slope[:, block] = control.whiten(there - back, 1.0) * lengths[axis] / (2 * step)
            if (size := norm(a.comm, slope)) > 1e-2 * a.size:
                unit = a.project(slope) / size
                if abs(dot(a.comm, unit, a.product(unit)) - 1) < 0.1:
                    found.append(slope)
        return found

    def _finer_steps(
        self,
        a: Fluctuations,
        iterate: Iterate,
        found: Determinant,
        tolerance: float,
        effort: int = 1,
    ) -> tuple[float, float]:
        """What the noise within the steps adds to the logarithm, and the error of that.

        Probes are refined along with the steps, and the gains are extrapolated. They halve with
        the step; under a noise that is white in space or acts on a boundary, with its square root.
        """
        discrete, random = self.flow.discrete, np.random.default_rng(a.comm.rank + 1)
        forms = discrete.model.forms
        white = any(source.kind == "white" for source in forms.sources)
        white |= any(i.integral_type() != "cell" for i in forms.forcing.integrals())
        # Small eigenvalues gain as much as any, so those that are known stay in the probes.
        large = [v for v, value in zip(found.eigenvectors, found.eigenvalues) if abs(value) > 0.1]
        counts = [effort * count for count in _PROBES]
        probes = [a.project(signs(random, iterate.z.shape), large) for _ in range(counts[0])]

        def log_of(response: Response) -> float:
            return float(response.traces(a.comm) @ [1 / 2, 1 / 4])

        values, flat = [log_of(a.probed(probe)) for probe in probes], a.removed[1:]
        gains, variance, totals = [], 0.0, [0.0]
        for count in counts:
            iterate, flat = _halved(iterate), [_refined(z) for z in flat]
            self._task = f"refining the trace, on {iterate.grid.steps} steps"
            fine = self._fluctuations(iterate, self._holding(iterate), *flat)
            changes = np.zeros(count)
            for k in range(count):
                smooth = fine.probed(_refined(probes[k]))
                rough = fine.probed(_refined(signs(random, probes[k].shape), -1))
                # The two parts are weighed apart, as their cross terms are only noise.
                changes[k] = log_of(smooth) + log_of(rough) - values[k]
                probes[k], values[k] = (both := smooth + rough).dz, log_of(both)
            gains.append(changes.mean())
            variance += changes.var(ddof=1) / count
            stiff = self.flow.scales.rate * iterate.grid.dts.min() > 1
            ratio = 0.5**0.5 if white and stiff else 0.5
            totals.append(sum(gains) + gains[-1] * ratio / (1 - ratio))
            noise = variance + changes.var(ddof=1) / count * ((1 - ratio) ** -2 - 1)
            error = abs(totals[-1] - totals[-2]) + 2 * noise**0.5
            if error < tolerance:
                break
        return totals[-1], error


def _refined(z: np.ndarray, sign: int = 1) -> np.ndarray:
    """The same noise on half the steps; or with the sign −1, one that is 0 in each old step."""
    return np.stack([z, sign * z], axis=1).reshape(-1, z.shape[1]) / 2**0.5


def _halved(iterate: Iterate) -> Iterate:
    grid = iterate.grid.halved()
    path = in_time(iterate.grid.times, iterate.path, grid.times)
    return replace(iterate, grid=grid, path=path, z=_refined(iterate.z))
