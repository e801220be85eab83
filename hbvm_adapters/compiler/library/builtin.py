"""Python's built-in functions."""

import abc
import enum
import operator
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from functools import partial, reduce
from types import FunctionType
from typing import Any, get_args

import numpy as np

from ..arithmetic.real import fail_where
from ..arithmetic.traced import PYTHON_KINDS, Traced, lift
from ..arithmetic.ufuncs import really
from ..bytecode import attributes, indexing, operators
from ..bytecode.branches import call, current
from ..bytecode.iteration import (
    Perhaps,
    Stream,
    TracedRange,
    checked_key,
    entries_of,
    is_mapping,
    is_queue,
    is_set,
    items_of,
    special,
    stream,
)
from ..bytecode.merging import pick
from ..bytecode.operators import binary, conjunction, disjunction, truth_of
from ..bytecode.values import (
    CONSTANTS,
    END,
    MISSING,
    SCALARS,
    TEXT,
    Array,
    Builtin,
    Cell,
    Dict,
    Foreign,
    Function,
    Instance,
    List,
    Matrix,
    Object,
    Partial,
    Record,
    Selection,
    describe,
    plain,
)
from ..refusals import Raised, Refusal, Unsupported, gap
from .equivalents import extreme
from .registry import ON_VALUES, on_values

builtin = partial(on_values, "builtins")
# Sorting n traced numbers takes n²/2 comparisons.
_LONGEST_SORT = 64


@builtin()
def _len(value: Any) -> Any:
    if isinstance(value, Array | Matrix):
        return really(len, (value.array if isinstance(value, Matrix) else value).where)
    if type(value) is List and value.origin is not None:
        return current().outside.length(value)
    if isinstance(value, List | Dict):
        return len(value.get())
    if isinstance(value, (*CONSTANTS, tuple, Foreign)):
        return really(len, value.value if type(value) is Foreign else value)
    if type(value) is Traced:
        raise Raised(TypeError, "a number has no len()")
    if type(value) is Selection:
        return call(int, call(np.sum, Array.of(value.mask)))
    if (
        is_mapping(value)
        or is_set(value)
        or is_queue(value)
        or type(value) is enum.EnumMeta
    ):
        return len(items_of(value))
    if (method := special(value, "__len__")) is MISSING:
        raise gap(Unsupported(f"`len` is not compiled for {describe(value)}."))
    return call(method, value)


@on_values("builtins", "range numba.prange")
def _range(*args: Any) -> Any:
    ends = plain(args)
    if not any(type(end) is Traced for end in ends):
        return really(range, *ends)
    start, stop, step = (0, *ends, 1) if len(ends) == 1 else (*ends, 1)[:3]
    if type(step) is Traced or any(lift(x).dtype.kind not in "iu" for x in ends):
        raise Unsupported("Only the integer ends of a range may depend on the state.")
    start, stop = call(int, start), call(int, stop)

    def at(position: int) -> Perhaps:
        item = binary(operator.add, start, position * step)
        return Perhaps(
            item, binary(operator.lt if step > 0 else operator.gt, item, stop).re
        )

    return TracedRange(at)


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
    length = _len(sequence)
    if entries_of(sequence) is not None:
        sequence = tuple(items_of(sequence))
    return Stream(
        lambda i: indexing.get_item(sequence, length - 1 - i) if i < length else END
    )


@builtin()
def _next(iterator: Stream, default: Any = MISSING) -> Any:
    return iterator.next_or(default)


@builtin()
def _dict(source: Any = (), /, **options: Any) -> Dict:
    entries = entries_of(source)
    if entries is None:
        entries = {checked_key(k): x for k, x in map(items_of, items_of(source))}
    return Dict(entries | options)


@on_values("collections", "OrderedDict")
def _ordered(source: Any = (), /, **options: Any) -> Dict:
    return Dict(_dict(source, **options).get(), OrderedDict)


@on_values("collections")
def _defaultdict(factory: Any = None, source: Any = (), /, **options: Any) -> Dict:
    return Dict(_dict(source, **options).get(), defaultdict, factory)


def _fold(function: Callable[[Any, Any], Any], iterable: Any, start: Any) -> Any:
    """Reduce from the left, even if some items are there on some branches only."""
    if not isinstance(iterable, Stream):
        items = items_of(iterable)
        if start is MISSING:
            return reduce(function, items) if items else MISSING
        return reduce(function, items, start)
    total = Cell(start)

    def take(item: Any) -> None:
        total.set(item if total.get() is MISSING else function(total.get(), item))

    iterable.drain(take)
    return total.get()


@builtin()
def _sum(iterable: Any, /, start: Any = 0) -> Any:
    if type(iterable) is Selection:
        return binary(operator.add, start, call(np.sum, iterable))
    if type(iterable) is Array and iterable.where.size and iterable.dtype.char in "dD":
        return binary(operator.add, start, call(np.sum, iterable, 0))
    return _fold(partial(binary, operator.add), iterable, start)


@on_values("math")
def _prod(iterable: Any, /, start: Any = 1) -> Any:
    return _fold(partial(binary, operator.mul), iterable, start)


@on_values("functools")
def _reduce(function: Any, iterable: Any, start: Any = MISSING) -> Any:
    result = _fold(partial(call, function), iterable, start)
    if result is MISSING:
        raise Raised(TypeError, "reduce() of an empty iterable")
    return result


def _either(test: Any, yes: Any, no: Any) -> Any:
    test = truth_of(test)
    return pick(test.re, yes, no) if isinstance(test, Traced) else yes if test else no


def _extreme(
    beats: Callable, *args: Any, key: Any = None, default: Any = MISSING
) -> Any:
    """Keep the first item that no later one beats, which decides what NaN does."""

    if len(args) > 1 and key is None and Array in map(type, args):
        # With one unknown, `max(y, 0)` is an array or a number, by the branch.
        return current().dispatch(Function(extreme.__code__, {}), (beats, *args), {})

    def better(best: Any, item: Any) -> Any:
        ranks = (item, best) if key is None else (call(key, item), call(key, best))
        return _either(binary(beats, *ranks), item, best)

    result = _fold(better, args[0] if len(args) == 1 else args, MISSING)
    if result is MISSING and default is MISSING:
        raise Raised(ValueError, "the iterable is empty")
    return default if result is MISSING else result


def _quantifier(combine: Callable, decisive: bool, iterable: Any) -> Any:
    result, items = not decisive, stream(iterable)
    while result is not decisive and (item := items.next()) is not END:
        result = combine(result, truth_of(item))
    return result


@builtin()
def _sorted(iterable: Any, /, key: Any = None, reverse: bool = False) -> List:
    items = items_of(iterable)
    ranks = items if key is None else [call(key, item) for item in items]
    if not any(type(rank) is Traced for rank in ranks):
        order = really(
            sorted,
            range(len(items)),
            key=plain(tuple(ranks)).__getitem__,
            reverse=reverse,
        )
        return List([items[i] for i in order])
    if len(items) > _LONGEST_SORT:
        raise Unsupported("Sorting so many traced numbers is not compiled.")
    for rank in ranks:
        fail_where(lift(rank).re.is_nan())  # where the order depends on the algorithm
    pairs = list(zip(ranks, items, strict=True))
    for end in range(1, len(pairs)):
        for i in range(end, 0, -1):
            a, b = pairs[i - 1], pairs[i]
            swapped = binary(operator.gt if reverse else operator.lt, b[0], a[0])
            pairs[i - 1], pairs[i] = _either(swapped, (b, a), (a, b))
    return List([item for _, item in pairs])


_TYPES: dict[type, type] = {
    Array: np.ndarray,
    List: list,
    Matrix: np.matrix,
}
_TYPES |= {Function: FunctionType, Selection: np.ndarray}


def types_of(value: Any) -> set[type]:
    """Return the types that a stand-in has on its branches."""
    if type(value) is Traced:
        kinds = [value.dtype.kind, *"ib" * value.vague]
        own = {PYTHON_KINDS[k] for k in kinds} if value.python is not False else set()
        others = {value.dtype.type, *[np.int64] * value.vague}
        return own if value.python else own | others
    if isinstance(value, Object | Foreign):
        return (
            {current().outside.log.read("type", value.value)}
            if type(value) is Object
            else {type(value.value)}
        )
    if isinstance(value, Instance | Record | Dict):
        return {value.kind}
    if type(value) in _TYPES:
        return {_TYPES[type(value)]}
    if type(value).__module__.startswith(__name__.rpartition(".library")[0]):
        raise Unsupported(f"It asks for the type of {describe(value)}.")
    return {type(value)}


def by_type(test: Callable[[type], Any], value: Any) -> Any:
    """Answer a question about a stand-in's type, if all its branches agree."""
    answers = set(map(test, types_of(value)))
    if len(answers) > 1:
        raise Refusal("The type of this value depends on the state or on t.")
    return answers.pop()


@builtin()
def _isinstance(value: Any, kinds: Any) -> bool:
    for kind in kinds if type(kinds) is tuple else get_args(kinds) or (kinds,):
        if type(kind) not in (type, abc.ABCMeta, enum.EnumMeta):
            raise Unsupported("`isinstance` is compiled only for ordinary classes.")
    return by_type(lambda kind: issubclass(kind, kinds), value)


@builtin()
def _callable(value: Any) -> bool:
    if isinstance(value, Partial | Builtin):
        return True
    return by_type(lambda kind: any("__call__" in vars(x) for x in kind.__mro__), value)


@builtin()
def _getattr(owner: Any, name: str, default: Any = MISSING) -> Any:
    try:
        return attributes.get_attribute(owner, name)
    except Raised as raised:
        if default is MISSING or not issubclass(raised.kind, AttributeError):
            raise
        return default


@builtin()
def _hasattr(owner: Any, name: str) -> bool:
    if isinstance(owner, (*SCALARS, Array)):
        return by_type(lambda kind: hasattr(kind, name), owner)
    return _getattr(owner, name, END) is not END


def _text(function: Callable, *args: Any) -> Any:
    return (
        really(function, *args) if all(isinstance(x, CONSTANTS) for x in args) else TEXT
    )


_SIMPLE: dict[str, Callable] = {
    "abs": partial(operators.unary, operator.abs),
    "pow": partial(binary, operator.pow),
    "divmod": lambda a, b: (
        binary(operator.floordiv, a, b),
        binary(operator.mod, a, b),
    ),
    "bool": lambda value=False: truth_of(value),
    "list": lambda iterable=(): List(items_of(iterable)),
    "tuple": lambda iterable=(): tuple(items_of(iterable)),
    "frozenset": lambda iterable=(): frozenset(map(checked_key, items_of(iterable))),
    "set": lambda iterable: frozenset(map(checked_key, items_of(iterable))),
    "slice": slice,
    "iter": stream,
    "max": partial(_extreme, operator.gt),
    "min": partial(_extreme, operator.lt),
    "any": partial(_quantifier, disjunction, True),
    "all": partial(_quantifier, conjunction, False),
    "type": partial(by_type, lambda kind: kind),
    "super": attributes.Super,
    "vars": lambda owner: attributes.get_attribute(owner, "__dict__"),
    "setattr": attributes.set_attribute,
    **{f.__name__: partial(_text, f) for f in (str, repr, format)},
}
ON_VALUES.update({f"builtins.{name}": function for name, function in _SIMPLE.items()})
