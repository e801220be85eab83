"""The log of all that a trace has read from the user's objects.

Each read takes a value out of the result of an earlier one, starting from the function.
So the log can be replayed on another function, to see if the same trace holds for it,
and turned into one flat test that nothing has changed. It keeps no user's object alive.
"""

import weakref
from collections.abc import Callable, Sequence
from enum import Enum
from functools import lru_cache
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any, NamedTuple

from .names import is_library
from .values import CONSTANTS, MISSING


def member(kind: type, name: str) -> Any:
    """Look a name up in a class, without running anything of the user's."""
    for base in kind.__mro__:
        if name in base.__dict__:
            return base.__dict__[name]
    return MISSING


def _cell(cell: Any, _: None) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return MISSING


def _entries(sequence: Any, _: None) -> tuple:
    return tuple(sequence)


GETTERS: dict[str, Callable[[Any, Any], Any]] = {
    "constant": lambda _, value: value,
    "item": lambda mapping, key: dict.get(mapping, key, MISSING),
    "index": lambda sequence, index: sequence[index],
    "attribute": lambda holder, name: getattr(holder, name, MISSING),
    "member": member,
    "cell": _cell,
    "type": lambda holder, _: type(holder),
    "length": lambda holder, _: len(holder),
    "keys": _entries,
    "numbers": _entries,
    "layout": lambda a, _: (a.shape, a.dtype, a.flags.c_contiguous, a.flags.writeable),
    "bytes": lambda array, _: array.tobytes(),
}
_SUMMARIES = ("keys", "numbers", "layout", "bytes", "length")
_CONTAINERS = {tuple, list, dict, CellType, MethodType}
_INEXACT = (float, complex)
_THEMSELVES = (CodeType, slice, Enum)
# Above this, a comparison in place is worth the cost of borrowing the buffer.
_SHORT_BYTES = 1024


class Read(NamedTuple):
    """One look at an object.

    Attributes
    ----------
    how : str
        A key of `GETTERS`.
    holder : int
        The object, by the position of the read that gave it. The function is at 0.
    key
        What was asked for.
    signature
        All that the trace may have used of the result.
    test : str
        An expression that holds while the result is the same; empty if it must be.
    """

    how: str
    holder: int
    key: Any
    signature: Any
    test: str


def _signs(number: Any) -> Any:
    return repr(number) if isinstance(number, complex) or not number else None


def _signature(how: str, value: Any, first: int) -> Any:
    if how in _SUMMARIES:
        return repr(value) if how == "numbers" else value
    kind = type(value)
    if kind in _CONTAINERS:
        return kind, first
    if issubclass(kind, CONSTANTS):
        # Zeros of either sign are equal.
        return kind, value, issubclass(kind, _INEXACT) and _signs(value)
    if issubclass(kind, type):
        return weakref.ref(value)
    if issubclass(kind, _THEMSELVES) or value is MISSING or is_library(value):
        return (value,)
    return weakref.ref(kind), first


def _test(how: str, holder: Any, key: Any, value: Any) -> str:
    """Write the test, for a holder `{h}`, a key `{k}` and the earlier result `{v}`."""
    if how == "item":
        if value is MISSING:
            return "{k} not in {h}"
        return "{h}[{k}] is {v}" if type(holder) is dict else "get({h}, {k}) is {v}"
    if how in ("attribute", "member"):
        direct = how == "attribute" or type(value) in (FunctionType, property)
        if value is not MISSING and key.isidentifier() and direct:
            return f"{{h}}.{key} is {{v}}"
        return f"getters[{how!r}]({{h}}, {{k}}) is {{v}}"
    if how == "bytes":
        in_place = len(value) > _SHORT_BYTES and holder.flags.c_contiguous
        return "{v}.startswith({h})" if in_place else "{h}.tobytes() == {v}"
    return _TESTS[how]


_TESTS = {
    "index": "{h}[{k}] is {v}",
    "cell": "{h}.cell_contents is {v}",
    "type": "type({h}) is {v}",
    "length": "len({h}) == {v}",
    "keys": "tuple({h}) == {v}",
    "numbers": "tuple({h}) == {v}",
    "layout": "{h}.shape == {v}[0]",
}


class Log:
    """The reads so far, and their results."""

    def __init__(self, function: Any) -> None:
        self.reads = [Read("constant", 0, None, _signature("", function, 0), "")]
        self.results = [function]
        self._positions = {id(function): 0}
        self._known: dict[tuple, Any] = {}

    def read(self, how: str, holder: Any, key: Any = None, watch: bool = True) -> Any:
        """Look at an object. Without `watch`, the result is trusted during a run."""
        known = how, id(holder), key, watch
        if known in self._known:
            return self._known[known]
        if id(holder) not in self._positions:
            self._add(Read("constant", 0, holder, None, ""), holder)
        value = self._known[known] = GETTERS[how](holder, key)
        first = self._positions.get(id(value), len(self.results))
        test = _test(how, holder, key, value) if watch else ""
        signature = _signature(how, value, first)
        self._add(Read(how, self._positions[id(holder)], key, signature, test), value)
        return value

    def _add(self, read: Read, value: Any) -> None:
        self._positions.setdefault(id(value), len(self.results))
        self.reads.append(read)
        self.results.append(value)


def replay(reads: Sequence[Read], function: Any) -> list | None:
    """Return the results of the same reads from a function, if they are all alike."""
    results, positions = [function], {id(function): 0}
    if _signature("", function, 0) != reads[0].signature:
        return None
    for how, holder, key, signature, _ in reads[1:]:
        value = GETTERS[how](results[holder], key)
        first = positions.setdefault(id(value), len(results))
        if how != "constant" and _signature(how, value, first) != signature:
            return None
        results.append(value)
    return results


def guard_maker(
    reads: Sequence[Read],
) -> Callable[[list, Sequence], Callable[[], bool]]:
    """Return what makes the test that nothing changed, from results and reads."""
    return _guard_maker(tuple((read.holder, read.test) for read in reads))


@lru_cache(maxsize=128)
def _guard_maker(tests: tuple[tuple[int, str], ...]) -> Any:
    lines: dict[str, str] = {}
    terms = ["True"]
    for i, (holder, test) in enumerate(tests):
        if test:
            terms.append(test.format(h=f"v{holder}", k=f"k{i}", v=f"v{i}"))
            lines |= {f"v{j}": f"results[{j}]" for j in (holder, i)}
            lines |= {f"k{i}": f"reads[{i}].key"} if "{k}" in test else {}
    bindings = "".join(f"    {name} = {value}\n" for name, value in lines.items())
    text = (
        f"def make(results, reads):\n{bindings}"
        "    def unchanged():\n"
        f"        try:\n            return {' and '.join(terms)}\n"
        "        except Exception:\n            return False\n"
        "    return unchanged\n"
    )
    namespace = {"getters": GETTERS, "get": dict.get}
    exec(compile(text, "<guard>", "exec"), namespace)
    return namespace["make"]
