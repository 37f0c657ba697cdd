"""How long until the next transition? The weak-noise formula against sampled passage times.

Under weak noise the mean time grows as C exp(action/ε). `transition` finds the action, `rate` the
factor C, and `passage_time` samples the time itself, to show from which ε on the formula holds.
There are two models: the Maier–Stein system, which has no potential, and a bistable field.

    x' = x − x³ − βxy² + √ε η₁,   y' = −(1 + x²) y + √ε η₂
    ∫ u_t v dx = ∫ (u − u³) v − u_x v_x + √ε η v dx,   on [0, length] with no flux
"""

import fem_instanton as fi  # before dolfinx, as it loads MPI

# isort: split
import ufl
from dolfinx import fem


def mean_time(beta=3.0, length=1.0, cells=4):
    """Arrhenius plots for the Maier–Stein system and for a bistable field."""
    maier_stein = fi.sde(
        ["x", "y"],
        drift=lambda x, y, beta: [x - x**3 - beta * x * y**2, -(1 + x**2) * y],
        sigma=1,
        parameters={"beta": beta},
    )
    domain = fi.interval(0, length, cells=cells)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2))
    u, v = fem.Function(space), ufl.TestFunction(space)
    field = fi.Model(
        u,
        drift=((u - u**3) * v - u.dx(0) * v.dx(0)) * domain.dx,
        forcing=fi.white_noise(domain) * v * domain.dx,
    )
    return {"maier_stein": (maier_stein, [-1, 0], [1, 0]), "field": (field, -1, 1)}


def compare(script, name, model, start, end):
    """The transition, its law, and samples at each of the barriers action/ε."""
    result = fi.transition(model, start=start, end=end, progress=False)
    law = fi.rate(model, result)
    script.say(f"{name}: {law}")
    samples, count = [], script.args.samples or None
    for barrier in script.args.barriers:
        epsilon = result.action / barrier
        samples.append(fi.passage_time(model, result, epsilon=epsilon, samples=count))
        script.say(samples[-1])
    ratios = [sample.mean_time / law.mean_time(sample.epsilon) for sample in samples]
    script.report(**{f"{name}_sampled_over_formula": ratios})
    script.draw(lambda file: law.plot(file, samples=samples), f"{name}.png")
    script.draw(lambda file: result.plot(file, model=model), f"{name}_path.png")


if __name__ == "__main__":
    with fi.Script(mean_time, flags={"barriers": [2.0, 4.0, 8.0, 14.0], "samples": 0}) as script:
        for name, case in mean_time(**script.parameters).items():
            compare(script, name, *case)
