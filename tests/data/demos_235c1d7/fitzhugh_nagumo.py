"""Noise starts a travelling pulse in an excitable fibre."""

import fem_instanton as fi
from fem_instanton.library import fitzhugh_nagumo

with fi.Script(fitzhugh_nagumo) as script:
    result = script.solve(script.problem())
    script.draw(result.plot, "fitzhugh_nagumo.png")
    script.draw(result.plot_history, "history.png")
