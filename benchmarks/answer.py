"""One process of the race: `answer.py SOLVER PROBLEM` ends once the cost is within 1 %."""

import os
import sys

COSTS = {
    "double_well": 3.0356,
    "allen_cahn": 15.902,
    "gierer_meinhardt": 0.04527,
    "fitzhugh_nagumo": 2.444,
    "barkley": 1.600,
}


def check(name: str, cost: float, gradients: float) -> None:
    if abs(cost / COSTS[name] - 1) < 0.01:
        print(round(gradients), flush=True)
        os._exit(0)


def ours(name: str) -> None:
    import fem_instanton as fi
    from fem_instanton import library

    def monitor(row: dict[str, float]) -> None:
        check(name, row["cost"], row["gradient_evaluations"])

    fi.solve(getattr(library, name)(), monitor=monitor, progress=False)


def peer(search: str, name: str) -> None:
    from peers import searches, spectral

    for gradients, cost in enumerate(getattr(searches, search)(getattr(spectral, name)()), 1):
        check(name, cost, gradients)


if __name__ == "__main__":
    solver, name = sys.argv[1:]
    ours(name) if solver == "ours" else peer(solver, name)
    sys.exit("The search ended more than 1 % from the reference.")
