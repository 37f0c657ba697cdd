"""A prefactor takes any instanton that `solve` returns for its problem, and no other."""

import pytest
from support import solve

import fem_instanton as fi
from fem_instanton import library


@pytest.mark.parallel
@pytest.mark.parametrize(("gradient", "miss"), [(0.5, None), (None, 0.3)])
def test_a_loose_instanton_is_polished(gradient, miss):
    """The probability is that of Schorlepp, Tong, Grafke and Stadler's example, as in the demo."""
    problem = library.extreme_event()
    end = fi.Event(problem.end.observable, threshold=3, tolerance=miss)
    problem = problem.replace(tolerance=gradient, end=end)
    sharp = fi.prefactor(problem, solve(problem))
    assert sharp.probability(0.5) == pytest.approx(9.017e-6, rel=5e-3)


def test_the_instanton_of_another_problem_is_refused():
    problem = library.extreme_event()
    result = solve(problem)
    for other in problem.replace(start=0.5), library.extreme_event(threshold=2.0):
        with pytest.raises(fi.InputError, match="not the instanton of this problem"):
            fi.prefactor(other, result)
