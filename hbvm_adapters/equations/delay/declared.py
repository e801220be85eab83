"""A delay equation whose delays are declared, as `solve_dde` takes it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backends import Array, numpy_ops
from ...engine import polynomial
from ...engine.equation import Field, Point
from ...engine.span import Span
from ...options import Delay, Options
from ..function import Function, real_view, user_rows
from ..jacobian import JacobianSource
from ..model import Model
from .breakpoints import highest_order
from .crossings import Crossings
from .lookup import SHORT, Reading, reach_into_step
from .model import DelayModel
from .problem import DelayProblem, Delays, ShortDelays, Start

# A delay that touches zero may undershoot it by this fraction of the time elapsed.
_UNDERSHOOT = 1e-10
# Or by as much as an error in the state of this many tolerances explains.
_STATE_ERROR = 10.0
# Steps that stall this close to a delay that is not valid, against the time elapsed,
# have stalled on it.
_STUCK = 1e-6


class DeclaredProblem(DelayProblem):
    """The equation ``y' = fun(t, y, z)``, where ``z[i]`` is y at ``t - delays[i]``.

    With `neutral` delays, `fun` takes the slopes at those too. In Python, they are
    further rows of z.
    """

    def __init__(
        self,
        fun: Callable,
        vectorized: bool | str,
        start: Start,
        delays: list[Delay],
        neutral: list[Delay] | None,
        jacobian: JacobianSource,
        options: Options,
    ) -> None:
        every, count = delays + (neutral or []), len(delays)
        self._start, self._count, self._rtol = start, count, options.rtol.max(initial=0)
        self._constants = np.array([[0.0 if callable(d) else d for d in every]])
        self._variable = [(i, d) for i, d in enumerate(every) if callable(d)]
        self._zero = [i for i, d in enumerate(delays) if not callable(d) and d == 0]
        self.t0, self.dtype, self.domain_error = start.t0, start.y0.dtype, None
        self._bad_delay: tuple[float, Exception | None] = math.inf, None
        joined = fun if neutral is None else _joined(fun, count)
        self._function = Function(joined, self.dtype, vectorized)
        self._check()
        equation = _model(
            joined, vectorized, start.t0, self._constants[0], count, self._variable
        )
        model = self._compiled(equation, options.jit)
        retarded, leading = (
            [d for d in x if not callable(d)] for x in (delays, neutral or [])
        )
        if model.is_native and self._variable and neutral is None:
            # A function may give a constant.
            retarded = model.reads.lags + retarded
        known = Delays(retarded, leading, bool(self._variable))
        super().__init__(start, known, model, jacobian, options)
        self._splits = neutral is not None
        if self._variable and not options.fixed_step:
            kinds = np.array([i >= count for i, _ in self._variable])
            watchable = model.read_times is not None or not model.is_native
            if watchable:
                self.crossings = Crossings(
                    self.breakpoints, kinds, self.breakpoints.highest
                )

    def _compiled(self, equation: Callable, jit: bool | str) -> DelayModel:
        """Compile the whole equation, or with ``jit=True`` at least `fun`."""
        function, n = self._function, len(self._start.y0)
        self._stages: Model | None = None
        if jit is True:
            from ...compiler import Untraceable

            try:
                return DelayModel("fun", equation, function, True, n)
            except Untraceable:
                shapes = [(), self._constants.shape[1:]]
                self._stages, jit = Model(function, True, n, shapes), False
        return DelayModel("fun", equation, function, jit, n)

    def _with_past(self, times: Array, h: float, past: Callable) -> Field:
        slopes = (self._stages or self._function).slopes
        return lambda states, gamma: slopes(times, states, past(states, gamma)) * h

    def add_jumps(self, times: list[float], order: int) -> None:
        """Note jumps that the run makes, and follow them even with fixed steps."""
        depth = highest_order(self.options.scheme.s) - order
        self.breakpoints.add(np.array(times), order, depth)

    def unchanged(self) -> bool:
        """Tell whether all that compiled code has read is as it was."""
        return (self._stages or self.model).unchanged()

    def recompile(self) -> None:
        """Trace the function as it is now."""
        (self.model.recompile if self._stages is None else self._stages.trace)()

    @property
    def may_remember(self) -> bool:
        return self._stages is None and super().may_remember

    def _check(self) -> None:
        """Call the delays, the history and the function once, at the start."""
        t0, y0, history, earlier, slope = self._start
        delays = self._delays(np.array([t0]), real_view(y0)[:, None], 0.0)[0]
        if self.domain_error is not None:
            raise self.domain_error
        # An earlier run is known to have states of the right shape.
        origin = earlier[0].t[0] if earlier else math.inf
        z = [
            y0
            if t0 - d >= origin or not (d or i >= self._count)
            else (history if i < self._count else slope or history)(t0 - d)
            for i, d in enumerate(delays.tolist())
        ]
        self._function.check(t0, y0, np.array(z, self.dtype).reshape(len(z), len(y0)))

    def _original(self, t: float, y: Array) -> Array:
        return self._finished(t, y, self._read_finished(t, y))

    def _read_finished(self, t: float, y: Array) -> Array:
        """Return z at a point of the finished solution, shape (1, delays, n)."""
        span = Span(math.nextafter(t, math.inf), 0.0, t, 1.0, y, t, t)
        return self._reader(span, np.zeros(1))(y[:, None], np.zeros((len(y), 1)))

    def _finished(self, t: float, y: Array, z: Array) -> Array:
        if z is None:
            return np.full(len(y), np.nan)
        return self._with_past(np.array([t]), 1.0, lambda *_: z)(y[:, None], None)[:, 0]

    def _python_field(self, span: Span, nodes: Array) -> Field:
        times, read = span.times(numpy_ops, nodes), self._reader(span, nodes)
        if not self._variable:
            return self._with_past(times, span.h, read)

        def field(states: Array, gamma: Array) -> Array:
            z = read(states, gamma)
            if z is None:
                return np.full(states.shape, np.nan)
            return self._with_past(times, span.h, lambda *_: z)(states, gamma)

        return field

    def _reader(self, span: Span, nodes: Array) -> Callable[[Array, Array], Array]:
        """Return the function that gives z, shape (k, delays, n), at each stage.

        It gives None if a delay is not valid.
        """
        times = span.times(numpy_ops, nodes)
        shape = (len(nodes), self._constants.size, len(span.y))
        fixed = (
            None if self._variable else self._plan(span, nodes, times, self._constants)
        )

        def read(states: Array, gamma: Array) -> Array:
            reading = fixed
            if reading is None:
                delays = self._delays(times, states, span.h)
                if np.isnan(delays).any():
                    return None
                reading = self._plan(span, nodes, times, delays)
            known, basis = reading
            if basis is None:
                z = known.copy().reshape(shape)
            else:
                reading = Reading(known, basis[: gamma.shape[1]])
                z = np.ascontiguousarray(reading.states(numpy_ops, gamma)).reshape(
                    shape
                )
            if self._zero:
                z[:, self._zero] = states.T[:, None]
            return z.view(self.dtype)

        return read

    def _plan(self, span: Span, nodes: Array, times: Array, delays: Array) -> Reading:
        past, s = self.past, self.past.record.gamma.shape[2]
        when = times[:, None] - delays
        slopes = np.broadcast_to(
            np.arange(when.shape[1]) >= self._count, when.shape
        ).ravel()
        when, offset = when.ravel(), (span.h * nodes[:, None] - delays).ravel()
        known = past.read(when, span.t, span.t_low, offset)
        early, inside = when < past.origin, when >= span.t
        if (states := early & ~slopes).any():
            known[states] = real_view(self.history.rows(when[states]))
        if self._start.slope is not None:
            known[slopes] = past.read_slopes(
                when[slopes], span.t, span.t_low, offset[slopes]
            )
            if (early := early & slopes).any():
                known[early] = real_view(self._start.slope.rows(when[early]))
        if not inside.any():
            return Reading(known, None)
        known, basis = reach_into_step(
            numpy_ops, known, inside, span.y, offset / span.h, s
        )
        if (inside := inside & slopes).any():
            c = offset[inside] / span.h
            known[inside], basis[:, inside] = (
                0,
                polynomial.slope_basis(numpy_ops, c, s) / span.h,
            )
        return Reading(known, basis)

    def _delays(self, times: Array, states: Array, h: float) -> Array:
        """Evaluate the delays, shape (k, delays). One that is not valid is NaN."""
        delays = self._constants.repeat(len(times), 0)
        for column, delay in self._variable:
            rows, name = user_rows(states, self.dtype), self.name_of(column)
            for i, t in enumerate(times.tolist()):
                value = _number(name, delay(t, rows[i]))
                if not 0 <= value < np.inf:
                    y = user_rows(states[:, i : i + 1], self.dtype)[0]
                    shifted = _number(
                        name, delay(t, y * (1 + _STATE_ERROR * self._rtol))
                    )
                    allowed = _UNDERSHOOT * (t - self.t0 + h) + abs(shifted - value)
                    if not -allowed <= value < 0 or allowed == np.inf:
                        self.domain_error = ValueError(
                            f"`{name}` must be finite and not negative, but it is "
                            f"{value!r} at t = {t!r}."
                        )
                        value, self._bad_delay = np.nan, (t, self.domain_error)
                delays[i, column] = value
        return np.maximum(delays, 0)

    def short_steps(
        self, t: float, y: Array, h: float, scale: float, peak: float
    ) -> Any:
        when, error = self._bad_delay
        if error is not None and abs(when - t) < _STUCK * scale:
            raise error
        return super().short_steps(t, y, h, scale, peak)

    def name_of(self, column: int) -> str:
        """Return what the user calls one of the delays."""
        count = self._count
        return (
            f"delays[{column}]"
            if column < count
            else f"neutral_delays[{column - count}]"
        )

    def read_times(self, span: Span, c: Array, states: Array, gamma: Array) -> Array:
        # The kernel's rows are not in the order of the delays.
        times, error = span.t + span.h * c, self.domain_error
        delays = self._delays(times, states, span.h)
        self.domain_error = error
        return times - delays[:, [column for column, _ in self._variable]].T

    def _arguments(self, point: Point) -> tuple:
        t, y = super()._arguments(point)
        z, count = self._read_at(point), self._count
        return (t, y, z[0, :count], z[0, count:]) if self._splits else (t, y, z[0])

    def _read_at(self, point: Point) -> Array:
        span, c, y, gamma = point
        z = self._reader(span, np.array([c]))(y[:, None], gamma)
        if z is None:
            return np.full((1, self._constants.size, self.history.size), np.nan)
        return z

    def short_delays(self, point: Point) -> ShortDelays | None:
        span, c, y, gamma = point
        t = float(span.times(numpy_ops, c))
        delays = self._delays(np.array([t]), y[:, None], span.h)[0]
        short = delays < SHORT * span.h
        # Differences in the present state have already seen the zero delays.
        short[self._zero], short[self._count :] = self.jacobian.given, False
        if not short.any():
            return None
        z = self._read_at(point)

        def slopes(states: Array, below: float) -> Array:
            count, chosen = states.shape[1], short & (delays < below)
            shift = user_rows(states - y[:, None], self.dtype)
            shifted = z + chosen[:, None] * shift[:, None, :]
            field = self._with_past(np.full(count, t), 1.0, lambda *_: shifted)
            return field(y[:, None].repeat(count, 1), gamma)

        return ShortDelays(delays[short].tolist(), slopes)


def _number(name: str, value: Any) -> float:
    if isinstance(value, float):
        return float(value)
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must return one real number; got {value!r}.")
    return float(array.item())


def _joined(fun: Callable, count: int) -> Callable:
    """Let a neutral equation's function take its delayed slopes as rows of z."""
    return lambda t, y, z: fun(t, y, z[:count], z[count:])


def _model(
    fun: Callable,
    vectorized: bool | str,
    t0: float,
    constants: Array,
    count: int,
    variable: list[tuple[int, Callable]],
) -> Callable:
    """Return the whole equation, for `DelayModel` to trace."""

    def model(t: float, y: Array, at: Callable, ago: Callable) -> Any:
        lags = constants.copy()
        for column, delay in variable:
            (lag,) = np.ravel(delay(t, y.copy()))
            lags[column] = lag
            if not -_UNDERSHOOT * (t - t0) <= lag < np.inf:
                raise ValueError
        z = ago(lags[:count])
        if count < len(lags):
            z = np.concatenate([z, ago(lags[count:], True)])
        if not vectorized:
            return fun(t, y, z)
        return fun(
            np.array([t]) if vectorized == "stages" else t, y[:, None], z[:, :, None]
        )

    return model
