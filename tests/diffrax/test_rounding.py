"""Runs in which the rounding of the time or of the slope is above the tolerance."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from diffrax import RESULTS
from numpy.testing import assert_allclose

from hbvm_adapters.diffrax import HBVM

from .. import models
from .helpers import kepler, slowly_in_xla, solve
from .test_stiff import ROBERTSON

pytestmark = pytest.mark.usefixtures("strict_double")
SIMPLE = HBVM(iteration="fixed_point")


@pytest.mark.parametrize(
    ("x64", "starts", "tol"),
    [
        (False, np.geomspace(1e3, 1e6, 40), 1e-6),
        (True, np.geomspace(1e12, 1e15, 40), 1e-12),
    ],
)
def test_no_step_of_a_few_spacings_is_retried_for_ever(x64, starts, tol):
    system, dtype = models.kepler(0.9), np.float64 if x64 else np.float32
    # diffrax itself retries a step for ever within 100 spacings of the end, so the run
    # ends where steps are long.
    span = 31 * np.pi
    with jax.enable_x64(x64):

        @jax.jit
        def run(t0):
            options = {"solver": SIMPLE, "max_steps": 4000, "throw": False}
            y0 = dtype(system.y0)
            return solve(kepler, t0 + span, y0, t0=t0, dt0=0.1, tol=tol, **options)

        solutions = [run(dtype(t0)) for t0 in starts]
    done = [sol.result == RESULTS.successful for sol in solutions]
    assert done[0] and not done[-1]
    for t0, sol, success in zip(starts.astype(dtype), solutions, done, strict=True):
        assert success or sol.result in (
            RESULTS.dt_min_reached,
            RESULTS.nonlinear_divergence,
        )
        if success:
            exact = models.kepler_orbit(0.9, np.array([(t0 + span) - t0], float))[:, 0]
            assert_allclose(sol.ys[0], exact, atol=1e-9 if x64 else 0.05)


def test_a_jump_that_only_the_spacing_of_t_resolves():
    @jax.jit
    def run(onset):
        field = lambda t, y, a: jnp.where(t > onset, 1.0, 0.0)  # noqa: E731
        return solve(field, onset + 1, 0.0, t0=onset - 1, solver=SIMPLE, tol=1e-16)

    for onset in np.geomspace(1, 1e9, 30):
        assert abs(run(onset).ys[0] - 1) < 8 * np.spacing(onset + 1)


@slowly_in_xla
def test_a_flux_that_is_rounded_differently_in_two_equations():
    def robertson(t, y, args):
        a, b, c = y
        loss = b * (1e4 * c + 3e7 * b)
        return jnp.stack([1e4 * b * c - 0.04 * a, 0.04 * a - loss, 3e7 * b * b])

    @jax.jit
    def run(rtol):
        controller = diffrax.PIDController(rtol, 1e-8 * rtol)
        y0 = jnp.array([1.0, 0, 0])
        return solve(robertson, 1e11, y0, stepsize_controller=controller)

    for rtol in 1e-8, 1e-11, 1e-13:
        sol = run(rtol)
        assert_allclose(sol.ys[0], ROBERTSON, rtol=1e-6)
        assert sol.stats["num_steps"] < 1000


@slowly_in_xla
def test_cancellation_and_a_late_time():
    @jax.jit
    def run(t0, offset, forced, tol):
        def field(t, y, args):
            slope = jnp.where(forced, -jnp.sin(t - t0), y[1] - offset)
            return jnp.stack([slope, -y[0]])

        y0 = jnp.stack([1.0, offset])
        return solve(field, t0 + 20, y0, t0=t0, solver=SIMPLE, tol=tol)

    for tol in 1e-9, 1e-13:
        for case in (0.0, 1e8, False), (1e9, 0.0, True):
            sol = run(*case, tol)
            assert sol.ys[0, 0] == pytest.approx(np.cos(20), abs=1e-6)
            assert sol.stats["num_steps"] < 100


def test_a_jump_is_never_taken_for_noise():
    term = diffrax.ODETerm(lambda t, y, onset: jnp.where(t > onset, 1.0, 0.0))

    def error(onset):
        state = SIMPLE.init(term, 0.0, 1.0, 0.0, onset)
        y, error, *_ = SIMPLE.step(term, 0.0, 1.0, 0.0, onset, state, False)
        return abs(y - (1 - onset)), error

    true, reported = jax.vmap(error)(np.linspace(0, 1, 20001)[1:-1])
    assert (reported >= 0.5 * true).all()
