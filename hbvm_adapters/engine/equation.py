"""A differential equation, as the engine sees it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import inf
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from ..backends import Array, Backend, Scalar
from .modes import Locks
from .span import Span

if TYPE_CHECKING:
    from .attempt import Attempt
    from .state import Limits, Settings, State

Field: TypeAlias = Callable[[Array, Array], Array]
"""Maps the stage states (n, m) and the current `gamma` to h times the slopes (n, m).

It may overwrite the states.
"""

Linear: TypeAlias = Callable[[Array], Array]


class Point(NamedTuple):
    """The state `y` at the fraction `c` of a step whose coefficients are `gamma`."""

    span: Span
    c: Scalar
    y: Array
    gamma: Array


class Linearization(NamedTuple):
    """A Jacobian `J`.

    If it is `delayed`, its part `lagged` acts on the state `lag` ago.
    """

    J: Array
    delayed: Scalar = False
    lag: Scalar = 0.0
    lagged: Array = None


class Equation(ABC):
    """An equation with a real state. Most need only the first two methods.

    Attributes
    ----------
    time_locks, state_locks : Locks
        Those of the switches that depend on time alone, and of the others. They are
        used only if the `Settings` say that there are any.
    has_delays : bool
    """

    has_delays = False
    time_locks: Locks
    state_locks: Locks

    @abstractmethod
    def field(self, span: Span, nodes: Array) -> Field:
        """Return the field at the fractions `nodes` of a step."""

    @abstractmethod
    def linearize(self, point: Point, old: Array) -> Linearization:
        """Differentiate the slope. The `old` Jacobian, if any, may be overwritten."""

    def reading(self, record: Any) -> "Equation":
        """Return the equation that reads its past from the loop's `Record`."""
        return self

    def next_stop(self, t: Scalar, t_end: Scalar, length: Scalar) -> Scalar:
        """Return the first time after `t` that a step of this `length` may not pass."""
        return t_end

    @property
    def ends_near_jumps(self) -> bool:
        """Whether `cut` may leave a jump just inside either end of a step."""
        return False

    def absolute_tolerance(
        self, atol: Array, span: Span, gamma: Array, retries: Scalar
    ) -> Array:
        """Return the absolute tolerance for a solved step."""
        return atol

    def cut(
        self,
        settings: "Settings",
        limits: "Limits",
        state: "State",
        span: Span,
        attempt: "Attempt",
        guess: Array,
    ) -> Scalar:
        """Return the fraction of a judged attempt to try instead, or infinity."""
        return inf

    def accepted(
        self,
        settings: "Settings",
        limits: "Limits",
        record: Any,
        before: "State",
        span: Span,
        after: "State",
    ) -> Any:
        """Take note of an accepted step, and return the loop's `record`."""
        return record

    def inputs(self, span: Span, c: Array, states: Array, gamma: Array) -> Array:
        """Return what `state_locks` read, for `states` at the fractions `c`."""
        return states

    def declined(self) -> Scalar:
        """Tell whether the field has met a state that only Python can deal with."""
        return False


def frozen(
    ops: Backend, equation: Equation, span: Span, c: Scalar, gamma: Array
) -> Callable[[Array], Array]:
    """Return the slopes at the fraction `c` of a step, for any number of states."""

    def slopes(states: Array) -> Array:
        nodes = c + ops.constant(np.zeros(states.shape[1]), states)
        # Adding 0 makes the copy that the field may overwrite.
        return equation.field(span, nodes)(states + 0, gamma) / span.h

    return slopes
