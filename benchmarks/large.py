"""The tables on real sizes. Those against the first release take it from git's history."""

import contextlib
import itertools
import json
import subprocess
from collections.abc import Iterator
from tempfile import TemporaryDirectory

from harness import HERE, Rows, probe, timed

RELEASE = "235c1d7"
DROPLETS = {"128² Q1 × 40": (2, 128, 40), "32³ × 6 P1 × 16": (3, 32, 16)}


@contextlib.contextmanager
def released() -> Iterator[str]:
    with TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", HERE.parent, "archive", RELEASE])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def size(name: str, *values: object, ranks: int = 0, tree: str = "", **options: object) -> dict:
    words = [*map(repr, values), *(f"{key}={value!r}" for key, value in options.items())]
    env = {"PYTHONPATH": tree or str(HERE.parent)}
    return json.loads(timed(HERE / "sizes.py", name, *words, ranks=ranks, **env)[1])


def gradients() -> Rows:
    """One gradient in seconds, on one core"""
    yield "problem", "first release", "now", "ratio"
    cases = {label: ("droplet", *sizes) for label, sizes in DROPLETS.items()}
    with released() as old:
        for label, case in (cases | {"Barkley": ("barkley",)}).items():
            turns = [
                [size("gradient", *case, tree=t)["seconds"] for t in (old, "")] for _ in range(3)
            ]
            before, now = map(min, zip(*turns))
            yield label, f"{before:.3f}", f"{now:.3f}", f"{before / now:.1f}"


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
    yield "problem", "version", "ranks", "seconds", "GB", "action"
    size("solve", 2, 64, 8, max_iterations=3)  # compiles the forms
    with released() as old:
        size("solve", 2, 8, 8, tree=old, max_iterations=3)
        for label, case, tree, ranks in [
            ("128² × 200", (2, 128, 200), old, 0),
            ("128² × 200", (2, 128, 200), "", 0),
            ("512² × 200", (2, 512, 200), "", 2),
            ("64³ × 100", (3, 64, 100), "", 2),
        ]:
            found = size("solve", *case, tree=tree, ranks=ranks)
            action = f"{found['action']:.5f} ± {found['error']:.5f}" if found["valid"] else "none"
            figures = f"{found['seconds']:.0f}", f"{found['gigabytes']:.2f}", action
            yield label, "first release" if tree else "now", ranks or 1, *figures


def options() -> Rows:
    """A gradient's time over that with the default scheme, coordinates and noise"""
    yield "problem", "implicit", "θ coordinates", "coloured noise"
    variants = {}, {"scheme": "implicit"}, {"coordinates": "theta"}, {"length": 1.0}
    for label, sizes in {"24² Q1 × 40": (2, 24, 40), **DROPLETS}.items():
        plain, *others = (size("gradient", "droplet", *sizes, **v)["seconds"] for v in variants)
        yield label, *(f"{seconds / plain:.1f}" for seconds in others)


def flows() -> Rows:
    """What ten times the unknowns cost a Taylor–Hood gradient of 10 steps"""
    yield "unknowns", "seconds", "ratio"
    found = [size("gradient", "cavity", cells, 10) for cells in (10, 33, 105)]
    for small, big in itertools.pairwise(found):
        a, b = small["seconds"], big["seconds"]
        yield f"{small['unknowns']} → {big['unknowns']}", f"{a:.3f} → {b:.3f}", f"{b / a:.1f}"


TABLES = gradients, limits, solves, options, flows
