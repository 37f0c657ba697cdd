"""How likely is a large value of x + 2y? From the action, the prefactor and sampling.

Two damped variables feed each other through quadratic terms. The end is an `Event` and no state:
any point beyond the threshold will do, and the instanton finds the cheapest one.
"""

from mpi4py import MPI

import numpy as np

import fem_instanton as fi
from fem_instanton.library.common import checked


def extreme_event(
    *,
    threshold: float = 3.0,
    T: float = 1.0,
    steps: int = 200,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> fi.Problem:
    """The event x + 2y ≥ threshold at the time T, from the origin.

    x' = −x − xy + η₁
    y' = −4y + x² + ½ η₂

    The example is that of Schorlepp, Tong, Grafke and Stadler (2023).
    """
    parameters = checked(locals())
    model = fi.sde(
        ["x", "y"], drift=lambda x, y: [-x - x * y, -4 * y + x**2], sigma=[1, 0.5], comm=comm
    )
    x, y = model.state
    end = fi.Event(x + 2 * y, threshold=threshold)
    return fi.Problem(model, start=0, end=end, T=T, steps=steps, parameters=parameters)


def estimate(script: fi.Script, problem: fi.Problem, result: fi.Result) -> None:
    """The action gives the exponent, and the prefactor the rest. Sampling checks the two."""
    draws = {name: getattr(script.args, name) for name in ("epsilon", "samples", "seed")}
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


if __name__ == "__main__":
    with fi.Script(extreme_event, flags={"epsilon": 0.5, "samples": 4000, "seed": 0}) as script:
        problem = script.problem()
        result = script.solve(problem)
        estimate(script, problem, result)
        script.draw(lambda file: result.plot(file, model=problem.model), "extreme_event.png")
