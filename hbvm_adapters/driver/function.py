"""Calling a user's function safely, for real and complex states."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Array

VECTORIZED = (False, True, "stages")


def real_view(y: Array) -> Array:
    """View a contiguous array as floats: a complex entry becomes two."""
    return y.view(float)


def user_view(states: Array, dtype: np.dtype) -> Array:
    """Turn real states of shape (n, m) into the user's dtype."""
    return states if dtype.kind == "f" else user_rows(states, dtype).T


def user_rows(states: Array, dtype: np.dtype) -> Array:
    """Copy real states (n, m) into m contiguous rows, which the user may overwrite."""
    rows = states.T.copy()
    return rows if dtype.kind == "f" else rows.view(dtype)


def check_slope(name: str, slope: Any, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Check what a user's function returned, since assignment would broadcast it."""
    wanted = f"`{name}` must return an array of numbers with shape {shape}"
    try:
        array = np.asarray(slope)
        if slope is not None and array.dtype.kind == "O":
            array = array.astype(dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{wanted}; got {slope!r}.") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{wanted}; got {slope!r}.")
    lone = shape[0] == 1 and array.size == np.prod(shape)
    if array.shape != shape and not lone:
        raise ValueError(f"{wanted}; got shape {array.shape}.")
    if array.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError(
            f"`{name}` returns complex values, but the initial state is real. Make the "
            "initial state complex."
        )


class Slopes:
    """Evaluates ``fun(t, y, *extra)`` at many states, and counts the evaluations.

    Parameters
    ----------
    fun : callable
    dtype : dtype
        The type of the user's state.
    vectorized : bool or "stages"
        As in `HBVM`.
    """

    def __init__(self, fun: Callable, dtype: np.dtype, vectorized: bool | str) -> None:
        self._fun, self._dtype, self._vectorized = fun, dtype, vectorized
        self.count = 0

    def check(self, t: float, y: Array, *extra: Array) -> None:
        """Call the function once, at the user's state `y`, and check its result."""
        arrays, time = [y, *extra], t
        if self._vectorized == "stages":
            # Any width but n, so that a transposed result shows.
            width = 2 + (len(y) == 2)
            arrays, time = [a[..., None].repeat(width, -1) for a in arrays], np.full(width, t)
        elif self._vectorized:
            arrays = [a[..., None] for a in arrays]
        self.count += np.size(time)
        with np.errstate(all="ignore"):
            slope = self._fun(time, *(a.copy() for a in arrays))
        if self._vectorized is True:
            check_slope("fun", np.ravel(slope), y.shape, self._dtype)
        else:
            check_slope("fun", slope, arrays[0].shape, self._dtype)

    def __call__(self, times: Array, states: Array, extra: Array = None) -> Array:
        """Return the slopes (n, m) at real `states` (n, m).

        `extra`, with a first axis of length m, is a third argument for each call.
        """
        self.count += len(times)
        fun, dtype = self._fun, self._dtype
        if self._vectorized == "stages":
            return self._all_at_once(times, states, extra)
        rows = user_rows(states, dtype)
        slopes = np.empty(rows.shape, dtype)
        if self._vectorized:
            for i, t in enumerate(times.tolist()):
                more = () if extra is None else (extra[i, ..., None],)
                slopes[i] = np.ravel(fun(t, rows[i, :, None], *more))
        elif extra is None:
            for i, t in enumerate(times.tolist()):
                slopes[i] = fun(t, rows[i])
        else:
            for i, t in enumerate(times.tolist()):
                slopes[i] = fun(t, rows[i], extra[i])
        return slopes.T if dtype.kind == "f" else real_view(slopes).T

    def _all_at_once(self, times: Array, states: Array, extra: Array) -> Array:
        dtype = self._dtype
        more = () if extra is None else (np.moveaxis(extra, 0, -1).copy(),)
        columns = user_view(states, dtype).copy()
        slopes = np.array(self._fun(times.copy(), columns, *more), dtype)
        slopes = slopes.reshape(columns.shape)
        return slopes if dtype.kind == "f" else real_view(slopes.T.copy()).T
