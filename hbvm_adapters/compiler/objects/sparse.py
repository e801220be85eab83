"""Operators on SciPy's sparse matrices, and on their sums with traced weights."""

import operator
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..arithmetic.products import sparse_product
from ..arithmetic.traced import Data, Traced, shape_of
from ..arithmetic.ufuncs import add, divide, multiply, really
from ..refusals import Refusal
from .values import SCALARS, Matrix, Object, data_of, fresh, plain


@dataclass(eq=False)
class Combination:
    """A weighted sum of constant sparse matrices, such as ``H0 + f(t) * H1``."""

    weights: list[Data]
    matrices: list

    def scaled(self, function: Callable, factor: Data) -> "Combination":
        """Multiply or divide by a number."""
        return Combination([function(x, factor) for x in self.weights], self.matrices)

    def times(self, dense: Data, transposed: bool) -> Data:
        """Multiply by a vector or a dense matrix, which may be on the left."""
        flip = np.transpose if transposed else np.asarray

        def turned(x: Data) -> Data:
            return x.moved(flip) if type(x) is Traced else flip(x)

        products = (
            sparse_product(x.T if transposed else x, turned(dense))
            for x in self.matrices
        )
        terms = (
            x if type(weight) is int and weight == 1 else multiply(weight, x)
            for weight, x in zip(self.weights, products, strict=True)
        )
        return turned(reduce(add, terms))


def is_sparse(value: Any) -> bool:
    """Tell whether a stand-in is a sparse matrix."""
    sparse = sys.modules.get("scipy.sparse")
    return type(value) is Combination or (
        type(value) is Object and sparse is not None and sparse.issparse(value.value)
    )


def _combination(value: Any) -> Combination:
    return value if type(value) is Combination else Combination([1], [plain(value)])


def operate(function: Callable, a: Any, b: Any) -> Any:
    """Apply an operator, of which at least one operand is sparse."""
    if Combination not in (type(a), type(b)) and Matrix not in (type(a), type(b)):
        x, y = (plain(z) if is_sparse(z) else data_of(z) for z in (a, b))
        if type(x) is not Traced and type(y) is not Traced:
            return fresh(really(function, x, y))
    sparse, other = (_combination(a), b) if is_sparse(a) else (_combination(b), a)
    if is_sparse(other) and function in (operator.add, operator.sub):
        second = _combination(other).scaled(
            multiply, 1 if function is operator.add else -1
        )
        return Combination(
            sparse.weights + second.weights, sparse.matrices + second.matrices
        )
    if isinstance(other, SCALARS):
        if function is operator.mul or (function is operator.truediv and other is b):
            return sparse.scaled(
                multiply if function is operator.mul else divide, other
            )
    elif not is_sparse(other) and type(other) is not Matrix:
        # For the older classes, `*` is the product of matrices.
        is_old = all(map(sys.modules["scipy.sparse"].isspmatrix, sparse.matrices))
        is_product = function is operator.matmul or (
            function is operator.mul and is_old
        )
        if is_product and shape_of(dense := data_of(other)):
            return fresh(sparse.times(dense, transposed=other is a))
    raise Refusal(
        "Sparse matrices are compiled only in sums, multiples and products with arrays."
    )
