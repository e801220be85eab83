"""Functions for `solve_ivp` and `solve_dde` that are written with JAX."""

import copy
import logging
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM, solve_dde
from hbvm_adapters.compiler import Untraceable

from ..compiler.helpers import TIMES, assert_agrees, cases, compiled, states

MATRIX = np.sin(np.arange(16.0)).reshape(4, 4)
KEY = jax.random.key(0)
GRADIENT = jax.grad(lambda y: (y**4).sum())
CALLS = 0


@cases(
    lambda t, y: jnp.tanh(jnp.asarray(MATRIX) @ y) + jax.nn.relu(y).at[0].set(t),
    lambda t, y: jax.random.normal(KEY, (4,)) - y,
    lambda t, y: [y[1], -jnp.sin(y[0]), *(v for v in y[2:])],
    lambda t, y: GRADIENT(y),
    jax.jit(lambda t, y: jax.lax.cond(t > 1, lambda: 2 * y, lambda: MATRIX @ y)),
)
def test_a_pure_function_is_exact_in_double_precision(fun):
    function = assert_agrees(fun)
    assert function.exact and function.unchanged()
    assert jnp.ones(1).dtype == jnp.float32


def test_complex_states():
    assert_agrees(lambda t, y: jnp.exp(1j * t) * y, 2, complex)


@pytest.mark.parametrize("strict", [False, True])
def test_no_tracer_is_left_and_changes_are_seen(strict, capsys, caplog):
    box, count = SimpleNamespace(rate=2.0, calls=[], last=None, n=0), 0
    log, before = logging.getLogger("a model"), CALLS

    def fun(t, y):
        global CALLS
        nonlocal count
        slope = box.rate * jnp.abs(y)
        box.calls.append(t)
        box.last, box.n, count, CALLS = y, box.n + 1, count + 1, CALLS + 1
        print(t)
        log.warning("%s", t)
        return slope

    function = compiled(fun, strict=strict)
    assert np.array_equal(function.slopes(TIMES, states(4)), 2 * abs(states(4)))
    assert vars(box) == {"rate": 2.0, "calls": [], "last": None, "n": 0}
    assert (count, CALLS, capsys.readouterr().out, caplog.text) == (0, before, "", "")
    assert function.exact == strict
    fun(0.0, np.ones(4))
    assert function.unchanged()
    box.rate = 3.0
    assert not (function.exact and function.unchanged())


def test_a_module_of_equinox():
    layer, gain = eqx.nn.Linear(4, 4, key=KEY), [1.0]
    function = assert_agrees(lambda t, y: layer(y) * gain[0], strict=True)
    assert function.unchanged()
    gain[0] = 2.0
    assert not function.unchanged()


def test_what_jax_cannot_trace_shows_the_line():
    with pytest.raises(Untraceable, match=r"(?s)if t > 1 else y.*JAX raises"):
        compiled(lambda t, y: jnp.sin(y) if t > 1 else y, strict=True)


class Decay:
    def __init__(self):
        self.rate, self.times = 1.0, []

    def slope(self, t, y):
        self.times.append(t)
        return -self.rate * jnp.asarray(y)


def test_a_log_lies_on_the_solution():
    model = Decay()
    sol = solve_ivp(model.slope, (0, 5), [1.0], HBVM)
    assert_allclose(sol.y[0], np.exp(-sol.t), rtol=1e-12)
    assert all(isinstance(t, float) for t in model.times)
    assert len(model.times) == sol.nfev < 10 * len(sol.t)


@pytest.mark.parametrize("jit", ["auto", True])
def test_a_change_between_steps_and_a_copy_of_the_solver(jit):
    model = Decay()
    solver = HBVM(model.slope, 0, [1.0], 4, fixed_step=0.5, jit=jit)
    solver.step()
    twin, model.rate = copy.deepcopy(solver), 2.0
    for each in solver, twin:
        while each.status == "running":
            each.step()
    assert_allclose([*solver.y, *twin.y], np.exp([-7.5, -4]), rtol=1e-12)


@pytest.mark.parametrize("jit", ["auto", True])
def test_a_function_that_cannot_be_copied(jit):
    class Guarded:
        def __reduce__(self):
            raise TypeError

    held = Guarded(), Guarded()
    fun = lambda t, y: -jnp.asarray(y) * len(held)  # noqa: E731
    sol = solve_ivp(fun, (0, 1), [1.0], HBVM, jit=jit)
    assert sol.y[0, -1] == pytest.approx(np.exp(-2), rel=1e-12 if jit is True else 1e-5)


def test_what_has_no_translation_runs_in_python_in_double_precision():
    fun = jax.jit(lambda t, y: -jnp.fft.ifft(jnp.fft.fft(y)).real)
    with pytest.warns(UserWarning, match="(?s)`fft`.*in Python"):
        sol = solve_ivp(fun, (0, 1), [1.0, 2.0], HBVM, jit=True)
    assert_allclose(sol.y[:, -1], np.array([1, 2]) / np.e, rtol=1e-13)


def test_a_switch_is_located():
    def fun(t, y, level):
        return jnp.where(y > level, 3.0, 1.0)

    sol = solve_ivp(fun, (0, 2), [0.0], HBVM, args=(0.7,))
    assert sol.y[0, -1] == pytest.approx(4.6, abs=1e-13)
    assert len(sol.t) < 12


def test_a_delay_equation():
    def fun(t, y, z):
        return -jnp.sum(z, axis=0)

    sol = solve_dde(fun, (0, 2), 1.0, [1.0, 5.0], jit=True, rtol=1e-10)
    assert sol.y[0, -1] == pytest.approx(-2, abs=1e-12)
