"""Methods of the objects of NumPy and SciPy, other than arrays."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..environment.names import package_of
from ..objects.iteration import entries_of, items_of
from ..objects.operators import as_matrix, binary
from ..objects.sparse import is_sparse
from ..objects.values import (
    Array,
    List,
    Matrix,
    Method,
    Object,
    data_of,
    describe,
    plain,
)
from ..refusals import Refusal, gap, randomness
from ..trace import call, current
from . import pure, splines
from .registry import bound

_SPARSE_METHODS = {"toarray", "todense", "tocsr", "tocsc", "tocoo", "transpose", "sum"}
_SPARSE_METHODS |= {"diagonal", "conj", "conjugate", "copy", "multiply", "astype"}
_CURVE_METHODS = {
    "__call__", "ev", "derivative", "antiderivative", "integrate", "deriv",
}  # fmt: skip
_CURVE_METHODS |= {"integ", "integral"}
_CURVES = ("scipy.interpolate", "numpy.polynomial")
# Given a matrix, these return one, of the same entries as for an array.
_KEEP_MATRICES = {"numpy.dot", "numpy.linalg.inv", "numpy.linalg.solve"}
_KEEP_MATRICES |= {"numpy.vstack", "numpy.hstack", "numpy.concatenate"}


def call_method(owner: Object, name: str, args: tuple, options: dict) -> Any:
    """Call a method of a sparse matrix, an interpolant or a polynomial."""
    kind = type(owner.value)
    if is_sparse(owner) and name == "dot":
        return binary(operator.matmul, owner, *args)
    if kind.__name__ == "OdeSolution" and name == "__call__":
        return _solution(owner, *args)
    if name == "rvs":
        raise randomness()
    if kind.__name__ == "norm_gen" and name in ("pdf", "cdf"):
        return pure.apply(
            getattr(owner.value, name), partial(splines.normal, name), args, options
        )
    if kind.__name__ == "rv_continuous_frozen" and name in ("pdf", "cdf"):
        return _frozen(owner, name, args, options)
    is_curve = kind is np.poly1d or kind.__module__.startswith(_CURVES)
    if not (
        name in _SPARSE_METHODS
        if is_sparse(owner)
        else is_curve and name in _CURVE_METHODS
    ):
        reason = f"The method `{name}` of {describe(owner)} is not compiled."
        raise gap(reason, kind.__module__.startswith("scipy.stats"))
    value = plain(owner)
    (_, *given), options = bound(getattr(kind, name), (owner, *args), options)
    args = tuple(given)
    return pure.apply(getattr(value, name), splines.formula(value, name), args, options)


def _frozen(owner: Object, name: str, args: tuple, options: dict) -> Any:
    """Call a method of a distribution whose parameters are given."""
    outside = current().outside
    family, given, named = (
        outside.get("attribute", owner.value, x) for x in ("dist", "args", "kwds")
    )
    return call(
        Method(family, name), *args, *given, **options, **entries_of(named) or {}
    )


def _solution(owner: Object, t: Any) -> Any:
    """Call the dense output of an earlier solve, whose many steps are not watched."""
    trace = current()
    trace.is_repeatable = False
    steps = trace.outside.log.read("attribute", owner.value, "interpolants")
    trace.outside.log.read("length", steps)
    if not all(package_of(step) in ("scipy", "hbvm_adapters") for step in steps):
        raise Refusal("The dense output of this solver is not compiled.")
    return pure.apply(owner.value, partial(splines.solution, owner.value), (t,), {})


def has_matrix(args: tuple) -> bool:
    """Tell whether there is an ``np.matrix`` among the arguments, or in the first."""
    inner = items_of(args[0]) if args and type(args[0]) in (tuple, List) else ()
    return Matrix in map(type, (*args, *inner))


def _without_matrices(value: Any) -> Any:
    if type(value) in (tuple, List):
        return tuple(map(_without_matrices, items_of(value)))
    return value.array if type(value) is Matrix else value


def on_matrices(function: Callable, name: str, args: tuple, options: dict) -> Any:
    """Call a function of NumPy's that is given an ``np.matrix``."""
    arrays = [_without_matrices(x) for x in args]
    if name in ("numpy.linalg.norm", "numpy.linalg.det"):
        return call(function, *arrays, **options)
    if name not in _KEEP_MATRICES or (
        name.endswith("solve") and type(args[1]) is not Matrix
    ):
        raise Refusal(f"`{name}` is not compiled for an `np.matrix`. Use arrays.")
    return as_matrix(data_of(call(function, *arrays, **options)))


def call_matrix_method(matrix: Matrix, name: str, args: tuple, options: dict) -> Any:
    """Call a method of an ``np.matrix``."""
    if name == "dot":
        return on_matrices(np.dot, "numpy.dot", (matrix, *args), options)
    keeps = ("transpose", "reshape", "ravel", "flatten", "copy", "conj", "conjugate")
    if not (
        name in (*keeps, "tolist", "item") or (name == "sum" and not (args or options))
    ):
        raise Refusal(f"`{name}` is not compiled for an `np.matrix`. Use arrays.")
    result = call(Method(matrix.array, name), *args, **options)
    if type(result) is not Array:
        return result
    return Matrix(result.view(np.atleast_2d(result.where)))
