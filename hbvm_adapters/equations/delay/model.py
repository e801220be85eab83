"""Compiling a delay equation: its function, its history, and what they read."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backends import Array
from ...compiler.refusals import Keeps
from ..function import Function, real_view
from ..model import Model
from .history import History
from .history_slope import NumericalSlope
from .past import Past

logger = logging.getLogger("hbvm_adapters")

# A history that only Python can run is asked for the same times in every sweep.
_MOST_REMEMBERED = 2**14
# Each crossing takes a few steps. With more variable delays than this, it costs less to
# leave them to the error control.
_MOST_WATCHED = 64


class DelayModel(Model):
    """Compiles ``function.fun``, through a `model` that reads the past.

    Parameters
    ----------
    name : str
        What the user calls the function.
    model : callable
        ``model(t, y, at, ago)``, where the last two are those of `Readers`.
    function : Function
    jit : bool or "auto"
    n : int

    Attributes
    ----------
    reads : Reads or None
        Those of the machine code.
    past : CompiledPast or None
        Set by `connect`, as are the rest.
    history_modes : Kernel or None
    read_times : ReadTimes or None
    traces_history : bool
    """

    def __init__(
        self, name: str, model: Callable, function: Function, jit: bool | str, n: int
    ) -> None:
        self.name, self._model = name, model
        self.reads: Any = None
        self.past: Any = None
        self.history_modes: Any = None
        self.read_times: Any = None
        self.callbacks: list[Any] = []
        self._guards: list[Callable[[], bool]] = []
        self._connection: tuple = ()
        self.traces_history = False
        super().__init__(function, jit if n else False, n, [()])

    def _trace(self) -> Any:
        from ...compiler.delayed import reads_of
        from ...compiler.function import CompiledFunction

        traced = CompiledFunction(
            self.name, self._model, self._signature(), self.jit is True
        )
        kernel = traced.kernel
        assert kernel is not None
        # The address of this run's past goes among them.
        kernel.numbers = kernel.numbers.copy()
        self.reads = reads_of(kernel.graph, kernel.numbers)
        return traced

    def _signature(self) -> Any:
        from ...compiler.signature import Signature

        return Signature(self._n, self.function.dtype, ((),), False, delayed=True)

    @property
    def is_native(self) -> bool:
        """Whether the function is machine code."""
        return self.kernel is not None

    @property
    def has_native_loop(self) -> bool:
        return self.is_native

    def drop(self, reason: str) -> None:
        super().drop(reason)
        self.switches = None
        if self._connection:
            self._connection[0].memory = np.inf

    @property
    def is_smooth(self) -> bool:
        """Whether the machine code and its history have no switch."""
        return self.traced.smooth and self.history_modes is None

    def what_is_kept(self) -> Keeps:
        """Tell what the function reads that an earlier call has written."""
        if self.is_native:
            return Keeps.NOTHING
        from ...compiler.purity import what_is_kept

        return what_is_kept(self._model, self._signature())

    def disconnect(self) -> None:
        """Let go of the problem, so that no cycle keeps its memory."""
        self._connection, self.callbacks = (), []

    def constant(self, history: History) -> Array | None:
        """Return the real value of a history that is known not to depend on time."""
        if not callable(history.source):
            return real_view(history(0.0))
        if not self.is_native or (traced := self._traced_history(history)) is None:
            return None
        graph = traced.kernel.graph
        if graph.failure or graph.outputs.max() > 0:
            return None
        return traced.kernel.numbers[-graph.outputs]

    def _traced_history(self, history: History) -> Any:
        from ...compiler import Untraceable, compile_function

        if not callable(source := history.source):
            return None
        try:
            traced = compile_function(
                history.name, source, history.size, history.dtype, [], insist=False
            )
        except Untraceable as error:
            logger.debug("`%s` runs in Python. %s", history.name, error)
            return None
        return traced

    def connect(self, past: Past, histories: list[History]) -> None:
        """Let the machine code read a past, and before it the history and its slope."""
        self._connection = past, histories
        if not self.is_native:
            return
        from ...compiler.graph.crossings import read_times
        from .native import CompiledPast

        self._guards = [self.traced.unchanged]
        needed = histories if past.origin > -np.inf else []
        kernel, reads = self.traced.kernel, self.reads
        kernels = [self._history_kernel(history) for history in needed]
        self.past = CompiledPast(past, kernels, reads.entries)
        if reads.slot is not None:
            kernel.numbers[reads.slot] = self.past.address
        # The kernels of its switches have copies of the numbers.
        self._use(kernel, None)
        if 0 < len(reads.variable) <= _MOST_WATCHED:
            self.read_times = read_times(kernel, reads)
        guards = self._guards
        if len(guards) > 1:
            self.unchanged = lambda: all(guard() for guard in guards)

    def recompile(self) -> None:
        """Trace the function as it is now."""
        self.trace()
        self.connect(*self._connection)

    def _history_kernel(self, history: History) -> Any:
        from ...backends.native.callback import Callback
        from ...compiler.graph.derivative import time_derivative
        from ...compiler.graph.switches import Switches

        kernel, source = None, history.source
        if isinstance(source, NumericalSlope):
            traced = self._traced_history(source.history)
            kernel = traced and time_derivative(traced.kernel)
        elif (traced := self._traced_history(history)) is not None:
            kernel = traced.kernel
            self.traces_history |= history.name != "history_slope"
            if not traced.smooth and self.history_modes is None:
                self.history_modes = Switches(kernel).time_modes
        if traced is not None:
            self._guards.append(traced.unchanged)
            self.exact, self.reason = (
                self.exact and traced.exact,
                self.reason or traced.reason,
            )
        if kernel is None:
            rows = history.size * history.dtype.itemsize // 8
            kernel = Callback(_from_python(history), 0, rows)
            self.callbacks.append(kernel)
        return kernel

    def raise_error(self) -> None:
        """Raise what has been raised in a call from machine code."""
        for callback in self.callbacks:
            callback.raise_error()


def _from_python(history: History) -> Callable[[Array, Array], Array | None]:
    known: dict[float, Array] = {}

    def evaluate(times: Array, _: Array) -> Array | None:
        if len(known) > _MOST_REMEMBERED:
            known.clear()
        moments = times.tolist()
        for t in moments:
            if t not in known:
                try:
                    known[t] = real_view(history(t))
                except Exception:
                    # The step is repeated in Python, which deals with it.
                    return None
        return np.array([known[t] for t in moments]).T

    return evaluate
