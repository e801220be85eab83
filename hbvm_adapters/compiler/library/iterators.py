"""Iterators: those of `itertools` run as they are, on stand-ins."""

import itertools
import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from ..arithmetic.traced import Traced
from ..objects.indexing import get_item
from ..objects.iteration import Stream, entries_of, items_of, stream
from ..objects.merging import join
from ..objects.operators import binary, negation, truth_of
from ..objects.values import END, MISSING
from ..refusals import Raised, gap
from ..trace import call, current
from .registry import ON_VALUES, interpreted, on_values

builtin = partial(on_values, "builtins")


@builtin()
def _enumerate(iterable: Any, start: Any = 0) -> Stream:
    items = stream(iterable)

    def at(position: int) -> Any:
        item = items.next()
        return END if item is END else (binary(operator.add, start, position), item)

    return Stream(at)


@builtin()
def _zip(*iterables: Any, strict: bool = False) -> Stream:
    streams = list(map(stream, iterables))

    def at(_: int) -> Any:
        items: list = []
        for source in streams:
            if (item := source.next()) is END:
                if strict and (items or any(x.next() is not END for x in streams[1:])):
                    raise Raised(ValueError, "zip() arguments differ in length")
                return END
            items.append(item)
        return tuple(items) if items else END

    return Stream(at)


@builtin()
def _map(function: Any, *iterables: Any) -> Stream:
    rows = _zip(*iterables)
    return Stream(lambda _: END if (x := rows.next()) is END else call(function, *x))


@builtin()
def _reversed(sequence: Any) -> Stream:
    if entries_of(sequence) is not None:
        sequence = tuple(items_of(sequence))
    last = operator.index(call(len, sequence)) - 1
    return Stream(lambda i: get_item(sequence, last - i) if i <= last else END)


@builtin()
def _next(iterator: Stream, default: Any = MISSING) -> Any:
    if not isinstance(iterator, Stream):
        iterator = stream(iterator)
    return iterator.next_or(default)


def _quantifier(decisive: bool, iterable: Any) -> Any:
    """Do ``any`` or ``all``, with each item made only on the branch that needs it."""
    trace, items, stopped = current(), stream(iterable), []
    result: Any = not decisive
    while (item := items.next()) is not END:
        test = truth_of(item) if decisive else negation(truth_of(item))
        if isinstance(test, Traced):
            done, trace.branch = trace.fork(test.re.ref)
            stopped.append(done)
        elif test:
            result = decisive
            break
    for done in reversed(stopped):
        trace.branch, result = join(done, decisive, trace.branch, result)
    return result


def _real(function: Callable, roles: str, *args: Any, **options: Any) -> Stream:
    """Run a function of `itertools`, whose arguments have these roles.

    An "i" is an iterable, an "f" a function, and a "-" anything else. The last repeats.
    """
    trace = current()
    made: list = []

    def converted(role: str, value: Any) -> Any:
        if role == "f":
            return partial(call, value)
        return iter(stream(value).next, END) if role == "i" else value

    def at(position: int) -> Any:
        while len(made) <= position:
            made.append((next(items, END), trace.branch.bit))
        item, bit = made[position]
        if not bit & trace.branch.ancestry:
            raise gap("Branches share an iterator of `itertools`.")
        return item

    items = function(*map(converted, roles + roles[-1] * len(args), args), **options)
    return Stream(at)


def _rearranging(
    function: Callable, count: int | None, *args: Any, **options: Any
) -> Stream:
    """Run one whose first `count` arguments are iterables, which it uses up at once."""
    pools = [items_of(x) for x in args[:count]]
    items = function(*pools, *args[len(pools) :], **options)
    return stream(tuple(itertools.islice(items, current().budget + 1)))


for _name, _roles in {
    "islice": "i-", "cycle": "i", "repeat": "-", "starmap": "fi", "compress": "i",
    "takewhile": "fi", "dropwhile": "fi",
}.items():  # fmt: skip
    ON_VALUES[f"itertools.{_name}"] = partial(_real, getattr(itertools, _name), _roles)
for _name, _pools in {
    "product": None, "chain": None, "zip_longest": None, "pairwise": 1,
    "combinations": 1, "combinations_with_replacement": 1, "permutations": 1,
}.items():  # fmt: skip
    _function = getattr(itertools, _name)
    ON_VALUES[f"itertools.{_name}"] = partial(_rearranging, _function, _pools)
ON_VALUES["builtins.iter"] = stream
ON_VALUES["builtins.any"] = partial(_quantifier, True)
ON_VALUES["builtins.all"] = partial(_quantifier, False)


@interpreted("builtins.filter")
def _filter(function: Any, iterable: Any) -> Iterator:
    return (x for x in iterable if (x if function is None else function(x)))


@interpreted("itertools.count")
def _count(start: Any = 0, step: Any = 1) -> Iterator:
    while True:
        yield start
        start = start + step


@interpreted("itertools.accumulate")
def _accumulate(iterable: Any, func: Any = None, initial: Any = None) -> Iterator:
    total = initial
    if total is not None:
        yield total
    for x in iterable:
        total = x if total is None else total + x if func is None else func(total, x)
        yield total


@interpreted("itertools.tee")
def _tee(iterable: Any, n: int = 2) -> tuple:
    return tuple(map(iter, [tuple(iterable)] * n))


@interpreted("itertools.chain.from_iterable")
def _from_iterable(iterables: Any) -> Iterator:
    return (item for iterable in iterables for item in iterable)
