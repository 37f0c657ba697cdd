"""How a search ended, in words."""

from dataclasses import dataclass

from .search import FLAT, Search


@dataclass(frozen=True)
class Outcome:
    converged: bool
    reached: bool
    reason: str


NEEDLESS = Outcome(True, True, "The end condition is met without any noise.")
DEAF = Outcome(
    False,
    False,
    "The noise cannot reach the target: it vanishes along the noise-free run, or does not act on "
    "what the end condition looks at.",
)


def outcome_of(search: Search) -> Outcome:
    failure, shortfall = search.failure, _shortfall(search)
    gradient = f"gradient norm {search.slope:.2g}, tolerance {search.tolerance():.2g}"
    reason = f"Not converged: {failure} ({gradient})." if failure else f"Converged: {gradient}."
    if failure == FLAT and not shortfall:
        reason += (
            " T is probably longer than the transition needs, so that the path drifts in time. "
            "For the barrier between two states, `transition` is the tool."
        )
    if shortfall:
        reason += f" The target is not reached: {shortfall}. {_advice(search)}".rstrip()
    return Outcome(not failure, not shortfall, reason)


def _shortfall(search: Search) -> str | None:
    standing = search.standing
    if standing.miss > (allowed := search.goal.allowed(search.end, standing.action)):
        return f"the end miss is {standing.miss:.3g}, above {allowed:.3g}"
    if laggards := search.goal.laggards(search.end):
        return f"{', '.join(laggards)} got less than half way"
    return None


def _advice(search: Search) -> str:
    wanted, crossed_at = search.goal.wanted, search.progress.crossed_at
    if wanted and crossed_at and crossed_at > wanted:
        return f"It is reached at the penalty {crossed_at:.3g}; use that or more."
    if search.exhausted:
        return ""
    if search.standing.crossed:
        return "It came close, so loosen the end's tolerance, or rescale the observable."
    return "A far higher penalty did not help, so the noise may be unable to reach it in this time."
