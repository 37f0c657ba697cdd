"""The peak memory of `transition` on rings of 960 unknowns: ./run python benchmarks/memory.py"""

import resource
import sys
from pathlib import Path

from harness import timed
from moving import CASES

import fem_instanton as fi

RUNS = [("phase_slip", 0), ("gray_scott", 0), ("gray_scott", 160e6)]  # with a budget, or 0


def peak() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6:.0f}"


def row(name: str, budget: float) -> str:
    (model, start, end), before = CASES[name][0](0.0, cells=240), peak()
    result = fi.transition(model, start=start, end=end, memory=budget or None, progress=False)
    assert result.converged and result.reached, result.verdict
    steps = len(result.legs[0].path.times) - 1
    return f"| {name} | {budget or None} | {steps} | {result.action:.5g} | {before} | {peak()} |"


if __name__ == "__main__":
    if sys.argv[1:]:
        print(row(sys.argv[1], float(sys.argv[2])))
        sys.exit()
    print("| problem | `memory` | steps of the climb | action | MB before | MB at the peak |")
    print("| --- " * 6 + "|")
    for run in RUNS:
        print(timed(Path(__file__), *run)[1], end="", flush=True)
