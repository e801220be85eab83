"""The back end for NumPy, where the cost is the number of array calls."""

import contextlib
import math
import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu
from scipy.special import eval_legendre

from . import Array, Scalar, T

# BLAS spreads a product with more multiplications than this over threads. For our thin
# matrices that gains nothing, and is fifty times slower when the cores are busy.
_ONE_THREAD = 2**15
_FEW_ROWS = 64
# Bounds the memory that the states of one call for finite differences take.
_COLUMNS_PER_BLOCK = 64

xp: Any = np


def loop(proceed: Callable[[T], Scalar], body: Callable[[T], T], x: T) -> T:
    while proceed(x):
        x = body(x)
    return x


def branch(test: Scalar, yes: Callable[[], T], no: Callable[[], T]) -> T:
    return yes() if test else no()


either = branch
negate = operator.not_


def rarely(test: Scalar, compute: Callable[[], T], default: T) -> T:
    return compute() if test else default


def select(test: Scalar, yes: Array, no: Array) -> Array:
    return yes if test else no


def maximum(a: Scalar, b: Scalar) -> Scalar:
    return a if a >= b or a != a else b


def minimum(a: Scalar, b: Scalar) -> Scalar:
    return a if a <= b or a != a else b


def largest(a: Array) -> Scalar:
    # Several times faster than a.max() on small arrays.
    return a.item(a.argmax())


def both_largest(a: Array, b: Array) -> tuple[Scalar, Scalar]:
    return a.item(a.argmax()), b.item(b.argmax())


def largest_by_row(a: Array) -> Array:
    return a.max(axis=1)


def columns(vector: Array, count: int) -> Array:
    return vector[:, None].repeat(count, 1)


def zeros(like: Array, count: int) -> Array:
    return np.zeros((len(like), count))


def index(like: Array) -> Array:
    return np.arange(len(like), dtype=float)


def integers(a: Array) -> Array:
    return a.astype(np.intp)


def total(a: Array) -> Array:
    # A NumPy scalar would slow down all the arithmetic that it goes into.
    return dot(a, _ones(a.shape[-1])) if a.ndim > 1 else sum(a.tolist())


_ones = cache(np.ones)


blend = np.ndarray.dot
scalars = np.ndarray.tolist


def search(ascending: Array, values: Array) -> Array:
    return ascending.searchsorted(values, "right")


def constant(a: Array, like: Array) -> Array:
    return a


def dot(a: Array, b: Array) -> Array:
    if len(a) <= _FEW_ROWS:
        return a.dot(b)
    rows = max(_ONE_THREAD // max(b.size, 8 * len(b), 1), _FEW_ROWS)
    whole = len(a) - len(a) % rows
    if not whole or not b.size:
        return a.dot(b)
    blocks = a[:whole].reshape(-1, rows, len(b)) @ b
    return np.concatenate([blocks.reshape(whole, *b.shape[1:]), a[whole:].dot(b)])


def legendre(x: Array, count: int) -> Array:
    return eval_legendre(_degrees(count, getattr(x, "ndim", 0)), x)


@cache
def _degrees(count: int, ndim: int) -> Array:
    # C's long selects SciPy's recurrence rather than its hypergeometric series.
    return np.arange(count, dtype="l").reshape((count,) + (1,) * ndim)


def put(old: Array, row: Scalar, value: Array) -> Array:
    old[row] = value
    return old


def by_columns(block: Callable[[Array], Array], count: Scalar, old: Array) -> Array:
    numbers, matrix = np.arange(count, dtype=float), None
    for first in range(0, len(numbers), _COLUMNS_PER_BLOCK):
        part = block(numbers[first : first + _COLUMNS_PER_BLOCK])
        if matrix is None:
            matrix = np.empty((len(part), len(numbers)))
        matrix[:, first : first + _COLUMNS_PER_BLOCK] = part
    return matrix


def trace(matrix: Array) -> Scalar:
    return float(matrix.diagonal().sum())


def dense_order(matrix: Array) -> float:
    return len(matrix) if isinstance(matrix, np.ndarray) else math.inf


def kron(terms: Sequence[tuple[Array, Array]], old: Any) -> Array:
    first, *others = (J[:, None, :, None] * X.T[None, :, None, :] for J, X in terms)
    n, s, _, _ = first.shape
    return sum(others, first).reshape(n * s, n * s)


class LU:
    """The factors of a matrix: LAPACK's `lu` and `pivots`, or else SuperLU's."""

    def __init__(self) -> None:
        self.complex = self.invertible = False
        self.clear()

    def clear(self) -> None:
        """Free the memory, which may be most of the machine's."""
        self.lu: Any = None
        self.pivots: Array = None
        self.inverse: Array = None


def factor(shift: complex, h: Scalar, matrix: Array, old: LU | None) -> LU:
    factors = old or LU()
    factors.clear()
    factors.complex, shift = isinstance(shift, complex), shift * h
    if isinstance(matrix, np.ndarray):
        shifted = np.multiply(matrix, -shift, order="F")
        shifted.reshape(-1, order="F")[:: len(matrix) + 1] += 1
        getrf = lapack.zgetrf if factors.complex else lapack.dgetrf
        factors.lu, factors.pivots, singular = getrf(shifted, overwrite_a=True)
        factors.invertible = not singular and len(matrix) <= _FEW_ROWS
        return factors
    identity = scipy.sparse.identity(matrix.shape[0], format="csc")
    with contextlib.suppress(RuntimeError):  # SuperLU's word for a singular matrix
        factors.lu = splu((identity - shift * matrix).tocsc())
    return factors


def solve(factors: LU, b: Array) -> Array:
    lu, pivots = factors.lu, factors.pivots
    if lu is None:
        return b * np.nan
    if factors.complex:
        z = np.ascontiguousarray(b).view(complex)
        x = lu.solve(z) if pivots is None else lapack.zgetrs(lu, pivots, z)[0]
        return x.view(float)
    if pivots is None:
        return lu.solve(b)
    if b.size == len(b) or not factors.invertible:
        return lapack.dgetrs(lu, pivots, b)[0]
    # OpenBLAS starts threads for a solve with several columns, however small. On a busy
    # machine each such call then takes a millisecond.
    if factors.inverse is None:
        factors.inverse = lapack.dgetri(lu, pivots)[0]
    return factors.inverse.dot(b)


def solve_whole(factors: LU, b: Array) -> Array:
    return solve(factors, b.reshape(-1, 1)).reshape(b.shape)
