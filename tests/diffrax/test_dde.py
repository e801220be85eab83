import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from diffrax import RESULTS
from numpy.testing import assert_allclose

import hbvm_adapters
from hbvm_adapters.diffrax import solve_dde

from .. import paper
from ..delay_models import unit_delay

pytestmark = pytest.mark.usefixtures("strict_double")
TIGHT = {"rtol": 1e-11, "atol": 1e-11}


def feedback(t, y, z, args):
    return -z[0]


def mackey_glass(t, y, z, args=None):
    return 0.2 * z[0] / (1 + z[0] ** 10) - 0.1 * y


def test_it_agrees_with_the_numpy_version():
    ts = np.linspace(0, 300, 61)
    ours = solve_dde(
        mackey_glass,
        (0, 300),
        [1.2],
        [17.0],
        ts=ts,
        rtol=1e-10,
        atol=1e-10,
        buffer_size=32,
    )
    theirs = hbvm_adapters.solve_dde(
        mackey_glass, (0, 300), [1.2], [17.0], ts, rtol=1e-10, atol=1e-10
    )
    assert ours.result == RESULTS.successful
    assert ours.stats["num_accepted_steps"] > 64
    assert_allclose(ours.ts, ts)
    assert_allclose(ours.ys, theirs.y.T, atol=1e-8)


@pytest.mark.parametrize(("problem", "k"), paper.COLUMNS)
@pytest.mark.slow
def test_the_papers_tables(problem, k):
    _, t_end, history, h = paper.PROBLEMS[problem]

    def flow(y):
        q, p = jnp.split(y, 2)
        well = (problem - 1) * jnp.pi
        return jnp.concatenate(
            [
                p**3 - 2 * well * p / ((p @ p) ** 2 + 2 - problem),
                well * q / ((q @ q) ** 2 + 2 - problem) - q**3,
            ]
        )

    times, printed = paper.table(problem, k)
    fun = lambda t, y, z, args: flow(y) + 0.1 / problem * flow(z[0])  # noqa: E731
    sol = solve_dde(
        fun,
        (0, t_end),
        history,
        [1.0],
        ts=times,
        k=k,
        s=2,
        fixed_step=h,
        iteration="fixed_point",
    )
    assert_allclose(sol.ys[:, :2], printed, atol=1e-10, rtol=0)


@pytest.mark.slow
def test_batches_of_traced_delays_from_zero_to_long():
    delays, ts = jnp.array([0.0, 1e-4, 0.25, 1.0, 5.0]), np.linspace(0, 3, 7)
    ys = jax.jit(
        jax.vmap(lambda d: solve_dde(feedback, (0, 3), 1.0, [d], ts=ts, **TIGHT).ys)
    )(delays)
    assert_allclose(ys[0], np.exp(-ts), atol=1e-10)
    assert_allclose(ys[1], np.exp(-ts), atol=1e-4)
    for row, delay in zip(ys[2:], delays[2:].tolist(), strict=True):
        assert_allclose(row, unit_delay(ts, delay), atol=1e-10)


def _closed_form(x):
    """y' = -a y(t - tau) with history b + c t, from y0, at 0.9 t1 < t1 < 3 tau."""
    a, b, c, y0, tau, t1 = x

    def at(t):
        def tail(j, power):
            return jnp.maximum(t - j * tau, 0) ** power / np.prod(
                np.arange(1.0, power + 1)
            )

        total = y0
        for j in range(3):
            start = (b - c * tau) * tail(j, j + 1) + c * tail(j, j + 2)
            stop = (y0 - b) * tail(j + 1, j + 1) - c * tail(j + 1, j + 2)
            total = total + (-a) ** (j + 1) * (start + stop)
        return total

    return at(0.9 * t1) + at(t1)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.slow
def test_gradients_with_a_breakpoint_that_moves(mode):
    def run(x):
        a, b, c, y0, tau, t1 = x
        sol = solve_dde(
            lambda t, y, z, args: -args * z[0],
            (0.0, t1),
            lambda t, args: b + c * t,
            [tau],
            a,
            jnp.stack([0.9 * t1, t1]),
            y0=y0,
            iteration="fixed_point",
            buffer_size=4,
            max_steps=64,
            **TIGHT,
        )
        return sol.ys.sum()

    points = jnp.array(
        [[1.2, 0.5, 0.3, 2.0, 0.8, 2.2], [0.7, 1.0, -1.0, 1.0, 1.5, 2.0]]
    )
    assert_allclose(
        jax.jit(jax.vmap(mode(run)))(points),
        jax.vmap(jax.grad(_closed_form))(points),
        atol=1e-8,
    )


@pytest.mark.slow
def test_gradient_with_short_and_stiff_delays():
    # The solution is sin t + e exp(r t), where r = -a exp(-r tau).
    def rate(a, tau):
        r = -a
        for _ in range(30):
            r = -a * jnp.exp(-r * tau)
        return r

    def run(x):
        r = rate(*x)

        def fun(t, y, z, args):
            return jnp.stack([-x[0] * z[0, 0], -1e5 * (y[1] - z[1, 0]) + r * z[1, 0]])

        history = lambda t, args: jnp.exp(r * jnp.stack([t, t - 1]))  # noqa: E731
        return solve_dde(fun, (0, 3), history, [x[1], 1.0], **TIGHT).ys[0, 1]

    x = jnp.array([0.8, 0.01])
    assert_allclose(
        jax.jit(jax.grad(run))(x),
        jax.grad(lambda x: jnp.exp(2 * rate(*x)))(x),
        atol=1e-7,
    )


@pytest.mark.slow
def test_pytrees_in_single_precision():
    def fun(t, y, z, args):
        return {"x": -z[1]["x"], "w": (1j * z[0]["w"][0],)}

    with jax.enable_x64(False):
        sol = solve_dde(
            fun,
            (0, 4),
            {"x": jnp.ones(2), "w": (1 + 0j,)},
            [0, 1],
            ts=[1, 4],
            rtol=1e-5,
        )
    assert (sol.ys["x"].dtype, sol.ys["w"][0].dtype) == (jnp.float32, jnp.complex64)
    assert_allclose(sol.ys["x"][:, 0], unit_delay([1, 4]), atol=1e-5)
    assert_allclose(sol.ys["w"][0], np.exp([1j, 4j]), atol=1e-4)


@pytest.mark.slow
def test_failures_are_never_values():
    def run(delay, t1, onset, throw):
        fun = lambda t, y, z, onset: jnp.where(t > onset, jnp.nan, -0.1 * z[0])  # noqa: E731
        options = {
            "max_step": 0.1,
            "buffer_size": 16,
            "max_steps": 100,
            "iteration": "fixed_point",
        }
        return solve_dde(
            fun, (0, t1), 1.0, [delay], onset, [0.5, t1], throw=throw, **options
        )

    run = eqx.filter_jit(run)
    for numbers, result, message in [
        ((3.0, 5.0, 99.0), RESULTS.max_steps_reached, "buffer_size"),
        ((1.0, 50.0, 99.0), RESULTS.max_steps_reached, "max_steps"),
        ((-1.0, 5.0, 99.0), RESULTS.nonfinite, "delays"),
        ((1.0, 5.0, 0.6), RESULTS.nonfinite, "nan"),
    ]:
        sol = run(*jnp.array(numbers), False)
        assert sol.result == result
        assert_allclose(sol.ys, [0.95 if numbers[0] > 0 else np.inf, np.inf])
        with pytest.raises(RuntimeError, match=message):
            run(*jnp.array(numbers), True)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"delays": [-1.0]}, "delays"),
        ({"delays": [lambda t, y: 1]}, "delays"),
        ({"t_span": (1, 0)}, "t_span"),
        ({"rtol": -1}, "rtol"),
        ({"fixed_step": 0}, "fixed_step"),
        ({"max_steps": 0}, "max_steps"),
        ({"fun": lambda t, y, z, args: jnp.ones(3)}, "fun"),
    ],
)
def test_bad_arguments_are_named(change, name):
    good = {"fun": feedback, "t_span": (0, 1), "history": 1.0, "delays": [1.0]}
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        solve_dde(**good | change)


@pytest.mark.parametrize("fixed_step", [None, 0.1])
@pytest.mark.slow
def test_gradient_where_the_jumps_of_two_delays_coincide(fixed_step):
    def run(delays):
        fun = lambda t, y, z, args: -z[0] - 2 * z[1]  # noqa: E731
        options = {"fixed_step": fixed_step, "s": 4, "iteration": "fixed_point"}
        return solve_dde(
            fun, (0, 2.7), 0.0, delays, y0=1.0, max_steps=32, **options
        ).ys[0]

    def exact(delays):
        rates = jnp.array([1.0, 2.0])
        twice = (2.7 - delays[:, None] - delays[None]) ** 2 / 2
        return 1 - rates @ (2.7 - delays) + rates @ twice @ rates

    assert_allclose(
        jax.jit(jax.jacfwd(run))(jnp.ones(2)), jax.grad(exact)(jnp.ones(2)), atol=1e-9
    )


@pytest.mark.slow
def test_a_resolved_pulse_is_not_skipped_by_a_delay():
    def fun(t, y, z, args):
        x = (t - 2) / 0.05
        return jnp.stack([-40 * x * jnp.exp(-x * x), z[0, 0] / 0.05 / np.sqrt(np.pi)])

    options = {"rtol": 1e-8, "atol": 1e-11, "iteration": "fixed_point"}
    sol = solve_dde(fun, (1.7, 300), [0.0, 0.0], [90.0], first_step=0.05, **options)
    assert_allclose(sol.ys[0, 1], 1, atol=1e-6)
