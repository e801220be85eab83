"""Where functions along a step first change sign.

A step's solution is a polynomial, so a smooth function of it is nearly one. The
function's Legendre series on an interval tells whether its samples resolve it, and
bounds it between them. So a pair of roots is found even if no sample lies between the
two, and an interval is subdivided until a fast oscillation is resolved.

The functions are *guards*: each is signed so as to be positive until its root.
"""

from collections.abc import Callable
from functools import cache
from math import inf
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import legendre

from ..backends import Array, Backend, Scalar
from .bracket import End, narrow

Guards: TypeAlias = Callable[[Array], Array]
"""Maps points (k,) to the values there of m functions, (m, k)."""

NODES = (1 - np.cos(np.pi * np.arange(16) / 15)) / 2
"""The fractions of an interval at which it is sampled. A *cell* lies between two."""

_EPS = float(np.finfo(float).eps)
# The last terms of a series stand for all that it leaves out. They must be this small
# beside the other terms, or else beside the function's distance from zero.
_TAIL = 3
_RESOLVED, _REMOTE = 1e-3, 1e-6
_NOISY = 0.03
_CORNER = 16
# Between two samples, a resolved function passes them by this part of its curvature.
_BETWEEN = 0.02
# What is not resolved on this part of the whole interval is a jump, or noise.
_FINEST = 2.0**-20
# More jumps than this in one search are rounding too.
_MOST_JUMPS = 32


class Root(NamedTuple):
    """The first place where any of some guards becomes negative.

    Attributes
    ----------
    at : float
        The first point at which it is no longer positive. Infinite if there is none.
    rows : array, shape (m,)
        1 for each guard that has this root, and 0 for the others.
    immediate : bool
        Whether these guards have never been above their noise. Then they do not change
        sign, but take one, and `at` is where they leave the noise.
    beyond : float
        A point soon after `at`, at which they are below their noise.
    """

    at: Scalar
    rows: Array
    immediate: Scalar
    beyond: Scalar


class _Search(NamedTuple):
    """The interval to sample next, or the cell in which some guards are `falling`.

    `first` and `last` are their values at its ends, and `band` is their noise there.
    `positive` is the last point so far at which each was above its noise, or -inf.
    `resume` is the end of the interval that this one is a cell of.
    """

    low: Scalar
    high: Scalar
    resume: Scalar
    noise: Array
    positive: Array
    falling: Array
    first: Array
    last: Array
    band: Array
    found: Scalar = False
    jumps: Scalar = 0.0


def uncertainty(ops: Backend, values: Array) -> Scalar:
    """Return how far a function may go beyond the range of its `values` at `NODES`."""
    tables = _tables()
    terms = abs(ops.blend(values, tables.series))
    return ops.total(terms * (_CORNER * tables.tail + _BETWEEN * tables.curved))


def first_root(
    ops: Backend,
    guards: Guards,
    low: Scalar,
    high: Scalar,
    noise: Array,
    resolution: Scalar,
) -> Root:
    """Find where any of the `guards` first becomes negative, from `low` up to `high`.

    Parameters
    ----------
    ops : Backend
    guards : callable
        It is given 16 points at a time, or one. NaN counts as positive.
    low, high : float
    noise : array, shape (m,)
        The rounding error of each guard, as far as it is known. A guard has a sign only
        where it is larger than this, and than the noise that its samples show.
    resolution : float
        The distance below which points need not be told apart. It must be positive.
    """

    def finite(points: Array) -> Array:
        values = guards(points)
        return ops.xp.where(abs(values) < inf, values, ops.xp.where(values < 0, -1, 1))

    cell = _isolate(ops, finite, low, high, noise, resolution)

    def locate() -> Root:
        silent = ops.xp.where(cell.positive > -inf, 0.0, cell.falling)
        return ops.branch(
            ops.largest(silent) > 0,
            lambda: Root(cell.low, silent, True, cell.high),
            lambda: _polish(ops, finite, cell, resolution),
        )

    return ops.branch(cell.found, locate, lambda: Root(inf, cell.falling, False, inf))


def _isolate(
    ops: Backend,
    guards: Guards,
    start: Scalar,
    end: Scalar,
    noise: Array,
    resolution: Scalar,
) -> _Search:
    """Sample interval after interval, up to a cell that holds the first root alone."""
    xp, tables = ops.xp, _tables()
    spacing = resolution + _EPS * ops.maximum(abs(start), abs(end))
    finest = ops.maximum(_FINEST * (end - start), 1024 * spacing)

    def examine(old: _Search) -> _Search:
        width = old.high - old.low
        values = guards(_points(old))
        terms = abs(ops.dot(values, tables.series))
        variation, tail = ops.dot(terms, tables.varying), ops.dot(terms, tables.tail)
        least = -ops.largest_by_row(-values)
        # The values are rounded, and so are the points.
        noise = old.noise + 8 * _EPS * abs(least)
        noise = noise + variation * (8 * _EPS + spacing / (width + spacing))
        excess = tail - 4 * noise - xp.maximum(_RESOLVED * variation, _REMOTE * least)
        resolved = ops.largest(excess) <= 0

        def onward() -> _Search:
            high = ops.select(old.high < old.resume, old.resume, old.high + 2 * width)
            high = ops.minimum(ops.maximum(high, old.high + spacing), end)
            positive = _last_positive(ops, old, values, noise)
            return old._replace(low=old.high, high=high, positive=positive)

        def by_cells() -> _Search:
            blurred = (variation <= len(NODES) * noise) | (width < 64 * spacing)
            rough = xp.where((excess > 0) | blurred, 1.0, 0.0)
            change = ops.dot(values, tables.change)
            rise, fall = (ops.total(xp.maximum(x, 0.0)) for x in (change, -change))
            # A jump goes one way, and noise both.
            many = old.jumps >= _MOST_JUMPS
            seen = ops.select(many, 2 * (rise + fall), xp.minimum(rise, fall))
            # A series that does not fall off is all noise, whatever the caller knew.
            # But a corner turns only once.
            turns = rise + fall > 2 * (ops.largest_by_row(values) - least)
            flat = xp.where((tail > _NOISY * variation) & turns, variation, 0.0)
            seen = xp.where(excess > 0, seen, flat)
            jumps = old.jumps + ops.select(resolved, 0.0, 1.0)
            new = old._replace(noise=xp.maximum(old.noise, seen), jumps=jumps)
            return _first_cell(
                ops,
                new,
                values,
                terms,
                xp.maximum(noise, seen),
                rough,
                lambda: onward()._replace(noise=new.noise, jumps=jumps),
            )

        def subdivide() -> _Search:
            return old._replace(high=old.low + 0.25 * width, resume=old.low)

        remote = ops.largest(variation + tail - ops.dot(values, tables.mean)) < 0
        return ops.branch(
            resolved & remote,
            onward,
            lambda: ops.branch(resolved | (width <= finest), by_cells, subdivide),
        )

    zero = xp.where(noise < 0, 1.0, 0.0)
    return ops.loop(
        lambda search: ops.negate(search.found) & (search.low < end),
        examine,
        _Search(start, end, start, noise, zero - inf, zero, zero, zero, zero),
    )


def _points(search: _Search) -> Array:
    return search.low * (1 - NODES) + search.high * NODES


def _last_positive(ops: Backend, search: _Search, values: Array, noise: Array) -> Array:
    points = ops.xp.where(values > noise[:, None], _points(search)[None], -inf)
    return ops.xp.maximum(search.positive, ops.largest_by_row(points))


def _first_cell(
    ops: Backend,
    search: _Search,
    values: Array,
    terms: Array,
    noise: Array,
    rough: Array,
    otherwise: Callable[[], _Search],
) -> _Search:
    """Go to the first cell in which a guard may be negative, if there is one.

    On a cell, a series is within a known margin of the cubic that has its values and
    slopes at the ends, and that cubic lies between its four Bézier control points. Of a
    `rough` guard only the samples are known.
    """
    xp, tables = ops.xp, _tables()
    left, right = values[:, :-1], values[:, 1:]
    second, third = ops.dot(values, tables.second), ops.dot(values, tables.third)
    margin, band, blind = ops.dot(terms, tables.margin), noise[:, None], rough[:, None]
    lower, tail = xp.minimum(left, right), ops.dot(terms, tables.tail)[:, None]
    # A corner next to one sample shows only as a tail, far smaller than its depth.
    cornered = (lower < _CORNER * tail) & (tail > 4 * band)
    doubtful = (xp.minimum(second, third) - margin < -4 * band) | cornered
    suspect = (lower < -band) | (doubtful & (blind == 0))
    start = -ops.largest(xp.where(suspect, -NODES[None, :-1], -inf))

    def enter() -> _Search:
        def there(a: Array) -> Array:
            return ops.largest_by_row(xp.where(start == NODES[None, :-1], a, -inf))

        descent = xp.minimum(xp.minimum(left - second, second - third), third - right)
        top = xp.maximum(xp.maximum(second, third) + margin, left)
        single = (descent > 2 * margin) | (top <= 4 * band) | (blind > 0)
        falls = ((right < -band) & single) | (left < -band)
        falling = there(xp.where(falls, 1.0, 0.0))
        found = ops.largest(there(xp.where(suspect, 1.0, 0.0)) - falling) <= 0
        stop = -ops.largest(xp.where(start < NODES, -NODES, -inf))
        before = xp.where(start >= NODES[None], values, -inf)
        return _Search(
            search.low * (1 - start) + search.high * start,
            search.low * (1 - stop) + search.high * stop,
            ops.maximum(search.resume, search.high),
            search.noise,
            _last_positive(ops, search, before, noise),
            xp.where(found, falling, 0.0),
            there(left),
            there(right),
            noise,
            found,
            search.jumps,
        )

    return ops.branch(start < inf, enter, otherwise)


def _polish(ops: Backend, guards: Guards, cell: _Search, resolution: Scalar) -> Root:
    """Close in on the root in a cell."""

    def end(at: Scalar, values: Array) -> End:
        least = -ops.largest(ops.xp.where(cell.falling > 0, -values, -inf))
        return End(at, least, values)

    def sample(at: Scalar) -> End:
        return end(at, guards(at + np.zeros(1))[:, 0])

    first, last = end(cell.low, cell.first), end(cell.high, cell.last)
    # A guard may have passed zero within its noise, before this cell.
    since = -ops.largest(ops.xp.where(cell.falling > 0, -cell.positive, -inf))
    first, last = ops.branch(
        first.value > 0, lambda: (first, last), lambda: (sample(since), first)
    )
    low = ops.select(first.value > 0, first.at, last.at)
    _, root = narrow(ops, sample, first._replace(at=low), last, resolution)
    rows = ops.xp.where(root.more <= cell.band, cell.falling, 0.0)
    return Root(root.at, rows, False, cell.high)


class _Tables(NamedTuple):
    """What multiplies the samples, or for the last four the sizes of the terms."""

    series: Array
    mean: Array
    change: Array
    second: Array
    third: Array
    varying: Array
    curved: Array
    tail: Array
    margin: Array


@cache
def _tables() -> _Tables:
    count, widths = len(NODES), np.diff(NODES)
    identity = np.eye(count)
    values = legendre.legval(2 * NODES - 1, identity)
    slopes = 2 * legendre.legval(2 * NODES - 1, legendre.legder(identity))
    left, right = values[:, :-1], values[:, 1:]
    second = left + slopes[:, :-1] * widths / 3
    third = right - slopes[:, 1:] * widths / 3
    # Moving both inner control points by 1 moves the cubic by 3 x (1 - x).
    x = np.linspace(0, 1, 17)[1:-1, None, None]
    cubic = (1 - x) ** 3 * left + x**3 * right
    cubic += 3 * x * (1 - x) * ((1 - x) * second + x * third)
    exact = legendre.legval(2 * (NODES[:-1] + x[:, 0] * widths) - 1, identity)
    margin = (abs(exact.swapaxes(0, 1) - cubic) / (3 * x * (1 - x))).max(axis=0)
    degrees, series = np.arange(count), np.linalg.inv(values)
    tail = 1.0 * (degrees >= count - _TAIL)
    return _Tables(
        series,
        series[:, 0].copy(),
        np.diff(identity),
        series @ second,
        series @ third,
        1.0 * (degrees > 0),
        1.0 * degrees * (degrees - 1),
        tail,
        margin + tail[:, None],
    )
