"""The Lagrangian of an instanton, as a function of the model's data.

    L = ∫ ½‖η‖² + mass(φ'; θ) − drift(φ; θ) − forcing(φ, η; θ) dt + the terms of the two ends

is stationary in φ, η and θ. So the least action has the same derivative by any parameter as L has
with those three held fixed (the envelope theorem), and that takes no solve.

The ends of a climb are steady states, which move with the parameter. Their terms are the rest of
the integral, over the infinite times in which θ decays by the linearised equation.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..action.penalties import EventPenalty, TargetPenalty
from ..action.trajectory import Trajectory
from ..algebra.discretisation import Discretisation
from ..domains.fields import with_ghosts
from ..dynamics.linear import Drift
from ..series.frames import Frames
from ..statement import integrals
from ..statement.ends import Event, Target
from ..statement.problem import Conditions

_NEUTRAL = 0.02  # over a climb's duration: a slower mode is a symmetry's or a conservation law's


@dataclass(frozen=True)
class Piece:
    """A whole path of `solve`, or one climb of a transition.

    Attributes:
        home: The steady state that it leaves, if any. `saddle` is that which it approaches.
        last: Whether the end condition applies to it.
        free: Whether its horizon is, so that its noise is scaled to make up for its end miss.
    """

    trajectory: Trajectory
    theta: Frames
    action: float
    multiplier: float | None = None
    home: Frames | None = None
    saddle: Frames | None = None
    last: bool = True
    free: bool = False


@dataclass(frozen=True)
class _Node:
    """One term of the quadrature. `theta` includes its weight."""

    time: float
    state: np.ndarray
    theta: np.ndarray
    noises: list[np.ndarray] = field(default_factory=list)


@dataclass(frozen=True)
class _Tie:
    """The term mass(start − state; theta), which holds a state at the start, or at the target."""

    time: float
    state: np.ndarray
    theta: np.ndarray
    to_target: bool = False


class Lagrangian:
    """That of one piece, on the mesh of `discrete`, without the terms that hold no parameter."""

    def __init__(
        self, discrete: Discretisation, piece: Piece, ends: Conditions, end: Target | Event | None
    ) -> None:
        self._base, self._ends, self._end = discrete, ends, end if piece.last else None
        self._times, self._path = piece.trajectory.path.times, piece.trajectory.path.array
        self._noises = [noise.array for noise in piece.trajectory.noises.values()]
        self._theta, self._multiplier = piece.theta.array, piece.multiplier or 0.0
        self._tails: list[_Node] = []
        self._ties: list[_Tie] = []
        if piece.free:
            self._scale_like_the_noise(piece)
        (first, last), T = self._end_momenta(), self._times[-1]
        if not piece.free:
            self._ties.append(_Tie(0.0, self._path[0], -first))
        if isinstance(end, Target) and not end.penalty:
            self._ties.append(_Tie(T, self._path[-1], last, to_target=True))
        for rest, theta in ((piece.home, -first), (piece.saddle, last)):
            if rest:
                self._add_tail(rest.array[0], theta)

    def value(self, discrete: Discretisation, ends: Conditions) -> float:
        """With today's Constants, and the Functions, boundary values and `ends` of `discrete`."""
        rate, owned = discrete.form(discrete.equations.rate), discrete.owned
        local = -sum(
            node.theta[:owned] @ self._assembled(discrete, rate, node)[:owned]
            for node in self._nodes()
        )
        change, product = discrete.mass.createVecs()
        for step, theta in self._mass_terms(discrete, ends):
            change.array[:] = step[:owned]
            discrete.mass.mult(change, product)
            local += theta[:owned] @ product.array_r
        return discrete.comm.allreduce(float(local)) + self._end_term(discrete, ends)

    def gradient(self, function: fem.Function) -> np.ndarray:
        """By the values of a Function in the drift, the forcing, the mass or the observable."""
        discrete, equations = self._base, self._base.equations
        mass, total = discrete.model.forms.mass, np.zeros_like(discrete.function(function).x.array)

        def slope(form: ufl.Form) -> fem.Form | None:
            symbols = dict(zip(form.arguments(), (equations.multiplier, equations.du)))
            derivative = expand_derivatives(
                integrals.gradient(ufl.replace(form, symbols), function)
            )
            return None if derivative.empty() else discrete.form(derivative)

        if form := slope(equations.rate):
            for node in self._nodes():
                discrete.function(equations.multiplier).x.array[:] = node.theta
                total -= self._assembled(discrete, form, node)
        if mass is not None and (form := slope(mass)):
            for step, theta in self._mass_terms(discrete, self._ends):
                discrete.function(equations.multiplier).x.array[:] = theta
                discrete.function(equations.du).x.array[:] = step
                total += discrete.vector(form)
        if isinstance(self._end, Event) and (form := slope(self._ends.form)):
            last = _Node(self._times[-1], self._path[-1], self._theta[-1])
            total -= self._multiplier * self._assembled(discrete, form, last)
        return total

    def _nodes(self) -> Iterator[_Node]:
        for n, dt in enumerate(np.diff(self._times)):
            middle, noises = self._path[n : n + 2].mean(0), [eta[n] for eta in self._noises]
            yield _Node(self._times[n] + dt / 2, middle, dt * self._theta[n], noises)
        yield from self._tails

    def _mass_terms(
        self, discrete: Discretisation, ends: Conditions
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each change of the state, with the momentum that tests it."""
        for n, theta in enumerate(self._theta):
            before, after = (
                self._bounded(discrete, self._path[k], self._times[k]) for k in (n, n + 1)
            )
            yield after - before, theta
        for tie in self._ties:
            given = discrete.state(ends.target if tie.to_target else ends.start, tie.time)
            yield given - self._bounded(discrete, tie.state, tie.time), tie.theta

    def _end_term(self, discrete: Discretisation, ends: Conditions) -> float:
        end, T = self._end, self._times[-1]
        last = self._load(discrete, _Node(T, self._path[-1], self._theta[-1]))
        if isinstance(end, Event):
            observed = EventPenalty(discrete, ends.form, end.threshold, T).residual(last)
            return -self._multiplier * observed
        if end and end.penalty and ends.target:
            target = discrete.state(ends.target, T)
            miss = TargetPenalty(discrete, discrete.matrix(ends.form), target).miss(last)
            return end.penalty * miss**2 / 2
        return 0.0

    def _bounded(self, discrete: Discretisation, u: np.ndarray, time: float) -> np.ndarray:
        """`u`, moved by as much as the boundary values of `discrete` have."""
        if not discrete.model.forms.bcs:
            return u
        moved = u.copy()
        for sign, holder in ((-1, self._base), (1, discrete)):
            moved[holder.fixed] += sign * holder.boundary(np.array([time]))[0]
        return moved

    def _load(self, discrete: Discretisation, node: _Node) -> np.ndarray:
        equations, u = discrete.equations, self._bounded(discrete, node.state, node.time)
        discrete.function(equations.u).x.array[:], discrete.time.value = u, node.time
        for number, eta in enumerate(equations.etas):
            discrete.function(eta).x.array[:] = node.noises[number] if node.noises else 0
        return u

    def _assembled(self, discrete: Discretisation, form: fem.Form, node: _Node) -> np.ndarray:
        self._load(discrete, node)
        return discrete.vector(form)

    def neutralise(self, generators: list[ufl.Form]) -> None:
        """Take out the momentum along symmetries, which by Noether's theorem is all error.

        A parameter that changes a pattern's speed would multiply that error by the duration.
        """
        discrete, owned, nodes = self._base, self._base.owned, list(self._nodes())
        forms, dts = list(map(discrete.form, generators)), np.diff(self._times)
        changes = np.array(
            [[self._assembled(discrete, f, n)[:owned] for n in nodes] for f in forms]
        )
        thetas = np.array([node.theta[:owned] for node in nodes])
        directions = changes[:, : len(dts)] / discrete.volumes
        charges = discrete.comm.allreduce(np.einsum("gni,ni->g", changes, thetas))
        gram = np.einsum("gni,hni,n->gh", changes[:, : len(dts)], directions, dts)
        shares = np.linalg.lstsq(discrete.comm.allreduce(gram), charges)[0]
        theta = self._theta.copy()
        theta[:, :owned] -= np.tensordot(shares, directions, 1)
        self._theta = with_ghosts(discrete.space, theta)

    def _scale_like_the_noise(self, piece: Piece) -> None:
        """So that ∫ forcing(φ, η; θ) dt is twice the action again, as η = σ*θ requires."""
        discrete, owned = self._base, self._base.owned
        forcing = discrete.form(discrete.model.forms.forcing)
        work = sum(
            node.theta[:owned] @ self._assembled(discrete, forcing, node)[:owned]
            for node in self._nodes()
        )
        factor = 2 * piece.action / discrete.comm.allreduce(work)
        self._theta = factor * self._theta
        if piece.home and isinstance(
            self._end, Event
        ):  # that much more noise gets that much further
            self._path = self._path[0] + factor * (self._path - self._path[0])

    def _end_momenta(self) -> tuple[np.ndarray, np.ndarray]:
        """θ at both ends, from the middles of the steps."""
        theta, dts = self._theta, np.diff(self._times)
        if len(theta) == 1:
            return theta[0], theta[0]
        first, last = (
            theta[end] + (theta[end] - theta[inner]) * dts[end] / (dts[end] + dts[inner])
            for end, inner in ((0, 1), (-1, -2))
        )
        return first, last

    def _add_tail(self, rest: np.ndarray, theta: np.ndarray) -> None:
        """The term mass(δ rest; theta), for the shift δ rest of a steady state.

        That is −J⁻¹ δ drift, but along neutral modes it is the shift of the user's start, which
        sets the conserved quantities. A shifted resolvent tells the two parts apart.
        """
        drift, shift = Drift(self._base), _NEUTRAL / (self._times[-1] - self._times[0])
        with contextlib.closing(drift.resolvent(rest, shift)) as solver:

            def resolved(free: np.ndarray) -> np.ndarray:
                drift.mass.multTranspose(drift.vector(free), weighted := drift.vector(free))
                return solver(weighted.array_r, transpose=True)

            once = resolved(theta[drift.free])
            twice = resolved(once)
        self._tails.append(_Node(0.0, rest, drift.spread(once + shift * twice)))
        self._ties.append(_Tie(0.0, rest, drift.spread(shift**2 * twice)))
