"""What SciPy, and programs that drive its solvers, expect."""

import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM

from ..models import PENDULUM, hidden, oscillator, robertson

pytestmark = pytest.mark.usefixtures("jit")
TIGHT = {"method": HBVM, "rtol": 1e-10, "atol": 1e-10}


def circle(t):
    return np.array([np.cos(t), -np.sin(t)])


@pytest.mark.parametrize("fixed_step", [None, 0.3])
@pytest.mark.parametrize("span", [(0, 5), (5, -2)])
def test_dense_output_in_both_directions(span, fixed_step):
    sol = solve_ivp(
        oscillator,
        span,
        circle(span[0]),
        dense_output=True,
        fixed_step=fixed_step,
        **TIGHT,
    )
    t = np.linspace(*span, 77)
    assert sol.t[-1] == span[1]
    assert_allclose(sol.sol(t), circle(t), atol=1e-9)
    assert sol.sol(1).shape == (2,)
    for piece, start, end in zip(
        sol.sol.interpolants, sol.y.T, sol.y.T[1:], strict=False
    ):
        assert_array_equal(piece(piece.t_old), start)
        assert_array_equal(piece(piece.t), end)


def test_a_terminal_event_ends_an_infinite_span():
    def event(t, y, level):
        return y[0] - level

    event.terminal, event.direction = 2, 1
    sol = solve_ivp(
        lambda t, y, level: oscillator(t, y),
        (0, np.inf),
        [1, 0],
        events=event,
        args=(0.5,),
        **TIGHT,
    )
    assert sol.status == 1
    assert_allclose(sol.t_events[0], np.pi * np.array([5, 11]) / 3, atol=1e-9)


def test_an_infinite_span_with_no_event_ends():
    sol = solve_ivp(lambda t, y: 0 * y, (0, np.inf), [1.0], HBVM)
    assert_array_equal(sol.y, 1)
    assert sol.t[-1] > 1e300


@pytest.mark.parametrize(("span", "y0"), [((2, 2), [1.0]), ((0, 1), [])])
def test_empty_spans_and_states(span, y0):
    sol = solve_ivp(lambda t, y: -y, span, y0, HBVM, dense_output=True)
    assert sol.success
    assert_array_equal(sol.sol(span[1]), y0)


@pytest.mark.parametrize("vectorized", [False, True, "stages"])
def test_complex_states_need_not_be_holomorphic(vectorized):
    y0 = np.array([1 + 1j, 2j])
    t = np.linspace(0, 3, 9)
    sol = solve_ivp(
        lambda t, y: 1j * abs(y) ** 2 * y,
        (0, 3),
        y0,
        t_eval=t,
        vectorized=vectorized,
        **TIGHT,
    )
    assert_allclose(
        sol.y, y0[:, None] * np.exp(1j * np.outer(abs(y0) ** 2, t)), atol=1e-8
    )


def test_array_tolerances():
    def steps(tolerance):
        return len(
            solve_ivp(
                lambda t, y: [1, np.cos(20 * t)],
                (0, 9),
                [0, 0],
                HBVM,
                s=3,
                rtol=tolerance,
                atol=tolerance,
            ).t
        )

    assert steps([1e-8, 1e-3]) == pytest.approx(steps(1e-3), rel=0.1)
    assert steps([1e-3, 1e-8]) > 5 * steps(1e-3)


def test_first_step_and_max_step():
    sol = solve_ivp(oscillator, (0, 3), [1, 0], HBVM, first_step=0.01, max_step=0.1)
    assert sol.t[1] == 0.01
    assert np.diff(sol.t).max() <= 0.1


@pytest.mark.parametrize(
    ("t0", "t_end", "h", "steps"),
    [
        (0, 300, 0.1, 3000),
        (0.7, -0.2, 0.3, 3),
        (0, 1 + 1e-9, 0.1, 10),
        (0, 1.05, 0.1, 11),
        (1e9, 1e9 + 1, 0.1, 10),
        (0, 0.01, 1, 1),
    ],
)
def test_fixed_steps_land_on_the_grid_with_no_sliver(t0, t_end, h, steps):
    sol = solve_ivp(
        lambda t, y: [1.0], (t0, t_end), [0.0], HBVM, fixed_step=h, k=1, s=1
    )
    assert_array_equal(
        sol.t, [*(t0 + np.arange(steps) * np.copysign(h, t_end - t0)), t_end]
    )
    assert sol.y[0, -1] == pytest.approx(t_end - t0, abs=4 * np.spacing(t_end))


def test_counts_are_honest():
    calls = {"fun": 0, "jac": 0}

    def fun(t, y):
        calls["fun"] += 1
        return -1e4 * y**3

    def jac(t, y):
        calls["jac"] += 1
        return [[-3e4 * y[0] ** 2]]

    sol = solve_ivp(fun, (0, 1), [1.0], HBVM, jac=jac, iteration="newton")
    assert (sol.nfev, sol.njev) == (calls["fun"], calls["jac"])
    assert sol.nlu >= sol.njev > 0


def test_a_call_of_the_solvers_fun_is_counted():
    solver = HBVM(oscillator, 0, [1.0, 0.0], 1)
    before = solver.nfev
    assert_array_equal(solver.fun(0, np.array([2.0, 3.0])), [3, -2])
    assert solver.nfev == before + 1


@pytest.mark.parametrize("vectorized", [True, "stages"])
def test_vectorized_functions_get_columns(vectorized):
    widths = []

    def fun(t, y):
        assert np.shape(t) == (y.shape[1:] if vectorized == "stages" else ())
        widths.append(y.shape[1])
        return robertson(t, y)

    sol = solve_ivp(hidden(fun), (0, 10), [1.0, 0, 0], vectorized=vectorized, **TIGHT)
    assert_allclose(
        sol.y[:, -1],
        solve_ivp(robertson, (0, 10), [1.0, 0, 0], **TIGHT).y[:, -1],
        rtol=1e-8,
    )
    assert sol.nfev == sum(widths)
    assert np.mean(widths) > (5 if vectorized == "stages" else 1)


@pytest.mark.parametrize(
    "options", [{"min_step": 1}, {"fixed_step": 0.5, "first_step": 0.1}]
)
def test_unused_options_warn_at_the_callers_line(options):
    with pytest.warns(UserWarning, match=r"no effect.*`(min|first)_step`") as caught:
        solve_ivp(oscillator, (0, 1), [1, 0], HBVM, **options)
    assert caught[0].filename == __file__


def test_too_small_rtol_warns():
    with pytest.warns(UserWarning, match="`rtol` is too small"):
        sol = solve_ivp(oscillator, (0, 5), [1, 0], HBVM, rtol=0, atol=1e-16)
    assert_allclose(sol.y, circle(sol.t), atol=1e-14)


@pytest.mark.parametrize("fixed_step", [None, 0.25])
def test_stepping_by_hand(fixed_step):
    y0 = np.array([1.0, 0])
    solver = HBVM(
        fun=oscillator,
        t0=0,
        y0=y0,
        t_bound=np.inf,
        rtol=1e-10,
        atol=1e-10,
        fixed_step=fixed_step,
    )
    assert "jac" in inspect.signature(HBVM).parameters
    assert (solver.n, solver.status, solver.step_size) == (2, "running", None)
    assert solver.step() is None
    first, early = solver.dense_output(), solver.t
    for bound in (1.1, 2.6, 9.0):
        solver.t_bound, solver.status, solver.max_step = bound, "running", 0.3
        while solver.status == "running":
            solver.step()
            assert solver.step_size <= 0.3
        assert solver.t == bound
    assert_allclose(solver.y, circle(9), atol=1e-9)
    assert_allclose(first(early / 2), circle(early / 2), atol=1e-9)
    assert_array_equal(y0, [1, 0])

    solver.y *= 2
    solver.t_bound, solver.status = 10.0, "running"
    while solver.status == "running":
        solver.step()
    assert_allclose(solver.y, 2 * circle(10), atol=1e-9)


def test_progress_bar(capsys):
    solve_ivp(oscillator, (0, 5), [1, 0], HBVM, progress=True)
    assert "100%" in capsys.readouterr().err

    def event(t, y):
        return t - 2

    event.terminal = True
    solve_ivp(oscillator, (0, 50), [1, 0], HBVM, progress=True, events=event)
    assert capsys.readouterr().err.endswith("\n")


def test_results_survive_pickling():
    options = pickle.loads(pickle.dumps({"method": HBVM, "k": 6, "s": 3}))
    sol = solve_ivp(PENDULUM.fun, (0, 5), PENDULUM.y0, dense_output=True, **options)
    assert_array_equal(pickle.loads(pickle.dumps(sol)).sol(1.3), sol.sol(1.3))
