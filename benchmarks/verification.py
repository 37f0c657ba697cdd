"""Known answers, for docs/verification.md: ./run python benchmarks/verification.py [CASE...]

Each case keeps its rows in build/verification, so that some can be run again alone. The table is
written once every case has rows there.
"""

import json
import sys
import time
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import known_models as known
import numpy as np
from harness import write_section
from mean_times import bistable, maier_stein, say

import fem_instanton as fi
from fem_instanton import library

STORE = Path(__file__).parents[1] / "build" / "verification"
ACCURACY = {"action": 0.003, "prefactor": 0.003, "mean time": 0.05}  # what the page claims
SPECTRAL, COLLOCATION, RINGS = "spectral solver", "collocation", "`peers/rings.py`"

type Reference = float | str  # a formula's value, or the digits that are known


class Row(NamedTuple):
    problem: str
    kind: str  # a key of ACCURACY
    reference: Reference
    source: str
    ours: float
    low: float  # of our error bar
    high: float
    epsilon: float | None = None

    @property
    def deviation(self) -> float:
        return self.ours / float(self.reference) - 1

    @property
    def accurate(self) -> bool:
        return abs(self.deviation) <= ACCURACY[self.kind]

    @property
    def covered(self) -> bool:
        """Whether the bar holds a value that rounds to the reference."""
        rounding = 0.0
        if isinstance(self.reference, str):
            rounding = 10.0 ** Decimal(self.reference).as_tuple().exponent / 2
        return self.low - rounding <= float(self.reference) <= self.high + rounding

    def __str__(self) -> str:
        quantity = f"{self.kind}, ε = {self.epsilon:g}" if self.epsilon else self.kind
        digits = 4 if self.epsilon else 6
        bar = max(self.high - self.ours, self.ours - self.low) / self.ours
        stated = isinstance(self.reference, str)
        reference = self.reference if stated else f"{self.reference:.{digits}g}"
        cells = [
            *(self.problem, quantity, reference, self.source),
            f"{self.ours:#.{digits}g}".rstrip("."),
            f"{100 * self.deviation:+.3f} %".replace("-", "−"),
            f"{100 * bar:.3f} %{'' if self.covered else ' †'}",
        ]
        return f"| {' | '.join(cells)} |"


type Rows = Iterator[Row]


def action(problem: str, result: fi.Result, reference: Reference, source: str) -> Row:
    if not (result.converged and result.reached):
        raise fi.SolverError(result.verdict)
    ours, error = result.action, result.action_error
    return Row(problem, "action", reference, source, ours, ours - error, ours + error)


def crossing(
    problem: str,
    case: known.Crossing,
    barrier: tuple[Reference, str],
    mean_time: tuple[float, Reference, str] | None = None,
    **options: float,
) -> Rows:
    """A transition's action, and its mean time if `mean_time` gives ε, a reference and a source."""
    model, start, end = case
    result = fi.transition(model, start=start, end=end, progress=False, **options)
    yield action(problem, result, *barrier)
    if mean_time:
        epsilon, reference, source = mean_time
        law = fi.rate(model, result, epsilon=epsilon, tolerance=0.05, progress=False)
        ours, (low, high) = law.mean_time(epsilon), law.interval(epsilon)
        yield Row(problem, "mean time", reference, source, ours, low, high, epsilon)


def paper() -> Rows:
    actions = {
        "double_well": "3.0356",
        "allen_cahn": "15.900",
        "gierer_meinhardt": "0.04480",
        "fitzhugh_nagumo": "2.440",
        "barkley": "1.598",
    }
    for name, reference in actions.items():
        result = fi.solve(getattr(library, name)(), progress=False)
        say(f"{name}: {result.gradient_evaluations} gradient evaluations")
        yield action(f"`{name}`", result, reference, SPECTRAL)


def extreme_event() -> Rows:
    problem, name, source = library.extreme_event(), "`extreme_event`", "two independent solvers"
    result = fi.solve(problem, progress=False)
    yield action(name, result, "4.61038", source)
    sharp = fi.prefactor(problem, result)
    low, high = sharp.value * (1 - sharp.error), sharp.value * (1 + sharp.error)
    yield Row(name, "prefactor", "0.323006", source, sharp.value, low, high)


def maier_stein_paths() -> Rows:
    for beta, barrier in {3: (0.5, "closed form"), 10: ("0.340049", "PyRitz's tutorial")}.items():
        case = maier_stein(beta), [-1, 0], [1, 0]
        yield from crossing(f"Maier–Stein, β = {beta}", case, barrier)


def kramers() -> Rows:
    epsilon, growth = 0.02, (5**0.5 - 1) / 2
    exact = 2**0.5 * np.pi / growth * np.exp(0.25 / epsilon)
    barrier, mean_time = (0.25, "closed form"), (epsilon, exact, "Kramers's formula")
    yield from crossing("Langevin", known.langevin(), barrier, mean_time)


def rocked_well() -> Rows:
    barrier, mean_time = (
        ("0.26812", "path minimisation"),
        (0.02, "2.382e+07", "Fokker–Planck equation"),
    )
    yield from crossing("Rocked well", known.rocked_well(), barrier, mean_time, period=2 * np.pi)


def short_allen_cahn() -> Rows:
    epsilon, length = 0.05, 2
    factor = 2**0.75 * np.pi * np.sqrt(np.sin(length) / np.sinh(2**0.5 * length))
    case = bistable(fi.interval(0, length, cells=4), 1, 0, 1), -1, 1
    mean_time = epsilon, factor * np.exp(length / 2 / epsilon), "Berglund and Gentz's formula"
    yield from crossing("Allen–Cahn, short", case, (length / 2, "closed form"), mean_time)


def long_allen_cahn() -> Rows:
    barrier = known.kink_barrier(1.5, np.pi), "closed form"
    yield from crossing("Allen–Cahn, long", known.bulk_allen_cahn(1.5, np.pi), barrier)


def ginzburg_landau() -> Rows:
    for h, barrier, rate in [(0.1, "0.113659", 5.504e-9), (0.2, "0.061712", 1.159e-4)]:
        case, mean_time = (known.ginzburg_landau(h), -1, 1), (0.005, 1 / rate, COLLOCATION)
        yield from crossing(f"Ginzburg–Landau, h = {h}", case, (barrier, COLLOCATION), mean_time)


def active_field() -> Rows:
    model, mean_time = known.ginzburg_landau(0, activity=0.5), (0.005, "2.22e+03", RINGS)
    yield from crossing("Active field, up", (model, -1, 1.2), ("0.049489", RINGS), mean_time)
    yield from crossing("Active field, down", (model, 1.2, -1), ("0.497638", RINGS))


def schloegl() -> Rows:
    model = known.schloegl()
    yield from crossing("Schlögl, up", (model, 0.5, 1.6), ("0.16537", RINGS))
    yield from crossing("Schlögl, down", (model, 1.6, 0.5), ("0.17359", RINGS))


def phase_slip() -> Rows:
    epsilon, barrier = 0.003, ("0.0452383", "Langer and Ambegaokar's formula")
    mean_time = epsilon, 37.46 * epsilon**0.5 * np.exp(float(barrier[0]) / epsilon), COLLOCATION
    yield from crossing("Phase slip", known.phase_slip(), barrier, mean_time)


def sine_gordon() -> Rows:
    epsilon, barrier = 0.5, ("6.88803", COLLOCATION)
    mean_time = epsilon, 0.0936 * epsilon**0.5 * np.exp(float(barrier[0]) / epsilon), COLLOCATION
    yield from crossing("Sine-Gordon", known.sine_gordon(), barrier, mean_time)


def film() -> Rows:
    yield from crossing("Thin film", known.film(), ("0.073856", COLLOCATION))


def cahn_hilliard() -> Rows:
    yield from crossing("Cahn–Hilliard, 2D", known.cahn_hilliard(), ("0.061406", COLLOCATION))


def navier_stokes() -> Rows:
    """The cheapest end is u = (sin y, ¼ sin 2x), whose two modes interact on the way."""
    viscosity = 1.0
    overlap = enstrophy = 2.5 * np.pi**2  # the latter is ∫|∇u|²
    result = fi.solve(known.navier_stokes(viscosity, overlap), progress=False)
    source = "Brzeźniak, Cerrai and Freidlin's formula"
    yield action("Navier–Stokes, 2D", result, viscosity * enstrophy, source)


CASES = {
    case.__name__: case
    for case in (
        *(paper, extreme_event, maier_stein_paths, kramers, rocked_well),
        *(short_allen_cahn, long_allen_cahn, ginzburg_landau, active_field, schloegl),
        *(phase_slip, sine_gordon, film, cahn_hilliard, navier_stokes),
    )
}


def run(name: str) -> None:
    file, began, rows = STORE / f"{name}.json", time.process_time(), []
    file.unlink(missing_ok=True)  # a case that fails must not leave its earlier rows
    for row in CASES[name]():
        say(str(row))
        rows.append(row)
    seconds = time.process_time() - began
    say(f"{name}: {seconds:.0f} s")
    if MPI.COMM_WORLD.rank == 0:
        STORE.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps({"rows": rows, "seconds": seconds}))


def report() -> None:
    """Write the table if it is whole, and fail if a row is inaccurate or its bar misses."""
    files = [STORE / f"{name}.json" for name in CASES]
    stored = [json.loads(file.read_text()) for file in files if file.exists()]
    rows = [Row(*row) for case in stored for row in case["rows"]]
    if len(stored) == len(CASES):
        header = "| Problem | Quantity | Reference | Source | Ours | Deviation | Our error bar |"
        minutes = sum(case["seconds"] for case in stored) / 60
        summary = (
            f"The error bar holds the reference in {sum(row.covered for row in rows)} of these "
            f"{len(rows)} rows, and † marks any other. They took {minutes:.0f} min of CPU time."
        )
        write_section("references", [header, "| --- " * 7 + "|", *map(str, rows), "", summary])
    if wrong := [str(row) for row in rows if not (row.accurate and row.covered)]:
        sys.exit("\n".join(["These are inaccurate, or outside their error bars:", *wrong]))


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"There is no case {', '.join(unknown)}. The cases are {', '.join(CASES)}.")
    for name in sys.argv[1:] or CASES:
        run(name)
    if MPI.COMM_WORLD.rank == 0:
        report()
