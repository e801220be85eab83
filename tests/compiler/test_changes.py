"""Values that change between steps, and functions that are compiled again."""

import copy
import enum
import gc
import weakref
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.interpolate import CubicSpline

from hbvm_adapters.compiler import passes

from .helpers import TIMES, assert_agrees, compiled, states

SOURCE = """
import types
rate, table, rows, long = 1.0, {"a": 1.0}, [1.0, [2.0]], [1.0] * 20
vector, grid, chosen = np.ones(4), np.ones((40, 40)), {1, 2}
strided = grid[::2]
spline, matrix = CubicSpline([0, 1, 4], [1, 2, 0]), sp.identity(4, format="csr")
module = types.ModuleType("parameters")
module.rate = 1.0

class Model:
    shared = 1.0
    def __init__(self):
        self.own = 1.0
    def method(self):
        return 1.0

model = Model()

def helper(x, gain=1.0, *, shift=0.0):
    return gain * x + shift

def enclosing(inner=1.0):
    def setter(value):
        nonlocal inner
        inner = value
    return lambda: inner, setter

getter, setter = enclosing()

def fun(t, y):
    scale = rate + table["a"] + table.get("b", 0) + rows[1][0] + sum(long) + len(rows)
    scale += model.own + model.shared + model.method() + module.rate + getter()
    scale += strided.sum() + spline(t) + sum(chosen)
    return helper(abs(y)) * vector * scale + matrix @ y
"""


def model():
    namespace = {"np": np, "sp": sp, "CubicSpline": CubicSpline, "__name__": "script"}
    exec(SOURCE, namespace)
    return namespace


@pytest.mark.parametrize(
    "change",
    [
        "rate = 2.0",
        "table['a'] = 2.0",
        "table['b'] = 2.0",
        "table = {'a': 5.0}",
        "rows[1][0] = 5.0",
        "rows.append(0)",
        "long[13] = 2.0",
        "vector[2] = 2.0",
        "grid[38, 7] = 2.0",
        "chosen.add(5)",
        "spline.c[-1] += 1",
        "matrix.data[1] = 3.0",
        "module.rate = 2.0",
        "model.own = 2.0",
        "model.shared = 2.0",
        "Model.shared = 2.0",
        "model.method = lambda: 2.0",
        "Model.method = lambda self: 2.0",
        "model.__class__ = type('Other', (Model,), {'shared': 2.0})",
        "helper = lambda x: 2 * x",
        "helper.__defaults__ = (2.0,)",
        "helper.__kwdefaults__['shift'] = 2.0",
        "helper.__code__ = (lambda x, gain, *, shift: -x).__code__",
        "setter(2.0)",
        "abs = np.square",
    ],
)
def test_a_change_is_seen_and_compiled(change):
    namespace = model()
    before = compiled(namespace["fun"])
    assert before.unchanged()
    exec(change, namespace)
    assert not before.unchanged()
    after = assert_agrees(namespace["fun"])
    assert after.unchanged()
    assert not np.array_equal(*(f.slopes(TIMES, states(4)) for f in (before, after)))


def test_what_was_not_read_may_change():
    namespace = model()
    function = compiled(namespace["fun"])
    exec("table['c'] = 1; model.log = []; other = 2; grid[1] = 0", namespace)
    assert function.unchanged()
    exec("del rate", namespace)
    assert not function.unchanged()


def test_only_the_entries_that_are_read_are_watched():
    rows, grid = [[1.0, 2.0] for _ in range(5000)], np.ones((300, 300))
    function = assert_agrees(lambda t, y: y * rows[3][1] * grid[7, 2] + grid[9, :4])
    rows[4][1] = rows[3][0] = grid[7, 3] = 5.0
    assert function.exact and function.unchanged()
    for holder, index in ((rows[3], 1), (grid, (7, 2)), (grid, (9, 3))):
        function = compiled(lambda t, y: y * rows[3][1] * grid[7, 2] + grid[9, :4])
        holder[index] += 1
        assert not function.unchanged()


@pytest.mark.parametrize("kind", [np.array, list])
def test_a_long_table_is_confirmed_rather_than_watched(kind):
    table = kind(np.arange(50_000.0))

    def fun(t, y):
        return y * table[int(t)]

    function = assert_agrees(fun)
    assert (
        not function.exact and compiled(fun).kernel.numbers is function.kernel.numbers
    )
    table[0] = 7.0
    assert function.unchanged()
    assert_agrees(fun)


@dataclass(frozen=True)
class Drug:
    name: str
    potency: float = field(compare=False)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({Drug("a", 1.0): 1}, {Drug("a", 3.0): 1}),
        ({1: 1}, {True: 1}),
        ([0.0] * 20, [-0.0] * 20),
        ([1] * 20, [1.0] * 20),
    ],
)
def test_what_is_equal_is_not_the_same(old, new):
    held = copy.copy(old)

    def fun(t, y):
        first = next(iter(held))
        size = getattr(first, "potency", first)
        return y * np.arctan2(size, -1) * len(type(first).__name__)

    function = assert_agrees(fun)
    held.clear()
    (held.update if type(held) is dict else held.extend)(new)
    assert not function.unchanged()
    assert_agrees(fun)


def with_args(fun, *args):
    """Wrap a function as `solve_ivp` does."""
    return lambda t, x, fun=fun: fun(t, x, *args)


def forced(t, y, a, b, matrix):
    return a * np.sin(matrix @ y) / 3 + b * np.cos(1.0 * t)


def test_a_sweep_compiles_once():
    sweep = [
        (2, 2, np.eye(4)),
        (1.0, 1.0, np.zeros((4, 4))),
        (0.25, 3, np.ones((4, 4))),
    ]
    functions = [assert_agrees(with_args(forced, *args)) for args in sweep]
    assert len({function.kernel.address for function in functions}) == 1


def test_equal_values_are_not_traced_again_and_are_watched_apart(monkeypatch):
    first, second = np.eye(4), np.eye(4)
    a = compiled(with_args(forced, 2.0, 3.0, first))
    monkeypatch.delattr(passes.Passes, "graph")
    b = compiled(with_args(forced, 2.0, 3.0, second))
    assert not np.shares_memory(a.kernel.scratch, b.kernel.scratch)
    second[0, 0] = 2
    assert a.unchanged() and not b.unchanged()


def test_a_trace_is_not_reused_for_what_only_looks_alike():
    a, b = SimpleNamespace(k=1.0), SimpleNamespace(k=2.0)
    kinds = enum.Enum("Kinds", "A B")
    rates = {kinds.A: 1.0, kinds.B: 2.0}
    for fun, sweep in [
        (lambda t, y, p, q: y * p.k + q.k, [(a, a), (a, b)]),
        (lambda t, y, kind: y * rates[kind], [(kinds.A,), (kinds.B,)]),
        (lambda t, y, zero: np.arctan2(zero, y), [(0.0,), (-0.0,)]),
        (lambda t, y, x: y + np.full(4, x).dtype.itemsize, [(True,), (1,)]),
        (lambda t, y, f: f(y), [(np.sin,), (np.cos,)]),
    ]:
        for args in sweep:
            assert_agrees(with_args(fun, *args))


class Decay:
    def __init__(self):
        self.rates = np.ones(4)

    def slope(self, t, y):
        return -self.rates * y


def test_caches_keep_no_object_alive():
    decay = Decay()
    references = weakref.ref(decay), weakref.ref(decay.rates)
    compiled(decay.slope)
    del decay
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_a_copy_watches_its_own_objects():
    decay = Decay()
    function = compiled(decay.slope)
    twin, other = copy.deepcopy((function, decay))
    assert twin.kernel.address == function.kernel.address
    assert not np.shares_memory(twin.kernel.scratch, function.kernel.scratch)
    assert np.array_equal(twin.slopes(TIMES, states(4)), -states(4))
    assert twin.unchanged()
    other.rates[0] = 2
    assert function.unchanged() and not twin.unchanged()
