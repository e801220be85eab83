"""Products of dense and sparse matrices."""

import math
from typing import Any

import numpy as np

from ..graph.nodes import ZERO
from ..refusals import Raised
from .real import Complex, Real, dot
from .traced import BOOL, Data, Traced, check_range, common_type, lift, shape_of, typed
from .ufuncs import really


def contract(*factors: Data) -> Traced:
    """Sum the product of one or two data, with broadcasting, along the last axis."""
    dtype, (a, *others) = common_type(factors), map(lift, factors)
    value: Real | Complex
    if not others:
        value = dot(a.re) if a.im is None else Complex(dot(a.re), dot(a.im))
    elif a.im is None and others[0].im is None:
        value = dot(a.re, others[0].re)
    else:
        value = _complex_dot(a, others[0])
    if isinstance(value, Real) and dtype.kind in "biu":
        if dtype == BOOL:
            value = value.differs(0)
        else:
            check_range(value, dtype)
    return typed(value, dtype)


def _complex_dot(a: Traced, b: Traced) -> Complex:
    if a.im is None:
        a, b = b, a
    assert a.im is not None
    re, im = dot(a.re, b.re), dot(a.im, b.re)
    if b.im is None:
        return Complex(re, im)
    return Complex(re - dot(a.im, b.im), im + dot(a.re, b.im))


def matmul(a: Data, b: Data) -> Data:
    """Multiply as ``@`` does."""
    if type(a) is not Traced and type(b) is not Traced:
        return really(np.matmul, a, b)
    left, right = shape_of(a), shape_of(b)
    if not (left and right) or left[-1] != right[max(len(right) - 2, 0)]:
        raise Raised(ValueError, f"matmul: shapes {left} and {right} do not match")
    if len(right) == 1:
        return contract(a, b)
    columns = lift(b).moved(lambda refs: np.swapaxes(refs, -1, -2))
    if len(left) == 1:
        return contract(a, columns)
    return contract(lift(a)[..., None, :], columns[..., None, :, :])


def sparse_product(matrix: Any, dense: Data) -> Data:
    """Multiply a constant sparse matrix by a vector or a dense matrix."""
    if type(dense) is not Traced:
        return really(lambda: matrix @ dense)
    if not 0 < dense.ndim <= 2 or dense.shape[0] != matrix.shape[1]:
        raise Raised(ValueError, "dimension mismatch")
    rows = matrix.tocsr(copy=True)
    values, counts = lift(rows.data), np.diff(rows.indptr)
    # Rows of like length share a loop, padded with products of zeros.
    classes = np.ceil(np.log2(np.maximum(counts, 1)) / 2)
    dtype = common_type([values, dense])
    refs = np.full((1 + (dtype.kind == "c"), len(counts), *dense.shape[1:]), ZERO)
    for kind in np.unique(classes[counts > 0]):
        chosen = np.flatnonzero((classes == kind) & (counts > 0))
        terms = np.arange(counts[chosen].max())
        entries = rows.indptr[chosen, None] + terms
        present = terms < counts[chosen, None]
        entries[~present] = 0
        a = _padded(values, entries, present)
        b = _padded(dense, rows.indices[entries], present)
        product = contract(a[:, None] if dense.ndim == 2 else a, b)
        refs[:, chosen] = [part.ref for part in product.parts]
    return Traced(Real(refs[0]), Real(refs[1]) if len(refs) > 1 else None, dtype)


def _padded(source: Traced, index: np.ndarray, present: np.ndarray) -> Traced:
    """Gather rows of `source`, with the terms of each sum on the last axis."""

    def gather(refs: np.ndarray) -> np.ndarray:
        picked = refs[index]
        picked[~present] = ZERO
        return np.moveaxis(picked, 1, -1)

    return source.moved(gather)


def tensor_product(a: Data, b: Data, left: list[int], right: list[int]) -> Traced:
    """Sum over the axes `left` of `a` and `right` of `b`, as ``np.tensordot`` does."""

    def gathered(x: Traced, axes: list[int]) -> Traced:
        moved = x.moved(lambda r: np.moveaxis(r, axes, range(-len(axes), 0)))
        kept = x.ndim - len(axes)
        shape = (*moved.shape[:kept], math.prod(moved.shape[kept:]))
        return moved.moved(lambda refs: refs.reshape(shape))

    a, b = lift(a), lift(b)
    if [a.shape[i] for i in left] != [b.shape[i] for i in right]:
        raise Raised(ValueError, f"shapes {a.shape} and {b.shape} are not aligned")
    a, b = gathered(a, left), gathered(b, right)
    return contract(a[(..., *[None] * (b.ndim - 1), slice(None))], b)
