"""The function `Y` through which a ddeint model reads the solution."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...backends import Array, numpy_ops
from ...engine import polynomial
from ...engine.span import Span
from .history import History
from .past import Past


class Reader:
    """The solution as a function of time, up to the stage that is being evaluated.

    Attributes
    ----------
    g : callable
        The history.
    tc : float
        The time at which the history ends.
    """

    def __init__(self, history: History, tt: Array, y0: Array, scalar: bool) -> None:
        self.g, self.tc = history.source, float(tt[0])
        self._history, self._tt, self._y0, self._scalar = history, tt, y0, scalar
        self._complex = y0.dtype.kind == "c"
        self.past: Past
        # The present, set for every call of the model.
        self.now, self.state = self.tc, self.present(y0)
        # The step in progress, and what has been looked up for it.
        self.span = Span(self.tc, 0.0, self.tc, 0.0, y0, self.tc, self.tc)
        self.gamma: Array = None
        self.seen: dict[float, Array] = {}
        self.bases: dict[float, Array] = {}

    def __call__(self, t: Any = 0) -> Any:
        """Return the solution at `t`: a number, or a new array."""
        try:
            value = self.seen.get(t)
        except TypeError:
            return self._many(t)
        if value is None:
            if t < self.now:
                return self._look_up(t)
            # Like ddeint, answer for the future with the latest value.
            value = self.state if t >= self.now else self.state * np.nan
        return value if self._scalar else value.copy()

    def present(self, states: Array) -> Array:
        """Drop the last axis of the user's states if the problem is scalar."""
        return states.T[0] if self._scalar else states

    @property
    def interpolator(self) -> Any:
        """The outputs so far, joined by straight lines, as ddeint keeps them."""
        from scipy.interpolate import interp1d

        knots = np.unique(np.append(self._tt[self._tt <= self.now], self.tc - 1))
        values = np.array([self(max(t, self.tc)) for t in knots.tolist()]).T
        return interp1d(knots, values, bounds_error=False, fill_value=values.T[-1])

    def _typed(self, real: Array) -> Array:
        return np.ascontiguousarray(real).view(complex) if self._complex else real

    def _look_up(self, t: float) -> Any:
        if t <= self.tc:
            value = self.present(self._history(t) if t < self.tc else self._y0)
        elif t <= (span := self.span).t:
            value = self.present(self._typed(self.past.state(t)))
        else:
            # This changes with every sweep, so only its weights can be kept.
            basis = self.bases.get(t)
            if basis is None:
                c, s = (t - span.t) / span.h, self.gamma.shape[1]
                basis = self.bases[t] = polynomial.value_basis(
                    numpy_ops, np.float64(c), s
                )
            return self.present(self._typed(span.y + self.gamma.dot(basis)))
        # A time that is past for this stage may be the present of another.
        if t < self.span.t:
            self.seen[t] = value
        return value if self._scalar else value.copy()

    def _many(self, times: Any) -> Array:
        """Look up an array of times; a vector's components run along the first axis."""
        times = np.asarray(times, dtype=float)
        if times.ndim == 0:
            return self(float(times))
        values = np.array([self(t) for t in times.ravel().tolist()])
        return values.T.reshape(np.shape(self.state) + times.shape)


class TracedReader:
    """What the tracer gives a model for `Y`; `at` is that of `Readers`."""

    def __init__(self, at: Callable, g: Callable, tc: float, scalar: bool) -> None:
        self._at, self._g, self.tc, self._scalar = at, g, tc, scalar

    @property
    def g(self) -> Callable:
        """The history, which the trace looks at only if the model does."""
        return self._g()

    def __call__(self, t: Any = 0) -> Any:
        states = self._at(t)
        if states.ndim > 1:
            states = np.moveaxis(states, -1, 0)
        return states[0] if self._scalar else states


class Filtered(Reader):
    """A reader whose answers pass through ``change(t, value)``."""

    def __init__(self, reader: Reader, change: Callable[[float, Any], Any]) -> None:
        self._reader, self._change = reader, change

    def __call__(self, t: Any = 0) -> Any:
        if np.ndim(t):
            return self._many(t)
        return self._change(float(t), self._reader(t))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._reader, name)
