"""`odeint`: SciPy's conventions, and SciPy's own tests of them."""

import inspect
from functools import partial

import numpy as np
import pytest
import scipy.integrate
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import ODEintWarning

import hbvm_adapters

from ..models import hidden


@pytest.fixture(params=["auto", False], ids=["compiled", "python"])
def odeint(request):
    return partial(hbvm_adapters.odeint, jit=request.param)


def spring(y, t, w=1.0):
    return [y[1], -w * w * y[0]]


@pytest.mark.parametrize(
    "name",
    [
        "test_odeint_trivial_time",
        "test_odeint_banded_jacobian",
        "test_odeint_errors",
        "test_odeint_bad_shapes",
        "test_repeated_t_values",
        "TestOdeint",
    ],
)
def test_scipys_own(name, odeint, monkeypatch):
    module = pytest.importorskip("scipy.integrate.tests.test_integrate")
    monkeypatch.setattr(module, "odeint", odeint)
    test = getattr(module, name)
    (test().test_odeint if inspect.isclass(test) else test)()


def test_the_signature_is_scipys():
    ours, theirs = (
        [
            (p.name, p.default)
            for p in inspect.signature(f).parameters.values()
            if p.kind is not p.KEYWORD_ONLY
        ]
        for f in (hbvm_adapters.odeint, scipy.integrate.odeint)
    )
    assert ours == theirs


@given(
    gaps=st.lists(st.sampled_from([0, 1e-9, 0.01, 0.3, 7, 90]), max_size=30),
    sign=st.sampled_from([1, -1]),
    tcrit=st.none() | st.lists(st.floats(-50, 50), max_size=3),
    modelled=st.booleans(),
)
def test_any_times(gaps, sign, tcrit, modelled):
    t = sign * np.cumsum([0, *gaps])
    fun = spring if modelled else hidden(spring)
    y = hbvm_adapters.odeint(fun, [1, 0], t, (2.0,), tcrit=tcrit)
    assert y.shape == (len(t), 2) and y.flags.c_contiguous
    assert_allclose(y[:, 0], np.cos(2 * t), atol=1e-11)


def test_complex_states_and_time_first(odeint):
    t = np.linspace(0, 9, 50)
    y = odeint(lambda t, y: 1j * t * y, 1 + 0j, t, tfirst=True)
    assert_allclose(y[:, 0], np.exp(0.5j * t**2), atol=1e-12)


def test_steps_end_on_critical_times(odeint):
    pulse = hidden(lambda y, t: 1e3 * (70 < t < 70.001))
    y = odeint(pulse, 0, [0, 100], tcrit=[70.001, 70, 1e3])
    assert y[-1, 0] == pytest.approx(1)


def test_the_first_and_the_longest_step(odeint):
    t = [0, -1e-3, -5]
    _, info = odeint(spring, [1, 0], t, h0=-0.01, hmax=0.25, full_output=True)
    assert info["hu"][0] == pytest.approx(-0.01)
    assert -0.25 <= info["hu"][1] < 0
    assert info["nst"][1] > 20


def test_full_output(odeint):
    def fun(y, t):
        return -(1 + 1e6 * (t > 5)) * (y - np.cos(t))

    t = np.linspace(0, 10, 21)
    _, info = odeint(fun, 1.0, t, full_output=True)
    assert info.pop("message") == "Integration successful."
    assert {key: x.shape for key, x in info.items()} == dict.fromkeys(
        ["hu", "tcur", "tsw", "nst", "nfe", "nje", "nqu", "mused"], (20,)
    )
    assert ((info["tcur"] - info["hu"] <= t[1:]) & (t[1:] <= info["tcur"])).all()
    for key in ("nst", "nfe", "nje"):
        assert np.diff(info[key]).min() >= 0 < info[key][-1]
    assert_array_equal(info["mused"][[0, -1]], [1, 2])
    assert info["tsw"][0] == 0 and 4 < info["tsw"][-1] < 6


def test_a_failure_warns_and_leaves_nan(odeint):
    with pytest.warns(ODEintWarning, match="blows up") as caught:
        y, info = odeint(lambda y, t: y * y, 1, [0, 0.5, 2, 3], full_output=True)
    assert caught[0].filename == __file__
    assert_allclose(y[:, 0], [1, 2, np.nan, np.nan])
    assert "blows up" in info["message"]
    assert info["tcur"][-1] == pytest.approx(1)


def test_mxstep_limits_the_steps_between_two_outputs(odeint):
    t = [*range(30), 1e4, 1e4 + 1]
    with pytest.warns(ODEintWarning, match="Excess work.* follow t = 29"):
        y = odeint(spring, [1, 0], t, mxstep=5)
    assert_allclose(y[:, 0], [*np.cos(t[:30]), np.nan, np.nan], atol=1e-12)


def test_printmessg_reports_success_and_lsodas_tuning_is_ignored():
    tuning = {"hmin": 9.0, "ixpr": 1, "mxhnil": 1, "mxordn": 1, "mxords": 1}
    with pytest.warns(ODEintWarning, match="successful"):
        y = hbvm_adapters.odeint(spring, [1, 0], [0, 1], printmessg=True, **tuning)
    assert_array_equal(y, hbvm_adapters.odeint(spring, [1, 0], [0, 1]))


def test_a_band_alone_makes_the_jacobian_sparse(odeint):
    n = 300
    u0 = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))

    def heat(u, t):
        return np.diff(u, 2, prepend=0, append=0) * (n + 1) ** 2

    u, info = odeint(heat, u0, [0, 0.1], ml=1, mu=1, full_output=True)
    rate = (2 * (n + 1) * np.sin(0.5 * np.pi / (n + 1))) ** 2
    assert_allclose(u[-1], np.exp(-0.1 * rate) * u0, atol=1e-9)
    assert info["nje"][-1] > 0


@pytest.mark.parametrize(
    ("name", "value"),
    [("args", 2.0), ("t", [0, np.nan]), ("hmax", -1.0), ("tcrit", "x"), ("rtol", -1)],
)
def test_bad_input_is_named(name, value):
    arguments = {"func": spring, "y0": [1, 0], "t": [0, 1], name: value}
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        hbvm_adapters.odeint(**arguments)
