"""The barrier between one turbulent puff and two, with no duration and no target to build.

barkley.py states the weak form, and asks for a second puff in one place at one time. `transition`
takes the same model and two rough states. It runs each to its attractor, here a travelling wave,
and finds the least action between them over all times and places.
"""

import numpy as np

import fem_instanton as fi
from fem_instanton.library import barkley


def puff_splitting(r=0.6, sigma0=0.5, cells=300, tolerance=5e-3):
    """Barkley's model of pipe flow, as in barkley.py, from one puff to two."""
    return barkley(r=r, sigma0=sigma0, cells=cells).model


def puffs(*places):
    """Rough blobs of turbulence q in a laminar flow u = 1."""
    return [lambda x: sum(np.exp(-(((x[0] - at) / 3) ** 2)) for at in places), 1]


with fi.Script(puff_splitting) as script:
    result = script.transition(
        puff_splitting(**script.parameters),
        start=puffs(40),
        end=puffs(40, 80),
        tolerance=script.args.tolerance,
    )
    script.draw((result.comoving or result).plot, "puff_splitting.png")  # in the puffs' frame
    script.draw(result.plot_legs, "legs.png")
