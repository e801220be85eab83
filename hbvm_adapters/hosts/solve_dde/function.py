"""The function of `solve_dde`, whose delays are declared."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backends import Array
from ...equations.delay.model import DelayFunction, Lags
from ...equations.delay.past import Slot
from ...equations.function import user_rows
from ...options import Delay, warn

# A delay that touches zero may undershoot it by this fraction of the time elapsed.
_UNDERSHOOT = 1e-10
# Or by as much as an error in the state of this many tolerances explains.
_STATE_ERROR = 10.0


class Declared(DelayFunction):
    """``fun(t, y, z)``, where ``z[i]`` is the state at ``t - delays[i]``.

    With `neutral` delays, `fun` also takes the slopes at those.
    """

    declares_lags = True

    def __init__(
        self,
        fun: Callable,
        dtype: np.dtype,
        vectorized: bool | str,
        delays: list[Delay],
        neutral: list[Delay] | None,
        rtol: float,
    ) -> None:
        super().__init__(fun, dtype, vectorized)
        every, self._count = delays + (neutral or []), len(delays)
        self._is_neutral, self._rtol = neutral is not None, rtol
        self._constants = np.array([[0.0 if callable(d) else d for d in every]])
        self._variable = [(i, d) for i, d in enumerate(every) if callable(d)]
        self._bad_delay: tuple[float, Exception] | None = None
        retarded, leading = (
            [d for d in x if not callable(d)] for x in (delays, neutral or [])
        )
        self.lags = Lags(
            retarded, leading, [i < len(delays) for i, _ in self._variable]
        )

    def equation(self) -> Callable:
        fun, vectorized, t0, count = self.fun, self.vectorized, self._t0, self._count
        constants, variable, neutral = (
            self._constants[0],
            self._variable,
            self._is_neutral,
        )

        def slope(t: float, y: Array, at: Callable, ago: Callable) -> Any:
            lags = constants.copy()
            for column, delay in variable:
                (lag,) = np.ravel(delay(t, y.copy()))
                lags[column] = lag
                if not -_UNDERSHOOT * (t - t0) <= lag < np.inf:
                    raise ValueError
            arrays = [y, ago(lags[:count])]
            if neutral:
                arrays.append(ago(lags[count:], True))
            if not vectorized:
                return fun(t, *arrays)
            time = np.array([t]) if vectorized == "stages" else t
            return fun(time, *[x[..., None] for x in arrays])

        return slope

    def may_run_in_python(self) -> bool:
        from ...compiler import Untraceable, compile_function

        # `jit=True` is about `fun`, and not about the delays.
        others = self._constants.size - self._count
        shapes = [(), (self._count,), *[(others,)] * self._is_neutral]
        form = self.past.history.size, self.dtype, shapes, self.vectorized
        try:
            compile_function("fun", self.fun, *form, strict=True)
        except Untraceable as error:
            if not error.fatal:
                warn(f"{error}\nIt runs in Python.")
            return not error.fatal
        return True

    def begin(self, t: float, y: Array) -> None:
        self._t0 = t
        self.check(*self.arguments(t, y))

    def arguments(self, t: float, y: Array) -> tuple:
        delayed = self._delayed(np.array([t]), y[:, None])
        return t, y.copy().view(self.dtype), *(x[0] for x in delayed)

    def slopes(self, times: Array, states: Array, *more: Array) -> Array:
        return super().slopes(times, states, *self._delayed(times, states))

    def _delayed(self, times: Array, states: Array) -> list[Array]:
        """Return z, and dz if there is one, with the states along their first axis."""
        past, every = self.past, self._delays(times, states)
        lags = every[:, : self._count]
        z = past.read(times, lags)
        if not lags.all():
            z = np.where(lags[..., None] > 0, z, states.T[:, None])
        if past.header[Slot.ADJUST]:
            z = past.adjusted(z, lags[..., None], np.arange(len(times))[:, None])
        found = [z]
        if self._is_neutral:
            found.append(past.read(times, every[:, self._count :], True))
        return [np.ascontiguousarray(x).view(self.dtype) for x in found]

    def read_times(self, times: Array, states: Array) -> Array:
        delays = self._delays(times, states)
        return times - delays[:, [column for column, _ in self._variable]].T

    def _delays(self, times: Array, states: Array) -> Array:
        """Evaluate the delays, shape (k, delays)."""
        delays = self._constants.repeat(len(times), 0)
        for column, delay in self._variable:
            rows, count = user_rows(states, self.dtype), self._count
            name = (
                f"delays[{column}]"
                if column < count
                else f"neutral_delays[{column - count}]"
            )
            for i, t in enumerate(times.tolist()):
                value = _number(name, delay(t, rows[i]))
                if not 0 <= value < math.inf:
                    self._check_undershoot(name, delay, t, states[:, i], value)
                delays[i, column] = max(value, 0.0)
        return delays

    def _check_undershoot(
        self, name: str, delay: Callable, t: float, y: Array, value: float
    ) -> None:
        nearby = (y * (1 + _STATE_ERROR * self._rtol)).view(self.dtype)
        h = self.past.record.h[int(self.past.header[Slot.LAST])]
        allowed = _UNDERSHOOT * (t - self._t0 + h)
        allowed += abs(_number(name, delay(t, nearby)) - value)
        if not -allowed <= value < 0 or allowed == math.inf:
            error = ValueError(
                f"`{name}` must be finite and not negative, but it is {value!r} at "
                f"t = {t!r}."
            )
            self._bad_delay = t, error
            raise error

    def check_stall(self, t: float, near: float) -> None:
        if self._bad_delay is not None and abs(self._bad_delay[0] - t) < near:
            raise self._bad_delay[1]


def _number(name: str, value: Any) -> float:
    if isinstance(value, float):
        return float(value)
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must return one real number; got {value!r}.")
    return float(array.item())
