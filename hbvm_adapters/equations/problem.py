"""An equation whose functions are called from Python."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Array, numpy_ops
from ..driver.rough import ShortSteps
from ..engine.differences import increments
from ..engine.equation import Equation, Field, Linear, Linearization, Point, frozen
from ..engine.span import Span, Stop
from .failure import is_domain_error
from .jacobian import JacobianSource
from .model import Compiler
from .steps import Steps
from .time_use import ignores_time


class Problem(Equation):
    """An equation with a real state, and what its supervisor needs of it.

    Attributes
    ----------
    jacobian : JacobianSource
    dtype : dtype
        The type of the user's state.
    compiler : Compiler or None
        That of the function, if it has the form that one takes.
    domain_error : Exception or None
        The last error that has been counted as NaN.
    cut : Stop or None
        Where `cuts` has last asked a step to end.
    evaluations_per_look : int
        How rarely to test for noise and memory.
    slope_time : float or None
        As in `Limits`.
    """

    # The test takes two evaluations.
    evaluations_per_look = 100
    slope_time: float | None = None

    def __init__(self, jacobian: JacobianSource, dtype: np.dtype, atol: Array) -> None:
        self.jacobian, self.dtype, self._atol = jacobian, dtype, atol
        self.domain_error: Exception | None = None
        self.cut: Stop | None = None
        self.compiler: Compiler | None = None

    @abstractmethod
    def _field(self, span: Span, nodes: Array) -> Field: ...

    def field(self, span: Span, nodes: Array) -> Field:
        """Return the field at the fractions `nodes` of a step.

        Trial steps stray where the solution never goes. There, an exception counts as
        NaN, and is kept in `domain_error` in case shorter steps do not avoid it.
        """
        field = self._field(span, nodes)

        def guarded(states: Array, gamma: Array) -> Array:
            try:
                return field(states, gamma)
            except Exception as error:
                if not (is_domain_error(error) or _raises(field, states, gamma)):
                    raise
                self.domain_error = error
                return np.full(states.shape, np.nan)

        return guarded

    def slope(self, t: float, y: Array) -> Array:
        """Return the slope at the end of the finished solution."""
        field = self.field(Span(t, 0.0, t, 1.0, y, t, t), np.zeros(1))
        return field(y[:, None].copy(), np.zeros((len(y), 1)))[:, 0]

    def inputs(self, span: Span, c: Array, states: Array, gamma: Array) -> Array:
        """Return the rows that a kernel takes, for `states` at the fractions `c`."""
        return states

    def time_modes(self, times: Array) -> Array:
        kernel = self.switches.time_modes
        return kernel.slopes(times, 0.0)[0]

    def state_modes(self, span: Span, c: Array, states: Array, gamma: Array) -> Array:
        inputs = self.inputs(span, c, states, gamma)
        return self.switches.state_modes.slopes(span.t + span.h * c, inputs)[0]

    @property
    def switches(self) -> Any:
        """The `Switches` of the function, if it is machine code."""
        return self.compiler and self.compiler.switches

    def switch_kinds(self) -> tuple[bool, bool]:
        """Tell whether there are `time_modes`, and whether there are `state_modes`."""
        if (switches := self.switches) is None:
            return False, False
        return switches.time_modes is not None, switches.state_modes is not None

    def ignore_switches(self) -> bool:
        """Stop ending steps on switches; tell whether there were any."""
        switches = self.switches
        if switches is None or not (switches.time_modes or switches.state_modes):
            return False
        switches.time_modes = switches.state_modes = None
        return True

    @property
    def sliding(self) -> Any:
        """The `Sliding` that stands in for the function, if any does."""
        return self.compiler and self.compiler.sliding

    def slide(self, sliding: Any) -> None:
        """Set `sliding`."""
        if self.compiler is not None:
            self.compiler.slide(sliding)

    @property
    def autonomous(self) -> bool:
        """Whether the slope is known to depend on the state alone."""
        if self.switches is not None:
            return self.switches.analysis.autonomous
        return self.compiler is not None and ignores_time(self.compiler.slopes.fun)

    @property
    def may_remember(self) -> bool:
        """Whether the function is to be watched for noise and memory."""
        return self.compiler is not None and self.compiler.slopes.compiled is None

    @property
    def evaluations(self) -> int:
        """The number of states at which the function has been evaluated."""
        return 0 if self.compiler is None else self.compiler.slopes.count

    def begin_steps(self) -> None:
        """Note the caller's settings, before the next steps."""
        self.domain_error = None
        if self.compiler is not None:
            # An underflow does no harm.
            modes = np.geterr().items()
            self.compiler.slopes.raising = {
                k: v for k, v in modes if v == "raise" and k != "under"
            }

    def raise_floating_point_error(self, repeat: Callable[[], Any]) -> None:
        """Raise what the user's function would, where machine code has given NaN."""
        slopes = None if self.compiler is None else self.compiler.slopes
        if slopes is not None and slopes.raising and slopes.compiled is not None:
            compiled, slopes.compiled = slopes.compiled, None
            try:
                repeat()
            finally:
                slopes.compiled = compiled
            if self.domain_error is not None:
                raise self.domain_error

    def linearize(self, point: Point, old: Array) -> Linearization:
        source = self.jacobian
        if source.constant is not None:
            return Linearization(source.constant)
        if source.function is not None:
            return Linearization(
                source.convert(source.function(*self._arguments(point)))
            )
        slopes = frozen(numpy_ops, self, point.span, point.c, point.gamma)
        return Linearization(
            source.differences(slopes, point.y, self._increments(point))
        )

    def _increments(self, point: Point) -> Array:
        slopes = frozen(numpy_ops, self, point.span, point.c, point.gamma)
        return increments(numpy_ops, slopes, point, self._atol)

    def _arguments(self, point: Point) -> tuple:
        """Return what the user's `jac` is called with."""
        t = float(point.span.times(numpy_ops, point.c))
        return t, point.y.copy().view(self.dtype)

    def cuts(
        self,
        span: Span,
        gamma: Array,
        allowed: Array,
        error_filter: Linear | None,
        ok: bool,
    ) -> bool:
        self.cut = self._review(span, gamma, allowed, error_filter, ok)
        return self.cut is not None

    def _review(
        self,
        span: Span,
        gamma: Array,
        allowed: Array,
        error_filter: Linear | None,
        ok: bool,
    ) -> Stop | None:
        """Return the stop at which a solved step should have ended, if there is one."""
        return None

    def bound(self, t: float, t_end: float) -> Stop:
        """Return the first time after `t` that no step may pass."""
        return Stop(t_end)

    def accept(self, steps: Steps, stop: Stop | None) -> None:
        """Take note of accepted steps, and of the stop that the last ends on."""

    def short_steps(
        self, t: float, y: Array, h: float, scale: float, peak: float
    ) -> ShortSteps:
        """Return what takes the steps from `t` on, if the loop cannot."""
        return ShortSteps(self, t, y, h, scale, peak)

    def machine(self) -> Any:
        """Return the `Machine` that can take this problem's steps, if there is one."""
        return None


def _raises(field: Field, states: Array, gamma: Array) -> bool:
    """Tell whether an exception comes again. If not, the arguments did not cause it."""
    try:
        field(states, gamma)
    except Exception:
        return True
    return False
