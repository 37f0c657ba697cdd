"""An outcome in words. Nothing reads them but people."""

from ..checks.outcome import failure
from .status import Outcome, Shortfall, Stage, Status

DOUBTFUL = 0.02  # the discretisation error, relative to the action, that earns a warning

_SENTENCES = {
    Status.NO_NOISE_NEEDED: "The end condition is met without any noise.",
    Status.UNCONTROLLABLE: (
        "The noise cannot reach the target: it vanishes along the noise-free run, or does not act "
        "on what the end condition looks at."
    ),
}
_FAILURES = {
    Status.MAX_ITERATIONS: "it stopped at the limit of {max_iterations} iterations",
    Status.NOT_CROSSED: "it found no way to the target",
    Status.LINE_SEARCH_FAILED: "the line search found no lower cost",
    Status.STAGNATED: "the cost has long been flat",
    Status.CONSTRAINT_GIVEN_UP: "the constraint was given up",
    Status.TOO_MANY_RESTARTS: "a better path was found again and again",
    Status.HORIZON_UNSETTLED: "the action still falls as T grows",
    Status.STEPS_UNSETTLED: "the action still changes with the time step",
    Status.EDGE_NOT_REACHED: "the noise does not get all the way to the edge state",
}
_UNFINISHED = {
    Stage.SEARCH: "the search for cheaper mechanisms",
    Stage.REFINEMENT: "the refinement of the duration and the time step",
    Stage.MESH: "the way from a coarser mesh to the model's own",
}


def verdict(outcome: Outcome) -> str:
    """Whether the answer is valid, and if not, why."""
    if not all(check.passed for check in outcome.checks):
        return failure(outcome.checks)
    if outcome.status in _SENTENCES:
        return _SENTENCES[outcome.status]
    if outcome.status is Status.TIME_LIMIT:
        left = "; ".join(_UNFINISHED[stage] for stage in outcome.unfinished)
        return (
            "Not converged: it stopped at the time limit. This is the best path so far that passes "
            f"the checks, and the error of its action is unknown. Not finished: {left}."
        )
    sentences = [_convergence(outcome)]
    if outcome.shortfall:
        sentences += _shortfall(outcome.shortfall, outcome.status)
    elif outcome.status is Status.STAGNATED and outcome.leg is None:
        sentences.append(
            "T is probably longer than the transition needs, so that the path drifts in time. "
            "For the barrier between two states, `transition` is the tool."
        )
    return " ".join(sentences)


def _convergence(outcome: Outcome) -> str:
    reason = _FAILURES.get(outcome.status, "").format(max_iterations=outcome.max_iterations)
    if outcome.gradient is not None:
        figures = f"gradient norm {outcome.gradient:.2g}, tolerance {outcome.tolerance:.2g}"
        return f"Not converged: {reason} ({figures})." if reason else f"Converged: {figures}."
    if reason:
        return f"Not converged: on leg {(outcome.leg or 0) + 1}, {reason}."
    if outcome.settled_to > outcome.tolerance:
        return (
            f"Converged, but short of the tolerance of {outcome.tolerance:.2%}: the error from the "
            f"duration and the time step may be {outcome.settled_to:.2%}, which the action's error "
            "includes."
        )
    return (
        "Converged: a longer duration or finer time steps would change the action by under "
        f"{outcome.tolerance:.2%}."
    )


def _shortfall(shortfall: Shortfall, status: Status) -> list[str]:
    if shortfall.miss > shortfall.allowed:
        how = f"the end miss is {shortfall.miss:.3g}, above {shortfall.allowed:.3g}"
    elif shortfall.laggards:
        how = f"{', '.join(shortfall.laggards)} got less than half way"
    else:
        return ["The end is not reached."]
    fact = f"The target is not reached: {how}."
    if penalty := shortfall.higher_penalty:
        return [fact, f"It is reached at the penalty {penalty:.3g}; use that or more."]
    if status is Status.MAX_ITERATIONS:
        return [fact]
    if shortfall.crossed:
        return [fact, "It came close, so loosen the end's tolerance, or rescale the observable."]
    return [
        fact,
        "A far higher penalty did not help, so the noise may be unable to reach it in this time.",
    ]


def doubt(outcome: Outcome, action: float, hamiltonian_drift: float | None) -> str | None:
    """Why the discretisation of a valid answer is not to be trusted, if so."""
    error, cure = outcome.error, "Use more steps or cells."
    if error.mesh and abs(error.mesh) > DOUBTFUL * action:
        share = abs(error.mesh) / action
        return f"The mesh's discretisation error is about {share:.0%}. Use more cells."
    if error.total is None and outcome.coarser_failed:
        return f"The coarser level gave no answer, so the discretisation error is unknown. {cure}"
    if error.total is None and (hamiltonian_drift or 0) > 1:
        return f"The Hamiltonian is far from constant, a sign of discretisation error. {cure}"
    # Under a free horizon, the tolerance that the user chose governs the steps.
    grids = abs(error.steps or 0) + abs(error.mesh or 0)
    if error.horizon is None and grids > DOUBTFUL * action:
        return f"The action's discretisation error is about {grids / action:.0%}. {cure}"
    return None


def omission(outcome: Outcome) -> str | None:
    """What the error of an answer leaves out, if anything."""
    if outcome.coarser_failed and outcome.error.total is not None:
        return "The mesh's error is not included, as no coarser mesh has this path."
    return None
