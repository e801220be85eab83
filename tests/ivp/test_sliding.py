"""Sliding in Filippov's sense, on any number of surfaces and at any tolerance."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM

from ..switched import CASES, relays
from .test_rough import one_warning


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
    "options",
    [
        {"conserve": False},
        pytest.param({"damping": True, "iteration": "newton"}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("name", CASES)
def test_other_schemes_keep_to_the_tolerance(name, options):
    for rtol in (1e-3, 1e-7, 1e-11):
        assert error(CASES[name], rtol, **options) < 10 * rtol


def test_a_step_from_exactly_on_a_surface_to_exactly_on_it():
    # Each step is a whole flight, and ends on 0 without any rounding error.
    sol = solve_ivp(lambda t, y: [y[1], -np.sign(y[0])], (0, 400), [0, 1], HBVM)
    assert_allclose(sol.y[:, -1], [0, 1], atol=1e-9)


def test_a_block_that_sticks_stays_exactly_where_it_is():
    sol = solve_ivp(
        lambda t, y: [y[1], -y[0] - 0.3 * np.sign(y[1])], (0, 1e9), [2, 0], HBVM
    )
    assert_allclose(sol.y[:, -1], [-0.2, 0], atol=1e-14)


@settings(max_examples=6)
@given(st.integers(0, 2**32), st.sampled_from([0.0, -7.0, 1e3]), st.integers(-9, 9))
def test_random_relays_agree_with_events_in_any_units(seed, start, exponent):
    rng, unit = np.random.default_rng(seed), 10.0**exponent
    turn, normals, force, y0 = (rng.normal(size=x) for x in ((3, 3), (2, 3), 3, 3))
    push, offsets = normals.T * rng.uniform(0.2, 1, 2), rng.normal(size=2)

    def free(t, y):
        return (turn - turn.T) @ y + force * np.sin(t)

    def fun(t, y):
        relay = np.sign(normals @ y - unit * offsets)
        return unit * (free(t - start, y / unit) - push @ relay)

    exact = relays(fun, free, push, normals, (0, 5), y0, offsets).exact([5])[:, 0]
    sol = solve_ivp(fun, (start, start + 5), unit * y0, HBVM)
    assert_allclose(sol.y[:, -1] / unit, exact, rtol=0, atol=1e-10)


def test_relays_that_all_start_on_their_surfaces_sort_themselves_out():
    def fun(t, y):
        return force * np.sin(t) - normals.T @ np.sign(normals @ y)

    rng = np.random.default_rng(0)
    for _ in range(20):
        normals, force = rng.normal(size=(3, 4)), rng.normal(size=4)
        # At first the force is too weak to leave any surface.
        free = force - np.linalg.pinv(normals) @ normals @ force
        sol = solve_ivp(fun, (0, 1e-3), np.zeros(4), HBVM)
        assert_allclose(sol.y[:, -1], 2 * np.sin(5e-4) ** 2 * free, atol=1e-15)


def test_a_slip_that_starts_far_below_the_tolerance_is_no_chatter():
    def fun(t, y):
        x, v = y[:4], y[4:]
        pull = springs * np.diff(np.concatenate([[0.5 * t], x]))
        return np.concatenate([v, np.diff(pull, append=0) - 0.1 * np.sign(v)])

    for springs in np.random.default_rng(0).uniform(0.5, 2, (20, 4)):  # noqa: B007
        exact, sol = (
            solve_ivp(fun, (0, 20), np.zeros(8), HBVM, conserve=conserve)
            for conserve in (True, False)
        )
        assert_allclose(sol.y[:, -1], exact.y[:, -1], atol=1e-2)


def test_a_block_slides_anew_after_each_change_by_hand():
    solver = HBVM(lambda t, y: [y[1], -np.sign(y[1])], 0, [0.0, 1.0], np.inf)
    for kicks in range(1, 5):
        while solver.t < 3 * kicks:
            solver.step()
        assert_allclose(solver.y, [kicks / 2, 0], atol=1e-12)
        solver.t, solver.y = 3.0 * kicks, solver.y + np.array([0, 1])


def test_a_function_that_keeps_a_log_slides_too():
    case, log = CASES["friction"], []

    def logged(t, y):
        log.append(t)
        return case.fun(t, y)

    assert error(case._replace(fun=logged)) < 1e-12
    assert log


@pytest.mark.parametrize("n", [pytest.param(9, marks=pytest.mark.slow), 599])
def test_a_thermostat_holds_a_rod_whose_jacobian_is_given(n):
    x = np.linspace(0, 1, n + 2)[1:-1]
    laplace = (n + 1) ** 2 * scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], (n, n))
    laplace = laplace.tocsr()

    def fun(t, y):
        return laplace @ y + 20 * (y[n // 2] < 1)

    sol = solve_ivp(fun, (0, 3), 0 * x, HBVM, jac=laplace, conserve=False, rtol=1e-6)
    assert_allclose(sol.y[:, -1], 4 * x * (1 - x), atol=1e-5)
    assert len(sol.t) < 100


def test_the_sign_of_a_rounding_error_is_no_chatter():
    def fun(t, y):
        error = (y[0] + 100) - 100 - y[0]
        return [y[1], -np.round(y[0], 2) + 1e-20 * np.sign(error)]

    sol = solve_ivp(fun, (0, 9), [1, 0], HBVM)
    assert sol.y[0, -1] == pytest.approx(np.cos(9), abs=1e-3) and len(sol.t) < 2000


def test_pythons_round_switches_only_where_numpys_does():
    ours, numpys = (
        solve_ivp(lambda t, y, f=f: [y[1], -f(float(y[0]), 2)], (0, 9), [1, 0], HBVM)
        for f in (round, np.round)
    )
    assert_allclose(ours.y[:, -1], numpys.y[:, -1], atol=1e-12)
    assert len(ours.t) < 600


def test_a_logarithm_needs_no_value_beyond_its_switch():
    def fun(t, y):
        return [-1 - y[0] * np.log(y[0]) if y[0] > 0 else 1.0]

    sol = solve_ivp(fun, (0, 5), [0.5], HBVM)
    assert sol.success and abs(sol.y[0, -1]) < 1e-15


def test_a_root_of_a_negative_number_still_fails_beside_a_switch():
    sol = solve_ivp(lambda t, y: [1 + np.sqrt(1 - abs(y[0]))], (0, 5), [-0.5], HBVM)
    assert not sol.success and sol.y[0, -1] == pytest.approx(1)


def test_a_switching_function_that_is_rounding_noise_costs_no_steps():
    def fun(t, y):
        a, b = np.exp(-t), 2 * np.exp(-t)
        return min(a / (a + b), 1) + min(a / (a + b), 1 / 3) - y

    sol = solve_ivp(fun, (0, 2.6), [0.0], HBVM)
    assert sol.y[0, -1] == pytest.approx(-2 / 3 * np.expm1(-2.6), abs=1e-14)
    assert len(sol.t) < 100


# Each comes to rest at 0, and these ends are soon after its switches have piled up.
PILING_UP = {
    "twisting": (lambda t, y: [y[1], -2 * np.sign(y[0]) - np.sign(y[1])], 4.6),
    "friction in a plane": (lambda t, y: -y / np.hypot(*y), 1.05),
}


@pytest.mark.parametrize("name", PILING_UP)
def test_switches_that_pile_up_end_in_short_steps(name):
    fun, t_end = PILING_UP[name]
    with one_warning("chatter", file=__file__):
        sol = solve_ivp(fun, (0, t_end), [1.0, 0], HBVM, rtol=1e-10, atol=1e-13)
    assert sol.success and abs(sol.y[:, -1]).max() < 1e-3


@pytest.mark.filterwarnings("ignore:The slope chatters")
@pytest.mark.parametrize(("gain", "t_end"), [(0.5, 2.1), (1.0, 2.6)])
def test_a_mass_that_slides_to_the_end_of_its_parabola_stays_there(gain, t_end):
    def fun(t, y):
        return [y[1], -np.sign(y[0] + gain * y[1] * abs(y[1]))]

    for rtol in (1e-3, 1e-10):
        sol = solve_ivp(fun, (0, t_end), [1.0, 0], HBVM, rtol=rtol, atol=1e-3 * rtol)
        assert sol.success and abs(sol.y[:, -1]).max() < 1e-3


@pytest.mark.slow
def test_switches_that_come_exponentially_faster_end_in_short_steps():
    def fun(t, y):
        return [y[1], -np.sign(y[0]) - y[1]]

    with one_warning("ever faster", file=__file__):
        sol = solve_ivp(fun, (0, 50), [1.0, 0], HBVM)
    assert sol.success and abs(sol.y[:, -1]).max() < 0.05


def test_more_relays_than_can_be_locked_end_in_short_steps():
    y0 = np.linspace(0.5, 2, 600)
    with one_warning("chatter", file=__file__):
        sol = solve_ivp(lambda t, y: -np.sign(y), (0, 0.52), y0, HBVM)
    assert_allclose(sol.y[:, -1], np.maximum(y0 - 0.52, 0), atol=1e-3)


def test_sliding_that_is_not_unique_is_named():
    def fun(t, y):
        a, b = np.sign(y[:2])
        return [-a, -b, a * b]

    with one_warning("more than one motion", file=__file__):
        sol = solve_ivp(fun, (0, 1.1), [1.0, 0.5, 0], HBVM, max_step=0.05)
    assert_allclose(sol.y[:, -1], [0, 0, 0.5], atol=0.11)


@pytest.mark.parametrize("digits", [7, 10, 14])
@pytest.mark.parametrize("in_time", [False, True])
def test_a_fine_staircase_does_not_take_a_step_for_each_stair(digits, in_time):
    def of_state(t, y):
        return -np.round(y, digits)

    def of_time(t, y):
        return [-np.exp(-np.round(t, digits))]

    solver = HBVM(of_time if in_time else of_state, 0, [1.0], 1)
    for _ in range(5000):
        if solver.status == "running":
            solver.step()
    assert solver.status == "finished"
    assert solver.y[0] == pytest.approx(np.exp(-1), abs=10.0**-digits)


def test_sliding_on_a_curved_surface():
    def fun(t, y):
        push = np.sign(1 - y[0] ** 2 - y[1] ** 2)
        return [push * y[0] - y[1], push * y[1] + y[0]]

    t = np.linspace(1, 50, 200)
    sol = solve_ivp(fun, (0, 50), [0.5, 0], HBVM, t)
    assert_allclose(sol.y, [np.cos(t), np.sin(t)], atol=1e-11)
