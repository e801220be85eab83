"""The machine code: its calling convention, its loops and its cache."""

import ctypes
import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hbvm_adapters.compiler import Untraceable, compile_function
from hbvm_adapters.compiler.graph import kernel as code
from hbvm_adapters.compiler.graph.schedule import Schedule

from .. import models
from .helpers import TIMES, assert_agrees, cases, compiled, original, states


def test_the_calling_convention():
    function = compiled(lambda t, y: np.roll(y, 1) * t + 2, 20)
    kernel, stride = function.kernel, 24
    # One double off a cache line, and with a margin that must stay untouched.
    t, x, out = (np.arange(1.0, 2 + rows * stride)[1:] for rows in (1, 20, 21))
    given, margin = x.copy(), out[-stride:].copy()
    signature = ctypes.CFUNCTYPE(
        ctypes.c_int64, *[ctypes.c_void_p] * 5, ctypes.c_int64, ctypes.c_double
    )
    pointers = [a.ctypes.data for a in (kernel.numbers, kernel.scratch, t, x, out)]
    assert signature(kernel.address)(*pointers, stride, 0.1) == 0
    expected = 0.1 * (np.roll(given.reshape(20, stride), 1, axis=0) * t + 2)
    assert_array_equal(out, np.append(expected, margin))
    assert_array_equal(x, given)


@pytest.mark.parametrize("m", [1, 7, 8, 9, 33])
def test_any_number_of_columns(m):
    function, columns = compiled(lambda t, y: [1 / t, y[0]], 2), np.ones((2, m))
    times = np.arange(1.0, m + 1)
    first = function.slopes(times, columns)
    function.slopes(times, 2 * columns)
    assert_array_equal(first, [1 / times, columns[0]])


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("fun", "shapes", "vectorized"),
    [
        (lambda t, y, z: y * z[0] - t * z[2][::-1], [(), (3,)], False),
        (lambda t: [np.cos(t), 1], [], False),
        (lambda t, y: np.vstack([y[1], -t * y[0, :]]), [()], True),
        (lambda t, y, z: t[None] * y + z[0], [(), (1,)], "stages"),
    ],
)
def test_signatures(fun, shapes, vectorized, dtype):
    function = compile_function(
        "fun", fun, 2, np.dtype(dtype), shapes, vectorized, strict=False
    )
    columns = states(function.kernel.graph.rows)
    expected = [original(function, *x) for x in zip(TIMES, columns.T, strict=True)]
    assert_allclose(function.slopes(TIMES, columns).T, expected, rtol=1e-14)


@cases(
    lambda t, y: abs(y),
    lambda t, y: y if t > 1 else -y,
    lambda t, y: np.sign(y),
    lambda t, y: y / np.sqrt(y**2),
    lambda t, y: y % 2,
    lambda t, y: np.floor(y),
    lambda t, y: np.maximum(y, 0),
    lambda t, y: np.arctan2(y, t),
    lambda t, y: y * np.interp(t, [0, 1, 2], [0, 1, 0]),
    lambda t, y: y * TIMES[int(t)],
)
def test_jumps_and_corners_are_not_smooth(fun):
    assert not compiled(fun).kernel.code.smooth


def test_checks_and_fixed_choices_leave_a_function_smooth():
    assert compiled(
        lambda t, y: np.where([1, 0, 1, 0], y / t, np.sin(y)) / t**2
    ).kernel.code.smooth


@pytest.mark.parametrize(
    "system",
    [
        models.kepler(0.6),
        models.DOUBLE_PENDULUM,
        models.fermi_pasta_ulam(),
        models.outer_solar_system(),
    ],
)
def test_models(system):
    assert assert_agrees(system.fun, len(system.y0)).kernel.code.smooth


def test_common_subexpressions_and_small_powers():
    rate = 2.0
    function = compiled(
        lambda t, y: [np.sin(rate * t) * y[0] ** -1.5, np.sin(rate * t)], 2
    )
    operations = [node.detail or node.op for node in function.kernel.graph.nodes]
    assert sorted(operations) == ["div", "mul", "mul", "mul", "sin", "sqrt"]


def test_large_arrays_are_one_loop_without_work_space():
    function = assert_agrees(models.sine_gordon(10_000)[0].fun, 20_000)
    schedule = Schedule(function.kernel.graph)
    assert (len(schedule.blocks), schedule.slots) == (1, 0)


def diffusion(t, y):
    out = np.zeros(len(y))
    for i in range(1, len(y) - 1):
        out[i] = y[i + 1] - 2 * y[i] + y[i - 1] + (np.sin(y[i]) if y[i] > 0 else t)
    return out


def pairs(t, y):
    q, force = y.reshape(-1, 3), np.zeros((len(y) // 3, 3))
    for i in range(len(q)):
        for j in range(i):
            gap = q[j] - q[i]
            pull = gap / np.dot(gap, gap) ** 1.5
            force[i] += pull
            force[j] -= pull
    return force.ravel()


@pytest.mark.parametrize(("fun", "n"), [(diffusion, 1000), (pairs, 90)])
def test_long_python_loops_are_rolled_up_again(fun, n):
    graph = assert_agrees(fun, n).kernel.graph
    assert len(Schedule(graph).graph.nodes) < len(graph.nodes) / 10


def test_a_loop_too_long_to_trace_is_refused():
    with pytest.raises(Untraceable, match="operations on arrays"):
        compiled(diffusion, 20_000)


def test_the_cache_is_bounded_and_code_outlives_it(monkeypatch):
    monkeypatch.setattr(code, "_MOST_CODES", 2)
    monkeypatch.setattr(code, "_codes", type(code._codes)())
    functions = [compiled(lambda t, y: y[::-1] - 1.5, n) for n in range(1, 6)]
    assert len(code._codes) == 2
    assert functions[0].slopes(np.zeros(1), np.ones((1, 1))) == -0.5


def solve_one(k):
    assert_agrees(lambda t, y: np.sin(k * y) + (t if y[0] > 0 else k), 17 + k % 3)
    return k


def test_threads():
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve_one, range(40))) == list(range(40))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_compiles():
    solve_one(0)
    child = multiprocessing.get_context("fork").Process(target=solve_one, args=(1,))
    child.start()
    child.join(60)
    assert child.exitcode == 0
