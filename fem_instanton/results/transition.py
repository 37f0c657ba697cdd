"""A way from one attractor to another, leg by leg."""

import dataclasses
from dataclasses import dataclass

from dolfinx import fem

from ..domains.domain import Domain
from ..pictures import legs as pictures
from ..pictures.selection import Choice, selection
from ..pictures.story import Ascent
from ..runtime.files import File
from ..series.frames import rows_between
from ..series.kinds import KINDS
from .result import Result, Summary, result_fields
from .series import Series, as_series
from .storage import Content


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Leg:
    """One climb out of a basin.

    Attributes:
        action: Its barrier.
        action_error: The error of that, if the leg was refined.
        kind: That of its edge state: "saddle", "cycle" or "restless". Or "event", which has none.
        edge: The edge state; of one that moves, a state near the end of the climb.
        unstable_rate: The rate at which runs leave the edge state.
        start_kind: That of the attractor it leaves: "steady state", "cycle" or "travelling wave".
        path, noise: The climb, without the way down.
        number: Its place among the transition's legs; or that of the leg which it competes with.
        same_end: Whether it leads to the same attractor as that leg.
        images: How many mirror images of its edge state were met, itself included.
        gradient_evaluations: Those spent on it.
    """

    action: float
    action_error: float | None = None
    kind: str
    edge: fem.Function | None = None
    unstable_rate: float | None = None
    start_kind: str
    path: Series
    noise: dict[str, Series]
    number: int
    same_end: bool = True
    images: int = 1
    gradient_evaluations: int

    def __repr__(self) -> str:
        if self.unstable_rate is None:
            return f"action {self.action:.6g}, to the event"
        edge, rate = KINDS[self.kind].noun, f"{self.unstable_rate:.3g}"
        words = f"action {self.action:.6g}, over a {edge} with the unstable rate {rate}"
        return words if self.same_end else f"{words}, to another attractor"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Transition(Result):
    """What `transition` found: a `Result` for the whole path, up and down, at uneven `times`.

    `action_error` covers T, the time step, and the mesh if it can be coarsened. `end_miss` is that
    of the last climb from its edge state, relative to the sizes of the fields.

    Attributes:
        legs: The climbs, in order.
        others: The dearer ways out of the same basins that were found. Their actions are rougher.
        comoving: If the start is a pattern that may sit anywhere, or moves: the same transition as
            it is seen from a frame in which the start and the edge state rest. Else None.
    """

    legs: tuple[Leg, ...]
    others: tuple[Leg, ...]
    comoving: "Transition | None" = None

    def _table(self) -> list[tuple[str, str]]:
        rows = super()._table()
        for leg in self.legs:
            rows.append((f"leg {leg.number + 1}", str(leg)))
            rows += [("  or", str(other)) for other in self.others if other.number == leg.number]
        return rows

    def _ascents(self) -> list[Ascent]:
        return [Ascent(leg.path.times[0], leg.path.times[-1], KINDS[leg.kind]) for leg in self.legs]

    def summary(self) -> Summary:
        """The numbers, the verdict and the parameters, with those of the legs and the others."""
        legs = {name: [_numbers(leg) for leg in getattr(self, name)] for name in ("legs", "others")}
        return super().summary() | legs

    def plot_legs(self, file: File | None = None, *, fields: Choice | None = None) -> None:
        """Draw the action over time, and the edge state of each leg and competitor. Collective.

        `fields` chooses what to draw, as in `plot`.
        """
        chosen = selection(self.path.names, fields, hidden=self.origin.algebraic)
        drawn = [
            pictures.Climb(
                f"leg {leg.number + 1}" if leg in self.legs else f"rival to {leg.number + 1}",
                leg.action,
                leg.path,
                _edge(leg),
                leg in self.legs,
            )
            for leg in (*self.legs, *self.others)
        ]
        pictures.plot_legs(self.path, self.action_spent, drawn, chosen, file)

    def _content(self) -> Content:
        def stored(leg: Leg) -> Content:
            return vars(leg) | {"edge": _edge(leg)}

        legs = {}
        for leg in self.legs:  # whose series are parts of the whole
            first = int(self.times.searchsorted(leg.path.times[0]))
            places = {"first": first, "top": first + len(leg.path.times) - 1}
            legs[str(leg.number)] = stored(leg) | places | {"path": None, "noise": None}
        others = {str(i): stored(leg) for i, leg in enumerate(self.others)}
        content = super()._content() | {"legs": legs, "others": others}
        if self.comoving and self.origin.frame:
            content |= {
                "comoving": Transition._content(self.comoving),
                "frame": vars(self.origin.frame),
            }
        return content


def _numbers(leg: Leg) -> Summary:
    return {k: v for k, v in vars(leg).items() if isinstance(v, float | int | str)}


def _edge(leg: Leg) -> Series | None:
    if leg.edge is None:
        return None
    return Series(leg.path.space, leg.path.times[-1:], leg.edge.x.array[None], leg.path.names)


def from_content(domain: Domain, content: Content) -> Transition:
    """The inverse of `Transition._content`."""

    def part(series: Series, first: int, end: int) -> Series:
        return as_series(rows_between(series, first, end))

    def leg(saved: Content) -> Leg:
        values = {f.name: saved[f.name] for f in dataclasses.fields(Leg) if f.name in saved}
        if edge := saved.get("edge"):
            values["edge"] = edge.at(edge.times[0])
        return Leg(**values)

    legs = []
    for number, saved in enumerate(content["legs"].values()):
        first, top = saved["first"], saved["top"]
        noise = {name: part(series, first, top) for name, series in content["noise"].items()}
        path = part(content["path"], first, top + 1)
        legs.append(leg(saved | {"number": number, "path": path, "noise": noise}))
    others = tuple(map(leg, content["others"].values()))
    inner = from_content(domain, content["comoving"]) if "comoving" in content else None
    return Transition(
        **result_fields(domain, content), legs=tuple(legs), others=others, comoving=inner
    )
