"""The backend for NumPy, where the cost is the number of array calls."""

from collections.abc import Callable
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

xp: Any = np


def loop(proceed: Callable[[T], Scalar], body: Callable[[T], T], x: T) -> T:
    while proceed(x):
        x = body(x)
    return x


def branch(test: Scalar, yes: Callable[[], T], no: Callable[[], T]) -> T:
    return yes() if test else no()


either = branch


def select(test: Scalar, yes: Array, no: Array) -> Array:
    return yes if test else no


def maximum(a: Scalar, b: Scalar) -> Scalar:
    return b if b > a else a


def minimum(a: Scalar, b: Scalar) -> Scalar:
    return b if b < a else a


def largest(a: Array) -> Scalar:
    # Several times faster than a.max() on small arrays.
    return a.item(a.argmax())


def both_largest(a: Array, b: Array) -> tuple[Scalar, Scalar]:
    return a.item(a.argmax()), b.item(b.argmax())


def columns(vector: Array, count: int) -> Array:
    return vector[:, None].repeat(count, 1)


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


def is_dense(matrix: Array) -> bool:
    return isinstance(matrix, np.ndarray)


def factor(shift: complex, matrix: Array) -> Callable[[Array], Array]:
    if not is_dense(matrix):
        return _factor_sparse(shift, matrix)
    shifted = np.multiply(matrix, -shift, order="F")
    shifted.reshape(-1, order="F")[:: len(matrix) + 1] += 1
    if isinstance(shift, complex):
        getrf, getrs, getri = lapack.zgetrf, lapack.zgetrs, lapack.zgetri
    else:
        getrf, getrs, getri = lapack.dgetrf, lapack.dgetrs, lapack.dgetri
    lu, pivots, singular = getrf(shifted, overwrite_a=True)
    if singular or len(lu) > _FEW_ROWS:
        return lambda b: getrs(lu, pivots, b)[0]
    # OpenBLAS starts threads for a solve with several columns, however small. On a busy
    # machine each such call then takes a millisecond.
    inverse = cache(lambda: getri(lu, pivots)[0])
    return lambda b: getrs(lu, pivots, b)[0] if b.size == len(b) else inverse().dot(b)


def _factor_sparse(shift: complex, matrix: Array) -> Callable[[Array], Array]:
    identity = scipy.sparse.identity(matrix.shape[0], format="csc")
    try:
        return splu((identity - shift * matrix).tocsc()).solve
    except RuntimeError:  # SuperLU's word for a singular matrix
        return lambda b: b * np.nan
