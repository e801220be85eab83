"""Python's statements and objects."""

import cmath
import copy
import enum
import functools
import itertools
import math
import numbers
import operator
from collections import deque, namedtuple
from dataclasses import astuple, dataclass, field, replace
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest

from .helpers import TIMES, assert_agrees, cases, collecting, compiled, outcomes, states

AGREEING, RAISING = [], []
agrees, raises = collecting(AGREEING), collecting(RAISING)


@agrees
def branches(t, y):
    if y[0] > 0 and (t < 1 or not y[1] > 0):
        u = 1
    elif -1 < y[2] <= 0.5:
        u = y[2] * t
    else:
        u = 0.0
    return [u, y[0] if t > 2 else -y[1], (y[3] > 0 and 2.5) or t, (t > 1) * (y[0] < 0)]


@agrees
def early_returns(t, y):
    if t < 0.5:
        return np.zeros(4)
    for value in y:
        if value > 1:
            return value, 0, 0, 1
    if y[0] < 0:
        return [0, 1, 2, 3]
    return -y


@agrees
def break_and_continue(t, y):
    total, count = 0, 0
    for i in range(4):
        if y[i] < -1:
            continue
        if y[i] > 1.5:
            break
        total += y[i]
        count += 1
    else:
        total -= t
    return [total, count, i, y[i]]


@agrees
def loops_that_end_with_the_state(t, y):
    angle, anomaly = 9 * y[0], y[1]
    while angle > math.pi:
        angle -= 2 * math.pi
    while True:
        step = (anomaly - 0.3 * math.sin(anomaly) - y[1]) / (
            1 - 0.3 * math.cos(anomaly)
        )
        anomaly -= step
        if abs(step) < 1e-9:
            break
    doses = sum(math.exp(k - t) for k in range(int(t) + 1))
    return [angle, anomaly, doses, 0]


@agrees
def modes(t, y):
    mode = "burn" if t < 1 else "coast" if y[0] > 0 else None
    gain = {"burn": 2.0, "coast": y[1]}.get(mode, -1)
    force = (np.sin if y[2] > 0 else np.cos)(t)
    match mode:
        case "burn":
            extra = 1
        case _:
            extra = t
    return [gain, force, mode is None, extra]


@agrees
def appends_in_branches(t, y):
    out = []
    for value in y:
        if value > 0:
            out.append(value * t)
        else:
            out.append(0)
    return out


@agrees
def lists_of_unequal_lengths(t, y):
    positive = [value for value in y if value > 0]
    return [
        len(positive),
        sum(positive),
        max(positive, default=-1),
        sum(v for v in y if v < t),
    ]


@agrees
def aliases_through_branches(t, y):
    a, b = np.zeros(2), np.ones(2)
    chosen = a if y[0] > 0 else b
    chosen[0] = t
    first = second = [y[0]]
    if t > 1:
        second = [y[1]]
    second[0] = 3
    return [a[0], b[0], first[0], second[0]]


@agrees
def closures(t, y):
    total = 0.0

    def add(value, scale=2, *more, sign=1, **rest):
        nonlocal total
        if value > 0:
            total += sign * scale * value + sum(more) + rest.get("shift", 0)

    add(y[0])
    add(y[1], 3, t, t, sign=-1, **{"shift": 4})
    first, *middle, last = y
    late = [lambda: k for k in (1, 2)]  # noqa: B023
    return total, first - last, middle[1], late[0]()


@agrees
def iterators(t, y):
    pairs = zip(y, reversed(y), strict=True)
    first = next(pairs)
    rest = [a * b * i for i, (a, b) in enumerate(pairs, 1)]
    state = [1.0]
    seen = []
    for value in (state[0] * v for v in y):
        state[0] = value
        seen.append(value)
    gaps = [abs(a - b) for a, b in itertools.combinations(y, 2)]
    return [
        first[1] + len(list(pairs)) + sum(rest),
        seen[-1] + sum(map(math.cos, y)),
        min(gaps) + sorted(y)[1] + max(y, key=abs) + math.prod(y) + math.fsum(y),
        any(v > 1 for v in y) + 2 * all(y > -1) + functools.reduce(operator.mul, y),
    ]


@agrees
def exceptions(t, y):
    parameters = {"a": 2.0}
    try:
        b = parameters["b"]
    except KeyError:
        b = 3.0
    finally:
        c = t
    try:
        length = len(t)
    except (TypeError, IndexError) as error:  # noqa: F841
        length = -1
    with np.errstate(divide="ignore"):
        d = 1 / y[0]
    return [b, c, length, d]


@agrees
def asks_for_types(t, y):
    return [
        isinstance(t, float)
        + 2 * isinstance(t, np.floating)
        + 4 * (type(y[0]) is float),
        np.isscalar(t) + 2 * np.isscalar(y) + 4 * np.isscalar(np.where(t > 1, 1, 2)),
        isinstance(y, np.ndarray)
        + 2 * isinstance(y[0], numbers.Real)
        + 4 * callable(t),
        hasattr(t, "__len__") + 2 * hasattr(y, "shape") + 4 * np.ndim(t) + 8 * y.ndim,
    ]


class Vector:
    def __init__(self, x, y):
        self.x, self.y = x, y

    def __add__(self, other):
        return Vector(self.x + other.x, self.y + other.y)

    def __rmul__(self, factor):
        return Vector(factor * self.x, factor * self.y)

    def __iter__(self):
        yield self.x
        yield self.y

    @property
    def length(self):
        return math.hypot(self.x, self.y)


class State(NamedTuple):
    q: float
    p: float = 2.0

    def energy(self):
        return self.q**2 + self.p**2


@dataclass(frozen=True)
class Gains:
    p: float
    rest: list = field(default_factory=list)


@agrees
def local_objects(t, y):
    a = Vector(*y[:2]) + t * Vector(1, 2)
    if a.length > 2:
        a = 0.5 * a
    box = SimpleNamespace(value=Gains(y[3]).p)
    if t > 1:
        box.value += State(q=y[2]).energy()
    twin = copy.deepcopy({"y": y})
    twin["y"][0] = 0
    return [*a, box.value, y[0] + twin["y"][0]]


class Base:
    rate = 0.5
    __slots__ = ("mass",)

    def force(self, x):
        return -self.rate * x / self.mass


class Model(Base):
    Kind = enum.Enum("Kind", "SOFT HARD")

    def __init__(self):
        self.mass, self.kind = 2.0, self.Kind.HARD
        self.table = namedtuple("Table", "a b")(1.5, [1, 2, {"c": 3}])
        self.fixed = {0, 3}

    def force(self, x):
        return super().force(x) * (2 if self.kind is self.Kind.HARD else 1)

    @staticmethod
    def drive(t):
        return math.sin(t)

    @classmethod
    def scaled(cls, x):
        return cls.rate * x

    def __call__(self, t, y):
        extra = self.table.a * self.table.b[2]["c"] * self.kind.value
        return [
            0
            if i in self.fixed
            else self.force(y[i]) + self.drive(t) + self.scaled(extra)
            for i in range(4)
        ]


MODEL = Model()
PARTIAL = functools.partial(lambda a, t, y, b: a * y + b * t, 2.0, b=3.0)
CACHED = functools.lru_cache(lambda k: 1.0 / (1 + k))
STEP = np.vectorize(lambda x: x if x > 0 else 0.5 * x)


SCHEDULE = {0: 1.0, 1: 2, 2: 5.0, 3: -1.0}
QUEUE, MODELS = deque([1.0, 2.0]), np.array([MODEL, None])
Index = enum.IntEnum("Index", "A B", start=0)


@dataclass(slots=True)
class Point:
    x: float
    y: float = 2.0


def chained(*iterables):
    for iterable in iterables:
        yield from iterable


@agrees
def look_ups(t, y):
    first = next(x for x in SCHEDULE.values() if x > t)
    later = next((i for i, x in enumerate(y) if x > t), -1)
    return [
        SCHEDULE[int(t)] + SCHEDULE.get(int(2 * t), 0) + (int(t + 2) in SCHEDULE),
        first + later + sum(filter(lambda x: x > 0, y)),
        QUEUE[-1]
        + MODELS[0].mass
        + y[Index.B] * len(Index)
        + len({i % 2 for i in range(4)}),
        sum(chained(y, itertools.accumulate(y), astuple(replace(Point(t), y=y[0])))),
    ]


@agrees
def imports_inside(t, y):
    import math as m

    from scipy.constants import g

    return [m.sin(t) * g, float(f"{2.5:.1f}"), {"k1": t}[f"k{1}"], (w := y[0] + 1) * w]


@cases(
    *AGREEING,
    lambda t, y: MODEL(t, y),
    lambda t, y: PARTIAL(t, y) * CACHED(3) + STEP(y),
    lambda t, y: [y[0] % 0.7, y[1] // -0.3, divmod(t, 1)[0], int(y[2] * 3) % 2],
    lambda t, y: [round(t), round(y[0], 2), math.floor(y[1]) // 2, (-1) ** int(t)],
    lambda t, y: [2**t, t**-2, abs(y[0]) ** y[1], y[2] / 10**20 * (t / 10**18) * 1e38],
    lambda t, y: [[3, 1.5, 2, 7][int(t)], (y[0], t, 2, y[1])[-int(t)], *[t] * 2],
    lambda t, y: [math.atan2(*y[:2]), math.log(t, 2), math.gamma(t), math.erf(y[0])],
    lambda t, y: [
        math.copysign(t, y[0]),
        math.pow(t, 2.5),
        math.isclose(t, 0.3),
        t in (0.9, 1),
    ],
    lambda t, y: [
        abs(cmath.exp(1j * t) + y[0]),
        cmath.sqrt(y[1]).imag,
        cmath.phase(complex(*y[2:])),
        (t * 1j).conjugate().imag,
    ],
)
def test_compiled_agrees_with_plain(fun):
    assert_agrees(fun)


@raises
def asserts(t, y):
    assert y[0] > -1, f"too low: {y[0]:.2f}"
    if t > 3:
        raise ValueError("late: %f" % t)  # noqa: UP031
    return y


@raises
def complains_before_raising(t, y):
    if y[0] < 0:
        print("negative")
        raise ValueError
    return y


@raises
def leaves_a_variable_unbound(t, y):
    if t < 1:
        u = 1.0
    elif t < 2:
        u = y[0]
    return u * y


@raises
def returns_nothing_on_a_branch(t, y):
    if t < 2:
        return y
    return None


@cases(
    *RAISING,
    lambda t, y: y * math.sqrt(y[0]),
    lambda t, y: y * (math.log(y[0]) if t > 1 else math.acos(y[1])),
    lambda t, y: y * math.exp(900 * y[0]),
    lambda t, y: y * (1 / (t - 0.9)),
    lambda t, y: y * (1 % (t - 0.9)),
    lambda t, y: y * (t * 1e154) ** 2,
    lambda t, y: y * [1, 2, 3][int(t)],
    lambda t, y: y * SCHEDULE[int(2 * t)],
    lambda t, y: y * next(x for x in y if x > 1),
    lambda t, y: y * y[y > 1][-1],
    lambda t, y: y * y[int(3 * y[0])],
    lambda t, y: y * int(np.sqrt(y[0])),
    lambda t, y: y if t < 2 else y * y[7],
    lambda t, y: np.linalg.solve(np.diag([1, 2, 3, t - 0.9]), y),
)
def test_the_kernel_fails_just_where_python_raises(fun):
    function = compiled(fun)
    raised = outcomes(function, TIMES, states(4))
    assert any(raised) and not all(raised)
    assert function.slopes(TIMES, states(4)) is None


@cases(
    lambda z, x: z**2,
    lambda z, x: z**3,
    lambda z, x: z**5,
    lambda z, x: z**-2,
    lambda z, x: z + x,
    lambda z, x: x - z,
    lambda z, x: x * z,
    lambda z, x: z / x,
    lambda z, x: -z.conjugate(),
)
@pytest.mark.parametrize("kind", [complex, np.complex128])
def test_zeros_keep_their_signs_for_branch_cuts(fun, kind):
    def signs(t, y):
        z = fun(kind(complex(y[0], y[1])), float(y[2]))
        return [math.copysign(1, z.real), math.copysign(1, z.imag), 0]

    axes = [*itertools.product([2.0, -2.0], [0.0, -0.0])]
    points = [[*z[::step], x] for z in axes for step in (1, -1) for x in (3.0, -3.0)]
    assert not any(outcomes(compiled(signs, 3), np.zeros(16), np.array(points).T))


def test_round_goes_by_the_exact_decimal():
    values = [0.125, 0.375, 2.675, 1.005, -0.285, 8.345, 0.015, 1e15 + 0.5, 1e307, 0.0]
    function = compiled(lambda t, y: [round(t, 2)], 1)
    slopes = function.slopes(np.array(values), np.zeros((1, len(values))))
    assert slopes[0].tolist() == [round(x, 2) for x in values]


def test_a_handled_exception_is_left_to_python():
    def fun(t, y):
        try:
            return y * math.sqrt(t - 1)
        except ValueError:
            return -y

    function = compiled(fun)
    assert function.slopes(np.array([5.0]), np.ones((4, 1))).tolist() == [[2.0]] * 4
    assert function.slopes(np.array([0.0]), np.ones((4, 1))) is None


def test_a_loop_beyond_its_compiled_turns_is_left_to_python():
    def fun(t, y):
        while t > 1:
            t -= 1
        return [t]

    function = compiled(fun, 1)
    assert function.slopes(np.array([50.5]), np.ones((1, 1))) == 0.5
    assert function.slopes(np.array([500.5]), np.ones((1, 1))) is None


def test_nan_in_comparisons_and_extremes():
    function = compiled(
        lambda t, y: [
            max(y[0], y[1]),
            min(y[0], y[1]),
            1 if not y[0] < y[1] else 2,
            np.maximum(y[0], y[1]) + np.fmin(y[0], y[1]) * bool(y[0]),
        ]
    )
    values = [np.nan, -np.inf, 0.0, 1.0]
    columns = np.array([[a, b, 0, 0] for a in values for b in values]).T
    assert not any(outcomes(function, np.zeros(16), columns))


@pytest.mark.parametrize("n", [40, 400])
def test_independent_branches_without_source_stay_linear(n):
    source = """
def fun(t, y):
    out, total = [], 0
    for value in y:
        side = "up" if value > 0 else "down"
        if side == "up" and value < t:
            total += value
        out.append(total if value > -1 else 0)
    return out
"""
    namespace = {}
    exec(source, namespace)
    function = assert_agrees(namespace["fun"], n)
    assert len(function.kernel.graph.nodes) < 30 * n
