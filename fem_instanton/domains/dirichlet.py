"""Dirichlet conditions whose values follow their Constants, their Functions and the time."""

import numpy as np
from dolfinx import fem

from ..runtime import upstream
from ..runtime.errors import InputError
from .fields import scalar_elements
from .states import State, at_time, constants_in, reader

ON_DG = (
    "A DG field has no unknowns on the boundary, so a Dirichlet condition would fix nothing. "
    "Impose the value in the drift instead, by an inflow flux or Nitsche's terms."
)


class Dirichlet(fem.DirichletBC):
    """`refresh` reads the value again."""

    def __init__(self, space: fem.FunctionSpace, facets: np.ndarray, value: State) -> None:
        if any(element.discontinuous for element, _ in scalar_elements(space.ufl_element())):
            raise InputError(ON_DG)
        own = space.collapse()[0] if space.component() else space
        self.value, self.function = value, fem.Function(own)
        self.refresh = reader(self.function, value, "The boundary value")
        self.refresh()
        dim = space.mesh.topology.dim - 1
        if space.component():
            dofs = fem.locate_dofs_topological((space, own), dim, facets)
            plain = fem.dirichletbc(self.function, dofs, space)
        else:
            plain = fem.dirichletbc(self.function, fem.locate_dofs_topological(space, dim, facets))
        upstream.initialise_as(self, plain)


def impose(bcs: list[fem.DirichletBC], function: fem.Function) -> None:
    """Write today's boundary values into `function`. Collective."""
    for bc in bcs:
        if isinstance(bc, Dirichlet):
            bc.refresh()
        bc.set(function.x.array)
    function.x.scatter_forward()


def follows(bc: fem.DirichletBC, time: fem.Constant) -> bool:
    """Whether the value depends on `time`. Collective."""
    if not isinstance(bc, Dirichlet):
        return upstream.same_object(bc.g, time)
    if any(constant is time for constant in constants_in(bc.value)):
        return True
    # A callable can read the time too, which only shows in its values.
    seen = set()
    for t in (0, *np.geomspace(1e-9, 1e9, 13)):
        with at_time(time, t), np.errstate(all="ignore"):
            try:
                bc.refresh()
            except InputError:
                return True
        seen.add(bc.function.x.array.tobytes())
        if bc.function.function_space.mesh.comm.allreduce(len(seen) - 1):
            return True
    return False
