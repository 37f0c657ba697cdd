"""From two rough states to their attractors, with a unit for each field."""

from dataclasses import dataclass

import numpy as np

from ..algebra.discretisation import Discretisation
from ..runtime.errors import InputError
from .basins import Attractor, Basins, Fate, Saddle
from .flow import Flow, Gear
from .linear import Scales
from .metric import Metric

_PATIENCE = 1500  # stretches
_PROBES = 48


@dataclass(frozen=True)
class Landscape:
    """`goal` is None if no end state was given.

    `fluctuations` has the size of each value's response to the noise at home, up to one factor.
    `time` is about that in which states near home relax.
    """

    basins: Basins
    home: Attractor
    goal: Attractor | Saddle | None
    fluctuations: np.ndarray
    time: float

    def measure_by(self, path: np.ndarray) -> None:
        """Take the fields' units from a path, where no end state gave them."""
        flow = self.basins.flow
        ranges = flow.discrete.sizes(np.ptp(path, axis=0))
        units = _units(flow.discrete, ranges, self.fluctuations, flow.scales)
        flow.metric = Metric(flow.discrete, units)


def survey(discrete: Discretisation, start: np.ndarray, end: np.ndarray | None) -> Landscape:
    if not discrete.model.forms.autonomous:
        raise InputError("A model that depends on time has no attractors to go between. Use solve.")
    sizes = discrete.sizes(start) if end is None else discrete.sizes(end - start)
    if not sizes[discrete.evolving].any():
        sizes = discrete.sizes(start)
    scales = Scales(discrete, discrete.jacobian(start))
    basins = Basins(Flow(discrete, start, Metric(discrete, scales.filled(sizes))))
    fates = [_settled(basins, start, "start")]
    home = fates[0].attractor
    if not home:
        raise _unstable(fates[0].saddle)
    goal: Attractor | Saddle | None = None
    if end is not None:
        goal = basins.rest_near(end, 5e-3)
        if not isinstance(goal, Saddle):
            lasting = basins.lasting(home, end)
            if basins.flow.metric.peak(lasting) > 0.05 and home.moments is None:
                raise InputError(
                    "The start and the end differ in a quantity that the drift conserves, so no "
                    "edge lies between them. Give both the same amount of it. If it is nonlinear, "
                    "like the length of a spin m, add a drift that restores it, as (1 − |m|²) m."
                )
            fates.append(_settled(basins, end - lasting * (home.moments is None), "end"))
            goal = fates[1].attractor or fates[1].saddle
        if goal is home:
            raise InputError(
                f"The start and the end lie in one basin: both run to the same {home.kind}. "
                "To reach a state within a basin, end in an Event, or use solve."
            )
    states = [home.orbit.states, *([] if goal is None else [goal.state[None]])]
    states += [goal.orbit.states] if isinstance(goal, Attractor) else []
    ranges = discrete.sizes(np.ptp(np.vstack(states), axis=0))
    time = -1 / home.slowest.real if home.slowest else fates[0].stretches[-1].orbit.duration
    quick = 1 / abs(home.slowest or 4 / time)
    fluctuations = _fluctuations(basins.flow, home.state, quick)
    units = _units(discrete, ranges, fluctuations, scales)
    flow = Flow(discrete, home.state, Metric(discrete, units))
    flow.first = Gear(int(np.clip(np.log2(quick / flow.dt(Gear(0))) - 4, 0, 10)))
    return Landscape(Basins(flow, basins.known), home, goal, fluctuations, time)


def _settled(basins: Basins, u: np.ndarray, which: str) -> Fate:
    fate = basins.fate(u, _PATIENCE // 5)
    if not (fate.attractor or fate.saddle or fate.escaped):
        if basins.is_chaotic(fate):
            raise InputError(
                f"The {which} runs to a chaotic attractor. A transition needs a steady state, a "
                "cycle or a travelling wave; for a fixed time, use solve."
            )
        fate = basins.fate(fate.stretches[-1].orbit.states[-1], _PATIENCE)
    if fate.escaped:
        raise InputError(f"The {which} leads to no attractor: its run blows up or leaves for good.")
    if not (fate.attractor or fate.saddle):
        raise InputError(
            f"The {which} leads to no attractor that is a steady state, a cycle or a travelling "
            f"wave: its run has not settled after a time of {fate.run.duration:.3g}."
        )
    return fate


def _unstable(saddle: Saddle | None) -> InputError:
    assert saddle
    return InputError(
        "The start is no attractor: its run rests at an unstable state, with the eigenvalue "
        f"{saddle.modes.values[0].real:+.3g}. Start off that state, and off its symmetries."
    )


def _fluctuations(flow: Flow, u: np.ndarray, time: float) -> np.ndarray:
    """From random noises that last for about the `time` in which the state relaxes."""
    sweeps, random = flow.held_at(u, time / 2), np.random.default_rng(flow.discrete.comm.rank)
    responses = (sweeps.tangent(random.standard_normal(sweeps.z.shape))[0] for _ in range(_PROBES))
    return np.sqrt(np.nan_to_num(sum(response**2 for response in responses), posinf=0))


def _units(
    discrete: Discretisation, ranges: np.ndarray, fluctuations: np.ndarray, scales: Scales
) -> np.ndarray:
    """A field that has no way to go is measured by how much the noise stirs it."""
    stirred, ranges = discrete.sizes(fluctuations) * discrete.evolving, ranges * discrete.evolving
    both = (ranges > 0) & (stirred > 0)
    if not both.any():
        return scales.filled(ranges if ranges.any() else stirred)
    # A range far under the others, against the stirring, is no more than an optimiser's error.
    ratios = ranges[both] / stirred[both]
    ratios = ratios[ratios > 1e-2 * ratios.max()]
    return scales.filled(np.maximum(ranges, 0.5 * ratios.min() * stirred))
