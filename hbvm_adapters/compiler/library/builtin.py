"""Python's built-in functions."""

import operator
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from functools import partial, reduce
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from ..arithmetic.real import fail_where
from ..arithmetic.traced import PYTHON_KINDS, Traced, lift
from ..arithmetic.ufuncs import really
from ..environment.names import is_jax, is_library
from ..objects import attributes, operators
from ..objects.fallback import is_exportable
from ..objects.iteration import (
    Conditional,
    Stream,
    TracedRange,
    checked_key,
    entries_of,
    is_collection,
    is_mapping,
    items_of,
)
from ..objects.merging import pick
from ..objects.operators import binary, truth_of
from ..objects.values import (
    CONSTANTS,
    END,
    MISSING,
    SCALARS,
    Array,
    Builtin,
    Cell,
    Dict,
    Function,
    Instance,
    List,
    Matrix,
    Method,
    Object,
    Opaque,
    Partial,
    Record,
    Selection,
    Set,
    class_of,
    member,
    plain,
    special,
    unfit,
)
from ..refusals import Memory, Raised, Refusal, gap
from ..trace import call, current
from .registry import ON_VALUES, on_values

builtin = partial(on_values, "builtins")
# Sorting n traced numbers takes n²/2 comparisons.
_LONGEST_SORT = 64


@builtin()
def _len(value: Any) -> Any:
    if isinstance(value, Array | Matrix):
        return really(len, (value.array if isinstance(value, Matrix) else value).where)
    if type(value) is List and value.is_untouched:
        return current().outside.log.read("length", current().outside.real(value))
    if isinstance(value, List | Dict | Set):
        return len(value.get())
    if isinstance(value, (*CONSTANTS, tuple)):
        return really(len, value)
    if type(value) is Traced:
        raise Raised(TypeError, "a number has no len()")
    if type(value) is Selection:
        return call(int, call(np.sum, Array.of(value.mask)))
    if (method := special(value, "__len__")) is not MISSING:
        return call(method, value)
    if is_mapping(value) or is_collection(value):
        if current().outside.is_written(value.value):
            raise Memory
        return current().outside.log.read("length", value.value)
    raise gap(unfit(value, "`len` is not compiled for"))


@on_values("builtins", "range numba.prange")
def _range(*args: Any) -> Any:
    ends = plain(args)
    if not any(type(end) is Traced for end in ends):
        return really(range, *ends)
    start, stop, step = (0, *ends, 1) if len(ends) == 1 else (*ends, 1)[:3]
    if type(step) is Traced or any(lift(x).dtype.kind not in "iu" for x in ends):
        raise Refusal("Only the integer ends of a range may depend on the state.")
    start, stop = call(int, start), call(int, stop)

    def at(position: int) -> Conditional:
        item = binary(operator.add, start, position * step)
        return Conditional(
            item, binary(operator.lt if step > 0 else operator.gt, item, stop).re
        )

    return TracedRange(at)


@builtin()
def _dict(source: Any = (), /, **options: Any) -> Dict:
    entries = entries_of(source)
    if entries is None and special(source, "keys") is not MISSING:
        keys = items_of(call(special(source, "keys"), source))
        entries = {checked_key(k): call(operator.getitem, source, k) for k in keys}
    elif entries is None and type(source) is Object and hasattr(source.value, "keys"):
        raise unfit(source, "`dict` is not compiled for")
    elif entries is None:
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


def _by_branches(beats: Callable, best: Any, *items: Any) -> Any:
    for item in items:
        if beats(item, best):
            best = item
    return best


def _extreme(
    beats: Callable, *args: Any, key: Any = None, default: Any = MISSING
) -> Any:
    """Keep the first item that no later one beats, which decides what NaN does."""

    if len(args) > 1 and key is None and Array in map(type, args):
        # With one unknown, `max(y, 0)` is an array or a number, by the branch.
        return current().dispatch(
            Function(_by_branches.__code__, {}), (beats, *args), {}
        )

    def better(best: Any, item: Any) -> Any:
        ranks = (item, best) if key is None else (call(key, item), call(key, best))
        return _either(binary(beats, *ranks), item, best)

    result = _fold(better, args[0] if len(args) == 1 else args, MISSING)
    if result is MISSING and default is MISSING:
        raise Raised(ValueError, "the iterable is empty")
    return default if result is MISSING else result


@builtin()
def _sorted(iterable: Any, /, key: Any = None, reverse: bool = False) -> List:
    items = items_of(iterable)
    ranks = items if key is None else [call(key, item) for item in items]
    if all(isinstance(rank, CONSTANTS) for rank in ranks):
        order = really(
            sorted,
            range(len(items)),
            key=plain(tuple(ranks)).__getitem__,
            reverse=reverse,
        )
        return List([items[i] for i in order])
    if len(items) > _LONGEST_SORT:
        raise Refusal("Sorting so many traced numbers is not compiled.")
    for rank in ranks:
        if type(rank) is Traced:
            fail_where(rank.re.is_nan())  # where the order depends on the algorithm
    pairs = list(zip(ranks, items, strict=True))
    for end in range(1, len(pairs)):
        for i in range(end, 0, -1):
            a, b = pairs[i - 1], pairs[i]
            swapped = binary(operator.gt if reverse else operator.lt, b[0], a[0])
            pairs[i - 1], pairs[i] = _either(swapped, (b, a), (a, b))
    return List([item for _, item in pairs])


_TYPES: dict[type, type] = {
    Array: np.ndarray, Selection: np.ndarray, Matrix: np.matrix, List: list, Set: set,
    Function: FunctionType, Method: type(len), Builtin: FunctionType,
}  # fmt: skip


def type_of(value: Any) -> type:
    """Return the type of what a stand-in stands for."""
    if type(value) is Traced:
        return PYTHON_KINDS[value.dtype.kind] if value.python else value.dtype.type
    if isinstance(value, Object | Instance | Record):
        return class_of(value)
    if type(value) is Dict:
        return value.kind
    if type(value) is Partial:
        return MethodType if value.is_method else partial
    if type(value) not in _TYPES and type(value).__module__.startswith("hbvm_adapters"):
        raise unfit(value, "It asks for the type of")
    return _TYPES.get(type(value), type(value))


@builtin()
def _isinstance(value: Any, kinds: Any) -> Any:
    if type(kinds) is tuple:
        return reduce(
            operators.disjunction,
            (truth_of(_isinstance(value, x)) for x in kinds),
            False,
        )
    if type(kinds) is Object:  # a union, or an alias of `typing`
        current().outside.log.read("identity", kinds.value, watch=False)
        kinds = kinds.value
    hook = member(type(kinds), "__instancecheck__")
    if not (hook is MISSING or is_library(hook) or is_jax(hook)):
        return call(current().outside.wrap(hook), kinds, value)
    if getattr(kinds, "_is_protocol", False):
        current().approximate("It tests for a protocol by the class alone.")
    return issubclass(type_of(value), kinds)


@builtin()
def _callable(value: Any) -> bool:
    return member(type_of(value), "__call__") is not MISSING


@builtin()
def _getattr(owner: Any, name: str, default: Any = MISSING) -> Any:
    try:
        return attributes.get_attribute(owner, name)
    except Raised as raised:
        if default is MISSING or not issubclass(raised.kind, AttributeError):
            raise
        return default


@builtin()
def _hasattr(owner: Any, name: str) -> Any:
    if isinstance(owner, (*SCALARS, Array)):
        return hasattr(type_of(owner), name)
    value = _getattr(owner, name, END)
    return value if type(value) is Opaque else value is not END


def _text(*args: Any) -> Any:
    refusal = gap("It uses a text that depends on the state or on t.")
    if is_exportable(args, {}):
        raise refusal  # so Python makes it
    if not all(isinstance(x, (*CONSTANTS, Traced, Array)) for x in args):
        current().effect("It formats an object.")
    return Opaque(refusal)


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
    "set": lambda iterable=(): Set(set(map(checked_key, items_of(iterable)))),
    "slice": slice,
    "max": partial(_extreme, operator.gt),
    "min": partial(_extreme, operator.lt),
    "type": type_of,
    "super": attributes.Super,
    "vars": lambda owner: attributes.get_attribute(owner, "__dict__"),
    "setattr": attributes.set_attribute,
    "delattr": lambda owner, name: attributes.set_attribute(owner, name, MISSING),
    **{f.__name__: _text for f in (str, repr, ascii, format)},
}
ON_VALUES.update({f"builtins.{name}": function for name, function in _SIMPLE.items()})
