"""A model's forms bound to the data of one mesh: its own, a coarser one, or one on fewer ranks.

Compiled forms know no mesh, so moving a model means moving its coefficients, and no more.
"""

from collections.abc import Iterable
from functools import cached_property

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ..domains.domain import Domain, Key
from ..domains.fields import fields, is_nodal, local_size, owned_size
from ..domains.interpolation import Interpolation
from ..statement.model import Model
from .equations import Equations


class Discretisation:
    """Assembles the forms of `equations` on `domain`.

    `functions` holds the value there of each Function in the forms; other symbols, and the
    state, get a Function of their own, so the user's are never changed.
    """

    def __init__(
        self,
        equations: Equations,
        domain: Domain,
        functions: dict[ufl.Coefficient, fem.Function],
        spaces: dict[object, fem.FunctionSpace],
    ) -> None:
        self.equations, self.model = equations, equations.model
        self.domain, self.mesh, self.comm = domain, domain.mesh, domain.comm
        self._functions, self._spaces = functions, spaces
        self.space = self.space_of(equations.u)
        self.owned, self.size = owned_size(self.space), local_size(self.space)
        self.time = fem.Constant(self.mesh, 0.0)
        self.fixed, self.fixed_values = np.empty(0, np.int32), np.empty(0)  # Dirichlet dofs

    def space_of(self, symbol: ufl.Coefficient | ufl.Argument) -> fem.FunctionSpace:
        element = symbol.ufl_element()
        if symbol in self._functions:
            return self._functions[symbol].function_space
        if element not in self._spaces:
            self._spaces[element] = fem.functionspace(self.mesh, element)
        return self._spaces[element]

    def function(self, symbol: ufl.Coefficient) -> fem.Function:
        if symbol not in self._functions:
            self._functions[symbol] = fem.Function(self.space_of(symbol))
        return self._functions[symbol]

    def constant(self, symbol: fem.Constant) -> fem.Constant:
        return self.time if symbol is self.model._time else symbol

    def state(self, given: fem.Function) -> np.ndarray:
        """The local values of a state that was placed here, with the Dirichlet values set."""
        values = self.function(given).x.array.copy()
        values[self.fixed] = self.fixed_values
        return values

    def entities(self, integral_type: str, id: int) -> np.ndarray:
        return self.domain._integrated(
            integral_type, self.model.domain._key(id) if id >= 0 else None
        )

    def form(self, form: ufl.Form) -> fem.Form:
        subdomains: dict[fem.IntegralType, list[tuple[int, np.ndarray]]] = {}
        for kind, id in sorted(_subdomains(form)):
            subdomains.setdefault(fem.IntegralType[kind], []).append((id, self.entities(kind, id)))
        return fem.create_form(
            self.model._compile(form, self.comm),
            [self.space_of(argument) for argument in form.arguments()],
            self.mesh,
            subdomains,
            {c: self.function(c) for c in form.coefficients()},
            {c: self.constant(c) for c in form.constants()},
        )

    def vector(self, form: fem.Form) -> np.ndarray:
        """The owned and ghost entries of an assembled linear form."""
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array

    def matrix(self, form: ufl.Form) -> PETSc.Mat:
        matrix = dolfinx.fem.petsc.assemble_matrix(self.form(form))
        matrix.assemble()
        return matrix

    def constrain(self, matrix: PETSc.Mat) -> None:
        """Make the Dirichlet rows and columns those of the identity."""
        if self.model._bcs:
            rows = matrix.getOwnershipRange()[0] + self.fixed[self.fixed < self.owned]
            matrix.zeroRowsColumns(rows.astype(PETSc.IntType), 1.0)

    @cached_property
    def mass(self) -> PETSc.Mat:
        return self.matrix(self.equations.mass)


def _subdomains(form: ufl.Form) -> set[tuple[str, int]]:
    pairs = {(i.integral_type(), i.subdomain_id()) for i in form.integrals()}
    return {(kind, id) for kind, id in pairs if id != "everywhere"}


def groups_used(model: Model, forms: Iterable[ufl.Form]) -> set[Key]:
    """The regions and boundaries that another mesh must have to carry the model and `forms`."""
    return {model.domain._key(id) for f in _with_model(model, forms) for _, id in _subdomains(f)}


def _with_model(model: Model, forms: Iterable[ufl.Form]) -> list[ufl.Form]:
    return [model._drift, model._forcing, *forms]


def data(model: Model, forms: Iterable[ufl.Form]) -> list[fem.Function]:
    """The given Functions in the model and `forms`."""
    found = dict.fromkeys(c for form in _with_model(model, forms) for c in form.coefficients())
    return [c for c in found if isinstance(c, fem.Function) and c is not model.state]


def is_movable(model: Model, forms: Iterable[ufl.Form]) -> bool:
    """Whether the data can be interpolated; values at quadrature points, for one, cannot."""
    return all(is_nodal(f.ufl_element()) for f in data(model, forms))


def discretise(
    equations: Equations,
    domain: Domain | None,
    forms: Iterable[ufl.Form] = (),
    states: Iterable[fem.Function] = (),
) -> Discretisation | None:
    """Bring the model, the data in `forms` and some `states` to `domain`.

    Collective on the model's ranks; `domain` is None on those that take no part in it.
    """
    model, space = equations.model, equations.space
    boundary, marked = fem.Function(space), fem.Function(space)
    for bc in model._bcs:
        bc.set(boundary.x.array)
        marked.x.array[bc.dof_indices()[0]] = 1
    given = [*data(model, forms), *states, *([boundary, marked] if model._bcs else [])]
    for function in given:
        function.x.scatter_forward()
    result: Discretisation | None
    if domain is model.domain:
        result = Discretisation(
            equations, domain, {f: f for f in given}, {space.ufl_element(): space}
        )
    else:
        result = Discretisation(equations, domain, {}, {}) if domain else None
        maps: dict[int, Interpolation] = {}
        for function in given:
            source, target = function.function_space, result.function(function) if result else None
            if id(source) not in maps:
                targets = [] if target is None else fields(target.function_space)
                maps[id(source)] = Interpolation(model.domain.comm, fields(source), targets)
            values = np.empty(0) if target is None else target.x.array
            maps[id(source)].apply(function.x.array[None], values[None])
            if target is not None:
                target.x.scatter_forward()
    if result and model._bcs:
        # Only on a constrained facet does the interpolated indicator reach 1.
        result.fixed = np.flatnonzero(abs(result.function(marked).x.array - 1) < 1e-6).astype(
            np.int32
        )
        result.fixed_values = result.function(boundary).x.array[result.fixed]
    return result
