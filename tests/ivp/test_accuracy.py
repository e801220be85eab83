import functools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM

from ..models import kepler_orbit, oscillator
from .detest import DETEST

pytestmark = pytest.mark.usefixtures("jit")
TOLERANCES = [1e-3, 1e-6, 1e-9, 1e-12]


def _pulse(t):
    return np.exp(-t) + 20 * (
        np.exp(np.minimum(1.05 - t, 0)) - np.exp(np.minimum(1 - t, 0))
    )


def _bouncing(t):
    u = (t + 2) % 4 - 2
    near = abs(u) < 1
    return [
        np.where(near, 1 - u * u, (abs(u) - 2) ** 2 - 1) / 2,
        np.where(near, -u, u - 2 * np.sign(u)),
    ]


# Function, end of the span, solution, options.
CLOSED_FORMS = {
    "decay": (lambda t, y: -y, 10, lambda t: [np.exp(-t)], {}),
    "logistic": (
        lambda t, y: y * (1 - y),
        20,
        lambda t: [1 / (1 + 99 * np.exp(-t))],
        {},
    ),
    "oscillator": (oscillator, 30, lambda t: [np.cos(t), -np.sin(t)], {}),
    "runge": (
        lambda t, y: -50 * (t - 1) * y * y,
        2,
        lambda t: [1 / (1 + 25 * (t - 1) ** 2)],
        {},
    ),
    "root": (lambda t, y: [1.5 * np.sqrt(t)], 2, lambda t: [t**1.5], {}),
    "pulse": (
        lambda t, y: -y + 20 * (1 < t < 1.05),
        3,
        lambda t: [_pulse(t)],
        {"max_step": 0.02},
    ),
    "square wave": (
        lambda t, y: [1 - 2 * (t % 2 >= 1)],
        30,
        lambda t: [1 - abs(t % 2 - 1)],
        {"max_step": 0.9},
    ),
    "weak jump": (
        lambda t, y: [np.cos(t) + 1e-5 * (t > 2.2)],
        6,
        lambda t: [np.sin(t) + 1e-5 * np.maximum(t - 2.2, 0)],
        {},
    ),
    "corners": (
        lambda t, y: [abs(np.sin(t))],
        20,
        lambda t: [2 * (t // np.pi) + 1 - np.cos(t % np.pi)],
        {},
    ),
    "switching force": (lambda t, y: [y[1], -np.sign(y[0])], 12, _bouncing, {}),
    "floor": (
        lambda t, y: [-1.0 * (y[0] > 0)],
        3,
        lambda t: [np.maximum(0.7 - t, 0)],
        {},
    ),
    "stiff": (
        lambda t, y: -1e7 * (y - np.cos(t)) - np.sin(t),
        10,
        lambda t: [np.cos(t)],
        {},
    ),
}


def in_tolerances(values, exact, tol):
    exact = np.asarray(exact)
    return (
        abs(values - exact) / (tol + tol * abs(exact).max(axis=1, keepdims=True))
    ).max()


@pytest.mark.parametrize("conserve", [True, False])
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_tolerance_holds_everywhere(name, conserve):
    fun, t_end, exact, options = CLOSED_FORMS[name]
    t = np.linspace(0, t_end, 1999)
    for tol in TOLERANCES:
        y0 = np.array(exact(t))[:, 0]
        sol = solve_ivp(
            fun,
            (0, t_end),
            y0,
            HBVM,
            t,
            rtol=tol,
            atol=tol,
            conserve=conserve,
            **options,
        )
        assert sol.success
        assert in_tolerances(sol.y, exact(t), tol) < 10


@pytest.mark.parametrize("tol", [1e-3, 1e-4])
def test_a_switch_is_found_wherever_it_falls_in_a_step(tol):
    fun = CLOSED_FORMS["switching force"][0]
    for start in np.linspace(0, 0.95, 40):
        t = np.linspace(start, start + 12, 99)
        exact = np.array(_bouncing(t))
        sol = solve_ivp(fun, t[[0, -1]], exact[:, 0], HBVM, t, rtol=tol, atol=tol)
        assert in_tolerances(sol.y, exact, tol) < 5


@functools.cache
def detest_solution(name):
    (fun, y0), t = DETEST[name], np.linspace(0, 20, 101)
    if name[0] == "D":
        return t, kepler_orbit(0.2 * int(name[1]) - 0.1, t)
    options = {"rtol": 3e-14, "atol": 1e-15, "max_step": 0.02}
    return t, solve_ivp(fun, (0, 20), y0, "DOP853", t, **options).y


@pytest.mark.parametrize("name", DETEST)
def test_detest(name):
    (fun, y0), (t, exact) = DETEST[name], detest_solution(name)
    for tol in TOLERANCES:
        sol = solve_ivp(fun, (0, 20), y0, HBVM, t, rtol=tol, atol=tol)
        assert in_tolerances(sol.y, exact, tol) < 10


@pytest.mark.parametrize("tol", [1.0, 1e-1, *TOLERANCES])
@pytest.mark.parametrize("conserve", [True, False])
def test_every_crossing_of_an_oscillation_is_found(tol, conserve):
    sol = solve_ivp(
        oscillator,
        (0, 100 * np.pi),
        [1.0, 0],
        HBVM,
        events=lambda t, y: y[0],
        rtol=tol,
        atol=tol,
        conserve=conserve,
    )
    assert len(sol.t_events[0]) == 100
    if conserve:
        assert abs(sol.t_events[0] - np.pi * np.arange(0.5, 100)).max() < 10 * tol


@pytest.mark.parametrize(
    ("k", "s"), [(1, 1), (3, 1), (2, 2), (3, 2), (4, 4), (5, 4), (16, 4)]
)
@pytest.mark.parametrize("quadrature", ["gauss", "lobatto"])
def test_given_k_and_s_control_their_error(k, s, quadrature):
    t = np.linspace(0, 2, 500)
    k += quadrature == "lobatto"
    sol = solve_ivp(
        oscillator,
        (0, 2),
        [1.0, 0],
        HBVM,
        t,
        k=k,
        s=s,
        quadrature=quadrature,
        rtol=1e-4,
        atol=1e-4,
    )
    error = in_tolerances(sol.y, [np.cos(t), -np.sin(t)], 1e-4)
    assert 0.01 < error < (10 if s > 1 else 50)


@pytest.mark.parametrize(("s", "periods"), [(24, 2), (32, 3.2)])
def test_spectral_steps_span_several_periods(s, periods):
    from scipy.special import ellipj

    # Duffing's oscillator, whose solution is sn(wt | m).
    w, m = 500.0, 1e-6
    h = periods * 2 * np.pi / w

    def fun(t, y):
        return [y[1], w * w * (2 * m * y[0] ** 3 - (1 + m) * y[0])]

    sol = solve_ivp(fun, (0, 50 * h), [0, w], HBVM, s=s, fixed_step=h)
    assert abs(sol.y[0] - ellipj(w * sol.t, m)[0]).max() < 2e-12
    adaptive = solve_ivp(fun, (0, 50 * h), [0, w], HBVM, s=32, rtol=1e-9, atol=1e-9)
    assert np.diff(adaptive.t).max() > 2 * 2 * np.pi / w
    assert abs(adaptive.y[0] - ellipj(w * adaptive.t, m)[0]).max() < 1e-11
