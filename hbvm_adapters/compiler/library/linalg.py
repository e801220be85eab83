"""Linear algebra."""

import string
from functools import partial, reduce
from typing import Any

import numpy as np

from ..arithmetic.products import contract, matmul, tensor_product
from ..arithmetic.real import fail_where, select
from ..arithmetic.traced import (
    COMPLEX,
    FLOAT,
    Data,
    Traced,
    as_data,
    cast,
    choose,
    joined,
    shape_of,
    typed,
)
from ..arithmetic.ufuncs import divide, multiply, really, subtract, ufunc
from ..refusals import Raised, Refusal
from ..trace import current
from .reductions import arg_extreme, reduced, squared_norm
from .registry import ON_DATA, on_data, traced

numpy, linalg = partial(on_data, "numpy"), partial(on_data, "numpy.linalg")
# Each column's elimination is compiled, which takes LLVM about a second at this size.
_LARGEST_SYSTEM = 32
# LAPACK's rounding differs, so a pivot this small may be its exact zero.
_SINGULAR = 8 * np.finfo(float).eps
# `pinv` drops singular values below 1e-15 of the largest. This is well clear of that.
_LARGEST_CONDITION = 1e13


@numpy()
def _dot(a: Any, b: Any) -> Data:
    x, y = traced(a), traced(b)
    if not (x.ndim and y.ndim):
        return multiply(x, y)
    return tensor_product(x, y, [x.ndim - 1], [max(y.ndim - 2, 0)])


@numpy()
def _inner(a: Any, b: Any) -> Data:
    x, y = traced(a), traced(b)
    return tensor_product(x, y, [-1], [-1]) if x.ndim and y.ndim else multiply(x, y)


@numpy()
def _vdot(a: Any, b: Any) -> Data:
    return _dot(
        ufunc("conjugate", traced(a).moved(np.ravel)), traced(b).moved(np.ravel)
    )


@numpy()
def _vecdot(a: Any, b: Any) -> Data:
    return contract(ufunc("conjugate", traced(a)), traced(b))


@numpy()
def _kron(a: Any, b: Any) -> Data:
    x, y = traced(a), traced(b)
    left = x.moved(lambda refs: np.kron(refs, np.ones(y.shape, int)))
    return multiply(left, y.moved(lambda refs: np.kron(np.ones(x.shape, int), refs)))


@numpy()
def _trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Data:
    diagonal = traced(a).moved(lambda refs: np.diagonal(refs, offset, axis1, axis2))
    return reduced("add", diagonal, -1)


@on_data("numpy", "cross numpy.linalg.cross")
def _cross(a: Any, b: Any, *, axis: int = -1) -> Data:
    x, y = (traced(z).moved(lambda refs: np.moveaxis(refs, axis, -1)) for z in (a, b))

    def component(i: int, j: int) -> Data:
        return subtract(multiply(x[..., i], y[..., j]), multiply(x[..., j], y[..., i]))

    if (
        x.shape[-1] == y.shape[-1] == 2
        and np.lib.NumpyVersion(np.__version__) < "2.5.0"
    ):
        return component(0, 1)
    if not x.shape[-1] == y.shape[-1] == 3:
        raise Refusal("`np.cross` is compiled for vectors of three entries.")
    parts = [component(1, 2), component(2, 0), component(0, 1)]
    return joined(lambda refs: np.stack(refs, axis), parts)


def _labels(subscripts: str, ranks: list[int]) -> tuple[list[str], str]:
    """Spell out the labels of ``einsum``'s operands and of its result."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    spare = "".join(x for x in string.ascii_letters if x not in subscripts)
    terms, most = [], 0
    for term, rank in zip(inputs.split(","), ranks, strict=True):
        count = rank - len(term) + 3 if "..." in term else 0
        terms.append(term.replace("...", spare[:count][::-1]))
        most = max(most, count)
    if not arrow:
        output = "..." + "".join(
            sorted(x for x in inputs if x.isalpha() and inputs.count(x) == 1)
        )
    return terms, output.replace("...", spare[:most][::-1])


def _spread(x: Traced, labels: str, order: str) -> Traced:
    """Give an operand one axis for each label in `order`."""
    own = "".join(label for label in order if label in labels)
    index = tuple(slice(None) if label in labels else None for label in order)
    return x.moved(lambda refs: np.einsum(f"{labels}->{own}", refs)[index])


def _summed(factors: list[Traced], kept: int) -> Traced:
    """Sum a product over all but its first axes."""
    shape = np.broadcast_shapes(*(x.shape for x in factors))

    def flattened(refs: np.ndarray) -> np.ndarray:
        return np.broadcast_to(refs, shape).reshape(*shape[:kept], -1)

    return contract(*(x.moved(flattened) for x in factors))


@numpy()
def _einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Data:
    if type(subscripts) is not str:
        raise Refusal("`np.einsum` is compiled for subscripts in a string.")
    factors = [traced(x) for x in operands]
    terms, output = _labels(subscripts, [x.ndim for x in factors])
    result, labels = factors[0], terms[0]
    for i in range(1, max(len(factors), 2)):
        pair = [
            (result, labels),
            *zip(factors[i : i + 1], terms[i : i + 1], strict=True),
        ]
        present = "".join(dict.fromkeys("".join(term for _, term in pair)))
        labels = "".join(x for x in present if x in output + "".join(terms[i + 1 :]))
        order = labels + "".join(x for x in present if x not in labels)
        result = _summed([_spread(x, term, order) for x, term in pair], len(labels))
    return _spread(result, labels, output)


@linalg()
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Data:
    a = traced(x)
    a = a if a.dtype.kind in "fc" else cast(a, FLOAT)
    is_vector = (a.ndim if axis is None else np.size(axis)) == 1
    if ord is None or (ord == 2 and is_vector) or (ord == "fro" and not is_vector):
        return ufunc("sqrt", squared_norm(a, axis, keepdims))
    if not is_vector or not ord:
        raise Refusal("Of the norms of matrices, only Frobenius's is compiled.")
    sizes = ufunc("absolute", cast(a, a.dtype))
    if abs(ord) == np.inf:
        return reduced(
            "maximum" if ord > 0 else "minimum", sizes, axis, keepdims=keepdims
        )
    return ufunc(
        "power",
        reduced("add", ufunc("power", sizes, ord), axis, keepdims=keepdims),
        1 / ord,
    )


@on_data("scipy.linalg", "norm")
def _checked_norm(a: Any, *args: Any, **options: Any) -> Data:
    _check_finite(a)
    return _norm(a, *args, **options)


def _check_finite(*arrays: Any) -> None:
    for array in arrays:
        fail_where(~ufunc("isfinite", traced(array)).re)


def _size(x: Traced) -> Any:
    return abs(x.re) if x.im is None else abs(x.re) + abs(x.im)


def _square(a: Any) -> Traced:
    matrix = traced(a)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise Raised(np.linalg.LinAlgError, "the matrix is not square")
    if matrix.shape[-1] > _LARGEST_SYSTEM or matrix.dtype.char in "fF":
        raise Refusal(
            "A matrix that depends on the state is factored only in double precision, "
            f"and up to size {_LARGEST_SYSTEM}."
        )
    return cast(matrix, COMPLEX if matrix.dtype.kind == "c" else FLOAT)


def _eliminated(matrix: Traced) -> tuple[list[Traced], Data]:
    """Eliminate with partial pivoting.

    Return each row from its diagonal on, and the sign of the permutation.
    """
    rows, rest = [], matrix
    sign: Data = 1.0
    while (count := rest.shape[-2]) > 1:
        best = arg_extreme("greater", typed(_size(rest[..., 0])), -1)
        is_best = ufunc("equal", best[..., None, None], np.arange(count)[:, None])
        row = reduced("add", choose(is_best.re, rest, 0.0, rest.dtype), -2)
        rest = choose(
            is_best[..., 1:, :].re, rest[..., :1, :], rest[..., 1:, :], rest.dtype
        )
        sign = multiply(sign, typed(select(best.re > 0, -1, 1)))
        pivot = row[..., None, :1]
        ratios = divide(
            rest[..., :1], choose(_size(pivot).equals(0), 1.0, pivot, pivot.dtype)
        )
        rest = subtract(rest[..., 1:], multiply(ratios, row[..., None, 1:]))
        rows.append(row)
    return [*rows, rest[..., 0, :]], sign


@linalg()
def _solve(a: Any, b: Any) -> Data:
    a, b = as_data(a), as_data(b)
    if type(a) is not Traced and np.ndim(a) == 2:
        return matmul(really(np.linalg.inv, a), b)
    if len(shape_of(b)) == 1:
        return _solve(a, b[:, None])[..., 0]
    matrix = _square(a)
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])

    def side_by_side(parts: list) -> np.ndarray:
        return np.concatenate(
            [np.broadcast_to(x, batch + x.shape[-2:]) for x in parts], -1
        )

    rows, _ = _eliminated(joined(side_by_side, [matrix, b]))
    scales = reduced("add", typed(_size(matrix)), -2)
    pivots = joined(partial(np.stack, axis=-1), [row[..., 0] for row in rows])
    fail_where(_size(pivots) <= _SINGULAR * scales.re)
    known = divide(rows[-1][..., None, 1:], rows[-1][..., None, :1])
    for count, row in enumerate(reversed(rows[:-1]), 1):
        rest = subtract(
            row[..., None, count + 1 :], matmul(row[..., None, 1 : count + 1], known)
        )
        unknown = divide(rest, row[..., None, :1])
        known = joined(partial(np.concatenate, axis=-2), [unknown, known])
    return known


@linalg()
def _inv(a: Any) -> Data:
    return _solve(a, np.eye(_square(a).shape[-1]))


@linalg()
def _pinv(a: Any) -> Data:
    """Invert a square matrix, and leave to Python one whose rank is in doubt."""
    matrix = traced(a)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise Refusal("`pinv` is compiled only for square matrices.")
    inverse = _inv(matrix)
    fail_where(~(multiply(_norm(matrix), _norm(inverse)).re < _LARGEST_CONDITION))
    return inverse


@linalg()
def _det(a: Any) -> Data:
    rows, sign = _eliminated(_square(a))
    return reduce(multiply, (row[..., 0] for row in rows), sign)


@linalg()
def _multi_dot(arrays: Any) -> Data:
    return reduce(matmul, map(as_data, arrays))


def _checked(
    function: Any, *arrays: Any, check_finite: bool = True, assume_a: str = "gen"
) -> Data:
    if assume_a not in ("gen", "general"):
        current().approximate("It solves with a matrix of a stated structure.")
    _check_finite(*arrays * check_finite)
    return function(*arrays)


for _function in (_solve, _inv, _det):
    ON_DATA[f"scipy.linalg.{_function.__name__[1:]}"] = partial(_checked, _function)
