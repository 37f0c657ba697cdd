"""Periodic orbits of the forcing, by multiple shooting, and their Floquet exponents.

Under a slow forcing, the multipliers of a period span hundreds of decades. So nothing here
multiplies a whole period out.
"""

from dataclasses import dataclass

import numpy as np

from ...algebra.krylov import gmres
from ...runtime.errors import SolverError
from ...stepping.sweeps import Sweeps
from ..metric import TINY, Metric
from ..orbits import Orbit
from .options import OPTIONS
from .stroboscope import Stroboscope


def periodic_orbit(strobe: Stroboscope, guess: Orbit, rate: float = 0.0) -> Orbit | None:
    """That near a `guess`, which runs leave at about the `rate`. None if Newton's method fails."""
    discrete, metric, count = strobe.flow.discrete, strobe.flow.metric, 1
    while rate * strobe.period > count * OPTIONS.piece_folds and count < strobe.steps:
        count *= 2
    length, owned = strobe.steps // count, discrete.owned
    pieces, units = [strobe.sweeps(length) for _ in range(count)], metric.scales[discrete.field_of]

    def gaps(starts: np.ndarray) -> np.ndarray | None:
        for number, (sweeps, u) in enumerate(zip(pieces, starts)):
            if not strobe.begin(sweeps, u, number * length).forward(np.zeros_like(sweeps.z)):
                return None
        ends, starts = (np.array([sweeps.path[n] for sweeps in pieces]) for n in (-1, 0))
        return np.roll(ends, 1, axis=0) - starts

    def spread(rows: np.ndarray) -> np.ndarray:
        whole = np.pad(rows, ((0, 0), (0, discrete.size - owned))) * units
        whole[:, discrete.fixed] = 0
        return np.array([discrete.with_ghosts(row) for row in whole])

    def product(rows: np.ndarray) -> np.ndarray:
        ends = np.array([_carried(sweeps, du) for sweeps, du in zip(pieces, spread(rows))])
        return rows - np.roll(ends / units, 1, axis=0)[:, :owned]

    first = starts = guess.at(strobe.times[:-1:length])
    left, iterations = gaps(starts), count + OPTIONS.krylov_steps
    for _ in range(OPTIONS.newton_steps):
        if left is None or metric.peak(starts - first) > OPTIONS.reach:
            break
        if metric.peak(left) < OPTIONS.tolerance:
            rows = [*(sweeps.path[:-1] for sweeps in pieces), pieces[0].path[:1]]
            return Orbit(strobe.times, np.vstack(rows))
        right, size = (left / units)[:, :owned], metric.norm(left).sum()
        step = spread(gmres(discrete.comm, product, right, OPTIONS.krylov_tolerance, iterations))
        for share in OPTIONS.dampings:
            left = gaps(starts + share * step)
            if left is not None and metric.norm(left).sum() < size:
                break
        starts = starts + share * step
    return None


def _carried(sweeps: Sweeps, du: np.ndarray) -> np.ndarray:
    return sweeps.tangent(np.zeros_like(sweeps.z), start=du)[0]


@dataclass(frozen=True)
class Floquet:
    """The leading exponents' real parts, apart from `neutral` ones, and directions at the phase 0.

    The first direction is a Floquet vector; each further one is orthogonal to those before it.
    """

    exponents: np.ndarray
    directions: np.ndarray
    neutral: bool


def floquet(strobe: Stroboscope, orbit: Orbit) -> Floquet:
    """By orthogonal iteration along the orbit (Benettin et al., 1980)."""
    discrete, metric = strobe.flow.discrete, strobe.flow.metric
    free = discrete.evolving[discrete.field_of] & ~np.isin(np.arange(discrete.size), discrete.fixed)
    count = min(OPTIONS.exponents, discrete.comm.allreduce(int(free[: discrete.owned].sum())))
    random = np.random.default_rng(discrete.comm.rank).standard_normal((count, discrete.size))
    rows = np.array(
        [discrete.with_ghosts(row * free * metric.scales[discrete.field_of]) for row in random]
    )
    steps, last = (
        max(strobe.steps, OPTIONS.first_segments * OPTIONS.segment),
        np.full(count, np.inf),
    )
    while True:
        time = steps * strobe.dt
        exponents = carry_along(strobe, orbit, rows, steps) / time
        moving = np.abs(exponents) * time > OPTIONS.neutral
        lead = abs(exponents[moving.argmax()])
        allowed = OPTIONS.settled * np.maximum(np.abs(exponents), lead)
        # Of an exponent that is clearly stable, only the leading one's size matters.
        doubtful = (np.abs(exponents - last) > allowed) & (np.maximum(exponents, last) > -2 * lead)
        settled = lead * time > OPTIONS.folds and not doubtful.any()
        if settled or steps > max(OPTIONS.patience * OPTIONS.segment, 2 * strobe.steps):
            return Floquet(exponents[moving], rows[moving], not moving.all())
        steps, last = 2 * steps, exponents


def carry_along(strobe: Stroboscope, orbit: Orbit, rows: np.ndarray, steps: int) -> np.ndarray:
    """Take `rows` from the phase 0 over so many `steps`, in place. Gives their e-folds."""
    folds = 0 * _orthonormalise(strobe.flow.metric, rows)
    for step in range(0, steps, OPTIONS.segment):
        count = min(OPTIONS.segment, steps - step)
        if not (sweeps := strobe.swept(orbit.states[step % strobe.steps], step, count)):
            raise SolverError("A run along a periodic orbit blew up.")
        rows[:] = [_carried(sweeps, du) for du in rows]
        folds += _orthonormalise(strobe.flow.metric, rows)
    return folds


def _orthonormalise(metric: Metric, rows: np.ndarray) -> np.ndarray:
    lengths = np.zeros(len(rows))
    for i, row in enumerate(rows):
        for _ in range(2):  # the second pass takes out the rounding of the first
            row -= metric.dot(rows[:i], row) @ rows[:i]
        lengths[i] = metric.norm(row) + TINY
        row /= lengths[i]
    return np.log(lengths)
