"""Rules for the primitives that move entries, or reduce them."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .elementwise import is_nan, maximum, minimum
from .values import NoRule, Real, Value, moved, select, stack, total

Combine = Callable[[Value, Value], Value]


def _broadcast_in_dim(
    a: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: Any
) -> np.ndarray:
    own = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([own.get(i, 1) for i in range(len(shape))]), shape)


def _reshape(a: np.ndarray, *, new_sizes: tuple, dimensions: Any, **_: Any) -> Any:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


def _slice(
    a: np.ndarray, *, start_indices: tuple, limit_indices: tuple, strides: Any, **_: Any
) -> np.ndarray:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def pad(a: np.ndarray, filler: np.ndarray, *, padding_config: Any, **_: Any) -> Any:
    """Pad each axis before, after and between its entries; less than none cuts."""
    for axis, (low, high, between) in enumerate(padding_config):
        a = np.moveaxis(a, axis, 0)
        places = low + (between + 1) * np.arange(len(a))
        length = low + high + max((between + 1) * len(a) - between, 0)
        padded = np.full((length, *a.shape[1:]), filler)
        inside = (places >= 0) & (places < length)
        padded[places[inside]] = a[inside]
        a = np.moveaxis(padded, 0, axis)
    return a


_MOVES: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": _reshape,
    "slice": _slice,
    "pad": pad,
    "squeeze": lambda a, dimensions, **_: a.squeeze(dimensions),
    "transpose": lambda a, permutation, **_: a.transpose(permutation),
    "rev": lambda a, dimensions, **_: np.flip(a, dimensions),
    "tile": lambda a, reps, **_: np.tile(a, reps),
    "concatenate": lambda *a, dimension, **_: np.concatenate(a, dimension),
    "stack": lambda *a, axis, **_: np.stack(a, axis),
}


def _move(move: Callable[..., np.ndarray], *values: Value, **options: Any) -> Value:
    return moved(partial(move, **options), *values)


def unstack(x: Value, *, axis: int = 0, **_: Any) -> list[Value]:
    """Take a value apart along an axis."""
    return [x[(slice(None),) * axis + (i,)] for i in range(x.shape[axis])]


def _split(x: Value, *, sizes: tuple, axis: int, **_: Any) -> list[Value]:
    bounds = itertools.pairwise([0, *itertools.accumulate(sizes)])
    return [x[(slice(None),) * axis + (slice(*pair),)] for pair in bounds]


def _iota(*, shape: tuple, dimension: int, **_: Any) -> Real:
    numbers = np.arange(shape[dimension], dtype=float)
    return Real(
        _broadcast_in_dim(numbers, shape=shape, broadcast_dimensions=(dimension,))
    )


def gathered(x: Value, *groups: Sequence[int]) -> Value:
    """Merge each group of axes into one, and put those last."""
    kept = [i for i in range(len(x.shape)) if not any(i in group for group in groups)]
    order = [*kept, *itertools.chain(*groups)]
    shape = [x.shape[i] for i in kept]
    shape += [math.prod(x.shape[i] for i in group) for group in groups]
    return moved(lambda a: a.transpose(order).reshape(shape), x)


def _reduce(combine: Combine, x: Value, *, axes: tuple, **_: Any) -> Value:
    """Combine halves, so that a long axis takes few loops."""
    x = gathered(x, axes)
    if not x.shape[-1]:
        raise NoRule("a reduction of no entries")
    while (half := x.shape[-1] // 2) > 0:
        both = combine(x[..., :half], x[..., half : 2 * half])
        x = moved(lambda *a: np.concatenate(a, -1), both, x[..., 2 * half :])
    return x[..., 0]


def _accumulate(
    combine: Combine, x: Value, *, axis: int, reverse: bool, **_: Any
) -> Any:
    order = -1 if reverse else 1
    partial_results = itertools.accumulate(unstack(x, axis=axis)[::order], combine)
    return stack(list(partial_results)[::order], axis) if x.shape[axis] else x


def position(beats: Combine, x: Real, *, axes: tuple, **_: Any) -> Value:
    """Return the index of the first NaN, or else of the first entry that none beats."""
    (best, *others), index = unstack(x, axis=axes[0]), Real(0)
    for number, entry in enumerate(others, 1):
        better = beats(entry, best) | (is_nan(entry) & ~is_nan(best))
        best, index = select(better, entry, best), select(better, number, index)
    return index


EXACT: dict[str, Callable[..., Any]] = {
    **{name: partial(_move, move) for name, move in _MOVES.items()},
    "unstack": unstack,
    "split": _split,
    "iota": _iota,
    "reduce_max": partial(_reduce, maximum),
    "reduce_min": partial(_reduce, minimum),
    "cummax": partial(_accumulate, maximum),
    "cummin": partial(_accumulate, minimum),
    "argmax": partial(position, operator.gt),
    "argmin": partial(position, operator.lt),
}
ROUNDED: dict[str, Callable[..., Value]] = {
    "reduce_sum": lambda x, axes, **_: total(gathered(x, axes)),
    "cumsum": partial(_accumulate, operator.add),
}
INEXACT: dict[str, Callable[..., Value]] = {
    "reduce_prod": partial(_reduce, operator.mul),
    "cumprod": partial(_accumulate, operator.mul),
}
LOGICAL: dict[str, Callable[..., Value]] = {
    "reduce_and": partial(_reduce, operator.and_),
    "reduce_or": partial(_reduce, operator.or_),
}
