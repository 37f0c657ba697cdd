"""The least action from an attractor to a destination, over all horizons.

`MinimumAction` minimises on one time grid, and carries the result to another. `horizon.py`
chooses the duration, and `refined` the steps.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..domains.interpolation import in_time
from ..dynamics.attractors import Attractor
from ..dynamics.edges import TimeScales
from ..dynamics.flow import Flow
from ..dynamics.orbits import Orbit
from ..runtime.errors import SolverError
from ..stepping.stepper import Stepper
from ..stepping.sweeps import Sweeps
from .curvature import leave_saddle
from .destinations import Destination
from .grids import TimeGrid, graded, sharpness, uniform
from .hamiltonian import hamiltonian
from .iterate import Iterate
from .nudging import Nudging
from .penalties import EventPenalty, TargetPenalty
from .refinement import HALVED_STEP, refine_steps, richardson
from .relaxation import rescale
from .retiming import Retiming
from .search import Progress, Search, SearchOptions
from .stages import Check, Cross, first_weight, pull_close
from .terminal import Standing


@dataclass(frozen=True)
class MinimumOptions:
    iterations: int = 150  # in one round; more would be spent on drifting in time
    trial_iterations: int = 8  # for each of two guesses, as one that changes more starts worse
    flat_span: int = 25  # iterations that end a round, if they gain no more than
    flat_gain: float = 1 / 8  # this share of the tolerance
    loosest_gradient: float = 1e-2  # relative to the noise, whatever the tolerance
    rough_gradient: float = 5e-2  # in a round that will not be the last
    most_flat_gain: float = 5e-2  # as the gain goes with the gradient's square
    fine_gradient: float = 0.05  # of the usual one, before H is believed against the gains
    history: int = 10  # of LMVM; twice as much saves iterations only in a nudged search
    newton_tolerance: float = 1e-11  # of a stage; the gradient need not be exact to rounding
    newton_share: float = 0.01  # of the tolerance: the error of a stage, relative to its news
    astray: float = 50  # times the last action: a path that costs so much on a new grid is lost
    nudging: float = 3  # times the edge's unstable rate, which stands for those on the way
    tail_pull: float = 0.05  # of the usual penalty: after a tail, a miss is worth next to no action
    lanczos_steps: int = 30  # half go to the few steep directions of the penalty
    escapes: int = 3  # from stationary paths that are no minimum: one for each symmetry
    first_steps: int = 100  # the fewest of the first grid, whose path is yet unknown
    first_folds: float = 4  # relaxation times: the least first horizon in which noise has a hold
    folds: float = 6  # in the way home, for an attractor that has no eigenvalue
    longest_step: float = 0.5  # in e-folds of the edge, or radians of a spiral at home
    fewest_graded: int = 12  # steps in which a graded grid may cross the whole horizon
    grid_error: float = 6  # Σ dt³ m over the tolerance, which leaves half of that (see grids.py)
    grid_slack: float = 3  # a grid with so many times that error is kept; a graded one aims as low
    same_step: float = 0.65  # a step that is so near the best is kept, and with it its error
    regrids: int = 8  # as a finer grid may show a yet sharper path
    halvings: int = 5  # after which the order is evidently not 2
    implicit_cost: int = 4  # of a step, in linearly implicit ones
    implicit_cost_sde: int = 8  # where the calls of PETSc are all of it


OPTIONS = MinimumOptions()


class UncontrollableError(SolverError):
    """No noise gets to the destination."""


@dataclass(frozen=True)
class ExitProblem:
    """`past` is the run that leads up to the state of `home`. `tolerance` is the action's."""

    home: Attractor
    past: Orbit
    destination: Destination
    time_scales: TimeScales
    tolerance: float
    coarser: float | None = None  # the action on a coarser mesh, whose path is the guess


class Observer:
    """Is told of the work on an exit problem. This one does nothing."""

    def swept(self) -> None:
        pass

    def iterated(self, search: Search, standing: Standing, cost: float, slope: float) -> None:
        pass

    def finished_round(self, iterate: Iterate) -> None:
        pass


class MinimumAction:
    """Each method takes an iterate further."""

    def __init__(self, flow: Flow, problem: ExitProblem, observer: Observer | None = None) -> None:
        self.flow, self.problem, self.observer = flow, problem, observer or Observer()
        self.home, self.destination = problem.home, problem.destination
        slowest, self._scales = self.home.slowest, problem.time_scales
        self.relaxation_time = (
            -1 / slowest.real if slowest else self._scales.duration / OPTIONS.folds
        )
        fastest = max(self.destination.rate, abs(slowest.imag))
        self._longest = OPTIONS.longest_step / fastest if fastest else np.inf
        cost = OPTIONS.implicit_cost_sde if flow.discrete.is_sde else OPTIONS.implicit_cost
        # Under a nonlinear constraint, equal steps are implicit too.
        self._implicit_cost = cost * flow.discrete.model.forms.constraints.linear
        self._grid_error = OPTIONS.grid_error * problem.tolerance
        self._gradient: float | None = None
        # The last minimum's noise and search, and its H: most are asked for that, some twice.
        self._last: tuple[np.ndarray, Search] | None = None
        self._last_hamiltonian: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    @property
    def usual(self) -> float:
        """The tolerance of the gradient, relative to the noise."""
        return min(self.problem.tolerance, OPTIONS.loosest_gradient)

    @contextlib.contextmanager
    def tolerating(self, gradient: float) -> Iterator[None]:
        """Minimise to another tolerance than the `usual` one."""
        before, self._gradient = self._gradient, gradient
        try:
            yield
        finally:
            self._gradient = before

    def begin(self, T: float | None = None, tail: float = 0.0) -> Iterate:
        """From zero noise, under a penalty that rises until the destination is reached."""
        scales, steps = self._scales, max(OPTIONS.first_steps, self._scales.steps)
        dt = min(scales.dt, self._longest)
        linear_dt = min(dt, scales.linear_dt)
        # The quick part of the way comes first; `lengthened` adds a slow one.
        quick = max(linear_dt * steps, OPTIONS.first_folds * self.relaxation_time)
        T = T or min(scales.duration / 2, quick, dt * steps)
        grids = [uniform(T, linear_dt)] if self._implicit_cost * scales.linear_dt > dt else []
        grids += [uniform(T, dt / cut, implicit=True) for cut in self.destination.step_cuts]
        with self.tolerating(self.usual if tail else OPTIONS.rough_gradient):
            for grid in (replace(grid, tail=tail) for grid in grids):
                search = self.search(grid, self.problem.past.states[-1], 0, 2 * OPTIONS.iterations)
                search.options = replace(search.options, nudging=None)  # it is slow from haste
                if not search.sweeps.forward(0 * search.sweeps.z):
                    continue
                if not search.gauge():
                    break
                search.weigh(first_weight(search, 0.0))
                if not isinstance(Cross().run(search), Check):
                    crossed = Iterate(grid, search.sweeps.path, search.sweeps.z)
                    return self.regridded(self._settled(search, crossed, search.standing.action))
        raise UncontrollableError(
            "it vanishes on the way, or does not act on a field that has to move"
        )

    def pushed(self, like: Iterate, z: np.ndarray) -> Iterate:
        """From another noise, on the grid of an iterate."""
        search = self.search(like.grid, like.path[0], like.weight)
        search.sweeps.forward(z)
        return self.regridded(self._settled(search, like, like.action))

    def off_saddles(self, iterate: Iterate) -> Iterate:
        """Off a path that only a symmetry makes stationary."""
        for _ in range(OPTIONS.escapes):
            if iterate.checked:
                break
            search, escaped = self.resumed(iterate), iterate
            if leave_saddle(search.feedback, OPTIONS.lanczos_steps):
                escaped = self.regridded(self._settled(search, iterate, iterate.action))
            if escaped.action < iterate.action * (1 - OPTIONS.flat_gain * self.problem.tolerance):
                iterate = escaped.with_error(horizon=None)
            else:
                iterate = replace(iterate, checked=True)
            self.observer.finished_round(iterate)
        return iterate

    def refined(self, iterate: Iterate) -> Iterate:
        """Until half the steps change the action little."""
        allowed = self.problem.tolerance / 2

        def resolved(coarse: Iterate) -> Iterate:
            halvings = itertools.islice(self._halvings(coarse), 1 + OPTIONS.halvings)
            return refine_steps(halvings, allowed)

        finer = resolved(iterate)
        if (iterate.error.horizon or 0) <= allowed * finer.action < (finer.error.horizon or 0):
            # H magnifies what the optimiser has left, by the number of turns that the path makes.
            with self.tolerating(OPTIONS.fine_gradient * self.usual):
                iterate = self.on_grid(iterate, iterate.grid)
                if not iterate.status.failed:  # or the finer grid would not get there either
                    return resolved(iterate)
            return resolved(iterate)
        return finer

    def _halvings(self, iterate: Iterate) -> Iterator[Iterate]:
        """The horizon's error is at least what H says, once the steps' error is out of that."""
        yield iterate
        gain, coarse_saving = iterate.error.horizon, self._saving(iterate)
        while True:
            finer = self.halved(iterate)
            saving = self._saving(finer)
            left = abs(saving - richardson(saving, coarse_saving, HALVED_STEP))
            error = richardson(finer.action, iterate.action, HALVED_STEP)
            iterate = finer.with_error(
                steps=error, horizon=None if gain is None else max(gain, left)
            )
            coarse_saving = saving
            self.observer.finished_round(iterate)
            yield iterate

    def _saving(self, iterate: Iterate) -> float:
        """About the action that a longer horizon would save."""
        (slopes, spent), grid = self.hamiltonian(iterate), iterate.grid
        cut = 0.0
        if grid.tail:  # along the edge, the noise would have faded at the edge's rate
            cut = spent[grid.noisy - 1] / grid.dts[grid.noisy - 1] / (2 * self.destination.rate)
        if self.home.at_rest:
            return slopes @ grid.dts / 2 + cut
        # H is then mostly the price of the phase. All there is to save is the push that shifts it.
        return spent[0] / grid.dts[0] * grid.T + cut

    def hamiltonian(self, iterate: Iterate) -> tuple[np.ndarray, np.ndarray]:
        """In each step: H, which is what more time there would save; and the action spent."""
        if self._last_hamiltonian and self._last_hamiltonian[0] is iterate.z:
            return self._last_hamiltonian[1:]
        search = self.resumed(iterate)
        spent = search.sweeps.step_actions()
        if iterate.grid.tail:  # before which the noise must end on time, whatever H is
            return 0 * spent, spent
        search.feedback.gradient(keep=True)
        slopes = hamiltonian(search.sweeps, search.sweeps.momentum())
        self._last_hamiltonian = iterate.z, slopes, spent
        return slopes, spent

    def regridded(self, iterate: Iterate) -> Iterate:
        """On a grid that fits its path."""
        for _ in range(OPTIONS.regrids):
            m = sharpness(self.flow.metric, iterate.grid, iterate.path, iterate.z)
            fits = m @ iterate.grid.dts**3 < OPTIONS.grid_slack * self._grid_error
            if fits or iterate.horizon_too_short:  # whose sharpness will go with its haste
                break
            iterate = self.on_grid(iterate, None)
        return iterate

    def fitting(self, iterate: Iterate, retiming: Retiming, tail: float | None = None) -> TimeGrid:
        """The cheaper of a uniform and a graded grid."""
        old, T, scales = iterate.grid, retiming.T, self._scales
        tail = old.tail if tail is None else tail
        m = sharpness(self.flow.metric, old, iterate.path, iterate.z)
        m = m * (old.dts / np.diff(retiming.new)) ** 3
        dt = min(float(self._grid_error / (m @ np.diff(retiming.new))) ** 0.5, self._longest)
        if not old.implicit and OPTIONS.same_step * old.dts[0] < dt:
            dt = old.dts[0]
        elif scales.linear_dt:
            dt = min(dt, scales.linear_dt)
        longest = min(self._longest, T / OPTIONS.fewest_graded)
        if not (self.home.at_rest and self.destination.at_rest):
            longest = min(longest, scales.dt)  # what the path waits on keeps moving
        error = self._grid_error / OPTIONS.grid_slack
        times = graded(np.array([0, *retiming.new, T]), np.pad(m, 1), error, longest)
        # The linear scheme's larger error would hide what a longer horizon gains.
        comparable = not old.implicit or T == old.T
        if scales.linear_dt and comparable and T / dt < self._implicit_cost * len(times):
            return uniform(T, dt, tail=tail)
        return TimeGrid(times, True, tail)

    def on_grid(self, iterate: Iterate, grid: TimeGrid | None) -> Iterate:
        """Minimise again at the same horizon: on `grid`, or else on one that fits."""
        return self.retimed(iterate, [Retiming.waiting(iterate.grid)], grid)

    def halved(self, iterate: Iterate) -> Iterate:
        """Minimise again with half the time step."""
        return self.retimed(iterate, [Retiming.waiting(iterate.grid)], iterate.grid.halved(), True)

    def retimed(
        self,
        iterate: Iterate,
        ways: list[Retiming],
        grid: TimeGrid | None = None,
        close: bool = False,
    ) -> Iterate:
        """Minimise from the cheapest of some `ways` to lay an iterate on new times.

        A guess that is `close` seldom needs LMVM, whose history takes most of the memory.
        """
        grids = [grid or self.fitting(iterate, way) for way in ways]
        cost, search, guess = self._cheapest(iterate, ways, grids)
        search.options = replace(search.options, close=close)
        # A scheme that is unstable far from home may also go astray with no blow-up.
        # A longer tail, though, is bound to miss at first.
        most = OPTIONS.astray * iterate.action
        astray = cost > most and not (search.standing.crossed or guess.grid.tail)
        if cost < np.inf and (guess.grid.implicit or not astray):
            settled = self._settled(search, guess, iterate.action)
            if settled.action < most:
                return settled
        if guess.grid.implicit:
            raise SolverError(f"The path blew up on a new time grid.{self.destination.advice}")
        return self.retimed(iterate, ways[:1], replace(grids[0], implicit=True))

    def _cheapest(
        self, iterate: Iterate, ways: list[Retiming], grids: list[TimeGrid]
    ) -> tuple[float, Search, Iterate]:
        """Each way gets a few iterations. They take turns, as each search holds many paths."""
        least, best = np.inf, None
        for way, grid in zip(ways, grids):
            cost, search, guess = self._laid(iterate, way, grid)
            if len(ways) > 1 and cost < np.inf:
                cost = _tried(search)
            if way is not ways[-1]:
                if best is None or cost < least:
                    least, best = cost, _reached(search, guess) if cost < np.inf else guess
                del search
        if best is None or cost < least:
            return cost, search, guess
        del search
        search = self.holding(best)
        return search.feedback.cost(search.feedback.centre()), search, best

    def _laid(
        self, iterate: Iterate, way: Retiming, grid: TimeGrid
    ) -> tuple[float, Search, Iterate]:
        old, past, T = way.back(grid.times), self.problem.past, iterate.grid.T
        path = in_time(iterate.grid.times, iterate.path, old)
        early = old <= 0 if past.steady else old < 0
        path[early] = past.at(iterate.phase + old[early])
        if (late := (old > T) & ~np.isclose(old, T, atol=0)).any():
            path[late] = self.destination.onward(self.flow, iterate.path[-1], old[late] - T)
        z = way.noise(iterate, grid)
        guess = replace(iterate, grid=grid, path=path, z=z, phase=iterate.phase + old[0])
        if iterate.horizon_too_short and grid.T > T:  # its penalty was raised in vain
            guess = replace(guess, weight=0.0)
        if grid.tail:  # any change of the times would else make the path fall off the edge
            guess = self._landed(guess)
        search = self.holding(guess)
        if not guess.weight:
            search.weigh(first_weight(search, guess.action))
        return search.feedback.cost(search.feedback.centre()), search, guess

    def _landed(self, guess: Iterate) -> Iterate:
        """With its noise scaled so that it ends on the destination's level, if that can be done."""
        search = self.holding(guess)
        sweeps, penalty = search.sweeps, search.penalty
        if isinstance(penalty, EventPenalty) and rescale(
            sweeps, penalty, search.terminal.free_miss
        ):
            return replace(guess, path=sweeps.path.copy(), z=sweeps.z.copy())
        return guess

    def search(
        self,
        grid: TimeGrid,
        start: np.ndarray,
        weight: float,
        iterations: int = OPTIONS.iterations,
        nudged: bool = False,
    ) -> Search:
        flow, problem, scheme = self.flow, self.problem, "implicit" if grid.implicit else "linear"
        self._last = None  # whose memory is needed now
        dt, exact = grid.T / grid.steps, self.home.neutral  # a conserved quantity must stay so
        stepper = Stepper(flow.discrete, scheme, dt, self.home.state, flow.template, exact)
        sweeps = Sweeps(stepper, start.copy(), grid.steps)
        sweeps.schedule(grid.times, grid.noisy)
        sweeps.on_sweep = self.observer.swept
        if sweeps.newton:
            sweeps.newton.c.tolerance = OPTIONS.newton_tolerance
        sweeps.loosen(OPTIONS.newton_share * problem.tolerance)
        terminal = self.destination.terminal_condition(flow, start)
        terminal.accuracy = self._gradient or self.usual
        flat_gain = OPTIONS.flat_gain * problem.tolerance * (terminal.accuracy / self.usual) ** 2
        flat_gain = min(flat_gain, OPTIONS.most_flat_gain)
        options = SearchOptions(
            max_iterations=iterations,
            history=OPTIONS.history * (1 + nudged),
            flat_span=OPTIONS.flat_span,
            lands=False,
            flat_gain=flat_gain,
        )
        if self.destination.invariant and self.destination.at_rest:
            options = replace(
                options, nudging=Nudging(flow, OPTIONS.nudging * self.destination.rate)
            )
        if problem.coarser:
            options = replace(options, refines=problem.coarser)
        search = Search(sweeps, terminal, Progress(), options, self.observer.iterated)
        if weight:
            search.weigh(weight)
        return search

    def holding(self, iterate: Iterate) -> Search:
        """A search whose sweeps hold the iterate's path and noise as they are."""
        search = self.search(iterate.grid, iterate.path[0], iterate.weight, nudged=iterate.nudged)
        search.sweeps.path[:], search.sweeps.z[:] = iterate.path, iterate.z
        search.sweeps.adopt()
        if isinstance(search.penalty, TargetPenalty):
            search.penalty.leading = iterate.leading
        if iterate.nudged:
            search.feedback.nudge(search.options.nudging)
        return search

    def resumed(self, iterate: Iterate) -> Search:
        """The same, after a sweep along that path."""
        if self._last and self._last[0] is iterate.z:
            search, self._last = self._last[1], None
            return search
        search = self.holding(iterate)
        search.feedback.cost(search.feedback.centre())
        return search

    def _settled(self, search: Search, guess: Iterate, expected: float) -> Iterate:
        most = OPTIONS.astray * expected if guess.action else np.inf
        held, weight = (
            (OPTIONS.tail_pull * expected, 0) if guess.grid.tail else (expected, guess.weight)
        )
        action, too_short = pull_close(search, held, weight, most, OPTIONS.iterations)
        iterate = replace(_reached(search, guess), action=action, horizon_too_short=too_short)
        self._last = iterate.z, search
        return iterate


def _reached(search: Search, guess: Iterate) -> Iterate:
    """What a search has made of its guess."""
    penalty = search.penalty
    return replace(
        guess,
        path=search.sweeps.path.copy(),
        z=search.sweeps.z.copy(),
        weight=penalty.weight,
        status=search.status,
        nudged=bool(search.feedback.nudging),
        leading=penalty.leading if isinstance(penalty, TargetPenalty) else None,
    )


def _tried(search: Search) -> float:
    """The cost after a few iterations."""
    search.gauge()
    search.descend(search.feedback, lambda *_: False, OPTIONS.trial_iterations)
    return search.feedback.current_cost()
