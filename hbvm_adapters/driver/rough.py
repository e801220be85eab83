"""Short explicit steps, for a slope that chatters, is noisy or keeps memory."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..backends import Array, numpy_ops
from ..engine import summation
from ..engine.explicit import short_step
from ..engine.span import land, shortest, span_between
from ..equations.failure import Cause, StepFailure
from ..equations.steps import Steps

if TYPE_CHECKING:
    from ..equations.problem import Problem

# The change of slope, times the step, may be this many tolerances. On a relay, that
# gives RK45's accuracy for about its evaluations.
_CHANGE = 16.0
# Faster growth between the jumps of a chatter would only be undone by rejections.
_GROWTH = 1.3
# Chatter at a tight tolerance would never end. Steps this short against the time
# elapsed pass, unless they change the slope enough to be unstable.
_FINEST = 5e-5
_UNSTABLE = 0.05
# Steps that have grown for this long without a jump have left the chatter behind.
CALM_STEPS = 20


class ShortSteps:
    """Steps of order 2 that call the function once each, in order of time.

    Parameters
    ----------
    problem : Problem
    t, y
        Where they start.
    h : float
        The length of the first.
    scale : float
        The time for which the run has gone on, or else its time scale.
    peak : float
        The largest size that the state has had.

    Attributes
    ----------
    h : float
        The length of the next.
    calm : int
        For how many steps the slope has changed smoothly.
    """

    def __init__(
        self,
        problem: "Problem",
        t: float,
        y: Array,
        h: float,
        scale: float,
        peak: float,
    ) -> None:
        self._problem, self.t, self.y, self.h = problem, t, y, h
        self._start, self._scale, self._y_low = t, scale, np.zeros_like(y)
        self._slope = problem.slope(t, y)[:, None]
        self._trend, self._peak, self.calm = 0.0 * y, peak, 0

    def step(self, t_end: float, max_step: float, rtol: Array, atol: Array) -> Steps:
        """Take one step towards `t_end`, or raise `StepFailure`."""
        t, y = self.t, self.y
        allowed = atol + rtol * abs(y) + 1e-300
        least = shortest(t, y)
        finest = max(_FINEST * (self._scale + abs(t - self._start)), least)
        while True:
            length = max(min(self.h, max_step), least)
            end = land(numpy_ops, t, math.copysign(length, t_end - t), t_end)
            span = span_between(numpy_ops, t, end, end - t, y)
            gamma = short_step(numpy_ops, self._problem, span, self._slope)
            change = (gamma - span.h * self._slope)[:, 0]
            error = (
                numpy_ops.largest(abs(change) / (allowed + rtol * abs(gamma[:, 0])))
                / _CHANGE
            )
            if error <= 1:
                break
            self._peak = max(self._peak, abs(y).max())
            stable = numpy_ops.largest(abs(change)) <= _UNSTABLE * max(
                self._peak, atol.max() / rtol.min()
            )
            if length <= finest and stable:
                break
            if length <= (least if not error < math.inf else max(1e-3 * finest, least)):
                cause = Cause.CHATTER if error < math.inf else Cause.NONFINITE
                raise StepFailure(t, cause)
            shorter = length * (max(0.7 / error, 0.2) if error < math.inf else 0.1)
            self.h = max(shorter, finest) if length > finest else shorter
        self.h = max(
            length * min(_GROWTH, 0.8 / math.sqrt(error + 1e-30)),
            min(_GROWTH * length, finest),
        )
        return self.advance(end, gamma, change / (span.h * span.h * allowed))

    def advance(self, end: float, gamma: Array, trend: Array = None) -> Steps:
        """Move to the `end` of a step, whose slope changed at the rate `trend`."""
        t, y = self.t, self.y
        self.y, self._y_low = summation.add(y, self._y_low, gamma[:, 0])
        self.t, self._slope = end, gamma / (end - t)
        if trend is not None:
            size = numpy_ops.largest(abs(trend) + abs(self._trend))
            smooth = (
                numpy_ops.largest(abs(trend - self._trend))
                <= 0.5 * size + 1e-6 / (end - t) ** 2
            )
            self._trend, self.calm = trend, (self.calm + 1) * smooth
        return Steps([t, end], [0.0], [end - t], [y, self.y], [gamma])
