"""The mirror images of a path."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from ..algebra.discretisation import Discretisation
from ..dynamics.flow import Flow
from ..dynamics.shifts import Move, moved
from ..runtime.parallel import bounds
from ..stepping.native import Tape

_ALIKE = 0.02


def images(flow: Flow, path: np.ndarray, theta: np.ndarray, end: np.ndarray) -> list[Move]:
    """The maps that take a climb to other climbs of the same action between the same states.

    Reflections of the domain, and signs and swaps of the fields, are tried. One counts if it keeps
    both parts of the Hamiltonian along the `path`, a few states with their momenta `theta`.
    """
    metric, ends = flow.metric, np.array([path[0], end])
    parts, size = _hamiltonian(flow, path, theta), metric.norm(path[-1] - path[0])
    found: list[tuple[Move, np.ndarray]] = [(lambda rows: rows, path)]
    for move in _candidates(flow.discrete):
        if (metric.norm(move(ends) - ends) > _ALIKE * size).any():
            continue
        image = move(path)
        if all(metric.norm(image - other).max() > _ALIKE * size for _, other in found):
            gaps = np.abs(_hamiltonian(flow, image, move(theta)) - parts)
            if gaps.max() < _ALIKE * np.abs(parts).max():
                found.append((move, image))
    return [move for move, _ in found]


def _candidates(discrete: Discretisation) -> Iterator[Move]:
    count, field_of = discrete.count, discrete.field_of
    flips = list(itertools.product((1, -1), repeat=count)) if count <= 6 else [(1,) * count]
    for rearrange in _swaps(discrete) if discrete.is_sde else _reflections(discrete):
        for flip in flips:
            yield functools.partial(_flipped, rearrange, np.array(flip)[field_of])


def _flipped(rearrange: Move, signs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return rearrange(rows) * signs


def _swaps(discrete: Discretisation) -> Iterator[Move]:
    order = np.arange(discrete.size)
    rings = [np.roll(way, k) for way in (order, order[::-1]) for k in order]
    for swap in itertools.permutations(order) if discrete.count <= 4 else rings:
        yield functools.partial(np.take, indices=swap, axis=1)


def _reflections(discrete: Discretisation) -> Iterator[Move]:
    low, high = bounds(discrete.comm, discrete.mesh.geometry.x)
    middle, periodic = (low + high) / 2, discrete.domain.layout.periodic
    walled = [axis for axis, wraps in enumerate(periodic) if not wraps]
    for axes in itertools.permutations(walled):
        if not np.allclose((high - low)[list(axes)], (high - low)[walled], atol=0):
            continue
        for flips in itertools.product((1, -1), repeat=len(walled)):
            matrix = np.eye(3)
            matrix[walled] = np.array(flips)[:, None] * np.eye(3)[list(axes)]
            yield moved(discrete.space, functools.partial(_turned, matrix, middle))


def _turned(matrix: np.ndarray, middle: np.ndarray, x: np.ndarray) -> np.ndarray:
    return middle + (x - middle) @ matrix.T


def _hamiltonian(flow: Flow, path: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """⟨θ, b⟩ and ½‖σ*θ‖² at each state."""
    stepper, equations, drift = flow.template, flow.discrete.equations, flow.drift
    path, theta = np.ascontiguousarray(path), np.ascontiguousarray(theta)
    tapes = {equations.u: Tape(path, step=1), equations.multiplier: Tape(theta, step=1)}
    kernels = [stepper.kernel(form, tapes, j) for j, form in enumerate(equations.noise_adjoints)]
    z, parts = np.zeros(stepper.control_size), []
    for n, (u, momentum) in enumerate(zip(path, theta)):
        shares = [k.assemble(c.size, 0.0, n) for k, c in zip(kernels, stepper.controls)]
        stepper.colour(z, shares, transpose=True)
        parts.append([momentum[drift.free] @ drift(u), z @ z * stepper.dt / 2])
    return flow.metric.sum(np.array(parts))
