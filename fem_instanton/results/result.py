"""An instanton with its verdict."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from ..domains.domain import Domain
from ..runtime.errors import InputError
from ..runtime.parallel import Comm
from . import storage
from .series import Path, Series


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
        action_error: An estimate of its discretisation error, if a coarser solve gave one.
        action_spent: The action spent up to each of `times`.
        cost: The action, plus the term of a fixed penalty.
        end_miss: ‖F(φ(T) − target)‖, or an observable's distance from its threshold.
        multiplier: An event's Lagrange multiplier, the slope of the rate function.
        converged: Whether the optimiser met its tolerance.
        reached: Whether the end condition is met. Under a penalty, the end miss must be under a
            tenth of the noise-free run's, and no field may be left behind.
        verdict: The reasons for those two, in words.
        residual: The optimality residual ‖σ*(θ − μ)‖.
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
    parameters: dict[str, Any]
    versions: dict[str, str] = field(default_factory=storage.versions)
    _filter: Series | None  # F² at the nodes, for pictures
    _free_miss: float  # with `_signature`, tells a refinement from another problem
    _signature: str

    @property
    def times(self) -> np.ndarray:
        """The times of `path`."""
        return self.path.times

    def __repr__(self) -> str:
        error = (
            "" if self.action_error is None else f" +/- {self.action_error:.1g} (discretisation)"
        )
        lines = {
            "action": f"{self.action:.6g}{error}",
            "cost": f"{self.cost:.6g}",
            "end miss": f"{self.end_miss:.3g}",
            "multiplier": self.multiplier and f"{self.multiplier:.6g}",
            "residual": f"{self.residual:.2g}",
            "Hamiltonian drift": self.hamiltonian_drift and f"{self.hamiltonian_drift:.2g}",
            "work": f"{self.gradient_evaluations} gradient evaluations in {self.seconds:.1f} s",
            "verdict": self.verdict,
        }
        checks = {"NOT CONVERGED": self.converged, "TARGET NOT REACHED": self.reached}
        faults = [fault for fault, passed in checks.items() if not passed]
        title = "NO VALID INSTANTON: " + ", ".join(faults) if faults else "Instanton"
        return "\n".join([title, *(f"  {k:<18} {v}" for k, v in lines.items() if v)])

    def summary(self) -> dict[str, Any]:
        """The numbers, the verdict and the parameters, ready for `json.dump`."""
        values = {k: v for k, v in vars(self).items() if not k.startswith("_") and k != "target"}
        plain = {k: v for k, v in values.items() if isinstance(v, float | int | str | None)}
        return plain | {"parameters": self.parameters}

    def plot(self, file: Path | None = None) -> None:
        """Draw the end states, the noise and the path, into `file` or on the screen. Collective."""
        from ..pictures.figures import plot_result

        plot_result(self, file)

    def plot_history(self, file: Path | None = None) -> None:
        """Draw the action spent over time, and the convergence history. Collective."""
        from ..pictures.figures import plot_history

        plot_history(self, file)

    def save(self, file: Path) -> None:
        """Write one HDF5 file, which replaces `file` only once it is complete. Collective."""
        content = {k.lstrip("_"): v for k, v in vars(self).items() if k != "domain"}
        storage.write(file, "result", self.domain, content)


def load(file: Path, *, comm: Comm = MPI.COMM_WORLD) -> Result:
    """Open a saved result, on any number of ranks. Collective."""
    domain, content = storage.read(file, "result", comm)
    names = [f.name for f in dataclasses.fields(Result) if f.name != "domain"]
    values: dict[str, Any] = {name: content.get(name.lstrip("_")) for name in names}
    optional = "target", "action_error", "multiplier", "hamiltonian_drift", "_filter"
    if missing := [k for k, v in values.items() if v is None and k not in optional]:
        raise InputError(f"{file} is damaged: it lacks {', '.join(missing)}.")
    return Result(domain=domain, **values)
