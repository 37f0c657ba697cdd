"""One multiplicative noise carries a two-variable system from one well to the other."""

import numpy as np

import fem_instanton as fi
from fem_instanton.library import double_well
from fem_instanton.library.double_well import drift


def phase_portrait(file):
    path, theta, noise = (s.sample() for s in (result.path, result.theta, result.noise["eta"]))
    with fi.figure(file) as figure:
        if not figure:  # only rank 0 draws
            return
        figure.set_size_inches(11, 4.8)
        axes = figure.subplot_mosaic([["plane", "path"], ["plane", "theta"], ["plane", "noise"]])
        plane = axes["plane"]
        x1, x2 = np.meshgrid(*2 * [np.linspace(-1, 1, 101) * max(0.8, 1.2 * abs(path).max())])
        strength = x1 - x2 + script.args.offset
        shading = plane.pcolormesh(x1, x2, abs(strength), cmap="Blues", shading="gouraud")
        figure.colorbar(shading, label="noise strength |σ|, zero on the dashed line")
        plane.contour(x1, x2, strength, [0], colors="k", linestyles="--", linewidths=1)
        plane.streamplot(x1, x2, *drift(x1, x2), color="grey", linewidth=0.6, arrowsize=0.8)
        plane.plot(*path.T, "C3", linewidth=2.5, label="instanton")
        for at, marker, name in ((-0.5, "o", "start"), (0, "X", "saddle"), (0.5, "s", "end")):
            plane.plot(at, at, "k" + marker, markersize=8, label=name)
        plane.set(xlabel="$x_1$", ylabel="$x_2$", title=f"action {result.action:.4g}")
        plane.legend(loc="upper left")
        axes["path"].plot(result.times, path, label=["$x_1$", "$x_2$"])
        axes["theta"].plot(result.theta.times, theta, label=[r"$\theta_1$", r"$\theta_2$"])
        axes["noise"].plot(result.theta.times, noise, "C3", label=r"$\eta$")
        for name, label in (("path", "path"), ("theta", "momentum"), ("noise", "noise")):
            axes[name].set(ylabel=label, xlim=result.times[[0, -1]])
            axes[name].legend(loc="upper left")
        axes["noise"].set_xlabel("t")


with fi.Script(double_well) as script:
    result = script.solve(script.problem())
    script.draw(phase_portrait, "double_well.png")
    script.draw(result.plot_history, "history.png")
