"""Linear forms, laid out so that `loop.c` can assemble them from tapes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp

from ..domains.fields import cell_dofs
from ..runtime.errors import InputError
from .discretisation import Discretisation
from .native import Tape, loop, pointer

# In the order of UFCx, with the shape of one entity: (sides, cell and local number).
_INTEGRALS = {"cell": (1, 1), "exterior_facet": (1, 2), "interior_facet": (2, 2), "vertex": (1, 2)}


class Assembler:
    """Makes the kernels of one mesh, which share their index tables."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation = discretisation
        self._tables: dict[tuple[int, str, int], tuple[Any, np.ndarray]] = {}
        self._coordinates: dict[tuple[str, int], np.ndarray] = {}

    def kernel(
        self,
        form: ufl.Form,
        tapes: Mapping[ufl.Coefficient, tuple[Tape, np.ndarray]],
        rows: np.ndarray,
    ) -> "Kernel":
        """`tapes` gives each unknown's tape and cell dofs; `rows` are the result's cell dofs."""
        d, ffi = self.discretisation, loop().ffi
        compiled = d.model._compile(form, d.comm)
        ufcx = compiled.ufcx_form
        positions = ufcx.original_coefficient_positions
        symbols = [form.coefficients()[positions[i]] for i in range(ufcx.num_coefficients)]
        inputs = [tapes.get(symbol) or self._given(symbol) for symbol in symbols]
        alive: list[Any] = [self, compiled, inputs]
        integrals = []
        for i, kind in enumerate(_INTEGRALS):
            for j in range(ufcx.form_integral_offsets[i], ufcx.form_integral_offsets[i + 1]):
                integral, id = ufcx.form_integrals[j], ufcx.form_integral_ids[j]
                address = int(
                    compiled.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64)
                )
                fields = self._integral(integral, kind, id, inputs, rows, alive)
                integrals.append(fields | {"tabulate": ffi.cast("void *", address)})
        values = [np.ravel(d.constant(c).value) for c in form.constants()]
        starts = np.cumsum([0, *map(len, values)])
        time = [at for at, c in zip(starts, form.constants()) if c is d.model._time]
        constants, array = np.concatenate([*values, [0.0]]), ffi.new("Integral[]", integrals)
        c = ffi.new("Form *", [array, len(integrals), pointer(constants), time[0] if time else -1])
        return Kernel(c, [alive, constants, array])

    def _given(self, symbol: ufl.Coefficient) -> tuple[Tape, np.ndarray]:
        function = self.discretisation.function(symbol)
        if function.function_space.element.needs_dof_transformations:
            raise InputError(
                f"The coefficient {symbol} lies in an H(div) or H(curl) space. "
                "Interpolate it into a DG space first."
            )
        return Tape(function.x.array), cell_dofs(function.function_space)

    def _integral(
        self,
        integral: Any,
        kind: str,
        id: int,
        inputs: list[tuple[Tape, np.ndarray]],
        rows: np.ndarray,
        alive: list[Any],
    ) -> dict[str, Any]:
        mesh, ffi = self.discretisation.mesh, loop().ffi
        entities = self.discretisation.entities(kind, id).reshape(-1, *_INTEGRALS[kind])
        cells, sides = entities[..., 0], entities.shape[1]

        def table(dofs: np.ndarray) -> tuple[Any, int]:
            key = (dofs.ctypes.data, kind, id)
            if key not in self._tables:
                self._tables[key] = dofs, np.ascontiguousarray(dofs[cells], np.int32)
            return pointer(self._tables[key][1]), sides * dofs.shape[1]

        nodes = mesh.geometry.dofmaps[0]
        if (kind, id) not in self._coordinates:
            self._coordinates[kind, id] = mesh.geometry.x[nodes[cells]]
        gathers, offset = [], 0
        for k, (tape, dofs) in enumerate(inputs):
            if integral.enabled_coefficients[k]:
                gathers.append((tape.c, *table(dofs), offset))
            offset += sides * dofs.shape[1]
        local = None if kind == "cell" else np.ascontiguousarray(entities[..., 1])
        permutation = None
        if integral.needs_facet_permutations:
            mesh.topology.create_entity_permutations()
            facets = cpp.mesh.cell_num_entities(mesh.topology.cell_type, mesh.topology.dim - 1)
            permutation = mesh.topology.get_facet_permutations()[cells * facets + local]
        array = ffi.new("Gather[]", gathers)
        alive += [array, local, permutation]
        return {
            "entities": len(entities),
            "sides": sides,
            "local": pointer(local),
            "permutation": pointer(permutation),
            "inputs": array,
            "input_count": len(gathers),
            "input_width": offset,
            "x": pointer(self._coordinates[kind, id]),
            "x_width": 3 * sides * nodes.shape[1],
            **dict(zip(("dofs", "width"), table(rows))),
        }


class Kernel:
    def __init__(self, c: Any, alive: list[Any]) -> None:
        self.c, self._alive = c, alive

    def assemble(self, size: int, time: float, step: int = 0, stage: int = 0) -> np.ndarray:
        """This rank's share of the form, with ghost entries not yet sent to their owners."""
        out = np.zeros(size)
        loop().lib.assemble(self.c, step, stage, time, pointer(out))
        return out
