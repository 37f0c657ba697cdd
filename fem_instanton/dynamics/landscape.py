"""From two rough states to their attractors, with a unit for each field."""

from dataclasses import dataclass

import numpy as np

from ..algebra.discretisation import Discretisation
from ..domains.fields import fields
from ..runtime.errors import InputError
from .attractors import Attractor, Saddle, TravellingWave
from .basins import Basins, Classification
from .conservation import noisy_translations
from .controller import StepOptions, StepSize
from .flow import Flow
from .linear import Scales
from .metric import Metric
from .orbits import Orbit


@dataclass(frozen=True)
class SurveyOptions:
    patience: int = 1500  # segments for the two given states, whose runs are made only once
    saddle_reach: float = 5e-3  # an end that is given to three digits may be meant as a saddle
    same_amount: float = 0.05  # of a conserved quantity: a rough state may be off by so much
    folds: float = 4  # e-folds in a segment, for an attractor that has no eigenvalue
    first_steps: int = 16  # in the relaxation time, with which runs begin,
    first_level: int = 10  # unless that is so many doublings above the fastest rate's step
    probes: int = 48  # random noises, which give the fluctuations to about 10 %
    negligible: float = 1e-2  # a range so far under the others, for its stirring, is an error
    stirred: float = 0.5  # the weight of the stirring against a range, so that a range prevails


OPTIONS = SurveyOptions()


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
        units = units_of(flow.discrete, ranges, self.fluctuations, flow.scales)
        flow.metric = Metric(flow.discrete, units, flow.metric.translations)


def survey(
    discrete: Discretisation,
    start: np.ndarray,
    end: np.ndarray | None,
    steps: StepOptions | None = None,
    end_travels: bool = False,
) -> Landscape:
    """`end_travels`: `end` is known to be a wave, which a frame that holds it would not show."""
    if not discrete.model.forms.autonomous:
        raise InputError(
            "This model depends on time. If its forcing repeats, give `transition` the period, "
            "as period=. If not, it has no attractors to go between: use solve."
        )
    sizes = discrete.sizes(start) if end is None else discrete.sizes(end - start)
    if not sizes[discrete.evolving].any():
        sizes = discrete.sizes(start)
    scales, steps = Scales(discrete, discrete.jacobian(start)), steps or StepOptions()
    basins = Basins(Flow(discrete, start, Metric(discrete, scales.filled(sizes)), steps))
    run = _settled(basins, start, "start")
    if not (home := run.attractor):
        raise _unstable(run.saddle)
    time = -1 / home.slowest.real if home.slowest else run.segments[-1].orbit.duration
    quick = 1 / abs(home.slowest or OPTIONS.folds / time)
    responses = _responses(basins.flow, home.state, quick)
    translations = [] if end is None else noisy_translations(basins, home, end, responses)
    goal: Attractor | Saddle | None = None
    if end is not None and end_travels:
        goal = basins.enrol(TravellingWave(Orbit.resting(end), basins.flow.metric.moments(end)))
    elif end is not None:
        goal = _goal(basins, home, end, translations)
    states = [home.orbit.states, *([] if goal is None else [goal.state[None]])]
    states += [goal.orbit.states] if isinstance(goal, Attractor) else []
    ranges = discrete.sizes(np.ptp(np.vstack(states), axis=0))
    fluctuations = np.sqrt(np.nan_to_num((responses**2).sum(0), posinf=0))
    units = units_of(discrete, ranges, fluctuations, scales)
    flow = Flow(discrete, home.state, Metric(discrete, units, translations), steps)
    level = np.log2(quick / OPTIONS.first_steps / flow.dt(StepSize(0)))
    flow.first = StepSize(int(np.clip(level, 0, OPTIONS.first_level)))
    return Landscape(Basins(flow, basins.known), home, goal, fluctuations, time)


def _goal(
    basins: Basins, home: Attractor, end: np.ndarray, translations: list[np.ndarray]
) -> Attractor | Saddle | None:
    """What `end` stands for, with the conserved quantities of home."""
    if isinstance(saddle := basins.rest_near(end, OPTIONS.saddle_reach), Saddle):
        return saddle
    surplus = basins.conserved(home, end) * (home.moments is None)
    metric = Metric(basins.flow.discrete, basins.flow.metric.scales, translations)
    if metric.peak(surplus) > OPTIONS.same_amount:
        raise InputError(
            "The start and the end differ in a quantity that the drift conserves, so no "
            "edge lies between them. Give both the same amount of it. If it is nonlinear, "
            "like the length of a spin m, add a drift that restores it, as (1 − |m|²) m."
        )
    run = _settled(basins, end - surplus, "end")
    if run.attractor is home:
        raise InputError(
            f"The start and the end lie in one basin: both run to the same {home.kind}. "
            "To reach a state within a basin, end in an Event, or use solve."
        )
    return run.attractor or run.saddle


def _settled(basins: Basins, u: np.ndarray, which: str) -> Classification:
    found = basins.classify(u)
    if not (found.settled or found.escaped):
        if basins.is_chaotic(found):
            raise InputError(
                f"The {which} runs to a chaotic attractor. A transition needs a steady state, a "
                "cycle or a travelling wave; for a fixed time, use solve."
            )
        found = basins.classify(found.segments[-1].orbit.states[-1], OPTIONS.patience)
    if found.escaped:
        raise InputError(f"The {which} leads to no attractor: its run blows up or leaves for good.")
    if not found.settled:
        raise InputError(
            f"The {which} leads to no attractor that is a steady state, a cycle or a travelling "
            f"wave: its run has not settled after a time of {found.run.duration:.3g}."
        )
    return found


def _unstable(saddle: Saddle | None) -> InputError:
    assert saddle
    return InputError(
        "The start is no attractor: its run rests at an unstable state, with the eigenvalue "
        f"{saddle.rate:+.3g}. Start off that state, and off its symmetries."
    )


def _responses(flow: Flow, u: np.ndarray, time: float) -> np.ndarray:
    """To random noises that last for about the `time` in which the state relaxes."""
    sweeps, random = flow.held_at(u, time), np.random.default_rng(flow.discrete.comm.rank)
    noises = (random.standard_normal(sweeps.z.shape) for _ in range(OPTIONS.probes))
    return np.array([sweeps.tangent(z)[0] for z in noises])


def units_of(
    discrete: Discretisation, ranges: np.ndarray, fluctuations: np.ndarray, scales: Scales
) -> np.ndarray:
    """A field that has no way to go is measured by how much the noise stirs it."""
    stirred, ranges = discrete.sizes(fluctuations) * discrete.evolving, ranges * discrete.evolving
    both = (ranges > 0) & (stirred > 0)
    if not both.any():
        return scales.filled(ranges if ranges.any() else stirred)
    ratios = ranges[both] / stirred[both]
    ratios = ratios[ratios > OPTIONS.negligible * ratios.max()]
    return scales.filled(np.maximum(ranges, OPTIONS.stirred * ratios.min() * stirred))


def positions(discrete: Discretisation) -> np.ndarray:
    """The place of each local value."""
    x = np.zeros((discrete.size, 3))
    for field in fields(discrete.space):
        x[field.representatives[0]] = field.coordinates()
    return np.column_stack([discrete.with_ghosts(column.copy()) for column in x.T])
