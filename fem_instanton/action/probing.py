"""Finite pushes on the noise-free run, which give a search its scale in any units."""

import numpy as np

from ..runtime.parallel import norm
from ..stepping.sweeps import Sweeps
from .penalties import Penalty

_AIM = 0.06  # of the miss: a unit moves the end noticeably, and nearly linearly
_RANGE = 1e-3, 0.3  # of that share, within which a trial will do
_RAISE, _RAISES = 30, 12  # which span the 18 decades that units may differ by
_LOWER, _LOWERINGS = 3, 100  # more gently, as a model that saturates hides how far off it is


def steady_push(sweeps: Sweeps) -> np.ndarray:
    """A noise of norm 1, random in space and constant in time."""
    profile = np.random.default_rng(sweeps.comm.rank).standard_normal(sweeps.z.shape[1])
    push = np.tile(profile, (sweeps.steps, 1))
    return push / norm(sweeps.comm, push)


def noise_unit(sweeps: Sweeps, penalty: Penalty, miss: float) -> float:
    """The norm of a noise that moves the end by a small part of `miss`, or 0 if none moves it.

    The sweeps hold the noise-free run, before and after.
    """
    free = sweeps.path[-1].copy()
    push = sweeps.adjoint(penalty.gradient(free) / (-penalty.weight * miss))
    gain = norm(sweeps.comm, push)
    if 0 < gain < np.inf:
        push, size = push / gain, _AIM * miss / gain
    else:  # the end is flat at zero noise, like x³
        push, size = steady_push(sweeps), 1.0

    def moved(size: float) -> float:
        sound = sweeps.forward(size * push)
        return penalty.distance(sweeps.path[-1], free) / miss if sound else np.inf

    # The linear estimate is far off where the gain is rounding error, or the model saturates.
    share = moved(size)
    for _ in range(_RAISES):
        if share > _RANGE[0]:
            break
        share = moved(size := _RAISE * size)
    if share == 0:
        size = 0.0
    for _ in range(_LOWERINGS):
        if share < _RANGE[1]:
            break
        share = moved(size := size / _LOWER)
    sweeps.forward(0 * push)
    return size
