import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM

from .. import models
from ..models import oscillator

pytestmark = pytest.mark.usefixtures("jit")


@pytest.mark.parametrize("fixed_step", [None, 0.125])
@pytest.mark.parametrize("onset", [-1, 0, 0.5])
def test_nan_fails_with_time_and_cause(onset, fixed_step):
    sol = solve_ivp(
        lambda t, y: [np.nan if t > onset else 1],
        (0, 1),
        [0.0],
        HBVM,
        fixed_step=fixed_step,
        dense_output=True,
    )
    assert sol.status == -1
    assert f"t = {float(sol.t[-1])!r}" in sol.message
    assert "NaN" in sol.message
    assert sol.t[-1] == pytest.approx(max(onset, 0))
    assert_allclose(sol.y[0], sol.t)
    assert sol.nfev < 5000


def test_blow_up():
    sol = solve_ivp(lambda t, y: y * y, (0, 2), [1.0], HBVM, dense_output=True)
    assert not sol.success
    assert "blows up" in sol.message
    assert sol.t[-1] == pytest.approx(1, abs=1e-6)
    assert sol.sol(0.99)[0] == pytest.approx(100, rel=1e-3)


def test_a_fixed_step_that_has_no_solution_is_not_accepted():
    sol = solve_ivp(lambda t, y: y * y, (0, 2), [1.0], HBVM, fixed_step=0.4, k=2, s=1)
    assert "fixed_step" in sol.message
    assert sol.t[-1] < 1


def test_a_pole_in_time_is_not_crossed():
    sol = solve_ivp(lambda t, y: [np.float64(t - 0.7) ** -2], (0, 2), [0.0], HBVM)
    assert not sol.success
    assert sol.t[-1] == pytest.approx(0.7)


@pytest.mark.parametrize("sqrt", [np.sqrt, math.sqrt])
def test_a_first_step_that_leaves_the_domain(sqrt):
    sol = solve_ivp(lambda t, y: -y * sqrt(y[0]), (0, 100), [1.0], HBVM, first_step=100)
    assert sol.y[0, -1] == pytest.approx(1 / 51**2, rel=1e-3)


def test_the_users_exceptions_come_through():
    with pytest.raises(KeyError, match="mine"):
        solve_ivp(lambda t, y: y if t < 0.5 else {}["mine"], (0, 1), [1.0], HBVM)
    with pytest.raises(ValueError, match=r"math domain|nonnegative"):
        solve_ivp(lambda t, y: [math.sqrt(0.5 - t)], (0, 1), [1.0], HBVM)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"quadrature": "lobatto"},
        {"damping": True, "iteration": "newton"},
        {"fixed_step": 3e-5},
    ],
)
@pytest.mark.parametrize("t_end", [1e-4, -1e-4])
def test_never_called_outside_the_span(t_end, options):
    def fun(t, y):
        assert 0 <= t / t_end <= 1
        return 2 * y

    assert solve_ivp(fun, (0, t_end), [1.0], HBVM, **options).y[0, -1] == pytest.approx(
        np.exp(2 * t_end)
    )


@pytest.mark.parametrize("y0", [[0.0, 0.0], [1.0, 0.0]])
def test_zero_slope(y0):
    with np.errstate(all="raise"):
        sol = solve_ivp(
            lambda t, y: np.zeros(2), (0, 1e3), y0, HBVM, atol=0, dense_output=True
        )
    assert len(sol.t) < 10
    assert_array_equal(sol.y.T, [y0] * len(sol.t))


def test_zero_atol_and_a_component_that_stays_zero():
    sol = solve_ivp(lambda t, y: -y, (0, 30), [1.0, 0], HBVM, atol=0, rtol=1e-8)
    assert_allclose(sol.y, [np.exp(-sol.t), 0 * sol.t], rtol=1e-7)


@pytest.mark.parametrize(
    ("time", "state"), [(1e-12, 1), (1, 1e-30), (1, 1e30), (1e15, 1e-200)]
)
@pytest.mark.parametrize("name", ["kepler", "robertson"])
def test_scales_do_not_matter(name, time, state):
    base = (
        models.kepler(0.5, 1)
        if name == "kepler"
        else models.System(models.robertson, np.array([1.0, 0, 0]), 100, None)
    )
    scaled = models.rescaled(base, time, state)
    plain, other = (
        solve_ivp(s.fun, (0, s.t_end), s.y0, HBVM, rtol=1e-8, atol=1e-10 * unit)
        for s, unit in ((base, 1), (scaled, state))
    )
    assert_allclose(other.y[:, -1] / state, plain.y[:, -1], atol=1e-8)
    assert len(other.t) == pytest.approx(len(plain.t), rel=0.3)


def test_a_late_span():
    t0 = 1e9
    sol = solve_ivp(oscillator, (t0, t0 + 1), [1, 0], HBVM, rtol=1e-12, atol=1e-12)
    assert_allclose(sol.y[0], np.cos(sol.t - t0), atol=1e-11)
    sol = solve_ivp(
        lambda t, y: [t > t0 + 0.3, y[0] > 0.2],
        (t0, t0 + 1),
        [0, 0],
        HBVM,
        rtol=1e-9,
        atol=1e-9,
    )
    assert_allclose(sol.y[:, -1], [0.7, 0.5], atol=30 * np.spacing(t0))


def test_an_event_on_the_mesh():
    def event(t, y):
        return t - 0.5

    event.terminal = True
    sol = solve_ivp(
        oscillator,
        (0, 1),
        [1, 0],
        HBVM,
        fixed_step=0.25,
        events=event,
        dense_output=True,
    )
    assert_array_equal(sol.t, [0, 0.25, 0.5])
    assert_array_equal(sol.t_events, [[0.5]])


@pytest.mark.parametrize("vectorized", [False, "stages"])
@pytest.mark.parametrize("iteration", ["auto", "newton"])
def test_an_untidy_function(iteration, vectorized):
    buffers = {}

    def untidy(t, y):
        assert y.flags.c_contiguous
        out = buffers.setdefault(y.shape, np.empty(y.shape))
        out[:] = models.PENDULUM.fun(t, y)
        y[:] = np.nan
        return out

    options = {"iteration": iteration, "vectorized": vectorized}
    clean, sol = (
        solve_ivp(models.hidden(fun), (0, 9), [2, 0], HBVM, **options)
        for fun in (models.PENDULUM.fun, untidy)
    )
    assert_array_equal(sol.y, clean.y)
    sol = solve_ivp(untidy, (0, 9), [2, 0], HBVM, **options)
    assert_allclose(sol.y[:, -1], clean.y[:, -1], atol=1e-13)


def test_a_function_in_single_precision():
    sol = solve_ivp(
        lambda t, y: np.float32(oscillator(t, y)), (0, 20), [1, 0], HBVM, rtol=1e-5
    )
    assert_allclose(sol.y[0], np.cos(sol.t), atol=1e-4)
    assert len(sol.t) < 100


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"k": 2, "s": 3}, "k"),
        ({"k": 3, "s": 3, "quadrature": "lobatto"}, "k"),
        ({"k": 257}, "k"),
        ({"k": 2, "quadrature": [0, 0.5, 1]}, "k"),
        ({"s": 0}, "s"),
        ({"s": 2.5}, "s"),
        ({"s": True}, "s"),
        ({"s": 10**6}, "s"),
        ({"fixed_step": 0}, "fixed_step"),
        ({"fixed_step": np.nan}, "fixed_step"),
        ({"fixed_step": 1, "max_step": 0.1}, "fixed_step"),
        ({"first_step": -1}, "first_step"),
        ({"first_step": 2}, "first_step"),
        ({"max_step": 0}, "max_step"),
        ({"rtol": -1e-3}, "rtol"),
        ({"atol": [1e-3, -1]}, "atol"),
        ({"atol": [1, 1, 1]}, "atol"),
        ({"atol": "tight"}, "atol"),
        ({"quadrature": [0.2, 0.2]}, "quadrature"),
        ({"quadrature": [0.5, 1.5]}, "quadrature"),
        ({"quadrature": "simpson"}, "quadrature"),
        ({"quadrature": np.linspace(0, 1, 60)}, "quadrature"),
        ({"iteration": "secant"}, "iteration"),
        ({"damping": "yes"}, "damping"),
        ({"conserve": "no"}, "conserve"),
        ({"vectorized": "all"}, "vectorized"),
        ({"jac": np.eye(3)}, "jac"),
        ({"jac_sparsity": np.eye(3)}, "jac_sparsity"),
    ],
)
def test_bad_options_are_named(options, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        HBVM(oscillator, 0, [1, 0], 1, **options)


@pytest.mark.parametrize(
    "slope", [1.0, [1.0], [1, 2, 3], [[1], [2]], None, [1j, 0], [1, [2]], "ab"]
)
def test_a_slope_of_the_wrong_kind(slope):
    with pytest.raises((TypeError, ValueError), match="`fun`"):
        HBVM(lambda t, y: slope, 0, [1, 0], 1)


@pytest.mark.parametrize("half", [1e-3, 1e-4, 1e-5])
def test_a_pole_just_beyond_the_solution_is_no_jump(half):
    sol = solve_ivp(
        lambda t, y: -y / (half + y), (0, 3), [1.0], HBVM, rtol=1e-6, atol=1e-9
    )
    assert abs(sol.y[0, -1]) < 1e-8


@pytest.mark.parametrize("start", [20, 50, 86, 120])
def test_a_steep_wall_is_no_jump(start):
    def lennard_jones(t, y):
        return [y[1], 48 / y[0] ** 13 - 24 / y[0] ** 7]

    q, p = solve_ivp(lennard_jones, (0, 2 * start), [start, -1.0], HBVM).y
    assert p[-1] == pytest.approx(1)
    assert np.ptp(p * p / 2 + 4 * (q**-12 - q**-6)) < 1e-12
