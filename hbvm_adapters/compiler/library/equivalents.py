"""Functions of the standard library, written in Python so as to be interpreted."""

from collections.abc import Callable, Iterator
from typing import Any

from ..bytecode.branches import call
from ..bytecode.values import Function
from .registry import ON_VALUES


def _stands_for(name: str) -> Callable[[Any], Any]:
    def add(function: Any) -> Any:
        def run(*args: Any, **options: Any) -> Any:
            stand_in = Function(function.__code__, {}, (), function.__defaults__ or ())
            return call(stand_in, *args, **options)

        ON_VALUES[name] = run
        return function

    return add


@_stands_for("builtins.filter")
def _filter(function: Any, iterable: Any) -> Iterator:
    for item in iterable:
        if item if function is None else function(item):
            yield item


def extreme(beats: Callable, best: Any, *items: Any) -> Any:
    """Do what ``max`` or ``min`` does, with a branch for each outcome."""
    for item in items:
        if beats(item, best):
            best = item
    return best


@_stands_for("itertools.count")
def _count(start: Any = 0, step: Any = 1) -> Iterator:
    while True:
        yield start
        start = start + step


@_stands_for("itertools.cycle")
def _cycle(iterable: Any) -> Iterator:
    items = []
    for item in iterable:
        items.append(item)
        yield item
    while items:
        yield from items


@_stands_for("itertools.repeat")
def _repeat(object: Any, times: Any = None) -> Iterator:
    while times is None:
        yield object
    for _ in range(times):
        yield object


@_stands_for("itertools.islice")
def _islice(iterable: Any, *ends: Any) -> Iterator:
    start, stop, step = (0, *ends, 1) if len(ends) == 1 else (*ends, 1)[:3]
    start, step = start or 0, 1 if step is None else step
    assert start >= 0 and step > 0 and (stop is None or stop >= 0)
    if stop == 0 and not start:
        return
    for i, item in enumerate(iterable):
        if i >= start and (i - start) % step == 0 and (stop is None or i < stop):
            yield item
        if stop is not None and i + 1 >= max(start, stop):
            return


@_stands_for("itertools.starmap")
def _starmap(function: Any, iterable: Any) -> Iterator:
    for args in iterable:
        yield function(*args)


@_stands_for("itertools.compress")
def _compress(data: Any, selectors: Any) -> Iterator:
    for item, is_selected in zip(data, selectors, strict=False):
        if is_selected:
            yield item


@_stands_for("itertools.takewhile")
def _takewhile(predicate: Any, iterable: Any) -> Iterator:
    for item in iterable:
        if not predicate(item):
            return
        yield item


@_stands_for("itertools.accumulate")
def _accumulate(iterable: Any, func: Any = None, initial: Any = None) -> Iterator:
    total, has_begun = initial, initial is not None
    if has_begun:
        yield total
    for item in iterable:
        if has_begun:
            total = total + item if func is None else func(total, item)
        else:
            total, has_begun = item, True
        yield total


@_stands_for("itertools.tee")
def _tee(iterable: Any, n: int = 2) -> tuple:
    items = tuple(iterable)
    return tuple([iter(items) for _ in range(n)])


@_stands_for("itertools.chain.from_iterable")
def _from_iterable(iterables: Any) -> Iterator:
    for iterable in iterables:
        yield from iterable


@_stands_for("builtins.dict.fromkeys")
def _fromkeys(iterable: Any, value: Any = None) -> dict:
    return {key: value for key in iterable}  # noqa: C420


@_stands_for("operator.attrgetter")
def _attrgetter(*paths: str) -> Callable:
    def get(owner: object) -> object:
        values = []
        for path in paths:
            value = owner
            for name in path.split("."):
                value = getattr(value, name)
            values.append(value)
        return tuple(values) if len(values) > 1 else values[0]

    return get


@_stands_for("operator.methodcaller")
def _methodcaller(name: str, /, *args: Any, **options: Any) -> Callable:
    return lambda owner: getattr(owner, name)(*args, **options)
