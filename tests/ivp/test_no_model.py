"""A function that stays in Python pays only for what it needs."""

import functools
import math
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from hbvm_adapters import HBVM
from hbvm_adapters.equations.time_use import ignores_time

from ..models import hidden

ROD = 4 * (np.eye(20, k=1) + np.eye(20, k=-1) - 2 * np.eye(20))


def rod(t, u, heat=1.0):
    return ROD @ u + heat * np.eye(20)[0]


def clocked(t, u, heat=1.0):
    return rod(t, u, heat * math.cos(t))


def wrappers(inner):
    """Ways in which scripts and libraries pass the time on."""
    library = types.ModuleType("library")
    library.slope = inner

    class Plant:
        def slope(self, time, u):
            return inner(time, u)

        @staticmethod
        def swapped(u, *, when):
            return inner(when, u)

        def __call__(self, t, u):
            return self.slope(t, u[:].reshape(-1) * 1)

    def twice(t, u):
        first = inner(t, u)
        if first[0] > 0:
            return 0.5 * (first + inner(t, u))
        return first

    plant, more = Plant(), (1.0,)
    return [
        inner,
        lambda t, u: inner(t, u),
        lambda t, u: inner(t, u, *more, **{}),
        lambda t, u: np.asarray(library.slope(t, u, heat=1.0)),
        lambda t, u: plant.swapped(u, when=t),
        functools.partial(lambda f, t, u, heat: f(t, u, heat), inner, heat=1.0),
        plant,
        plant.slope,
        twice,
    ]


def test_the_time_is_followed_into_helpers():
    assert all(map(ignores_time, wrappers(rod)))
    assert not any(map(ignores_time, wrappers(clocked)))


def _rebinds(t, u):
    rod = clocked
    return rod(t, u)


def _recursive(t, u):
    return _recursive(t, u)


@pytest.mark.parametrize(
    "fun",
    [
        lambda t, u: rod(u, t),
        lambda t, u: rod(t, u) * t,
        lambda t, u: rod(0, u, heat=t),
        lambda t, u: rod(0, [t, 1]),
        lambda t, u: rod(*u, t),
        lambda t, u: (rod if u[0] else clocked)(t, u),
        lambda t, u: (clocked if u[0] else rod)(t, u),
        lambda t, u: rod(0, u, t if u[0] else 1),
        lambda t, u: [rod, clocked][1](t, u),
        lambda t, u: [x * t for x in u],
        lambda t, u: eval("t"),
        lambda *both: clocked(*both),
        np.multiply,
        _rebinds,
        _recursive,
    ],
)
def test_any_other_use_of_the_time_counts(fun):
    assert not ignores_time(fun)


@pytest.mark.parametrize("args", [None, (1.0,)])
def test_passing_the_time_on_costs_nothing(args):
    def work(fun):
        options = {"args": args, "jit": False, "conserve": False}
        return solve_ivp(fun, (0, 3600), np.zeros(20), HBVM, **options).nfev

    assert work(lambda t, u, *more: rod(t, u, *more)) == work(rod) < 1500


@pytest.mark.parametrize("jit", ["auto", False])
@pytest.mark.parametrize(("end", "most"), [(1e-5, 30), (-1e-3, 70), (0.02, 200)])
def test_a_short_span_is_one_step_of_low_degree(end, most, jit):
    matrix, y0 = np.array([[0, 1, 0], [-9, -1, 9], [0, 0, -20]]), np.array([1, 2, 1.0])
    t = np.linspace(0, end, 7)
    sol = solve_ivp(hidden(lambda t, y: matrix @ y), (0, end), y0, HBVM, t, jit=jit)
    assert_allclose(sol.y.T, [expm(x * matrix) @ y0 for x in t], rtol=1e-13)
    assert sol.nfev < most


def lag(times, values, t):
    """Solve y' = input - y from 0, for an input that is linear between `times`."""
    bends = np.diff(np.diff(values) / np.diff(times), prepend=0)
    since = np.maximum(t[:, None] - times[:-1], 0)
    return (since + np.expm1(-since)) @ bends - values[0] * np.expm1(-t)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
@pytest.mark.parametrize("count", [50, 400])
@pytest.mark.parametrize("scatter", [0, 0.3])
def test_a_sampled_input_meets_the_tolerance_cheaply(count, scatter, rtol):
    times, t = np.linspace(0, 10, count), np.linspace(0, 10, 333)
    values = 1 + np.sin(times / 5) + scatter * np.sin(1e3 * times**2)

    def fun(t, y):
        return np.interp(t, times, values) - y

    sol = solve_ivp(fun, (0, 10), [0.0], HBVM, t, rtol=rtol, jit=False)
    assert_allclose(sol.y[0], lag(times, values, t), rtol=3 * rtol, atol=rtol)
    assert sol.nfev < 60 * solve_ivp(fun, (0, 10), [0.0], rtol=rtol).nfev


@pytest.mark.parametrize("size", [1, 1e-4])
def test_a_few_corners_are_located_to_round_off(size):
    times, t = np.array([0, 2.3, 5.1, 8.7, 12]), np.linspace(0, 12, 333)
    values = 1 + size * np.array([0, 1, -1, 2, 0])
    sol = solve_ivp(
        lambda t, y: np.interp(t, times, values) - y, (0, 12), [0], HBVM, t, jit=False
    )
    assert_allclose(sol.y[0], lag(times, values, t), rtol=0, atol=1e-12)
    assert sol.nfev < 6000


@pytest.mark.parametrize(
    ("rate", "jac", "most"), [(1e3, True, 600), (1e7, False, 2000)]
)
def test_a_run_that_rk45_would_not_serve_hardly_probes_for_pulses(rate, jac, most):
    def fun(t, y):
        return -rate * (y - math.exp(-t)) - math.exp(-t)

    options = {"jac": [[-rate]] if jac else None, "jit": False, "conserve": False}
    sol = solve_ivp(fun, (0, 10), [1.0], HBVM, **options)
    assert_allclose(sol.y[0], np.exp(-sol.t), rtol=1e-3, atol=1e-6)
    assert sol.nfev < most
