"""Run the tests that are marked `parallel` again, under mpirun."""

import pytest
from support import ROOT, launch

FILES = [
    p.name for p in sorted(ROOT.glob("tests/test_*.py")) if "mark." + "parallel" in p.read_text()
]
ON_THREE = ["test_derivatives.py", "test_storage.py"]


@pytest.mark.parametrize(("file", "ranks"), [(f, 2) for f in FILES] + [(f, 3) for f in ON_THREE])
def test_on_several_ranks(file, ranks):
    options = ["-n", 0, "-q", "-s", "-m", "parallel", "-p", "no:cacheprovider"]
    output = launch("-m", "pytest", ROOT / "tests" / file, *options, ranks=ranks, timeout=400)
    assert output.count(" passed") == ranks
