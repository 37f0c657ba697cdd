"""The whitened noise z = √(mass · dt) η, in which the action is ½|z|² on every mesh."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..domains.fields import cell_dofs, local_size, owned_size, with_ghosts
from ..runtime.errors import InputError
from ..runtime.options import petsc_defaults
from ..statement.model import Source
from .discretisation import Discretisation
from .native import Operator
from .solvers import configure


class Control:
    """One noise's share of a step's z, and the map from it to the values that kernels read.

    Only dofs with mass on the noise's measure count, so boundary noise costs no bulk storage.
    """

    def __init__(self, d: Discretisation, source: Source) -> None:
        self.d, self.source, self.space = d, source, d.space_of(source.eta)
        mass = np.ones(local_size(self.space))
        if source.kind != "scalar":
            test = ufl.TestFunction(source.eta.ufl_function_space())
            mass = d.vector(d.form(sum(test if test.ufl_shape else [test]) * source.measure))
        largest = d.comm.allreduce(mass.max(initial=0), MPI.MAX)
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

    def noise(self, z: np.ndarray, dt: float) -> np.ndarray:
        """The white noise of each row of `z`, as the array of a Function."""
        eta = np.zeros((len(z), local_size(self.space)))
        eta[:, self._owned] = z / (self._root_mass * dt**0.5)
        return with_ghosts(self.space, eta)

    def whiten(self, eta: np.ndarray, dt: float) -> np.ndarray:
        return eta[:, self._owned] * (self._root_mass * dt**0.5)

    def load(self, values: np.ndarray, function: fem.Function) -> None:
        """Copy the values that kernels read into a Function."""
        function.x.array[self._active] = values[:-1]

    def operators(self, dt: float) -> tuple[Operator, Operator, np.ndarray | None]:
        """The map from z to the kernels' values, its transpose, and its diagonal if that is all."""
        diagonal = None
        if self.source.kind == "coloured":
            colouring = _Colouring(
                self._select(np.ones(self.count)), self._ksp, self._root_mass, dt
            )
            matrix = PETSc.Mat().createPython(colouring.select.sizes, colouring, comm=self.d.comm)
            matrix.setUp()
        else:
            factors = 1 / (self._root_mass * dt**0.5)
            matrix, diagonal = self._select(factors), factors if self.d.comm.size == 1 else None
        there, back = (Operator(name, matrix, matrix) for name in ("MatMult", "MatMultTranspose"))
        return there, back, diagonal

    def _select(self, factors: np.ndarray) -> PETSc.Mat:
        """The matrix that scales each owned value and sends it to the ranks that read it."""
        first = self.d.comm.exscan(self.count) or 0
        table = np.zeros((2, local_size(self.space)))
        table[:, self._owned] = first + np.arange(self.count), factors
        columns, values = with_ghosts(self.space, table)[:, self._active]
        starts = np.minimum(np.arange(self.size + 1), self.size - 1)
        csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), values.copy()
        sizes = (self.size, None), (self.count, None)
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.d.comm)

    @cached_property
    def _ksp(self) -> PETSc.KSP:
        d, space = self.d, self.source.eta.ufl_function_space()
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        mass = d.matrix(ufl.inner(u, v) * self.source.measure)
        matrix = d.matrix(ufl.inner(ufl.grad(u), ufl.grad(v)) * self.source.measure)
        matrix.aypx(self.source.length**2, mass)
        ksp = PETSc.KSP().create(d.comm)
        ksp.setOptionsPrefix("noise_")
        configure(ksp, d, matrix, mass.getDiagonal().array, symmetric=True)
        with petsc_defaults():
            ksp.setUp()
        return ksp


class _Colouring:
    """η = (M + ℓ²K)⁻¹ √(mass / dt) z, as the context of a PETSc shell matrix."""

    def __init__(self, select: PETSc.Mat, ksp: PETSc.KSP, root_mass: np.ndarray, dt: float) -> None:
        self.select, self.ksp, self.scale = select, ksp, root_mass / dt**0.5
        self.rhs, self.eta = ksp.getOperators()[0].createVecs()

    def mult(self, _: Any, z: PETSc.Vec, out: PETSc.Vec) -> None:
        self.rhs.array[:] = self.scale * z.array_r
        self.ksp.solve(self.rhs, self.eta)
        self.select.mult(self.eta, out)

    def multTranspose(self, _: Any, values: PETSc.Vec, out: PETSc.Vec) -> None:
        self.select.multTranspose(values, self.rhs)
        self.ksp.solve(self.rhs, self.eta)
        out.array[:] = self.scale * self.eta.array_r
