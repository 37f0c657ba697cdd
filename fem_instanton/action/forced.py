"""The least action from a periodic orbit of the forcing, over all horizons and all phases.

A path lies on the steps of a `Stroboscope`, and its `phase` is the time at which it starts. The
action has a minimum for each phase of crossing, and under a weak forcing it hardly changes between
them. So the optimiser is not left to find the phase: the whole path is moved against the forcing.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..domains.interpolation import in_time
from ..dynamics.attractors import Attractor
from ..dynamics.forced.floquet import carry_along, periodic_orbit
from ..dynamics.forced.stroboscope import Stroboscope
from ..dynamics.forced.tracking import ForcedEdge
from ..dynamics.orbits import Orbit
from ..runtime.errors import SolverError
from ..stepping.sweeps import Sweeps
from .curvature import leave_saddle
from .destinations import AtLevel, OrbitPenalty
from .grids import TimeGrid, sharpness
from .iterate import Iterate
from .minimum import OPTIONS as MINIMUM
from .minimum import Observer, UncontrollableError
from .penalties import EventPenalty
from .pinning import Pin, Pinned
from .refinement import HALVED_STEP, refine_steps, richardson
from .search import Progress, Search, SearchOptions
from .stages import Check, Cross, first_weight, pull_close
from .terminal import EventCondition, TerminalCondition


@dataclass(frozen=True)
class PhaseOptions:
    first_folds: float = 3  # of home and of the edge, in the first horizon
    folds: float = 1.5  # that a round adds at each end, which leave 5 % of the action's tail
    rounds: int = 6  # each of which may triple the horizon
    horizon_share: float = 1 / 4  # of the tolerance: a round that gains less is undone,
    tail: float = 2  # and so many times its gain bound that of all further rounds
    phases: int = 8  # the fewest to start from; a harmonic forcing has one minimum among them
    steps_per_phase: int = 4  # of those that a sharper forcing needs
    flat: float = 1 / 8  # of the tolerance: phases whose actions differ by less are alike
    moves: int = 24  # of the pattern search, which halves its stride in most
    smooth_steps: int = 32  # a forcing that needs more may jump, and spoil the steps' order


OPTIONS = PhaseOptions()


@dataclass(frozen=True)
class ForcedProblem:
    """`forcing_steps` are those in a period that the forcing itself needs."""

    home: Attractor
    end: ForcedEdge | AtLevel
    tolerance: float
    forcing_steps: int

    @property
    def smooth(self) -> bool:
        return self.forcing_steps <= OPTIONS.smooth_steps


class ForcedAction:
    """Each method takes an iterate further. The orbits of `problem` are near those of `strobe`."""

    def __init__(self, strobe: Stroboscope, problem: ForcedProblem, observer: Observer) -> None:
        self.flow, self.period, self.problem = strobe.flow, strobe.period, problem
        self.observer, self._strobes, self._first = observer, {strobe.steps: strobe}, strobe
        self.home = problem.home
        self.edge = problem.end if isinstance(problem.end, ForcedEdge) else None
        self.time_scales = -1 / problem.home.slowest.real, 1 / self.edge.rate if self.edge else 0
        self._orbits: dict[tuple[Attractor | ForcedEdge, int], Orbit] = {}

    def strobe(self, grid: TimeGrid) -> Stroboscope:
        steps = round(self.period * grid.steps / grid.T)
        if steps not in self._strobes:
            self._strobes[steps] = self._first.with_steps(steps)
        return self._strobes[steps]

    def orbit(self, of: Attractor | ForcedEdge, grid: TimeGrid) -> Orbit:
        """As the steps of `grid` have it."""
        strobe = self.strobe(grid)
        if (of, strobe.steps) not in self._orbits:
            rate = of.rate if isinstance(of, ForcedEdge) else 0.0
            if not (orbit := periodic_orbit(strobe, of.orbit, rate)):
                raise SolverError(f"A periodic orbit was lost at {strobe.steps} steps a period.")
            self._orbits[of, strobe.steps] = orbit
        return self._orbits[of, strobe.steps]

    def begin(self) -> Iterate:
        """From zero noise, at the first phase from which the noise gets there."""
        strobe = self._first
        steps = max(strobe.steps // OPTIONS.phases, 1)
        count = math.ceil(OPTIONS.first_folds * sum(self.time_scales) / strobe.dt)
        grid = TimeGrid(strobe.dt * np.arange(count + 1), strobe.implicit)
        for phase in strobe.times[:-1:steps]:
            if iterate := self._from_rest(grid, phase):
                return self._regridded(iterate)
        raise UncontrollableError(
            "it vanishes on the way, or does not act on a field that has to move"
        )

    def _from_rest(self, grid: TimeGrid, phase: float) -> Iterate | None:
        search = self._search(grid, phase, 0.0, 2 * MINIMUM.iterations)
        if not (search.sweeps.forward(0 * search.sweeps.z) and search.gauge()):
            return None
        search.weigh(first_weight(search, 0.0))
        if isinstance(Cross().run(search), Check):
            return None
        crossed = Iterate(grid, search.sweeps.path, search.sweeps.z, phase=phase)
        return self._settled(search, crossed, search.standing.action)

    def _regridded(self, iterate: Iterate) -> Iterate:
        """On steps that are short enough to compare phases and horizons."""
        allowed = MINIMUM.grid_slack * MINIMUM.grid_error * self.problem.tolerance
        for _ in range(MINIMUM.halvings):
            grid = iterate.grid
            if sharpness(self.flow.metric, grid, iterate.path, iterate.z) @ grid.dts**3 < allowed:
                break
            iterate = self.on_grid(iterate, iterate.grid.halved())
        return iterate

    def settled(self, iterate: Iterate) -> Iterate:
        """At the best phase, with a horizon that is long enough."""
        for _ in range(OPTIONS.rounds):
            best = min(self.at_phases(iterate), key=lambda trial: trial.action)
            best = self._regridded(self.rephased(best, self._stride(best) // 2))
            iterate = self.lengthened(best)
            self.observer.finished_round(iterate)
            # A short horizon may favour another phase than a long one.
            if iterate.grid.T == best.grid.T or self._alike(iterate, best, OPTIONS.phases**2):
                break
        return iterate

    def _alike(self, one: Iterate, other: Iterate, times: float = 1) -> bool:
        return abs(one.action / other.action - 1) < times * OPTIONS.flat * self.problem.tolerance

    def _stride(self, iterate: Iterate) -> int:
        phases = max(OPTIONS.phases, self.problem.forcing_steps // OPTIONS.steps_per_phase)
        return self.strobe(iterate.grid).steps // phases

    def at_phases(self, iterate: Iterate) -> list[Iterate]:
        """The minima from its copies at equal shifts in a period, itself first."""
        stride, steps = self._stride(iterate), self.strobe(iterate.grid).steps
        trials = (self._moved(iterate, shift) for shift in range(stride, steps, stride))
        return [iterate, *filter(None, trials)]

    def _moved(self, iterate: Iterate, shift: int) -> Iterate | None:
        guess = self.shifted(iterate, shift)
        return self._tried(guess) or self._from_rest(guess.grid, guess.phase)

    def rephased(self, iterate: Iterate, stride: int) -> Iterate:
        """At the best phase nearby, by a pattern search from a `stride` of so many steps."""
        stride, left = max(stride, 1), 0.0
        for _ in range(OPTIONS.moves):
            sides = [self._moved(iterate, shift) or iterate for shift in (-stride, stride)]
            best = min(sides, key=lambda side: side.action)
            if best.action < iterate.action and not self._alike(best, iterate):
                iterate = best
                continue
            # A parabola's vertex lies at most so far under the least of three such values.
            left = (max(side.action for side in sides) - min(best.action, iterate.action)) / 8
            iterate = min(iterate, best, key=lambda trial: trial.action)
            if stride == 1 or left < OPTIONS.flat * self.problem.tolerance * iterate.action:
                break
            stride //= 2
        return iterate.with_error(optimiser=left)

    def shifted(self, iterate: Iterate, steps: int) -> Iterate:
        """The same noise so many `steps` later, with a guess of its path."""
        grid = iterate.grid
        times, shift = iterate.phase + grid.times, steps * self.strobe(grid).dt
        home, edge = (self.orbit(of or self.home, grid) for of in (None, self.edge))
        spent = np.cumsum([0, *self.flow.metric.sum(np.einsum("ni,ni->n", iterate.z, iterate.z))])
        share, path = (spent / spent[-1])[:, None], iterate.path
        for orbit, weight in ((home, 1 - share), (edge, share)):
            path = path + weight * (orbit.at(times + shift) - orbit.at(times))
        return replace(iterate, path=path, phase=(iterate.phase + shift) % self.period)

    def lengthened(self, iterate: Iterate) -> Iterate:
        """Until more time saves no action. The iterate then has an error for its horizon."""
        for _ in range(OPTIONS.rounds):
            # A noise that waits for its phase pays off only once in a period.
            least = min(self.period, iterate.grid.T)
            ends = [scale and max(OPTIONS.folds * scale, least) for scale in self.time_scales]
            longer = self.minimised(self.padded(iterate, *ends))
            gain = abs(iterate.action - longer.action)
            if gain < OPTIONS.horizon_share * self.problem.tolerance * iterate.action:
                return iterate.with_error(horizon=OPTIONS.tail * gain)
            iterate = longer
        return iterate.with_error(horizon=None)

    def padded(self, iterate: Iterate, before: float, after: float) -> Iterate:
        """With a wait of about these times at home and on the edge."""
        grid, dt = iterate.grid, self.strobe(iterate.grid).dt
        first, last = math.ceil(before / dt), math.ceil(after / dt)
        times = dt * np.arange(first + grid.steps + last + 1)
        phase = (iterate.phase - first * dt) % self.period
        rows = [self.orbit(self.home, grid).at(phase + times[:first]), iterate.path]
        if self.edge:
            rows.append(self.orbit(self.edge, grid).at(phase + times[len(times) - last :]))
        z, grid = np.pad(iterate.z, ((first, last), (0, 0))), replace(grid, times=times)
        return replace(iterate, grid=grid, path=np.vstack(rows), z=z, phase=phase)

    def off_saddle(self, iterate: Iterate) -> list[Iterate]:
        """The minima on both sides of a path that only a symmetry makes stationary, or else it."""
        search = self.resumed(iterate)
        if not leave_saddle(search.feedback, MINIMUM.lanczos_steps):
            return [iterate]
        path, z = 2 * iterate.path - search.sweeps.path, 2 * iterate.z - search.sweeps.z
        sides = (
            self._settled(search, iterate, iterate.action),
            self._tried(replace(iterate, path=path, z=z)),
        )
        cheaper = iterate.action * (1 - self.problem.tolerance / 2)
        return [side for side in sides if side and side.action < cheaper] or [iterate]

    def refined(self, iterate: Iterate) -> Iterate:
        """Until half the steps change the action little."""
        halvings = itertools.islice(self.halvings(iterate), 1 + MINIMUM.halvings)
        return refine_steps(halvings, self.problem.tolerance / 2)

    def halvings(self, iterate: Iterate) -> Iterator[Iterate]:
        ratio = HALVED_STEP if self.problem.smooth else 2
        while True:
            yield iterate
            finer = self.on_grid(iterate, iterate.grid.halved())
            iterate = finer.with_error(steps=richardson(finer.action, iterate.action, ratio))
            if not self.edge:  # an event's time is no unknown of the optimiser
                iterate = self.rephased(iterate, 1)
            self.observer.finished_round(iterate)

    def on_grid(self, iterate: Iterate, grid: TimeGrid) -> Iterate:
        """Minimise again on other equal steps."""
        return self.minimised(laid(iterate, grid))

    def pinned(self, guess: Iterate, pin: Pin) -> Iterate | None:
        """The minimum that crosses when `guess` does. None if the path is lost."""
        search = self._holding(guess)
        search.coordinates = search.feedback = held = Pinned(search.sweeps, search.penalty, pin)
        iterate = self._tried(guess, search)
        return iterate and replace(iterate, action=iterate.action + held.yielded())

    def outward(self, iterate: Iterate) -> np.ndarray:
        """The direction in which runs leave the edge for the next attractor, where a climb ends."""
        assert self.edge
        strobe, rows = self.strobe(iterate.grid), self.edge.outward[None].copy()
        step = (round(iterate.phase / strobe.dt) + iterate.grid.steps) % strobe.steps
        carry_along(strobe, self.orbit(self.edge, iterate.grid), rows, step)
        return rows[0]

    def minimised(self, guess: Iterate) -> Iterate:
        if not (iterate := self._tried(guess)):
            raise SolverError(f"The path blew up on {guess.grid.steps} new time steps.")
        return iterate

    def _tried(self, guess: Iterate, search: Search | None = None) -> Iterate | None:
        search = search or self._holding(guess)
        if search.feedback.cost(search.feedback.centre()) == np.inf:
            return None
        iterate = self._settled(search, guess, guess.action)
        return iterate if search.standing.crossed else None

    def resumed(self, iterate: Iterate) -> Search:
        """A search, after a sweep along the iterate's path."""
        search = self._holding(iterate)
        search.feedback.cost(search.feedback.centre())
        return search

    def _holding(self, iterate: Iterate) -> Search:
        search = self._search(iterate.grid, iterate.phase, iterate.weight)
        sweeps = search.sweeps
        sweeps.path[:], sweeps.z[:] = iterate.path, iterate.z
        sweeps.path[0] = sweeps.start
        sweeps.adopt()
        return search

    def sweeps(self, grid: TimeGrid, phase: float, start: np.ndarray) -> Sweeps:
        strobe = self.strobe(grid)
        sweeps = strobe.begin(strobe.sweeps(grid.steps), start, round(phase / strobe.dt))
        sweeps.on_sweep = self.observer.swept
        return sweeps

    def _search(
        self, grid: TimeGrid, phase: float, weight: float, iterations: int = MINIMUM.iterations
    ) -> Search:
        problem, times = self.problem, np.array([phase, phase + grid.T])
        start, free = self.orbit(problem.home, grid).at(times)
        terminal: TerminalCondition
        if isinstance(end := problem.end, ForcedEdge):
            target = Orbit.resting(self.orbit(end, grid).at(times)[1])
            terminal = TerminalCondition(OrbitPenalty(self.flow.metric, target), free, None)
        else:
            penalty = EventPenalty(self.flow.discrete, end.observable, end.threshold, times[1])
            terminal = EventCondition(penalty, free, None)
        terminal.accuracy = min(problem.tolerance, MINIMUM.loosest_gradient)
        options = SearchOptions(
            max_iterations=iterations,
            flat_span=MINIMUM.flat_span,
            flat_gain=MINIMUM.flat_gain * problem.tolerance,
        )
        sweeps = self.sweeps(grid, phase, start)
        search = Search(sweeps, terminal, Progress(), options, self.observer.iterated)
        if weight:
            search.weigh(weight)
        return search

    def _settled(self, search: Search, guess: Iterate, expected: float) -> Iterate:
        most = MINIMUM.astray * expected
        action, too_short = pull_close(search, expected, guess.weight, most, MINIMUM.iterations)
        path, z = search.sweeps.path.copy(), search.sweeps.z.copy()
        guess = replace(guess, status=search.status, horizon_too_short=too_short)
        return replace(guess, path=path, z=z, action=action, weight=search.penalty.weight)


def laid(iterate: Iterate, grid: TimeGrid) -> Iterate:
    """The same path and noise on other equal steps."""
    old = iterate.grid
    z = in_time(old.middles, iterate.z, grid.middles) * (old.steps / grid.steps) ** 0.5
    return replace(iterate, grid=grid, path=in_time(old.times, iterate.path, grid.times), z=z)
