"""Short explicit steps, for a slope that chatters, is noisy or keeps memory."""

import math

import numpy as np

from ..backends import Array, numpy_ops
from ..engine import summation
from ..engine.control import error_scale
from ..engine.explicit import short_step
from ..engine.span import Span, land, shortest, span_between
from ..equations.failure import Cause, StepFailure
from ..equations.problem import Problem
from ..equations.steps import Steps

# The change of slope, times the step, may be this many tolerances. On a relay, that
# gives RK45's accuracy for about its evaluations.
_CHANGE = 16.0
# Faster growth between the jumps of a chatter would only be undone by rejections.
_GROWTH = 1.3
# Chatter at a tight tolerance would never end. Steps this short against the time
# elapsed pass, unless they change the slope enough to be unstable. With a model
# of the function they are cheaper.
_FINEST = {False: 5e-5, True: 2e-5}
_UNSTABLE = 0.05
# Steps that have grown for this long without a jump have left the chatter behind.
CALM_STEPS = 20
# With these, the error is well below that of the ddeint package, and so is the time.
_STEPS_PER_OUTPUT = 3
_FEWEST_STEPS = 8000
# A return to the supervisor costs as much as several steps between outputs. So does a
# look at whether the slope has calmed down, which the first few of each call get.
_AT_ONCE = 32
_TRENDS = 8


class ShortSteps:
    """Steps of order 2 that call the function once each, in order of time.

    If the problem has `outputs`, the steps divide the intervals between those. None is
    then repeated, so a function with memory sees only the solution itself.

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
        problem: Problem,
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
        if problem.outputs is not None:
            self.h = (
                problem.outputs.item(-1) - problem.outputs.item(0)
            ) / _FEWEST_STEPS

    @property
    def reach(self) -> float:
        """The time that the next call of `step` may cover."""
        return _AT_ONCE * self.h

    def step(self, t_end: float, max_step: float, rtol: Array, atol: Array) -> Steps:
        """Take one step towards `t_end` or several, or raise `StepFailure`."""
        allowed, on_grid = (
            error_scale(rtol, atol, self.y),
            self._problem.outputs is not None,
        )
        times, states = [self.t], [self.y]
        # A function with a model has no memory that steps taken ahead could spoil.
        most = _AT_ONCE if on_grid or self._problem.model.traced else 1
        gammas: list[Array] = []
        while self.t != t_end and len(gammas) < most:
            if on_grid:
                span, gamma = self._attempt(self._next_on_grid(t_end, max_step))
                if not numpy_ops.largest(abs(self.y + gamma[:, 0])) < math.inf:
                    break
            else:
                span, gamma = self._controlled(t_end, max_step, rtol, atol, allowed)
            if len(gammas) < _TRENDS:
                self._follow_trend(span.h, gamma, allowed)
            self._problem.remember(span, gamma)
            self.y, self._y_low = summation.add(self.y, self._y_low, gamma[:, 0])
            self.t, self._slope = span.end, gamma / span.h
            times.append(self.t)
            states.append(self.y)
            gammas.append(gamma)
        if not gammas:
            raise StepFailure(self.t, Cause.NONFINITE)
        return Steps(times, np.zeros(len(gammas)), np.diff(times), states, gammas)

    def _attempt(self, end: float) -> tuple[Span, Array]:
        span = span_between(numpy_ops, self.t, end, end - self.t, self.y)
        return span, short_step(numpy_ops, self._problem, span, self._slope)

    def _next_on_grid(self, t_end: float, max_step: float) -> float:
        t, tt = self.t, self._problem.outputs
        following = tt.searchsorted(t, "right")
        start, output = tt.item(following - 1), tt.item(following)
        longest = min((tt.item(-1) - tt.item(0)) / _FEWEST_STEPS, max_step)
        self.h = min((output - start) / _STEPS_PER_OUTPUT, longest)
        count = math.ceil((output - t) / self.h - 1e-6)
        end = output if count <= 1 else t + (output - t) / count
        return min(max(end, math.nextafter(t, math.inf)), t_end)

    def _controlled(
        self, t_end: float, max_step: float, rtol: Array, atol: Array, allowed: Array
    ) -> tuple[Span, Array]:
        """Shorten a step until its slope is near that of the last."""
        t, y = self.t, self.y
        least = shortest(t, y)
        finest = _FINEST[self._problem.model.traced is not None]
        finest = max(finest * (self._scale + abs(t - self._start)), least)
        while True:
            length = max(min(self.h, max_step), least)
            end = land(numpy_ops, t, math.copysign(length, t_end - t), t_end)
            span, gamma = self._attempt(end)
            change = abs(gamma - span.h * self._slope)[:, 0]
            error = numpy_ops.largest(change / (allowed + rtol * abs(gamma[:, 0])))
            if (error := error / _CHANGE) <= 1:
                break
            self._peak = max(self._peak, abs(y).max())
            size = max(self._peak, atol.max() / rtol.min())
            if length <= finest and numpy_ops.largest(change) <= _UNSTABLE * size:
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
        return span, gamma

    def _follow_trend(self, h: float, gamma: Array, allowed: Array) -> None:
        """Count the steps over which the slope has changed at a steady rate."""
        trend = (gamma - h * self._slope)[:, 0] / (h * h * allowed)
        size = numpy_ops.largest(abs(trend) + abs(self._trend))
        smooth = numpy_ops.largest(abs(trend - self._trend)) <= 0.5 * size + 1e-6 / h**2
        self._trend, self.calm = trend, (self.calm + 1) * smooth
