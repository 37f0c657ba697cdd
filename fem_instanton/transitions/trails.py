"""A route that was found on a coarse mesh, and its way up to finer ones.

The search for edges takes thousands of runs, but a known climb needs only a few sweeps more.
"""

from dataclasses import asdict, replace

import numpy as np

from ..dynamics.basins import Attractor, Saddle
from ..dynamics.edges import Edge, Pace
from ..results.storage import Content
from ..runtime.errors import SolverError
from .aims import AtLevel, AtOrbit, AtPlane
from .climb import Course
from .exits import Exit, Explorer
from .ledger import Account, attempt_of, content_of
from .meshes import error_ratio
from .request import Request
from .routes import Route
from .timing import Retiming

RIVAL = 1.1  # times the cheapest action: a finer mesh may yet prefer such a climb


def trail(explorer: Explorer, route: Route) -> Content | None:
    """What `followed` needs. None unless the route runs between states that are at rest."""
    ledger, legs = explorer.ledger, {}
    if not all(map(_rests, route.legs)):
        return None
    for number, (best, others) in enumerate(zip(route.legs, route.others)):
        limit = RIVAL * explorer.action(best)
        rivals = [e for e in others if explorer.action(e) < limit and _beyond(e) is _beyond(best)]
        legs[str(number)] = {e.name: _climb(explorer, e) for e in [best, *filter(_rests, rivals)]}
    work = [(name, account.sweeps, account.rows) for name, account in ledger.accounts.items()]
    return {"legs": legs, "work": work, "cells": explorer.flow.discrete.domain.layout.cell_count}


def _rests(exit: Exit) -> bool:
    return exit.course.home.kind == "steady state" and (not exit.edge or exit.edge.kind == "saddle")


def _beyond(exit: Exit) -> Attractor | None:
    return exit.edge.beyond if exit.edge else None


def _climb(explorer: Explorer, exit: Exit) -> Content:
    attempt = explorer.ledger.kept(exit.name)
    return content_of(explorer.flow, attempt) | {
        "edge": exit.edge and explorer.flow.frames(exit.edge.orbit),
        "passes": _beyond(exit) is not None,
        "absorbs": isinstance(exit.course.aim, AtPlane),
        "images": exit.images,
        "pace": asdict(exit.course.pace),
    }


def followed(
    explorer: Explorer, request: Request, trail: Content
) -> tuple[Route, list[float | None]] | None:
    """The route on this mesh, with each leg's mesh error. None if this mesh has no such route."""
    ledger, land, discrete = explorer.ledger, explorer.land, explorer.flow.discrete
    ledger.accounts |= {name: Account(None, sweeps, rows) for name, sweeps, rows in trail["work"]}
    route, home, errors = Route(), land.home, []
    for climbs in trail["legs"].values():
        tried = (_followed(explorer, request, home, name, saved) for name, saved in climbs.items())
        exits = [exit for exit in tried if exit]
        if not exits or exits[0].name != next(iter(climbs)):
            return None
        best, *others = sorted(exits, key=explorer.action)
        change = abs(explorer.action(best) - climbs[best.name]["action"])
        errors.append(change / (error_ratio(discrete, trail["cells"], best.course.aim) - 1))
        route = Route((*route.legs, best), (*route.others, others))
        home = _beyond(best) or home
    if isinstance(land.goal, Attractor) and home is not land.goal:
        return None
    return route, list(errors)


def _followed(
    explorer: Explorer, request: Request, home: Attractor, name: str, saved: Content
) -> Exit | None:
    ledger, guess = explorer.ledger, attempt_of(explorer.flow, saved)
    guess.path[0], edge = home.state, None
    if home.kind != "steady state":
        return None
    if saved["edge"]:
        if not (edge := _edge(explorer, home, saved["edge"].array[0], saved["passes"])):
            return None
        kind = AtPlane if saved["absorbs"] else AtOrbit
        course = Course(home, home.orbit, kind(edge.orbit, edge.rate), edge.pace, request.tolerance)
    else:
        explorer.land.measure_by(guess.path)
        aim = AtLevel(request.observable, request.threshold)
        course = Course(home, home.orbit, aim, Pace(**saved["pace"]), request.tolerance)
    climb = ledger.climb(name, replace(course, coarser=guess.action))
    try:
        climb.keep(climb.retimed(guess, [Retiming.waiting(guess.grid)], guess.grid))
    except SolverError:
        return None
    exit = Exit(name, course, edge, saved["images"])
    ledger.journal.say(f"  action {explorer.action(exit):.5g}")
    return exit


def _edge(explorer: Explorer, home: Attractor, near: np.ndarray, passes: bool) -> Edge | None:
    discrete, tracker = explorer.flow.discrete, explorer.tracker(home)
    near[discrete.fixed] = discrete.fixed_values[0]
    if not isinstance(saddle := explorer.basins.rest_near(near, 0.3), Saddle):
        return None
    if not passes:
        return tracker.bordering(saddle)
    edge = tracker.at_saddle(saddle)
    return (
        replace(edge, beyond=explorer.basins.enrol(edge.beyond)) if edge and edge.beyond else None
    )
