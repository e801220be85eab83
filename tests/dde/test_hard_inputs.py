"""Inputs that break ordinary solvers, and networks, in both front ends."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import erf

from hbvm_adapters import ddeint, solve_dde

pytestmark = pytest.mark.usefixtures("both_ways")


def ending_at(time):
    def event(t, y):
        return t - time

    event.terminal = True
    return event


def test_a_switch_on_an_infinite_span():
    sol = solve_dde(
        lambda t, y, z: (t > 1) - y,
        (0, np.inf),
        1.0,
        [0.3],
        events=ending_at(3),
        rtol=1e-8,
    )
    assert sol.y[0, -1] == pytest.approx(1 + (1 / np.e - 1) / np.e**2, abs=1e-5)


def test_many_switches_long_before_a_far_end():
    sol = solve_dde(
        lambda t, y, z: [y[1], -np.sign(y[0])],
        (0, 1e7),
        [0.5, 0],
        [1],
        events=ending_at(200),
        rtol=1e-6,
    )
    assert sol.y[0, -1] == pytest.approx(0.5, abs=1e-3)


def test_an_early_bump_in_a_long_span():
    exact = 1 + np.sqrt(np.pi) * (1 + erf(5)) / 2
    sol = solve_dde(lambda t, y, z: [np.exp(-((t - 5) ** 2))], (0, 1e6), 1.0, [])
    assert sol.y[0, -1] == pytest.approx(exact, rel=1e-2)
    y = ddeint(lambda Y, t: np.exp(-((t - 5) ** 2)), lambda t: 1, [0, 1e6])
    assert y[-1, 0] == pytest.approx(exact, rel=1e-7)


def test_a_pulse_into_a_neuron_at_rest():
    exact = -65 + 30 * (1 - np.exp(-1.9))
    sol = solve_dde(
        lambda t, y, z: -(y + 65) + 30 * (34 < t < 36), (0, 100), -64, [1], [35.9]
    )
    assert sol.y[0, 0] == pytest.approx(exact, rel=1e-2)
    y = ddeint(
        lambda Y, t: -(Y(t) + 65) + 30 * (34 < t < 36), lambda t: -64, [0, 35.9, 100]
    )
    assert y[1, 0] == pytest.approx(exact, rel=1e-7)


def test_a_traced_pulse_and_its_return_through_the_delay_are_never_missed(both_ways):
    def fun(t, y, z):
        return [1e4 * ((7 < t < 7.001) - (7.001 < t < 7.002)), z[0, 0]]

    given = {} if both_ways else {"breakpoints": [7, 7.001, 7.002]}
    sol = solve_dde(fun, (0, 1000), [0, 0], [30], **given)
    assert sol.y[1, -1] == pytest.approx(0.01, rel=1e-6)


def test_dry_friction_with_delayed_feedback(both_ways):
    def fun(t, y, z):
        return [y[1], -y[0] - 0.3 * np.sign(y[1]) + 0 * z[0, 0]]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sol = solve_dde(fun, (0, 12), [2, 0], [1], rtol=1e-5, atol=1e-7)
    assert sol.success
    assert ["chatters" in str(x.message) for x in caught] == [True] * (not both_ways)
    assert sol.y[0, -1] == pytest.approx(-0.2, abs=1e-4 if both_ways else 1e-2)


def test_a_relay_that_the_past_pushes_off_its_surface(both_ways):
    def fun(t, y, z):
        return [z[0, 1] - np.sign(y[0]), 1]

    t = np.linspace(0, 4, 21)
    with warnings.catch_warnings():
        warnings.simplefilter("error" if both_ways else "ignore")
        sol = solve_dde(fun, (0, 4), [0.5, 0], [1], t, rtol=1e-5, atol=1e-7)
    exact = np.maximum(0.5 - t, 0) + np.maximum(t - 2, 0) ** 2 / 2
    assert_allclose(sol.y[0], exact, atol=1e-4 if both_ways else 1e-2)


def test_noise_is_named():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="noise") as caught:
        sol = solve_dde(
            lambda t, y, z: 1 - z[0] + 0.01 * rng.normal(), (0, 10), 0, [0.1]
        )
    assert len(caught) == 1
    assert sol.y[0, -1] == pytest.approx(1, abs=0.02)


def test_memory_is_named_and_ends_soon():
    class Controller:
        total = 0.0

        def __call__(self, t, y, z):
            self.total += 0.01 * (1 - y[0])
            return 2 * (1 - z[0]) + 0.5 * self.total - y

    with pytest.warns(UserWarning, match="memory"):
        sol = solve_dde(Controller(), (0, 10), 0, [0.1])
    assert sol.nfev < 20_000


def test_a_singularity_is_named():
    sol = solve_dde(lambda t, y, z: 1 / (1 - y), (0, 1), 0, [1])
    assert "singular" in sol.message
    assert sol.t[-1] == pytest.approx(0.5, abs=1e-2)
    with pytest.warns(UserWarning, match="singular"):
        y = ddeint(lambda Y, t: 1 / (1 - Y(t)), lambda t: 0, [0, 0.375, 1])
    assert_allclose(y[:, 0], [0, 0.5, np.nan], atol=1e-7)


def test_a_longest_step_below_the_spacing_of_numbers():
    sol = solve_dde(lambda t, y, z: -z[0], (5, 9), 1.0, [1], max_step=1e-20)
    assert "spacing" in sol.message


def test_floating_point_errors_that_the_caller_wants_raised():
    with np.errstate(all="raise"), pytest.raises(FloatingPointError):
        solve_dde(lambda t, y, z: [np.sqrt(0.5 - t)], (0, 1), 1.0, [1])
    with np.errstate(all="raise"), pytest.raises(FloatingPointError):
        ddeint(lambda Y, t: np.sqrt(0.5 - t), lambda t: 1, [0, 1])


def test_an_instability_that_long_steps_skip_is_named():
    def slope(t, y, z):
        return -1000 * (y - 1) - 200 * t * (z - 1) + 1

    words = r"unstable from about t = 5\.[12].*`max_step="
    with pytest.warns(UserWarning, match=words):
        solve_dde(lambda t, y, z: slope(t, y, z[0]), (0, 15), 1.0, [0.01], rtol=1e-9)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tt = np.linspace(0, 6.5, 14)
        y = ddeint(lambda Y, t: slope(t, Y(t), Y(t - 0.01)), lambda t: 1, tt)
    assert abs(y - 1).max() > 0.01 or "unstable" in str(caught[0].message)


def network(n):
    """Return the delays, and the solution up to the shortest sum of two."""
    delays = np.random.default_rng(n).uniform(0.5, 1, (n, n))

    def exact(t):
        # Each source is 1 + t - d up to d, and then the solution's first stretch.
        def first(j, u):
            drive = 0.1 * (1 - delays[j]).sum() - 0.1 * n
            return drive + 0.1 * n * u + (2 - drive) * np.exp(-u)

        def term(i, j):
            d = delays[i, j]
            early = quad(lambda u: np.exp(u - t) * (1 + u - d), 0, d)[0]
            return early + quad(lambda u: np.exp(u - t) * first(j, u - d), d, t)[0]

        sums = [sum(term(i, j) for j in range(n)) for i in range(n)]
        return 2 * np.exp(-t) + 0.1 * np.array(sums)

    return delays, exact(1.0)


@pytest.mark.parametrize(("tol", "most_steps"), [(1e-3, 25), (1e-9, 150)])
def test_a_network_steps_on_its_delays_only_if_the_tolerance_needs_it(tol, most_steps):
    n = 8
    (delays, exact), own = network(n), np.arange(n)
    sol = solve_dde(
        lambda t, y, z: -y + 0.1 * z.reshape(n, n, n)[:, own, own].sum(axis=1),
        (0, 1),
        lambda t: np.full(n, 1 + t),
        delays.ravel(),
        y0=np.full(n, 2.0),
        rtol=tol,
        atol=tol,
    )
    assert_allclose(sol.y[:, -1], exact, rtol=10 * tol)
    assert len(sol.t) < most_steps


def test_a_network_in_ddeint(both_ways):
    n = 20 if both_ways else 3
    delays, exact = network(n)

    def model(Y, t):
        heard = [sum(Y(t - delays[i, j])[j] for j in range(n)) for i in range(n)]
        return -Y(t) + 0.1 * np.array(heard)

    y = ddeint(model, lambda t: np.full(n, 1 + t if t < 0 else 2), [0, 1])
    assert_allclose(y[-1], exact, rtol=1e-7)


@pytest.mark.slow
def test_a_delay_that_chatters_on_a_jump_in_the_history():
    lag = [lambda t, y: t + 1 - y[0]]
    with pytest.warns(UserWarning, match="short steps"):
        sol = solve_dde(
            lambda t, y, z: -z[0], (0, 0.52), lambda t: np.sign(t + 1), lag, y0=0.5
        )
    assert sol.y[0, -1] == pytest.approx(0, abs=1e-3)


def test_the_rounding_of_a_stiff_slope_is_not_chatter():
    def fun(t, y, z):
        return np.cos(t) - 1e7 * (y - np.sin(t)) + z[0] - np.sin(t - 1)

    options = {"rtol": 1e-7, "atol": 1e-7, "dense_output": True}
    first = solve_dde(fun, (0, 2.53), np.sin, [1], **options)
    later = solve_dde(fun, (2.53, 5), first.sol, [1], **options)
    assert len(later.t) < 50
    assert later.y[0, -1] == pytest.approx(np.sin(5), abs=1e-7)


@pytest.mark.parametrize("short", [1e-3, 1e-5])
def test_the_images_of_a_short_delay_come_to_an_end(short):
    options = {"y0": 2, "rtol": 1e-9, "atol": 1e-9}
    sol = solve_dde(
        lambda t, y, z: -z[0] - z[1] / 2, (0, 3), 1, [short, 0.8], **options
    )
    assert sol.success and len(sol.t) < 100
