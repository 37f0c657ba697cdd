"""The determinant of Gaussian fluctuations about an instanton, without its matrix.

With A = Π λ f'' Π, it gives −½ log det(I − A): from the leading eigenvalues, and from random
probes for the rest. Under multiplicative noise A is not of trace class. The part X of it that
pairs the noise with the state is causal, and so has no trace in the Itô sense; leaving that out
is the Carleman–Fredholm determinant with the trace term of Schorlepp and Grafke (2025).
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..action.curvature import eigensolver, run
from ..dynamics.linear import Scales
from ..runtime.errors import SolverError
from ..runtime.parallel import Comm, dot, norm
from ..stepping.stepper import Stepper
from ..stepping.sweeps import Sweeps
from .options import CONFIDENCE, DETERMINANTS
from .probes import common_probes


class NoMinimumError(SolverError):
    """A path is stationary, but has cheaper neighbours, and so adds nothing to a rate."""


@dataclass(frozen=True)
class Response:
    """A noise `dz`, A dz, and a vector whose product with dz is ⟨dz, X dz⟩. All three add."""

    dz: np.ndarray
    image: np.ndarray
    causal: np.ndarray

    def __add__(self, other: "Response") -> "Response":
        return Response(self.dz + other.dz, self.image + other.image, self.causal + other.causal)

    def traces(self, comm: Comm) -> np.ndarray:
        """For a random dz, estimates of tr (A − X) and of tr A²."""
        first = dot(comm, self.dz, self.image - self.causal)
        return np.array([first, dot(comm, self.image, self.image)])


class Fluctuations:
    """A about the path that `sweeps` hold, for an observable f with this `slope` at its end.

    `bend` gives the change of the slope. Π projects out f', and the noises in `flat`.
    """

    def __init__(
        self,
        sweeps: Sweeps,
        slope: np.ndarray,
        bend: Callable[[np.ndarray], np.ndarray] | None = None,
        flat: Sequence[np.ndarray] = (),
    ) -> None:
        self.sweeps, self.comm, self._bend = sweeps, sweeps.comm, bend
        self.normal, self.size = sweeps.adjoint(slope.copy(), keep=True), norm(self.comm, sweeps.z)
        self.multiplier = self.size / norm(self.comm, self.normal)
        self.removed: list[np.ndarray] = []
        for direction in (self.normal, *flat):
            self.remove(direction)

    def remove(self, direction: np.ndarray) -> float:
        """Project out one more noise. Returns the length of what is new in it."""
        length = norm(self.comm, new := self.project(direction))
        self.removed.append(new / length)
        return length

    def project(self, dz: np.ndarray, more: Sequence[np.ndarray] = ()) -> np.ndarray:
        for direction in (*self.removed, *more):
            dz = dz - dot(self.comm, dz, direction) * direction
        return dz

    def _second(self, du: np.ndarray) -> np.ndarray:
        end = self._bend(du) if self._bend else np.zeros(self.sweeps.discrete.owned)
        return self.multiplier * self.sweeps.second_adjoint(end, None)

    def product(self, dz: np.ndarray) -> np.ndarray:
        return self.project(self._second(self.sweeps.tangent(self.project(dz), keep=True)[0]))

    def response(self, dz: np.ndarray) -> Response:
        du = self.sweeps.tangent(dz, keep=True)[0]
        image = self._second(du)
        if self.sweeps.discrete.model.forms.additive:
            return Response(dz, self.project(image), np.zeros_like(dz))
        self.sweeps.forget_noise_tangent()  # which takes half of X away
        return Response(dz, self.project(image), 2 * (image - self._second(du)))

    def probed(self, probe: np.ndarray) -> Response:
        return self.response(self.project(probe))

    def momentum(self) -> np.ndarray:
        return -self.multiplier * self.sweeps.momentum()


@dataclass(frozen=True)
class Determinant:
    """`log` is −½ log det(I − A), of which `tail` is not from the leading `eigenvalues`."""

    log: float
    tail: float
    error: float
    eigenvalues: np.ndarray
    eigenvectors: list[np.ndarray]


def determinant(
    a: Fluctuations,
    tolerance: float,
    most: int,
    fewest: int = 16,
    effort: int = 1,
    rough: bool = False,
) -> Determinant:
    """The eigenvalues grow in number, up to `most`, until the error is within `tolerance`.

    After that the probes do, up to `effort` times as many. Eigenvalues may be `rough` if only the
    determinant is wanted, whose error is the square of their residuals.
    """
    count, total = fewest, a.comm.allreduce(a.sweeps.z.size)
    few = DETERMINANTS.sde_probes if a.sweeps.discrete.is_sde else DETERMINANTS.field_probes
    while True:
        count = min(count, most, total)
        residual = DETERMINANTS.eigenvalue_share * tolerance / count
        values, vectors = _leading(a, count, residual**0.5 if rough else residual)
        probes = 0 if count == total else max(count, few)
        tail, error = _tail(a, vectors, abs(values[-1]), probes)
        if count == most and (more := repeats(error, tolerance, effort)) > 1:
            tail, error = _tail(a, vectors, abs(values[-1]), more * probes)
        if error <= tolerance or count == most:
            return Determinant(tail - 0.5 * np.log1p(-values).sum(), tail, error, values, vectors)
        # A doubling cuts the error by about as much as it does the last eigenvalue.
        cut = max(abs(values[count // 2 - 1]) / (abs(values[-1]) + 1e-300), 2)
        count <<= int(np.clip(np.log(error / tolerance) / np.log(cut), 1, DETERMINANTS.doublings))


def paired_logs(a: Fluctuations, tolerance: float) -> np.ndarray:
    """Samples of −½ log det(I − A), each of which has nearly the same error on any mesh."""
    count = DETERMINANTS.paired_eigenvalues
    values, vectors = _leading(a, count, DETERMINANTS.eigenvalue_share * tolerance / count)
    probes = itertools.islice(common_probes(a.sweeps), DETERMINANTS.field_probes)
    traces = np.array([a.probed(a.project(probe, vectors)).traces(a.comm) for probe in probes])
    return _tail(a, vectors, 0, 0)[0] - 0.5 * np.log1p(-values).sum() + traces @ [1 / 2, 1 / 4]


def _leading(a: Fluctuations, count: int, residual: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """The largest eigenvalues, and their vectors."""
    shape = a.sweeps.z.shape
    eps = eigensolver(a.comm, a.product, shape, "prefactor_")
    eps.setDimensions(count, min(2 * count + 1, a.comm.allreduce(a.sweeps.z.size)))
    eps.setTolerances(residual, DETERMINANTS.restarts)
    run(eps)
    if eps.getConverged() < count:
        raise SolverError(f"SLEPc found only {eps.getConverged()} of {count} eigenvalues.")
    values, vectors, vector = np.zeros(count), [], eps.getOperators()[0].createVecRight()
    for i in range(count):
        values[i] = eps.getEigenpair(i, vector).real
        vectors.append(a.project(vector.array.reshape(shape)))
    eps.destroy()
    _require_minimum(1 - values.max())
    return values, vectors


def signs(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return 2.0 * random.integers(2, size=shape) - 1


def repeats(error: float, tolerance: float, most: int) -> int:
    """How many times the samples it takes to bring their `error` within `tolerance`."""
    return math.ceil(min((error / tolerance) ** 2, most))


def half_width(*samples: np.ndarray) -> float:
    """That of the confidence interval for the sum of some independent samples' means.

    Student's t has the degrees of freedom of Welch and Satterthwaite.
    """
    from scipy.special import stdtrit  # SciPy would be a third of every start-up

    variances = np.array([sample.var(ddof=1) / len(sample) for sample in samples])
    if not (total := variances.sum()):
        return 0.0
    degrees = 1 / sum((v / total) ** 2 / (len(s) - 1) for v, s in zip(variances, samples))
    return float(stdtrit(degrees, (1 + CONFIDENCE) / 2) * total**0.5)


def _tail(
    a: Fluctuations, leading: list[np.ndarray], largest: float, probes: int
) -> tuple[float, float]:
    """What the eigenvalues past the `leading` ones add to the logarithm, and the error of that.

    They are at most `largest` in size, but can fall as slowly as 1/k. For them
    −log det(I − A) ≈ tr A + ½ tr A², and random probes give both traces (Hutchinson).
    """
    forms, known = a.sweeps.discrete.model.forms, 0.0
    if not forms.additive:  # X has no trace in all, so the rest has minus that of these
        known = -sum(dot(a.comm, v, a.response(v).causal) for v in (*a.removed, *leading)) / 2
        if forms.calculus == "stratonovich":
            known += _stratonovich(a)
    if not probes:
        return known, 0.0
    random, shape = np.random.default_rng(a.comm.rank), a.sweeps.z.shape
    traces = [
        a.probed(a.project(signs(random, shape), leading)).traces(a.comm) for _ in range(probes)
    ]
    first, second = np.transpose(traces)
    logs = first / 2 + second / 4
    error = half_width(logs) + largest * second.mean() / 6
    return known + float(logs.mean()), float(error)


def _stratonovich(a: Fluctuations) -> float:
    """∫ ⟨θ, ½ σ'σ⟩ dt. That drift is the second-order effect of a noise within one short step."""
    sweeps, discrete, theta = a.sweeps, a.sweeps.discrete, a.momentum()
    short = DETERMINANTS.short_step / Scales(discrete, discrete.jacobian(sweeps.start)).rate
    step = Sweeps(Stepper(discrete, "linear", short, sweeps.start, sweeps.stepper), sweeps.start, 1)
    amplitude = DETERMINANTS.push * a.size * (sweeps.dts.sum() / short) ** 0.5
    random, (change, weighed), total = (
        np.random.default_rng(a.comm.rank),
        discrete.mass.createVecs(),
        0.0,
    )
    for n, dt in enumerate(sweeps.dts):
        step.start, step.times = (
            sweeps.path[n : n + 2].mean(0),
            sweeps.times[n] + np.array([dt / 2] * 2),
        )
        push, change.array[:] = amplitude * signs(random, step.z.shape), 0
        for sign, weight in ((1, 0.5), (-1, 0.5), (0, -1)):
            step.forward(sign * push)
            change.array[:] += weight * (step.path[-1] - step.start)[: discrete.owned]
        discrete.mass.mult(change, weighed)
        total += dt * theta[n, : discrete.owned] @ weighed.array
    return a.comm.allreduce(total) / (amplitude**2 * short)


def _require_minimum(curvature: float) -> None:
    if curvature < -DETERMINANTS.zero:
        raise NoMinimumError(
            f"The action has a negative direction (curvature {curvature:.3g}), so this path is a "
            "saddle and no instanton. Solve again from another guess."
        )
    if curvature < DETERMINANTS.zero:
        raise SolverError(
            f"The action has a zero mode (curvature {curvature:.2g}): a symmetry or a bifurcation "
            "makes a family of instantons, and the Gaussian prefactor does not apply."
        )
