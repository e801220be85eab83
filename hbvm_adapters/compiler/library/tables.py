"""Searching tables, and interpolating linearly in them."""

import bisect
from functools import partial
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
from ..bytecode.branches import current
from ..bytecode.indexing import take
from ..refusals import Refusal
from . import pure
from .registry import ON_VALUES, on_data, traced


def search(table: Data, x: Real, side: str = "right") -> Real:
    """Count the entries of an ascending table that `x` would be put after."""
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
    return node("search", x, detail=current().table(table))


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


def interval(points: Data, x: Real) -> Real:
    """Return the interval between points that holds `x`, or else the nearest one."""
    return search(points[1:-1], x)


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
    j = interval(points, at.re)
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
