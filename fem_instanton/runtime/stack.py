"""The libraries and the launcher that a run needs."""

import importlib.metadata
import os
import re
import warnings

from mpi4py import MPI

from .errors import InputError

DOLFINX = (0, 11)
_SEPARATE = "FEM_INSTANTON_SEPARATE_TASKS"


def version() -> str:
    try:
        return importlib.metadata.version("fem_instanton")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


def require_dolfinx() -> None:
    """Name a missing or unsupported DOLFINx, before it fails in some obscure way."""
    wanted = "fem_instanton needs DOLFINx {}.{}".format(*DOLFINX)
    cure = (
        f"Install conda-forge's fenics-dolfinx={DOLFINX[0]}.{DOLFINX[1]}: see docs/installation.md."
    )
    try:
        import dolfinx
    except ImportError as error:
        raise ImportError(f"{wanted}, which cannot be imported ({error}). {cure}") from error
    found = tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2]))
    if found < DOLFINX:
        raise ImportError(f"{wanted}, and this is {dolfinx.__version__}. {cure}")
    if found > DOLFINX:
        warnings.warn(f"{wanted}; {dolfinx.__version__} is unsupported. {cure}", stacklevel=2)


def check_launcher() -> None:
    """Refuse a launch in which each of several processes believes that it is alone."""
    if MPI.COMM_WORLD.size > 1:
        return
    sizes = {os.environ.get(name) for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")} - {None}
    if sizes - {"1"}:
        raise InputError(
            "This run was started by an srun --mpi or an mpirun that does not belong to its MPI "
            f"library ({MPI.get_vendor()[0]}). Use the mpirun of this Python environment."
        )
    # A batch script has SLURM_NTASKS too, but is one process; only srun sets the step's count.
    tasks, task = os.environ.get("SLURM_STEP_NUM_TASKS", "1"), os.environ.get("SLURM_PROCID", "0")
    if (tasks != "1" or task != "0") and not sizes and not os.environ.get(_SEPARATE):
        raise InputError(
            "srun started several tasks that are not joined by MPI, so each would do the whole "
            "run and write the same files. Use srun --mpi=pmi2 or --mpi=pmix, or this "
            f"environment's mpirun. If they are meant to be separate, set {_SEPARATE}=1."
        )
