"""Making and converting arrays, and their methods."""

import contextlib
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arithmetic.real import Real
from ..arithmetic.traced import (
    COMPLEX,
    FLOAT,
    PYTHON_TYPES,
    Data,
    Traced,
    cast,
    dtype_of,
    lift,
    shape_of,
)
from ..arithmetic.ufuncs import add, divide, multiply, really, subtract
from ..bytecode.branches import call, current
from ..bytecode.indexing import get_item, set_item
from ..bytecode.iteration import Stream, items_of, stream
from ..bytecode.operators import store
from ..bytecode.values import (
    CONSTANTS,
    END,
    SCALARS,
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
from .builtin import by_type
from .registry import ON_DATA, ON_VALUES, on_data, on_values

numpy = partial(on_values, "numpy")


def as_array(value: Any) -> Array:
    """Convert as ``np.asarray`` does."""
    if isinstance(value, Array | Matrix):
        return value.array if isinstance(value, Matrix) else value
    if _holds_objects(value):
        return _of_objects(value)
    return Array.of(data_of(value), ordered=isinstance(value, SCALARS))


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


def _is_vague(array: Array) -> bool:
    return getattr(array.buffer.get(), "vague", False)


@numpy("array")
def _array(
    object: Any,
    dtype: Any = None,
    *,
    copy: bool | None = True,
    order: str | None = None,
    ndmin: int = 0,
    like: Any = None,
) -> Array:
    if order not in (None, "C", "K") and len(shape_of(data_of(object))) > 1:
        raise Refusal("Only arrays in C order are compiled.")
    is_array = isinstance(object, Array | Matrix)
    if (
        is_array
        and not copy
        and (dtype is None or _dtype(dtype) == as_array(object).dtype)
    ):
        array = source = as_array(object)
        if order == "C" or (dtype is not None and _is_vague(source)):
            array = Array.of(cast(source.read(), source.dtype), True)
            array.buffer.may_be(source.buffer)
    elif _holds_objects(object) if dtype is None else _dtype(dtype).kind == "O":
        array = _of_objects(object)
    else:
        data = data_of(object)
        if dtype is not None:
            data = cast(data, _dtype(dtype))
        array = Array.of(data, ordered=not is_array or order == "C")
    extra = ndmin - array.where.ndim
    return array.view(array.where[(None,) * extra]) if extra > 0 else array


@numpy("asarray")
def _asarray(a: Any, dtype: Any = None, order: Any = None, **options: Any) -> Array:
    return _array(a, dtype, order=order, copy=options.pop("copy", None), **options)


@numpy()
def _asanyarray(a: Any, dtype: Any = None) -> Any:
    return Matrix(_asarray(a, dtype)) if type(a) is Matrix else _asarray(a, dtype)


@numpy()
def _ascontiguousarray(a: Any, dtype: Any = None) -> Array:
    return _array(a, dtype, copy=None, order="C", ndmin=1)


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


@numpy("copy")
def _copy(a: Any) -> Array:
    return _array(a)


@numpy()
def _full(
    shape: Any,
    fill_value: Any,
    dtype: Any = None,
    order: str = "C",
    *,
    like: Any = None,
) -> Array:
    if order != "C":
        array = _full(
            shape, 0, dtype_of(data_of(fill_value)) if dtype is None else dtype
        )
        array = array.view(array.where.reshape(array.where.shape[::-1]).T)
        set_item(array, ..., fill_value)
        return array
    if _holds_objects(fill_value) if dtype is None else _dtype(dtype).kind == "O":
        size = really(np.empty, plain(shape), bool)
        return Array.of(objects([fill_value] * size.size, size.shape))
    data = data_of(fill_value)
    data = data if dtype is None else cast(data, _dtype(dtype))
    if type(data) is not Traced:
        return Array.of(really(np.full, plain(shape), data), ordered=True)
    return Array.of(data.moved(lambda refs: np.full(plain(shape), refs)), ordered=True)


def _filled(
    value: int, shape: Any, dtype: Any = None, order: str = "C", *, like: Any = None
) -> Array:
    return _full(shape, value, FLOAT if dtype is None else dtype, order)


@numpy()
def _full_like(
    a: Any, fill_value: Any, dtype: Any = None, order: str = "K", *, shape: Any = None
) -> Any:
    like = as_array(a)
    if order not in ("K", "C"):
        raise Refusal("Only arrays in C order are compiled.")
    shape = like.where.shape if shape is None else shape
    array = _full(shape, fill_value, like.dtype if dtype is None else dtype)
    array.ordered = array.where.ndim < 2 or (
        like.ordered and like.where.flags.c_contiguous
    )
    if dtype is None and _is_vague(like):
        if dtype_of(data_of(fill_value)).kind not in "biu":
            raise Refusal("Whether this array holds integers depends on a branch.")
        content = lift(array.buffer.get())
        content.vague = True
        array.buffer.set(content)
    return Matrix(array) if type(a) is Matrix else array


def _filled_like(value: int, a: Any, dtype: Any = None, **options: Any) -> Any:
    return _full_like(a, value, dtype, **options)


for _name, _value in (("zeros", 0), ("ones", 1), ("empty", 0)):
    ON_VALUES[f"numpy.{_name}"] = partial(_filled, _value)
    ON_VALUES[f"numpy.{_name}_like"] = partial(_filled_like, _value)


ON_VALUES["numpy.ndarray"] = lambda shape, dtype=None: _filled(0, shape, dtype)
ON_VALUES["numpy.ndindex"] = lambda *shape: stream(tuple(np.ndindex(*plain(shape))))


@numpy()
def _ndenumerate(arr: Any) -> Stream:
    array = as_array(arr)
    indices = stream(tuple(np.ndindex(array.where.shape)))
    return Stream(
        lambda _: END if (i := indices.next()) is END else (i, get_item(array, i))
    )


@numpy()
def _iterable(y: Any) -> bool:
    if type(y) is Array:
        return y.where.ndim > 0
    return by_type(
        lambda kind: any(hasattr(kind, x) for x in ("__iter__", "__len__")), y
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
    return ON_DATA["numpy.append"](points[:-1], stop) if endpoint else points


def _query(function: Callable, *args: Any) -> Any:
    """Answer a question that needs only shapes and types."""

    def dummy(value: Any) -> Any:
        if not isinstance(value, Traced | Array | Matrix | List | tuple):
            return plain(value)
        array = as_array(value)
        if _is_vague(array) and function is np.result_type:
            raise Refusal("The type of this array depends on a branch.")
        return np.broadcast_to(np.zeros((), array.dtype), array.where.shape)

    return really(function, *map(dummy, args))


for _name in ("shape", "ndim", "size", "iscomplexobj", "isrealobj", "result_type"):
    ON_VALUES[f"numpy.{_name}"] = partial(_query, getattr(np, _name))


@numpy()
def _isscalar(element: Any) -> bool:
    scalars = (np.generic, str, bytes, *PYTHON_TYPES)
    return by_type(lambda kind: issubclass(kind, scalars), element)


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
        refs = (
            data.re
            if name == "real"
            else data.parts[1]
            if data.im is not None
            else Real(0 * data.re.ref)
        )
        dtype = np.zeros((), data.dtype).real.dtype
        part = Traced(
            refs, None, FLOAT if dtype == FLOAT else dtype, data.python, data.vague
        )
    if isinstance(source, Traced):
        return part
    array = Array.of(part)
    array.buffer.may_be(source.buffer)
    return Matrix(array) if type(val) is Matrix else array


ON_VALUES["numpy.real"], ON_VALUES["numpy.imag"] = (
    partial(_part, x) for x in ("real", "imag")
)


@numpy()
def _fill_diagonal(a: Array, val: Any) -> None:
    diagonal, data = np.arange(min(a.where.shape)), data_of(val)
    if shape_of(data):
        data = lift(data).moved(lambda refs: np.resize(refs, len(diagonal)))
    a.write(a.where[(diagonal,) * a.where.ndim], data)


@numpy()
def _copyto(dst: Array, src: Any, where: Any = True) -> None:
    source = src if where is True else call(np.where, where, src, dst)
    store(dst, data_of(source))


@on_values("numpy", "astype")
def _astype(array: Any, dtype: Any, *, copy: bool = True) -> Any:
    if type(array) is not Array:
        return cast(array, _dtype(dtype))
    return _array(array, dtype, copy=copy or None)


def _python_numbers(data: Data) -> Any:
    if isinstance(data, np.ndarray | np.generic) and data.dtype.kind != "O":
        return fresh(data.tolist())
    if not isinstance(data, np.ndarray | Traced):
        return data
    return List(list(map(_python_numbers, data))) if data.ndim else data.as_python()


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
    if python is False:
        return result
    return result.as_python(python) if type(result) is Traced else complex(result)


def _reinterpreted(array: Array, dtype: Any = None) -> Array:
    """View pairs of doubles as complex numbers, or the other way round."""
    target = array.dtype if dtype is None else _dtype(dtype)
    if target == array.dtype:
        return array.view(array.where)
    data = lift(array.read())
    if {target, array.dtype} != {FLOAT, COMPLEX} or data.vague:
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
