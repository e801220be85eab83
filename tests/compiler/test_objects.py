"""What libraries do with objects, on the way from the state to the slopes."""

import abc
import collections
import copy
import dataclasses
import functools
import hashlib
import math
import operator
import sys
import typing
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

from hbvm_adapters import HBVM

from .helpers import assert_agrees, cases, collecting, compiled

EXACT = []
exact = collecting(EXACT)


class Positive:
    def __set_name__(self, owner, name):
        self.name = f"_{name}"

    def __get__(self, owner, kind):
        return getattr(owner, self.name)

    def __set__(self, owner, value):
        setattr(owner, self.name, abs(value))


class Resetting:
    def __set__(self, owner, value):
        vars(owner)["rate"] = value


class Doubling(abc.ABCMeta):
    def __call__(cls, mass):
        return super().__call__(2 * mass)


class Body(metaclass=Doubling):
    mass, rate = Positive(), Resetting()

    def __new__(cls, mass):
        body = super().__new__(cls)
        body.charge = 1 + mass
        return body

    def __init__(self, mass):
        self.mass, self.rate = mass, 3.0

    def __getattr__(self, name):
        if name != "charge":
            raise AttributeError(name)
        return -1.0

    def __getitem__(self, i):
        return (self.mass, self.charge)[i]

    def __add__(self, other):
        return NotImplemented

    def __radd__(self, other):
        return self.mass

    def __array__(self, dtype=None, copy=None):
        return np.array([self.mass, self.charge] * 2)


class Stiff(Exception):
    def __init__(self, size):
        super().__init__("stiff", size)
        self.size = size


@dataclasses.dataclass(frozen=True)
class Drug:
    name: str
    potency: float = dataclasses.field(compare=False)


class Terms(list):
    pass


BODY, DRUG = Body(-1.5), Drug("a", 2.0)
DOSES, TERMS = {DRUG: 3.0, (DRUG, 1): 4.0}, Terms([np.sin, np.cos])
BLOCKS = np.empty((2, 2), object)
BLOCKS[0, 0], BLOCKS[1, 1] = BODY, np.eye(4)


@exact
def makes_objects(t, y):
    body = Body(y[0])
    first, second = body
    del body.charge
    return [first * body.rate, second + body.charge, BODY.mass + (t + body), BODY.rate]


@exact
def reads_an_exception(t, y):
    try:
        raise Stiff(y[0])
    except Stiff as error:
        return y * error.size * error.args[1]


@exact
def changes_shapes(t, y):
    square = y[:]
    square.shape = 2, 2
    out = np.zeros((2, 2))
    out.flat[1:] = square.T.flat[:3]
    out.shape = -1
    return out


@exact
def imports_nearby(t, y):
    from . import helpers
    from .helpers import TIMES

    return y * TIMES[0] * helpers.TIMES[1] * ("jax" in sys.modules or 1)


@exact
def checks_types(t, y):
    def scaled(x: typing.Any, factors: list[float] | None = None):
        return 2 * x

    kinds = isinstance(y, typing.Iterable), isinstance(BODY, Body | str)
    return scaled(y) * sum(kinds)


@exact
def gathers_a_set(t, y):
    seen = set()
    for i in (0, 2, 2):
        seen.add(i)
    return [y[i] if i in seen.union({3}) | {0} else t for i in range(4)]


@exact
def any_stops_early(t, y):
    found = any((first := v) > 0.5 for v in y)
    return [found, first, all((last := v) < t for v in y), last]


class Settings(dict):
    __getattr__ = dict.__getitem__


SETTINGS, FIRST = Settings(rate=2.0), operator.itemgetter(0)
COLUMNS = np.asfortranarray(np.arange(4.0).reshape(2, 2))


@exact
def goes_by_other_names(t, y):
    return SETTINGS.rate * FIRST(y) * COLUMNS.ravel("K")


@exact
def tries_to_call(t, y):
    total = 0.0
    for term in (2.0, y, math.cos, DRUG.potency):
        try:
            total = total + term(t)
        except TypeError:
            total = total + term
    return total


@exact
def holds_objects(t, y):
    cells = np.empty(2, object)
    cells[0], cells[1] = y, BODY
    return cells[0] @ np.diag(BLOCKS)[1] * cells[1].mass * BLOCKS.T[0, 0].charge


@cases(
    *EXACT,
    lambda t, y: y * sum(key.potency * x for key, x in DOSES.items() if key is DRUG),
    lambda t, y: y * DOSES[DRUG, 1] * {DRUG: t}[DRUG],
    lambda t, y: sum(term(y) for term in TERMS) * len(TERMS) + TERMS[-1](t),
    lambda t, y: y * copy.copy(DRUG).potency * dataclasses.asdict(DRUG)["potency"],
    lambda t, y: y * np.asarray(BODY) * (np.asarray(y) is y),
    lambda t, y: y * any(v > t for v in np.tile(y, 100)),
    lambda t, y: np.broadcast_to(y[0], ()) * np.unwrap(y, period=9) * len(str([1])),
)
def test_is_imitated_exactly(fun):
    assert assert_agrees(fun).reason == ""


def test_symbols_are_keys():
    sympy = pytest.importorskip("sympy")
    a, b = sympy.symbols("a b")
    values = {a: 2.0, b: 3.0}
    function = assert_agrees(lambda t, y: y * values[a] + {b: t}[b])
    assert function.exact
    assert_agrees(lambda t, y: y * [a, b].index(b) * float(a.subs(a, 2)))
    values[a] = 4.0
    assert not function.unchanged()


class Grid:
    """Work space with ghost cells, and forces that are kept for the last state."""

    def __init__(self):
        self.padded = np.zeros(6)
        self.inside, self.terms = self.padded[1:-1], []
        self.key, self.time, self.drives = "", 0.0, {}

    def diffuses(self, t, y):
        self.inside[:] = y
        self.padded[0] = t
        return np.diff(self.padded, 2)

    def collects(self, t, y):
        self.terms.clear()
        self.terms.extend(-y)
        return self.terms

    def hashes(self, t, y):
        for _ in range(2):
            if (key := hashlib.sha256(y).digest()) != self.key:
                self.key, self.force = key, np.sin(y)
        return self.force

    def notes_the_time(self, t, y):
        if t != self.time:
            self.time, self.drive = t, np.cos(t)
        return self.drive * y

    def memoizes(self, t, y):
        if t not in self.drives:
            self.drives[t] = np.cos(t)
        return self.drives[t] * y

    def defines_a_class(self, t, y):
        class Constants:
            rate = 2.0

        return Constants.rate * y

    def assembles(self, t, y):
        matrix, counts = scipy.sparse.lil_array((4, 4)), collections.Counter()
        matrix[0, 1] = 2
        counts["a"] += y[0]
        return matrix.tocsr() @ y + counts["a"]

    @functools.singledispatchmethod
    def dispatches(self, t, y):
        return -y


@pytest.mark.parametrize("name", [x for x in vars(Grid) if x[0] != "_"])
def test_work_space_and_caches_are_modelled(name):
    fun = getattr(Grid(), name)
    fun(0.5, np.ones(4))  # as a solver does
    function = assert_agrees(fun)
    assert not function.exact and function.unchanged()
    assert compiled(fun).kernel.numbers is function.kernel.numbers


def test_a_mock_is_followed():
    counted = mock.Mock(side_effect=lambda t, y: t * y)
    function = compiled(counted)
    assert not function.exact and not counted.called
    assert assert_agrees(counted).unchanged()


def test_a_cache_gives_its_own_value():
    rates = collections.Counter(k=1)
    rate = functools.cache(lambda: rates["k"])
    rate()
    rates["k"] = 2
    assert not assert_agrees(lambda t, y: rate() * y).exact


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (lambda s: quad(np.sin, 0, np.pi)[0], 0.2),
        (lambda s: brentq(lambda x: x - s, -9, 9), 0.005),
    ],
)
def test_a_short_branch_with_no_model_is_not_stepped_over(rate, total):
    def fun(t, y):
        return [rate(t - 50) if 50 < t < 50.1 else 0.0]

    assert compiled(fun, 1).slopes(np.array([50.05]), np.zeros((1, 1))) is None
    sol = solve_ivp(fun, (0, 1000), [0.0], HBVM)
    assert sol.y[0, -1] == pytest.approx(total, rel=1e-9)
