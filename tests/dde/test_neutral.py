"""Neutral equations. The letters name Enright and Hayashi's problems."""

import math
import pickle
from functools import cache

import numpy as np
import pytest
from numpy import cos, exp, log, pi, sin
from numpy.testing import assert_allclose

from hbvm_adapters import solve_dde

from ..delay_models import by_steps, food_limited

pytestmark = pytest.mark.usefixtures("both_ways")

TIGHT = {"rtol": 1e-10, "atol": 1e-10}


def _prey(t, y, z, dz):
    eaten = y[1] * y[0] ** 2 / (y[0] ** 2 + 1)
    return np.array([y[0] * (1 - z[0][0] - 2.9 * dz[0][0]) - eaten, eaten - 0.1 * y[1]])


def _constant(fun, t_end, history, slope, delay):
    def exact(t):
        return by_steps(fun, history, lambda t: slope, delay, t)

    return fun, (0, t_end), history, slope, [delay], [delay], exact


def _f1(t, y, z, dz):
    return 2 * cos(2 * t) * z[0] ** (2 * cos(t)) + log(dz[0]) - log(2 * cos(t)) - sin(t)


def _f2_exact(t):
    """As y'(t) = y'(2t - 1/2), y gains half of what it does between the images."""
    if t <= 0.25:
        return exp(-t * t)
    return exp(-1 / 16) + (_f2_exact(2 * t - 0.5) - 1) / 2


def _f345(weight):
    def alpha(t):
        return 0.5 * t * (1 - cos(2 * pi * t))

    def fun(t, y, z, dz):
        return exp(-y) + weight * (sin(dz[0]) - sin(1 / (3 + alpha(t))))

    lag = [lambda t, y: t - alpha(t)]
    return fun, (0, 10), log(3), 1 / 3, [], lag, lambda t: log(t + 3)


def _g(lag):
    def fun(t, y, z, dz):
        return -dz[0]

    return fun, (0, 1), lambda t: 1 - t, -1, [], [lag], lambda t: 1 + t


def _h1(t, y, z, dz):
    forcing = np.tan(2 * t) + 0.5 * np.arctan(dz[0])
    return -4 * t * y**2 / (4 + log(cos(2 * t)) ** 2) + forcing


def _h234(weight):
    def fun(t, y, z, dz):
        a = t * sin(t) ** 2
        forcing = (1 - weight) * sin(t) * cos(a) - sin(t + a)
        return cos(t) * (1 + z[0]) + weight * y * dz[0] + forcing

    lag = [lambda t, y: t * (1 - y[0] ** 2)]
    return fun, (0, pi), 0.0, 1.0, lag, lag, sin


def _half(t, y):
    return t / 2


# Function, span, history, its slope, delays, neutral delays, solution.
PROBLEMS = {
    "E1": _constant(food_limited, 40, lambda t: np.array([2 + t]), np.ones(1), 1.0),
    "E2": _constant(
        _prey,
        2,
        lambda t: np.array([0.33 - t / 10, 2.22 + t / 10]),
        np.array([-0.1, 0.1]),
        0.42,
    ),
    "F1": (_f1, (0, 1), 1.0, 2.0, [_half], [_half], lambda t: exp(sin(2 * t))),
    "F2": (
        lambda t, y, z, dz: dz[0],
        (0.25, 0.499),
        lambda t: exp(-t * t),
        lambda t: -2 * t * exp(-t * t),
        [],
        [lambda t, y: 0.5 - t],
        np.vectorize(_f2_exact),
    ),
    "F3": _f345(0.2),
    "F4": _f345(0.4),
    "F5": _f345(0.6),
    "G1": _g(lambda t, y: y[0] ** 2 / 4),
    "G2": _g(lambda t, y: t + 2 - y[0]),
    "H1": (
        _h1,
        (0, 0.225 * pi),
        0.0,
        0.0,
        [],
        [lambda t, y: t / (1 + y[0] ** 2)],
        lambda t: -log(cos(2 * t)) / 2,
    ),
    "H2": _h234(0.1),
    "H3": _h234(0.3),
    "H4": _h234(0.5),
}


@cache
def reference(name):
    _, span, *_, exact = PROBLEMS[name]
    t = np.linspace(*span, 41)
    return t, np.atleast_2d(exact(t))


@pytest.mark.parametrize("name", PROBLEMS)
def test_tolerance_holds(name):
    fun, span, history, slope, delays, neutral, _ = PROBLEMS[name]
    t, expected = reference(name)
    for tol in [1e-4, 1e-6, 1e-8, 1e-10]:
        options = {"neutral_delays": neutral, "history_slope": slope}
        sol = solve_dde(fun, span, history, delays, t, rtol=tol, atol=tol, **options)
        assert sol.success, sol.message
        assert (abs(sol.y - expected) / (1 + abs(expected))).max() < 10 * tol


def untraceable(function):
    calls = []

    def logged(t):
        calls.append(t)
        return function(t)

    return logged


@pytest.mark.parametrize("wrap", [lambda function: function, untraceable])
@pytest.mark.parametrize(
    ("history", "exact"),
    [
        (lambda t: sin(30 * t), lambda t: sin(30 * (t - 1)) + sin(30)),
        (lambda t: abs(t + 0.3), lambda t: abs(t - 0.7) - 0.4),
        (lambda t: 1e9 + 0 * t, lambda t: 1e9 + 0 * t),
    ],
)
def test_the_slope_of_the_history_is_found(history, exact, wrap):
    def within(t):
        if not -1 <= t <= 0:
            raise LookupError(t)
        return history(t)

    t = np.linspace(0, 1, 21)
    options = {"neutral_delays": [1], **TIGHT}
    sol = solve_dde(lambda t, y, z, dz: dz[0], (0, 1), wrap(within), [], t, **options)
    assert_allclose(sol.y[0], exact(t), atol=1e-9)


def sawtooth(rate, span, history=lambda t: t, **options):
    def fun(t, y, z, dz, rate):
        assert z.shape == (0, 1)
        return rate * dz[0]

    options = {"neutral_delays": 0.1, "args": (rate,), **TIGHT} | options
    return solve_dde(fun, span, history, [], dense_output=True, **options)


def test_a_jump_that_never_fades_is_followed_for_good():
    sol, t = sawtooth(-1, (0, 30)), np.linspace(0, 30, 1234)
    assert_allclose(sol.sol(t)[0], abs(t % 0.2 - 0.1) - 0.1, atol=1e-10)
    assert len(sol.t) < 310


def test_a_jump_that_has_faded_no_longer_limits_the_steps():
    sol = sawtooth(0.5, (0, 1000))
    assert sol.y[0, -1] == pytest.approx(0.1, abs=1e-9)
    assert len(sol.t) < 200


def test_a_switch_in_the_function_is_carried_forward(both_ways):
    def fun(t, y, z, dz):
        return (0.25 < t < 0.2501) - dz[0]

    given = {} if both_ways else {"breakpoints": [0.25, 0.2501]}
    t = np.arange(21.0)
    sol = solve_dde(fun, (0, 20), 0, [], t, neutral_delays=[1], **TIGHT, **given)
    assert_allclose(sol.y[0], 1e-4 * (t % 2), atol=1e-10)


def test_a_run_can_be_pickled_and_continued():
    first = pickle.loads(pickle.dumps(sawtooth(-1, (0, 1.03), history=np.positive)))
    sol, t = sawtooth(-1, (1.03, 3), history=first.sol), np.linspace(0, 3, 100)
    assert_allclose(sol.sol(t)[0], abs(t % 0.2 - 0.1) - 0.1, atol=1e-10)
    assert len(sol.t) < 45


def test_two_incommensurate_delays_and_a_complex_state():
    weights = np.array([0.3, 0.2j])
    lags = np.array([1, math.sqrt(2)])
    rate = 1j * (1 - weights.dot(exp(-1j * lags))) * exp(0.5j)
    sol = solve_dde(
        lambda t, y, z, dz: rate * z[0] + weights.dot(dz),
        (0, 12),
        lambda t: exp(1j * t),
        [0.5],
        neutral_delays=lags,
        **TIGHT,
    )
    assert_allclose(sol.y[0], exp(1j * sol.t), atol=1e-9)


@pytest.mark.parametrize("lag", [0, 1e-6, 0.01])
def test_a_delay_far_shorter_than_the_steps(lag):
    rate = 1 + 0.3 * exp(lag)
    sol = solve_dde(
        lambda t, y, z, dz: -rate * y - 0.3 * dz[0],
        (0, 5),
        lambda t: exp(-t),
        [],
        neutral_delays=[lag],
        rtol=1e-8,
        atol=1e-8,
    )
    assert_allclose(sol.y[0], exp(-sol.t), atol=1e-7)
    assert len(sol.t) < 1000


def test_a_vanishing_delay_with_too_much_weight_is_named():
    sol = solve_dde(
        lambda t, y, z, dz: -y - 2 * dz[0], (0, 2), 1, [], neutral_delays=0, rtol=1e-7
    )
    assert "a neutral delay vanishes" in sol.message


def test_stiff_with_a_jacobian():
    def fun(t, y, z, dz):
        return cos(t) - 1e6 * (y - sin(t)) + 0.5 * (dz[0] - cos(t - 1))

    for jac in (None, lambda t, y, z, dz: [[-1e6]]):
        options = {"neutral_delays": [1], "jac": jac, "rtol": 1e-7, "atol": 1e-7}
        sol = solve_dde(fun, (0, 5), sin, [], **options)
        assert_allclose(sol.y[0], sin(sol.t), atol=1e-6)
        assert len(sol.t) < 200


@pytest.mark.parametrize(
    "lag", [lambda t, y: t + 2 - y[0], lambda t, y: t + 4 - y[0] ** 2]
)
@pytest.mark.parametrize("tol", [1e-3, 1e-9])
def test_a_solution_that_ends(lag, tol):
    fun, _, history, _, _, neutral, exact = _g(lag)
    sol = solve_dde(
        fun, (0, 2), history, [], neutral_delays=neutral, rtol=tol, atol=tol
    )
    assert sol.status == -1
    assert "the solution ends" in sol.message
    assert sol.t[-1] == pytest.approx(1, abs=tol)
    assert_allclose(sol.y[0], exact(sol.t), atol=10 * tol)


def test_a_solution_that_is_not_unique():
    sol = solve_dde(
        lambda t, y, z, dz: dz[0],
        (0, 0.5),
        lambda t: abs(t + 1) - 1,
        [],
        neutral_delays=[lambda t, y: t + 1 - y[0]],
        breakpoints=[-1],
    )
    assert sol.status == -1
    assert "t = 0.0: the solution is not unique" in sol.message


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"neutral_delays": [-1]}, "`neutral_delays`"),
        ({"neutral_delays": "1"}, "`neutral_delays`"),
        ({"neutral_delays": [1, lambda t, y: 0.5 - t]}, r"`neutral_delays\[1\]`"),
        ({"neutral_delays": [lambda t, y: [1, 2]]}, r"`neutral_delays\[0\]`"),
        ({"history_slope": [1, 2]}, "`history_slope`"),
        ({"history_slope": lambda t: [1, 2]}, "`history_slope`"),
        ({"history_slope": np.nan}, "`history_slope`"),
        ({"history_slope": 1, "neutral_delays": None}, "`history_slope`"),
    ],
)
def test_bad_arguments_are_named(change, name):
    options = {"neutral_delays": [1]} | change
    with pytest.raises((TypeError, ValueError), match=name):
        solve_dde(lambda t, y, z, dz: -dz[0], (0, 1), 1.0, [], **options)


@pytest.mark.parametrize("delay", [1.0, lambda t, y: 1 + 0.1 * sin(y[0])])
@pytest.mark.parametrize("kink", [0.0, 1.0])
def test_a_faded_jump_costs_no_steps_beside_any_other_delay(delay, kink):
    def fun(t, y, z, dz):
        lag = delay(t, y) if callable(delay) else delay
        echoes = 0.5 * (z[0] - sin(t - lag)) + 0.3 * (dz[0] - cos(t - 1e-4))
        return cos(t) - 2 * (y - sin(t)) + echoes

    def history(t):
        return sin(t) + kink * t * exp(1e3 * t)

    options = {"neutral_delays": [1e-4], "rtol": 1e-6, "atol": 1e-6}
    sol = solve_dde(fun, (0, 5), history, [delay], **options)
    assert len(sol.t) < 300
    assert sol.y[0, -1] == pytest.approx(sin(5), abs=2e-5)


def test_a_slope_that_repels_the_iteration_is_named():
    # The other slope that solves the equation at the start, besides 2.
    options = {"neutral_delays": [_half], "history_slope": 0.4063757399599599}
    sol = solve_dde(_f1, (0, 0.1), 1.0, [_half], **options)
    assert "t = 0.0: a neutral delay vanishes" in sol.message


@pytest.mark.parametrize("width", [1e-2, 1e-3, 1e-5])
def test_a_steep_rise_in_the_history_is_not_stepped_over(width):
    sol = solve_dde(
        lambda t, y, z, dz: dz[0],
        (0, 1),
        lambda t: np.tanh((t + 0.37) / width),
        [],
        neutral_delays=[1],
        rtol=1e-8,
        atol=1e-10,
    )
    assert sol.y[0, -1] == pytest.approx(3, abs=1e-6)


@pytest.mark.parametrize("t0", [1e6, 1.7e9])
@pytest.mark.parametrize("shape", [abs, lambda x: 0.3 * (x > 0)], ids=["kink", "jump"])
def test_a_corner_in_a_history_that_is_late_in_time(shape, t0):
    def run(t0):
        return solve_dde(
            lambda t, y, z, dz: 1.5 - y + 0.2 * z[0] + 0.3 * dz[0],
            (t0, t0 + 1),
            lambda t: shape(t - t0 + 0.31),
            [0.7],
            neutral_delays=[0.45],
            rtol=1e-8,
            atol=1e-10,
        )

    late = run(t0)
    assert late.success and len(late.t) < 50
    assert late.y[0, -1] == pytest.approx(run(0).y[0, -1], abs=20 * math.ulp(t0))


def test_a_table_as_the_history_takes_a_step_for_each_row():
    knots, values = np.linspace(-1, 0, 101), cos(np.arange(101.0))
    sol = solve_dde(
        lambda t, y, z, dz: dz[0],
        (0, 1),
        lambda t: np.interp(t, knots, values),
        [],
        neutral_delays=[1],
        rtol=1e-8,
        atol=1e-10,
    )
    assert len(sol.t) < 110
    assert sol.y[0, -1] == pytest.approx(2 * values[-1] - 1, abs=1e-10)


@pytest.mark.parametrize("t0", [0, 100])
def test_a_stiff_equation_at_a_tight_tolerance(t0):
    def fun(t, y, z, dz):
        t = t - t0
        return cos(t) - 1e6 * (y - sin(t)) + 0.3 * (dz[0] - cos(t - 0.77))

    options = {"neutral_delays": [0.77], "rtol": 1e-10, "atol": 1e-10}
    sol = solve_dde(fun, (t0, t0 + 5), lambda t: sin(t - t0), [], **options)
    assert len(sol.t) < 100
    assert_allclose(sol.y[0], sin(sol.t - t0), rtol=0, atol=1e-9)
