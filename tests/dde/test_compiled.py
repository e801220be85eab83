"""What is compiled, and that compiling cannot be noticed."""

import logging
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hbvm_adapters import ddeint, solve_dde
from hbvm_adapters.backends.native import machine

from ..delay_models import unit_delay
from ..models import hidden
from .scripts import SCRIPTS

TT = np.linspace(0, 4, 41)


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.DEBUG, "hbvm_adapters")
    return caplog


@pytest.mark.parametrize("name", SCRIPTS)
def test_scripts_compile_and_agree_with_python(name):
    compiled = ddeint(*SCRIPTS[name], jit=True)
    assert_array_equal(ddeint(*SCRIPTS[name]), compiled)
    plain = ddeint(*SCRIPTS[name], jit=False)
    assert (abs(compiled - plain) <= 1e-6 * abs(plain).max(axis=0)).all()


def test_new_parameters_and_delays_need_no_compiling(monkeypatch):
    def func(Y, t, rate, delay):
        return -rate * Y(t - delay)

    def run(rate, delay, start):
        return ddeint(func, lambda t: start, TT / rate, (rate, delay / rate))[:, 0]

    run(1.5, 0.7, 0.5)
    monkeypatch.setattr(machine, "assemble", None)
    for rate, delay, start in [(1.0, 1.0, 1.0), (2.5, 0.25, 3.0)]:
        assert_allclose(
            run(rate, delay, start), start * unit_delay(TT, delay), atol=1e-8
        )
    assert_allclose(run(2.0, 0.0, 1.0), np.exp(-TT), atol=1e-8)


def test_differences_in_the_parameters_give_derivatives():
    def func(Y, t, rate, delay):
        return rate * Y(t) * (1 - Y(t - delay))

    def run(p, **options):
        return ddeint(func, lambda t: 0.1, 5 * TT, p, **options)[:, 0]

    errors = []
    for p in np.random.default_rng(0).uniform(0.8, 1.4, (20, 2)):
        for unit in np.eye(2):
            forward = (run(p + 1.5e-8 * unit) - run(p)) / 1.5e-8
            ends = [run(p + x * unit, rtol=1e-13) for x in (1e-5, -1e-5)]
            exact = (ends[0] - ends[1]) / 2e-5
            errors.append(abs(forward - exact).max() / abs(exact).max())
    # Now and then rounding changes the steps, and with them the error.
    assert np.median(errors) < 1e-5
    assert max(errors) < 0.02


def test_a_history_that_only_python_can_run_is_asked_only_what_is_read(log):
    asked = []

    def g(t):
        asked.append(t)
        return 1.0

    y = ddeint(lambda Y, t: -Y(t - 1) if t < 100 else Y(-50), g, TT)
    assert "`func` runs as machine code" in log.text
    assert "`func` runs in Python" not in log.text
    assert_allclose(y[:, 0], unit_delay(TT), atol=1e-8)
    assert -1 <= min(asked) <= max(asked) <= 0


@pytest.mark.parametrize("kind", [LookupError, KeyboardInterrupt])
def test_an_exception_in_such_a_history_comes_through(kind):
    error, asked = kind("mine"), []

    def g(t):
        asked.append(t)
        if -0.6 < t < -0.3:
            raise error
        return 1.0

    with pytest.raises(kind) as caught:
        ddeint(lambda Y, t: -Y(t - 1), g, TT)
    assert caught.value is error


def test_insisting_says_why_it_cannot():
    state = [False]

    def func(Y, t):
        state[0] |= Y(t) > 2
        return 1 - state[0]

    with pytest.raises(TypeError, match=r"(?s)cannot trace `func`.*memory"):
        ddeint(func, lambda t: 1, TT, jit=True)
    with pytest.raises(ValueError, match="`jit`"):
        ddeint(func, lambda t: 1, TT, jit="yes")


def test_insisting_refuses_nothing_that_python_takes():
    calls = []

    def delay(t, y):
        calls.append(t)
        return float(str(1.0 + 0 * t))

    options = {"rtol": 1e-10, "atol": 1e-10, "jit": True, "dense_output": True}
    history = 1.0
    for t0, more in enumerate([{}, {"jac": [[0.0]]}, {"iteration": "newton"}, {}]):
        delays = [delay if t0 == 3 else lambda t, y: 1 + 0 * y[0]]
        history = solve_dde(
            lambda t, y, z: -z[0], (t0, t0 + 1), history, delays, **options, **more
        ).sol
    assert_allclose(history(TT)[0], unit_delay(TT), atol=1e-9)


def test_an_event_that_changes_a_parameter_is_heeded_at_once():
    p = {"rate": 1.0}

    def event(t, y):
        if t > 0.95:
            p["rate"] = 0.0
        return 1.0

    sol = solve_dde(
        lambda t, y, z: [p["rate"]], (0, 5), 0, [], events=event, max_step=0.1
    )
    assert sol.y[0, -1] == pytest.approx(sol.t[sol.t > 0.95][0])


@pytest.mark.slow
def test_a_history_in_jax_is_taken_in_double_precision():
    code = """
import jax.numpy as jnp, numpy as np
from hbvm_adapters import ddeint, solve_dde
options = dict(jit=True, rtol=1e-12, atol=1e-12)
for sign in (np.negative, jnp.negative):
    sol = solve_dde(lambda t, y, z: sign(z[0]), (0, 3), jnp.cos, [np.pi / 2],
                    dense_output=True, **options).sol
    t = np.linspace(-1, 3, 9)
    assert abs(sol(t) - np.cos(t)).max() < 1e-11
y = ddeint(lambda Y, t: -Y(t - np.pi / 2), jnp.cos, [0, 3], **options)
assert abs(y[-1, 0] - np.cos(3)) < 1e-11
assert jnp.ones(1).dtype == np.float32
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_network_looks_up_only_the_components_that_it_reads():
    n = 100
    delays, own = np.random.default_rng(0).uniform(0, 1, (n, n)), np.arange(n)
    sol = solve_dde(
        lambda t, y, z: -y + z.reshape(n, n, n)[:, own, own].mean(axis=1),
        (0, 1),
        np.ones(n),
        delays.ravel(),
        jit=True,
    )
    assert_allclose(sol.y, 1)


@pytest.mark.parametrize(
    ("n", "delays"),
    [(70, [1e-3]), (3, [1e-3, 1e-3, 5.0]), (3, [lambda t, y: 1e-3 + t / 1e4])],
)
@pytest.mark.slow
def test_newton_takes_in_a_short_delay_on_every_route(n, delays):
    def fun(t, y, z):
        return -1e5 * y + 9e4 * z[0] + np.cos(t)

    ours, plain = (
        solve_dde(fun, (0, 1), np.zeros(n), delays, s=4, damping=True, jit=jit)
        for jit in ("auto", False)
    )
    assert len(ours.t) < min(2 * len(plain.t), 100)
    assert_allclose(ours.y[:, -1], plain.y[:, -1], atol=1e-6)


@pytest.mark.parametrize("wrap", [lambda history: history, hidden])
@pytest.mark.parametrize("rate", [0.0, 1.0])
def test_a_history_that_changes_during_the_run_is_seen(wrap, rate):
    level = [1.0]

    def change(t, y):
        level[0] = 0.5 if t > 0.9 else 1.0
        return y

    history = wrap(lambda t: [level[0] + (rate * t if rate else 0)])
    impulses = [(t, change) for t in (0.25, 0.5, 1.0, 1.5)]
    sol = solve_dde(lambda t, y, z: -z[0], (0, 2), history, [2.0], impulses=impulses)
    assert sol.y[0, -1] == pytest.approx(2 * rate - 0.5)


@pytest.mark.parametrize("delay", [1.0, lambda t, y: 1 + 0.5 * np.sin(y[0])])
def test_a_function_with_no_model_is_called_back(delay):
    def fun(t, y, z, dz):
        return 0.2 * dz[0] - z[0]

    options = {"neutral_delays": [0.7], "rtol": 1e-9, "atol": 1e-9}
    exact = solve_dde(fun, (0, 4), np.cos, [delay], TT, jit=False, **options)
    sol = solve_dde(hidden(fun), (0, 4), np.cos, [delay], TT, **options)
    assert_allclose(sol.y, exact.y, atol=1e-7)


def test_a_function_that_logs_is_called_on_the_solution_in_order():
    calls = []

    def fun(t, y, z):
        calls.append((t, y[0], z[0, 0]))
        return -z[0]

    sol = solve_dde(fun, (0, 4), 1.0, [1], rtol=1e-10, atol=1e-10)
    t, y, z = np.transpose(calls)
    assert sol.nfev == len(calls) < 10 * len(sol.t)
    assert (np.diff(t) >= 0).all()
    assert_allclose([y, z], unit_delay([t, np.maximum(t - 1, 0)]), atol=1e-9)


@pytest.mark.parametrize("tol", [1e-6, 1e-8])
def test_a_network_takes_about_a_step_for_each_delay_at_most(tol):
    n = 20
    delays, own = np.random.default_rng(0).uniform(0, 1, n * n), np.arange(n)
    sol = solve_dde(
        lambda t, y, z: -y + 0.1 * z.reshape(n, n, n)[:, own, own].sum(axis=1),
        (0, 10),
        lambda t: np.full(n, 1 + t),
        delays,
        y0=np.full(n, 2.0),
        rtol=tol,
        atol=tol,
    )
    assert len(sol.t) < 1.5 * n * n
