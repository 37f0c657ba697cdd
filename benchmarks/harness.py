"""Runs each measurement in a process of its own."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

HERE = Path(__file__).parent
LIMIT = 900  # seconds for any one process

type Rows = Iterator[tuple[object, ...]]


def timed(script: Path, *arguments: object, ranks: int = 0, **env: str) -> tuple[float, str]:
    """The wall time and the output of a script: under mpirun, or else pinned to one core."""
    pinned = ["taskset", "-c", min(os.sched_getaffinity(0))]
    command = [*(["mpirun", "-n", ranks] if ranks else pinned), sys.executable, script, *arguments]
    began = time.perf_counter()
    done = subprocess.run(
        list(map(str, command)), env=os.environ | env, capture_output=True, text=True, timeout=LIMIT
    )
    if done.returncode:
        sys.exit(f"{script.name} {arguments} failed:\n{done.stdout}{done.stderr}")
    return time.perf_counter() - began, done.stdout


def probe(name: str, *values: object, ranks: int = 0) -> dict:
    output = timed(HERE / "probes.py", name, *map(repr, values), ranks=ranks)
    return json.loads(output[1])


def write_section(name: str, lines: list[str]) -> None:
    """Put `lines` into the verification page, between the comments that mark their place."""
    page, mark = Path(__file__).parents[1] / "docs" / "verification.md", f"<!-- {name} -->\n"
    before, rest = page.read_text().split(mark)
    page.write_text(before + mark + "\n".join(lines) + "\n" + rest[rest.index("<!-- end -->") :])
