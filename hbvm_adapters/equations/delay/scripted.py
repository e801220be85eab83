"""A delay equation that reads its past through `Y`, as `ddeint` takes it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...backends import Array, numpy_ops
from ...driver.short_steps import OutputSteps
from ...engine.equation import Field, Linear, Point
from ...engine.span import Span, Stop
from ...options import Options
from ..failure import is_domain_error
from ..function import Function, check_slope, real_view, user_rows
from ..jacobian import JacobianSource
from ..steps import Steps
from .breakpoints import MANY
from .crossings import Crossings
from .lags import Lags
from .lookup import SHORT
from .model import DelayModel
from .notes import Note
from .outputs import excess_defects
from .problem import DelayProblem, Delays, ShortDelays, Start
from .reader import Filtered, Reader, TracedReader
from .scales import dip, scaled_atol

# Looking up many times at once pays from this many.
_AT_ONCE = 8
# Locating the crossing of a variable delay takes a return to Python. A milder one costs
# the error control less than that.
_HIGHEST_CROSSING = 2


class ScriptedProblem(DelayProblem):
    """The equation ``y' = func(Y, t)``, with output at the sorted times `tt`.

    Attributes
    ----------
    Y : Reader
    """

    def __init__(
        self,
        func: Callable,
        start: Start,
        tt: Array,
        scalar: bool,
        jacobian: JacobianSource,
        options: Options,
        delays: list[float],
        scale_atol: bool,
    ) -> None:
        t0, y0, history, *_ = start
        self._func, self._rtol, self.history, self.dtype = (
            func,
            options.rtol,
            history,
            y0.dtype,
        )
        self.Y, self._started = Reader(history, tt, y0, scalar), False
        read = self._check()

        def equation(t: float, y: Array, at: Callable, ago: Callable) -> Any:
            return func(TracedReader(at, lambda: g, t0, scalar), t)

        g, function = history.source, Function(func, y0.dtype, False)
        model = DelayModel("func", equation, function, options.jit, len(y0))
        reads = model.reads if model.is_native else None
        known = Delays(delays, [], True)
        if reads is not None:
            known = Delays(delays + reads.lags, [], bool(reads.variable))
        super().__init__(start, known, model, jacobian, options)
        self.Y.past, self.outputs = self.past, tt
        self.notes[[Note.SCALED, Note.DIPS]] = (
            scale_atol * (tt[-1] - t0),
            y0.dtype == float,
        )
        self._lags, self._started = Lags(known.retarded), True
        if reads is None:
            self._lags.observe(t0, read)
        if model.read_times is not None and not options.fixed_step:
            neutral = np.zeros(len(model.reads.variable), bool)
            self.crossings = Crossings(self.breakpoints, neutral, _HIGHEST_CROSSING)

    def _check(self) -> list[float]:
        """Call the model once, at the start, and return the times that it reads."""
        times: list[float] = []
        try:
            with np.errstate(all="ignore"):
                self._convert(self._func(_noting(self.Y, times), self.Y.tc))
        except (OverflowError, ValueError) as error:
            if not is_domain_error(error):
                raise
        return times

    def _original(self, t: float, y: Array, reader: Reader | None = None) -> Array:
        self._enter(Span(t, 0.0, t, 0.0, y, t, t), None)
        self.Y.now, self.Y.state = t, self.Y.present(y.copy().view(self.dtype))
        self.model.function.count += 1
        return real_view(self._careful(reader or self.Y, t, np.zeros((len(y), 1))))

    def _enter(self, span: Span, gamma: Array) -> None:
        Y = self.Y
        Y.span, Y.gamma, Y.seen, Y.bases = span, gamma, {}, {}

    def _python_field(self, span: Span, nodes: Array) -> Field:
        return self._bind(span, span.times(numpy_ops, nodes).tolist(), {}, self.Y)

    def _bind(
        self, span: Span, times: list[float], seen: dict[float, Array], reader: Reader
    ) -> Field:
        Y, func, dtype = self.Y, self._func, self.dtype
        bases: dict[float, Array] = {}
        func = self.model.function.heeding(func)

        def field(states: Array, gamma: Array) -> Array:
            Y.span, Y.gamma, Y.seen, Y.bases = span, gamma, seen, bases
            rows = user_rows(states, dtype)
            slopes = np.full(rows.shape, np.nan, dtype)
            present = Y.present(rows)
            for i, t in enumerate(times):
                Y.now, Y.state = t, present[i]
                try:
                    slope = func(reader, t)
                except ValueError as error:
                    if not is_domain_error(error):
                        raise
                    continue
                try:
                    slopes[i] = slope
                except (TypeError, ValueError):
                    slopes[i] = self._convert(slope)
            if np.isnan(slopes).any():
                for i in np.flatnonzero(np.isnan(slopes).any(axis=1)).tolist():
                    Y.now, Y.state = times[i], present[i]
                    slopes[i] = self._careful(reader, times[i], gamma)
            return real_view(slopes).T * span.h

        return field

    def _careful(self, reader: Reader, t: float, gamma: Array) -> Array:
        """Call the model; if it gives NaN, try again without a `dip` below zero."""
        try:
            slope = self._convert(self._func(reader, t))
            if not np.isnan(slope).any() or self.dtype.kind == "c":
                return slope
        except ValueError as error:
            if not is_domain_error(error) or self.dtype.kind == "c":
                raise
        least = -self.Y.present(dip(numpy_ops, self.scales, self._rtol, gamma))
        floored = Filtered(reader, lambda _, y: y * ((y >= 0) | (y < least)) + 0.0)
        return self._convert(self._func(floored, t))

    def _convert(self, slope: Any) -> Array:
        """Check a slope, and accept the harmless forms that NumPy does not."""
        size = self.history.size
        if isinstance(slope, list | tuple):
            slope = [np.ravel(x)[0] if np.size(x) == 1 else x for x in slope]
        if self._started and np.iscomplexobj(slope) and self.dtype.kind != "c":
            # A fractional power of a negative Python float.
            return np.full(size, np.nan)
        check_slope("func", slope, (size,), self.dtype)
        return np.array(slope, self.dtype).reshape(size)

    def _arguments(self, point: Point) -> tuple:
        self._enter(point.span, point.gamma)
        t, state = super()._arguments(point)
        self.Y.now, self.Y.state = t, self.Y.present(state)
        return self.Y, t

    def short_delays(self, point: Point) -> ShortDelays | None:
        span, c, y, gamma = point
        now, lags = float(span.times(numpy_ops, c)), []

        def slope(state: Array, below: float) -> Array:
            shift = self.Y.present((state - y).view(self.dtype))

            def change(t: float, value: Any) -> Any:
                if not 0 < now - t < min(SHORT * span.h, below):
                    return value
                lags.append(now - t)
                return value + shift

            field = self._bind(span, [now], {}, Filtered(self.Y, change))
            return field(y[:, None], gamma)[:, 0] / span.h

        def slopes(states: Array, below: float) -> Array:
            return np.array([slope(x, below) for x in states.T]).T

        slope(y, np.inf)
        return ShortDelays(lags.copy(), slopes) if lags else None

    def absolute_tolerance(
        self, atol: Array, span: Span, gamma: Array, retries: float
    ) -> Array:
        length = self.notes.item(Note.SCALED)
        scaled = scaled_atol(
            numpy_ops, self.scales, self._rtol, length, span, gamma, retries
        )
        return scaled if length else atol

    def _review(
        self,
        span: Span,
        gamma: Array,
        allowed: Array,
        error_filter: Linear | None,
        ok: bool,
    ) -> Stop | None:
        """Check the equation at each output time, and stop at the first that fails."""
        if not ok:
            return None
        tt, near = self.outputs, self.breakpoints.rounding(span.end)
        first = tt.searchsorted(
            max(span.earliest + near, self.notes[Note.CHECKED]), "right"
        )
        times = tt[first : tt.searchsorted(span.latest - near, "right")]
        if not len(times):
            return None
        c = (times - span.t) / span.h
        field = self._field(span, c) if self.model.is_native else self._at(span, times)
        bad = (
            excess_defects(numpy_ops, field, span.y, gamma, c, allowed, error_filter)
            > 0
        )
        if not bad.any():
            return None
        self.notes[Note.CHECKED] = times[bad.argmax()]
        return Stop(self.notes.item(Note.CHECKED))

    def _at(self, span: Span, times: Array) -> Field:
        """Return the field at many times of a solved step."""

        def field(states: Array, gamma: Array) -> Array:
            # With the step in the past for now, every look-up can be made in advance.
            self.past.extend(Steps([span.t], [span.t_low], [span.h], [span.y], [gamma]))
            try:
                after, seen = span._replace(t=span.end), self._prefetch(times)
                return self._bind(after, times.tolist(), seen, self.Y)(states, gamma)
            finally:
                self.past.truncate(span.t)

        return field

    def _prefetch(self, times: Array) -> dict[float, Array]:
        if len(times) < _AT_ONCE or not 0 < len(self._lags.constant) <= MANY:
            return {}
        when = (times[:, None] - self._lags.constant).ravel()
        when = when[when > self.t0]
        states = self.past.states(when).view(self.dtype)
        return dict(zip(when.tolist(), self.Y.present(states), strict=True))

    def accept(self, steps: Steps, stop: Stop | None) -> None:
        super().accept(steps, stop)
        # Short steps have one coefficient, and must call the model in order of time.
        if not self.model.is_native and steps.gamma[-1].shape[1] > 1:
            self._learn(steps.t[-1], steps.y[-1])

    def _learn(self, t: float, y: Array) -> None:
        """Learn constant delays from a call at a finished point."""
        times: list[float] = []
        try:
            self._original(t, y, _noting(self.Y, times))
        except Exception:
            # The steps stay clear of the ends, and will meet it if it matters.
            return
        if new := self._lags.observe(t, times):
            self.breakpoints.learn(new, t)
            if t < self.t0 + max(new):
                self._add_history_jumps(max(new))

    def short_steps(
        self, t: float, y: Array, h: float, scale: float, peak: float
    ) -> Any:
        return OutputSteps(self, t, y, self.outputs)


def _noting(reader: Reader, times: list[float]) -> Reader:
    """Return a reader that adds to `times` those that it is asked for."""

    def note(time: float, value: Any) -> Any:
        times.append(time)
        return value

    return Filtered(reader, note)
