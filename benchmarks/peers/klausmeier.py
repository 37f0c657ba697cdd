"""The barrier of Klausmeier's band, by Newton's method on the whole path of the plants n.

    w_t = w_xx + 182.5 w_x + 1 − w − w n²,    n_t = n_xx + w n² − 0.45 n + η

It shares nothing with the package: Fourier collocation, the midpoint rule, and a frame whose speed
is fitted in each step. The Hessian takes the water w as slaved to n; the gradient does not.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

LENGTH, POINTS, SLOPE, DEATH = 40, 64, 182.5, 0.45
FLAT = 1e-2  # the squared slope under which a state is too uniform to have a speed
X, EYE = np.arange(POINTS) * LENGTH / POINTS, np.eye(POINTS)
WAVES = 2j * np.pi * np.fft.fftfreq(POINTS, LENGTH / POINTS)
D, D2 = (np.fft.ifft(WAVES[:, None] ** p * np.fft.fft(EYE, axis=0), axis=0).real for p in (1, 2))


def diagonal(rows: np.ndarray) -> np.ndarray:
    return rows[..., None] * EYE


def drainage(n: np.ndarray, speed: np.ndarray) -> np.ndarray:
    return diagonal(1 + n**2) - D2 - np.multiply.outer(SLOPE + speed, D)


def wave(height: float, width: float, speed: float) -> tuple[np.ndarray, np.ndarray]:
    """The plants and the water of a travelling wave, from a rough one."""
    guess = height / np.cosh((X - LENGTH / 2) / width) ** 2

    def residual(unknown: np.ndarray) -> np.ndarray:
        n, c = unknown[:-1], unknown[-1]
        w = linalg.solve(drainage(n, c), np.ones(POINTS))
        return np.append(w * n**2 - DEATH * n + (D2 + c * D) @ n, n @ D @ guess)

    *n, c = optimize.fsolve(residual, np.append(guess, speed))
    return np.array(n), linalg.solve(drainage(np.array(n), c), np.ones(POINTS))


@dataclass
class Path:
    plants: np.ndarray
    first_water: np.ndarray
    dt: float
    speeds: np.ndarray  # of the frame, as the water sees them: those of the last iterate

    def __post_init__(self) -> None:
        n = self.n = (self.plants[1:] + self.plants[:-1]) / 2
        self.steps = np.linalg.inv(drainage(n, self.speeds) + 2 / self.dt * EYE)
        self.w, w = np.empty_like(n), self.first_water
        for k, step in enumerate(self.steps):
            self.w[k] = step @ (1 + 2 / self.dt * w)
            w = 2 * self.w[k] - w
        noise = np.diff(self.plants, axis=0) / self.dt - self.w * n**2 + DEATH * n - n @ D2
        self.slopes = n @ D.T
        self.steepness = (self.slopes**2).sum(1) + FLAT
        self.c = (noise * self.slopes).sum(1) / self.steepness
        self.noise = noise - self.c[:, None] * self.slopes
        self.cost = (self.noise**2).sum() + FLAT * self.c @ self.c
        self.action = (self.noise**2).sum() * self.dt * LENGTH / POINTS / 2

    def derivatives(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of half the cost by the inner states: the gradient, and the Hessian's two block bands."""
        n, w, noise, dt = self.n, self.w, self.noise, self.dt
        net, later = noise.copy(), np.zeros(POINTS)  # the momentum of n, less that of w
        for k in reversed(range(len(n))):
            momentum = (noise[k] * n[k] ** 2 + 2 * later) @ self.steps[k]
            net[k], later = noise[k] - momentum, 2 / dt * momentum - later
        local = D2 - DEATH * EYE + self.c[:, None, None] * D
        pull = np.vecmat(noise, local) + 2 * w * n * net
        gradient = (noise[:-1] - noise[1:]) / dt - (pull[:-1] + pull[1:]) / 2
        response = -np.linalg.inv(drainage(n, self.speeds)) * (2 * w * n)[:, None]
        jacobian = local + diagonal(2 * w * n) + (n**2)[..., None] * response
        bend = (2 * net * n)[..., None] * response
        bend = bend + bend.mT + diagonal(2 * net * w)
        ends = [sign * EYE / dt - jacobian / 2 for sign in (-1, 1)]
        frames = [np.vecmat(self.slopes, end) + noise @ D / 2 for end in ends]

        def block(i: int, j: int) -> np.ndarray:
            frame = frames[i][..., None] * frames[j][:, None] / self.steepness[:, None, None]
            return ends[i].mT @ ends[j] - bend / 4 - frame

        return gradient, block(0, 0)[1:] + block(1, 1)[:-1], block(0, 1)[1:]

    def moved(self, change: np.ndarray | float) -> "Path":
        plants = self.plants.copy()
        plants[1:-1] += change
        return Path(plants, self.first_water, self.dt, self.c)


def newton_step(gradient: np.ndarray, main: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """By block elimination, which fails unless the matrix is positive definite."""
    rows, update = [], np.zeros((POINTS, POINTS + 1))
    for g, block, right in zip(gradient, main, upper):
        factors = linalg.cho_factor(block - update[:, :-1])
        rows.append(linalg.cho_solve(factors, np.column_stack([right, -g - update[:, -1]])))
        update = right.T @ rows[-1]
    step = np.zeros((len(rows) + 1, POINTS))
    for k in reversed(range(len(rows))):
        step[k] = rows[k][:, -1] - rows[k][:, :-1] @ step[k + 1]
    return step[:-1]


def minimised(path: Path, iterations: int) -> Path:
    """With Levenberg and Marquardt's damping."""
    damping = 1e-2
    for _ in range(iterations):
        path = path.moved(0.0)
        gradient, main, upper = path.derivatives()
        while damping < 1e3:
            try:
                trial = path.moved(newton_step(gradient, main + damping * EYE, upper))
                if trial.cost < path.cost:
                    path, damping = trial, damping / 3
                    break
            except linalg.LinAlgError:
                pass
            damping *= 3
    return path


if __name__ == "__main__":
    (band, water), (edge, _) = wave(13, 3, 1), wave(0.7, 3, 0)
    uniform = np.outer(np.roots([DEATH, -1, DEATH]), np.ones(POINTS))
    times, plants = (
        [0, 10, 40, 55, 75, 95, 120],
        np.vstack([band, band, uniform[[0, 0, 1, 1]], edge]),
    )
    for dt, iterations in ((1, 120), (0.5, 40), (0.25, 6)):
        new = np.arange(0, times[-1] + dt / 2, dt)
        plants = np.transpose([np.interp(new, times, column) for column in plants.T])
        path = minimised(Path(plants, water, dt, np.zeros(len(new) - 1)), iterations)
        times, plants = new, path.plants
        print(f"dt = {dt}: action {path.action:.5g}", flush=True)
