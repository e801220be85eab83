"""Effects, memory and noise: what is left out, and that no object ever changes."""

import collections
import datetime
import io
import itertools
import json
import logging
import math
import queue
import random
import runpy
import subprocess
import sys
import threading
import time
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse
import scipy.special
from scipy.integrate import solve_ivp
from tqdm import tqdm

from hbvm_adapters import HBVM
from hbvm_adapters.compiler import Untraceable
from hbvm_adapters.compiler.bytecode import decoding
from hbvm_adapters.compiler.function import warn_of_version

from .. import models
from .helpers import TIMES, assert_agrees, cases, compiled, original, states

COUNT = 0


def effects():  # noqa: C901
    """Return some objects, and functions that give -y after writing to them."""
    box = SimpleNamespace(
        calls=[], n=0, last=None, tally=[0], table={"n": 0}, out=np.zeros(4),
        file=io.StringIO(), recent=collections.deque(),
    )  # fmt: skip
    count = 0

    def appends(t, y):
        box.calls.append((t, y))
        return -y

    def stores(t, y):
        box.last = y[0]
        box.table["new"] = y
        return -y

    def counts(t, y):
        global COUNT
        nonlocal count
        COUNT, count = COUNT + 1, count + 1
        box.n += 1
        box.tally[0] += 1
        box.table["n"] += 1
        return -y

    def reports(t, y):
        box.calls.append(t)
        if len(box.calls) % 100 == 0 or time.time() < 0:
            print(f"t = {t:.2f}", y)
        return -y

    def logs(t, y):
        logging.getLogger("model").error("t = %s", t)
        return -y

    def warns(t, y):
        if y[0] > 9:
            warnings.warn("large", stacklevel=1)
        return -y

    def writes(t, y):
        box.file.write(str(t))
        box.recent.append(t)
        return -y

    def fills_a_buffer(t, y):
        box.out[:2] = -y[:2]
        np.negative(y[2:], out=box.out[2:])
        return box.out

    def reads_back(t, y):
        box.last = -y
        return box.last

    functions = (
        appends,
        stores,
        counts,
        reports,
        logs,
        warns,
        writes,
        fills_a_buffer,
        reads_back,
    )
    return box, lambda: count, {f.__name__: f for f in functions}


@pytest.mark.parametrize("name", effects()[2])
def test_side_effects_are_noted_or_dropped_and_never_happen(name, capsys, caplog):
    box, count, functions = effects()
    before = repr(box)
    model = compiled(functions[name])
    assert model.has_only_effects
    assert not model.exact and f"in {name}" in model.reason
    function = compiled(functions[name], strict=True)
    assert function.exact
    assert np.array_equal(model.slopes(TIMES, states(4)), -states(4))
    assert np.array_equal(function.slopes(TIMES, states(4)), -states(4))
    assert (repr(box), count(), COUNT, box.file.getvalue()) == (before, 0, 0, "")
    assert not capsys.readouterr().out and not caplog.records


@pytest.mark.parametrize(
    "name", ["appends", "stores", "reports", "fills_a_buffer", "reads_back"]
)
def test_a_functions_own_writes_are_not_changes(name):
    function = compiled(effects()[2][name], strict=True)
    original(function, 0.0, np.ones(4))
    assert function.unchanged()


def plain_dosing(t, y):
    return np.where(y > 1, 0, 100.0 * (8 < t % 24 < 8.1)) - 0.1 * y


def noisy():  # noqa: C901
    """Return effects that the tracer cannot follow, on objects of their own."""
    box = SimpleNamespace(
        rows=[], table={}, calls=collections.Counter(), n=0, trace=np.zeros((999, 4)),
        times=np.zeros(0), long=np.zeros((10**5, 4)),
        seen=set(), ticks=itertools.count(), text="", peak=0.0,
        lock=threading.Lock(), queue=queue.Queue(), bar=tqdm(file=io.StringIO()),
    )  # fmt: skip
    log = logging.getLogger("model")

    def records(t, y):
        box.rows += [{"t": t, "y": y.tolist(), "mode": "up" if y[0] > 0 else "down"}]
        box.table[round(t, 3)] = y.copy()
        box.seen.add(int(t))

    def counts(t, y):
        box.calls["f"] += 1
        if next(box.ticks) % 7 == 0 or len(box.rows) > 3:
            box.n += 1

    def fills(t, y):
        box.trace[box.n] = box.long[int(100 * t)] = y
        np.testing.assert_array_less(y, 9)
        box.n += 1
        box.times = np.append(box.times, t)
        box.peak = max(box.peak, *y)

    def formats(t, y):
        box.text += f"{t:.2f} {y!r}" + ", ".join(map(str, y)) + "%g" % t  # noqa: UP031
        if log.isEnabledFor(logging.DEBUG):
            log.debug("%s at %s", json.dumps(list(y)), datetime.datetime.now())

    def diagnoses(t, y):
        values, _ = np.linalg.eigh(np.outer(y, y))
        for value in values[values > 1]:
            box.rows.append(value + scipy.integrate.quad(math.sin, 0, t)[0])

    def shares(t, y):
        with box.lock:
            box.queue.put(y)
        box.bar.update(t - box.bar.n)

    def draws(t, y):
        if random.random() < 0.5 and y[0] > 0:
            box.rows.append(time.perf_counter())

    functions = records, counts, fills, formats, diagnoses, shares, draws
    return {f.__name__: f for f in functions}


def with_effect(effect):
    def fun(t, y):
        effect(t, y)
        return plain_dosing(t, y)

    return fun


@pytest.mark.parametrize("name", noisy())
def test_an_effect_leaves_the_graph_and_the_guard_alone(name):
    def called_once():
        fun = with_effect(noisy()[name])
        fun(0.0, np.ones(4))
        return fun

    twin, function = compiled(plain_dosing), assert_agrees(called_once())
    assert twin.exact and not function.exact and function.unchanged()
    graphs = (x.kernel.graph for x in (twin, function))
    first, second = (sorted(x.op for x in g.needed(g.outputs)) for g in graphs)
    assert first == second
    again = compiled(called_once())
    assert again.kernel.numbers is function.kernel.numbers


def test_what_unknown_code_changes_is_soon_not_watched():
    box = SimpleNamespace(calls=0)
    count = models.hidden(lambda t: setattr(box, "calls", box.calls + 1))

    def fun(t, y):
        count(t)
        print(box.calls)
        return -y

    assert not assert_agrees(fun).unchanged()
    assert assert_agrees(fun).unchanged()


def test_a_function_is_called_where_it_has_a_rare_effect():
    def fun(t, y):
        if 5 < t < 5.5:
            warnings.warn("in the window", stacklevel=1)
        return -0.01 * y

    with pytest.warns(UserWarning, match="in the window"):
        solve_ivp(fun, (0, 10), [1.0], HBVM, first_step=10)


def test_a_refusal_shows_the_line_in_a_package_and_the_users_call(tmp_path):
    source = tmp_path / "site-packages" / "roots.py"
    source.parent.mkdir()
    source.write_text("def root(y):\n    return y[: int(y[0])].sum()\n")
    root = runpy.run_path(str(source))["root"]
    with pytest.raises(Untraceable) as caught:
        compiled(lambda t, y: y * root(y))
    lines = str(caught.value).splitlines()
    assert __file__ in lines[1] and "y * root(y)" in lines[2]
    assert 'roots.py", line 2' in lines[3] and "y[: int(y[0])]" in lines[4]


def test_an_unknown_version_of_python_warns_once(monkeypatch):
    monkeypatch.setattr(decoding, "IS_KNOWN", False)
    warn_of_version.cache_clear()
    with pytest.warns(UserWarning, match="slow") as caught:
        ends = [solve_ivp(lambda t, y: -y, (0, 1), [1.0], HBVM).y[0, -1] for _ in "ab"]
    assert len(caught) == 1 and ends == pytest.approx([math.exp(-1)] * 2)


class Controller:
    def __init__(self):
        self.sum, self.tripped, self.since, self.mode = 0.0, False, None, "on"
        self.past, self.buffer = [0.0], np.zeros(4)

    def integrates(self, t, y):
        self.sum += 0.01 * y[0]
        return self.sum - y

    def latches(self, t, y):
        if y[0] > 1:
            self.tripped = True
        return -y if self.tripped else y

    def notes_the_time(self, t, y):
        slope = y if self.since is None else -y
        if y[0] > 1:
            self.since = t
        return slope

    def switches(self, t, y):
        slope = y if self.mode == "on" else -y
        self.mode = "off"
        return slope

    def looks_back(self, t, y):
        self.past.append(y[0])
        return y - self.past[-2]

    def accumulates(self, t, y):
        self.buffer[0] += t
        return self.buffer + y


@pytest.mark.parametrize("name", [x for x in vars(Controller) if x[0] != "_"])
def test_memory_is_refused(name):
    controller = Controller()
    with pytest.raises(Untraceable, match="has memory"):
        compiled(getattr(controller, name), strict=True)
    assert repr(vars(controller)) == repr(vars(Controller()))


def test_a_buffer_may_keep_entries_that_are_never_written():
    matrix = np.eye(4)

    def fun(t, y):
        matrix[0, 1] = t
        return matrix @ y

    function = assert_agrees(fun, strict=True)
    matrix[3, 3] = 2
    assert not function.unchanged()


RNG = np.random.default_rng(0)
DRAW = RNG.normal


@pytest.mark.parametrize("strict", [False, True])
@cases(
    lambda t, y: y + RNG.normal(),
    lambda t, y: y + DRAW(),
    lambda t, y: y + np.random.randn(4),  # noqa: NPY002
    lambda t, y: y + (random.random() if t > 9 else 0),
    lambda t, y: scipy.sparse.random(4, 4) @ y,
)
def test_random_numbers_are_refused_and_not_drawn(fun, strict):
    def generators():
        legacy = np.random.get_state()  # noqa: NPY002
        return (
            RNG.bit_generator.state,
            random.getstate(),
            legacy[1].tobytes(),
            legacy[2],
        )

    before = generators()
    with pytest.raises(Untraceable, match="random"):
        compiled(fun, strict=strict)
    assert generators() == before


def loops_for_long(t, y):
    for _ in range(10**9):
        t += 1
    return y * t


@pytest.mark.parametrize(
    ("fun", "line", "reason"),
    [
        (lambda t, y: y[: int(t)].sum() * y, "y[: int(t)]", "np.where"),
        (lambda t, y: y * y[y > 0][1], "y[y > 0][1]", "np.where"),
        (
            lambda t, y: y * scipy.integrate.quad(math.sin, 0, t)[0],
            "quad(",
            "cannot take",
        ),
        (
            lambda t, y: np.linalg.eigh(np.outer(y, y))[0],
            "eigh(",
            "`eigh` is not compiled",
        ),
        (lambda t, y: y * len(open(__file__).read()), "open(", "through `io`"),  # noqa: SIM115
        (lambda t, y: y * y[4], "y[4]", "raises IndexError"),
        (lambda t, y: np.array(1j * y, float), "1j * y", "imaginary part"),
        (loops_for_long, "in range(10**9)", "too many operations"),
    ],
)
def test_a_refusal_shows_the_line_and_the_reason(fun, line, reason):
    with pytest.raises(Untraceable, match="`jit=True` cannot trace `fun`:\n") as caught:
        compiled(lambda t, y: fun(t, y))
    place, source, text = str(caught.value).splitlines()[1:]
    assert __file__ in place
    assert line in source
    assert reason in text


def test_hooks_of_the_users_classes_are_not_run():
    seen = []

    class Spy:
        rate = 1.0

        def __getattribute__(self, name):
            seen.append(name)
            return object.__getattribute__(self, name)

    spy = Spy()
    assert not compiled(lambda t, y: spy.rate * y).exact
    assert seen == []


@cases(
    lambda t, y: (
        np.linalg.eigh(np.outer(y, y) + np.diag(y))[0] * (t if y[0] > 0 else 1)
    ),
    lambda t, y: (
        scipy.linalg.expm(np.outer(y, y) / 9) @ np.sin(y) + np.interp(t, [0, 9], [1, 2])
    ),
    lambda t, y: scipy.special.airy(y)[1] * scipy.special.kn(2, t) + math.erf(t),
    lambda t, y: y[np.argsort(y)] + np.unwrap(3 * y) + np.percentile(y, 30),
    lambda t, y: np.sort(np.linalg.eigvals(np.outer(y, y[::-1]) + np.diag(y)).real),
    lambda t, y: scipy.special.wofz(y + 1j * t).imag + (y.astype(int) & 1),
)
def test_what_only_numpy_can_run_is_not_fatal(fun):
    with pytest.raises(Untraceable) as caught:
        compiled(fun, strict=True)
    assert not caught.value.fatal


def test_a_call_that_writes_to_its_argument_is_imitated_or_refused():
    def fun(t, y):
        np.put(y, [0], t)
        return y

    def cleans(t, y):
        return y + np.clip(y, 0, 0.1, y)

    with pytest.raises(Untraceable, match="`put`"):
        compiled(fun, strict=True)
    assert_agrees(cleans)


def test_imports_are_few():
    code = """
import sys, numpy as np
from hbvm_adapters.compiler import Untraceable, compile_function
try:
    compile_function("fun", lambda t, y: y[: int(t)], 1, float, [()], strict=False)
except Untraceable:
    assert "llvmlite" not in sys.modules
fun = lambda t, y: np.fft.fft(y).real
function = compile_function("fun", fun, 1, float, [()], strict=False)
assert function.kernel and "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
