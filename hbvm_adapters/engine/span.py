"""Where a step lies in time."""

from typing import NamedTuple

from ..backends import Array, Backend, Scalar
from . import summation
from .sizes import precision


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
        The times between which the slope may be evaluated. At a possible jump they
        stay a little inside the step, on its own side of the jump.
    plain : bool
        Whether both ends are known to be far from any jump or limit.
    """

    t: Scalar
    t_low: Scalar
    end: Scalar
    h: Scalar
    y: Array
    earliest: Scalar
    latest: Scalar
    plain: bool = False

    def times(self, ops: Backend, c: Array) -> Array:
        """Return the times at the fractions `c` of the step."""
        times = self.h * c + self.t
        if self.plain:
            return times
        return ops.xp.minimum(ops.xp.maximum(times, self.earliest), self.latest)

    def end_low(self) -> Scalar:
        """Return what `end` lacks of the exact time at the end of the step."""
        t, t_low = summation.add(self.t, self.t_low, self.h)
        return t_low + (t - self.end)


def make_span(
    ops: Backend,
    t: Scalar,
    t_low: Scalar,
    end: Scalar,
    h: Scalar,
    y: Array,
    lead: Scalar,
    lag: Scalar,
) -> Span:
    """Describe a step whose slopes are taken `lead` and `lag` away from its ends."""
    most, sign = 0.25 * abs(h), ops.select(h < 0, -1.0, 1.0)
    first, last = (
        t + sign * ops.minimum(lead, most),
        end - sign * ops.minimum(lag, most),
    )
    return Span(t, t_low, end, h, y, ops.minimum(first, last), ops.maximum(first, last))


def plain_span(t: float, t_low: float, end: float, y: Array) -> Span:
    """Describe a step with no jump or limit at either end."""
    return Span(t, t_low, end, end - t, y, min(t, end), max(t, end), True)


def rounding(ops: Backend, t0: Scalar, t: Scalar, end: Scalar, y: Array) -> Scalar:
    """Return how far rounding can move a jump that belongs at an end of a step."""
    largest = ops.maximum(ops.maximum(abs(t), abs(end)), abs(t0))
    return 4 * precision(y.dtype)[0] * largest
