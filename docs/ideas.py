"""Draw images/ideas.png, the figure of ideas.md: a particle with friction in a double well."""

from pathlib import Path

import numpy as np

import fem_instanton as fi

EPSILON = 0.05  # of the noisy run

model = fi.sde(["x", "p"], drift=lambda x, p: [p, x - x**3 - p], sigma=[0, 2**0.5])
run = fi.simulate(model, [-1, 0], T=6000, steps=120_000, every=4, epsilon=EPSILON, seed=1)
result = fi.transition(model, start=[-1, 0], end=[1, 0])
law = fi.rate(model, result)
barriers = np.array([1, 2, 4, 7, 10])
samples = [fi.passage_time(model, result, epsilon=result.action / b) for b in barriers]
noisy, path, climb = (series.sample().T for series in (run, result.path, result.legs[0].path))

with fi.figure(Path(__file__).with_name("images") / "ideas.png") as figure:
    if figure:
        figure.set_size_inches(11, 6.6)
        axes = figure.subplot_mosaic("aa;bc", height_ratios=[1, 2.3])

        ax = axes["a"]
        ax.plot(run.times, noisy[0], "k", linewidth=0.4)
        ax.set(xlabel="t", ylabel="x", xlim=run.times[[0, -1]])
        ax.set_title(f"(a) a noisy run, at S/ε = {result.action / EPSILON:.0f}", loc="left")

        ax = axes["b"]
        x, p = np.meshgrid(np.linspace(-1.6, 1.6, 200), np.linspace(-0.85, 0.85, 200))
        energy = p**2 / 2 + (x**2 - 1) ** 2 / 4
        ax.contour(x, p, energy, 0.05 * np.arange(1, 6), colors="silver", linewidths=0.8)
        ax.plot(*path, "C0", linewidth=2, label="descent")
        ax.plot(*climb, "C3", linewidth=2.5, label="climb (instanton)")
        ax.plot([-1, 1], [0, 0], "ko", label="attractors")
        ax.plot(0, 0, "kX", markersize=10, label="edge state")
        ax.set(xlabel="x", ylabel="p", ylim=(-1.2, 0.85))
        ax.set_title("(b) the most likely path", loc="left")
        ax.legend(ncols=2, loc="lower center", frameon=False)

        ax, line = axes["c"], np.linspace(0.5, 10.5, 2)
        formula = [law.mean_time(result.action / barrier) for barrier in line]
        ax.semilogy(line, np.exp(line), "k--", label="exp(S/ε)")
        ax.semilogy(line, formula, "C3", label="C exp(S/ε)")
        ax.semilogy(barriers, [sample.mean_time for sample in samples], "ko", label="sampled")
        ax.set(xlabel="S/ε", ylabel="mean time")
        ax.set_title("(c) how long the wait is", loc="left")
        ax.legend(frameon=False)
