"""Sums, extremes, differences and the like along the axes of arrays."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arithmetic.products import contract
from ..arithmetic.real import fail_where
from ..arithmetic.traced import (
    BOOL,
    FLOAT,
    INT,
    Data,
    Traced,
    as_data,
    cast,
    choose,
    joined,
)
from ..arithmetic.ufuncs import add, divide, subtract, ufunc
from ..graph.nodes import LARGEST_UNROLLED
from ..objects.indexing import get_item
from ..objects.values import Matrix, Selection
from ..refusals import Refusal
from ..trace import call
from . import pure
from .registry import ON_DATA, ON_VALUES, on_data, traced

_REDUCTIONS = {
    "sum": "add",
    "prod": "multiply",
    "any": "logical_or",
    "all": "logical_and",
}
_REDUCTIONS |= {
    "max": "maximum",
    "amax": "maximum",
    "min": "minimum",
    "amin": "minimum",
}
_NEUTRAL = {"add": 0, "multiply": 1, "logical_or": False, "logical_and": True}
_NEUTRAL_EXTREMES = {"maximum": -np.inf, "minimum": np.inf}
# Sorting n numbers takes n rounds of n/2 comparisons.
_LONGEST_SORT = 64


def _last(a: Traced, axis: Any) -> tuple[Traced, tuple[int, ...]]:
    """Gather some axes into a last one; also return the shape with 1 in their place."""
    axes = range(a.ndim) if axis is None else np.arange(a.ndim)[np.ravel(axis)].tolist()
    kept = [i for i in range(a.ndim) if i not in axes]
    shape = (*(a.shape[i] for i in kept), math.prod(a.shape[i] for i in axes))
    rows = a.moved(lambda refs: refs.transpose([*kept, *axes]).reshape(shape))
    return rows, tuple(1 if i in axes else n for i, n in enumerate(a.shape))


def _concatenate(parts: list, axis: int = -1) -> Traced:
    return joined(lambda refs: np.concatenate(refs, axis), parts)


def _widened(name: str, a: Traced) -> Traced:
    if name.startswith("logical"):
        return cast(a, BOOL)
    return cast(a, INT) if name in ("add", "multiply") and a.dtype.kind in "bi" else a


def reduced(
    name: str, a: Any, axis: Any = None, *, keepdims: bool = False, dtype: Any = None
) -> Traced:
    """Reduce with the ufunc of this name."""
    if name not in (*_REDUCTIONS.values(), "fmax", "fmin", "hypot"):
        raise Refusal(f"`np.{name}.reduce` is not compiled.")
    source = (
        _widened(name, traced(a)) if dtype is None else cast(traced(a), np.dtype(dtype))
    )
    rows, shape = _last(source, axis)
    if name == "add":
        result = contract(rows)
    elif not rows.shape[-1]:
        raise Refusal("Only a sum is compiled over no entries.")
    else:
        while (length := rows.shape[-1]) > 1:
            half = length // 2
            pairs = ufunc(name, rows[..., :half], rows[..., half : 2 * half])
            rows = _concatenate([pairs, rows[..., 2 * half :]])
        result = rows[..., 0]
    return result.moved(lambda refs: refs.reshape(shape)) if keepdims else result


def accumulated(name: str, a: Any, axis: int | None = None) -> Traced:
    """Accumulate with the ufunc of this name."""
    if name not in _REDUCTIONS.values():
        raise Refusal(f"`np.{name}.accumulate` is not compiled.")
    source = _widened(name, traced(a))
    rows = source.moved(np.ravel if axis is None else lambda r: np.moveaxis(r, axis, 0))
    length, shift = rows.shape[0], 1
    if length <= 4 * LARGEST_UNROLLED:
        totals = [rows[0]]
        for i in range(1, length):
            totals.append(ufunc(name, totals[-1], rows[i]))
        rows, shift = as_data(totals), length
    while (
        shift < length
    ):  # Hillis and Steele's scan: few loops, in place of a long chain
        rows = _concatenate([rows[:shift], ufunc(name, rows[:-shift], rows[shift:])], 0)
        shift *= 2
    return rows.moved(lambda refs: np.moveaxis(refs, 0, axis or 0))


@on_data("numpy")
def mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Data:
    """Average along axes."""
    source = traced(a)
    total = reduced("add", source, axis, keepdims=keepdims)
    return divide(total, source.size // total.size)


@on_data("numpy")
def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Data:
    source = traced(a)
    total = squared_norm(
        subtract(source, mean(source, axis, keepdims=True)), axis, keepdims
    )
    return divide(total, source.size // total.size - ddof)


def squared_norm(a: Traced, axis: Any, keepdims: bool) -> Traced:
    """Sum the squares of the moduli along axes."""
    rows, shape = _last(a, axis)
    dtype = np.dtype(np.float32) if a.dtype.char in "fF" else FLOAT
    total, *rest = (contract(*[Traced(part, None, dtype)] * 2) for part in rows.parts)
    total = add(total, *rest) if rest else total
    return total.moved(lambda refs: refs.reshape(shape)) if keepdims else total


def arg_extreme(beats: str, a: Any, axis: int | None = None) -> Traced:
    """Find the first extreme, or the first NaN, in a tournament of neighbours."""
    values = _last(traced(a), axis)[0]
    places = traced(np.broadcast_to(np.arange(values.shape[-1]), values.shape))
    while (length := values.shape[-1]) > 1:
        even, odd, rest = (
            slice(0, length - 1, 2),
            slice(1, None, 2),
            slice(length // 2 * 2, None),
        )
        x, y = values[..., even], values[..., odd]
        later = (ufunc(beats, y, x).re | y.re.is_nan()) & ~x.re.is_nan()
        values, places = (
            _concatenate(
                [choose(later, z[..., odd], z[..., even], z.dtype), z[..., rest]]
            )
            for z in (values, places)
        )
    return places[..., 0]


@on_data("numpy")
def _sort(a: Any, axis: int = -1) -> Traced:
    rows = traced(a).moved(lambda refs: np.moveaxis(refs, axis, 0).copy())
    length = rows.shape[0]
    if length > _LONGEST_SORT or rows.im is not None:
        raise Refusal("Sorting is compiled only for a few real numbers.")
    for turn in range(length):
        low, high = slice(turn % 2, length - 1, 2), slice(turn % 2 + 1, length, 2)
        x, y = rows[low].moved(np.copy), rows[high].moved(np.copy)
        rows.re.ref[low] = ufunc("fmin", x, y).re.ref  # so NaN goes last
        rows.re.ref[high] = ufunc("maximum", x, y).re.ref
    return rows.moved(lambda refs: np.moveaxis(refs, 0, axis))


@on_data("numpy")
def _median(a: Any, axis: Any = None) -> Data:
    rows = _sort(_last(traced(a), axis)[0])
    length, largest = rows.shape[-1], rows[..., -1]
    middle = mean(rows[..., (length - 1) // 2 : length // 2 + 1], -1)
    return choose(largest.re.is_nan(), largest, middle, middle.dtype)


@on_data("scipy.special")
def _softmax(x: Any, axis: Any = None) -> Data:
    powers = ufunc(
        "exp", subtract(traced(x), reduced("maximum", x, axis, keepdims=True))
    )
    return divide(powers, reduced("add", powers, axis, keepdims=True))


def _sliding(is_convolution: bool, a: Any, v: Any, mode: str | None = None) -> Traced:
    signal, kernel = traced(a), traced(v)
    if (
        signal.ndim != 1
        or kernel.ndim != 1
        or not (is_convolution or signal.size >= kernel.size)
    ):
        raise Refusal("This is compiled for a vector and a shorter one.")
    if not is_convolution:
        kernel = ufunc("conjugate", kernel[::-1])
    elif kernel.size > signal.size:
        signal, kernel = kernel, signal
    n, m = signal.size, kernel.size
    modes = {
        "full": (0, n + m - 1),
        "same": ((m - 1) // 2, n),
        "valid": (m - 1, n - m + 1),
    }
    start, length = modes[mode or ("full" if is_convolution else "valid")]
    places = start + np.arange(length)[:, None] - np.arange(m)
    inside = (places >= 0) & (places < n)
    windows = signal.moved(lambda refs: np.where(inside, refs[places % n], 0))
    return contract(windows, kernel.moved(lambda refs: np.where(inside, refs, 0)))


def _of_selection(name: str, selection: Selection) -> Data:
    data, mask = traced(selection.get()), selection.mask
    if selection.positions and name in _NEUTRAL_EXTREMES:
        return get_item(selection, 0 if name == "minimum" else -1)
    if data.dtype.kind in "iu":
        raise Refusal("This is compiled only for floats under a traced mask.")
    if name == "mean":
        return divide(_of_selection("add", selection), reduced("add", mask))
    if name in _NEUTRAL_EXTREMES:
        fail_where(~reduced("logical_or", mask).re)
    data = _widened(name, data)
    neutral = (_NEUTRAL | _NEUTRAL_EXTREMES)[name]
    return reduced(name, choose(mask.re, data, neutral, data.dtype))


def _reduction(
    function: Callable, name: str, a: Any, *args: Any, **options: Any
) -> Any:
    if type(a) is tuple and len(a) == 1 and type(a[0]) is Selection:
        a = a[0]  # as from `np.where`
    if type(a) is Selection and not (args or options):
        return _of_selection(name, a)
    if type(a) is Matrix and not (args or options):
        a = a.array
    formula = mean if name == "mean" else partial(reduced, name)
    return pure.apply(function, formula, (a, *args), options)


for _name, _ufunc in (_REDUCTIONS | {"mean": "mean"}).items():
    ON_VALUES[f"numpy.{_name}"] = partial(_reduction, getattr(np, _name), _ufunc)

_TRAPEZOID = getattr(np, "trapezoid", None) or np.trapz  # type: ignore[attr-defined]  # noqa: NPY201
ON_VALUES["scipy.integrate.trapezoid"] = partial(call, _TRAPEZOID)
ON_DATA.update(
    {
        "numpy.cumsum": partial(accumulated, "add"),
        "numpy.cumprod": partial(accumulated, "multiply"),
        "numpy.argmax": partial(arg_extreme, "greater"),
        "numpy.argmin": partial(arg_extreme, "less"),
        "numpy.nanmax": partial(reduced, "fmax"),
        "numpy.nanmin": partial(reduced, "fmin"),
        "numpy.convolve": partial(_sliding, True),
        "numpy.correlate": partial(_sliding, False),
        "numpy.std": lambda *args, **options: ufunc("sqrt", _var(*args, **options)),
        "numpy.count_nonzero": lambda a, axis=None: reduced(
            "add", cast(traced(a), BOOL), axis
        ),
        "numpy.ptp": lambda a, **options: subtract(
            *(reduced(x, a, **options) for x in _NEUTRAL_EXTREMES)
        ),
    }
)
