"""Making and converting arrays, and their methods."""

import contextlib
import itertools
import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..arithmetic.real import Real
from ..arithmetic.traced import (
    COMPLEX,
    FLOAT,
    Data,
    Traced,
    cast,
    joined,
    lift,
    shape_of,
)
from ..arithmetic.ufuncs import add, divide, multiply, really, subtract
from ..objects.indexing import get_item, set_item
from ..objects.iteration import Stream, items_of, stream
from ..objects.operators import store
from ..objects.values import (
    CONSTANTS,
    END,
    Array,
    Dict,
    Function,
    Instance,
    List,
    Matrix,
    Object,
    Partial,
    class_of,
    data_of,
    describe,
    fresh,
    objects,
    plain,
)
from ..refusals import Raised, Refusal, gap
from ..trace import call, current
from .registry import ON_VALUES, on_data, on_values

numpy = partial(on_values, "numpy")


def as_array(value: Any) -> Array:
    """Convert as ``np.asarray`` does."""
    if isinstance(value, Array | Matrix):
        return value.array if isinstance(value, Matrix) else value
    if _holds_objects(value):
        return _of_objects(value)
    return Array.of(data_of(value))


def _dtype(value: Any) -> np.dtype:
    return really(np.dtype, plain(value))


def _of_objects(value: Any) -> Array:
    """Return a new array of objects, with an axis for each depth of even sequences."""
    shape: tuple[int, ...] = ()
    items = [value]
    while items and all(
        isinstance(x, List | tuple) or (type(x) is Array and x.where.ndim)
        for x in items
    ):
        rows = list(map(items_of, items))
        if len(set(map(len, rows))) > 1:
            break
        shape, items = (*shape, len(rows[0])), [x for row in rows for x in row]
    return Array.of(objects(items, shape))


def _holds_objects(value: Any) -> bool:
    if isinstance(value, List | tuple):
        return any(map(_holds_objects, items_of(value)))
    if type(value) is Array:
        return value.dtype.kind == "O"
    if isinstance(value, Object | Instance):
        hooks = ("__array__", "__len__", "__float__")
        return not any(hasattr(class_of(value), name) for name in hooks)
    return value is None or isinstance(value, Function | Partial | Dict)


@numpy("array")
def _array(
    object: Any, dtype: Any = None, *, copy: Any = True, order: Any = None,
    subok: bool = False, ndmin: int = 0, like: Any = None,
) -> Any:  # fmt: skip
    is_array = isinstance(object, Array | Matrix)
    if (
        is_array
        and not copy
        and (dtype is None or _dtype(dtype) == as_array(object).dtype)
    ):
        array = as_array(object)
    elif _holds_objects(object) if dtype is None else _dtype(dtype).kind == "O":
        array = _of_objects(object)
    else:
        data = data_of(object)
        array = Array.of(data if dtype is None else cast(data, _dtype(dtype)))
    if (extra := ndmin - array.where.ndim) > 0:
        array = array.view(array.where[(None,) * extra])
    array = _ordered(array, order)
    return Matrix(array) if subok and type(object) is Matrix else array


def _ordered(array: Array, order: Any) -> Array:
    """Return an array, or a copy of it, whose memory is in this order."""
    if order == "F" and not array.where.flags.f_contiguous:
        turned = Array.of(array.read(array.where.T))
        return turned.view(turned.where.T)
    is_fit = order != "C" or array.where.flags.c_contiguous
    return array if is_fit else Array.of(array.read())


ON_VALUES["numpy.asarray"] = partial(_array, copy=None)
ON_VALUES["numpy.asanyarray"] = partial(_array, copy=None, subok=True)
ON_VALUES["numpy.ascontiguousarray"] = partial(_array, copy=None, order="C", ndmin=1)
ON_VALUES["numpy.copy"] = _array


@numpy()
def _fromiter(iter: Any, dtype: Any, count: int = -1) -> Array:
    items = items_of(iter if count < 0 else call(itertools.islice, iter, count))
    if len(items) < count:
        raise Raised(ValueError, "iterator too short")
    return _array(tuple(items), dtype)


@numpy()
def _matrix(data: Any, dtype: Any = None) -> Matrix:
    if type(data) is str:
        return fresh(really(np.matrix, data, dtype))
    return Matrix(_array(data, dtype, ndmin=2))


@numpy()
def _asmatrix(data: Any, dtype: Any = None) -> Matrix:
    return Matrix(_array(data, dtype, copy=None, ndmin=2))


@numpy()
def _full(
    shape: Any, fill_value: Any, dtype: Any = None, order: str = "C", like: Any = None
) -> Array:
    shape = really(np.empty, plain(shape), bool).shape
    if _holds_objects(fill_value) if dtype is None else _dtype(dtype).kind == "O":
        return Array.of(objects([fill_value] * math.prod(shape), shape))
    return _array(call(np.broadcast_to, fill_value, shape), dtype, order=order)


def _filled(
    value: int, shape: Any, dtype: Any = None, order: str = "C", *, like: Any = None
) -> Array:
    return _full(shape, value, FLOAT if dtype is None else dtype, order)


@numpy()
def _full_like(
    a: Any,
    fill_value: Any,
    dtype: Any = None,
    order: str = "K",
    subok: bool = True,
    shape: Any = None,
) -> Any:
    like = as_array(a)
    shape = like.where.shape if shape is None else shape
    array = _full(shape, fill_value, like.dtype if dtype is None else dtype, order)
    return Matrix(array) if subok and type(a) is Matrix else array


for _name, _value in (("zeros", 0), ("ones", 1), ("empty", 0)):
    ON_VALUES[f"numpy.{_name}"] = partial(_filled, _value)
    ON_VALUES[f"numpy.{_name}_like"] = partial(_full_like, fill_value=_value)


ON_VALUES["numpy.ndarray"] = lambda shape, dtype=None: _filled(0, shape, dtype)
ON_VALUES["numpy.ndindex"] = lambda *shape: stream(tuple(np.ndindex(*plain(shape))))


@numpy()
def _ndenumerate(arr: Any) -> Stream:
    array = as_array(arr)
    indices = stream(tuple(np.ndindex(array.where.shape)))
    return Stream(
        lambda _: END if (i := indices.next()) is END else (i, get_item(array, i))
    )


def _scalar_type(kind: type, value: Any = 0) -> Any:
    if isinstance(value, CONSTANTS):
        return really(kind, value)
    return fresh(cast(data_of(value), np.dtype(kind)))


for _kind in {np.dtype(char).type for char in "?bhilqBHILQfdFD"}:
    ON_VALUES[f"numpy.{_kind.__name__}"] = partial(_scalar_type, _kind)


@on_data("numpy")
def _linspace(start: Data, stop: Data, num: int = 50, endpoint: bool = True) -> Data:
    if shape_of(start) or shape_of(stop) or type(num) is Traced or num < 2:
        raise Refusal("`np.linspace` is compiled only between two numbers.")
    step = divide(subtract(stop, start), float(num - endpoint))
    points = add(multiply(np.arange(float(num)), step), start)
    return joined(np.hstack, [points[:-1], stop]) if endpoint else points


def _query(function: Callable, *args: Any) -> Any:
    """Answer a question that needs only shapes and types."""

    def dummy(value: Any) -> Any:
        if not isinstance(value, Traced | Array | Matrix | List | tuple):
            return plain(value)
        array = as_array(value)
        return np.broadcast_to(np.zeros((), array.dtype), array.where.shape)

    return really(function, *map(dummy, args))


for _name in ("shape", "ndim", "size", "result_type"):
    ON_VALUES[f"numpy.{_name}"] = partial(_query, getattr(np, _name))


@numpy()
def _broadcast(*arrays: Any) -> Any:
    shape = really(np.broadcast_shapes, *(as_array(x).where.shape for x in arrays))
    return call(SimpleNamespace, shape=shape, ndim=len(shape), size=math.prod(shape))


@numpy()
def _errstate(**settings: Any) -> Any:
    if not {"ignore", "warn", None} >= {*settings.values()}:
        current().effect("It sets how NumPy treats errors.")
    return call(contextlib.nullcontext)


def _part(name: str, val: Any) -> Any:
    if isinstance(val, CONSTANTS):
        return getattr(val, name)
    source = val if type(val) is Traced else as_array(val)
    if source.dtype.kind != "c" and name == "real":
        return Matrix(source) if type(val) is Matrix else source  # type: ignore[arg-type]
    data = data_of(source)
    if type(data) is not Traced:
        part = getattr(data, name)
    else:
        zero = Real(0 * data.re.ref)
        refs = data.re if name == "real" else zero if data.im is None else data.im
        dtype = np.zeros((), data.dtype).real.dtype
        part = Traced(refs, None, FLOAT if dtype == FLOAT else dtype, data.python)
    if isinstance(source, Traced):
        return part
    array = Array.of(part)
    array.buffer.may_be(source.buffer)
    return Matrix(array) if type(val) is Matrix else array


ON_VALUES["numpy.real"], ON_VALUES["numpy.imag"] = (
    partial(_part, x) for x in ("real", "imag")
)


@numpy()
def _copyto(dst: Array, src: Any, where: Any = True) -> None:
    store(dst, data_of(src if where is True else call(np.where, where, src, dst)))


@on_values("numpy", "astype")
def _astype(array: Any, dtype: Any, *, copy: bool = True) -> Any:
    if type(array) is not Array:
        return cast(array, _dtype(dtype))
    return _array(array, dtype, copy=copy or None)


def _python_numbers(data: Data) -> Any:
    if isinstance(data, np.ndarray | np.generic) and data.dtype.kind != "O":
        return fresh(data.tolist())
    if shape_of(data):
        return List(list(map(_python_numbers, data)))
    return data.as_python() if type(data) is Traced else data


def _item(array: Array, *index: Any) -> Any:
    if not index and array.where.size != 1:
        raise Raised(ValueError, "can only convert an array of size 1")
    source = array if len(index) > 1 else array.view(array.where.ravel())
    return _python_numbers(get_item(source, index or 0))


def _packed(args: tuple) -> Any:
    """Read a shape that is given whole or entry by entry."""
    return args[0] if len(args) == 1 else args


def _flatten(array: Array, order: str = "C") -> Array:
    return Array.of(call(np.ravel, array, order).read())


def _conjugate(value: Any) -> Any:
    if as_array(value).dtype.kind != "c":
        return value
    result = call(np.conjugate, value)
    python = getattr(value, "python", type(value) is complex)
    if not python:
        return result
    return result.as_python() if type(result) is Traced else complex(result)


def _reinterpreted(array: Array, dtype: Any = None) -> Array:
    """View pairs of doubles as complex numbers, or the other way round."""
    target = array.dtype if dtype is None else _dtype(dtype)
    if target == array.dtype:
        return array.view(array.where)
    data = lift(array.read())
    if {target, array.dtype} != {FLOAT, COMPLEX}:
        raise Refusal("`view` is compiled only between float64 and complex128.")
    if data.im is None:
        data = Traced(data[..., ::2].re, data[..., 1::2].re, COMPLEX)
    else:
        pairs = np.stack([data.re.ref, data.im.ref], -1)
        data = Traced(Real(pairs.reshape(*data.shape[:-1], -1)))
    if data.size * target.itemsize != array.where.size * array.dtype.itemsize:
        raise Raised(ValueError, "the last axis cannot be viewed as this type")
    result = Array.of(data)
    result.buffer.may_be(array.buffer)
    return result


_METHODS: dict[str, Callable] = {
    "astype": _astype,
    "view": _reinterpreted,
    "copy": lambda a, order="C": _array(a, order=order) if type(a) is Array else a,
    "conj": _conjugate,
    "conjugate": _conjugate,
    "flatten": lambda a, *args, **options: _flatten(as_array(a), *args, **options),
    "fill": lambda a, value: set_item(a, ..., value),
    "item": lambda a, *index: _item(as_array(a), *index),
    "tolist": lambda a: _python_numbers(as_array(a).read()),
    "reshape": lambda a, *shape, **options: call(
        np.reshape, a, _packed(shape), **options
    ),
    "transpose": lambda a, *axes: call(
        np.transpose, a, _packed(axes) if axes else None
    ),
    "sort": lambda a, *args, **options: set_item(
        a, ..., call(np.sort, a, *args, **options)
    ),
    "clip": lambda a, min=None, max=None, **options: call(
        np.clip, a, min, max, **options
    ),
}
_LIKE_FUNCTIONS = [
    "all", "any", "argmax", "argmin", "cumprod", "cumsum", "diagonal", "dot",
    "max", "mean", "min", "nonzero", "prod", "ravel", "repeat", "round", "searchsorted",
    "squeeze", "std", "sum", "swapaxes", "take", "trace", "var",
]  # fmt: skip


def call_method(owner: Any, name: str, args: tuple, options: dict) -> Any:
    """Call a method of an array or of a number."""
    if name in _METHODS:
        return _METHODS[name](owner, *args, **options)
    if name in _LIKE_FUNCTIONS:
        return call(getattr(np, name), owner, *args, **options)
    raise gap(f"The method `{name}` of {describe(owner)} is not compiled.")
