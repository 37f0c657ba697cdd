"""The whitened noise z = √(mass · dt) η, in which the action is ½|z|² on every mesh."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from petsc4py import PETSc

from ..algebra.discretisation import Discretisation
from ..algebra.solvers import configure
from ..domains.fields import cell_dofs, local_size, owned_size, with_ghosts
from ..runtime.errors import InputError
from ..statement.weak_form import Source
from .native import Operator


class Control:
    """One noise's share of a step's z, and the map from it to the values that kernels read.

    Only dofs with mass on the noise's measure count, so boundary noise costs no bulk storage.
    """

    def __init__(self, discrete: Discretisation, source: Source) -> None:
        self.discrete, self.source, self.space = discrete, source, discrete.space_of(source.eta)
        mass = np.ones(local_size(self.space))
        self._cellwise = source.eta.ufl_element().discontinuous and source.kind == "white"
        if self._cellwise:
            blocks = _cell_masses(discrete, source)
            mass = np.zeros(len(mass))
            mass[: owned_size(self.space)] = np.einsum("cii->ci", blocks).ravel()
        elif source.kind != "scalar":
            test = ufl.TestFunction(source.eta.ufl_function_space())
            mass = discrete.vector(
                discrete.form(sum(test if test.ufl_shape else [test]) * source.measure)
            )
        largest = discrete.comm.allreduce(mass.max(initial=0), MPI.MAX)
        if largest == 0:
            raise InputError(
                f"The forcing is zero: the noise {source.name!r} acts on an empty set."
            )
        self._active = np.flatnonzero(mass > 1e-13 * largest)
        self._owned = self._active[self._active < owned_size(self.space)]
        self._root_mass = np.sqrt(mass[self._owned])
        self.count = len(self._owned)
        self.size = len(self._active) + 1  # the last value stays zero, and stands for all others
        numbering = np.full(len(mass), self.size - 1, np.int32)
        numbering[self._active] = np.arange(self.size - 1)
        self.dofs = numbering[cell_dofs(self.space)]
        if self._cellwise:
            self._roots = {power: _power(blocks, self._active, power) for power in (-0.5, 0.5)}

    def noise(self, z: np.ndarray, dt: float | np.ndarray) -> np.ndarray:
        """The white noise of each row of `z`, as the array of a Function."""
        eta = np.zeros((len(z), local_size(self.space)))
        eta[:, self._owned] = self._rooted(z, -0.5)
        eta /= dt**0.5
        return with_ghosts(self.space, eta)

    def whiten(self, eta: np.ndarray, dt: float | np.ndarray) -> np.ndarray:
        return self._rooted(eta[:, self._owned], 0.5) * dt**0.5

    def _rooted(self, rows: np.ndarray, power: float) -> np.ndarray:
        """Each row times a power of the mass matrix."""
        if not self._cellwise:
            return rows * self._root_mass ** (2 * power)
        (x, product), out = self._roots[power].createVecs(), np.empty(rows.shape)
        for row, result in zip(rows, out):
            x.array[:] = row
            self._roots[power].mult(x, product)
            result[:] = product.array
        return out

    def for_the_loop(self, dt: float) -> dict[str, Operator | np.ndarray]:
        """The map from z to the kernels' values, as the fields of `Noise` in loop.h."""
        fields: dict[str, Operator | np.ndarray] = {"work": np.zeros(self.size)}
        if self.source.kind == "coloured":  # η = (M + ℓ²K)⁻¹ √(mass / dt) z
            matrix = self._select(np.ones(self.count))
            fields["smooth"] = Operator("KSPSolve", self._ksp, self._ksp.getOperators()[0])
            fields["diagonal"] = self._root_mass / dt**0.5
            fields["scratch"] = np.zeros(2 * self.count)
        elif self._cellwise:  # which no other rank's cells read
            starts, columns, values = self._roots[-0.5].getValuesCSR()
            csr = np.append(starts, starts[-1]), columns, values / dt**0.5
            matrix = PETSc.Mat().createAIJ((self.size, self.count), csr=csr, comm=MPI.COMM_SELF)
        else:
            matrix = self._select(factors := 1 / (self._root_mass * dt**0.5))
            if self.discrete.comm.size == 1:
                fields["diagonal"] = factors
        there, back = (Operator(name, matrix, matrix) for name in ("MatMult", "MatMultTranspose"))
        return fields | {"map": there, "transpose": back}

    def _select(self, factors: np.ndarray) -> PETSc.Mat:
        """The matrix that scales each owned value and sends it to the ranks that read it."""
        first = self.discrete.comm.exscan(self.count) or 0
        table = np.zeros((2, local_size(self.space)))
        table[:, self._owned] = first + np.arange(self.count), factors
        columns, values = with_ghosts(self.space, table)[:, self._active]
        starts = np.minimum(np.arange(self.size + 1), self.size - 1)
        csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), values.copy()
        sizes = (self.size, None), (self.count, None)
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.discrete.comm)

    @cached_property
    def _ksp(self) -> PETSc.KSP:
        discrete, space = self.discrete, self.source.eta.ufl_function_space()
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        mass = discrete.matrix(ufl.inner(u, v) * self.source.measure)
        matrix = discrete.matrix(ufl.inner(ufl.grad(u), ufl.grad(v)) * self.source.measure)
        matrix.aypx(self.source.length**2, mass)
        ksp = PETSc.KSP().create(discrete.comm)
        ksp.setOptionsPrefix("noise_")
        configure(ksp, discrete, matrix, mass.getDiagonal().array, symmetric=True)
        return ksp


def _cell_masses(discrete: Discretisation, source: Source) -> np.ndarray:
    """The mass matrix of a DG noise on its measure, as a block for each owned cell."""
    space = source.eta.ufl_function_space()
    matrix = discrete.matrix(
        ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * source.measure
    )
    (starts, columns, values), width = matrix.getValuesCSR(), source.eta.ufl_element().dim
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    blocks = np.zeros((len(starts) - 1, width))
    blocks[rows, columns % width] = values
    return blocks.reshape(-1, width, width)


def _power(blocks: np.ndarray, active: np.ndarray, power: float) -> PETSc.Mat:
    """That of a block-diagonal matrix, on the dofs that are `active`."""
    count, width, _ = blocks.shape
    numbers = np.full(count * width, -1)
    numbers[active] = np.arange(len(active))
    numbers = numbers.reshape(count, width)
    used = (numbers >= 0).any(1)
    blocks, numbers = blocks[used], numbers[used]
    live = (numbers[:, :, None] >= 0) & (numbers[:, None, :] >= 0)
    idle = np.eye(width) * np.abs(blocks).max((1, 2), keepdims=True, initial=0)
    values, vectors = np.linalg.eigh(np.where(live, blocks, idle))
    roots = (vectors * values[:, None] ** power) @ vectors.mT
    starts = np.append(0, np.cumsum(live.sum(2)[numbers >= 0]))
    columns = np.broadcast_to(numbers[:, None, :], live.shape)[live]
    csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), roots[live]
    return PETSc.Mat().createAIJ((len(active),) * 2, csr=csr, comm=MPI.COMM_SELF)
