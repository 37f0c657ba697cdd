"""Mean first-passage times from runs of the stochastic equation, at any strength of the noise."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..action.journal import Journal
from ..action.penalties import EventPenalty
from ..algebra.equations import Equations
from ..dynamics.forced.basins import ForcedLandscape, forced_survey
from ..dynamics.forced.period import boundary_steps, discretise_forced
from ..dynamics.landscape import survey, units_of
from ..dynamics.metric import Metric
from ..dynamics.placed import require_model
from ..placement.cleanup import petsc_cleanup
from ..placement.pool import TaskPool
from ..placement.ranks import copy_for_runs
from ..results.transition import Leg, Transition
from ..runtime.errors import InputError, SolverError, fraction, one_of, positive, seeded
from ..runtime.memory import require_memory
from ..runtime.parallel import Comm, one_thread, together, warn
from ..series.frames import carry
from ..series.kinds import KINDS
from ..solving.guesses import require_fit
from ..statement.ends import Event
from ..statement.integrals import constants
from ..statement.model import Model
from ..statement.problem import observable
from ..stepping.ensemble import Ensemble
from ..stepping.stepper import Stepper
from ..transitions.comoving import in_own_frame
from .forced.runs import ForcedRuns, forced_progress
from .sampling import sample_count
from .scores import arrival
from .scores import progress as progress_along
from .splitting import Runs, Sample

type _Work = Callable[[Iterable[Sample]], Iterator[Sample]]

_RARE = 4.5  # action/ε, from which splitting is the quicker
_HOPELESS = 15  # action/ε, from which a direct run would take millions of relaxation times
_SAMPLES = {"direct": 400, "splitting": 32}
_FEWEST = 4  # samples whose scatter says anything
_ROUGH = 0.3  # a relative error, from which the interval itself is uncertain
_RIVAL = 1.1  # times a leg's action: a cheaper way elsewhere takes a share of the runs
_SURVEY = 20  # durations of the first leg, in which a run shows its usual scores at home
_STRETCH = 30  # the most by which the noise's stirring may widen a field's unit
_FINE_STEPS = 0.1  # the quantile of a graded path's steps that resolves its sharp part
_EVEN = 1e-6  # of the longest step: steps that differ by less are equal but for rounding
_FREE = 1e-3  # the share of the noise's energy at the end of a leg that counts as none
_SDE_STEPS = 4  # of a run for each of the path's, as they are cheap and their error has order 1


@dataclass(frozen=True, eq=False, repr=False)
class Passage:
    """A sampled mean first-passage time, of the equation with the time step `dt`.

    Attributes:
        mean_time, interval: The estimate, and its confidence interval.
        relative_error: Its standard error, relative to it.
        epsilon, dt, method, samples: Those that were used.
        blow_ups: The runs that blew up. Each adds its time until then, but no passage.
    """

    mean_time: float
    interval: tuple[float, float]
    relative_error: float
    epsilon: float
    dt: float
    method: str
    samples: int
    blow_ups: int = 0

    def __repr__(self) -> str:
        runs = "direct runs" if self.method == "direct" else "splittings"
        return (
            f"Mean time {self.mean_time:.4g}, between {self.interval[0]:.4g} and "
            f"{self.interval[1]:.4g}, at eps = {self.epsilon:g} from {self.samples} {runs} "
            f"with the time step {self.dt:.3g}"
        )


def require_transition(model: Model, result: Transition) -> None:
    if not isinstance(result, Transition):
        raise InputError(f"This needs the result of `transition`, not a {type(result).__name__}.")
    require_fit(result, model)
    if not (result.converged and result.reached):
        raise SolverError(f"This needs a valid transition. {result.verdict}")


def period_of(model: Model, result: Transition) -> float | None:
    """That of the forcing, if the model has one."""
    period = None if model.forms.autonomous else result.parameters.get("period")
    return float(period) if period else None


def has_likely_detour(result: Transition) -> bool:
    return any(
        not way.same_end and way.action < _RIVAL * result.legs[way.number].action
        for way in result.others
    )


@petsc_cleanup(collect=True)
def passage_time(
    model: Model,
    result: Transition,
    *,
    epsilon: float,
    until: Event | None = None,
    samples: int | None = None,
    method: str | None = None,
    dt: float | None = None,
    seed: int = 0,
    confidence: float = 0.95,
    progress: bool = True,
) -> Passage:
    """Sample the mean time from the start of the transition `result` to its end. Collective.

    Ranks share the samples, each on a copy of the mesh. The estimate is the same on any number.

    Args:
        epsilon: The strength of the noise.
        until: What counts as the end. By default, 95 % of the way along the transition's path.
        method: "direct" runs, or adaptive multilevel "splitting", scored by the progress along the
            path. The default is splitting if action/ε is over 4.5 and there is one leg.
        samples: The number of direct runs (400), or of splittings of 100 runs each (32).
        dt: The time step. The default is that of the transition, or for an SDE a quarter of it.
    """
    require_transition(require_model(model), result)
    if until is None:  # an event may depend on the place
        model, result = in_own_frame(model, result)
    comm, epsilon = model.domain.comm, positive("epsilon", epsilon)
    confidence = fraction("confidence", confidence)
    needed = until is not None or not KINDS[result.legs[-1].kind].invariant
    if needed and not isinstance(until, Event):
        raise InputError("Give the Event at which a run ends as `until`.")
    rare = result.action > _RARE * epsilon and len(result.legs) == 1
    method = one_of("method", method or ("splitting" if rare else "direct"), _SAMPLES)
    _require_feasible(result, epsilon, method)
    if method == "splitting" and has_likely_detour(result):
        warn(
            comm,
            "Splitting follows the transition's route, and so may miss a way through another "
            "attractor that is as likely. Direct runs and `rate` count it.",
        )
    count = _SAMPLES[method] if samples is None else sample_count(comm, samples)
    if count < _FEWEST:
        raise InputError(f"An interval needs at least {_FEWEST} samples, not {count}.")
    dt = None if dt is None else positive("dt", dt)
    runs = _runs(model, result, epsilon, until, dt, method == "direct")
    journal = Journal(bool(progress) and comm.rank == 0, stage="sampling")
    with one_thread(), journal.shown():
        work: _Work = runs.direct
        if method == "splitting":
            with together(comm):
                duration = _SURVEY * result.legs[0].path.times[-1]
                low, high = runs.levels(Sample(count, seeded(seed, count)), duration)
            work = partial(runs.split, low=low, high=high)
        rows = _shared(comm, work, seed, count, journal)
    # Either way, the time that was spent is divided by the passages that it brought.
    times, chances, blow_ups = rows.T
    blown = int(blow_ups.sum())
    if method == "direct" and blown > count / 2:
        raise SolverError(f"{blown} of {count} runs blew up. {_cure(runs)}")
    if not chances.any():
        raise SolverError("No splitting got to the end. Check that the path leads to it.")
    mean, spread = times.mean() / chances.mean(), times / times.mean() - chances / chances.mean()
    error = float(spread.std(ddof=1) / math.sqrt(count))
    factor = math.exp(_student(confidence, count - 1) * error)
    # A direct run that blew up may have been about to arrive.
    least = times.mean() if method == "direct" else mean
    estimate = Passage(
        float(mean),
        (float(least / factor), float(mean * factor)),
        error,
        epsilon,
        runs.ensemble.dt,
        method,
        count,
        blown,
    )
    if blown:
        warn(comm, f"{blown} noisy run(s) blew up, and count only until then. {_cure(runs)}")
    if error > _ROUGH:
        warn(comm, f"{estimate}: too uncertain for the interval to be trusted. Take more samples.")
    return estimate


def _cure(runs: Runs) -> str:
    return (
        f"Use a smaller dt than {runs.ensemble.dt:.3g}. If the state can leave the domain of a "
        "sqrt or log, bound the argument with max_value. If it runs away, it must pass `until` "
        "before it blows up anywhere."
    )


def _require_feasible(result: Transition, epsilon: float, method: str) -> None:
    if method == "splitting" and len(result.legs) > 1:
        raise InputError("Splitting follows one leg, as runs would stick in the basins between.")
    barrier = max(leg.action for leg in result.legs)
    if method == "direct" and barrier > _HOPELESS * epsilon:
        raise InputError(
            f"A direct run would wait for about exp({barrier / epsilon:.0f}) relaxation times. "
            "Use splitting, on one leg at a time."
        )


def _runs(
    model: Model,
    result: Transition,
    epsilon: float,
    until: Event | None,
    dt: float | None,
    direct: bool,
) -> Runs:
    comm, forms = model.domain.comm, [observable(model, until)] if until else []
    domain, first = copy_for_runs(model, forms), [result.path.at(result.times[0])]
    period = period_of(model, result)
    steps = boundary_steps(model, period) if period else 0
    if period and any(model.forms.time in constants(form) for form in forms):
        raise InputError("The observable of `until` must not depend on time.")
    quiet, noisy = (
        discretise_forced(Equations(model, ito), domain, forms, first, period)
        for ito in (False, model.forms.calculus == "ito")
    )
    assert quiet and noisy
    path = carry(comm, result.path, quiet.space)
    assert path
    with together(comm):
        start, end = quiet.state(first[0]), path.array[-1] if result.target else None
        land = (
            forced_survey(quiet, period, start, end, steps)
            if period
            else survey(quiet, start, None)
        )
        # Progress is what the noise finds hard, so each field is measured by its fluctuations.
        flow, stirred = land.basins.flow, quiet.sizes(land.fluctuations)
        ranges = quiet.sizes(np.ptp(path.array, axis=0))
        sizes = units_of(quiet, ranges, land.fluctuations, flow.scales)
        ratio = (sizes[stirred > 0] / stirred[stirred > 0]).max(initial=0)
        flow.metric = Metric(quiet, np.clip(ratio * stirred, sizes, _STRETCH * sizes))
        event = EventPenalty(quiet, forms[0], until.threshold, 0.0) if until else None
        dts = np.concatenate([_forced_steps(leg) for leg in result.legs])
        even = all(np.ptp(np.diff(leg.path.times)) < _EVEN * dts.max() for leg in result.legs)
        even = not land.basins.strobe.implicit if isinstance(land, ForcedLandscape) else even
        pace = float(np.quantile(dts, _FINE_STEPS))
        # The mean time has an error of first order in the step, unlike the action.
        dt = dt or pace / (_SDE_STEPS if quiet.is_sde else 1)
        stepper, stride = (
            Stepper(noisy, "linear" if even else "implicit", dt, start),
            max(1, round(pace / dt)),
        )
        ensemble = Ensemble(stepper, start, epsilon**0.5)
        if isinstance(land, ForcedLandscape):
            top = result.legs[0].path.times[-1] if len(result.legs) == 1 else None
            score = forced_progress(land, path, top, event)
            runs: Runs = ForcedRuns(ensemble, start, stride, score, land.home.orbit)
        else:
            score = (arrival if direct else progress_along)(flow, path.array, event)
            runs = Runs(ensemble, start, stride, score)
        require_memory(noisy.comm, runs.memory, f"The time step {dt:.3g}", "Use a larger dt.")
        return runs


def _forced_steps(leg: Leg) -> np.ndarray:
    """Its steps, without those of a free way on to an event, which a runaway makes ever shorter."""
    dts = np.diff(leg.path.times)
    if leg.edge is not None:
        return dts
    spent = np.cumsum(dts * sum(np.square(eta.array).sum(1) for eta in leg.noise.values()))
    return dts[: spent.searchsorted((1 - _FREE) * spent[-1]) + 1]


def _shared(comm: Comm, work: _Work, seed: int, count: int, journal: Journal) -> np.ndarray:
    """Each sample's time, passages and blow-ups."""

    def share(rank: int) -> np.ndarray:
        numbers = range(rank, count, comm.size)
        rows = np.empty((len(numbers), 4))
        for i, sample in enumerate(work(Sample(n, seeded(seed, n)) for n in numbers)):
            rows[i] = sample.number, sample.time, sample.passages, sample.blow_ups
            done = min((i + 1) * comm.size, count)
            journal.share = done / count
            journal.now_and_then(f"{done} of {count} samples")
        return rows

    rows = np.vstack(TaskPool(comm).map(share, range(comm.size)))
    return rows[rows[:, 0].argsort(), 1:]


def _student(confidence: float, degrees: int) -> float:
    """The two-sided quantile of Student's t."""
    from scipy import special

    return float(special.stdtrit(degrees, 0.5 + confidence / 2))
