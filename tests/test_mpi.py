"""Run the tests that are marked `parallel` again, under mpirun."""

import pytest
from support import ROOT, launch

pytestmark = [pytest.mark.slow, pytest.mark.mpirun]

FILES = [
    p.name for p in sorted(ROOT.glob("tests/test_*.py")) if "mark." + "parallel" in p.read_text()
]
RANKS = {
    "test_constraints.py": [3],
    "test_derivatives.py": [2, 3],
    "test_partitions.py": [2, 5],
    "test_storage.py": [2, 3],
}
CHATTY = ["test_constraints.py", "test_domains.py"]  # their many messages crawl beside other work
CASES = [
    pytest.param(file, ranks, marks=[pytest.mark.alone] if file in CHATTY else [])
    for file in FILES
    for ranks in RANKS.get(file, [2])
]


@pytest.mark.parametrize(("file", "ranks"), CASES)
def test_on_several_ranks(file, ranks):
    options = ["-n", 0, "-q", "-s", "-m", "parallel", "-p", "no:cacheprovider"]
    output = launch("-m", "pytest", ROOT / "tests" / file, *options, ranks=ranks, timeout=600)
    assert output.count(" passed") == ranks
