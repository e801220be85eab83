"""Jumps of the state, at given times and at events."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hbvm_adapters import solve_dde

from ..delay_models import unit_delay

pytestmark = pytest.mark.usefixtures("both_ways")

TIGHT = {"rtol": 1e-10, "atol": 1e-10}
TIMES = [0.0, 0.3, 1.3, 2.75, 4.0]


def feedback(t, y, z):
    return -z[0]


def dose(t, y):
    return y + 1


def dosed(t, times=TIMES):
    """Each dose adds the response of y' = -y(t - 1) to a jump from 0 to 1."""
    t = np.asarray(t, float)
    return sum((t >= u) * unit_delay(np.maximum(t - u, 0), 1, 0, 1) for u in times)


def run(span, history=0.0, delays=(1,), **options):
    options = {"impulses": [(t, dose) for t in TIMES[::-1]], **TIGHT} | options
    return solve_dde(feedback, span, history, delays, dense_output=True, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"delays": [lambda t, y: 1.0]},
        {"delays": [lambda t, y: 1 + 0 * y[0]]},
        {"fixed_step": 0.25},
        {"events": lambda t, y: 1.0},
    ],
)
def test_both_sides_of_each_dose(options):
    sol = run((0, 6), **options)
    t = np.sort([*np.linspace(0, 6, 50), *TIMES, *np.subtract(TIMES, 1e-12)])
    assert_allclose(sol.sol(t)[0], dosed(t), atol=1e-9)
    twice = np.flatnonzero(np.diff(sol.t) == 0)
    assert_array_equal(sol.t[twice], TIMES)
    assert_array_equal(sol.y[:, twice] + 1, sol.y[:, twice + 1])
    assert_array_equal(sol.sol(TIMES), sol.y[:, twice + 1])
    assert len(sol.t) < 60
    assert_allclose(
        run((0, 6), t_eval=np.unique(t[1:]), **options).y[0],
        dosed(np.unique(t[1:])),
        atol=1e-9,
    )


@pytest.mark.parametrize("middle", [1.0, 1.3, 0.1 * 13 + 2e-16, 2.8])
def test_a_run_can_be_pickled_and_continued_with_the_same_doses(middle):
    first = pickle.loads(pickle.dumps(run((0, middle))))
    sol, t = run((middle, 6), first.sol), np.linspace(0, 6, 47)
    assert_allclose(pickle.loads(pickle.dumps(sol)).sol(t)[0], dosed(t), atol=1e-9)
    assert len(sol.t) < 60


def test_impulses_at_one_time_come_in_their_order():
    impulses = [(1, dose), (1, lambda t, y: 3 * y), (9, dose), (2, dose)]
    sol = solve_dde(lambda t, y, z: 0 * y, (0, 2), [1j, 2], [], impulses=impulses)
    assert_array_equal(sol.y[:, -1], [3 + 3j, 9])


def test_each_of_many_doses_is_applied_once(both_ways):
    count, calls = 1000 if both_ways else 50, []

    def logged(t, y):
        calls.append(t)
        y += [1, 0]
        return y

    sol = solve_dde(
        lambda t, y, z: [-y[0], z[0, 0]],
        (0, count),
        [0, 0],
        [0.37],
        impulses=[(t, logged) for t in range(count)],
        **TIGHT,
    )
    assert calls == list(range(count))
    ages = np.arange(1, count + 1)
    exact = np.exp(-ages).sum(), (1 - np.exp(0.37 - ages)).sum()
    assert_allclose(sol.y[:, -1], exact, rtol=1e-9)


@pytest.mark.parametrize("events", [None, lambda t, y: 1.0])
def test_an_impulse_may_change_a_parameter(events):
    pump = {"rate": 0.0}

    def switch(t, y):
        pump["rate"] = 1 - pump["rate"]
        return y

    impulses = [(t, switch) for t in (1, 2, 3, 4.5)]
    sol = solve_dde(
        lambda t, y, z: [pump["rate"]], (0, 6), 0, [1], events=events, impulses=impulses
    )
    assert sol.y[0, -1] == pytest.approx(2.5, abs=1e-12)


def test_a_dose_in_a_neutral_equation_leaves_no_spike_in_the_slope():
    sol = solve_dde(
        lambda t, y, z, dz: -y + 0.5 * dz[0],
        (0, 2.5),
        0,
        [],
        neutral_delays=[1],
        impulses=[(0.5, dose)],
        **TIGHT,
    )
    assert sol.y[0, -1] == pytest.approx(np.exp(-2) - 0.5 * np.exp(-1), abs=1e-9)


def threshold(t, y, level):
    return y[0] - level


def test_a_reset_at_an_event_is_carried_through_the_delay():
    def fun(t, y, z, level):
        return [1, z[0, 0]]

    sol = solve_dde(
        fun,
        (0, 5),
        [0, 0],
        [0.25],
        events=threshold,
        args=(0.7,),
        impulses=[(threshold, lambda t, y: y * [0, 1])],
        dense_output=True,
        **TIGHT,
    )
    assert_allclose(sol.t_events[0], 0.7 * np.arange(1, 8), atol=1e-12)
    assert_allclose(sol.y_events[0][:, 0], 0.7)
    t = np.linspace(0.25, 5, 77)
    whole, part = np.divmod(t - 0.25, 0.7)
    assert_allclose(sol.sol(t), [t % 0.7, (whole * 0.49 + part**2) / 2], atol=1e-10)


def ball(restitution, t_end, start=(1, 0), **attributes):
    def floor(t, y):
        return y[0]

    vars(floor).update(attributes)
    return solve_dde(
        lambda t, y, z: [y[1], -2],
        (0, t_end),
        start,
        [],
        impulses=[(floor, lambda t, y: y * [1, -restitution])],
        dense_output=True,
    )


@pytest.mark.parametrize("direction", [-1, 0])
@pytest.mark.parametrize("restitution", [0.8, 0.1])
def test_bounces_that_pile_up_fail_and_keep_the_solution(restitution, direction):
    sol = ball(restitution, 20, direction=direction)
    assert sol.status == -1
    assert "pile up" in sol.message
    assert sol.t[-1] == pytest.approx((1 + restitution) / (1 - restitution), abs=1e-6)
    assert sol.sol(1 + restitution)[0] == pytest.approx(restitution**2, abs=1e-10)
    assert sol.y[0].min() > -1e-12


def test_a_start_on_the_event_is_not_an_impulse():
    sol = ball(1, 5.5, start=(0, 1))
    assert_allclose(sol.t[np.flatnonzero(np.diff(sol.t) == 0)], np.arange(1, 6))


def test_a_terminal_count_ends_the_run_before_that_impulse():
    sol = ball(0.5, 20, terminal=2)
    assert sol.status == 1
    assert_allclose([sol.t[-1], *sol.y[:, -1]], [2, 0, -1], atol=1e-10)


def test_events_at_one_time_both_act():
    impulses = [
        (lambda t, y, i=i: y[i] - 1, lambda t, y, i=i: y * (np.arange(2) != i))
        for i in range(2)
    ]
    sol = solve_dde(
        lambda t, y, z: 2 - y, (0, 5), [0, 0], [], impulses=impulses, **TIGHT
    )
    assert_allclose(sol.y[:, -1], 2 - 2 * np.exp(-(5 % np.log(2))), atol=1e-8)


def test_a_jump_across_a_zero_is_no_event():
    sol = run((0, 1), events=lambda t, y: y[0] - 1.5)
    assert sol.t_events[0].size == 0


def test_no_dose_comes_after_a_terminal_event():
    def end(t, y):
        return t - 1

    end.terminal, calls = True, []
    impulses = [(t, lambda t, y: calls.append(t) or y) for t in TIMES]
    assert run((0, 6), events=end, impulses=impulses).status == 1
    assert calls == [0, 0.3]


@pytest.mark.parametrize("kind", [LookupError, KeyboardInterrupt])
def test_an_exception_in_a_change_comes_through(kind):
    error = kind("mine")

    def change(t, y):
        raise error

    with pytest.raises(kind) as caught:
        run((0, 6), impulses=[(2, change)])
    assert caught.value is error


@pytest.mark.parametrize(
    "impulses",
    [
        dose,
        3,
        (1, dose),
        [(1, dose, 2)],
        [(1, 5.0)],
        [("1", dose)],
        [([1, 2], dose)],
        [(np.nan, dose)],
        [(1, lambda t, y: None)],
        [(1, lambda t, y: [1, 2])],
        [(1, lambda t, y: y + 1j)],
        [(1, lambda t, y: y * np.nan)],
        [(lambda t, y: [t, t], dose)],
    ],
)
def test_bad_arguments_are_named(impulses):
    with pytest.raises((TypeError, ValueError), match="`impulses"):
        run((0, 6), impulses=impulses)


@pytest.mark.parametrize("t", [0, 0.3, 0.1 * 3, np.nextafter(0.3, 0)])
@pytest.mark.parametrize("y0", [None, 2])
def test_a_restart_within_a_run_takes_each_dose_once(t, y0):
    def run(start, history, y0=None):
        doses = [(t, lambda t, y: y + 1) for t in (0, 0.3, 0.6)]
        options = {"y0": y0, "impulses": doses, "dense_output": True, **TIGHT}
        return solve_dde(lambda t, y, z: -y, (start, 1), history, [], **options)

    stored = pickle.loads(pickle.dumps(run(0, 0, y0).sol))
    exact = np.exp([-1, -0.7, -0.4]).sum() + (y0 or 0) / np.e
    assert run(t, stored).y[0, -1] == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("ulps", [-40, -1, 0, 1])
def test_a_restart_beside_an_impulse_at_an_event(ulps):
    impulses = [(lambda t, y: y[0] - 1, lambda t, y: 0 * y)]
    options = {"impulses": impulses, "dense_output": True, **TIGHT}
    whole = solve_dde(lambda t, y, z: 1.5 - y, (0, 2), 0, [], **options)
    (t,) = whole.t[1:][np.diff(whole.t) == 0]
    span = t + ulps * np.spacing(t), 2
    later = solve_dde(lambda t, y, z: 1.5 - y, span, whole.sol, [], **options)
    assert later.y[0, -1] == pytest.approx(1.5 - 4.5 / np.e**2, abs=1e-8)


@pytest.mark.parametrize("ulps", [-1, 0, 1])
@pytest.mark.parametrize(
    "event", [lambda t, y: np.sin(t) - 0.3, lambda t, y: y[0] - 0.3], ids=["t", "y"]
)
def test_a_restart_beside_an_impulse_that_leaves_its_event_alone(event, ulps):
    def run(start, history):
        counting = [(event, lambda t, y: np.add(y, [0, 1]))]
        options = {"impulses": counting, "dense_output": True, "rtol": 1e-8}
        return solve_dde(
            lambda t, y, z: [np.cos(t), 0], (start, 20), history, [], **options
        )

    whole = run(0, [0, 0])
    for t in whole.t[1:][np.diff(whole.t) == 0]:
        later = run(t + ulps * np.spacing(t), whole.sol)
        assert later.success and later.y[1, -1] == 7


def integrated(span, history, delays, slope=lambda t: 0.0, **options):
    """Solve for a pulse, and for the integral of its delayed mean."""
    if "fixed_step" not in options:
        options |= TIGHT
    return solve_dde(
        lambda t, y, z: [slope(t), z[:, 0].mean()],
        span,
        history,
        delays,
        dense_output=True,
        **options,
    ).sol


@pytest.mark.parametrize("by_impulses", [False, True])
def test_a_pulse_between_the_starts_of_two_runs(by_impulses):
    delays, sol = np.linspace(20, 60, 20), [0, 0]
    for start, end, level in (0, 2, 0), (2, 2.01, 1), (2.01, 100, 0):
        kick = {"impulses": [(start, lambda t, y, level=level: [level, 0])]}
        sol = integrated(
            (start, end), sol, delays, **(kick if by_impulses else {"y0": [level, 0]})
        )
    assert sol(100)[1] == pytest.approx(0.01, abs=1e-9)


def test_a_pulse_that_fixed_steps_have_resolved():
    def slope(t):
        return -2e4 * (t - 2) * np.exp(-(((t - 2) / 0.01) ** 2))

    sol = integrated((1.5, 2.5), [0, 0], [50], slope, fixed_step=0.002)
    sol = integrated((2.5, 100), sol, [50])
    assert sol(100)[1] == pytest.approx(0.01 * np.pi**0.5, abs=1e-9)


def test_a_pulse_that_only_a_later_run_reaches_back_to():
    box = [(2, lambda t, y: [1, y[1]]), (2.01, lambda t, y: [0, y[1]])]
    sol = integrated((0, 10), [0, 0], [0.1], impulses=box)
    sol = integrated((10, 20), sol, [0.1])
    assert integrated((20, 100), sol, [50])(100)[1] == pytest.approx(0.02, abs=1e-8)


@pytest.mark.parametrize(
    ("swing", "rate", "width"), [(6, 3, 1.0), (5.7, 1.3, 0.01), (5, 2, 0.01)]
)
def test_a_delay_that_swings_fast_reads_a_box_each_time(swing, rate, width):
    def lag(t, y=None):
        return 100 + swing * np.sin(rate * t)

    box = [(1, lambda t, y: [1, y[1]]), (1 + width, lambda t, y: [0, y[1]])]
    sol = integrated((0, 200), [0, 0], [lag], impulses=box)
    # The time for which the delay reads later than each edge of the box.
    t, later = np.linspace(90, 115, 250_001), []
    for edge in 1, 1 + width:
        x = t - lag(t) - edge
        later.append((np.diff(np.maximum(x, 0)) / np.diff(x)).sum() * (t[1] - t[0]))
    assert sol(200)[1] == pytest.approx(later[0] - later[1], rel=1e-4)
