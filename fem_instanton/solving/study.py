"""Independent solves, spread over groups of ranks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..pictures.panels import label
from ..pictures.sheet import figure
from ..results.result import Result, Summary
from ..runtime.errors import Error, InputError, counting
from ..runtime.files import File
from ..runtime.parallel import Comm, group_size, in_step, prepare, split, together, warn


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The outcome of `study`, on every rank. It prints as a table.

    Attributes:
        name, values: As given.
        summaries: Each case's `Result.summary()`. That of a case which raised an error has only
            `converged` and `reached`, both false, and the message as its `verdict`.
    """

    name: str
    values: list[Any]
    summaries: list[Summary]
    _comm: Comm

    @property
    def actions(self) -> np.ndarray:
        """Each case's action, or NaN where it has no valid answer."""
        return np.array(
            [s["action"] if s["converged"] and s["reached"] else np.nan for s in self.summaries]
        )

    def summary(self) -> Summary:
        """The summary of the case of least cost, with the verdict and the work of all `cases`."""
        cases = self.summaries
        totals: Summary = {k: all(case[k] for case in cases) for k in ("converged", "reached")}
        totals |= {
            k: sum(case.get(k, 0) for case in cases) for k in ("gradient_evaluations", "seconds")
        }
        best = min(
            cases,
            key=lambda case: (
                not (case["converged"] and case["reached"]),
                case.get("cost", np.inf),
            ),
        )
        return best | totals | {"ranks": self._comm.size, self.name: self.values, "cases": cases}

    def __repr__(self) -> str:
        lines = [
            f"{self.name:>10} {'action':>10} {'end miss':>10} {'gradients':>10} {'seconds':>8}"
        ]
        columns = " {action:10.5g} {end_miss:10.3g} {gradient_evaluations:10d} {seconds:8.1f}"
        for value, action, summary in zip(self.values, self.actions, self.summaries):
            figures = (
                f" NO VALID ANSWER. {summary['verdict']}"
                if np.isnan(action)
                else columns.format(**summary)
            )
            lines.append(f"{value:>10{'.6g' if isinstance(value, float) else ''}}{figures}")
        return "\n".join(lines)

    def plot(self, file: File | None = None) -> None:
        """Draw the action, with its discretisation error, against the values. Collective."""
        with figure(file, comm=self._comm) as sheet:
            if sheet:
                sheet.set_size_inches(5.5, 4)
                ax, errors = sheet.subplots(), [s.get("action_error") or 0 for s in self.summaries]
                ax.errorbar(self.values, self.actions, errors, fmt="o-", capsize=3)
                ax.set(xlabel=label(self.name), ylabel="action")


def _case[T](run: Callable[[T, Comm], Result], value: T, group: Comm) -> Summary:
    token = group_size.set(group.size)
    try:
        with in_step(group):
            return run(value, group).summary()
    except Exception as error:
        verdict = str(error) if isinstance(error, Error) else f"{type(error).__name__}: {error}"
        return {"converged": False, "reached": False, "verdict": verdict}
    finally:
        group_size.reset(token)


def study(
    run: Callable[[Any, Comm], Result],
    values: Sequence[Any],
    *,
    name: str = "value",
    ranks: int = 1,
    comm: Comm = MPI.COMM_WORLD,
) -> Study:
    """Call `run(value, group)` for each of `values`, on groups of `ranks` ranks. Collective.

    `run` builds its problem on the communicator `group` and solves it. A value may be a
    parameter, or the label of a start. A case that fails does not stop the others. Only summaries
    are kept, so let `run` save the paths that you want.
    """
    prepare(comm)
    values = [v.tolist() if isinstance(v, np.generic) else v for v in values]
    if not values:
        raise InputError("A study needs at least one value.")
    groups = max(1, comm.size // counting("ranks", ranks))
    mine, found = comm.rank * groups // comm.size, {}
    group = split(comm, mine)
    with together(comm):
        for i in range(mine, len(values), groups):
            found[i] = _case(run, values[i], group)
    group.Free()
    found = {i: summary for part in comm.allgather(found) for i, summary in part.items()}
    outcome = Study(name, values, [found[i] for i in range(len(values))], comm)
    if failed := np.isnan(outcome.actions).sum():
        warn(comm, f"{failed} of the study's {len(values)} cases have no valid answer.")
    return outcome
