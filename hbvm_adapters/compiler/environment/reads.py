"""The log of all that a trace has read from the user's objects.

Each read takes a value out of the result of an earlier one, starting from the function.
So the log can be replayed on another function, to see if the same trace holds for it,
and turned into one flat test that nothing has changed. It keeps no user's object alive.
"""

import marshal
import weakref
from collections.abc import Callable, Sequence
from enum import Enum
from functools import lru_cache
from operator import is_, itemgetter
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np

from ..objects.values import CONSTANTS, MISSING, is_constant, member
from .names import is_library

PLAIN = {float, int, str, np.float64}
"""A sequence of these is compared as a whole."""
# Above this, a comparison in place is worth the cost of borrowing the buffer.
_SHORT_BYTES = 1024
_VARIABLES = object.__getattribute__


class Recall(NamedTuple):
    """A value that ``make(results)`` finds among, or builds of, earlier results."""

    make: Callable[[list], Any]


class Failure(NamedTuple):
    """The result of a call that has raised."""

    kind: type[Exception]
    text: str


def _cell(cell: Any, _: None) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return MISSING


def outcome(_: Any, call: tuple) -> Any:
    """Make the call ``function, args, options``, and return a `Failure` if need be."""
    function, args, options = call
    try:
        with np.errstate(all="ignore"):
            return function(*args, **options)
    except Exception as error:
        return Failure(type(error), str(error))


def _is_same(collection: Any, items: tuple) -> bool:
    return len(collection) == len(items) and all(map(is_, collection, items))


# Each kind of read, and the test that a holder `h` still gives `v` for the key `k`.
_KINDS: dict[str, tuple[Callable[[Any, Any], Any], str]] = {
    "constant": (lambda _, value: value, ""),
    "call": (outcome, ""),
    "memo": (lambda *_: MISSING, ""),
    "identity": (lambda holder, _: holder, ""),
    "item": (lambda h, k: dict.get(h, k, MISSING), "get({h}, {k}, MISSING) is {v}"),
    "index": (lambda h, k: h[k] if -len(h) <= k < len(h) else MISSING, ""),
    "attribute": (lambda h, k: getattr(h, k, MISSING), ""),
    "variables": (
        lambda h, _: _VARIABLES(h, "__dict__"),
        "variables({h}, None) is {v}",
    ),
    "member": (member, "member({h}, {k}) is {v}"),
    "cell": (_cell, "{h}.cell_contents is {v}"),
    "type": (lambda h, _: type(h), "type({h}) is {v}"),
    "length": (lambda h, _: len(h), "len({h}) == {v}"),
    "items": (lambda h, _: tuple(h), "is_same({h}, {v})"),
    "objects": (lambda h, _: tuple(h.flat), "is_same({h}.flat, {v})"),
    "layout": (
        lambda h, _: (h.shape, h.dtype, h.flags.fnc, h.flags.writeable),
        "{h}.shape == {v}[0] and {h}.dtype is {v}[1]",
    ),
    "placement": (lambda h, _: (h.ctypes.data - h.base.ctypes.data, *h.strides), ""),
    "bytes": (lambda h, _: h.tobytes(), "{h}.tobytes() == {v}"),
    "entries": (
        lambda h, k: h.flat[np.frombuffer(k, np.intp)].tobytes(),
        "entries({h}, {k}) == {v}",
    ),
}
GETTERS = {how: getter for how, (getter, _) in _KINDS.items()}
_SUMMARIES = {"length", "layout", "placement", "bytes", "entries"}
_SNAPSHOTS = {"items", "objects"}
_COMMON = {dict, list, tuple, np.ndarray, CellType, MethodType}


class Read(NamedTuple):
    """One look at an object.

    Attributes
    ----------
    how : str
        A key of `GETTERS`.
    holder : int
        The object, by the position of the read that gave it. The function is at 0.
    key
        What was asked for, or a `Recall` of that.
    signature
        All that the trace may have used of the result.
    test : str
        An expression that holds while the result is the same; empty if not watched.
    """

    how: str
    holder: int
    key: Any
    signature: Any
    test: str


def _signature(how: str, value: Any, first: int) -> Any:
    """Summarize a result, which was first met at the position `first`."""
    kind = type(value)
    if how in _SUMMARIES:
        return value
    if kind in _COMMON and how not in _SNAPSHOTS and how != "identity":
        return kind, first
    if kind is float or kind is str or kind is int:
        return kind, value.hex() if kind is float else value
    if how in _SNAPSHOTS:
        is_plain = PLAIN.issuperset(map(type, value))
        return marshal.dumps(value, 2) if is_plain else len(value)
    if how == "call" and issubclass(kind, type):  # which may be made anew each time
        return value.__qualname__
    if issubclass(kind, type) or (how == "identity" and kind.__weakrefoffset__):
        return id(value), weakref.ref(value)
    if how == "identity" or value is MISSING or issubclass(kind, (CodeType, Enum)):
        return id(value), value
    if issubclass(kind, (*CONSTANTS, slice, Failure)):
        return kind, repr(value)
    return (id(value), value) if is_library(value) else (weakref.ref(kind), first)


def _test(how: str, holder: Any, key: Any, value: Any) -> str:
    is_there = value is not MISSING
    if how == "index" or (how == "item" and is_there and type(holder) is dict):
        return "{h}[{k}] is {v}" if is_there else "index({h}, {k}) is {v}"
    if how == "attribute" or (how == "member" and type(value) is FunctionType):
        is_direct = is_there and key.isidentifier()
        return f"{{h}}.{key} is {{v}}" if is_direct else "attribute({h}, {k}) is {v}"
    if how == "variables" and type(holder).__getattribute__ is _VARIABLES:
        return "{h}.__dict__ is {v}"
    if how == "bytes" and len(value) > _SHORT_BYTES and holder.flags.c_contiguous:
        return "{v}.startswith({h})"
    return _KINDS[how][1]


class Log:
    """The reads so far, and their results. New reads are watched while `watches`."""

    def __init__(self, function: Any) -> None:
        self.reads = [Read("constant", 0, None, _signature("", function, 0), "")]
        self.results, self.watches = [function], True
        self._positions = {id(function): 0}
        self._known: dict[tuple, Any] = {}

    def read(self, how: str, holder: Any, key: Any = None, watch: bool = True) -> Any:
        """Look at an object. Without `watch`, the result is trusted during a run."""
        watch = watch and self.watches
        known = how, id(holder), key, watch
        if known not in self._known:
            position = self.position(holder)
            value = self._known[known] = GETTERS[how](holder, key)
            test = _test(how, holder, key, value) if watch else ""
            self._add(how, position, self._recalled(key), test, value)
        return self._known[known]

    def call(self, call: Recall) -> Any:
        """Really make a call, as every replay will."""
        self._add("call", 0, call, "", outcome(None, call.make(self.results)))
        return self.results[-1]

    def position(self, value: Any) -> int:
        """Return where an object is among the results."""
        if id(value) not in self._positions:
            self._add("constant", 0, value, "", value)
        return self._positions[id(value)]

    def _recalled(self, key: Any) -> Any:
        if type(key) is tuple:
            keys = list(map(self._recalled, key))
            return Recall(lambda results: tuple(_key(x, results) for x in keys))
        return key if is_constant(key) else Recall(itemgetter(self.position(key)))

    def _add(self, how: str, holder: int, key: Any, test: str, value: Any) -> None:
        first = self._positions.setdefault(id(value), len(self.results))
        self.reads.append(Read(how, holder, key, _signature(how, value, first), test))
        self.results.append(value)


def _key(key: Any, results: list) -> Any:
    return key.make(results) if type(key) is Recall else key


def replay(reads: Sequence[Read], function: Any) -> list | None:
    """Return the results of the same reads from a function, if they are all alike."""
    results, positions = [function], {id(function): 0}
    if _signature("", function, 0) != reads[0].signature:
        return None
    for how, holder, key, signature, _ in reads[1:]:
        if type(key) is Recall:
            key = key.make(results)
        value = GETTERS[how](results[holder], key)
        first = positions.setdefault(id(value), len(results))
        if how != "constant" and _signature(how, value, first) != signature:
            return None
        results.append(value)
    return results


def guard_maker(reads: Sequence[Read]) -> Callable[[list], Callable[[], bool]]:
    """Return what makes, from the results of reads, the test that nothing changed."""
    make = _guard_maker(tuple((read.holder, read.test) for read in reads))
    return lambda results: make(results, reads)


@lru_cache(maxsize=128)
def _guard_maker(tests: tuple[tuple[int, str], ...]) -> Any:
    lines: dict[str, str] = {}
    terms = ["True"]
    for i, (holder, test) in enumerate(tests):
        if test:
            terms.append(test.format(h=f"v{holder}", k=f"k{i}", v=f"v{i}"))
            lines |= {f"v{j}": f"results[{j}]" for j in (holder, i)}
            lines |= {f"k{i}": f"key(reads[{i}].key, results)"} if "{k}" in test else {}
    bindings = "".join(f"    {name} = {value}\n" for name, value in lines.items())
    text = (
        f"def make(results, reads):\n{bindings}"
        "    def unchanged():\n"
        f"        try:\n            return {' and '.join(terms)}\n"
        "        except Exception:\n            return False\n"
        "    return unchanged\n"
    )
    namespace: dict[str, Any] = {"get": dict.get, "is_same": _is_same, "key": _key}
    namespace |= {x: f for x, f in GETTERS.items() if x not in ("type", "bytes")}
    namespace["MISSING"] = MISSING
    exec(compile(text, "<guard>", "exec"), namespace)
    return namespace["make"]
