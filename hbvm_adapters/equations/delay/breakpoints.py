"""Where a step must end, because of what its delays read.

Each point of the mesh, and each jump in the history, has two properties.

Its *order* is the derivative of the solution that jumps there, or infinity. A delay
carries the point forward to an *image*, whose order is one higher unless the delay is
neutral. Steps end on the sharp images, and on a mild one only if they fail across it
(Guglielmi and Hairer's rule). An image that a step ends on is a breakpoint in turn.

Its *length* is that of the longest step which would notice what the solution does
there. No longer one may pass its image, so what has been resolved is never skipped.
"""

import math
from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np

from ...backends import Array, Backend, Scalar
from ...engine.judge import allowed_error
from ...engine.sizes import precision
from ...engine.span import Span
from ...engine.state import Limits, Position, Settings, State

# Times within this many units of round-off are the same, by the bytes of a float.
_ROUNDING = {8: 16, 4: 2}
# The sharp images of one discontinuity are no more than this many.
_MOST_SHARP = 64
# With more delays than this, as in a network, none is sharp until one proves to be.
MANY = 16
# A delay that swings reads a breakpoint again and again, and switches may be thousands.
# So only this many passes through a variable delay, or of a switch, are sharp.
SHARP_PASSES = 3
# Nodes are up to a quarter of a step apart, so one falls in a step this much shorter.
_NOTICED = 4.0
# A corner that no step has ended on is passed by rejections, in a step that bends by no
# more than this many tolerances. Longer steps notice a corner, so it needs no length.
_MORE_THAN_A_CORNER = 300.0
_ROUND_OFF = 1e-12
# Under JAX, the points of each delay are read this many at a time.
_BLOCK = 8
_DOUBLE = np.dtype(float)

Keys = Callable[[Array, Array, Array, Array], tuple]
"""Maps images' times, orders and lengths, and whether they are sharp, to numbers."""


class Points(NamedTuple):
    """Vectors in order of time. At least the last entry is unused, and infinite."""

    t: Array
    order: Array
    length: Array


class Delays(NamedTuple):
    """What carries breakpoints forward, and how far.

    Attributes
    ----------
    lags, rises : array
        The constant delays, and 1 or 0 for the change that each makes in the order.
    stops : array
        The times at which the function or the state is known to jump, and infinity.
    sharp : float
        The highest order that a step ends on without having failed.
    extent : float
        The size of the times from which others are computed.
    noticed : float
        A point's length over that of the steps there. Infinite if steps are fixed.
    """

    lags: Array
    rises: Array
    stops: Array
    sharp: Scalar
    extent: Scalar
    noticed: Scalar = _NOTICED


def sharp_order(delays: int, s: int) -> int:
    """Return `Delays.sharp` for a number of different delays, and the degree `s`."""
    # A polynomial feels no milder discontinuity than this.
    order = s + 1 if delays <= MANY else 0
    while math.comb(delays + order, order) - 1 > _MOST_SHARP:
        order -= 1
    return order


def isolated_lengths(xp: Array, times: Array) -> Array:
    """Return the lengths of ascending jumps, any two of which may enclose a pulse."""
    gaps = xp.diff(times, prepend=-inf, append=inf)
    return _NOTICED * xp.minimum(gaps[:-1], gaps[1:])


def margin(
    ops: Backend, t: Scalar, extent: Scalar, dtype: np.dtype = _DOUBLE
) -> Scalar:
    """Return the distance within which two times near `t` are the same."""
    return _ROUNDING[dtype.itemsize] * precision(dtype)[0] * ops.maximum(abs(t), extent)


class Breakpoints:
    """The `Points` of a run and its `Delays`, on any back end.

    The methods that note something return the new points, and may overwrite the old.
    """

    def __init__(self, ops: Backend, points: Points, delays: Delays) -> None:
        self.ops, self.points, self.delays = ops, points, delays
        self._dtype = getattr(points.t, "dtype", _DOUBLE)

    def margin(self, t: Scalar) -> Scalar:
        """Return the distance within which two times near `t` are the same."""
        return margin(self.ops, t, self.delays.extent, self._dtype)

    def least(
        self, after: Scalar, before: Scalar, keys: Keys, count: int, rise: Scalar = None
    ) -> list[Scalar]:
        """Return the least of `count` keys over the images in ``(after, before]``.

        With a `rise`, the images are the points themselves, as a variable delay reads
        them.
        """
        ops, xp, (lags, rises, *_) = self.ops, self.ops.xp, self.delays
        if rise is not None:
            lags, rises = np.zeros(1), np.full(1, rise)
        last, near = (
            len(self.points.t) - 1,
            self.margin(after) + self.margin(xp.minimum(lags, 1e30).max(initial=0)),
        )
        first = ops.search(self.points.t, after - lags - near)[None]

        def among(rows: Array) -> Array:
            t, order, length = (x[xp.minimum(rows, last)] for x in self.points)
            times = t + lags[None]
            inside = (times > after) & (times <= before)
            found = self.keyed(
                keys, times, order, length, rises[None], rise is not None
            )
            return xp.where(inside[None], xp.stack(found), inf).min((1, 2), initial=inf)

        if xp is np:
            stop = ops.search(self.points.t, before - lags + near)
            if (width := ops.largest(stop - first[0])) <= 0:
                return [inf] * count
            return ops.scalars(among(first + np.arange(width)[:, None]))

        def block(carried: tuple) -> tuple:
            best, rows, _ = carried
            times = self.points.t[xp.minimum(rows[-1], last)] + lags
            more = ((times <= before) & (times < inf)).any()
            return xp.minimum(best, among(rows)), rows + _BLOCK, more

        rows = first + np.arange(_BLOCK, dtype=first.dtype)[:, None]
        start = xp.full(count, inf, self._dtype), rows, True
        return ops.scalars(ops.loop(lambda x: x[2], block, start)[0])

    def keyed(
        self,
        keys: Keys,
        times: Array,
        order: Array,
        length: Array,
        rises: Array,
        variable: bool,
    ) -> tuple:
        """Apply `keys` to the images at `times`, of points with these properties."""
        xp, sharp = self.ops.xp, self.delays.sharp
        if variable:
            sharp = self.ops.minimum(sharp, SHARP_PASSES)
        order = xp.maximum(order + rises, 1)
        # A neutral delay smooths nothing, so its mild images would never end.
        is_sharp = (order <= sharp) & ((rises > 0) | (order == 1))
        return keys(times, order, length, is_sharp)

    def next_stop(self, t: Scalar, t_end: Scalar, length: Scalar) -> Scalar:
        """Return the first time after `t` that a step of this `length` may not pass."""
        ops, where = self.ops, self.ops.xp.where

        def keys(times: Array, order: Array, own: Array, sharp: Array) -> tuple:
            unseen = where(own < length, ops.xp.maximum(times, t + own), inf)
            return where(sharp, times, unseen), where(sharp & (order == 1), times, inf)

        # A step is halved if a stop is less than two steps away.
        after, before = t + self.margin(t), ops.minimum(t + 2 * length, t_end)
        stop, jump = self.least(after, before, keys, 2)
        # Of times that differ by rounding, the one at which the slope jumps matters.
        for exact in (jump, self._scheduled(after), t_end):
            tied = (exact <= stop + self.margin(stop)) & (stop < inf)
            stop = ops.select(tied | (exact < stop), exact, stop)
        return stop

    def _scheduled(self, after: Scalar) -> Scalar:
        stops = self.delays.stops
        return stops[self.ops.search(stops, after)]

    def culprit(self, span: Span, factor: Scalar) -> tuple[Scalar, Scalar]:
        """Return the fraction of a failed step at which to end it instead, or infinity.

        That is the first of its sharpest images, unless there are more and shortening
        the step by the `factor` gets further. Also tells whether one jump in the slope
        is to blame.
        """
        ops, where = self.ops, self.ops.xp.where
        after, before = span.t + self.margin(span.t), span.end - self.margin(span.end)

        sharpest, _ = self.reached(after, before)

        def keys(times: Array, order: Array, *_: Array) -> tuple:
            suspect = (order < inf) & (order == sharpest)
            return where(suspect, times, inf), where(suspect, -times, inf)

        first, last = self.least(after, before, keys, 2)
        alone = -last <= first + self.margin(span.end)
        c = (first - span.t) / span.h
        return ops.select(alone | (c >= 0.5 * factor), c, inf), alone & (sharpest == 1)

    def bounds(
        self, start: Scalar, low: Scalar, high: Scalar, rise: Scalar, mild: Scalar
    ) -> tuple[Scalar, Scalar]:
        """Return the times that a variable delay must not read past, from `start`.

        It sweeps from `low` to `high`. Mild images count beyond the distance `mild`.
        """
        xp = self.ops.xp

        def keys(times: Array, order: Array, length: Array, sharp: Array) -> tuple:
            stops = sharp | ((abs(times - start) >= mild) & (order < inf))
            # A step that is cut for this must not be cut again.
            unseen = xp.where(length < high - low, 0.5 * length, inf)
            least, near = xp.where(stops, 0.0, unseen), self.margin(start)
            return (
                xp.where(times < start - near, xp.maximum(-times, least - start), inf),
                xp.where(times > start + near, xp.maximum(times, least + start), inf),
            )

        down, up = self.least(low, high, keys, 2, rise)
        return -down, up

    def reached(
        self, after: Scalar, before: Scalar, rise: Scalar = None
    ) -> tuple[Scalar, Scalar]:
        """Return the order and the length that a point gets from these images."""

        def keys(_: Array, order: Array, length: Array, __: Array) -> tuple:
            return order, self.ops.xp.where(order < inf, length, inf)

        order, length = self.least(after, before, keys, 2, rise)
        return order, length

    def _last(self, t: Scalar) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        """Return the row for a last point at `t`, and its entries so far."""
        ops, points = self.ops, self.points
        row = ops.search(points.t, t - self.margin(t) - precision(self._dtype)[1])
        known = points.t[row] < inf
        pairs = zip(points, (t, inf, inf), strict=True)
        return row, *(ops.select(known, column[row], new) for column, new in pairs)

    def _with(self, row: Scalar, *values: Scalar) -> "Breakpoints":
        pairs = zip(self.points, values, strict=True)
        points = Points(*(self.ops.put(column, row, x) for column, x in pairs))
        return type(self)(self.ops, points, self.delays)

    def noted(self, t: Scalar, order: Scalar, length: Scalar = inf) -> "Breakpoints":
        """Add a point after all others, or sharpen the last if it is at `t`."""
        row, t, *old = self._last(t)
        return self._with(row, t, *map(self.ops.minimum, old, (order, length)))

    def with_source(self, start: Scalar, t: Scalar, order: Scalar) -> "Breakpoints":
        """Note a discontinuity that no delay has caused, after a step from `start`.

        It may end a pulse that began there.
        """
        length = self.delays.noticed * self.ops.select(start < t, t - start, inf)
        return self.noted(start, inf, length).noted(t, order, length)

    def may_switch(self, settings: Settings) -> bool:
        """Tell whether a step can end on a switch or on one of the stops."""
        scheduled = getattr(self.delays.stops, "shape", None) != (1,)
        return scheduled or settings.time_switches or settings.state_switches

    def after_step(
        self,
        settings: Settings,
        limits: Limits,
        before: State,
        span: Span,
        after: State,
    ) -> "Breakpoints":
        """Note the end of an accepted step, and judge its start by both sides."""
        ops, t, near = self.ops, span.end, self.margin(span.end)
        row, start, order, length = self._last(span.t)

        # Fixed steps have no tolerance.
        gamma, allowed = after.position.gamma, _ROUND_OFF * abs(span.y)
        if not settings.fixed:
            allowed = allowed_error(ops, limits, after.atol, span, gamma)

        def has_faded() -> Scalar:
            jump = _jump_in_slope(ops, before.position, after.position)
            return ops.largest(jump - allowed) <= 0

        measurable = (order > 0) & (order < inf) & (before.position.h > 0)
        faded = ops.either(measurable, has_faded, lambda: False)
        order = ops.select(faded, ops.maximum(order, 2.0), order)
        length = ops.select(faded, inf, length)
        # No step fails on a jump beyond the method's order, so it must not be blamed.
        order = ops.select(order > 2 * settings.method.s, inf, order)
        # A breakpoint would hand the length on, so the points after it must have it.
        resolves = (order == inf) & _resolves_something(ops, before, after, allowed)
        own = self.delays.noticed * ops.select(resolves, after.controller.h, inf)
        length = ops.minimum(length, own)
        found = self._with(row, start, order, length)
        order, length = found.reached(t - near, t + near)
        found = found._with(row + 1, t, order, length)
        if settings.fixed or not self.may_switch(settings):
            return found

        def switched() -> Points:
            order = ops.maximum(self.delays.sharp - SHARP_PASSES, 1.0)
            order = ops.select(limits.slope_time is None, order, 1.0)
            return found.with_source(span.t, t, order).points

        on_source = after.trial.after_switch | (self._scheduled(t - near) <= t + near)
        points = ops.either(on_source, switched, lambda: found.points)
        return type(self)(ops, points, self.delays)


class ScalarBreakpoints(Breakpoints):
    """For machine code, which visits the images one by one. `lags` must ascend."""

    def least(
        self, after: Scalar, before: Scalar, keys: Keys, count: int, rise: Scalar = None
    ) -> list[Scalar]:
        ops, points, (lags, rises, *_) = self.ops, self.points, self.delays
        variable = rise is not None
        # The unused points must never be due.
        before, nothing = ops.minimum(before, 1e308), (inf,) * count

        def through(lag: Scalar, rises: Scalar, first: Scalar, best: tuple) -> tuple:
            def visit(carried: tuple) -> tuple:
                row, *best = carried
                t, order, length = (column[row] for column in points)
                found = self.keyed(keys, t + lag, order, length, rises, variable)
                found = tuple(ops.select(t + lag > after, x, inf) for x in found)
                return row + 1, *map(ops.minimum, best, found)

            start = first, *best
            return ops.loop(lambda x: points.t[x[0]] + lag <= before, visit, start)[1:]

        def one_delay(carried: tuple) -> tuple:
            j, first, *best = carried
            # The delays of a network are so close that most start at the same point.
            moved = points.t[ops.maximum(first - 1, 0)] > after - lags[j]
            first = ops.branch(
                moved & (first > 0),
                lambda: ops.search(points.t, after - lags[j]),
                lambda: first,
            )
            return j + 1, first, *through(lags[j], rises[j], first, tuple(best))

        if variable:
            return list(through(0.0, rise, ops.search(points.t, after), nothing))
        start = 0, points.t.length, *nothing
        return list(ops.loop(lambda x: x[0] < lags.length, one_delay, start)[2:])


def _resolves_something(
    ops: Backend, before: State, after: State, allowed: Array
) -> Scalar:
    """Tell whether a step is short for the sake of something that could be skipped."""
    gamma = after.position.gamma
    s = gamma.shape[1]
    bends = ops.dot(
        abs(gamma), ops.constant(1.0 * (np.arange(s) >= min(2, s - 1)), gamma)
    )
    least = ops.select(before.trial.retries > 0, _MORE_THAN_A_CORNER, 1.0)
    grows_freely = after.controller.h >= _NOTICED * before.controller.h
    return ops.negate(grows_freely) & (ops.largest(bends - least * allowed) > 0)


def _jump_in_slope(ops: Backend, before: Position, after: Position) -> Array:
    """Return how far the jump between two steps moves the state over the longer."""
    degrees = np.arange(after.gamma.shape[1])
    end = np.sqrt(2.0 * degrees + 1)
    left, right = (
        ops.dot(x.gamma, ops.constant(weights, x.gamma))
        / ops.select(x.h == 0, 1.0, x.h)
        for x, weights in ((before, end), (after, end * (-1) ** degrees))
    )
    return abs(right - left) * ops.maximum(before.h, after.h)
