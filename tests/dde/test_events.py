"""Events that the signs at the ends of the steps would miss, or make up."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hbvm_adapters import solve_dde

pytestmark = pytest.mark.usefixtures("both_ways")


def marked(function, **attributes):
    vars(function).update(attributes)
    return function


def jumps(sol):
    return sol.t[1:][np.diff(sol.t) == 0]


@pytest.mark.parametrize(
    ("floor", "t0", "restitution"),
    [
        (1, 0, 0.5),
        (-300, 0, 0.8),
        (0, 1e5, 0.5),
        (1e4, 50, 0.05),
        (1e6, 1e6, 0.9),
        (1, 0, 0),
    ],
)
def test_a_ball_never_falls_through_its_floor(floor, t0, restitution):
    hit = marked(lambda t, y: y[0] - floor, direction=-1)
    bounce = [(hit, lambda t, y: y * [1, -restitution])]
    sol = solve_dde(
        lambda t, y, z: [y[1], -2], (t0, t0 + 20), [floor + 1, 0], [], impulses=bounce
    )
    assert "pile up" in sol.message
    rest = (1 + restitution) / (1 - restitution)
    assert sol.t[-1] - t0 == pytest.approx(rest, abs=2e-3)
    assert sol.y[0].min() > floor - 1e-8


def test_an_impulse_may_let_the_state_pass_its_event():
    kick = [(lambda t, y: y[0] - 5, lambda t, y: y * [1, 0.5])]
    sol = solve_dde(lambda t, y, z: [y[1], -2], (0, 2), [6, 0], [], impulses=kick)
    assert_allclose(sol.y[:, -1], [3, -3])


def test_a_flat_start_sets_off_no_impulse():
    """Shampine and Thompson's suitcase, whose angle starts as t³."""

    def fun(t, y, z):
        push = 0.75 * np.sin(1.37 * t + np.arcsin(0.248 / 0.75))
        return [y[1], np.sin(y[0]) - y[2] * 0.248 * np.cos(y[0]) - z[0, 0] + push, 0]

    falls = marked(lambda t, y: abs(y[0]) - np.pi / 2, terminal=True)
    wheel = [(lambda t, y: y[0], lambda t, y: [0, 0.913 * y[1], -y[2]])]
    for rtol in (1e-5, 1e-8):
        sol = solve_dde(
            fun, (0, 12), [0, 0, 1], [0.1], events=falls, impulses=wheel, rtol=rtol
        )
        assert_allclose([*jumps(sol), sol.t[-1]], [4.516757, 9.751053, 11.670393], 1e-4)


@pytest.mark.parametrize("depth", [0.1, 1e-7])
def test_two_zeros_within_a_step(depth):
    def ceiling(t, y):
        return y[0] - 1 + depth

    options = {"events": ceiling, "rtol": 1e-10, "atol": 1e-10}
    throw = lambda t, y, z: [y[1], -2], (0, 3), [0, 2], []
    first, second = 1 - depth**0.5, 1 + depth**0.5
    assert_allclose(solve_dde(*throw, **options).t_events[0], [first, second], 1e-9)
    bounce = [(ceiling, lambda t, y: y * [1, -1])]
    assert_allclose(solve_dde(*throw, impulses=bounce, **options).t_events[0], [first])


@pytest.mark.parametrize(("t0", "direction"), [(0, 1), (0, 0), (1000, -1)])
def test_an_event_that_oscillates_faster_than_the_state(t0, direction):
    daily = marked(lambda t, y: np.sin(2 * np.pi * (t - t0)), direction=direction)
    doses = [(daily, lambda t, y: y + 1)]
    sol = solve_dde(
        lambda t, y, z: -0.1 * z[0], (t0, t0 + 10.2), 1, [1], impulses=doses
    )
    halves = np.arange(1, 21)
    assert_allclose(jumps(sol) - t0, halves[(-1) ** halves * direction >= 0] / 2)
    sol = solve_dde(lambda t, y, z: [0], (t0 + 0.1, t0 + 30.2), 1, [], events=daily)
    assert len(sol.t_events[0]) == (30 if direction else 60)


def test_noise_around_zero_is_no_sign():
    def fun(t, y, z):
        return [-z[0, 0], -0.3 * z[0, 1] - 0.7 * z[0, 1]]

    impulses = [(lambda t, y: y[0] - y[1] / 3, lambda t, y: y + 1)]
    sol = solve_dde(fun, (0, 20), [1, 3], [1], impulses=impulses, rtol=1e-8)
    assert jumps(sol).size == 0


@pytest.mark.parametrize(
    "event",
    [
        lambda t, y: max(1.3 - y[0], 0),
        lambda t, y: 0 if y[0] > 1.3 else 1,
        lambda t, y: np.sign(y[0] - 1.3),
        lambda t, y: 1e20 * (t - 1.3) ** 3,
    ],
)
def test_an_event_that_jumps_or_stays_at_zero_occurs_once(event):
    sol = solve_dde(lambda t, y, z: [1], (0, 5), 0, [], events=event)
    assert_allclose(sol.t_events[0], [1.3])


@pytest.mark.parametrize(("direction", "expected"), [(1, [0]), (-1, [2]), (0, [0, 2])])
def test_zeros_at_the_ends_of_the_span_count_as_in_solve_ivp(direction, expected):
    event = marked(lambda t, y: t * (2 - t), direction=direction)
    sol = solve_dde(lambda t, y, z: -y, (0, 2), 1, [], events=event)
    assert_allclose(sol.t_events[0], expected)


def test_a_run_from_a_dose_within_an_earlier_run_gives_it_once():
    options = {"impulses": [(1, lambda t, y: y + 1)], "dense_output": True}
    first = solve_dde(lambda t, y, z: [1], (0, 2), 0, [], **options)
    again = solve_dde(lambda t, y, z: [1], (1, 2), first.sol, [], **options)
    assert again.y[0, -1] == pytest.approx(3)


def test_an_invariant_is_zero_only_at_the_start():
    options = {"events": lambda t, y: y @ y - 1, "rtol": 1e-6}
    sol = solve_dde(lambda t, y, z: [y[1], -y[0]], (0, 30), [1, 0], [], **options)
    assert_allclose(sol.t_events[0], [0])


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
@pytest.mark.parametrize("middle", [3.7, 61.3, 99.9])
def test_both_zeros_beside_a_corner(middle, tol):
    def near(t, y):
        return abs(y[0] - middle) - 0.01

    sol = solve_dde(lambda t, y, z: [1], (0, 100), 0, [], events=near, rtol=tol)
    assert_allclose(sol.t_events[0], [middle - 0.01, middle + 0.01], rtol=1e-12)


def test_a_shallow_corner_is_not_taken_for_noise():
    def small(t, y):
        return abs(y[0]) - 0.03

    span, half = (0, 20 * np.pi), np.arcsin(0.03)
    sol = solve_dde(lambda t, y, z: -z[0], span, np.cos, [np.pi / 2], events=small)
    exact = np.add.outer(np.pi * np.arange(0.5, 20), [-half, half]).ravel()
    assert_allclose(sol.t_events[0], exact, atol=1e-3)


@pytest.mark.parametrize("v", [1 / 3, 0.1, 0.7])
def test_a_threshold_is_kept_through_another_impulse_at_its_time(v):
    full = marked(lambda t, y: y[0] - v, direction=1)
    doses = [(t, lambda t, y: np.add(y, [0, 1])) for t in range(1, 31)]
    impulses = [(full, lambda t, y: [0, y[1]]), *doses]
    sol = solve_dde(lambda t, y, z: [v, 0], (0, 30.5), [0, 0], [], impulses=impulses)
    assert_allclose(sol.y[:, -1], [0.5 * v, 30], rtol=1e-12)


def test_neurons_that_fire_within_rounding_of_each_other():
    own = np.eye(8)
    impulses = [
        (marked(lambda t, y, x=x: x @ y - 1, direction=1), lambda t, y, x=x: y - x * y)
        for x in own
    ]
    start = 0.2 + 1e-14 * np.arange(8)
    sol = solve_dde(
        lambda t, y, z: 1.5 - y + 0.3 * z.mean(), (0, 20), start, 0.4, impulses=impulses
    )
    assert sol.y.max() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    "shape", [np.sign, lambda x: np.tanh(1e6 * x), lambda x: (x + 1) // 1 - 0.5]
)
def test_a_function_that_jumps_goes_on_occurring(shape):
    sol = solve_dde(
        lambda t, y, z: -z[0],
        (0, 30),
        lambda t: 0.9 * np.cos(t + 0.3),
        [np.pi / 2],
        events=lambda t, y: shape(y[0]),
    )
    assert_allclose(sol.t_events[0], np.pi * np.arange(0.5, 10) - 0.3, atol=1e-3)


def test_an_event_at_the_time_of_an_impulse_comes_first():
    full = marked(lambda t, y: y[0] - 1, direction=1)
    resets = [(t, lambda t, y: [0, y[1], y[2] + y[1]]) for t in range(1, 21)]
    impulses = [(full, lambda t, y: np.add(y, [0, 1, 0])), *resets]
    sol = solve_dde(
        lambda t, y, z: [1, 0, 0], (0, 20.5), [0, 0, 0], [1], impulses=impulses
    )
    assert sol.y[1:, -1].tolist() == [20, 210]


@pytest.mark.parametrize(("level", "shape"), [(0, float), (100, float), (1, np.sign)])
def test_an_impulse_just_before_a_breakpoint_lets_its_event_pass(level, shape):
    sol = solve_dde(
        lambda t, y, z: [level - z[0, 0], 0],
        (0, 30),
        lambda t: [level + np.cos(t + 0.3), 0],
        [np.pi / 2],
        impulses=[(lambda t, y: shape(y[0] - level), lambda t, y: np.add(y, [0, 1]))],
        rtol=1e-8,
    )
    assert sol.success and sol.y[1, -1] == 10


@pytest.mark.parametrize(("t0", "width"), [(1e6, 1e-2), (0, 1e-4)])
def test_a_burst_after_a_quiet_time_is_no_pile_up(t0, width):
    sol = solve_dde(
        lambda t, y, z: [3.5 / width * (100 < t - t0 < 100 + width)],
        (t0, t0 + 200),
        0,
        [],
        impulses=[(lambda t, y: y[0] - 1, lambda t, y: 0 * y)],
        breakpoints=[t0 + 100, t0 + 100 + width],
    )
    assert sol.success and sol.y[0, -1] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("floor", [0, 1, 100])
def test_a_ball_does_not_fall_through_a_floor_that_is_only_a_sign(floor):
    hit = marked(lambda t, y: np.sign(y[0] - floor), direction=-1)
    bounce = [(hit, lambda t, y: [y[0], -0.5 * y[1]])]
    sol = solve_dde(
        lambda t, y, z: [y[1], -2], (0, 10), [floor + 1, 0], [], impulses=bounce
    )
    assert "pile up" in sol.message and sol.t[-1] == pytest.approx(3, abs=0.01)
    assert sol.y[0].min() > floor - 1e-6
