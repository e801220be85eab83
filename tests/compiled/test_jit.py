import _thread
import contextlib
import copy
import gc
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM, solve_dde

from .. import models
from ..delay_models import unit_delay

TIGHT = {"method": HBVM, "rtol": 1e-10, "atol": 1e-10, "jit": True}
STRENGTH = 1.0


def spring(t, y, w=1.0):
    return np.array([y[1], -STRENGTH * w * w * y[0]])


def test_kepler_is_compiled_in_double_precision_with_no_setting_changed():
    system, calls = models.kepler(0.6), []

    def fun(t, y):
        calls.append(t)
        return system.fun(t, y)

    for rtol in (1e-3, 1e-12):
        sol = solve_ivp(
            fun, (0, system.t_end), system.y0, HBVM, rtol=rtol, atol=rtol, jit=True
        )
        assert models.energy_error(system, sol.y) < 1e-12
    assert_allclose(sol.y, models.kepler_orbit(0.6, sol.t), atol=1e-9)
    assert len(calls) < 0.01 * sol.nfev
    assert jnp.ones(1).dtype == jnp.float32


def test_events_outputs_and_backward_time():
    def event(t, y, w):
        return y[0]

    event.terminal = 30
    t = -np.linspace(0, 40, 81)
    sol = solve_ivp(
        spring,
        (0, -np.inf),
        [1, 0],
        t_eval=t,
        dense_output=True,
        events=event,
        args=(2.0,),
        **TIGHT,
    )
    assert_allclose(sol.t_events[0], -np.pi / 2 * np.arange(0.5, 30), atol=1e-9)
    assert_allclose(sol.y[0], np.cos(2 * t), atol=1e-9)
    assert_allclose(sol.sol(t), sol.y)


def test_a_second_call_reuses_the_code_and_no_value(monkeypatch):
    solve_ivp(spring, (0, 1), [1, 0], args=(1.0,), **TIGHT)
    compilations = []

    def listen(event, duration, **_):
        compilations.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    monkeypatch.setitem(globals(), "STRENGTH", 4.0)
    sol = solve_ivp(spring, (0, 9), [3, 0], HBVM, args=(1.5,), rtol=1e-6, jit=True)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert_allclose(sol.y[0], 3 * np.cos(3 * sol.t), atol=1e-6)
    assert compilations == []


@pytest.mark.parametrize("options", [{"k": 5, "s": 3, "iteration": "newton"}, {"s": 2}])
def test_fixed_steps_are_those_of_the_python_stepper(options):
    system = models.kepler(0.8)
    plain, compiled = (
        solve_ivp(
            system.fun, (0.3, 7), system.y0, HBVM, fixed_step=0.1, jit=jit, **options
        )
        for jit in (False, True)
    )
    assert compiled.success
    assert_array_equal(compiled.t, plain.t)
    assert_allclose(compiled.y, plain.y, atol=1e-11)


def test_energy_does_not_drift():
    system = models.HENON_HEILES._replace(y0=np.array([0.2, 0, 0.1, 0.3]))
    t = np.linspace(0, 1e5, 201)
    sol = solve_ivp(
        system.fun, (0, 1e5), system.y0, HBVM, t, k=9, s=6, fixed_step=0.5, jit=True
    )
    # A drift of 1e-18 a step would reach 2e-13.
    assert models.energy_error(system, sol.y) < 7e-14


def test_stiffness():
    fun, t_end, y0 = models.STIFF["van_der_pol"]
    plain, compiled = (
        solve_ivp(fun, (0, t_end), y0, **TIGHT | {"jit": jit}) for jit in (False, True)
    )
    assert_allclose(compiled.y[:, -1], plain.y[:, -1], atol=1e-8)
    assert compiled.nlu > compiled.njev > 0
    assert len(compiled.t) < 2 * len(plain.t)


@pytest.mark.parametrize(
    ("fun", "t_end", "y0"),
    [
        models.STIFF["van_der_pol"],
        (models.kepler(0.95).fun, 100, models.kepler(0.95).y0),
        (spring, 1000, [1e-12, 0]),
    ],
)
def test_the_result_does_not_depend_on_the_clock(fun, t_end, y0, monkeypatch):
    usual = solve_ivp(fun, (0, t_end), y0, HBVM, jit=True)
    monkeypatch.setattr("hbvm_adapters.jit.queue._PATIENCE", 0)
    hurried = solve_ivp(fun, (0, t_end), y0, HBVM, jit=True)
    assert_array_equal(hurried.y, usual.y)
    assert hurried.nfev == usual.nfev


def test_noise_from_a_stiff_spring_does_not_shrink_the_steps():
    def fun(t, y):
        force = 1e6 * (y[0] - y[1])
        return [y[2], y[3], -np.sin(y[0]) - force, force]

    sol = solve_ivp(fun, (0, 2), [1, 1, 0, 0], HBVM, jit=True)
    assert sol.success
    # The spring turns by 2,800 radians.
    assert len(sol.t) < 2800


def test_jumps():
    t = np.linspace(0, 20, 99)
    sol = solve_ivp(
        lambda t, y: [np.sign(np.sin(np.pi * t))],
        (0, 20),
        [0],
        t_eval=t,
        max_step=0.9,
        **TIGHT,
    )
    assert_allclose(sol.y[0], 1 - abs(t % 2 - 1), atol=1e-9)


@pytest.mark.parametrize(
    ("fun", "cause"),
    [
        (lambda t, y: y * y, "blows up"),
        (lambda t, y: [np.sqrt(1 - t)], "NaN"),
        (lambda t, y: -np.sign(y), "chatters"),
    ],
)
def test_failures_read_as_they_do_without(fun, cause):
    sol = solve_ivp(fun, (0, 2), [1.0], HBVM, jit=True)
    assert cause in sol.message
    assert sol.t[-1] == pytest.approx(1, abs=0.01)


def test_one_nan_among_thousands_of_slopes_is_a_failure():
    def fun(t, y):
        return np.where((t > 1 - 1e-9) & (np.arange(len(y)) == 1), np.nan, -y)

    sol = solve_ivp(fun, (0, 1), np.ones(5000), HBVM, jit=True)
    assert not sol.success
    assert_allclose(sol.y[1], np.exp(-sol.t), rtol=1e-6)


def test_a_jax_function_and_a_complex_vectorized_one():
    sol = solve_ivp(lambda t, y: jnp.sin(y), (0, 3), [1.0], **TIGHT)
    assert_allclose(sol.y[0], 2 * np.arctan(np.tan(0.5) * np.exp(sol.t)), atol=1e-9)
    sol = solve_ivp(
        lambda t, y: 1j * t[None] * y,
        (0, 3),
        [1 + 0j, 2j],
        vectorized="stages",
        **TIGHT,
    )
    assert_allclose(sol.y, np.outer([1, 2j], np.exp(0.5j * sol.t**2)), atol=1e-9)


def test_a_function_that_behaves_differently_when_traced_is_refused():
    rng = np.random.default_rng(0)
    for fun in (
        lambda t, y: y * (1 + isinstance(y, np.ndarray) * t),
        lambda t, y: y + rng.normal(),
    ):
        with pytest.raises(ValueError, match="as written it gives"):
            solve_ivp(fun, (0, 1), [1.0], **TIGHT)


def test_a_parameter_that_changes_during_the_run_is_noticed():
    control = {"u": 0.0}
    solver = HBVM(lambda t, y: control["u"] - y, 0, [1.0], 10, fixed_step=0.5, jit=True)
    solver.step()
    control["u"] = 1.0
    with pytest.raises(ValueError, match="change during the run"):
        solver.step()


# In the first batch, in a later one, and about where one ends.
@pytest.mark.parametrize("steps", [1, 100, 270, 271, 272, 273])
def test_changes_between_steps_discard_the_steps_computed_ahead(steps):
    solver = HBVM(spring, 0, [1.0, 0], 1e4, rtol=1e-10, atol=1e-10, jit=True)
    for _ in range(steps):
        solver.step()
    solver.max_step = 0.2
    solver.step()
    assert solver.step_size <= 0.2
    for _ in range(steps):
        solver.step()
    solver.y, solver.t_bound = 2 * solver.y, solver.t + 3.0
    while solver.status == "running":
        solver.step()
    assert solver.t == solver.t_bound
    assert solver.y[0] == pytest.approx(2 * np.cos(solver.t), abs=1e-9)


def test_a_caller_who_changes_every_step_wastes_little_work():
    plain, compiled = (HBVM(spring, 0, [1.0, 0], 1e4, jit=jit) for jit in (False, True))
    for solver in (plain, compiled) * 300:
        solver.step()
        solver.y = 1.0001 * solver.y
    assert compiled.nfev < 5 * plain.nfev


def test_a_copy_goes_on_like_the_original():
    solver = HBVM(spring, 0, [1.0, 0], 1e3, jit=True)
    for _ in range(50):
        solver.step()
    twin = copy.deepcopy(solver)
    for each in (solver, twin):
        while each.status == "running":
            each.step()
    assert_array_equal(twin.y, solver.y)
    assert_allclose(twin.fun(0, twin.y), [-np.sin(1e3), -np.cos(1e3)], atol=1e-6)


def test_stepping_by_hand_can_go_on_after_an_interrupt():
    pending = []

    def fun(t, y):
        if pending and isinstance(y, np.ndarray) and t > 100:
            raise pending.pop()
        return spring(t, y)

    solver = HBVM(fun, 0, [1.0, 0], 1e3, rtol=1e-10, atol=1e-10, jit=True)
    pending.append(KeyboardInterrupt)
    times = []
    while solver.status == "running":
        with contextlib.suppress(KeyboardInterrupt):
            solver.step()
            times.append(solver.t)
    assert not pending
    assert np.diff(times).min() > 0
    assert solver.y[0] == pytest.approx(np.cos(1e3), abs=1e-9)


def test_an_interrupt_during_garbage_collection_stops_the_run(monkeypatch):
    reports = []

    def report(lost):
        reports.append(lost.exc_type)

    def interrupt(phase, info):
        gc.callbacks.remove(interrupt)
        raise KeyboardInterrupt

    def event(t, y):
        if t > 5 and not reports:
            gc.callbacks.append(interrupt)
            gc.collect(0)
        return t - 100

    event.terminal = True
    monkeypatch.setattr(sys, "unraisablehook", report)
    with pytest.raises(KeyboardInterrupt):
        solve_ivp(spring, (0, 1e3), [1, 0], events=event, **TIGHT)
    assert reports == [KeyboardInterrupt]
    assert sys.unraisablehook is report
    # The next run is not interrupted, and gives the hook back when an event ends it.
    assert solve_ivp(spring, (0, 1e3), [1, 0], events=event, **TIGHT).status == 1
    assert sys.unraisablehook is report


def test_an_interrupt_lost_while_the_solver_is_set_up_is_raised(monkeypatch):
    def report(lost):
        assert lost.exc_type is KeyboardInterrupt

    class Garbage:
        def __del__(self):
            raise KeyboardInterrupt

    def fun(t, y, *past):
        Garbage()
        return -y

    monkeypatch.setattr(sys, "unraisablehook", report)
    with pytest.raises(KeyboardInterrupt) as ordinary:
        HBVM(fun, 0, [1.0], 1, jit=True)
    with pytest.raises(KeyboardInterrupt) as delayed:
        solve_dde(fun, (0, 1), 1.0, [1], jit=True)
    # Their tracebacks keep both solvers alive.
    assert ordinary.tb and delayed.tb
    assert sys.unraisablehook is report


def test_an_interrupt_does_not_wait_for_the_compiler():
    heard, finished = threading.Event(), threading.Event()

    def listen(event, duration, **_):
        if "backend_compile" in event:
            _thread.interrupt_main()
            if heard.wait(30):
                finished.set()

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with pytest.raises(KeyboardInterrupt):
            HBVM(lambda t, y: np.tanh(y[::-1]) * t, 0, np.ones(7), 1, jit=True)
        heard.set()
        assert finished.wait(30)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_jit_is_not_undone_by_the_debugging_switch_of_jax():
    with jax.disable_jit():
        sol = solve_ivp(spring, (0, 50), [1, 0], **TIGHT)
    assert_allclose(sol.y[0], np.cos(sol.t), atol=1e-9)


def test_delays():
    def event(t, y, rate):
        return y[0] + 0.5

    t = np.linspace(0, 6, 25)
    options = {
        "rtol": 1e-10,
        "atol": 1e-10,
        "jit": True,
        "dense_output": True,
        "events": event,
    }
    for rate, max_step in [(1.0, np.inf), (2.0, 4e-4)]:
        sol = solve_dde(
            lambda t, y, z, rate: -rate * z[0],
            (0, 6 / rate),
            lambda t: [0.5],
            [1 / rate],
            t / rate,
            args=(rate,),
            y0=[2],
            max_step=max_step,
            **options,
        )
        assert_allclose(sol.y[0], unit_delay(t, 1, 0.5, 2), atol=1e-9)
        assert_allclose(sol.sol(sol.t_events[0]), -0.5)
        assert sol.sol(-0.1) == 0.5


def test_a_failing_delay_equation_keeps_its_solution():
    sol = solve_dde(
        lambda t, y, z: y * y * z[0],
        (0, 2),
        1.0,
        [5],
        jit=True,
        iteration="fixed_point",
    )
    assert "blows up" in sol.message
    assert sol.t[-1] == pytest.approx(1, abs=1e-3)


def test_what_compiled_delays_cannot_run_is_refused_by_name():
    good = {
        "fun": lambda t, y, z: -z[0],
        "t_span": (1, 2),
        "history": 1.0,
        "delays": [1],
    }
    earlier = solve_dde(**good | {"t_span": (0, 1)}, dense_output=True).sol
    for name, value in [
        ("delays", [lambda t, y: 1]),
        ("history", earlier),
        ("jac", [[0.0]]),
    ]:
        with pytest.raises(
            ValueError, match=f"`jit=True` cannot be used with.*`{name}`"
        ):
            solve_dde(**good | {name: value}, jit=True)
