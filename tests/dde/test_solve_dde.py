import gc
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import lambertw

from hbvm_adapters import solve_dde

from ..delay_models import unit_delay

pytestmark = pytest.mark.usefixtures("both_ways")

TIGHT = {"rtol": 1e-10, "atol": 1e-10}
E = np.e


def negative_feedback(t, y, z):
    return -z[0]


def _neves(t):
    """The solution of y' = y(t) y(log y(t)) / t, from y = 1 up to t = 1."""
    late = (E / (3 - np.log(np.clip(t, E * E, 15)))) ** E
    return np.where(t <= E, t, np.where(t <= E * E, np.exp(t / E), late))


def _paul(t):
    """The solution of y' = y(y(t)), from y = 1/2 before t = 2 and y(2) = 1."""
    late = 4 - 2 * np.log(np.maximum(5 + 2 * np.log(2) - t, 1e-9))
    return np.where(
        t <= 4, t / 2, np.where(t <= 4 + 2 * np.log(2), 2 * np.exp(t / 2 - 2), late)
    )


def _forced(delays):
    def fun(t, y, z):
        return (
            np.cos(t)
            - sum(
                row - np.sin(t - (d(t, y) if callable(d) else d))
                for row, d in zip(z, delays, strict=True)
            )
            / len(delays)
            / 2
            - (y - np.sin(t))
        )

    return fun, (0, 10), np.sin, delays, np.sin, {}


# Function, span, history, delays, solution, options.
CLOSED_FORMS = {
    "constant": (negative_feedback, (0, 10), 1.0, [1], unit_delay, {}),
    "jump at the start": (
        negative_feedback,
        (0, 6),
        0.5,
        [0.7],
        lambda t: unit_delay(t, 0.7, 0.5, 2),
        {"y0": 2},
    ),
    "several": _forced([0, 1e-3, 0.3, np.sqrt(2)]),
    "vanishing": _forced([lambda t, y: np.sin(t) ** 2, lambda t, y: y[0] ** 2]),
    "state-dependent": (
        lambda t, y, z: y * z[0] / t,
        (1, 8),
        1.0,
        [lambda t, y: t - np.log(y[0])],
        _neves,
        {},
    ),
    "state-dependent jump": (
        lambda t, y, z: z[0],
        (2, 5.5),
        0.5,
        [lambda t, y: t - y[0]],
        _paul,
        {"y0": 1},
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_tolerance_holds(name):
    fun, span, history, delays, exact, options = CLOSED_FORMS[name]
    t = np.linspace(*span, 201)
    expected = exact(t)
    for tol in [1e-3, 1e-6, 1e-9, 1e-12]:
        sol = solve_dde(
            fun, span, history, delays, t_eval=t, rtol=tol, atol=tol, **options
        )
        assert sol.success
        assert abs(sol.y[0] - expected).max() < 10 * tol * (1 + abs(expected).max())


def distance(times, mesh):
    return abs(np.subtract.outer(times, mesh)).min(axis=1).max()


def test_steps_land_on_breakpoints():
    sol = solve_dde(lambda t, y, z: -z[0] - z[1], (0, 3), 1.0, [0.1, 0.3], **TIGHT)
    assert distance(0.1 * np.arange(9), sol.t) < 1e-15
    # 3 * 0.1 and 0.3 differ by rounding.
    assert np.diff(sol.t).min() > 1e-4

    fun, span, history, delays, *_ = CLOSED_FORMS["state-dependent"]
    assert distance([E, E * E], solve_dde(fun, span, history, delays, **TIGHT).t) < 1e-8


@pytest.mark.parametrize("fixed_step", [None, 0.5])
def test_the_users_breakpoints(fixed_step):
    sol = solve_dde(
        lambda t, y, z: [1000 * (3.2 < t < 3.201)],
        (0, 9),
        0,
        [2],
        breakpoints=[3.2, 3.201],
        fixed_step=fixed_step,
    )
    assert sol.y[0, -1] == pytest.approx(1, abs=1e-10)


def test_a_breakpoint_in_the_history():
    sol = solve_dde(
        lambda t, y, z: z[0],
        (0, 1),
        lambda t: 1e3 * (-0.4 < t < -0.399),
        [1],
        breakpoints=[-0.4, -0.399],
    )
    assert sol.y[0, -1] == pytest.approx(1, abs=1e-10)


def test_the_zero_delay_reads_the_present():
    def fun(t, y, z):
        assert_array_equal(z[0], y)
        return -z[0]

    sol = solve_dde(fun, (0, 2), [1.0, 2.0], [0, 0.1], **TIGHT)
    assert_allclose(sol.y, np.outer([1, 2], np.exp(-sol.t)), atol=1e-9)


def test_a_short_delay_does_not_limit_the_step():
    rate = lambertw(-1e-5).real / 1e-5
    sol = solve_dde(
        negative_feedback, (0, 10), lambda t: np.exp(rate * t), [1e-5], **TIGHT
    )
    assert_allclose(sol.y[0], np.exp(rate * sol.t), atol=1e-9)
    assert len(sol.t) < 40


@pytest.mark.parametrize("copies", [1, 30])
@pytest.mark.parametrize(
    ("a", "b", "delay"),
    [(1e6, 5e5, 1.0), (1e6, 5e5, 1e-4), (0, 1e4, 1e-5), (1e5, -9e4, 1e-3)],
)
def test_stiff(a, b, delay, copies):
    def fun(t, y, z):
        return np.cos(t) - a * (y - np.sin(t)) - b * (z[0] - np.sin(t - delay))

    t = np.linspace(0, 10, 300)
    sol = solve_dde(
        fun,
        (0, 10),
        lambda t: np.full(copies, np.sin(t)),
        [delay],
        dense_output=True,
        rtol=1e-6,
        atol=1e-6,
    )
    assert abs(sol.sol(t) - np.sin(t)).max() < 2e-5
    assert len(sol.t) < 200


def test_jac_is_the_derivative_in_the_present_state():
    def fun(t, y, z, a):
        return np.cos(t) - a * (y - np.sin(t)) + z[0] - np.sin(t - 1)

    sol = solve_dde(
        fun, (0, 5), np.sin, [1], args=(1e6,), jac=lambda t, y, z, a: [[-a]], **TIGHT
    )
    assert sol.njev > 0
    assert_allclose(sol.y[0], np.sin(sol.t), atol=1e-9)


def test_fixed_steps_that_do_not_divide_the_delay():
    steps = 0.3 / 1.3 ** np.arange(10)
    errors = [
        abs(
            solve_dde(negative_feedback, (0, 4), 1.0, [1], s=3, fixed_step=h).y[0, -1]
            - unit_delay(4)
        )
        / h**2
        for h in steps
    ]
    assert 0 < max(errors) < 0.02


def test_fixed_lobatto_steps_stay_on_their_side_of_a_jump():
    sol = solve_dde(
        negative_feedback,
        (0, 2.1),
        0.5,
        [0.7],
        y0=2,
        s=3,
        k=4,
        quadrature="lobatto",
        fixed_step=0.1,
    )
    assert_allclose(sol.y[0], unit_delay(sol.t, 0.7, 0.5, 2), atol=1e-14)


def test_events_and_args():
    def event(t, y, rate):
        return y[0]

    event.terminal, event.direction = True, 1
    sol = solve_dde(
        lambda t, y, z, rate: -rate * z[0],
        (0, np.inf),
        np.cos,
        [np.pi / 2],
        events=[event],
        args=[1],
        **TIGHT,
    )
    assert sol.status == 1
    assert_allclose(sol.t_events[0], [1.5 * np.pi], atol=1e-9)
    assert sol.y_events[0].shape == (1, 1)


def test_dense_output_includes_the_history_and_survives_pickling():
    sol = solve_dde(
        negative_feedback, (0, 5), np.cos, [np.pi / 2], dense_output=True, **TIGHT
    )
    dense, t = pickle.loads(pickle.dumps(sol)).sol, np.linspace(5, -3, 50)
    assert_allclose(dense(t), [np.cos(t)], atol=1e-9)
    assert dense(-1).shape == dense(1).shape == (1,)


def test_continuing_a_run():
    history = 1.0
    for start in np.arange(0, 6, 0.4):
        sol = solve_dde(
            negative_feedback,
            (start, start + 0.4),
            history,
            [1],
            dense_output=True,
            **TIGHT,
        )
        history = sol.sol
    t = np.linspace(0, 6, 50)
    assert_allclose(history(t)[0], unit_delay(t), atol=1e-9)
    assert history(-0.5) == 1
    with pytest.raises(ValueError, match="`history` is a solution that ends"):
        solve_dde(negative_feedback, (7, 8), history, [1])


@pytest.mark.parametrize("vectorized", [False, True, "stages"])
def test_complex_states(vectorized):
    def fun(t, y, z):
        return 1j * np.exp(0.3j) * z[0]

    sol = solve_dde(
        fun,
        (0, 5),
        lambda t: np.exp(1j * t) * np.array([1, 2j]),
        [0.3],
        vectorized=vectorized,
        **TIGHT,
    )
    assert_allclose(sol.y, np.outer([1, 2j], np.exp(1j * sol.t)), atol=1e-8)


def test_memory_does_not_grow_with_the_run():
    def peak(t_end):
        tracemalloc.start()
        solve_dde(
            negative_feedback,
            (0, t_end),
            lambda t: np.full(50, np.cos(t)),
            [np.pi / 2],
            t_eval=[t_end],
            max_step=0.5,
            # The choice of a first step looks at more times in a longer span.
            first_step=0.5,
        )
        left, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most - left

    # What is left is in Python's free lists, unless a collection empties them.
    gc.disable()
    try:
        peak(10)
        assert peak(500) < 1.2 * peak(50)
    finally:
        gc.enable()


def test_fifty_incommensurate_delays():
    delays = np.sqrt(np.arange(50) + 0.123) / 4
    sol = solve_dde(
        lambda t, y, z: -z.mean(axis=0), (0, 10), 1.0, delays, rtol=1e-6, atol=1e-6
    )
    exact = solve_dde(
        lambda t, y, z: -z.mean(axis=0),
        (0, 10),
        1.0,
        delays,
        fixed_step=0.005,
        k=3,
        s=3,
    )
    assert len(sol.t) < 200
    assert sol.y[0, -1] == pytest.approx(exact.y[0, -1], abs=1e-5)


@pytest.mark.parametrize(("time", "state"), [(1e-12, 1e30), (1e9, 1e-30)])
def test_scales_do_not_matter(time, state):
    sol = solve_dde(
        lambda t, y, z: -z[0] / time,
        (0, 5 * time),
        state,
        [time],
        rtol=1e-9,
        atol=1e-9 * state,
    )
    assert sol.y[0, -1] / state == pytest.approx(unit_delay(5), abs=1e-8)


def test_no_unknowns_and_no_length():
    sol = solve_dde(negative_feedback, (0, 2), [], [1], [1, 2], dense_output=True)
    assert (sol.success, sol.y.shape, sol.sol(1).shape) == (True, (0, 2), (0,))
    assert_array_equal(solve_dde(negative_feedback, (1, 1), 3.0, [1], [1]).y, [[3]])


def test_a_late_span():
    sol = solve_dde(negative_feedback, (1e9, 1e9 + 3), 1.0, [0.5], **TIGHT)
    assert sol.y[0, -1] == pytest.approx(unit_delay(3, 0.5), abs=1e-9)


def test_an_untidy_function():
    out = np.empty(1)

    def fun(t, y, z):
        assert y.flags.c_contiguous and z.flags.c_contiguous
        out[:] = -z[0] - 0.1 * y
        y[:] = z[:] = np.nan
        return out

    clean = solve_dde(lambda t, y, z: -z[0] - 0.1 * y, (0, 5), 1.0, [1], jit=False)
    assert_allclose(solve_dde(fun, (0, 5), 1.0, [1]).y, clean.y, rtol=0, atol=1e-14)
    # On one route, no bit differs.
    assert_array_equal(solve_dde(fun, (0, 5), 1.0, [1], jit=False).y, clean.y)


def test_a_failed_run_keeps_its_solution():
    sol = solve_dde(
        lambda t, y, z: y * y * z[0], (0, 2), 1.0, [5], dense_output=True, t_eval=[1.5]
    )
    assert (sol.success, sol.y.shape) == (False, (1, 0))
    assert sol.sol(0.5)[0] == pytest.approx(2, rel=1e-2)
    sol = solve_dde(lambda t, y, z: [np.nan], (0, 2), 1.0, [5], dense_output=True)
    assert "NaN" in sol.message
    assert sol.sol(0) == 1


@pytest.mark.parametrize("fixed_step", [None, 0.1])
@pytest.mark.parametrize(
    "delay", [lambda t, y: 1 - t, lambda t, y: np.nan if t > 1 else 1]
)
def test_a_delay_that_goes_bad_is_named(delay, fixed_step):
    with pytest.raises(ValueError, match=r"`delays\[1\]`.* at t = 1\.0"):
        solve_dde(negative_feedback, (0, 2), 1.0, [0.5, delay], fixed_step=fixed_step)


def test_a_short_historys_exception_comes_through():
    def history(t):
        if t < -0.5:
            raise LookupError("too early")
        return 1.0

    with pytest.raises(LookupError, match="too early"):
        solve_dde(negative_feedback, (0, 2), history, [1])


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"delays": [-1]}, "delays"),
        ({"delays": [np.nan]}, "delays"),
        ({"delays": ["1"]}, "delays"),
        ({"t_span": (1, 0)}, "t_span"),
        ({"history": [[1.0]]}, "history"),
        ({"history": lambda t: [1.0] * (1 + (t < 0))}, "history"),
        ({"y0": [1, 2]}, "y0"),
        ({"args": 3}, "args"),
        ({"breakpoints": [np.nan]}, "breakpoints"),
        ({"fun": lambda t, y, z: [1, 2]}, "fun"),
        ({"k": 1, "s": 2}, "k"),
    ],
)
def test_bad_arguments_are_named(change, name):
    good = {"fun": negative_feedback, "t_span": (0, 1), "history": 1.0, "delays": [1]}
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        solve_dde(**good | change)


def test_a_delay_that_swings_does_not_blow_up_the_breakpoints():
    def run(**options):
        return solve_dde(
            negative_feedback,
            (0, 6),
            1.0,
            [lambda t, y: 1 + 0.9 * np.sin(10 * t)],
            **options,
        )

    sol = run()
    assert len(sol.t) < 200
    assert sol.y[0, -1] == pytest.approx(
        run(fixed_step=0.005, k=3, s=3).y[0, -1], abs=1e-3
    )
