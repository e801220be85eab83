"""An equation with constant delays, as the loop sees it under JAX."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backends import Array, Scalar, jax_ops
from ...engine import control
from ...engine.equation import Field, Linear, Linearization, Point
from ...engine.sizes import magnitude, precision
from ...engine.span import Span
from ...engine.state import Limits, Record, Settings, State, blank_record
from ...equations.delay.breakpoints import (
    Breakpoints,
    Delays,
    Points,
    isolated_lengths,
    sharp_order,
)
from ...equations.delay.equation import DelayEquation
from ...equations.delay.jacobian import SHORT, Band, Shifted
from ...equations.delay.lookup import Reading, look_up
from .batching import mapped
from .jacobian import jacobian_at


class Past(NamedTuple):
    """A `Record`, and the `Points` of its mesh."""

    t: Array
    t_low: Array
    h: Array
    y: Array
    gamma: Array
    points: Points


def carriers(settings: Settings, t0: Scalar, lags: Array, jumps: Array) -> Delays:
    """Describe the delays of a run from `t0`, in which the user declares `jumps`."""
    sharp = max(sharp_order(len(lags), settings.method.s), 1)
    stops = jnp.append(jnp.sort(jnp.where(jumps > t0, jumps, jnp.inf)), jnp.inf)
    extent = abs(jnp.append(jnp.minimum(jumps, t0), t0)).max()
    delays = Delays(lags, jnp.ones_like(lags), stops, sharp, extent)
    return delays._replace(noticed=np.inf) if settings.fixed else delays


def first_past(
    settings: Settings, t0: Scalar, y0: Array, jumps: Array, rows: int
) -> Past:
    """Return a past with room for `rows` steps."""
    times = jnp.sort(jnp.append(jnp.where(jumps < t0, jumps, jnp.inf), t0))
    unknown = (times == jnp.inf) | settings.fixed
    orders = jnp.where(unknown, jnp.inf, jnp.zeros_like(times))
    lengths = jnp.where(
        unknown, jnp.inf, isolated_lengths(jnp, jax.lax.stop_gradient(times))
    )
    room = jnp.full(rows + 4, jnp.inf, y0.dtype)
    points = Points(*(jnp.append(x, room) for x in (times, orders, lengths)))
    return Past(*blank_record(jnp, rows, len(y0), settings.method.s, y0.dtype), points)


@dataclass(frozen=True)
class TracedEquation(DelayEquation):
    """The equation ``y' = slope(t, y, z)`` for a real vector; z has shape (m, n)."""

    slope: Callable[[Scalar, Array, Array], Array]
    history: Callable[[Scalar], Array]
    t0: Scalar
    delays: Delays
    past: Any = None
    ops = jax_ops

    def reading(self, record: Past) -> "TracedEquation":
        return replace(self, past=record)

    @property
    def breakpoints(self) -> Breakpoints:
        """The breakpoints of the past that is being read."""
        return Breakpoints(jax_ops, self.past.points, self.delays)

    def _look_up(self, span: Span, c: Array) -> Reading:
        lags = self.delays.lags[None]
        when = (span.times(jax_ops, c)[:, None] - lags).ravel()
        offset = (span.h * c[:, None] - lags).ravel()

        def history(when: Array, early: Array) -> Array:
            return mapped(self.history, jnp.where(early, when, self.t0))

        step = Record(span.t, span.t_low, span.h, span.y, None)
        return look_up(jax_ops, self.past, history, self.t0, step, when, offset)

    def field(self, span: Span, nodes: Array) -> Field:
        c = jnp.asarray(nodes, span.y.dtype)
        times, reading = span.times(jax_ops, c), self._look_up(span, c)
        shape = len(c), len(self.delays.lags), len(span.y)

        def field(states: Array, gamma: Array) -> Array:
            z = reading.values(jax_ops, gamma).reshape(shape)
            return span.h * mapped(self.slope, times, states.T, z).T

        return field

    def _arguments(self, point: Point) -> tuple[Scalar, Array]:
        c = jnp.full(1, point.c, point.y.dtype)
        z = self._look_up(point.span, c).values(jax_ops, point.gamma)
        return point.span.times(jax_ops, c)[0], z

    def _short_delays(self, h: Scalar) -> tuple[Band, Scalar]:
        return Band(0.0, SHORT * h), True

    def _present(self, point: Point, old: Array) -> Linearization:
        t, z = self._arguments(point)
        J = jacobian_at(lambda y: self.slope(t, y, z), point)
        return Linearization(J, lagged=jnp.zeros_like(J))

    def _shifted(self, point: Point) -> tuple[Shifted, Array]:
        (t, z), y, lags = self._arguments(point), point.y, self.delays.lags[:, None]

        def slopes(band: Band, shifts: Array) -> Array:
            return self.slope(t, y, band.shifted(jax_ops, z, lags, shifts.T))[:, None]

        size = magnitude(jax_ops, y, point.gamma)
        return slopes, precision(y.dtype)[0] ** 0.5 * jnp.where(size > 0, size, 1)

    def _add_jacobian(
        self, J: Array, slopes: Linear, point: Point, steps: Array
    ) -> tuple[Array, Array]:
        lagged = jacobian_at(lambda y: slopes(y[:, None])[:, 0], point)
        return J + lagged, lagged

    def _with_points(self, record: Past, points: Points) -> Past:
        return record._replace(points=points)

    def stop_at(self, t: Scalar, t_end: Scalar) -> tuple[Scalar, Scalar]:
        """Return the sharpest stop within rounding of `t`, and its order.

        That is `t` itself if there is none. A stop has a derivative.
        """
        (lags, _, stops, *_), points = self.delays, self.past.points
        images = (points.t[:, None] + lags[None]).ravel()
        times = jnp.concatenate([t_end[None], stops, images])
        orders = jnp.repeat(points.order + 1, len(lags))
        ranks = jnp.append(jnp.zeros(1 + len(stops), t.dtype), orders)
        near = (abs(times - t) <= self.breakpoints.margin(t)) & (ranks < jnp.inf)
        ranks = jnp.where(near, ranks, jnp.inf)
        stop = jnp.where(near.any(), times[ranks.argmin()], t)
        return stop, jnp.maximum(ranks.min(), 1)

    def jumps(self, span: Span, gamma: Array, sources: Array, y0: Array) -> Array:
        """Return how the slope jumps where a delay reads one of `sources` up to `t0`.

        There is a row for each source and delay, which is 0 if outside the step.
        """
        end = jnp.ones(1, gamma.dtype)
        t, y = span.times(jax_ops, end)[0], span.y + gamma[:, 0]
        z = self._look_up(span, end).values(jax_ops, gamma)

        def jump(source: Scalar, delay: Scalar, row: Array) -> Array:
            inset = self.breakpoints.margin(source - delay) + precision(y.dtype)[1]
            left = self.history(jnp.minimum(source, self.t0) - inset)
            right = self.history(jnp.minimum(source + inset, self.t0))
            right = jnp.where(source == self.t0, y0, right)
            before, after = (
                self.slope(t, y, jnp.where(row[:, None], x[None], z))
                for x in (left, right)
            )
            time, rounding = source + delay, self.breakpoints.margin(span.end)
            within = (span.t + rounding < time) & (time <= span.end + rounding)
            return jnp.where(within & (source <= self.t0), after - before, 0)

        i, j = np.indices((len(sources), len(self.delays.lags))).reshape(2, -1)
        rows = np.eye(len(self.delays.lags), dtype=bool)
        return mapped(jump, sources[i], self.delays.lags[j], rows[j])

    def first_step(self, limits: Limits, y0: Array) -> Scalar:
        """Guess the length of the first step."""
        z = mapped(self.history, self.t0 - self.delays.lags)
        slope = self.slope(
            self.t0, y0, jnp.where(self.delays.lags[:, None] > 0, z, y0[None])
        )
        reach = jnp.where(
            jnp.isinf(limits.t_end), 1 + abs(self.t0), limits.t_end - self.t0
        )
        allowed = control.error_scale(limits.rtol, limits.atol, y0)
        return jnp.nan_to_num(control.first_step(jax_ops, y0, slope, allowed, reach))


def make_room(state: State, past: Past, keep: int) -> tuple[State, Past]:
    """Forget all but the last `keep` steps, and the points before them."""

    def without(columns: tuple, dropped: Scalar) -> list[Array]:
        times, *others = (jnp.roll(column, -dropped, axis=0) for column in columns)
        used = jnp.arange(len(times), dtype=dropped.dtype) < len(times) - dropped
        return [jnp.where(used, times, jnp.inf), *others]

    dropped = jnp.maximum(state.rows - keep, 0)
    steps = without(past[:5], dropped)
    stale = (past.points.t < steps[0][0]).sum(dtype=dropped.dtype)
    points = without(past.points, jnp.where(dropped > 0, stale, 0))
    past = Past._make([*steps, Points(*points)])
    return state._replace(rows=state.rows - dropped), past


def forgets_too_much(equation: TracedEquation, state: State, past: Past) -> Scalar:
    """Tell whether the longest delay reaches a step that the past has dropped."""
    oldest = past.t[0]
    reach = state.position.t - equation.delays.lags.max(initial=0)
    return (state.rows > 0) & (oldest > equation.t0) & (reach < oldest)
