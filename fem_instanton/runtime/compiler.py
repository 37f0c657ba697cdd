"""Compile forms and C code into a cache that survives simultaneous and killed runs.

Each entry has a folder and a lock of its own. The system drops a dead process's lock, so
whoever holds the lock and finds the entry unfinished may clear it.
"""

import functools
import hashlib
import platform
import shutil
import sysconfig
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import ffcx
import ufl
from dolfinx import fem, jit

from .parallel import Comm, together

# Reassociation turns pow(u, 3) into products. Unlike -ffast-math, it keeps NaN and infinity.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-funsafe-math-optimizations", "-ffp-contract=fast"]
if platform.machine() == "x86_64":
    FLAGS.append("-march=native")


@functools.cache
def _toolchain() -> str:
    """What compiled code depends on. Unlike nodes of a cluster must not share native code."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith("flags")), "")
    abi = sysconfig.get_config_vars("SOABI", "CFLAGS")
    return f"{features} {FLAGS} {abi} {ffcx.__version__} {ufl.__version__}"


def cached(comm: Comm, key: str, build: Callable[[Path], object]) -> Path:
    """Return the folder that `build` has filled for `key`, building it at most once."""
    digest = hashlib.sha256((key + _toolchain()).encode()).hexdigest()[:32]
    folder = jit.get_options()["cache_dir"] / "fem_instanton" / digest
    done = folder / "done"
    if comm.allreduce(done.exists(), MPI.LAND):
        return folder
    from filelock import FileLock

    with together(comm):
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")):
            if not done.exists():
                shutil.rmtree(folder, ignore_errors=True)
                folder.mkdir()
                build(folder)
                done.touch()
    return folder


def compile_form(comm: Comm, form: ufl.Form) -> fem.forms.CompiledForm:
    """Compile `form`, independent of any mesh's data. Collective."""

    def load(folder: Path) -> fem.forms.CompiledForm:
        options = {"cache_dir": folder, "cffi_extra_compile_args": FLAGS}
        return fem.compile_form(MPI.COMM_SELF, form, jit_options=options)

    return load(cached(comm, form.signature() + str(ffcx.get_options()), load))
