"""Stiff problems, with default options."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from diffrax import RESULTS, SaveAt
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import hbvm_adapters
from hbvm_adapters.diffrax import HBVM, solve_dde

from . import fields
from .helpers import slowly_in_xla, solve

pytestmark = pytest.mark.usefixtures("strict_double")

# From the Test Set for IVP Solvers of the University of Bari.
ROBERTSON = [2.083340149701255e-8, 8.333360770334713e-14, 0.9999999791665050]


def heat(t, u, args):
    padded = jnp.pad(u, 1)
    return (len(u) + 1) ** 2 * (padded[2:] - 2 * u + padded[:-2])


def heat_modes(n, t):
    x, j = np.arange(1, n + 1) / (n + 1), np.array([1, 7, n // 2])
    rates = (2 * (n + 1) * np.sin(np.pi * j / (2 * n + 2))) ** 2
    return np.exp(-rates * t) @ np.sin(np.pi * j[:, None] * x)


@slowly_in_xla
def test_robertson():
    @jax.jit
    def run(rtol, atol):
        controller = diffrax.PIDController(rtol, atol)
        y0 = jnp.array([1.0, 0, 0])
        return solve(fields.robertson, 1e11, y0, stepsize_controller=controller)

    for rtol, atol in [(1e-3, 1e-6), (1e-6, 1e-10), (1e-8, 1e-16)]:
        sol = run(rtol, atol)
        assert_allclose(sol.ys[0], ROBERTSON, rtol=1e-5)
        assert sol.stats["num_steps"] < 500


@pytest.mark.slow
def test_robertson_beside_a_delay():
    def fun(t, y, z, args):
        return fields.robertson(t, y, args) + 0 * z[0]

    sol = solve_dde(fun, (0, 1e11), [1.0, 0, 0], [1e12], rtol=1e-6, atol=1e-14)
    assert_allclose(sol.ys[0], ROBERTSON, rtol=1e-5)
    assert sol.stats["num_steps"] < 300


@pytest.mark.parametrize("n", [40, 1000])
@pytest.mark.slow
def test_the_heat_equation(n):
    sol = solve(heat, 0.5, jnp.array(heat_modes(n, 0)), tol=1e-7)
    assert_allclose(sol.ys[0], heat_modes(n, 0.5), atol=1e-7)
    assert sol.stats["num_steps"] < 60


@pytest.mark.slow
def test_the_heat_equation_with_a_delay():
    def fun(t, u, z, args):
        return heat(t, u, args) + z[0] - heat_mode * jnp.exp(rate * (t - 0.2))

    n = 200
    heat_mode = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    rate = -((2 * (n + 1) * np.sin(np.pi / (2 * n + 2))) ** 2)
    sol = solve_dde(
        fun, (0, 0.5), lambda t, a: heat_mode * jnp.exp(rate * t), [0.2], rtol=1e-7
    )
    assert_allclose(sol.ys[0], heat_mode * np.exp(rate * 0.5), atol=1e-6)
    assert sol.stats["num_steps"] < 60


@pytest.mark.slow
def test_a_large_system_and_its_gradient():
    rates = jnp.geomspace(1, 1e5, 256)

    def run(y0):
        field = lambda t, y, a: -rates * (y - jnp.cos(t)) - jnp.sin(t)  # noqa: E731
        sol = solve(field, 1.0, y0, tol=1e-8, max_steps=64)
        return sol.ys.sum(), sol.ys[0]

    gradient, y = jax.grad(run, has_aux=True)(jnp.ones(256))
    assert_allclose(y, np.cos(1), atol=1e-8)
    # Without damping, the stiff components would remember their start.
    assert_allclose(gradient[-64:], 0, atol=1e-3)
    assert_allclose(gradient[:16], np.exp(-rates[:16]), atol=1e-8)


def springs(t, y, args):
    force = args * (y[0] - y[1])
    return jnp.stack([y[2], y[3], -jnp.sin(y[0]) - force, force])


@slowly_in_xla
def test_a_stiff_spring_is_solved_as_by_solve_ivp_and_never_damped():
    @jax.jit
    def run(y0, stiffness):
        saveat = SaveAt(t1=True, solver_state=True)
        return solve(springs, 2.0, y0, stiffness, tol=None, dt0=0.01, saveat=saveat)

    def energy(y):
        return (y[2] ** 2 + y[3] ** 2 + c * (y[0] - y[1]) ** 2) / 2 - np.cos(y[0])

    def fun(t, y):
        force = c * (y[0] - y[1])
        return np.array([y[2], y[3], -np.sin(y[0]) - force, force])

    for y0, c in [
        ([1.0, 1, 0, 0], 1e6),
        ([2.0, 2, 0, 1], 1e8),
        ([1, 1.001, 0, 0], 1e7),
    ]:
        sol = run(jnp.array(y0), c)
        options = {"k": 16, "s": 8, "fixed_step": 0.01, "jit": False}
        theirs = solve_ivp(fun, (0, 2), y0, hbvm_adapters.HBVM, **options)
        assert_allclose(sol.ys[0], theirs.y[:, -1], atol=1e-8)
        assert energy(sol.ys[0]) == pytest.approx(energy(y0), abs=1e-10)
        assert not sol.solver_state.memory.damped


@pytest.mark.slow
def test_a_hamiltonian_system_that_does_not_keep_volume_is_not_damped():
    # A stiff spring pendulum, in polar coordinates and their velocities.
    def field(t, y, args):
        r, angle, dr, spin = y
        radial = r * spin**2 + jnp.cos(angle) - 1e6 * (r - 1)
        return jnp.stack([dr, spin, radial, -(2 * dr * spin + jnp.sin(angle)) / r])

    saveat = SaveAt(steps=True)
    y0 = jnp.array([1.001, 1.5, 0, 0])
    r, angle, dr, spin = solve(
        field, 3.0, y0, tol=None, dt0=0.03, max_steps=100, saveat=saveat
    ).ys.T
    energy = (dr**2 + (r * spin) ** 2 + 1e6 * (r - 1) ** 2) / 2 - r * jnp.cos(angle)
    assert_allclose(energy, 0.5 - 1.001 * np.cos(1.5), atol=1e-3)


def test_a_step_that_fails_fires_no_event():
    sol = solve(
        lambda t, y, a: -100 * y,
        5.0,
        jnp.ones(129),
        solver=HBVM(iteration="fixed_point"),
        tol=None,
        dt0=1.0,
        event=diffrax.Event(lambda t, y, args, **_: y[0] > 1.05),
        throw=False,
    )
    assert sol.result == RESULTS.nonlinear_divergence
    assert (sol.ys == 1).all()
