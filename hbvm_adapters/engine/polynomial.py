"""The step polynomial u(c) = y + Σ gamma_j ∫₀ᶜ P_j, and first guesses made from it."""

from collections.abc import Callable
from functools import cache
from math import comb, factorial, sqrt

import numpy as np

from ..backends import Array, Backend, Scalar, numpy_ops
from .method import Method, integration_matrix
from .sizes import precision

# Higher derivatives of one step say nothing useful about the next.
_TAYLOR_TERMS = 16
# Keeps the terms finite in single precision.
_LONGEST_REACH = 10.0

MOST_NUMBERS = 2**20
"""Bounds the temporaries of one evaluation in NumPy to 8 MB."""


def slope_basis(ops: Backend, c: Array, s: int) -> Array:
    """Return P_j(c), shape (s, m): the slope is ``gamma @ slope_basis``."""
    return ops.constant(_norms(s), c) * ops.legendre(2 * c - 1, s)


def value_basis(ops: Backend, c: Array, s: int) -> Array:
    """Return ∫₀ᶜ P_j, shape (s, m): the state is ``y + gamma @ value_basis``."""
    return ops.dot(ops.constant(_integrals(s), c), ops.legendre(2 * c - 1, s + 1))


@cache
def midpoint_basis(s: int) -> Array:
    """Return `value_basis` in the middle of the step, shape (s,)."""
    return value_basis(numpy_ops, np.array([0.5]), s)[:, 0]


def increment(ops: Backend, gamma: Array, c: Array) -> Array:
    """Return u - y at the fractions `c` of the step, shape (n, m)."""
    return ops.dot(gamma, value_basis(ops, c, gamma.shape[1]))


def evaluate(ops: Backend, y: Array, gamma: Array, c: Array) -> Array:
    """Return the states at the fractions `c` of the step, shape (n, m)."""
    return y[:, None] + increment(ops, gamma, c)


def combine_rows(ops: Backend, gammas: Array, rows: Array, basis: Array) -> Array:
    """Multiply each column of a basis by the step in its own row; shape (m, n)."""
    if ops.xp is not np or len(rows) * gammas[0].size <= MOST_NUMBERS:
        return (gammas[rows] * basis.T[:, None, :]).sum(axis=2)
    # A network reads few steps at very many times.
    result = np.empty((len(rows), gammas.shape[1]))
    for i in np.unique(rows):
        result[rows == i] = ops.dot(basis.T[rows == i], gammas[i].T)
    return result


def differentiate(ops: Backend, gamma: Array, c: Array) -> Array:
    """Return du/dc at the fractions `c` of the step, shape (n, m)."""
    return ops.dot(gamma, slope_basis(ops, c, gamma.shape[1]))


def series(ops: Backend, gamma: Array) -> Array:
    """Return u - y as a series in `ops.legendre` of 2c - 1, shape (n, s + 1)."""
    return ops.dot(gamma, ops.constant(_integrals(gamma.shape[1]), gamma))


def interpolant(
    ops: Backend, y: Array, y_end: Array, gamma: Array, t: Scalar, end: Scalar
) -> Callable[[Array], Array]:
    """Return the states of the step from `t` to `end`, as a function of times."""
    # Machine code pays for each product, and NumPy for each call.
    trace = None if ops.xp is np else evaluator(ops, y, gamma)

    def states(times: Array) -> Array:
        c = (times - t) / (end - t)
        inner = evaluate(ops, y, gamma, c) if trace is None else trace(c)[0]
        # An event keeps its bracket only if both ends match to the last bit.
        inner = ops.xp.where(c[None] == 1, y_end[:, None], inner)
        return ops.xp.where(c[None] == 0, y[:, None], inner)

    return states


def evaluator(
    ops: Backend, y: Array, gamma: Array
) -> Callable[[Array], tuple[Array, Array]]:
    """Return `evaluate` and `differentiate` as one function of c, for many calls."""
    s = gamma.shape[1]
    values, slopes = series(ops, gamma), gamma * ops.constant(_norms(s).T, gamma)
    start = y[:, None]

    def trace(c: Array) -> tuple[Array, Array]:
        basis = ops.legendre(2 * c - 1, s + 1)
        return start + ops.dot(values, basis), ops.dot(slopes, basis[:s])

    return trace


def restrict(ops: Backend, method: Method, gamma: Array, ratio: Scalar) -> Array:
    """Return the coefficients of the same polynomial on the step's first `ratio`."""
    slopes = differentiate(ops, gamma, ratio * ops.constant(method.nodes, gamma))
    return ratio * ops.dot(slopes, ops.constant(method.project.high, gamma))


def extrapolate(ops: Backend, gamma: Array, profile: Array, ratio: Scalar) -> Array:
    """Guess the coefficients of the next step, which is `ratio` times as long.

    The slope's Taylor series at the end of the last step often diverges on the next
    one, so it is cut at its smallest terms, as the `profile` of `gamma` bounds them.
    """
    degrees, to_taylor, bounds, from_taylor = _taylor_tables(
        gamma.shape[1], gamma.dtype
    )
    powers = ops.minimum(ratio, _LONGEST_REACH) ** degrees
    if len(degrees) > 1:
        sizes = ops.blend(profile, bounds) * powers
        # Symmetry can zero one term, so look at neighbouring pairs.
        last = (sizes[:-1] + sizes[1:]).argmin()
        powers = ops.xp.where(last >= degrees.astype(last.dtype), powers, 0)
    return ops.dot(ops.dot(gamma, to_taylor) * (ratio * powers)[None], from_taylor)


@cache
def _norms(s: int) -> Array:
    return np.sqrt(2.0 * np.arange(s) + 1)[:, None]


@cache
def _integrals(s: int) -> Array:
    return np.ascontiguousarray((integration_matrix(s) * _norms(s + 1)).T)


@cache
def _taylor_tables(s: int, dtype: np.dtype) -> tuple[Array, ...]:
    """Tabulate P_j's Taylor coefficients at 1, and the Legendre series of cᵖ."""
    count = min(s, _TAYLOR_TERMS)
    to_taylor, from_taylor = np.zeros((s, count)), np.zeros((count, s))
    for j in range(s):
        for p in range(count):
            to_taylor[j, p] = sqrt(2 * j + 1) * comb(j, p) * comb(j + p, p)
            if j <= p:
                moment = factorial(p) ** 2 / (factorial(p - j) * factorial(p + j + 1))
                from_taylor[p, j] = sqrt(2 * j + 1) * moment
    # Every coefficient may be off by the rounding error of the first.
    bounds = to_taylor.copy()
    bounds[0] += precision(dtype)[0] * to_taylor.sum(axis=0)
    tables = np.arange(count), to_taylor, bounds, from_taylor
    return tuple(table.astype(dtype) for table in tables)
