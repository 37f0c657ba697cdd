"""Every form that the sweeps need, derived from the model's two by differentiation."""

from functools import cached_property

import ufl
from ufl.algorithms import expand_derivatives

from ..statement.forms import diffusion
from ..statement.integrals import (
    coefficients,
    constants,
    derivative,
    gradient,
    rank_one_terms,
    replace,
)
from ..statement.model import Model


class Equations:
    """The forms of a model, and symbols for the unknowns of its tangent and adjoint sweeps.

    With `ito`, the forcing reads the state at the start of the step, in both stages.
    """

    def __init__(self, model: Model, ito: bool = False) -> None:
        self.model, self.u, self.space = model, model.state, model.state.function_space
        self.etas = [source.eta for source in model.forms.sources]
        self.du, self.multiplier, self.dmultiplier, self.frozen = (
            ufl.Coefficient(self.space) for _ in range(4)
        )
        self.detas = [ufl.Coefficient(eta.ufl_function_space()) for eta in self.etas]
        self.forcing = (
            replace(model.forms.forcing, {self.u: self.frozen}) if ito else model.forms.forcing
        )
        self.rate = model.forms.drift + self.forcing
        self._by_cells: dict[int, tuple[ufl.Form, list[ufl.Form | None]]] = {}

    def by_cells(self, form: ufl.Form) -> list[ufl.Form | None]:
        """A form's cell integrals, and its others; None where they vanish. Kept for all meshes."""
        if id(form) not in self._by_cells:
            cells = ufl.Form(form.integrals_by_type("cell"))
            others = ufl.Form([i for i in form.integrals() if i.integral_type() != "cell"])
            parts = [None if expand_derivatives(f).empty() else f for f in (cells, others)]
            self._by_cells[id(form)] = form, parts
        return self._by_cells[id(form)][1]

    def _tested(self, form: ufl.Form) -> ufl.Form:
        return ufl.replace(form, {form.arguments()[0]: self.multiplier})

    def _varied(self, form: ufl.Form) -> ufl.Form:
        """The derivative of `form` along the tangents of all that it depends on."""
        states = {self.u: self.du, self.multiplier: self.dmultiplier}
        return derivative(form, states | dict(zip(self.etas, self.detas)))

    @cached_property
    def gram(self) -> ufl.Form:
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        return ufl.inner(u, v) * self.model.domain.dx

    @cached_property
    def drift_jacobian(self) -> ufl.Form:
        """Its sparse part, in which integrals are held fixed. `drift_terms` are the rest."""
        return ufl.derivative(self.model.forms.drift, self.u)

    @cached_property
    def drift_terms(self) -> list[tuple[ufl.Form, ufl.Form]]:
        return rank_one_terms(self.model.forms.drift, self.u)

    @cached_property
    def jacobian(self) -> ufl.Form:
        """The same with the forcing. `terms` are the rest."""
        return ufl.derivative(self.rate, self.u)

    @cached_property
    def terms(self) -> list[tuple[ufl.Form, ufl.Form]]:
        return rank_one_terms(self.rate, self.u)

    @cached_property
    def constant_diffusion(self) -> bool:
        terms = diffusion(self.drift_jacobian)
        in_time = any(c is self.model.forms.time for c in constants(terms))
        return not in_time and self.u not in coefficients(terms)

    @cached_property
    def tangent(self) -> ufl.Form:
        return self._varied(self.rate)

    @cached_property
    def adjoint(self) -> ufl.Form:
        return gradient(self._tested(self.rate), self.u)

    @cached_property
    def noise_adjoints(self) -> list[ufl.Form]:
        """σ* of each noise, applied to the multiplier."""
        return [ufl.derivative(self._tested(self.forcing), eta) for eta in self.etas]

    @cached_property
    def forcing_adjoint(self) -> ufl.Form:
        return gradient(self._tested(self.forcing), self.u)

    @cached_property
    def second_adjoint(self) -> ufl.Form:
        return self._varied(self.adjoint)

    @cached_property
    def second_noise_adjoints(self) -> list[ufl.Form]:
        return [self._varied(form) for form in self.noise_adjoints]
