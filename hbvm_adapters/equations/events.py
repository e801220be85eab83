"""The zeros of event functions along the steps, as `solve_ivp` finds them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..backends import Array, numpy_ops
from ..engine import polynomial
from ..engine.method import make_method
from .output import Step

_EPS = float(np.finfo(float).eps)
# A function that an impulse leaves on its zero has a sign once it is this many times as
# far from zero as the root was. That is looked for at these fractions of the next step.
_DEPARTED = 16.0
_FRACTIONS = 8.0 ** np.arange(-17, 1)
# Three nodes integrate the slope to round-off over this much of a step.
_EARLY = 1e-4


class Event:
    """An event function, and what is known of its zeros.

    Attributes
    ----------
    change : callable or None
        The impulse that it sets off.
    name : str
    times, states : list
        Where it has occurred.
    """

    def __init__(
        self, name: str, function: Callable, args: tuple, change: Callable | None = None
    ) -> None:
        terminal = getattr(function, "terminal", None)
        message = f"`{name}.terminal` must be a boolean or a positive integer."
        try:
            self._most = int(terminal) if terminal else math.inf
        except (TypeError, ValueError):
            raise ValueError(message) from None
        if terminal and (self._most != terminal or terminal < 0):
            raise ValueError(message)
        self.name, self.change = name, change
        self._function, self._args = function, args
        self._direction = getattr(function, "direction", 0)
        self.times: list[float] = []
        self.states: list[Array] = []
        self._value = math.nan
        # How far from zero it may be by rounding, if it has just occurred.
        self._residual: float | None = None

    @property
    def is_over(self) -> bool:
        """Whether it has ended the run."""
        return len(self.times) >= self._most

    def __call__(self, t: float, y: Array) -> float:
        value = self._function(t, y.copy(), *self._args)
        if type(value) is float:
            return value
        try:
            return float(np.asarray(value).item())
        except (TypeError, ValueError):
            raise TypeError(
                f"`{self.name}` must return one real number; got {value!r}."
            ) from None

    def restart(self, t: float, y: Array, first: bool = False) -> None:
        """Take the sign at the start of the run, or after an impulse."""
        before, self._value = self._value, self(t, y)
        if self.times and self.times[-1] == t:
            self._residual = (
                abs(before) if abs(self._value) <= _DEPARTED * abs(before) else None
            )
        elif self._value == 0 and (self.change is not None or not first):
            self._residual = 0.0

    def root(
        self, step: Step, y_end: Array, state: Callable[[float], Array]
    ) -> float | None:
        """Return a zero in a step to `y_end`, if the sign changes as asked."""
        start, old = step.t, self._value
        self._value = new = self(step.end, y_end)
        if self._residual is not None:
            for start in (step.t + _FRACTIONS * (step.end - step.t)).tolist():
                if abs(old := self(start, state(start))) > _DEPARTED * self._residual:
                    break
            else:
                return None
        self._residual = None
        rising, falling = old <= 0 <= new, old >= 0 >= new
        if not (
            (rising and self._direction >= 0) or (falling and self._direction <= 0)
        ):
            return None

        def value(t: float) -> float:
            return old if t == start else new if t == step.end else self(t, state(t))

        tolerance = max(4 * _EPS * min(abs(step.h), 1.0), 5e-324)
        return brentq(
            value, start, step.end, xtol=tolerance, rtol=4 * _EPS, maxiter=500
        )

    def note(self, t: float, y: Array, stops: bool) -> None:
        """Record an occurrence, at which the run `stops` or not."""
        self.times.append(t)
        self.states.append(y.copy())
        if stops:
            self._value = self(t, y)
        elif self._value == 0:
            self._residual = 0.0


class Halt(NamedTuple):
    """Where events end a step early; `y` is the user's state before any impulse."""

    t: float
    y: Array
    events: list[Event]


def events_in(
    events: list[Event], step: Step, dtype: np.dtype, rounding: float
) -> Halt | None:
    """Record the events in a step, up to the first that ends it, and return that."""

    def state(t: float) -> Array:
        c = (t - step.t) / (step.end - step.t)
        if c < _EARLY:
            # This keeps the digits of a small change, as of a ball that hardly bounces.
            change = polynomial.restrict(numpy_ops, make_method(3, 1), step.gamma, c)
            return (step.y + change[:, 0]).view(dtype)
        return np.ascontiguousarray(step.states(np.array([t]))[:, 0]).view(dtype)

    y_end = np.ascontiguousarray(step.y_end).view(dtype)
    roots = [(event.root(step, y_end, state), event) for event in events]
    found = sorted(
        ((t, x) for t, x in roots if t is not None), key=lambda pair: pair[0]
    )
    stops = [t for t, x in found if x.change or len(x.times) + 1 >= x._most]
    halt: Any = Halt(stops[0], state(stops[0]), []) if stops else None
    for t, event in found:
        if halt is None or t < halt.t - rounding:
            event.note(t, state(t), False)
        elif t <= halt.t + rounding:
            event.note(halt.t, halt.y, True)
            halt.events.append(event)
    return halt
