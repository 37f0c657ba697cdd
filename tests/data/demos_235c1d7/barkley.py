"""A turbulent puff in a pipe splits in two."""

import fem_instanton as fi
from fem_instanton.library import barkley

with fi.Script(barkley) as script:
    result = script.solve(script.problem())
    script.draw(result.plot, "barkley.png")
    script.draw(result.plot_history, "history.png")
