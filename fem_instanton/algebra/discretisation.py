"""A model's forms bound to the data of one mesh: its own, a coarser one, or one on fewer ranks.

Compiled forms know no mesh, so moving a model means moving its coefficients, and no more.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ..domains.dirichlet import impose
from ..domains.domain import Domain
from ..domains.fields import field_numbers, fields, is_nodal, local_size, owned_size, with_ghosts
from ..domains.interpolation import Interpolation, in_time
from ..domains.layout import Key
from ..domains.states import at_time
from ..runtime.errors import InputError
from ..runtime.parallel import in_step
from ..statement.integrals import Functional, functionals, with_inner
from ..statement.model import Model
from .equations import Equations
from .gauge import first_of, sees_constant, sums_to_zero, without_gradients
from .lowrank import Matrix, Updated, sparse_part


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
        self.count = len(self.model.names)
        self.unknowns = self.space.dofmap.index_map.size_global * self.space.dofmap.index_map_bs
        self.evolving = ~np.isin(np.arange(self.count), self.model.forms.constraints.algebraic)
        self.floating: list[int] = []  # fields that are pinned at one dof, as any constant would do
        self.is_sde = self.unknowns == self.count
        self.fixed = np.empty(0, np.int32)  # Dirichlet dofs, and a row of values for each time
        self.fixed_times, self.fixed_values = np.zeros(1), np.empty((1, 0))
        self.period: float | None = None  # after which those rows repeat
        self._inner: WeakKeyDictionary[fem.Form, dict[Functional, fem.Form]] = WeakKeyDictionary()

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
        return self.time if symbol is self.model.forms.time else symbol

    def state(self, given: fem.Function, time: float = 0.0) -> np.ndarray:
        """The local values of a state that was placed here, with the Dirichlet values set."""
        values = self.function(given).x.array.copy()
        values[self.fixed] = self.boundary(np.array([time]))[0]
        return values

    def boundary(self, times: np.ndarray) -> np.ndarray:
        times = times % self.period if self.period else times
        return in_time(self.fixed_times, self.fixed_values, times)

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        return with_ghosts(self.space, values[None])[0]

    @cached_property
    def field_of(self) -> np.ndarray:
        """The field that each local value belongs to."""
        return field_numbers(self.space)

    def sizes(self, u: np.ndarray) -> np.ndarray:
        """The largest magnitude in each field."""
        sizes = np.zeros(self.count)
        np.maximum.at(sizes, self.field_of[: self.owned], np.abs(u[: self.owned]))
        self.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes

    def entities(self, integral_type: str, id: int) -> np.ndarray:
        return self.domain.layout.integrated(
            integral_type, self.model.domain.layout.key(integral_type, id) if id >= 0 else None
        )

    def form(self, form: ufl.Form) -> fem.Form:
        """For `scalar` and `vector`, which fill in its integrals. Elsewhere those are NaN."""
        bound = self._bound(form)
        self._inner[bound] = {symbol: self._bound(symbol.form) for symbol in functionals(form)}
        self._forget_integrals(bound)
        return bound

    def _bound(self, form: ufl.Form) -> fem.Form:
        subdomains: dict[fem.IntegralType, list[tuple[int, np.ndarray]]] = {}
        for kind, id in sorted(_subdomains(form)):
            subdomains.setdefault(fem.IntegralType[kind], []).append((id, self.entities(kind, id)))
        return fem.create_form(
            self.model.forms.compile(form, self.comm),
            [self.space_of(argument) for argument in form.arguments()],
            self.mesh,
            subdomains,
            {c: self.function(c) for c in form.coefficients()},
            {c: self.constant(c) for c in form.constants()},
        )

    @contextlib.contextmanager
    def _with_integrals(self, form: fem.Form) -> Iterator[None]:
        for symbol, inner in self._inner.get(form, {}).items():
            self.function(symbol).x.array[:] = self.comm.allreduce(fem.assemble_scalar(inner))
        yield
        self._forget_integrals(form)

    def _forget_integrals(self, form: fem.Form) -> None:
        for symbol in self._inner.get(form, {}):
            self.function(symbol).x.array[:] = np.nan

    def scalar(self, form: fem.Form) -> float:
        """The value of a functional, summed over the ranks."""
        with self._with_integrals(form):
            return self.comm.allreduce(fem.assemble_scalar(form))

    def vector(self, form: fem.Form) -> np.ndarray:
        """The owned and ghost entries of an assembled linear form."""
        with self._with_integrals(form):
            vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array

    def matrix(self, form: ufl.Form) -> PETSc.Mat:
        return self._matrix(self.form(form))

    def _matrix(self, form: fem.Form) -> PETSc.Mat:
        with self._with_integrals(form):
            matrix = dolfinx.fem.petsc.assemble_matrix(form)
        matrix.assemble()
        return matrix

    def pin_constants(self, about: np.ndarray) -> None:
        """Fix one dof of each field whose constant neither the mass nor the drift can see."""
        owned, pins = self.field_of[: self.owned], np.zeros(self.size)
        free, floating = ~np.isin(np.arange(self.owned), self.fixed), np.arange(self.count)
        # A Dirichlet value fixes the constant.
        floating = floating[self.comm.allreduce(np.bincount(owned, ~free, self.count)) == 0]
        for matrix in self._witnesses(about):
            floating = floating[[not sees_constant(matrix, owned, f, free) for f in floating]]
            if not len(floating):
                return
        self.floating = floating.tolist()
        for field in self.floating:
            self._require_unseen(field)
            pins[: self.owned] += first_of(self.comm, owned == field)
        pinned = np.flatnonzero(self.with_ghosts(pins)).astype(np.int32)
        self.fixed = np.append(self.fixed, pinned)
        self.fixed_values = np.pad(self.fixed_values, ((0, 0), (0, len(pinned))))

    def _require_unseen(self, field: int) -> None:
        """Refuse an integral that sees a floating field's constant, at the last witness's state."""
        ours = self.field_of[: self.owned] == field
        for _, slope in self._drift_terms:
            if not sums_to_zero(self.comm, self.vector(slope)[: self.owned][ours]):
                raise InputError(
                    f"But for an integral, the field {self.model.names[field]!r} is fixed only up "
                    "to a constant, and no integral may depend on that. The field gets the mean 0 "
                    "by itself, so leave out a term that is to fix it, or integrate a difference."
                )

    def _witnesses(self, about: np.ndarray) -> Iterator[PETSc.Mat]:
        """Matrices that a free constant is a null vector of, from the cheapest to the strictest."""
        yield self.mass
        yield sparse_part(self.jacobian(about))
        # A term like c³ or u c may vanish at `about` alone.
        random = np.random.default_rng(self.comm.rank).random(self.size)
        nearby = about + self.with_ghosts(random * np.where(about == 0, 1, about))
        self.function(self.equations.u).x.array[:] = nearby
        terms = without_gradients(self.equations.drift_jacobian)
        if not terms.empty():
            yield self.matrix(terms)

    def centred(self, rows: np.ndarray) -> np.ndarray:
        """Give each floating field the mean 0, in place, for a pin depends on the ranks."""
        for field in self.floating:
            means = (
                self.comm.allreduce(rows[:, : self.owned] @ self._integrals(field)) / self.volume
            )
            rows[:, self.field_of == field] -= means[:, None]
        return rows

    def _integrals(self, field: int) -> np.ndarray:
        """Those of the basis functions of one field."""
        ones, product = self.gram.createVecs()
        ones.array[:] = self.field_of[: self.owned] == field
        self.gram.mult(ones, product)
        return product.array.copy()

    def constrain(self, matrix: Matrix) -> None:
        """Make the Dirichlet rows and columns those of the identity."""
        if self.model.forms.bcs or self.floating:
            rows = matrix.getOwnershipRange()[0] + self.fixed[self.fixed < self.owned]
            matrix.zeroRowsColumns(rows.astype(PETSc.IntType), 1.0)

    @cached_property
    def mass(self) -> PETSc.Mat:
        form = self.model.forms.mass
        return self.gram if form is None else self.matrix(form)

    @cached_property
    def gram(self) -> PETSc.Mat:
        """The matrix of the L² product."""
        return self.matrix(self.equations.gram)

    @cached_property
    def volumes(self) -> np.ndarray:
        """The diagonal of `gram`."""
        return self.gram.getDiagonal().array.copy()

    @cached_property
    def volume(self) -> float:
        """That of the domain."""
        return self.comm.allreduce(float(self._integrals(0).sum()))

    @cached_property
    def _drift_jacobian(self) -> fem.Form:
        return self.form(self.equations.drift_jacobian)

    @cached_property
    def _drift_terms(self) -> list[tuple[fem.Form, fem.Form]]:
        return [(self.form(left), self.form(right)) for left, right in self.equations.drift_terms]

    def jacobian(self, u: np.ndarray, time: float = 0.0) -> Matrix:
        """That of the drift, with a term of rank one for each integral of the state."""
        self.function(self.equations.u).x.array[:], self.time.value = u, time
        matrix = self._matrix(self._drift_jacobian)
        if not self._drift_terms:
            return matrix
        sides = zip(*self._drift_terms)
        left, right = (np.array([self.vector(f)[: self.owned] for f in side]) for side in sides)
        return Updated(matrix, left, right)


def _subdomains(form: ufl.Form) -> set[tuple[str, int]]:
    pairs = {(i.integral_type(), i.subdomain_id()) for i in form.integrals()}
    return {(kind, id) for kind, id in pairs if id != "everywhere"}


def groups_used(model: Model, forms: Iterable[ufl.Form]) -> set[Key]:
    """The regions and boundaries that another mesh must have to carry the model and `forms`."""
    return {
        model.domain.layout.key(*pair) for f in _with_model(model, forms) for pair in _subdomains(f)
    }


def _with_model(model: Model, forms: Iterable[ufl.Form]) -> list[ufl.Form]:
    mass = [] if model.forms.mass is None else [model.forms.mass]
    return with_inner(model.forms.drift, model.forms.forcing, *mass, *forms)


def data(model: Model, forms: Iterable[ufl.Form]) -> list[fem.Function]:
    """The given Functions in the model and `forms`."""
    found = dict.fromkeys(c for form in _with_model(model, forms) for c in form.coefficients())
    return [c for c in found if isinstance(c, fem.Function) and c is not model.state]


def is_movable(model: Model, forms: Iterable[ufl.Form]) -> bool:
    """Whether the data can be interpolated; values at quadrature points, for one, cannot."""
    sided = any(model.domain.layout.groups[key].given for key in groups_used(model, forms))
    return not sided and all(is_nodal(f.ufl_element()) for f in data(model, forms))


def discretise(
    equations: Equations,
    domain: Domain | None,
    forms: Iterable[ufl.Form] = (),
    states: Sequence[fem.Function] = (),
    times: np.ndarray | None = None,
) -> Discretisation | None:
    """Bring the model, the data in `forms` and some `states` to `domain`.

    Boundary values that move are read at `times`. Collective on the model's ranks; `domain` is
    None on those that take no part in it.
    """
    model, space = equations.model, equations.space
    boundary, marked = fem.Function(space), fem.Function(space)
    given = [*data(model, forms), *states]
    result: Discretisation | None = None
    if domain is model.domain:
        functions = {f: f for f in (*given, boundary, marked)}
        result = Discretisation(equations, domain, functions, {space.ufl_element(): space})
    elif domain:
        result = Discretisation(equations, domain, {}, {})
    maps: dict[int, Interpolation] = {}

    def move(function: fem.Function) -> np.ndarray:
        function.x.scatter_forward()
        if domain is model.domain:
            return function.x.array
        source, target = function.function_space, result.function(function) if result else None
        if id(source) not in maps:
            targets = [] if target is None else fields(target.function_space)
            maps[id(source)] = Interpolation(model.domain.comm, fields(source), targets)
        values = np.empty(0) if target is None else target.x.array
        maps[id(source)].apply(function.x.array[None], values[None])
        if target is not None:
            target.x.scatter_forward()
        return values

    for function in given:
        move(function)
    if model.forms.bcs:
        _bring_boundary(model, result, move, boundary, marked, times)
    if model.forms.mass is not None:
        with in_step(model.domain.comm):
            if result:
                result.pin_constants(result.function(states[0]).x.array)
    return result


def _bring_boundary(
    model: Model,
    result: Discretisation | None,
    move: Callable[[fem.Function], np.ndarray],
    boundary: fem.Function,
    marked: fem.Function,
    times: np.ndarray | None,
) -> None:
    for bc in model.forms.bcs:
        marked.x.array[bc.dof_indices()[0]] = 1
    # The interpolated indicator is 1 on a constrained facet, and nearly so on a chord of it.
    # A finer mesh has no chords, but it has inner nodes that are as near.
    indicator, rows = move(marked), []
    finer = result and result.domain.layout.cell_count > model.domain.layout.cell_count
    fixed = np.flatnonzero(indicator > (1 - 1e-6 if finer else 0.8)).astype(np.int32)
    if times is None or not model.forms.moving_boundary:
        times = np.zeros(1)
    for time in times:
        with at_time(model.forms.time, time):
            impose(model.forms.bcs, boundary)
        rows.append(move(boundary)[fixed] / indicator[fixed])
    if result:
        result.fixed, result.fixed_times, result.fixed_values = fixed, times, np.array(rows)
