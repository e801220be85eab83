"""Iterators."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, EnumMeta
from typing import Any

import numpy as np

from ..arithmetic.real import Real
from ..arithmetic.traced import Traced
from ..refusals import Raised, Refusal, Unsupported
from .branches import call, current
from .concrete import all_items, ask
from .names import DESCRIPTORS
from .reads import member
from .values import (
    END,
    MISSING,
    SCALARS,
    Array,
    Dict,
    Foreign,
    Function,
    Instance,
    List,
    Marker,
    Mutable,
    Object,
    Opaque,
    Partial,
    Record,
    bare,
    describe,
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
class Perhaps:
    """An item that there is only where `test` holds."""

    item: Any
    test: Real


@dataclass
class TracedRange:
    """A range whose ends depend on the state."""

    at: Callable[[int], Perhaps]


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
        raise Refusal("This iteration is too long to compile.")


def special(value: Any, name: str) -> Any:
    """Return a method such as ``__add__`` of an object's class, or `MISSING`."""
    outside = current().outside
    if type(value) is Object and value.watched:
        kind = outside.log.read("type", value.value)
    elif isinstance(value, Instance | Record):
        kind = value.kind
    else:
        return MISSING
    found = member(kind, name)
    if isinstance(found, DESCRIPTORS):
        return MISSING
    return outside.get("member", kind, name)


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


def is_set(value: Any) -> bool:
    """Tell whether this is one of the user's sets."""
    return type(value) is Object and type(value.value) is set


def is_queue(value: Any) -> bool:
    """Tell whether this is a deque of the user's, or a vector of objects."""
    held = value.value if type(value) is Object else None
    return type(held) is deque or (
        type(held) is np.ndarray and held.ndim == 1 and held.dtype.kind == "O"
    )


def _sequence(value: Any) -> Any:
    """Return the items of a collection that cannot change during a loop, or None."""
    if isinstance(value, tuple | range | str | frozenset):
        return tuple(value) if type(value) is frozenset else value
    if type(value) is Foreign:
        return tuple(map(Foreign, value.value))
    if type(value) is EnumMeta:
        return tuple(map(current().outside.wrap, list(value)))
    if is_queue(value):
        return current().outside.queue(value.value)
    if is_set(value):
        outside = current().outside
        return tuple(map(outside.key, outside.members(value.value)))
    entries = entries_of(value)
    return None if entries is None else tuple(entries)


def _rows(array: Array) -> Callable[[int], Any]:
    where = array.where
    if not where.ndim:
        raise Raised(TypeError, "iteration over a 0-d array")
    take = array.read if where.ndim == 1 else array.view
    return lambda i: take(where[i]) if i < len(where) else END


def cursor(value: Any) -> Cursor:
    """Start an iteration."""
    kind, budget = type(value), current().budget
    if kind is Cursor:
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
    if (items := _sequence(value)) is not None:
        return Cursor(lambda i: _item(items, i), 0, len(items), budget)
    if (method := special(value, "__iter__")) is not MISSING:
        return cursor(call(method, value))
    if value is None or isinstance(value, SCALARS):
        raise Raised(TypeError, "a number or None is not iterable")
    return cursor(_real_items(value))


def _real_items(value: Any) -> tuple:
    if type(value) is Opaque:
        if value.is_spent:
            raise Unsupported("It shares an iterator between loops.")
        value.is_spent = hasattr(type(value.value), "__next__")
    return ask(all_items, value)


def _item(items: Any, position: int) -> Any:
    return items[position] if position < len(items) else END


def stream(value: Any) -> Stream:
    """Return an iterator as ``iter`` does."""
    if isinstance(value, Stream):
        return value
    if type(value) is TracedRange:
        raise Refusal("The length of this range depends on the state or on t.")
    return Stream(cursor(value).at)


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


def real_key(key: Any) -> Any:
    """Return the user's own object for the stand-in of a key."""
    key = checked_key(key)
    if type(key) is tuple:
        return tuple(map(real_key, key))
    if type(key) is not Object:
        return key
    # The log tells other objects apart by their contents, not by their identity.
    current().is_repeatable &= isinstance(key.value, Enum)
    return key.value


def checked_key(key: Any) -> Any:
    """Return a key of a dictionary, if stand-ins are equal just where the keys are."""
    if isinstance(key, tuple):
        return tuple(map(checked_key, key))
    if isinstance(
        key, Traced | Mutable | Array | Instance | Marker | Function | Partial | Opaque
    ) or (type(key) is Object and special(key, "__eq__") is not MISSING):
        raise Unsupported(f"It uses {describe(key)} as a key.")
    return bare(key)
