"""Noise as a symbol in the forcing form. The measure that it is written with says where it acts."""

import basix.ufl
import ufl
from dolfinx import mesh as dmesh

from ..domains.domain import Domain
from ..runtime.errors import InputError, counting, positive, text
from ..runtime.memory import require_memory


class Noise(ufl.Coefficient):
    """A placeholder; the model gives it a finite-element space."""

    def __new__(cls, *args: object, **options: object) -> "Noise":
        return object.__new__(cls)

    def __init__(
        self,
        domain: Domain | dmesh.Mesh,
        kind: str,
        components: int | None,
        name: str,
        length: float = 0.0,
    ) -> None:
        if not isinstance(name, str) or "/" in name or name in ("", "."):
            raise InputError(f"A noise's name is a string with no slash, not {name!r}.")
        self.domain = domain if isinstance(domain, Domain) else Domain(domain)
        self.kind, self.name, self.length = kind, text("A noise's name", name), length
        shape = None if components is None else (counting("components", components),)
        if shape:  # FFCx and Basix list the components, one by one
            require_memory(self.domain.comm, 1000 * shape[0], "This noise", "Use fewer components.")
        element = basix.ufl.element("P", self.domain.mesh.basix_cell(), 1, shape=shape)
        super().__init__(ufl.FunctionSpace(self.domain.mesh.ufl_domain(), element))


def white_noise(
    domain: Domain | dmesh.Mesh, *, components: int | None = None, name: str = "eta"
) -> ufl.Coefficient:
    """Noise that is white in time, and white in space on the measure that it is used with.

    With `dx` it fills the bulk, with `dx("core")` a region, and with `ds("inlet")` it is a
    flux through a boundary. `components` makes it a vector of independent noises.
    """
    return Noise(domain, "white", components, name)


def scalar_noise(
    domain: Domain | dmesh.Mesh, *, components: int | None = None, name: str = "eta"
) -> ufl.Coefficient:
    """One Brownian motion, uniform in space, or a vector of `components` of them.

    Multiply it by any UFL expression to give it a shape.
    """
    return Noise(domain, "scalar", components, name)


def coloured_noise(
    domain: Domain | dmesh.Mesh, *, length: float, components: int | None = None, name: str = "eta"
) -> ufl.Coefficient:
    """Noise with the correlation length ℓ = `length`: (1 − ℓ²Δ)⁻¹ applied to white noise.

    Its covariance is (1 − ℓ²Δ)⁻², with no flux through the boundary: a Matérn field, which
    tends to white noise as ℓ → 0. Results hold the white noise behind it.
    """
    return Noise(domain, "coloured", components, name, positive("length", length))
