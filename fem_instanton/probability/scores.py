"""How far a state has come along a transition's path."""

import itertools

import numpy as np

from ..action.penalties import EventPenalty
from ..dynamics.flow import Flow
from ..dynamics.shifts import shifted
from ..runtime.parallel import bounds
from .options import IMAGES
from .splitting import Score
from .symmetries import Symmetries, at_rest

_KNOTS = 48  # along an SDE's path; a field, whose score costs more, has a third
_SHIFTS = 24  # copies along a ring, which are then nearer than a droplet is wide
_ARRIVED = 0.95  # of the path's length


def progress(flow: Flow, path: np.ndarray, event: EventPenalty | None) -> Score:
    """The share of the length of `path` up to its nearest point, or that of an image of it.

    It is infinite where the `event` has happened, or else near the end of the path.
    """
    metric = flow.metric
    way = np.append(0, np.cumsum(metric.norm(np.diff(path, axis=0))))
    count = _KNOTS if flow.discrete.is_sde else _KNOTS // 3
    marks = np.unique(np.searchsorted(way, np.linspace(0, way[-1], count + 1)))
    end = at_rest(flow.discrete, [path[0], path[-1]])[1]
    images = Symmetries(flow, path[0], end).images(path[marks], end).onward
    near = IMAGES.alike * metric.norm(path[-1] - path[0])
    copies = _shifted(flow, [image for image in images if metric.norm(image[0] - path[0]) < near])
    starts = np.vstack([copy[:-1] for copy in copies]) - path[0]
    chords = np.vstack([np.diff(copy, axis=0) for copy in copies])
    shares = way[marks] / way[-1]
    first, span = (np.tile(values, len(copies)) for values in (shares[:-1], np.diff(shares)))
    weighed = (np.vstack([starts, chords]) * metric.weights).T.copy()
    squares, lengths, overlaps = (
        metric.dot(*pair) for pair in ((starts, starts), (chords, chords), (starts, chords))
    )
    lowest = np.where(first == 0, -np.inf, 0)  # behind the start, the score goes on falling
    happened = test_of(event, path[0]) if event else None

    def score(rows: np.ndarray) -> np.ndarray:
        dots = (rows - path[0]) @ weighed
        along = dots[:, len(starts) :] - overlaps
        steps = (along / lengths).clip(lowest, 1)
        gaps = squares - 2 * dots[:, : len(starts)] + steps * (steps * lengths - 2 * along)
        nearest = gaps.argmin(1)
        scores = first[nearest] + span[nearest] * steps[np.arange(len(rows)), nearest]
        scores[happened(rows) if happened else scores >= _ARRIVED] = np.inf
        return scores

    return score


def _shifted(flow: Flow, copies: list[np.ndarray]) -> list[np.ndarray]:
    """With their shifts along the periodic directions in which the ends look the same."""
    discrete, ends = flow.discrete, copies[0][[0, -1]]
    low, high = bounds(discrete.comm, discrete.mesh.geometry.x)
    lengths, size = high - low, flow.metric.norm(ends[1] - ends[0])
    axes = np.flatnonzero(discrete.domain.layout.periodic).tolist()
    for axis in axes:
        distances = np.linspace(0, lengths[axis], _SHIFTS // len(axes) ** 2, endpoint=False)[1:]
        moves = [shifted(discrete.space, distance * np.eye(3)[axis]) for distance in distances]
        if flow.metric.norm(moves[len(moves) // 2](ends[:1]) - ends[0]).max() < IMAGES.alike * size:
            copies = copies + [move(copy) for move, copy in itertools.product(moves, copies)]
    return copies


def test_of(event: EventPenalty, u: np.ndarray) -> Score:
    if not event.is_linear:
        return lambda rows: np.array([event.residual(row) >= 0 for row in rows])
    slope, excess = event.slope(u), event.residual(u)
    return lambda rows: (rows - u) @ slope + excess >= 0
