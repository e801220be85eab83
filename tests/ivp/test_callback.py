"""A function with no model, as a callback of the compiled loop."""

import contextlib
import copy
import signal
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM
from hbvm_adapters.backends import numpy_ops

from .. import models
from ..models import hidden


def spring(t, y):
    return [y[1], -y[0]]


@pytest.mark.parametrize("options", [{}, {"s": 3, "k": 5}, {"iteration": "newton"}])
def test_every_call_is_counted_and_numpy_takes_no_step(options, monkeypatch):
    states = []

    def fun(t, y):
        states.append(y)
        return spring(t, y)

    monkeypatch.delattr(numpy_ops, "loop")
    sol = solve_ivp(hidden(fun), (0, 20), [1, 0], HBVM, rtol=1e-8, **options)
    assert_allclose(sol.y[0], np.cos(sol.t), atol=1e-6)
    assert sol.nfev == len(states)
    # What the function keeps is its own, and no view of the loop's memory.
    assert_array_equal(states[0], [1, 0])
    assert len({y.tobytes() for y in states}) > 0.2 * len(states)


def test_it_is_not_called_ahead_of_the_step_that_is_handed_over():
    times = []

    def fun(t, y):
        times.append(t)
        return spring(t, y)

    solver = HBVM(hidden(fun), 0, [1.0, 0], 1e3, max_step=0.5)
    for _ in range(30):
        solver.step()
        assert max(times) <= solver.t


def test_a_copy_calls_its_own_function():
    solver = HBVM(hidden(spring), 0, [1.0, 0], 30)
    solver.step()
    twin = copy.deepcopy(solver)
    for each in (solver, twin):
        while each.status == "running":
            each.step()
    assert_array_equal(twin.y, solver.y)
    assert twin.nfev == solver.nfev


def test_it_may_solve_another_problem():
    def fun(t, y):
        return -solve_ivp(hidden(lambda t, z: -z), (0, 1), y, HBVM).y[:, -1]

    sol = solve_ivp(fun, (0, 0.1), [1.0], HBVM, s=2, fixed_step=0.1, conserve=False)
    assert sol.y[0, -1] == pytest.approx(np.exp(-0.1 / np.e), rel=1e-4)


@pytest.mark.parametrize("result", [[1.0, 2.0, 3.0], "no", None])
def test_a_result_that_changes_its_form_does_no_harm(result):
    fun = hidden(lambda t, y: result if t > 1 else spring(t, y))
    with contextlib.suppress(ValueError, TypeError):
        assert not solve_ivp(fun, (0, 3), [1, 0], HBVM).success


@pytest.mark.skipif(sys.platform == "win32", reason="needs a timer's signal")
def test_no_interrupt_is_lost_between_machine_code_and_python():
    class Interrupt(BaseException):
        pass

    def interrupt(*_):
        raise Interrupt

    # With many unknowns, most signals come while machine code runs.
    fun, y0 = hidden(lambda t, y: 1j * y), np.ones(300, complex)
    usual = signal.signal(signal.SIGVTALRM, interrupt)
    solve_ivp(fun, (0, 1), y0, HBVM)
    try:
        for _ in range(20):
            solver = HBVM(fun, 0, y0, 1e5)
            solver.step()
            with pytest.raises(Interrupt):
                signal.setitimer(signal.ITIMER_VIRTUAL, 0.002)
                while solver.status == "running":
                    solver.step()
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, usual)


def test_energy_is_kept():
    system = models.kepler(0.6)
    t = np.linspace(0, 60, 300)
    sol = solve_ivp(hidden(system.fun), (0, 60), system.y0, HBVM, t)
    assert models.energy_error(system, sol.y) < 1e-13
