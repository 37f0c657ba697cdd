"""A barrier against a parameter."""

from __future__ import annotations

import csv
import dataclasses
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..domains.domain import Domain
from ..pictures import curves as pictures
from ..runtime.errors import InputError, number
from ..runtime.files import File, atomically
from ..runtime.parallel import await_all, together
from . import storage
from .interpolant import Axis, Cubic, towards_fold

RARE = 3  # the least action/ε at which a transition is rare, and its weak-noise time of any use
_SAMPLES = 16  # in an interval, between which two cubics do not cross twice


@dataclass(frozen=True, eq=False, repr=False)
class Mechanism:
    """One way from the start to the end, at each of a curve's `values`; NaN where it is not known.

    Attributes:
        actions, errors, slopes: Its action, the error of that, and its derivative.
        edges: Each field's mean and standard deviation over the domain, in the edge state of its
            dearest leg, with the shape (values, 2, fields).
    """

    actions: np.ndarray
    errors: np.ndarray
    slopes: np.ndarray
    edges: np.ndarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Curve:
    """What `continuation` found. It prints as a table.

    Attributes:
        name: That of the parameter.
        values: Those at which the barrier was sought, from the first of `between` on.
        mechanisms: The ways that were followed. `actions` has the cheapest at each value.
        gaps: For each value that has no valid answer, the reason.
        fold: The value at which the start loses its stability, or None.
        interpolation_error: An estimate of the largest relative one, between the points.
        verdict: What is not to be trusted, in words.
        epsilon: The noise strength of the mean times, if any.
        log_mean_times: Their natural logarithms; NaN where there is none.
        fields: The names of the model's fields.
        starts, ends: Like a mechanism's `edges`, for the two attractors.
        gradient_evaluations, seconds: The work at each value.
    """

    domain: Domain
    name: str
    values: np.ndarray
    mechanisms: tuple[Mechanism, ...]
    gaps: dict[float, str]
    fold: float | None = None
    interpolation_error: float
    verdict: str
    epsilon: float | None = None
    log_mean_times: np.ndarray
    fields: tuple[str, ...]
    starts: np.ndarray
    ends: np.ndarray
    gradient_evaluations: np.ndarray
    seconds: np.ndarray
    versions: dict[str, str] = field(default_factory=storage.versions)
    _pole: float | None = None
    _at_fold: np.ndarray | None = None  # like a row of `starts`

    @cached_property
    def cheapest(self) -> np.ndarray:
        """The number of the cheapest mechanism at each value, or −1 in a gap."""
        table = [np.where(np.isnan(m.actions), np.inf, m.actions) for m in self.mechanisms]
        return np.argmin([np.full(len(self.values), np.inf), *table], axis=0) - 1

    @property
    def actions(self) -> np.ndarray:
        """The barrier at each value, or NaN in a gap."""
        return self._column("actions")

    @property
    def errors(self) -> np.ndarray:
        """Each barrier's `action_error`."""
        return self._column("errors")

    @property
    def slopes(self) -> np.ndarray:
        """Each barrier's derivative by the parameter."""
        return self._column("slopes")

    @property
    def mean_times(self) -> np.ndarray:
        """The mean time at each value, for the noise strength `epsilon`."""
        with np.errstate(over="ignore"):
            return np.exp(self.log_mean_times)

    def _column(self, name: str) -> np.ndarray:
        rows = [*(getattr(m, name) for m in self.mechanisms), np.full(len(self.values), np.nan)]
        return np.array(rows)[self.cheapest, np.arange(len(self.values))]

    def action(self, value: ArrayLike) -> Any:
        """The barrier at a value or an array of them, up to the fold. It is NaN next to a gap."""
        return _each(self._action, value)

    def mean_time(self, value: ArrayLike) -> Any:
        """The mean time at a value or an array of them. It is NaN next to a point without one."""
        if self.epsilon is None:
            raise InputError("This curve has no mean times. Give continuation an epsilon.")
        from scipy.interpolate import CubicSpline

        axis, epsilon = Axis(self._pole), self.epsilon
        logs = self.log_mean_times - self.actions / epsilon  # of the factor, which varies slowly

        def one(value: float) -> float:
            i = self._interval(value)
            if len(hit := np.flatnonzero(self.values == value)):
                return self.mean_times[hit[0]]
            near = [k for k in np.flatnonzero(np.isfinite(logs)) if i - 1 <= k <= i + 2]
            if not {i, i + 1} <= set(near):
                return np.nan
            near.sort(key=lambda k: float(axis(self.values[k])))
            factor = CubicSpline(axis(self.values[near]), logs[near])(axis(value))
            with np.errstate(over="ignore"):
                return np.exp(factor + self._action(value) / epsilon)

        return _each(one, value)

    @cached_property
    def switches(self) -> list[float]:
        """The values at which another mechanism becomes the cheapest."""
        found = []
        for i, (before, after) in enumerate(itertools.pairwise(self.cheapest)):
            if before == after or min(before, after) < 0:
                continue
            one, other, ends = self._cubic(before, i), self._cubic(after, i), self.values[i : i + 2]
            if one and other:
                found += _meetings(one.action, other.action, ends)
            else:  # one of them ends there, and the points have closed in on it
                found.append(float(ends.mean()))
        return found

    def crossings(self, other: Curve) -> list[float]:
        """The values at which this barrier and the `other` are equal, in rising order."""
        if not isinstance(other, Curve):
            raise InputError(f"A curve crosses another curve, and no {type(other).__name__}.")
        lows, highs = zip(*(sorted(curve._span) for curve in (self, other)))  # noqa: SLF001
        knots = np.unique([*self.values, *other.values, *lows, *highs])
        knots = knots[(knots >= max(lows)) & (knots <= min(highs))]
        return _meetings(self.action, other.action, _sampled(knots))

    @property
    def _span(self) -> tuple[float, float]:
        return self.values[0], self.values[-1] if self.fold is None else self.fold

    def _interval(self, value: float) -> int:
        """The number of the last of `values` that does not lie beyond `value`."""
        first, last = self._span
        if not min(first, last) <= value <= max(first, last):
            why = "" if self.fold is None else ", where the start loses its stability"
            raise InputError(
                f"The curve goes from {first:g} to {last:g}{why}, and not to {value:g}."
            )
        return int(np.sum((value - self.values) * np.sign(last - first) >= 0)) - 1

    def _point(self, mechanism: int, i: int) -> np.ndarray:
        way = self.mechanisms[mechanism]
        return np.array([self.values[i], way.actions[i], way.slopes[i]])

    def _cubic(self, mechanism: int, i: int) -> Cubic | None:
        points = self._point(mechanism, i), self._point(mechanism, i + 1)
        return None if np.isnan(points).any() else Cubic(Axis(self._pole), *points)

    def _action(self, value: float) -> float:
        i = self._interval(value)
        if value == self.values[i]:
            return self.actions[i]
        best = self.cheapest[i : i + 2]
        if best.min() < 0:
            return np.nan
        if len(best) == 1:
            assert self.fold is not None
            return towards_fold(self.fold, self._point(best[0], i), value)
        cubics = [self._cubic(mechanism, i) for mechanism in range(len(self.mechanisms))]
        if not (cubics[best[0]] and cubics[best[1]]):
            cubics = [Cubic(Axis(self._pole), self._point(best[0], i), self._point(best[1], i + 1))]
        return min(float(cubic.action(value)) for cubic in cubics if cubic)

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {"action": self.actions, "error": self.errors, "slope": self.slopes}
        columns["mechanism"] = self.cheapest
        return columns | ({} if self.epsilon is None else {"mean time": self.mean_times})

    def __repr__(self) -> str:
        columns = self._columns() | {"gradients": self.gradient_evaluations}
        digits = {"error": 1, "slope": 4, "mean time": 3, "gradients": 9}
        lines = ["".join(f"{name:>12}" for name in (self.name, *columns))]
        frequent = self.actions < RARE * (self.epsilon or 0)
        for i, value in enumerate(self.values):
            figures = "".join(f"{c[i]:12.{digits.get(name, 5)}g}" for name, c in columns.items())
            gap = self.gaps.get(value)
            lines.append(
                f"{value:12.6g}" + (f"  GAP. {gap}" if gap else figures + " *" * frequent[i].item())
            )
        if frequent.any():
            lines.append(f"* Under action/eps = {RARE}, the noise is too strong for the mean time.")
        lines += [
            f"The cheapest mechanism changes at {self.name} = {p:.5g}." for p in self.switches
        ]
        if self.fold is not None:
            lines.append(f"The start loses its stability at {self.name} = {self.fold:.6g}.")
        return "\n".join([*lines, self.verdict])

    def to_csv(self, file: File) -> None:
        """Write the table, with each mechanism's action and the reason for each gap. Collective."""
        comm, columns = self.domain.comm, self._columns()
        if self.epsilon is not None:
            columns["log mean time"] = self.log_mean_times
        columns |= {f"action {n}": way.actions for n, way in enumerate(self.mechanisms)}
        await_all(comm)
        with atomically(comm, file) as temporary, together(comm):
            if comm.rank == 0:
                with temporary.open("w", newline="", encoding="utf-8") as text:
                    gaps = [self.gaps.get(value, "") for value in self.values]
                    writer = csv.writer(text)
                    writer.writerow([self.name, *(c.replace(" ", "_") for c in columns), "gap"])
                    writer.writerows(zip(self.values, *columns.values(), gaps))

    def save(self, file: File) -> None:
        """Write one HDF5 file, which `load` opens. Collective."""
        content = {f.name.lstrip("_"): getattr(self, f.name) for f in dataclasses.fields(self)}
        gaps = {str(i): self.gaps[p] for i, p in enumerate(self.values) if p in self.gaps}
        ways = {str(number): vars(way) for number, way in enumerate(self.mechanisms)}
        content |= {"domain": None, "mechanisms": ways, "gaps": gaps}
        storage.write(file, "curve", self.domain, content)

    def plot(
        self,
        file: File | None = None,
        *,
        others: Curve | Sequence[Curve] = (),
        labels: Sequence[str] | None = None,
        field: str | None = None,
    ) -> None:
        """Draw the bifurcation diagram above the barriers, with rivals dashed. Collective.

        Args:
            file: A picture's name. Without one, it is drawn on the screen.
            others: More curves to draw, whose crossings are marked.
            labels: A name for each curve, this one first.
            field: That of the diagram. By default, it is the one whose states differ most.
        """
        curves = [self, *([others] if isinstance(others, Curve) else others)]
        if labels is not None and len(labels) != len(curves):
            raise InputError(f"There are {len(labels)} labels for {len(curves)} curve(s).")
        names = labels or [f"curve {n + 1}" if len(curves) > 1 else "" for n in range(len(curves))]
        drawn = [curve._drawn(name) for curve, name in zip(curves, names)]  # noqa: SLF001
        meetings = [
            (p, a.action(p)) for a, b in itertools.combinations(curves, 2) for p in a.crossings(b)
        ]
        pictures.plot_curves(self.domain.comm, self.name, drawn, meetings, field, file)

    def _drawn(self, label: str) -> pictures.Barrier:
        dense = _sampled(np.append(self.values, [] if self.fold is None else self.fold))
        rivals = np.full((len(self.mechanisms), len(dense)), np.nan)
        for way, i in np.ndindex(len(self.mechanisms), len(self.values) - 1):
            if cubic := self._cubic(way, i):
                part = slice(i * _SAMPLES, (i + 1) * _SAMPLES + 1)
                rivals[way, part] = cubic.action(dense[part])
        return pictures.Barrier(
            label=label,
            values=self.values,
            actions=self.actions,
            errors=self.errors,
            dense=dense,
            line=self.action(dense),
            rivals=rivals,
            times=None if self.epsilon is None else self.mean_time(dense),
            epsilon=self.epsilon,
            rare=RARE,
            switches=[(p, self.action(p)) for p in self.switches],
            fields=self.fields,
            starts=self.starts,
            ends=self.ends,
            edges=[way.edges for way in self.mechanisms],
            fold=self.fold,
            at_fold=self._at_fold,
        )


def _each(function: Callable[[float], float], value: ArrayLike) -> Any:
    results = [function(number("The parameter's value", p)) for p in np.ravel(value)]
    return np.reshape(results, np.shape(value)) if np.ndim(value) else float(results[0])


def _sampled(knots: np.ndarray) -> np.ndarray:
    parts = (np.linspace(a, b, _SAMPLES, endpoint=False) for a, b in itertools.pairwise(knots))
    return np.concatenate([*parts, knots[-1:]])


def _meetings(first: Callable, second: Callable, points: np.ndarray) -> list[float]:
    """Where two functions cross between `points`. No place is sought across a NaN."""
    from scipy.optimize import brentq

    def function(value: Any) -> Any:
        return first(value) - second(value)

    signed = [(p, sign) for p, sign in zip(points, np.sign(function(points))) if sign]
    brackets = [(a, b) for (a, one), (b, other) in itertools.pairwise(signed) if one * other < 0]
    return [float(brentq(function, a, b, xtol=1e-9 * abs(b - a))) for a, b in brackets]


def curve_from(domain: Domain, content: storage.Content) -> Curve:
    """The inverse of `Curve.save`."""
    values = content["values"]
    content = content | {
        "domain": domain,
        "mechanisms": tuple(Mechanism(**way) for way in content["mechanisms"].values()),
        "gaps": {float(values[int(i)]): reason for i, reason in content["gaps"].items()},
        "fields": tuple(content["fields"]),
    }
    optional: storage.Content = {"fold": None, "epsilon": None, "pole": None, "at_fold": None}
    return Curve(
        **{f.name: (optional | content)[f.name.lstrip("_")] for f in dataclasses.fields(Curve)}
    )
