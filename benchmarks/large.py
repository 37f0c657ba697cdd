"""The tables on real sizes."""

import itertools
import json

from harness import HERE, Rows, probe, timed

DROPLETS = {"128² Q1 × 40": (2, 128, 40), "32³ × 6 P1 × 16": (3, 32, 16)}
SCHEMES = "linear", "implicit"


def size(name: str, *values: object, ranks: int = 0, **options: object) -> dict:
    words = [*map(repr, values), *(f"{key}={value!r}" for key, value in options.items())]
    return json.loads(timed(HERE / "sizes.py", name, *words, ranks=ranks)[1])


def limits() -> Rows:
    """One gradient in seconds, beside its data at the memory's bandwidth and a spectral code"""
    rate = probe("bandwidth")["bytes"]
    yield "problem", "ours", f"its data at {rate / 1e9:.0f} GB/s", "JAX"
    for label, (dim, cells, steps) in DROPLETS.items():
        ours = min(size("gradient", "droplet", dim, cells, steps)["seconds"] for _ in range(3))
        peer = f"{probe('spectral', cells, steps)['seconds']:.3f}" if dim == 2 else "–"
        yield (
            label,
            f"{ours:.3f}",
            f"{probe('traffic', dim, cells, steps)['bytes'] / rate:.3f}",
            peer,
        )


def solves() -> Rows:
    """Whole solves; the memory is the peak, summed over the ranks"""
    yield "problem", "ranks", "seconds", "GB", "action"
    size("solve", 2, 64, 8, max_iterations=3)  # compiles the forms
    for label, case, ranks in [
        ("128² × 200", (2, 128, 200), 0),
        ("512² × 200", (2, 512, 200), 2),
        ("64³ × 100", (3, 64, 100), 2),
    ]:
        found = size("solve", *case, ranks=ranks)
        action = f"{found['action']:.5f} ± {found['error']:.5f}" if found["valid"] else "none"
        yield label, ranks or 1, f"{found['seconds']:.0f}", f"{found['gigabytes']:.2f}", action


def options() -> Rows:
    """A gradient's time over that with the default scheme, coordinates and noise"""
    yield "problem", "implicit", "θ coordinates", "coloured noise"
    variants = {}, {"scheme": "implicit"}, {"coordinates": "theta"}, {"length": 1.0}
    for label, sizes in {"24² Q1 × 40": (2, 24, 40), **DROPLETS}.items():
        plain, *others = (size("gradient", "droplet", *sizes, **v)["seconds"] for v in variants)
        yield label, *(f"{seconds / plain:.1f}" for seconds in others)


def implicit() -> Rows:
    """Whole solves in seconds (gradients), with each scheme"""
    yield "problem", "linear", "implicit", "ratio"
    for label, case in {"24² × 40": (2, 24, 40), "128² × 40": (2, 128, 40)}.items():
        runs = [[size("solve", *case, scheme=s) for _ in range(2)][-1] for s in SCHEMES]
        cells = (f"{run['seconds']:.1f} ({run['gradients']})" for run in runs)
        yield label, *cells, f"{runs[1]['seconds'] / runs[0]['seconds']:.1f}"


def flows() -> Rows:
    """What ten times the unknowns cost a Taylor–Hood gradient of 10 steps"""
    yield "unknowns", "seconds", "ratio"
    found = [size("gradient", "cavity", cells, 10) for cells in (10, 33, 105)]
    for small, big in itertools.pairwise(found):
        a, b = small["seconds"], big["seconds"]
        yield f"{small['unknowns']} → {big['unknowns']}", f"{a:.3f} → {b:.3f}", f"{b / a:.1f}"


TABLES = solves, limits, options, implicit, flows
