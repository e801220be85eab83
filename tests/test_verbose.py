"""`verbose=True` gives an account of a run, and changes nothing."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.integrate import ODEintWarning, solve_ivp

from hbvm_adapters import HBVM, ddeint, odeint, solve_dde

from .models import hidden

T = np.linspace(0, 100, 11)


def dosed(t, y):
    return 100.0 * (8 < t % 24 < 8.1) - 0.1 * y


HOSTS = {
    "solve_ivp": lambda f, **x: solve_ivp(f, (0, 100), [0.0], HBVM, T, **x).y,
    "odeint": lambda f, **x: odeint(f, [0.0], T, tfirst=True, **x),
    "solve_dde": lambda f, **x: (
        solve_dde(lambda t, y, z: f(t, y), (0, 100), 0.0, [], T, **x).y
    ),
    "ddeint": lambda f, **x: ddeint(lambda Y, t: f(t, Y(t)), lambda t: 0.0, T, **x),
}


def counts(text):
    return {name: int(x) for name, x in re.findall(r"(\w+): (\d+)\.", text)}


@pytest.mark.parametrize("host", HOSTS)
def test_every_host_gives_one_account_and_the_same_result(host, capsys):
    quiet = HOSTS[host](dosed)
    assert capsys.readouterr().out == ""
    assert_array_equal(HOSTS[host](dosed, verbose=True), quiet)
    text = capsys.readouterr().out
    assert text.count("HBVM") == 1 and len(text.splitlines()) == 5
    assert "reached t = 100" in text and "runs as machine code." in text
    # Four doses begin and end, and four days end.
    assert counts(text)["Switches"] == 12
    assert ("round-off" if host in ("solve_ivp", "odeint") else "the tolerance") in text


def test_the_counts_are_those_of_the_result(capsys):
    def stiff(t, y):
        return -1e6 * (y - np.cos(t))

    sol = solve_ivp(stiff, (0, 9), [0.0], HBVM, verbose=True)
    assert counts(capsys.readouterr().out) == {
        "Steps": len(sol.t) - 1,
        "Evaluations": sol.nfev,
        "Jacobians": sol.njev,
        "Switches": 0,
    }


@pytest.mark.parametrize("delayed", [False, True])
def test_an_event_ends_the_account_too(delayed, capsys):
    def event(t, y):
        return t - 25

    event.terminal = True
    options = {"events": event, "verbose": True}
    if delayed:
        sol = solve_dde(lambda t, y, z: dosed(t, y), (0, 1e3), 0.0, [], **options)
    else:
        sol = solve_ivp(dosed, (0, 1e3), [0.0], HBVM, **options)
    text = capsys.readouterr().out
    assert "event" in text.splitlines()[0]
    assert counts(text)["Steps"] == len(sol.t) - 1
    # The step that holds the event ends where the second dose begins.
    assert counts(text)["Switches"] == 4


def test_a_failure_is_told_once(capsys):
    sol = solve_ivp(lambda t, y: y * y, (0, 2), [1.0], HBVM, verbose=True)
    text = capsys.readouterr().out
    assert text.startswith(sol.message) and text.count("Steps:") == 1
    with pytest.warns(ODEintWarning):
        odeint(lambda y, t: y * y, 1, [0, 2], verbose=True)
    assert "blows up" in capsys.readouterr().out
    solve_dde(lambda t, y, z: y * y, (0, 2), 1.0, [], verbose=True)
    assert "blows up" in capsys.readouterr().out


def test_the_line_at_fault_is_shown(capsys):
    calls = []

    def logs(t, y):
        calls.append(t)
        return -y

    def opaque(t, y):
        return hidden(np.negative)(y)

    solve_ivp(logs, (0, 1), [1.0], HBVM, verbose=True)
    text = capsys.readouterr().out
    assert "confirm each step" in text and "calls.append(t)" in text
    assert "`jit=True`" in text.splitlines()[-1]
    solve_ivp(opaque, (0, 1), [1.0], HBVM, verbose=True)
    text = capsys.readouterr().out
    assert "runs in Python" in text and "_call(function, arguments)" in text


def test_the_times_without_round_off_are_told(capsys):
    def fun(t, y):
        slope = np.array([y[1], -np.sin(y[0])])
        return slope.astype(np.float32) if 40 < t < 60 else slope

    solve_ivp(fun, (0, 100), [2.0, 0], HBVM, verbose=True)
    text = capsys.readouterr().out
    times = np.array(re.findall(r"Not from t = (\S+) to (\S+), where", text), float)
    assert "single precision" in text
    assert 39 < times.min() < 45 and 55 < times.max() < 65


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({}, "conserve=False"),
        ({"conserve": False}, "rtol"),
        ({"jit": False}, "jit="),
        ({"max_step": 0.01}, "max_step"),
    ],
)
def test_one_option_is_named(options, advice, capsys):
    solve_ivp(lambda t, y: -y, (0, 1), [1.0], HBVM, verbose=True, **options)
    assert advice in capsys.readouterr().out.splitlines()[-1]
