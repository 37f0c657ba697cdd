"""Runs of a model, with or without noise, and the check that their time step resolves them."""

from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np

from ..algebra.blocks import Blocks, driven, rates
from ..algebra.discretisation import Discretisation
from ..domains.states import State
from ..placement.cleanup import petsc_cleanup
from ..results.series import Series
from ..runtime.errors import SolverError, counting, number, one_of, positive, seeded
from ..runtime.memory import require_memory
from ..runtime.parallel import in_step, warn
from ..statement.model import Model
from ..statement.problem import SCHEMES
from ..stepping.consistency import Projector
from ..stepping.schemes import stage_times
from ..stepping.stepper import Stepper
from ..stepping.sweeps import Sweeps
from .metric import TINY
from .placed import at_home, placed, require_model

_CHUNK = 1 << 21  # values on the tape at a time
_MARKS = 24  # states at which two time steps are compared
_WINDOW = 8  # steps for which two noisy runs are
_SKIP = 3  # marks from one such window to the next
_ALLOWED = 0.05  # of a field's range
_DOUBLED, _HALVED = (2, 0.5), (0.5, 1)  # a step's factor, and the share of the gap that is error
_FEWEST_DOUBLED = 4  # steps of a run that twice the step can be compared with
_STILL = 1e-6  # of a field's size: less motion than that may be rounding

type Noise = Callable[[tuple[int, int]], np.ndarray]


@petsc_cleanup()
def simulate(
    model: Model,
    start: State,
    *,
    T: float,
    steps: int,
    epsilon: float = 0.0,
    seed: int = 0,
    every: int = 1,
    scheme: str = "linear",
) -> Series:
    """Run the model from `start`: without noise, or in its calculus at the strength `epsilon`.

    Keeps the state at `every` so many steps, and the last; `.at(T)` gives that as a Function.
    A seed gives the same run again on the same number of ranks. If another time step changes the
    run by over 5 % of a field's range, there is a `ResultWarning`. Collective.
    """
    T, steps, every = positive("T", T), counting("steps", steps), counting("every", every)
    strength = positive("epsilon", epsilon) ** 0.5 if number("epsilon", epsilon) else 0.0
    scheme = require_model(model).forms.scheme(one_of("scheme", scheme, SCHEMES))
    kept_values = (steps // every + 1) * model.state.x.array.size
    cure = "Use fewer steps, or keep fewer of them with every=."
    require_memory(model.domain.comm, 16 * (steps + kept_values), f"A run of {steps} steps", cure)
    times = stage_times(scheme, np.linspace(0, T, steps + 1))
    here = placed(model, start, ito=strength > 0 and model.forms.calculus == "ito", times=times)
    kept, rows, error = sorted({*range(0, steps, every), steps}), [], None
    with in_step(model.domain.comm):
        if here:
            stepper = Stepper(here.discrete, scheme, T / steps, here.state)
            project = Projector(stepper, here.state)
            run = _Run(stepper, scheme, project(here.state), strength)
            random = seeded(seed, here.discrete.comm.rank)
            marks = sorted({2 * int(n) for n in np.linspace(0, steps // 2, _MARKS + 1)})
            states = run.states({*kept, *marks}, random.standard_normal if strength else None)
            rows, marked = [states[n] for n in kept], {n: states[n] for n in marks}
            rows = list(project.report(np.array(kept) / steps * T, np.array(rows)))
            error = run.noisy_error(marked, random) if strength else run.error(marked)
    if (error := model.domain.comm.bcast(error)) > _ALLOWED:
        size = f"by {error:.0%} of a field's range" if error < np.inf else "completely"
        warn(
            model.domain.comm,
            f"The time step {T / steps:.3g} does not resolve this run: half of it changes the run "
            f"{size}. Use more steps. If the run is chaotic, only its statistics can settle.",
        )
    return at_home(model, here, np.array(kept) / steps * T, rows)


def _march(
    stepper: Stepper, u: np.ndarray, steps: int, noise: Noise | None = None
) -> Iterator[np.ndarray]:
    """The state after each step. It is overwritten later, so copy what you keep."""
    discrete = stepper.discrete
    length = min(steps, max(1, _CHUNK // discrete.comm.allreduce(discrete.size, MPI.MAX)))
    sweeps = None
    for first in range(0, steps, length):
        if sweeps is None or steps - first < length:
            sweeps = Sweeps(stepper, u, min(length, steps - first))
        sweeps.start, sweeps.times = u, stepper.dt * (first + np.arange(sweeps.steps + 1))
        if not sweeps.forward((noise or np.zeros)((sweeps.steps, stepper.control_size))):
            raise sweeps.blow_up("The run" if noise else "The noise-free run")
        yield from sweeps.path[1:]
        u = sweeps.path[-1].copy()


def _constrained(
    discrete: Discretisation, strength: np.ndarray, sizes: np.ndarray, dt: float
) -> np.ndarray:
    """`sizes`, raised to those of the terms that cancel in a constraint or against a pressure."""
    masses = Blocks(discrete, discrete.mass).strength.diagonal()
    for p in np.flatnonzero(~discrete.evolving & (strength.diagonal() == 0)):
        tied = (strength[p] > 0) & discrete.evolving
        balanced = (strength[p] * sizes).max() / strength[p, tied]
        pushed = dt * strength[tied, p] * sizes[p] / masses[tied]
        sizes[tied] = np.maximum(balanced, pushed)
    return sizes


class _Run:
    def __init__(self, stepper: Stepper, scheme: str, start: np.ndarray, strength: float) -> None:
        self.stepper, self.scheme, self.start, self.strength = stepper, scheme, start, strength
        self.discrete, self.dt = stepper.discrete, stepper.dt

    def _stepper(self, factor: float = 1) -> Stepper:
        if factor == 1:
            return self.stepper
        return Stepper(self.discrete, self.scheme, factor * self.dt, self.start, self.stepper)

    def states(
        self, wanted: set[int], noise: Noise | None = None, factor: float = 1
    ) -> dict[int, np.ndarray]:
        """Those after the `wanted` numbers of steps, in a run with `factor` times the step."""
        scaled = noise and (lambda shape: self.strength * noise(shape))
        run = _march(self._stepper(factor), self.start, round(max(wanted) / factor), scaled)
        states = {int(n * factor): u.copy() for n, u in enumerate(run, 1) if n * factor in wanted}
        return {0: self.start} | states

    def error(self, marked: dict[int, np.ndarray]) -> float:
        """Twice the step gives a cheap estimate; half the step is asked only if that is large."""
        marked = marked if len(marked) > 1 else self.states({1})
        error = np.inf
        for factor, share in [_HALVED] if max(marked) < _FEWEST_DOUBLED else [_DOUBLED, _HALVED]:
            try:
                other = self.states(set(marked), factor=factor)
            except SolverError:
                continue
            gaps = np.array([self._gap(marked[n], other[n]) for n in marked])
            worst = np.maximum(np.sqrt(np.mean(gaps**2, axis=0)), gaps[-1])
            if (error := share * float((worst / self._ranges(marked)).max())) <= _ALLOWED:
                break
        return error

    def noisy_error(self, marked: dict[int, np.ndarray], random: np.random.Generator) -> float:
        """Whole noisy runs part for good reasons, so compare short ones, on one Brownian path."""
        coarse = Sweeps(self._stepper(), self.start, _WINDOW)
        fine, gaps = Sweeps(self._stepper(0.5), self.start, 2 * _WINDOW), []
        reached = dict(marked)
        for n in [n for n in marked if n + _WINDOW <= max(marked)][::_SKIP]:
            z = self.strength * random.standard_normal(fine.z.shape)
            for sweeps, noise in ((fine, z), (coarse, (z[::2] + z[1::2]) / 2**0.5)):
                sweeps.start = marked[n]
                sweeps.times = n * self.dt + sweeps.dt * np.arange(sweeps.steps + 1)
                if not sweeps.forward(noise):
                    return np.inf
            gaps.append(self._gap(coarse.path[-1], fine.path[-1]))
            reached[-1 - n] = fine.path[-1].copy()
        return float((np.mean(gaps, axis=0) / self._ranges(reached)).max()) if gaps else 0.0

    def _gap(self, u: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Each field's root mean square difference."""
        discrete = self.discrete
        owned, fields = discrete.owned, discrete.field_of[: discrete.owned]
        sums = [np.bincount(fields, w, discrete.count) for w in ((u - other)[:owned] ** 2, None)]
        return np.sqrt(np.divide(*discrete.comm.allreduce(np.array(sums)))) * discrete.evolving

    def _ranges(self, marked: dict[int, np.ndarray]) -> np.ndarray:
        """How far each field moves, or else a little of what rounding is relative to."""
        discrete, rows = self.discrete, np.array(list(marked.values()))
        strength = np.nan_to_num(Blocks(discrete, discrete.jacobian(rows[-1])).strength)
        sizes = _constrained(discrete, strength, discrete.sizes(np.abs(rows).max(0)), self.dt)
        sizes = driven(np.nan_to_num(rates(discrete, strength)), sizes, self.dt)
        return np.maximum(discrete.sizes(np.ptp(rows, axis=0)), _STILL * sizes) + TINY
