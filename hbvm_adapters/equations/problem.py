"""An equation whose functions are called from Python."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..backends import Array, numpy_ops
from ..engine.differences import increments
from ..engine.equation import Equation, Field, Linearization, Point, frozen
from ..engine.span import Span, Stop
from .failure import is_domain_error
from .jacobian import JacobianSource
from .model import Model
from .steps import Steps
from .time_use import ignores_time


class Problem(Equation):
    """An equation with a real state, and what its supervisor needs of it.

    Attributes
    ----------
    jacobian : JacobianSource
    dtype : dtype
        The type of the user's state.
    model : Model
    domain_error : Exception or None
        The last error that has been counted as NaN.
    outputs : ndarray or None
        The times by which a script chooses the length of short steps.
    evaluations_per_look : int
        How rarely to test for noise and memory.
    slope_time : float or None
        As in `Limits`.
    """

    # The test takes two evaluations.
    evaluations_per_look = 100
    slope_time: float | None = None
    outputs: Array = None

    def __init__(self, model: Model, jacobian: JacobianSource, atol: Array) -> None:
        self.model, self.jacobian, self._atol = model, jacobian, atol
        self.dtype = model.function.dtype
        self.domain_error: Exception | None = None

    @abstractmethod
    def _field(self, span: Span, nodes: Array) -> Field: ...

    def field(self, span: Span, nodes: Array) -> Field:
        return partial(self.tolerant, self._field(span, nodes))

    def tolerant(self, slopes: Callable, states: Array, *more: Array) -> Array:
        """Return ``slopes(states, *more)``, or NaN if they raise an exception.

        Trial steps stray where the solution never goes. The exception is kept in
        `domain_error`, in case shorter steps do not avoid it.
        """
        try:
            return slopes(states, *more)
        except Exception as error:
            if not self.is_due_to_arguments(error, slopes, states, *more):
                raise
            self.domain_error = error
            return np.full(states.shape, np.nan)

    @staticmethod
    def is_due_to_arguments(error: Exception, call: Callable, *arguments: Any) -> bool:
        """Tell whether an exception comes again, or is `math`'s way of giving NaN."""
        if is_domain_error(error):
            return True
        try:
            call(*arguments)
        except Exception:
            return True
        return False

    def true_slopes(self, times: Array, states: Array) -> Array:
        """Call the user's own function at points of the finished solution."""
        return self.model.function.slopes(times, states)

    def evaluate(self, kernel: Any, times: Array, states: Array) -> Array | None:
        """Do the same with a kernel made from the function, unless it declines."""
        return self.model.evaluate(kernel, times, states)

    def retrace(self) -> None:
        """Make a new model of the function as it is now."""
        self.model.traced.forget()
        self.model.trace()

    def discard(self, t: float) -> None:
        """Forget the accepted steps from `t` on."""

    def slope(self, t: float, y: Array) -> Array:
        """Return the slope at the end of the finished solution."""
        field = self.field(Span(t, 0.0, t, 1.0, y, t, t), np.zeros(1))
        return field(y[:, None].copy(), np.zeros((len(y), 1)))[:, 0]

    @property
    def time_locks(self) -> Any:  # type: ignore[override]
        return self.model.switches and self.model.switches.on_time

    @property
    def state_locks(self) -> Any:  # type: ignore[override]
        return self.model.switches and self.model.switches.on_state

    @property
    def autonomous(self) -> bool:
        """Whether the slope is known to depend on the state alone."""
        if self.model.kernel and self.model.switches:
            return self.model.switches.autonomous
        return ignores_time(self.model.function.fun)

    @property
    def may_remember(self) -> bool:
        """Whether the function is to be watched for noise and memory."""
        return self.model.traced is None

    @property
    def evaluations(self) -> int:
        """The number of states at which the function has been evaluated."""
        return self.model.function.count

    def begin_steps(self) -> None:
        """Note the caller's settings, before the next steps."""
        self.domain_error = None
        self.model.heed_settings()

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

    def accept(self, steps: Steps, stop: Stop | None) -> None:
        """Take note of accepted steps, and of the stop that the last ends on."""

    def remember(self, span: Span, gamma: Array) -> None:
        """Take note of a short step at once, since the next may read it."""

    def check_stall(self, t: float, y: Array, h: float) -> None:
        """Raise the cause, if the problem knows why steps of about `h` get nowhere."""
