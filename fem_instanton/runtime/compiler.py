"""Compile forms and C code into a cache that survives simultaneous and killed runs.

Each entry has a folder and a lock of its own. The system drops a dead process's lock, so
whoever holds the lock and finds the entry unfinished may clear it.
"""

import functools
import hashlib
import os
import platform
import runpy
import shlex
import shutil
import subprocess
import sysconfig
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

import basix
import cffi
import dolfinx
import ffcx.compiler
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem, jit
from ffcx.codegeneration.jit import UFC_FORM_DECL, UFC_HEADER_DECL, UFC_INTEGRAL_DECL

from . import upstream
from .errors import Error
from .functions import HEADER, corrected, link
from .lanes import in_lanes
from .parallel import Comm, together

# Reassociation turns pow(u, 3) into products. Unlike -ffast-math, it keeps NaN and infinity.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-funsafe-math-optimizations", "-ffp-contract=fast"]
if platform.machine() == "x86_64":
    FLAGS.append("-march=native")
# A function that C does not know would be taken to return an integer.
_KERNEL_FLAGS = ["-std=c17", "-fPIC", "-Werror=implicit-function-declaration"]
_GENERATORS = "functions.h", "functions.py", "lanes.py"  # our files that shape a kernel's source
_SYMBOLS = """
extern ufcx_form *form;
extern uintptr_t scipy_jv, scipy_yv, scipy_iv, scipy_kv;
void handle_sigterm(int rank);
"""


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


@functools.cache
def _toolchain() -> str:
    """What compiled code depends on. Unlike nodes of a cluster must not share native code."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith("flags")), "")
    abi = sysconfig.get_config_vars("SOABI", "CFLAGS")
    versions = [module.__version__ for module in (basix, cffi, dolfinx, ffcx, ufl)]
    ours = [Path(__file__).with_name(name).read_bytes() for name in _GENERATORS]
    return f"{features} {abi} {versions} {hashlib.sha256(b''.join(ours)).hexdigest()}"


def signature(form: ufl.Form) -> str:
    """UFL's, and the exact points and weights of custom rules, which it may round."""
    options = (value for integral in form.integrals() for value in integral.metadata().values())
    rules = b"".join(value.tobytes() for value in options if isinstance(value, np.ndarray))
    return form.signature() + hashlib.sha256(rules).hexdigest()


def cached(comm: Comm, key: str, build: Callable[[Path], object]) -> Path:
    """Return the folder that `build` has filled for `key`, building it at most once."""
    command = _compiler(), FLAGS, _KERNEL_FLAGS, os.environ.get("CFLAGS")
    digest = hashlib.sha256(f"{key} {command!a} {_toolchain()}".encode()).hexdigest()[:32]
    folder = jit.get_options()["cache_dir"] / "fem_instanton" / digest
    done = folder / "done"
    if comm.allreduce(done.exists(), MPI.LAND):
        return folder
    from filelock import FileLock

    with together(comm):
        try:
            folder.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(folder.with_suffix(".lock")):
                if not done.exists():
                    shutil.rmtree(folder, ignore_errors=True)
                    folder.mkdir()
                    build(folder)
                    done.touch()
        except OSError as error:
            raise Error(
                f"Compiled code cannot be written to {folder.parent}: {error}. "
                "Make room there, or set XDG_CACHE_HOME to another folder."
            ) from None
    return folder


@functools.cache
def _ufcx() -> SimpleNamespace:
    """What DOLFINx needs of a compiled module: an `ffi` that knows FFCx's structures."""
    declarations = UFC_HEADER_DECL.format("float64") + UFC_INTEGRAL_DECL + UFC_FORM_DECL
    declarations += _SYMBOLS

    def build(folder: Path) -> None:
        builder = cffi.FFI()
        builder.cdef(declarations)
        builder.set_source("ufcx", None)
        builder.compile(tmpdir=str(folder))

    file = cached(MPI.COMM_SELF, declarations + cffi.__version__, build) / "ufcx.py"
    return SimpleNamespace(ffi=runpy.run_path(str(file))["ffi"])


def compile_library(folder: Path, source: str) -> None:
    """Write `source` into `folder`, and make code.so of it."""
    (folder / "code.c").write_text(source)
    compiler, ufcx = _compiler(), ffcx.codegeneration.get_include_path()
    flags = [*_KERNEL_FLAGS, *FLAGS, "-I", ufcx, "-include", str(HEADER)]
    try:
        # Linked with FLAGS, a library would make the whole process flush tiny numbers to zero.
        for step in ([*flags, "-c", "code.c"], ["-shared", "code.o", "-o", "code.so", "-lm"]):
            subprocess.run(compiler + step, cwd=folder, check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        cause = getattr(error, "stderr", None) or error
        raise Error(f"The C compiler {compiler[0]} failed on {folder}/code.c: {cause}") from None


def compile_form(
    comm: Comm, form: ufl.Form, lanes: int = 1, affine: bool = False
) -> fem.forms.CompiledForm:
    """Compile `form`, independent of any mesh's data. Collective.

    FFCx's own way makes a Python extension of each form, which takes several times as long.
    With several `lanes`, its kernels are those of `in_lanes`, which DOLFINx cannot run.
    """
    options = ffcx.get_options({"scalar_type": np.float64})

    def build(folder: Path) -> None:
        with corrected():
            code = ffcx.compiler.compile_ufl_objects([form], namespace="f", options=options)[0][1]
        entry = f"ufcx_form *form = &{ffcx.naming.form_name(form, 0, 'f')};\n"
        compile_library(folder, (in_lanes(code, lanes, affine) if lanes > 1 else code) + entry)

    folder = cached(comm, f"{signature(form)} {options} {lanes} {affine} code.so", build)
    link(library := load_library(folder / "code.so"), form)
    return upstream.compiled_form(form, library.form[0], _ufcx())


@functools.cache  # which keeps the library open
def load_library(file: Path) -> Any:
    """Its symbols must be among `_SYMBOLS`."""
    return _ufcx().ffi.dlopen(str(file))


def compile_expression(comm: Comm, value: ufl.core.expr.Expr, points: np.ndarray) -> fem.Expression:
    """Compile `value` at `points` of the reference cell. Collective."""

    def load(folder: Path) -> fem.Expression:
        flags = ["-O2", "-g0", *_KERNEL_FLAGS, "-include", str(HEADER)]
        options = {"cache_dir": folder, "cffi_extra_compile_args": flags}
        with corrected():
            expression = fem.Expression(value, points, MPI.COMM_SELF, jit_options=options)
        for library in folder.glob("*.so"):
            link(load_library(library), value)
        return expression

    key = ffcx.naming.compute_signature([(value, points)], str(ffcx.get_options()))
    return load(cached(comm, f"{key} {points.tobytes().hex()} {HEADER!a}", load))
