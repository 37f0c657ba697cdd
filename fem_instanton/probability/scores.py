"""How far a state has come along a transition's path."""

import itertools
from collections.abc import Callable

import numpy as np

from ..action.penalties import EventPenalty
from ..domains.interpolation import in_time
from ..dynamics.flow import Flow
from ..dynamics.shifts import shifted
from ..runtime.parallel import bounds
from ..stepping.native import loop, pointer
from .options import IMAGES
from .splitting import Score
from .symmetries import Symmetries, at_rest

_SDE_CHORDS, _FIELD_CHORDS = 48, 16  # along the path; a field's score costs more
_SHIFTS = 24  # copies along a ring, which are then nearer than a droplet is wide
_ARRIVED = 0.95  # of the path's length
_BLUR = 0.1  # of a chord: so much of its middle may be ignored in finding the nearest
_HOME = 1 / 3  # of the distance to the end: a state within it is nearer to the start


def progress(flow: Flow, path: np.ndarray, event: EventPenalty | None) -> Score:
    """The share of the length of `path` up to its nearest point, or that of an image of it.

    That point is sought on the chord whose middle is nearest, of chords that are equally long.
    The score is infinite where the `event` has happened, or else near the end of the path.
    """
    metric = flow.metric
    way = np.append(0, np.cumsum(metric.norm(np.diff(path, axis=0))))
    way, moved = np.unique(way, return_index=True)
    count = _SDE_CHORDS if flow.discrete.is_sde else _FIELD_CHORDS
    knots = in_time(way, path[moved], np.linspace(0, way[-1], count + 1))
    end = at_rest(flow.discrete, [path[0], path[-1]])[1]
    images = Symmetries(flow, path[0], end).images(knots, end).onward
    near = IMAGES.alike * metric.norm(path[-1] - path[0])
    copies = _shifted(flow, [image for image in images if metric.norm(image[0] - path[0]) < near])
    chords = np.vstack([np.diff(copy, axis=0) for copy in copies])
    middles = np.vstack([copy[:-1] for copy in copies]) + chords / 2 - path[0]
    nearest_to = _nearest_of(middles, metric.weights, _BLUR * way[-1] / count)
    slopes = chords * metric.weights / metric.dot(chords, chords)[:, None]
    offsets = 0.5 - np.vecdot(slopes, middles)
    places = np.tile(np.arange(count), len(copies))
    lowest = np.where(places == 0, -np.inf, 0)  # behind the start, the score goes on falling
    happened = test_of(event, path[0]) if event else None

    def score(rows: np.ndarray) -> np.ndarray:
        nearest = nearest_to(moves := rows - path[0])
        along = np.vecdot(moves, slopes[nearest]) + offsets[nearest]
        scores = (places[nearest] + along.clip(lowest[nearest], 1)) / count
        scores[happened(rows) if happened else scores >= _ARRIVED] = np.inf
        return scores

    return score


def _nearest_of(
    points: np.ndarray, weights: np.ndarray, blur: float
) -> Callable[[np.ndarray], np.ndarray]:
    """The map from rows to the number of each one's nearest point, if those may move by `blur`.

    Smooth points then span a few dimensions, which Gram and Schmidt's method finds with pivots.
    """
    rest, basis = points.copy(), []
    while (squares := rest**2 @ weights).max() > blur**2:
        direction = rest[squares.argmax()] / np.sqrt(squares.max())
        basis.append(direction * weights)
        rest -= np.outer(rest @ basis[-1], direction)
    project = np.array(basis)
    coordinates = project @ points.T

    def nearest(rows: np.ndarray) -> np.ndarray:
        found = np.empty(len(rows), np.int32)
        arrays = map(pointer, (np.ascontiguousarray(rows), project, coordinates, found))
        loop().lib.nearest(*rows.shape, *coordinates.shape, *arrays)
        return found

    return nearest


def arrival(flow: Flow, path: np.ndarray, event: EventPenalty | None) -> Score:
    """A score that is infinite where `progress` is, and cheaper, as it tells nothing else."""
    if event:
        happened = test_of(event, path[0])
        return lambda rows: np.where(happened(rows), np.inf, 0)
    along, home = progress(flow, path, None), _HOME * flow.metric.norm(path[-1] - path[0])

    def score(rows: np.ndarray) -> np.ndarray:
        scores, away = np.zeros(len(rows)), flow.metric.norm(rows - path[0]) > home
        if away.any():
            scores[away] = along(rows[away])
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
