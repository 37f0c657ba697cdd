"""An instanton with its verdict."""

import dataclasses
import html
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..domains.domain import Domain
from ..pictures import figures
from ..pictures.overview import plot_overview
from ..pictures.selection import Choice, selection
from ..pictures.story import Ascent, Story
from ..runtime.files import File
from ..series.frames import Frames
from ..statement.model import Model
from ..statement.moving import MovingFrame
from . import storage
from .plane import flow_around
from .series import Series

type Summary = dict[str, Any]  # ready for JSON


@dataclass(frozen=True)
class Origin:
    """What a result remembers of its problem."""

    filter: Frames | None = None  # F² at the nodes, for pictures
    free_miss: float = 0.0  # with `signature`, tells a refinement from another problem
    signature: str = ""
    algebraic: tuple[int, ...] = ()  # the fields with no time derivative, which pictures leave out
    ends: tuple[Any, Any] = (None, None)  # the start and the end as given, which no file holds
    frame: MovingFrame | None = None  # that of a transition's `comoving`


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """What `solve` found. Trust it only if it has `converged` and `reached` its target.

    Attributes:
        domain: The mesh with its names.
        path: The states φ, at the steps' ends.
        theta: The momentum θ, at the steps' middles.
        noise: The optimal noise η at the steps' middles, under the name of each noise.
        target: The target state, as a series of one time. None for an event.
        action: ½∫‖η‖² dt. The probability is of the order exp(−action/ε).
        action_error: Its error bar, for the grids, the optimiser and a constraint's end miss.
            None if no coarser solve gave an estimate.
        action_spent: The action spent up to each of `times`.
        cost: The action, plus the term of a fixed penalty.
        end_miss: ‖F(φ(T) − target)‖, or an observable's distance from its threshold.
        multiplier: An event's Lagrange multiplier, the slope of the rate function.
        converged: Whether the optimiser met its tolerance.
        reached: Whether the end condition is met. Under a penalty, the end miss must be under a
            tenth of the noise-free run's, and no field may be left behind.
        verdict: The reasons for those two, in words.
        checks: The names of the independent checks that it has passed.
        residual: The optimality residual ‖σ*(θ − μ)‖, which is about how far the noise is from
            the optimal one. The action is too high by about half its square.
        hamiltonian_drift: The Hamiltonian's range, relative to the peak of ½‖η‖². None if the
            model depends on time.
        history: For each iteration, its level, gradient_evaluations, seconds, penalty, cost,
            action, end_miss and gradient_norm, as arrays.
        gradient_evaluations: Half the number of all sweeps, on all levels.
        seconds, ranks: The wall time of the solve, and the size of its communicator.
        parameters: The problem's parameters, with T, steps, the scheme and the end's numbers.
        versions: Those of the libraries that computed it.
    """

    domain: Domain
    path: Series
    theta: Series
    noise: dict[str, Series]
    target: Series | None
    action: float
    action_error: float | None
    action_spent: np.ndarray
    cost: float
    end_miss: float
    multiplier: float | None
    converged: bool
    reached: bool
    verdict: str
    residual: float
    hamiltonian_drift: float | None
    history: dict[str, np.ndarray]
    gradient_evaluations: int
    seconds: float
    ranks: int
    parameters: dict[str, float | str]
    versions: dict[str, str] = field(default_factory=storage.versions)
    origin: Origin = field(default_factory=Origin)
    checks: tuple[str, ...] = ()

    @property
    def times(self) -> np.ndarray:
        """The times of `path`."""
        return self.path.times

    @property
    def _title(self) -> str:
        checks = {"NOT CONVERGED": self.converged, "TARGET NOT REACHED": self.reached}
        faults = [fault for fault, passed in checks.items() if not passed]
        return "NO VALID INSTANTON: " + ", ".join(faults) if faults else "Instanton"

    def _table(self) -> list[tuple[str, str]]:
        error = "" if self.action_error is None else f" +/- {self.action_error:.1g}"
        noise = (2 * self.action) ** 0.5
        share = f" ({100 * self.residual / noise:.2g}% of the noise's norm)" if noise else ""
        drift = self.hamiltonian_drift
        lines = {
            "action": f"{self.action:.6g}{error}",
            "cost": self.cost != self.action and f"{self.cost:.6g} (with the target's penalty)",
            "end miss": f"{self.end_miss:.3g}",
            "multiplier": self.multiplier and f"{self.multiplier:.6g} (d action / d threshold)",
            "residual": f"{self.residual:.2g}{share}",
            "Hamiltonian drift": drift and f"{drift:.2g} (0 for an exact instanton)",
            "work": f"{self.gradient_evaluations} gradient evaluations in {self.seconds:.1f} s",
            "checks passed": ", ".join(self.checks),
            "verdict": self.verdict,
        }
        return [(name, str(text)) for name, text in lines.items() if text]

    def __repr__(self) -> str:
        return "\n".join([self._title, *(f"  {name:<18} {text}" for name, text in self._table())])

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        rows = [f'<tr><th colspan="2" {left}>{self._title}</th></tr>']
        for name, text in self._table():
            text = html.escape(text).replace("+/-", "±")
            rows.append(f"<tr><th {left}>{name}</th><td {left}>{text}</td></tr>")
        return f"<table>{''.join(rows)}</table>"

    def summary(self) -> Summary:
        """The numbers, the verdict and the parameters, ready for `json.dump`."""
        values = {k: v for k, v in vars(self).items() if k not in ("target", "comoving")}
        plain = {k: v for k, v in values.items() if isinstance(v, float | int | str | None)}
        return plain | {"checks": list(self.checks), "parameters": self.parameters}

    def plot(
        self, file: File | None = None, *, model: Model | None = None, fields: Choice | None = None
    ) -> None:
        """Draw the path and its noise, into `file` or on the screen. Collective.

        Args:
            file: A picture's name, which ends in .png, .pdf or .svg.
            model: Gives the phase plane of two variables its flow and its separatrices.
            fields: The names of those to draw; by default, all that have a time derivative. A dict
                derives others from NumPy arrays, as `{"|ψ|": lambda a, b: np.hypot(a, b)}` does.
        """
        chosen = selection(self.path.names, fields, hidden=self.origin.algebraic)
        kind = "Instanton" if self.converged and self.reached else "NOT AN INSTANTON"
        story = Story(
            title=f"{kind}: action {self.action:#.4g}".rstrip("."),
            path=self.path,
            theta=self.theta,
            noises=list(self.noise.values()),
            spent=self.action_spent,
            target=self.target,
            window=self.origin.filter,
            ascents=self._ascents(),
            flow=None if model is None else flow_around(self.path, self.theta, model),
        )
        plot_overview(story.showing(chosen), file)

    def _ascents(self) -> list[Ascent]:
        return []

    def plot_history(self, file: File | None = None) -> None:
        """Draw the action spent over time, and the convergence history. Collective."""
        figures.plot_history(self.domain.comm, self.times, self.action_spent, self.history, file)

    def save(self, file: File) -> None:
        """Write one HDF5 file, which replaces `file` only once it is complete. Collective."""
        storage.write(file, "result", self.domain, self._content())

    def _content(self) -> storage.Content:
        origin = vars(self.origin) | {"ends": None}
        return {name: getattr(self, name) for name in (*_STORED, "checks")} | origin


_STORED = [
    f.name for f in dataclasses.fields(Result) if f.name not in ("domain", "origin", "checks")
]
_OPTIONAL = "target", "action_error", "multiplier", "hamiltonian_drift"


def result_fields(domain: Domain, content: storage.Content) -> storage.Content:
    """The arguments of a `Result`, from what it stores."""
    values = {name: content.get(name) if name in _OPTIONAL else content[name] for name in _STORED}
    frame = MovingFrame(**content["frame"]) if "frame" in content else None
    algebraic = tuple(map(int, content.get("algebraic", ())))
    origin = Origin(
        content.get("filter"),
        content.get("free_miss", 0.0),
        content["signature"],
        algebraic,
        frame=frame,
    )
    return values | {"domain": domain, "origin": origin, "checks": tuple(content.get("checks", ()))}
