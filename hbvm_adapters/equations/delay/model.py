"""Compiling a delay equation: its function, its history, and what they read."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backends import Array
from ...compiler.refusals import Keeps
from ...engine.polynomial import midpoint_basis
from ..function import Slopes, real_view
from ..model import NEGLIGIBLE, Compiler
from ..steps import Steps
from .history import History
from .history_slope import NumericalSlope
from .past import Past

logger = logging.getLogger("hbvm_adapters")

# A history that only Python can run is asked for the same times in every sweep.
_MOST_REMEMBERED = 2**14
# Each crossing takes a few steps. With more variable delays than this, it costs less to
# leave them to the error control.
_MOST_WATCHED = 64


class DelayCompiler(Compiler):
    """Compiles ``slopes.fun``, through a `model` that reads the past.

    Parameters
    ----------
    name : str
        What the user calls the function.
    model : callable
        ``model(t, y, at, ago)``, where the last two are those of `Readers`.
    slopes : Slopes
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

    may_waive = False

    def __init__(
        self, name: str, model: Callable, slopes: Slopes, jit: bool | str, n: int
    ) -> None:
        self.name, self._model = name, model
        self.reads: Any = None
        self.past: Any = None
        self.history_modes: Any = None
        self.read_times: Any = None
        self.callbacks: list[Any] = []
        self._guards: list[Callable[[], bool]] = []
        self._connection: tuple = ()
        self._calls, self.traces_history = 0, False
        super().__init__(slopes, jit if n else False, n, [()])

    def _trace(self) -> Any:
        from ...compiler.delayed import reads_of
        from ...compiler.function import CompiledFunction

        traced = CompiledFunction(
            self.name, self._model, self._signature(), self._insist
        )
        kernel = traced.kernel
        assert kernel is not None
        # The address of this run's past goes among them.
        kernel.numbers = kernel.numbers.copy()
        self.reads = reads_of(kernel.graph, kernel.numbers)
        return traced

    def _signature(self) -> Any:
        from ...compiler.signature import Signature

        return Signature(self._n, self.slopes.dtype, ((),), False, delayed=True)

    @property
    def is_smooth(self) -> bool:
        """Whether the machine code and its history have no switch."""
        return self._traced.smooth and self.history_modes is None

    def what_is_kept(self) -> Keeps:
        """Tell what the function reads that an earlier call has written."""
        if self.is_native:
            return Keeps.NOTHING
        from ...compiler.purity import what_is_kept

        return what_is_kept(self._model, self._signature())

    def disconnect(self) -> None:
        """Let go of the problem, so that no cycle keeps its memory."""
        self._connection, self.callbacks = (), []
        if self._traced is not None:
            self._traced.original = None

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

    def connect(self, past: Past, histories: list[History], original: Callable) -> None:
        """Let the machine code read a past, and before it the history and its slope.

        ``original(t, y)`` is the user's own slope on the finished solution.
        """
        self._connection = past, histories, original
        if not self.is_native:
            return
        from ...compiler.graph.crossings import read_times
        from .native import CompiledPast

        self._guards = [self._traced.unchanged]
        needed = histories if past.origin > -np.inf else []
        kernel, reads = self._traced.kernel, self.reads
        kernels = [self._history_kernel(history) for history in needed]
        self.past = CompiledPast(past, kernels, reads.entries)
        if reads.slot is not None:
            kernel.numbers[reads.slot] = self.past.address
        # The kernels of its switches have copies of the numbers.
        self._use(self._traced, None)
        if 0 < len(reads.variable) <= _MOST_WATCHED:
            self.read_times = read_times(kernel, reads)
        self._traced.original = original
        guards = self._guards
        if len(guards) > 1:
            self.unchanged = lambda: all(guard() for guard in guards)

    def recompile(self) -> None:
        """Trace the function as it is now."""
        self.compile()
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
            self._guards.append(traced.unchanged)
            self.traces_history |= history.name != "history_slope"
            if not traced.smooth and self.history_modes is None:
                self.history_modes = Switches(kernel).time_modes
        if kernel is None:
            rows = history.size * history.dtype.itemsize // 8
            kernel = Callback(_from_python(history), 0, rows)
            self.callbacks.append(kernel)
        return kernel

    def raise_error(self) -> None:
        """Raise what has been raised in a call from machine code."""
        for callback in self.callbacks:
            callback.raise_error()

    def agrees(self, steps: Steps) -> bool:
        """Compare the compiled function with the user's in the middle of a few steps.

        In Python a delayed value costs a thousand times as much, so ever fewer of the
        calls are compared.
        """
        self._calls += 1
        if self._calls & (self._calls - 1) or not self.unchanged():
            return True
        past, last = self.past.past, len(steps.h) - 1
        rows = sorted({last, 0 if self._calls == 1 else last})
        h, gamma = steps.h[rows], steps.gamma[rows]
        times = np.array([steps.t[i] for i in rows]) + 0.5 * h
        states = (steps.y[rows] + gamma.dot(midpoint_basis(gamma.shape[2]))).T
        # Python reads the past at rounded times.
        blur = 64 * np.spacing(abs(times)) / h * abs(gamma).sum(axis=2).T
        self.past.aim(past.count - 1, times - past.record.t[past.count - 1])
        if self._compare(times, states, (abs(states) * NEGLIGIBLE + blur) / h):
            return True
        past.truncate(steps.t[0])
        past.memory = np.inf
        return False


def _from_python(history: History) -> Callable[..., bool]:
    known: dict[float, Array] = {}

    def evaluate(times: Array, _: Array, out: Array) -> bool:
        if len(known) > _MOST_REMEMBERED:
            known.clear()
        for lane, t in enumerate(times.tolist()):
            if t not in known:
                try:
                    known[t] = real_view(history(t))
                except Exception:
                    # The step is repeated in Python, which deals with it.
                    return True
            out[:, lane] = known[t]
        return False

    return evaluate
