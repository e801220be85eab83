"""Constants from tables and from unknown calls, which are really made."""

import collections
import contextlib
import datetime
import functools
import itertools
import json
import os
import random
import re
import shutil
import tempfile
import threading
import warnings
from decimal import Decimal
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.stats
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from hbvm_adapters import HBVM
from hbvm_adapters.compiler import Keeps, Untraceable, what_is_kept

from .helpers import TIMES, assert_agrees, cases, collecting, compiled, outcomes, states

RATE = 2.0
THIRD = Fraction(1, 3)
BODIES = np.array([(1.0, 2.0), (3.0, 4.0)], [("mass", float), ("radius", float)])
NAMES = np.array(["a", "b", "c", "d"])
LOCK = threading.Lock()


@pytest.fixture
def table():
    pd = pytest.importorskip("pandas")
    return pd.DataFrame({"t": [0.0, 1, 2, 5], "u": [1.0, 3, 2, 4], "n": [4, 3, 2, 1]})


@cases(
    lambda t, y, table: y * table.u[1] * table["n"].iloc[2] * len(table),
    lambda t, y, table: y * table.loc[1, "u"] * table.iloc[0].get("absent", 2),
    lambda t, y, table: y * table.u.values + table["n"].to_numpy() + np.array(table.t),
    lambda t, y, table: y * np.interp(t, table["t"], fp=table.u) * np.dot(table.n, y),
    lambda t, y, table: y * table.u[int(t)] * table.iloc[int(t), 2],
    lambda t, y, table: y * table[table.t > 1]["u"].mean() if t > 1 else y,
    lambda t, y, table: y * sum(row.u * (t > row.t) for row in table.itertuples()),
    lambda t, y, table: y * (lambda t, u, n: u * n)(**table.iloc[1]),
)
def test_tables_are_read(fun, table):
    assert_agrees(functools.partial(fun, table=table))


@cases(
    lambda t, y: y * float(2 * THIRD + 1) * float(Decimal("1.5") * 2),
    lambda t, y: y * BODIES["mass"][1] * sum(body["radius"] for body in BODIES),
    lambda t, y: y * (NAMES == "b") + y[list(NAMES).index("c")],
)
def test_records_and_exact_numbers_are_read(fun):
    assert_agrees(fun)


def test_a_row_that_is_missing_is_left_to_python(table):
    function = compiled(lambda t, y: y * table.u[int(3 * t) - 2])
    raises = outcomes(function, TIMES, states(4))
    assert any(raises) and not all(raises)


def test_rows_with_other_labels_are_not_taken_by_position(table):
    column = table.u[::-1]
    with pytest.raises(Untraceable, match="labelled"):
        compiled(lambda t, y: y * column[int(t)])


@pytest.mark.parametrize("strict", [False, True])
def test_a_change_to_a_table_is_seen(table, strict):
    function = compiled(lambda t, y: y * table.loc[1, "u"], strict=strict)
    table.loc[0, "u"] = 7.0
    assert function.unchanged()
    table.loc[1, "u"] = 7.0
    assert not function.unchanged()


def test_writes_to_a_table_are_left_out(table):
    logs = type(table.u)({"calls": []})

    def assigns(t, y):
        table["u"] = 0.0
        return y

    def appends(t, y):
        logs["calls"].append(1)
        return y

    def cleans(t, y):
        table.where(table > 2, inplace=True)
        return y

    def adds_a_row(t, y):
        table.loc[len(table)] = [t, y[0], 0]
        return y

    before = table.copy()
    for fun in (assigns, appends, cleans, adds_a_row):
        assert not compiled(fun).exact
    assert table.equals(before) and logs["calls"] == []


class Lazy:
    @functools.cached_property
    def rate(self):
        return 3.0


LAZY = Lazy()
UNKNOWN = [
    lambda t, y: y * scipy.integrate.quad(lambda x: RATE * x, 0, 1)[0],
    lambda t, y: y * scipy.optimize.minimize_scalar(lambda x: (x - RATE) ** 2).x,
    lambda t, y: y * scipy.stats.gamma(2).mean(),
    lambda t, y: np.append(Rotation.from_euler("z", 0.3).as_matrix() @ y[:3], t),
    lambda t, y: y * json.loads('{"k": [2.5]}')["k"][0],
    lambda t, y: y * datetime.timedelta(hours=1).total_seconds(),
    lambda t, y: y * np.random.default_rng(1).normal(size=4),
    lambda t, y: y * collections.Counter("aab")["a"] * Lazy.rate.func(LAZY),
    lambda t, y: [THIRD * x for x in y.tolist()],
    lambda t, y: np.array(list(y), dtype=object),
]
unknown = collecting(UNKNOWN)


@contextlib.contextmanager
def scale():
    yield RATE


@unknown
def enters_blocks(t, y):
    with LOCK, scale() as factor, warnings.catch_warnings():
        return factor * y


@unknown
def fills_objects(t, y):
    slopes = np.zeros(4, object)
    slopes[0] = y[0]
    return slopes


@cases(*UNKNOWN)
@pytest.mark.parametrize("strict", [False, True])
def test_python_does_what_is_constant(fun, strict):
    function = assert_agrees(fun, strict=strict)
    assert function.unchanged()
    assert not function.exact or strict
    assert not LOCK.locked()


def test_a_method_of_native_code_is_called_beside_effects():
    pattern, calls = re.compile("a+"), []

    def fun(t, y):
        calls.append(t)
        return y * pattern.search("baa").end()

    assert assert_agrees(fun).unchanged()


def test_a_refusal_leaves_no_block_open():
    def fun(t, y):
        with LOCK:
            return y[: int(t)]

    with pytest.raises(Untraceable):
        compiled(fun, strict=True)
    assert not LOCK.locked()


def test_a_trace_is_reused_only_if_its_calls_give_the_same(monkeypatch):
    box = SimpleNamespace(k=1.0)

    def fun(t, y):
        area = scipy.integrate.quad(lambda x: box.k, 0, 1)[0]
        return y * area * float(os.getenv("MODEL_RATE"))

    monkeypatch.setenv("MODEL_RATE", "2")
    first = assert_agrees(fun)
    assert not first.exact and "quad(" in first.reason
    assert compiled(fun).kernel.numbers is first.kernel.numbers
    monkeypatch.setenv("MODEL_RATE", "3")
    assert_agrees(fun)
    box.k = 2.0
    assert_agrees(fun)


def test_no_call_is_made_on_a_branch_or_without_need(tmp_path):
    folder = str(tmp_path / "made")

    def rarely(t, y):
        if y[0] > 99:
            os.mkdir(folder)
            shutil.copy(__file__, folder)
            breakpoint()
        return y * scipy.stats.gamma(2).mean()

    def always(t, y):
        if os.mkdir(folder) is None:
            print("made")
        return y

    def needed(t, y):
        return y * len(tempfile.mkdtemp(dir=tmp_path)) if y[0] > 99 else y

    assert not compiled(rarely).exact and not compiled(always).exact
    assert_agrees(needed)
    assert compiled(needed).slopes(np.zeros(1), np.full((4, 1), 100.0)) is None
    with pytest.raises(Untraceable, match="mkdtemp"):
        compiled(needed, strict=True)
    assert what_is_kept(lambda t, y, *past: always(t, y), 4, float) is Keeps.NOTHING
    assert not os.listdir(tmp_path)


def test_a_real_call_is_not_given_the_state_by_a_detour():
    box = SimpleNamespace(height=1.0)

    def integrand(x):
        return box.height

    def fun(t, y):
        box.height = y[0]
        return y * scipy.integrate.quad(integrand, 0, 1)[0]

    with pytest.raises(Untraceable):
        compiled(fun, strict=True)
    assert type(box.height) is float


def test_a_result_that_always_differs_matters_only_if_it_is_used():
    ticks = itertools.count(1)
    assert compiled(lambda t, y: (next(ticks), y)[1], strict=True).unchanged()
    with pytest.raises(ValueError, match="has memory"):
        solve_ivp(lambda t, y: y / next(ticks), (0, 1), [1.0], HBVM, jit=True)


@pytest.mark.parametrize("kind", [TypeError, ValueError])
def test_random_numbers_raise_both_kinds_of_error(kind):
    with pytest.raises(kind, match="random"):
        solve_ivp(lambda t, y: y * random.random(), (0, 1), [1.0], HBVM, jit=True)


def test_numpy_may_raise_for_a_value_that_is_not_used():
    def fun(t, y):
        return np.where(t < 2, np.sqrt(2 - t + 0 * y), 0)

    with np.errstate(invalid="raise"), pytest.raises(FloatingPointError):
        solve_ivp(fun, (0, 3), [1.0], HBVM)


@pytest.mark.parametrize("jit", ["auto", True])
def test_the_next_step_by_hand_uses_a_changed_table(table, jit):
    solver = HBVM(lambda t, y: [table.u[0]], 0, [0.0], 99, max_step=1, jit=jit)
    for _ in range(40):
        solver.step()
    t, y = solver.t, solver.y[0]
    table.loc[0, "u"] = -5.0
    solver.step()
    assert solver.y[0] - y == pytest.approx(-5 * (solver.t - t))
