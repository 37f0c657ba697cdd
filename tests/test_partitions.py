"""Meshes too small for their ranks."""

import numpy as np
import pytest
from support import integral, ornstein_uhlenbeck, solve

import fem_instanton as fi

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("cells", [1, 2, 3, 4, 9])
def test_every_cell_and_boundary_is_counted_once(cells):
    line = fi.interval(0, 2, cells=cells)
    strip = fi.rectangle((0, 0), (2, 3), cells=(cells, 1), shape="quadrilateral")
    for domain, volume, surface in (line, 2, 2), (strip, 6, 10):
        assert integral(domain, 1 * domain.dx) == pytest.approx(volume)
        assert integral(domain, 1 * domain.ds) == pytest.approx(surface)


def test_an_sde_is_solved_though_ranks_hold_no_cell():
    model = ornstein_uhlenbeck()
    problem = fi.Problem(model, start=0, end=fi.Event(model.state[0], threshold=1), T=1, steps=50)
    assert solve(problem).action == pytest.approx(1 / (1 - np.exp(-2)), rel=1e-3)
