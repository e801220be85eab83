"""Compiled runs: the same as plain ones, but for the clock."""

import contextlib
import copy
import logging
import math
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM
from hbvm_adapters.backends.native import machine

from .. import models

TIGHT = {"method": HBVM, "rtol": 1e-10, "atol": 1e-10, "jit": True}
STRENGTH = 1.0


def spring(t, y, w=1.0):
    return np.array([y[1], -STRENGTH * w * w * y[0]])


def test_kepler_is_compiled():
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

    monkeypatch.setattr(machine, "assemble", lambda *args: compilations.append(args))
    monkeypatch.setitem(globals(), "STRENGTH", 4.0)
    sol = solve_ivp(spring, (0, 9), [3, 0], HBVM, args=(1.5,), rtol=1e-6, jit=True)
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
def test_the_same_call_gives_the_same_bits_on_any_thread(fun, t_end, y0):
    def run(_):
        return solve_ivp(fun, (0, t_end), y0, HBVM, np.linspace(0, t_end, 50))

    usual = run(None)
    with ThreadPoolExecutor(4) as pool:
        for other in pool.map(run, range(12)):
            assert_array_equal(other.y, usual.y)
            assert other.nfev == usual.nfev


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


def test_a_jax_function_is_solved_in_double_precision_with_no_setting_changed():
    jax = pytest.importorskip("jax")
    key = jax.random.key(0)

    def fun(t, y):
        return jax.numpy.sin(y) + 0 * jax.random.normal(key)

    with jax.disable_jit():
        sol = solve_ivp(fun, (0, 3), [1.0], **TIGHT)
    assert_allclose(sol.y[0], 2 * np.arctan(np.tan(0.5) * np.exp(sol.t)), atol=1e-9)
    assert jax.numpy.ones(1).dtype == "float32"


def test_a_complex_vectorized_function():
    sol = solve_ivp(
        lambda t, y: 1j * t[None] * y,
        (0, 3),
        [1 + 0j, 2j],
        vectorized="stages",
        **TIGHT,
    )
    assert_allclose(sol.y, np.outer([1, 2j], np.exp(0.5j * sol.t**2)), atol=1e-9)


def test_a_test_of_the_type_comes_out_as_in_python():
    sol = solve_ivp(lambda t, y: y * isinstance(y, np.ndarray), (0, 1), [1.0], **TIGHT)
    assert sol.y[0, -1] == pytest.approx(np.e)


def test_random_numbers_are_refused_at_the_users_line():
    rng = np.random.default_rng(0)
    with pytest.raises(TypeError, match=r"(?s)cannot trace `fun`.*rng\.normal\(\)"):
        solve_ivp(lambda t, y: y + rng.normal(), (0, 1), [1.0], **TIGHT)


def test_code_that_differs_from_the_function_is_not_used():
    numba = pytest.importorskip("numba")
    # Numba freezes the value that a global has when it compiles.
    names = {"rate": 1.0}
    decay = numba.njit(eval("lambda t, y: -rate * t * y", names))
    decay(0.0, np.ones(1))
    names["rate"] = 2.0
    sol = solve_ivp(decay, (0, 2), [1.0], HBVM)
    assert_allclose(sol.y[0], np.exp(-(sol.t**2) / 2), rtol=1e-12)
    with pytest.raises(ValueError, match="as written it gives"):
        solve_ivp(decay, (0, 2), [1.0], **TIGHT)


@pytest.mark.parametrize("fixed_step", [None, 0.5])
def test_the_very_next_step_sees_a_changed_parameter(fixed_step):
    control = {"u": 0.0}
    solver = HBVM(
        lambda t, y: control["u"] + 0 * y, 0, [1.0], 1e3, 0.5, fixed_step=fixed_step
    )
    for _ in range(40):
        solver.step()
    for control["u"] in (1.0, 5.0, -6.0):
        before = solver.y[0]
        solver.step()
        assert solver.y[0] - before == pytest.approx(control["u"] * solver.step_size)


def test_an_event_function_may_change_a_parameter():
    def run(jit):
        rates, changed = [1.0], []

        def event(t, y):
            if t > 10 and not changed:
                rates[0] = 2.0
                changed.append(t)
            return 1.0

        def fun(t, y):
            return [rates[0] * y[1], -rates[0] * y[0]]

        sol = solve_ivp(fun, (0, 50), [1, 0], HBVM, events=event, jit=jit)
        return sol.y[0, -1] - np.cos(100 - changed[0])

    assert abs(run("auto")) < 1e-12
    assert abs(run(False)) < 1e-12


@pytest.mark.parametrize("jit", ["auto", True])
def test_the_users_objects_are_unharmed(jit):
    class Model:
        def __init__(self):
            self.log, self.last = [], None

        def __call__(self, t, y):
            self.log.append(y[0])
            self.last = y[0]
            return -y

    model = Model()
    sol = solve_ivp(model, (0, 1), [1.0], HBVM, jit=jit)
    assert sol.y[0, -1] == pytest.approx(np.exp(-1))
    assert all(isinstance(x, float) for x in [*model.log, model.last])
    assert (len(model.log) == sol.nfev) == (jit == "auto")


def root(t, y):
    return [math.sqrt(0.5 - t)]


def lookup(t, y):
    return [[1.0, 2.0][int(4 * t)]]


def guarded(t, y):
    if y[0] > 0.5:
        raise RuntimeError("too far")
    return [1.0]


@pytest.mark.parametrize(
    ("fun", "kind"), [(root, ValueError), (lookup, IndexError), (guarded, RuntimeError)]
)
def test_an_exception_comes_from_the_users_own_line(fun, kind):
    with pytest.raises(kind) as caught:
        solve_ivp(fun, (0, 1), [0.0], **TIGHT)
    assert caught.traceback[-1].name == fun.__name__


def test_the_log_says_which_way_a_run_went(caplog):
    def talkative(t, y):
        print(t)
        return -y

    with caplog.at_level(logging.DEBUG, "hbvm_adapters"):
        for fun in (spring, talkative):
            HBVM(fun, 0, [1.0, 0], 1)
    compiled, plain = caplog.messages
    assert "machine code" in compiled
    assert "Python" in plain and "print(t)" in plain


def test_without_llvm_the_default_is_python():
    code = (
        "import sys; sys.modules['llvmlite'] = None\n"
        "from scipy.integrate import solve_ivp; from hbvm_adapters import HBVM\n"
        "print(solve_ivp(lambda t, y: -y, (0, 1), [1], HBVM, t_eval=[1]).y.item())\n"
        "HBVM(lambda t, y: -y, 0, [1], 1, jit=True)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert float(done.stdout) == pytest.approx(np.exp(-1))
    assert "LLVM cannot be used" in done.stderr


def test_any_number_of_unknowns_takes_one_compilation_of_the_loop(monkeypatch):
    solve_ivp(spring, (0, 1), [1, 0], **TIGHT)
    texts, assemble = [], machine.assemble
    monkeypatch.setattr(
        machine, "assemble", lambda text, *a: texts.append(text) or assemble(text, *a)
    )
    # A small stack shows that the work space is elsewhere.
    usual = threading.stack_size(2**19)
    try:
        with ThreadPoolExecutor(1) as pool:
            sol = pool.submit(
                solve_ivp, lambda t, y: -y, (0, 1), np.ones(50_000), **TIGHT
            )
    finally:
        threading.stack_size(usual)
    assert_allclose(sol.result().y[:, -1], np.exp(-1), rtol=1e-13)
    assert not any("@run(" in text for text in texts)


# In the first batch, and in later ones.
@pytest.mark.parametrize("steps", [1, 100, 270, 700])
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


@pytest.mark.skipif(sys.platform == "win32", reason="needs a signal")
def test_ctrl_c_stops_an_endless_run_with_no_thread_and_no_hook():
    # A background job starts with SIGINT ignored.
    code = (
        "import signal, sys, threading\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from hbvm_adapters import HBVM\n"
        "solver = HBVM(lambda t, y: [y[1], -y[0]], 0, [1, 0], 1e300, jit=True)\n"
        "for _ in range(10**4): solver.step()\n"
        "print(threading.active_count(), "
        "sys.unraisablehook is sys.__unraisablehook__)\n"
        "sys.stdout.flush()\n"
        "while True: solver.step()"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as child:
        try:
            assert child.stdout.readline() == "1 True\n"
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


@pytest.mark.parametrize("options", [{}, {"s": 32, "fixed_step": 5.0}])
def test_the_dense_output_of_an_earlier_run_is_compiled(options):
    first = solve_ivp(
        lambda t, y: [y[1], -y[0]], (0, 30), [1, 0], HBVM, dense_output=True, **options
    )
    sol = solve_ivp(lambda t, y: [first.sol(t)[0]], (0, 30), [0], HBVM, jit=True)
    assert abs(sol.y[0] - np.sin(sol.t)).max() < 1e-12


def test_dropping_steps_keeps_the_compensated_time():
    solver = HBVM(spring, 0, [1.0, 0], 1e3, fixed_step=0.1)
    for count in range(1, 60):
        solver.step()
        # Every other step is taken again, after the one that was computed ahead.
        solver.t_bound += count % 2
        start = solver._steps.step(solver._taken - 1)
        exact = (count - 1) * Fraction(0.1)
        assert abs(Fraction(start.t) + Fraction(start.t_low) - exact) < 1e-25
