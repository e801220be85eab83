"""Functions that only move entries about. NumPy itself does it, to their references."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arithmetic.traced import Data, Traced, as_data, cast, joined
from ..arithmetic.ufuncs import really, ufunc
from ..objects.indexing import get_item
from ..objects.values import Array, List, Matrix, is_traced, plain
from ..refusals import Refusal
from ..trace import call
from .arrays import as_array
from .registry import ON_DATA, ON_VALUES, on_data, traced

_VIEWS = (
    "reshape ravel transpose matrix_transpose squeeze swapaxes moveaxis rollaxis flip "
    "fliplr flipud rot90 expand_dims broadcast_to diagonal split array_split hsplit "
    "vsplit dsplit unstack"
)
# The reference of zero is 0, so those that fill with zeros need no more.
_COPIES = "roll tile repeat delete diagflat triu tril resize take_along_axis"
_JOINS = "concatenate stack hstack vstack dstack column_stack"


def _view(function: Callable, a: Any, *args: Any, **options: Any) -> Any:
    array, name = as_array(a), function.__name__
    rest, named = plain(args), {key: plain(x) for key, x in options.items()}
    if is_traced([*rest, *named.values()]):
        raise Refusal(f"The shape from `np.{name}` must not depend on the state.")
    wrap = partial(_entries, array)
    where = really(function, array.where, *rest, **named)
    if type(a) is Matrix and name not in ("ravel", "diagonal"):
        if name not in ("transpose", "reshape"):
            raise Refusal(f"`np.{name}` is not compiled for an `np.matrix`.")
        return Matrix(wrap(np.atleast_2d(where)))
    if isinstance(where, list | tuple):
        parts = list(map(wrap, where))
        return List(parts) if type(where) is list else tuple(parts)
    is_scalar = isinstance(a, np.generic) or (type(a) is Traced and not a.python)
    return a if is_scalar and not where.ndim and name != "broadcast_to" else wrap(where)


def _entries(array: Array, where: Any) -> Any:
    """Return the view or the copy that has these positions in an array's buffer."""
    if type(where) is not np.ndarray:
        return array.read(where)
    is_view = np.may_share_memory(where, array.where)
    return array.view(where) if is_view else Array.of(array.read(where))


def _at_least(function: Callable, *arrays: Any) -> Any:
    views = tuple(x if type(x) is Matrix else _view(function, x) for x in arrays)
    return views[0] if len(views) == 1 else views


def _copy(function: Callable, a: Any, *args: Any, **options: Any) -> Traced:
    return traced(a).moved(lambda refs: function(refs, *args, **options))


def _join(
    function: Callable, arrays: Any, *args: Any, dtype: Any = None, **options: Any
) -> Data:
    parts = [as_data(part) for part in arrays]
    result = joined(lambda refs: function(refs, *args, **options), parts)
    return result if dtype is None else cast(result, np.dtype(dtype))


for _name in _VIEWS.split():
    if hasattr(np, _name):
        ON_VALUES[f"numpy.{_name}"] = partial(_view, getattr(np, _name))
for _name in ("atleast_1d", "atleast_2d", "atleast_3d"):
    ON_VALUES[f"numpy.{_name}"] = partial(_at_least, getattr(np, _name))
for _name in _COPIES.split():
    ON_DATA[f"numpy.{_name}"] = partial(_copy, getattr(np, _name))
for _name in _JOINS.split():
    ON_DATA[f"numpy.{_name}"] = partial(_join, getattr(np, _name))
for _name in ("fftshift", "ifftshift"):
    ON_DATA[f"numpy.fft.{_name}"] = partial(_copy, getattr(np.fft, _name))
ON_VALUES["numpy.broadcast_arrays"] = lambda *arrays, subok=False: tuple(
    _view(np.broadcast_to, x, call(getattr, call(np.broadcast, *arrays), "shape"))
    for x in arrays
)
ON_DATA["numpy.diag"] = partial(_copy, np.diag)


@on_data("numpy")
def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Traced:
    array = traced(arr)
    parts = [array, cast(as_data(values), array.dtype)]
    return joined(lambda refs: np.insert(refs[0], obj, refs[1], axis), parts)


@on_data("numpy")
def _block(arrays: Any) -> Traced:
    def leaves(nest: Any) -> list:
        return [y for x in nest for y in leaves(x)] if type(nest) is list else [nest]

    def like(nest: Any, refs: Any) -> Any:
        return [like(x, refs) for x in nest] if type(nest) is list else next(refs)

    return joined(lambda refs: np.block(like(arrays, iter(refs))), leaves(arrays))


@on_data("scipy.linalg")
def _block_diag(*blocks: Any) -> Traced:
    import scipy.linalg

    return joined(
        lambda refs: scipy.linalg.block_diag(*refs), list(map(as_data, blocks))
    )


@on_data("numpy")
def _pad(
    array: Any, pad_width: Any, mode: Any = "constant", constant_values: Any = 0
) -> Traced:
    source = traced(array)
    if mode in ("edge", "wrap", "reflect", "symmetric"):
        return source.moved(lambda refs: np.pad(refs, pad_width, mode))
    if mode != "constant":
        raise Refusal(f"`np.pad` is not compiled for the mode {mode!r}.")
    parts = [source, cast(as_data(constant_values), source.dtype)]
    return joined(lambda r: np.pad(r[0], pad_width, constant_values=r[1]), parts)


@on_data("numpy")
def _take(a: Any, indices: Any, axis: int | None = None, mode: str = "raise") -> Any:
    source, index = as_data(a), as_data(indices)
    if type(index) is not Traced:
        return _copy(np.take, source, index, axis, mode=mode)
    if axis not in (None, 0):
        raise Refusal("`np.take` at traced indices is compiled for the first axis.")
    array = Array.of(source)
    array = array.view(array.where.ravel()) if axis is None else array
    length = len(array.where)
    if mode == "clip":
        index = ufunc("minimum", ufunc("maximum", index, 0), length - 1)
    elif mode == "wrap":
        index = ufunc("remainder", index, length)
    return plain(get_item(array, index))
