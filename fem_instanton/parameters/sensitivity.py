"""The derivative of the action by a parameter."""

import math
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..action.findings import digest
from ..action.trajectory import Trajectory, interpolated, spaces_on
from ..algebra.discretisation import Discretisation, discretise
from ..algebra.equations import Equations
from ..domains.fields import fields, owned_size, with_ghosts
from ..domains.states import State, as_function, at_time
from ..dynamics.placed import require_model
from ..placement.cleanup import petsc_cleanup
from ..placement.ranks import place, ranks_for
from ..results.result import Result
from ..results.series import Series, bring_home
from ..results.transition import Transition
from ..runtime.errors import InputError, SolverError
from ..runtime.files import File
from ..runtime.parallel import in_step, one_thread, prepare
from ..series.frames import Frames, carry, rows_between
from ..series.kinds import KINDS
from ..solving.findings import signature
from ..solving.guesses import require_fit
from ..solving.solve import solve
from ..statement.ends import Event, Target
from ..statement.model import Model
from ..statement.moving import MovingFrame, turned, weighed
from ..statement.problem import Conditions, Problem, conditions
from ..transitions.comoving import in_own_frame
from .lagrangian import Lagrangian, Piece
from .parameter import Parameter, quietly, require_used, resolved, set_to, values_of

_STEP = 1e-5  # of a parameter, in a central difference: about the cube root of the rounding
_LOST = 1e-3  # of the action: a term that is smaller may have a difference of mostly rounding
_AGREED = 1e-3  # between a density and a difference along it, which is far above their errors
_PENALTY_FACTOR = 1.2  # whose central difference is good to 0.5 % of a term that is small itself
_TIGHT = 1e-4  # of the noise: the gradient's norm in the solves for that difference
_GRAM_TOLERANCE = 1e-12


class Density(fem.Function):
    """A Function g such that a change δf of the parameter changes the action by ∫ g·δf dx."""

    def plot(self, file: File | None = None) -> None:
        """Draw it, into `file` or on the screen. Collective."""
        count = len(fields(self.function_space))
        names = ["sensitivity"] if count == 1 else [f"sensitivity {i}" for i in range(count)]
        Series(self.function_space, np.zeros(1), self.x.array[None], names, signed=True).plot(file)


@petsc_cleanup(collect=True)
def sensitivity(
    model: Model | Problem,
    result: Result,
    parameter: fem.Constant | fem.Function | str,
    *,
    start: State | None = None,
    end: Target | Event | None = None,
) -> float | np.ndarray | Density:
    """The derivative of the action of `result` by `parameter`, from its momentum. Collective.

    A scalar Constant gives a number, any other an array of its shape, and a Function a `Density`.

    Args:
        model: That of the result, with the values that it was found for. Or its `Problem`.
        result: From `solve` or `transition`.
        parameter: A Constant, a Function, or the name of one of an SDE's parameters.
        start, end: A result remembers its own, but its file does not. So give them with a loaded
            one, if the parameter stands in them.
    """
    origin = result.origin if isinstance(result, Result) else None
    if not origin:
        raise InputError(f"A sensitivity needs a result, not a {type(result).__name__}.")
    given = (model.start, model.end) if isinstance(model, Problem) else origin.ends
    model = require_model(model.model if isinstance(model, Problem) else model)
    start, end = given[0] if start is None else start, given[1] if end is None else end
    end = end if isinstance(end, Target | Event) else None
    prepare(model.domain.comm)
    require_fit(result, model)
    symbol = resolved(model, parameter)
    if not (result.converged and result.reached):
        raise SolverError(f"A sensitivity needs a valid instanton. {result.verdict}")
    if isinstance(result, Transition) and origin.frame and origin.frame.moves:
        if not isinstance(symbol, fem.Constant):
            raise InputError("A pattern that travels passes every place, so it has no such map.")
        model, result = in_own_frame(model, result)
    slope = Slope(Equations(model), result, start, end, origin.frame)
    require_used(model, symbol, slope.forms, slope.states)
    slope.require_same_model()
    if isinstance(result, Transition) or not (result.target and "penalty" in result.parameters):
        derivative = slope.by(symbol)
    else:
        derivative = _under_a_penalty(slope, symbol)
    if isinstance(symbol, fem.Constant):
        return derivative if derivative.ndim else float(derivative)
    density = Density(symbol.function_space, name="sensitivity")
    density.x.array[:] = derivative
    return density


def _under_a_penalty(slope: "Slope", parameter: Parameter) -> np.ndarray:
    """The Lagrangian's slope is that of the cost C, and the action is C − λ ∂C/∂λ."""
    problem, result = slope.problem(), slope.result
    if not (problem and isinstance(problem.end, Target) and problem.end.penalty):
        raise InputError("Under a fixed penalty, a loaded result needs its Problem, not its Model.")
    slopes, tolerance = [], _TIGHT * math.sqrt(2 * result.action) or None
    for factor in (_PENALTY_FACTOR, 1 / _PENALTY_FACTOR):
        end = replace(problem.end, penalty=factor * problem.end.penalty)
        with quietly():  # a little less penalty may no longer count as reaching the target
            other = solve(
                problem.replace(end=end, tolerance=tolerance), guess=result, progress=False
            )
        if not other.converged:
            raise SolverError(f"The solve at a nearby penalty failed. {other.verdict}")
        slopes.append(Slope(slope.equations, other, problem.start, end).by(parameter))
    return slope.by(parameter) - (slopes[0] - slopes[1]) / (2 * math.log(_PENALTY_FACTOR))


class Slope:
    """The derivatives of a result's Lagrangian. Collective on the model's ranks.

    The result and the equations may be those in a moving `frame`.
    """

    def __init__(
        self,
        equations: Equations,
        result: Result,
        start: State | None,
        end: Target | Event | None,
        frame: MovingFrame | None = None,
    ) -> None:
        self.equations, self.model, self.result, self.end = equations, equations.model, result, end
        self.start = result.path.at(result.times[0]) if start is None else start
        self.states = [self.start, *([end.state] if isinstance(end, Target) else [])]
        self.forms = [self._ends().form] if end else []
        self._generators = _free_generators(self.model, frame) if frame else []

    def problem(self) -> Problem | None:
        """That of a result of `solve`, if its end is known."""
        if isinstance(self.result, Transition) or not self.end:
            return None
        facts, steps = self.result.parameters, len(self.result.times) - 1
        T, scheme = float(facts["T"]), str(facts["scheme"])
        return Problem(
            self.model,
            start=self.start,
            end=self.end,
            T=T,
            steps=steps,
            scheme=scheme,
            parameters=facts,
        )

    def require_same_model(self) -> None:
        """A file of another program has other signatures, so only a fresh result is held to it."""
        problem, origin = self.problem(), self.result.origin
        today = signature(problem) if problem else digest(self.model)
        if origin.ends[0] is not None and today != origin.signature:
            raise InputError(
                "The result is not of this model as it is now. Give the model that it was found "
                "for, with the same values of its Constants."
            )

    def by(self, parameter: Parameter) -> np.ndarray:
        """An array like the parameter's own. For a Function, it holds the density."""
        home = self.model.domain
        self._domain = place(home, ranks_for(self.model, home.layout.cell_count, self.forms, False))
        base, ends = self._placed()
        pieces = interpolated(home.comm, _pieces(self.result), spaces_on(base))
        with one_thread():
            with in_step(home.comm):
                self._parts = [Lagrangian(base, p, ends, self.end) for p in pieces or [] if base]
                for part in self._parts if self._generators else ():
                    part.neutralise(self._generators)
            if isinstance(parameter, fem.Function):
                return self._density(base, parameter)
            shape = parameter.value.shape
            units = np.eye(parameter.value.size).reshape(-1, *shape)
            return np.reshape([self._partial(parameter, unit) for unit in units], shape)

    def _ends(self) -> Conditions:
        """With today's values."""
        if self.end:
            return conditions(self.model, self.start, self.end, self.result.times[-1])
        with at_time(self.model.forms.time, 0.0):
            start = as_function(self.model.state.function_space, self.start, "The start state")
        return Conditions(start, None, ufl.Form([]))

    def _placed(self) -> tuple[Discretisation | None, Conditions]:
        ends = self._ends()
        states, forms = [ends.start, *([ends.target] if ends.target else [])], [ends.form]
        return discretise(self.equations, self._domain, forms, states, self.result.times), ends

    def _difference(self, parameter: Parameter, step: np.ndarray) -> float:
        """Half of the Lagrangian's change from −`step` to `step`.

        UFL could not differentiate a callable that reads the parameter, as a start's may.
        """
        comm, values = self.model.domain.comm, []
        for value in (values_of(parameter) + step, values_of(parameter) - step):
            with set_to(parameter, value):
                discrete, ends = self._placed()
                with in_step(comm):
                    values.append(sum(p.value(discrete, ends) for p in self._parts if discrete))
        return comm.bcast(values[0] - values[1]) / 2

    def _partial(self, constant: fem.Constant, unit: np.ndarray) -> float:
        size = abs(np.vdot(constant.value, unit)) or 1.0
        change = self._difference(constant, _STEP * size * unit)
        # A value may be nearly 0 by chance, and then says nothing of the parameter's scale.
        lost = size < _LOST and abs(change) < _LOST * _STEP * self.result.action
        if lost and math.isfinite(wider := self._difference(constant, _STEP * unit)):
            size, change = 1.0, wider
        if not math.isfinite(change):
            raise SolverError("The model has no derivative by the parameter at this value.")
        return change / (_STEP * size)

    def _density(self, base: Discretisation | None, function: fem.Function) -> np.ndarray:
        comm, space, values = self.model.domain.comm, function.function_space, function.x.array
        size = comm.allreduce(np.abs(values).max(initial=0), MPI.MAX) or 1.0
        random = np.random.default_rng(comm.rank).uniform(0.5, 1, len(values))
        step = with_ghosts(space, (_STEP * random * np.where(values == 0, size, values))[None])[0]
        placed = carry(comm, _frame(space, step), base.space_of(function) if base else None)
        density, terms = None, np.zeros(2)
        with in_step(comm):
            if base and placed:
                gradient = np.sum([part.gradient(function) for part in self._parts], 0)
                density = _frame(placed.space, _riesz(base, function, gradient))
                products = (gradient * placed.array[0])[: owned_size(placed.space)]
                terms = base.comm.allreduce(np.array([products.sum(), np.abs(products).sum()]))
        expected, scale = comm.bcast(terms)
        allowed = _AGREED * (scale + _LOST * _STEP * self.result.action)
        if not abs(self._difference(function, step) - expected) <= allowed:
            raise InputError(
                "A Function f has a density only if it stands in the forms alone, and not in a "
                "boundary value, the start or a target. Write f + c * df there, and "
                "ask for the slope by the Constant c."
            )
        return bring_home(comm, density, space).array[0]


def _free_generators(model: Model, frame: MovingFrame) -> list[ufl.Form]:
    """The symmetries along which a frame moves, and does not hold its pattern."""
    axes = np.flatnonzero(frame.velocity * (frame.reserves == 0)).tolist()
    turns = [turned(model, frame.pairs)] if len(frame.pairs) else []
    return [weighed(model, change) for change in (*map(model.state.dx, axes), *turns)]


def _frame(space: fem.FunctionSpace, values: np.ndarray) -> Frames:
    return Frames(space, np.zeros(1), values[None], ())


def _riesz(discrete: Discretisation, function: fem.Function, gradient: np.ndarray) -> np.ndarray:
    """The function whose L² products with the basis functions are `gradient`."""
    space = function.function_space
    product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
    gram = discrete.matrix(product * discrete.model.domain.dx)
    ksp, (density, rhs) = PETSc.KSP().create(discrete.comm), gram.createVecs()
    ksp.setOperators(gram)
    ksp.setType("cg")
    ksp.pc.setType("jacobi")
    ksp.setTolerances(rtol=_GRAM_TOLERANCE)
    rhs.array[:] = gradient[: rhs.local_size]
    ksp.solve(rhs, density)
    values = np.pad(density.array_r, (0, len(gradient) - rhs.local_size))
    return with_ghosts(discrete.space_of(function), values[None])[0]


def _pieces(result: Result) -> list[Piece]:
    whole = Trajectory(result.path, dict(result.noise))
    if not isinstance(result, Transition):
        return [Piece(whole, result.theta, result.action, result.multiplier)]
    pieces = []
    for leg in result.legs:
        first = int(result.times.searchsorted(leg.path.times[0]))
        steps = range(first, first + len(leg.path.times) - 1)
        at_saddle = leg.edge if KINDS[leg.kind].rests else None
        pieces.append(
            Piece(
                whole.part(steps),
                rows_between(result.theta, steps.start, steps.stop),
                leg.action,
                result.multiplier,
                home=rows_between(leg.path, 0, 1) if KINDS[leg.start_kind].rests else None,
                saddle=None if at_saddle is None else _frame(leg.path.space, at_saddle.x.array),
                last=leg is result.legs[-1],
                free=True,
            )
        )
    return pieces
