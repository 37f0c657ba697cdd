"""How likely is a large value of x + 2y? From the action, the prefactor and sampling."""

import numpy as np

import fem_instanton as fi
from fem_instanton.library import extreme_event

with fi.Script(extreme_event, flags={"epsilon": 0.5, "samples": 4000, "seed": 0}) as script:
    problem = script.problem()
    draws = {name: getattr(script.args, name) for name in ("epsilon", "samples", "seed")}
    result = script.solve(problem)
    sharp = fi.prefactor(problem, result)
    sampled = fi.sample(problem, instanton=result, **draws)
    probability = sharp.probability(script.args.epsilon)
    script.say(f"{sharp}\nProbability {probability:.4g} from the prefactor\n{sampled}")
    script.report(
        prefactor=sharp.value,
        probability=probability,
        sampled_probability=sampled.probability,
        sampled_interval=sampled.interval,
    )
    thresholds = script.args.threshold * np.linspace(0.25, 1.25, 9)
    script.draw(lambda file: fi.scan(problem, thresholds).plot_tail(file, **draws), "tail.png")
    script.draw(result.plot, "extreme_event.png")
