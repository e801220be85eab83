"""What evaluates a user's function: machine code, if there is a model of it."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

from ..backends import Array
from ..backends.native import machine
from ..options import warn
from .function import Function
from .sliding import Switching

logger = logging.getLogger("hbvm_adapters")
_reported: set[str] = set()


def _always() -> bool:
    return True


class Model:
    """A user's function and its machine code, as the option `jit` asks.

    The function is the truth. The code stands in for it until `Confirmation` finds
    that they differ.

    Parameters
    ----------
    function : Function
    jit : bool or "auto"
    n : int
        The size of the user's state.

    Attributes
    ----------
    traced : CompiledFunction or None
        The model; None if the function itself is evaluated.
    kernel : Kernel or None
        The machine code that gives the slopes.
    exact : bool
        Whether the function is pure, and exactly imitated.
    reason : str
        Why there is no model, or why it is not exact.
    every_step : bool
        Whether the function must confirm every step. Only its own calls then count.
    unchanged : callable
        Tells whether all that the model has read is as it was.
    switches : Switching or None
        Those of the last model. Steps end on them even if it has proved wrong.
    """

    def __init__(self, function: Function, jit: bool | str, n: int) -> None:
        self.function, self.jit, self._n = function, jit, n
        self.name = function.name
        self.traced: Any = None
        self.kernel: Any = None
        self.switches: Switching | None = None
        self.unchanged: Callable[[], bool] = _always
        self.reason, self.exact, self.every_step = "`jit` is False.", False, False
        if jit:
            self.trace()

    def trace(self) -> None:
        """Make a model of the function as it is now."""
        from ..compiler import Untraceable

        self.switches = None
        try:
            machine.check_available()
            traced = self._trace()
        except (Untraceable, machine.Unavailable) as error:
            self.function.context = getattr(error, "context", None)
            if self.jit is True and getattr(error, "fatal", True):
                raise
            if self.jit is True:
                warn(f"{error}\nIt runs in Python.")
                self.jit = "auto"
            self.drop(getattr(error, "reason", "") or str(error))
            return
        self.traced, self.unchanged = traced, traced.unchanged
        self.exact, self.reason = traced.exact, traced.reason
        self.function.context = traced.context
        self.kernel = traced.kernel
        self.switches = Switching(traced.kernel)
        self.heed_settings()
        logger.debug("%s", self.route)

    def _trace(self) -> Any:
        from ..compiler import compile_function

        function = self.function
        form: Any = self._n, function.dtype, [()], function.vectorized
        return compile_function(self.name, function.fun, *form, strict=self.jit is True)

    def drop(self, reason: str) -> None:
        """Evaluate the function itself from now on."""
        if self.sliding and self.traced:
            self.switches = Switching(self.traced.kernel)
        self.traced = self.kernel = None
        self.unchanged, self.reason, self.every_step = _always, reason, False
        logger.debug("%s", self.route)

    def leave_machine_code(self, error: machine.Unavailable) -> None:
        """Go on in Python alone, since some code cannot be built or is wrong."""
        self.jit, self.switches = False, None
        self.drop(str(error))
        if str(error) not in _reported:
            _reported.add(str(error))
            warn(f"{error} HBVM goes on in Python, which is slower.")

    @property
    def route(self) -> str:
        """How the function runs and why, in words."""
        if self.traced is None:
            return f"`{self.name}` runs in Python.\n{self.reason}"
        if not self.every_step:
            return f"`{self.name}` runs as machine code."
        reason = self.reason or "Floating-point errors are to be raised or reported."
        return (
            f"`{self.name}` runs as machine code, and in Python to confirm each step."
            f"\n{reason}"
        )

    @property
    def has_native_loop(self) -> bool:
        """Whether the steps can be machine code, which may call back into Python."""
        return self.jit is not False and machine.is_available()

    @property
    def sliding(self) -> bool:
        """Whether the solution may have slid along a switch."""
        return self.switches is not None and self.switches.may_slide

    @contextlib.contextmanager
    def locked(self, wanted: bool) -> Iterator[None]:
        """Let `kernel` keep the switches of the state in their modes, for a while."""
        traced, locks = self.traced, self.switches and self.switches.on_state
        if wanted and traced and locks:
            self.kernel = locks.slopes
        try:
            yield
        finally:
            self.kernel = self.traced and self.traced.kernel

    def heed_settings(self) -> None:
        """Note what the caller wants done about floating-point errors."""
        heeded = self.function.heed_settings()
        if self.traced is not None:
            self.every_step = not self.exact or (heeded and self.jit is not True)

    def quiet(self) -> contextlib.AbstractContextManager:
        """Silence trial steps, which stray where the solution never goes."""
        return self.function.errstate(silenced=True)

    def count(self, evaluations: int) -> None:
        """Count evaluations of the machine code, unless they are not the function's."""
        if not self.every_step:
            self.function.count += evaluations

    def slopes(self, times: Array, states: Array) -> Array:
        """Do as `Function.slopes` does, by the model wherever that holds."""
        found = self.kernel and self.evaluate(self.kernel, times, states)
        if found is None:
            return self.function.slopes(times, states)
        self.count(len(times))
        return found

    def evaluate(self, kernel: Any, times: Array, states: Array) -> Array | None:
        """Call a kernel that was made from the function, unless it declines."""
        return kernel.slopes(times, states)
