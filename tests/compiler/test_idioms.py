"""Rarer spellings that compile by default."""

import collections
import contextlib
import dataclasses
import enum
import itertools
import operator
import typing

import numpy as np
import pytest
import scipy.stats

from .helpers import assert_agrees, cases, collecting

RATE = 2.0
RATES = {"k": 3.0}
GRID = np.linspace(0, 3, 7)
GAIN = np.arange(16.0).reshape(4, 4).view(np.matrix)
BELL = scipy.stats.norm(1, scale=2)
LAW = compile("k * y + t", "<law>", "eval")
Pair = collections.namedtuple("Pair", "a b")


class Species(enum.IntEnum):
    PREY = 0
    HUNTER = 1


@dataclasses.dataclass
class Spring:
    stiffness: float

    def __float__(self):
        return self.stiffness

    def __enter__(self):
        return self.stiffness

    def __exit__(self, *error):
        return False


SPRING = Spring(4.0)
IDIOMS = [
    lambda t, y: y * globals()["RATE"] * locals()["t"],
    lambda t, y: eval("RATE * y + t"),
    lambda t, y: eval(LAW, {"__builtins__": {}}, {"y": y, "t": t, **RATES}),
    lambda t, y: [*itertools.islice(y, 1, None, 2), *itertools.islice(y, 2)],
    lambda t, y: list(itertools.islice(itertools.cycle(y[:3]), 2, 6)),
    lambda t, y: list(map(operator.mul, y, itertools.count(t, 2))),
    lambda t, y: list(map(pow, y, itertools.repeat(2))),
    lambda t, y: list(itertools.chain.from_iterable(itertools.tee(y[:2]))),
    lambda t, y: list(itertools.accumulate(itertools.compress(y, "a b"), initial=t)),
    lambda t, y: y * sum(itertools.takewhile(lambda x: x < 2, GRID)),
    lambda t, y: operator.methodcaller("clip", 0)(y) * operator.attrgetter("T.size")(y),
    lambda t, y: y * Pair._make(y[:2])._replace(a=t).a * y[Species(1)] * float(SPRING),
    lambda t, y: typing.cast(np.ndarray, y) * RATE.is_integer() * ((1, 2) < (1, 3)),
    lambda t, y: np.polynomial.legendre.legval(y, [1, 2, 3]) * BELL.pdf(t),
    lambda t, y: np.piecewise(y, [y < 0], [lambda x: x * x, np.sqrt]),
    lambda t, y: np.fromiter(itertools.count(t), float, 4) + y.copy(order="C"),
    lambda t, y: (GAIN**2 * np.concatenate([np.matrix(y[:2]).T] * 2)).A1,
    lambda t, y: y * np.sum(GRID[t >= GRID] * np.exp(GRID[t >= GRID] - t)),
]
idiom = collecting(IDIOMS)


@idiom
def repeats_a_mask(t, y):
    r = np.abs(y[:, None] - y)
    r[r > 0] = r[r > 0] ** -1.5
    return r @ y


@idiom
def evaluates_after_a_branch(t, y):
    RATE = 5.0 if t > 1 else 7.0  # noqa: F841
    return eval("RATE * y")


@idiom
def gathers_terms(t, y):
    rates = collections.defaultdict(float, dict.fromkeys("ab", t))
    for name, x in zip("acdc", y, strict=True):
        if x > 0:
            rates[name] += x
    return [rates.copy()[name] for name in "abcd"]


@idiom
def deletes(t, y):
    entries, names = collections.OrderedDict(enumerate([t, *y])), [0, 1, 2, 3, 4, 5]
    del entries[0], names[-1]
    names.remove(0)
    return [entries[name] for name in names]


@idiom
def matches(t, y):
    match [SPRING, RATES, "ab", t]:
        case [_, _, [_, _], _] | [_, {"absent": _}, *_]:
            return y
        case [Spring(a), {"k": b}, *_, float(c)]:
            return y * a * b * c


@idiom
def enters(t, y):
    with SPRING as stiffness, contextlib.nullcontext(2) as factor:
        return y * stiffness if t > 1 else y * factor


@idiom
def fills_a_matrix(t, y):
    column = np.matrix(np.zeros((4, 1)))
    column[:2] = GAIN[:2] * np.matrix(y).T
    return column.A1


@pytest.mark.filterwarnings("ignore:the matrix subclass")
@cases(*IDIOMS)
def test_agrees(fun):
    assert_agrees(fun)


@cases(lambda t, y: -max(y, 0.5), lambda t, y: [1 - min(max(y, 0), 0.5)])
def test_a_single_unknown_is_compared_with_numbers(fun):
    assert_agrees(fun, n=1)


def test_an_exception_that_a_block_swallows_is_not_caught_outside():
    def fun(t, y):
        try:
            with contextlib.suppress(KeyError):
                return y * RATES["absent"]
        except KeyError:
            return y
        return -y

    assert_agrees(fun)
