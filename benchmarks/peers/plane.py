"""The droplet of sizes.py on a periodic square, as a JAX user would step it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)


def gradient(cells: int, steps: int, side: float = 24.0, dt: float = 0.25) -> Callable[[], object]:
    """Strang splitting with the midpoint rule, which has order 2 with one transform pair a step."""
    h = side / cells
    waves = np.meshgrid(np.fft.fftfreq(cells, h), np.fft.rfftfreq(cells, h), indexing="ij")
    heat = np.exp(-dt * (2 * np.pi * np.hypot(*waves)) ** 2)
    bump = np.exp(-((h * np.arange(cells) - 11) ** 2) / 9) * h / (9 * np.pi) ** 0.5

    def advance(u: jax.Array, z: jax.Array) -> tuple[jax.Array, None]:
        eta = z / (h * dt**0.5)
        middle = u + dt / 2 * (u * (1 - u) * (u - 0.2) + eta)
        u += dt * (middle * (1 - middle) * (middle - 0.2) + eta)
        return jnp.fft.irfft2(heat * jnp.fft.rfft2(u), u.shape), None

    def cost(z: jax.Array) -> jax.Array:
        end, _ = jax.lax.scan(advance, jnp.zeros((cells, cells)), z)
        return jnp.vdot(z, z) / 2 + (bump @ end @ bump - 0.8) ** 2 / 2

    compiled, z = jax.jit(jax.value_and_grad(cost)), jnp.full((steps, cells, cells), 1e-4)
    return lambda: jax.block_until_ready(compiled(z))
