"""ddeint on scripts that have no classical solution, or that fail."""

import decimal
import importlib.util
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import ModuleType

import ddeint as original
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import newton
from scipy.special import lambertw

from hbvm_adapters import ddeint

from ..delay_models import unit_delay

pytestmark = pytest.mark.usefixtures("both_ways")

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


@pytest.mark.parametrize(
    ("func", "exact"),
    [
        (lambda Y, t: -np.sign(Y(t)), np.maximum(1 - TT, 0)),
        (lambda Y, t: -2 if Y(t) > 0 else 1, np.maximum(1 - 2 * TT, 0)),
        (lambda Y, t: -np.sign(Y(t)) + 0.5 * Y(t - 5), np.maximum(1 - TT / 2, 0)),
    ],
)
def test_a_relay_slides_if_it_is_traced(func, exact, both_ways):
    if both_ways:
        assert_allclose(ddeint(func, lambda t: 1, TT)[:, 0], exact, atol=1e-7)
        return
    with pytest.warns(UserWarning, match="chatters") as caught:
        assert_allclose(ddeint(func, lambda t: 1, TT)[:, 0], exact, atol=2e-3)
    assert len(caught) == 1


LATCH = """
class Tank:
    full = False

    def rhs(self, Y, t):
        if Y(t) >= 50:
            self.full = True
        return -Y(t) / 5 if self.full else 1
"""


@pytest.mark.parametrize("folder", ["models", "site-packages"])
def test_a_latch_is_right_wherever_its_class_lives(folder, tmp_path):
    (tmp_path / folder).mkdir()
    (path := tmp_path / folder / "tanks.py").write_text(LATCH)
    spec = importlib.util.spec_from_file_location("tanks", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    tt = np.linspace(0, 100, 1001)
    with pytest.warns(UserWarning, match="memory"):
        y = ddeint(module.Tank().rhs, lambda t: 0, tt)[:, 0]
    exact = np.where(tt < 50, tt, 50 * np.exp(10 - tt / 5))
    assert y[400] == pytest.approx(40, abs=1e-10)
    assert_allclose(y, exact, atol=0.2)


def test_memory_that_no_trace_shows_is_named_when_it_acts():
    state = {"tripped": False}

    def func(Y, t):
        y = float(decimal.Decimal(Y(t)))
        state["tripped"] |= y > 2.5
        return -1 if state["tripped"] else 1

    with pytest.warns(UserWarning, match="cannot be trusted.*part of the state"):
        ddeint(func, lambda t: 1, TT)


def test_threads_share_a_model_that_keeps_their_results():
    class Sweep:
        def __init__(self):
            self.results, self.calls = {}, []

        def rhs(self, Y, t, a):
            return -a * Y(t - 1)

        def counted(self, Y, t, a):
            self.calls.append(a)
            return self.rhs(Y, t, a)

        def run(self, i):
            func = self.rhs if i % 4 else self.counted
            self.results[i] = ddeint(func, lambda t: 1, [0, 2], (i / 100,))[-1, 0]

    sweep, a = Sweep(), np.arange(100) / 100
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(sweep.run, range(100)))
    found = [sweep.results[i] for i in range(100)]
    assert_allclose(found, 1 - 2 * a + a * a / 2, atol=1e-8)
    assert set(sweep.calls) == set(a[::4])


def test_a_log_that_is_opened_on_the_first_call_keeps_every_line(tmp_path, both_ways):
    class Logged:
        file, calls = None, 0

        def __call__(self, Y, t):
            if self.file is None:
                self.file = open(tmp_path / "log", "w")  # noqa: SIM115
            self.calls += 1
            self.file.write(f"{t}\n")
            return -Y(t - 1)

    model = Logged()
    assert_allclose(ddeint(model, lambda t: 1, TT)[:, 0], unit_delay(TT), atol=1e-8)
    model.file.close()
    assert len((tmp_path / "log").read_text().split()) == model.calls
    # Compiled, it is called four times on each step, and each delay takes a step.
    assert model.calls > (16 if both_ways else len(TT))


def test_a_pendulum_that_runs_away(both_ways):
    def pendulum(Y, t):
        x, v = Y(t)
        return [v, 100 * np.sin(x) - 300 * Y(t - 0.01)[0]]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        y = ddeint(pendulum, lambda t: [0.1, 0], np.linspace(0, 20, 2001))
    assert ["runs away" in str(x.message) for x in caught] == [True] * (not both_ways)
    # Far out the sine is negligible, and the growth is that of a root of
    # λ² + 300 exp(-0.01 λ).
    root = newton(lambda z: z * z + 300 * np.exp(-0.01 * z), 17j)
    energy = np.log(np.hypot(y[:, 0], y[:, 1] / abs(root)))
    assert (energy[-1] - energy[-501]) / 5 == pytest.approx(root.real, rel=0.05)


def test_a_frequency_that_grows_without_end_is_given_bounded_work():
    def func(Y, t):
        return [Y(t - 0.1)[0], Y(t)[0] * np.cos(Y(t)[0])]

    with pytest.warns(UserWarning, match="runs away"):
        y = ddeint(func, lambda t: [1, 0], np.linspace(0, 40, 401))
    assert np.log(y[-1, 0] / y[-11, 0]) == pytest.approx(lambertw(0.1).real / 0.1, 1e-4)


@pytest.mark.parametrize("first", [None, 0.0])
def test_a_value_that_is_kept_but_never_read_is_harmless(first):
    kept = {"last": first}

    def func(Y, t):
        if Y(t) < 0:
            kept["last"] = Y(t)
        return -Y(t - 1)

    assert_allclose(ddeint(func, lambda t: 1, TT)[:, 0], unit_delay(TT), atol=1e-8)


def test_a_history_that_draws_noise():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="noise"):
        y = ddeint(lambda Y, t: -Y(t - 1), lambda t: 1 + 1e-3 * rng.normal(), TT)
    assert_allclose(y[:, 0], unit_delay(TT), atol=5e-3)


def test_writes_that_do_not_feed_back_are_harmless_and_kept(both_ways):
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
    assert len(log) == stats["calls"] > (16 if both_ways else len(TT))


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
