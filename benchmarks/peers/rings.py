"""Two bistable rings with no gradient structure, in NumPy and SciPy: python peers/rings.py

These are the references of the active field and of Schlögl's model in docs/verification.md.
Newton's method minimises the action over even paths, by collocation in space and the midpoint rule
in time. The mean time is that of Bouchet and Reygner (2016), with a zero mode for the shifts.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy import fft, interpolate, linalg, optimize

type Bump = Callable[[np.ndarray], np.ndarray]  # of the distance from a droplet's centre


@dataclass(frozen=True)
class Ring:
    """u_t = diffusivity u_xx + reaction(u) + activity ∫ u² dx + √(ε variance(u)) η."""

    length: float
    diffusivity: float
    reaction: Polynomial
    variance: Polynomial
    activity: float = 0.0


class HalfRing:
    """Even fields at `points` nodes of one half. `sites` asks for finite differences on so many."""

    def __init__(self, ring: Ring, points: int, sites: int | None = None) -> None:
        self.ring, self.weight = ring, ring.length / points
        self.x, k = (np.arange(points) + 0.5) * self.weight / 2, np.arange(points)
        k = 2 * (sites * np.sin(np.pi * k / sites) if sites else np.pi * k) / ring.length
        cosines = fft.dct(np.eye(points), norm="ortho", axis=0)
        self.diffusion = -ring.diffusivity * cosines.T * k**2 @ cosines

    def drift(self, u: np.ndarray) -> np.ndarray:
        push = self.ring.activity * self.weight * (u * u).sum(-1, keepdims=True)
        return u @ self.diffusion + self.ring.reaction(u) + push

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        push = 2 * self.ring.activity * self.weight * u[..., None, :]
        return self.diffusion + _diagonal(self.ring.reaction.deriv()(u)) + push

    def steady(self, guess: np.ndarray) -> np.ndarray:
        found = optimize.root(self.drift, guess, jac=self.jacobian, tol=1e-13)
        assert np.abs(found.fun).max() < 1e-9
        return found.x

    def momentum(self, path: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The state and θ in the middle of each step, and the action."""
        u = (path[1:] + path[:-1]) / 2
        push = np.diff(path, axis=0) / dt - self.drift(u)
        theta = push / self.ring.variance(u)
        return u, theta, self.weight * dt * np.vdot(theta, push) / 2

    def newton_system(self, path: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """The action's gradient by the inner states, and the lower bands of its Hessian."""
        ring, (u, theta, _), n = self.ring, self.momentum(path, dt), path.shape[1]
        slope = self.jacobian(u) + _diagonal(ring.variance.deriv()(u) * theta)
        force = np.einsum("tij,ti->tj", slope, theta) - ring.variance.deriv()(u) * theta**2 / 2
        bend = ring.reaction.deriv(2)(u) * theta + ring.variance.deriv(2)(u) * theta**2 / 2
        bend = _diagonal(bend + 2 * ring.activity * self.weight * theta.sum(1, keepdims=True)) / 4
        before, after = (sign * np.eye(n) / dt - slope / 2 for sign in (-1, 1))

        def block(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return left.mT @ (right / ring.variance(u)[..., None]) - bend

        own = block(after, after)[:-1] + block(before, before)[1:]
        columns = np.concatenate([own, block(after, before)[1:], 0 * own], axis=1)
        bands = np.stack([columns[:, j : j + 2 * n, j] for j in range(n)], axis=1)
        gradient = (theta / dt - force / 2)[:-1] - (theta / dt + force / 2)[1:]
        return gradient.ravel(), bands.reshape(-1, 2 * n).T

    def minimised(self, path: np.ndarray, dt: float) -> np.ndarray:
        """By Levenberg and Marquardt's damping, as the shift in time is almost free."""
        damping, action = 1.0, self.momentum(path, dt)[2]
        while True:
            gradient, bands = self.newton_system(path, dt)
            while True:
                damped, trial = bands.copy(), path.copy()
                damped[0] += damping
                try:
                    step = linalg.solveh_banded(damped, gradient, lower=True)
                    trial[1:-1] -= step.reshape(-1, path.shape[1])
                    gain = action - self.momentum(trial, dt)[2]
                except linalg.LinAlgError:
                    gain = -np.inf
                if gain > -1e-14:
                    break
                damping *= 4
            path, action, damping = trial, action - gain, damping / 4
            if gain < 1e-9 * action:
                return path


def _diagonal(rows: np.ndarray) -> np.ndarray:
    return rows[..., None] * np.eye(rows.shape[-1])


def climbs(half: HalfRing, start: float, bump: Bump, T: float, steps: int) -> list[np.ndarray]:
    """The paths from a uniform state to a droplet, in so many steps and in twice as many."""
    home, saddle = half.steady(start + 0 * half.x), half.steady(bump(half.x))
    share = (1 + np.tanh(np.linspace(-8, 16, steps + 1)))[:, None] / 2
    path = home + (share - share[0]) / (share[-1] - share[0]) * (saddle - home)
    path = half.minimised(path, T / steps)
    finer = np.insert(path, np.arange(1, steps + 1), (path[1:] + path[:-1]) / 2, axis=0)
    return [path, half.minimised(finer, T / steps / 2)]


def action(half: HalfRing, paths: list[np.ndarray], T: float) -> float:
    coarse, fine = (half.momentum(path, T / (len(path) - 1))[2] for path in paths)
    return (4 * fine - coarse) / 3


def factor(half: HalfRing, path: np.ndarray, T: float, points: int, cuts: int = 2) -> float:
    """The mean time over √ε exp(action/ε), under the noise √2 η, on an odd number of `points`.

    The quasipotential's Hessian is G − A, for the symmetric part A of the drift's Jacobian without
    the integral. G obeys a Riccati equation, and gives the divergence of the transverse drift.
    """
    ring, dx, dt = half.ring, half.ring.length / points, T / (len(path) - 1)
    x, k = dx * np.arange(points), 2 * np.pi * fft.fftfreq(points, dx)
    waves = np.cos(np.outer(x, k) - np.pi / 4) * (2 / points) ** 0.5  # Hartley's, so orthogonal
    modes = np.arange(len(half.x))
    cosines = np.cos(2 * np.pi / ring.length * np.outer(modes, x)) * (modes <= points // 2)[:, None]
    spread = linalg.solve(np.cos(2 * np.pi / ring.length * np.outer(modes, half.x)), cosines)
    middles, theta, _ = half.momentum(path, dt)
    times = dt * (np.arange(len(middles)) + 0.5)
    u, theta = (interpolate.CubicSpline(times, rows @ spread) for rows in (middles, theta))
    decay, one = ring.diffusivity * k**2, waves.T @ np.ones(points)

    def parts(state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        local = waves.T * ring.reaction.deriv()(state) @ waves - np.diag(decay)
        return local, np.outer(one, 2 * ring.activity * dx * state @ waves)

    def rate(t: float, G: np.ndarray) -> tuple[np.ndarray, float]:
        """That of G without the diffusion, and the divergence."""
        A, R = parts(u(t))
        source = ring.reaction.deriv(2)(u(t)) * (u(t, 1) - theta(t))
        source -= 2 * ring.activity * dx * theta(t).sum()
        side = (A + np.diag(decay)) @ G - (G - A) @ R - G @ G
        return side + side.T + waves.T * source @ waves, np.trace(G + R)

    def hessian(state: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The eigenvalues at a steady state. The zero mode along `shift` gets the value 1."""
        J = sum(parts(state)) - np.outer(shift, shift)
        return 1 / linalg.eigvalsh(linalg.solve_continuous_lyapunov(J, -2 * np.eye(points)))

    home, saddle = path[0] @ spread, path[-1] @ spread
    G = parts(home)[0] + linalg.inv(
        linalg.solve_continuous_lyapunov(sum(parts(home)), -2 * np.eye(points))
    )
    # Exponential Runge–Kutta steps, between the times at which the path has left and arrived.
    h, speeds = dt / cuts, np.linalg.norm(u(times, 1), axis=1)
    z = -h * (decay[:, None] + decay) - 1e-6
    first, second, total = h * np.expm1(z) / z, h * (np.expm1(z) - z) / z**2, 0.0
    for t in np.arange(*times[speeds > 3e-4 * speeds.max()][[0, -1]], h):
        now, divergence = rate(t, G)
        G = np.exp(z) * G + first * now
        G += second * (rate(t + h, G)[0] - now)
        # The equation is unstable along the path, where the Hessian is known: it takes φ' to θ'.
        v = u(t + h, 1) @ waves
        miss = (theta(t + h, 1) @ waves - (G - parts(u(t + h))[0]) @ v) / (v @ v)
        G += np.outer(miss, v) + np.outer(v, miss) - np.outer(v, v) * (miss @ v) / (v @ v)
        total += h * divergence
    shift = fft.ifft(1j * k * fft.fft(saddle)).real @ waves
    orbit = ring.length * np.sqrt(dx * shift @ shift)
    top = hessian(saddle, shift / linalg.norm(shift))
    log = (np.log(hessian(home, 0 * shift)).sum() - np.log(np.abs(top)).sum()) / 2 - total
    growth = linalg.eigvals(sum(parts(saddle))).real.max()
    return (2 * np.pi) ** 1.5 / (growth * orbit * np.exp(log))


def active_field(steps: int = 1200, T: float = 60, epsilon: float = 0.005) -> None:
    def bump(x: np.ndarray) -> np.ndarray:
        return -0.8 + 1.2 / np.cosh(x / 0.17) ** 2

    ring = Ring(1, 0.01, Polynomial([0, 1, 0, -1]), Polynomial([2]), activity=0.5)
    grids = {"65 sites": HalfRing(ring, 20, 65), "continuum": HalfRing(ring, 20)}
    for (name, half), start in itertools.product(grids.items(), (1.3, -0.8)):
        barrier = action(half, paths := climbs(half, start, bump, T, steps), T)
        print(f"Active field, {name}, from {start}: action {barrier:.7g}", flush=True)
    points = np.array([33, 65, 129])
    logs = np.log([factor(half, paths[1], T, count) for count in points])
    limit = np.polyfit(1 / points, logs, 2)[-1]
    print(f"  mean time {np.exp(limit + barrier / epsilon) * epsilon**0.5:.5g}")


def schloegl(steps: int = 1200, T: float = 600) -> None:
    def bump(x: np.ndarray) -> np.ndarray:
        return 0.5 + 0.9 / np.cosh(x / 9) ** 2

    ring = Ring(40, 4, Polynomial([0.8, -2.9, 3.1, -1]), Polynomial([0.8, 2.9, 3.1, 1]))
    grids = {"40 sites": HalfRing(ring, 20, 40), "continuum": HalfRing(ring, 20)}
    for (name, half), start in itertools.product(grids.items(), (1.6, 0.5)):
        barrier = action(half, climbs(half, start, bump, T, steps), T)
        print(f"Schlögl, {name}, from {start}: action {barrier:.7g}", flush=True)


if __name__ == "__main__":
    active_field()
    schloegl()
