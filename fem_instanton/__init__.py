"""Freidlin-Wentzell instantons of SDEs and SPDEs with degenerate noise, on FEniCSx."""
# ruff: noqa: E402

from mpi4py import MPI as _MPI  # noqa: F401  (loads the library that DOLFINx links against)

from .runtime import stack as _stack

_stack.require_dolfinx()
__version__ = _stack.version()

from .command.script import Script
from .domains.boxes import box, interval, rectangle
from .domains.domain import Domain
from .domains.files import read_mesh
from .dynamics.between import edge_state
from .dynamics.runs import simulate
from .dynamics.shifts import shift
from .dynamics.spectrum import eigenvalues, eigenvectors
from .dynamics.steady import steady_state
from .parameters.continuation import continuation
from .parameters.sensitivity import sensitivity
from .pictures.sheet import figure
from .probability.passage import passage_time
from .probability.prefactor import prefactor
from .probability.rate import rate
from .probability.sampling import sample
from .probability.scan import scan
from .results.loading import load
from .results.result import Result
from .results.series import Series
from .results.transition import Transition
from .runtime.errors import Error, GraphicsError, InputError, ResultWarning, SolverError
from .solving.solve import solve
from .solving.study import study
from .solving.taylor import taylor_test
from .statement.ends import Event, Target
from .statement.integrals import integral
from .statement.model import Model
from .statement.noise import coloured_noise, scalar_noise, white_noise
from .statement.problem import Problem
from .statement.sde import sde
from .statement.table import table
from .transitions.transition import transition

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
    "Transition",
    "box",
    "coloured_noise",
    "continuation",
    "edge_state",
    "eigenvalues",
    "eigenvectors",
    "figure",
    "integral",
    "interval",
    "load",
    "passage_time",
    "prefactor",
    "rate",
    "read_mesh",
    "rectangle",
    "sample",
    "scalar_noise",
    "scan",
    "sde",
    "sensitivity",
    "shift",
    "simulate",
    "solve",
    "steady_state",
    "study",
    "table",
    "taylor_test",
    "transition",
    "white_noise",
]
