"""Is this state a zero of the drift?"""

import numpy as np

from ..algebra.discretisation import Discretisation
from .outcome import Check
from .residuals import block_norms, excess, norms, times

_PINNED = 1e-3  # of the terms: the force with which a mesh may hold a pattern that is free to move


def check_equilibrium(
    discrete: Discretisation, u: np.ndarray, reference: np.ndarray, tolerance: float = 1e-8
) -> Check:
    """Whether the drift at `u` vanishes against its own terms, in every equation. Collective.

    `reference` is another state of the problem, such as a guess or a path's start. It gives a size
    to the fields that vanish in `u`. `tolerance` is the relative error that `u` may have.
    """
    jacobian, fields = discrete.jacobian(u), discrete.field_of  # which also sets the state
    residuals = norms(discrete, discrete.vector(discrete.form(discrete.model.forms.drift)))
    blocks = block_norms(discrete, jacobian)
    sizes = np.maximum(discrete.sizes(u), discrete.sizes(reference))
    allowed = tolerance * blocks @ _unnoticed(blocks, sizes)
    if not discrete.is_sde:
        # A fine mesh has huge entries, which cancel in a smooth state. These terms do not grow.
        for field, size in enumerate(sizes):
            mask = fields == field
            terms = (norms(discrete, times(jacobian, mask * smooth)) for smooth in (u, size))
            allowed += _PINNED * np.maximum(*terms)
    ratios = excess(residuals, allowed)
    name = discrete.model.names[ratios.argmax()]
    detail = f"the residual in the equation of {name!r} is {ratios.max():.2g} times its bound"
    return Check("the drift vanishes", bool(ratios.max() <= 1), detail)


def _unnoticed(blocks: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`sizes`, raised until each field matters in some equation, as a momentum at rest does not."""
    for _ in sizes:
        others = (blocks * sizes) @ (1 - np.eye(len(sizes)))
        felt = (blocks > 0) & (others > 0)
        needed = np.divide(others, blocks, out=np.full_like(blocks, np.inf), where=felt).min(0)
        sizes = np.where(felt.any(0), np.maximum(sizes, needed), sizes)
    return sizes
