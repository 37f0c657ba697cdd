"""Two spots merge under noise on their inhibitor."""

import fem_instanton as fi
from fem_instanton.library import gierer_meinhardt_2d

with fi.Script(gierer_meinhardt_2d) as script:
    problem = script.problem()
    if (growth := fi.eigenvalues(problem.model, problem.start)[0].real) > 0:
        script.say(f"The start is unstable: its leading eigenvalue is {growth:+.3f}.")
    result = script.solve(problem)
    script.draw(result.plot, "gierer_meinhardt_2d.png")
    script.draw(result.plot_history, "history.png")
    script.draw(lambda file: result.path.animate(file, frames=30), "path.gif")
    script.draw(lambda file: result.path.export(file, frames=30), "path.pvd")
