"""Fields that descend an energy E, with exact barriers and Eyring-Kramers times.

Where the noise matches the mobility, the barrier is twice the rise of E, and the rate is
λ/2π · √(det H₀ / |det H|) · exp(−barrier/ε) (Langer, 1969). The references come from Newton's
method in a cosine basis, which shares nothing with the finite elements. Each model is also restated
in ways that must not change its answer.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fem_instanton as fi

type Random = np.random.Generator

MODES = 96


@dataclass(frozen=True)
class Case:
    """The mean time is `factor` · exp(`barrier`/ε), where it is known."""

    model: fi.Model
    start: object
    end: object
    barrier: float
    factor: float | None = None
    remark: str = ""
    period: float | None = None


class Energy:
    """∫ W(u) plus a quadratic form with the Fourier `symbol`, on [0, `length`] with no flux."""

    def __init__(
        self,
        length: float,
        well: np.polynomial.Polynomial,
        symbol: Callable,
        conserved: bool = False,
    ) -> None:
        self.length, self.well, self.symbol = length, well, symbol
        self.k = np.pi * np.arange(MODES) / length
        self.x = (np.arange(3 * MODES) + 0.5) * length / (3 * MODES)
        self.dx = length / len(self.x)
        self.basis = np.cos(np.outer(self.x, self.k)) * np.sqrt((2 - (self.k == 0)) / length)
        self.free = slice(int(conserved), None)

    def __call__(self, c: np.ndarray) -> float:
        return self.symbol(self.k) @ c**2 / 2 + self.well(self.basis @ c).sum() * self.dx

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """That of the product with a function."""
        return self.basis.T @ (values[:, None] * self.basis) * self.dx

    def hessian(self, c: np.ndarray) -> np.ndarray:
        whole = np.diag(self.symbol(self.k)) + self.matrix(self.well.deriv(2)(self.basis @ c))
        return whole[self.free, self.free]

    def stationary(self, guess: np.ndarray, index: int) -> np.ndarray | None:
        c = self.basis.T @ (guess + 0 * self.x) * self.dx
        for _ in range(40):
            slope = (
                self.symbol(self.k) * c + self.basis.T @ self.well.deriv()(self.basis @ c) * self.dx
            )
            c[self.free] -= (step := np.linalg.solve(self.hessian(c), slope[self.free]))
            if np.abs(step).max() < 1e-11:
                return c if (np.linalg.eigvalsh(self.hessian(c)) < 0).sum() == index else None
        return None

    def lowest(self, guesses: list[np.ndarray], index: int) -> np.ndarray:
        found = (self.stationary(guess, index) for guess in guesses)
        return min((c for c in found if c is not None), key=self)

    def determinants(self, home: np.ndarray, saddle: np.ndarray) -> float:
        """√(|det H| / det H₀), with the modes beyond the basis to first order."""
        logs = [np.linalg.slogdet(self.hessian(c))[1] for c in (saddle, home)]
        means = [self.well.deriv(2)(self.basis @ c).mean() for c in (saddle, home)]
        tail = (1 / self.symbol(np.pi * np.arange(MODES, 10**6) / self.length)).sum()
        return np.exp((logs[0] - logs[1] + (means[0] - means[1]) * tail) / 2)


class Statement:
    """One of the ways to state a model on an interval: its mesh, element and units."""

    def __init__(self, random: Random, length: float, fields: int, way: str) -> None:
        degree = {"linear": 1, "cubic": 3}.get(way, 2)
        cells = int(length * {1: 4, 2: 1.2, 3: 0.7}[degree] + 5) * (10 if way == "fine" else 1)
        units = np.exp(random.uniform(-9, 9, 2 + fields)) if way == "units" else np.ones(2 + fields)
        self.metre, self.second, *self.units = units
        self.domain = fi.interval(0, length * self.metre, cells=cells, comm=MPI.COMM_SELF)
        space = fem.functionspace(self.domain.mesh, ("Lagrange", degree, (fields,)))
        self.state, scales = fem.Function(space), self.constant(self.units)
        self.fields = list(ufl.elem_div(self.state, scales))
        self.tests = list(ufl.elem_mult(ufl.TestFunction(space), scales))
        self._metre, self._second = self.constant(self.metre), self.constant(self.second)
        self.x = ufl.SpatialCoordinate(self.domain.mesh)[0] / self._metre

    def constant(self, value: object) -> fem.Constant:
        return fem.Constant(self.domain.mesh, np.array(value, float))

    def d(self, f: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return self._metre * f.dx(0)

    def model(self, drift: object, forcings: list[object], evolving: int | None = None) -> fi.Model:
        """The first fields are the `evolving` ones."""
        dx, eta = self.domain.dx(degree=8), fi.white_noise(self.domain, components=len(forcings))
        forcing = sum(f * noise for f, noise in zip(forcings, eta))
        mass = sum(u * v for u, v in zip(self.fields[:evolving], self.tests)) * dx
        return fi.Model(
            self.state,
            drift=drift / self._second * dx,
            forcing=forcing * ufl.sqrt(self._metre / self._second) * dx,
            mass=mass if evolving else None,
        )

    def values(self, *fields: float | Callable) -> list[Callable]:
        def value(f: float | Callable, unit: float) -> Callable:
            return lambda x: unit * (f(x[0] / self.metre) if callable(f) else f + 0 * x[0])

        return list(map(value, fields, self.units))


def growth(jacobian: np.ndarray) -> float:
    return np.linalg.eigvals(jacobian).real.max()


def bistable(random: Random, kind: str, way: str) -> Case:
    """From 0 to 1 in the well of u (u − 1)(u − a), over a uniform saddle or a droplet at a wall."""
    a, g, reach = random.uniform([0.25, 0.3, 0.5], [0.4, 1.5, 2])
    symbols = {
        "nonlocal": lambda k: k**2 + 0.03 * g * (k == 0),
        "fourth order": lambda k: k**2 + g * k**4,
        "screened": lambda k: k**2 + g * (reach * k) ** 2 / (1 + (reach * k) ** 2) / 4,
    }
    well = np.polynomial.Polynomial([0, 0, a / 2, -(1 + a) / 3, 1 / 4])
    length = random.uniform(2, 4) if random.random() < 0.3 else random.uniform(13, 17)
    energy = Energy(length, well, symbols.get(kind, np.square))
    droplets = [h / np.cosh(energy.x / w) ** 2 for h in (0.4, 0.55, 0.7) for w in (3, 4.5, 6)]
    home, saddle = np.zeros(MODES), energy.lowest([np.array(a), *droplets], 1)
    uniform, hessian, one = np.abs(saddle[1:]).max() < 1e-8, energy.hessian(saddle), np.eye(MODES)

    s = Statement(
        random, length, 1 if kind in ("plain", "mobility", "own mobility", "nonlocal") else 2, way
    )
    (u, *more), (v, *tests), d = s.fields, s.tests, s.d
    A, G, R, L = map(s.constant, (a, g, reach, length))
    reaction, ends, rates = u * (1 - u) * (u - A), (0, 1), [growth(-hessian)] * 2
    force = reaction * v - d(u) * d(v)
    if kind == "plain":
        model = s.model(force, [v])
    elif kind == "nonlocal":
        mean = fi.integral(u * s.domain.dx) / s.constant(length * s.metre)
        model = s.model(force - 0.03 * G * mean * v, [v])
    elif kind == "mobility":  # which depends on the place, and so tells the two walls apart
        m = 1 + G * s.x / L
        model = s.model(reaction * m * v - d(u) * d(m * v), [ufl.sqrt(m) * v])
        rates = [
            growth(-energy.matrix(1 + g * x / length) @ hessian) for x in (energy.x, energy.x[::-1])
        ]
    elif kind == "own mobility":  # under which white noise has no limit, and so no mean time
        m = 1 + G * u**2
        model, rates = s.model(reaction * m * v - d(u) * d(m * v), [ufl.sqrt(m) * v]), []
    else:
        (z,), (w,) = more, tests
        if kind == "auxiliary":
            model, ends = (
                s.model(z * v + (reaction - z) * w - d(u) * d(w), [v], 1),
                ([0, 0], [1, 0]),
            )
        elif kind == "fourth order":
            drift = force + G * d(z) * d(v) - z * w - d(u) * d(w)
            model, ends = s.model(drift, [v], 1), ([0, 0], [1, 0])
        elif kind == "screened":
            drift = force + G / 4 * (z - u) * v + (u - z) * w - R**2 * d(z) * d(w)
            model, ends = s.model(drift, [v], 1), ([0, 0], [1, 1])
        elif kind == "inertia":
            drift = z * v + (reaction - G * z) * w - d(u) * d(w)
            model, ends = s.model(drift, [ufl.sqrt(G) * w]), ([0, 0], [1, 0])
            rates = [growth(np.block([[0 * one, one], [-hessian, -g * one]]))] * 2
        else:  # a field that does not diffuse, tied to u by a spring
            drift = force + G * (z - u) * (v - R * w)
            model, ends = s.model(drift, [v, ufl.sqrt(R) * w]), ([0, 0], [1, 1])
            blocks = [[-hessian - g * one, g * one], [reach * g * one, -reach * g * one]]
            rates = [growth(np.block(blocks))] * 2
    factor = None
    if rates:
        factor = (
            2 * np.pi * s.second * energy.determinants(home, saddle) / sum(rates[: 2 - uniform])
        )
    start, end = (s.values(*np.atleast_1d(state)) for state in ends)
    second = _past_a_front(energy) if kind == "nonlocal" else 0.0
    factor = None if second else factor
    return Case(model, start, end, 2 * (energy(saddle) + second), factor, f"{kind}, {way}")


def _past_a_front(energy: Energy) -> float:
    """A feedback of the mean can pin the front. This is the energy that frees it, or else 0."""
    places = np.linspace(0, energy.length, 30)
    fronts = [1 / (1 + np.exp((energy.x - place) / 2**0.5)) for place in places]

    def of_index(index: int) -> list[np.ndarray]:
        found = (energy.stationary(front, index) for front in fronts)
        return [c for c in found if c is not None and np.abs(c[1:]).max() > 1e-6]

    if not (pinned := of_index(0)):
        return 0.0
    return energy(max(of_index(1), key=lambda c: c[0])) - energy(pinned[0])


def conserved(random: Random, kind: str, way: str) -> Case:
    """Cahn-Hilliard: a drop at a wall dissolves. The mobility is 1, or depends on the state."""
    length, mean, g = random.uniform([13, -0.66, 0.3], [16, -0.62, 0.8])
    energy = Energy(length, np.polynomial.Polynomial([1, 0, -2, 0, 1]) / 4, np.square, True)

    def with_mean(shape: np.ndarray) -> np.ndarray:
        return shape - shape.mean() + mean

    home = energy.lowest([with_mean(-np.tanh((energy.x - 2.5) / 2**0.5))], 0)
    drops = [with_mean(h / np.cosh(energy.x / w) ** 2) for h in (0.4, 0.7, 1) for w in (2, 3)]
    saddle = energy.lowest(drops, 1)
    s = Statement(random, length, 2, way)
    (c, mu), (v, w), d = s.fields, s.tests, s.d
    m = 1 if kind == "conserved" else 1 + s.constant(g) * c**2
    model = s.model(-m * d(mu) * d(v) + (c**3 - c - mu) * w + d(c) * d(w), [m**0.5 * d(v)], 1)
    rate = growth(-(energy.k[1:, None] ** 2) * energy.hessian(saddle))
    factor = 2 * np.pi * s.second * energy.determinants(home, saddle) / rate
    drop = s.values(lambda x: np.interp(x, energy.x, energy.basis @ home), 0)
    barrier = 2 * (energy(saddle) - energy(home))
    timed = kind == "conserved" and way != "fine"  # where `rate` would take too long
    return Case(
        model, drop, s.values(mean, 0), barrier, factor if timed else None, f"{kind}, {way}"
    )


def spot(random: Random, speed: float) -> Case:
    """A spot on a ring, which its own total holds back, dies. A wind changes nothing."""
    a, g, length, n = *random.uniform([0.17, 0.005, 30], [0.22, 0.007, 32]), 129
    x, k = np.arange(n) * length / n, 2 * np.pi * np.fft.fftfreq(n, length / n)
    slope, stiffness = (
        np.fft.ifft(f[:, None] * np.fft.fft(np.eye(n), axis=0), axis=0).real for f in (1j * k, k**2)
    )
    well, dx = np.polynomial.Polynomial([0, 0, a / 2, -(1 + a) / 3, 1 / 4]), length / n
    linear = stiffness + g * dx

    def stationary(u: np.ndarray) -> tuple[float, np.ndarray, float]:
        """The energy, the Hessian's eigenvalues but the shift's, and the length of the orbit."""
        for _ in range(40):
            hessian = linear + np.diag(well.deriv(2)(u))
            u = u - np.linalg.lstsq(hessian, linear @ u + well.deriv()(u), rcond=1e-7)[0]
        values = np.linalg.eigvalsh(hessian)
        energy = dx * (u @ linear @ u / 2 + well(u).sum())
        return energy, np.delete(values, np.abs(values).argmin()), np.linalg.norm(slope @ u)

    def plateau(x: np.ndarray) -> np.ndarray:
        return 0.45 * (1 - np.tanh((np.abs(x - length / 2) - 7) / 2.5))

    home, saddle = stationary(plateau(x)), stationary(0.45 / np.cosh((x - length / 2) / 4) ** 2)
    assert (home[1] > 0).all() and (saddle[1] < 0).sum() == 1
    ratio = np.exp((np.log(np.abs(saddle[1])).sum() - np.log(home[1]).sum()) / 2)
    domain = fi.interval(0, length, cells=32, periodic=True, comm=MPI.COMM_SELF)
    u = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2)))
    v, (A, G, C) = (
        ufl.TestFunction(u.function_space),
        (fem.Constant(domain.mesh, float(c)) for c in (a, g, speed)),
    )
    reaction = u * (1 - u) * (u - A) - G * fi.integral(u * domain.dx) - C * u.dx(0)
    drift = (reaction * v - u.dx(0) * v.dx(0)) * domain.dx
    model = fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v * domain.dx)
    factor = 2 * np.pi / -saddle[1][0] * ratio * home[2] / saddle[2]
    return Case(
        model,
        lambda x: plateau(x[0]),
        0,
        2 * (saddle[0] - home[0]),
        factor,
        f"a spot at the speed {speed}",
    )


def strip(random: Random, cells: int) -> Case:
    """The plain model across a narrow strip, whose barrier is that on a line times its width."""
    a, length, width = random.uniform([0.25, 11, 0.8], [0.35, 13, 1.2])
    energy = Energy(length, np.polynomial.Polynomial([0, 0, a / 2, -(1 + a) / 3, 1 / 4]), np.square)
    saddle = energy.lowest([h / np.cosh(energy.x / 4) ** 2 for h in (0.4, 0.5, 0.6)], 1)
    corners = (0, 0), (length, width)
    domain = fi.rectangle(*corners, cells=(8 * cells, cells), comm=MPI.COMM_SELF)
    u = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    v, A = ufl.TestFunction(u.function_space), fem.Constant(domain.mesh, a)
    drift = (u * (1 - u) * (u - A) * v - ufl.dot(ufl.grad(u), ufl.grad(v))) * domain.dx
    model = fi.Model(u, drift=drift, forcing=fi.white_noise(domain) * v * domain.dx)
    return Case(model, 0, 1, 2 * width * energy(saddle), remark=f"{len(u.x.array)} unknowns")


KINDS = (
    "plain",
    "mobility",
    "own mobility",
    "auxiliary",
    "fourth order",
    "screened",
    "inertia",
    "tied",
)
WAYS = (
    "quadratic",
    "linear",
    "units",
    "fine",
    "cubic",
)  # "fine" passes the dense eigensolver's limit
# The sizes pass those at which coarser meshes, matrices, approximate inverses and MUMPS come in.
STRIPS = 6, 16, 24, 52


def cases() -> list[Callable[[Random], Case]]:
    kinds = [(bistable, kind) for kind in KINDS] + [
        (conserved, "conserved"),
        (conserved, "conserved, own mobility"),
    ]
    fields = [
        lambda r, f=f, kind=kind, way=way: f(r, kind, way) for way in WAYS for f, kind in kinds
    ]
    others = [lambda r, way=way: bistable(r, "nonlocal", way) for way in ("quadratic", "units")]
    others += [lambda r, speed=speed: spot(r, speed) for speed in (0, 1.5)]
    return fields + [lambda r, cells=cells: strip(r, cells) for cells in STRIPS] + others
