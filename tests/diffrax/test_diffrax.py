import pickle

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from diffrax import RESULTS, SaveAt
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import hbvm_adapters
from hbvm_adapters.diffrax import HBVM

from .. import models
from .helpers import kepler, oscillator, slowly_in_xla, solve

pytestmark = pytest.mark.usefixtures("strict_double")
SIMPLE = HBVM(iteration="fixed_point")


def circle(t):
    return np.stack([np.cos(t), -np.sin(t)], axis=-1)


@pytest.mark.parametrize("iteration", ["fixed_point", "newton", "blended"])
def test_the_front_ends_agree(iteration):
    system, options = models.kepler(0.5), {"k": 5, "s": 3, "iteration": iteration}
    t = np.linspace(0, 6, 50)
    ours = solve(
        kepler,
        6,
        jnp.array(system.y0),
        solver=HBVM(**options),
        tol=None,
        dt0=0.125,
        saveat=SaveAt(ts=t),
    )
    options["fixed_step"] = 0.125
    scipy = solve_ivp(system.fun, (0, 6), system.y0, hbvm_adapters.HBVM, t, **options)
    delay = hbvm_adapters.solve_dde(
        lambda t, y, z: system.fun(t, y), (0, 6), system.y0, [1], t, **options
    )
    assert_allclose(ours.ys, scipy.y.T, atol=1e-12, rtol=0)
    assert_allclose(delay.y, scipy.y, atol=1e-12, rtol=0)


@slowly_in_xla
def test_keplers_energy_with_no_callbacks():
    system = models.kepler(0.6)
    run = jax.jit(
        lambda y0: solve(
            kepler, system.t_end, y0, tol=1e-8, saveat=SaveAt(steps=True), throw=False
        )
    )
    traced = run.trace(jnp.array(system.y0))
    sol = traced.lower().compile()(jnp.array(system.y0))
    assert sol.result == RESULTS.successful
    assert models.energy_error(system, np.array(sol.ys)[np.isfinite(sol.ts)].T) < 1e-12
    assert "callback" not in str(traced.jaxpr)


@slowly_in_xla
def test_refined_output_is_exact_to_round_off():
    system, t = models.kepler(0.6, 3), np.linspace(0, 18, 400)
    solver, y0 = HBVM(refine=True, iteration="fixed_point"), jnp.array(system.y0)
    sol = solve(kepler, 18.0, y0, solver=solver, tol=1e-6, saveat=SaveAt(ts=t))
    assert models.energy_error(system, np.array(sol.ys).T) < 1e-13
    assert_allclose(sol.ys.T, models.kepler_orbit(0.6, t), rtol=0, atol=1e-12)
    assert sol.stats["num_steps"] < 60


@pytest.mark.slow
def test_refined_output_of_a_stiff_problem_and_its_derivative():
    def run(w):
        field = lambda t, y, w: -1e4 * (y - jnp.cos(w * t)) - w * jnp.sin(w * t)  # noqa: E731
        options = {"saveat": SaveAt(ts=ts), "adjoint": diffrax.ForwardMode()}
        return solve(
            field, 3.0, 1.0, w, solver=HBVM(refine=True), tol=1e-6, **options
        ).ys

    ts = np.linspace(0, 3, 20)
    values, slopes = jax.jvp(run, (2.0,), (1.0,))
    assert_allclose(values, np.cos(2 * ts), rtol=0, atol=1e-12)
    assert_allclose(slopes, -ts * np.sin(2 * ts), rtol=0, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["xla"], indirect=True)
def test_a_batch_solved_in_turns(monkeypatch):
    # These tests have two devices, over which a batch might be spread.
    monkeypatch.setattr(jax, "device_count", lambda: 1)

    def run(rate, t1):
        field = lambda t, y, a: -a * (y - jnp.cos(t)) - jnp.sin(t)  # noqa: E731
        options = {"solver": HBVM(4, 4), "adjoint": diffrax.ForwardMode()}
        return solve(field, t1, 1.0, rate, tol=1e-8, **options).ys[0]

    def both(rate, t1):
        return jnp.stack(jax.jvp(lambda t1: run(rate, t1), (t1,), (1.0,)))

    rates, ends = jnp.array([0.1, 1e5, 1.0]), jnp.array([1.0, 2.0])
    grid = jax.vmap(jax.vmap(both, (0, None)), (None, 0))(rates, ends)
    assert_allclose(grid, circle(np.array(ends))[:, None].repeat(3, 1), atol=1e-5)


@pytest.mark.slow
def test_energy_in_single_precision_has_no_drift_of_one_sign():
    with jax.enable_x64(False):
        options = {"solver": SIMPLE, "tol": 1e-4, "max_steps": 10**5}
        run = jax.jit(lambda y0: solve(kepler, 6e3, y0, **options).ys[0])
        starts = [np.float32(models.kepler(e).y0) for e in np.linspace(0.1, 0.6, 32)]
        ends = [run(y0) for y0 in starts]
    energy = models.kepler(0.5).energy
    drift = (energy(np.float64(ends).T) / energy(np.float64(starts).T) - 1) / 2.0**-23
    assert abs(drift.mean()) < 3 * drift.std() / np.sqrt(len(drift))
    assert abs(drift).max() < 400


@slowly_in_xla
def test_every_kind_of_output_in_both_directions():
    @jax.jit
    def run(t1):
        saveat = SaveAt(t0=True, t1=True, ts=jnp.linspace(0.1, 0.9, 9) * t1, dense=True)
        return solve(
            oscillator,
            t1,
            jnp.array([1.0, 0]),
            solver=SIMPLE,
            saveat=saveat,
            max_steps=64,
        )

    for t1 in (7.0, -7.0):
        sol = run(t1)
        t = t1 / 3
        assert_allclose(sol.ys, circle(np.array(sol.ts)), atol=1e-9)
        assert_allclose(sol.evaluate(t), circle(t), atol=1e-9)
        assert_allclose(sol.evaluate(t, 2 * t), circle(2 * t) - circle(t), atol=1e-9)
        assert_allclose(sol.derivative(t), circle(t + np.pi / 2), atol=1e-8)
    assert_array_equal(run(0.0).ys, [[1, 0]] * 11)


def test_step_to_and_multi_term():
    ts = jnp.array([0, 0.1, 1, 1.2, 3])
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, y, a: jnp.stack([y[1], 0.0])),
        diffrax.ODETerm(lambda t, y, a: jnp.stack([0.0, -y[0]])),
    )
    sol = solve(
        terms,
        3.0,
        jnp.array([1.0, 0]),
        solver=SIMPLE,
        stepsize_controller=diffrax.StepTo(ts),
        saveat=SaveAt(ts=ts),
    )
    assert_allclose(sol.ys, circle(np.array(ts)), atol=1e-13)


@pytest.mark.parametrize("declared", [True, False])
def test_jumps(declared):
    controller = diffrax.PIDController(1e-9, 1e-9, dtmax=0.02)
    if declared:
        controller = diffrax.ClipStepSizeController(
            controller, jump_ts=jnp.array([1, 1.05])
        )
    sol = solve(
        lambda t, y, a: jnp.where((t > 1) & (t < 1.05), 20.0, 0) - y,
        2.0,
        1.0,
        solver=SIMPLE,
        stepsize_controller=controller,
    )
    assert sol.ys[0] == pytest.approx(
        np.exp(-2) + 20 * (np.exp(-0.95) - np.exp(-1)), abs=1e-8
    )
    assert (sol.stats["num_rejected_steps"] == 0) == declared


def test_event():
    finder = optimistix.Newton(1e-12, 1e-12)
    event = diffrax.Event(lambda t, y, args, **_: y[0] - 0.5, finder)
    with jax.numpy_dtype_promotion("standard"):
        sol = solve(
            oscillator,
            jnp.inf,
            jnp.array([1.0, 0]),
            solver=SIMPLE,
            tol=None,
            dt0=0.05,
            event=event,
        )
    assert sol.result == RESULTS.event_occurred
    assert sol.ts[0] == pytest.approx(np.pi / 3, abs=1e-8)


def test_half_solver():
    solver = diffrax.HalfSolver(HBVM(3, 2, iteration="fixed_point"))
    assert_allclose(
        solve(oscillator, 3.0, jnp.array([1.0, 0]), solver=solver).ys[0],
        circle(3),
        atol=1e-8,
    )


@slowly_in_xla
def test_half_solver_retries_a_step_that_failed():
    solver = diffrax.HalfSolver(HBVM(3, 2, iteration="fixed_point"))
    sol = solve(lambda t, y, a: -y * jnp.sqrt(y), 100.0, 1.0, solver=solver, dt0=100.0)
    assert sol.ys[0] == pytest.approx(51.0**-2, rel=1e-6)


@pytest.mark.slow
@slowly_in_xla
def test_a_nested_batch_with_some_stiff_members():
    def run(rate, t1):
        def field(t, y, a):
            return -a * (y - jnp.cos(t)) - jnp.sin(t)

        return solve(field, t1, 1.0, rate, solver=HBVM(4, 4), tol=1e-8).ys[0]

    rates, ends = jnp.array([0.1, 1e5, 1.0]), jnp.array([1.0, 2.0])
    grid = jax.vmap(jax.vmap(run, (0, None)), (None, 0))(rates, ends)
    assert_allclose(grid, np.cos(ends)[:, None].repeat(3, 1), atol=1e-7)


@pytest.mark.slow
@slowly_in_xla
def test_a_batch_of_larger_stiff_systems():
    rates = jnp.geomspace(1, 1e5, 60)
    run = jax.vmap(
        lambda y0: solve(
            lambda t, y, a: -rates * y,
            1.0,
            y0,
            solver=HBVM(3, 3, damping=True),
            tol=1e-5,
        ).ys[0]
    )
    y0 = jnp.outer(jnp.arange(1.0, 9), jnp.ones(60))
    assert_allclose(run(y0), y0 * jnp.exp(-rates)[None], atol=1e-4)


@pytest.mark.slow
def test_stepping_by_hand():
    term, y = diffrax.ODETerm(oscillator), jnp.array([1.0, 0])
    state = SIMPLE.init(term, 0.0, 0.5, y, None)
    for t0, t1 in [(0.0, 0.5), (0.5, 0.5), (0.5, 1.0), (1.0, 1.25)]:
        y, _, info, state, result = SIMPLE.step(term, t0, t1, y, None, state, False)
        assert result == RESULTS.successful
        assert_allclose(y, circle(t1), atol=1e-15)
        piece = SIMPLE.interpolation_cls(t0=t0, t1=t1, **info)
        assert_allclose(piece.evaluate(t1), y, atol=1e-15)
    assert_allclose(piece.evaluate(1.1, 1.2), circle(1.2) - circle(1.1), atol=1e-13)
    assert SIMPLE.order(term) == 16


@pytest.mark.slow
@slowly_in_xla
def test_mixed_pytrees_and_modules():
    class Field(eqx.Module):
        rate: jax.Array

        def __call__(self, t, y, args):
            spin = 1j * (abs(y["wave"]) ** 2).astype(complex) * y["wave"]
            return {
                "wave": spin,
                "rest": (-self.rate * y["rest"][0], None, args * y["rest"][2]),
            }

    y0 = {
        "wave": jnp.array([[1 + 1j], [0.5j]]),
        "rest": (jnp.array(2.0), None, jnp.ones(3)),
    }
    # PIDController itself mixes the types of the leaves.
    with (
        pytest.warns(UserWarning, match="Complex"),
        jax.numpy_dtype_promotion("standard"),
    ):
        sol = solve(
            Field(jnp.array(3.0)), 1.0, y0, jnp.array(0.5), saveat=SaveAt(ts=[0.3, 1])
        )
    t = np.array([0.3, 1])
    assert_allclose(sol.ys["wave"][:, 0, 0], (1 + 1j) * np.exp(2j * t), atol=1e-9)
    assert_allclose(sol.ys["rest"][0], 2 * np.exp(-3 * t), atol=1e-9)
    assert_allclose(sol.ys["rest"][2][:, 1], np.exp(t / 2), atol=1e-9)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow
def test_single_precision(x64):
    system = models.kepler(0.6, 3)
    with jax.enable_x64(x64):
        t0, t1 = jnp.float32(0), jnp.float32(system.t_end)
        sol = solve(
            kepler,
            t1,
            jnp.float32(system.y0),
            t0=t0,
            tol=1e-5,
            saveat=SaveAt(ts=jnp.stack([t1 / 3, t1])),
        )
    assert sol.ys.dtype == jnp.float32
    assert_allclose(sol.ys[1], system.y0, atol=2e-3)
    assert models.energy_error(system, np.array(sol.ys[1], float)) < 1e-5


@slowly_in_xla
def test_a_batch_gives_what_a_loop_gives_also_when_sharded():
    def run(rate, t1):
        sol = solve(
            lambda t, y, a: -a * (y - jnp.cos(t)) - jnp.sin(t), t1, 1.0, rate, tol=1e-8
        )
        return sol.ys[0]

    rates, ends = jnp.array([0.1, 1.0, 1e3, 1e6]), jnp.array([3.0, 0.0, 1.0, 2.0])
    loop = [jax.jit(run)(*pair) for pair in zip(rates, ends, strict=True)]
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("members",))
    sharding = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("members"))
    batch = jax.jit(jax.vmap(run))(*jax.device_put((rates, ends), sharding))
    assert len(batch.sharding.device_set) == 2
    assert_allclose(batch, loop, atol=1e-12)
    assert_allclose(batch, jnp.cos(ends), atol=1e-7)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("van_der_pol", {}),
        ("van_der_pol", {"iteration": "blended", "s": 4}),
        ("robertson", {"iteration": "newton"}),
        ("robertson", {"damping": True, "conserve": False}),
    ],
)
@pytest.mark.slow
def test_stiff(name, options):
    fun, t1, y0 = models.STIFF[name]
    t1 = t1 if options.get("damping") else min(t1, 1e5)

    def field(t, y, args):
        if name == "van_der_pol":
            return jnp.stack([y[1], 1e6 * ((1 - y[0] ** 2) * y[1] - y[0])])
        slow, fast = 1e4 * y[1] * y[2] - 0.04 * y[0], 3e7 * y[1] ** 2
        return jnp.stack([slow, -slow - fast, fast])

    sol = solve(
        field,
        t1,
        jnp.array(y0),
        solver=HBVM(**options),
        stepsize_controller=diffrax.PIDController(1e-7, 1e-12),
    )
    exact = solve_ivp(fun, (0, t1), y0, "Radau", rtol=1e-9, atol=1e-16).y[:, -1]
    assert_allclose(sol.ys[0], exact, rtol=1e-6, atol=1e-11)
    assert sol.stats["num_steps"] < 1500


@slowly_in_xla
def test_stiffness_that_vanishes_at_once():
    def field(t, y, args):
        return (
            -jnp.where(t < 1, 1e8, 1) * (y - jnp.cos(t))
            - jnp.sin(t)
            + 1e-3 * jnp.maximum(t - 1, 0) ** 4
        )

    assert solve(field, 3.0, 1.0, tol=1e-7).ys[0] == pytest.approx(
        np.cos(3) + 1e-3 * (8 - 24 * np.exp(-2)), abs=1e-6
    )


@pytest.mark.slow
def test_a_stiff_oscillator_on_fixed_steps():
    def run(solver):
        field = lambda t, y, a: jnp.stack([y[1], -1e6 * y[0]])  # noqa: E731
        return solve(
            field,
            5.0,
            jnp.array([1.0, 0]),
            solver=solver,
            tol=None,
            dt0=0.1,
            throw=False,
        )

    q, p = run(HBVM()).ys[0]
    assert q * q + p * p / 1e6 == pytest.approx(1, abs=1e-13)
    assert run(SIMPLE).result == RESULTS.nonlinear_divergence


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_nan_is_a_failure(tol):
    @jax.jit
    def run(onset):
        field = lambda t, y, a: jnp.where(t > onset, jnp.nan, 1.0)  # noqa: E731
        saveat = SaveAt(ts=[0.25, 0.9])
        return solve(
            field,
            1.0,
            0.0,
            solver=SIMPLE,
            tol=tol,
            dt0=0.125,
            saveat=saveat,
            throw=False,
            max_steps=None,
        )

    for onset in (-1.0, 0.0, 0.5):
        assert run(onset).result == RESULTS.nonfinite
    assert_allclose(run(0.5).ys, [0.25, np.inf])


@slowly_in_xla
def test_blow_up():
    sol = solve(
        lambda t, y, a: y * y,
        2.0,
        1.0,
        tol=1e-6,
        saveat=SaveAt(dense=True),
        throw=False,
    )
    assert sol.result != RESULTS.successful
    assert sol.stats["num_steps"] < 1000
    assert sol.evaluate(0.99) == pytest.approx(100, rel=1e-5)


@pytest.mark.slow
@slowly_in_xla
def test_zero_slopes_and_extreme_scales():
    @jax.jit
    def run(time, size):
        controller = diffrax.PIDController(1e-9, 1e-9 * size + 1e-300)
        y0 = size * jnp.array([1.0, 0])
        return solve(
            lambda t, y, a: oscillator(t, y, a) / time,
            3 * time,
            y0,
            dt0=0.1 * time,
            stepsize_controller=controller,
        )

    for time, size in [(1e-12, 1e30), (1e9, 1e-30), (1.0, 0.0)]:
        sol = run(time, size)
        assert_allclose(sol.ys[0], size * circle(3), rtol=1e-8)
        assert sol.stats["num_steps"] < 20


def test_terms_that_it_cannot_solve_are_refused():
    def run(term):
        return solve(term, 1.0, 1.0, solver=SIMPLE, tol=None, dt0=0.25).ys[0]

    brownian = diffrax.VirtualBrownianTree(0, 1, 1e-2, (), jax.random.key(0))
    with jax.numpy_dtype_promotion("standard"):
        with pytest.raises(ValueError, match="Brownian"):
            run(
                diffrax.MultiTerm(
                    diffrax.ODETerm(lambda t, y, a: -y),
                    diffrax.ControlTerm(lambda t, y, a: y, brownian),
                )
            )
        path = diffrax.LinearInterpolation(jnp.array([0.0, 1]), jnp.array([0.0, 2]))
        controlled = diffrax.ControlTerm(lambda t, y, a: y, path)
        with pytest.raises(ValueError, match="to_ode"):
            run(controlled)
        assert run(controlled.to_ode()) == pytest.approx(np.exp(2))


def test_a_custom_term_must_have_time_as_its_control():
    class Clock(diffrax.AbstractTerm):
        power: jax.Array

        def vf(self, t, y, args):
            return y

        def contr(self, t0, t1, **kwargs):
            return t1**self.power - t0**self.power

        def prod(self, vf, control):
            return vf * control

    def run(power):
        return solve(
            Clock(jnp.array(power)), 1.0, 1.0, solver=SIMPLE, tol=None, dt0=0.25
        ).ys[0]

    assert run(1.0) == pytest.approx(np.e)
    with pytest.raises(RuntimeError, match="proportional"):
        run(2.0)


def test_citation_pickling_and_bad_options(capsys):
    diffrax.citation(solver=HBVM())
    printed = capsys.readouterr().out
    assert "brugnano2022framework" in printed
    assert "explicit" not in printed
    solver = HBVM(4, 2, [0, 1 / 3, 2 / 3, 1], iteration="newton")
    assert pickle.loads(pickle.dumps(solver)) == solver
    assert pickle.loads(pickle.dumps(HBVM(refine=True))) == HBVM(refine=True) != HBVM()
    with pytest.raises(ValueError, match="`refine`"):
        HBVM(refine=True, damping=True)
    for name, value in [("k", 2.5), ("s", 0), ("s", 10**6), ("iteration", "secant")]:
        with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
            HBVM(**{name: value})
