"""Where the runs of a forced model end, and the orbits and scales that a transition starts from."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from ...algebra.discretisation import Discretisation
from ...runtime.errors import InputError
from ..attractors import Attractor, PeriodicOrbit
from ..controller import StepOptions
from ..flow import Flow
from ..landscape import units_of
from ..linear import Scales
from ..metric import Metric
from ..orbits import Orbit
from .floquet import floquet, periodic_orbit
from .options import OPTIONS
from .period import forcing_steps
from .stroboscope import Stroboscope, resolving

_BETWEEN = 0.27, 0.52, 0.77  # shares of the way, off the middle that a symmetry would keep at rest


@dataclass(frozen=True)
class Fate:
    """The attractor of a run, if it has one. Else the run got away, or repeats after so many
    `periods`, of which 0 stands for never."""

    attractor: Attractor | None = None
    escaped: bool = False
    periods: int = 0


class ForcedBasins:
    """Tells runs apart by their attractors, and keeps those that it has met."""

    def __init__(self, strobe: Stroboscope) -> None:
        self.strobe, self.flow = strobe, strobe.flow
        self.known: list[Attractor] = []

    def classify(self, u: np.ndarray, step: int = 0) -> Fate:
        strobe, peak, steps = self.strobe, self.flow.metric.peak, self.strobe.steps
        ways = [peak(u - known.orbit.states[step % steps]) for known in self.known]
        radii = np.clip(OPTIONS.caught_share * np.array(ways), OPTIONS.least_caught, OPTIONS.caught)
        returns: deque[np.ndarray] = deque(maxlen=OPTIONS.returns)  # to the phase 0
        first, earlier, periods, next_test = u, None, 0, 1
        for _ in range(max(OPTIONS.patience, OPTIONS.periods * steps // OPTIONS.segment)):
            rows = strobe.run(u, step, OPTIONS.segment - step % OPTIONS.segment)
            if rows is None or peak(rows[-1] - first) > OPTIONS.escape:
                return Fate(escaped=True)
            u, step = rows[-1], (step + len(rows) - 1) % steps
            gaps = [peak(u - known.orbit.states[step]) for known in self.known]
            if (inside := gaps < radii).any():
                return Fate(self.known[inside.argmax()])
            if step:
                continue
            returns.append(u)
            if (periods := periods + 1) == next_test:
                far = min(gaps, default=np.inf) > OPTIONS.near_known or periods > OPTIONS.periods
                resting = earlier is not None and peak(u - earlier) < OPTIONS.resting
                if far and resting and (attractor := self._attractor(u)):
                    return Fate(attractor)
                if far and (order := repeats_after(self.flow.metric, list(returns))):
                    return Fate(periods=order)
                earlier, next_test = u, 2 * next_test
        return Fate()

    def _attractor(self, u: np.ndarray) -> Attractor | None:
        strobe, peak = self.strobe, self.flow.metric.peak
        orbit = periodic_orbit(strobe, Orbit.resting(u))
        if not orbit or peak(orbit.states[0] - u) > 2 * OPTIONS.resting:
            return None
        for known in self.known:
            if peak(known.state - orbit.states[0]) < OPTIONS.caught:
                return known
        modes = floquet(strobe, orbit)
        if not len(modes.exponents) or modes.exponents.max() > 0:
            return None
        self.known.append(PeriodicOrbit(orbit, None, modes.exponents.max(), modes.neutral))
        return self.known[-1]


def repeats_after(
    metric: Metric, returns: list[np.ndarray], closure: float = OPTIONS.closure
) -> int:
    """The order of the subharmonic that some `returns` to one phase show, or else 0."""
    rows = np.array(returns)
    orders = range(1, (len(rows) + 1) // 2)  # each of which is then seen twice
    gaps = np.array([metric.peak(rows[order:] - rows[:-order]) for order in orders])
    if not len(gaps) or gaps[0] < OPTIONS.caught or not (closed := gaps < closure * gaps[0]).any():
        return 0
    return int(closed.argmax()) + 1


@dataclass(frozen=True)
class ForcedLandscape:
    """`goal` is None if no end state was given. `fluctuations` are as in a `Landscape`."""

    basins: ForcedBasins
    home: Attractor
    goal: Attractor | None
    fluctuations: np.ndarray
    forcing_steps: int  # those in a period that the forcing itself needs


def forced_survey(
    discrete: Discretisation,
    period: float,
    start: np.ndarray,
    end: np.ndarray | None,
    steps: int,
    fewest: int = 0,
) -> ForcedLandscape:
    """`steps` are those in a period that boundary values need. Runs take the `fewest`, or more."""
    needed = max(steps, forcing_steps(discrete, period, start, end))
    sizes = discrete.sizes(start if end is None else end - start)
    scales = Scales(discrete, discrete.jacobian(start))
    sizes = sizes if sizes[discrete.evolving].any() else discrete.sizes(start)
    flow = Flow(discrete, start, Metric(discrete, scales.filled(sizes)), StepOptions())
    given = [flow.project(u) for u in (start, end) if u is not None]
    rough = _attractors(resolving(flow, period, _probes(given), max(needed, fewest)), given)
    home, fluctuations = rough.known[0], _fluctuations(rough.strobe, rough.known[0])
    rows = np.vstack([known.orbit.states for known in rough.known])
    ranges = discrete.sizes(np.ptp(rows, axis=0))
    if end is None:  # home may hardly move
        ranges = np.max([ranges, sizes, discrete.sizes(fluctuations)], axis=0)
    units = units_of(discrete, ranges, fluctuations, scales)
    flow = Flow(discrete, home.state, Metric(discrete, units), StepOptions())
    states = [known.state for known in rough.known]
    basins = _attractors(resolving(flow, period, _probes(states), rough.strobe.steps), states)
    return ForcedLandscape(
        basins, basins.known[0], None if end is None else basins.known[1], fluctuations, needed
    )


def _probes(states: list[np.ndarray]) -> list[np.ndarray]:
    between = _BETWEEN if len(states) > 1 else ()
    return [*states, *(states[0] + share * (states[-1] - states[0]) for share in between)]


def _attractors(strobe: Stroboscope, states: list[np.ndarray]) -> ForcedBasins:
    """Those of the start and the end. Steps far longer than their decay can pass for accurate."""
    basins = ForcedBasins(strobe)
    for which, u in zip(("start", "end"), states):
        attractor = _require(basins.classify(u), which, strobe.period)
        if -attractor.slowest.real * strobe.dt > OPTIONS.step_folds:
            finer = resolving(strobe.flow, strobe.period, _probes(states), 2 * strobe.steps)
            return _attractors(finer, states)
    if len(basins.known) < len(states):
        raise InputError(
            "The start and the end lie in one basin: from t = 0, both run to the same periodic "
            "orbit. The forcing may be strong enough to carry the state across by itself."
        )
    return basins


def _require(fate: Fate, which: str, period: float) -> Attractor:
    if fate.attractor:
        return fate.attractor
    if fate.escaped:
        raise InputError(f"The {which} leads to no attractor: its run blows up or leaves for good.")
    if fate.periods:
        raise InputError(
            f"The {which} runs to a subharmonic orbit, which repeats only after {fate.periods} "
            f"periods of the forcing. Give period={fate.periods * period:.10g}."
        )
    raise InputError(
        f"The {which} runs to no stable orbit with the forcing's period. Its attractor may be "
        "chaotic or quasi-periodic, or it lies on an unstable orbit. For a fixed time, use solve."
    )


def _fluctuations(strobe: Stroboscope, home: Attractor) -> np.ndarray:
    """The size of each value's response to noises that last for about a relaxation time."""
    count = int(np.clip(-1 / (home.slowest.real * strobe.dt), 2, OPTIONS.segment**2))
    sweeps, random = strobe.sweeps(count), np.random.default_rng(strobe.flow.discrete.comm.rank)
    squares = np.zeros_like(home.state)
    for step in range(0, strobe.steps, strobe.steps // OPTIONS.probes):
        strobe.begin(sweeps, home.orbit.states[step], step).forward(np.zeros_like(sweeps.z))
        squares += sweeps.tangent(random.standard_normal(sweeps.z.shape))[0] ** 2
    return np.sqrt(np.nan_to_num(squares, posinf=0))
