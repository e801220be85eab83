"""Switches on a delayed value, which may rest on its threshold and then leave it."""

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


@pytest.mark.usefixtures("both_ways")
def test_a_script_whose_relay_reads_a_ramp():
    def model(Y, t):
        return [1.0 * (t > 1), np.sign(Y(t - 2 - 0.1 * np.sin(np.pi * t))[0])]

    result = ddeint(model, lambda t: np.zeros(2), np.linspace(0, 5, 11))
    assert result[-1, 1] == pytest.approx(2, abs=1e-7)
