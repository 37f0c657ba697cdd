"""Runs and distances for the checks of a path, which take all their scales from that path."""

import numpy as np

from ..stepping.stepper import Stepper
from ..stepping.sweeps import Sweeps

_STEPS = 8  # of each sweep
_NEWTON_TOLERANCE = 1e-7  # far under any defect that counts
_STIRRED = 0.1  # the least that a field counts for, against the way that the noise takes others
_ROUNDING = 1e-9  # of the longest way: a field that moves less, and gets no noise, is at rest
_BENDS = (
    0.12,
    0.4,
)  # about rate · dt: under the first a run's step doubles, over the second it halves
_STILL = 1e-9  # of the way: a step that moves less has no bend to go by
_ARRIVED = 0.3, 0.02  # of a run's own distance, or of the way: an attractor holds what is so near
_PATIENCE = 30  # times the duration of the leg
_SWEEPS = 4000  # which take a weakly damped run through some hundred turns


class Replay:
    """The fully implicit scheme of `stepper`, with distances in units of the way of a `climb`."""

    def __init__(self, stepper: Stepper, times: np.ndarray, climb: np.ndarray) -> None:
        self.discrete, self._stepper, self._start = stepper.discrete, stepper, climb[0]
        self._sweeps: dict[int, Sweeps] = {}
        self._dt = float(np.median(np.diff(times))) if len(times) > 1 else times[0]
        owned, fields = self.discrete.owned, np.flatnonzero(self.discrete.evolving)
        volumes = (self.discrete.field_of[:owned, None] == fields) * self.discrete.volumes[:, None]
        self._weights = volumes / self.discrete.comm.allreduce(volumes.sum(0))
        ways, stirred = self._sizes(climb - climb[0]).max(0), self._sizes(self._response())
        ratio = (ways[stirred > 0] / stirred[stirred > 0]).max(initial=0)
        self._units = np.maximum(
            np.maximum(ways, _STIRRED * ratio * stirred), _ROUNDING * ways.max()
        )
        self._units *= self.norm(climb - climb[0]).max()

    def _means(self, rows: np.ndarray) -> np.ndarray:
        return self.discrete.comm.allreduce(rows[..., : self.discrete.owned] @ self._weights)

    def _sizes(self, rows: np.ndarray) -> np.ndarray:
        return np.sqrt(self._means(rows**2))

    def _response(self) -> np.ndarray:
        """That of the start to a random noise."""
        if self.run(self._start, _STEPS * self._dt) is None:
            return 0 * self._start
        sweeps, random = self._sweeps[_STEPS], np.random.default_rng(self.discrete.comm.rank)
        return np.nan_to_num(sweeps.tangent(random.standard_normal(sweeps.z.shape))[0])

    def norm(self, rows: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._sizes(rows) / self._units, axis=-1)

    def _shapes(self, rows: np.ndarray) -> np.ndarray:
        """Each field's mean and standard deviation, which no shift in space changes."""
        means = self._means(rows)
        spreads = np.sqrt(np.abs(self._means(rows**2) - means**2))
        return np.hstack([means / self._units, spreads / self._units])

    def distance(self, u: np.ndarray, states: np.ndarray, anywhere: bool) -> float:
        """To the nearest of `states`, or if they may sit `anywhere`, to the shape of one."""
        if anywhere:
            return np.linalg.norm(self._shapes(states) - self._shapes(u[None]), axis=1).min()
        return self.norm(states - u).min()

    def run(
        self,
        u: np.ndarray,
        duration: float,
        z: np.ndarray | float = 0.0,
        steps: int = _STEPS,
        time: float = 0.0,
    ) -> np.ndarray | None:
        """The states under one whitened noise `z` for the whole `duration`; None on a failure."""
        if steps not in self._sweeps:
            self._sweeps[steps] = Sweeps(self._stepper, self._start, steps)
        sweeps = self._sweeps[steps]
        assert sweeps.newton
        sweeps.start, sweeps.newton.c.tolerance = u, _NEWTON_TOLERANCE
        sweeps.schedule(time + np.linspace(0, duration, steps + 1))
        return (
            sweeps.path.copy() if sweeps.forward(z / steps**0.5 + np.zeros_like(sweeps.z)) else None
        )

    def arrives(self, u: np.ndarray, states: np.ndarray, anywhere: bool, duration: float) -> bool:
        """Whether the noise-free run from `u` comes to `states`, in not many times `duration`."""
        near = max(_ARRIVED[0] * self.distance(u, states, anywhere), _ARRIVED[1])
        dt, left = self._dt, _PATIENCE * duration
        for _ in range(_SWEEPS):
            run = self.run(u, _STEPS * dt)
            bend = np.inf if run is None else self._bend(run)
            if run is None or bend > _BENDS[1]:
                dt /= 2
                if dt < _STILL * self._dt:
                    break
                continue
            if any(self.distance(state, states, anywhere) < near for state in run[2::2]):
                return True
            u, left = run[-1], left - _STEPS * dt
            if left < 0:
                break
            dt *= 2 if bend < _BENDS[0] else 1
        return False

    def _bend(self, run: np.ndarray) -> float:
        """After the first steps, in which the scheme damps what is too quick to matter."""
        moves = np.diff(run[2:], axis=0)
        return self.norm(np.diff(moves, axis=0)).sum() / (self.norm(moves).sum() + _STILL)
