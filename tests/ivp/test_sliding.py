"""Sliding in Filippov's sense, on any number of surfaces and at any tolerance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM

from ..switched import CASES


def error(case, rtol=1e-3, **options):
    """Return the largest error of the dense output."""
    t = np.linspace(*case.span, 101)
    options |= {"rtol": rtol, "atol": 1e-3 * rtol}
    sol = solve_ivp(case.fun, case.span, case.y0, HBVM, t, **options)
    assert sol.success and sol.nfev < 50_000
    exact = np.atleast_2d(case.exact(t))
    return abs(sol.y[: len(exact)] - exact).max()


@pytest.mark.parametrize("name", CASES)
def test_the_solution_is_exact_at_any_tolerance(name):
    # The times of the late case are themselves rounded.
    bound = 1e-10 if name == "late" else 1e-12
    for digits in (3, 5, 7, 9, 11):
        assert error(CASES[name], 10.0**-digits) < bound


@pytest.mark.parametrize(
    "options", [{"conserve": False}, {"damping": True, "iteration": "newton"}]
)
@pytest.mark.parametrize("name", CASES)
def test_other_schemes_keep_to_the_tolerance(name, options):
    for rtol in (1e-3, 1e-7, 1e-11):
        assert error(CASES[name], rtol, **options) < 10 * rtol


def test_a_block_that_sticks_stays_exactly_where_it_is():
    sol = solve_ivp(
        lambda t, y: [y[1], -y[0] - 0.3 * np.sign(y[1])], (0, 1e9), [2, 0], HBVM
    )
    assert_allclose(sol.y[:, -1], [-0.2, 0], atol=1e-14)
