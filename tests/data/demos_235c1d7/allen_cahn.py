"""Noise at one end of an interval flips a bistable field."""

import fem_instanton as fi
from fem_instanton.library import allen_cahn

with fi.Script(allen_cahn) as script:
    result = script.solve(script.problem())
    script.draw(result.plot, "allen_cahn.png")
    script.draw(result.plot_history, "history.png")
