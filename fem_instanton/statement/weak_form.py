"""A model as the solvers take it: checked, with its quadrature pinned and its noises in spaces."""

from dataclasses import dataclass, field
from functools import cached_property

from mpi4py import MPI

import ufl
from dolfinx import fem

from ..runtime import upstream
from ..runtime.compiler import compile_form, signature
from ..runtime.errors import InputError
from ..runtime.parallel import Comm
from .forms import without_zeros
from .integrals import coefficients, constants
from .mass import Constraints


@dataclass(frozen=True)
class Source:
    """One noise, in a space whose mass matrix on `measure` is lumped, or couples no two cells."""

    name: str
    kind: str
    length: float
    eta: ufl.Coefficient
    measure: ufl.Measure


@dataclass(frozen=True, eq=False)
class WeakForm:
    state: fem.Function
    drift: ufl.Form
    forcing: ufl.Form
    sources: list[Source]
    bcs: list[fem.DirichletBC]
    time: fem.Constant | None
    moving_boundary: bool  # Dirichlet values depend on the time
    mass: ufl.Form | None  # bilinear; None for the L² product
    constraints: Constraints
    calculus: str
    _compiled: dict[tuple[str, int, bool], fem.forms.CompiledForm] = field(default_factory=dict)

    @cached_property
    def additive(self) -> bool:
        return self.state not in coefficients(self.forcing)

    @cached_property
    def autonomous(self) -> bool:
        in_forms = any(c is self.time for c in constants(self.drift + self.forcing))
        return not (in_forms or self.moving_boundary)

    def scheme(self, asked: str) -> str:
        """The scheme that has order 2 on this model."""
        return asked if self.constraints.linear else "implicit"

    def compile(
        self, form: ufl.Form, comm: Comm, lanes: int = 1, affine: bool = False
    ) -> fem.forms.CompiledForm:
        """Compile a form derived from these, once for all meshes."""
        key = signature(form), lanes, affine
        if not comm.allreduce(key in self._compiled, MPI.LAND):
            self._compiled[key] = compile_form(comm, form, lanes, affine)
        known = self._compiled[key]
        return upstream.compiled_form(form, known.ufcx_form, known.module)

    def require_forcing(self) -> None:
        """Refuse a forcing that its constants, with today's values, switch off."""
        given = [c for c in self.forcing.constants() if c is not self.time]
        zeros = {c: ufl.zero(*c.ufl_shape) for c in given if not c.value.any()}
        if zeros and without_zeros(ufl.replace(self.forcing, zeros)).empty():
            raise InputError("The forcing is zero everywhere, because a constant in it is 0.")
