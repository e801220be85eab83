"""ddeint on classical models, in the ways that people call it."""

import math

import ddeint as original
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d

from hbvm_adapters import ddeint, solve_dde

from ..delay_models import MODELS, reference_error, unit_delay

pytestmark = pytest.mark.usefixtures("both_ways")

TT = np.linspace(0, 4, 41)
EXACT = unit_delay(TT)[:, None]


def feedback(Y, t):
    return -Y(t - 1)


@pytest.mark.parametrize("name", MODELS)
def test_twelve_models(name):
    assert reference_error(name, ddeint(*MODELS[name])) < 1e-6


@pytest.mark.parametrize(("time", "state"), [(1e-9, 1e-15), (3e7, 1e20)])
@pytest.mark.parametrize(
    "name",
    [
        "seeded_epidemic",
        "self_repressor",
        "vanishing_lag",
        "queue_with_floor",
        "brief_stimulus",
        "fast_binding",
    ],
)
def test_at_any_scale(name, time, state):
    func, g, tt, fargs = MODELS[name]

    def scaled(Y, t, *args):
        return np.multiply(
            func(lambda u: Y(u * time) / state, t / time, *args), state / time
        )

    result = ddeint(
        scaled, lambda t: np.multiply(g(t / time), state), np.multiply(tt, time), fargs
    )
    assert reference_error(name, result / state) < 1e-6


_STORED = np.array([1.0, 1.0])


@pytest.mark.parametrize(
    ("g", "columns"),
    [
        (lambda t: 1, 1),
        (lambda t: np.float32(1), 1),
        (interp1d([-1, 0], [1, 1]), 1),
        (lambda t: [1], 1),
        (lambda t: (1, 1.0), 2),
        (lambda t: np.ones(3, int), 3),
        (lambda t: _STORED, 2),
        (interp1d([-1, 0], np.ones((2, 2))), 2),
    ],
)
def test_kinds_of_history(g, columns):
    result = ddeint(func=feedback, g=g, tt=TT)
    assert (result.shape, result.dtype, result.flags.writeable) == (
        (41, columns),
        float,
        True,
    )
    assert_allclose(result, EXACT.repeat(columns, 1), atol=1e-8)


def test_complex_history():
    result = ddeint(
        lambda Y, t: 1j * np.exp(0.1j) * Y(t - 0.1), lambda t: np.exp(1j * t), TT
    )
    assert_allclose(result[:, 0], np.exp(1j * TT), atol=1e-7)


def test_a_history_that_jumps_at_the_start():
    assert_allclose(
        ddeint(feedback, lambda t: 2 if t == 0 else 0.5, TT)[:, 0],
        unit_delay(TT, 1, 0.5, 2),
        atol=1e-8,
    )


def test_what_Y_returns():
    def scalar(Y, t):
        assert all(isinstance(Y(u), float) for u in (t, t - 1e-4, t - 1, 0))
        assert Y() == Y(t=0) == Y.g(Y.tc) == 1
        assert Y(t + 1) == Y(t)
        assert_array_equal(Y(np.array([t - 1, t])), [Y(t - 1), Y(t)])
        assert type(t) is float
        return [-math.fsum([Y(t - 1).item()])]

    def vector(Y, t):
        for u in (t, t - 1e-4, t - 1, 0):
            Y(u)[:] = np.nan
        assert Y([t, t - 1, 0]).shape == (2, 3)
        return -Y(t - 1)[0], -Y(t - 1)[1:]

    assert_allclose(ddeint(scalar, lambda t: 1, TT), EXACT, atol=1e-8)
    assert_allclose(
        ddeint(vector, lambda t: _STORED, TT), EXACT.repeat(2, 1), atol=1e-8
    )
    assert_array_equal(_STORED, 1)


def test_the_interpolator_joins_the_outputs():
    def func(Y, t):
        return 1.0 if t < 2 else Y.interpolator(0.55) + 0.45

    assert_allclose(ddeint(func, lambda t: 0, TT)[:, 0], TT, atol=1e-8)


@pytest.mark.parametrize(
    "tt", [range(5), (0, 0.5, 4), [0, 0, 1, 1, 2], [0, 3, 1], [0], np.arange(4)]
)
def test_kinds_of_times(tt):
    assert_allclose(
        ddeint(feedback, lambda t: 1, tt)[:, 0], unit_delay(np.array(tt)), atol=1e-8
    )


@pytest.mark.parametrize(
    "fargs", [(1, 1), [1, 1], {"a": 1, "b": 1}.values(), np.ones(2), None, (), 0]
)
def test_kinds_of_fargs(fargs):
    assert_allclose(
        ddeint(lambda Y, t, a=1, b=1: -a * Y(t - b), lambda t: 1, TT, fargs),
        EXACT,
        atol=1e-8,
    )


def test_no_call_goes_past_its_end():
    table = np.ones(3)

    def g(t):
        assert t <= -2
        return 1

    def func(Y, t):
        assert -2 <= t <= 0.9
        return -table[int(t + 2)] * Y(t - 1)

    assert ddeint(func, g, [-2, 0.9])[-1, 0] == pytest.approx(unit_delay(2.9), abs=1e-8)


@pytest.mark.parametrize("width", [0.5, 2, 100])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_no_pulse_on_the_grid_is_missed(width, start):
    tt, on = np.linspace(0, 100, 5001), 61.397
    off = on + 0.02 * width
    result = ddeint(lambda Y, t: (on < t < off) - 0.01 * Y(t), lambda t: start, tt)[
        :, 0
    ]
    charge = 100 * (
        np.exp(0.01 * np.minimum(off - tt, 0)) - np.exp(0.01 * np.minimum(on - tt, 0))
    )
    assert_allclose(result, start * np.exp(-0.01 * tt) + charge, atol=1e-8)


def test_a_smooth_pulse_on_the_grid_is_not_missed():
    result = ddeint(
        lambda Y, t: np.exp(-(((t - 70.003) / 0.01) ** 2)),
        lambda t: 0,
        np.linspace(0, 100, 5001),
    )
    assert result[-1, 0] == pytest.approx(0.01 * np.sqrt(np.pi), rel=1e-7)


def test_a_delay_that_switches_on_is_learned():
    calls = []

    def func(Y, t):
        calls.append(t)
        return 1.0 if t < 3 else Y(t - 0.7) - (t - 0.7)

    result = ddeint(func, lambda t: 0, [0, 4.2])
    assert result[-1, 0] == pytest.approx(3 - 0.5**2 / 2, abs=1e-8)
    assert min(abs(np.array(calls) - 3.7)) < 1e-12


def test_a_staircase_history():
    steps = np.random.default_rng(0).random(21)
    result = ddeint(
        lambda Y, t: Y(t - 1),
        lambda t: steps[int(20 * (t + 1))],
        np.linspace(0, 1, 101),
    )
    assert result[-1, 0] == pytest.approx(steps[20] + steps[:20].mean(), abs=1e-7)


def test_a_staircase_that_is_not_traced_is_located_in_advance():
    steps, calls = np.random.default_rng(0).random(101), []

    def g(t):
        calls.append(t)
        return steps[int(100 * (t + 1))]

    result = ddeint(lambda Y, t: Y(t - 1), g, [0, 1])
    assert result[-1, 0] == pytest.approx(steps[100] + steps[:100].mean(), abs=1e-12)
    assert len(calls) < 100 * len(steps)


def test_relay_feedback():
    tt = np.linspace(0, 20, 401)
    result = ddeint(lambda Y, t: -np.sign(Y(t - 1)), lambda t: 0.5, tt)
    assert_allclose(result[:, 0], abs((tt + 0.5) % 4 - 2) - 1, atol=1e-7)


@pytest.mark.parametrize("power", [np.power, math.pow, lambda x, p: float(x) ** p])
def test_fractional_powers_down_a_chain_that_starts_at_zero(power):
    def slope(y, z, power):
        return [1 - y[0], *(power(z[i], 1.5) - y[i + 1] for i in range(3))]

    tt = np.linspace(0, 6, 61)
    result = ddeint(lambda Y, t: slope(Y(t), Y(t - 0.5), power), lambda t: [0] * 4, tt)
    exact = solve_dde(
        lambda t, y, z: slope(y, abs(z[0]), pow),
        (0, 6),
        [0] * 4,
        [0.5],
        tt,
        rtol=1e-11,
        atol=1e-13,
    )
    assert_allclose(result, exact.y.T, atol=1e-7)


def test_a_tank_that_runs_dry():
    result = ddeint(lambda Y, t: -np.sqrt(Y(t)), lambda t: 1, TT)
    assert_allclose(result[:, 0], np.maximum(1 - TT / 2, 0) ** 2, atol=1e-6)


def test_a_component_that_is_only_rounding_error():
    result = ddeint(
        lambda Y, t: [-Y(t - 1)[0], np.sin(t) ** 2 + np.cos(t) ** 2 - 1],
        lambda t: [1, 0],
        TT,
    )
    assert_allclose(result, EXACT * [1, 0], atol=1e-8)


def test_a_deep_trough_keeps_its_relative_accuracy():
    def slope(t, y):
        return [y[0] * (1 - y[1]), y[1] * (y[0] - 1)]

    tt = np.linspace(0, 40, 400)
    exact = solve_ivp(slope, (0, 40), [20, 1], "DOP853", tt, rtol=1e-12, atol=1e-30).y.T
    assert_allclose(
        ddeint(lambda Y, t: slope(t, Y(t)), lambda t: [20, 1], tt), exact, atol=2e-5
    )


def test_stiff_with_a_short_delay():
    calls = []

    def func(Y, t):
        calls.append(t)
        return (
            np.cos(t)
            - 1e5 * (Y(t) - np.sin(t))
            - 5e4 * (Y(t - 1e-4) - np.sin(t - 1e-4))
        )

    assert_allclose(ddeint(func, np.sin, TT)[:, 0], np.sin(TT), atol=1e-7)
    assert len(calls) < 20_000


def test_options(capsys):
    assert_allclose(
        ddeint(
            feedback, lambda t: 1, TT, rtol=1e-13, atol=1e-14, delays=[1], progress=True
        ),
        EXACT,
        atol=1e-13,
    )
    assert "100%" in capsys.readouterr().err
    coarse = ddeint(feedback, lambda t: 1, TT, k=1, s=1, fixed_step=0.5)
    assert_allclose(
        coarse,
        solve_dde(
            lambda t, y, z: -z[0], (0, 4), 1, [1], TT, k=1, s=1, fixed_step=0.5
        ).y.T,
        atol=1e-14,
    )
    assert abs(coarse - EXACT).max() > 1e-3


def test_it_agrees_with_the_original_where_that_is_accurate():
    func, g, tt, fargs = MODELS["self_repressor"]
    ours, theirs = ddeint(func, g, tt, fargs), original.ddeint(func, g, tt, fargs)
    assert ours.shape == theirs.shape
    assert_allclose(ours, theirs, atol=0.05 * ours.max())


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"tt": []}, "tt"),
        ({"tt": [1, 0]}, "tt"),
        ({"tt": [0, np.nan]}, "tt"),
        ({"g": 1}, "g"),
        ({"g": lambda t: [[1], [1]]}, "g"),
        ({"fargs": 3}, "fargs"),
        ({"func": lambda Y, t: None}, "func"),
        ({"func": lambda Y, t: 1, "g": lambda t: [1, 1]}, "func"),
        ({"func": lambda Y, t: 1j}, "func"),
        ({"delays": [-1]}, "delays"),
        ({"s": 0}, "s"),
    ],
)
def test_bad_arguments_are_named(change, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        ddeint(**{"func": feedback, "g": lambda t: 1, "tt": TT} | change)


def test_growth_back_from_any_depth():
    tt = np.linspace(0, 100, 1001)
    result = ddeint(lambda Y, t: (1 if t > 50 else -1) * Y(t), lambda t: 1, tt)
    assert_allclose(result[:, 0], np.exp(abs(tt - 50) - 50), atol=1e-6)

    # Hutchinson's equation falls to 1e-16, and is harmless in logarithms.
    tt = tt / 2
    result = ddeint(lambda Y, t: 3.7 * Y(t) * (1 - Y(t - 1)), lambda t: 0.5, tt)
    logs = solve_dde(
        lambda t, y, z: 3.7 * (1 - np.exp(z[0])),
        (0, 50),
        np.log(0.5),
        [1],
        tt,
        rtol=1e-12,
        atol=1e-12,
    )
    assert_allclose(result.T, np.exp(logs.y), atol=1e-6 * result.max())


def test_fast_decay_to_nothing():
    calls = []

    def func(Y, t):
        calls.append(t)
        return [-1e6 * Y(t)[0], 1e6 * Y(t)[0] - Y(t)[1]]

    result = ddeint(func, lambda t: [1, 0], TT)
    assert_allclose(
        result[1:], np.outer(np.exp(-TT[1:]), [0, 1 / (1 - 1e-6)]), atol=1e-7
    )
    assert len(calls) < 100_000


@pytest.mark.parametrize(
    ("g", "area"),
    [
        # Three jumps in one cell of the search, and a point with a value of its own.
        (lambda t: 1.0 * (t > -0.5009) + (t > -0.5008) + (t > -0.5007), 1.5024),
        (lambda t: np.sign(t + 0.3), -0.4),
        (lambda t: max(t + 0.01, 0), 5e-5),
    ],
)
def test_a_history_that_is_mostly_flat_and_not_traced(g, area):
    result = ddeint(lambda Y, t: Y(t - 1), g, [0, 1], jit=False)
    assert result[1, 0] - result[0, 0] == pytest.approx(area, abs=1e-9)
