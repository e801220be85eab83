"""Tables and interpolants, inside, at their points and beyond their ends."""

import bisect

import numpy as np
import pytest
from scipy import interpolate
from scipy.integrate import solve_ivp

from .helpers import cases, compiled, outcomes

X = np.array([0.0, 0.4, 1.0, 1.5, 2.5, 2.75, 3.0])
Y = np.array([1.0, 3.0, -2.0, 0.5, 0.7, 4.0, 1.0])
GRID = np.outer(Y, np.cos(X)) + X
TIMES = np.concatenate([X, [-1.5, -0.1, 0.2, 0.7, 1.25, 2.2, 2.9, 3.1, 7.0]])
TCK = interpolate.splrep(X, Y)

KINDS = [
    "linear",
    "nearest",
    "nearest-up",
    "previous",
    "next",
    "zero",
    "quadratic",
    "cubic",
]
ENDS = [
    {},
    {"fill_value": "extrapolate"},
    {"bounds_error": False, "fill_value": (5, 6)},
]
CURVES = [
    *(interpolate.interp1d(X, Y, kind, **ends) for kind in KINDS for ends in ENDS),
    interpolate.interp1d(X, GRID[:2], bounds_error=False),
    interpolate.CubicSpline(X, Y),
    interpolate.CubicSpline(X, Y, bc_type="periodic"),
    interpolate.CubicSpline(X, GRID[:2], axis=1, extrapolate=False),
    interpolate.CubicSpline(X, Y).derivative(),
    interpolate.PchipInterpolator(X, Y),
    interpolate.Akima1DInterpolator(X, Y),
    interpolate.make_interp_spline(X, GRID[:, :2], 5),
    *(interpolate.UnivariateSpline(X, Y, s=1, ext=ext) for ext in range(4)),
    np.poly1d([1, -2, 3]),
    np.polynomial.Polynomial.fit(X, Y, 3),
]


def check(fun, n=2):
    columns = np.cos(np.outer(np.arange(1, n + 1), TIMES)) + 1.2
    assert not all(outcomes(compiled(fun, n), TIMES, columns, 1e-11))


@pytest.mark.parametrize("curve", CURVES, ids=lambda curve: type(curve).__name__)
def test_curves(curve):
    check(lambda t, y: y * curve(t) + np.sum(curve(y), axis=-1))


LINEAR = interpolate.RegularGridInterpolator((X, X), GRID)
EXTENDED = interpolate.RegularGridInterpolator(
    (X, X), GRID, bounds_error=False, fill_value=None
)
EARLIER = solve_ivp(lambda t, y: -y, (-2, 8), [1.0, 2.0], dense_output=True)
SURFACE = interpolate.RectBivariateSpline(X, X, GRID, ky=2)


@cases(
    lambda t, y: np.interp(t, X, Y) + np.interp(y, X, Y, left=-1, right=t),
    lambda t, y: (
        y * np.interp(t, [0, 1, 1, 2], [3, 1, 5, 4])
        + np.interp(t, X[:-1], Y[:-1], period=3)
    ),
    lambda t, y: np.interp([t, 1.0], [0, y[0] + 0.1, 3], [1, y[1], t]),
    lambda t, y: y * Y[int(t / 0.5)],
    lambda t, y: [
        Y[np.searchsorted(X, t) - 1],
        np.digitize(t, X) + bisect.bisect(X.tolist(), t),
    ],
    lambda t, y: interpolate.splev(y * t, TCK) + interpolate.splev(t, TCK, der=1),
    lambda t, y: y * interpolate.interp1d(X, Y, fill_value="extrapolate")(t),
    lambda t, y: [Y[np.where(t >= X)[0][-1]], Y[t < X][0] + np.max(np.where(y > 0))],
    lambda t, y: y * np.interp(t, EARLIER.t, EARLIER.y[0]),
    lambda t, y: EARLIER.sol(t) + EARLIER.sol(y)[1],
    lambda t, y: y * LINEAR((t, y[0])),
    lambda t, y: y * EXTENDED([y[1], t]),
    lambda t, y: [SURFACE(t, y[0])[0, 0], SURFACE.ev(y[1], t)],
)
def test_tables(fun):
    check(fun)
