"""Where a step lies in time."""

from typing import NamedTuple

from ..backends import Array, Backend, Scalar
from . import summation
from .sizes import precision

# A fixed step stretches by up to this fraction rather than leave a sliver.
_SLIVER = 1e-3


class Span(NamedTuple):
    """A step that is about to be tried.

    Attributes
    ----------
    t, t_low : float
        The start is ``t + t_low``.
    end, h : float
        The end, rounded, and the exact signed length.
    y : ndarray, shape (n,)
        The state at the start.
    earliest, latest : float
        The times between which the slope may be evaluated. They stay a little inside
        the step, on its own side of any jump at its ends.
    on_switch : bool, optional
        Whether it ends on a switch that depends on time alone.
    """

    t: Scalar
    t_low: Scalar
    end: Scalar
    h: Scalar
    y: Array
    earliest: Scalar
    latest: Scalar
    on_switch: Scalar | None = None

    def times(self, ops: Backend, c: Array) -> Array:
        """Return the times at the fractions `c` of the step."""
        times = self.h * c + self.t
        return ops.xp.minimum(ops.xp.maximum(times, self.earliest), self.latest)

    def end_low(self) -> Scalar:
        """Return what `end` lacks of the exact time at the end of the step."""
        t, t_low = summation.add(self.t, self.t_low, self.h)
        return t_low + (t - self.end)


class Overshoot(NamedTuple):
    """How a step passes a jump that depends on the state.

    Attributes
    ----------
    time : float
        How long before the end of the step the jump may come.
    error : ndarray, shape (n,)
        The error that this makes in each component.
    """

    time: float
    error: Array


class Stop(NamedTuple):
    """A time that a step must end on.

    Attributes
    ----------
    t : float
    order : int or None
        The derivative of the solution that jumps there, if one is known to.
    overshoot : Overshoot or None
    """

    t: float
    order: int | None = None
    overshoot: Overshoot | None = None


def span_between(ops: Backend, t: Scalar, end: Scalar, h: Scalar, y: Array) -> Span:
    """Describe a step whose slopes may be taken anywhere in it."""
    return Span(t, 0.0, end, h, y, ops.minimum(t, end), ops.maximum(t, end))


def rounding(ops: Backend, t0: Scalar, t: Scalar, end: Scalar, y: Array) -> Scalar:
    """Return how far rounding can move a jump that belongs at an end of a step."""
    largest = ops.maximum(ops.maximum(abs(t), abs(end)), abs(t0))
    return 4 * precision(y.dtype)[0] * largest


def shortest(t: Scalar, y: Array) -> Scalar:
    """Return the shortest step from `t` that still holds a few distinct times."""
    eps, tiny = precision(y.dtype)
    return 4 * eps * abs(t) + tiny / eps


def land(ops: Backend, t: Scalar, h: Scalar, stop: Scalar) -> Scalar:
    """Return the end of a step of about `h` from `t` that does not pass `stop`."""
    steps = (stop - t) / h
    halfway = ops.select(steps < 2, t + 0.5 * (stop - t), t + h)
    return ops.select(steps <= 1, stop, halfway)


def land_on_grid(
    ops: Backend, t0: Scalar, h: Scalar, t: Scalar, stop: Scalar, eps: float
) -> tuple[Scalar, Scalar]:
    """Return the end of the next fixed step, on ``t0 + n h``, and its exact length.

    The length is `h` itself for a whole step, although the ends are rounded.
    """
    error = 4 * eps * (abs(t) + abs(t0) + abs(h))
    margin = ops.minimum(_SLIVER + error / abs(h), 0.5)
    end = t0 + (((t - t0) / h + margin) // 1 + 1) * h
    end = ops.select((stop - end) / h < margin, stop, end)
    return end, ops.select(abs(end - t - h) <= error, h, end - t)
