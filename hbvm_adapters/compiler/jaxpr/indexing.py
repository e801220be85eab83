"""Rules for gathers and scatters, whose indices may be known only at run time."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..graph.nodes import Table
from .elementwise import maximum, minimum
from .values import (
    NoRule,
    Real,
    Value,
    apply,
    broadcast,
    by_parts,
    is_known,
    moved,
    select,
    stack,
)

# Computed values have no address, so an unknown index is compared with each choice.
_MOST_CHOICES = 64


class _Windows(NamedTuple):
    """Boxes in an array: entry w of box b is at ``start[b] + offsets[b, w]``.

    Attributes
    ----------
    start : Real
        Clamped so that each box fits. Like `inside`, it broadcasts against `offsets`.
    offsets : ndarray
    inside : Real
        Whether a box fitted as it was.
    steps : list of range
        Each `start` is a sum of one number from each range.
    """

    start: Real
    offsets: np.ndarray
    inside: Real
    steps: list[range]

    def choices(self) -> list[int]:
        """List the values that `start` may have."""
        if math.prod(map(len, self.steps)) > _MOST_CHOICES:
            raise NoRule("an index that is not known, into a large array")
        return list(map(sum, itertools.product(*self.steps)))

    def known(self) -> np.ndarray:
        """Return the flat indices, if `start` is known."""
        return self.start.data.astype(int) + self.offsets


def _windows(
    shape: tuple,
    sizes: Sequence[int],
    indices: Real,
    indexed: Sequence[int],
    dropped: Sequence[int] = (),
    paired: Sequence[tuple[int, int]] = (),
) -> _Windows:
    """Place boxes of some `sizes`, which lack the `dropped` axes, in an array.

    The last axis of `indices` runs over the `indexed` axes of the array. `paired` has
    an axis of the array and one of `indices` that run together.
    """
    if not math.prod(shape):
        raise NoRule("an index into an empty array")
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    batch = indices.shape[:-1]
    kept = [axis for axis in range(len(shape)) if axis not in dropped]
    full = (*batch, *(sizes[axis] for axis in kept))
    grid = np.indices(full, sparse=True)
    offsets = np.zeros(full, int)
    for axis, along in [*paired, *zip(kept, itertools.count(len(batch)))]:
        offsets += strides[axis] * grid[along]
    start, inside, steps = Real(0), Real(1), []
    for j, axis in enumerate(indexed):
        index, last = indices[(..., j) + (None,) * len(kept)], shape[axis] - sizes[axis]
        clamped = minimum(maximum(index, 0.0), last)
        start, inside = start + strides[axis] * clamped, inside & clamped.equals(index)
        steps.append(range(0, strides[axis] * last + 1, strides[axis]))
    return _Windows(start, offsets, inside, steps)


def _read(windows: _Windows, array: Real) -> Real:
    flat, start, offsets = moved(np.ravel, array), windows.start, windows.offsets
    if start.builder is None:
        return flat[windows.known()]
    if flat.builder is None:
        return apply("take", start + offsets, detail=start.builder.stored(flat.data))
    places = -flat.data
    step = places[1] - places[0] if len(places) > 1 else 1
    if places.min() >= 0 and step > 0 and (np.diff(places) == step).all():
        table = Table(int(places[0]), int(places[-1] - places[0]) + 1)
        return apply("take", step * (start + offsets), detail=table)
    first, *others = windows.choices()
    result = flat[first + offsets]
    for choice in others:
        result = select(start.equals(choice), flat[choice + offsets], result)
    return result


def _written(
    windows: _Windows, array: Value, updates: Value, combine: Callable[..., Value]
) -> Value:
    """Combine an array with the updates of the boxes that are `inside`, in order."""
    flat, shape = moved(np.ravel, array), windows.offsets.shape
    start, inside = broadcast(windows.start, shape), broadcast(windows.inside, shape)

    def put(places: np.ndarray, which: Any, test: Any) -> Value:
        def replaced(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            old = old.copy()
            old[places] = new
            return old

        new = select(test, combine(flat[places], updates[which]), flat[places])
        return moved(replaced, flat, new)

    if is_known(start) and is_known(inside):
        places, waiting = windows.known(), inside.data != 0
        # An entry that is named several times takes as many rounds.
        while waiting.any():
            firsts = np.unique(places[waiting], return_index=True)[1]
            now = np.zeros(shape, bool)
            now.flat[np.flatnonzero(waiting)[firsts]] = True
            flat, waiting = put(places[now], now, 1.0), waiting & ~now
    else:
        if windows.offsets.size > _MOST_CHOICES:
            raise NoRule("many updates at indices that are not known")
        choices = np.array(windows.choices())
        for entry in np.ndindex(shape):
            test = inside[entry] & start[entry].equals(choices)
            flat = put(choices + windows.offsets[entry], entry, test)
    return moved(lambda a: a.reshape(array.shape), flat)


def _gather(
    array: Value,
    indices: Real,
    *,
    dimension_numbers: Any,
    slice_sizes: tuple,
    mode: Any,
    fill_value: Any,
    **_: Any,
) -> Value:
    window, collapsed, indexed, batching, along = dimension_numbers
    paired = list(zip(batching, along, strict=True))
    dropped = (*collapsed, *batching)
    windows = _windows(array.shape, slice_sizes, indices, indexed, dropped, paired)
    result = by_parts(partial(_read, windows), array)
    if mode.name == "FILL_OR_DROP":
        if np.iscomplexobj(fill_value) and fill_value.imag:
            raise NoRule("a complex `fill_value`")
        result = select(windows.inside, result, float(np.real(fill_value)))
    return moved(lambda a: np.moveaxis(a, range(-len(window), 0), window), result)


def _scatter(
    combine: Callable[..., Value],
    array: Value,
    indices: Real,
    updates: Value,
    *,
    dimension_numbers: Any,
    mode: Any,
    **_: Any,
) -> Value:
    window, inserted, indexed, batching, along = dimension_numbers
    dropped, lengths = (*inserted, *batching), (updates.shape[axis] for axis in window)
    sizes = [1 if i in dropped else next(lengths) for i in range(len(array.shape))]
    paired = list(zip(batching, along, strict=True))
    windows = _windows(array.shape, sizes, indices, indexed, dropped, paired)
    if mode.name == "CLIP":
        windows = windows._replace(inside=Real(1))
    updates = moved(lambda a: np.moveaxis(a, window, range(-len(window), 0)), updates)
    return _written(windows, array, updates, combine)


def _set(*operands: Value, update_jaxpr: Any, **options: Any) -> Value:
    if update_jaxpr is not None and update_jaxpr.eqns:
        raise NoRule("a scatter that applies a function")
    return _scatter(lambda old, new: new, *operands, **options)


def _box(array: Value, sizes: tuple, starts: tuple[Real, ...]) -> _Windows:
    indices = stack(list(starts)) if starts else Real(np.zeros(0))
    windows = _windows(array.shape, sizes, indices, range(len(sizes)))
    return windows._replace(inside=Real(1))


def _dynamic_slice(array: Value, *starts: Real, slice_sizes: tuple, **_: Any) -> Value:
    return by_parts(partial(_read, _box(array, slice_sizes, starts)), array)


def _dynamic_update_slice(array: Value, update: Value, *starts: Real, **_: Any) -> Any:
    windows = _box(array, update.shape, starts)
    return _written(windows, array, update, lambda old, new: new)


EXACT: dict[str, Callable[..., Value]] = {
    "gather": _gather,
    "scatter": _set,
    "scatter-min": partial(_scatter, minimum),
    "scatter-max": partial(_scatter, maximum),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
}
ROUNDED: dict[str, Callable[..., Value]] = {
    "scatter-add": partial(_scatter, operator.add),
    "scatter-sub": partial(_scatter, operator.sub),
}
INEXACT: dict[str, Callable[..., Value]] = {
    "scatter-mul": partial(_scatter, operator.mul)
}
