"""A rank's own share of a matrix, laid out for `multiply` in assembly.c."""

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..algebra.discretisation import Discretisation
from ..domains.fields import cell_dofs, local_size
from ..runtime.lanes import LANES
from .native import Tape, pointer


class Sliced:
    """The matrix of `form`, between the cell dofs `rows` and `columns`.

    As with a kernel, the rows of ghosts are not yet added to those of their owners.
    """

    def __init__(
        self, discrete: Discretisation, form: ufl.Form, rows: np.ndarray, columns: np.ndarray
    ) -> None:
        test, trial = map(discrete.space_of, form.arguments())
        starts, indices, values = _local_matrix(discrete.form(form), test, trial).getValuesCSR()
        kept = np.flatnonzero(values)
        owners = np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))[kept]
        used, firsts, counts = np.unique(owners, return_index=True, return_counts=True)
        padding = 0, -len(used) % LANES
        widths = np.pad(counts, padding).reshape(-1, LANES).max(1)
        self.starts = np.append(0, np.cumsum(LANES * widths)).astype(np.int32)
        row = np.repeat(np.arange(len(used)), counts)
        places = self.starts[row // LANES] + LANES * (np.arange(len(row)) - firsts[row])
        places += row % LANES
        self.rows = np.pad(_numbering(test, rows)[used], padding)
        self.columns, self.values = np.zeros(self.starts[-1], np.int32), np.zeros(self.starts[-1])
        self.columns[places] = _numbering(trial, columns)[indices[kept]]
        self.values[places] = values[kept]

    def times(self, tape: Tape) -> tuple[object, ...]:
        """The fields of a `Product` in loop.h."""
        arrays = self.starts, self.rows, self.columns, self.values
        return tape.c, len(self.starts) - 1, *map(pointer, arrays)


def _local_matrix(form: fem.Form, *spaces: fem.FunctionSpace) -> PETSc.Mat:
    sizes, blocks = tuple(map(local_size, spaces)), [s.dofmap.index_map_bs for s in spaces]
    matrix = PETSc.Mat().create(PETSc.COMM_SELF)
    matrix.setSizes([(size, size) for size in sizes])
    matrix.setBlockSizes(*blocks)
    matrix.setType("aij")
    numbers = [np.arange(size // block, dtype=PETSc.IntType) for size, block in zip(sizes, blocks)]
    matrix.setLGMap(*(PETSc.LGMap().create(n, b, PETSc.COMM_SELF) for n, b in zip(numbers, blocks)))
    matrix.setUp()
    dolfinx.fem.petsc.assemble_matrix(matrix, form)
    matrix.assemble()
    return matrix


def _numbering(space: fem.FunctionSpace, dofs: np.ndarray) -> np.ndarray:
    """The number that each of the space's own dofs has in `dofs`."""
    own = cell_dofs(space)
    numbers = np.zeros(own.max(initial=0) + 1, np.int32)
    numbers[own] = dofs
    return numbers
