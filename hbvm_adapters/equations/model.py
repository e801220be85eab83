"""Whether a user's function runs compiled, and the checks on that."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array
from ..options import warn
from .function import Slopes
from .steps import Steps

logger = logging.getLogger("hbvm_adapters")

# The two versions may differ by the effect of this relative change in the arguments,
# which is far above rounding and far below any mistake.
_SHAKE = 1e-10
# A difference that changes the state by less than this over a step does not matter.
NEGLIGIBLE = 2e-12
_SAMPLES = 3


def _always() -> bool:
    return True


class _Surface(NamedTuple):
    """Stands in for a `CompiledFunction`."""

    kernel: Any

    def slopes(self, times: Array, states: Array) -> Array:
        return self.kernel.slopes(times, states)


class Compiler:
    """Sets `slopes.compiled`, as the option `jit` asks.

    Parameters
    ----------
    slopes : Slopes
    jit : bool or "auto"
    n : int
        The size of the user's state.
    shapes : list of tuple
        The leading shapes of the function's arguments after t.

    Attributes
    ----------
    may_waive : bool
        Whether ``jit=True`` only warns of Python that the tracer lacks.
    unchanged : callable
        Tells whether all that the compiled function has read is as it was.
    switches : Switches or None
        Those of the machine code.
    sliding : Sliding or None
        The equation on a switching surface, if that stands in for the function.
    """

    name = "fun"
    may_waive = True

    def __init__(
        self, slopes: Slopes, jit: bool | str, n: int, shapes: list[tuple[int, ...]]
    ) -> None:
        self.slopes, self._insist, self._n, self._shapes = (
            slopes,
            jit is True,
            n,
            shapes,
        )
        self.unchanged: Callable[[], bool] = _always
        self.switches: Any = None
        self.sliding: Any = None
        self._traced: Any = None
        if jit:
            self.compile()

    @property
    def is_native(self) -> bool:
        """Whether the function is machine code."""
        compiled = self.slopes.compiled
        return compiled is not None and compiled.kernel is not None

    def compile(self) -> None:
        """Trace the function as it is now."""
        from ..backends.native.machine import Unavailable
        from ..compiler import Unfamiliar, Untraceable

        try:
            self._traced = self._trace()
        except (Untraceable, Unavailable) as error:
            if self._insist and self.may_waive and isinstance(error, Unfamiliar):
                # Programs that pass jit=True with such a function must keep working.
                warn(f"{error}\nIt runs in Python.")
                self._insist = False
            self._give_up(error)
            return
        self.unchanged = self._traced.unchanged
        self._use(self._traced, None)
        way = "as machine code" if self.is_native else "for all stages in one call"
        logger.debug("`%s` runs %s.", self.name, way)

    def _trace(self) -> Any:
        from ..compiler import compile_function

        slopes = self.slopes
        form = self._n, slopes.dtype, self._shapes, slopes.vectorized
        return compile_function(self.name, slopes.fun, *form, insist=self._insist)

    def slide(self, sliding: Any) -> None:
        """Use the equation on a switching surface, or with None the function again."""
        if sliding is not self.sliding:
            self._use(
                self._traced if sliding is None else _Surface(sliding.kernel()), sliding
            )

    def _use(self, compiled: Any, sliding: Any) -> None:
        self.slopes.compiled, self.sliding, self.switches = compiled, sliding, None
        if self.is_native:
            from ..compiler.graph.switches import Switches

            self.switches = Switches(compiled.kernel)

    def _give_up(self, error: Exception) -> None:
        if self._insist:
            raise error
        logger.debug("`%s` runs in Python. %s", self.name, error)
        self._use(None, None)
        self.unchanged = _always

    def check(self, t: float, state: Array) -> bool:
        """Compare the compiled function with the user's at one point; see `agrees`."""
        return self._compare(np.array([t]), state[:, None], np.zeros((len(state), 1)))

    def agrees(self, steps: Steps) -> bool:
        """Compare the compiled function with the user's at the ends of a few steps.

        If they differ, go on in Python, or with ``jit=True`` raise.
        """
        count = len(steps.h)
        rows = sorted({(count - 1) * (j + 1) // _SAMPLES for j in range(_SAMPLES)})
        times = np.array([steps.t[i + 1] for i in rows])
        states = np.array([steps.y[i + 1] for i in rows]).T
        lengths = [abs(steps.h[i]) for i in rows]
        return self._compare(times, states, abs(states) * NEGLIGIBLE / lengths)

    def _compare(self, times: Array, states: Array, negligible: Array) -> bool:
        compiled = self.slopes.compiled
        if compiled is None or self.sliding is not None:
            return True
        if (ours := compiled.slopes(times, states)) is None:
            return True
        with np.errstate(all="ignore"):
            for j, t in enumerate(times.tolist()):
                mine, state = ours[:, j], states[:, j]
                theirs = compiled.original(t, state)
                if mine.tobytes() == theirs.tobytes():
                    continue
                allowed = _SHAKE * abs(theirs) + negligible[: len(mine), j]
                if _differ(mine, theirs, allowed):
                    # Where terms cancel, rounding is far above the result's own.
                    shake = 1 + _SHAKE * np.cos(np.arange(len(state)) ** 2)
                    allowed += abs(compiled.original(t, state * shake) - theirs)
                    if _differ(mine, theirs, allowed):
                        self._give_up(_mismatch(self.name, t, mine, theirs))
                        return False
        return True


def _differ(a: Array, b: Array, allowed: Array) -> bool:
    return bool(((abs(a - b) > allowed) | (np.isnan(a) != np.isnan(b))).any())


def _mismatch(name: str, t: float, compiled: Array, original: Array) -> ValueError:
    return ValueError(
        f"`jit=True` cannot be used: compiled, `{name}` gives {compiled} at t = {t!r}, "
        f"but as written it gives {original}. It must depend only on its arguments."
    )
