"""A model in a frame that moves with a pattern: the freezing of Beyn and Thümmler (2004).

Where the noise is the same everywhere, a frame may move in any way and leave every action and
every mean time as it is. In its own frame a travelling wave is an equilibrium.
"""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from ..domains.states import as_function
from .couplings import couplings
from .integrals import integral
from .model import Model
from .views import Expr, components

_FADED = 3e-3  # of the start's amplitude: a pattern that has all but died has no place to hold


@dataclass(frozen=True)
class MovingFrame:
    """A frame that moves at a `velocity`, and catches up with a pattern that gets ahead of it.

    The pattern's place is the phase of its harmonic a cos kx + b sin kx. The frame adds its reserve
    of speed times the sine of that phase (after the slice of Budanur et al., 2015). An edge state
    of another speed then rests too, and no shift is a zero mode any more.

    Attributes:
        velocity, wave_numbers, reserves: One for each of the three axes.
        templates: a and b for each axis and field, scaled so that the pattern's overlap is 1.
        spin: The rate at which the phase of the `pairs` of fields turns.
    """

    velocity: np.ndarray
    wave_numbers: np.ndarray
    reserves: np.ndarray
    templates: np.ndarray
    spin: float
    pairs: np.ndarray

    @property
    def moves(self) -> bool:
        return bool(self.velocity.any() or self.spin)

    def overlaps(self, model: Model, axis: int, u: Expr) -> list[ufl.Form]:
        """Those of `u` with the template, and with the same a quarter of a wave ahead."""
        mesh, k = model.domain.mesh, self.wave_numbers[axis]
        a, b = (fem.Constant(mesh, value) for value in self.templates[axis])
        # As Functions, since a sine at each quadrature point would take a third of a sweep.
        space = fem.functionspace(mesh, ("Lagrange", 2))
        cos = as_function(space, lambda x: np.cos(k * x[axis]), "The frame's cosine")
        sin = as_function(space, lambda x: np.sin(k * x[axis]), "The frame's sine")
        u = ufl.as_vector(components(u))
        return [
            ufl.dot(u, wave) * model.domain.dx for wave in (a * cos + b * sin, a * sin - b * cos)
        ]

    def applied(self, model: Model) -> Model:
        """The model as it is seen from this frame."""
        mesh, drift = model.domain.mesh, model.drift
        for axis in range(mesh.geometry.dim):
            speed = fem.Constant(mesh, self.velocity[axis])
            if self.reserves[axis]:
                lead = sine(*map(integral, self.overlaps(model, axis, model.state)))
                speed = speed + fem.Constant(mesh, self.reserves[axis]) * lead
            elif not self.velocity[axis]:
                continue
            drift = drift + weighed(model, speed * model.state.dx(axis))
        if self.spin:
            drift = drift - weighed(
                model, fem.Constant(mesh, self.spin) * turned(model, self.pairs)
            )
        forms = model.forms
        return Model(
            model.state,
            drift=drift,
            forcing=model.forcing,
            mass=model.mass,
            bcs=forms.bcs,
            names=model.names,
            calculus=forms.calculus,
        )


def sine[T: (Expr, np.ndarray)](here: T, ahead: T) -> T:
    """That of a pattern's phase, from its two overlaps."""
    return ahead / (here**2 + ahead**2 + _FADED**2) ** 0.5


def can_move(model: Model) -> bool:
    """Whether the state's slope is a change of the state that the mass form can weigh."""
    mass, element = model.forms.mass, model.state.ufl_element()
    simple = mass is None or not any(term.derivatives for term in couplings(mass))
    return simple and element.sobolev_space <= ufl.H1 and not element.is_symmetric


def weighed(model: Model, change: Expr) -> ufl.Form:
    """The mass form of a rate of change of the state."""
    if (mass := model.forms.mass) is None:
        return ufl.inner(change, ufl.TestFunction(model.state.function_space)) * model.domain.dx
    return ufl.replace(mass, {mass.arguments()[1]: change})


def turned(model: Model, pairs: np.ndarray) -> Expr:
    """The state times i, with each of the `pairs` of fields as a real and an imaginary part."""
    fields, change = components(model.state), [0] * len(model.names)
    for real, imaginary in pairs.tolist():
        change[real], change[imaginary] = -fields[imaginary], fields[real]
    return ufl.as_vector(change)
