"""Switches on a delayed value, which may rest on a threshold, or jump across some."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from hbvm_adapters import ddeint, solve_dde

END = 8.0
# The first delay is the one that the switch reads.
DELAYS = {
    "constant": [1.9],
    "many": [1.9, *np.linspace(0.71, 3.3, 18)],
    "growing": [lambda t, y: 1.3 + 0.2 * t],
    "swinging": [lambda t, y: 2 + 0.2 * np.sin(2.1 * t)],
}
# Each takes the delayed value less its level at rest, and has these values below that
# level, on it, and above.
SWITCHES = {
    "above": (lambda x: 1.0 * (x > 0), (0, 0, 1)),
    "not below": (lambda x: 1.0 * (x >= 0), (0, 1, 1)),
    "sign": (np.sign, (-1, 0, 1)),
    "just above": (lambda x: 1.0 if x > 1e-9 else 0.0, (0, 0, 1)),
}


@settings(max_examples=150)
@given(
    st.sampled_from(list(DELAYS)),
    st.sampled_from(list(SWITCHES)),
    st.sampled_from(["box", "ramp"]),
    st.sampled_from([0.0, 0.75]),
    st.sampled_from([-1, 1]),
    st.floats(0.3, 1.5),
    st.floats(0.05, 2.5),
    st.sampled_from([1e-3, 1e-6, 1e-9]),
)
def test_a_delayed_value_that_leaves_its_rest(
    delays, switch, shape, rest, side, start, width, tol
):
    function, values = SWITCHES[switch]
    lag, stop = DELAYS[delays][0], start + width
    box = [
        (start, lambda t, y: [rest + side, y[1]]),
        (stop, lambda t, y: [rest, y[1]]),
    ]
    rate = side * (shape == "ramp")
    sol = solve_dde(
        # The last term keeps the other delays in use.
        lambda t, y, z: [
            rate * (t > start),
            function(z[0, 0] - rest) + 1e-14 * z.sum(),
        ],
        (0, END),
        [rest, 0],
        DELAYS[delays],
        impulses=box * (shape == "box"),
        rtol=tol,
        atol=tol,
    )

    def read_at(when):
        return brentq(lambda t: t - (lag(t, 0) if callable(lag) else lag) - when, 0, 9)

    away = (read_at(stop) if shape == "box" else END) - read_at(start)
    exact = away * values[1 + side] + (END - away) * values[1]
    assert sol.success
    assert sol.y[1, -1] == pytest.approx(exact, abs=END * tol + 1e-8)


# The second component is sin t, and the third is what is asked for.
BY_STATE = [lambda t, y: 1.5 + 0.2 * np.tanh(y[1])]
NESTED = {
    "threshold": lambda x: 1.0 * (x > 0.8),
    "band": lambda x: 1.0 * (abs(x) < 0.3),
    "dead zone": lambda x: max(abs(x) - 0.2, 0),
    "saturation": lambda x: max(-1, min(1, 4 * x)),
    "floor": lambda x: np.floor(3 * x),
}


@settings(max_examples=100)
@given(
    st.sampled_from([*DELAYS.values(), BY_STATE]),
    st.sampled_from(list(NESTED)),
    st.permutations([-1.1, 0.1, 0.9]),
    st.floats(0.3, 1.5),
    st.sampled_from([1e-3, 1e-6, 1e-9]),
    st.sampled_from([{}, {}, {"damping": True}]),
)
def test_a_delayed_value_that_jumps_across_switches(
    delays, switch, levels, when, tol, options
):
    function, (before, after, _), lag = NESTED[switch], levels, delays[0]
    sol = solve_dde(
        lambda t, y, z: [0, np.cos(t), function(z[0, 0]) + 1e-14 * z.sum()],
        (0, END),
        [before, 0, 0],
        delays,
        impulses=[(when, lambda t, y: [after, *y[1:]])],
        rtol=tol,
        atol=tol,
        **options,
    )
    t = brentq(
        lambda t: t - (lag(t, [0, np.sin(t)]) if callable(lag) else lag) - when, 0, 9
    )
    exact = t * function(before) + (END - t) * function(after)
    assert sol.success
    assert sol.y[2, -1] == pytest.approx(exact, abs=3 * END * tol + 1e-8)


@pytest.mark.parametrize("delays", [*DELAYS.values(), BY_STATE])
@pytest.mark.parametrize(("tol", "conserve"), [(1e-3, 0), (1e-9, 0), (1e-6, 1)])
def test_a_surface_jumps_away_from_what_slides_on_it(delays, tol, conserve):
    def tracking(t, y, z):
        return [0, 1e-14 * z.sum() - np.sign(y[1] - z[0, 0] - 0.3 * np.sin(2 * t))]

    sol = solve_dde(
        tracking,
        (0, END),
        [0, 0],
        delays,
        impulses=[(1, lambda t, y: [1, y[1]])],
        rtol=tol,
        atol=tol,
        conserve=bool(conserve),
    )
    assert sol.y[1, -1] == pytest.approx(1 + 0.3 * np.sin(2 * END), abs=10 * tol)
    assert (abs(np.diff(sol.y[1])) <= np.diff(sol.t) + tol).all() and len(sol.t) < 200


@pytest.mark.parametrize("conserve", [False, True])
@pytest.mark.parametrize("stops", [[], [2.5]])
def test_two_relays_hold_the_whole_state_at_zero(conserve, stops):
    def relays(t, y, z):
        first = 0.8 * np.sin(t) + z[0, 1] - np.sign(y[0])
        return [first, 0.5 * np.cos(2 * t) + z[0, 0] - np.sign(y[1] - y[0])]

    history = [0, 0]
    for span in itertools.pairwise([0, *stops, 5]):
        sol = solve_dde(relays, span, history, 1, conserve=conserve, dense_output=True)
        history = sol.sol
        assert sol.success and len(sol.t) < 50 and abs(sol.y).max() < 1e-9


@pytest.mark.usefixtures("both_ways")
def test_a_script_whose_relay_reads_a_ramp():
    def model(Y, t):
        return [1.0 * (t > 1), np.sign(Y(t - 2 - 0.1 * np.sin(np.pi * t))[0])]

    result = ddeint(model, lambda t: np.zeros(2), np.linspace(0, 5, 11))
    assert result[-1, 1] == pytest.approx(2, abs=1e-7)
