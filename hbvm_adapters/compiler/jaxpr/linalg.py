"""Rules for products, and for the factorizations of small matrices."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .arrays import gathered, pad, position, unstack
from .values import (
    NoRule,
    Real,
    Value,
    apply,
    broadcast,
    contract,
    moved,
    select,
    stack,
)

# Elimination is unrolled, into a number of operations that grows as the cube of this.
_LARGEST_ORDER = 12


def _dot_general(
    a: Value, b: Value, *, dimension_numbers: Any, shape: tuple, **_: Any
) -> Value:
    def matrices(x: Value, summed: tuple, batch: tuple) -> Value:
        free = [i for i in range(len(x.shape)) if i not in (*summed, *batch)]
        return gathered(x, batch, free, summed)

    a, b = map(matrices, (a, b), *dimension_numbers)
    return moved(lambda x: x.reshape(shape), contract(a[:, :, None], b[:, None]))


def _convolve(
    x: Value,
    kernel: Value,
    *,
    window_strides: tuple,
    padding: tuple,
    lhs_dilation: tuple,
    rhs_dilation: tuple,
    dimension_numbers: Any,
    feature_group_count: int,
    batch_group_count: int,
    shape: tuple,
    **_: Any,
) -> Value:
    if feature_group_count > 1 or batch_group_count > 1 or 0 in shape:
        raise NoRule("a convolution in groups, or an empty one")
    own, kernels, results = dimension_numbers
    kernel = moved(lambda a: a.transpose(kernels), kernel)
    count = len(padding)
    gaps = [(*ends, d - 1) for ends, d in zip(padding, lhs_dilation, strict=True)]
    reach = (np.array(kernel.shape[2:]) - 1) * rhs_dilation + 1

    def patches(a: np.ndarray, zero: np.ndarray) -> np.ndarray:
        a = pad(a.transpose(own), zero, padding_config=[(0, 0, 0)] * 2 + gaps)
        views: Any = sliding_window_view(a, reach, tuple(range(2, 2 + count)))
        steps = (slice(None, None, d) for d in (*window_strides, *rhs_dilation))
        return views[(..., *steps)]

    x = gathered(moved(patches, x, 0.0), [1, *range(2 + count, 2 + 2 * count)])
    kernel = gathered(kernel, range(1, 2 + count))
    result = contract(x[:, None], kernel[(slice(None),) + (None,) * count])
    return moved(lambda a: a.transpose(np.argsort(results)), result)


def _rows(matrix: Value) -> list[Value]:
    if not 0 < max(matrix.shape[-2:]) <= _LARGEST_ORDER or 0 in matrix.shape:
        raise NoRule("a factorization of a large matrix")
    return unstack(matrix, axis=len(matrix.shape) - 2)


def _swap(rows: list[Value], j: int, pivot: Real) -> None:
    """Exchange row `j` with the row whose number is `pivot`."""
    old = rows[j]
    for i in range(j + 1, len(rows)):
        here = pivot.equals(i)
        rows[j], rows[i] = select(here, rows[i], rows[j]), select(here, old, rows[i])


def _lu(matrix: Value, **_: Any) -> list[Value]:
    """Eliminate with partial pivoting (Golub and Van Loan, 3.4)."""
    rows, (*batch, m, n) = _rows(matrix), matrix.shape
    order, pivots = [Real(np.full(batch, i)) for i in range(m)], []
    for j in range(min(m, n)):
        sizes = stack([abs(row[..., j]) for row in rows[j:]])
        pivot = broadcast(j + position(operator.gt, sizes, axes=(0,)), tuple(batch))
        pivots.append(pivot)
        _swap(rows, j, pivot[..., None])
        _swap(order, j, pivot)
        # As in LAPACK, a column of zeros is left alone.
        head = rows[j][..., j : j + 1]
        head = select(abs(head).equals(0.0), 1.0, head)
        for i in range(j + 1, m):
            factor = rows[i][..., j : j + 1] / head
            rest = rows[i][..., j + 1 :] - factor * rows[j][..., j + 1 :]
            pieces = rows[i][..., :j], factor, rest
            rows[i] = moved(lambda *a: np.concatenate(a, -1), *pieces)
    return [stack(rows, -2), stack(pivots, -1), stack(order, -1)]


def _cholesky(matrix: Real, **_: Any) -> Real:
    if type(matrix) is not Real:
        raise NoRule("Cholesky's factorization of a complex matrix")
    n, lower, definite = len(_rows(matrix)), np.tri(matrix.shape[-1]), Real(1)
    columns: list[Real] = []
    for j in range(n):
        column = matrix[..., j]
        for earlier in columns:
            column = column - earlier * earlier[..., j : j + 1]
        head = column[..., j : j + 1]
        columns.append(column / apply("sqrt", head))
        definite = definite & (head[..., None] > 0)
    return select(lower, select(definite, stack(columns, -1), np.nan), 0.0)


def _triangular_solve(
    a: Value,
    b: Value,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Value:
    def transposed(x: Value, needed: bool) -> Value:
        return moved(lambda x: x.swapaxes(-1, -2), x) if needed else x

    flipped = transpose_a == left_side
    rows = _rows(transposed(a.conj() if conjugate_a else a, flipped))
    x = unstack(transposed(b, not left_side), axis=len(b.shape) - 2)
    order = range(len(rows))[:: 1 if lower != flipped else -1]
    for done, i in enumerate(order):
        for j in order[:done]:
            x[i] = x[i] - rows[i][..., j : j + 1] * x[j]
        if not unit_diagonal:
            x[i] = x[i] / rows[i][..., i : i + 1]
    return transposed(stack(x, -2), not left_side)


INEXACT: dict[str, Callable[..., Any]] = {
    "dot_general": _dot_general,
    "conv_general_dilated": _convolve,
    "lu": _lu,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}
