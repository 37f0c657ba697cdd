"""L-BFGS for a spectral case: on the whitened noise, or with feedback.

Each search yields the cost after every gradient. SciPy's L-BFGS-B would spend longer on its own
algebra than on the sweeps, which would flatter us.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from itertools import count

import jax
import jax.numpy as jnp
import numpy as np

from .spectral import Array, Case


def lbfgs(evaluate: Callable, x: np.ndarray, iterations: Iterator) -> Generator[float, None, Array]:
    """History 20, with a bisection for the weak Wolfe conditions."""

    def at(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = evaluate(point)
        return float(value), np.asarray(slope)

    (cost, gradient), memory = at(x), deque(maxlen=20)
    yield cost
    scale = min(1, 0.1 / np.linalg.norm(gradient))
    for _ in iterations:
        direction, weights = -gradient, []
        for s, y, curvature in memory:
            weights.append(np.vdot(s, direction) / curvature)
            direction -= weights[-1] * y
        direction *= scale
        for (s, y, curvature), weight in zip(reversed(memory), reversed(weights)):
            direction += (weight - np.vdot(y, direction) / curvature) * s
        descent, short, long, length = np.vdot(gradient, direction), 0.0, None, 1.0
        for _ in range(40):
            trial, slope = at(x + length * direction)
            yield trial
            if not trial <= cost + 1e-4 * length * descent:
                long = length
            elif np.vdot(slope, direction) < 0.9 * descent:
                short = length
            else:
                s, y = length * direction, slope - gradient
                memory.appendleft((s, y, np.vdot(s, y)))
                x, cost, gradient, scale = x + s, trial, slope, memory[0][2] / np.vdot(y, y)
                break
            length = 2 * length if long is None else (short + long) / (2 if short else 4)
        else:
            memory.clear()
    return x


def _residual(case: Case, end: Array) -> Array:
    return (case.penalty * case.basis.spacing * case.window) ** 0.5 * (end - case.target)


def plain(case: Case) -> Iterator[float]:
    step, basis = case.stepper(), case.basis

    def cost(z: Array) -> Array:
        end = jax.lax.scan(lambda c, z: (step(c, z), None), basis.analyse(case.start), z)[0]
        return (jnp.sum(z**2) + jnp.sum(_residual(case, basis.synthesise(end)) ** 2)) / 2

    zero = np.zeros((case.steps, len(case.noise)))
    return lbfgs(jax.jit(jax.value_and_grad(cost)), zero, count())


def feedback(case: Case) -> Iterator[float]:
    """The coordinates of docs/method.md. The extra sweeps yield nothing, but take their time."""
    step, basis = case.stepper(), case.basis
    first = basis.analyse(case.start)

    def run(v: Array, law: tuple, nudges: Array = None) -> tuple[Array, tuple[Array, Array]]:
        def steered(c: Array, row: tuple) -> tuple:
            v, nudge, (gain, covector, centre) = row
            c = c if nudge is None else c + nudge
            z = v - gain * jnp.sum(covector * (c - centre)).real
            return step(c, z), (z, c)

        end, kept = jax.lax.scan(steered, first, (v, nudges, law))
        return _residual(case, basis.synthesise(end)), kept

    def cost(v: Array, law: tuple) -> Array:
        residual, (z, _) = run(v, law)
        return (jnp.sum(z**2) + jnp.sum(residual**2)) / 2

    @jax.jit
    def recentre(v: Array, law: tuple, leading: Array) -> tuple[Array, tuple, Array]:
        z, path = run(v, law)[1]
        off = 0 * z, *law[1:]
        push = jax.linearize(lambda z, nudges: run(z, off, nudges)[0], z, 0 * path)[1]
        pull = jax.linear_transpose(push, z, path)
        leading = push(pull(leading)[0], 0 * path)
        leading /= jnp.linalg.norm(leading)
        gain, covector = pull(leading)
        ahead = jnp.cumsum(jnp.sum(gain**2, 1)[::-1])[::-1, None]
        return z, (gain / (1 + ahead), covector, path), leading

    evaluate = jax.jit(jax.value_and_grad(cost))
    v, path = (
        np.zeros((case.steps, len(case.noise))),
        jnp.zeros((case.steps, *first.shape), first.dtype),
    )
    law, leading = (v, path, path), np.random.default_rng(0).standard_normal(case.start.shape)
    leading = recentre(v, law, leading)[2]
    while True:
        z, law, leading = recentre(v, law, leading)
        v = yield from lbfgs(lambda v, law=law: evaluate(v, law), np.array(z), iter(range(30)))
