"""An equation with constant delays, as the loop sees it under JAX."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...backends import Array, Scalar, jax_ops
from ...engine import control
from ...engine.equation import Equation, Field, Linearization, Point
from ...engine.sizes import precision
from ...engine.span import Span
from ...engine.state import Limits, Record, State
from ...equations.delay.breakpoints import ROUNDING, propagation
from ...equations.delay.lookup import SHORT, Reading, reach_into_step, read
from .batching import mapped
from .jacobian import jacobian_at


@dataclass(frozen=True)
class DelayEquation(Equation):
    """The equation ``y' = slope(t, y, z)`` for a real vector, with z of shape (m, n).

    Attributes
    ----------
    slope, history : callable
    t0 : float
    delays : array, shape (m,)
    stops : array
        The breakpoints to step onto; the sharper come first.
    record : Record
        The past.
    """

    slope: Callable[[Scalar, Array, Array], Array]
    history: Callable[[Scalar], Array]
    t0: Scalar
    delays: Array
    stops: Array
    record: Any = None

    def reading(self, record: Record) -> "DelayEquation":
        return replace(self, record=record)

    def field(self, span: Span, nodes: Array) -> Field:
        c = jnp.asarray(nodes, span.y.dtype)
        times, reading = span.times(jax_ops, c), self._plan(span, c)

        def field(states: Array, gamma: Array) -> Array:
            z = reading.states(jax_ops, gamma).reshape(
                len(c), len(self.delays), len(span.y)
            )
            return span.h * mapped(self.slope, times, states.T, z).T

        return field

    def linearize(self, point: Point, old: Array) -> Linearization:
        span, y = point.span, point.y
        c = jnp.full(1, point.c, y.dtype)
        t, z = (
            span.times(jax_ops, c)[0],
            self._plan(span, c).states(jax_ops, point.gamma),
        )
        short = (self.delays < SHORT * span.h).astype(y.dtype)

        def through_delays(x: Array) -> Array:
            return self.slope(t, y, z + short[:, None] * (x - y)[None])

        present = jacobian_at(lambda x: self.slope(t, x, z), point)
        lagged = jacobian_at(through_delays, point)
        lag = (short * self.delays).sum() / jnp.maximum(short.sum(), 1)
        return Linearization(present + lagged, lagged.any(), lag, lagged)

    def next_stop(self, t: Scalar, t_end: Scalar) -> Scalar:
        stops = jnp.append(self.stops, t_end)
        ahead = jnp.where(
            (stops > t + self._rounding(t)) & (stops < t_end), stops, t_end
        )
        return self.stop_at(ahead.min(), t_end)[1]

    def stop_at(self, t: Scalar, t_end: Scalar) -> tuple[Scalar, Scalar]:
        """Tell whether any stop is within rounding of `t`; return the sharpest."""
        stops = jnp.append(t_end, self.stops)
        same = (abs(stops - t) <= self._rounding(t)) | (stops == t)
        return same.any(), stops[same.argmax()]

    def jumps(self, span: Span, gamma: Array, sources: Array, y0: Array) -> Array:
        """Return how the slope jumps where a delay reads one of `sources` up to `t0`.

        There is a row for each source and delay, which is 0 if outside the step.
        """
        end = jnp.ones(1, gamma.dtype)
        t, y = span.times(jax_ops, end)[0], span.y + gamma[:, 0]
        z = self._plan(span, end).states(jax_ops, gamma)

        def jump(source: Scalar, delay: Scalar, row: Array) -> Array:
            inset = self._rounding(source - delay) + precision(y.dtype)[1]
            left = self.history(jnp.minimum(source, self.t0) - inset)
            right = self.history(jnp.minimum(source + inset, self.t0))
            right = jnp.where(source == self.t0, y0, right)
            before, after = (
                self.slope(t, y, jnp.where(row[:, None], x[None], z))
                for x in (left, right)
            )
            time, rounding = source + delay, self._rounding(span.end)
            within = (span.t + rounding < time) & (time <= span.end + rounding)
            return jnp.where(within & (source <= self.t0), after - before, 0)

        i, j = np.indices((len(sources), len(self.delays))).reshape(2, -1)
        rows = np.eye(len(self.delays), dtype=bool)
        return mapped(jump, sources[i], self.delays[j], rows[j])

    def first_step(self, limits: Limits, y0: Array) -> Scalar:
        """Guess the length of the first step."""
        z = mapped(self.history, self.t0 - self.delays)
        slope = self.slope(
            self.t0, y0, jnp.where(self.delays[:, None] > 0, z, y0[None])
        )
        reach = jnp.where(
            jnp.isinf(limits.t_end), 1 + abs(self.t0), limits.t_end - self.t0
        )
        allowed = limits.atol + limits.rtol * abs(y0)
        return jnp.nan_to_num(control.first_step(jax_ops, y0, slope, allowed, reach))

    def _rounding(self, t: Scalar) -> Scalar:
        eps = precision(self.delays.dtype)[0]
        # Single precision has too few digits to spare as many.
        units = ROUNDING if eps < 1e-10 else ROUNDING / 8
        return (
            0.5
            * units
            * eps
            * jnp.maximum(abs(jnp.nan_to_num(t, posinf=0)), abs(self.t0))
        )

    def _plan(self, span: Span, c: Array) -> Reading:
        when = (span.times(jax_ops, c)[:, None] - self.delays[None]).ravel()
        offset = (span.h * c[:, None] - self.delays[None]).ravel()
        early, inside = when < self.t0, when >= span.t
        # What is not used must still be finite, or its derivative would be NaN.
        recorded = read(
            jax_ops, self.record, when, span.t, span.t_low, offset, early | inside
        )
        before = mapped(self.history, jnp.where(early, when, self.t0))
        known = jnp.where(early[:, None], before, recorded)
        c = offset / jnp.where(span.h == 0, 1, span.h)
        return reach_into_step(
            jax_ops, known, inside, span.y, c, self.record.gamma.shape[2]
        )


def propagated(
    sources: Array, orders: tuple[int, ...], delays: Array, highest: int
) -> Array:
    """Return `sources` and the breakpoints that they cause, the sharper first."""
    times, ranks = [sources], list(orders)
    for source, order in zip(sources, orders, strict=True):
        counts = propagation(len(delays), highest - order)
        times.append(
            source + (jnp.asarray(counts, delays.dtype) * delays[None]).sum(axis=1)
        )
        ranks.extend(order + counts.sum(axis=1))
    return jnp.concatenate(times)[np.argsort(ranks, kind="stable")]


def make_room(state: State, record: Record, keep: int) -> tuple[State, Record]:
    """Forget all but the last `keep` steps."""
    dropped = jnp.maximum(state.rows - keep, 0)
    rows = state.rows - dropped
    record = jax.tree.map(lambda column: jnp.roll(column, -dropped, axis=0), record)
    used = jnp.arange(len(record.t), dtype=rows.dtype) < rows
    return state._replace(rows=rows), record._replace(
        t=jnp.where(used, record.t, jnp.inf)
    )


def forgets_too_much(equation: DelayEquation, state: State, record: Record) -> Scalar:
    """Tell whether the longest delay reaches a step that the record has dropped."""
    oldest = record.t[0]
    reach = state.position.t - equation.delays.max(initial=0)
    return (state.rows > 0) & (oldest > equation.t0) & (reach < oldest)
