"""Iterators."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import EnumMeta
from typing import Any

from ..arithmetic.real import Real
from ..arithmetic.traced import BOOL, Traced
from ..refusals import Memory, Raised, Refusal, TooLong
from ..trace import call, current
from .fallback import all_items, ask
from .values import (
    END,
    MISSING,
    SCALARS,
    Array,
    Dict,
    Instance,
    List,
    Mutable,
    Object,
    Opaque,
    Partial,
    Set,
    bare,
    member,
    special,
    unfit,
)

# An endless iterator must not hang the trace.
_MOST_ITEMS = 1_000_000


@dataclass(slots=True)
class Cursor:
    """The iterator of a ``for`` statement, of which each branch has its own.

    Attributes
    ----------
    at : callable
        Gives the item at a position, or `END`.
    position, length : int
        The length is 0 if it is not known.
    budget : int
        That of the trace when the loop began.
    """

    at: Callable[[int], Any]
    position: int
    length: int
    budget: int


@dataclass
class Conditional:
    """An item that there is only where `test` holds."""

    item: Any
    test: Real


@dataclass
class TracedRange:
    """A range whose ends depend on the state."""

    at: Callable[[int], Conditional]


class Stream(Mutable):
    """An iterator that is an object; its content is its position."""

    __slots__ = ("_at",)

    def __init__(self, at: Callable[[int], Any]) -> None:
        super().__init__(0)
        self._at = at

    def next(self) -> Any:
        """Return the next item, or `END`."""
        position = self.get()
        self.set(position + 1)
        return self._at(position)

    def next_or(self, default: Any) -> Any:
        """Return the next item as ``next`` does; `default` may be `MISSING`."""
        item = self.next()
        if item is END and default is MISSING:
            raise Raised(StopIteration)
        return default if item is END else item

    def drain(self, take: Callable[[Any], None]) -> None:
        """Hand all the remaining items to `take`."""
        for _ in range(_MOST_ITEMS):
            if (item := self.next()) is END:
                return
            take(item)
        raise TooLong


def entries_of(value: Any) -> dict | None:
    """Return the content of a dictionary, or None if this is none."""
    if type(value) is Dict:
        return value.get()
    if is_mapping(value):
        return current().outside.entries(value.value)
    return None


def is_mapping(value: Any) -> bool:
    """Tell whether this is one of the user's dictionaries, with the usual look-up."""
    return (
        type(value) is Object
        and isinstance(value.value, dict)
        and member(type(value.value), "__getitem__") is dict.__dict__["__getitem__"]
    )


def is_collection(value: Any) -> bool:
    """Tell whether this is a set, a deque, or a subclass of a list, of the user's."""
    kinds = set, deque, list, tuple
    return type(value) is Object and issubclass(type(value.value), kinds)


def _sequence(value: Any) -> Any:
    """Return the items of a collection that cannot change during a loop, or None."""
    if isinstance(value, tuple | range | str):
        return value
    if isinstance(value, frozenset | Set):
        return tuple(value.get() if isinstance(value, Set) else value)
    if type(value) is EnumMeta:
        return tuple(map(current().outside.wrap, list(value)))
    if is_collection(value):
        return current().outside.items(value.value)
    entries = entries_of(value)
    return None if entries is None else tuple(entries)


def _rows(array: Array) -> Callable[[int], Any]:
    where = array.where
    if not where.ndim:
        raise Raised(TypeError, "iteration over a 0-d array")
    take = array.read if where.ndim == 1 else array.view
    return lambda i: take(where[i]) if i < len(where) else END


def cursor(value: Any) -> Cursor:
    """Start the iteration of a ``for`` statement."""
    if type(start := _opened(value)) is Cursor:
        return start
    # One turn that may or may not happen makes all that the loop sets opaque.
    turn = Conditional(start, start.entries((), BOOL).re)
    return Cursor(lambda i: END if i else turn, 0, 0, current().budget)


def _opened(value: Any) -> Any:
    kind, budget = type(value), current().budget
    if kind is Cursor or kind is Opaque:
        return value
    if kind is TracedRange:
        return Cursor(value.at, 0, 0, budget)
    if kind is Array:
        return Cursor(_rows(value), 0, len(value.where), budget)
    if kind is List:
        length = len(value.get())
        return Cursor(lambda i: _item(value.get(), i), 0, length, budget)
    if isinstance(value, Stream):
        return Cursor(lambda _: value.next(), 0, 0, budget)
    if (method := special(value, "__iter__")) is not MISSING:
        return _opened(_iterator(call(method, value)))
    if (items := _sequence(value)) is not None:
        return Cursor(lambda i: _item(items, i), 0, len(items), budget)
    if value is None or isinstance(value, SCALARS):
        raise Raised(TypeError, "a number or None is not iterable")
    return _opened(_other_items(value))


def _iterator(value: Any) -> Any:
    if (method := special(value, "__next__")) is MISSING:
        return value
    return Stream(lambda _: _until(StopIteration, method, value))


def _until(kind: type[Exception], function: Any, *args: Any) -> Any:
    try:
        return call(function, *args)
    except Raised as raised:
        if issubclass(raised.kind, kind):
            return END
        raise


def _other_items(value: Any) -> Any:
    if (method := special(value, "__getitem__")) is not MISSING:
        return Stream(lambda i: _until(IndexError, method, value, i))
    if type(value) is Object and hasattr(type(value.value), "__next__"):
        # Only an iterator that a real call has just made may be used up.
        if value.value not in current().outside.iterators:
            current().effect("It advances an iterator.")
            return Opaque(Memory())
        current().outside.iterators.remove(value.value)
    if (items := ask(all_items, value)) is None:
        raise TooLong
    return items


def _item(items: Any, position: int) -> Any:
    return items[position] if position < len(items) else END


def stream(value: Any) -> Stream:
    """Return an iterator as ``iter`` does."""
    if isinstance(value, Stream):
        return value
    if type(value) is TracedRange:
        raise Refusal("The length of this range depends on the state or on t.")
    if type(start := _opened(value)) is Opaque:
        raise start.refusal
    return Stream(start.at)


def items_of(value: Any) -> list:
    """Return all the items of an iterable."""
    if type(value) is tuple:
        return list(value)
    if type(value) is List:
        return value.get().copy()
    if type(value) is Array and value.where.ndim:
        return list(
            map(value.read if value.where.ndim == 1 else value.view, value.where)
        )
    items = List([])
    stream(value).drain(lambda item: items.edit().append(item))
    return items.get().copy()


def unpacked(value: Any, count: int) -> list:
    """Return the items of an iterable, or `count` opaque ones."""
    items = value if type(value) is tuple else call(tuple, value)
    return [items] * count if type(items) is Opaque else list(items)


def real_key(key: Any) -> Any:
    """Return the user's own object for the stand-in of a key."""
    if isinstance(key, tuple):
        return tuple(map(real_key, key))
    key = key.value if type(key) is Object and bare(key) is key else checked_key(key)
    if type(key) is Instance:
        raise unfit(key, "It uses as a key")
    return key


def checked_key(key: Any) -> Any:
    """Return a key of a dictionary, if stand-ins are equal just where the keys are."""
    if isinstance(key, tuple):
        return tuple(map(checked_key, key))
    if isinstance(key, Traced | Mutable | Array | Opaque | Partial) or (
        type(key) is Instance and special(key, "__eq__") is not MISSING
    ):
        raise unfit(key, "It uses as a key")
    if type(key) is Object and type(key.value).__eq__ is not object.__eq__:
        # The log cannot tell what makes two such objects equal.
        current().outside.log.read("identity", key.value, watch=False)
    return bare(key)
