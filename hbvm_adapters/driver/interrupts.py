"""Keep Ctrl-C from being lost in a run that uses JAX.

JAX runs Python code at every garbage collection. Python cannot raise from there, and
reports a KeyboardInterrupt to `sys.unraisablehook` instead.
"""

import sys
import threading
import weakref
from collections.abc import Callable
from typing import Any


class _Listener:
    """Notes interrupts, and passes every report on to the hook that it wraps."""

    def __init__(self, hook: Callable[[Any], Any]) -> None:
        self.hook, self.runs, self.interrupted = hook, 0, False

    def __call__(self, report: Any) -> None:
        self.interrupted |= report.exc_type is KeyboardInterrupt
        self.hook(report)

    def release(self) -> None:
        self.runs -= 1
        if not self.runs and sys.unraisablehook is self:
            sys.unraisablehook = self.hook


class Interrupts:
    """Listens for lost interrupts, until it is closed or freed."""

    def __init__(self) -> None:
        listener = sys.unraisablehook
        if not isinstance(listener, _Listener):
            listener = sys.unraisablehook = _Listener(listener)
        listener.runs += 1
        listener.interrupted = False
        self._listener = listener
        self.close = weakref.finalize(self, listener.release)

    def deliver(self) -> None:
        """Raise the interrupt that was lost, if there is one."""
        if self._listener.interrupted and _in_main_thread():
            self._listener.interrupted = False
            raise KeyboardInterrupt


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
