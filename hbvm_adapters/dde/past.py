"""The history of a delay equation and the steps taken since."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Array, numpy_ops
from ..driver.problem import Step
from .lookup import blank_record, read, trimmed


def check_state(name: str, value: Any) -> Array:
    """Convert a state from the user to a new vector of floats or complex numbers."""
    message = (
        f"`{name}` must give a number or a vector of finite numbers; got {value!r}."
    )
    try:
        state = np.array(value, complex if np.iscomplexobj(value) else float)
    except (TypeError, ValueError) as error:
        raise TypeError(message) from error
    if state.ndim > 1 or not np.isfinite(state).all():
        raise ValueError(message)
    return state.reshape(-1)


class History:
    """The user's history, a function or a constant, as states like `y0`."""

    def __init__(
        self, name: str, source: Callable[[float], Any] | Array, y0: Array
    ) -> None:
        self.name, self.source = name, source
        self.size, self.dtype = y0.size, y0.dtype

    def __call__(self, t: float) -> Array:
        """Return a new vector for the time `t`."""
        value = np.array(
            self.source(t) if callable(self.source) else self.source, ndmin=1
        )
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


class Past:
    """A growing record of real steps, which forgets those older than `memory`."""

    def __init__(self, n: int, s: int, memory: float = np.inf) -> None:
        self.memory = memory
        self.count = 0
        self._record = blank_record(np, 16, n, s, float)

    def append(self, step: Step) -> None:
        """Record a step."""
        if self.count == len(self._record.t):
            self._record, self.count = trimmed(
                self._record, self.count, step.t - self.memory
            )
        record, row = self._record, self.count
        record.t[row], record.t_low[row], record.h[row] = step.t, step.t_low, step.h
        record.y[row], record.gamma[row] = step.y, 0
        record.gamma[row, :, : step.gamma.shape[1]] = step.gamma
        self.count += 1

    def pop(self) -> None:
        """Forget the last step."""
        self.count -= 1
        self._record.t[self.count] = np.inf

    def read(
        self, when: Array, t: Array, t_low: float = 0.0, offset: Array = 0.0
    ) -> Array:
        """Return the states at ``t + t_low + offset``; see `lookup.read`."""
        return read(numpy_ops, self._record, when, t, t_low, offset)
