"""The operations that a trace has really done, kept so that they can be done again.

What a table or an unknown function gives cannot be told from what it holds. So the
test that nothing has changed repeats these operations, and compares their results.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import numpy as np

from ..refusals import Stop, Unsupported
from .values import CONSTANTS


@dataclass
class Slot:
    """An earlier result, by its position among all results and their items."""

    position: int


@dataclass
class Held:
    """An operand that is used as it is, though it may be a container."""

    value: Any


@dataclass
class Failure:
    """The result of an operation that has raised."""

    kind: type[Exception]
    text: str


def is_constant(value: Any) -> bool:
    """Tell whether this is a number, a string or the like, and not of a subclass."""
    modules = "builtins", "numpy", "numpy.dtypes"
    return issubclass(type(value), CONSTANTS) and type(value).__module__ in modules


def is_numeric_array(value: Any) -> bool:
    """Tell whether this is a plain array of numbers."""
    return type(value) is np.ndarray and value.dtype.kind in "biufc"


def parts(value: Any) -> list | None:
    """Return what a plain container holds, or None if this is none."""
    kind = type(value)
    if kind in (tuple, list) or (issubclass(kind, tuple) and hasattr(kind, "_fields")):
        return list(value)
    if kind is dict and all(map(is_constant, value)):
        return list(value.values())
    return None


def _flat(value: Any) -> Iterator:
    yield value
    for part in parts(value) or ():
        yield from _flat(part)


def _print(value: Any) -> Any:
    """Return all that a trace can have seen of a result, apart from its items."""
    kind = type(value)
    if is_constant(value):
        return kind, value if kind is str else repr(value)
    if is_numeric_array(value):
        return value.dtype, value.shape, value.tobytes()
    if parts(value) is not None:
        return kind.__name__, tuple(value) if kind is dict else len(value)
    if kind is FunctionType:
        return value.__code__
    if issubclass(kind, type):  # which may be made anew each time
        return value.__name__
    return value.kind if kind is Failure else kind


def _filled(template: Any, results: list) -> Any:
    kind = type(template)
    if kind is Slot:
        return results[template.position]
    if kind is dict:
        return {key: _filled(x, results) for key, x in template.items()}
    if kind in (tuple, list):
        return kind(_filled(x, results) for x in template)
    return template.value if kind is Held else template


def _contents(template: Any, filled: Any) -> Any:
    """Tell what the lists and dictionaries hold that are copies of the function's."""
    if type(template) not in (tuple, list, dict):
        return id(filled)
    if type(template) is dict:
        return list(filled), _contents(list(template.values()), list(filled.values()))
    return len(filled), list(map(_contents, template, filled))


def _outcome(function: Callable, args: tuple, options: dict) -> Any:
    try:
        return function(*args, **options)
    except Stop:  # from a function that is interpreted
        raise
    except Exception as error:
        return Failure(type(error), str(error))


def _leave_blocks(results: list) -> None:
    """End the ``with`` blocks that are still open."""
    for result in reversed(results):
        if type(result) is contextlib.ExitStack:
            result.close()


class Tape:
    """The operations so far: any at all if `is_general`, or else only reads of tables.

    Each result takes a slot, and so does each of its items.
    """

    def __init__(self, is_general: bool) -> None:
        self._is_general = is_general
        self._results: list = []
        self._operations: list[tuple[tuple | None, list, list]] = []

    def filled(self, template: Any) -> Any:
        """Return operands with real objects in place of each `Slot` and `Held`."""
        return _filled(template, self._results)

    def do(self, template: tuple, once: bool) -> tuple[Any, int]:
        """Make the call ``function, args, options``; return its result and slot."""
        operands = self.filled(template)
        before = _contents(template, operands)
        result = _outcome(*operands)
        if _contents(template, operands) != before or (
            type(result) is Failure and "read-only" in result.text
        ):
            raise Unsupported("This call writes to one of its arguments.")
        flat, slot = list(_flat(result)), len(self._results)
        self._results += flat
        self._operations.append(
            (None if once else template, flat, list(map(_print, flat)))
        )
        return result, slot

    def close(self) -> None:
        """End the trace."""
        _leave_blocks(self._results)

    def guard(self, logged: Callable[[], bool]) -> Callable[[], bool]:
        """Complete a test that nothing has changed."""
        if not self._operations:
            return logged
        # What differs at once, as a time for a log does, would differ at every step.
        # If the slopes depend on it, comparing them with the user's shows that.
        erratic = self._changes() if self._is_general else set()
        return lambda: logged() and self._changes() <= erratic

    def _changes(self) -> set[int]:
        """Do all again, and return the positions of the operations that differ."""
        results: list = []
        changes = set()
        try:
            with np.errstate(all="ignore"):
                for i, (template, flat, prints) in enumerate(self._operations):
                    if template is not None:
                        new = list(_flat(_outcome(*_filled(template, results))))
                        if list(map(_print, new)) != prints:
                            changes.add(i)
                        flat = new if len(new) == len(flat) else flat
                    results += flat
            return changes
        finally:
            _leave_blocks(results)
