"""The bridge to `loop.c`: building it, and handing it arrays and PETSc objects."""

import ctypes
import functools
import importlib.util
from pathlib import Path
from types import ModuleType

from mpi4py import MPI

import cffi
import numpy as np
from petsc4py import PETSc

from ..runtime.compiler import FLAGS, cached
from ..runtime.lanes import LANES, RUNS
from ..runtime.upstream import petsc_function

type CData = cffi.FFI.CData

_NAME = "fem_instanton_loop"
# Each builds on those before it.
_FILES = (
    *("loop.h", "assembly.c", "algebra.c", "lowrank.c"),
    *("newton.c", "coordinates.c", "loop.c", "ensemble.c"),
)


@functools.cache
def loop() -> ModuleType:
    """The compiled loop, with its `ffi` and `lib`."""
    header, *parts = (Path(__file__).with_name(name).read_text() for name in _FILES)
    source = f"#define LANES {LANES}\n#define RUNS {RUNS}\n" + "".join(parts)
    flags = [*FLAGS, "-fopenmp-simd"]

    def build(folder: Path) -> None:
        builder = cffi.FFI()
        builder.cdef(header)
        builder.set_source(_NAME, header + source, extra_compile_args=flags)
        builder.compile(tmpdir=str(folder))

    folder = cached(MPI.COMM_SELF, f"{header}{source}{flags}", build)
    spec = importlib.util.spec_from_file_location(_NAME, next(folder.glob(f"{_NAME}*.so")))
    assert spec
    return importlib.util.module_from_spec(spec)


def pointer(array: np.ndarray | None) -> CData:
    """The address of an array, which the caller keeps alive."""
    if array is None:
        return loop().ffi.NULL
    kinds = {"d": "double[]", "f": "float[]", "i": "int[]", "B": "unsigned char[]"}
    return loop().ffi.from_buffer(kinds[array.dtype.char], array)


def handle(petsc_object: PETSc.Object | None) -> CData:
    return loop().ffi.cast("void *", 0 if petsc_object is None else petsc_object.handle)


def symbol(name: str) -> CData:
    return loop().ffi.cast("void *", ctypes.cast(petsc_function(name), ctypes.c_void_p).value)


class Tape:
    """Points kernels at the rows of an array. It can be pointed elsewhere between sweeps."""

    def __init__(self, array: np.ndarray | None = None, step: int = 0, stage: int = 0) -> None:
        self.c = loop().ffi.new("Tape *")
        if array is not None:
            self.use(array, step, stage)

    def use(self, array: np.ndarray, step: int = 0, stage: int = 0) -> None:
        """Advance `step` rows of `array` for each time step, and `stage` rows for each stage."""
        self.array, width = array, array.shape[-1]
        self.c.data, self.c.step, self.c.stage = pointer(array), step * width, stage * width


class LowRank:
    """The struct of that name in loop.h. The caller or the loop fills `factors`."""

    def __init__(self, rank: int, size: int) -> None:
        self.factors, solved = np.zeros((2, 2, rank, size))
        self._fields = {
            "factors": [pointer(side) for side in self.factors],
            "solved": [pointer(side) for side in solved],
            "work": pointer(np.zeros(2 * size)),
        }
        self.c = loop().ffi.new("LowRank *", self._fields | {"rank": rank})


class Operator:
    """A PETSc call of the shape `name(object, in, out)`, on plain arrays."""

    def __init__(self, name: str, target: PETSc.Object, matrix: PETSc.Mat) -> None:
        vectors = matrix.createVecs()[:: -1 if name == "MatMultTranspose" else 1]
        self._alive = target, vectors
        reason = symbol("KSPGetConvergedReason") if name.startswith("KSP") else handle(None)
        fields = [symbol(name), handle(target), *map(handle, vectors), reason]
        self.c = loop().ffi.new("Operator *", fields)
