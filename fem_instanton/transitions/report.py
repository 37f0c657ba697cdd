"""From a route on the working ranks to a `Transition` on the model's own."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ..algebra.discretisation import Discretisation
from ..dynamics.orbits import Orbit
from ..results.series import as_series
from ..results.storage import Content
from ..results.transition import Transition, from_content
from ..runtime.parallel import Comm
from ..series.frames import Frames, carry
from ..solving.findings import DOUBTFUL
from ..solving.levels import noise_frames
from ..statement.model import Model
from .exits import Exit, Explorer
from .journey import Ascent, descent, measured
from .ledger import noises_of, path_of
from .routes import Route


def findings(explorer: Explorer, route: Route, mesh_errors: list[float | None]) -> Content:
    """That of a transition's file and its verdict, with the series still on the working mesh."""
    flow, ledger = explorer.flow, explorer.ledger
    ascents = [measured(explorer, exit) for exit in route.legs]
    parts, z, theta, legs, first = [], [], [], {}, 0
    for i, (exit, ascent) in enumerate(zip(route.legs, ascents)):
        attempt = ascent.attempt
        onward = ascents[i + 1].attempt.path[0] if i + 1 < len(ascents) else None
        down = descent(explorer, exit, attempt.path[-1], onward)
        parts += [Orbit(attempt.grid.times, attempt.path), down]
        silence = (0, len(down.times) - 1), (0, 0)
        z.append(np.pad(ascent.z, silence))
        theta.append(np.pad(ascent.theta, silence))
        top = first + attempt.grid.steps
        legs[str(i)] = _leg(explorer, exit, mesh_errors[i]) | {"first": first, "top": top}
        first = top + len(down.times) - 1
    others = [(i, exit) for i, exits in enumerate(route.others) for exit in exits]
    others = [pair for pair in others if not _hurried(explorer, pair[1])]
    others.sort(key=lambda pair: (pair[0], explorer.action(pair[1])))
    whole, noise = Orbit.joined(parts), np.vstack(z)
    middles, last = (whole.times[1:] + whole.times[:-1]) / 2, ascents[-1]
    spent = np.append(0, np.cumsum(flow.metric.sum(0.5 * np.einsum("ni,ni->n", noise, noise))))
    error = sum(leg["action_error"] for leg in legs.values())
    verdict = _verdict(explorer, route, ascents, mesh_errors)
    content = {
        "path": _frames(
            explorer, whole.times, flow.project.report(whole.times, whole.states, noise)
        ),
        "theta": _frames(explorer, middles, np.vstack(theta), signed=True),
        "noise": noise_frames(flow.template, whole.times, noise),
        "target": _frames(explorer, whole.times[-1:], whole.states[-1:])
        if route.legs[-1].edge
        else None,
        **{"action": float(spent[-1]), "action_error": error, "action_spent": spent},
        **{"cost": float(spent[-1]), "end_miss": last.miss},
        "multiplier": None if route.legs[-1].edge else last.multiplier,
        "residual": max(ascent.residual for ascent in ascents),
        "hamiltonian_drift": max(ascent.hamiltonian_drift for ascent in ascents),
        "history": ledger.history(),
        "gradient_evaluations": (ledger.sweeps + 1) // 2,
        "legs": legs,
        "others": {str(k): _other(explorer, route, *pair) for k, pair in enumerate(others)},
    }
    return content | dataclasses.asdict(verdict)


def _hurried(explorer: Explorer, exit: Exit) -> bool:
    """The action of such a climb is only a bound, and may be far too high."""
    attempt = explorer.ledger.attempt(exit.name)
    return bool(attempt and attempt.hurried)


def _frames(
    explorer: Explorer, times: np.ndarray, rows: np.ndarray, signed: bool = False
) -> Frames:
    discrete = explorer.flow.discrete
    return Frames(discrete.space, times, rows, discrete.model.names, signed)


def _leg(explorer: Explorer, exit: Exit, mesh_error: float | None) -> Content:
    account, edge = explorer.ledger.accounts[exit.name], exit.edge
    attempt = account.attempt
    assert attempt
    errors = [attempt.time_error, attempt.step_error, mesh_error]
    return {
        "action": attempt.action,
        "action_error": None if attempt.step_error is None else sum(filter(None, errors)),
        "kind": edge.kind if edge else "event",
        "images": exit.images,
        "start_kind": exit.course.home.kind,
        "unstable_rate": edge and edge.rate,
        "edge": edge
        and _frames(
            explorer, np.zeros(1), explorer.flow.discrete.centred(edge.orbit.states[-1:].copy())
        ),
        "gradient_evaluations": (account.sweeps + 1) // 2,
    }


def _other(explorer: Explorer, route: Route, number: int, exit: Exit) -> Content:
    attempt, chosen = explorer.ledger.kept(exit.name), route.legs[number].edge
    return _leg(explorer, exit, None) | {
        "number": number,
        "same_end": not (chosen and exit.edge) or chosen.beyond is exit.edge.beyond,
        "path": path_of(explorer.flow, attempt),
        "noise": noises_of(explorer.flow, attempt),
    }


@dataclass(frozen=True)
class _Verdict:
    converged: bool
    reached: bool
    verdict: str
    doubtful: bool


def _verdict(
    explorer: Explorer, route: Route, ascents: list[Ascent], mesh_errors: list[float | None]
) -> _Verdict:
    faults, tolerance = [], explorer.tolerance
    for number, ascent in enumerate(ascents, 1):
        attempt = ascent.attempt
        if attempt.time_error is None:
            faults.append(f"the action of leg {number} still falls as T grows")
        elif (attempt.step_error or 0) > tolerance * attempt.action:
            faults.append(f"the action of leg {number} still changes with the time step")
        elif ascent.owed > 0.1:
            faults.append(f"the noise does not get leg {number} all the way to its edge state")
        elif attempt.failure and ascent.residual**2 > 0.2 * tolerance * attempt.action:
            faults.append(f"on leg {number}, {attempt.failure}")
    lost = any(e.edge and e.edge.kind == "restless" and not e.edge.beyond for e in route.legs)
    reached = all(ascent.reached for ascent in ascents) and not lost
    settled = f"Converged: the action has settled in T and in the step, to {tolerance:.2%}."
    words = f"Not converged: {'; '.join(faults)}." if faults else settled
    if not reached:
        words += " The end is not reached."
    share = sum(filter(None, mesh_errors)) / sum(ascent.attempt.action for ascent in ascents)
    if share > DOUBTFUL:
        words += f" The mesh's discretisation error is about {share:.0%}. Use more cells."
    discrete = explorer.flow.discrete
    if None in mesh_errors and not discrete.is_sde:
        words += " The mesh's error is not included, as no coarser mesh has this path."
    return _Verdict(not faults, reached, words, share > DOUBTFUL)


def brought_home(model: Model, content: Content | None, **more: object) -> Transition:
    """Collective on the model's ranks. Those that do not hold the working mesh pass None."""
    mesh = model.domain.mesh
    noises = {s.name: fem.functionspace(mesh, s.eta.ufl_element()) for s in model.forms.sources}
    whole = _moved(model.domain.comm, content, model.state.function_space, noises)
    return from_content(model.domain, whole | more)


def carried(model: Model, content: Content | None, to: Discretisation | None) -> Content:
    """The same for another mesh, which some ranks may lack."""
    noises = {s.name: to and to.space_of(s.eta) for s in model.forms.sources}
    return _moved(model.domain.comm, content, to and to.space, noises)


def _moved(
    comm: Comm,
    content: Content | None,
    state: fem.FunctionSpace | None,
    noises: Mapping[str, fem.FunctionSpace | None],
) -> Content:
    """Rank 0's `content`, with the series that any ranks hold interpolated into these spaces."""

    def outline(value: object) -> object:
        if isinstance(value, dict):
            return {name: outline(part) for name, part in value.items()}
        return Frames if isinstance(value, Frames) else value

    def fill(shape: Content, held: Content, noise: bool = False) -> Content:
        filled = dict(shape)
        for name, value in shape.items():
            if isinstance(value, dict):
                filled[name] = fill(value, held.get(name, {}), name == "noise")
            elif value is Frames:
                frames = carry(comm, held.get(name), noises[name] if noise else state)
                filled[name] = frames and as_series(frames)
        return filled

    return fill(comm.bcast(outline(content or {})), content or {})
