"""What cannot be traced, and the spelling that works in its place."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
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
GENERAL = (
    "Use NumPy's functions on dense arrays, and `np.where(condition, a, b)` in place "
    "of `if`."
)

_refusals: ContextVar[list[Exception]] = ContextVar("refusals")


class Untraceable(TypeError):
    """An operation that needs concrete values. Its text is the spelling that works."""


@contextlib.contextmanager
def refusals() -> Iterator[list[Exception]]:
    """Collect every `Untraceable`, since NumPy or the user may swallow it."""
    token = _refusals.set([])
    try:
        yield _refusals.get()
    finally:
        _refusals.reset(token)


def refuse(advice: str) -> NoReturn:
    """Raise `Untraceable`."""
    error = Untraceable(advice)
    _refusals.get([]).append(error)
    raise error
