"""The weak-noise rate of one climb under a periodic forcing.

    k = 1/P ∫ K(τ) exp(−S(τ)/ε) dτ

S(τ) is the least action of a path that is pinned to cross at the time τ, and K(τ) the factor of
`escape.py`, with the pin's direction left out of the determinant in place of the shift in time.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...action.forced import ForcedAction, laid
from ...action.iterate import Iterate
from ...action.journal import Journal
from ...action.pinning import Pin
from ...action.refinement import HALVED_STEP, richardson
from ...dynamics.symmetries import Torus
from ...runtime.errors import SolverError
from ...runtime.parallel import dot
from ...stepping.sweeps import Sweeps
from ..escape import Accuracy, Anchor, NotOptimalError, PathFormula
from ..options import PATHS
from .phases import OPTIONS, ForcedEscape, profile, spline


@dataclass(frozen=True)
class Factor:
    """log K on a path's own steps, what `finer` ones add, and the error of their sum."""

    log: float
    finer: float
    error: float
    symmetries: int


@dataclass(frozen=True)
class Scan:
    """Pinned `paths` by their shift in steps, where found, and `actions` by that in turns."""

    pin: Pin
    paths: dict[int, Iterate | None]
    actions: dict[float, float]


class ForcedFormula(PathFormula):
    core: ForcedAction  # type: ignore[assignment]

    def __init__(self, core: ForcedAction, torus: Torus, journal: Journal) -> None:
        self.flow, self.core, self._torus, self._journal = core.flow, core, torus, journal
        self._task, core.observer = "polishing the path", self

    def polished(self, iterate: Iterate) -> Iterate:
        """With longer ends, and at the best phase for the present tolerance."""
        core = self.core
        ends = (min(PATHS.tails * t, PATHS.longest_tail * iterate.grid.T) for t in core.time_scales)
        iterate = core.minimised(core.padded(iterate, *ends))
        return core.rephased(iterate, self._steps(iterate) // OPTIONS.samples)

    def escape(
        self,
        iterate: Iterate,
        accuracy: Accuracy,
        steps: tuple[float, float],
        anchor: Anchor | None = None,
    ) -> ForcedEscape:
        reference, count = accuracy.epsilon or iterate.action / OPTIONS.usual, self._steps(iterate)
        scan, unsettled = self._long_scan(iterate, reference, PATHS.remainder * accuracy.tolerance)
        pinned, actions, errors = (
            scan.paths[0],
            scan.actions,
            self._step_errors(scan.paths, scan.pin),
        )
        assert pinned
        actions = {t: s - float(spline(errors)(t)) + errors[0] for t, s in actions.items()}
        best, factors = self._factor(pinned, scan.pin, accuracy), {0.0: 1.0}
        if max(actions.values()) < (1 + OPTIONS.flat) * pinned.action:
            for shift in range(0, count, count // OPTIONS.factors)[1:]:
                other = self._factor(scan.paths[shift] or pinned, scan.pin, accuracy, best)
                factors[shift / count] = math.exp(other.log + other.finer - best.log - best.finer)
        least, fine = profile(actions, factors)
        _, rough = profile(*({t: s[t] for t in sorted(s)[::2]} for s in (actions, factors)))
        error = math.hypot(best.error, PATHS.factor_per_action * steps[0] / least)
        slack = steps[1] + PATHS.remainder * self.core.problem.tolerance * least + unsettled
        slack += max(min(actions.values()) - least, 0)  # which only the spline vouches for
        slack += 0 if self.core.problem.smooth else 2 * abs(steps[0])  # the order may be 1
        log = best.log + best.finer + fine.log_mean(reference)
        return ForcedEscape(
            least - steps[0], log, best.symmetries, error, slack, fine, rough, reference
        )

    def _steps(self, iterate: Iterate) -> int:
        """Those in a period."""
        return self.core.strobe(iterate.grid).steps

    def _long_scan(self, iterate: Iterate, epsilon: float, tolerance: float) -> tuple[Scan, float]:
        """One whose horizon suits every phase, and the action that a longer one may save."""
        core, last = self.core, math.inf
        for _ in range(OPTIONS.rounds):
            scan = self._scan(iterate)
            least, phases = profile(scan.actions, {0.0: 1.0})
            mean = least - epsilon * phases.log_mean(epsilon)
            if (change := abs(mean - last)) < tolerance * epsilon:
                break
            ends = (max(time, OPTIONS.growth * iterate.grid.T) for time in core.time_scales)
            iterate, last = core.padded(scan.paths[0] or iterate, *ends), mean
        return scan, change / 2

    def _scan(self, guess: Iterate) -> Scan:
        """Evenly over the period, and more closely about each sharp minimum."""
        self._task, core, count = "scanning the phases", self.core, self._steps(guess)
        if not (iterate := core.pinned(guess, pin := Pin.of(self.flow.discrete.comm, guess))):
            raise SolverError("The path was lost when its time of crossing was held.")
        stride = max(count // max(OPTIONS.samples, core.problem.forcing_steps), 1)
        found: dict[int, Iterate | None] = {0: iterate}

        def add(origin: int, shift: int) -> None:
            if (origin + shift) % count not in found:
                guess = core.shifted(found[origin] or iterate, shift)
                found[(origin + shift) % count] = core.pinned(guess, pin)

        def action(shift: int) -> float:
            return path.action if (path := found[shift % count]) else math.inf

        def rise(shift: int, step: int) -> float:
            """To the cheaper neighbour, relative to the action."""
            return min(action(shift - step), action(shift + step)) / action(shift) - 1

        # A path that is moved phase by phase would cling to its first moment, and miss the next.
        for shift in range(stride, count, stride):
            add(0, shift)
        for dip in [n for n in found if action(n) < OPTIONS.rival * iterate.action]:
            step = stride
            while step > 1 and rise(dip, step) > OPTIONS.resolved:
                step //= 2
                for multiple in (1, -1, 3, -3):
                    add(dip, multiple * step)
        highest = OPTIONS.highest * iterate.action
        actions = {n / count: min(i.action, highest) if i else highest for n, i in found.items()}
        return Scan(pin, found, actions)

    def _step_errors(self, scan: dict[int, Iterate | None], pin: Pin) -> dict[float, float]:
        """By the phase in turns. Where the forcing hardly changes the action, the steps may."""
        assert scan[0]
        core, errors, finer = self.core, {}, Pin(np.repeat(pin.lever, 2))
        count, highest = self._steps(scan[0]), OPTIONS.rival * scan[0].action
        for shift in range(0, count, 2 * count // OPTIONS.samples):
            cheap = (coarse := scan[shift]) and coarse.action < highest
            if (
                cheap
                and coarse
                and (fine := core.pinned(laid(coarse, coarse.grid.halved()), finer))
            ):
                errors[shift / count] = HALVED_STEP * richardson(
                    fine.action, coarse.action, HALVED_STEP
                )
        # A larger change is a jump to another branch, and says nothing of the steps.
        errors = {t: e for t, e in errors.items() if abs(e) < OPTIONS.jump * scan[0].action}
        return errors if 0 in errors else {0.0: 0.0}

    def _factor(
        self, iterate: Iterate, pin: Pin, accuracy: Accuracy, best: Factor | None = None
    ) -> Factor:
        """That at the `best` phase, if none is given, or else at another."""
        core, speed = self.core, pin.speed(self.flow.discrete.comm, iterate)
        # Any slope across the edge turns into that of the unstable coordinate on the way back.
        self._slope = self.flow.metric.weights * core.outward(iterate)[: self.flow.discrete.owned]
        iterate, sweeps = self._while_noisy(iterate)
        a, tolerance = self._fluctuations(iterate, sweeps), accuracy.tolerance
        cosine = dot(a.comm, a.removed[0], a.sweeps.z) / a.size
        if not (best or cosine > PATHS.optimal):
            raise NotOptimalError(
                f"It failed the check that {self.check}: its cosine is {cosine:.3g}."
            )
        lengths = [speed / a.remove(pin.slope(iterate.z)) / (2 * math.pi)]
        orbits, copies = self._orbits(a, iterate)
        lengths += [self._flat(a, orbit) / math.sqrt(2 * math.pi) for orbit in orbits]
        found = self._determinant(a, accuracy)
        log = float(np.log(lengths).sum() + math.log(copies / a.size) + found.log)
        # What finer steps add changes with the phase by about as much as the factor does.
        if best and abs(best.finer * (log - best.log)) < PATHS.remainder * tolerance:
            return replace(best, log=log)
        finer, error = self._finer_enough(a, iterate, found, accuracy)
        return Factor(log, finer, math.hypot(found.error, error), len(orbits))

    def _holding(self, iterate: Iterate, states: np.ndarray | None = None) -> Sweeps:
        sweeps = self.core.sweeps(iterate.grid, iterate.phase, iterate.path[0])
        sweeps.path[:], sweeps.z[:] = iterate.path, iterate.z
        sweeps.adopt()
        if states is not None:
            sweeps.states[:] = states
        return sweeps
