"""Freidlin-Wentzell instantons of SDEs and SPDEs with degenerate noise, on FEniCSx."""

from mpi4py import MPI as _MPI  # noqa: F401  (loads the library that DOLFINx links against)

from .analyses.solve import solve
from .analyses.states import eigenvalues, shift, simulate, steady_state
from .analyses.study import study
from .analyses.taylor import taylor_test
from .command.script import Script
from .domains.boxes import box, interval, rectangle
from .domains.domain import Domain
from .domains.files import read_mesh
from .pictures.sheet import figure
from .probability.prefactor import prefactor
from .probability.sampling import sample
from .probability.scan import scan
from .results.result import Result, load
from .results.series import Series
from .runtime.errors import Error, GraphicsError, InputError, ResultWarning, SolverError
from .statement.ends import Event, Target
from .statement.model import Model
from .statement.noise import coloured_noise, scalar_noise, white_noise
from .statement.problem import Problem
from .statement.sde import sde

__all__ = [
    "Domain",
    "Error",
    "Event",
    "GraphicsError",
    "InputError",
    "Model",
    "Problem",
    "Result",
    "ResultWarning",
    "Script",
    "Series",
    "SolverError",
    "Target",
    "box",
    "coloured_noise",
    "eigenvalues",
    "figure",
    "interval",
    "load",
    "prefactor",
    "read_mesh",
    "rectangle",
    "sample",
    "scalar_noise",
    "scan",
    "sde",
    "shift",
    "simulate",
    "solve",
    "steady_state",
    "study",
    "taylor_test",
    "white_noise",
]
