"""Transitions with exact answers, from seeds: ./run python benchmarks/battery.py [N [FIRST]]

For dx = −(D + A) ∇U dt + √ε σ dW, with σσᵀ = D and A antisymmetric, the barrier is twice the rise
of U, also where D is singular, and the mean time is Eyring and Kramers's. The other answers come
from quadrature, a Lyapunov equation, `gradient_fields.py` or `forced.py`. It fails if an answer is
false, or if the battery as a whole falls short of what docs/verification.md claims.
"""

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import forced
import gradient_fields
import numpy as np
import ufl
from dolfinx import fem
from gradient_fields import Case
from harness import write_section
from scipy import integrate, linalg, optimize

import fem_instanton as fi

SELF = MPI.COMM_SELF
type Random = np.random.Generator


def spread(random: Random, low: float, high: float, size: int | None = None) -> np.ndarray:
    return np.exp(random.uniform(np.log(low), np.log(high), size))


class System:
    """An SDE in random units of time and of each variable. `x` is in units of 1."""

    def __init__(self, random: Random, size: int) -> None:
        self.domain = fi.interval(0, 1, cells=1, comm=SELF)
        space = fem.functionspace(self.domain.mesh, ("DG", 0, (size,)))
        self.state, self.test = fem.Function(space), ufl.TestFunction(space)
        wild = random.random() < 0.5
        self.units = spread(random, 1e-6, 1e6, size) if wild else np.ones(size)
        self.time = float(spread(random, 1e-6, 1e6)) if wild else 1.0
        self.x = ufl.variable(ufl.elem_div(self.state, self.constant(self.units)))

    def constant(self, value: object) -> fem.Constant:
        """Unlike a literal, it lets all cases of a size share their compiled forms."""
        return fem.Constant(self.domain.mesh, np.array(value, float))

    def model(self, drift: ufl.core.expr.Expr, sigma: ufl.core.expr.Expr) -> fi.Model:
        eta = fi.scalar_noise(self.domain, components=sigma.ufl_shape[1])
        test, time = ufl.elem_mult(self.test, self.constant(self.units)), self.constant(self.time)
        return fi.Model(
            self.state,
            drift=ufl.dot(drift, test) / time * self.domain.dx,
            forcing=ufl.dot(sigma * eta, test) / ufl.sqrt(time) * self.domain.dx,
        )

    def descending(self, random: Random, potential: ufl.core.expr.Expr, singular: bool) -> fi.Model:
        size = len(self.units)
        sigma = linalg.qr(random.normal(size=(size, size)))[0] * random.uniform(0.6, 1.4, size)
        turn = np.triu(
            random.uniform(0.4, 1, (size, size)) * random.choice([-1, 1], (size, size)), 1
        )
        if singular:
            sigma[:, -1] = 0
        mobility = sigma @ sigma.T + (turn - turn.T) * (singular or random.random() < 0.7)
        self.mobility = mobility
        drift = -self.constant(mobility) * ufl.diff(potential, self.x)
        return self.model(drift, self.constant(sigma))

    def case(
        self,
        model: fi.Model,
        start: object,
        end: object,
        barrier: float,
        factor: float | None = None,
    ) -> Case:
        end = end if isinstance(end, fi.Event) else self.units * end
        return Case(model, self.units * start, end, barrier, factor and factor * self.time)


def valley(random: Random) -> Case:
    """A tilted double well along a curved valley, with walls up to 1,000 times as stiff."""
    size = int(random.integers(1, 7))
    system, tilt = System(random, size), random.uniform(-0.3, 0.3)
    stiffness, bends = (
        spread(random, 1, random.choice([5, 1e3]), size),
        random.uniform(-0.5, 0.5, size),
    )
    x, k, c = system.x, system.constant(stiffness), system.constant(bends)
    potential = (x[0] ** 2 - 1) ** 2 / 4 + system.constant(tilt) * x[0]
    potential += sum(k[i] * (x[i] - c[i] * x[0] ** 2) ** 2 / 2 for i in range(1, size))
    model = system.descending(random, potential, singular=size > 1 and random.random() < 0.5)
    roots = np.sort(np.roots([1, 0, -1, tilt]).real)
    heights = (roots**2 - 1) ** 2 / 4 + tilt * roots
    start, end = ([root, *(bends[1:] * root**2)] for root in roots[[0, 2]] * 1.02)
    curvatures, straighten = 3 * roots**2 - 1, np.eye(size)
    straighten[1:, 0] = -2 * bends[1:] * roots[1]
    hessian = straighten.T @ np.diag([curvatures[1], *stiffness[1:]]) @ straighten
    rate = gradient_fields.growth(-system.mobility @ hessian)
    factor = 2 * np.pi / rate * (-curvatures[1] / curvatures[0]) ** 0.5
    return system.case(model, start, end, 2 * (heights[1] - heights[0]), factor)


def two_channels(random: Random) -> Case:
    """Two passes of unlike height on either side of a hill."""
    system, (ring, wells, tilt) = (
        System(random, 2),
        random.uniform([0.5, 0.3, -0.15], [2, 0.8, 0.15]),
    )

    def potential(x: object, a: object, b: object, c: object) -> object:
        return a * (x[0] ** 2 + x[1] ** 2 - 1) ** 2 + b * x[1] ** 2 + c * x[1]

    form = potential(system.x, *map(system.constant, (ring, wells, tilt)))
    floor = optimize.minimize(potential, [-1, 0], (ring, wells, tilt), tol=1e-12).fun
    ridge = np.linspace(-1.5, 1.5, 300_001)
    lowest = potential([0, ridge], ring, wells, tilt).min()
    model = system.descending(random, form, singular=False)
    return system.case(model, [-1, 0], [1, 0], 2 * (lowest - floor))


def staircase(random: Random) -> Case:
    """Two or three barriers in a row, with a noise that depends on the place."""
    system, tilt, swell = System(random, 1), random.uniform(-0.5, 0.8), random.uniform(0, 0.5)
    x, count = system.x[0], int(random.integers(2, 4))
    drift, sigma = system.constant(tilt) - ufl.sin(x), 1 + system.constant(swell) * ufl.cos(x / 3)
    model = system.model(ufl.as_vector([drift]), ufl.as_matrix([[sigma]]))

    def slope(x: float) -> float:
        return 2 * max(np.sin(x) - tilt, 0) / (1 + swell * np.cos(x / 3)) ** 2

    first, last = np.arcsin(tilt), np.arcsin(tilt) + 2 * np.pi * count
    return system.case(model, [first], [last], integrate.quad(slope, first, last, limit=200)[0])


def cycles(random: Random) -> Case:
    """Between rest and a limit cycle, over an unstable cycle."""
    system, inner, outer = System(random, 2), random.uniform(0.3, 1), random.uniform(1.5, 2.5)
    turn, outward = random.uniform(1, 4), random.random() < 0.5
    (a, b, omega), (x, y) = map(system.constant, (inner, outer, turn)), system.x
    growth = (x * x + y * y - a) * (b - x * x - y * y)
    drift = ufl.as_vector([growth * x - omega * y, growth * y + omega * x])
    limits, ends = (0, inner) if outward else (outer, inner), [[0.1, 0], [outer**0.5, 0]]
    barrier = integrate.quad(lambda s: (inner - s) * (outer - s), *limits)[0]
    model = system.model(drift, system.constant(np.eye(2)))
    return system.case(model, *(ends if outward else ends[::-1]), barrier)


def threshold(random: Random) -> Case:
    """A linear system, with one noise, up to a level of a linear observable."""
    size = int(random.integers(2, 6))
    system, sigma, probe = (
        System(random, size),
        random.normal(size=(size, 1)),
        random.normal(size=size),
    )
    matrix = np.triu(random.normal(size=(size, size)), 1) - np.diag(spread(random, 0.1, 30, size))
    model = system.model(system.constant(matrix) * system.x, system.constant(sigma))
    variance = probe @ linalg.solve_continuous_lyapunov(matrix, -sigma @ sigma.T) @ probe
    event = fi.Event(ufl.dot(system.constant(probe), system.x), threshold=1)
    return system.case(model, np.zeros(size), event, 0.5 / variance)


def field(random: Random) -> Case:
    """u_t = u_xx + u (1 − u)(u − a) + η, in random units."""
    a, length, periodic = random.uniform(0.2, 0.5), random.uniform(4, 22), random.random() < 0.3
    degree, (metre, second, volt) = int(random.integers(1, 3)), spread(random, 1e-4, 1e4, 3)
    cells = int(length * random.uniform(3, 5) / degree) + 4
    domain = fi.interval(0, length * metre, cells=cells, periodic=periodic, comm=SELF)
    space = fem.functionspace(domain.mesh, ("Lagrange", degree))
    state, v = fem.Function(space), ufl.TestFunction(space)
    A, L, T, V = (fem.Constant(domain.mesh, value) for value in (a, metre, second, volt))
    u, eta = state / V, fi.white_noise(domain)
    drift = V / T * (u * (1 - u) * (u - A) * v - L**2 * u.dx(0) * v.dx(0)) * domain.dx
    model = fi.Model(state, drift=drift, forcing=V * ufl.sqrt(L / T) * eta * v * domain.dx)
    halves = 1 + periodic
    return Case(model, 0, volt, 2 * halves * _saddle_energy(a, length / halves))


def _saddle_energy(a: float, length: float) -> float:
    """That of the monotone solution with no flux, along which W(u) − u_x²/2 is a constant."""
    well = np.polynomial.Polynomial([0, 0, a / 2, -(1 + a) / 3, 1 / 4])
    if length <= np.pi / (a * (1 - a)) ** 0.5:
        return length * well(a)

    def along(level: float, power: float) -> float:
        r = np.sort((well - level).roots().real)

        def integrand(angle: float) -> float:
            u = r[1] + (r[2] - r[1]) * np.sin(angle) ** 2
            slope = (u - r[0]) * (u - r[1]) * (r[2] - u) * (r[3] - u) / 2
            return slope**power * (r[2] - r[1]) * np.sin(2 * angle)

        return integrate.quad(integrand, 0, np.pi / 2, limit=200)[0]

    limits = np.log([1e-13, 1 - 1e-6])
    level = well(a) * np.exp(
        optimize.brentq(lambda s: along(well(a) * np.exp(s), -0.5) - length, *limits)
    )
    return along(level, 0.5) + level * length


FAMILIES: list[Callable[[Random], Case]] = [
    *(valley, field, two_channels, valley, threshold),
    *(valley, field, staircase, cycles, valley),
]


CASES = [*FAMILIES * 5, *gradient_fields.cases(), *forced.cases()]
RIGHT = 0.01  # the error of the action up to which an answer is right
RARITY = 10  # barrier/ε, at which the mean time is compared


@dataclass(frozen=True)
class Judged:
    """`outcome` is right, rough, false or no answer. Errors are relative, each with its bar.

    A rough answer is further off than `RIGHT`, and its own error bar says so.
    """

    outcome: str
    line: str
    action: tuple[float, float] | None = None
    time: tuple[float, float] | None = None


def judge(seed: int, times: bool = True) -> Judged:
    build, began = CASES[seed % len(CASES)], time.process_time()
    case = build(np.random.default_rng(seed))
    name = case.remark or build.__name__

    def figures(error: tuple[float, float]) -> str:
        return f"{error[0]:+7.2%} (bar {error[1]:.2%}) {time.process_time() - began:5.1f} s"

    with warnings.catch_warnings(action="ignore", category=fi.ResultWarning):
        try:
            result = fi.transition(
                case.model, start=case.start, end=case.end, period=case.period, progress=False
            )
        except fi.Error as error:
            return Judged("no answer", f"{name}: {error}")
        action = result.action / case.barrier - 1, result.action_error / case.barrier
        line = f"{name:<34} {figures(action)}"
        if not (result.converged and result.reached):
            return Judged("no answer", f"{line} {result.verdict}")
        outcome = "right" if abs(action[0]) <= RIGHT else "false" if _is_false(*action) else "rough"
        if not (times and case.factor):
            return Judged(outcome, line, action)
        try:
            law = fi.rate(case.model, result, tolerance=0.05, progress=False)
        except fi.Error as error:
            return Judged("no answer", f"{line} {error}", action)
    low, high = np.log(law.interval(case.barrier / RARITY)) - np.log(case.factor) - RARITY
    mean = (low + high) / 2, (high - low) / 2
    line += f"; time {figures(mean)}"
    return Judged("false" if _is_false(*mean) else outcome, line, action, mean)


def _is_false(error: float, bar: float) -> bool:
    return abs(error) > max(RIGHT, 2 * bar)


def summary(judged: list[Judged]) -> tuple[list[str], bool]:
    """Sentences, and whether none is false, 95 % are right, and the bars are honest."""
    counts = Counter(case.outcome for case in judged)
    lines = [", ".join(f"{counts[k]} {k}" for k in ("right", "rough", "no answer", "false"))]
    sound = not counts["false"] and counts["right"] >= 0.95 * len(judged)
    for name in ("action", "time"):
        if pairs := [pair for case in judged if (pair := getattr(case, name))]:
            errors, bars = np.abs(pairs).T
            covered, width = np.mean(errors <= bars), np.median(bars / errors)
            lines.append(
                f"For the {name}, {covered:.0%} of {len(pairs)} bars cover the truth; the median "
                f"bar is {width:.1f} times its error; the largest error is {errors.max():.2%}"
            )
            sound &= covered >= 0.9 and width <= 5
    return lines, bool(sound)


def run(seeds: range) -> list[Judged]:
    """Shared out over the ranks. Collective."""
    world, judged = MPI.COMM_WORLD, []
    for seed in seeds[world.rank :: world.size]:
        judged.append(judge(seed))
        print(f"{seed:4} {judged[-1].outcome:<10} {judged[-1].line}", flush=True)
    return world.allreduce(judged)


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[1:]), *(len(CASES), 0)[len(sys.argv) - 1 :]]
    lines, sound = summary(run(range(first, first + count)))
    if MPI.COMM_WORLD.rank == 0:
        print(*lines, sep="\n")
        if not sys.argv[1:]:
            write_section("battery", [f"- {line}." for line in lines])
    sys.exit(not sound)
