"""ddeint on scripts that have no classical solution, or that fail."""

import warnings
from functools import partial
from types import ModuleType

import ddeint as original
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hbvm_adapters import ddeint

from ..delay_models import unit_delay

TT = np.linspace(0, 4, 401)


def noisy():
    rng = np.random.default_rng(0)
    return lambda Y, t: -Y(t - 1) + 0.05 * rng.normal()


def noisy_later():
    rng = np.random.default_rng(0)
    return lambda Y, t: -Y(t - 1) + 0.05 * rng.normal() * (t > 2)


def latched_flag():
    state = {"tripped": False}

    def func(Y, t):
        state["tripped"] |= Y(t) > 2.5
        return -1 if state["tripped"] else 1

    return func


def latched_time():
    when = None

    def func(Y, t):
        nonlocal when
        if when is None and Y(t) > 2:
            when = t
        return -1 if when is not None and t > when + 0.5 else 1

    return func


def latched_attribute(kind):
    class Slots:
        __slots__ = ("tripped",)

    owner = {
        "class": type("Flags", (), {}),
        "slot": Slots(),
        "module": ModuleType("flags"),
    }[kind]
    owner.tripped = False

    def func(Y, t):
        owner.tripped |= Y(t) > 2.5
        return -1 if owner.tripped else 1

    return func


class Integrator:
    def __init__(self):
        self.t = self.total = 0.0

    def __call__(self, Y, t):
        self.total += (t - self.t) * Y(t)
        self.t = t
        return -self.total


# Maker of the function, solution, word in the warning.
SCRIPTS = {
    "sign": (lambda: lambda Y, t: -np.sign(Y(t)), np.maximum(1 - TT, 0), "chatters"),
    "pushed against a floor": (
        lambda: lambda Y, t: -2 if Y(t) > 0 else 1,
        np.maximum(1 - 2 * TT, 0),
        "chatters",
    ),
    "noise": (noisy, unit_delay(TT), "noise"),
    "noise later": (noisy_later, unit_delay(TT), "noise"),
    "latched flag": (latched_flag, 2.5 - abs(TT - 1.5), "memory"),
    "latched time": (latched_time, 2.5 - abs(TT - 1.5), "memory"),
    **{
        f"latched {kind}": (
            partial(latched_attribute, kind),
            2.5 - abs(TT - 1.5),
            "memory",
        )
        for kind in ("class", "slot", "module")
    },
    "integrator": (Integrator, np.cos(TT), "memory"),
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_finishes_with_one_warning_and_beats_the_original(name):
    make, exact, word = SCRIPTS[name]
    with pytest.warns(UserWarning, match=word) as caught:
        ours = ddeint(make(), lambda t: 1, TT)[:, 0]
    assert len(caught) == 1
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = original.ddeint(make(), lambda t: 1, TT)[:, 0]
    assert abs(ours - exact).max() < min(0.01, abs(theirs - exact).max())


def test_writes_that_do_not_feed_back_are_harmless_and_kept():
    log, cache, scratch = [], {}, np.zeros(1)

    def func(Y, t, stats):
        stats["calls"] += 1
        log.append(t)
        scratch[0] = -Y(t - 1) * cache.setdefault("rate", 1)
        return scratch

    stats = {"calls": 0}
    assert_allclose(
        ddeint(func, lambda t: 1, TT, (stats,))[:, 0], unit_delay(TT), atol=1e-8
    )
    assert len(log) == stats["calls"] > len(TT)


@pytest.mark.parametrize(
    ("func", "exact", "cause"),
    [
        (lambda Y, t: Y(t) ** 2 / 1.005, lambda t: 1.005 / (1.005 - t), "blows up"),
        (lambda Y, t: np.nan if t > 1.005 else 1, lambda t: 1 + t, "NaN"),
    ],
)
def test_a_failed_run_keeps_its_rows(func, exact, cause):
    with pytest.warns(UserWarning, match=rf"t = 1\.00.*{cause}") as caught:
        result = ddeint(func, lambda t: 1, TT)[:, 0]
    assert len(caught) == 1
    assert_allclose(result[:101], exact(TT[:101]), rtol=1e-5)
    assert np.isnan(result[101:]).all()


@pytest.mark.parametrize("kind", [ValueError, TypeError, ZeroDivisionError])
def test_the_users_exceptions_come_through(kind):
    error = kind("mine")

    def func(Y, t):
        if t > 2:
            raise error
        return -Y(t - 1)

    with pytest.raises(kind) as caught:
        ddeint(func, lambda t: 1, TT)
    assert caught.value is error
