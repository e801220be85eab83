"""Reverse derivatives recompute steps, which must join up."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ellipj

from hbvm_adapters.diffrax import HBVM

from .helpers import on_both_routes, solve

pytestmark = pytest.mark.usefixtures("double_in_callbacks", "strict_double")


def position(q0, t):
    """Solve q'' = q - q³ from rest at q0 > √2."""
    square = q0 * q0 - 1
    return q0 * ellipj(np.sqrt(square) * t, q0 * q0 / (2 * square))[1]


@on_both_routes
def test_a_long_oscillation():
    def run(q0, tol):
        field = lambda t, y, a: jnp.array([y[1], y[0] - y[0] ** 3])  # noqa: E731
        return solve(field, 100.0, jnp.stack([q0, 0.0]), tol=tol).ys[0, 0]

    d = 1e-5
    near, far = (position(1.5 + x, 100) - position(1.5 - x, 100) for x in (d, 2 * d))
    gradient = jax.jit(jax.grad(run))
    for tol in (1e-6, 1e-8, 1e-10):
        assert_allclose(gradient(1.5, tol), (8 * near - far) / (12 * d), rtol=1e-7)


def test_a_replay_that_takes_other_steps_gives_nan():
    class Fickle(HBVM):
        """Reports a larger error once the forward pass is over."""

        def step(self, *args):
            y, error, *rest = super().step(*args)
            shape = jax.ShapeDtypeStruct((), error.dtype)
            factor = jax.pure_callback(read, shape, jax.lax.stop_gradient(args[2]))
            return y, factor * error, *rest

    held = {}

    def read(t):
        return np.float64(held["factor"])

    def run(y0):
        solver = Fickle(3, 3, iteration="fixed_point")
        adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=3)
        field = lambda t, y, a: jnp.cos(t) * y  # noqa: E731
        return solve(field, 10.0, y0, solver=solver, tol=1e-6, adjoint=adjoint).ys[0]

    held["factor"] = 1
    _, pull = jax.block_until_ready(jax.vjp(run, 1.0))
    assert pull(1.0)[0] == pytest.approx(np.exp(np.sin(10)), rel=1e-6)
    held["factor"] = 4
    assert np.isnan(pull(1.0)[0])


@pytest.mark.slow
def test_a_solve_that_goes_on_from_another_at_any_time():
    def run(y):
        options = {"solver": HBVM(4, 4, iteration="fixed_point"), "max_steps": 64}
        options["saveat"] = diffrax.SaveAt(t1=True, solver_state=True)
        first = solve(lambda t, y, a: -y * y, 1.0, y, **options)
        options["solver_state"] = first.solver_state
        return solve(lambda t, y, a: -y * y, 2.0, first.ys[0], **options).ys[0]

    assert jax.grad(run)(1.0) == pytest.approx(1 / 16, rel=1e-8)


@pytest.mark.slow
def test_half_solver():
    def run(y0):
        solver = diffrax.HalfSolver(HBVM(3, 2, iteration="fixed_point"))
        field = lambda t, y, a: -y * jnp.sqrt(y)  # noqa: E731
        return solve(field, 100.0, y0, solver=solver, dt0=100.0).ys[0]

    assert jax.grad(run)(1.0) == pytest.approx(51.0**-3, rel=1e-5)
