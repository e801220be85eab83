"""What the user gives as the solution of a delay equation before its start."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backends import Array


def check_state(name: str, value: Any) -> Array:
    """Convert a state from the user to a new vector of floats or complex numbers."""
    message = "`{}` must give a number or a vector of finite numbers; got {!r}."
    try:
        state = np.array(value, complex if np.iscomplexobj(value) else float)
    except (TypeError, ValueError) as error:
        raise TypeError(message.format(name, value)) from error
    if state.ndim > 1 or not np.isfinite(state).all():
        raise ValueError(message.format(name, value))
    return state.reshape(-1)


def double_precision(wanted: bool) -> contextlib.AbstractContextManager:
    """Make JAX work in doubles for a block, if that is `wanted` and JAX is in use."""
    jax = sys.modules.get("jax") if wanted else None
    return contextlib.nullcontext() if jax is None else jax.enable_x64(True)


class History:
    """The user's history, a function or a constant, as states like `y0`.

    With `precise`, a function that is written with JAX is called in double precision.
    """

    # Stored results of format 1 lack this attribute.
    precise = False

    def __init__(
        self,
        name: str,
        source: Callable[[float], Any] | Array,
        y0: Array,
        precise: bool = False,
    ) -> None:
        self.name, self.source, self.precise = name, source, precise
        self.size, self.dtype = y0.size, y0.dtype

    def __call__(self, t: float) -> Array:
        """Return a new vector for the time `t`."""
        source = self.source
        if self.precise and callable(source):
            with double_precision(True):
                source = source(t)
        value = np.array(source(t) if callable(source) else source, ndmin=1)
        complex_mismatch = value.dtype.kind == "c" and self.dtype.kind != "c"
        if value.shape != (self.size,) or complex_mismatch:
            raise ValueError(
                f"`{self.name}` must give {self.size} {self.dtype} value(s) at every "
                f"time, as at the start; at t = {t!r} it gives {value!r}."
            )
        return value.astype(self.dtype, copy=False)

    def rows(self, times: Array) -> Array:
        """Return the states at `times`, shape (q, n)."""
        if not callable(self.source):
            return np.tile(self(0.0), (len(times), 1))
        return np.array([self(t) for t in times.tolist()])
