"""Noise on one inlet flips a bistable field in a dumbbell (meshes/dumbbell.msh)."""

import fem_instanton as fi
from fem_instanton.library import allen_cahn_2d

with fi.Script(allen_cahn_2d) as script:
    result = script.solve(script.problem())
    script.draw(result.plot, "allen_cahn_2d.png")
    script.draw(result.plot_history, "history.png")
    script.draw(lambda file: result.path.animate(file, frames=30), "path.gif")
    script.draw(lambda file: result.path.export(file, frames=30), "path.pvd")
