"""Calling a user's function safely, for real and complex states."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import scipy.special

from ..backends import Array

VECTORIZED = (False, True, "stages")


class BadResult(TypeError, ValueError, RuntimeError):
    """A user's function has returned the wrong thing; each host has its own type."""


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
        raise BadResult(f"{wanted}; got {slope!r}.") from error
    if array.dtype.kind not in "biufc":
        raise BadResult(f"{wanted}; got {slope!r}.")
    lone = shape[0] == 1 and array.size == np.prod(shape)
    if array.shape != shape and not lone:
        raise BadResult(f"{wanted}; got shape {array.shape}.")
    if array.dtype.kind == "c" and dtype.kind != "c":
        raise BadResult(
            f"`{name}` returns complex values, but the initial state is real. Make the "
            "initial state complex."
        )


class Function:
    """Evaluates ``fun(t, y, *extra)`` at many states, and counts the evaluations.

    Parameters
    ----------
    fun : callable
    dtype : dtype
        The type of the user's state.
    vectorized : bool or "stages"
        As in `HBVM`.
    name : str, optional
        What the user calls it.

    Attributes
    ----------
    count : int
    context : callable or None
        Makes a context for each call, as for the precision of a function in JAX.
    """

    def __init__(
        self, fun: Callable, dtype: np.dtype, vectorized: bool | str, name: str = "fun"
    ) -> None:
        self.fun, self.dtype, self.vectorized = fun, dtype, vectorized
        self.name, self.count = name, 0
        self.context: Callable | None = None
        self._numpy_errors: dict[str, Any] = {}
        self._special_errors: dict[str, str] = {}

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
            check_slope(self.name, np.ravel(slope), y.shape, self.dtype)
        else:
            check_slope(self.name, slope, arrays[0].shape, self.dtype)

    def heed_settings(self) -> bool:
        """Note the caller's `errstate`, and tell if it asks for more than usual."""
        modes = np.geterr()
        # An underflow does no harm.
        self._numpy_errors = {
            kind: "ignore" if kind == "under" else mode
            for kind, mode in modes.items()
            if mode not in ("ignore", "warn")
        }
        self._special_errors = {
            kind: mode
            for kind, mode in scipy.special.geterr().items()
            if mode != "ignore" and kind != "memory"
        }
        return bool(self._special_errors or self._numpy_errors.keys() - {"under"})

    def errstate(self, silenced: bool = False) -> AbstractContextManager:
        """Return a context with the caller's errors raised, or with all `silenced`."""
        modes: Any = {"all": "ignore"} if silenced else self._numpy_errors
        if not (special := self._special_errors):
            return np.errstate(**modes)
        return _errstates(
            modes, dict.fromkeys(special, "ignore") if silenced else special
        )

    def heeding(self, fun: Callable) -> Callable:
        """Make `fun` report the errors that the caller has asked for, in any step."""
        if self.context is not None:
            fun = self.context()(fun)
        if not (self._numpy_errors or self._special_errors):
            return fun

        def heeded(*arguments: Any) -> Any:
            with self.errstate():
                return fun(*arguments)

        return heeded

    def slopes(self, times: Array, states: Array, *more: Array) -> Array:
        """Return the real slopes (n, m) at `times` and the real `states` (n, m).

        Any further arguments have the m states along their first axis. The function
        gets copies of `times` and `states`.
        """
        dtype, fun = self.dtype, self.fun
        # SciPy's `vectorized` shares one time among the columns, as a Jacobian does.
        shared = self.vectorized is True and (times == times[0]).all()
        if shared or self.vectorized == "stages":
            self.count += len(times)
            columns = user_view(states, dtype).copy()
            others = (np.moveaxis(x, 0, -1).copy() for x in more)
            time = times[0] if shared else times.copy()
            slopes = np.array(self.heeding(fun)(time, columns, *others), dtype)
            slopes = slopes.reshape(columns.shape)
            return slopes if dtype.kind == "f" else real_view(slopes.T.copy()).T
        fun = self.heeding(self._one_column if self.vectorized else fun)
        rows, i = user_rows(states, dtype), 0
        slopes = np.empty(rows.shape, dtype)
        try:
            # Copy each result at once: the function may return the same buffer.
            for slope in map(fun, times.tolist(), rows, *more):
                slopes[i] = slope
                i += 1
        finally:
            self.count += min(i + 1, len(rows))
        return (slopes if dtype.kind == "f" else real_view(slopes)).T

    def _one_column(self, t: float, *arrays: Array) -> Array:
        return np.ravel(self.fun(t, *(a[..., None] for a in arrays)))


@contextmanager
def _errstates(numpy: dict[str, Any], special: dict[str, str]) -> Iterator[None]:
    with np.errstate(**numpy), scipy.special.errstate(**special):
        yield
