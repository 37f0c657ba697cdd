"""How long does a turbulent puff live? The weak-noise law against sampled lifetimes.

Barkley's model of pipe flow has the turbulence q and the velocity u, here on a short ring:

    q_t = D q_xx + 0.8 q_x + q (u + r − 1 − (r + 0.1)(q − 1)²) + √ε q η / 2
    u_t = 0.1 (1 − u) − 0.2 u q

The puff travels, and so does the weaker one at the edge of its basin, at another speed. In a frame
that follows them both are steady, and `rate` gives the lifetime as C exp(action/ε).
`passage_time` samples it at each of the --barriers action/ε.
"""

import fem_instanton as fi  # before dolfinx, as it loads MPI

# isort: split
import numpy as np
import ufl
from dolfinx import fem


def puff_lifetime(r=0.5, D=0.5, length=50.0, cells=50, tolerance=5e-3):
    """A puff decays to laminar flow, under noise that acts only where there is turbulence."""
    domain = fi.interval(0, length, cells=cells, periodic=True)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    state, (v, w), dx = fem.Function(space), ufl.TestFunction(space), domain.dx(degree=5)
    (q, u), (r, D) = state, (fem.Constant(domain.mesh, float(c)) for c in (r, D))
    turbulence = 0.8 * q.dx(0) + q * (u + r - 1 - (r + 0.1) * (q - 1) ** 2)
    flow = 0.1 * (1 - u) - 0.2 * u * q
    return fi.Model(
        state,
        drift=(turbulence * v - D * q.dx(0) * v.dx(0) + flow * w) * dx,
        forcing=0.5 * q * fi.white_noise(domain) * v * dx,
        names=["q", "u"],
    )


if __name__ == "__main__":
    with fi.Script(puff_lifetime, flags={"barriers": [4.0, 6.0, 10.0], "samples": 12}) as script:
        model, args = puff_lifetime(**script.parameters), script.args
        puff = [lambda x: np.exp(-(((x[0] - args.length / 2) / 3) ** 2)), 1]
        result = script.transition(model, start=puff, end=[0, 1], tolerance=args.tolerance)
        script.draw((result.comoving or result).plot, "puff_decay.png")
        law = fi.rate(model, result, tolerance=0.1)
        script.say(law)
        samples = []
        for barrier in args.barriers:
            # One splitting follows a hundred runs, and is worth about ten direct ones.
            method, count = ("direct", 10) if barrier <= 4 else ("splitting", 1)
            options = {"method": method, "samples": count * args.samples}
            samples.append(
                fi.passage_time(model, result, epsilon=result.action / barrier, **options)
            )
            script.say(samples[-1])
        ratios = [sample.mean_time / law.mean_time(sample.epsilon) for sample in samples]
        script.report(sampled_over_formula=ratios)
        script.draw(lambda file: law.plot(file, samples=samples), "puff_lifetime.png")
