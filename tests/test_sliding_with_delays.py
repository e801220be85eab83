"""Sliding with delays and impulses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hbvm_adapters import ddeint, solve_dde

TOLERANCES = 1e-3, 1e-7, 1e-10


@pytest.mark.parametrize("kick", [1.0, 1e-7])
def test_each_kick_moves_a_block_that_has_stuck(kick):
    kicks = [(3 * k, lambda t, y: y + np.array([0, kick])) for k in range(10)]
    sol = solve_dde(
        lambda t, y, z: [y[1], -np.sign(y[1])],
        (0, 30),
        [0, 0],
        [],
        impulses=kicks,
        rtol=1e-8,
    )
    assert sol.y[0, -1] == pytest.approx(5 * kick**2, rel=1e-7, abs=0)


@pytest.mark.parametrize("wobble", [0.0, 0.1])
def test_a_surface_of_delayed_values_is_followed(wobble):
    def fun(t, y, z):
        return np.sin(t) - 8 * np.sign(y - 0.9 * z[0] - np.cos(t))

    def lag(t, y):
        return 1 + wobble * np.sin(t)

    t = np.linspace(3, 10, 101)
    for rtol in TOLERANCES:
        options = {"rtol": rtol, "atol": 1e-3 * rtol, "dense_output": True}
        sol = solve_dde(fun, (0, 10), np.cos, [lag if wobble else 1], **options)
        level = sol.sol(t) - 0.9 * sol.sol(t - lag(t, None)) - np.cos(t)
        assert abs(level).max() < 10 * rtol and len(sol.t) < 200


def test_a_delayed_force_breaks_a_block_loose():
    def fun(t, y, z):
        return [z[0, 1] - np.sign(y[0]), 0.5]

    for rtol in TOLERANCES:
        sol = solve_dde(fun, (0, 7), [0, 0], [1], rtol=rtol, atol=1e-3 * rtol)
        assert sol.y[0, -1] == pytest.approx(4, rel=rtol)


def test_a_script_slides_on_a_surface_of_delayed_values():
    tt = np.linspace(0, 10, 201)
    y = ddeint(lambda Y, t: -2 * np.sign(Y(t) - 0.5 * Y(t - 1)), lambda t: 1.0, tt)
    assert y.ravel()[[20, 60]] == pytest.approx([0.5, 0.125])
    assert_allclose(y[40:], 0.5 * y[20:-20], atol=1e-12)


@pytest.mark.parametrize("rtol", [1e-5, 1e-7, 1e-9])
def test_an_event_occurs_once_where_the_solution_starts_to_slide(rtol):
    sol = solve_dde(
        lambda t, y, z: 0.5 * z[0] - np.sign(y),
        (0, 8),
        1,
        [1],
        events=lambda t, y: y[0],
        rtol=rtol,
        atol=0.01 * rtol,
    )
    assert_allclose(sol.t_events[0], [8**0.5 - 1], rtol=rtol)
