"""What a neutral equation adds: jumps that never smooth, and solutions that end."""

import math
from functools import cache
from typing import Any

import numpy as np

from ...backends import Array
from ...engine.span import Span, Stop
from ...engine.state import State
from ..failure import Cause, StepFailure
from ..function import real_view
from ..steps import Steps
from .declared import DeclaredProblem
from .history_slope import NumericalSlope

# A jump has faded if, over the steps beside it, it moves the state by this part of the
# tolerance. If longer steps feel it after all, the error control deals with it.
_FADED = 0.01
# A jump in the slope at the end of a step is real if it is this many tolerances. The
# error of the slope there is up to s² times that of the state.
_REAL = 300.0
# A delay reads a jump if it misses it by this part of what it has swept in a step.
_CLOSE = 1e-4
# This many times the rounding of a breakpoint is clear of it, even if it was found.
_BESIDE = 32


class NeutralProblem(DeclaredProblem):
    """A `DeclaredProblem` that reads the slope of its past."""

    def __init__(self, *arguments: Any, t_end: float) -> None:
        super().__init__(*arguments)
        length = t_end - self.t0
        self.slope_time = length if 0 < length < math.inf else 1.0
        self._t_end, self._significant, self._faded = t_end, self.t0, False
        self._trouble: StepFailure | None = None
        self._reach = max(self.delays.retarded + self.delays.neutral, default=0.0)
        if self.crossings is not None:
            # Here no breakpoint dies out, so milder ones would multiply.
            self.crossings.sharp, self.crossings.highest = 1, 3
        assert self._start.slope is not None
        if (
            isinstance(slope := self._start.slope.source, NumericalSlope)
            and slope.corners
        ):
            self.breakpoints.add(slope.corners, 1)

    def slope(self, t: float, y: Array) -> Array:
        # A vanishing delay reads the slope that the solution has come with.
        field = self.field(Span(t, 0.0, t, 1.0, y, t, t), np.zeros(1))
        return field(y[:, None].copy(), self._slope_at(t, -1)[:, None])[:, 0]

    def _slope_at(self, t: float, side: int) -> Array:
        """Return the finished solution's slope just before or after `t`."""
        when = np.array([t + side * (_BESIDE * self.breakpoints.rounding(t) + 1e-300)])
        if when[0] >= self.past.origin:
            return self.past.read_slopes(when, t, 0.0, 0.0)[0]
        assert self._start.slope is not None
        # At the start, the history may be known there only.
        return real_view(self._start.slope(t if t == self.past.origin else when.item()))

    def reads_present(self, t: float, y: Array) -> bool:
        """Tell whether a neutral delay vanishes at a point."""
        delays = self._delays(np.array([t]), y[:, None], 0.0)[0, self._count :]
        return bool(delays.min() <= self.breakpoints.rounding(t))

    def started(self, state: State) -> State:
        """Return the state after a restart, with a guess that has the right slope."""
        position, t = state.position, state.position.t
        self._significant, self._faded = t, False
        self._trouble = self._singularity(t, position.y, 0.0)
        if not self.reads_present(t, position.y):
            return state
        gamma = np.zeros_like(position.gamma)
        gamma[:, 0] = self._slope_at(t, -1)
        profile = np.eye(len(position.profile))[0]
        return state._replace(
            position=position._replace(h=1.0, gamma=gamma, profile=profile)
        )

    def bound(self, t: float, t_end: float) -> Stop:
        if self._trouble is not None and self._trouble.t == t:
            raise self._trouble
        stop = super().bound(t, t_end)
        shortest = min(filter(None, self.delays.neutral), default=math.inf)
        rough = self.model.is_native and not self.model.is_smooth
        if rough and shortest < math.inf and not self._faded:
            # A switch must be known as a breakpoint before a delay comes to it.
            ahead = self.next_stop(t + 0.5 * shortest, t + shortest)
            if ahead + 0.5 * shortest < stop.t:
                stop = self._planned = Stop(ahead)
        return stop

    def accept(self, steps: Steps, stop: Stop | None) -> None:
        super().accept(steps, stop)
        if self.options.fixed_step:
            return
        self._follow_jumps(steps)
        t, h = steps.t[-1], steps.t[-1] - steps.t[-2]
        if self._t_end - t > _CLOSE * h:
            self._trouble = self._singularity(t, steps.y[-1], h)

    def _follow_jumps(self, steps: Steps) -> None:
        """Measure the jumps at the starts of these steps; add new ones, drop faded."""
        past, breakpoints, options = self.past, self.breakpoints, self.options
        first = max(past.count - len(steps.h) - 1, 0)
        t, _, h, y, gamma = (column[first:] for column in past.finished())
        if len(t) < 2:
            return
        # The first two derivatives, at the starts and at the ends.
        ends = gamma.dot(_end_derivatives(gamma.shape[2])).reshape(*y.shape, 2, 2)
        ends /= (h[:, None] ** [1, 2])[:, None, None]
        length = np.maximum(h[1:], h[:-1])[:, None] ** [1, 2] / [1, 2]
        allowed = options.atol + options.rtol * abs(y[1:]) + 1e-300
        jumps = abs(ends[1:, :, 0] - ends[:-1, :, 1]) / allowed[..., None]
        jumps, t = jumps.max(axis=1) * length, t[1:]
        index = breakpoints.times.searchsorted(t - breakpoints.rounding(t[-1]))
        known = breakpoints.times[index] <= t + breakpoints.rounding(t[-1])
        new = (jumps[:, 0] > _REAL) & ~(known & (breakpoints.orders[index] <= 1))
        if self.crossings is not None:
            faded = index[known & (jumps.max(axis=1) <= _FADED)]
            breakpoints.orders[faded] = breakpoints.highest + 1
        if new.any():
            breakpoints.add(t[new], 1)
        lasting = new | (known & (jumps.max(axis=1) > _FADED))
        if lasting.any():
            self._significant, self._faded = t[lasting][-1], False
        elif not (self._faded or self.delays.variable) and (
            t[-1] > self._significant + self._reach
        ):
            breakpoints.fade(steps.t[-1])
            self._faded = True

    def _singularity(self, t: float, y: Array, h: float) -> StepFailure | None:
        """See whether a delay reads a jump in the slope that it cannot pass.

        The slope on each side of the jump moves the time that is read. If both move it
        towards the jump, no solution goes on; if both move it away, two do.
        """
        jumps = self.breakpoints.times[:-1][self.breakpoints.orders[:-1] <= 1]
        jumps = jumps[jumps < t - self.breakpoints.rounding(t)]
        columns = [column for column, _ in self._variable if column >= self._count]
        if not (columns and len(jumps)):
            return None

        def read_time(column: int, slope: Array, elapsed: float) -> float:
            times, state = np.array([t + elapsed]), y + elapsed * slope
            return times[0] - self._delays(times, state[:, None], h)[0, column]

        arriving = self._slope_at(t, -1)
        for column in columns:
            when = read_time(column, arriving, 0.0)
            jump = float(jumps[abs(jumps - when).argmin()])
            swept = abs(when - read_time(column, arriving, -1e-3 * h)) * 1e3
            near = _CLOSE * swept + self.breakpoints.rounding(t)
            if not abs(when - jump) <= near or (z := self._read_finished(t, y)) is None:
                continue
            rates, elapsed = [], 1e-6 * (t - jump)
            for side in (-1, 1):
                z[0, column] = self._slope_at(jump, side).view(self.dtype)
                slope = self._finished(t, y, z.copy())
                rates.append(read_time(column, slope, elapsed) - when)
            if rates[0] * rates[1] < 0:
                return StepFailure(t, Cause.ENDS if rates[0] > 0 else Cause.NOT_UNIQUE)
        return None

    def short_steps(
        self, t: float, y: Array, h: float, scale: float, peak: float
    ) -> Any:
        if (trouble := self._singularity(t, y, scale)) is not None:
            raise trouble
        if self.reads_present(t, y):
            raise StepFailure(t, Cause.VANISHING)
        return super().short_steps(t, y, h, scale, peak)


@cache
def _end_derivatives(s: int) -> Array:
    """Tabulate P_j and its derivative at 0 and then at 1, shape (s, 4)."""
    j = np.arange(s)
    value, slope, sign = np.sqrt(2 * j + 1), j * (j + 1), (-1.0) ** j
    return np.stack([sign * value, -sign * value * slope, value, value * slope], axis=1)
