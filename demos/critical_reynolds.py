"""The flow speed r above which a turbulent puff is more likely to split than to decay.

Under weak noise each event takes a mean time of about exp(barrier/ε). So turbulence spreads where
the barrier of splitting is the lower one, and the critical point is where the two barriers cross.

    mpirun -n 8 python demos/critical_reynolds.py
"""

import numpy as np
import ufl
from dolfinx import fem

import fem_instanton as fi


def critical_reynolds(sigma0=0.5, cells=150):
    """Barkley's model of pipe flow, as in barkley.py, and its Constant r."""
    D, delta, xi, eps1, eps2 = 0.5, 0.1, 0.8, 0.1, 0.2
    domain = fi.interval(0, 150, cells=cells, periodic=True)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    state, (v, w), eta = fem.Function(space), ufl.TestFunction(space), fi.white_noise(domain)
    (q, u), r, dx = state, fem.Constant(domain.mesh, 0.6), domain.dx(degree=5)
    turbulence = xi * q.dx(0) + q * (u + r - 1 - (r + delta) * (q - 1) ** 2)
    flow = eps1 * (1 - u) - eps2 * u * q
    model = fi.Model(
        state,
        drift=(turbulence * v - D * q.dx(0) * v.dx(0) + flow * w) * dx,
        forcing=sigma0 * q * eta * v * dx,
        names=["q", "u"],
    )
    return model, r


def puffs(*places):
    """Rough blobs of turbulence q in a laminar flow u = 1."""
    return [lambda x: sum((np.exp(-(((x[0] - at) / 3) ** 2)) for at in places), 0 * x[0]), 1]


with fi.Script(critical_reynolds, flags={"r": [0.5, 0.6], "tolerance": 0.01}) as script:
    model, r = critical_reynolds(**script.parameters)
    curves = {}
    for event, end in {"decay": puffs(), "splitting": puffs(40, 80)}.items():
        curves[event] = curve = fi.continuation(
            model,
            r,
            between=script.args.r,
            start=puffs(40),
            end=end,
            tolerance=script.args.tolerance,
            name="r",
            checkpoint=script.out / f"{event}_checkpoint.h5",
            resume=script.args.resume,
        )
        script.say(f"The barrier of {event}:\n{curve}")
        curve.save(script.out / f"{event}.h5")
    decay, splitting = curves.values()
    crossings = decay.crossings(splitting)
    for value in crossings:
        script.say(
            f"The barriers cross at r = {value:.4f}, where both are {decay.action(value):.3f}."
        )
    script.report(crossings=crossings, converged=not (decay.gaps or splitting.gaps))
    script.draw(
        lambda file: decay.plot(file, others=splitting, labels=list(curves)),
        "critical_reynolds.png",
    )
