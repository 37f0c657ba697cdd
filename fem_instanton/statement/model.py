"""A stochastic PDE in weak form."""

import itertools
from collections.abc import Sequence

import basix.ufl
import ufl
from dolfinx import fem

from ..domains.dirichlet import ON_DG, follows
from ..domains.fields import is_nodal, scalar_elements
from ..domains.measures import adopt
from ..runtime import upstream
from ..runtime.errors import InputError, one_of, text
from ..runtime.parallel import warn
from .clock import check_time
from .forms import (
    check_form,
    is_linear,
    noises_in,
    pin_quadrature,
    with_checked_integrals,
    without_zeros,
)
from .integrals import coefficients, constants
from .mass import Constraints, bilinear, constraints, suspects
from .noise import Noise
from .views import without_views
from .weak_form import Source, WeakForm


class Model:
    """The equation mass(du; v) = drift(u; v) dt + √ε forcing(u, dW; v), for all test functions v.

    Args:
        state: The Function that stands for u in the forms. Its values are never read or changed.
        drift: A form in u and a test function. Robin and flux terms belong here. It may hold
            an `integral` of u, and so may the forcing.
        forcing: A form in a test function, linear in one or more noises; it may depend on u.
        mass: A form that is linear in u, or a bilinear one. The default is ∫ u·v. A field that it
            leaves out is algebraic, like a pressure: its part of the drift is a constraint.
        bcs: DOLFINx Dirichlet conditions. Those of `Domain.dirichlet` may depend on `time`.
        time: The scalar `fem.Constant` that stands for t in the forms, if they depend on it.
        names: One name for each scalar field of the state.
        calculus: "ito" or "stratonovich". Runs, prefactors and rates depend on it, not instantons.

    Attributes:
        state, drift, forcing, mass, names: As given.
        domain: The domain of the noise.
        parameters: The Constants behind an SDE's named parameters.
    """

    def __init__(
        self,
        state: fem.Function,
        *,
        drift: ufl.Form,
        forcing: ufl.Form,
        mass: ufl.Form | None = None,
        bcs: Sequence[fem.DirichletBC] = (),
        time: fem.Constant | None = None,
        names: Sequence[str] | None = None,
        calculus: str = "ito",
    ) -> None:
        if not isinstance(state, fem.Function) or not is_nodal(state.ufl_element()):
            raise InputError("The state must be a DOLFINx Function in a Lagrange or DG space.")
        if state.function_space.component():
            raise InputError("The state is a view of another Function. Give the whole of that.")
        one_of("calculus", calculus, ("ito", "stratonovich"))
        noises = noises_in(forcing) if isinstance(forcing, ufl.Form) else []
        if not noises:
            raise InputError(
                "The forcing is zero, or is no form that holds a noise outside fi.integral. "
                "Write it as, for instance, white_noise(domain) * v * domain.dx."
            )
        self.state, self.domain = state, noises[0].domain
        if state.function_space.mesh.ufl_domain() != self.domain.mesh.ufl_domain():
            raise InputError("The noise is defined on another mesh than the state.")
        self.drift, self.forcing, self.mass = drift, forcing, mass
        self.parameters: dict[str, fem.Constant] = {}
        drift, forcing = (without_zeros(without_views(form, state)) for form in (drift, forcing))
        check_form("drift", drift, self.domain, state.function_space)
        check_form("forcing", forcing, self.domain, state.function_space)
        drift, forcing = with_checked_integrals(self.domain, state, drift, forcing)
        others = [c for c in coefficients(drift) if c.ufl_function_space() == state.function_space]
        if others and state not in (*others, *coefficients(forcing)):
            raise InputError("The forms do not hold the state, but another Function of its space.")
        if noises_in(drift):
            raise InputError("The drift holds a noise. Move those terms to the forcing.")
        if not is_linear(forcing, noises):
            raise InputError("The forcing must be linear in the noise, in every one of its terms.")
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise InputError("time must be a scalar fem.Constant that the forms use.")
        bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs)
        if not all(upstream.constrains(bc, state.function_space) for bc in bcs):
            raise InputError("A Dirichlet condition is not on the state's space or a subspace.")
        _require_dofs(state.function_space, bcs)
        self.names = self._field_names(names)
        if state not in drift.coefficients():  # FFCx cannot compile an empty Jacobian
            test, zero = ufl.TestFunction(state.function_space), fem.Constant(self.domain.mesh, 0.0)
            drift = drift + zero * ufl.inner(state, test) * self.domain.dx
        drift, forcing = adopt(self.domain.layout, drift), adopt(self.domain.layout, forcing)
        labels = _distinct([noise.name for noise in noises])
        sources = [self._source(noise, n, forcing) for noise, n in zip(noises, labels)]
        forcing = ufl.replace(forcing, {n: s.eta for n, s in zip(noises, sources)})
        drift, forcing = pin_quadrature(self.domain.layout, drift, forcing)
        moving = time is not None and any(follows(bc, time) for bc in bcs)
        algebra = Constraints()
        if mass is not None:
            mass = adopt(self.domain.layout, bilinear(mass, state, time, self.domain))
            (mass,) = pin_quadrature(self.domain.layout, mass)
            algebra = constraints(state, self.names, time, mass, drift + forcing)
        elif len(self.names) > 1 and state.ufl_element().embedded_superdegree > 0:
            self._warn_of(suspects(state, drift))
        if time is not None:
            in_forms = any(constant is time for constant in constants(drift + forcing))
            check_time(self.domain.comm, time, in_forms or moving)
        self.forms = WeakForm(
            state, drift, forcing, sources, bcs, time, moving, mass, algebra, calculus
        )

    def _warn_of(self, fields: list[int]) -> None:
        if fields:
            warn(
                self.domain.comm,
                f"The field {', '.join(repr(self.names[i]) for i in fields)} looks like a Lagrange "
                "multiplier or an auxiliary field, and yet gets a time derivative. Give the model "
                "a mass that leaves it out, as in mass=inner(u, v) * dx. If it does evolve, say "
                "so with a mass that holds every field.",
            )

    def _field_names(self, names: Sequence[str] | None) -> tuple[str, ...]:
        count = len(list(scalar_elements(self.state.ufl_element())))
        if names is None:
            return ("u",) if count == 1 else tuple(f"u{i}" for i in range(count))
        names = (names,) if isinstance(names, str) else tuple(names)
        if not len(names) == len(set(names)) == count:
            raise InputError(f"The state has {count} field(s), so it needs as many distinct names.")
        return tuple(text("A field's name", str(name)) for name in names)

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
            unlumped = degree > 1 and dim > 1 and mesh.ufl_cell().is_simplex
            # There white noise is whitened cell by cell; coloured noise has to be continuous.
            family = "DG" if unlumped and noise.kind == "white" else "P"
            if degree < 1 or (unlumped and family == "P"):
                degree = 1
            element = basix.ufl.element(
                family, mesh.basix_cell(), degree, shape=noise.ufl_shape or None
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
        id = "everywhere" if "everywhere" in ids else min(ids)
        if id != "everywhere" and len(ids) > 1:
            id = self.domain.layout.unite(integral_type, ids)
        data = self.domain.layout.subdomains[integral_type]
        return ufl.Measure(integral_type, self.domain.mesh, id, subdomain_data=data)


def _distinct(names: list[str]) -> list[str]:
    """A name that several share gets its place as a number, or the next number that is free."""
    labels: list[str] = []
    for place, name in enumerate(names, 1):
        numbered = (f"{name}{number}" for number in itertools.count(place))
        free = (label for label in numbered if label not in names + labels)
        labels.append(name if names.count(name) == 1 else next(free))
    return labels


def _require_dofs(space: fem.FunctionSpace, bcs: list[fem.DirichletBC]) -> None:
    if all(space.mesh.comm.allreduce(len(bc.dof_indices()[0])) for bc in bcs):
        return
    if any(element.discontinuous for element, _ in scalar_elements(space.ufl_element())):
        raise InputError(ON_DG)
    raise InputError("A Dirichlet condition fixes no unknown: its part of the boundary is empty.")
