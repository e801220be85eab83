"""Searching tables, and interpolating linearly in them."""

import bisect
from functools import partial
from math import comb
from typing import Any

import numpy as np

from ..arithmetic.real import Real, dot, fail_where, node
from ..arithmetic.traced import (
    COMPLEX,
    FLOAT,
    INT,
    Data,
    Traced,
    as_data,
    cast,
    choose,
    dtype_of,
)
from ..arithmetic.ufuncs import add, divide, multiply, subtract, ufunc
from ..objects.indexing import take
from ..refusals import Refusal
from ..trace import current
from . import pure
from .registry import ON_VALUES, on_data, traced

# A table of so many points may stand for a smooth function. A knot is then no corner
# if it bends the curve by less than this part of its range.
_LONG_TABLE = 4096
_SLIGHT, _ROUNDING = 1e-7, 1e-13
# Steps still end on one knot in so many, and so cannot pass over a smooth pulse.
_STRIDE = 256


def search(table: Data, x: Real, side: str = "right", bends: Any = None) -> Real:
    """Count the entries of an ascending table that `x` would be put after.

    If it is known how much each of them `bends` a curve, only the corners are switches.
    """
    if type(table) is Traced:
        fail_where(~(table[:-1].re <= table[1:].re))
        column = x.moved(lambda refs: refs[..., None])
        return dot(~(column < table.re if side == "right" else column <= table.re))
    table = np.asarray(table, float)
    if table.ndim != 1 or np.isnan(table).any() or (table[1:] < table[:-1]).any():
        raise Refusal("The points of this table are not in ascending order.")
    if side == "left":
        if np.isposinf(table).any():
            fail_where(~(x < np.inf))
        table = np.nextafter(table, np.inf)
    if not table.size:
        return x.moved(lambda refs: 0 * refs)
    detail = current().table(table)
    if bends is not None:
        corners = ~(bends <= _SLIGHT)
        corners[::_STRIDE] = True
        rough = bool((bends[~corners] > _ROUNDING).any())
        detail = detail._replace(corners=current().table(table[corners]), rough=rough)
    return node("search", x, detail=detail)


@on_data("numpy")
def _searchsorted(a: Any, v: Any, side: str = "left") -> Traced:
    return Traced(search(as_data(a), cast(traced(v), FLOAT).re, side), None, INT)


@on_data("numpy")
def _digitize(x: Any, bins: Any, right: bool = False) -> Traced:
    return _searchsorted(bins, x, "left" if right else "right")


def _bisect(side: str, a: Any, x: Any) -> Traced:
    fail_where(traced(x).re.is_nan())
    return _searchsorted(a, x, side).as_python()


for _side in ("left", "right"):
    ON_VALUES[f"bisect.bisect_{_side}"] = lambda *args, side=_side: pure.apply(
        getattr(bisect, f"bisect_{side}"), partial(_bisect, side), args, {}
    )


def interval(points: Data, x: Real, pieces: Any = ()) -> Real:
    """Return the interval between points that holds `x`, or else the nearest one.

    ``pieces[j][i]`` is the coefficient of power j on interval i, if that is known.
    """
    is_known = len(pieces) and Traced not in map(type, (points, *pieces))
    is_long = is_known and len(points) >= _LONG_TABLE
    bends = _bends(points, np.array(pieces)) if is_long else None
    return search(points[1:-1], x, bends=bends)


def _bends(points: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Return how far from smooth a piecewise polynomial is at its inner points."""
    pieces = pieces.reshape(*pieces.shape[:2], -1)
    widths = np.diff(points)[:, None]
    wider, bend = np.maximum(widths[:-1], widths[1:]), 0.0
    with np.errstate(all="ignore"):
        for j in range(len(pieces)):
            powers = range(j, len(pieces))
            end: Any = sum(comb(k, j) * pieces[k] * widths ** (k - j) for k in powers)
            bend += abs(pieces[j, 1:] - end[:-1]) * wider**j
        size = abs(pieces[0] - pieces[0, 0]).max(axis=0)
        return (bend / (size + 1e-300)).max(axis=1)


@on_data("numpy")
def _interp(
    x: Any, xp: Any, fp: Any, left: Data = None, right: Data = None, period: Any = None
) -> Data:
    at, points, values = cast(traced(x), FLOAT), cast(as_data(xp), FLOAT), as_data(fp)
    dtype = COMPLEX if dtype_of(values).kind == "c" else FLOAT
    values = cast(values, dtype)
    if period is not None:
        at, points, values = _periodic(at, points, values, abs(period))
        left = right = None
    if points.shape != values.shape or points.ndim != 1 or points.size < 2:
        raise Refusal("`np.interp` is compiled for two or more points.")
    # NumPy has further rules for infinite values.
    if type(values) is Traced:
        fail_where(~ufunc("isfinite", values).re)
    elif not np.isfinite(values).all():
        raise Refusal("`np.interp` is compiled for tables of finite values.")
    search(points, at.re)  # which checks their order
    slopes = divide(
        subtract(values[1:], values[:-1]), subtract(points[1:], points[:-1])
    )
    j = interval(points, at.re, (values[:-1], slopes))
    result = add(
        multiply(take(slopes, j), subtract(at, take(points[:-1], j))),
        take(values[:-1], j),
    )
    first, last = traced(points[0]).re, traced(points[-1]).re
    result = choose(at.re >= last, values[-1], result, dtype)
    if right is not None:
        result = choose(at.re > last, right, result, dtype)
    return choose(at.re < first, values[0] if left is None else left, result, dtype)


def _periodic(at: Traced, points: Data, values: Data, period: float) -> tuple:
    points = np.asarray(points) % period
    order = np.argsort(points)
    around = np.concatenate([order[-1:], order, order[:1]])
    shifts = np.concatenate([[-period], np.zeros(len(order)), [period]])
    return ufunc("remainder", at, period), points[around] + shifts, values[around]
