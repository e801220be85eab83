"""A user's function that reads the past, and its machine code."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...backends import Array
from ..function import Function, real_view
from ..model import Model
from ..sliding import Switching
from .history import History
from .history_slope import NumericalSlope
from .past import Past, Slot
from .tables import WATCHED

logger = logging.getLogger("hbvm_adapters")


class Lags(NamedTuple):
    """The constant delays, and for each variable one whether it is retarded."""

    retarded: list[float]
    neutral: list[float]
    variable: list[bool]


class DelayFunction(Function, ABC):
    """A function in the form that a host takes. Its `slopes` read `past` as it is set.

    Attributes
    ----------
    past : Past
    lags : Lags
        As far as they are known without a trace.
    declares_lags : bool
        Whether those are all.
    """

    past: Past
    lags: Lags
    declares_lags: bool

    @abstractmethod
    def equation(self) -> Callable:
        """Return ``slope(t, y, at, ago)`` to trace; the last two are from `Readers`."""

    @abstractmethod
    def begin(self, t: float, y: Array) -> None:
        """Call the function once at the start, and check its result."""

    @abstractmethod
    def arguments(self, t: float, y: Array) -> tuple:
        """Return what the function and its Jacobian take, for the real state `y`."""

    @abstractmethod
    def read_times(self, times: Array, states: Array) -> Array:
        """Return the times that the variable delays read, a column for each state."""

    def observe(self, times: Array, states: Array) -> bool:
        """Learn `lags` from two points of the solution; tell whether they are new."""
        return False

    def check_stall(self, t: float, near: float) -> None:
        """Raise the error that has kept the steps from passing `t`, if there is one."""

    def may_run_in_python(self) -> bool:
        """Tell whether ``jit=True`` is met although the equation cannot be traced."""
        return False


class DelayModel(Model):
    """The machine code of a `DelayFunction`, of its delays and of its history.

    A history is machine code only if its trace is exact. Any other is called back, so
    the function confirms no more steps on its account.

    Attributes
    ----------
    lags : Lags
    compiled_past : CompiledPast or None
    read_times : Kernel or None
        Does as `DelayFunction.read_times` does.
    callbacks : list of Callback
        Those of the history.
    calls_history : bool
        Whether they call a function of the user's.
    """

    function: DelayFunction

    def __init__(self, function: DelayFunction, jit: bool | str, n: int) -> None:
        self.name, self._past = function.name, function.past
        self._equation = function.equation()
        self.compiled_past: Any = None
        self.read_times: Any = None
        self.callbacks: list[Any] = []
        self._history: Any = None
        self._traced_lags: Lags | None = None
        self._trusts_history, self.calls_history = True, False
        super().__init__(function, jit if n else False, n)
        if self.jit and self.traced is None:
            self._history = self._trace_history(self._past.history)

    @property
    def lags(self) -> Lags:
        """The delays that the function reads."""
        known, traced = self.function.lags, self._traced_lags
        if traced is None:
            return known
        if not self.function.declares_lags:
            return traced
        # The steps must not depend on which of the delays a trace finds unused.
        return Lags(
            known.retarded + traced.retarded,
            known.neutral + traced.neutral,
            traced.variable,
        )

    def _trace(self) -> Any:
        from ...backends.native.machine import Unavailable
        from ...compiler import Untraceable, compile_function

        try:
            form: Any = self._equation, self._n, self.function.dtype, [()]
            traced = compile_function(
                self.name, *form, delayed=True, strict=self.jit is True
            )
        except (Untraceable, Unavailable):
            if self.jit is True and self.function.may_run_in_python():
                self.jit = "auto"
            raise
        self._connect(traced)
        return traced

    def _connect(self, traced: Any) -> None:
        """Let machine code read the past, and before it the history and its slope."""
        from ...compiler.delayed import reads_of, times_kernel
        from .native import CompiledPast

        past, kernel = self._past, traced.kernel
        reads = reads_of(kernel.graph, kernel.numbers)
        self.callbacks, self._history = [], self._trace_history(past.history)
        guards, kernels = [traced.unchanged], []
        if past.origin > -np.inf:
            slope = self._trace_history(past.slope)
            guards += [x.unchanged for x in (self._history, slope) if x is not None]
            kernels = [
                self._exact(self._history) or self._callback(past.history),
                self._exact(slope) or self._slope_kernel(),
            ]
            traced.unchanged = lambda: all(guard() for guard in guards)
        self.compiled_past = CompiledPast(past, kernels, reads.entries)
        # The kernels that are derived from this one copy its numbers.
        kernel.numbers = kernel.numbers.copy()
        if reads.slot is not None:
            kernel.numbers[reads.slot] = self.compiled_past.address
        watched = reads.variable[:: len(reads.variable) // (WATCHED + 1) + 1]
        self.read_times = times_kernel(kernel, watched) if watched else None
        variable = [retarded for _, retarded in watched]
        self._traced_lags = Lags(reads.retarded, reads.neutral, variable)

    def drop(self, reason: str) -> None:
        super().drop(reason)
        self._traced_lags = self.read_times = None

    def _trace_history(self, history: History) -> Any:
        from ...backends.native.machine import Unavailable
        from ...compiler import Untraceable, compile_function

        source = history.source
        if not callable(source) or isinstance(source, NumericalSlope):
            return None
        try:
            return compile_function(
                history.name, source, history.size, history.dtype, [], strict=False
            )
        except (Untraceable, Unavailable) as error:
            logger.debug("`%s` runs in Python. %s", history.name, error)
            return None

    def _exact(self, traced: Any) -> Any:
        return (
            traced.kernel if traced and traced.exact and self._trusts_history else None
        )

    def _slope_kernel(self) -> Any:
        from ...compiler.graph.derivative import time_derivative

        slope, history = self._past.slope, self._exact(self._history)
        wanted = self.function.lags.neutral or not all(self.function.lags.variable)
        if wanted and history and isinstance(slope.source, NumericalSlope):
            return time_derivative(history) or self._callback(slope)
        return self._callback(slope, bool(wanted))

    def _callback(self, history: History, in_use: bool = True) -> Any:
        from ...backends.native.callback import Callback

        past = self._past

        def evaluate(times: Array, _: Array) -> Array | None:
            known, moments = past.cache.setdefault(history.name, {}), times.tolist()
            try:
                for t in sorted(set(moments) - known.keys()):
                    known[t] = real_view(history(t))
            except Exception:
                # The step is repeated in Python, which deals with it.
                return None
            return np.array([known[t] for t in moments]).T

        self.callbacks.append(Callback(evaluate, 0, past.record.y.shape[1]))
        self.calls_history |= in_use and callable(history.source)
        return self.callbacks[-1]

    def history_jumps(self, start: float, end: float) -> Array:
        """Return the times between two at which the history jumps, bends or peaks.

        Its machine code is confirmed on each side of each of its branches there.
        """
        history, traced = self._past.history, self._history
        if traced is None or traced.kernel is None:
            return history.jumps(start, end)
        jumps = Switching(traced.kernel).times(start, end)
        if len(jumps) and self.kernel is not None and self._exact(traced):
            edges = np.r_[start, jumps, end]
            if not _agrees(traced.kernel, history, 0.5 * (edges[1:] + edges[:-1])):
                self._trusts_history = False
                self.trace()
        return jumps

    @property
    def has_smooth_history(self) -> bool:
        """Whether `history_jumps` would find none, however far back."""
        if self._history is None or self._history.kernel is None:
            return not callable(self._past.history.source)
        return Switching(self._history.kernel).on_time is None

    def evaluate(self, kernel: Any, times: Array, states: Array) -> Array | None:
        """Call a kernel that reads the past, unless it or the history declines."""
        header = self._past.header
        header[Slot.DECLINED] = 0
        found = kernel.slopes(times, states)
        self.raise_error()
        return None if header[Slot.DECLINED] else found

    def raise_error(self) -> None:
        """Raise what the history has raised in a call from machine code."""
        for callback in self.callbacks:
            callback.raise_error()

    def what_is_kept(self) -> Any:
        """Tell what the function reads that an earlier call has written."""
        from ...compiler import Keeps, what_is_kept

        if self.kernel is not None:
            return Keeps.NOTHING
        return what_is_kept(self._equation, self._n, self.function.dtype)


def _agrees(kernel: Any, history: History, times: Array) -> bool:
    """Compare a history with its machine code, at the `times` with a new side."""
    from ...compiler.graph.sides import sides_kernel

    sides: Any = sides_kernel(kernel)
    words = sides and sides.slopes(times, 0.0)
    if words is None:
        return True
    for t in times[np.unique(words, axis=1, return_index=True)[1], None]:
        ours = kernel.slopes(t, 0.0)
        if ours is not None and not np.allclose(
            ours[:, 0], real_view(history(t.item())), 1e-9, 0, equal_nan=True
        ):
            return False
    return True
