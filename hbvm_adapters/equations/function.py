"""Calling a user's function safely, for real and complex states."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Array
from ..engine.equation import Field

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

    Attributes
    ----------
    compiled : CompiledFunction or None
        What stands in for `fun`, wherever it can.
    raising : dict
        The floating-point errors that the caller has told NumPy to raise.
    """

    def __init__(self, fun: Callable, dtype: np.dtype, vectorized: bool | str) -> None:
        self.fun, self.dtype, self.vectorized = fun, dtype, vectorized
        self.count = 0
        self.compiled: Any = None
        self.raising: dict[str, Any] = {}

    def check(self, t: float, y: Array, *extra: Array) -> None:
        """Call the function once, at the user's state `y`, and check its result."""
        arrays = [y, *extra]
        time: Any = t
        if self.vectorized == "stages":
            # Any width but n, so that a transposed result shows.
            width = 2 + (len(y) == 2)
            arrays, time = (
                [a[..., None].repeat(width, -1) for a in arrays],
                np.full(width, t),
            )
        elif self.vectorized:
            arrays = [a[..., None] for a in arrays]
        self.count += np.size(time)
        with np.errstate(all="ignore"):
            slope = self.fun(time, *(a.copy() for a in arrays))
        if self.vectorized is True:
            check_slope("fun", np.ravel(slope), y.shape, self.dtype)
        else:
            check_slope("fun", slope, arrays[0].shape, self.dtype)

    def field(
        self,
        times: Array,
        h: float,
        past: Callable[[Array, Array], Array] | None = None,
    ) -> Field:
        """Return the field at `times`, for a step of length `h`.

        `past` maps the field's arguments to a third argument for the function, with
        the stages along its first axis.
        """
        if self.compiled is None:
            return self._plain_field(times, h, past)
        evaluate = self.compiled.slopes

        def compiled(states: Array, gamma: Array) -> Array:
            inputs = states
            if past is not None:
                delayed = real_view(past(states, gamma)).reshape(len(times), -1)
                inputs = np.concatenate([states, delayed.T])
            if (slopes := evaluate(times, inputs)) is None:
                return self._plain_field(times, h, past)(states, gamma)
            self.count += len(times)
            return slopes * h

        return compiled

    def _plain_field(
        self, times: Array, h: float, past: Callable[[Array, Array], Array] | None
    ) -> Field:
        fun, dtype, count = self.fun, self.dtype, len(times)
        factor, real = np.array(h), dtype.kind == "f"
        together = self.vectorized == "stages"
        # SciPy's `vectorized` shares one time among the columns, as a Jacobian does.
        if self.vectorized is True and (together := bool((times == times[0]).all())):
            times = times[0]
        elif self.vectorized is True:
            fun = self._one_column
        if self.raising:
            fun = np.errstate(**self.raising)(fun)

        def all_at_once(states: Array, gamma: Array) -> Array:
            self.count += count
            more = (np.moveaxis(past(states, gamma), 0, -1).copy(),) if past else ()
            columns = np.ascontiguousarray(states if real else user_view(states, dtype))
            slopes = np.asarray(fun(times.copy(), columns, *more), dtype)
            slopes = slopes.reshape(columns.shape) * factor
            return slopes if real else real_view(slopes.T.copy()).T

        if together:
            return all_at_once
        moments = times.tolist()

        def one_by_one(states: Array, gamma: Array) -> Array:
            self.count += count
            more = (past(states, gamma),) if past else ()
            rows = user_rows(states, dtype)
            slopes = np.empty(rows.shape, dtype)
            # Copy each result at once: the function may return the same buffer.
            for i, slope in enumerate(map(fun, moments, rows, *more)):
                slopes[i] = slope
            return (slopes if real else real_view(slopes)).T * factor

        return one_by_one

    def _one_column(self, t: float, *arrays: Array) -> Array:
        return np.ravel(self.fun(t, *(a[..., None] for a in arrays)))
