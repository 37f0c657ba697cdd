"""Print the tables of docs/performance.md. Every ratio comes from one run, on an idle machine."""

import argparse
import importlib.util
from tempfile import TemporaryDirectory

from answer import COSTS
from harness import HERE, Rows, probe, timed
from large import TABLES as LARGE


def race(solver: str, name: str) -> tuple[float, float, int]:
    """The seconds with empty and with warm compile caches, and the gradients."""
    with TemporaryDirectory() as cache:
        env = {"XDG_CACHE_HOME": cache, "JAX_COMPILATION_CACHE_DIR": cache}
        env |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        cold, gradients = timed(HERE / "answer.py", solver, name, **env)
        repeats = 3 if cold < 30 else 1
        warm = min(timed(HERE / "answer.py", solver, name, **env)[0] for _ in range(repeats))
    return cold, warm, int(gradients)


def answer() -> Rows:
    """Time to answer in seconds (gradients), on one core"""
    yield "problem", "ours", "JAX", "JAX / ours", "JAX with feedback", "cold: ours", "cold: JAX"
    for name in COSTS:
        ours, plain, steered = (race(solver, name) for solver in ("ours", "plain", "feedback"))
        a, b, c = (f"{warm:.1f} ({count})" for _, warm, count in (ours, plain, steered))
        yield name, a, b, f"{plain[1] / ours[1]:.2f}", c, f"{ours[0]:.1f}", f"{plain[0]:.1f}"


def adjoint() -> Rows:
    """One Barkley gradient in seconds, on one core"""
    found = probe("barkley")
    yield "ours", "dolfinx-adjoint", "ratio"
    yield f"{found['ours']:.3f}", f"{found['peer']:.1f}", f"{found['peer'] / found['ours']:.0f}"


def overhead() -> Rows:
    """A sweep's time over that of its bare kernels and solves"""
    yield "problem", "unknowns", "forward", "adjoint"
    for name, cells in [
        ("allen_cahn", 15),
        ("allen_cahn", 150),
        ("barkley", 300),
        ("allen_cahn_2d", 1),
    ]:
        found = probe("overhead", name, cells)
        yield name, found["unknowns"], f"{found['forward']:.2f}", f"{found['adjoint']:.2f}"


def parallel() -> Rows:
    """One gradient of 10 steps in seconds, on 1 and 2 ranks"""
    yield "dimension", "unknowns", "D dt / h²", "solver", "1 rank", "2 ranks", "speed-up"
    for dim, cells, stiffness in [(2, 330, 1), (2, 330, 100), (3, 47, 1), (3, 47, 100)]:
        turns = [probe("gradient", dim, cells, 10, stiffness, ranks=n) for n in (1, 2, 1, 2)]
        one, two = (min(turns[i::2], key=lambda found: found["seconds"]) for i in (0, 1))
        times = one["seconds"], two["seconds"], one["seconds"] / two["seconds"]
        yield dim, one["unknowns"], stiffness, two["solver"], *(f"{t:.2f}" for t in times)


def growth() -> Rows:
    """What ten times the size costs a gradient"""
    yield "dimension", "unknowns", "steps", "time", "memory"
    for dim, small, large in [
        (1, (1000, 1000), (1000, 10_000)),
        (1, (1000, 1000), (10_000, 1000)),
        (2, (49, 100), (49, 1000)),
        (2, (49, 100), (157, 100)),
        (3, (21, 20), (46, 20)),
    ]:
        a, b = (probe("gradient", dim, *size, 1) for size in (small, large))
        sizes = ((a["unknowns"], b["unknowns"]), (small[1], large[1]))
        ratios = (f"{b[key] / a[key]:.1f}×" for key in ("seconds", "megabytes"))
        yield dim, *(x if x == y else f"{x} → {y}" for x, y in sizes), *ratios


def memory() -> Rows:
    """Resident memory in MB during one search"""
    yield "after 100 gradients", "after 1,100"
    yield tuple(f"{megabytes:.1f}" for megabytes in probe("leak").values())


def ranks() -> Rows:
    """The whole Barkley demo in seconds, with its pictures"""
    yield "ranks", "seconds", "over serial"
    with TemporaryDirectory() as out:
        demo = HERE.parent / "demos" / "barkley.py", "--out", out
        times = {n: min(timed(*demo, ranks=n)[0] for _ in range(2)) for n in (1, 2, 8)}
    yield from ((n, f"{t:.1f}", f"{t / times[1]:.2f}") for n, t in times.items())


def climbs() -> Rows:
    """The mean step of a transition in µs, with its share of the factorisations"""
    yield "model", "linear", "implicit", "ratio"
    for name in ("moving_phase_slip", "cahn_hilliard"):
        linear, implicit = (1e6 * seconds for seconds in probe("climbs", name).values())
        yield name, f"{linear:.0f}", f"{implicit:.0f}", f"{implicit / linear:.1f}"


def tasks() -> Rows:
    """A small transition in seconds, on 1 and 2 ranks"""
    yield "model", "1 rank", "2 ranks", "speed-up"
    for name in ("damped_wave", "sine_gordon"):
        one, two = (probe("transition", name, ranks=n)["seconds"] for n in (1, 2))
        yield name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"


SMALL = answer, adjoint, overhead, parallel, growth, memory, ranks, climbs, tasks
TABLES = {t.__name__: t for t in (*SMALL, *LARGE)}
PEERS = {"answer": "jax", "adjoint": "dolfinx_adjoint", "limits": "jax"}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    for name in parser.parse_args().only:
        print(f"\n{TABLES[name].__doc__}\n")
        if name in PEERS and not importlib.util.find_spec(PEERS[name]):
            print(f"Left out: {PEERS[name]} is not installed. See docs/performance.md.")
            continue
        for i, row in enumerate(TABLES[name]()):
            print("|", " | ".join(map(str, row)), "|", flush=True)
            if i == 0:
                print("| --- " * len(row) + "|")
