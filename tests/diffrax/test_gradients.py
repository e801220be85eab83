import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from diffrax import SaveAt
from numpy.testing import assert_allclose

from hbvm_adapters.diffrax import HBVM

from .helpers import solve

pytestmark = pytest.mark.usefixtures("strict_double")
SIMPLE = HBVM(6, 5, iteration="fixed_point")
POINT = np.array([0.7, 1.3, 0.4, 0.2, 1.5])


def computed(x, **options):
    """y' = -a b t y², with a in `args` and b closed over, at the end and in between."""
    y0, a, b, t0, t1 = x
    saveat = SaveAt(ts=jnp.stack([(t0 + t1) / 2, t1]))
    # The first step is too long, so some steps are rejected.
    sol = solve(
        lambda t, y, a: -a * b * t * y * y,
        t1,
        y0,
        a,
        t0=t0,
        dt0=1.3,
        saveat=saveat,
        max_steps=64,
        **options,
    )
    return sol.ys.sum()


def exact(x):
    y0, a, b, t0, t1 = x
    return sum(
        1 / (1 / y0 + a * b * (t * t - t0 * t0) / 2) for t in ((t0 + t1) / 2, t1)
    )


@pytest.mark.parametrize(
    ("adjoint", "mode", "solver"),
    [
        (diffrax.RecursiveCheckpointAdjoint(), jax.grad, SIMPLE),
        (diffrax.DirectAdjoint(), jax.grad, SIMPLE),
        (diffrax.ForwardMode(), jax.jacfwd, HBVM()),
    ],
)
def test_first_derivatives(adjoint, mode, solver):
    gradient = jax.jit(mode(lambda x: computed(x, adjoint=adjoint, solver=solver)))(
        POINT
    )
    assert_allclose(gradient, jax.grad(exact)(POINT), atol=1e-7)


@pytest.mark.parametrize(
    ("adjoint", "mode"),
    [
        (diffrax.ForwardMode(), lambda f: jax.jacfwd(jax.jacfwd(f))),
        (diffrax.DirectAdjoint(), jax.hessian),
    ],
)
@pytest.mark.slow
def test_second_derivatives(adjoint, mode):
    def run(x):
        field = lambda t, y, a: -a * y * y  # noqa: E731
        return solve(
            field,
            1.0,
            x[0],
            x[1],
            solver=SIMPLE,
            tol=None,
            dt0=0.25,
            max_steps=4,
            adjoint=adjoint,
        ).ys[0]

    x = jnp.array([0.7, 1.3])
    assert_allclose(
        jax.jit(mode(run))(x),
        jax.hessian(lambda x: 1 / (1 / x[0] + x[1]))(x),
        atol=1e-8,
    )


@pytest.mark.slow
def test_backsolve():
    def run(x):
        field = lambda t, y, w: jnp.stack([y[1], -w * w * y[0]])  # noqa: E731
        saveat = SaveAt(ts=[0.5, 1.0, 2.0])
        sol = solve(
            field,
            2.0,
            x[:2],
            x[2],
            solver=SIMPLE,
            saveat=saveat,
            adjoint=diffrax.BacksolveAdjoint(),
        )
        return sol.ys[:, 0].sum()

    def closed(x):
        phases = x[2] * jnp.array([0.5, 1, 2])
        return (x[0] * jnp.cos(phases) + x[1] / x[2] * jnp.sin(phases)).sum()

    x = jnp.array([1.0, 0.3, 1.7])
    assert_allclose(jax.grad(run)(x), jax.grad(closed)(x), atol=1e-8)


@pytest.mark.slow
def test_steady_state():
    def run(a):
        event = diffrax.Event(diffrax.steady_state_event())
        sol = solve(
            lambda t, y, a: a - y**3,
            jnp.inf,
            1.0,
            a,
            tol=1e-8,
            event=event,
            adjoint=diffrax.ImplicitAdjoint(),
        )
        return sol.ys[0]

    # ImplicitAdjoint itself multiplies t by an integer.
    with jax.numpy_dtype_promotion("standard"):
        assert jax.grad(run)(jnp.array(8.0)) == pytest.approx(1 / 12, abs=1e-7)


@pytest.mark.slow
def test_a_rejected_step_that_was_nan():
    value, gradient = jax.value_and_grad(
        lambda y0: solve(lambda t, y, a: -y * jnp.sqrt(y), 100.0, y0, dt0=100.0).ys[0]
    )(1.0)
    assert value == pytest.approx(51.0**-2, rel=1e-7)
    assert gradient == pytest.approx(51.0**-3, rel=1e-6)


@pytest.mark.parametrize(
    ("iteration", "n"), [("auto", 2), ("newton", 30), ("blended", 2)]
)
@pytest.mark.slow
def test_stiff_gradient_through_dense_output(iteration, n):
    # Not symmetric, so a missing transpose would show.
    matrix = np.diag(-np.geomspace(1, 1e4, n)) + 50 * np.eye(n, k=1)

    def run(y0):
        field = lambda t, y, a: jnp.asarray(matrix) @ y  # noqa: E731
        solver = HBVM(4, 4, iteration=iteration, damping=True)
        return solve(
            field,
            1.0,
            y0,
            solver=solver,
            tol=None,
            dt0=0.025,
            max_steps=40,
            saveat=SaveAt(dense=True),
        ).evaluate(0.99)[0]

    assert_allclose(
        jax.grad(run)(jnp.ones(n)),
        jax.scipy.linalg.expm(0.99 * matrix)[0],
        rtol=1e-5,
        atol=1e-9,
    )


@pytest.mark.slow
def test_a_neural_ode_with_1000_states():
    with jax.enable_x64(False):
        net = eqx.nn.MLP(1000, 1000, 32, 1, jnp.tanh, key=jax.random.key(0))
        weights, rest = eqx.partition(net, eqx.is_array)

        def loss(weights, solver):
            field = lambda t, y, w: eqx.combine(w, rest)(y)  # noqa: E731
            return (
                solve(
                    field,
                    1.0,
                    jnp.linspace(-1, 1, 1000),
                    weights,
                    solver=solver,
                    tol=1e-5,
                ).ys
                ** 2
            ).mean()

        gradient = jax.jit(jax.grad(loss), static_argnums=1)
        compiled = gradient.lower(weights, HBVM()).compile()
        ours, theirs = compiled(weights), gradient(weights, diffrax.Tsit5())
    # One dense matrix of the step's equation would take 256 MB.
    assert compiled.memory_analysis().temp_size_in_bytes < 5e7
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert_allclose(a, b, atol=1e-4 * abs(b).max())


@pytest.mark.slow
def test_steps_recomputed_from_checkpoints_join_up():
    def kepler(t, y, args):
        square = y[0] ** 2 + y[1] ** 2
        pull = -1 / (square * jnp.sqrt(square))
        return jnp.array([y[2], y[3], pull * y[0], pull * y[1]])

    def crossing(y0, tol):
        term, controller = diffrax.ODETerm(kepler), diffrax.PIDController(tol, tol)
        return diffrax.diffeqsolve(
            term, HBVM(), 0.0, end, None, y0, stepsize_controller=controller
        ).ys[0, 1]

    # After whole turns, only the change of the period 2 pi (-2H)^-1.5 adds to this.
    end = 20 * np.pi
    expected = np.eye(4)[1] - 6 * end * np.array([1 / 0.4**2, 0, 0, 2])
    gradient = jax.jit(jax.grad(crossing))
    for tol in (1e-8, 1e-10):
        found = gradient(jnp.array([0.4, 0, 0, 2]), tol)
        assert_allclose(found, expected, rtol=0, atol=1e-6)
