"""SciPy's interpolants and NumPy's polynomials, read by their public interfaces."""

import itertools
import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arithmetic.real import fail_where, libm, select
from ..arithmetic.traced import FLOAT, Data, Traced, cast, choose, typed
from ..arithmetic.ufuncs import add, divide, multiply, subtract, ufunc
from ..objects.indexing import take
from ..objects.values import Array
from ..refusals import Refusal
from .elementwise import polyval
from .registry import on_data, traced
from .tables import interval, search

# That of LSODA's Adams method.
_HIGHEST_ORDER = 12
# Enough for a polynomial of degree 64 that spans several periods.
_MOST_HALVINGS = 5


class Pieces(NamedTuple):
    """A piecewise polynomial; ``coefficients[j, i]`` is of power j on piece i."""

    breaks: np.ndarray
    coefficients: np.ndarray

    def at(self, x: Traced) -> Traced:
        """Evaluate, with the outer pieces continued. The axes of `x` come first."""
        piece = interval(self.breaks, x.re, self.coefficients)
        offset = subtract(x, take(self.breaks[:-1], piece))
        offset = offset[(..., *[None] * (self.coefficients.ndim - 2))]
        result = take(self.coefficients[-1], piece)
        for row in self.coefficients[-2::-1]:
            result = add(multiply(result, offset), take(row, piece))
        return (
            result
            if len(self.coefficients) > 1
            else add(result, subtract(offset, offset))
        )


def _pieces(
    spline: Callable, knots: np.ndarray, degree: int, order: int = 0, axis: int = 0
) -> Pieces:
    """Expand the derivative of this order of ``spline(x, nu)`` at its knots."""
    breaks = np.unique(knots)
    rows = [
        np.moveaxis(spline(breaks[:-1], j), axis, 0) / math.factorial(j - order)
        for j in range(order, degree + 1)
    ]
    return Pieces(breaks, np.array(rows))


def _filled(x: Traced, result: Traced, ends: tuple, below: Data, above: Data) -> Traced:
    """Replace the results outside an interval."""
    column = x[(..., *[None] * (result.ndim - x.ndim))].re
    low, high = (traced(end).re for end in ends)
    result = choose(column < low, below, result, result.dtype)
    return choose(column > high, above, result, result.dtype)


def _placed(result: Traced, x: Traced, axis: int) -> Array:
    """Put the axes of `x` where the interpolated axis was."""
    source = range(x.ndim)
    return Array.of(
        result.moved(lambda r: np.moveaxis(r, source, [axis + i for i in source]))
    )


def _real(x: Any) -> Traced:
    return cast(traced(x), FLOAT)


def _continued(pieces: Pieces, x: Traced, extrapolate: Any) -> Traced:
    start, end = pieces.breaks[0], pieces.breaks[-1]
    if extrapolate == "periodic":
        x = add(start, ufunc("remainder", subtract(x, start), end - start))
    result = pieces.at(x)
    return result if extrapolate else _filled(x, result, (start, end), np.nan, np.nan)


def _ppoly(curve: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Array:
    if curve.x[0] > curve.x[-1] or nu < 0:
        raise Refusal("The points of this table are not in ascending order.")
    pieces, at = (
        Pieces(curve.x, (curve.derivative(nu) if nu else curve).c[::-1]),
        _real(x),
    )
    rule = curve.extrapolate if extrapolate is None else extrapolate
    return _placed(_continued(pieces, at, rule), at, curve.axis)


def _bspline_pieces(curve: Any, order: int = 0) -> Pieces:
    knots = curve.t[curve.k : len(curve.t) - curve.k]
    return _pieces(curve, knots, curve.k, order, curve.axis)


def _bspline(curve: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Array:
    rule, at = curve.extrapolate if extrapolate is None else extrapolate, _real(x)
    return _placed(_continued(_bspline_pieces(curve, nu), at, rule), at, curve.axis)


def _fitpack(pieces: Pieces, x: Any, ext: Any) -> Array:
    at, ends = _real(x), (pieces.breaks[0], pieces.breaks[-1])
    if ext in (2, "raise"):
        fail_where((at.re < traced(ends[0]).re) | (at.re > traced(ends[1]).re))
    elif ext in (3, "const"):
        at = _filled(at, at, ends, *ends)
    result = pieces.at(at)
    return Array.of(
        _filled(at, result, ends, 0.0, 0.0) if ext in (1, "zeros") else result
    )


def _univariate(curve: Any, x: Any, nu: int = 0, ext: Any = None) -> Array:
    knots, ext = curve.get_knots(), curve.ext if ext is None else ext
    degree = len(curve.get_coeffs()) - len(knots) + 1
    if nu and ext in (3, "const"):
        raise Refusal("A spline's derivative is not compiled with `ext='const'`.")
    return _fitpack(_pieces(curve, knots, degree, nu), x, ext)


@on_data("scipy.interpolate")
def _splev(x: Any, tck: Any, der: int = 0, ext: int = 0) -> Array:
    from scipy.interpolate import BSpline

    curve = tck if isinstance(tck, BSpline) else BSpline(*tck)
    if curve.c.ndim != 1 or (der and ext == 3):
        raise Refusal("`splev` is compiled for one curve.")
    return _fitpack(_bspline_pieces(curve, der), x, ext)


def _kinds(points: np.ndarray, values: np.ndarray) -> Any:
    """Yield each kind of ``interp1d``, as a function in NumPy and in the graph."""
    from scipy.interpolate import PPoly, make_interp_spline

    widths = np.diff(points).reshape(-1, *[1] * (values.ndim - 1))
    line = Pieces(points, np.array([values[:-1], np.diff(values, axis=0) / widths]))
    yield PPoly(line.coefficients[::-1], points), line.at
    middles = points[1:] / 2 + points[:-1] / 2
    for edges, side in (
        (points[1:], "right"),
        (points[:-1], "left"),
        (middles, "left"),
        (middles, "right"),
    ):
        yield (
            lambda x, e=edges, s=side: values[np.searchsorted(e, x, s)],
            lambda x, e=edges, s=side: take(values, search(e, x.re, s)),
        )
    for degree in (3, 2, 4, 5):
        if degree < len(points) and np.isfinite(values).all() and np.diff(points).all():
            spline = make_interp_spline(points, values, degree)
            yield spline, lambda x, s=spline: _bspline_pieces(s).at(x)


def _interp1d(curve: Any, x: Any) -> Array:
    """Find the kind by probing, since no public attribute has it."""
    points, at, axis = np.asarray(curve.x, float), _real(x), curve.axis % curve.y.ndim
    values = np.moveaxis(curve.y, axis, 0) * 1.0
    if len(points) < 2 or curve.y.dtype.char in "efF":
        raise Refusal("`interp1d` is compiled for two or more doubles.")

    def probe(where: Any) -> np.ndarray:
        return np.moveaxis(curve(np.atleast_1d(where)), axis, 0)

    shares = np.array([[0.2], [0.45], [0.8]]) * np.diff(points) + points[:-1]
    probes = np.concatenate([points, points[1:] / 2 + points[:-1] / 2, shares.ravel()])
    expected = probe(probes)
    tolerance = 1e-14 * np.abs(values[np.isfinite(values)]).max(initial=0)
    for number, (function, formula) in enumerate(_kinds(points, values)):
        if np.allclose(function(probes), expected, 1e-14, tolerance, equal_nan=True):
            result, is_steps = formula(at), 1 <= number <= 4
            break
    else:
        raise Refusal("This kind of `interp1d` is not compiled.")
    ends = points[0], points[-1]
    fail_where(at.re.is_nan())
    if curve.bounds_error:
        fail_where((at.re < traced(ends[0]).re) | (at.re > traced(ends[1]).re))
    elif (
        is_steps
        or not isinstance(curve.fill_value, str)
        or np.isnan(probe([ends[0] - 1, ends[1] + 1])).any()
    ):
        below, above = probe(
            [np.nextafter(ends[0], -np.inf), np.nextafter(ends[1], np.inf)]
        )
        result = _filled(at, result, ends, below, above)
    return _placed(result, at, axis)


def _grid(curve: Any, xi: Any, method: str | None = None) -> Array:
    rank, values = len(curve.grid), np.asarray(curve.values)
    if (
        (method or curve.method) != "linear"
        or values.ndim != rank
        or values.dtype != FLOAT
    ):
        raise Refusal(
            "`RegularGridInterpolator` is compiled for linear tables of doubles."
        )
    if type(xi) is tuple:
        coordinates = [_real(x) for x in xi]
    else:
        rows = _real(xi).moved(lambda r: r.reshape(-1, rank) if r.ndim == 1 else r)
        coordinates = [rows[..., i] for i in range(rows.shape[-1])]
    cells, shares, outside = [], [], []
    for points, x in zip(curve.grid, coordinates, strict=True):
        cells.append(interval(points, x.re))
        start, width = take(points[:-1], cells[-1]), take(np.diff(points), cells[-1])
        shares.append(divide(subtract(x, start), width).re)
        outside.append(
            ~((x.re >= traced(points[0]).re) & (x.re <= traced(points[-1]).re))
        )
        fail_where(outside[-1] if curve.bounds_error else x.re.is_nan())
    total: Any = 0.0
    for corner in itertools.product((0, 1), repeat=rank):
        place: Any = 0.0
        weight: Any = 1.0
        for cell, share, step, length in zip(
            cells, shares, corner, values.shape, strict=True
        ):
            place, weight = (
                cell + step + place * length,
                (share if step else 1 - share) * weight,
            )
        total = take(values.ravel(), place).re * weight + total
    for test in outside if curve.fill_value is not None else ():
        total = select(test, traced(float(curve.fill_value)).re, total)
    return Array.of(typed(total))


def _surface(
    curve: Any, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True
) -> Array:
    """Evaluate a tensor-product spline, which is constant beyond its edges."""
    from scipy.interpolate import BSpline

    at, (tx, ty), (kx, ky) = [_real(x), _real(y)], curve.get_knots(), curve.degrees
    if at[0].ndim or at[1].ndim:
        raise Refusal("A bivariate spline is compiled for one point.")
    net = curve.get_coeffs().reshape(len(tx) - kx - 1, -1)
    across = _bspline_pieces(BSpline(tx, net, kx), dx)
    along = _bspline_pieces(
        BSpline(ty, np.moveaxis(across.coefficients, -1, 0), ky), dy
    )
    cells, offsets = [], []
    for value, breaks in zip(at, (across.breaks, along.breaks), strict=True):
        value = _filled(value, value, (breaks[0], breaks[-1]), breaks[0], breaks[-1])
        cells.append(interval(breaks, value.re))
        offsets.append(subtract(value, take(breaks[:-1], cells[-1])))
    table = along.coefficients.transpose(3, 1, 2, 0)[..., ::-1, ::-1]
    block = take(
        table.reshape(-1, *table.shape[2:]), cells[0] * table.shape[1] + cells[1]
    )
    result = polyval([polyval(row, offsets[1]) for row in block], offsets[0])
    return Array.of(result[None, None] if grid else result)


def _interpolated(curve: Callable, breaks: np.ndarray) -> Pieces:
    """Fit polynomials to a curve, with its pieces halved until those are exact."""
    powers = np.arange(_HIGHEST_ORDER + 1)
    nodes = (1 - np.cos(np.pi * (powers + 0.5) / len(powers))) / 2
    for _ in range(_MOST_HALVINGS + 1):
        starts, widths = breaks[:-1], np.diff(breaks)
        values = curve((starts + nodes[:, None] * widths).ravel())
        scaled = np.linalg.solve(
            nodes[:, None] ** powers, values.T.reshape(len(powers), -1)
        ).reshape(len(powers), len(widths), -1)
        error = np.tensordot(0.3**powers, scaled, 1) - curve(starts + 0.3 * widths).T
        # The times are rounded, which no halving mends.
        blur = (abs(starts) / widths)[:, None] * abs(scaled[1:3]).sum(axis=0)
        if (abs(error) <= 1e-14 * (abs(values).max(axis=1) + blur)).all():
            break
        breaks = np.union1d(breaks, starts + widths / 2)
    return Pieces(
        np.append(starts, breaks[-1]), scaled / (widths ** powers[:, None])[..., None]
    )


def solution(curve: Any, t: Any) -> Array:
    """Evaluate an ``OdeSolution``, whose polynomials are found by interpolation."""
    pieces, at = _interpolated(curve, np.sort(curve.ts)), _real(t)
    breaks, widths = pieces.breaks, np.diff(pieces.breaks)
    # Beyond its ends, the rounding in the high powers would grow.
    ends = breaks[0] - 0.01 * widths[0], breaks[-1] + 0.01 * widths[-1]
    fail_where(~((at.re > traced(ends[0]).re) & (at.re < traced(ends[1]).re)))
    return _placed(pieces.at(at), at, 1)


def _series(curve: Any, x: Any) -> Data:
    offset, scale = curve.mapparms()
    return polyval(curve.coef[::-1], add(offset, multiply(scale, traced(x))))


_CLASSES: dict[str, Callable] = {
    "interp1d": _interp1d,
    "PPoly": _ppoly,
    "BSpline": _bspline,
    "UnivariateSpline": _univariate,
    "RegularGridInterpolator": _grid,
    "BivariateSpline": _surface,
}


def formula(curve: Any, method: str) -> Callable | None:
    """Return what stands for a method of an interpolant or a polynomial, or None."""
    if method == "ev":
        return partial(_surface, curve, grid=False)
    if method != "__call__":
        return None
    if type(curve) is np.poly1d:
        return partial(polyval, curve)
    if type(curve) is np.polynomial.Polynomial:
        return partial(_series, curve)
    module = sys.modules.get("scipy.interpolate")
    for name, function in _CLASSES.items():
        if isinstance(curve, getattr(module, name, ())):
            return partial(function, curve)
    return None


def normal(name: str, x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Traced:
    """Return the "pdf" or the "cdf" of the normal distribution."""
    width = _real(scale).re
    z = (_real(x).re - _real(loc).re) / width
    if name == "cdf":
        value = 0.5 * libm("erfc", z * -math.sqrt(0.5))
    else:
        value = libm("exp", -0.5 * z * z) / math.sqrt(2 * math.pi) / width
    return typed(select(width > 0, value, math.nan))
