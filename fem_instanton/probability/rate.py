"""How often a transition happens under weak noise."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ..action.journal import Journal
from ..action.supervisor import supervised
from ..action.trajectory import interpolated, spaces_on
from ..algebra.equations import Equations
from ..dynamics.forced.period import boundary_steps, discretise_forced
from ..dynamics.placed import require_model
from ..pictures.sheet import figure
from ..placement.cleanup import petsc_cleanup
from ..placement.meshes import MeshDescription, unknowns
from ..placement.ranks import place, ranks_for
from ..results.curve import RARE
from ..results.transition import Transition
from ..runtime.errors import InputError, SolverError, positive
from ..runtime.files import File
from ..runtime.parallel import Comm, in_step, warn
from ..series.frames import rows_between
from ..series.kinds import KINDS
from ..statement.model import Model
from ..transitions.comoving import in_own_frame
from .continuum import Continuum, on_each_mesh, stand_ins
from .escape import Accuracy, Escape
from .forced.routes import forced_channels
from .network import Link, log_changes, log_passage_time
from .options import MESHES, NETWORK, SADDLES
from .passage import Passage, period_of, require_transition
from .routes import SAMPLE, Findings, LegGuess, Routes


@dataclass(frozen=True, eq=False, repr=False)
class Rate:
    """The weak-noise law of a transition's mean time.

    If `rate` was given an `epsilon`, it is the law in the limit of fine meshes and steps. If not,
    it is that on the model's own mesh with the transition's action, to compare with samples.

    Attributes:
        action: That of the transition, or its limit.
        error: The relative error of the mean time at `epsilon`. With none, that of the factor
            before the exponential on the model's mesh; `interval` has the whole error.
        settled: Whether `error` is within the tolerance.
        mechanisms: For each leg, the number of paths whose rates were added, mirror images too.
        epsilon: The strength of the noise for which the law was refined, or None.
        checks: The names of the independent checks that it has passed.
        notes: Sentences that say which time it gives, where other exits compete, and whether the
            noise is too strong for it.
    """

    action: float
    error: float
    settled: bool
    mechanisms: tuple[int, ...]
    epsilon: float | None
    checks: tuple[str, ...]
    notes: tuple[str, ...]
    _links: list[Link]  # the first is that of the first leg
    _limits: list[Link]  # the same in the continuum
    _obstacle: str  # to a better limit
    _of_a_field: bool
    _comm: Comm

    def mean_time(self, epsilon: float) -> float:
        """The mean time from the start to the end, at the noise strength `epsilon`."""
        return _exp(self.log_mean_time(epsilon))

    def log_mean_time(self, epsilon: float) -> float:
        """Its natural logarithm, which does not overflow."""
        return log_passage_time(self._links, len(self.mechanisms), positive("epsilon", epsilon))

    def interval(self, epsilon: float) -> tuple[float, float]:
        """Bounds on the weak-noise mean time in the continuum, which hold `mean_time` too.

        They cover the action's error over ε, the time step, the random probes and the mesh, but
        not the formula's own error, which vanishes with ε. Where the mesh's error cannot be known,
        they are 0 and infinity, and a warning says why.
        """
        own, legs = self.log_mean_time(epsilon), len(self.mechanisms)
        log, error = (
            log_passage_time(self._limits, legs, epsilon),
            _log_error(self._limits, legs, epsilon),
        )
        if error == math.inf:
            warn(MPI.COMM_SELF, f"The mean time in the continuum is not known. {self._obstacle}")
        return _exp(min(own, log - error)), _exp(max(own, log + error))

    def __repr__(self) -> str:
        error = f"+/- {max(self.error, 1e-3):.1%}"
        error = error if self.error < math.inf else "with an unknown error"
        if self.epsilon:
            error += f" at eps = {self.epsilon:g}"
        elif self._of_a_field:
            error += " on this mesh (see `interval`)"
        return ". ".join(
            [
                f"{'' if self.settled else 'NOT SETTLED. '}{self._law(error)}",
                *filter(None, [" ".join(self.notes)]),
            ]
        )

    def _law(self, error: str) -> str:
        legs = len(self.mechanisms)
        if sides := max(link.target for link in self._links) - legs:
            return f"Mean time of {legs} leg(s) and detours via {sides} attractor(s), {error}"
        if legs > 1:
            return f"Mean time of a chain of {legs} legs, {error}"
        first, *rivals = (link.escape for link in self._links)
        law = f"{first.law()} {error}"
        if rivals:
            return f"Mean time {law}, shortened by {len(rivals)} other mechanism(s)"
        if images := self.mechanisms[0] - 1:
            return f"Mean time {law}, from the path and {images} mirror image(s) of it"
        return f"Mean time {law}"

    def plot(self, file: File | None = None, *, samples: Sequence[Passage] = ()) -> None:
        """Draw the Arrhenius plot, with the `samples` of `passage_time`. Collective."""
        inverse = np.array([1 / sample.epsilon for sample in samples])
        low, high = (
            (inverse.min(), inverse.max()) if len(samples) else np.array([3, 20]) / self.action
        )
        error = min(self.error, 1.0)  # an infinite band cannot be drawn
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
                other.axhspan(1 - error, 1 + error, color="C3", alpha=0.2, linewidth=0)
                other.errorbar(
                    inverse, times / formula, bars / formula, fmt="ko", markersize=4, capsize=3
                )
                other.set(xlabel="1/ε", ylabel="sampled / formula", xlim=line[[0, -1]])
            ax.set(xlabel="1/ε", ylabel="mean time", xlim=line[[0, -1]])
            ax.legend(title=f"action {self.action:.4g}")
            for axes in (ax, *ratio):
                axes.locator_params(axis="x", nbins=6)


def _exp(log: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.exp(log))


def _log_error(links: list[Link], legs: int, epsilon: float) -> float:
    errors = [link.escape.log_error(epsilon) for link in links]
    return float(log_changes(links, legs, epsilon, errors).sum())


@petsc_cleanup(collect=True)
def rate(
    model: Model,
    result: Transition,
    *,
    epsilon: float | None = None,
    tolerance: float = 0.02,
    all_ranks: bool = False,
    progress: bool = True,
) -> Rate:
    """The weak-noise rate of the transition `result` of `model`, from steady states over saddles.

    Under a periodic forcing it is the mean over a period, from one periodic orbit over another.
    Mirror images and other mechanisms add their rates, and the system may fall back or detour.
    Where the formula does not hold, or a check fails, a `SolverError` says why. Collective.

    Args:
        epsilon: A strength of the noise. If it is given, the mesh and the steps are refined and
            extrapolated until the mean time there meets the `tolerance`, or a warning says why not.
            If not, the law is that on the model's own mesh.
        tolerance: The relative error to aim for: of that mean time, or else of its factor.
        progress: Whether a run of over two seconds prints its progress.
    """
    require_transition(require_model(model), result)
    if result.origin.frame and result.origin.frame.moves:  # a frame hides a potential
        model, result = in_own_frame(model, result)
    tolerance, comm, legs = positive("tolerance", tolerance), model.domain.comm, len(result.legs)
    epsilon = None if epsilon is None else positive("epsilon", epsilon)
    _require_rest(result, period := period_of(model, result))
    accuracy = Accuracy(math.log1p(tolerance) if epsilon else tolerance, epsilon)
    first = result.path.at(result.times[0])
    with supervised(comm, progress) as supervisor:
        supervisor.journal.stage = "finding the prefactor"
        found, meshes = _on_coarsest(model, result, accuracy, all_ranks, supervisor.journal)
        outline = comm.bcast(found and _Outline.of(found))
        links, limits, obstacles = [], [], []
        for n, needed in enumerate(_shares(outline.links, legs, accuracy)):
            mechanism = found.channels[n].mechanism if found else None
            own, slack = outline.actions[n], result.action_error
            known = (own, slack) if own and slack is not None else None
            continuum = Continuum(
                model, first, mechanism, all_ranks, supervisor.journal, period, meshes, known
            )
            limit, here = continuum.limit(needed), continuum.on_own_mesh()
            links.append(outline.counted(n, replace(here, action=own or here.action)))
            limits.append(outline.counted(n, limit.escape))
            if limit.escape.log_error(epsilon or math.inf) > needed.tolerance:
                obstacles.append(limit.obstacle)
    obstacle = " ".join(dict.fromkeys(obstacles))
    action, error = result.action, max(link.escape.error for link in links)
    onward = [
        [n for n, link in enumerate(links) if (link.origin, link.target) == (leg, leg + 1)]
        for leg in range(legs)
    ]
    if epsilon:
        links, error = limits, _exp(_log_error(limits, legs, epsilon)) - 1
        action = sum(min(links[n].escape.action for n in ways) for ways in onward)
    notes = outline.notes
    if epsilon and action < RARE * epsilon:
        notes += (
            f"At action/eps = {action / epsilon:.2g}, the noise is too strong for the formula.",
        )
    mechanisms = tuple(sum(outline.counts[n] for n in ways) for ways in onward)
    law = Rate(
        action,
        error,
        error <= tolerance,
        mechanisms,
        epsilon,
        outline.checks,
        notes,
        links,
        limits,
        obstacle,
        unknowns(model) > len(model.names),
        comm,
    )
    for warning in outline.warnings:
        warn(comm, warning)
    if not law.settled:
        rough = " In 2D and 3D, white noise may be too rough for a mean time to converge."
        why = f" {obstacle}" if epsilon else rough * (model.domain.mesh.topology.dim > 1)
        warn(comm, f"{replace(law, notes=())}.{why}")
    return law


def _require_rest(result: Transition, period: float | None) -> None:
    if period and len(result.legs) > 1:
        raise SolverError(f"Under a forcing, the formula takes one leg at a time.{SAMPLE}")
    for leg in result.legs:
        if not KINDS[leg.kind].invariant:
            raise InputError(f"A rate is that of crossing a saddle, not of an event.{SAMPLE}")
        if not period and not (KINDS[leg.start_kind].rests and KINDS[leg.kind].rests):
            raise SolverError(
                f"The formula needs a start and an edge that rest, and leg {leg.number + 1} goes "
                f"from a {leg.start_kind} over a {leg.kind} edge.{SAMPLE}"
            )


def _on_coarsest(
    model: Model, result: Transition, accuracy: Accuracy, all_ranks: bool, journal: Journal
) -> tuple[Findings | None, list[MeshDescription]]:
    """On the first stand-in that has the same climbs, if any; and the stand-ins from it on."""
    meshes = [] if period_of(model, result) else stand_ins(model)
    for n, mesh in enumerate(meshes):
        with contextlib.suppress(SolverError, InputError):
            found = _on_mesh(model, result, accuracy, all_ranks, journal, mesh)
            if model.domain.comm.bcast(found is not None and _stands_in(found)):
                return found, meshes[n:]
    return _on_mesh(model, result, accuracy, all_ranks, journal, None), []


def _stands_in(found: Findings) -> bool:
    changes = (c.mechanism.escape.action / c.action - 1 for c in found.channels if c.action)
    return not found.incomplete and max(map(abs, changes)) < SADDLES.agreement


def _on_mesh(
    model: Model,
    result: Transition,
    accuracy: Accuracy,
    all_ranks: bool,
    journal: Journal,
    mesh: MeshDescription | None,
) -> Findings | None:
    """None on the ranks that take no part."""
    comm, legs = model.domain.comm, result.legs
    cells = (mesh or model.domain.layout).cell_count
    domain = place(model.domain, ranks_for(model, cells, [], all_ranks), mesh)
    period, first = period_of(model, result), result.path.at(result.times[0])
    steps = boundary_steps(model, period) if period else 0
    discrete = discretise_forced(Equations(model), domain, [], [first], period)
    rivals = [o for o in result.others if o.action < NETWORK.rival * legs[o.number].action]
    last = rows_between(result.path, len(result.times) - 1, len(result.times))
    given = [LegGuess.of(leg) for leg in (*legs, *rivals)], last
    placed, found = interpolated(comm, given, spaces_on(discrete)), None
    with in_step(comm):
        if discrete and placed:
            accuracy = (
                accuracy
                if discrete.is_sde
                else replace(on_each_mesh(accuracy), stands_in=bool(mesh))
            )
            climbs, end = placed[0], placed[1].array[0]
            if period:
                ends = np.array([discrete.state(first), end])
                return forced_channels(discrete, climbs, ends, steps, accuracy, journal)
            reach = SADDLES.other_mesh if mesh else NETWORK.reach
            found = Routes(discrete, climbs, len(legs), end, accuracy, journal, reach).collect()
    return found


@dataclass(frozen=True)
class _Outline:
    """What every rank knows of the findings."""

    links: list[Link]
    actions: list[float | None]  # the transition's, for its legs
    counts: list[int]
    doubts: list[float]  # what unverified images could add to the logarithm of each rate
    checks: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: list[str]

    @classmethod
    def of(cls, found: Findings) -> "_Outline":
        channels = found.channels
        checks = dict.fromkeys(name for c in channels for name in c.mechanism.checks)
        outline = cls(
            [Link(c.origin, c.target, c.mechanism.escape) for c in channels],
            [c.action for c in channels],
            [c.count for c in channels],
            [math.log(max(c.met / c.count, 1)) for c in channels],
            tuple(checks),
            tuple(found.notes),
            found.warnings,
        )
        # A leg keeps the transition's action, and that of another way is now better than its.
        own = (
            replace(c.mechanism.escape, action=c.action or c.mechanism.escape.action)
            for c in channels
        )
        return replace(outline, links=[outline.counted(*pair) for pair in enumerate(own)])

    def counted(self, n: int, escape: Escape) -> Link:
        """The link `n`, if each of its mirror images has the rate `escape`."""
        escape = replace(escape.times(self.counts[n]), error=escape.error + self.doubts[n])
        return replace(self.links[n], escape=escape)


def _shares(links: list[Link], legs: int, accuracy: Accuracy) -> list[Accuracy]:
    """What each link must meet. One that matters less to the mean time may be rougher."""
    if not accuracy.epsilon:
        return [accuracy] * len(links)
    tolerance = accuracy.tolerance
    weights = log_changes(links, legs, accuracy.epsilon, [tolerance] * len(links)) / tolerance
    loosest, roots = max(MESHES.loosest, tolerance), np.sqrt(weights)
    with np.errstate(divide="ignore"):
        return [
            replace(accuracy, tolerance=min(t, loosest)) for t in tolerance / (roots * roots.sum())
        ]
