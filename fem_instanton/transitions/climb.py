"""The way up from an attractor to an aim, with a duration and steps that are found on the way.

At a long fixed T the cost is flat along shifts in time. So a climb starts short, and grows only
until its action settles.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..action.curvature import leave_saddle
from ..action.goals import Standing
from ..action.hamiltonian import hamiltonian
from ..action.search import Progress, Search, Settings
from ..action.stages import Check, Cross, first_weight
from ..domains.interpolation import in_time
from ..dynamics.basins import Attractor
from ..dynamics.edges import Pace
from ..dynamics.flow import Flow
from ..dynamics.orbits import Orbit
from ..runtime.errors import SolverError
from ..stepping.stepper import Stepper
from ..stepping.sweeps import Sweeps
from .aims import Aim, AtLevel, AtOrbit
from .attempts import Attempt
from .grids import TimeGrid, graded, sharpness, uniform
from .timing import Retiming, idle_times, trimmed

_PULL = 200  # the penalty, in units of action / distance²
_OWED = 0.02  # the most of the action that the miss may leave to a first-order estimate
_ASTRAY = 50  # times the last action: a path that costs so much on a new grid is lost
_ITERATIONS = 150  # in one round
_ROUNDS, _HALVINGS = 16, 5
_FIRST_STEPS = 100


class UnreachableError(SolverError):
    """No noise gets to the aim."""


@dataclass(frozen=True)
class Course:
    """What a climb is asked. `past` is the run that leads up to the state of `home`."""

    home: Attractor
    past: Orbit
    aim: Aim
    pace: Pace
    tolerance: float
    coarser: float | None = None  # the action on a coarser mesh, whose path is the guess


type Watch = Callable[[Search, Standing, float, float], None]


class Climb:
    """Each stage takes an attempt further. `keep` is given every attempt that ends a round,
    `watch` every iterate, and `count` is called for every sweep.
    """

    def __init__(
        self,
        flow: Flow,
        course: Course,
        watch: Watch,
        keep: Callable[[Attempt], None],
        count: Callable[[], None],
    ) -> None:
        self.flow, self.course, self.watch, self.keep = flow, course, watch, keep
        self._count, self._explicit_failed = count, False
        self.home, self.aim, self.pace = course.home, course.aim, course.pace
        self._error = 6 * course.tolerance  # Σ dt³ m, which leaves about the tolerance
        self._longest = 0.5 / max(self.aim.rate, abs(self.home.slowest.imag), 1e-300)
        slowest = self.home.slowest.real
        self._relaxation = -1 / slowest if slowest else self.pace.duration / 6
        # An implicit step costs about so many linearly implicit ones.
        discrete = flow.discrete
        self._dearer = 15 if discrete.is_sde else 8

    def begin(self, T: float | None = None) -> Attempt:
        """From zero noise, under a penalty that rises until the aim is reached."""
        pace = self.pace
        dt = min(pace.dt, self._longest)
        # The quick part of the way comes first; a slow one is added by `lengthened`.
        quick = max(min(dt, pace.linear_dt) * max(_FIRST_STEPS, pace.steps), 4 * self._relaxation)
        T = T or min(pace.duration / 2, quick, dt * max(_FIRST_STEPS, pace.steps))
        linear = self._dearer * pace.linear_dt > dt
        grids = [uniform(T, min(dt, pace.linear_dt))] if linear else []
        # An event may lie on the way to a blow-up, where the steps that suit home all fail.
        cuts = (1, 8, 64) if isinstance(self.aim, AtLevel) else (1,)
        for grid in [*grids, *(uniform(T, dt / cut, implicit=True) for cut in cuts)]:
            search = self.search(grid, self.course.past.states[-1], 0.0, 2 * _ITERATIONS)
            if not search.sweeps.forward(0 * search.sweeps.z):
                continue
            if not search.gauge():
                break
            search.weigh(first_weight(search, 0.0))
            if not isinstance(Cross().run(search), Check):
                crossed = Attempt(grid, search.sweeps.path, search.sweeps.z)
                return self._resolved(self._settle(search, crossed, search.standing.action))
        raise UnreachableError(
            "it vanishes on the way, or does not act on a field that has to move"
        )

    def pushed(self, like: Attempt, z: np.ndarray) -> Attempt:
        """From another noise, on the grid of an attempt."""
        search = self.search(like.grid, like.path[0], like.weight)
        search.sweeps.forward(z)
        return self._resolved(self._settle(search, like, like.action))

    def checked(self, attempt: Attempt) -> Attempt:
        """Off a path that only a symmetry makes stationary."""
        if attempt.hurried:  # its curvature says little of the path that it will become
            attempt = self.lengthened(attempt)
        for _ in range(3):
            if attempt.checked:
                break
            search = self.resumed(attempt)
            if leave_saddle(search.feedback, 16):
                escaped = self._resolved(self._settle(search, attempt, attempt.action))
                gained = escaped.action < attempt.action * (1 - self.course.tolerance / 2)
                attempt = (
                    replace(escaped, time_error=None) if gained else replace(attempt, checked=True)
                )
            else:
                attempt = replace(attempt, checked=True)
            self.keep(attempt)
        return attempt

    def lengthened(self, attempt: Attempt) -> Attempt:
        """Until more time saves no action."""
        allowed, last, flat = self.course.tolerance / 2, None, 0
        for _ in range(_ROUNDS):
            if attempt.time_error is not None:
                break
            search = self.resumed(attempt)
            search.feedback.gradient(keep=True)
            slopes = hamiltonian(search.sweeps, search.sweeps.momentum())
            # Before a tail the noise must end on time, so H need not vanish.
            hurry = 0 if attempt.grid.tail else abs(slopes @ attempt.grid.dts) / attempt.action
            gain = np.inf if last is None else 1 - attempt.action / last.action
            flat = flat + 1 if gain < allowed else 0
            # A weak noise on a slow mode can pay off late, after a plateau.
            if flat and self._relaxation < attempt.grid.T and (hurry < 2 * allowed or flat > 2):
                error = min(max(abs(gain), hurry / 2), allowed) * attempt.action
                attempt = replace(
                    last if last and gain < -4 * allowed else attempt, time_error=error
                )
            else:
                hurried = slopes if hurry > allowed else None
                longer = self.retimed(*self._longer(attempt, search.sweeps.step_actions(), hurried))
                last, attempt = attempt, self._resolved(longer)
            self.keep(attempt)
        return attempt

    def refined(self, attempt: Attempt) -> Attempt:
        """Until half the steps change the action little."""
        for _ in range(_HALVINGS):
            error = attempt.step_error
            if error is not None and error <= self.course.tolerance / 2 * attempt.action:
                break
            finer = self.retimed(attempt, [Retiming.waiting(attempt.grid)], attempt.grid.halved())
            attempt = replace(finer, step_error=abs(finer.action - attempt.action) / 3)
            self.keep(attempt)
        return attempt

    def _longer(
        self, attempt: Attempt, spent: np.ndarray, slopes: np.ndarray | None
    ) -> tuple[Attempt, list[Retiming]]:
        """Ways to spend more time: idle at each end, and slower where the Hamiltonian asks."""
        grid, steps = attempt.grid, attempt.grid.steps
        lead, lag = idle_times(grid, spent, self.course.tolerance / 20)
        busy = grid.T - lead - lag
        # On an attractor that moves, the phase can only be shifted by a long, gentle push.
        wanted = busy if slopes is not None and not self.home.slowest else busy / 4
        before = np.clip(max(1.5 * self._relaxation, wanted) - lead, 0, 3 * grid.T)
        if self.home.kind == "travelling wave":
            before = min(before, self.course.past.duration + attempt.phase)
        else:
            attempt = trimmed(attempt, lead - 2 * self._relaxation)
        after = 0.0
        if grid.tail:  # the noise may have been cut short
            power = spent[grid.noisy - 1] / grid.dts[grid.noisy - 1]
            after = busy / 2 if power * grid.tail > self.course.tolerance * attempt.action else 0
        elif isinstance(self.aim, AtOrbit):
            leaving = 1.5 / self.aim.rate if self.aim.rate else 0
            after = np.clip(max(leaving, busy / 2) - lag, 0, 2 * busy)
        ways = [Retiming.waiting(attempt.grid, before, after)]
        if slopes is not None:
            kept = slice(steps - attempt.grid.steps, None)
            ways.append(ways[0].slowed(slopes[kept], (spent / grid.dts)[kept]))
        return attempt, ways

    def _resolved(self, attempt: Attempt) -> Attempt:
        """On a grid that fits its path."""
        for _ in range(8):
            m = sharpness(self.flow.metric, attempt.grid, attempt.path, attempt.z)
            if m @ attempt.grid.dts**3 < 3 * self._error:
                break
            attempt = self.retimed(attempt, [Retiming.waiting(attempt.grid)])
        return attempt

    def fitting(self, attempt: Attempt, retiming: Retiming, tail: float | None = None) -> TimeGrid:
        """The cheaper of a uniform and a graded grid."""
        old, T = attempt.grid, retiming.T
        tail = old.tail if tail is None else tail
        m = sharpness(self.flow.metric, old, attempt.path, attempt.z)
        m = m * (old.dts / np.diff(retiming.new)) ** 3
        dt = min((self._error / (m @ np.diff(retiming.new))) ** 0.5, self._longest)
        # An unchanged step has an unchanged error, which keeps it out of the change with T.
        if not old.implicit and 0.65 * old.dts[0] < dt:
            dt = old.dts[0]
        elif self.pace.linear_dt:
            dt = min(dt, self.pace.linear_dt)
        longest = min(self._longest, T / 12)
        if not (self.home.slowest and (isinstance(self.aim, AtLevel) or self.aim.orbit.steady)):
            longest = min(longest, self.pace.dt)  # what the path waits on keeps moving
        times = graded(np.array([0, *retiming.new, T]), np.pad(m, 1), self._error / 3, longest)
        stable = self.pace.linear_dt and not self._explicit_failed
        if stable and T / dt < self._dearer * len(times):
            return uniform(T, dt, tail=tail)
        return TimeGrid(times, True, tail)

    def retimed(
        self, attempt: Attempt, ways: list[Retiming], grid: TimeGrid | None = None
    ) -> Attempt:
        """Minimise from the cheapest of some `ways` to lay an attempt on new times."""
        laid = [self._laid(attempt, way, grid or self.fitting(attempt, way)) for way in ways]
        if len(laid) > 1:  # a guess that changes more starts worse
            laid = [
                (_tried(search) if cost < np.inf else cost, search, g) for cost, search, g in laid
            ]
        cost, search, guess = min(laid, key=lambda trial: trial[0])
        # A scheme that is unstable far from home may also go astray with no blow-up.
        # A longer tail, though, is bound to miss at first.
        astray = cost > _ASTRAY * attempt.action and not (
            search.standing.crossed or guess.grid.tail
        )
        if cost < np.inf and (guess.grid.implicit or not astray):
            settled = self._settle(search, guess, attempt.action)
            if settled.action < _ASTRAY * attempt.action:
                return settled
        if guess.grid.implicit:
            message = "The path blew up on a new time grid."
            if isinstance(self.aim, AtLevel):
                message += " If runs blow up near the event, lower its threshold."
            raise SolverError(message)
        self._explicit_failed = not guess.grid.tail
        return self.retimed(attempt, ways[:1], replace(laid[0][2].grid, implicit=True))

    def _laid(
        self, attempt: Attempt, way: Retiming, grid: TimeGrid
    ) -> tuple[float, Search, Attempt]:
        old, past = way.back(grid.times), self.course.past
        path = in_time(attempt.grid.times, attempt.path, old)
        early = old <= 0 if past.steady else old < 0
        path[early] = past.at(attempt.phase + old[early])
        if (late := old > attempt.grid.T * (1 + 1e-9)).any():
            path[late] = self.aim.onward(self.flow, attempt.path[-1], old[late] - attempt.grid.T)
        z = way.noise(attempt, grid)
        guess = replace(attempt, grid=grid, path=path, z=z, phase=attempt.phase + old[0])
        search = self.holding(guess)
        return search.feedback.cost(search.feedback.centre()), search, guess

    def search(
        self, grid: TimeGrid, start: np.ndarray, weight: float, iterations: int = _ITERATIONS
    ) -> Search:
        flow, scheme = self.flow, "implicit" if grid.implicit else "linear"
        dt, exact = grid.T / grid.steps, self.home.neutral  # a conserved quantity must stay so
        stepper = Stepper(flow.discrete, scheme, dt, self.home.state, flow.template, exact)
        sweeps, goal = Sweeps(stepper, start.copy(), grid.steps), self.aim.goal(flow, start)
        sweeps.schedule(grid.times, grid.noisy)
        sweeps.on_sweep = self._count
        if sweeps.newton:
            sweeps.newton.c.tolerance = 1e-11
        goal.accuracy = min(self.course.tolerance, 1e-2)
        settings = Settings(
            max_iterations=iterations, flat_span=25, flat_gain=self.course.tolerance / 8
        )
        if self.course.coarser:
            settings = replace(settings, refines=self.course.coarser, history=8)
        search = Search(sweeps, goal, Progress(), settings, lambda *row: self.watch(search, *row))
        if weight:
            search.weigh(weight)
        return search

    def holding(self, attempt: Attempt) -> Search:
        """A search whose sweeps hold the attempt's path and noise as they are."""
        search = self.search(attempt.grid, attempt.path[0], attempt.weight)
        search.sweeps.path[:], search.sweeps.z[:] = attempt.path, attempt.z
        search.sweeps.adopt()
        return search

    def resumed(self, attempt: Attempt) -> Search:
        """The same, after a sweep along that path."""
        search = self.holding(attempt)
        search.feedback.cost(search.feedback.centre())
        return search

    def _settle(self, search: Search, guess: Attempt, action: float) -> Attempt:
        """Minimise under the penalty that suits the `action`, and a higher one if need be."""
        penalty, sweeps = search.penalty, search.sweeps
        search.gauge()
        weight, last = _PULL * action / search.goal.free_miss**2, np.inf
        most = _ASTRAY * action if guess.action else np.inf
        weight = float(np.clip(guess.weight / 2, weight, 100 * weight))
        for _ in range(5):
            search.weigh(weight)
            limit = search.progress.iterations + _ITERATIONS
            search.settings = replace(search.settings, max_iterations=limit)
            search.minimise()
            owed = 2 * penalty.value(search.end)
            action = search.standing.action + owed
            # What a higher penalty hardly lessens lies in modes that need time to decay, not force.
            hurried = owed > 0.5 * last or owed > 10 * _OWED * action
            if action > most or (search.standing.crossed and (owed < _OWED * action or hurried)):
                break
            weight, last = weight * max(2 * owed / (_OWED * action), 2), owed
        path, z = sweeps.path.copy(), sweeps.z.copy()
        guess = replace(guess, failure=search.failure, hurried=owed > 2 * _OWED * action)
        return replace(guess, path=path, z=z, action=action, weight=penalty.weight)


def _tried(search: Search) -> float:
    """The cost after a few iterations."""
    search.gauge()
    search.descend(search.feedback, lambda count, _: count >= 8)
    return search.feedback.current_cost()
