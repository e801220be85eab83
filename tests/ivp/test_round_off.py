"""The default is round-off, stiff or not, and the run knows where it was not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import erf

from hbvm_adapters import HBVM
from hbvm_adapters.backends import numpy_ops
from hbvm_adapters.driver.accuracy import Reason

from .. import invariants, models
from ..models import energy_error


def run(fun, end, y0, **options):
    """Return the times, the states, and why they may not be exact."""
    solver = HBVM(fun, 0, y0, end, **options)
    t, y = [solver.t], [solver.y]
    while solver.status == "running":
        solver.step()
        t.append(solver.t), y.append(solver.y)
    assert solver.status == "finished"
    return np.array(t), np.array(y).T, solver._supervisor.accuracy.until(0, end)


@pytest.mark.parametrize("rates", [[0.3], [3], [20], [1e4], [1e9, 1, 1e-3]], ids=str)
@pytest.mark.parametrize("name", invariants.SYSTEMS)
def test_followers_cost_no_invariant(name, rates, jit):
    system = invariants.SYSTEMS[name]
    n, end = len(system.y0), system.t_end / (10 if jit else 100)
    # The rates are in units of the system's own frequency.
    rates = np.array(rates) * 200 * np.pi / system.t_end

    def fun(t, y):
        return np.concatenate([system.fun(t, y[:n]), rates * (y[1] - y[n:])])

    y0 = np.append(system.y0, 0.3 + 0 * rates)
    sol = solve_ivp(fun, (0, end), y0, HBVM, dense_output=True)
    assert len(sol.t) < 400
    for y in (sol.y, sol.sol(np.linspace(0, end, 500))):
        assert energy_error(system, y[:n]) < 1e-12


@settings(max_examples=40)
@given(
    st.floats(-1, 12),
    st.sampled_from([0, 1e-9, 1e-5, 3]),
    st.sampled_from([1e-9, 1, 1e6]),
    st.sampled_from([1, -1]),
    st.sampled_from([1e-2, 1e-7]),
    st.sampled_from([True, True, False]),
)
def test_a_follower_is_exact_from_its_transient_on(power, kick, unit, sign, rtol, jit):
    rate = 10.0**power

    def fun(t, y):
        return sign * np.array([y[1], -y[0], rate * (y[0] - y[2])])

    t = np.append(np.geomspace(1e-14, 0.1, 40), np.linspace(0.2, 8, 80))
    steady = rate * (rate * np.cos(t) + np.sin(t)) / (rate**2 + 1)
    y0 = unit * np.array([1, 0, rate**2 / (rate**2 + 1) + kick])
    sol = solve_ivp(fun, (0, 8 * sign), y0, HBVM, sign * t, rtol=rtol, jit=jit)
    exact = [np.cos(t), -np.sin(t), steady + kick * np.exp(-rate * t)]
    assert_allclose(sol.y / unit, exact, rtol=0, atol=5e-13 * (1 + kick))


@pytest.mark.parametrize(
    ("name", "exact"),
    # From Mazzia and Magherini's Test Set for Initial Value Problem Solvers.
    [
        ("robertson", [0.2083340149701255e-7, 0.8333360770334713e-13]),
        ("van_der_pol", [1.706167732170483, -0.8928097010247975]),
        ("hires", [0.7371312573325668e-3, 0.1442485726316185e-3]),
    ],
)
def test_classic_stiff_problems_at_the_default_tolerance(name, exact, jit):
    fun, end, y0 = models.STIFF[name]
    t, y, lapses = run(fun, end, y0)
    assert_allclose(y[:2, -1], exact, rtol=1e-12)
    assert len(t) < 200 and not lapses


@pytest.mark.parametrize("options", [{}, {"conserve": False}, {"damping": True}])
@pytest.mark.parametrize("rate", [1e7, 1e13])
def test_a_step_does_not_pass_on_to_an_unstable_branch(rate, options):
    def dissolving(t, y):
        flow = rate * (1 - y[1]) * y[0]
        return [-flow, flow - 0.5 * y[1]]

    # The solution stays saturated until the solid is gone, at t = 18.
    solid, dissolved = solve_ivp(dissolving, (0, 24), [10, 0], HBVM, **options).y
    assert abs(solid[-1]) < 1e-6 and solid.min() > -1e-5
    assert dissolved[-1] == pytest.approx(np.exp(-3), rel=3e-3)


@pytest.mark.parametrize("follower", [0, 1e5])
def test_a_faint_fast_oscillation_is_not_resolved_and_costs_no_energy(follower, jit):
    def fun(t, y):
        return [y[1], -np.sin(y[0]), 1e6 * y[3], -1e6 * y[2], follower * (y[0] - y[4])]

    t, y, lapses = run(fun, 30, [2, 0, 1e-9, 0, 2])
    assert energy_error(models.PENDULUM, y[:2]) < 1e-13
    assert_allclose(np.hypot(y[2], y[3]), 1e-9, rtol=1e-3)
    assert len(t) < (600 if follower else 100)
    assert {lapse.reason for lapse in lapses} == {Reason.OSCILLATION}


@pytest.mark.parametrize(("rate", "ratio"), [(1e5, 0.25), (300, 0.05), (1e4, 0.02)])
def test_ringing_that_dies_out_is_resolved(rate, ratio, jit):
    def fun(t, y):
        pull = y[0] - y[2] - 2 * ratio * y[3]
        return [y[1], -np.sin(y[0]), rate * y[3], rate * pull]

    t, y, lapses = run(fun, 10, [2, 0, 0, 0])
    assert energy_error(models.PENDULUM, y[:2]) < 1e-13
    assert len(t) < 15 / ratio + 50 and not lapses


NOISES = {
    "single precision": lambda t, x: float(np.float32(x)),
    "cancellation": lambda t, x: (x + 1e8) - 1e8,
    "hash": lambda t, x: x + 1e-9 * np.sin(1e15 * x),
}


@pytest.mark.parametrize("rate", [0, 1e6])
@pytest.mark.parametrize("name", NOISES)
def test_noise_is_put_up_with_for_as_long_as_it_lasts(name, rate, jit):
    noisy = NOISES[name]

    def fun(t, y):
        x = noisy(t, y[0]) if 10 < t < 20 else y[0]
        return [y[1], -x, rate * (x - y[2])]

    t, y, lapses = run(fun, 40, [1, 0, 1])
    assert_allclose(y[0], np.cos(t), atol=1e-6)
    assert np.ptp(np.hypot(y[0], y[1])[t > 28]) < 1e-14
    assert len(t) < 150
    assert lapses and all(7 < x.start < x.end < 28 for x in lapses)
    assert Reason.NOISE in {x.reason for x in lapses}


@pytest.mark.parametrize("width", [1e-2, 1e-4, 1e-7])
def test_a_narrow_smooth_bend_is_exact(width, jit):
    def fun(t, y):
        return [y[1], -y[0] - y[0] / np.hypot(y[0], width)]

    _, (q, p), lapses = run(fun, 12, [1, 0])
    assert np.ptp(p * p / 2 + q * q / 2 + np.hypot(q, width)) < 1e-12
    assert not lapses


@pytest.mark.parametrize("width", [1e-4, 1e-8])
def test_a_faint_steep_ramp_is_seen_beyond_the_outer_nodes(width):
    def fun(t, y):
        return [y[1], -y[0] - 1e-3 * np.tanh(y[0] / width)]

    q, p = solve_ivp(fun, (0, 300), [1, 0], HBVM).y
    ramp = 1e-3 * width * np.logaddexp(q / width, -q / width)
    assert np.ptp(p * p / 2 + q * q / 2 + ramp) < 1e-13


def test_dense_corners_are_on_record():
    times = np.linspace(5, 10, 200)
    values = np.sin(times)
    *_, lapses = run(lambda t, y: np.interp(t, times, values) - y, 60, [0], jit=False)
    assert {x.reason for x in lapses} == {Reason.CORNERS}
    assert 4 < lapses[0].start < 6 and lapses[-1].end < 60


def test_a_fixed_step_that_is_too_long_for_any_quadrature_warns_once(jit):
    def fun(t, y):
        return [np.exp(-((80 * (t % 2 - 0.5)) ** 2))]

    with pytest.warns(UserWarning, match="`fixed_step` is too long") as caught:
        _, _, lapses = run(fun, 20, [0], fixed_step=1)
    assert len(caught) == 1 and lapses[0].reason is Reason.LONG_STEP
    _, y, lapses = run(fun, 2, [0], fixed_step=0.1)
    assert y[0, -1] == pytest.approx(np.pi**0.5 * erf(40) / 80, rel=1e-14)
    assert not lapses


@pytest.mark.parametrize("options", [{}, {"s": 6}])
def test_atol_is_capped_in_tiny_units(options, jit):
    t = np.linspace(0, 30, 100)
    sol = solve_ivp(models.oscillator, (0, 30), [1e-20, 0], HBVM, t, **options)
    assert_allclose(1e20 * sol.y[0], np.cos(t), atol=5e-3 if options else 1e-13)


def test_factors_that_an_exception_has_left_half_written_are_not_used(monkeypatch):
    def fun(t, y):
        return -1e6 * (y - np.cos(t)) - np.sin(t)

    # Equal steps and a constant Jacobian would keep the same factors for good.
    options = {"iteration": "newton", "jac": [[-1e6]], "jit": False, "max_step": 0.1}
    solver, factor = HBVM(fun, 0, [1.0], 1, first_step=0.1, **options), numpy_ops.factor
    solver.step()

    def interrupted(shift, h, matrix, old):
        factor(shift, 1e9 * h, matrix, old)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(numpy_ops, "factor", interrupted)
        solver.max_step = 0.05
        solver.step()
    solver.max_step, before = 0.1, solver.nlu
    solver.step()
    assert solver.t == pytest.approx(0.2) and solver.nlu > before
    # The spoiled factors would have cost an attempt, or else given a wrong answer.
    assert solver._supervisor.state.work.attempts == 2
    assert solver.y[0] == pytest.approx(np.cos(0.2), abs=1e-14)
