"""The user's function is the truth, and its machine code only a model of it."""

import copy
import functools
import logging
import warnings

import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad, solve_ivp

from hbvm_adapters import HBVM, ddeint, solve_dde
from hbvm_adapters.compiler.graph.demand import demands
from hbvm_adapters.compiler.graph.kernel import Code, Kernel
from hbvm_adapters.compiler.graph.nodes import ONE, TIME
from hbvm_adapters.equations.function import Function
from hbvm_adapters.equations.model import Model

from .. import models

LOGGER = logging.getLogger("model")


def dosed(t, y):
    return 100.0 * (8 < t % 24 < 8.1) - 0.1 * y


def friction(t, y):
    return np.array([y[1], -y[0] - 0.3 * np.sign(y[1])])


def stiff(t, y):
    return np.array([-1e5 * (y[0] - np.cos(t)), y[0] - y[1]])


PROBLEMS = {
    "pendulum": (models.PENDULUM.fun, 30, [2.0, 0.0]),
    "doses": (dosed, 240, [0.0]),
    "friction": (friction, 20, [2.0, 0.0]),
    "stiff": (stiff, 10, [0.0, 1.0]),
    "complex": (lambda t, y: 1j * abs(y) ** 2 * y, 10, [1 + 0.5j]),
}


class Helper:
    def __init__(self, value):
        self.value = value


class Effects:
    def __init__(self, fun, y0):
        self.fun, self.work, self.calls, self.log = fun, np.array(y0), 0, []

    def logs(self, t, y):
        LOGGER.debug("t = %s, y = %s", t, y)
        return self.fun(t, y)

    def counts(self, t, y):
        self.calls += 1
        return self.fun(t, y)

    def appends(self, t, y):
        self.log.append((t, y))
        return self.fun(t, y)

    def fills(self, t, y):
        self.work[:] = self.fun(t, y)
        return self.work

    def stores(self, t, y):
        self.last = self.fun(t, y)
        return self.last

    def builds(self, t, y):
        return Helper(self.fun(t, y)).value


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    "effect", ["logs", "counts", "appends", "fills", "stores", "builds"]
)
def test_a_function_with_effects_gets_the_steps_of_its_pure_twin(name, effect):
    fun, end, y0 = PROBLEMS[name]
    twin = solve_ivp(fun, (0, end), y0, HBVM)
    sol = solve_ivp(getattr(Effects(fun, y0), effect), (0, end), y0, HBVM)
    assert_array_equal(sol.t, twin.t)
    assert_array_equal(sol.y, twin.y)


@given(
    name=st.sampled_from(sorted(PROBLEMS)),
    options=st.fixed_dictionaries(
        {},
        optional={
            "dense_output": st.just(True),
            "max_step": st.just(0.7),
            "rtol": st.just(1e-10),
        },
    ),
    share=st.floats(0.1, 2),
)
def test_it_is_called_in_order_on_the_solution_and_never_ahead(name, options, share):
    fun, end, y0 = PROBLEMS[name]
    model, latest = Effects(fun, y0), []

    def event(t, y):
        latest.append(model.log[-1][0])
        return t - share * end

    event.terminal = True
    sol = solve_ivp(model.appends, (0, end), y0, HBVM, events=event, **options)
    twin = solve_ivp(fun, (0, end), y0, HBVM, **options | {"dense_output": True})
    times, states = map(np.array, zip(*model.log, strict=True))
    steps = len(sol.t) - 1
    assert 4 * steps < sol.nfev == len(times) < 5 * steps + 20
    assert np.diff(times).min() >= 0
    assert_allclose(states.T, twin.sol(times), atol=1e-6)
    # An event finds what the function has stored at the end of the step.
    assert_allclose(np.unique(latest), twin.t[: steps + 1], atol=1e-11)


def test_a_pure_function_is_seldom_called(monkeypatch):
    calls, slopes = [], Function.slopes
    monkeypatch.setattr(
        Function, "slopes", lambda self, t, y: calls.extend(t) or slopes(self, t, y)
    )
    sol = solve_ivp(dosed, (0, 24_000), [0.0], HBVM)
    assert 0 < len(calls) < 0.05 * len(sol.t)
    assert any(8 < t < 8.1 for t in calls)


def pulse(s, x):
    return np.exp(-s) * np.sin(3 * s + x) / (2 + x**2) + abs(x - 2) * np.sqrt(1 + s)


def windowed(t, y):
    return [pulse(t - 50, y[1]) if 50 < t < 50.01 else 0.0, y[2], -np.sin(y[1])]


def replace_model(monkeypatch, fun, change):
    """Change the models of one function only, since the solver traces its own too."""
    trace = Model._trace

    def changed(model):
        return change(trace(model)) if model.function.fun is fun else trace(model)

    monkeypatch.setattr(Model, "_trace", changed)


def corrupt(monkeypatch, fun, which):
    """Change an operand of one operation in the window; say how many there are."""
    count = []

    def corrupted(traced):
        traced = copy.copy(traced)
        graph = traced.kernel.graph
        graph = graph._replace(nodes=graph.needed(graph.outputs, graph.failure))
        needs, nodes = demands(graph), list(graph.nodes)
        inside = [j for j, node in enumerate(nodes) if needs[node.first]]
        inside = [j for j in inside if nodes[j].op not in ("lt", "le", "and", "not")]
        count.append(len(inside))
        first, *others = nodes[inside[which]].operands
        operands = ONE if first == TIME else TIME, *others
        nodes[inside[which]] = nodes[inside[which]]._replace(operands=operands)
        code = Code(graph._replace(nodes=tuple(nodes)))
        traced.kernel = Kernel(code, traced.kernel.numbers)
        return traced

    replace_model(monkeypatch, fun, corrupted)
    return count


@pytest.mark.parametrize("effects", [False, True])
def test_no_corrupted_operation_reaches_the_result(effects):
    y0 = [0.0, 1.0, 0.0]
    fun = Effects(windowed, y0).counts if effects else windowed
    pendulum = solve_ivp(
        windowed, (0, 51), y0, "DOP853", rtol=1e-13, atol=1e-13, dense_output=True
    ).sol
    exact = quad(lambda s: pulse(s, pendulum(50 + s)[1]), 0, 0.01)[0]
    which, count = 0, [1]
    while which < count[0]:
        with pytest.MonkeyPatch.context() as patch:
            count = corrupt(patch, fun, which)
            sol = solve_ivp(fun, (0, 60), y0, HBVM)
        assert sol.y[0, -1] == pytest.approx(exact, rel=1e-9)
        which += 1
    assert which > 12


def test_a_corrupted_model_is_refused_by_jit_true(monkeypatch):
    corrupt(monkeypatch, windowed, -1)
    with pytest.raises(ValueError, match="as written it gives"):
        solve_ivp(windowed, (0, 60), [0.0, 1.0, 0.0], HBVM, jit=True)


def stale(value):
    """Return a function that gives `value`, and whose source says that it gives 2."""
    numba = pytest.importorskip("numba")
    names = {"rate": value}
    frozen = numba.njit(eval("lambda: rate", names))
    frozen()
    names["rate"] = 2.0
    return frozen


def test_later_pulses_are_found_after_the_model_has_proved_wrong():
    rate = stale(1.0)
    sol = solve_ivp(
        lambda t, y: [rate() if t % 100 > 99.99 else 0.0], (0, 1000.5), [0.0], HBVM
    )
    assert sol.y[0, -1] == pytest.approx(0.1, rel=1e-9)


def test_a_model_that_fails_where_the_function_does_not():
    rate = stale(0.0)
    sol = solve_ivp(
        lambda t, y: [np.sqrt(1 - rate()) if 5 < t < 7 else 0.0], (0, 9), [0.0], HBVM
    )
    assert sol.y[0, -1] == pytest.approx(2)


def test_a_wrong_force_is_seen_while_the_model_sticks():
    mu = stale(0.5)
    sol = solve_ivp(lambda t, y: 1 - mu() * np.sign(y), (0, 2), [0.0], HBVM)
    assert sol.y[0, -1] == pytest.approx(1)


@pytest.mark.parametrize(
    "shape",
    [
        lambda u, t, y: u(y) if 5 < t < 7 else 0.0,
        lambda u, t, y: (t > 5) * (t < 7) * u(y),
        lambda u, t, y: u(y) * (t < 7) * (t > 5),
        lambda u, t, y: np.where(abs(t - 6) < 1, u(y), 0),
        lambda u, t, y: max(0, 1 - abs(t - 6)) * 2 * u(y),
    ],
)
@pytest.mark.parametrize("fixed_step", [None, 0.25])
def test_a_side_counts_as_taken_only_where_it_shows(shape, fixed_step, monkeypatch):
    def inner(scale):
        return lambda t, y: [shape(lambda y: scale if y[1] > 0 else 0.5, t, y), 0]

    # The model is of another function, and claims to be exact.
    wrong = HBVM(inner(3.0), 0, [0.0, 1], 1)._model.traced
    replace_model(monkeypatch, fun := inner(1.0), lambda _: wrong)
    sol = solve_ivp(fun, (0, 100), [0.0, 1], HBVM, fixed_step=fixed_step)
    assert sol.y[0, -1] == pytest.approx(2)


def test_a_new_trace_is_tried_before_the_function_itself():
    rates = {"k": 1.0}
    rate = functools.cache(lambda: rates["k"])
    solver = HBVM(lambda t, y: [rate()], 0, [0.0], 99, max_step=1)
    for _ in range(20):
        solver.step()
    t, y, rates["k"], before = solver.t, solver.y[0], 5.0, solver.nfev
    rate.cache_clear()
    for _ in range(20):
        solver.step()
    assert solver.y[0] - y == pytest.approx(5 * (solver.t - t))
    assert solver.nfev - before < 100


@pytest.mark.parametrize("n", [3, 5, 12])
@pytest.mark.parametrize("start", [0.0, 1e6])
def test_rounding_is_no_disagreement(n, start):
    k = np.arange(n)
    mass = n - np.maximum.outer(k, k)

    def fun(t, y):
        x = y[:n] - start
        return np.concatenate([y[n:], np.linalg.solve(mass, n - k - x - y[n:])])

    y0 = np.append(np.full(n, start), np.zeros(n))
    sol = solve_ivp(fun, (0, 20), y0, HBVM, jit=True)
    reference = solve_ivp(fun, (0, 20), y0, "DOP853", rtol=1e-13, atol=1e-12)
    assert_allclose(sol.y[:, -1], reference.y[:, -1], rtol=0, atol=1e-6)


def test_exceptions_come_through_and_the_run_can_go_on():
    class Full(list):
        def append(self, t):
            if len(self) == 50 and not hasattr(self, "said"):
                self.said = True
                raise OSError("disk full")
            super().append(t)

    log = Full()

    def fun(t, y):
        log.append(t)
        return [y[1], -y[0]]

    solver = HBVM(fun, 0, [1.0, 0], 100)
    with pytest.raises(OSError, match="disk full"):
        while True:
            solver.step()
    while solver.status == "running":
        solver.step()
    assert solver.y[0] == pytest.approx(np.cos(100), abs=1e-12)


def test_warnings_come_through():
    def fun(t, y):
        if 5 < t < 5.5:
            warnings.warn("in the window", stacklevel=1)
        return -y

    with pytest.warns(UserWarning, match="in the window"):
        solve_ivp(fun, (0, 9), [1.0], HBVM)


@pytest.mark.parametrize("logs", [False, True])
@pytest.mark.parametrize(
    ("errstate", "unused", "error", "warning"),
    [
        (np.errstate, np.log, FloatingPointError, RuntimeWarning),
        (
            scipy.special.errstate,
            scipy.special.erfinv,
            scipy.special.SpecialFunctionError,
            scipy.special.SpecialFunctionWarning,
        ),
    ],
)
def test_errstate_is_heeded(errstate, unused, error, warning, logs):
    def pure(t, y):
        return np.where(t < 1, unused(1 - t + 0 * y), 0) if t > 0.5 else 0 * y

    fun = Effects(pure, [1.0]).logs if logs else pure
    with errstate(all="raise"):
        assert solve_ivp(fun, (0, 0.9), [1.0], HBVM).success
        with pytest.raises(error):
            solve_ivp(fun, (0, 3), [1.0], HBVM)
    if logs:
        with errstate(all="warn"), pytest.warns(warning):
            solve_ivp(fun, (0, 3), [1.0], HBVM)


def test_delay_equations_that_log_get_the_steps_of_their_pure_twins():
    log = []

    def pure(t, y, z):
        return dosed(t, z[0])

    def logged(t, y, z):
        log.append(t)
        return pure(t, y, z)

    twin, sol = (solve_dde(f, (0, 100), 0.0, [1.5]) for f in (pure, logged))
    assert_array_equal(sol.y, twin.y)
    assert 4 * (len(sol.t) - 1) < sol.nfev == len(log) < 6 * len(sol.t)
    assert np.diff(log).min() >= 0
    twin, sol = (
        ddeint(lambda Y, t, f=f: f(t, Y(t), [Y(t - 1.5)]), lambda t: 0, [0, 50, 100])
        for f in (pure, logged)
    )
    assert_array_equal(sol, twin)


def test_wrong_histories_and_delays_are_seen():
    one = stale(1.0)
    # y' = -y(t - 1) from y = 1 has y(2) = -1/2.
    sol = solve_dde(lambda t, y, z: -z[0], (0, 2), 1.0, [lambda t, y: one()])
    assert sol.y[0, -1] == pytest.approx(-0.5, abs=1e-3)
    sol = solve_dde(lambda t, y, z: -z[0], (0, 2), lambda t: one() + 0 * t, [1.0])
    assert sol.y[0, -1] == pytest.approx(-0.5, abs=1e-3)
    y = ddeint(lambda Y, t: -Y(t - one()), lambda t: one(), [0, 1, 2])
    assert y[-1, 0] == pytest.approx(-0.5)
