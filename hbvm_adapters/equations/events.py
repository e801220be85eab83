"""Where event functions change sign along the steps."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..backends import Array, numpy_ops
from ..engine.polynomial import differentiate
from ..engine.roots import first_root
from .failure import Cause, StepFailure
from .function import user_rows
from .output import Step

_EPS = float(np.finfo(float).eps)
# The rounding of a state or a time, after the few operations that make it.
_ROUNDING = 16
# A part of the tolerance by which a solution that rests on a zero may be off it.
_MISS = 0.01
# Only a function that has fallen to this part of its size may be within rounding of 0.
_NEAR = 1e-6
# The fractions of a step at which to look for the way that a function is heading.
_AHEAD = 8.0 ** np.arange(-12, 1)


class _Change(NamedTuple):
    """From `t` on, a function has a `sign`, which is 0 while it is on its zero.

    The time is rounded, which leaves the function up to `residual` off that zero.
    """

    t: float
    sign: int
    occurs: bool = False
    residual: float = 0.0


class Event:
    """An event function, and what is known of its zeros.

    It occurs where it comes from a sign to zero. It then has no sign until it is
    further from zero than the error of the solution can explain.

    Attributes
    ----------
    name : str
    change : callable or None
        The impulse that it sets off.
    may_halt : bool
        Whether it can end a step.
    sign : int
    times, states : list
        Where it has occurred.
    """

    def __init__(
        self, name: str, function: Callable, args: tuple, change: Callable | None = None
    ) -> None:
        terminal = getattr(function, "terminal", None)
        message = f"`{name}.terminal` must be a boolean or a positive integer."
        try:
            self._most = int(terminal) if terminal else math.inf
        except (TypeError, ValueError):
            raise ValueError(message) from None
        if terminal and (self._most != terminal or terminal < 0):
            raise ValueError(message)
        self.name, self.change = name, change
        self.may_halt = bool(change or terminal)
        self._function, self._args = function, args
        self._direction = getattr(function, "direction", 0)
        self.times: list[float] = []
        self.states: list[Array] = []
        self.sign = self._arrived_from = 0
        self._counts_start, self._residual = False, 0.0
        # The tolerance of the step in which it last came to zero, and how long the
        # longer ones have been of late.
        self._allowed: Array = 0.0
        self._h = 0.0

    @property
    def is_over(self) -> bool:
        """Whether it has ended the run."""
        return len(self.times) >= self._most

    def __call__(self, t: float, y: Array) -> float:
        """Call the function, which may overwrite the user's state `y`."""
        value = self._function(t, y, *self._args)
        if isinstance(value, float):
            return value
        try:
            return float(np.asarray(value).item())
        except (TypeError, ValueError):
            raise TypeError(
                f"`{self.name}` must return one real number; got {value!r}."
            ) from None

    def start(self, t: float, y: Array, neighbours: list[tuple[float, Array]]) -> float:
        """Take the sign at the user's first state `y`, and return the value.

        As in `solve_ivp`, a zero there counts. It sets off no impulse, unless the run
        starts within another, between two `neighbours`, and that has yet to reach it.
        """
        value, noise = self._measure(t, y)
        side = value
        if neighbours and self.change is not None:
            near = [(self(u, x.astype(y.dtype)), abs(u - t)) for u, x in neighbours]
            rate = max(abs(x - value) / gap if gap else 0.0 for x, gap in near)
            self._residual = _ROUNDING * math.ulp(t) * rate
            noise += self._residual
            side = value if abs(value) > noise else near[0][0]
        self.sign = int(np.sign(side)) if abs(side) > noise else 0
        self._counts_start = value == 0 and self.change is None
        return value

    def restart(self, t: float, y: Array, before: Array) -> None:
        """Take the sign after an impulse, which has led from the state `before`."""
        value, noise = self._measure(t, y)
        self._counts_start = False
        if abs(value) > noise:
            self.sign, self._arrived_from, self._residual = int(np.sign(value)), 0, 0.0
        elif self.sign and not abs(self(t, before.copy())) <= noise:
            # One that was about to reach its zero anyway has yet to occur.
            self.sign = 0

    def _measure(self, t: float, y: Array) -> tuple[float, float]:
        """Return the value from which the steps start anew, and its rounding error."""
        self._dtype, self._restarted, state = y.dtype, t, y.view(float)
        noise = self._effect(t, state, _ROUNDING * _EPS * abs(state))
        return self(t, y.copy()), noise + self._residual

    @property
    def memory(self) -> tuple:
        """What `resume` needs to go on as if the run had not ended."""
        return self.sign, self._arrived_from, float(self._residual)

    def resume(self, memory: tuple) -> None:
        """Go on from the end of an earlier run."""
        self.sign, self._arrived_from, self._residual = memory
        self._counts_start, self._restarted = False, math.nan

    def _values(self, times: Array, states: Array) -> Array:
        rows = user_rows(states, self._dtype)
        return np.array(list(map(self, times.tolist(), rows)))

    def _effect(self, t: float, y: Array, error: Array) -> float:
        """Estimate how far an `error` in the real state `y` moves the function."""
        signs = np.cos(np.arange(len(y))[:, None] ** 2 * [1.0, 2.0]) * [1, -1]
        states = y[:, None] + error[:, None] * np.c_[0 * y, signs]
        values = self._values(np.full(3, t), states)
        effect = abs(values[1:] - values[0]).max()
        return effect if effect < math.inf else 0.0

    def changes(self, step: Step, allowed: Array) -> Iterator[_Change]:
        """List the changes of sign in a step, up to the first that must end it.

        `allowed` is the tolerance.
        """
        self._h = max(step.h, 0.5 * self._h)
        if self._arrived_from and step.t == self._restarted:
            # An impulse may let the function go on through its zero.
            self._arrived_from *= bool(self._heading(step) != -self._arrived_from)
        t, sign, count = step.t, self.sign, len(self.times)
        starts, residual, left = self._counts_start, self._residual, 0
        while t < step.end:
            if sign:
                root, residual = self._zero(step, t, sign)
                if root < math.inf:
                    self._allowed = allowed
                change = _Change(root, 0, sign * self._direction <= 0, residual)
            else:
                change = self._departure(step, t, allowed, residual)
                if starts and change.sign * self._direction >= 0:
                    yield _Change(step.t, 0, True)
                    count += 1
            if change.t == math.inf or count >= self._most:
                return
            if not sign and change.t == t and change.sign == left:
                # A zero that it leaves at once, backwards, must not be found again.
                change = change._replace(t=math.nextafter(t, math.inf))
            left = sign
            yield change
            (t, sign, occurs, residual), starts = change, False
            count += occurs
            if occurs and (self.change or count >= self._most):
                return

    def halts(self, changes: list[_Change]) -> bool:
        """Tell whether the last of its `changes` ends the step."""
        count = len(self.times) + sum(change.occurs for change in changes)
        return changes[-1].occurs and bool(self.change or count >= self._most)

    def _zero(self, step: Step, start: float, sign: int) -> tuple[float, float]:
        """Return when the function loses its sign, if it does, and the residual."""
        last, peak = [math.nan, math.nan], [0.0]

        def guards(times: Array) -> Array:
            values = sign * self._values(times, step.states(times))
            peak[0] = np.fmax.reduce(abs(values), initial=peak[0])
            if times[-1] == step.end and len(times) > 1:
                last[:] = values[-1], values[0]
            return values[None]

        def reached(times: Array) -> Array:
            return np.where(guards(times) <= 0, -1.0, 1.0)

        bounds = start, step.end, np.zeros(1), _resolution(step)
        t = first_root(numpy_ops, guards, *bounds).at
        if t == math.inf and last[0] <= 0:
            # A function that comes to zero and stays there has occurred too.
            t = min(first_root(numpy_ops, reached, *bounds).at, step.end)
        if t == math.inf and last[0] < _NEAR * last[1]:
            # So has one that is within rounding of it, for an impulse may follow.
            earlier = np.array([max(step.end - _ROUNDING * math.ulp(step.end), start)])
            noise = self._effect(
                step.end, step.y_end, _ROUNDING * _EPS * abs(step.y_end)
            )
            noise += abs(guards(earlier).item() - last[0])
            return (step.end, 2 * noise) if last[0] <= noise else (t, 0.0)
        if t == math.inf:
            return t, 0.0
        near = t - (math.ulp(t) + _resolution(step)) * np.array([_ROUNDING, 0, 0, 0])
        near[1:3] -= math.ulp(t) * np.array([2, 1])
        values = guards(near)[0]
        # The height of a jump is no rounding error.
        residual = min(abs(values[0] - values[1]), 0.1 * peak[0])
        # Take the nearest time, for a periodic impulse would otherwise drift.
        best = 1 + abs(values[1:]).argmin()
        if abs(values[best]) < 0.25 * residual:
            t = max(near[best], start)
        return float(t), residual if residual < math.inf else 0.0

    def _departure(
        self, step: Step, start: float, allowed: Array, residual: float
    ) -> _Change:
        """Find where the function has left the noise around zero, if it does."""

        def guards(times: Array) -> Array:
            return np.outer([-1, 1], self._values(times, step.states(times)))

        sizes, times = (
            abs(step.gamma),
            np.array([start, 0.382 * start + 0.618 * step.end]),
        )
        rounding = _ROUNDING * _EPS * (abs(step.y) + sizes.sum(axis=1))
        # A parabola, such as the least bounce of a ball, has no error but rounding.
        error = rounding + np.minimum(0.1 * sizes[:, 2:].sum(axis=1), allowed)
        if self.change is None:
            # A step that lands on a switch may pass it by a part of its own tolerance.
            error += _MISS * np.maximum(allowed, self._allowed)
        first, inside = step.states(times).T
        noise = residual + self._effect(times.item(1), inside, error)
        value = guards(times[:1]).item(1)
        # A function that jumps may flicker while the state is within rounding of that.
        if abs(value) > noise and abs(value) > self._effect(start, first, rounding):
            return _Change(start, int(np.sign(value)))
        bounds = start, step.end, np.full(2, noise), _resolution(step)
        if (t := float(first_root(numpy_ops, guards, *bounds).beyond)) == math.inf:
            return _Change(t, 0)
        return _Change(t, int(np.sign(np.nan_to_num(guards(np.array([t])).item(1)))))

    def commit(self, step: Step, change: _Change) -> None:
        """Take note of one of the `changes`."""
        self._counts_start, t = False, change.t
        if change.occurs:
            self.times.append(t)
            self.states.append(user_rows(step.states(np.array([t])), self._dtype)[0])
        self._residual = change.residual
        self._arrived_from = self.sign * (change.occurs and self.change is not None)
        self.sign = change.sign

    def _heading(self, step: Step) -> float:
        """Return the sign that it takes on the tangent at a step's start, if any."""
        slope = differentiate(numpy_ops, step.gamma, np.zeros(1))[:, 0] / step.h
        # A step to a breakpoint may be too short to show it.
        for elapsed in self._h * _AHEAD + 4 * _ROUNDING * math.ulp(step.t):
            t, y = step.t + elapsed, step.y + slope * elapsed
            value = self._values(np.array([t]), y[:, None]).item()
            noise = self._effect(t, y, 2 * _ROUNDING * _EPS * abs(y))
            if abs(value) > noise + 2 * self._residual:
                return math.copysign(1, value)
        return 0.0

    def falls_through(self, change: _Change) -> bool:
        """Tell whether it passes its zero because a rebound was too small to see."""
        return change.sign * self._arrived_from < 0 and change.t != self._restarted


def _resolution(step: Step) -> float:
    return max(_EPS * min(step.h, 1.0), 5e-324)


class Halt(NamedTuple):
    """The time at which some events end a step early."""

    t: float
    events: list[Event]


def events_in(
    events: list[Event], step: Step, allowed: Array, rounding: float
) -> Halt | None:
    """Record the events in a step, up to the first that ends it, and return that.

    Those within `rounding` of it occur with it.
    """
    end = math.inf
    found: dict[Event, list[_Change]] = {event: [] for event in events}
    # Those that may end the step come first, and spare the others the rest of it.
    for event in sorted(events, key=lambda x: not x.may_halt):
        for change in event.changes(step, allowed):
            if change.t > end + rounding:
                break
            found[event].append(change)
        if found[event] and event.halts(found[event]):
            end = min(end, found[event][-1].t)
    halt = Halt(end, [])
    for event in events:
        for change in found[event]:
            if change.t > end + rounding:
                break
            if event.falls_through(change):
                raise StepFailure(step.t, Cause.PILE_UP)
            if change.occurs and change.t >= end - rounding:
                halt.events.append(event)
                change = change._replace(t=end)
            event.commit(step, change)
    return halt if halt.events else None
