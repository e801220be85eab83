"""NumPy's functions that apply one of the user's to the entries of arrays."""

from typing import Any

import numpy as np

from ..arithmetic.traced import as_data, cast, dtype_of
from ..objects.attributes import variables_of
from ..objects.indexing import look_up
from ..objects.iteration import items_of
from ..objects.values import Array, Builtin, Method, data_of
from ..refusals import Refusal
from ..trace import call, current
from .arrays import as_array
from .registry import on_values


def map_entries(function: Any, args: tuple, options: dict, otypes: Any = "d") -> Any:
    """Apply a function to each entry. With no `otypes`, the first result's is used."""
    if options:
        raise Refusal("A vectorized function is compiled only without keywords.")
    arrays = [as_array(x) for x in args]
    places = np.broadcast_arrays(*(array.where for array in arrays))
    columns = [
        call(Method(array.view(where.ravel()), "tolist")).get()
        for array, where in zip(arrays, places, strict=True)
    ]
    results = [data_of(call(function, *row)) for row in zip(*columns, strict=True)]
    if otypes is None and len(results) > 1:
        current().approximate("`np.vectorize` takes the type of its first result.")
    data = as_data(results)
    if otypes is not None or len(results) > 1:
        data = cast(
            data,
            dtype_of(results[0]) if otypes is None else np.dtype(*items_of(otypes)),
        )
    flat = Array.of(data)
    return flat.view(flat.where.reshape(places[0].shape))


def vectorized(function: Any, args: tuple, options: dict) -> Any:
    """Call an ``np.vectorize`` of the user's."""
    attributes = variables_of(function)
    if look_up(attributes, "signature") is not None or function.value.excluded:
        raise Refusal("`np.vectorize` is compiled without `signature` and `excluded`.")
    return map_entries(
        look_up(attributes, "pyfunc"), args, options, look_up(attributes, "otypes")
    )


@on_values("numpy")
def _vectorize(pyfunc: Any, otypes: Any = None) -> Builtin:
    return Builtin(lambda *args, **options: map_entries(pyfunc, args, options, otypes))


@on_values("numpy")
def _apply_along_axis(
    func1d: Any, axis: int, arr: Any, *args: Any, **options: Any
) -> Array:
    array = as_array(arr)
    where = np.moveaxis(array.where, axis, -1)
    rows = map(array.view, where.reshape(-1, where.shape[-1]))
    results = [data_of(call(func1d, row, *args, **options)) for row in rows]
    flat = Array.of(cast(as_data(results), dtype_of(results[0])))
    full = flat.where.reshape(where.shape[:-1] + flat.where.shape[1:])
    own = np.arange(flat.where.ndim - 1)
    return flat.view(np.moveaxis(full, own + where.ndim - 1, own + axis % where.ndim))
