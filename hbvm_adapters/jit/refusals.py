"""What cannot be traced, and the spelling that works in its place."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NoReturn

BRANCH = (
    "An `if`, `while`, `and`, `or`, `min` or `max` needs the value of the state or of "
    "t. Use `np.where(condition, a, b)`, `&`, `|`, `np.minimum` or `np.maximum`."
)
NUMBER = (
    "This needs the state or t as plain numbers. Use `np.sin` and the like in place of "
    "`math.sin`, leave out `float()` and `dtype=float`, and write into "
    "`np.zeros_like(y)` in place of `np.zeros(n)` or `np.empty(n)`."
)
INDEX = (
    "This needs the state or t as a plain integer. For a table, use "
    "`np.interp(np.floor(t), np.arange(len(table)), table)`."
)
MASK = (
    "The shape of this result depends on the state. Use `np.where(mask, a, b)` in "
    "place of indexing with a mask."
)
OBJECTS = (
    " An array that `np.array([...])` or `np.asarray` makes of traced values supports "
    "little but arithmetic: use `np.stack([...])`, and leave out `np.asarray`."
)
GENERAL = (
    "Use NumPy's functions on dense arrays, and `np.where(condition, a, b)` in place "
    "of `if`."
)


class Untraceable(TypeError):
    """An operation that needs concrete values. Its text is the spelling that works."""


@dataclass
class Notes:
    """What happened during one trace.

    Attributes
    ----------
    refused : list of Untraceable
        Every one, since NumPy or the user may swallow it.
    objects : bool
        Whether NumPy has made an array of traced objects.
    """

    refused: list[Exception] = field(default_factory=list)
    objects: bool = False


_notes: ContextVar[Notes] = ContextVar("notes")


@contextlib.contextmanager
def taking_notes() -> Iterator[Notes]:
    """Collect notes for the length of a block."""
    token = _notes.set(Notes())
    try:
        yield _notes.get()
    finally:
        _notes.reset(token)


def note_objects() -> None:
    """Note that NumPy has made an array of traced objects."""
    _notes.get(Notes()).objects = True


def refuse(advice: str) -> NoReturn:
    """Raise `Untraceable`."""
    error = Untraceable(advice)
    _notes.get(Notes()).refused.append(error)
    raise error
