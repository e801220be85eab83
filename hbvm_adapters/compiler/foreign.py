"""Functions written with JAX, which is imported only if the user has done so.

The interpreter runs them on JAX's own tracers, and calls JAX for real. So their reads
are logged and their side effects dropped, as for any other function.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .bytecode.branches import call, current
from .bytecode.iteration import entries_of
from .bytecode.names import is_library
from .bytecode.values import (
    CONSTANTS,
    Array,
    Dict,
    Foreign,
    Function,
    List,
    Method,
    Object,
    Partial,
    Record,
    describe,
)
from .refusals import Unsupported


def is_in(value: Any) -> bool:
    """Tell whether a stand-in, or an item of a sequence, is one of JAX's objects."""
    if type(value) is Foreign:
        return True
    if not (isinstance(value, tuple | List) and current().foreign):
        return False
    return any(map(is_in, value if isinstance(value, tuple) else value.get()))


def exported(value: Any) -> Any:
    """Return what JAX can take for a stand-in."""
    if isinstance(value, Foreign | Object):
        return value.value if isinstance(value, Foreign) else _frozen(value)
    if isinstance(value, Array):
        return exported(value.read())
    if isinstance(value, tuple | List):
        items = list(map(exported, value if isinstance(value, tuple) else value.get()))
        if type(value) is Record:
            return value.kind(*items)
        return tuple(items) if type(value) is tuple else items
    if type(value) is Dict:
        return {key: exported(item) for key, item in value.get().items()}
    if isinstance(value, Function | Partial | Method):
        return lambda *args, **options: exported(
            call(value, *imported(args), **{k: imported(x) for k, x in options.items()})
        )
    if type(value) is slice:
        return slice(*exported((value.start, value.stop, value.step)))
    if isinstance(value, (*CONSTANTS, np.ndarray, type)) or is_library(value):
        return value
    raise Unsupported(f"JAX cannot take {describe(value)}.")


def _frozen(value: Object) -> Any:
    if type(value.value) is dict:
        return exported(Dict(entries_of(value)))
    return current().outside.frozen(value)


def imported(value: Any) -> Any:
    """Return a stand-in for what JAX has made."""
    if type(value) is tuple:
        return tuple(map(imported, value))
    if type(value) is list:
        return List(list(map(imported, value)))
    if type(value) is dict:
        return Dict({key: imported(item) for key, item in value.items()})
    return value if isinstance(value, CONSTANTS) else Foreign(value)


def apply(function: Callable, args: tuple, options: dict) -> Any:
    """Call a function for real."""
    named = {name: exported(value) for name, value in options.items()}
    return imported(function(*map(exported, args), **named))


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Make JAX follow NumPy's rules, for a block and in this thread only."""
    import jax

    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
        jax.disable_jit(False),
    ):
        yield
