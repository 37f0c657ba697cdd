"""A stochastic PDE in weak form."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ..domains.fields import is_nodal, scalar_elements
from ..runtime.compiler import compile_form
from ..runtime.errors import InputError
from .forms import check_form, is_linear, noises_in, pin_quadrature, without_zeros
from .noise import Noise


@dataclass(frozen=True)
class Source:
    """One noise, in a space whose mass matrix on `measure` is lumped to a diagonal."""

    name: str
    kind: str
    length: float
    eta: ufl.Coefficient
    measure: ufl.Measure


class Model:
    """The equation ∫ du·v = drift(u; v) dt + √ε forcing(u, dW; v), for all test functions v.

    Args:
        state: The Function that stands for u in the forms. Its values are never read or changed.
        drift: A form in u and a test function. Robin and flux terms belong here.
        forcing: A form in a test function, linear in one or more noises; it may depend on u.
        bcs: DOLFINx Dirichlet conditions, constant in time.
        time: The scalar `fem.Constant` that stands for t in the forms, if they depend on it.
        names: One name for each scalar field of the state.

    Attributes:
        state, drift, forcing, names: As given.
        domain: The domain of the noise.
    """

    def __init__(
        self,
        state: fem.Function,
        *,
        drift: ufl.Form,
        forcing: ufl.Form,
        bcs: Sequence[fem.DirichletBC] = (),
        time: fem.Constant | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(state, fem.Function) or not is_nodal(state.ufl_element()):
            raise InputError("The state must be a DOLFINx Function in a Lagrange or DG space.")
        noises = noises_in(forcing) if isinstance(forcing, ufl.Form) else []
        if not noises:
            raise InputError(
                "The forcing is zero, or is no form that holds a noise. Write it as, "
                "for instance, white_noise(domain) * v * domain.dx."
            )
        self.state, self.domain = state, noises[0].domain
        if state.function_space.mesh.ufl_domain() != self.domain.mesh.ufl_domain():
            raise InputError("The noise is defined on another mesh than the state.")
        self.drift, self.forcing, self._time = drift, forcing, time
        drift, forcing = without_zeros(drift), without_zeros(forcing)
        check_form("drift", drift, self.domain, state.function_space)
        check_form("forcing", forcing, self.domain, state.function_space)
        others = [c for c in drift.coefficients() if c.ufl_function_space() == state.function_space]
        if others and state not in (*others, *forcing.coefficients()):
            raise InputError("The forms do not hold the state, but another Function of its space.")
        if noises_in(drift):
            raise InputError("The drift holds a noise. Move those terms to the forcing.")
        if not is_linear(forcing, noises):
            raise InputError("The forcing must be linear in the noise, in every one of its terms.")
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise InputError("time must be a scalar fem.Constant that the forms use.")
        self._bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs)
        if not all(
            state.function_space._cpp_object.contains(bc.function_space) for bc in self._bcs
        ):
            raise InputError("A Dirichlet condition is not on the state's space or a subspace.")
        self.names = self._field_names(names)
        if state not in drift.coefficients():  # FFCx cannot compile an empty Jacobian
            test, zero = ufl.TestFunction(state.function_space), fem.Constant(self.domain.mesh, 0.0)
            drift = drift + zero * ufl.inner(state, test) * self.domain.dx
        drift, forcing = self.domain._adopt(drift), self.domain._adopt(forcing)
        labels = [noise.name for noise in noises]
        labels = [n + str(i + 1) * (labels.count(n) > 1) for i, n in enumerate(labels)]
        self._sources = [self._source(noise, n, forcing) for noise, n in zip(noises, labels)]
        forcing = ufl.replace(forcing, {n: s.eta for n, s in zip(noises, self._sources)})
        self._drift, self._forcing = pin_quadrature(drift, forcing)
        self._compiled: dict[str, fem.forms.CompiledForm] = {}

    def _field_names(self, names: Sequence[str] | None) -> tuple[str, ...]:
        count = len(list(scalar_elements(self.state.ufl_element())))
        if names is None:
            return ("u",) if count == 1 else tuple(f"u{i}" for i in range(count))
        names = (names,) if isinstance(names, str) else tuple(names)
        if not len(names) == len(set(names)) == count:
            raise InputError(f"The state has {count} field(s), so it needs as many distinct names.")
        return names

    def _source(self, noise: Noise, name: str, forcing: ufl.Form) -> Source:
        mesh, measure = self.domain.mesh, self.domain.dx
        if noise.kind == "white":
            measure = self._support(noise, forcing)
        if noise.kind == "scalar":
            element = basix.ufl.real_element(mesh.basix_cell(), noise.ufl_shape)
        else:
            degree = max(e.degree for e, _ in scalar_elements(self.state.ufl_element()))
            # Gauss-Lobatto nodes lump at any degree; triangles and tetrahedra only at degree 1.
            dim = mesh.topology.dim - (measure.integral_type() != "cell")
            if degree < 1 or (dim > 1 and mesh.ufl_cell().is_simplex):
                degree = 1
            element = basix.ufl.element(
                "P", mesh.basix_cell(), degree, shape=noise.ufl_shape or None
            )
        eta = ufl.Coefficient(ufl.FunctionSpace(mesh.ufl_domain(), element))
        return Source(name, noise.kind, noise.length, eta, measure)

    def _support(self, noise: Noise, forcing: ufl.Form) -> ufl.Measure:
        """The union of the measures that a white noise is written with."""
        terms = [i for i in forcing.integrals() if noise in ufl.Form([i]).coefficients()]
        types, ids = {i.integral_type() for i in terms}, {i.subdomain_id() for i in terms}
        if types not in ({"cell"}, {"exterior_facet"}):
            raise InputError(
                "One white noise acts either on cells (dx) or on the boundary (ds). "
                "Make a noise for each."
            )
        (integral_type,) = types
        id: Any = "everywhere" if "everywhere" in ids else min(ids)
        if id != "everywhere" and len(ids) > 1:
            id = self.domain._unite(ids)
        data = self.domain._entities[integral_type]
        return ufl.Measure(integral_type, self.domain.mesh, id, subdomain_data=data)

    def _compile(self, form: ufl.Form, comm: MPI.Intracomm) -> fem.forms.CompiledForm:
        """Compile a form derived from this model, once for all meshes."""
        key = form.signature()
        if not comm.allreduce(key in self._compiled, MPI.LAND):
            self._compiled[key] = compile_form(comm, form)
        known = self._compiled[key]
        return fem.forms.CompiledForm(form, known.ufcx_form, known.module, known.code, np.float64)

    def _require_forcing(self) -> None:
        """Refuse a forcing that its constants, with today's values, switch off."""
        constants = [c for c in self._forcing.constants() if c is not self._time]
        zeros = {c: ufl.zero(*c.ufl_shape) for c in constants if not c.value.any()}
        if zeros and without_zeros(ufl.replace(self._forcing, zeros)).empty():
            raise InputError("The forcing is zero everywhere, because a constant in it is 0.")

    @cached_property
    def _additive(self) -> bool:
        return self.state not in self._forcing.coefficients()

    @cached_property
    def _autonomous(self) -> bool:
        return not any(c is self._time for c in (self._drift + self._forcing).constants())
