"""A ddeint model, ``func(Y, t)``, and the function `Y` through which it reads."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backends import Array
from ...equations.delay.breakpoints import MANY
from ...equations.delay.history import History
from ...equations.delay.model import DelayFunction, Lags
from ...equations.delay.past import Past, Slot
from ...equations.failure import is_domain_error
from ...equations.function import check_slope, real_view, user_rows


class Reader:
    """The solution as a function of time, up to the state that is being evaluated.

    Attributes
    ----------
    g : callable
        The history.
    tc : float
        The time at which the history ends.
    """

    def __init__(self, history: History, tt: Array, scalar: bool) -> None:
        self.g, self.tc = history.source, float(tt[0])
        self._tt, self._scalar, self._dtype = tt, scalar, history.dtype
        self._asked: list[float] | None = None

    def _prepare(self, past: Past) -> None:
        self._past, self._adjusts = past, bool(past.header[Slot.ADJUST])
        self._seen: dict[float, Array] = past.cache.setdefault("states", {})
        if self._adjusts or self._asked is not None:
            self._seen = {}

    def _move(self, column: int, t: float, state: Array) -> None:
        self._column, self._now = column, t
        self._state = state[0] if self._scalar else state

    def __call__(self, t: Any = 0) -> Any:
        """Return the solution at `t`: a number, or a new array."""
        try:
            value = self._seen.get(t)
        except TypeError:
            return self._many(t)
        if value is None:
            if t < self._now:
                return self._look_up(t)
            # Like ddeint, answer for the future with the latest value.
            value = self._state if t >= self._now else self._state * np.nan
        return value if self._scalar else value.copy()

    @property
    def interpolator(self) -> Any:
        """The outputs so far, joined by straight lines, as ddeint keeps them."""
        from scipy.interpolate import interp1d

        knots = np.unique(np.append(self._tt[self._tt <= self._now], self.tc - 1))
        values = np.array([self(max(t, self.tc)) for t in knots.tolist()]).T
        return interp1d(knots, values, bounds_error=False, fill_value=values.T[-1])

    def _look_up(self, t: float) -> Any:
        real, is_final = self._past.state(t)
        if self._adjusts:
            real = self._past.adjusted(real, self._now - t, self._column)
        value = real.view(self._dtype)[0] if self._scalar else real.view(self._dtype)
        if self._asked is not None:
            self._asked.append(t)
        elif is_final and not self._adjusts:
            self._seen[t] = value if self._scalar else value.copy()
        return value

    def _many(self, times: Any) -> Array:
        """Look up an array of times; a vector's components run along the first axis."""
        times = np.asarray(times, dtype=float)
        if times.ndim == 0:
            return self(float(times))
        values = np.array([self(t) for t in times.ravel().tolist()])
        return values.T.reshape(np.shape(self._state) + times.shape)


class _TracedReader:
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


class Script(DelayFunction):
    """``func(Y, t)``. In Python, its delays are learned from what it reads."""

    declares_lags = False

    def __init__(
        self,
        func: Callable,
        history: History,
        tt: Array,
        scalar: bool,
        delays: list[float],
    ) -> None:
        super().__init__(func, history.dtype, False, "func")
        self._Y, self._size = Reader(history, tt, scalar), history.size
        self._declared = delays
        # Where the variable delays are among the reads of a call, and how many reads.
        self._variable, self._reads = np.empty(0, int), 0

    def equation(self) -> Callable:
        func, g, t0, scalar = self.fun, self._Y.g, self._Y.tc, self._Y._scalar

        def slope(t: float, y: Array, at: Callable, ago: Callable) -> Any:
            return func(_TracedReader(at, lambda: g, t0, scalar), t)

        return slope

    def begin(self, t: float, y: Array) -> None:
        asked: list[float] = []
        self._Y._asked = asked
        try:
            with np.errstate(all="ignore"):
                self._converted(self.fun(*self.arguments(t, y)))
        except (OverflowError, ValueError) as error:
            if not is_domain_error(error):
                raise
        self._Y._asked = None
        # Until more is known, take the delays to be constant.
        self.lags = Lags(self._declared + [t - when for when in asked], [], [])

    def arguments(self, t: float, y: Array) -> tuple:
        self._Y._prepare(self.past)
        self._Y._move(0, t, y.copy().view(self.dtype))
        return self._Y, t

    def slopes(self, times: Array, states: Array, *more: Array) -> Array:
        Y, func, rows = self._Y, self.heeding(self.fun), user_rows(states, self.dtype)
        slopes, real = np.full(rows.shape, np.nan, self.dtype), self.dtype.kind == "f"
        Y._prepare(self.past)
        for i, t in enumerate(times.tolist()):
            Y._move(i, t, rows[i])
            self.count += 1
            try:
                slope = func(Y, t)
            except ValueError as error:
                # NaN has the state tried again, without its undershoots below zero.
                if not (real and is_domain_error(error)) or self.past.floors.any():
                    raise
                continue
            try:
                slopes[i] = slope
            except (TypeError, ValueError):
                # A fractional power of a negative Python float is complex.
                if not (
                    real and any(map(np.iscomplexobj, np.array(slope, object).flat))
                ):
                    slopes[i] = self._converted(slope)
        return real_view(slopes).T

    def _converted(self, slope: Any) -> Array:
        """Check a slope, and accept the harmless forms that NumPy does not."""
        if isinstance(slope, list | tuple):
            slope = [np.ravel(x)[0] if np.size(x) == 1 else x for x in slope]
        check_slope("func", slope, (self._size,), self.dtype)
        return np.array(slope, self.dtype).reshape(self._size)

    def _asked(self, times: Array, states: Array) -> list[list[float]]:
        """Return the past times that the model reads at each state."""
        found: list[list[float]] = [[] for _ in times]
        try:
            for i, self._Y._asked in enumerate(found):
                self.slopes(times[i : i + 1], states[:, i : i + 1])
        finally:
            self._Y._asked = None
        return found

    def read_times(self, times: Array, states: Array) -> Array:
        found = np.full((len(self._variable), len(times)), math.inf)
        for i, asked in enumerate(self._asked(times, states)):
            if len(asked) == self._reads:
                found[:, i] = np.take(asked, self._variable)
        return found

    def observe(self, times: Array, states: Array) -> bool:
        try:
            asked = np.array(self._asked(times, states))
        except Exception:
            # The two calls differ, or the steps will meet the error if it matters.
            return False
        first, lags = times[:, None] - asked
        rounding = 4 * np.spacing(np.maximum(abs(asked[1]), abs(times[1])))
        constant = abs(lags - first) <= 64 * rounding
        # Many are the nodes of a quadrature, which need not be the same in each call.
        variable = ~constant & (np.count_nonzero(~constant) <= MANY)
        self._variable, self._reads = np.flatnonzero(variable), len(lags)
        # A delay that was typed with few digits is recovered from its rounding.
        tidy = np.array([float(f"{lag:.10g}") for lag in lags.tolist()])
        lags = np.where(abs(tidy - lags) <= rounding, tidy, lags)[constant]
        old = self.lags
        self.lags = Lags(
            self._declared + lags.tolist(), [], [True] * len(self._variable)
        )
        return self.lags != old
