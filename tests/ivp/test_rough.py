"""Switches, pulses, sliding, noise and memory: all that RK45 sees or finishes."""

import contextlib
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline

from hbvm_adapters import HBVM

from ..models import oscillator
from ..switched import CASES


def until(end):
    def event(t, y):
        return t - end

    event.terminal = True
    return event


@contextlib.contextmanager
def one_warning(cause, wanted=True, file=__file__):
    """Expect one warning that names `cause` and no other, in `file`; or none."""
    if not wanted:
        yield
        return
    with pytest.warns(UserWarning, match=cause) as caught:
        yield
    assert [warning.filename for warning in caught] == [file]
    others = {"noise", "memory"} - {cause}
    if cause in ("noise", "memory"):
        others.add("chatter")
    assert not any(word in str(caught[0].message) for word in others)


def test_a_jump_in_an_infinite_span(jit):
    sol = solve_ivp(lambda t, y: (t > 1) - y, (0, np.inf), [1.0], HBVM, events=until(3))
    assert sol.y[0, -1] == pytest.approx(1 + (1 / np.e - 1) / np.e**2, abs=1e-9)


def test_no_verdict_on_progress_depends_on_a_far_end(jit):
    def fun(t, y):
        return [y[1], -np.sign(y[0])]

    sol = solve_ivp(fun, (0, 1e7), [0.5, 0], HBVM, events=until(200))
    assert sol.y[0, -1] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("end", [1e6, 1e12, -1e9])
@pytest.mark.parametrize("rate", [0, 1e-7])
def test_an_early_bump_in_a_very_long_span(end, rate, jit):
    sign = np.sign(end)

    def fun(t, y):
        return [sign * np.exp(-((sign * t - 5) ** 2)), -sign * rate * y[1]]

    sol = solve_ivp(fun, (0, end), [1.0, 1.0], HBVM)
    assert sol.y[0, -1] == pytest.approx(1 + np.pi**0.5, rel=1e-3)


def test_a_pulse_long_after_the_solution_has_come_to_rest(jit):
    def fun(t, y):
        return -(y + 65) + 30 * (34 < t < 36)

    sol = solve_ivp(fun, (0, 100), [-64.0], HBVM, [35.9])
    assert sol.y[0, 0] == pytest.approx(-35 - 30 * np.exp(-1.9), rel=1e-3)


@pytest.mark.parametrize(
    "shape",
    [lambda x: abs(x) < 0.5, lambda x: np.cosh(np.minimum(3 * abs(x), 99)) ** -2],
)
def test_a_resting_neuron_feels_every_pulse(shape, jit):
    centres = 30 + 47.3 * np.arange(20)

    def fun(t, y):
        return -4 * (y + 65) + 100 * shape(t - centres).sum()

    sol = solve_ivp(fun, (0, 1000), [-65.0], HBVM, centres + 0.2)
    assert (sol.y[0] > -55).all()


@pytest.mark.parametrize("width", [1e-1, 1e-9])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_traced_pulse_is_never_missed(width, sign):
    def total(pulse):
        sol = solve_ivp(
            lambda t, y: [sign * pulse(sign * t) / width], (0, sign * 230), [0], HBVM
        )
        return sol.y[0, -1]

    assert total(lambda t: 170 < t < 170 + width) == pytest.approx(1, rel=1e-3)
    assert total(lambda t: t % 24 < width) == pytest.approx(10, rel=1e-3)
    assert total(lambda t: t - 24 * (t // 24) > 24 - width) == pytest.approx(
        9, rel=1e-3
    )
    assert total(lambda t: (t - 99) ** 2 < width**2 / 4) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("bell", [lambda x: np.exp(-(x**2)), lambda x: np.exp(-x * x)])
def test_a_narrow_bell_is_not_missed(bell):
    sol = solve_ivp(lambda t, y: [bell((t - 20) / 0.01)], (0, 1000), [0], HBVM)
    assert sol.y[0, -1] == pytest.approx(0.01 * np.pi**0.5, rel=1e-12)


def test_a_traced_pulse_at_the_crest_of_a_wave():
    level = 1 - 1e-9
    sol = solve_ivp(lambda t, y: [np.sin(t) > level], (0, 30), [0], HBVM)
    assert sol.y[0, -1] == pytest.approx(10 * np.arccos(level), rel=1e-6)


def test_a_narrow_window_of_the_state():
    sol = solve_ivp(lambda t, y: [1, 1e5 * (7 < y[0] < 7.00001)], (0, 99), [0, 0], HBVM)
    assert sol.y[1, -1] == pytest.approx(1, rel=1e-6)


def test_a_corner_of_a_table_takes_one_step():
    knots = np.linspace(0, 100, 3001)
    values = np.sin(knots**2)
    sol = solve_ivp(lambda t, y: [np.interp(t, knots, values)], (0, 100), [0], HBVM)
    assert sol.y[0, -1] == pytest.approx(
        np.diff(knots) @ (values[1:] + values[:-1]) / 2, abs=1e-12
    )
    assert len(sol.t) < len(knots) + 10


@pytest.mark.parametrize("spline", [False, True])
def test_a_long_smooth_table_takes_few_steps_and_keeps_its_pulse(spline):
    knots = np.linspace(0, 20, 100_001)
    values = np.sin(knots)
    values[61_803] += 1e3
    table = make_interp_spline(knots, values, 3 if spline else 1)

    def fun(t, y):
        return [table(t) if spline else np.interp(t, knots, values)]

    sol = solve_ivp(fun, (0, 20), [0], HBVM)
    assert sol.y[0, -1] == pytest.approx(table.integrate(0, 20), abs=1e-7)
    assert len(sol.t) < 500


def test_chuas_circuit_is_exact_across_its_corners():
    def chua(t, u):
        x, y, z = u
        diode = -5 / 7 * x - 3 / 14 * (abs(x + 1) - abs(x - 1))
        return [15.6 * (y - x - diode), x - y + z, -28 * y]

    exact = solve_ivp(chua, (0, 8), [0.7, 0, 0], "DOP853", rtol=3e-14, atol=1e-14)
    sol = solve_ivp(chua, (0, 8), [0.7, 0, 0], HBVM)
    assert_allclose(sol.y[:, -1], exact.y[:, -1], atol=1e-9)
    assert len(sol.t) < 40


def test_a_switch_that_is_only_rounding_error_does_no_harm():
    def fun(t, y):
        noise = np.sin(y[0]) ** 2 + np.cos(y[0]) ** 2 - 1
        clock = np.sin(t) ** 2 + np.cos(t) ** 2 - 1
        return [y[1], -y[0] + abs(y[2]) + abs(clock), noise]

    sol = solve_ivp(fun, (0, 30), [1, 0, 0], HBVM)
    assert_allclose(sol.y[0], np.cos(sol.t), atol=1e-12)
    assert len(sol.t) < 2000


@pytest.mark.parametrize(
    "name", ["relay", "friction", "from the start", "moving surface"]
)
def test_chatter_that_is_not_traced_takes_short_steps(name):
    fun, (_, t_end), y0, exact = CASES[name]
    t = np.linspace(0, t_end, 200)
    # Chatter about 0 takes steps of about atol.
    options = {"atol": 1e-4} if name == "from the start" else {}
    with one_warning("chatter"):
        sol = solve_ivp(fun, (0, t_end), y0, HBVM, t, jit=False, **options)
    assert_allclose(sol.y[0], exact(t), atol=1e-2)
    # RK45 takes 300,000 evaluations on the friction.
    assert sol.nfev < (
        3e4
        if name == "friction"
        else 3 * solve_ivp(fun, (0, t_end), y0, **options).nfev
    )


def test_the_order_is_high_again_after_the_chatter():
    fun, _, y0, _ = CASES["from the start"]
    with one_warning("chatter"):
        sol = solve_ivp(fun, (0, 50), y0, HBVM, jit=False, atol=1e-4)
    assert np.count_nonzero(sol.t > 3) < 10
    assert sol.y[0, -1] == pytest.approx(48**2 / 4, abs=1e-2)


def test_chatter_at_a_tight_tolerance_ends():
    relay = CASES["relay"].fun
    with one_warning("chatter"):
        sol = solve_ivp(relay, (0, 0.6), [0], HBVM, rtol=1e-12, atol=1e-12, jit=False)
    assert sol.y[0, -1] == pytest.approx(0.5, abs=1e-4)


def test_two_surfaces_at_once(jit):
    with one_warning("chatter", not jit):
        sol = solve_ivp(lambda t, y: 0.2 - np.sign(y), (0, 3), [1, 2], HBVM)
    assert_allclose(sol.y[:, -1], 0, atol=1e-15 if jit else 1e-3)


@pytest.mark.parametrize("onset", [-1, 4])
def test_noise_is_named_and_finished(onset):
    rng = np.random.default_rng(0)
    with one_warning("noise"):
        sol = solve_ivp(
            lambda t, y: 1 - y + 0.01 * rng.normal() * (t > onset), (0, 10), [0], HBVM
        )
    assert sol.y[0, -1] == pytest.approx(1, abs=0.03)
    assert sol.nfev < 3000


class Summing:
    total = 0.0

    def __call__(self, t, y):
        self.total += 0.01 * (1 - y[0])
        return 2 * (1 - y) + 0.5 * self.total - y


class Integrating:
    total = last = 0.0

    def __call__(self, t, y):
        self.total += (t - self.last) * (1 - y[0])
        self.last = t
        return 2 * (1 - y) + self.total - y


class Thermostat:
    heating = True

    def __call__(self, t, y):
        if abs(y[0] - 1) > 0.1:
            self.heating = y[0] < 1
        return 2 * self.heating - y


@pytest.mark.parametrize("model", [Summing, Integrating, Thermostat])
def test_memory_is_named_and_finished(model):
    with one_warning("memory"):
        sol = solve_ivp(model(), (0, 10), [0.0], HBVM)
    assert sol.y[0, -1] == pytest.approx(1, abs=0.2)
    assert sol.nfev < 5000


def test_a_singularity_is_named(jit):
    sol = solve_ivp(lambda t, y: 1 / (1 - y), (0, 1), [0.0], HBVM)
    assert not sol.success
    assert "singular" in sol.message and "chatter" not in sol.message
    assert sol.t[-1] == pytest.approx(0.5, abs=1e-4)


def test_a_longest_step_below_the_spacing_of_t_fails(jit):
    sol = solve_ivp(oscillator, (5, 9), [1, 0], HBVM, max_step=1e-20)
    assert "step size is less" in sol.message


def test_short_steps_need_few_evaluations(jit):
    sol = solve_ivp(oscillator, (0, 2), [1, 0], HBVM, dense_output=True, max_step=1e-3)
    t = np.linspace(0, 2, 777)
    assert sol.nfev < 15 * len(sol.t)
    assert_allclose(sol.sol(t)[0], np.cos(t), atol=1e-13)


def test_the_degree_rises_again_when_short_steps_get_hard(jit):
    sol = solve_ivp(
        lambda t, y: [np.cos(np.exp(t)) * np.exp(t)],
        (-8, 5),
        [np.sin(np.exp(-8))],
        HBVM,
        dense_output=True,
        max_step=0.01,
    )
    t = np.linspace(-8, 5, 3001)
    assert_allclose(sol.sol(t)[0], np.sin(np.exp(t)), atol=1e-12)
    assert len(sol.t) < 1320


def test_floating_point_errors_are_raised_if_the_caller_asks(jit):
    with np.errstate(all="raise"):
        with pytest.raises(FloatingPointError):
            solve_ivp(lambda t, y: [np.sqrt(0.5 - t)], (0, 1), [0.0], HBVM)
        sol = solve_ivp(
            lambda t, y: -y * np.sqrt(y), (0, 100), [1.0], HBVM, first_step=100
        )
    assert sol.y[0, -1] == pytest.approx(1 / 51**2)


def test_a_guard_that_only_a_trial_step_trips(jit):
    def gompertz(t, y):
        if y[0] <= 0:
            raise ValueError("a volume must be positive")
        return -y * np.log(y)

    sol = solve_ivp(gompertz, (0, 300), [1e-3], HBVM, first_step=100)
    assert sol.y[0, -1] == pytest.approx(1)


def test_an_exception_that_does_not_come_again_is_not_swallowed():
    errors = [TimeoutError("once")]

    def fun(t, y):
        if t > 0.5 and errors:
            raise errors.pop()
        return -y

    with pytest.raises(TimeoutError):
        solve_ivp(fun, (0, 1), [1.0], HBVM)


def test_the_solvers_fun_gives_a_function_of_all_stages_its_times():
    def fun(t, y):
        assert t.shape == y.shape[1:]
        return t * y

    solver = HBVM(fun, 0, [1.0, 2], 1, vectorized="stages")
    assert_allclose(solver.fun(3.0, np.array([1.0, 2])), [3, 6])


def _response(rate, x):
    """The solution of y' = [x > 0] - rate y, and its integral."""
    x = np.maximum(x, 0)
    if not rate:
        return x, x * x / 2
    step = -np.expm1(-rate * x) / rate
    return step, (x - step) / rate


inputs = st.tuples(
    st.sampled_from(["pulse", "ramp"]),
    st.floats(0.01, 0.9),
    st.sampled_from([1e-6, 1e-3, 0.05]),
    st.floats(-3, 3),
)


@settings(max_examples=120)
@given(
    st.lists(inputs, min_size=1, max_size=4),
    st.sampled_from([0, 1, 30, 1e5]),
    st.sampled_from([1e-6, 1, -1, -1e5]),
    st.sampled_from([1e-20, 1, 1e9]),
    st.sampled_from([0, -0.5, 40]),
    st.sampled_from([1, 1e6, np.inf]),
    st.sampled_from([1e-3, 1e-8]),
    st.booleans(),
    st.booleans(),
)
def test_a_run_is_within_tolerance_or_not_a_success(
    parts, rate, time, size, start, reach, tol, by_state, traced
):
    # In the units of `time` and `size`, from `start` on for 1. The first component
    # is a clock, which may set off the inputs in place of t.
    if not traced:
        # A plain function promises only what a step no longer than a pulse must see.
        parts = [(kind, at, 0.05, height) for kind, at, _, height in parts]

    def fun(t, y):
        x = y[0] if by_state else t / time - start
        slope = -rate * y[1] / size
        for kind, at, width, height in parts:
            if kind == "ramp":
                slope += height * max(x - at, 0)
            elif at < x < at + width:
                slope += height / width
        return [1 / time, size * slope / time]

    x = np.linspace(0, 0.99, 34)
    exact = 0 * x
    for kind, at, width, height in parts:
        step, ramp = _response(rate, x - at)
        pulse = (step - _response(rate, x - at - width)[0]) / width
        exact += height * (ramp if kind == "ramp" else pulse)
    options = {"jit": True} if traced else {"jit": False, "max_step": 0.05 * abs(time)}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sol = solve_ivp(
            fun,
            (start * time, (start + reach) * time),
            [0, 0],
            HBVM,
            dense_output=True,
            events=until((start + 1) * time),
            rtol=tol,
            atol=[tol, tol * size],
            **options,
        )
    assert sol.success
    scale = 1 + sum(abs(height) for *_, height in parts)
    assert_allclose(
        sol.sol((start + x) * time)[1] / size,
        exact,
        atol=10 * tol * scale,
        rtol=10 * tol,
    )
