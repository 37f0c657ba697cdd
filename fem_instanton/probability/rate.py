"""How often a transition happens under weak noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..action.journal import Journal
from ..action.supervisor import supervised
from ..action.trajectory import Trajectory, interpolated, spaces_on
from ..algebra.discretisation import Discretisation, discretise
from ..algebra.equations import Equations
from ..dynamics.placed import require_model
from ..pictures.sheet import figure
from ..placement.cleanup import petsc_cleanup
from ..placement.ranks import place, ranks_for
from ..results.transition import Leg, Transition
from ..runtime.errors import InputError, SolverError, positive
from ..runtime.files import File
from ..runtime.parallel import Comm, in_step, warn
from ..series.frames import Frames, rows_between
from ..statement.model import Model
from .escape import Escape, Pass
from .kinks import KINK, crosses_a_kink
from .network import RIVAL, Detours, Link, log_passage_time
from .passage import Passage, has_likely_detour, require_transition

_SAMPLE = " `passage_time` samples the mean time, and needs no such formula."


@dataclass(frozen=True, eq=False, repr=False)
class Rate:
    """The weak-noise law of a transition's mean time.

    Attributes:
        action: That of the transition.
        error: The relative error of the factor before the exponential. It is that on the model's
            mesh, and the action's own error comes on top, as action_error/ε.
        settled: Whether `error` is within the tolerance.
        mechanisms: For each leg, the number of paths whose rates were added, mirror images too.
    """

    action: float
    error: float
    settled: bool
    mechanisms: tuple[int, ...]
    _links: list[Link]  # the first is that of the first leg
    _comm: Comm

    def mean_time(self, epsilon: float) -> float:
        """The mean time from the start to the end, at the noise strength `epsilon`."""
        log = self.log_mean_time(epsilon)
        return math.exp(log) if log < 709 else math.inf

    def log_mean_time(self, epsilon: float) -> float:
        """Its natural logarithm, which does not overflow."""
        return log_passage_time(self._links, len(self.mechanisms), positive("epsilon", epsilon))

    def __repr__(self) -> str:
        state, legs = "" if self.settled else "NOT SETTLED. ", len(self.mechanisms)
        error = f"+/- {self.error:.1%}"
        if sides := max(link.target for link in self._links) - legs:
            return (
                f"{state}Mean time of {legs} leg(s) and detours via {sides} attractor(s), {error}"
            )
        if legs > 1:
            return f"{state}Mean time of a chain of {legs} legs, {error}"
        first, *rivals = (link.escape for link in self._links)
        power = f" eps^{first.symmetries / 2:g}" if first.symmetries else ""
        law = f"{np.exp(-first.log_factor):.4g}{power} exp({first.action:.6g} / eps) {error}"
        if rivals:
            return f"{state}Mean time {law}, shortened by {len(rivals)} other mechanism(s)"
        return f"{state}Mean time {law}, from {self.mechanisms[0]} path(s)"

    def plot(self, file: File | None = None, *, samples: Sequence[Passage] = ()) -> None:
        """Draw the Arrhenius plot, with the `samples` of `passage_time`. Collective."""
        inverse = np.array([1 / sample.epsilon for sample in samples])
        low, high = (
            (inverse.min(), inverse.max()) if len(samples) else np.array([3, 20]) / self.action
        )
        line = np.linspace(0.8 * low, 1.1 * high, 100)
        with figure(file, comm=self._comm) as sheet:
            if not sheet:
                return
            sheet.set_size_inches(10 if len(samples) else 5, 3.8)
            ax, *ratio = sheet.subplots(1, 1 + bool(len(samples)), squeeze=False)[0]
            ax.semilogy(
                line, [self.mean_time(1 / x) for x in line], "C3", label="weak-noise formula"
            )
            for other in ratio:
                times = np.array([sample.mean_time for sample in samples])
                bars = np.abs(np.array([sample.interval for sample in samples]).T - times)
                formula = np.array([self.mean_time(sample.epsilon) for sample in samples])
                ax.errorbar(
                    inverse, times, bars, fmt="ko", markersize=4, capsize=3, label="sampled"
                )
                other.axhline(1, color="C3")
                other.axhspan(1 - self.error, 1 + self.error, color="C3", alpha=0.2, linewidth=0)
                other.errorbar(
                    inverse, times / formula, bars / formula, fmt="ko", markersize=4, capsize=3
                )
                other.set(xlabel="1/ε", ylabel="sampled / formula", xlim=line[[0, -1]])
            ax.set(xlabel="1/ε", ylabel="mean time", xlim=line[[0, -1]])
            ax.legend(title=f"action {self.action:.4g}")
            for axes in (ax, *ratio):
                axes.locator_params(axis="x", nbins=4)


@petsc_cleanup(collect=True)
def rate(
    model: Model,
    result: Transition,
    *,
    tolerance: float = 0.02,
    all_ranks: bool = False,
    progress: bool = True,
) -> Rate:
    """The weak-noise rate of the transition `result` of `model`, from steady states over saddles.

    Mirror images and other mechanisms add their rates, and the system may fall back or detour.
    Where the formula does not hold, a `SolverError` says why. `tolerance` is the relative error to
    aim for. A run of over two seconds prints its `progress`. Collective.
    """
    require_transition(require_model(model), result)
    tolerance, comm = positive("tolerance", tolerance), model.domain.comm
    for leg in result.legs:
        if leg.kind == "event":
            raise InputError(f"A rate is that of crossing a saddle, not of an event.{_SAMPLE}")
        if (leg.start_kind, leg.kind) != ("steady state", "saddle"):
            raise SolverError(
                f"The formula needs a start and an edge that rest, and leg {leg.number + 1} goes "
                f"from a {leg.start_kind} over a {leg.kind} edge.{_SAMPLE}"
            )
    ranks = ranks_for(model, model.domain.layout.cell_count, [], all_ranks)
    first = result.path.at(result.times[0])
    discrete = discretise(Equations(model), place(model.domain, ranks), states=[first])
    rivals = [o for o in result.others if o.action < RIVAL * result.legs[o.number].action]
    last = rows_between(result.path, len(result.times) - 1, len(result.times))
    given = [_Way.of(leg) for leg in (*result.legs, *rivals)], last
    placed, found = interpolated(comm, given, spaces_on(discrete)), None
    with supervised(comm, progress) as supervisor, in_step(comm):
        if discrete and placed:
            ways, end = placed[0], placed[1].array[0]
            found = _network(discrete, ways, len(result.legs), end, tolerance, supervisor.journal)
    links, mechanisms, uncounted, kinked = comm.bcast(found)
    if uncounted and has_likely_detour(result):
        warn(
            comm,
            "This is the mean time of the route alone. Other ways, in `result.others`, are as "
            f"likely, and could not be counted. {uncounted}",
        )
    if kinked:
        warn(comm, KINK)
    error = max(link.escape.error for link in links)
    law = Rate(result.action, error, error <= tolerance, mechanisms, links, comm)
    if not law.settled:
        rough = " In 2D and 3D, white noise may be too rough for a mean time to converge."
        warn(comm, f"{law}.{rough if model.domain.mesh.topology.dim > 1 else ''}")
    return law


@dataclass(frozen=True)
class _Way:
    """A leg on any mesh."""

    number: int
    action: float
    images: int
    same_end: bool
    trajectory: Trajectory
    edge: Frames

    @classmethod
    def of(cls, leg: Leg) -> "_Way":
        assert leg.edge
        edge = Frames(leg.path.space, np.zeros(1), leg.edge.x.array[None], leg.path.names)
        climb = Trajectory(leg.path, dict(leg.noise))
        return cls(leg.number, leg.action, leg.images, leg.same_end, climb, edge)


def _network(
    discrete: Discretisation,
    climbs: list[_Way],
    legs: int,
    end: np.ndarray,
    tolerance: float,
    journal: Journal,
) -> tuple[list[Link], tuple[int, ...], str, bool]:
    """The links, each leg's number of paths, why detours are left out, and if a kink is crossed."""
    route, links, counts, uncounted = climbs[:legs], [], [], ""
    places = [*(climb.trajectory.path.array[0] for climb in route), end]
    for n in range(legs):
        ways = [climb for climb in climbs if climb.number == n and climb.same_end]
        escapes, count = _onward(discrete, ways, places[n], places[n + 1], tolerance, journal)
        links += [Link(n, n + 1, escape) for escape in escapes]
        counts.append(count)
        if n + 1 < legs:
            way = Pass(discrete, places[n + 1], route[n].edge.array[0], places[n], journal)
            escape, mirrored = way.escape(way.polished(way.found(), tolerance), tolerance)
            links += [Link(n + 1, n, escape)] * len(mirrored)
    if aside := [climb for climb in climbs if not climb.same_end]:
        try:
            detours = Detours(discrete, places, [leg.action for leg in route], tolerance, journal)
            links += detours.through([(climb.number, climb.edge.array[0]) for climb in aside])
        except (SolverError, InputError) as error:
            uncounted = str(error)
    kinked = any(
        crosses_a_kink(discrete, leg.trajectory.path.array, leg.trajectory.path.times)
        for leg in route
    )
    return links, tuple(counts), uncounted, kinked


def _onward(
    discrete: Discretisation,
    climbs: list[_Way],
    start: np.ndarray,
    end: np.ndarray,
    tolerance: float,
    journal: Journal,
) -> tuple[list[Escape], int]:
    """The escapes of a leg and then of its rivals, and the number of their paths."""
    escapes: list[Escape] = []
    seen: list[np.ndarray] = []
    for climb in climbs:
        try:
            way = Pass(discrete, start, climb.edge.array[0], end, journal)
            if any(way.flow.metric.peak(way.saddle - path[-1]) < 0.02 for path in seen):
                continue  # a mirror image of one that is counted
            iterate = way.polished(way.given(climb.trajectory, climb.action), tolerance)
            escape, mirrored = way.escape(iterate, tolerance)
        except SolverError as error:
            if escapes:  # a dearer path that is no minimum adds nothing
                continue
            number = climb.number + 1
            raise SolverError(f"Leg {number} has no weak-noise rate. {error}{_SAMPLE}") from None
        count = len(mirrored) if escape.symmetries else max(len(mirrored), climb.images)
        seen += mirrored + mirrored[:1] * (count - len(mirrored))
        # A leg keeps the result's action, and a rival's is now better than the result's.
        action = escape.action if escapes else climb.action
        escapes.append(
            replace(escape, action=action, log_factor=escape.log_factor + math.log(count))
        )
    return escapes, len(seen)
