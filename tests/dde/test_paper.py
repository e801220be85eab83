import numpy as np
import pytest
from numpy.testing import assert_allclose

from hbvm_adapters import solve_dde

from .. import paper


def run(problem, k, **options):
    fun, t_end, history, h = paper.PROBLEMS[problem]
    return solve_dde(fun, (0, t_end), history, [1], k=k, s=2, fixed_step=h, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "k"), paper.COLUMNS)
def test_tables(problem, k):
    times, printed = paper.table(problem, k)
    sol = run(problem, k, vectorized="stages")
    rows = sol.y[:2, np.rint(times / sol.t[1]).astype(int)].T
    assert_allclose(rows, printed, atol=1e-10, rtol=0)
    if k > 2:
        assert np.ptp(rows, axis=0).max() < 5e-14


def test_only_the_conserving_pendulum_stays_below_the_separatrix():
    q, p = run(3, 10).y
    assert (p * p / 2 - np.cos(q)).max() < 1
    assert abs(q).max() < np.pi

    q, p = run(3, 2).y
    assert abs(np.diff(np.round(q / (2 * np.pi)))).sum() == 2
