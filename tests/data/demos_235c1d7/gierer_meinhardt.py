"""Two spikes merge under noise on their inhibitor."""

import fem_instanton as fi
from fem_instanton.library import gierer_meinhardt

with fi.Script(gierer_meinhardt) as script:
    problem = script.problem()
    growth = fi.eigenvalues(problem.model, problem.start)[0].real
    if growth > 0:
        script.say(
            f"The start is unstable: its leading eigenvalue is {growth:+.3f}. The path found is "
            "a local minimiser, and not the way out of a metastable state."
        )
    result = script.solve(problem)
    script.report(start_eigenvalue=growth)
    script.draw(result.plot, "gierer_meinhardt.png")
    script.draw(result.plot_history, "history.png")
