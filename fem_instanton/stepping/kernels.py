"""Forms, laid out so that `loop.c` can assemble them from tapes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from petsc4py import PETSc

from ..algebra.discretisation import Discretisation, data
from ..algebra.terms import split_linear
from ..domains.fields import cell_dofs
from ..placement.meshes import is_large
from ..runtime import upstream
from ..runtime.errors import InputError
from ..runtime.lanes import LANES, RUNS
from ..statement.integrals import functionals
from .native import CData, Tape, handle, loop, pointer
from .native import symbol as petsc_symbol
from .sliced import Sliced

# In the order of UFCx, with the shape of one entity: (sides, cell and local number).
_INTEGRALS = {"cell": (1, 1), "exterior_facet": (1, 2), "interior_facet": (2, 2), "vertex": (1, 2)}

type Input = tuple[Tape, np.ndarray]  # a symbol's values, and its cell dofs


class Kernel:
    """`rows` has, for each integral of a bilinear form, the dofs that each entity adds to."""

    def __init__(self, c: CData, rows: list[np.ndarray], alive: list[object]) -> None:
        self.c, self.rows, self._alive = c, rows, alive

    def assemble(self, size: int, time: float, step: int = 0, stage: int = 0) -> np.ndarray:
        """This rank's share of the form, with ghost entries not yet sent to their owners.

        Collective, if the form holds an integral.
        """
        out = np.zeros(size)
        loop().lib.assemble(self.c, step, stage, time, pointer(out))
        return out


class Region:
    """The entities of one integral, with the tables that all kernels on them share."""

    def __init__(self, discrete: Discretisation, kind: str, id: int, lanes: int) -> None:
        self.mesh, self.kind, self.lanes = discrete.mesh, kind, lanes
        self.entities = discrete.entities(kind, id).reshape(-1, *_INTEGRALS[kind])
        self.cells, self.sides = self.entities[..., 0], self.entities.shape[1]
        self.local = None if kind == "cell" else np.ascontiguousarray(self.entities[..., 1])
        self._tables: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def table(self, dofs: np.ndarray) -> np.ndarray:
        """The `dofs` of each entity's cells, in a row."""
        if dofs.ctypes.data not in self._tables:
            self._tables[dofs.ctypes.data] = dofs, self._rows(dofs.astype(np.int32)[self.cells])
        return self._tables[dofs.ctypes.data][1]

    @cached_property
    def x(self) -> np.ndarray:
        return self._rows(self.mesh.geometry.x[self.mesh.geometry.dofmaps[0][self.cells]])

    @cached_property
    def permutations(self) -> np.ndarray:
        topology = self.mesh.topology
        topology.create_entity_permutations()
        facets = upstream.entities_per_cell(topology, topology.dim - 1)
        return topology.get_facet_permutations()[self.cells * facets + self.local]

    def _rows(self, values: np.ndarray) -> np.ndarray:
        rows = values.reshape(len(values), math.prod(values.shape[1:]))
        rows = np.vstack([rows, *[rows[-1:]] * (-len(rows) % self.lanes)])
        batches = rows.reshape(-1, self.lanes, rows.shape[1]).mT
        return np.ascontiguousarray(batches).reshape(rows.shape)


@dataclass(frozen=True)
class Parts:
    """A form as matrices, by the symbol that each multiplies, and as forms with their lanes."""

    matrices: dict[ufl.Coefficient, Sliced]
    forms: list[tuple[ufl.Form, int]]


class Assembler:
    """Makes the kernels of one mesh. Those of an `ensemble` have a run in each lane."""

    def __init__(self, discrete: Discretisation, ensemble: bool = False) -> None:
        self.discrete, self._ensemble = discrete, ensemble
        self._regions: dict[tuple[str, int, int], Region] = {}
        self._parts: dict[int, tuple[ufl.Form, Parts]] = {}
        self._share = np.zeros(1)  # this rank's, of an integral

    def kernel(
        self, form: ufl.Form, tapes: Mapping[ufl.Coefficient, Input], rows: np.ndarray
    ) -> Kernel:
        """`rows` are the result's cell dofs."""
        if not (symbols := functionals(form)):
            return self._kernel(form, tapes, rows)
        values = {symbol: (Tape(np.zeros(1)), self._scalar_dofs) for symbol in symbols}
        kernel = self._kernel(form, {**tapes, **values}, rows)
        inner = [self._kernel(s.form, {**tapes, **values}, self._scalar_dofs) for s in symbols]
        pairs = [(part.c, tape.c.data) for part, (tape, _) in zip(inner, values.values())]
        kernel.c.functionals = array = loop().ffi.new("Functional[]", pairs)
        kernel.c.functional_count, kernel.c.sum = len(pairs), petsc_symbol("VecSum")
        kernel.c.share, kernel.c.shares = pointer(self._share), handle(self._shares)
        return Kernel(kernel.c, kernel.rows, [kernel, inner, values, array])

    @cached_property
    def _scalar_dofs(self) -> np.ndarray:
        """The cell dofs of one number."""
        return np.zeros((len(cell_dofs(self.discrete.space)), 1), np.int32)

    @cached_property
    def _shares(self) -> PETSc.Vec | None:
        comm = self.discrete.comm
        return PETSc.Vec().createWithArray(self._share, comm=comm) if comm.size > 1 else None

    def _kernel(
        self, form: ufl.Form, tapes: Mapping[ufl.Coefficient, Input], rows: np.ndarray
    ) -> Kernel:
        discrete, ffi = self.discrete, loop().ffi
        given = {c: tapes.get(c) or self._given(c) for c in form.coefficients()}
        if id(form) not in self._parts:
            self._parts[id(form)] = form, self._split(form, given, rows)
        parts = self._parts[id(form)][1]
        integrals, tables, alive = [], [], []
        for part, lanes in parts.forms:
            affine = lanes > 1 and discrete.domain.layout.affine
            compiled = discrete.model.forms.compile(part, discrete.comm, lanes, affine)
            ufcx, address = compiled.ufcx_form, compiled.module.ffi.cast
            positions = ufcx.original_coefficient_positions
            inputs = [
                given[part.coefficients()[positions[i]]] for i in range(ufcx.num_coefficients)
            ]
            constants, time = self._constants(part)
            alive += [compiled, constants]
            for i, kind in enumerate(_INTEGRALS):
                for j in range(ufcx.form_integral_offsets[i], ufcx.form_integral_offsets[i + 1]):
                    region = self._region(kind, ufcx.form_integral_ids[j], lanes)
                    integral = ufcx.form_integrals[j]
                    tabulate = int(address("uintptr_t", integral.tabulate_tensor_float64))
                    tables.append(region.table(rows))
                    fields = _fields(integral, region, inputs, tables[-1])
                    fields |= {"constants": pointer(constants), "time": time}
                    integrals.append(fields | {"tabulate": ffi.cast("void *", tabulate)})
        products = [matrix.times(given[symbol][0]) for symbol, matrix in parts.matrices.items()]
        arrays = ffi.new("Integral[]", integrals), ffi.new("Product[]", products)
        c = ffi.new("Form *", [arrays[0], len(integrals), arrays[1], len(products)])
        return Kernel(c, tables, [self, given, alive, integrals, arrays])

    def _split(
        self, form: ufl.Form, inputs: Mapping[ufl.Coefficient, Input], rows: np.ndarray
    ) -> Parts:
        discrete, matrices = self.discrete, {}
        if len(form.arguments()) > 1 or discrete.is_sde:
            return Parts({}, [(form, 1)])
        if form.arguments() and (self._ensemble or is_large(discrete.model)):
            # On a small mesh, matrices would not repay the compiling of their forms.
            varying = {discrete.model.forms.time, *inputs} - set(data(discrete.model, []))
            linear, form = split_linear(form, varying)
            for symbol, bilinear in linear.items():
                matrices[symbol] = Sliced(discrete, bilinear, rows, inputs[symbol][1])
        forms = zip(discrete.equations.by_cells(form), (RUNS if self._ensemble else LANES, 1))
        return Parts(matrices, [(part, lanes) for part, lanes in forms if part is not None])

    def _region(self, kind: str, id: int, lanes: int) -> Region:
        if (kind, id, lanes) not in self._regions:
            self._regions[kind, id, lanes] = Region(self.discrete, kind, id, lanes)
        return self._regions[kind, id, lanes]

    def _constants(self, form: ufl.Form) -> tuple[np.ndarray, int]:
        """Their values, and the place of the time among them, or -1."""
        values = [np.ravel(self.discrete.constant(c).value) for c in form.constants()]
        starts, time = np.cumsum([0, *map(len, values)]), self.discrete.model.forms.time
        places = (at for at, c in zip(starts, form.constants()) if c is time)
        return np.concatenate([*values, [0.0]]), next(places, -1)

    def _given(self, symbol: ufl.Coefficient) -> Input:
        function = self.discrete.function(symbol)
        if function.function_space.element.needs_dof_transformations:
            raise InputError(
                f"The coefficient {symbol} lies in an H(div) or H(curl) space. "
                "Interpolate it into a DG space first."
            )
        return Tape(function.x.array), cell_dofs(function.function_space)


def _fields(
    integral: CData, region: Region, inputs: list[Input], rows: np.ndarray
) -> dict[str, object]:
    """Those of an `Integral` in loop.h."""
    gathers, offset = [], 0
    for k, (tape, dofs) in enumerate(inputs):
        width = region.sides * dofs.shape[1]
        if integral.enabled_coefficients[k]:
            gathers.append((tape.c, pointer(region.table(dofs)), width, offset))
        offset += width
    return {
        "entities": len(region.entities),
        "sides": region.sides,
        "lanes": region.lanes,
        "local": pointer(region.local),
        "permutation": pointer(region.permutations if integral.needs_facet_permutations else None),
        "inputs": loop().ffi.new("Gather[]", gathers),
        "input_count": len(gathers),
        "input_width": offset,
        "x": pointer(region.x),
        "x_width": region.x.shape[1],
        "dofs": pointer(rows),
        "width": rows.shape[1],
    }
