"""A transition of a pattern that moves: sought in its own frame, and seen from the user's."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from ..action.findings import digest
from ..action.trajectory import Trajectory
from ..algebra.discretisation import discretise
from ..algebra.equations import Equations
from ..checks.symmetry import optimal_noise
from ..domains.fields import fields, with_ghosts
from ..domains.interpolation import Probe, in_time
from ..dynamics.attractors import Attractor, TravellingWave
from ..dynamics.freezing import OPTIONS as FREEZING
from ..dynamics.freezing import comoving_frame, droplet_frame, is_advected, is_pattern
from ..dynamics.landscape import Landscape, survey
from ..dynamics.placed import Placed, at_home, placed
from ..dynamics.tracking import EdgeTracker
from ..placement.meshes import is_large
from ..results.series import Series, as_series
from ..results.transition import Leg, Transition
from ..runtime.parallel import bounds, in_step
from ..series.frames import Frames, is_uniform
from ..statement.model import Model
from ..statement.moving import MovingFrame, can_move, sine
from ..stepping.stepper import Stepper
from .options import EXITS
from .request import Request
from .seeds import seeds

_TOGETHER = 16  # rows whose points are looked for at once, as each search has a fixed cost


def frozen(request: Request) -> tuple[MovingFrame | None, Request]:
    """The frame that suits a request, if any, and the request in it. Collective."""
    model, comm = request.model, request.model.domain.comm
    possible = any(model.domain.layout.periodic) and model.forms.autonomous and can_move(model)
    # On a large mesh the look at the start would cost as much as the search on coarse ones.
    if request.level or not possible or is_large(model):
        return None, request
    here, frame, ends, travels = placed(model, *request.states), None, [], False
    with in_step(comm):
        if here and (_varies(here) or is_advected(here.discrete, np.mean(here.states, 0))):
            land = survey(here.discrete, here.states[0], here.states[1])
            if land.goal and (frame := _frame(land)):
                ends = [land.home.state, land.goal.state]
                if isinstance(land.goal, TravellingWave) and frame.reserves.any():
                    ends[1], travels = land.goal.facing(land.basins.flow, ends[0]), True
    if not (frame := comm.bcast(frame)):
        return None, request
    states = at_home(model, here, [0, 1], ends)
    inner, travels = frame.applied(model), comm.bcast(travels)
    return frame, Request(inner, states.at(0), states.at(1), request.tolerance, end_travels=travels)


def _frame(land: Landscape) -> MovingFrame | None:
    if not isinstance(goal := land.goal, Attractor):
        return None
    if is_pattern(land.basins.flow, land.home.state):
        return comoving_frame(land, goal)

    def droplet() -> np.ndarray | None:
        tracker = EdgeTracker(land.basins, land.home)
        for seed in seeds(tracker, goal.state, land.fluctuations)[:1]:
            for edge in tracker.edges(seed.bracket(tracker, goal.state), EXITS.wave_rounds):
                return None if edge.at_rest else edge.orbit.states[-1]
        return None

    return droplet_frame(land, goal, droplet) if land.home.at_rest and goal.at_rest else None


def _varies(here: Placed) -> bool:
    """A uniform state stays so where there is a symmetry, and then only its edge can move."""
    discrete, u = here.discrete, here.state[: here.discrete.owned]
    ranges = (
        bounds(discrete.comm, u[discrete.field_of[: len(u)] == f]) for f in range(discrete.count)
    )
    return any(not np.isclose(low, high, atol=0) for low, high in ranges)


def in_own_frame(model: Model, result: Transition) -> tuple[Model, Transition]:
    """Both in the frame in which the transition was found."""
    if result.comoving and result.origin.frame:
        return result.origin.frame.applied(model), result.comoving
    return model, result


def thawed(model: Model, frame: MovingFrame, inner: Transition) -> Transition:
    """The transition `inner`, which was found in `frame`, in the model's own. Collective."""
    motion = _Motion(model, frame, inner.path)
    path, theta = motion.turned(inner.path), motion.turned(inner.theta)
    noises = {name: motion.shifted(noise) for name, noise in inner.noise.items()}
    whole = Trajectory(path, _noises(model, path, theta, inner) if frame.spin else dict(noises))

    travels = frame.moves and _starts_as_a_pattern(inner.path)  # or else its edge alone does

    def leg(leg: Leg, motion: _Motion, climb: Trajectory) -> Leg:
        assert leg.edge
        edge = Series(leg.path.space, leg.path.times[-1:], leg.edge.x.array[None], leg.path.names)
        return replace(
            leg,
            path=as_series(climb.path),
            noise={name: as_series(noise) for name, noise in climb.noises.items()},
            edge=motion.turned(edge).at(edge.times[0]),
            start_kind=TravellingWave.kind if travels and not leg.number else leg.start_kind,
        )

    def rival(other: Leg) -> Leg:
        own = _Motion(model, frame, other.path)
        noises: dict[str, Frames] = {name: own.shifted(eta) for name, eta in other.noise.items()}
        return leg(other, own, Trajectory(own.turned(other.path), noises))

    spans = (inner.times.searchsorted(own.path.times[[0, -1]]) for own in inner.legs)
    return replace(
        inner,
        path=path,
        theta=theta,
        noise={name: as_series(noise) for name, noise in whole.noises.items()},
        target=motion.turned(inner.target) if inner.target else None,
        legs=tuple(
            leg(own, motion, whole.part(range(*span))) for own, span in zip(inner.legs, spans)
        ),
        others=() if frame.spin else tuple(map(rival, inner.others)),  # which have no momentum
        comoving=inner,
        origin=replace(inner.origin, signature=digest(model), frame=frame),
    )


def _starts_as_a_pattern(path: Series) -> bool:
    """Whether a field varies at first, by a noticeable part of its range on the whole path."""

    def spread(values: np.ndarray) -> float:
        low, high = bounds(path.comm, values.ravel())
        return float(high - low)

    parts = (path.array[:, np.unique(field.dofs)] for field in fields(path.space))
    return any(spread(rows[0]) > FREEZING.flat * spread(rows) for rows in parts)


def _noises(model: Model, path: Series, theta: Series, inner: Transition) -> dict[str, Frames]:
    """σ*θ, as a noise may turn with the phase in any way. Each step keeps its action."""
    discrete = discretise(Equations(model), model.domain, states=[path.at(0)])
    assert discrete
    stepper = Stepper(discrete, "implicit", 1.0, path.array[0])
    z = optimal_noise(stepper, (path.array[1:] + path.array[:-1]) / 2, theta.array)
    spent = discrete.comm.allreduce(np.einsum("ni,ni->n", z, z)) / 2
    z *= np.sqrt(np.diff(inner.action_spent) / np.where(spent > 0, spent, 1))[:, None]
    return Trajectory.of(stepper, path.times, path.array, z).noises


class _Motion:
    """That of `frame` along a `path` in it."""

    def __init__(self, model: Model, frame: MovingFrame, path: Series) -> None:
        self._frame, self._times = frame, path.times
        speeds = np.tile(frame.velocity, (len(path.times), 1))
        for axis in np.flatnonzero(frame.reserves).tolist():
            forms = frame.overlaps(model, axis, ufl.TestFunction(model.state.function_space))
            shares = (fem.assemble_vector(fem.form(form)).array for form in forms)  # ghosts' too
            overlaps = (path.comm.allreduce(path.array @ share) for share in shares)
            speeds[:, axis] += frame.reserves[axis] * sine(*overlaps)
        steps = np.diff(path.times)[:, None] * (speeds[1:] + speeds[:-1]) / 2
        self._places = np.cumsum(np.vstack([np.zeros(3), steps]), axis=0)

    def shifted(self, series: Series) -> Series:
        if is_uniform(series):
            return series
        rows = _shifted(series, in_time(self._times, self._places, series.times))
        return Series(
            series.space, series.times, rows, series.names, series.signed, series.boundary
        )

    def turned(self, states: Series) -> Series:
        """Shifted, and with the frame's phase too."""
        states = self.shifted(states)
        rows, parts = states.array, fields(states.space)
        turn = np.exp(1j * self._frame.spin * states.times)[:, None, None]
        for a, b in ((parts[a].dofs, parts[b].dofs) for a, b in self._frame.pairs.tolist()):
            values = turn * (rows[:, a] + 1j * rows[:, b])
            rows[:, a], rows[:, b] = values.real, values.imag
        return states


def _shifted(series: Series, offsets: np.ndarray) -> np.ndarray:
    """Each row, moved by its own offset."""
    mesh, comm, out = series.space.mesh, series.comm, np.zeros_like(series.array)
    low, high = bounds(comm, mesh.geometry.x)
    axes, parts = np.flatnonzero(offsets.any(axis=0)), fields(series.space)
    for element in dict.fromkeys(field.element for field in parts):
        alike = [field for field in parts if field.element == element]  # whose nodes are the same
        x, (_, cells, nodes) = alike[0].coordinates(), alike[0].representatives
        for first in range(0, len(out), _TOGETHER):
            block = slice(first, first + _TOGETHER)
            count = len(rows := series.array[block])
            points = x - offsets[block, None]
            points[..., axes] = low[axes] + (points - low)[..., axes] % (high - low)[axes]
            values = np.zeros((count, count * len(x)))
            probe = Probe(comm, mesh, points.reshape(-1, 3))
            for field in alike:
                probe.evaluate(field, rows, values, np.arange(values.shape[1]))
                own = np.einsum("rrp->rp", values.reshape(count, count, len(x)))
                out[block, field.dofs[cells, nodes]] = own
    return with_ghosts(series.space, out)
