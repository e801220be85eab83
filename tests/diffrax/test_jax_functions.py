"""Functions written with JAX."""

from types import SimpleNamespace

import numpy as np
import pytest

from hbvm_adapters.compiler import Untraceable

from ..compiler.helpers import TIMES, assert_agrees, cases, compiled, states

jax = pytest.importorskip("jax")
jnp = jax.numpy

MATRIX = np.sin(np.arange(16.0)).reshape(4, 4)
KEY = jax.random.key(0)
GRADIENT = jax.grad(lambda y: (y**4).sum())


@cases(
    lambda t, y: jnp.tanh(jnp.asarray(MATRIX) @ y) + jax.nn.relu(y).at[0].set(t),
    lambda t, y: jax.random.normal(KEY, (4,)) - y,
    lambda t, y: jax.lax.cond(t > 1, lambda: 2 * y, lambda: MATRIX @ y),
    lambda t, y: [y[1], -jnp.sin(y[0]), *(v for v in y[2:])],
    lambda t, y: GRADIENT(y),
    jax.jit(lambda t, y: y * t),
)
def test_jax_runs_all_stages_only_if_asked(fun):
    with pytest.raises(Untraceable):
        compiled(fun)
    assert assert_agrees(fun, insist=True, native=False).unchanged()
    assert jnp.ones(1).dtype == jnp.float32


def test_complex_states():
    assert_agrees(
        lambda t, y: jnp.exp(1j * t) * y, 2, complex, insist=True, native=False
    )


def test_no_tracer_is_left_and_changes_are_seen():
    box = SimpleNamespace(rate=2.0, calls=[], last=None, n=0)

    def fun(t, y):
        box.calls.append(t)
        box.last, box.n = y, box.n + 1
        return box.rate * jnp.abs(y)

    function = compiled(fun, insist=True)
    assert np.array_equal(function.slopes(TIMES, states(4)), 2 * abs(states(4)))
    assert vars(box) == {"rate": 2.0, "calls": [], "last": None, "n": 0}
    assert function.unchanged()
    box.rate = 3.0
    assert not function.unchanged()


def test_a_module_that_only_jax_can_follow():
    eqx = pytest.importorskip("equinox")
    layer, gain = eqx.nn.Linear(4, 4, key=KEY), [1.0]
    function = assert_agrees(lambda t, y: layer(y) * gain[0], insist=True, native=False)
    assert function.unchanged()
    gain[0] = 2.0
    assert not function.unchanged()


def test_what_jax_cannot_trace_shows_the_line():
    with pytest.raises(Untraceable, match=r"(?s)if t > 1 else y.*JAX raises"):
        compiled(lambda t, y: jnp.sin(y) if t > 1 else y, insist=True)
