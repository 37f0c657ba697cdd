"""Attractors as the states of a Markov chain, whose links are the rates of single climbs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .escape import Escape


@dataclass(frozen=True)
class Link:
    """Attractors are numbered along the route, from 0, and then beside it."""

    origin: int
    target: int
    escape: Escape


def log_passage_time(links: Sequence[Link], end: int, epsilon: float) -> float:
    """From 0 to `end`. States are taken out one by one, which subtracts nothing (Wales, 2009)."""
    count = 1 + max(max(link.origin, link.target) for link in links)
    rates, waits = np.full((count, count), -np.inf), np.zeros(count)
    for link in links:
        place = link.origin, link.target
        rates[place] = np.logaddexp(rates[place], link.escape.log_rate(epsilon))
    for state in set(range(1, count)) - {end}:
        rates[state, state] = -np.inf
        shares = rates[:, state] - np.logaddexp.reduce(rates[state])
        waits = np.logaddexp(waits, shares + waits[state])
        rates = np.logaddexp(rates, shares[:, None] + rates[state])
        rates[:, state] = -np.inf
    return float(waits[0] - rates[0, end])


def log_changes(
    links: Sequence[Link], end: int, epsilon: float, errors: Sequence[float]
) -> np.ndarray:
    """The most that the logarithm of that time changes, for each link's error in its own."""
    log, changes = log_passage_time(links, end, epsilon), np.full(len(links), np.inf)
    for n in np.flatnonzero(np.isfinite(errors)).tolist():
        escape, times = links[n].escape, []
        for error in (errors[n], -errors[n]):
            changed = replace(
                links[n], escape=replace(escape, log_factor=escape.log_factor + error)
            )
            times.append(log_passage_time([*links[:n], changed, *links[n + 1 :]], end, epsilon))
        changes[n] = np.abs(np.subtract(times, log)).max()
    return changes
