"""Reading the switching surfaces along an attempt, and the noise in that."""

from functools import partial
from math import inf

import numpy as np

from ..backends import Array, Backend, Scalar
from . import modes, polynomial
from .equation import Equation
from .judge import allowed_error
from .modes import Reading
from .patterns import directions
from .sizes import precision
from .span import Span, shortest
from .state import Limits, State

# A point and seven others around it, and how much later they are.
_AROUND = np.array([0.0, 1, 1, 1, 1, 1, 1, 1])
_LATER = np.linspace(0, 1, len(_AROUND))
_INSIDE = np.array([0.3, 0.7, 1.0])
# The rounding error of a state, in units of round-off.
_ROUNDING = 16
# Within a step, a solution may be off a surface by this many tolerances.
_OFF_SURFACE = 4

BRIEF = 0.01
"""The error of a long step's polynomial can take a tangent start to the wrong side.
That of this part of it cannot."""


class Along:
    """The surfaces along the polynomial `gamma`, up to the fraction `reach` of a step.

    Attributes
    ----------
    start : Reading
        At the start, and at points that rounding or a `margin` cannot tell from it.
    noise : array
        That of each guard.
    """

    def __init__(
        self,
        ops: Backend,
        equation: Equation,
        limits: Limits,
        state: State,
        span: Span,
        gamma: Array,
        reach: Scalar,
        margin: Scalar,
    ) -> None:
        self._ops, self._equation, self._span, self._gamma = ops, equation, span, gamma
        self._longer = _stretched(ops, span, reach)
        rounding = _uncertainty(ops, limits, state, gamma, margin)
        if equation.has_delays:
            spacing = shortest(span.t, span.y) / abs(span.h)
            rounding = rounding + spacing * ops.total(abs(gamma))
            self._drift = _drift(ops, equation, limits, state, span, gamma)
        self.start = around_start(ops, equation, span, gamma, rounding)
        self._modes = equation.state_locks.modes()
        first, self.noise = modes.noisy_guards(ops, self._modes, self.start)
        # Rounding may have left the start on the wrong side.
        self._lift = ops.xp.where(first < 0, -first, 0.0)
        self._series = polynomial.series(ops, gamma)

    def guards(self, c: Array) -> Array:
        """Return the guards at some fractions of the step."""
        ops, count = self._ops, self._gamma.shape[1] + 1
        change = ops.dot(self._series, ops.legendre(2 * c - 1, count))
        return self._signed(c, self._read(c, self._span.y[:, None] + change))

    def at(self, c: Scalar) -> Reading:
        """Read the start of the step, for 0, or its end, for 1."""
        y = self._span.y + c * self._gamma[:, 0]
        return self._read(c + np.zeros(1), y[:, None])

    def at_end(self) -> Array:
        """Return the guards at the end of the step."""
        return self._signed(np.ones(1), self.at(1.0))[:, 0]

    def inside(self) -> Reading:
        """Read points at which a level that rests on an edge would still be there."""
        c = _INSIDE * (BRIEF if self._equation.has_delays else 1.0)
        return self._read(
            c, polynomial.evaluate(self._ops, self._span.y, self._gamma, c)
        )

    def _read(self, c: Array, states: Array) -> Reading:
        ops, equation = self._ops, self._equation
        c = ops.xp.maximum(c, _inset(ops, equation, self._span))
        return _read(ops, equation, self._longer, self._gamma, c, states)

    def _signed(self, c: Array, reading: Reading) -> Array:
        xp, values = self._ops.xp, reading.guards + self._lift[:, None]
        if not self._equation.has_delays:
            return values
        # A surface can jump away from a solution that slides on it.
        values = xp.where(reading.distances < -self._drift[:, None], -1.0, values)
        # Unlike the state, a delayed value can rest on an edge for a part of a step.
        sides = modes.sides_on_edges(self._ops, self._modes, reading)
        # A wrong mode at the start is left to `forget_flat`.
        sides = xp.maximum(sides, xp.where(c > BRIEF, -1.0, 0.0)[None])
        return xp.where(sides == 0, values, sides)


def _inset(ops: Backend, equation: Equation, span: Span) -> Scalar:
    """Return a fraction of a step that is past any jump at its start, also delayed."""
    lead = ops.minimum(abs(span.earliest - span.t), abs(span.latest - span.t))
    return ops.minimum((16 if equation.has_delays else 4) * lead / abs(span.h), 0.01)


def _read(
    ops: Backend, equation: Equation, span: Span, gamma: Array, c: Array, states: Array
) -> Reading:
    """Read the surfaces at fractions of a step, and at states there."""
    inputs = equation.inputs(span, c, states, gamma)
    return equation.state_locks.read(span.times(ops, c), inputs)


def around_start(
    ops: Backend, equation: Equation, span: Span, gamma: Array, distance: Array
) -> Reading:
    """Read the surfaces at the start of a step, and at this `distance` from it."""
    y, inset = span.y, _inset(ops, equation, span)
    read = partial(_read, ops, equation, span, gamma)
    shifts = distance[:, None] * directions(ops, y, len(_AROUND)) * _AROUND[None]
    if not equation.has_delays:
        return read((1 + 3 * _LATER) * inset, y[:, None] + shifts)

    # A delay may read a jump very near by. That spoils one side only, and is no noise.
    def nearer(a: Array, b: Array) -> Array:
        first = a[:, 0][:, None]
        change = ops.xp.where(abs(b - first) < abs(a - first), b, a) - first
        # Magnified, the change spans the whole inset.
        return first + ops.xp.where(abs(change) < inf, 4 * change, 0.0)

    def side(sign: float) -> Reading:
        return read((1 + sign * 0.75 * _LATER) * inset, y[:, None] + sign * shifts)

    return Reading(*map(nearer, side(1.0), side(-1.0)))


def _stretched(ops: Backend, span: Span, reach: Scalar) -> Span:
    """Let the times of a step go up to the fraction `reach`."""
    far, beyond = span.t + reach * span.h, reach > 1
    return span._replace(
        earliest=ops.select(beyond & (span.h < 0), far, span.earliest),
        latest=ops.select(beyond & (span.h > 0), far, span.latest),
    )


def _uncertainty(
    ops: Backend, limits: Limits, state: State, gamma: Array, margin: Scalar
) -> Array:
    """Return the change of the state that tells nothing about a switch."""
    verdict, trial, y = state.verdict, state.trial, state.position.y
    rounding = _ROUNDING * precision(y.dtype)[0] * (abs(y) + ops.total(abs(gamma)))
    # The last step may have passed its switch by this much.
    miss = ops.select(trial.after_switch & (trial.turns == 0), 4 * margin, 0.0)
    rounding = rounding + miss * ops.total(abs(state.position.gamma))
    # On a brief step of low degree, a fall from a tangent start may be its error.
    is_brief = trial.doubted & (trial.landings > 0) & verdict.accurate
    error = ops.select(is_brief, 4 * verdict.error, 0.0)
    return rounding + error * (state.atol + limits.rtol * abs(y))


def _drift(
    ops: Backend,
    equation: Equation,
    limits: Limits,
    state: State,
    span: Span,
    gamma: Array,
) -> Array:
    """Return how far an attempt may be off each surface that it slides on, or inf."""
    sliding = equation.state_locks.modes().sliding

    def measured() -> Array:
        error = _OFF_SURFACE * allowed_error(ops, limits, state.atol, span, gamma)
        reading = around_start(ops, equation, span, gamma, error)
        return ops.xp.where(
            sliding > 0, 2 * ops.largest_by_row(abs(reading.distances)), inf
        )

    known = state.verdict.accurate & (ops.largest(sliding) > 0)
    return ops.branch(known, measured, lambda: sliding + inf)
