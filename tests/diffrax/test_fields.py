"""Whatever Tsit5 takes, as a state or as a vector field."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from diffrax import RESULTS, SaveAt
from numpy.testing import assert_allclose

from hbvm_adapters.backends import jax_ops
from hbvm_adapters.diffrax import HBVM, solve_dde
from hbvm_adapters.hosts.diffrax import native

from .helpers import solve

pytestmark = pytest.mark.usefixtures("double_in_callbacks", "strict_double")
SMALL = HBVM(2, 2, iteration="fixed_point")


@jax.custom_vjp
def square(y):
    return y * y


square.defvjp(lambda y: (y * y, y), lambda y, g: (2 * y * g,))


def on_host(function, x):
    return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@pytest.mark.parametrize(
    "read",
    [
        lambda held: held["u"],
        lambda held: np.full(2, held["u"] / 2) @ jnp.ones(2),
        pytest.param(
            lambda held: jax.jit(lambda x: x @ np.full(2, held["u"] / 2))(jnp.ones(2)),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_each_step_by_hand_sees_the_field_as_it_is_now(read):
    held = {"u": 1.0}
    term, y, found = diffrax.ODETerm(lambda t, y, a: read(held)), jnp.array(0.0), []
    state = SMALL.init(term, 0.0, 1.0, y, None)
    for t, held["u"] in enumerate([1.0, 5.0, -6.0]):
        y, _, _, state, _ = SMALL.step(term, t, t + 1, y, None, state, False)
        found.append(y)
    assert_allclose(found, [1, 6, 0], atol=1e-14)


def test_a_step_is_traced_once_for_as_long_as_the_field_is_the_same(monkeypatch):
    traces, original = [], native.target
    monkeypatch.setattr(native, "target", lambda *a: traces.append(1) or original(*a))
    table = np.arange(2.0)
    field = lambda t, y, a: jnp.where(y > 0, jax.nn.relu(y), table)  # noqa: E731
    jax.eval_shape(lambda y0: solve(field, 1.0, y0, solver=SMALL).ys, jnp.ones(2))
    assert len(traces) == 1


@pytest.mark.parametrize("y0", [np.zeros(0), None, {"a": np.zeros((2, 0))}])
def test_an_empty_state(y0):
    saveat = SaveAt(ts=[0.5, 1.0])
    ours, theirs = (
        solve(lambda t, y, a: y, 1.0, y0, solver=s, tol=None, dt0=0.5, saveat=saveat)
        for s in (HBVM(), diffrax.Euler())
    )
    assert ours.result == RESULTS.successful
    assert jax.tree.map(np.shape, ours.ys) == jax.tree.map(np.shape, theirs.ys)
    delayed = solve_dde(lambda t, y, z, a: y, (0, 1), y0, [1.0], ts=[0.5, 1.0])
    assert jax.tree.map(np.shape, delayed.ys) == jax.tree.map(np.shape, theirs.ys)


def test_a_free_particle_makes_no_nan():
    term = diffrax.ODETerm(lambda t, y, a: jnp.stack([y[1], 0.0]))
    y0 = jnp.array([0.0, 1.0])
    with jax.debug_nans(True):
        with jax.disable_jit():
            state = SMALL.init(term, 0.0, 1.0, y0, None)
        assert_allclose(SMALL.step(term, 0.0, 1.0, y0, None, state, False)[0], [1, 1])


def test_a_stiff_field_with_a_callback():
    def field(t, y, args):
        return -args * (on_host(np.arctan, y) - jnp.arctan(jnp.cos(t))) - jnp.sin(t)

    sol = solve(field, 1.0, 1.0, jnp.array(1e6), tol=1e-7)
    assert sol.ys[0] == pytest.approx(np.cos(1), abs=1e-6)
    assert sol.stats["num_steps"] < 30


@pytest.mark.slow
def test_gradients_with_a_custom_vjp_and_a_callback_for_the_forcing():
    def run(x):
        def field(t, y, a):
            return -a * on_host(np.abs, t) * square(y)

        return solve(field, 2.0, x[0], x[1], dt0=0.5, max_steps=32).ys[0]

    x = jnp.array([0.7, 1.3])
    exact = jax.grad(lambda x: 1 / (1 / x[0] + 2 * x[1]))(x)
    assert_allclose(jax.grad(run)(x), exact, atol=1e-9)


@pytest.mark.slow
def test_a_batch_of_stiff_gradients_with_a_custom_vjp():
    def run(x):
        def field(t, y, x):
            return -x[0] * (square(y) - (x[1] + t) ** 2) + 1

        return solve(field, 1.0, x[1], x, tol=1e-9, max_steps=64).ys[0]

    found = jax.jit(jax.vmap(jax.grad(run)))(jnp.array([[0.1, 1.0], [1e5, 2.0]]))
    assert_allclose(found, [[0, 1], [0, 1]], atol=1e-8)


@pytest.mark.slow
def test_a_field_with_effects_and_a_random_key():
    seen, key = [], jax.random.key(0)

    def field(t, y, args):
        jax.debug.callback(seen.append, t, ordered=False)
        return jax.random.normal(key) * y

    value, slope = jax.value_and_grad(
        lambda y0: solve(field, 1.0, y0, solver=HBVM(4, 4), max_steps=64).ys[0]
    )(1.0)
    assert_allclose([value, slope], np.exp(jax.random.normal(key)), rtol=1e-9)
    assert seen


def test_a_mean_field_across_a_batch(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)

    def run(y0):
        field = lambda t, y, a: jax.lax.pmean(y, "members") - y  # noqa: E731
        return solve(field, 1.0, y0, tol=None, dt0=0.5).ys[0]

    found = jax.vmap(run, axis_name="members")(jnp.array([0.0, 1, 5]))
    assert_allclose(found, 2 + np.exp(-1) * np.array([-2, -1, 3]), atol=1e-13)


@pytest.mark.slow
def test_delay_equations_with_a_custom_vjp_and_callbacks():
    def run(a):
        def fun(t, y, z, a):
            return -a * square(z[0]) * on_host(np.ones_like, t)

        history = lambda t, a: on_host(np.ones_like, t)  # noqa: E731
        return solve_dde(fun, (0, 2), history, [1.0], a, rtol=1e-9, max_steps=16).ys[0]

    def exact(a):
        return 1 - a + ((1 - a) ** 3 - 1) / 3

    assert_allclose(
        jax.value_and_grad(run)(0.5), jax.value_and_grad(exact)(0.5), atol=1e-8
    )


def test_a_delay_equation_in_single_precision_at_late_times():
    def fun(t, y, z, args):
        assert y.dtype == (t * y).dtype == jnp.float32
        return jnp.stack([-z[0, 0], (t - 1e8) * z[0, 1] ** 0])

    ts = 1e8 + np.array([0.5, 2])
    sol = solve_dde(
        fun, (1e8, 1e8 + 2), jnp.float32([1, 0]), [1.0], ts=ts, iteration="fixed_point"
    )
    assert_allclose(sol.ys, [[0.5, 0.125], [-0.5, 2]], atol=1e-5)
    assert (sol.ts == ts).all()
    with jax.enable_x64(False), pytest.raises(ValueError, match="`t_span`"):
        solve_dde(fun, (1e8, 1e8 + 2), 1.0, [1.0])


def test_a_loop_in_single_precision_counts_exactly():
    start = jnp.int32(2**24), jnp.float32(0), jnp.zeros(2, "float32")
    count, _, _ = jax_ops.loop(
        lambda x: x[1] < 3, lambda x: (x[0] + 1, x[1] + 1, x[2]), start
    )
    assert count == 2**24 + 3
