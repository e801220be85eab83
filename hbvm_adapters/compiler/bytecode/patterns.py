"""The tests of a ``match`` statement. Each gives None where nothing matches."""

from collections.abc import Sequence
from typing import Any

from ..objects.values import END
from ..refusals import Refusal
from ..trace import call

# A pattern of these classes takes the subject itself.
_WHOLE = (bool, int, float, str, list, tuple, dict)


def is_sequence(subject: Any) -> bool:
    """Tell whether a subject can match a pattern such as ``[a, b]``."""
    is_text = call(isinstance, subject, (str, bytes, bytearray))
    return not is_text and call(isinstance, subject, Sequence)


def _found(items: tuple) -> tuple | None:
    return None if any(item is END for item in items) else items


def values(subject: Any, keys: tuple) -> tuple | None:
    """Return what a mapping holds for these keys."""
    return _found(tuple(call(call(getattr, subject, "get"), x, END) for x in keys))


def fields(subject: Any, kind: type, names: tuple, count: int) -> tuple | None:
    """Return the first `count` fields of an instance of a class, and those named."""
    if not call(isinstance, subject, kind):
        return None
    if count == 1 and kind in _WHOLE and not names:
        return (subject,)
    names = (*call(getattr, kind, "__match_args__")[:count], *names) if count else names
    if len(set(names)) < max(len(names), count):
        raise Refusal("This pattern does not fit its class.")
    return _found(tuple(call(getattr, subject, x, END) for x in names))
