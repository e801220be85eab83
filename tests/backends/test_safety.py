"""No Python code may corrupt memory, and no failure to load may crash."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from hbvm_adapters import HBVM, solve_dde
from hbvm_adapters.backends.native import linking, machine
from hbvm_adapters.backends.native.linalg import Matrix
from hbvm_adapters.backends.native.program import Program, WorkSpace
from hbvm_adapters.backends.native.tables import Table
from hbvm_adapters.compiler.graph.schedule import Schedule
from hbvm_adapters.equations.output import restore_interpolant

from ..models import hidden


@pytest.mark.parametrize("fun", [lambda t, y: -y, hidden(lambda t, y: -y)])
@pytest.mark.parametrize(
    "y", [np.ones(2000), np.ones(1), np.ones((2, 2)), 1.0, [1.0], np.ones(2, complex)]
)
def test_a_state_of_another_form_is_refused(fun, y):
    solver = HBVM(fun, 0, np.ones(2), 100, max_step=0.1)
    solver.step()
    solver.y = y
    with pytest.raises((TypeError, ValueError), match="`y` must"):
        solver.step()
    solver.y = [1, 2]
    solver.step()
    assert_allclose(solver.y, np.exp(-solver.step_size) * np.array([1, 2]))


def test_a_state_that_is_reshaped_in_place_does_no_harm():
    solver = HBVM(lambda t, y: -y, 0, np.ones(4), 100, max_step=0.1)
    solver.step()
    solver.y.resize((2, 2))
    solver.step()
    assert_allclose(solver.y, np.exp(-solver.t) * np.ones(4))


def test_an_impulse_or_a_history_of_another_length_is_refused():
    with pytest.raises(ValueError, match="`impulses"):
        impulses = [(1, lambda t, y: np.ones(2000))]
        solve_dde(lambda t, y, z: -z[0], (0, 3), [1, 1], [1], impulses=impulses)
    history = hidden(lambda t: np.ones(2000 if -0.8 < t < -0.2 else 2))
    with pytest.raises(ValueError, match="history"):
        solve_dde(lambda t, y, z: -z[0], (0, 3), history, [1])


def test_a_stored_step_whose_arrays_do_not_fit_is_refused():
    step = {"t": 0.0, "t_low": 0.0, "end": 1.0, "h": 1.0, "gamma": np.ones((2, 4))}
    states = {"y": np.ones(2000), "y_end": np.ones(2)}
    with pytest.raises(ValueError, match="does not fit"):
        restore_interpolant("<f8", True, **step, **states)(0.5)


@pytest.mark.parametrize(
    ("place", "wrong"),
    [
        (0, np.ones(4)),
        (1, Table(np.ones((1, 2)))),
        (1, Table(np.ones((1, 3), np.float32))),
        (1, Table(np.ones((1, 6))[:, ::2])),
        (2, Matrix(np.ones((2, 2), order="F"))),
        (2, Matrix(np.ones((3, 3)))),
    ],
)
def test_a_program_checks_every_array(place, wrong):
    def example(n):
        return np.ones(n), (Table(np.ones((1, n))), Matrix(np.eye(n, order="F")))

    program = Program(lambda ops, x, given: given[1] @ x + given[0][0], example)
    x, given = example(3)
    assert program(x, given, 3, WorkSpace()).tolist() == [2, 2, 2]
    arguments = [x, *given]
    arguments[place] = wrong
    with pytest.raises(ValueError, match="does not fit"):
        program(arguments[0], tuple(arguments[1:]), 3, WorkSpace())


def test_an_unresolved_symbol_is_refused_when_code_is_loaded():
    code = machine.assemble(
        "declare void @no_such_function()\n"
        "define void @f() {\n call void @no_such_function()\n ret void\n}"
    )
    assert linking.undefined_symbols(code) == {"no_such_function"}
    with pytest.raises(machine.Unavailable, match="no_such_function"):
        machine.Library(code)


@pytest.mark.parametrize("code", [b"", b"MZ" + bytes(100)])
def test_what_is_no_object_code_is_refused(code):
    with pytest.raises(machine.Unavailable):
        machine.Library(code)


BROKEN = """
import pathlib, sys, warnings
import numpy as np
from scipy.integrate import solve_ivp
from hbvm_adapters import HBVM, ddeint
from hbvm_adapters.backends.native import cache, machine

folder, assemble = pathlib.Path(sys.argv[1]), machine.assemble
cache.folder = lambda: folder
machine.assemble = lambda text, *_: assemble({spoil} if "@run(" in text else text, 0)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for _ in range(2):
        assert abs({solve}) < 1e-8
print(*(warning.message for warning in caught), sep="\\n")
assert all(path.stat().st_size < 20_000 for path in folder.iterdir())
"""
ORDINARY = (
    "solve_ivp(lambda t, y: -y, (0, 1), [1], HBVM, [0.5]).y.item() - np.exp(-0.5)"
)
DELAYED = "ddeint(lambda Y, t: -Y(t - 1), lambda t: 1, [0, 2])[-1, 0] + 0.5"
WRONG = 'text.replace("fadd <8 x double>", "fsub <8 x double>")'
UNRESOLVED = 'text + "declare void @no()\\ndefine void @f() {call void @no() ret void}"'


@pytest.mark.parametrize(
    ("spoil", "solve", "cause"),
    [
        (WRONG, ORDINARY, "fails its test"),
        (UNRESOLVED, ORDINARY, "no `no`"),
        pytest.param(WRONG, DELAYED, "fails its test", marks=pytest.mark.slow),
    ],
    ids=["wrong", "unresolved", "wrong-delay"],
)
def test_a_broken_loop_means_python_and_one_warning(spoil, solve, cause, tmp_path):
    command = [sys.executable, "-c", BROKEN.format(spoil=spoil, solve=solve), tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    (warning,) = done.stdout.splitlines()
    assert cause in warning and "in Python" in warning


def test_a_special_function_is_called_only_where_its_branch_is_taken():
    def fun(t, y):
        x = 1e12 * y[0] ** 2
        # It would take minutes at these arguments.
        force = scipy.special.hyp1f1(0.3, 1.5, x) * np.exp(-x) if x < 50 else 0.0
        return [y[1], -y[0] + force]

    sol = solve_ivp(fun, (0, 1), [1.0, 0], HBVM, jit=True)
    assert sol.y[0, -1] == pytest.approx(np.cos(1))


def test_a_costly_loop_is_skipped_where_no_stage_takes_its_branch():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 60, 60)) / 8

    def fun(t, y):
        if t > 1:
            return a @ np.sin(y) if y[0] > 0 else b @ np.cos(a @ y)
        return -y

    kernel = HBVM(fun, 0, np.ones(60), 1)._model.kernel
    blocks = Schedule(kernel.graph).blocks
    assert all(block.demand for block in blocks if block.size and block.is_dot)
    # Each vector of eight columns takes another mixture of the branches.
    times, states = np.linspace(0, 3, 40), rng.normal(size=(60, 40))
    states[0, 24:32], states[0, 32:] = 1, -1
    expected = [fun(t, y) for t, y in zip(times, states.T, strict=True)]
    assert_allclose(kernel.slopes(times, states).T, expected, atol=1e-13)
