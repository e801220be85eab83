"""Call a pure function of a library: now, or else in the graph."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arithmetic.ufuncs import really
from ..objects.values import Array, fresh, is_traced, plain
from ..refusals import Refusal, gap

_VARIABLE_SHAPES = {
    "nonzero", "flatnonzero", "argwhere", "unique", "trim_zeros", "roots", "extract",
    "compress", "arange", "where", "setdiff1d",
}  # fmt: skip


def apply(
    function: Callable, formula: Callable | None, args: tuple, options: dict
) -> Any:
    """Call a pure function on stand-ins, by its `formula` if some are traced."""
    data, named = plain(args), {name: plain(x) for name, x in options.items()}
    for array in (*data, *named.values()):
        if type(array) is np.ndarray:
            array.flags.writeable = False  # it is a copy, so a write would be lost
    if not (is_traced(data) or is_traced(list(named.values()))):
        return _now(function, args, data, named)
    name = getattr(function, "__name__", type(function).__name__)
    reason = f"`{name}` is not compiled for values that depend on the state."
    try:
        if formula is not None:
            return fresh(formula(*data, **named))
    except TypeError:
        reason = f"`{name}` is not compiled with these arguments."
    except Refusal as refusal:
        reason = str(refusal)
    raise gap(reason, name not in _VARIABLE_SHAPES)


def _now(function: Callable, args: tuple, data: tuple, named: dict) -> Any:
    """Make the call, and note which of its arguments the result is a view of."""
    result = really(function, *data, **named)
    if type(value := fresh(result)) is Array:
        for arg, entries in zip(args, data, strict=True):
            if type(arg) is Array and np.may_share_memory(result, entries):
                value.buffer.may_be(arg.buffer)
    return value
