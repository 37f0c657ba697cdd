"""Two spots merge under noise on their inhibitor."""

import fem_instanton as fi
from fem_instanton.library import gierer_meinhardt_2d

with fi.Script(gierer_meinhardt_2d) as script:
    result = script.solve(script.problem())
    script.draw(result.plot, "gierer_meinhardt_2d.png")
    script.draw(result.plot_history, "history.png")
    script.draw(lambda file: result.path.animate(file, frames=30), "path.gif")
    script.draw(lambda file: result.path.export(file, frames=30), "path.pvd")
